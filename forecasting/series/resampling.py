"""The intervals of a step on a market's clock, and means over them. Times are in seconds."""

import numpy as np

from forecasting.series import zones
from forecasting.series.zones import HOUR, NONE


def edges_around(first: int, last: int, step: int, zone: str) -> np.ndarray:
    """The edges of the intervals from the one that holds the instant `first` to the one that holds `last`.

    A step that divides an hour runs evenly in real time. Any other follows the wall clock, so that a day's
    first interval always starts at midnight.
    """
    wall = zones.to_wall(np.array([first, last]), zone)
    if HOUR % step == 0:
        return np.arange(first - wall[0] % step, last + step + 1, step)
    walls = np.arange(wall[0] // step * step - step, wall[1] + 2 * step + HOUR, step)
    edges = zones.first_instants(walls, zone)
    edges = np.unique(edges[edges != NONE])
    return edges[edges.searchsorted(first, "right") - 1 : edges.searchsorted(last, "right") + 1]


def means(
    edges: np.ndarray, starts: np.ndarray, lengths: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the values that start in each interval, and whether they cover all of it."""
    if np.array_equal(starts, edges[:-1]):
        return values, ~np.isnan(values) & (lengths >= np.diff(edges))
    known = ~np.isnan(values)
    where, count = edges.searchsorted(starts[known], "right") - 1, len(edges) - 1
    covered = np.bincount(where, lengths[known], count)
    total = np.bincount(where, values[known] * (lengths[known] / covered[where]), count)
    return np.where(covered > 0, total, np.nan), covered >= np.diff(edges)
