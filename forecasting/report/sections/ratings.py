"""Build the report's section on the chances of passing a rating, which is a limit on a series' load.

A *case* is one chance that was forecast, for a whole day or for one interval (its ``period``), and for the upper or the
lower ``limit``. It is a *warning* if the chance was at least the study's ``ratings.alert``.

`findings` is the finished backtest. Its ``optional_table`` gives a stored table, or None if the run lacks it, and its
``models`` has the best first. A `Panel` is a card that shows one *view* (a table or a chart) at a time.
"""

from collections.abc import Iterator

import pandas as pd

from forecasting.report.blocks import Chart, PageTable, Panel, Section, Trace
from forecasting.report.findings import Findings
from forecasting.report.formatting import with_decimals
from forecasting.report.glossary import define_headings

_TITLES = {
    "brier": "Brier score",
    "brier_skill": "Brier skill",
    "hits": "Hits",
    "misses": "Misses",
    "false_alarms": "False alarms",
    "scored": "Scored",
}
_MAX_PLOTTED_MODELS = 8


def build_ratings_section(findings: Findings) -> Section:
    """Return the scores of the warnings and their reliability. The section is empty if no chance was scored."""
    warnings = findings.optional_table("warnings")
    panels = []
    if warnings is not None:
        panels = [
            _build_scores_panel(findings, warnings),
            _build_reliability_panel(findings),
            _build_lead_panel(findings),
        ]
    return Section(name="Ratings", title="Can the warnings be trusted?", panels=panels)


def tabulate_warnings(findings: Findings, warnings: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Return, by a label for each period and limit, the table ``warnings`` with a row for each model, best first."""
    tables = {}
    for label, rows in _split_by_case(warnings):
        rows = rows.set_index("model")
        models = [model for model in findings.models if model in rows.index]
        tables[label] = rows.loc[models, list(_TITLES)].rename(columns=_TITLES)
    return tables


def _split_by_case(table: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield a label and the rows for each period and limit. Whole days and the upper limit come first."""
    table = table.sort_values(["period", "limit"], ascending=[True, False], kind="stable")
    for (period, limit), rows in table.groupby(["period", "limit"], sort=False):
        yield f"{str(period).title()}s, {limit} limit", rows


def _build_scores_panel(findings: Findings, warnings: pd.DataFrame) -> Panel:
    formats = {"Brier score": with_decimals(4), "Brier skill": with_decimals(2)}
    views = {
        label: PageTable.from_frame(frame.reset_index(), formats)
        for label, frame in tabulate_warnings(findings, warnings).items()
    }
    note = f"A chance of {100 * findings.study['ratings']['alert']:g}% or more counts as a warning."
    return Panel(
        "Warnings over the whole test period",
        views,
        note=note,
        caption=findings.caption(whole_horizon=True),
        definitions=define_headings(_TITLES.values()),
    )


def _build_reliability_panel(findings: Findings) -> Panel:
    """Plot how often the limit was passed against the chance that was given, for each fifth of the chances' range."""
    views = {}
    for label, rows in _split_by_case(findings.run.tables["reliability"]):
        traces = [Trace("Ideal", [0, 100], [0, 100], colour="muted", legend="")]
        for model in _choose_models(findings, rows):
            points = rows[rows.model == model]
            traces.append(Trace(model, 100 * points.mean_chance, 100 * points.share_passed))
        views[label] = Chart(traces, x_title="Chance that was given %", y_title="Limit passed %")
    note = (
        "Of all cases with a chance of 30%, the limit should be passed in 30%, and so on along the diagonal. Above the "
        "diagonal, a model's chances are too low."
    )
    return Panel(
        "Reliability", views, note=note, caption=findings.caption(whole_horizon=True), half_width=True
    )


def _build_lead_panel(findings: Findings) -> Panel:
    """Plot the Brier score by the days ahead, if the horizon has several."""
    views = {}
    for label, rows in _split_by_case(findings.run.tables["lead_warnings"]):
        if rows.days_ahead.nunique() > 1:
            lines = [rows[rows.model == model] for model in _choose_models(findings, rows)]
            traces = [Trace(line.model.iloc[0], line.days_ahead, line.brier) for line in lines]
            views[label] = Chart(traces, x_title="Days ahead", y_title="Brier score", from_zero=True)
    return Panel(
        "Brier score by days ahead", views, caption=findings.caption(whole_horizon=True), half_width=True
    )


def _choose_models(findings: Findings, rows: pd.DataFrame) -> list[str]:
    """Return the best few of the models that have `rows`."""
    return [model for model in findings.models if model in set(rows.model)][:_MAX_PLOTTED_MODELS]
