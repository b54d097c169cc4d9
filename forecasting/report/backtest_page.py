"""Build `report.html`, the page of a backtest, from the run's folder alone.

The page opens with its conclusion and a row of tiles, which are key figures. For one series, these describe the best
model. For a fleet (a run of many series), they count the series that need attention. Sections without content are left
out when the page is rendered. The metrics are the mean absolute error (MAE), the total error as a percentage of the
load (WAPE), and MAE over the usual change from day to day (MASE).

`findings` is the finished backtest:

- ``run.tables`` holds the stored tables by name.
- ``study`` holds the study's settings.
- ``metric`` is the main error: "mape", or "mae" where load near zero makes percentages mislead.
- ``ranking`` has each ranked model's ``score`` and p-values, best first.
- ``summary`` has every metric of every model.
- ``models`` has the ranked models, best first, and then the unranked ones.
- ``margin_percent`` says by how much the best score is below the second best.
- ``caption()`` gives the caveats on the scores, such as that only the start of each forecast is scored.
"""

import math
from collections.abc import Sequence

from forecasting.evaluation.significance import SIGNIFICANCE_LEVEL
from forecasting.network.tree import Tree
from forecasting.report.blocks import Tile
from forecasting.report.cautions import list_cautions
from forecasting.report.conclusions import state_conclusion, state_evidence
from forecasting.report.findings import Findings
from forecasting.report.formatting import format_number, format_p_value, join_sentences
from forecasting.report.page import Page
from forecasting.report.sections.checks import build_checks_section
from forecasting.report.sections.errors import build_errors_section
from forecasting.report.sections.events import build_events_section
from forecasting.report.sections.fleet import build_fleet_section, flag_series
from forecasting.report.sections.forecast_plot import build_forecasts_section, limit_plotted_series
from forecasting.report.sections.hierarchy import build_hierarchy_section
from forecasting.report.sections.intervals import build_intervals_section
from forecasting.report.sections.model_details import build_model_details_section
from forecasting.report.sections.paper import build_paper_section
from forecasting.report.sections.ranking import build_ranking_section
from forecasting.report.sections.ratings import build_ratings_section
from forecasting.report.sections.run_details import build_run_section
from forecasting.report.sections.significance import build_significance_section
from forecasting.report.sections.sweeps import build_sweeps_section
from forecasting.report.sections.weather import build_weather_section
from forecasting.store.run import REPORT_FILE, Run

_COVERAGE_TOLERANCE_POINTS = 3
"""A prediction interval's tile warns if its coverage is more than this many percentage points off its level.

The level is the share of actual values that the interval should hold, and the coverage is the share that it did.
"""
_MAX_TILES = 4
"""This many tiles fill one row of the page."""


def write_report(run: Run, series: Sequence[str] = ()) -> None:
    """Write the report into the run's folder. Its plots start with `series`."""
    run.folder.write(REPORT_FILE, render_report_page(run, series).encode(errors="replace"))


def render_report_page(run: Run, series: Sequence[str] = ()) -> str:
    """Return the report as HTML. It plots `series`, and then the others, from those that most need attention.

    Only as many series are plotted as the page has room for. An unknown or skipped one raises `InputError`.
    """
    findings = Findings(run)
    health = flag_series(findings)  # Each series' reasons for attention, such as suspect readings.
    tops = Tree(run.record.get("parents", {})).tops
    plotted_series = limit_plotted_series(
        findings, health.choose_series_to_plot(series, f"the run in {run.folder}", first=tops[:1])
    )
    sections = [
        build_ranking_section(findings),
        build_hierarchy_section(findings, plotted_series),
        build_forecasts_section(findings, plotted_series),
        build_events_section(findings),
        build_errors_section(findings),
        build_weather_section(findings),
        build_sweeps_section(findings),
        build_intervals_section(findings),
        build_ratings_section(findings),
        build_significance_section(findings),
        build_paper_section(findings),
        build_model_details_section(findings),
        build_checks_section(findings),
        build_run_section(findings),
    ]

    evidence = join_sentences(state_evidence(findings), findings.caption())
    is_fleet = len(health.flags) > 1  # Skipped series count too.
    if is_fleet:
        sections.insert(0, build_fleet_section(findings, health, plotted_series))
        evidence = join_sentences(evidence, health.summarise())

    # The scope says which series and dates were scored. It is the subtitle, unless the study describes itself.
    description = findings.study["about"]
    conditions = findings.list_conditions()
    if description:
        conditions["Scored"] = findings.describe_scope()

    page = Page(
        kind="Backtest",
        title=findings.study["name"],
        subtitle=description or findings.describe_scope(),
        conclusion=state_conclusion(findings),
        evidence=evidence,
        tiles=health.build_tiles() if is_fleet else _build_tiles(findings),
        conditions=conditions,
        sections=sections,
        cautions=list_cautions(findings),
        models=findings.models,
        series=plotted_series,
        has_fetched_weather=findings.has_fetched_weather,
    )
    return page.render()


def _build_tiles(findings: Findings) -> list[Tile]:
    """Return the key figures of the best model on a single series. Further metrics fill any places that are left."""
    model = findings.best_model
    if model is None:
        return []
    tiles = [
        Tile(f"Error ({findings.score_name})", findings.format_score(model), note=model),
        *_build_margin_tiles(findings),
        *_build_coverage_tiles(findings, model),
    ]

    summary = findings.summary
    if findings.metric != "mae":  # Otherwise the first tile already has the MAE, or else the pinball loss.
        tiles.append(Tile("MAE", format_number(summary.at[model, "mae"]), note="mean absolute error"))
    tiles.append(
        Tile("WAPE", f"{format_number(summary.at[model, 'wape'], 2)}%", note="total error over total load")
    )
    tiles.append(
        Tile("MASE", format_number(summary.at[model, "mase"]), note="error over the usual daily change")
    )
    return tiles[:_MAX_TILES]


def _build_margin_tiles(findings: Findings) -> list[Tile]:
    """Return tiles for the best model's margin over the second best, and for whether that is more than chance."""
    if len(findings.ranking) < 2:
        return []
    margin = Tile(
        "Margin", f"{findings.margin_percent:.1f}%", note=f"lower error than {findings.ranking.index[1]}"
    )

    question = "More than chance?"
    p_value = findings.margin_p_value
    if math.isnan(p_value):
        return [margin, Tile(question, "Untested", note="too few days")]
    note = f"p-value {format_p_value(p_value)}"
    if p_value < SIGNIFICANCE_LEVEL:
        return [margin, Tile(question, "Yes", note=note, tone="good")]
    return [margin, Tile(question, "Unclear", note=note, tone="warn")]


def _build_coverage_tiles(findings: Findings, model: str) -> list[Tile]:
    """Return a tile for the coverage of the model's widest prediction interval, if it has any."""
    if "intervals" not in findings.run.tables:
        return []
    rows = findings.run.tables["intervals"].dropna(subset="coverage")
    rows = rows[rows.model == model]
    if rows.empty:
        return []
    level = rows.level.iloc[-1]  # The levels are in rising order.
    coverage = rows.coverage.iloc[-1]
    tone = "warn" if abs(coverage - level) > _COVERAGE_TOLERANCE_POINTS else ""
    return [Tile(f"{level}% interval", f"{coverage:.1f}%", note="of actual values were inside", tone=tone)]
