"""Build the report's section with the zoomable plot of the forecasts, and the worst days of the plotted series.

A curve is one column of one model, such as its forecast or a bound, over all targets of a series. The curves are
compressed so that twelve years of hourly values fit in a page. `assets/explorer.js` decodes and draws them.

A target is a step of time that was forecast, and a bound is one end of a prediction interval. ``findings.models``
has the best model first. A suspect reading is one that looks faulty. A fallback is a record that the forecast from one
origin (start time) was implausible, or had too little history.

`findings` is the finished backtest:

- ``run.tables`` holds the stored tables by name.
- ``optional_table`` gives a stored table, or None if the run lacks it.
- ``record`` is the content of `run.json`.
- ``study`` holds the study's settings.
- ``metric`` is the main error: "mape", or "mae" where load near zero makes percentages mislead.
- ``causal_models`` are the models that read no future data, best first.
- ``twins`` are the models that read future data on purpose.
- ``probabilistic_models`` are those with intervals or quantiles.
- ``caption()`` gives the caveats on the scores, such as that only the start of each forecast is scored.
  ``whole_horizon`` drops that caveat for a table that covers all steps.

A `Panel` is a card that shows one *view* (a table or a chart) at a time. Views are given by the labels of their tabs,
and a single one has the label "". A panel without a view is left out.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecasting.report.blocks import ForecastExplorer, PageTable, Panel, Section
from forecasting.report.data_warnings import FALLBACK_DESCRIPTIONS, describe_suspect_kind
from forecasting.report.findings import Findings
from forecasting.report.forecast_columns import (
    MAX_PLOTTED_QUANTILES,
    choose_quantile_columns,
    find_interval_levels,
    keep_newest_forecasts,
    name_quantile,
)
from forecasting.report.formatting import MINUTE_FORMAT, MINUTE_LENGTH, format_number
from forecasting.report.page import compress_to_base64
from forecasting.report.sections.worst_days import build_worst_days_panel, tabulate_worst_days
from forecasting.series.events import format_value
from forecasting.series.screen.screened import qualified_kinds

_MAX_VALUES = 2_400_000
"""The most values that a page holds, over all its curves."""
_MAX_TARGETS = 250_000
"""The most values of one curve. A longer series shows its last ones."""
_MIN_CURVES_PER_SERIES = 8
"""Fewer series are plotted if each would otherwise have room for fewer curves than this."""
_MAX_MARKS = 5000
"""The most suspect readings, and the most fallbacks, that are marked on one series."""
_MIN_UNITS_AT_HIGH_LOAD = 3000
"""Values are rounded to multiples of a *unit*, a power of ten. A high load is at least this many units."""
_UNIT_WITHOUT_LOAD = 0.001
"""The unit to round to if the actual load is missing or zero, and so gives no scale."""
_MISSING = -(2**30)
"""The integer that stands for a missing value, here and in `assets/explorer.js`."""


def build_forecasts_section(findings: Findings, plotted_series: Sequence[str]) -> Section:
    """Return the plot of `plotted_series`, and the days on which the first model did worst."""
    plot_panel, worst_days = _build_plot_panel(findings, plotted_series)
    if len(findings.record["series"]) == 1:
        worst_days_panel = build_worst_days_panel(findings)
    else:
        note = (
            f"On these days {findings.models[0]} had its largest mean absolute error. Click one to plot it."
        )
        worst_days_panel = Panel("The worst days", worst_days, note=note, by_series=True)
    panels = [plot_panel, worst_days_panel]
    return Section(name="Forecasts", title="Forecasts", panels=panels)


def limit_plotted_series(findings: Findings, names: Sequence[str]) -> list[str]:
    """Return as many of the series `names`, from the first, as the page has room for. That is at least one."""
    wanted = set(names)
    max_targets = max(_count_targets(entry) for entry in findings.record["series"] if entry["name"] in wanted)
    curve_count = _MIN_CURVES_PER_SERIES
    if not findings.probabilistic_models:
        curve_count = min(curve_count, len(findings.models) + 1)
    values_per_series = curve_count * min(max_targets, _MAX_TARGETS)
    return list(names[: max(1, _MAX_VALUES // values_per_series)])


def _build_plot_panel(
    findings: Findings, plotted_series: Sequence[str]
) -> tuple[Panel, dict[str, PageTable]]:
    """Plot the actual load, the forecasts and the intervals, for as many models as the page has room for.

    Each series' table of its worst days is returned too, since it comes from the same rows.
    """
    entries = {entry["name"]: entry for entry in findings.record["series"]}
    target_counts = [_count_targets(entries[name]) for name in plotted_series]
    max_curves = _MAX_VALUES // sum(min(count, _MAX_TARGETS) for count in target_counts)
    models, models_with_bounds = _allocate_curves(findings, max_curves - 1)  # One curve is the actual load.

    encoded_series = []
    worst_days = {}
    for name in plotted_series:
        rows = findings.run.forecasts(models, [name])
        worst_days[name] = tabulate_worst_days(rows[rows.model == models[0]])
        curves = _encode_series(entries[name], rows, models, models_with_bounds)
        encoded_series.append(
            curves | {"marks": _list_marks(findings, name), "events": _list_events(findings, name)}
        )

    notes = ["With a mouse, drag to zoom in and double-click to zoom out."]
    if any(series["overlaps"] for series in encoded_series):
        notes.append("Where several forecasts cover the same time, the newest is shown.")
    if len(plotted_series) < len(entries):
        notes.append(
            f"The page plots {len(plotted_series)} of {len(entries):,} series. To plot another, click its name in the "
            "table of every series."
        )
    if len(models) < len(findings.models):
        notes.append(f"The page has room for the first {len(models)} models.")
    if max(target_counts) > _MAX_TARGETS:
        notes.append(f"The page holds the last {_MAX_TARGETS:,} values of each curve.")

    title = "Forecast, actual and interval" if models_with_bounds else "Forecast and actual"
    views = {"": ForecastExplorer(encoded_series)}
    caption = findings.caption(whole_horizon=True)
    return Panel(title, views, note=" ".join(notes), caption=caption, names_series=True), worst_days


def _count_targets(entry: Mapping[str, Any]) -> int:
    """Count the steps from the first target of a series to its last, given its `entry` in `run.json`."""
    duration = pd.Timestamp(entry["last_target"]) - pd.Timestamp(entry["first_target"])
    return duration // pd.Timedelta(minutes=entry["step_minutes"]) + 1


def _allocate_curves(findings: Findings, max_curves: int) -> tuple[list[str], list[str]]:
    """Return the models that fit in `max_curves`, and those of them whose bounds and quantiles fit too.

    Room is first set aside for the bounds of one model. Then come the forecasts, best first, and then further bounds.
    With 12 curves, 6 models, and 4 curves for the bounds of each, all 6 forecasts fit, with the bounds of one.
    """
    probabilistic_models = [model for model in findings.models if model in findings.probabilistic_models]
    curves_per_model_bounds = 0
    if probabilistic_models:
        settings = findings.study["intervals"]
        n_quantiles = min(len(settings.get("quantiles", ())), MAX_PLOTTED_QUANTILES)
        curves_per_model_bounds = 2 * len(settings["levels"]) + n_quantiles  # Each interval has two bounds.

    models = findings.models[: max(1, max_curves - curves_per_model_bounds)]
    spare_curves = max(0, max_curves - len(models))
    candidates = [model for model in probabilistic_models if model in models]
    return models, candidates[: spare_curves // max(1, curves_per_model_bounds)]


def _encode_series(
    entry: Mapping[str, Any], rows: pd.DataFrame, models: Sequence[str], models_with_bounds: Sequence[str]
) -> dict[str, Any]:
    """Return what `assets/explorer.js` needs to plot one series, given its `entry` in `run.json` and its forecasts.

    Each curve has a value for every step from the first plotted target to the last, as a multiple of ``unit``. No
    times are stored, since they follow from ``step_minutes`` and from ``clock``, which lists the start and each clock
    change. ``overlaps`` is true if a target was forecast from several origins, of which only the newest is plotted.
    """
    # Every model has the same rows in the same order, so the first model's tell which to plot.
    rows_by_model = {model: part.reset_index(drop=True) for model, part in rows.groupby("model", sort=False)}
    newest = keep_newest_forecasts(rows_by_model[models[0]])
    step = pd.Timedelta(minutes=entry["step_minutes"])
    times = pd.date_range(newest.time.iloc[0], newest.time.iloc[-1], freq=step)[-_MAX_TARGETS:]
    # For each newest forecast, this finds its place on the curve. The place is -1 if it lies before the plotted times.
    positions = times.get_indexer(newest.time)
    source_rows = newest.index.to_numpy()[positions >= 0]
    positions = positions[positions >= 0]
    unit = _choose_unit(newest.actual)

    def encode_curve(model: str, column: str) -> str:
        values = np.full(len(times), np.nan)
        values[positions] = rows_by_model[model][column].to_numpy()[source_rows]
        return _encode_values(values / unit)

    def encode_model(model: str) -> dict[str, Any]:
        """Encode a model's forecast, with its bounds and quantiles if there is room for them."""
        bounds = []
        quantiles = []
        if model in models_with_bounds:
            for level in find_interval_levels(rows_by_model[model]):
                low = encode_curve(model, f"lo_{level}")
                high = encode_curve(model, f"hi_{level}")
                bounds.append({"level": level, "low": low, "high": high})
            for name in choose_quantile_columns(rows_by_model[model]):
                quantiles.append({"name": name_quantile(name), "values": encode_curve(model, name)})
        forecast = encode_curve(model, "forecast")
        return {"name": model, "forecast": forecast, "bounds": bounds, "quantiles": quantiles}

    return {
        "name": entry["name"],
        "count": len(times),
        "step_minutes": entry["step_minutes"],
        "clock": _list_clock_changes(times, step),
        "unit": unit,
        "load_unit": entry.get("unit", ""),
        "overlaps": len(newest) < len(rows_by_model[models[0]]),
        "actual": encode_curve(models[0], "actual"),
        "models": [encode_model(model) for model in models],
    }


def _choose_unit(actual: pd.Series) -> float:
    """Return the power of ten to round the curves to, which leaves a high load four or five digits.

    A high load of 25,000 gives the unit 1, and one of 45 gives 0.01.
    """
    high_load = actual.abs().quantile(0.99)  # A spike would make the maximum, and so the unit, too large.
    if high_load > 0:
        return 10.0 ** math.floor(math.log10(high_load / _MIN_UNITS_AT_HIGH_LOAD))
    return _UNIT_WITHOUT_LOAD


def _list_clock_changes(times: pd.DatetimeIndex, step: pd.Timedelta) -> list[tuple[int, str]]:
    """Return the index and the wall-clock time of the first of `times`, and of the first after each clock change."""
    wall_times = times.tz_localize(None)
    changes = np.flatnonzero(np.diff(wall_times.to_numpy()) != step.to_timedelta64()) + 1
    return [(int(index), wall_times[index].strftime(MINUTE_FORMAT)) for index in (0, *changes)]


def _list_marks(findings: Findings, series: str) -> list[dict[str, str]]:
    """Return the wall-clock ``time`` and the ``text`` of a series' last suspect readings and fallbacks.

    A fallback is shown only with its ``model``. A suspect reading has "" there, and is always shown.
    """
    marks = []
    suspects = findings.optional_table("suspects")
    if suspects is not None:
        rows = suspects[suspects.series == series].sort_values("time").tail(_MAX_MARKS)
        # A qualified kind is "spike" for the load, or "temperature.spike" for a covariate.
        for row, kind in zip(rows.itertuples(), qualified_kinds(rows), strict=True):
            text = f"{describe_suspect_kind(kind)}: {format_number(row.value)}"
            marks.append({"time": row.time[:MINUTE_LENGTH], "text": text, "model": ""})

    fallbacks = findings.optional_table("fallbacks")
    if fallbacks is not None:
        for row in fallbacks[fallbacks.series == series].tail(_MAX_MARKS).itertuples():
            text = f"{row.model} {FALLBACK_DESCRIPTIONS[row.kind]}"
            marks.append({"time": row.origin[:MINUTE_LENGTH], "text": text, "model": row.model})
    return marks


def _list_events(findings: Findings, series: str) -> list[dict[str, str]]:
    """Return the wall-clock ``start`` and ``end`` and a ``text`` for each of a series' events. An open end is ""."""
    events = findings.optional_table("events")
    if events is None:
        return []
    rows = events[events.series == series].drop_duplicates("row").tail(_MAX_MARKS)
    rows = rows[["start", "end", "effect", "value", "note"]].astype(object).fillna("")
    return [
        {
            "start": row.start,
            "end": row.end,
            "text": f"{row.effect} {format_value(row.value)} {row.note}".strip(),
        }
        for row in rows.itertuples()
    ]


def _encode_values(values: np.ndarray) -> str:
    """Round `values` to integers and compress them into text. `decodeCurve` in `assets/explorer.js` is the inverse.

    Three steps help the compression. Delta encoding makes the numbers small, and zigzag encoding moves their sign into
    the lowest bit. A byte shuffle then puts all their lowest bytes first, and their highest bytes, mostly zero, last.
    """
    # The clip keeps every real value from being taken for `_MISSING`, and within 32 bits.
    clipped = np.clip(values, _MISSING + 1, -_MISSING - 1)
    integers = np.where(np.isnan(values), _MISSING, clipped).round().astype(np.int32)
    deltas = np.ediff1d(integers, to_begin=integers[0])
    zigzag = ((deltas << 1) ^ (deltas >> 31)).astype("<i4")  # 0, -1, 1, -2 become 0, 1, 2, 3.
    bytes_by_number = zigzag.view(np.uint8).reshape(-1, 4)
    return compress_to_base64(bytes_by_number.T.tobytes())
