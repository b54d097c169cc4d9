"""Draw the charts of the nightly page: the new forecast, recent forecasts, their scores, and a fleet's total.

That page shows the live forecasts, each of which is made by one run, or *night*. A fleet is a study of many series. In
each list of models, the first is the one that the page is mainly about.

A frame of forecasts has the columns ``series``, ``model``, ``origin`` (the start of the forecast), ``time``, ``step``
(from 1) and ``forecast``, and any interval bounds and quantiles, such as ``lo_80`` and ``q_0.1``. Recent forecasts also
have the ``actual`` load, and ``suspect``, which is true where the reading looked faulty.

A `Chart` holds traces. A `Trace` is a name with x and y values, drawn as a line unless its ``kind`` is "dots" or
"marks" (crosses), or as a band if it has ``low``. Its ``colour`` is a model's name or a colour of the theme, such as
"ink". Traces with the same ``legend`` are shown and hidden together. ``guides`` are dashed horizontal lines.
"""

from collections.abc import Mapping, Sequence

import pandas as pd

from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, RATING_SIDES
from forecasting.report.blocks import Chart, Panel, Trace
from forecasting.report.data_warnings import FALLBACK_LABELS
from forecasting.report.forecast_columns import (
    choose_quantile_columns,
    find_interval_levels,
    keep_newest_forecasts,
)
from forecasting.report.formatting import MINUTE_FORMAT
from forecasting.wording import format_count

_RECENT_SPAN = pd.Timedelta(days=14)
_MAX_PLOTTED_ORIGINS = 400


def plot_new_forecast(rows: pd.DataFrame, models: list[str], fallbacks: Sequence[Mapping[str, str]]) -> Chart:
    """Plot one series' forecast. A cross marks the start of each model's line that has one of the `fallbacks`.

    A fallback is a record that a forecast was implausible, or had too little history. It has a ``series``, a ``model``
    and a ``kind``.
    """
    chart = _plot_forecasts(rows, models, with_actuals=False)
    traces_by_name = {trace.name: trace for trace in chart.traces}
    series = rows.series.iloc[0]
    for fallback in fallbacks:
        model = fallback["model"]
        if fallback["series"] == series and model in traces_by_name:
            line = traces_by_name[model]
            label = f"{model}: {FALLBACK_LABELS.get(fallback['kind'], fallback['kind'])}"
            first_time = list(line.x)[:1]
            first_value = list(line.y)[:1]
            chart.traces.append(Trace(label, first_time, first_value, kind="marks", colour="warn"))
    return chart


def plot_recent_forecasts(rows: pd.DataFrame, models: list[str]) -> Chart:
    """Plot the last two weeks of one series' published forecasts, beside its actual load."""
    recent_rows = rows[rows.time > rows.time.max() - _RECENT_SPAN]
    return _plot_forecasts(recent_rows, models, with_actuals=True)


def plot_score_trends(
    scores: pd.DataFrame, series_names: list[str], models: list[str], column: str
) -> dict[str, Chart]:
    """Plot ``rolling_mape`` or ``tracking_signal`` over the origins, for each series that has more than one.

    `scores` has a row for each ``series``, ``model`` and ``origin``. MAPE is the mean absolute percentage error, and
    its chart also gets a dot for the ``mape`` of each single forecast. The tracking signal measures bias, so its chart
    gets a line at zero. The result holds the charts by series.
    """
    if len(scores) == 0:
        return {}
    is_mape = column == "rolling_mape"
    charts = {}
    for series in series_names:
        traces = []
        for model in models:
            rows = scores[(scores.series == series) & (scores.model == model)]
            rows = rows.sort_values("origin").tail(_MAX_PLOTTED_ORIGINS)
            origins = [pd.Timestamp(origin).strftime(MINUTE_FORMAT) for origin in rows.origin]
            traces.append(Trace(model, origins, rows[column].astype(float)))
            if is_mape:
                traces.append(Trace(model, origins, rows.mape.astype(float), kind="dots"))

        if not any(len(trace.x) > 1 for trace in traces):
            continue
        if is_mape:
            charts[series] = Chart(traces, y_title="MAPE %", x_type="date", from_zero=True)
        else:
            charts[series] = Chart(traces, x_type="date", guides=(0,))
    return charts


def build_total_panel(forecast: pd.DataFrame, models: list[str]) -> Panel:
    """Plot the sum of a fleet's forecasts, step by step, over the series that have the commonest number of steps.

    Forecasts of another length, as with another resolution, can't be added step by step. If a model lacks some of the
    summed series, its line is named like ``d7 (12 series)``. The time axis is that of the first summed series.
    """
    first_model_rows = forecast[forecast.model == models[0]]
    step_counts = first_model_rows.groupby("series", sort=False).size()
    summed_series = step_counts.index[step_counts == step_counts.mode().iloc[0]]
    rows = forecast[forecast.series.isin(summed_series) & forecast.model.isin(models)]
    totals = rows.groupby(["model", "step"]).forecast.agg(["sum", "count"])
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
    return Panel("Total of all series", {"": Chart(traces, x_type="date")}, note=note)


def _plot_forecasts(rows: pd.DataFrame, models: list[str], with_actuals: bool) -> Chart:
    """Plot a line for each model, over the first model's prediction intervals.

    `with_actuals` adds the actual load. The other models' lines then start hidden, to keep the chart legible.
    """
    available_models = set(rows.model)
    background: list[Trace] = []
    lines: list[Trace] = []
    for model in models:
        if model not in available_models:
            continue
        curve = _index_by_regular_time(keep_newest_forecasts(rows[rows.model == model]))
        times = curve.index.strftime(MINUTE_FORMAT)
        is_first = not lines
        if is_first:
            background = _uncertainty_traces(model, times, curve)
            background += _rating_traces(times, curve)
            background += _event_traces(times, curve)
            if with_actuals:
                background += _actual_traces(times, curve)
        lines.append(Trace(model, times, curve.forecast, hidden=with_actuals and not is_first))
    return Chart([*background, *lines], x_type="date", tall=True)


def _uncertainty_traces(model: str, times: pd.Index, curve: pd.DataFrame) -> list[Trace]:
    """Return a band for each of a model's intervals, with the widest first, and a line for some of its quantiles."""
    traces = []
    for level in reversed(find_interval_levels(curve)):
        low = curve[f"lo_{level}"]
        high = curve[f"hi_{level}"]
        traces.append(Trace(f"{level}% interval", times, high, low=low, colour=model, legend=model))
    for name in choose_quantile_columns(curve):
        traces.append(Trace(name, times, curve[name], colour="muted", legend="quantiles"))
    return traces


def _rating_traces(times: pd.Index, curve: pd.DataFrame) -> list[Trace]:
    """Return a line for each limit that the series has on its load."""
    return [
        Trace(f"{side.name.title()} rating", times, curve[side.limit], colour="bad")
        for side in RATING_SIDES
        if side.limit in curve and curve[side.limit].notna().any()
    ]


def _event_traces(times: pd.Index, curve: pd.DataFrame) -> list[Trace]:
    """Return dots for what the forecast would be without the user's events, wherever they change it."""
    if ADJUSTMENT_COLUMN not in curve:
        return []
    is_adjusted = (curve[ADJUSTMENT_COLUMN].abs() > 0).to_numpy()
    if not is_adjusted.any():
        return []
    underlying = curve.forecast - curve[ADJUSTMENT_COLUMN]
    return [Trace("Without events", times[is_adjusted], underlying[is_adjusted], kind="dots", colour="warn")]


def _actual_traces(times: pd.Index, curve: pd.DataFrame) -> list[Trace]:
    """Return the line of the actual load, and a cross on the forecast wherever the reading was suspect."""
    traces = []
    if curve.actual.notna().any():
        traces.append(Trace("Actual", times, curve.actual, colour="ink"))
    is_suspect = curve.suspect.eq(True).to_numpy()  # The rows of a missed night hold NaN.
    if is_suspect.any():
        # A suspect reading has no actual value to draw, so its cross is put on the forecast.
        heights = curve.forecast[is_suspect]
        traces.append(Trace("Suspect reading", times[is_suspect], heights, kind="marks", colour="bad"))
    return traces


def _index_by_regular_time(rows: pd.DataFrame) -> pd.DataFrame:
    """Index `rows` by time, with empty rows where a night was missed, so that no line is drawn across it."""
    rows = rows.set_index("time")
    if len(rows) < 2:
        return rows
    step = (rows.index[1:] - rows.index[:-1]).min()  # The closest rows are taken to be one step apart.
    return rows.reindex(rows.index.union(pd.date_range(rows.index[0], rows.index[-1], freq=step)))
