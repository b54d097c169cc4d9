"""Pick rows and columns to plot from a frame with the columns of a run's `forecasts/`.

Each row is the ``forecast`` for one ``time``, made from one ``origin`` (the start of a forecast). ``lo_80`` and
``hi_80`` are the bounds of the 80% prediction interval, and ``q_0.1`` is the quantile at the probability 0.1. The
quantiles' columns are in rising order of probability. All models share these columns, so they are empty for a model
that gives no such values.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

MAX_PLOTTED_QUANTILES = 5


def keep_newest_forecasts(rows: pd.DataFrame) -> pd.DataFrame:
    """Return one model's `rows` in order of time. Where several origins forecast a time, the latest is kept."""
    return rows.sort_values(["time", "origin"]).drop_duplicates("time", keep="last")


def find_interval_levels(rows: pd.DataFrame | Mapping[str, np.ndarray]) -> list[int]:
    """Return the levels in percent, from the lowest, of the prediction intervals that `rows` has values for."""
    lower_bounds = [name for name in rows if name.startswith("lo_") and pd.notna(rows[name]).any()]
    return sorted(int(name.removeprefix("lo_")) for name in lower_bounds)


def choose_quantile_columns(rows: pd.DataFrame | Mapping[str, np.ndarray]) -> list[str]:
    """Return the quantile columns that have values. Of many, return a few, spread from the first to the last."""
    names = [name for name in rows if name.startswith("q_") and pd.notna(rows[name]).any()]
    # Of nine columns, for example, this picks the positions 0, 2, 4, 6 and 8.
    positions = np.linspace(0, len(names) - 1, min(len(names), MAX_PLOTTED_QUANTILES))
    return [names[round(position)] for position in positions]


def name_quantile(column: str) -> str:
    """Return the name of a quantile on a page, such as ``P90`` for the column ``q_0.9``."""
    return f"P{100 * float(column.removeprefix('q_')):g}"
