"""What is usual at the times that are forecast: the normal value of each input, and the load that goes with it.

These are the reference from which an explanation starts, and are the same for any model that reads the same inputs.
Both come from the data before the *cutoff*. An *input* is a covariate such as temperature. A *slot* is a step of the
wall clock, and a table has the shape (days, slots of a day).
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from forecasting.errors import FitError
from forecasting.models.families.scenarios.features import mark_days_off
from forecasting.models.families.scenarios.regression import DailyHistory, fit_regression
from forecasting.models.families.scenarios.seasons import MIN_SEASONAL_DAYS, seasonal_normal
from forecasting.models.families.scenarios.weather import choose_weather, mark_known_days
from forecasting.rounding import divide_up
from forecasting.series.averages import mean_ignoring_nan, median_ignoring_nan
from forecasting.series.grid import Grid

_MAX_HISTORY_DAYS = 6 * 366
_RECENT_DAYS = 56
"""With under a year of history the seasons are unknown, and what is usual comes from this many days."""


class Usual(NamedTuple):
    """The usual `load` and each of the usual `inputs`, for each slot from the cutoff to the end of the horizon."""

    load: np.ndarray
    inputs: dict[str, np.ndarray]


def estimate_usual(grid: Grid, cutoff: int, steps: int, input_names: Collection[str]) -> Usual:
    """Return what is usual in the `steps` slots from `cutoff`, if none of their days were a holiday.

    The load is that of the regression behind `rollcast scenarios`, with the inputs at their normal values.
    """
    slots_per_day = grid.clock.per_day
    known = grid.slice(cutoff - _MAX_HISTORY_DAYS * slots_per_day, cutoff, 0, input_names)
    if known.observed.sum() < MIN_SEASONAL_DAYS * slots_per_day:
        known = grid.slice(known.stop - _RECENT_DAYS * slots_per_day, cutoff, 0, input_names)
    days = np.arange(known.start // slots_per_day, divide_up(cutoff + steps, slots_per_day))
    first_slot = days[0] * slots_per_day
    ahead = slice(cutoff - first_slot, cutoff + steps - first_slot)

    def split_into_days(values: np.ndarray, is_real: np.ndarray) -> np.ndarray:
        table = np.full((len(days), slots_per_day), np.nan)
        table.flat[known.start - first_slot + np.flatnonzero(is_real)] = values[is_real]
        return table

    load = split_into_days(known.load, known.observed)
    inputs = {name: split_into_days(known.inputs[name], known.supplied[name]) for name in input_names}
    weather = choose_weather(inputs, load)
    normals = {
        name: _find_normal_weather(table, days) if name in weather else _find_normal_by_weekday(table)
        for name, table in inputs.items()
    }
    for name, table in weather.items():
        table.flat[ahead.start :] = normals[name].flat[ahead.start :]

    calendar = grid.calendar.end_holidays_on(divide_up(cutoff, slots_per_day))
    try:
        regression = fit_regression(DailyHistory(int(days[0]), load, weather, calendar))
        usual_load = regression.model.predict_calendar_effect(days, calendar) + regression.responses[0]
        usual_load += mark_days_off(days, calendar)[:, None] * regression.responses[1]
    except FitError:  # The series has too few readings for a regression.
        usual_load = np.full(load.shape, known.load.mean())
    if known.load.min() >= 0:
        usual_load = np.maximum(usual_load, 0)
    return Usual(usual_load.ravel()[ahead], {name: table.ravel()[ahead] for name, table in normals.items()})


def _find_normal_weather(table: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return the seasonal normal of each time of day, or with under a year of values its recent median."""
    is_known = mark_known_days(table)
    if is_known.sum() < MIN_SEASONAL_DAYS:
        return np.tile(median_ignoring_nan(table[is_known][-_RECENT_DAYS:]), (len(days), 1))
    filled = np.where(np.isnan(table), mean_ignoring_nan(table, axis=1)[:, None], table)
    return seasonal_normal(filled, days, is_known)


def _find_normal_by_weekday(table: np.ndarray) -> np.ndarray:
    """Return the recent median of each weekday and time of day, for an input such as a flag or a schedule."""
    normal = np.empty(table.shape)
    for first_row in range(min(7, len(table))):
        same_weekday = table[first_row::7]
        has_values = ~np.isnan(same_weekday).all(1)
        recent = same_weekday[has_values][-_RECENT_DAYS // 7 :]
        normal[first_row::7] = median_ignoring_nan(recent) if len(recent) else np.nan
    return normal
