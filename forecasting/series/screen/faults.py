"""The statuses that anomaly detection gives to readings, and the rules that choose one for a single reading.

The main loop in `detection` calls these for each reading. The rules and their constants are this project's own
heuristics. They use two things that the loop derives from the earlier readings:

- `expected` is the prediction of the reading: its best `value`, and a range up to `high`.
- `statistics` says what is normal for the series: a low daily minimum (`daily_low`), a high daily peak (`daily_peak`),
  whether it has zeros, its longest normal run of equal readings (`usual_run`), and the size of its larger unexpected
  changes from one reading to the next (`step_error`, which is 0 if it mostly stands still).

A *run* is a stretch of equal readings. `inline_kernel` has Numba compile each function into that loop.
"""

import math

import numpy as np

from forecasting.compiled import inline_kernel
from forecasting.series.screen.expectation import Expectation, position_days_before
from forecasting.series.screen.rolling_statistics import RollingStatistics

# The statuses. Their order matters: those up to SHIFTED are real readings, and those up to WRONG_SIGN still say
# something about the level of the series.
TRUSTED = 0
SHIFTED = 1  # It runs smoothly at another level. It is real, but that level may not last.
SPIKE = 2  # It is far above what was expected.
DIP = 3  # It is far below.
WRONG_SIGN = 4  # It would fit with the other sign.
OVERFLOW = 5  # It is an error code, such as 99999 or 65535.
DROPOUT = 6  # It is zero, in a series that seldom is.
CATCH_UP = 7  # It is too high right after a dropout or a stuck run, as if it held the energy that was missed.
STUCK = 8  # It has repeated for longer than is usual.

FAULT_NAMES = ("", "", "spike", "dip", "wrong_sign", "overflow", "dropout", "catch_up", "stuck")
"""The name that users see for each status. It is empty for the two that are not faults."""

# A value under this share of another is as good as zero beside it.
NEAR_ZERO_SHARE = 0.02
# A catch-up is above this multiple of the highest expected value.
_CATCH_UP_FACTOR = 1.5
# A repeated reading is stuck once the expected value has moved this many times `step_error` away from it.
_STUCK_STEP_ERRORS = 1.5
# Runs of equal readings up to this length happen by chance, so they don't show that a series holds its values.
_MAX_CHANCE_RUN = 2
# A load recurs if it came daily three times, or weekly twice. Each pair is a period in days and a number of times.
_RECURRENCES = ((1, 3), (7, 2))

# In a new series, a reading is a spike above this multiple of the largest so far.
_COLD_START_SPIKE_PEAKS = 1000.0
# A reading that looks like an error code is a fault above this smaller multiple.
_COLD_START_CODE_PEAKS = 5.0

# Smaller numbers, such as 99 or 255, are too likely to be real readings to count as error codes.
_MIN_CODE = 999
# The narrowest integer whose limit counts as an error code has this many bits. Its limit is 32767.
_MIN_CODE_BITS = 15


@inline_kernel
def classify_reading(
    reading: float,
    value: float,
    expected: Expectation,
    statistics: RollingStatistics,
    is_within_limit: bool,
    run_length: int,
    previous_status: int,
    is_load: bool,
    slots_per_day: int,
) -> int:
    """Return the status of one reading. The first rule that applies decides.

    Parameters
    ----------
    reading : float
        The reading as the meter gave it.
    value : float
        The reading with level shifts (lasting changes, such as a new unit) undone, which is the scale of `expected` and
        `statistics`.
    is_within_limit : bool
        Whether `value` is near enough to what was expected, by a *limit* that the loop learns from the series' errors.
    run_length : int
        How many equal readings have come in a row, counting this one.
    previous_status : int
        The status of the reading just before, or `TRUSTED` if that one is missing.
    is_load : bool
        False for an input, such as a temperature. An input may be zero, and may stand still for a day.
    """
    # A number such as 9999 may be real where the load is about that high.
    if not is_within_limit and is_error_code(reading):
        return OVERFLOW

    # A zero is a dropout if the load normally stays well above zero, if no zero was expected, or right after a dropout.
    stays_above_zero = (
        is_load
        and not statistics.has_zeros
        and statistics.daily_low > NEAR_ZERO_SHARE * statistics.daily_peak
    )
    if reading == 0:
        is_dropout = stays_above_zero or not is_within_limit or previous_status == DROPOUT
        return DROPOUT if is_dropout else TRUSTED

    # A meter that is stuck stays so for as long as its run lasts. A run becomes stuck if it is longer than normal, in a
    # series that usually moves, and one of these holds:
    # - It is longer than ``2 * usual_run + 1``, and for an input also longer than a day.
    # - It is load, the reading before it was trusted, and the prediction has moved well away from it.
    if run_length > 1 and previous_status == STUCK:
        return STUCK
    normal_run = statistics.usual_run if statistics.usual_run > _MAX_CHANCE_RUN else 1
    if run_length > normal_run and statistics.step_error > 0:
        min_stuck_run = 0 if is_load else slots_per_day
        is_far_too_long = run_length > max(2 * statistics.usual_run + 1, min_stuck_run)
        should_move = is_load and abs(value - expected.value) > _STUCK_STEP_ERRORS * statistics.step_error
        if is_far_too_long or (should_move and previous_status == TRUSTED):
            return STUCK

    # A meter that reports again may add the energy that it missed. That shows only against a positive expectation.
    if is_load and previous_status in (DROPOUT, STUCK) and value > _CATCH_UP_FACTOR * expected.high > 0:
        return CATCH_UP

    # A value is mirrored if its negative is within 50% of what was expected. The limit can be wide enough to pass such
    # a value, so it is also a fault if the load normally stays above zero and its negative would be normal load.
    is_mirrored = abs(value + expected.value) < abs(expected.value) / 2
    if is_mirrored and (not is_within_limit or (stays_above_zero and -value > statistics.daily_low)):
        return WRONG_SIGN

    # Likewise, a fall to almost nothing is a dip even where the limit is wide enough to pass it.
    has_collapsed = stays_above_zero and 0 < value < NEAR_ZERO_SHARE * statistics.daily_low
    if not is_within_limit or has_collapsed:
        return SPIKE if value > expected.value else DIP
    return TRUSTED


@inline_kernel
def classify_cold_start(reading: float, record_peak: float, has_full_day: bool) -> int:
    """Return the status of a reading in a series that is too new to have statistics.

    Only a reading that dwarfs `record_peak`, the largest trusted one so far, is a fault. A spike also needs a full day
    of earlier readings (`has_full_day`), since the night's load says little about the day's. An error code does not.
    Nothing is a fault while `record_peak` is still 0.
    """
    if abs(reading) > _COLD_START_CODE_PEAKS * record_peak > 0 and is_error_code(reading):
        return OVERFLOW
    if has_full_day and abs(reading) > _COLD_START_SPIKE_PEAKS * record_peak > 0:
        return SPIKE
    return TRUSTED


@inline_kernel
def is_recurring(
    readings: np.ndarray, slots: np.ndarray, slots_per_day: int, t: int, last_shift: int, tolerance: float
) -> bool:
    """Return whether the reading at position `t` also came at this time on the last three days, or the last two weeks.

    Such a load runs on a timer, and is no fault. The earlier readings must lie within `tolerance` of it, and after the
    position `last_shift` of the last level shift, which may have changed their unit. Only positive load qualifies, and
    no error code. `slots` holds the slot (step of the wall clock) of each reading.
    """
    if not readings[t] > 0 or is_error_code(readings[t]):
        return False
    for period_days, n_times in _RECURRENCES:
        n_matches = 0
        for k in range(1, n_times + 1):
            earlier = position_days_before(slots, slots_per_day, t, k * period_days)
            if earlier > last_shift and abs(readings[t] - readings[earlier]) <= tolerance:
                n_matches += 1
        if n_matches == n_times:
            return True
    return False


@inline_kernel
def is_error_code(reading: float) -> bool:
    """Return whether a reading looks like an error code: all nines, as 999.9, or an integer's limit, as 65535."""
    magnitude = abs(reading)
    if magnitude < _MIN_CODE:
        return False
    power_of_ten = 10.0 ** round(math.log10(magnitude))
    if 0 < power_of_ten - magnitude <= 1:  # This holds from 9999 to just under 10000, for example.
        return True
    bits = round(math.log2(magnitude))
    # An integer has a whole number of bytes, and a signed one gives up one bit of them. So the widths are 15, 16, 23,
    # 24, 31, 32 and so on. For 16, both 65535 and 65536 count.
    is_integer_width = bits >= _MIN_CODE_BITS and bits % 8 in (0, 7)
    return is_integer_width and 0 <= 2.0**bits - magnitude <= 1
