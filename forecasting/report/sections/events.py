"""Build the report's section on the user's events, such as shutdowns, and on the rows that rollcast suggests.

`findings` is the finished backtest. Its ``optional_table`` gives a stored table, or None if the run lacks it, and its
``models`` has the best model first. A `Panel` is a card that shows one table, and is left out if it has none.
"""

import pandas as pd

from forecasting.report.blocks import PageTable, Panel, Section
from forecasting.report.findings import Findings
from forecasting.series.events import format_value

_MAX_ROWS = 200
_TITLES = {
    "series": "Series",
    "start": "Start",
    "end": "End",
    "effect": "Effect",
    "value": "Value",
    "note": "Note",
    "issued": "Issued",
    "earlier_events": "Learned from",
    "mae": "MAE",
    "mae_without": "MAE without",
    "helped": "Helped",
}


def build_events_section(findings: Findings) -> Section:
    """Return whether each event helped, and the rows that would explain the lasting changes."""
    panels = []
    events = findings.optional_table("events")
    if events is not None:
        model = findings.models[0]
        rows = events[events.model == model].sort_values("start", kind="stable")
        rows = rows.assign(
            issued=rows.issued.astype(object).where(rows.known != "undated", "undated"),
            earlier_events=rows.earlier_events.map("{:.0f} earlier".format, na_action="ignore"),
            helped=(rows.mae < rows.mae_without).map({True: "yes", False: "no"}).where(rows.mae.notna()),
        )
        note = (
            f"These are the mean absolute errors of {model} during each event, with its effect and without. For add "
            "and scale, only the forecasts from before the event's start count."
        )
        panels.append(_build_panel(findings, "Did each adjustment help?", rows, note))

    suggested = findings.optional_table("suggested_events")
    if suggested is not None:
        note = (
            "No event explains these lasting changes. If you know their causes, add the rows to your events."
        )
        panels.append(_build_panel(findings, "Suggested events", suggested.drop(columns="note"), note))
    return Section(name="Events", title="What was known", panels=panels)


def _build_panel(findings: Findings, title: str, rows: pd.DataFrame, note: str) -> Panel:
    """Tabulate the last `rows`, without their empty columns, and with their series only if the run has several."""
    if len(rows) > _MAX_ROWS:
        note += f" The page shows the last {_MAX_ROWS} of {len(rows):,}."
    columns = [name for name in _TITLES if name in rows and rows[name].replace("", None).notna().any()]
    if not findings.has_several_series:
        columns.remove("series")
    rows = rows.assign(value=rows.value.map(format_value, na_action="ignore"))
    table = rows.tail(_MAX_ROWS)[columns]
    texts = table.columns.difference(["mae", "mae_without"])
    table = (
        table.astype(dict.fromkeys(texts, object))
        .fillna(dict.fromkeys(texts, ""))
        .astype(dict.fromkeys(texts, str))
    )
    return Panel(title, {"": PageTable.from_frame(table.rename(columns=_TITLES))}, note=note)
