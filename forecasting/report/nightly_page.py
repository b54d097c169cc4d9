"""Build the nightly page, which shows the newest published forecast and how accurate the recent ones were.

A breach is a monitoring score that is past its alert limit. A fleet is a study of many series.

Each live run writes this page. A forecast's origin is its start. A reading is suspect if it looks faulty, and a
fallback is a record that a forecast was implausible or had too little history. Tiles are the key figures at the top.

A page has sections of panels, and a panel has views (tables or charts) by their labels. A single view has the label "",
and a panel without any view is left out. The *main* model is the one that the opening sentence and the tiles describe,
and it is always the first of `models`.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, RATING_SIDES
from forecasting.network.tree import Tree
from forecasting.report.attention import FleetHealth
from forecasting.report.blocks import PageTable, Panel, Section, Tile
from forecasting.report.forecast_columns import choose_quantile_columns, find_interval_levels
from forecasting.report.formatting import choose_decimals, format_number, join_sentences, with_decimals
from forecasting.report.glossary import define_headings
from forecasting.report.nightly_charts import (
    build_total_panel,
    plot_new_forecast,
    plot_recent_forecasts,
    plot_score_trends,
)
from forecasting.report.nightly_tree import build_tree_panel
from forecasting.report.page import Page
from forecasting.report.peaks import describe_peak, find_highest_peak
from forecasting.report.risk import Risk, build_risk_panel, describe_risk, format_chance, summarise_risks
from forecasting.series.zones import zone_label
from forecasting.wording import format_count, format_list

_MAX_MODELS = 8
SCORE_TITLES = {
    "mape": "MAPE %",
    "rolling_mape": "Rolling MAPE %",
    "tracking_signal": "Tracking signal",
    "vs_usual": "Error vs usual",
    "vs_d7": "Error vs d7",
}
"""The heading of each monitoring score.

``mape`` is the mean absolute percentage error of one forecast, and ``rolling_mape`` that of the recent ones. The
tracking signal measures bias. ``vs_usual`` is the recent error as a multiple of the error in earlier weeks, and
``vs_d7`` as a multiple of that of repeating last week.
"""


class NetworkFacts(NamedTuple):
    """What a forecast's description says of its hierarchy and its ratings, which are limits on the load.

    Attributes
    ----------
    tree : Tree
        The hierarchy, which may be empty.
    noticed_sums : sequence of str
        Without a hierarchy, the series that were found to be sums of others.
    alert : float, optional
        If the study has ratings, the chance of passing one from which a series is at risk.
    risks : sequence of mapping
        The series at risk, likeliest first, as `risk.py` describes them.
    """

    tree: Tree = Tree({})
    noticed_sums: Sequence[str] = ()
    alert: float | None = None
    risks: Sequence[Risk] = ()


def render_nightly_page(
    title: str,
    forecast: pd.DataFrame,
    scores: pd.DataFrame,
    recent: pd.DataFrame,
    cautions: Sequence[str] = (),
    fallbacks: Sequence[Mapping[str, str]] = (),
    fleet: tuple[FleetHealth, list[str], str] | None = None,
    peaks: pd.DataFrame | None = None,
    has_fetched_weather: bool = False,
    network: NetworkFacts | None = None,
) -> str:
    """Return the page as self-contained HTML. The main model is the first of those that have the most rows.

    Parameters
    ----------
    forecast : pandas.DataFrame
        The forecast that is being published: ``series``, ``model``, ``origin``, ``time``, ``step``, ``forecast``, and
        any interval bounds and quantiles, such as ``lo_80`` and ``q_0.1``.
    scores : pandas.DataFrame
        The monitoring scores: ``series``, ``model``, ``origin``, ``mape``, ``rolling_mape``, ``vs_usual``, ``vs_d7``,
        ``tracking_signal`` and ``breach``. It may be empty.
    recent : pandas.DataFrame
        Earlier forecasts with their actual values, and a column that says whether a reading was ``suspect``. It may be
        empty.
    cautions : sequence of str
        Sentences on breaches, and on data that was suspect, filled or missing.
    fallbacks : sequence of mapping
        The ``series``, ``model`` and ``kind`` of each fallback in the forecast.
    fleet : tuple, optional
        Three things for a fleet: a `FleetHealth`, which has each series' flags (reasons for attention) and ``figures``
        (its forecast peak, then its scores); the series to plot; and the folder that the page is published in. Only the
        plotted series need rows in `scores` and `recent`.
    peaks : pandas.DataFrame, optional
        The ``time`` and the height (``peak``) that each ``model`` expects for each day's peak.
    has_fetched_weather : bool
        Whether the forecast rests on weather from Open-Meteo, which the page then credits.
    network : NetworkFacts, optional
        The hierarchy, and the series at risk.
    """
    network = network or NetworkFacts()
    # A model has fewer rows if it left out some series, and the main model should cover them all.
    row_counts = forecast.groupby("model", sort=False).size().sort_values(ascending=False, kind="stable")
    models = list(row_counts.index[:_MAX_MODELS])
    latest_scores = _find_latest_scores(scores)
    has_scores = len(latest_scores) > 0
    conclusion, tiles = _summarise(forecast[forecast.model == models[0]], latest_scores, peaks)

    sections = [
        Section(name="Risk", title="What may pass its rating", panels=[build_risk_panel(network.risks)])
    ]
    all_series = list(forecast.series.unique())
    plotted_series = all_series
    if fleet:
        health, plotted_series, folder = fleet
        conclusion = f"{conclusion} {health.summarise()}"
        tiles = health.build_tiles()
        # `scores` covers only the plotted series, so any of the others may have been scored too.
        fleet_scores = health.figures.iloc[:, 1:]  # The first column is the forecast peak.
        has_scores = has_scores or fleet_scores.count().any()
        note = (
            f"The figures are those of {models[0]}. A series is flagged as worse than usual, or worse than repeating "
            "last week (d7), once that error is past its alert limit."
        )
        panels = [health.build_panel(plotted_series, folder, note)]
        main_rows = forecast[forecast.model == models[0]]
        # A total must count no load twice. A hierarchy shows its own.
        if main_rows.series.isin(network.tree.depths).any():
            tree_panel = build_tree_panel(main_rows, network.tree, plotted_series, folder)
            sections.append(Section(name="Hierarchy", title="What makes the total", panels=[tree_panel]))
        elif not main_rows.series.isin(network.noticed_sums).all():
            panels.append(build_total_panel(forecast[~forecast.series.isin(network.noticed_sums)], models))
        sections.append(Section(name="Fleet", title="What needs attention", panels=panels))

    sections.append(_build_forecast_section(forecast, models, plotted_series, fallbacks))
    accuracy_panels = [
        _build_latest_scores_panel(latest_scores, with_series=len(all_series) > 1),
        _build_recent_forecasts_panel(recent, models, plotted_series),
        *_build_trend_panels(scores, models, plotted_series),
    ]
    sections.append(Section(name="Accuracy", title="Recent accuracy", panels=accuracy_panels))

    evidence = []
    if network.alert is not None:
        evidence.append(summarise_risks(network.risks, network.alert))
    if network.risks:  # The likeliest risk opens the page.
        evidence.append(conclusion)
        conclusion = describe_risk(network.risks[0])
    if not has_scores:
        evidence.append("No earlier forecast has been scored yet.")

    first_target = forecast.time.min()
    page = Page(
        kind="Forecast",
        title=title,
        subtitle=f"{_format_time(first_target)} to {_format_time(forecast.time.max())}",
        conclusion=conclusion,
        evidence=join_sentences(*evidence),
        tiles=tiles,
        conditions={
            "Origin (start of the forecast)": _format_time(forecast.origin.max()),
            "Time zone": zone_label(str(first_target.tz)),
            "Models": format_list(models, _MAX_MODELS),
        },
        sections=sections,
        cautions=[*cautions, *_describe_missing_values(forecast)],
        models=models,
        has_fetched_weather=has_fetched_weather,
    )
    return page.render()


def _find_latest_scores(scores: pd.DataFrame) -> pd.DataFrame:
    """Return the newest row of each series and model, with the breaches first. Missing columns are added."""
    rows = scores.reindex(columns=["series", "model", "origin", *SCORE_TITLES, "breach"])
    rows = rows.sort_values("origin", kind="stable").drop_duplicates(["series", "model"], keep="last")
    rows = rows.astype(dict.fromkeys(SCORE_TITLES, float))
    rows["breach"] = rows.breach.fillna(False).astype(bool)
    return rows.sort_values("breach", ascending=False, kind="stable")


def _summarise(
    rows: pd.DataFrame, latest_scores: pd.DataFrame, peaks: pd.DataFrame | None
) -> tuple[str, list[Tile]]:
    """Return the page's opening sentence and its tiles, given the forecast `rows` of the main model.

    Only a single series gets its peak and its low. The recent error is the MAPE, or else the ratio to repeating last
    week. `latest_scores` is the result of `_find_latest_scores`.
    """
    model = rows.model.iloc[0]
    n_series = rows.series.nunique()
    known_rows = rows.dropna(subset="forecast")

    sentence = f"Forecasts for {format_count(n_series, 'series', 'series')}."
    tiles = []
    if n_series == 1 and len(known_rows):
        peak = find_highest_peak(known_rows, peaks)  # Its `peak` is the load, and `time` says when.
        trough = known_rows.iloc[known_rows.forecast.argmin()]
        format_load = with_decimals(choose_decimals(known_rows.forecast))
        sentence = describe_peak(peak)
        tiles.append(Tile("Peak", format_load(peak.peak), note=f"{peak.time:%a %H:%M}"))
        tiles.append(Tile("Low", format_load(trough.forecast), note=f"{trough.time:%a %H:%M}"))

    model_scores = latest_scores[latest_scores.model == model]
    subject = model if n_series == 1 else f"{model}, median of the series"
    # A percentage error misleads where the load reaches zero.
    if model_scores.rolling_mape.notna().any() and known_rows.forecast.min() > 0:
        mape = format_number(model_scores.rolling_mape.median(), 2)
        tiles.append(Tile("Recent mean error", f"{mape}%", note=f"rolling MAPE of {subject}"))
    elif model_scores.vs_d7.notna().any():
        ratio = format_number(model_scores.vs_d7.median(), 2)
        tiles.append(
            Tile("Recent mean error", ratio, note=f"times that of repeating last week, for {subject}")
        )

    n_breaches = int(latest_scores.breach.sum())
    if n_breaches:
        breaches = format_count(n_breaches, "breach", "breaches")
        tiles.append(Tile("Monitoring", breaches, note="error past an alert limit", tone="bad"))
    elif len(latest_scores):
        tiles.append(Tile("Monitoring", "No breach", note="errors within the alert limits", tone="good"))
    return sentence, tiles


def _describe_missing_values(forecast: pd.DataFrame) -> list[str]:
    """Return a caution that names the models with missing forecast values, if there are any."""
    is_missing = forecast.forecast.isna()
    if not is_missing.any():
        return []
    models = format_list(forecast.model[is_missing].unique())
    return [f"{models} could not forecast {format_count(int(is_missing.sum()), 'value')}."]


def _build_forecast_section(
    forecast: pd.DataFrame,
    models: list[str],
    plotted_series: list[str],
    fallbacks: Sequence[Mapping[str, str]],
) -> Section:
    """Return the section that shows the new forecast of each plotted series, as a chart and as a table."""
    notes = []
    levels = find_interval_levels(forecast[forecast.model == models[0]])
    if levels:
        percentages = format_list(f"{level}%" for level in levels)
        notes.append(
            f"The shading shows where {models[0]} expects the load with a probability of {percentages}."
        )
    n_series = forecast.series.nunique()
    if len(plotted_series) < n_series:
        notes.append(f"The page plots {len(plotted_series)} of {n_series:,} series.")

    charts = {}
    tables = {}
    for series in plotted_series:
        rows = forecast[forecast.series == series]
        charts[series] = plot_new_forecast(rows, models, fallbacks)
        tables[series] = _tabulate_forecast(rows, models)
    panels = [
        Panel("Forecast load", charts, note=join_sentences(*notes)),
        Panel("Forecast values", tables, folded=True),
    ]
    return Section(name="Forecast", title="Forecast", panels=panels)


def _tabulate_forecast(rows: pd.DataFrame, models: list[str]) -> PageTable:
    """Tabulate one series' forecast by time: each model's values, and then one model's bounds and quantiles.

    That model is the one that comes first in `rows`, which need not be the main model.
    """
    table = rows.pivot(index="time", columns="model", values="forecast").reindex(columns=models)
    first_model_rows = rows[rows.model == rows.model.iloc[0]].set_index("time")
    for level in find_interval_levels(first_model_rows):
        table[f"{level}% low"] = first_model_rows[f"lo_{level}"]
        table[f"{level}% high"] = first_model_rows[f"hi_{level}"]
    table = table.join(first_model_rows[choose_quantile_columns(first_model_rows)])
    if ADJUSTMENT_COLUMN in first_model_rows and first_model_rows[ADJUSTMENT_COLUMN].any():
        table["Of which events"] = first_model_rows[ADJUSTMENT_COLUMN]
    for side in RATING_SIDES:
        if side.chance in first_model_rows and first_model_rows[side.chance].notna().any():
            table[f"Chance past {side.name} rating"] = first_model_rows[side.chance].map(
                format_chance, na_action="ignore"
            )
    table.index = pd.Index(table.index.strftime("%a %d %b %H:%M"), name="Time")
    format_load = with_decimals(choose_decimals(rows.forecast))
    return PageTable.from_frame(table.reset_index(allow_duplicates=True), format_load)


def _build_latest_scores_panel(latest_scores: pd.DataFrame, with_series: bool) -> Panel:
    """Tabulate each model's newest monitoring scores, with a badge that says whether it is in breach."""
    title = "Latest scores"
    if len(latest_scores) == 0:
        return Panel(title, {})
    frame = latest_scores.rename(columns=SCORE_TITLES).assign(
        Series=latest_scores.series,
        Status=latest_scores.breach.map({True: "breach", False: "ok"}),
        Origin=latest_scores.origin.map(_format_time),
    )
    columns = ["model", "Status", *SCORE_TITLES.values(), "Origin"]
    if with_series:
        columns.insert(0, "Series")
    formats = dict.fromkeys(SCORE_TITLES.values(), with_decimals(2)) | {"Tracking signal": with_decimals(1)}

    table = PageTable.from_frame(frame[columns], formats)
    for cell in table.column(columns.index("Status")):
        cell.tone = "good" if cell.text == "ok" else "bad"
    note = (
        "MAPE is the error of the forecast from the origin shown, and the other scores also cover the days before it. "
        "A breach is an error past an alert limit."
    )
    return Panel(title, {"": table}, note=note, definitions=define_headings(table.headings))


def _build_recent_forecasts_panel(
    recent: pd.DataFrame, models: list[str], plotted_series: list[str]
) -> Panel:
    """Plot the earlier forecasts of each plotted series, as far as readings have arrived for them."""
    charts = {}
    if len(recent):
        with_readings = recent[recent.actual.notna() | recent.suspect]
        for series in plotted_series:
            rows = with_readings[with_readings.series == series]
            if len(rows):
                charts[series] = plot_recent_forecasts(rows, models)
    return Panel("Recent forecasts beside the actual load", charts)


def _build_trend_panels(scores: pd.DataFrame, models: list[str], plotted_series: list[str]) -> list[Panel]:
    """Plot how the percentage error and the bias have developed from night to night."""
    return [
        Panel(
            "Percentage error (MAPE) over time",
            plot_score_trends(scores, plotted_series, models, "rolling_mape"),
            note="Each dot is one forecast. The lines are rolling means.",
            half_width=True,
        ),
        Panel(
            "Bias (tracking signal) over time",
            plot_score_trends(scores, plotted_series, models, "tracking_signal"),
            note="Above zero, the forecasts were too low. Below zero, they were too high.",
            half_width=True,
        ),
    ]


def _format_time(time: pd.Timestamp | str) -> str:
    timestamp = pd.Timestamp(time)
    return f"{timestamp:%a} {timestamp.day} {timestamp:%b %Y, %H:%M}"
