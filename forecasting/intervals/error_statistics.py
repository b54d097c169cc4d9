"""Rolling statistics of a model's past errors, winsorised so that a few wild errors can't dominate them.

To winsorise is to clip the largest values. `ScaleFeatures` sizes a forecast's prediction intervals from these
statistics.

Arrays have the shape (rows, origins, steps) unless they say otherwise. An origin is the start of one forecast, a step
is one time step of its horizon, and a row holds the origins of one day. With one forecast a day, the shape is thus
(days, 1, steps). A target is one step of one origin, and its actual is the load that was observed there. An error is
the actual minus the forecast. A window holds the errors of one origin and step over the latest rows. The constants are
chosen defaults, and are not fitted.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.series.averages import exponential_weights

_MIN_ERRORS = 7
"""The mean absolute error is NaN, and so there are no intervals, until a window holds this many errors."""
_ERRORS_PER_OUTLIER = 7
"""A window may have one outlier per this many errors: with 14 errors, the largest two are possible outliers."""
_MAX_OUTLIERS = 3
"""At most this many of a window's largest errors are treated as possible outliers."""
_WINSOR_RATIO = 2.5
"""No error counts as more than this many times the largest error that is not among the possible outliers."""
_RECENT_ROWS = 14
"""The recent mean absolute error reads this many rows."""
_RECENT_HALF_LIFE_ROWS = 4
"""In the recent mean absolute error, an error counts half once it is this many rows old."""
_BLOCK_VALUES = 100_000
"""The windows overlap, so they are copied out in blocks of about this many values to bound the memory."""


class ErrorStatistics(NamedTuple):
    """Statistics of the winsorised errors e in the window of each row, origin and step.

    Attributes
    ----------
    mae : numpy.ndarray
        The weighted mean of ``|e|``. It is NaN while the window has too few errors.
    recent_mae : numpy.ndarray
        The mean of ``|e|`` over the last 14 rows, which are usually two weeks, with weights that fall quickly.
    weekday_mae : numpy.ndarray
        The plain mean of ``|e|`` on the target's own weekday.
    bias : numpy.ndarray
        The weighted mean of e. It is positive if the forecasts were too low.
    skew : numpy.ndarray
        ``sum(weight * e * |e|) / sum(weight * e ** 2)``. It runs from -1, if all errors are negative, to 1.
    """

    mae: np.ndarray
    recent_mae: np.ndarray
    weekday_mae: np.ndarray
    bias: np.ndarray
    skew: np.ndarray


def summarise_errors(errors: np.ndarray, weights: np.ndarray, is_same_weekday: np.ndarray) -> ErrorStatistics:
    """Compute the statistics of `errors` over the window that ends with each row, ignoring NaN.

    Parameters
    ----------
    errors : numpy.ndarray of shape (rows, origins, steps)
        The newest error that is known at each row, so the caller has already delayed each by the time that it takes
        to become known.
    weights : numpy.ndarray of shape (window rows,)
        The weight of each row of a window, oldest first.
    is_same_weekday : numpy.ndarray of shape (origins * steps, window rows)
        True for the rows of a window whose error was made on the target's weekday. Rows are evenly spaced in time, so
        the pattern is the same whichever row the window ends with.
    """
    window_rows = len(weights)
    padding = np.full((window_rows - 1, errors[0].size), np.nan)
    padded = np.concatenate([padding, errors.reshape(len(errors), -1)])
    # The shape is (rows, origins * steps, window rows), with the oldest row of each window first.
    windows = sliding_window_view(padded, window_rows, axis=0)

    ages = np.arange(window_rows)[::-1]
    recent_weights = np.where(
        ages < _RECENT_ROWS, exponential_weights(window_rows, _RECENT_HALF_LIFE_ROWS), 0
    )

    # The first axis has a place for each field of `ErrorStatistics`.
    statistics = np.empty((len(ErrorStatistics._fields), *windows.shape[:2]))
    block_rows = max(1, _BLOCK_VALUES // windows[0].size)
    for first_row in range(0, len(windows), block_rows):
        block = slice(first_row, first_row + block_rows)
        block_windows = np.ascontiguousarray(windows[block])
        statistics[:, block] = _summarise_windows(block_windows, weights, recent_weights, is_same_weekday)
    return ErrorStatistics(*statistics.reshape(-1, *errors.shape))


def _summarise_windows(
    windows: np.ndarray, weights: np.ndarray, recent_weights: np.ndarray, is_same_weekday: np.ndarray
) -> ErrorStatistics:
    """Reduce errors of the shape (rows, origins * steps, window rows) to their statistics along the last axis.

    A statistic is NaN where its divisor is zero, as in a window without errors. That is routine, so the engine
    silences NumPy's warnings with ``np.errstate`` around the whole estimate of intervals.
    """
    is_known = ~np.isnan(windows)
    known_count = is_known.sum(2)
    errors = np.where(is_known, _winsorise(windows, known_count), 0)
    absolute_errors = np.abs(errors)

    # One matrix product gives both weighted means.
    both_weights = np.column_stack([weights, recent_weights])
    weight_sums = is_known @ both_weights
    mae, recent_mae = np.moveaxis(absolute_errors @ both_weights / weight_sums, 2, 0)
    weekday_sums = np.where(is_same_weekday, absolute_errors, 0).sum(2)
    weekday_counts = (is_known & is_same_weekday).sum(2)
    return ErrorStatistics(
        mae=np.where(known_count < _MIN_ERRORS, np.nan, mae),
        recent_mae=recent_mae,
        weekday_mae=weekday_sums / weekday_counts,
        bias=errors @ weights / weight_sums[..., 0],
        skew=(errors * absolute_errors) @ weights / (errors**2 @ weights),
    )


def _winsorise(windows: np.ndarray, known_count: np.ndarray) -> np.ndarray:
    """Clip the errors of each window, along the last axis, to a multiple of the largest that can't be an outlier.

    For example, of 56 known errors the 3 largest may be outliers, so all are clipped to 2.5 times the size of the
    fourth largest. With fewer than 7 errors nothing is clipped. `known_count` is each window's number of errors.

    The limit has no floor. If all errors but the possible outliers are 0, those become 0 too.
    """
    outlier_count = np.minimum(known_count // _ERRORS_PER_OUTLIER, _MAX_OUTLIERS)
    # In rising order and counted from 0, this is the place of the largest error that is no outlier: 52 of 56.
    rank = np.maximum(known_count - outlier_count - 1, 0)
    sorted_sizes = np.sort(np.abs(windows))  # NaN sorts last.
    limit = _WINSOR_RATIO * np.take_along_axis(sorted_sizes, rank[..., None], 2)
    return np.clip(windows, -limit, limit)
