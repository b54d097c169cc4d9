"""The weather features of the scenario regression, and the choice of the inputs that they are made from.

The *main* input is the one that explains the load best, which is usually the temperature. The load's response to it is
piecewise linear, in its present value and in two moving averages that stand for the heat stored in buildings. *Further*
inputs, such as humidity or radiation, get a few terms each. As in `features.py`, each feature is divided by the square
root of its ridge penalty.

Tables have the shape (days, slots of a day), where a slot is one step of the wall clock. Days are counted from 1970.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from forecasting.models.families.scenarios.seasons import MIN_SEASONAL_DAYS, fourier_terms, seasonal_normal
from forecasting.series.averages import mean_ignoring_nan
from forecasting.series.weather_inputs import is_load_forecast

MIN_KNOWN_SHARE = 0.8
"""A day counts as known if at least this share of its values is."""

_KNOTS = np.linspace(0.08, 0.92, 6)
"""The response bends at these quantiles of the main input."""
_SLOW_KNOTS = np.array([0.35, 0.7])
_AVERAGES = ((0, _KNOTS), (8, _KNOTS), (40, _SLOW_KNOTS))
"""The half-life in hours of each moving average of the main input, with its knots."""
_DEGREES_HALF_LIFE_HOURS = 4
_COMFORT_QUANTILES = (0.45, 0.65)
"""Heating degrees are counted below the first of these quantiles, and cooling degrees above the second."""
_LINEAR_PENALTY = 0.1
_KNOT_PENALTY = 0.3
_INTERACTION_PENALTY = 3.0
_FURTHER_INPUT_PENALTY = 5.0
_MIN_FORECAST_CORRELATION = 0.9
_MIN_DISTINCT_VALUES = 3
"""An input with fewer distinct values is a flag or a constant, and no weather."""


def mark_known_days(table: np.ndarray) -> np.ndarray:
    """Return whether each row of `table` has nearly all of its values."""
    return np.asarray((~np.isnan(table)).mean(1) >= MIN_KNOWN_SHARE)


def choose_weather(inputs: Mapping[str, np.ndarray], load: np.ndarray) -> dict[str, np.ndarray]:
    """Return the `inputs` that can serve as weather, with the main one first.

    One can if it is known beside the load for most of a year, or for most of a shorter load. Flags and forecasts of
    the load itself can't.
    """
    has_load = mark_known_days(load)
    min_days = min(MIN_SEASONAL_DAYS, MIN_KNOWN_SHARE * has_load.sum())
    daily_load = mean_ignoring_nan(load, axis=1)
    explained = {}
    for name, table in inputs.items():
        has_both = has_load & mark_known_days(table)
        values = table[has_both]
        has_variety = len(np.unique(values[~np.isnan(values)])) >= _MIN_DISTINCT_VALUES
        is_weather = has_variety and not _follows_load(values, load[has_both])
        if is_weather and has_both.sum() >= min_days:
            explained[name] = _explain_by_parabola(mean_ignoring_nan(values, axis=1), daily_load[has_both])
    return {name: inputs[name] for name in sorted(explained, key=lambda name: -explained[name])}


def _follows_load(values: np.ndarray, load: np.ndarray) -> bool:
    """Return whether an input is a forecast of the load. A temperature may have the load's size by chance."""
    if not is_load_forecast(values.ravel(), load.ravel()):
        return False
    return bool(pd.Series(values.ravel()).corr(pd.Series(load.ravel())) > _MIN_FORECAST_CORRELATION)


def _explain_by_parabola(values: np.ndarray, load: np.ndarray) -> float:
    """Return the sum of squares of `load` that a parabola in `values` explains."""
    powers = np.vander(values - values.mean(), 3)
    coefficients, *_ = np.linalg.lstsq(powers, load - load.mean())
    return float(np.square(powers @ coefficients).sum())


class WeatherFeatures:
    """The maker of the weather features of each time of day, for all `days`.

    `weather` holds one table or more, with the main input first. `is_training` marks the days with load to learn from,
    whose weather sets the knots.

    Attributes
    ----------
    is_known : numpy.ndarray of shape (days,)
        True on the days that have the main input. The others get the seasonal average of each feature.
    """

    def __init__(self, weather: Mapping[str, np.ndarray], days: np.ndarray, is_training: np.ndarray) -> None:
        main_table, *further_tables = weather.values()
        self.is_known = mark_known_days(main_table)
        self._days = days
        self._seasons = fourier_terms(days, harmonics=1)
        is_sample = is_training & self.is_known
        main = _standardise(main_table, days)
        self._further = [_standardise(table, days) for table in further_tables]

        self._averages = []
        for half_life_hours, quantiles in _AVERAGES:
            average = _smooth(main, half_life_hours)
            self._averages.append((average, np.quantile(average[is_sample], quantiles)))
        felt = _smooth(main, _DEGREES_HALF_LIFE_HOURS)
        heating_base, cooling_base = np.quantile(felt[is_sample], _COMFORT_QUANTILES)
        self._heating = np.maximum(heating_base - felt, 0)
        self._cooling = np.maximum(felt - cooling_base, 0)

    def build(self, slot: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the features of the time of day `slot`, and the *drivers*, each with a row for each day.

        The drivers are heating degrees, cooling degrees and the further inputs. Their effect may differ on days off,
        and may change over the years.
        """
        degrees = np.column_stack([self._heating[:, slot], self._cooling[:, slot]])
        columns = [degrees * season[:, None] / np.sqrt(_INTERACTION_PENALTY) for season in self._seasons.T]
        for average, knots in self._averages:
            values = average[:, slot, None]
            columns.append(values / np.sqrt(_LINEAR_PENALTY))
            columns.append(np.maximum(values - knots, 0) / np.sqrt(_KNOT_PENALTY))

        drivers = [degrees]
        for table in self._further:
            values = table[:, slot, None]
            terms = np.hstack([values, np.maximum(values, 0), values * degrees])
            columns.append(terms / np.sqrt(_FURTHER_INPUT_PENALTY))
            drivers.append(values)
        return self._fill_unknown_days(np.hstack(columns)), self._fill_unknown_days(np.hstack(drivers))

    def _fill_unknown_days(self, features: np.ndarray) -> np.ndarray:
        if self.is_known.all():
            return features
        normal = seasonal_normal(features, self._days, self.is_known)
        return np.where(self.is_known[:, None], features, normal)


def _standardise(table: np.ndarray, days: np.ndarray) -> np.ndarray:
    """Return `table` with the mean 0 and the variance 1. Short gaps are interpolated, and long ones get the normal."""
    is_known = mark_known_days(table)
    interpolated = (
        pd.Series(table.ravel()).interpolate(limit_direction="both").to_numpy().reshape(table.shape)
    )
    filled = np.where(is_known[:, None], interpolated, seasonal_normal(interpolated, days, is_known))
    return (filled - filled.mean()) / filled.std()


def _smooth(table: np.ndarray, half_life_hours: float) -> np.ndarray:
    """Return the exponential moving average of `table` along time. A half-life of 0 changes nothing."""
    if not half_life_hours:
        return table
    half_life_slots = half_life_hours * table.shape[1] / 24
    return pd.Series(table.ravel()).ewm(halflife=half_life_slots).mean().to_numpy().reshape(table.shape)
