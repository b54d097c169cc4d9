"""Simulating the *paths* of a load, each of which is one possible future::

    path = (calendar effect + a past day's weather effect + a past day's errors) * growth

The calendar is that of the day that is simulated, so weekdays, holidays and leap days are in their right places,
whatever year the weather comes from. Days are counted from 1970, and a slot is one step of the wall clock.
"""

import numpy as np

from forecasting.models.families.scenarios.features import mark_days_off
from forecasting.models.families.scenarios.regression import LoadModel
from forecasting.models.families.scenarios.sampling import Blocks, Sampling
from forecasting.models.families.scenarios.seasons import YEAR_DAYS
from forecasting.series.calendar import Calendar


def simulate_paths(model: LoadModel, sampling: Sampling, days: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return the load on `days`, as float32 in the shape (paths, days, slots of a day)."""
    day_types = mark_days_off(days, calendar).astype(int)
    paths = _look_up(model.weather_effects, model.first_day, sampling.weather, days, layers=day_types)
    paths += _look_up(model.errors, model.first_day, sampling.errors, days, sampling.error_versions[:, None])
    paths += model.predict_calendar_effect(days, calendar).astype(np.float32)

    years = np.maximum(days - model.last_load_day, 0) / YEAR_DAYS
    changes = model.growth.simulate(years, sampling.trend_normals) - 1
    # Growth raises a negative load too, as more demand does beside solar panels.
    increases = np.abs(paths)
    increases *= changes[:, :, None].astype(np.float32)
    paths += increases
    return np.maximum(paths, model.floor, out=paths)


def _look_up(
    table: np.ndarray, first_day: int, blocks: Blocks, days: np.ndarray, layers: np.ndarray
) -> np.ndarray:
    """Return the row of `table` that each path takes on each of `days`, or the mean row where it has none.

    `table` has the shape (2, past days, slots), and `layers` picks along its first axis for each path and day.
    """
    is_known = ~np.isnan(table[0, :, 0])
    rows = blocks.find_rows(days, first_day, is_known)
    with_mean_row = np.concatenate([table, table[:, is_known].mean(1, keepdims=True)], axis=1)
    return with_mean_row[layers, rows]


def take_quantiles(paths: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of `paths`, of the shape (paths, times), in the shape (probabilities, times).

    They are those of ``numpy.quantile``. That function selects each one by itself, and takes several times as long as
    this single sort.
    """
    in_order = paths.T.copy()
    in_order.sort(axis=1)
    positions = probabilities * (len(paths) - 1)
    below = in_order[:, np.floor(positions).astype(int)].astype(np.float64)
    above = in_order[:, np.ceil(positions).astype(int)]
    return (below + (positions % 1) * (above - below)).T
