"""The main loop of anomaly detection, which classifies each reading of a series from the earlier ones alone.

For each reading it

1. predicts a value and a range from earlier days (`expectation`);
2. compares the reading with them, under limits that are learned anew at each midnight (`rolling_statistics`), and gives
   it a status (`faults`);
3. overrules that status if something explains the deviation (`explanations`), or if it has lasted long enough to be a
   new level (`level_shifts`).

A *reading* is a number as it came, but for the effects of any events that the user has stated. Its *value* is that
number in the series' original unit, with level shifts undone. Predictions and limits are all about values. A *level
shift* is a lasting change of the readings, such as a switched feeder or a new unit.

The statuses are integers in this order, so the loop can compare them with ``<=``:

- `TRUSTED`: nothing is held against the reading. Normally it is real and at the current level, so it is *accepted*:
  later predictions build on it. Two other cases have this status but are not accepted: a missing reading, and the
  repeats of a *stopped* meter, which has shown zero or one other number for so many days that this is no passing fault.
- `SHIFTED`: it is real, but at another level that has not lasted yet.
- `SPIKE`, ``DIP`` and `WRONG_SIGN`: it is *suspect*, but could be the start of a new level. These three and `SHIFTED`
  are called *off level*.
- The higher ones, such as an error code or a stuck meter: it is suspect, and says nothing about the level.

The rules and their constants are this project's own heuristics.
"""

from typing import NamedTuple

import numpy as np

from forecasting.compiled import inline_kernel, kernel
from forecasting.series.screen import explanations, faults, level_shifts, rolling_statistics
from forecasting.series.screen.context import EVENT_EDGE, HOLIDAY
from forecasting.series.screen.expectation import distance_outside, predict_reading, profile_value
from forecasting.series.screen.faults import DIP, DROPOUT, OVERFLOW, SHIFTED, SPIKE, TRUSTED, WRONG_SIGN
from forecasting.series.screen.level_shifts import MIN_READINGS, LevelState, undo_shift
from forecasting.series.screen.rolling_statistics import (
    PROFILE_ERROR,
    RANGE_ERROR,
    STEP_ERROR,
    RollingStatistics,
)

# A series is in its *cold start* until it has this many days and readings. Its limits are unreliable until then, so
# only a gross fault makes a reading suspect, such as 1000 times the highest so far. The later steps of the loop, which
# follow up on a suspect reading, use the limits as far as they are learned.
_COLD_START_DAYS = 7
_COLD_START_READINGS = 21
# A deviation is moderate if the value is within this factor of what was expected.
_MODERATE_FACTOR = 2.5
# After this many hours without a reading that shows the level, a moderate deviation is trusted at once, since the
# prediction is then too old to judge by.
_STALE_HOURS = 6
# A deviation has *settled* after this many hours off level. It then counts as real if it is smooth and moderate, and it
# undoes the last level shift if it fits the level before that shift.
_SETTLE_HOURS = 3
# Above this many daily peaks, a deviation that has lasted only for hours is too often a fault to be followed.
_HIGH_PEAKS = 1.5


class Detection(NamedTuple):
    """The result for each reading of a series. All arrays have the shape (readings,).

    Attributes
    ----------
    statuses : numpy.ndarray
        The status from the module `faults`. It is `TRUSTED` for a missing reading, and for a stopped meter's.
    gains, offsets : numpy.ndarray
        The level once this reading is known, as ``reading = offset + gain * value``. A gain of 0 is a meter that is
        dead, or frozen at the offset.
    likely_gains, likely_offsets : numpy.ndarray
        The level at which the load is likeliest to go on. It differs while a new one has lasted for hours, but is not
        accepted yet.
    """

    statuses: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    likely_gains: np.ndarray
    likely_offsets: np.ndarray


def detect_anomalies(
    readings: np.ndarray,
    slots: np.ndarray,
    slots_per_day: int,
    is_load: bool,
    metered: np.ndarray | None = None,
    context: np.ndarray | None = None,
) -> Detection:
    """Classify each reading of a series, and follow its level.

    Parameters
    ----------
    readings : numpy.ndarray of shape (readings,)
        Float64 readings one step apart, with NaN for the missing ones. There must be at least one.
    slots : numpy.ndarray of shape (readings,)
        The slot of each reading: its local ``days since 1970 * slots_per_day + steps since midnight``. Slots rise by 1
        from reading to reading, except that a clock change skips or repeats some. Both arrays must be contiguous and
        writeable, since the loop is compiled for that type.
    slots_per_day : int
        The number of steps in 24 hours, such as 48 for half-hourly readings.
    is_load : bool
        False for an input, such as a temperature, which may be zero and may stand still for a day.
    metered : numpy.ndarray of shape (readings,), optional
        The numbers as the meter gave them, if events were taken out of `readings`. Only these show a zero or an error
        code. They must be contiguous and writeable too.
    context : numpy.ndarray of shape (readings,), optional
        What is known at each reading, as an int8 code of the module `context`. By default nothing is.
    """
    n_readings = len(readings)
    # The spare days allow for a partial day at either end, and for days that a clock change shortens.
    max_days = n_readings // slots_per_day + 3
    detection = Detection(np.zeros(n_readings, np.int8), *np.empty((4, n_readings)))
    _classify_readings(
        readings=readings,
        metered=readings if metered is None else metered,
        context=np.zeros(n_readings, np.int8) if context is None else context,
        slots=slots,
        slots_per_day=slots_per_day,
        is_load=is_load,
        statuses=detection.statuses,
        gains=detection.gains,
        offsets=detection.offsets,
        likely_gains=detection.likely_gains,
        likely_offsets=detection.likely_offsets,
        cleaned=np.empty(n_readings),
        errors=np.full((rolling_statistics.N_ERROR_ROWS, n_readings), np.nan),
        summaries=np.zeros((rolling_statistics.N_SUMMARY_ROWS, max_days)),
        # It must hold a day's errors or a month's summaries. Their sum leaves room for a day of 25 hours.
        scratch=np.empty(slots_per_day + rolling_statistics.MONTH_DAYS),
    )
    return detection


@kernel(
    takes="f8[::1], f8[::1], i1[::1], i8[::1], i8, b1, i1[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], "
    "f8[:, ::1], f8[:, ::1], f8[::1]",
    fastmath=False,
)
def _classify_readings(
    readings: np.ndarray,
    metered: np.ndarray,
    context: np.ndarray,
    slots: np.ndarray,
    slots_per_day: int,
    is_load: bool,
    statuses: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    likely_gains: np.ndarray,
    likely_offsets: np.ndarray,
    cleaned: np.ndarray,
    errors: np.ndarray,
    summaries: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Fill the arrays of a `Detection` in one pass over the readings.

    Numba compiles this *kernel* for the argument types in `takes`. In a kernel, division by zero gives infinity or NaN
    and never raises. It allocates nothing, so the caller passes four arrays as working space:

    - `cleaned` gets the value of each accepted reading, and the expected value in place of any other.
    - `errors` gets a column for each reading, with its step error, its range error and its distance from the profile.
    - `summaries` gets a column for each day: the 90th percentile of its step errors and of its distances from the
      profile, its largest range error, its extreme values, and its runs of equal readings.
    - `scratch` is for sorting.

    `expected` is the prediction of a reading. Its *profile* is the median of the values at that time 1, 2 and 7 days
    earlier. Its best `value` is normally the profile, moved up or down to join the last accepted reading. Its *range*
    spans these two, and the values of 1, 2, 7 and 14 days earlier when moved in the same way.

    Each reading is measured in two ways. Its *range error* is its distance outside that range. Its *step error* is its
    distance from the previous value, less the profile's change. `statistics` holds what is normal for the series:

    - `jump_limit` bounds both errors. It is the larger of 3 times a day's usual high step error and 10% of the daily
      peak, and is wider still for load that has shown bursts or is often off.
    - `drift_limit` bounds the range error instead if the previous reading was not accepted, as the prediction is then
      less sure. It is the larger of `jump_limit` and 3 times a day's usual high distance from the profile.
    - `usual_run` is the longest normal run of equal readings.

    A reading that is neither missing nor from a stopped meter goes through the six numbered steps below. They stay in
    one loop because they share the state that is set up at the top.
    """
    # These turn spans of time into counts of readings. However long the step is, they are at least `MIN_READINGS`.
    stale_readings = max(MIN_READINGS, slots_per_day * _STALE_HOURS // 24)
    settle_readings = max(MIN_READINGS, slots_per_day * _SETTLE_HOURS // 24)
    return_readings = slots_per_day * _SETTLE_HOURS // 24  # An earlier level is known, so one reading may do.
    # A deviation must last for this many readings to become the new level.
    shift_readings = max(MIN_READINGS, slots_per_day * level_shifts.SHIFT_DAYS)

    statistics = _initial_statistics()
    level = LevelState(1.0, 0.0)  # This is a gain and an offset, as in `Detection`.
    earlier_level = level  # The level before the last shift, to which the series may return.
    likely_level = level
    record_peak = 0.0  # The largest absolute value that was accepted.
    previous_reading = np.nan  # The last one that was not missing.
    frozen_reading = np.nan  # The reading at which the meter last stopped.

    n_days = 0  # The days in `summaries`.
    # Readings since the first that differed from the one before. A constant series shows nothing to learn from.
    n_since_first_move = 0
    run_length = 0  # Equal readings in a row.
    n_off_level = 0  # Readings in a row that could be real ones at another level.
    holiday_zero_surplus = 0  # The readings on holidays that were zero, less those that were not.
    day_start = 0  # The position of the current day's first reading.
    next_midnight = (slots[0] // slots_per_day + 1) * slots_per_day  # This is a slot, not a position.

    # These are the positions of the latest reading of each sort, or -1 before the first.
    last_classified = -1  # It was neither missing nor from a stopped meter.
    last_informative = -1  # It showed a level: its first status was `TRUSTED` or off level.
    last_accepted = -1  # It was real and at the current level.
    last_frozen = -1  # It came from a stopped meter.
    last_shift = -1  # The level changed at it.

    for t in range(len(readings)):
        # At midnight, learn from the day that has ended, unless it showed nothing.
        if slots[t] >= next_midnight:
            if n_since_first_move and last_informative >= day_start:
                rolling_statistics.summarise_day(
                    summaries[:, n_days], cleaned[day_start:t], errors[:, day_start:t], scratch
                )
                n_days += 1
                statistics = rolling_statistics.estimate_statistics(summaries, n_days, record_peak, scratch)
            day_start = t
            next_midnight = (slots[t] // slots_per_day + 1) * slots_per_day

        expected = predict_reading(cleaned, slots, slots_per_day, t, last_accepted)
        cleaned[t] = expected.value
        reading = readings[t]
        is_present = not np.isnan(reading)
        if is_present and reading != previous_reading:
            rolling_statistics.record_run(summaries[:, n_days], previous_reading, run_length, reading)
            run_length = 0

        # A stopped meter's repeated reading keeps the initial status `TRUSTED` without a test. That holds while the
        # meter stays stopped, or if it stops at the same reading again within a day.
        is_still_stopped = last_frozen > last_accepted
        was_stopped_lately = t - last_frozen <= slots_per_day
        if not is_present:
            # During some events the load can't be predicted. Only an error code is then a fault.
            is_huge = abs(metered[t]) > _MODERATE_FACTOR * record_peak
            statuses[t] = OVERFLOW if is_huge and faults.is_error_code(metered[t]) else TRUSTED
        elif reading == frozen_reading and (is_still_stopped or was_stopped_lately):
            last_frozen = t
            previous_reading = reading
        else:
            run_length += 1
            has_moved = last_classified >= 0 and run_length == 1  # It differs from an earlier reading.
            if n_since_first_move > 0 or has_moved:
                n_since_first_move += 1
            is_consecutive = last_classified == t - 1
            previous_status = statuses[last_classified] if is_consecutive else TRUSTED

            # Step 1: measure the reading against the previous one, and against the prediction.
            value = undo_shift(reading, level)
            previous_profile = profile_value(cleaned, slots, slots_per_day, max(last_classified, 0))
            usual_change = expected.profile - previous_profile
            # Keep this call apart from the `undo_shift` above. Helpers are compiled with fast maths, although this
            # kernel is not. Side by side, their two divisions would become one reciprocal, which rounds differently
            # and could change the status of a reading that lies right on a limit.
            previous_value = undo_shift(previous_reading, level)
            step_error = abs(value - previous_value - usual_change)
            range_error = distance_outside(expected, value)
            limit = statistics.jump_limit if last_accepted == t - 1 else statistics.drift_limit
            is_smooth = step_error <= statistics.jump_limit
            # If the expected value is 0, the ratio is infinite or NaN, and so not moderate.
            is_moderate = 1 / _MODERATE_FACTOR < value / expected.value < _MODERATE_FACTOR
            is_prediction_stale = t - last_informative > stale_readings
            is_within_limit = range_error <= limit or (is_moderate and is_prediction_stale)
            # A sudden reading is the first of a deviation, and is not a stuck meter's repeat.
            is_sudden = not is_within_limit and not n_off_level and run_length <= statistics.usual_run

            # Step 2: give it a first status.
            if n_days < _COLD_START_DAYS or n_since_first_move < _COLD_START_READINGS:
                # In the cold start, only a gross fault counts.
                has_full_day = n_since_first_move > slots_per_day
                status = faults.classify_cold_start(metered[t], record_peak, has_full_day)
            elif is_sudden and faults.is_recurring(
                readings,
                slots,
                slots_per_day,
                t,
                last_shift,
                # This test compares readings, so the gain converts the limit to their unit.
                tolerance=abs(level.gain) * statistics.jump_limit,
            ):
                # This sudden load also came at this time on earlier days, so it runs on a timer and is no fault.
                status = TRUSTED
            else:
                # The ordinary rules look for an error code, a false zero, a stuck meter, a spike, a dip and the like.
                status = faults.classify_reading(
                    reading=metered[t],
                    value=value,
                    expected=expected,
                    statistics=statistics,
                    is_within_limit=is_within_limit,
                    run_length=run_length,
                    previous_status=previous_status,
                    is_load=is_load,
                    slots_per_day=slots_per_day,
                )
            # After off-level readings, the wider `drift_limit` may pass a reading that merely carries on from them. It
            # has not jumped back to the level, so it stays off level.
            continues_deviation = is_consecutive and is_smooth and range_error > statistics.jump_limit
            if status == TRUSTED and n_off_level and continues_deviation:
                status = SHIFTED

            # Step 3: record its errors, from which the limits are learned at midnight. Suspect values count too, so
            # that new behaviour can become normal, unless they are absurd, such as a lone value above 4 daily peaks.
            if status <= WRONG_SIGN:  # It is trusted or off level.
                last_informative = t
                is_real = status <= SHIFTED
                if is_consecutive and (
                    is_real or rolling_statistics.is_safe_to_learn(statistics, value, previous_value)
                ):
                    # The way back from a fault is no normal step, so nothing is recorded right after a suspect reading.
                    # The exception is the range error of a spike, which shows how high a burst goes.
                    was_previous_real = previous_status <= SHIFTED
                    if was_previous_real:
                        errors[STEP_ERROR, t] = step_error
                    if was_previous_real or status == SPIKE:
                        errors[RANGE_ERROR, t] = range_error

            # Step 4: overrule the status if something explains the deviation, or if it goes on.
            is_deviation = SHIFTED <= status <= DIP
            is_explained = is_deviation and explanations.is_explained(context[t], value, expected, statistics)
            if context[t] == HOLIDAY:
                # A site that stands still on its days off reads zero then.
                is_idle_when_off = statistics.has_zeros or holiday_zero_surplus >= slots_per_day
                is_explained = is_explained or (status == DROPOUT and is_idle_when_off)
                holiday_zero_surplus += 1 if metered[t] == 0 else -1
            match = -1  # The position of an earlier reading at this one's level.
            if is_deviation:
                deviation = abs(level.gain) * range_error
                match = explanations.find_earlier_match(
                    readings, statuses, gains, slots, slots_per_day, t, deviation
                )
            matched_level = LevelState(gains[match], offsets[match]) if match >= 0 else level
            n_off_level = n_off_level + 1 if level_shifts.is_off_level(status) else 0
            has_settled = n_off_level >= settle_readings
            window_start = max(
                t - shift_readings, 0
            )  # The window is the last `shift_readings` before this one.
            is_window_after_last_shift = window_start > last_shift
            has_earlier_level = earlier_level != level
            if is_explained or (match >= 0 and matched_level == level):
                status = TRUSTED
            elif match >= 0 and n_off_level >= return_readings:
                # The readings are as they were before some shift, so the series has returned to that level.
                earlier_level = level
                level = matched_level
                last_shift = t
                status = TRUSTED
            elif (
                has_settled
                and has_earlier_level
                and distance_outside(expected, undo_shift(reading, earlier_level)) < min(limit, range_error)
            ):
                # At the level before the last shift, the reading is within the limit and fits better than at the
                # current one. So the series has returned to that level, and the two change places.
                level, earlier_level = earlier_level, level
                last_shift = t
                status = TRUSTED
            elif (
                n_off_level
                and is_window_after_last_shift
                and level_shifts.has_shift_lasted(readings[window_start:t], statuses[window_start:t])
            ):
                # Most of the window was off level, so there is a new level. Its gain or offset is the one that best
                # turns the window's expected values into its readings.
                earlier_level = level
                level = level_shifts.estimate_level(
                    readings[window_start:t], statuses[window_start:t], cleaned[window_start:t], record_peak
                )
                last_shift = t
                status = TRUSTED
            elif match >= 0 or (has_settled and is_moderate and is_smooth):
                # The readings behave like real ones, so they are no longer suspect, although the level stays for now.
                status = SHIFTED
            elif is_deviation and context[t] == EVENT_EDGE and explanations.is_conceivable(value, statistics):
                status = SHIFTED

            # Step 5: accept a trusted reading as the basis of later predictions. Or, if a suspect one has repeated for
            # days, take the meter for stopped. A repeat far above the record is likelier a fault, and must last longer.
            is_far_above_peak = abs(value) > _MODERATE_FACTOR * record_peak
            if status == TRUSTED:
                cleaned[t] = undo_shift(reading, level)
                errors[PROFILE_ERROR, t] = abs(cleaned[t] - expected.profile)
                record_peak = max(record_peak, abs(cleaned[t]))
                last_accepted = t
                n_off_level = 0
            elif level_shifts.has_meter_stopped(status, run_length / slots_per_day, is_far_above_peak):
                frozen_reading = reading
                last_frozen = t
                status = TRUSTED
            statuses[t] = status
            previous_reading = reading
            last_classified = t

            # Step 6: expect a deviation to go on once it has lasted for hours, or for a day if it may well be a fault.
            looks_real = status == SHIFTED and abs(value) <= _HIGH_PEAKS * statistics.daily_peak
            has_lasted = n_off_level >= max(stale_readings, 0 if looks_real else slots_per_day)
            likely_level = level
            if has_lasted and is_deviation and explanations.is_conceivable(value, statistics):
                recent = slice(t + 1 - min(n_off_level, slots_per_day), t + 1)
                likely_level = level_shifts.estimate_level(
                    readings[recent], statuses[recent], cleaned[recent], record_peak
                )

        # A stopped meter is reported as a gain of 0, with its reading as the offset.
        has_stopped = last_frozen > last_accepted
        gains[t] = 0.0 if has_stopped else level.gain
        offsets[t] = frozen_reading if has_stopped else level.offset
        likely_gains[t] = 0.0 if has_stopped else likely_level.gain
        likely_offsets[t] = frozen_reading if has_stopped else likely_level.offset


@inline_kernel
def _initial_statistics() -> RollingStatistics:
    """Return the statistics that hold until a first day has been summarised."""
    return RollingStatistics(
        step_error=0.0,  # A day's usual high step error, and not that of one reading.
        jump_limit=0.0,
        drift_limit=0.0,
        daily_low=0.0,  # One of the lowest daily minima of the last month.
        daily_peak=0.0,  # One of its higher daily peaks.
        usual_run=1.0,
        has_zeros=False,  # Whether readings of zero are normal.
    )
