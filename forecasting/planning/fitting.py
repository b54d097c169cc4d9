"""The first stage of a run of scenarios: fitting each series, and leaving the result in a spill file for the second.

A *spill file* is a temporary file that any worker can read. A *partition* is a group of series that are read together.
A parent in a hierarchy is simulated as the sum of its children, so its own fit serves only to normalise its history.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from forecasting.errors import FitError, InputError
from forecasting.fleet.partitions import Partition
from forecasting.fleet.skipped import NothingToForecastError, SkipList, SkippedSeries
from forecasting.fleet.spill import ByteRange, write_entries
from forecasting.models.families.scenarios.regression import (
    DailyHistory,
    LoadModel,
    Regression,
    fit_regression,
)
from forecasting.models.families.scenarios.seasons import YEAR_DAYS
from forecasting.models.families.scenarios.weather import mark_known_days
from forecasting.planning.effects import drop_later_events, find_adjustment
from forecasting.planning.history import build_history, require_in_service
from forecasting.planning.levels import find_present_level, keep_present_rest, settle_level_shifts
from forecasting.planning.normalising import normalise_history
from forecasting.planning.period import Period, to_date
from forecasting.series.averages import mean_ignoring_nan
from forecasting.series.calendar import Holidays
from forecasting.series.clock import Clock
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import NetworkRole
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.series.units import Unit
from forecasting.store.fitted import to_entry
from forecasting.store.folder import Folder
from forecasting.study.schema import Study

_RANGE_MARGIN = 0.02
"""Weather counts as unseen if it lies beyond the range of the training days by this share of that range."""


@dataclass(frozen=True)
class FitContext:
    """What all fits of a run share. `study` holds no credentials. A run that `is_strict` has one series only."""

    study: Study
    period: Period
    spill_folder: Folder
    is_strict: bool


@dataclass(frozen=True)
class SeriesRequest:
    """What the fleet says about one series: its `unit`, whether it `is_parent`, and any `growth` that the user gave."""

    unit: Unit
    is_parent: bool
    growth: float | None


@dataclass
class SeriesFit:
    """The summary of one fitted series, which is small enough for one process to hold those of all.

    Attributes
    ----------
    entry : ByteRange, optional
        The place in the spill files of a pair: its `LoadModel`, and the gain, the offset and the floor that its events
        give each slot of the period. A parent has no model, and most series have no adjustment.
    first_weather_day, first_error_day : int, optional
        The days, counted from 1970, from which its model has weather and errors.
    facts : dict
        Its row of the table ``summary``.
    normalised, normalised_yearly : pandas.DataFrame, optional
        Its history under normal weather.
    """

    name: str
    clock: Clock
    holidays: Holidays
    role: NetworkRole
    unit: Unit
    entry: ByteRange | None = None
    first_weather_day: int | None = None
    first_error_day: int | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    normalised: pd.DataFrame | None = None
    normalised_yearly: pd.DataFrame | None = None


def fit_partition(
    context: FitContext, partition: Partition, requests: Mapping[str, SeriesRequest]
) -> tuple[list[SeriesFit], list[SkippedSeries]]:
    """Fit the series of `partition`, and return their summaries and the records of those that are left out."""
    skipped = SkipList(context.is_strict)
    fits = []
    entries = []
    for series in partition.load():
        with skipped.skip_on_error(series.name):
            fit, content = _fit_series(
                drop_later_events(series, context.period), requests[series.name], context
            )
            fits.append(fit)
            entries.append(to_entry(content))
    for fit, entry in zip(fits, write_entries(context.spill_folder, entries), strict=True):
        fit.entry = entry
    return fits, list(skipped.series.values())


def _fit_series(
    series: LoadSeries, request: SeriesRequest, context: FitContext
) -> tuple[SeriesFit, tuple[Any, Any]]:
    """Return the summary of `series`, and the pair that its `entry` is to hold."""
    study = context.study
    period = context.period
    if not (context.is_strict or request.is_parent):
        require_in_service(series, study, period)
    if series.composition and not request.is_parent:
        series = keep_present_rest(series, period)
    clock = Clock(series.step_minutes, series.timezone)
    fit = SeriesFit(series.name, clock, series.holidays, replace(series.role, findings=None), request.unit)
    screened = settle_level_shifts(ScreenedSeries.from_series(series, study.data.clean.screen), period)

    model = None
    try:
        history = build_history(screened, study, period)
        regression = _keep_weather_years(fit_regression(history), study.scenarios.weather_years)
    except (NothingToForecastError, FitError) as error:
        if not request.is_parent:
            raise error if isinstance(error, InputError) else _explain_failed_fit(series, error) from None
    else:
        energy_per_value = request.unit.energy_per_value(series.step_minutes)
        fit.normalised, fit.normalised_yearly = normalise_history(
            screened, history, regression, energy_per_value
        )
        fit.facts = _describe_history(history, regression)
        if not request.is_parent:
            model = _set_growth(regression.model.rescale(*find_present_level(screened)), request.growth)
            fit.first_weather_day = model.first_weather_day
            fit.first_error_day = model.first_error_day
            fit.facts |= _describe_growth(model) | {"level_shifts": len(screened.shift_positions)}

    adjustment = find_adjustment(screened, period)
    if not adjustment.is_active.any():
        return fit, (model, None)
    return fit, (
        model,
        np.concatenate([adjustment.gain, adjustment.offset, adjustment.floor]).astype(np.float32),
    )


def _explain_failed_fit(series: LoadSeries, error: FitError) -> InputError:
    return InputError(
        f"series {series.name!r} can't be fitted, since {error}. Set data.step to a longer step."
    )


def _keep_weather_years(regression: Regression, year_count: int | None) -> Regression:
    """Return `regression` with only the last `year_count` years of weather to simulate and to normalise by."""
    if year_count is None:
        return regression
    model = regression.model
    days_back = np.arange(len(regression.has_weather))[::-1]
    last_known = days_back[_mark_weather_days(regression)][-1]
    is_kept = days_back - last_known < year_count * YEAR_DAYS
    weather_effects = np.where(is_kept[:, None], model.weather_effects, np.float32("nan"))
    return regression._replace(
        model=replace(model, weather_effects=weather_effects), has_weather=regression.has_weather & is_kept
    )


def _mark_weather_days(regression: Regression) -> np.ndarray:
    """Return whether each day has real weather, or for a series without any, load that stands in for it."""
    return (
        regression.has_weather
        if regression.input_names
        else ~np.isnan(regression.model.weather_effects[0, :, 0])
    )


def _set_growth(model: LoadModel, rate: float | None) -> LoadModel:
    """Return `model` with the yearly `rate` that the user gave, if any, in place of the growth of its history."""
    if rate is None:
        return model
    return replace(model, growth=replace(model.growth, rate=float(np.log1p(rate)), is_damped=False))


def _describe_growth(model: LoadModel) -> dict[str, Any]:
    growth = model.growth
    source = "history" if growth.change_count else "none"
    return {"growth": float(np.expm1(growth.rate)), "growth_source": source if growth.is_damped else "given"}


def _describe_history(history: DailyHistory, regression: Regression) -> dict[str, Any]:
    """Return the columns of the table ``summary`` that say what a series was fitted on, and how well."""
    training_days = history.first_day + np.flatnonzero(regression.is_training)
    errors = np.abs(regression.residuals)
    if regression.input_names:
        errors[~mark_known_days(history.inputs[regression.input_names[0]])] = np.nan
    load_size = np.abs(history.load)[~np.isnan(errors)].sum()
    facts = {
        "first_date": str(to_date(training_days[0])),
        "last_date": str(to_date(training_days[-1])),
        "load_years": round(len(training_days) / YEAR_DAYS, 1),
        "weather": ", ".join(regression.input_names),
        "weather_years": round(_mark_weather_days(regression).sum() / YEAR_DAYS, 1),
        "fit_wape": 100 * np.nansum(errors) / load_size if load_size else np.nan,
    }
    if regression.input_names:
        has_weather = mark_known_days(history.inputs[regression.input_names[0]])
        facts["days_without_weather"] = int((regression.is_training & ~has_weather).sum())
        daily_means = mean_ignoring_nan(history.inputs[regression.input_names[0]], axis=1)
        seen = daily_means[regression.is_training]
        low = np.nanmin(seen)
        high = np.nanmax(seen)
        beyond = np.maximum(low - daily_means, daily_means - high)[regression.has_weather]
        facts["unseen_weather_days"] = int((beyond > _RANGE_MARGIN * (high - low)).sum())
    return facts
