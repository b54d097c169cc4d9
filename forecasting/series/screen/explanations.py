"""The rules by which anomaly detection takes a large deviation for real load, because something explains it.

The main loop in `detection` asks them about each reading that lies far from its prediction, `expected`. A *value* is a
reading with level shifts (lasting changes, such as a new unit) undone. `statistics` says what is normal for the series,
such as its `daily_low` and its `daily_peak`. The rules and their constants are this project's own heuristics.
`inline_kernel` has Numba compile each function into that loop.
"""

import numpy as np

from forecasting.compiled import inline_kernel
from forecasting.series.screen.context import HOLIDAY, INPUT_CHANGE
from forecasting.series.screen.expectation import Expectation, position_days_before
from forecasting.series.screen.faults import NEAR_ZERO_SHARE, TRUSTED
from forecasting.series.screen.rolling_statistics import ABSURD_PEAKS, RollingStatistics

# A reading is at an earlier level if it matches its time of the week in this many of the last weeks.
_MIN_MATCHES = 2
_WEEKS_SEARCHED = 12
# An earlier reading matches if it is at most this share as far from the reading as the prediction is.
_MATCH_SHARE = 1 / 3


@inline_kernel
def is_conceivable(value: float, statistics: RollingStatistics) -> bool:
    """Return whether any cause could explain `value`. None explains a collapse, as by a new unit, or a huge value."""
    has_collapsed = 0 < value < NEAR_ZERO_SHARE * statistics.daily_low
    return abs(value) <= ABSURD_PEAKS * statistics.daily_peak and not has_collapsed


@inline_kernel
def is_explained(context: int, value: float, expected: Expectation, statistics: RollingStatistics) -> bool:
    """Return whether a reading's `context` explains its deviation. A holiday explains only load that is too low."""
    if context == HOLIDAY:
        return min(statistics.daily_low, 0.0) <= value < expected.value and is_conceivable(value, statistics)
    return context == INPUT_CHANGE and is_conceivable(value, statistics)


@inline_kernel
def find_earlier_match(
    readings: np.ndarray,
    statuses: np.ndarray,
    gains: np.ndarray,
    slots: np.ndarray,
    slots_per_day: int,
    t: int,
    deviation: float,
) -> int:
    """Return the position of the latest reading that shows the one at `t` to be at an earlier level, or else -1.

    `deviation` is the distance of the reading from its prediction, in the readings' unit. Only trusted readings of a
    working meter count, which is one whose gain is not 0. `slots` holds each reading's step of the wall clock.
    """
    latest_match = -1
    n_matches = 0
    for weeks in range(1, _WEEKS_SEARCHED + 1):
        earlier = position_days_before(slots, slots_per_day, t, 7 * weeks)
        if earlier < 0:
            break
        is_real = statuses[earlier] == TRUSTED and gains[earlier] != 0
        if is_real and abs(readings[t] - readings[earlier]) < _MATCH_SHARE * deviation:
            n_matches += 1
            latest_match = max(latest_match, earlier)
    return latest_match if n_matches >= _MIN_MATCHES else -1
