"""Rare *flags*: inputs that are known ahead and are only ever 0 or 1, such as one that marks a plant's shutdowns.

A regression learns little from a few flagged days among hundreds, and their load misleads it on the days after. So the
default model `auto` treats a flag as it does an event whose effect is learned. Its members see neither the flag nor its
effect on the load, and the effect is put into their forecasts afterwards.

A flag is *rare* unless it was nearly always on at that time of the week. Otherwise it is an ordinary input, as one for
every Sunday is. The constants are chosen defaults, and are not fitted.

Times are counted in *slots*, the steps of the wall clock since 1970. An *occasion* is a stretch in which a flag is on.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.series.calendar import market_calendar
from forecasting.series.clock import Clock
from forecasting.series.grid import Grid, place_on_grid
from forecasting.series.learned_effects import EffectLearner
from forecasting.series.load_series import InputSeries, LoadSeries

_WEEKS_COMPARED = 26
_MAX_SHARE_OF_WEEKS = 0.75
"""A rare flag was on at the same time of the week in at most this share of the weeks that are compared."""
_LEARNED_DAYS = 7
"""An effect is learned from this many days of each occasion. After those, the load may have drifted by itself."""
_MAX_REMOVED_SHARE = 0.5
"""An effect is taken out of the load only if it is at most this share of it. A larger one hides the load."""


class RareFlag(NamedTuple):
    """The `slots` at which a flag is both on and rare, in rising order, and the `learner` of its effect there."""

    slots: np.ndarray
    learner: EffectLearner


def count_flag_values(values: np.ndarray) -> int:
    """Return how many of the first `values` are 0, 1 or missing."""
    is_other = (values != 0) & (values != 1) & ~np.isnan(values)
    return int(is_other.argmax()) if is_other.any() else len(values)


def find_rare_flags(series: LoadSeries) -> dict[str, RareFlag]:
    """Return the rare flags of `series` by name. Where several are on, none of them learns from the load."""
    slots_by_name = {name: _find_rare_slots(values, series) for name, values in series.inputs.items()}
    slots_by_name = {name: slots for name, slots in slots_by_name.items() if len(slots)}
    if not slots_by_name:
        return {}

    clock = Clock(series.step_minutes, series.timezone)
    flagged_slots, flag_counts = np.unique(np.concatenate(list(slots_by_name.values())), return_counts=True)
    unflagged_load = series.values.mask(np.isin(clock.index_slots(series.values), flagged_slots))
    grid = Grid.from_series(replace(series, values=unflagged_load, inputs={}), stop=0)
    load = place_on_grid(series.values, clock, grid.start, grid.stop)
    flags = {}
    for name, slots in slots_by_name.items():
        starts = slots[np.diff(slots, prepend=-np.inf) > 1]
        is_early = slots - starts[starts.searchsorted(slots, "right") - 1] < _LEARNED_DAYS * clock.per_day
        own_slots = np.intersect1d(slots[is_early], flagged_slots[flag_counts == 1])
        own_load = np.where(np.isin(np.arange(grid.start, grid.stop), own_slots), load, np.nan)
        flags[name] = RareFlag(slots, EffectLearner(grid, own_load, starts))
    return flags


def remove_flag_effects(series: LoadSeries, flags: dict[str, RareFlag]) -> pd.Series:
    """Return the load without the effects of the `flags`, each as it was known at the start of that day.

    The load is NaN where the effect is large, and on the first day of a flag's first occasion. It is left as it is
    where a flag has no clear effect.
    """
    clock = Clock(series.step_minutes, series.timezone)
    load = series.values.to_numpy(np.float64, copy=True)
    slots = clock.index_slots(series.values)
    for flag in flags.values():
        positions = np.flatnonzero(np.isin(slots, flag.slots))
        days = slots[positions] // clock.per_day
        for day in np.unique(days):
            own_positions = positions[days == day]
            effect = flag.learner.learn(int(day) * clock.per_day)
            if effect.is_clear:
                times_of_day = slots[own_positions] % clock.per_day
                gains = effect.gains[times_of_day]
                is_small = (np.abs(gains - 1) <= _MAX_REMOVED_SHARE) & (effect.size <= _MAX_REMOVED_SHARE)
                load[own_positions] -= effect.offsets[times_of_day]
                load[own_positions] /= np.where(is_small, gains, np.nan)
        since_first = slots[positions] - flag.learner.first_slot
        load[positions[(since_first >= 0) & (since_first < clock.per_day)]] = np.nan
    return pd.Series(load, series.values.index, name=series.values.name)


def lower_flags(
    inputs: dict[str, InputSeries], flags: dict[str, RareFlag], clock: Clock
) -> dict[str, InputSeries]:
    """Return `inputs` with 0 wherever one of the `flags` is rare."""
    lowered = dict(inputs)
    for name, flag in flags.items():
        values = inputs[name].values
        lowered[name] = replace(
            inputs[name], values=values.mask(np.isin(clock.index_slots(values), flag.slots), 0.0)
        )
    return lowered


def mark_holidays(series: LoadSeries, slots: np.ndarray) -> np.ndarray:
    """Return whether each of `slots`, the steps of the wall clock in rising order, is on a holiday of `series`."""
    clock = Clock(series.step_minutes, series.timezone)
    first_year, last_year = (int(clock.label(slot)[:4]) for slot in slots[[0, -1]])
    calendar = market_calendar(series.holidays, series.timezone, first_year - 1, last_year + 1)
    return np.isin(slots // clock.per_day, calendar.holidays)


def _find_rare_slots(input_series: InputSeries, series: LoadSeries) -> np.ndarray:
    """Return the slots at which an input of `series` is a flag that is on and rare. Only earlier values decide that.

    An input whose values are revised is no flag. One that was mostly on during holidays is left to the calendar there.
    """
    values = input_series.values.to_numpy()
    is_on = values == 1
    is_on[count_flag_values(values) :] = False
    if (
        input_series.availability == "past"
        or input_series.vintages
        or input_series.measured
        or not is_on.any()
    ):
        return np.zeros(0, int)
    clock = Clock(series.step_minutes, series.timezone)
    all_slots = clock.index_slots(input_series.values)
    slots = np.unique(all_slots[is_on])

    earlier_slots = slots[:, None] - 7 * clock.per_day * np.arange(1, _WEEKS_COMPARED + 1)
    week_counts = (earlier_slots >= all_slots[0]).sum(1)
    is_rare = (week_counts > 0) & (np.isin(earlier_slots, slots).sum(1) <= _MAX_SHARE_OF_WEEKS * week_counts)

    is_holiday = mark_holidays(series, slots)
    follows_holidays = 2 * is_holiday.cumsum() > np.arange(1, len(slots) + 1)
    return slots[is_rare & ~(is_holiday & follows_holidays)]
