"""Tabulate the days on which a backtest's first model was furthest off, in the whole run and in a single series."""

import numpy as np
import pandas as pd

from forecasting.report.blocks import Cell, PageTable, Panel
from forecasting.report.findings import Findings
from forecasting.report.formatting import METRIC_TITLES, choose_decimals, format_number
from forecasting.report.sections.score_tables import choose_metric_format

_N_WORST_DAYS = 10
_MAX_MODELS = 6


def build_worst_days_panel(findings: Findings) -> Panel:
    """Tabulate the worst days of the whole run. If it has a single series, each links to the plot."""
    model = findings.models[0]
    metric = findings.metric
    # Twins, which read future data on purpose, are shown only if the run has no other model.
    shown_models = (findings.causal_models or findings.twins)[:_MAX_MODELS]
    daily_errors = findings.run.tables[f"daily_{metric}"].set_index("date")[shown_models]
    worst_errors = daily_errors[model].astype(float).dropna().nlargest(_N_WORST_DAYS)

    # Duplicates are allowed since a model may be named like one of the first two columns.
    frame = daily_errors.loc[worst_errors.index].rename_axis("Day").reset_index(allow_duplicates=True)
    frame.insert(1, "Weekday", pd.to_datetime(frame.iloc[:, 0]).dt.day_name(), allow_duplicates=True)
    table = PageTable.from_frame(frame, choose_metric_format(metric, worst_errors))
    table.add_bars(column=2, values=worst_errors)  # The first model follows the day and the weekday.
    views = {"": table} if len(worst_errors) > 1 else {}

    note = f"These are the errors ({METRIC_TITLES[metric]}) on the days on which {model} was furthest off."
    if len(findings.record["series"]) > 1:
        note += " Each is a mean over the series."
        return Panel(
            "The worst days of the whole fleet", views, note=note, caption=findings.caption(), folded=True
        )
    for cell in table.column(0):
        cell.linked_date = cell.text
    return Panel("The worst days", views, note=f"{note} Click a day to plot it.", caption=findings.caption())


def tabulate_worst_days(rows: pd.DataFrame) -> PageTable:
    """Tabulate the days with the largest mean absolute error in the `rows` of one series and model."""
    errors = np.abs(rows.actual.to_numpy() - rows.forecast.to_numpy())
    is_scored = ~np.isnan(errors)
    dates = rows.time.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    days, day_of_row = np.unique(dates[is_scored], return_inverse=True)
    daily_errors = np.bincount(day_of_row, errors[is_scored]) / np.bincount(day_of_row)
    worst = np.argsort(-daily_errors, kind="stable")[:_N_WORST_DAYS]
    decimals = choose_decimals(daily_errors[worst])
    cells = [
        [Cell(str(day), linked_date=str(day)), Cell(f"{day:%A}"), Cell(format_number(error, decimals))]
        for day, error in zip(days[worst].tolist(), daily_errors[worst], strict=True)
    ]
    table = PageTable(["Day", "Weekday", "MAE"], [False, False, True], cells, [False] * len(cells))
    return table.add_bars(column=2, values=daily_errors[worst])
