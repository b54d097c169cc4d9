"""Putting the events of a hierarchy's series into its reconciled forecasts, so that these still add up.

An event changes its own series and that series' ancestors, and no other. The user's rows for a parent were passed down
to the leaves beforehand, except those that set its load. A *cell* is one model, origin and step. All arrays have a
first axis for the nodes, in the order of the tree's `depths`, and further axes for the cells.
"""

import numpy as np

from forecasting.events.adjustment import AdjustedForecast, Adjustment
from forecasting.network.tree import Tree


def pass_events_up(tree: Tree, forecasts: np.ndarray, own: Adjustment) -> AdjustedForecast:
    """Adjust the coherent `forecasts` of all nodes, given what each node's `own` events do. NaN is a missing one.

    A parent changes by the sum of its children's changes. For its quantiles, it gets their gains weighted by their
    loads, their spreads as if these were independent, and the lowest of their floors.
    """
    rows = {name: row for row, name in enumerate(tree.depths)}
    _, after, *other_arrays = own.apply(forecasts)
    gain, spread, floor = (np.broadcast_to(values, forecasts.shape).copy() for values in other_arrays)
    adjusted = AdjustedForecast(forecasts, after, gain, spread, floor)

    leaves = {name: [rows[name]] for name in tree.leaves}
    parents = sorted(tree.children, key=lambda name: -tree.depths[name])
    for name in parents:
        leaves[name] = [leaf for child in tree.children[name] for leaf in leaves[child]]
        row = rows[name]
        if (own.gain[row] != 1).any():
            _set_total(adjusted, leaves[name], forecasts[row], own.gain[row], own.offset[row])

    for name in parents:
        children = [rows[child] for child in tree.children[name]]
        row = rows[name]
        after[row] = forecasts[row] + np.nansum(after[children] - forecasts[children], axis=0)
        gain[row] = 1 + (_find_shares(forecasts[children]) * (gain[children] - 1)).sum(0)
        spread[row] = np.sqrt((spread[children] ** 2).sum(0))
        is_changed = AdjustedForecast(*(values[children] for values in adjusted)).is_changed
        floor[row] = np.where(is_changed.any(0), np.where(is_changed, floor[children], 0).min(0), -np.inf)
        # Another child may be below zero without any event.
        floor[row][after[row] < 0] = -np.inf
    return adjusted


def _set_total(
    adjusted: AdjustedForecast, leaves: list[int], total: np.ndarray, gain: np.ndarray, offset: np.ndarray
) -> None:
    """Change these `leaves` in place and in proportion, so that their parent's `total` becomes what its event sets."""
    total = total + np.nansum(adjusted.after[leaves] - adjusted.before[leaves], axis=0)
    change = (gain - 1) * total + offset
    adjusted.after[leaves] += _find_shares(adjusted.after[leaves]) * change
    adjusted.gain[leaves] *= gain
    adjusted.spread[leaves] *= gain


def _find_shares(loads: np.ndarray) -> np.ndarray:
    """Return each node's share of the summed absolute `loads`. If all are zero, those that have one share equally."""
    sizes = np.nan_to_num(np.abs(loads))
    sizes = np.where(sizes.any(0), sizes, ~np.isnan(loads))
    return np.divide(sizes, sizes.sum(0), out=np.zeros(sizes.shape), where=sizes > 0)
