"""Summarise a backtest as plain text for the terminal, and as Markdown for a Prefect artifact.

A period is a range of dates that the study names, and a lead is a length of time from the start of each forecast:
``1d`` scores its first day. A look-ahead twin is a variant of a model that reads future data on purpose, and the other
models are *causal*. `glossary.py` explains the headings of the columns.

`findings` is the finished backtest:

- ``run.tables`` holds the stored tables by name.
- ``optional_table`` gives a stored table, or None if the run lacks it.
- ``record`` is the content of `run.json`.
- ``study`` holds the study's settings.
- ``metric`` is the main error: "mape", or "mae" where load near zero makes percentages mislead.
- ``ranked_by`` is the metric that ranks: the main error, or "pinball", the error of quantiles.
- ``ranking`` has each ranked model's ``score`` and p-values, best first.
- ``summary`` has every metric of every model.
- ``series_wins`` is None unless many series are ranked, by errors relative to the best model's.
- ``causal_models`` are the models that read no future data, best first.
- ``twins`` are the models that read future data on purpose.
- ``caption()`` gives the caveats on the scores, such as that only the start of each forecast is scored.
  ``whole_horizon`` drops that caveat for a table that covers all steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

from forecasting.evaluation.forecasts import ForecastLabel
from forecasting.report.cautions import list_cautions_and_repairs
from forecasting.report.conclusions import describe_weather_effect, state_conclusion, state_evidence
from forecasting.report.findings import Findings
from forecasting.report.formatting import (
    METRIC_TITLES,
    choose_decimals,
    choose_score_decimals,
    format_p_value,
    format_seconds,
    with_decimals,
)
from forecasting.report.glossary import define_headings
from forecasting.report.markdown import escape_markdown, markdown_list, markdown_table
from forecasting.report.sections.hierarchy import tabulate_levels
from forecasting.report.sections.ratings import tabulate_warnings
from forecasting.report.terminal import (
    align_table,
    format_bullets,
    join_lines,
    join_paragraphs,
    wrap_paragraph,
)
from forecasting.store.run import REPORT_FILE, Run
from forecasting.wording import format_count, make_printable

_TWINS_TITLE = "Look-ahead twins, which read future data and are never ranked. "


class _TextTable(NamedTuple):
    """A table of formatted scores, with a row for each model."""

    title: str
    cells: pd.DataFrame
    caption: str


def render_summary_text(run: Run) -> str:
    """Return the conditions, the conclusion, the tables with a key, the cautions and the location of the files."""
    findings = Findings(run)
    conditions = [f"{findings.study['name']}: {findings.describe_scope()}", findings.describe_conditions()]
    conclusions = [state_conclusion(findings), state_evidence(findings), describe_weather_effect(findings)]
    tables = list(_build_tables(findings))
    return join_paragraphs(
        join_lines(*map(wrap_paragraph, conditions)),
        join_lines(*map(wrap_paragraph, conclusions)),
        *(
            join_lines(table.title, align_table(table.cells), wrap_paragraph(table.caption))
            for table in tables
        ),
        join_lines(
            "Key to the columns", *(wrap_paragraph(f"  {line}", "    ") for line in _explain_headings(tables))
        ),
        format_bullets(list_cautions_and_repairs(findings)),
        join_lines(
            wrap_paragraph(_describe_work(findings)),
            make_printable(f"Report: {run.folder}/{REPORT_FILE}"),
            make_printable(f"Tables and forecasts: {run.folder}"),
        ),
    )


def render_summary_markdown(run: Run) -> str:
    """Return the summary as Markdown, with users' text escaped."""
    findings = Findings(run)
    paragraphs = [
        f"## {escape_markdown(findings.study['name'])}",
        f"**{escape_markdown(state_conclusion(findings))}** {escape_markdown(state_evidence(findings))}",
        escape_markdown(f"Scored: {findings.describe_scope()}. {findings.describe_conditions()}"),
    ]
    tables = list(_build_tables(findings))
    for table in tables:
        paragraphs += [f"### {table.title}", markdown_table(table.cells), escape_markdown(table.caption)]

    location = f"The report, tables and forecasts are in {run.folder}."
    return join_paragraphs(
        *paragraphs,
        escape_markdown(" ".join(f"{line}." for line in _explain_headings(tables))),
        markdown_list(list_cautions_and_repairs(findings)),
        escape_markdown(f"{_describe_work(findings)} {location}"),
    )


def _build_tables(findings: Findings) -> Iterator[_TextTable]:
    """Yield the tables by year, period and lead, and the overall one. Those of look-ahead twins follow the others."""
    metric = findings.metric
    yearly_scores = findings.run.tables[f"yearly_{metric}"].set_index("year").T
    format_score = with_decimals(choose_score_decimals(metric, yearly_scores["all"]))

    breakdowns = {}
    if findings.spans_several_years:
        breakdowns["year"] = yearly_scores
    for by in ("period", "lead"):
        if f"{by}s" in findings.run.tables:
            breakdowns[by] = findings.scores_by(by, metric)
    # A breakdown with a single column compares nothing.
    breakdowns = {by: scores for by, scores in breakdowns.items() if scores.shape[1] > 1}

    overall_title = "Whole test period"
    years = yearly_scores.columns.drop("all")
    if len(years) == 1:
        overall_title += f" ({years[0]})"

    for models, are_twins in ((findings.causal_models, False), (findings.twins, True)):
        if not models:
            continue
        prefix = _TWINS_TITLE if are_twins else ""
        for by, scores in breakdowns.items():
            yield _TextTable(
                title=f"{prefix}{METRIC_TITLES[metric]} by {by}",
                cells=scores.loc[models].map(format_score),
                caption=findings.caption(whole_horizon=by == "lead"),
            )
        # Twins are not ranked, so the column "all" of their table by year is enough, if they have that table.
        needs_overall_table = not are_twins or not findings.spans_several_years
        if needs_overall_table:
            yield _TextTable(
                prefix + overall_title, _format_overall_scores(findings, models), findings.caption()
            )
    yield from _build_network_tables(findings)


def _build_network_tables(findings: Findings) -> Iterator[_TextTable]:
    """Yield the scores on each level of a hierarchy, and those of the warnings that a rating will be passed."""
    levels = findings.optional_table("levels")
    if levels is not None:
        for level, rows in tabulate_levels(levels).groupby("Level", sort=False):
            scores = rows.drop(columns="Level").set_index("model").rename_axis(None)
            yield _TextTable(f"{level} of the hierarchy", _format_columns(scores), caption="")
    warnings = findings.optional_table("warnings")
    if warnings is not None:
        for label, scores in tabulate_warnings(findings, warnings).items():
            yield _TextTable(
                f"Warnings: {label.lower()}", _format_columns(scores.rename_axis(None)), caption=""
            )


def _format_columns(scores: pd.DataFrame) -> pd.DataFrame:
    """Format counts as whole numbers, coverage with one decimal, and any other score as its size calls for."""
    cells = {}
    for heading, column in scores.items():
        decimals = 1 if "covers" in heading else choose_decimals(column)
        cells[heading] = column.map(with_decimals(0 if column.dtype.kind == "i" else decimals))
    return pd.DataFrame(cells)


def _format_overall_scores(findings: Findings, models: list[str]) -> pd.DataFrame:
    """Return the scores of `models` over the whole test period, as text. Columns that don't apply are left out."""
    summary = findings.summary.loc[models].rename_axis(None)
    decimals = {"mape": 2, "mae": choose_decimals(summary.mae), "wape": 2, "mase": 3}
    if findings.ranked_by == "rmse":
        decimals = {"rmse": choose_decimals(summary.rmse)} | decimals
    if findings.ranked_by == "pinball" or findings.study["intervals"].get("quantiles"):
        decimals["pinball"] = choose_decimals(summary.pinball)
    cells = pd.DataFrame(
        {METRIC_TITLES[metric]: summary[metric].map(with_decimals(n)) for metric, n in decimals.items()}
    )

    # A run of many series is ranked by relative errors, which twins don't have.
    if findings.series_wins is not None and not ForecastLabel(models[0]).is_lookahead:
        series_wins = findings.series_wins.reindex(models)
        fleet_scores = series_wins.iloc[:, 0]  # This is "relative_mae" or "relative_pinball".
        cells.insert(0, findings.fleet_score_title, fleet_scores.map(with_decimals(3)))
        cells.insert(1, "Series won %", series_wins.share.map(with_decimals(1)))

    # This table also scores the readings that look faulty, which the other tables leave out.
    with_suspects = findings.optional_table("with_suspects")
    if with_suspects is not None:
        metric = findings.metric
        scores = with_suspects.set_index("model")[metric].loc[models]
        cells[f"{metric.upper()} with suspects"] = scores.map(with_decimals(decimals[metric]))

    # The coverage is the percentage of actual values inside a prediction interval, and ideally equals its level.
    if "intervals" in findings.run.tables:
        for level, rows in findings.run.tables["intervals"].groupby("level"):
            coverage = rows.set_index("model").coverage.reindex(models)
            if coverage.notna().any():
                cells[f"{level}% covers"] = coverage.map(with_decimals(1))

    # These come from the Diebold-Mariano test of each model against the best.
    p_values = findings.ranking.dm_p_value.reindex(models)
    if p_values.notna().any():
        cells["p vs best"] = p_values.map(format_p_value)
    return cells


def _explain_headings(tables: list[_TextTable]) -> list[str]:
    """Return a line for each heading in `tables` that needs explaining."""
    definitions = define_headings(str(heading) for table in tables for heading in table.cells)
    return [f"{heading}: {meaning}" for heading, meaning in definitions.items()]


def _describe_work(findings: Findings) -> str:
    """Count the run's fits, and give the work and the time of the last command that ran it.

    A chunk is one model's stored forecasts for one series over a span of time. The fits of chunks that were reused
    count in ``fits_total``, but not in ``fits``.
    """
    record = findings.record
    fits = format_count(record["fits_total"], "fit")
    if record["fits"] != record["fits_total"]:
        fits += f" ({record['fits']:,} new)"
    failed = f"{record['fits_failed']:,} failed" if record["fits_failed"] else "none failed"
    chunks = (
        f"{format_count(record['chunks_computed'], 'chunk')} computed, {record['chunks_reused']:,} reused"
    )
    duration = f"{format_seconds(record['timings']['total'])} on {format_count(record['workers'], 'worker')}"
    return f"{fits}, {failed}; {chunks}; {duration}."
