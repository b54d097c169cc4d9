"""The SARIMA kernel that Python calls: estimate many series, filter them and forecast them."""

import numpy as np

from forecasting.compiled import inner_kernel, kernel
from forecasting.models.families.rani.sarima.filters import run_chain
from forecasting.models.families.rani.sarima.minimise import (
    FIXED_SERIES,
    NOW,
    RESIDUALS,
    SPARE,
    STATE_ROWS,
    minimise,
)
from forecasting.models.lanes import WIDTH, aligned_zeros, load, splat, store


@kernel
def run_sarima(
    values: np.ndarray,
    lags: np.ndarray,
    edges: np.ndarray,
    ar_factors: int,
    difference: np.ndarray,
    start: np.ndarray,
    scored: int,
    iterations: int,
    steps: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients, residuals and forecasts of `values` (time, series), and 1 for each unfinished fit.

    Parameters
    ----------
    lags, edges, ar_factors
        The lag of each coefficient, where each factor's coefficients start, and how many factors are AR.
    difference : numpy.ndarray
        Rows of a lag and a weight: the differencing polynomial's terms after the leading 1.
    start : numpy.ndarray
        The first coefficients: a column for each series, or one for all.
    scored : int
        How many of the last residuals the sum of squares holds.
    iterations : int
        The most to take. With 0 the coefficients stay as they are.
    """
    (count, series), size = values.shape, len(lags)
    lanes = 1 if series == 1 else WIDTH
    times = count - (difference[-1, 0] if len(difference) else 0)
    length = -(-times * lanes // WIDTH) * WIDTH
    lead, longest = length - times * lanes, 0
    for lag in lags:
        longest = max(longest, lag)
    # Each series of the work array has zeros before it for the longest lag, and room after it for a forecast.
    padding = (longest * lanes // WIDTH + 4) * WIDTH
    stride = padding + length + (steps * lanes // WIDTH + 1) * WIDTH
    data = aligned_zeros(stride * (FIXED_SERIES + (len(edges) - 1 if iterations else 0)) + WIDTH, np.float64)
    errors, spare = padding + RESIDUALS * stride, padding + SPARE * stride
    state, matrices = np.empty((STATE_ROWS, size + 1, WIDTH)), np.empty((2 * (size + 1), size, WIDTH))
    dense, columns = np.empty((longest + 1) * WIDTH), np.empty(size + 1, np.int64)
    coefficients, residuals = np.empty((size, series)), np.empty((times, series))
    forecasts, unfinished = np.empty((steps, series)), np.zeros(series + WIDTH)
    for first in range(0, series, lanes):
        for lane in range(WIDTH):
            for k in range(size):
                state[NOW, k, lane] = start[k, min(first + lane, start.shape[1] - 1)]
        _difference(values, first, lanes, difference, data, padding + lead, times)
        if iterations:
            active = minimise(
                data, padding, stride, length, length - scored * lanes, lags, edges, ar_factors, lanes,
                iterations, state, matrices, dense, columns,
            )  # fmt: skip
            store(unfinished, first, active)
        # The directions are variables, since Numba would compile the chain again for each constant.
        forwards, backwards = steps < 0, steps >= 0
        run_chain(data, padding, errors, spare, length, lags, state[NOW], edges, ar_factors, lanes, forwards)
        if steps:
            # Future residuals are expected to be zero, so the chain run backwards continues the series.
            longer = length + -(-steps * lanes // WIDTH) * WIDTH
            run_chain(
                data, errors, padding, spare, longer, lags, state[NOW], edges, ar_factors, lanes, backwards
            )
        for lane in range(min(lanes, series - first)):
            one = first + lane
            for k in range(size):
                coefficients[k, one] = state[NOW, k, lane]
            for t in range(times):
                residuals[t, one] = data[np.uintp(errors + lead + t * lanes + lane)]
            for h in range(steps):
                value = data[padding + length + h * lanes + lane]
                for term in range(len(difference)):
                    back = h - difference[term, 0]
                    value -= difference[term, 1] * (
                        forecasts[back, one] if back >= 0 else values[count + back, one]
                    )
                forecasts[h, one] = value
    return coefficients, residuals, forecasts, unfinished[:series]


@inner_kernel
def _difference(
    values: np.ndarray, first: int, lanes: int, terms: np.ndarray, data: np.ndarray, at: int, times: int
) -> None:
    series = values.shape[1]
    used_up = len(values) - times
    whole = 0
    if lanes == 1 or first + WIDTH <= series:
        per_load = WIDTH // lanes
        whole = times - times % per_load
        for t in range(0, whole, per_load):
            source = (used_up + t) * series + first
            block = load(values, source)
            for term in range(len(terms)):
                block += splat(terms[term, 1]) * load(values, source - terms[term, 0] * series)
            store(data, at + t * lanes, block)
    for t in range(whole, times):
        for lane in range(lanes):
            column = min(first + lane, series - 1)
            value = values[used_up + t, column]
            for term in range(len(terms)):
                value += terms[term, 1] * values[used_up + t - terms[term, 0], column]
            data[at + t * lanes + lane] = value
