"""Learns what is normal for one series, so that anomaly detection can set its limits series by series.

At each midnight the past day is summarised in one column of an array `summaries`, of shape (`N_SUMMARY_ROWS`, days).
The limits are order statistics of the last month or year of those columns, so a few bad days don't move them. The main
loop in `detection` predicts a range for each reading, measures the three errors below, and calls these functions. It
takes a reading for *suspect* if it lies outside that range by more than a limit, and otherwise for *trusted*. A *burst*
is a day's largest distance outside the range. The rules and constants are this project's own heuristics.

All sizes are in the series' original unit, with level shifts (lasting changes, such as a new unit) undone. `scratch` is
working space, since Numba compiles these functions into a loop that allocates nothing. It must hold the readings of a
day and `MONTH_DAYS` more.
"""

from typing import NamedTuple

import numpy as np

from forecasting.compiled import inline_kernel

# Three errors are measured for each reading. They are the rows of `errors`, and the first rows of `summaries`.
STEP_ERROR = 0  # The distance from the previous reading, less the usual change at that time of day.
RANGE_ERROR = 1  # The distance outside the expected range.
PROFILE_ERROR = 2  # The distance from the usual value at that time of day.
N_ERROR_ROWS = 3
# The other rows of `summaries`.
_LOW = 3  # The day's lowest value.
_PEAK = 4  # Its largest absolute value.
_LONGEST_RUN = 5  # Its longest run of equal readings other than zero.
_ZERO_RUNS = 6  # The number of runs of zeros that began in it.
N_SUMMARY_ROWS = 7

MONTH_DAYS = 28
_SEASON_DAYS = 90
_YEAR_DAYS = 365

# The limit on a jump is this many step errors, and at least this share of the daily peak.
_JUMP_STEP_ERRORS = 3.0
_MIN_JUMP_SHARE = 0.1
# Bursts that the series has shown before raise that limit to this multiple of their size.
_BURST_MARGIN = 1.5
# Rare bursts raise it to at most this many step errors.
_MAX_BURST_STEP_ERRORS = 12.0
# Bursts that come on this many days of a month raise it without bound.
_FREQUENT_BURST_DAYS = 10
# After missing or suspect readings, the limit is at least this many profile errors.
_DRIFT_PROFILE_ERRORS = 3.0

# Load is intermittent if it idles under this share of what it draws when on.
_IDLE_SHARE = 0.05
# Intermittent load may switch on at any time, so it may jump by this multiple of what it draws when on.
_INTERMITTENT_JUMP_PEAKS = 3.0

# A suspect value above this many daily peaks is too absurd to learn from.
ABSURD_PEAKS = 4.0
# A value is sustained if it differs from the previous one by less than this share of itself.
_SUSTAINED_SHARE = 0.25


class RollingStatistics(NamedTuple):
    """The normal behaviour of a series, as learned from its recent days.

    Attributes
    ----------
    step_error : float
        The usual size of the larger step errors. Each day gives its 90th percentile, and this is the 75th percentile of
        those over the month. It is 0 for a series that mostly stands still.
    jump_limit : float
        How far a reading may lie outside the expected range, right after a trusted reading.
    drift_limit : float
        How far it may lie outside that range after missing or suspect readings, when the prediction is less sure.
    daily_low : float
        One of the month's lowest daily minima: the third lowest, once there are 20 days.
    daily_peak : float
        The month's upper quartile of each day's largest absolute value.
    usual_run : float
        The longest run of equal readings that is still normal.
    has_zeros : bool
        Whether readings of zero are normal.
    """

    step_error: float
    jump_limit: float
    drift_limit: float
    daily_low: float
    daily_peak: float
    usual_run: float
    has_zeros: bool


@inline_kernel
def kth_largest(values: np.ndarray, rank: int, scratch: np.ndarray) -> float:
    """Return the value of this `rank`, where 1 is the largest. NaN is ignored.

    If there are fewer values than that, the result is the smallest, and if there are none it is 0.
    """
    # An insertion sort keeps the largest values so far in `scratch`, in falling order.
    n_kept = 0
    for value in values:
        if not np.isnan(value) and (n_kept < rank or value > scratch[n_kept - 1]):
            n_kept = min(n_kept + 1, rank)
            position = n_kept - 1
            while position and scratch[position - 1] < value:
                scratch[position] = scratch[position - 1]
                position -= 1
            scratch[position] = value
    return scratch[n_kept - 1] if n_kept else 0.0


@inline_kernel
def estimate_statistics(
    summaries: np.ndarray, n_days: int, record_peak: float, scratch: np.ndarray
) -> RollingStatistics:
    """Estimate the statistics from the first `n_days` of `summaries`.

    `record_peak` is the largest absolute value of any trusted reading so far.
    """
    month = summaries[:, max(0, n_days - MONTH_DAYS) : n_days]
    year = summaries[:, max(0, n_days - _YEAR_DAYS) : n_days]
    n_month_days = month.shape[1]
    quartile_rank = n_month_days // 4 + 1
    # Whatever happens once a week reaches rank 3 within a month, and one or two odd days don't. A series with under 20
    # days has had fewer weeks, and gets rank 2, or rank 1 with under 10.
    weekly_rank = min(3, n_days // 10 + 1)

    step_error = kth_largest(month[STEP_ERROR], quartile_rank, scratch)
    daily_peak = kth_largest(month[_PEAK], quartile_rank, scratch)
    # This counts the weekly rank from the bottom: of 28 days, the third lowest is the 26th largest.
    daily_low = kth_largest(month[_LOW], n_month_days - weekly_rank + 1, scratch)
    usual_run = kth_largest(month[_LONGEST_RUN], weekly_rank, scratch)
    has_zeros = kth_largest(month[_ZERO_RUNS], weekly_rank, scratch) > 0

    # Widen the limit for a series that has shown bursts, such as a car charger's. A rare burst is a size that was
    # reached on three days of the last year, and on one more for each 90 days of that history. A frequent burst is a
    # size that was reached on about a third of the month's days.
    rare_burst = kth_largest(year[RANGE_ERROR], weekly_rank + year.shape[1] // _SEASON_DAYS, scratch)
    frequent_burst = kth_largest(month[RANGE_ERROR], min(_FREQUENT_BURST_DAYS, n_days // 3 + 1), scratch)
    rare_burst_limit = min(_BURST_MARGIN * rare_burst, _MAX_BURST_STEP_ERRORS * step_error)
    jump_limit = max(_JUMP_STEP_ERRORS * step_error, _MIN_JUMP_SHARE * daily_peak, rare_burst_limit)
    jump_limit = max(jump_limit, _BURST_MARGIN * frequent_burst)

    # Load that idles near zero, or mostly stands still, may switch on at any time without being a fault.
    # Idling must be steady or exactly zero. A step error of 0 means that the load mostly stands still.
    load_when_on = kth_largest(year[_PEAK], weekly_rank, scratch)
    max_idle_load = _IDLE_SHARE * load_when_on
    is_intermittent = 0 <= daily_low < max_idle_load and (has_zeros or step_error < max_idle_load)
    if step_error == 0:
        jump_limit = max(jump_limit, _INTERMITTENT_JUMP_PEAKS * record_peak)
    elif is_intermittent:
        jump_limit = max(jump_limit, _INTERMITTENT_JUMP_PEAKS * load_when_on)

    profile_error = kth_largest(month[PROFILE_ERROR], quartile_rank, scratch)
    return RollingStatistics(
        step_error=step_error,
        jump_limit=jump_limit,
        drift_limit=max(jump_limit, _DRIFT_PROFILE_ERRORS * profile_error),
        daily_low=daily_low,
        daily_peak=daily_peak,
        usual_run=max(usual_run, 1.0),
        has_zeros=has_zeros,
    )


@inline_kernel
def is_safe_to_learn(statistics: RollingStatistics, value: float, previous_value: float) -> bool:
    """Return whether a suspect `value` may widen the limits: it is not absurd, or it is load that is sustained.

    Learning from suspect values lets new behaviour become normal. Without this check, weeks of garbage would widen the
    limits until garbage passed. A value is absurd if it lies over a daily peak below the daily low, or above four daily
    peaks.
    """
    if value > 0 and abs(value - previous_value) < _SUSTAINED_SHARE * value:
        return True
    return statistics.daily_low - statistics.daily_peak <= value <= ABSURD_PEAKS * statistics.daily_peak


@inline_kernel
def summarise_day(summary: np.ndarray, cleaned: np.ndarray, errors: np.ndarray, scratch: np.ndarray) -> None:
    """Write a day's errors and extremes into its `summary`, which is one column of `summaries`.

    `cleaned`, of shape (readings,), holds the day's readings, with expected values in place of the untrusted ones.
    `errors` has the shape (`N_ERROR_ROWS`, readings), and is NaN where an error should not be learned from.
    """
    # Step and profile errors describe ordinary noise, so they take the top decile. A burst may be one reading, so the
    # range error takes the maximum.
    decile_rank = len(cleaned) // 10 + 1
    summary[STEP_ERROR] = kth_largest(errors[STEP_ERROR], decile_rank, scratch)
    summary[RANGE_ERROR] = kth_largest(errors[RANGE_ERROR], 1, scratch)
    summary[PROFILE_ERROR] = kth_largest(errors[PROFILE_ERROR], decile_rank, scratch)

    summary[_LOW] = np.inf
    for value in cleaned:
        summary[_LOW] = min(summary[_LOW], value)
        summary[_PEAK] = max(summary[_PEAK], abs(value))


@inline_kernel
def record_run(summary: np.ndarray, old_reading: float, run_length: int, new_reading: float) -> None:
    """Record in a day's `summary` that a run of `old_reading` has ended, and one of `new_reading` has begun.

    A *run* is `run_length` equal readings in a row. However long it is, it counts on one day only, so that one long
    fault can't make itself normal.
    """
    if old_reading != 0:
        summary[_LONGEST_RUN] = max(summary[_LONGEST_RUN], run_length)
    if new_reading == 0:
        summary[_ZERO_RUNS] += 1
