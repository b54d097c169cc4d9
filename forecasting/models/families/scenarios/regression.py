"""Fitting the scenario regression, which has a weighted ridge for each time of day::

    load = calendar effect + weather effect + trend + error

The fit works out the weather effect of every past day, as it would be at the load's present sensitivity. A scenario
then only has to look those effects up. On a day that has load but no weather, all that the calendar and the trend
leave unexplained counts as the weather effect. So a series without any weather is run on its own past years.

Tables have the shape (days, slots of a day), where a slot is one step of the wall clock. Days are counted from 1970.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from forecasting.errors import FitError
from forecasting.models.contract import Storable
from forecasting.models.families.scenarios.features import (
    build_calendar_features,
    build_trend_features,
    mark_days_off,
    mark_special_days,
)
from forecasting.models.families.scenarios.growth import Growth
from forecasting.models.families.scenarios.seasons import MIN_SEASONAL_DAYS, YEAR_DAYS, seasonal_normal
from forecasting.models.families.scenarios.weather import WeatherFeatures, choose_weather, mark_known_days
from forecasting.series.averages import mean_ignoring_nan, moving_mean
from forecasting.series.calendar import Calendar

TRAINING_YEARS = 6
_HALF_LIFE_YEARS = 1.0
"""A day counts half in the fit once it is this old."""
_WEIGHT_WITHOUT_WEATHER = 0.05
"""Beside days with weather, one without counts this much, since its error is far larger."""
_DAY_OFF_PENALTY = 3.0
_SENSITIVITY_TREND_PENALTY = 1000.0
_SPELL_DAYS = 30
"""A spell of unusual weather is measured over this many days."""


class DailyHistory(NamedTuple):
    """The past of one series, in tables whose first row is `first_day`. They are NaN where a value is missing."""

    first_day: int
    load: np.ndarray
    inputs: Mapping[str, np.ndarray]
    calendar: Calendar


@dataclass(frozen=True, kw_only=True)
class LoadModel(Storable):
    """All that is needed to simulate one series. A row of its tables is NaN if nothing is known of that day.

    Attributes
    ----------
    first_day : int
        The day of the first row of the tables.
    last_load_day : int
        The day whose level the model has. Growth starts there.
    calendar_coefficients : numpy.ndarray of shape (1 + calendar features, slots)
        The intercept of each time of day, and the coefficients of its calendar features.
    has_seasons : bool
        Whether the history was long enough to show the yearly cycle.
    weather_effects : numpy.ndarray of shape (2, days, slots)
        What each past day's weather would add to a working day, and to a day off.
    errors : numpy.ndarray of shape (2, days, slots)
        Two versions of each past day's errors, as `_add_sampling_error` makes them.
    floor : float
        This is zero if the load has never been negative, and else minus infinity.
    """

    first_day: int
    last_load_day: int
    calendar_coefficients: np.ndarray
    has_seasons: bool
    weather_effects: np.ndarray
    errors: np.ndarray
    growth: Growth
    floor: float

    @property
    def first_weather_day(self) -> int:
        """The first day that has a weather effect."""
        return self.first_day + int(np.isnan(self.weather_effects[0, :, 0]).argmin())

    @property
    def first_error_day(self) -> int:
        """The first day that has errors."""
        return self.first_day + int(np.isnan(self.errors[0, :, 0]).argmin())

    def rescale(self, gain: float, offset: float) -> Self:
        """Return the model of ``offset + gain * load``."""
        coefficients = gain * self.calendar_coefficients
        coefficients[0] += offset
        return replace(
            self,
            calendar_coefficients=coefficients,
            weather_effects=gain * self.weather_effects,
            errors=gain * self.errors,
            floor=self.floor if gain >= 0 else -np.inf,
        )

    def predict_calendar_effect(self, days: np.ndarray, calendar: Calendar) -> np.ndarray:
        """Return the table of the load on `days` at the present level, without the weather effect."""
        features = build_calendar_features(days, calendar, self.has_seasons)
        return self.calendar_coefficients[0] + features @ self.calendar_coefficients[1:]


class Regression(NamedTuple):
    """A fitted `model`, and what the fit shows about the history, in tables with the rows of that history.

    Attributes
    ----------
    input_names : tuple of str
        The inputs that served as weather, with the main one first.
    has_weather, is_training : numpy.ndarray of shape (days,)
        True on the days that have the main input, and on those whose load the fit learned from.
    responses : numpy.ndarray of shape (3, days, slots)
        The effect of each day's weather on a working day now, what a day off adds to it, and its change in a year.
    residuals : numpy.ndarray
        The load less the fitted load. It is NaN outside the training days.
    """

    model: LoadModel
    input_names: tuple[str, ...]
    has_weather: np.ndarray
    is_training: np.ndarray
    responses: np.ndarray
    residuals: np.ndarray


def fit_regression(history: DailyHistory) -> Regression:
    """Fit the regression on the last `TRAINING_YEARS` of load. Raise `FitError` if no day has most of its readings."""
    days = history.first_day + np.arange(len(history.load))
    has_load = mark_known_days(history.load)
    if not has_load.any():
        raise FitError("no day has most of its readings")
    last_load_day = int(days[has_load][-1])
    is_training = has_load & (days > last_load_day - TRAINING_YEARS * YEAR_DAYS)
    load = np.where(is_training[:, None], history.load, np.nan)
    has_seasons = bool(is_training.sum() >= MIN_SEASONAL_DAYS)

    weather = choose_weather(history.inputs, load)
    features = WeatherFeatures(weather, days, is_training) if weather else None
    has_weather = features.is_known if features else np.zeros(len(days), bool)
    coefficients, responses, residuals = _fit_each_slot(load, days, history.calendar, features, has_seasons)

    weather_effects = np.stack([responses[0], responses[0] + responses[1]])
    # A path moves each error to another date, where that of a holiday would make a false peak.
    movable_errors = np.where(mark_special_days(days, history.calendar)[:, None], 0, np.nan_to_num(residuals))
    weather_effects += np.where(has_weather[:, None], 0, movable_errors)
    has_effect = has_weather | is_training
    errors = np.where(has_weather[:, None], movable_errors, 0)
    errors = _add_sampling_error(errors, weather_effects[0], days, has_effect)
    has_errors = is_training & has_weather if weather else is_training

    calendar_features = build_calendar_features(days, history.calendar, has_seasons)
    is_off = mark_days_off(days, history.calendar)[:, None]
    explained = coefficients[0] + calendar_features @ coefficients[1:] + responses[0] + is_off * responses[1]
    model = LoadModel(
        first_day=history.first_day,
        last_load_day=last_load_day,
        calendar_coefficients=coefficients,
        has_seasons=has_seasons,
        weather_effects=np.where(has_effect[:, None], weather_effects, np.nan).astype(np.float32),
        errors=np.where(has_errors[:, None], errors, np.nan).astype(np.float32),
        growth=Growth.estimate(
            levels=mean_ignoring_nan(load - explained, axis=1)[days <= last_load_day],
            sizes=mean_ignoring_nan(np.abs(load), axis=1)[days <= last_load_day],
        ),
        floor=0.0 if np.nanmin(load) >= 0 else -np.inf,
    )
    return Regression(model, tuple(weather), has_weather, is_training, responses, residuals)


def _fit_each_slot(
    load: np.ndarray,
    days: np.ndarray,
    calendar: Calendar,
    weather: WeatherFeatures | None,
    has_seasons: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the `calendar_coefficients` of a `LoadModel`, and the `responses` and `residuals` of a `Regression`."""
    known_rows = np.flatnonzero(mark_known_days(load))
    rows = slice(known_rows[0], known_rows[-1] + 1)
    years = (days[rows] - days[rows][-1])[:, None] / YEAR_DAYS
    weights = 0.5 ** (-years[:, 0] / _HALF_LIFE_YEARS)
    if weather:
        weights *= np.where(weather.is_known[rows], 1, _WEIGHT_WITHOUT_WEATHER)
    calendar_features = build_calendar_features(days[rows], calendar, has_seasons)
    trend_features = build_trend_features(days[rows], has_seasons, has_weather=weather is not None)
    is_off = mark_days_off(days[rows], calendar)[:, None]

    calendar_coefficients = np.zeros((1 + calendar_features.shape[1], load.shape[1]))
    responses = np.zeros((3, *load.shape))
    residuals = np.full(load.shape, np.nan)
    for slot in range(load.shape[1]):
        features, drivers = weather.build(slot) if weather else np.zeros((2, len(days), 0))
        day_off_drivers = drivers / np.sqrt(_DAY_OFF_PENALTY)
        trend_drivers = drivers / np.sqrt(_SENSITIVITY_TREND_PENALTY)
        blocks = [
            np.ones((len(years), 1)),
            calendar_features,
            trend_features,
            features[rows],
            is_off * day_off_drivers[rows],
            years * trend_drivers[rows],
        ]
        design = np.hstack(blocks)
        coefficients = solve_ridge(design, load[rows, slot], weights)
        residuals[rows, slot] = load[rows, slot] - design @ coefficients

        block_stops = np.cumsum([block.shape[1] for block in blocks])
        *_, of_weather, of_day_off, of_trend = np.split(coefficients, block_stops[:-1])
        calendar_coefficients[:, slot] = coefficients[: block_stops[1]]
        responses[0, :, slot] = features @ of_weather
        responses[1, :, slot] = day_off_drivers @ of_day_off
        responses[2, :, slot] = trend_drivers @ of_trend
    return calendar_coefficients, responses, residuals


def solve_ridge(design: np.ndarray, target: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Minimise ``sum(weights * (target - design @ b) ** 2) + sum(b[1:] ** 2)`` over b, without rows that lack a target.

    The first column of `design` is that of the intercept. Raise `FitError` if no row is left.
    """
    is_known = ~np.isnan(target)
    if not is_known.any():
        raise FitError("some time of day has no reading on any day")
    root_weights = np.sqrt(weights * is_known)
    weighted = design * root_weights[:, None]
    penalties = np.diag(np.arange(design.shape[1]) > 0)
    return np.linalg.solve(
        weighted.T @ weighted + penalties, weighted.T @ (root_weights * np.nan_to_num(target))
    )


def _add_sampling_error(
    errors: np.ndarray, weather_effects: np.ndarray, days: np.ndarray, has_effect: np.ndarray
) -> np.ndarray:
    """Return two copies of `errors`, with a share of each past spell of unusual weather added and subtracted.

    A few weather years vary less than the climate does. If n of them have the variance v about their own mean, then a
    new year has ``v * (n + 1) / (n - 1)`` about that mean. The share makes up the ``v * 2 / (n - 1)`` that is missing.
    """
    anomalies = weather_effects - seasonal_normal(weather_effects, days, has_effect)
    anomalies[~has_effect] = np.nan
    spells = np.nan_to_num(moving_mean(anomalies, np.ones(_SPELL_DAYS), axis=0))
    share = np.sqrt(2 / max(has_effect.sum() / YEAR_DAYS - 1, 1))
    return np.stack([errors + share * spells, errors - share * spells])
