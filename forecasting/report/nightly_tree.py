"""Build the nightly page's view of a hierarchy, which leads from a total down to the children that make its peak.

A frame of forecasts has the columns ``series``, ``time`` and ``forecast``. With ratings (limits on the load), it also
has ``upper_rating``. All series of a hierarchy share their times.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecasting.network.tree import Tree
from forecasting.report.blocks import Panel, TreeView
from forecasting.report.formatting import MINUTE_FORMAT

_MAX_CURVE_VALUES = 300_000
"""The view holds the curves of as many series, from the top down, as fit in this many values."""


def build_tree_panel(rows: pd.DataFrame, tree: Tree, plotted: Sequence[str], folder: str) -> Panel:
    """Return the panel for one model's forecast `rows`.

    `plotted` are the series that have a full plot further down. The command that plots another names `folder`.
    """
    rows = rows[rows.series.isin(tree.depths)]
    curves = rows.pivot(index="series", columns="time", values="forecast").reindex(list(tree.depths))
    load = curves.to_numpy()
    has_forecast = ~np.isnan(load).all(1)
    peak_steps = np.where(np.isnan(load), -np.inf, load).argmax(1)
    peaks = load[np.arange(len(load)), peak_steps]

    parent_rows = curves.index.get_indexer([tree.parents.get(name, name) for name in curves.index])
    at_parents_peak = load[np.arange(len(load)), peak_steps[parent_rows]]
    at_parents_peak[~has_forecast[parent_rows]] = np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = 100 * at_parents_peak / peaks[parent_rows]
    figures = pd.DataFrame(
        {"Share %": shares, "Load at that time": at_parents_peak, "Highest value": peaks}, curves.index
    )
    if "upper_rating" in rows and rows.upper_rating.notna().any():
        figures["Upper rating"] = rows.groupby("series").upper_rating.min()

    from_top_down = sorted(curves.index[has_forecast], key=tree.depths.__getitem__)
    drawn = from_top_down[: _MAX_CURVE_VALUES // max(1, load.shape[1])]
    view = TreeView.from_figures(tree.parents, figures, plotted, folder)
    view.times = list(curves.columns.strftime(MINUTE_FORMAT))
    view.curves = list(zip(drawn, load[curves.index.get_indexer(drawn)], strict=True))
    note = (
        f"These are the forecasts of {rows.model.iloc[0]}. A parent's children are sorted by their share of it at "
        "the time of its highest forecast value."
    )
    return Panel("From the total down", {"": view}, note=note)
