"""Make the nightly page's tables of one series: its forecast values, and its newest scores.

A *curve* holds the columns of one series and model as arrays, with the wall-clock times as text under ``x``.
"""

from collections import Counter
from collections.abc import Mapping
from datetime import datetime

import numpy as np

from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, RATING_SIDES
from forecasting.report.blocks import Cell, PageTable
from forecasting.report.forecast_columns import choose_quantile_columns, find_interval_levels, name_quantile
from forecasting.report.formatting import choose_decimals, format_number, format_time
from forecasting.report.nightly_charts import Curve
from forecasting.report.risk import format_chance

SCORE_TITLES = {
    "mae": "MAE",
    "mape": "MAPE %",
    "rolling_mape": "Rolling MAPE %",
    "tracking_signal": "Tracking signal",
    "vs_usual": "Error vs usual",
    "vs_d7": "Error vs d7",
}
"""The heading of each monitoring score. `live/monitoring/alerts.py` defines them."""

_DECIMALS_BY_SCORE = {"mae": None, "tracking_signal": 1}
_MAX_ROWS = 200


def tabulate_forecast(curves: Mapping[str, Curve], models: list[str]) -> PageTable:
    """Tabulate a forecast by time: each model's values, and then the bounds, quantiles and chances of the first."""
    models = [model for model in models if model in curves] or list(curves)
    first = curves[models[0]]
    loads = [(model, curves[model]["forecast"]) for model in models]
    for level in find_interval_levels(first):
        loads += [(f"{level}% low", first[f"lo_{level}"]), (f"{level}% high", first[f"hi_{level}"])]
    loads += [(name_quantile(name), first[name]) for name in choose_quantile_columns(first)]
    if ADJUSTMENT_COLUMN in first and np.nan_to_num(first[ADJUSTMENT_COLUMN]).any():
        loads.append(("Of which events", first[ADJUSTMENT_COLUMN]))

    decimals = choose_decimals(first["forecast"])
    columns = [("Time", _label_times(first))]
    columns += [
        (title, [format_number(value, decimals) for value in values[:_MAX_ROWS].tolist()])
        for title, values in loads
    ]
    for side in RATING_SIDES:
        if side.chance in first and not np.isnan(first[side.chance]).all():
            chances = ["-" if np.isnan(chance) else format_chance(chance) for chance in first[side.chance]]
            columns.append((f"Chance past {side.name} rating", chances))

    rows = [list(map(Cell, row)) for row in zip(*(texts for _, texts in columns), strict=False)]
    footnote = (
        f"These are the first {len(rows)} of {len(first['x']):,} rows." if len(rows) < len(first["x"]) else ""
    )
    is_numeric = [position > 0 for position in range(len(columns))]
    return PageTable([title for title, _ in columns], is_numeric, rows, [False] * len(rows), footnote)


def tabulate_scores(curves: Mapping[str, Curve], uses_mape: bool) -> PageTable:
    """Tabulate each model's newest monitoring scores, with a badge that says whether it is in breach."""
    scores = [score for score in SCORE_TITLES if uses_mape or "mape" not in score]
    rows = []
    for model, curve in curves.items():
        status = Cell("breach", tone="bad") if curve["breach"][-1] == 1 else Cell("ok", tone="good")
        figures = [
            Cell(format_number(curve[score][-1], _DECIMALS_BY_SCORE.get(score, 2))) for score in scores
        ]
        rows.append(
            [Cell(model), status, *figures, Cell(format_time(datetime.fromisoformat(curve["x"][-1])))]
        )
    headings = ["Model", "Status", *(SCORE_TITLES[score] for score in scores), "Origin"]
    return PageTable(headings, [False, False, *[True] * len(scores), False], rows, [False] * len(rows))


def _label_times(curve: Curve) -> list[str]:
    """Return the label of each of the first times. One that a clock change repeats also has its offset from UTC."""
    times = curve["x"][:_MAX_ROWS].tolist()
    counts = Counter(times)
    return [
        f"{datetime.fromisoformat(time):%a %d %b %H:%M}{f' (UTC{offset:+g})' if counts[time] > 1 else ''}"
        for time, offset in zip(times, curve["utc_offset"], strict=False)
    ]
