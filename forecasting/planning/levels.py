"""The lasting changes of a load's level, as a plan for years ahead must see them.

The *screen* is the anomaly detection. It takes a new level for a *level shift* within days, which suits a forecast of
tomorrow. A plan must not rest on a level that is not confirmed yet, nor on one that comes and goes with the seasons,
such as that of irrigation pumps.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.planning.period import Period, to_date
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import ScreenedSeries

_YEAR_DAYS = 365
_SAME_SEASON_DAYS = 30
_MIN_CHANGE_SHARE = 0.25
"""A child matters to a rest if its load is above this share of the rest's mean."""


def settle_level_shifts(screened: ScreenedSeries, period: Period) -> ScreenedSeries:
    """Return `screened` with only the level shifts of the history, or with none if most of those recur each year.

    In that case the load keeps its real levels, and its zeros count as readings.
    """
    times = screened.readings.values.index[screened.shift_positions].tz_localize(None)
    is_past = times < pd.Timestamp(to_date(period.history_stop_day))
    days = times[is_past].to_numpy().astype("datetime64[D]").astype(int)
    recurs = (np.abs(np.abs(days[:, None] - days) - _YEAR_DAYS) <= _SAME_SEASON_DAYS).any(1)
    if 2 * recurs.sum() > len(days):
        is_past[:] = False
        load = screened.series.values.mask(screened.real_readings == 0, 0.0)
        series = replace(screened.series, values=load)
        screened = replace(screened, series=series, level_adjusted=series, faults={})
    return replace(
        screened,
        shift_positions=screened.shift_positions[is_past],
        gains=screened.gains[is_past],
        offsets=screened.offsets[is_past],
    )


def keep_present_rest(rest: LoadSeries, period: Period) -> LoadSeries:
    """Return the true load of a `rest` since its parent last gained or lost a child that matters to it.

    The rest of a measured parent is the load that its children don't account for. Before such a change it held the
    load of other meters than it does now.
    """
    composition = rest.composition
    assert composition
    load = composition.actual
    daily_offsets = composition.offsets[: max(period.history_stop_day - composition.first_day, 0)].mean(
        axis=(1, 2)
    )
    (change_days,) = np.nonzero(np.abs(np.diff(daily_offsets)) > _MIN_CHANGE_SHARE * load.abs().mean())
    if len(change_days):
        first_date = to_date(composition.first_day + 1 + change_days[-1])
        load = load[load.index.tz_localize(None) >= pd.Timestamp(first_date)]
    return replace(rest, values=load, composition=None, role=replace(rest.role, findings=None))


def find_present_level(screened: ScreenedSeries) -> tuple[float, float]:
    """Return the gain and the offset that the level shifts have left."""
    if not len(screened.shift_positions):
        return 1.0, 0.0
    return float(screened.gains[-1]), float(screened.offsets[-1])


def find_gains(screened: ScreenedSeries, days: np.ndarray) -> np.ndarray:
    """Return the gain that the level shifts had made by each of `days`, which are counted from 1970."""
    times = screened.readings.values.index[screened.shift_positions].tz_localize(None)
    shift_days = times.to_numpy().astype("datetime64[D]").astype(int)
    return np.append(1.0, screened.gains)[shift_days.searchsorted(days, side="right")]
