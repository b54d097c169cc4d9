"""Means, medians and moving means that ignore NaN, which stands for a missing reading or a failed forecast."""

import numpy as np


def mean_ignoring_nan(values: np.ndarray, axis: int) -> np.ndarray:
    """Return the mean along `axis`. Unlike `numpy.nanmean`, give NaN without a warning where all values are NaN."""
    is_known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(is_known, values, 0).sum(axis) / is_known.sum(axis)


def median_ignoring_nan(values: np.ndarray) -> np.ndarray:
    """Return the median along the first axis, ignoring NaN. `numpy.nanmedian` is slow on a short axis, and warns."""
    known_count = (~np.isnan(values)).sum(0, keepdims=True)
    sorted_values = np.sort(values, 0)  # NaN sorts last.
    # With an odd count, both middles are the same value. With no known value, both are NaN.
    lower_middle = np.take_along_axis(sorted_values, np.maximum(known_count - 1, 0) // 2, 0)[0]
    upper_middle = np.take_along_axis(sorted_values, known_count // 2, 0)[0]
    return (lower_middle + upper_middle) / 2


def exponential_weights(count: int, half_life: float) -> np.ndarray:
    """Return the weights ``0.5 ** (age / half_life)`` of `count` values, oldest first. The newest has the weight 1."""
    ages = np.arange(count)[::-1]
    return 0.5 ** (ages / half_life)


def trailing_mean(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of each row of `values` and the rows before it. The last weight is the row's own.

    A row is an entry along the first axis. The window has a row for each weight, and is shorter at the start.
    """
    # A centred window of 5 covers the rows r - 2 to r + 2. Shifted by 2, it covers r - 4 to r.
    return moving_mean(values, weights, axis=0, shift=(len(weights) - 1) // 2)


def moving_mean(values: np.ndarray, weights: np.ndarray, axis: int, shift: int = 0) -> np.ndarray:
    """Return the weighted moving mean along `axis`, in the shape of `values`.

    Each mean is ``sum(weight * value) / sum(weight)`` over the values in its window that are not NaN, and is NaN if
    there are none. The window is centred on each value, or on the value `shift` places before it. An even number of
    weights has its extra one on the earlier side. Places beyond either end count as missing.
    """
    from scipy.ndimage import correlate1d

    # A line is one sequence of values along `axis`.
    lines = np.moveaxis(values, axis, -1)
    is_known = ~np.isnan(lines)
    # The mode "constant" pads with zeros, and `origin` is SciPy's name for the shift.
    weighted_sums = correlate1d(np.where(is_known, lines, 0), weights, mode="constant", origin=shift)

    # The divisors depend only on where a line has NaN. Most lines have it in the same places as the line before, so to
    # save time they are computed once for each run of such lines, and then looked up for each line.
    gap_patterns = is_known.reshape(-1, is_known.shape[-1])
    starts_run = np.ones(len(gap_patterns), bool)
    starts_run[1:] = (gap_patterns[1:] != gap_patterns[:-1]).any(1)
    run_patterns = gap_patterns[starts_run].astype(weighted_sums.dtype)
    run_weight_sums = correlate1d(run_patterns, weights, mode="constant", origin=shift)
    run_of_line = starts_run.cumsum() - 1

    with np.errstate(invalid="ignore"):
        means = weighted_sums / run_weight_sums[run_of_line].reshape(weighted_sums.shape)
    return np.ascontiguousarray(np.moveaxis(means, -1, axis))
