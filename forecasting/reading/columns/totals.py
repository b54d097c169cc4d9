"""Rows that hold the sum of other rows, and would pass for readings."""

import numpy as np

from forecasting.series.zones import DAY

_LEAST_PARTS = 4
_ROUNDING = 0.005


def total_rows(wall: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows whose value is the sum of the others in their day, month or year, or of all.

    Only the first and the last row are suspected, and those that share their stamp with a smaller one.
    """
    sizes = np.fmax(np.abs(values), 0)
    top = sizes.argmax()
    none = np.zeros(0, np.int64)
    if sizes[top] * len(sizes) <= 2 * sizes.sum() or (
        0 < top < len(wall) - 1 and np.count_nonzero(wall == wall[top]) == 1
    ):
        return none
    order = np.lexsort((sizes, wall))
    suspects = order[1:][(np.diff(wall[order]) == 0) & (sizes[order[1:]] > 2 * sizes[order[:-1]])]
    suspects = np.union1d(suspects, [top])
    parts = np.setdiff1d(np.flatnonzero(sizes), suspects)
    parts = parts[np.argsort(wall[parts], kind="stable")]
    times, sums = wall[parts], np.append(0, np.cumsum(values[parts]))
    found = np.zeros(len(suspects), dtype=bool)

    def compare(first: np.ndarray | int, stop: np.ndarray | int) -> None:
        found[
            np.isclose(values[suspects], sums[stop] - sums[first], _ROUNDING, 0)
            & (stop - first >= _LEAST_PARTS)
        ] = True

    compare(0, len(parts))
    for unit in "DMY":
        for back in (0, DAY):  # It may carry the first or the last day of its span, or the one after.
            span = (wall[suspects] - back).astype("datetime64[s]").astype(f"datetime64[{unit}]")
            edges = [edge.astype("datetime64[s]").astype(np.int64) for edge in (span, span + 1)]
            for shift in (0, 1):  # The other rows' stamps may be starts or ends.
                compare(*(times.searchsorted(edge + shift) for edge in edges))
    return suspects[found]
