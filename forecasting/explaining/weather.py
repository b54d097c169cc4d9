"""The weather of a forecast that is explained: as the forecast had it, and as it came to pass.

An *input* is a covariate such as temperature, and its *vintages* are the versions that were issued. An input without
any may have been overwritten since, as when each export replaces yesterday's forecast by the measurements. The nightly
folder's *stored inputs* still have the forecast, in the columns ``series``, ``input``, ``time`` and ``value``.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.series.load_series import LoadSeries, values_at
from forecasting.series.weather_inputs import find_observations, select_weather_inputs
from forecasting.series.zones import to_seconds


def restore_inputs(series: LoadSeries, stored_inputs: pd.DataFrame | None) -> LoadSeries:
    """Return `series` with the values that its overwritten inputs had when the forecast was published."""
    restored = {
        name: replace(series.inputs[name], values=values.combine_first(series.inputs[name].values))
        for name, values in _find_overwritten(series, stored_inputs).items()
    }
    return replace(series, inputs=series.inputs | restored)


def find_true_weather(series: LoadSeries, stored_inputs: pd.DataFrame | None) -> dict[str, pd.Series]:
    """Return what came to pass, for each weather input of which a forecast had only a forecast. The rest is NaN."""
    overwritten = _find_overwritten(series, stored_inputs)
    true_weather = {}
    for name, weather in select_weather_inputs(series).items():
        observations = find_observations(weather, series) if weather.availability != "past" else None
        if observations is not None:
            values = observations.values
            if weather.vintages and not weather.measured:
                # The newest version of a value is still a forecast if it was issued before its time.
                newest = weather.vintages.keep_newest()
                values = values.where(
                    np.isin(to_seconds(values.index), newest.times[newest.issued > newest.times])
                )
            true_weather[name] = values
        elif name in overwritten:
            true_weather[name] = weather.values[: series.values.index[-1]]
    return true_weather


def _find_overwritten(series: LoadSeries, stored_inputs: pd.DataFrame | None) -> dict[str, pd.Series]:
    """Return the stored values of each input that has no vintages, and now has other values."""
    if stored_inputs is None:
        return {}
    overwritten = {}
    for name, rows in stored_inputs[stored_inputs.series == series.name].dropna().groupby("input"):
        present = series.inputs.get(name)
        times = pd.DatetimeIndex(rows.time - pd.Timedelta(minutes=series.real_offset_minutes)).tz_convert(
            series.timezone
        )
        if present and not present.vintages and not np.allclose(values_at(present.values, times), rows.value):
            overwritten[name] = rows.value.set_axis(times)
    return overwritten
