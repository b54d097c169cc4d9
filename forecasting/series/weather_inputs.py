"""Tells which inputs of a series are weather, and makes variants of the series with other weather.

A backtest compares these variants to show what weather is worth.

An *input* is a covariate of the load. Its *availability* is "past" (models get it only for the past), "ahead" (a
forecast) or "observed" (measurements that stand in for a forecast). Its *vintages*, if any, are all the issued versions
of its values, each with the time that it is for (`times`) and the time at which it became known (`issued`).
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from forecasting.series.load_series import InputSeries, LoadSeries, values_at
from forecasting.series.zones import to_seconds

WeatherScenario = Literal["none", "as known", "as observed"]
"""The weather that models get for the horizon: none, the forecasts of the time, or what came to pass."""

# An input is a forecast of the load if its median distance from the load is under this share of the load's range, from
# the 10th to the 90th percentile. This is a heuristic.
_MAX_LOAD_FORECAST_ERROR = 0.2


def is_load_forecast(values: np.ndarray, load: np.ndarray) -> bool:
    """Return whether an input follows the load so closely that it must be someone's forecast of it.

    `values` and `load` are aligned arrays, with NaN where a value is missing.
    """
    has_both = ~np.isnan(values + load)
    if not has_both.any():
        return False
    # Quantiles measure the range, since the load may still hold error codes, and one would dominate its variance.
    low, high = np.quantile(load[has_both], [0.1, 0.9])
    median_error = np.median(np.abs(values - load)[has_both])
    return bool(median_error < _MAX_LOAD_FORECAST_ERROR * (high - low))


def select_weather_inputs(series: LoadSeries) -> dict[str, InputSeries]:
    """Return the inputs that count as weather, which are all but the forecasts of the load itself."""
    load = series.values
    # `values_at` aligns an input with the load's timestamps.
    return {
        name: input_series
        for name, input_series in series.inputs.items()
        if not is_load_forecast(values_at(input_series.values, load.index), load.to_numpy())
    }


def apply_weather_scenario(series: LoadSeries, scenario: WeatherScenario) -> LoadSeries:
    """Return `series` with its weather for the horizon changed. Inputs with the availability "past" never change.

    - "none" removes each weather input that models get ahead of time.
    - "as known" changes nothing.
    - "as observed" replaces each weather forecast by what came to pass, if the series holds that.

    If nothing changes, the result is `series` itself, not a copy, so a caller can skip that run.
    """
    if scenario == "as known":
        return series
    weather_ahead = {
        name: weather
        for name, weather in select_weather_inputs(series).items()
        if weather.availability != "past"
    }
    if scenario == "none":
        other_inputs = {name: series.inputs[name] for name in series.inputs if name not in weather_ahead}
        return replace(series, inputs=other_inputs) if weather_ahead else series

    replacements = {}
    for name, weather in weather_ahead.items():
        observations = find_observations(weather, series)
        if observations is not None:
            replacements[name] = observations
    return replace(series, inputs=series.inputs | replacements) if replacements else series


def find_observations(weather: InputSeries, series: LoadSeries) -> InputSeries | None:
    """Return what came to pass for a weather input, or None if that is unknown or is what the input already holds."""
    if weather.availability == "observed":
        return None
    # `measured` names the input that the user gave as the measurements of this forecast.
    if weather.measured in series.inputs:
        return InputSeries(series.inputs[weather.measured].values, availability="observed")
    if weather.vintages is None:
        return None

    # `weather.values` holds the newest vintage of each time. These are measurements if most were issued after the time
    # that they are for. Only times up to the load's end count, since later ones can only be forecasts.
    newest = weather.vintages.keep_newest()
    (load_end_seconds,) = to_seconds(series.values.index[-1:])
    is_past = newest.times <= load_end_seconds
    n_measured = (is_past & (newest.issued > newest.times)).sum()
    is_mostly_measured = 2 * n_measured > is_past.sum()
    return InputSeries(weather.values, availability="observed") if is_mostly_measured else None
