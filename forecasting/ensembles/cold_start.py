"""The cold-start forecast, for a series that is too new for any model to be fitted.

A guarded combination uses it until the first of its members is ready. The default model `auto` needs it only if a study
takes `auto-similar-days` out of its members. The method is this project's own heuristic.
Its constants are chosen defaults, and are not fitted.

Times are counted in slots, the steps of the market's wall clock since 1970. The cutoff is the first slot whose load the
forecast may not read. A target is one interval that is forecast, and its lead is the number of slots from the cutoff to
it. A grid holds the `load` of each slot from the slot `start` on, with gaps filled, and the series' holidays.
"""

import numpy as np

from forecasting.series.grid import Grid
from forecasting.series.new_series import winsorise_new_series

_HISTORY_DAYS = 28
"""The forecast reads at most this many days before the cutoff."""
_DAILY_DECAY = 0.75
"""A day's weight falls by this factor with each day of its age."""
_SAME_WEEKDAY_FACTOR = 8.0
"""A day's weight is multiplied by this if it has the target's weekday."""
_OTHER_DAY_TYPE_FACTOR = 0.03
"""A day's weight is instead multiplied by this if it is a working day and the target a day off, or the reverse."""
_ANCHOR_SLOTS = 3
"""The forecast starts from the level of this many of the last readings."""
_ANCHOR_HALF_LIFE_HOURS = 12
"""The correction towards the last readings halves in this many hours."""


def forecast_cold_start(grid: Grid, cutoff: int, leads: np.ndarray) -> np.ndarray:
    """Forecast the slots ``cutoff + leads`` from as little as one day of load before the slot `cutoff`.

    The forecast is ``profile + anchor * 0.5 ** (hours ahead / 12)``. The profile is a weighted mean of the load at the
    same time on earlier days. The anchor is the median amount by which the last readings exceeded their own profile.
    So the forecast starts at the present level, and drifts back to the usual day. It has the shape of `leads`.
    """
    slots_per_day = grid.clock.per_day
    start = max(grid.start, cutoff - _HISTORY_DAYS * slots_per_day)
    history = winsorise_new_series(grid.load[start - grid.start : cutoff - grid.start])

    # A slot of the first day has no earlier day, and so no profile.
    anchor_slots = np.arange(max(cutoff - _ANCHOR_SLOTS, start + slots_per_day), cutoff)
    anchor = 0.0
    if len(anchor_slots):
        anchor = np.median(
            history[anchor_slots - start] - _daily_profile(history, cutoff, anchor_slots, grid)
        )

    hours_ahead = (leads + 1) * 24 / slots_per_day  # The last reading is one slot before the cutoff.
    profile = _daily_profile(history, cutoff, cutoff + leads, grid)
    return profile + anchor * 0.5 ** (hours_ahead / _ANCHOR_HALF_LIFE_HOURS)


def _daily_profile(history: np.ndarray, cutoff: int, targets: np.ndarray, grid: Grid) -> np.ndarray:
    """Return for each slot of `targets` a weighted mean of the load at the same time on earlier days.

    A day's weight is ``_DAILY_DECAY ** age * similarity``. The newest day that is known has the age 0. The similarity
    is high for the target's own weekday, 1 for another day of the same type (working or off), and low otherwise.

    `history` is the load up to the slot `cutoff`. `grid` gives only the clock and the holidays.
    """
    slots_per_day = grid.clock.per_day
    start = cutoff - len(history)

    # These arrays have the shape (earlier days, targets), with the newest day that is known first.
    ages = np.arange(_HISTORY_DAYS)[:, None]
    # A target that is k whole days past the cutoff must go back k + 1 days to reach a known one. A slot before the
    # cutoff, as the anchor has, goes back one day, so that it is no part of its own profile.
    days_back = np.maximum((targets - cutoff) // slots_per_day, 0) + ages + 1
    earlier_slots = targets - days_back * slots_per_day

    weekday_factors = np.where(days_back % 7 == 0, _SAME_WEEKDAY_FACTOR, 1)
    is_other_day_type = grid.is_on_day_off(earlier_slots) != grid.is_on_day_off(targets)
    similarity = np.where(is_other_day_type, _OTHER_DAY_TYPE_FACTOR, weekday_factors)
    # A day before the history gets no weight. Its index is clipped below only to keep it valid.
    weights = np.where(earlier_slots >= start, _DAILY_DECAY**ages * similarity, 0.0)
    return (weights * history[np.maximum(earlier_slots - start, 0)]).sum(0) / weights.sum(0)
