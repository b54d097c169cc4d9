"""Kernels of a Gaussian RBF network: k-means for the centres, then ridge regression for the weights.

Eight rows go through side by side, and the eight ridge penalties are solved side by side.
"""

import numpy as np

from forecasting.compiled import inner_kernel, kernel
from forecasting.models.lanes import (
    WIDTH,
    Lanes,
    four_products,
    if_less,
    load,
    solve_lanes,
    splat,
    store,
    total,
)

KMEANS_ROUNDS = 4


@kernel
def train_networks(
    inputs: np.ndarray,
    target: np.ndarray,
    orders: np.ndarray,
    fitted_rows: int,
    spread: float,
    penalties: np.ndarray,
    centres: np.ndarray,
    weights: np.ndarray,
    columns: np.ndarray,
    design: np.ndarray,
) -> None:
    """Train a network for each row of `orders`, on the first `fitted_rows` rows that it names.

    The other rows choose among the eight `penalties`. The results are `centres` (network, unit, input) and
    `weights` (network, unit and then the bias). `columns` (input, row) and `design` (unit + 2, row) are room
    to work in, with the rows rounded up to a multiple of eight, and eight more.
    """
    units, width = centres.shape[1:]
    rows, size, stride = len(target), units + 1, design.shape[1]
    # The held-out rows start on a multiple of eight. The rows between, and after them, count for nothing.
    boundary = -(-fitted_rows // WIDTH) * WIDTH
    nearest = np.empty(WIDTH)
    sums = np.empty((units, width + 1))
    offsets = np.empty(size + 1, dtype=np.int64)
    for j in range(size + 1):
        offsets[j] = j * stride
    products = np.empty((size + 1, WIDTH))
    system = np.empty((size + 1, size, WIDTH))
    solution = np.empty((size, WIDTH))
    for network in range(len(orders)):
        order, own = orders[network], centres[network]
        for r in range(rows):
            at = np.uintp(r if r < fitted_rows else r - fitted_rows + boundary)
            row = np.uintp(order[r])
            for d in range(width):
                columns[d, at] = inputs[row, d]
            design[units, at], design[size, at] = 1.0, target[row]
        _cluster(inputs, order, columns, fitted_rows, own, sums, nearest)
        _activate(columns, own, spread, design)
        for i in range(size + 1):
            count = min(i + 1, size)
            four_products(design, offsets[i], offsets, count - count, count, splat(1.0), boundary, products)
            for j in range(count):
                value = splat(total(load(products, j * WIDTH)))
                if i == j < units:
                    value += load(penalties, 0) * splat(fitted_rows)
                store(system, (i * size + j) * WIDTH, value)
        solve_lanes(system, solution, size)
        loss = splat(0.0)
        for r in range(boundary, boundary + rows - fitted_rows):
            error = splat(design[size, r])
            for j in range(size):
                error -= splat(design[j, np.uintp(r)]) * load(solution, j * WIDTH)
            loss += error * error
        store(nearest, 0, loss)
        best = 0
        for lane in range(WIDTH):
            if nearest[lane] < nearest[best]:
                best = lane
        for j in range(size):
            weights[network, j] = solution[j, best]


@inner_kernel
def _distances(
    columns: np.ndarray, at: int, centres: np.ndarray, first: int
) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """The squared distances of eight rows from four centres. Past the last centre, it stands in."""
    last, stride = len(centres) - 1, columns.shape[1]
    j0, j1 = np.uintp(first), np.uintp(min(first + 1, last))
    j2, j3 = np.uintp(min(first + 2, last)), np.uintp(min(first + 3, last))
    a = b = c = d = splat(0.0)
    for k in range(centres.shape[1]):
        x = load(columns, k * stride + at)
        da, db = x - splat(centres[j0, k]), x - splat(centres[j1, k])
        dc, dd = x - splat(centres[j2, k]), x - splat(centres[j3, k])
        a, b, c, d = a + da * da, b + db * db, c + dc * dc, d + dd * dd
    return a, b, c, d


@inner_kernel
def _cluster(
    inputs: np.ndarray,
    order: np.ndarray,
    columns: np.ndarray,
    rows: int,
    centres: np.ndarray,
    sums: np.ndarray,
    nearest: np.ndarray,
) -> None:
    """A few rounds of Lloyd's algorithm from the first rows, which are in random order."""
    units, width = centres.shape
    for j in range(units):
        for d in range(width):
            centres[j, d] = inputs[order[j], d]
    for _ in range(KMEANS_ROUNDS):
        for j in range(units):
            for d in range(width + 1):
                sums[j, d] = 0.0
        for at in range(0, rows, WIDTH):
            least, which = splat(np.inf), splat(0.0)
            for first in range(0, units, 4):
                for k, distance in enumerate(_distances(columns, at, centres, first)):
                    which = if_less(distance, least, splat(first + k), which)
                    least = if_less(distance, least, distance, least)
            store(nearest, 0, which)
            whole = width - width % WIDTH
            for lane in range(min(WIDTH, rows - at)):
                unit, row = int(nearest[lane]), order[at + lane]
                for d in range(0, whole, WIDTH):
                    into = unit * (width + 1) + d
                    store(sums, into, load(sums, into) + load(inputs, row * width + d))
                for d in range(whole, width):
                    sums[np.uintp(unit), np.uintp(d)] += inputs[np.uintp(row), np.uintp(d)]
                sums[np.uintp(unit), width] += 1.0
        for j in range(units):
            if sums[j, width]:
                for d in range(width):
                    centres[j, d] = sums[j, d] / sums[j, width]


@inner_kernel
def _activate(columns: np.ndarray, centres: np.ndarray, spread: float, design: np.ndarray) -> None:
    """Write each unit's output for every row, and zero where the bias column is zero."""
    units, stride = len(centres), design.shape[1]
    last, scale = units - 1, splat(1.0 / (spread * spread))
    for at in range(0, stride, WIDTH):
        used = load(design, units * stride + at)
        for first in range(0, units, 4):
            a, b, c, d = _distances(columns, at, centres, first)
            store(design, min(first + 3, last) * stride + at, used * _decay(d * scale))
            store(design, min(first + 2, last) * stride + at, used * _decay(c * scale))
            store(design, min(first + 1, last) * stride + at, used * _decay(b * scale))
            store(design, first * stride + at, used * _decay(a * scale))


@inner_kernel
def _decay(x: Lanes) -> Lanes:
    """``exp(-x)`` for x >= 0, within 1e-12: the Taylor series at ``x / 64``, squared six times."""
    small = if_less(x, splat(32.0), x, splat(32.0)) * splat(-1.0 / 64)
    value = splat(1.0 / 5040)
    for factorial in (720.0, 120.0, 24.0, 6.0, 2.0, 1.0, 1.0):
        value = value * small + splat(1.0 / factorial)
    for _ in range(6):
        value *= value
    return value
