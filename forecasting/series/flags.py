"""Rare *flags*: inputs that are known ahead and are only ever 0 or 1, such as one that marks a plant's shutdowns.

A regression learns little from a few flagged days among hundreds, and their load misleads it on the days after. So the
default model `auto` treats a flag as it does an event whose effect is learned. Its members see neither the flag nor the
load where it is rare, and the effect is put into their forecasts afterwards.

A flag is *rare* at a time of the week at which it was seldom on in the weeks before. Elsewhere it is an ordinary input.
So a flag for every Sunday is ordinary, and one that stays on becomes so after some weeks. The constants are chosen
defaults, and are not fitted.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.series.calendar import market_calendar
from forecasting.series.clock import Clock
from forecasting.series.load_series import InputSeries, LoadSeries

_WEEKS_COMPARED = 12
_MAX_RARE_SHARE = 1 / 3
"""A flag is rare if it was on in at most this share of the weeks that are compared."""


def count_flag_values(values: np.ndarray) -> int:
    """Return how many of the first `values` are 0, 1 or missing."""
    is_other = (values != 0) & (values != 1) & ~np.isnan(values)
    return int(is_other.argmax()) if is_other.any() else len(values)


def find_rare_flags(series: LoadSeries) -> dict[str, pd.Series]:
    """Return for each flag of `series` whether it is both on and rare, on the flag's own index.

    Only earlier values decide that. Holidays are left out, since the models learn those from the calendar. An input
    whose values are revised is no flag.
    """
    clock = Clock(series.step_minutes, series.timezone)
    rare_flags = {}
    for name, input_series in series.inputs.items():
        if input_series.availability == "past" or input_series.vintages or input_series.measured:
            continue
        values = input_series.values.to_numpy()
        is_on = values == 1
        is_on[count_flag_values(values) :] = False
        if is_on.any():
            slots = clock.index_slots(input_series.values)
            is_rare = _is_rare(slots[is_on], slots[0], clock) & ~mark_holidays(series, slots[is_on])
            is_on[is_on] = is_rare
        if is_on.any():
            rare_flags[name] = pd.Series(is_on, input_series.values.index)
    return rare_flags


def lower_flags(inputs: dict[str, InputSeries], rare_flags: dict[str, pd.Series]) -> dict[str, InputSeries]:
    """Return `inputs` with 0 wherever one of the `rare_flags` is True."""
    lowered = {
        name: replace(inputs[name], values=inputs[name].values.mask(is_rare, 0.0))
        for name, is_rare in rare_flags.items()
    }
    return inputs | lowered


def mark_holidays(series: LoadSeries, slots: np.ndarray) -> np.ndarray:
    """Return whether each of `slots`, the steps of the wall clock in rising order, is on a holiday of `series`."""
    clock = Clock(series.step_minutes, series.timezone)
    first_year, last_year = (int(clock.label(slot)[:4]) for slot in slots[[0, -1]])
    calendar = market_calendar(series.holidays, series.timezone, first_year - 1, last_year + 1)
    return np.isin(slots // clock.per_day, calendar.holidays)


def _is_rare(flagged_slots: np.ndarray, first_slot: int, clock: Clock) -> np.ndarray:
    """Return whether the flag is rare at each of its `flagged_slots`. Its values begin at `first_slot`."""
    earlier_slots = flagged_slots[:, None] - 7 * clock.per_day * np.arange(1, _WEEKS_COMPARED + 1)
    week_counts = (earlier_slots >= first_slot).sum(1)
    flagged_counts = np.isin(earlier_slots, flagged_slots).sum(1)
    return (week_counts > 0) & (flagged_counts <= _MAX_RARE_SHARE * week_counts)
