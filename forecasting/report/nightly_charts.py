"""Draw the charts of the nightly page: the new forecast, recent forecasts, their scores, and a fleet's total.

That page shows the live forecasts, each of which is made by one run, or *night*. A fleet is a study of many series. In
each list of models, the first is the one that the page is mainly about.

A frame of forecasts has the columns ``series``, ``model``, ``origin`` (the start of the forecast), ``time``, ``step``
(from 1) and ``forecast``, and any interval bounds and quantiles, such as ``lo_80`` and ``q_0.1``. Recent forecasts also
have the ``actual`` load, and ``suspect``, which is true where the reading looked faulty. A page may plot hundreds of
series, so such a frame is split once into *curves*: the columns of one series and model, as arrays.

A `Chart` holds traces. A `Trace` is a name with x and y values, drawn as a line unless its ``kind`` is "dots" or
"marks" (crosses), or as a band if it has ``low``. Its ``colour`` is a model's name or a colour of the theme, such as
"ink". Traces with the same ``legend`` are shown and hidden together. ``guides`` are dashed horizontal lines.
"""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, RATING_SIDES
from forecasting.report.blocks import Chart, Panel, Trace
from forecasting.report.data_warnings import FALLBACK_LABELS
from forecasting.report.forecast_columns import choose_quantile_columns, find_interval_levels, name_quantile
from forecasting.report.formatting import MINUTE_FORMAT
from forecasting.wording import format_count

Curve = dict[str, np.ndarray]
"""Numeric columns in order of time, with the wall-clock times as text under ``x``, and ``utc_offset`` in hours."""

_RECENT_SPAN = pd.Timedelta(days=14)
_MAX_PLOTTED_ORIGINS = 400


def split_into_curves(
    rows: pd.DataFrame, key: str = "model", time: str = "time"
) -> dict[str, dict[str, Curve]]:
    """Return the curves of `rows` by series and by `key`, along the column `time`. Of equal times, the last is kept."""
    if rows.empty:
        return {}
    rows = rows.drop_duplicates(["series", key, time], keep="last").sort_values(time, kind="stable")
    codes, instants = pd.factorize(rows[time])
    wall_times = instants.tz_localize(None)
    columns = {name: values.to_numpy(float) for name, values in rows.select_dtypes(["number", bool]).items()}
    columns["x"] = np.array(wall_times.strftime(MINUTE_FORMAT), str)[codes]
    columns["utc_offset"] = ((wall_times - instants.tz_convert(None)) / pd.Timedelta(hours=1)).to_numpy()[
        codes
    ]
    curves: dict[str, dict[str, Curve]] = {}
    for (series, name), positions in rows.groupby(["series", key], sort=False).indices.items():
        curves.setdefault(series, {})[name] = {
            column: values[positions] for column, values in columns.items()
        }
    return curves


def plot_new_forecast(
    curves: Mapping[str, Curve], models: list[str], fallbacks: Sequence[Mapping[str, str]], unit: str
) -> Chart:
    """Plot one series' forecast. A cross marks the start of each model's line that has one of the `fallbacks`.

    A fallback is a record that a forecast was implausible, or had too little history, with its ``model`` and ``kind``.
    """
    chart = _plot_forecasts(curves, models, unit, with_actuals=False)
    for fallback in fallbacks:
        model = fallback["model"]
        if model in curves and model in models:
            label = f"{model}: {FALLBACK_LABELS.get(fallback['kind'], fallback['kind'])}"
            curve = curves[model]
            chart.traces.append(
                Trace(label, curve["x"][:1], curve["forecast"][:1], kind="marks", colour="warn")
            )
    return chart


def plot_recent_forecasts(
    rows: pd.DataFrame, models: list[str], units: Mapping[str, str]
) -> dict[str, Chart]:
    """Plot the last two weeks of each series' published forecasts, as far as readings have arrived for them."""
    if rows.empty:
        return {}
    rows = rows[rows.actual.notna() | rows.suspect]
    rows = rows[rows.time > rows.groupby("series").time.transform("max") - _RECENT_SPAN]
    rows = rows.sort_values("origin", kind="stable")
    return {
        series: _plot_forecasts(
            {model: _break_at_gaps(curve) for model, curve in curves.items()},
            models,
            units[series],
            with_actuals=True,
        )
        for series, curves in split_into_curves(rows).items()
    }


def plot_errors(curves: Mapping[str, Curve], models: list[str], unit: str, uses_mape: bool) -> Chart:
    """Plot a dot for the error of each of a series' forecasts, and a line for its rolling MAPE if it `uses_mape`."""
    if not uses_mape:
        traces = _score_traces(curves, models, "mae", kind="dots")
        return Chart(traces, y_title=f"MAE {unit}".strip(), x_type="date", from_zero=True)
    traces = _score_traces(curves, models, "rolling_mape") + _score_traces(
        curves, models, "mape", kind="dots"
    )
    return Chart(traces, y_title="MAPE %", x_type="date", from_zero=True)


def plot_bias(curves: Mapping[str, Curve], models: list[str]) -> Chart:
    """Plot a series' tracking signal over the origins."""
    return Chart(_score_traces(curves, models, "tracking_signal"), x_type="date", guides=(0,))


def build_total_panel(forecast: pd.DataFrame, models: list[str], unit: str) -> Panel:
    """Plot the sum of a fleet's forecasts, step by step, over the series that have the commonest number of steps.

    Forecasts of another length, as with another resolution, can't be added step by step. If a model lacks some of the
    summed series, its line is named like ``d7 (12 series)``. The time axis is that of the first summed series.
    """
    first_model_rows = forecast[forecast.model == models[0]]
    step_counts = first_model_rows.groupby("series", sort=False).size()
    summed_series = step_counts.index[step_counts == step_counts.mode().iloc[0]]
    rows = forecast[forecast.series.isin(summed_series) & forecast.model.isin(models)]
    totals = rows.groupby(["model", "step"]).forecast.agg(["sum", "count"])
    totals["sum"] = totals["sum"].where(totals["count"] > 0)
    times = first_model_rows.time[first_model_rows.series == summed_series[0]].dt.strftime(MINUTE_FORMAT)

    traces = []
    for model in models:
        if model in totals.index:
            n_series = totals["count"][model].min()
            name = model if n_series == len(summed_series) else f"{model} ({n_series:,} series)"
            traces.append(Trace(name, times, totals["sum"][model], colour=model))

    note = f"This is the sum of the forecasts of {format_count(len(summed_series), 'series', 'series')}."
    if len(summed_series) < len(step_counts):
        note += " It leaves out those whose forecast has another number of steps."
    if first_model_rows.origin.nunique() > 1:
        note += " Their forecasts start at different times, and are added step by step."
    return Panel("Total of all series", {"": Chart(traces, x_type="date", y_title=unit)}, note=note)


def _score_traces(
    curves: Mapping[str, Curve], models: list[str], column: str, kind: Literal["line", "dots"] = "line"
) -> list[Trace]:
    last = slice(-_MAX_PLOTTED_ORIGINS, None)
    return [
        Trace(model, curves[model]["x"][last], curves[model][column][last], kind)
        for model in models
        if model in curves
    ]


def _plot_forecasts(curves: Mapping[str, Curve], models: list[str], unit: str, with_actuals: bool) -> Chart:
    """Plot a line for each model, over the first model's prediction intervals.

    `with_actuals` adds the actual load. The other models' lines then start hidden, to keep the chart legible.
    """
    background: list[Trace] = []
    lines: list[Trace] = []
    for model in models:
        if model not in curves:
            continue
        curve = curves[model]
        is_first = not lines
        if is_first:
            background = [*_uncertainty_traces(model, curve), *_rating_traces(curve), *_event_traces(curve)]
            if with_actuals:
                background += _actual_traces(curve)
        lines.append(Trace(model, curve["x"], curve["forecast"], hidden=with_actuals and not is_first))
    return Chart([*background, *lines], x_type="date", y_title=unit, tall=True)


def _uncertainty_traces(model: str, curve: Curve) -> list[Trace]:
    """Return a band for each of a model's intervals, with the widest first, and a line for some of its quantiles."""
    traces = []
    for level in reversed(find_interval_levels(curve)):
        low = curve[f"lo_{level}"]
        high = curve[f"hi_{level}"]
        traces.append(Trace(f"{level}% interval", curve["x"], high, low=low, colour=model, legend=model))
    for name in choose_quantile_columns(curve):
        traces.append(Trace(name_quantile(name), curve["x"], curve[name], colour="muted"))
    return traces


def _rating_traces(curve: Curve) -> list[Trace]:
    """Return a line for each limit that the series has on its load."""
    return [
        Trace(f"{side.name.title()} rating", curve["x"], curve[side.limit], colour="bad")
        for side in RATING_SIDES
        if side.limit in curve and not np.isnan(curve[side.limit]).all()
    ]


def _event_traces(curve: Curve) -> list[Trace]:
    """Return dots for what the forecast would be without the user's events, wherever they change it."""
    if ADJUSTMENT_COLUMN not in curve:
        return []
    is_adjusted = np.abs(curve[ADJUSTMENT_COLUMN]) > 0
    if not is_adjusted.any():
        return []
    underlying = curve["forecast"] - curve[ADJUSTMENT_COLUMN]
    return [
        Trace("Without events", curve["x"][is_adjusted], underlying[is_adjusted], kind="dots", colour="warn")
    ]


def _actual_traces(curve: Curve) -> list[Trace]:
    """Return the line of the actual load, and a cross on the forecast wherever the reading was suspect."""
    traces = []
    if not np.isnan(curve["actual"]).all():
        traces.append(Trace("Actual", curve["x"], curve["actual"], colour="ink"))
    is_suspect = curve["suspect"] == 1
    if is_suspect.any():
        # A suspect reading has no actual value to draw, so its cross is put on the forecast.
        heights = curve["forecast"][is_suspect]
        traces.append(Trace("Suspect reading", curve["x"][is_suspect], heights, kind="marks", colour="bad"))
    return traces


def _break_at_gaps(curve: Curve) -> Curve:
    """Put an empty point into each gap of `curve`, as where a night was missed, so that no line is drawn across it."""
    minutes = curve["x"].astype("datetime64[m]").astype(float) - 60 * curve["utc_offset"]
    steps = np.diff(minutes)
    gaps = (
        np.flatnonzero(steps > steps.min(initial=np.inf)) + 1
    )  # The closest points are taken to be one step apart.
    if not len(gaps):
        return curve
    return {
        name: np.insert(values, gaps, values[gaps] if name == "x" else np.nan)
        for name, values in curve.items()
    }
