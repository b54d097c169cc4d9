"""Turning a series into the tables that the scenario regression learns from, with a row for each day.

A slot is one step of the wall clock since 1970, and days are counted from then too. An input is a covariate such as
temperature. The screen is the anomaly detection, which hides suspect readings and finds lasting changes of level.
"""

import numpy as np
import pandas as pd

from forecasting.errors import InputError, suggest
from forecasting.fleet.skipped import ENDED, NothingToForecastError
from forecasting.models.families.scenarios.regression import DailyHistory
from forecasting.models.families.scenarios.seasons import MIN_SEASONAL_DAYS
from forecasting.models.families.scenarios.weather import mark_known_days
from forecasting.planning.period import Period, to_date
from forecasting.series.calendar import market_calendar
from forecasting.series.clock import Clock
from forecasting.series.grid import place_on_grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.settings import DAY_MINUTES
from forecasting.study.schema import Study

_MIN_SPAN_DAYS = 358
_MIN_DAYS_IN_HIERARCHY = 7
"""A series of a hierarchy needs only this many days, since its parent would be incomplete without it."""


def build_history(screened: ScreenedSeries, study: Study, period: Period) -> DailyHistory:
    """Return the load without its events and changes of level, and the weather, up to the end of the history.

    The weather may start before the load. Raise `NothingToForecastError` if the load is too short.
    """
    series = screened.level_adjusted
    clock = Clock(series.step_minutes, series.timezone)
    weather = {name: series.inputs[name].values for name in _list_weather_names(series, study)}
    first_day = min(
        clock.slot(values.index[0]) // clock.per_day for values in (series.values, *weather.values())
    )
    days = range(min(first_day, period.history_stop_day - 1), period.history_stop_day)
    load = split_into_days(series.values, clock, days)
    _require_enough_load(series, np.flatnonzero(mark_known_days(load)), period)
    return DailyHistory(
        first_day=days.start,
        load=load,
        inputs={name: split_into_days(values, clock, days) for name, values in weather.items()},
        calendar=market_calendar(
            series.holidays, series.timezone, to_date(days.start).year - 1, to_date(days.stop).year + 1
        ),
    )


def split_into_days(values: pd.Series, clock: Clock, days: range) -> np.ndarray:
    """Return the `values` of these `days`, in the shape (days, slots of a day), with NaN where there is none."""
    on_grid = place_on_grid(values, clock, days.start * clock.per_day, days.stop * clock.per_day)
    return on_grid.reshape(len(days), clock.per_day)


def require_in_service(series: LoadSeries, study: Study, period: Period) -> None:
    """Raise `NothingToForecastError` if the study has retired `series`, or if its readings have stopped."""
    clock = Clock(series.step_minutes, series.timezone)
    history_stop = clock.instants(period.history_stop_day * clock.per_day)[0]
    last_time = series.values[series.values.index < history_stop].last_valid_index()
    limit = pd.Timedelta(minutes=study.fleet.retire_after.minutes + DAY_MINUTES)
    if series.name in study.fleet.retired:
        reason = f"series {series.name!r} is listed in fleet.retired."
    elif last_time is not None and history_stop - last_time > limit:
        reason = (
            f"series {series.name!r} has had no reading since {last_time:%Y-%m-%d}. If it is still in service, raise "
            "fleet.retire_after."
        )
    else:
        return
    raise NothingToForecastError(reason, reason, kind=ENDED)


def _list_weather_names(series: LoadSeries, study: Study) -> list[str]:
    """Return the inputs that may be weather. A forecast whose measurements are an input too is left out."""
    chosen_names = study.scenarios.inputs
    if chosen_names is not None:
        return [name for name in chosen_names if name in series.inputs]
    return [
        name
        for name, input_series in series.inputs.items()
        if input_series.measured not in series.inputs and not input_series.unweighted_mean_of
    ]


def check_weather_names(study: Study) -> None:
    """Raise `InputError` if ``scenarios.inputs`` names an input that the study does not declare."""
    declared_names = {
        *study.data.inputs,
        *(study.data.weather.variable_by_input if study.data.weather else ()),
    }
    for name in study.scenarios.inputs or ():
        if name not in declared_names:
            raise InputError(
                f"scenarios.inputs: there is no input {name!r}. Declare it under [data.inputs]. "
                f"{suggest(name, declared_names)}"
            )


def _require_enough_load(series: LoadSeries, known_rows: np.ndarray, period: Period) -> None:
    """Raise `NothingToForecastError` unless the days with load, whose rows are given, cover every season."""
    if series.role.depth is not None:
        is_enough = len(known_rows) >= _MIN_DAYS_IN_HIERARCHY
    else:
        is_enough = len(known_rows) >= MIN_SEASONAL_DAYS and np.ptp(known_rows) >= _MIN_SPAN_DAYS
    if not is_enough:
        reason = (
            f"series {series.name!r} has readings for {len(known_rows):,} days before "
            f"{to_date(period.history_stop_day)}, and scenarios need a year, to see every season."
        )
        remedy = "Give a later --start, or add earlier data." if period.is_hindcast else "Add earlier data."
        raise NothingToForecastError(f"{reason} {remedy}", reason)
