"""Build the report's section on a hierarchy: the scores of each level, and the way from a total down to its children.

A series' *depth* is its number of ancestors, and the series of one depth are a *level*. The *base* forecast is the one
before reconciling. RMSE is the root of the mean squared error.

`findings` is the finished backtest. Its ``optional_table`` gives a stored table, or None if the run lacks it, and its
``models`` has the best first. The table ``hierarchy`` has a row for each series and model, and ``levels`` one for each
depth and model.
"""

from collections.abc import Sequence

import pandas as pd

from forecasting.report.blocks import PageTable, Panel, Section, TreeView
from forecasting.report.findings import Findings
from forecasting.report.formatting import with_decimals
from forecasting.report.glossary import define_headings
from forecasting.wording import format_count

_LEVEL_TITLES = {"relative_error": "Relative error", "rmse": "RMSE", "base_rmse": "Base RMSE", "bias": "Bias"}
_SERIES_TITLES = {
    "share_of_error": "Share of the error %",
    "mean_load": "Mean load",
    "rmse": "RMSE",
    "base_rmse": "Base RMSE",
    "bias": "Bias",
}


def build_hierarchy_section(findings: Findings, plotted_series: Sequence[str]) -> Section:
    """Return the section, which is empty without a hierarchy. `plotted_series` have a plot further down the page."""
    by_series = findings.optional_table("hierarchy")
    levels = findings.optional_table("levels")
    panels = []
    if by_series is not None and levels is not None:
        panels = [
            _build_levels_panel(findings, levels),
            _build_tree_panel(findings, by_series, plotted_series),
        ]
    return Section(name="Hierarchy", title="How accurate is each level?", panels=panels)


def tabulate_levels(levels: pd.DataFrame) -> pd.DataFrame:
    """Return the table ``levels`` under headings for users. Its first columns name the level and the model."""
    names = []
    for depth, count in zip(levels.depth, levels.series_count, strict=True):
        level = f"Level {depth}" if depth else "Top"
        names.append(f"{level} ({format_count(count, 'series', 'series')})")
    frame = levels[["model", *_LEVEL_TITLES]].rename(columns=_LEVEL_TITLES)
    frame.insert(0, "Level", names)
    for name in levels.filter(like="coverage_"):
        frame[f"{name.removeprefix('coverage_')}% covers"] = levels[name]
    return frame


def _build_levels_panel(findings: Findings, levels: pd.DataFrame) -> Panel:
    frame = tabulate_levels(levels)
    formats = dict.fromkeys(frame.filter(like="covers"), with_decimals(1)) | {
        "Relative error": with_decimals(3)
    }
    table = PageTable.from_frame(frame, formats)
    for cell, rank in zip(table.column(1), levels["rank"], strict=False):
        cell.tone = "best" if rank == 1 else ""
    note = "Each level's models are listed best first. The errors are means over the level's series."
    definitions = define_headings(table.headings)
    return Panel(
        "Errors by level", {"": table}, note=note, caption=findings.caption(), definitions=definitions
    )


def _build_tree_panel(findings: Findings, by_series: pd.DataFrame, plotted_series: Sequence[str]) -> Panel:
    model = findings.models[0]
    figures = by_series[by_series.model == model].set_index("series")[list(_SERIES_TITLES)]
    view = TreeView.from_figures(
        findings.record["parents"],
        figures.rename(columns=_SERIES_TITLES),
        plotted_series,
        str(findings.run.folder),
    )
    note = (
        f"These are the errors of {model}. A parent's children are sorted by how much of its daily error each "
        "accounts for."
    )
    return Panel("From the total down", {"": view}, note=note, caption=findings.caption())
