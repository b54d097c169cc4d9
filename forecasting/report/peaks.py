"""Find the peak of a published forecast, and describe it in a sentence.

Models forecast the height of each day's peak separately from the load at each step (the curve). That height is never
below the highest point of the curve, and often above it, because random variation adds to a day's maximum.
"""

import numpy as np
import pandas as pd

from forecasting.report.forecast_columns import find_interval_levels
from forecasting.report.formatting import choose_decimals, with_decimals


def find_peaks(forecast: pd.DataFrame, peaks: pd.DataFrame | None) -> pd.DataFrame:
    """Return the highest daily ``peak`` with its ``time`` and any bounds, indexed by each series and model.

    This is the one figure that pages and summaries call the peak.

    Parameters
    ----------
    forecast : pandas.DataFrame
        The forecast curves, in the columns ``series``, ``model``, ``time`` and ``forecast``.
    peaks : pandas.DataFrame, optional
        The rows of ``peaks.csv``. Where a curve has none, as when it covers no whole day, its highest point stands in.
    """
    keys = ["series", "model"]

    def take_highest(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.dropna(subset="peak").reset_index(drop=True)
        return rows.loc[rows.groupby(keys, sort=False).peak.idxmax()].set_index(keys)

    curve_maxima = take_highest(forecast[[*keys, "time"]].assign(peak=forecast.forecast))
    if peaks is None or peaks.empty:
        return curve_maxima
    highest = take_highest(peaks)
    # The times are text if `peaks` was read from a CSV file.
    highest["time"] = pd.to_datetime(highest.time, utc=True).dt.tz_convert(forecast.time.dt.tz)
    return pd.concat([highest, curve_maxima.drop(highest.index, errors="ignore")]).reindex(curve_maxima.index)


def describe_peak(peak: pd.Series, unit: str = "") -> str:
    """Describe a row of `find_peaks`, which has its ``model``, in a sentence with any widest interval."""
    format_load = with_decimals(choose_decimals([peak.peak]))
    height = f"{format_load(peak.peak)} {unit}".rstrip()
    sentence = f"{peak.model} expects a peak of {height} on {peak.time:%A at %H:%M}"
    levels = find_interval_levels(
        {name: np.array([value]) for name, value in peak.items()}
    )  # In rising order.
    if levels:
        level = levels[-1]
        low = format_load(peak[f"lo_{level}"])
        high = format_load(peak[f"hi_{level}"])
        sentence += f" ({level}% interval: {low} to {high})"
    return f"{sentence}."
