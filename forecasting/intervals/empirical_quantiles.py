"""Quantiles of samples of past errors, and their shrinkage towards Student's t distribution where errors are few.

The quantiles of the errors give a forecast its prediction intervals. A few errors say little about the tails, so a
fixed, heavy-tailed distribution (the prior) counts too, and less as more errors are known.

Each function works on many samples at once, one in each row of its array. For errors, a row stands for the forecasts
that start on one day, and a column is one time step of one of those. A row's window is the last `window_rows` rows up
to and including itself. The constants are chosen defaults, and are not fitted.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_PRIOR_ROWS = 8
"""Student's t distribution counts as much as this many whole rows of errors."""
_MAX_RATIO_TO_PRIOR = 2.5
"""An empirical quantile is clipped to lie from ``ratio * min(t, -1)`` to ``ratio * max(t, 1)``, where t is the prior's.

So for t = 2 it lies from -2.5 to 5. The limits of -1 and 1 keep some room on both sides where t is near zero.
"""


def pool_trailing_rows(values: np.ndarray, window_rows: int) -> np.ndarray:
    """Return for each row one sample, which holds all columns of that row and of the rows before it in its window.

    `values` has the shape (rows, columns, ...). The result is a read-only view of the shape
    (rows, window_rows * columns, ...), with NaN for the places before the first row.
    With a window of 2, the rows [a, b] and [c, d] give the samples [NaN, NaN, a, b] and [a, b, c, d].
    """
    column_count = values.shape[1]
    padding = np.full((window_rows - 1, *values.shape[1:]), np.nan)
    # With the rows laid end to end, a window is one stretch of values, and a new one starts with each row.
    end_to_end = np.concatenate([padding, values]).reshape(-1, *values.shape[2:])
    samples = sliding_window_view(end_to_end, window_rows * column_count, axis=0)[::column_count]
    return np.moveaxis(samples, -1, 1)


def empirical_quantiles(
    samples: np.ndarray, sample_sizes: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Return the quantiles of each row of `samples`, ignoring NaN, in the shape (probabilities, rows).

    The quantile at the probability p is the value of rank ``p * (n + 1)`` among the row's n values, interpolated
    linearly and kept within their range. A further value from the same distribution falls below it with about the
    probability p. This is definition 6 of Hyndman and Fan (Sample quantiles in statistical packages, The American
    Statistician 50(4), 1996), which NumPy calls "weibull".

    `sample_sizes`, of the shape (rows,), is each row's n: the number of its values that are not NaN.
    """
    sorted_samples = np.sort(samples)  # NaN sorts last.
    # Ranks count from 1, and positions from 0. A row without any value reads position 0, which is NaN.
    positions = np.clip(probabilities[:, None] * (sample_sizes + 1) - 1, 0, np.maximum(sample_sizes - 1, 0))
    rows = np.arange(len(samples))
    below = sorted_samples[rows, np.floor(positions).astype(int)]
    above = sorted_samples[rows, np.ceil(positions).astype(int)]
    return below + (above - below) * (positions % 1)


def shrunk_quantiles(scaled_errors: np.ndarray, window_rows: int, probabilities: np.ndarray) -> np.ndarray:
    """Return the empirical quantiles of each sample of errors, shrunk towards those of Student's t distribution.

    The result is ``w * empirical + (1 - w) * t``, with ``w = n / (n + 8)`` for n whole rows of known errors. The
    empirical quantiles are clipped first, so that a few wild errors can't set the tails. This shrinkage is the
    project's own heuristic.

    Parameters
    ----------
    scaled_errors : numpy.ndarray of shape (rows, window_rows * columns)
        Samples as `pool_trailing_rows` makes them, with NaN for an unknown error. Each error is divided by its expected
        size (its scale), so their mean absolute value is about 1.

    Returns
    -------
    numpy.ndarray of shape (probabilities, rows)
    """
    sample_sizes = (~np.isnan(scaled_errors)).sum(1)
    prior = student_t4_quantiles(probabilities)[:, None]
    lowest = _MAX_RATIO_TO_PRIOR * np.minimum(prior, -1)
    highest = _MAX_RATIO_TO_PRIOR * np.maximum(prior, 1)
    empirical = np.clip(empirical_quantiles(scaled_errors, sample_sizes, probabilities), lowest, highest)

    # The prior's weight is converted from rows to single errors. The quotient is the number of columns in a row.
    prior_size = _PRIOR_ROWS * scaled_errors.shape[1] / window_rows
    weight = sample_sizes / (sample_sizes + prior_size)
    # An empty sample has NaN for its quantiles, which a weight of zero would not remove.
    return np.where(sample_sizes > 0, weight * empirical, 0) + (1 - weight) * prior


def student_t4_quantiles(probabilities: np.ndarray) -> np.ndarray:
    """Return the quantiles of Student's t distribution with four degrees of freedom, whose mean absolute value is 1.

    That is the size of the scaled errors, so it needs no scaling of its own. The quantiles have the closed form
    ``sign(p - 0.5) * 2 * sqrt(cos(arccos(r) / 3) / r - 1)``, with ``r = sqrt(4 p (1 - p))``.
    """
    root = np.sqrt(4 * probabilities * (1 - probabilities))
    radicand = np.maximum(np.cos(np.arccos(root) / 3) / root - 1, 0)  # Rounding may go below 0 near p = 0.5.
    return np.sign(probabilities - 0.5) * 2 * np.sqrt(radicand)
