"""The expected load and the variance of its error, estimated from a forecast's past out-of-sample errors.

Most models forecast a value near the median. The mean of a spiky load lies well above that, so such forecasts add up to
too little energy. The expected load is the forecast plus its expected error::

    mean = forecast + shrinkage * bias
    shrinkage = max(0, 1 - 1 / t ** 2)

The bias is the mean past error around that step of the horizon, and t is the t statistic of the days' mean errors. This
positive-part James-Stein rule leaves a forecast alone unless it has really run high or low. A single wild
day has a t near 1, and so moves nothing. The constants were chosen on data from before the benchmarks' test periods.

Arrays have the shape (rows, origins, steps). An origin is the start of one forecast, a step is one time step of its
horizon, and a row holds the origins of one day. `ResidualLayout` says how many rows later a row's errors are known.
"""

from typing import NamedTuple

import numpy as np

from forecasting.derived.contract import DerivedNeeds
from forecasting.derived.residuals import ResidualLayout
from forecasting.intervals.covariates import MIN_KERNEL_STEPS, gaussian_kernel
from forecasting.series.averages import exponential_weights, mean_ignoring_nan, moving_mean
from forecasting.settings import Duration

_WINDOW = Duration("84d")
_MIN_WINDOW_ROWS = 20
_BIAS_HALF_LIFE_SHARE = 0.7
"""In the bias, an error counts half once its age is this share of the window."""
_VARIANCE_HALF_LIFE_SHARE = 0.25
"""In the variance, which changes faster, an error counts half once its age is this share of the window."""
_SMOOTHING_HOURS = 2
"""Both are smoothed along the horizon by a Gaussian kernel with this standard deviation."""
_MIN_ROWS = 3
"""No bias is corrected until this many rows of errors are known."""
_UNKNOWN_ERROR_SHARE = 0.3
"""Until any error is known, the error's standard deviation is taken to be this share of the forecast's size."""


class ExpectedValue(NamedTuple):
    """The expected load, and the variance of its error. Both arrays have the same shape."""

    mean: np.ndarray
    variance: np.ndarray


def list_needs(layout: ResidualLayout) -> DerivedNeeds:
    """Declare how many earlier rows of forecasts `estimate_expected_value` learns from."""
    return DerivedNeeds(earlier_rows=layout.count_rows(_WINDOW, _MIN_WINDOW_ROWS) + layout.delay_rows)


def estimate_expected_value(
    forecasts: np.ndarray,
    actual: np.ndarray,
    *,
    layout: ResidualLayout,
    first_row: int,
    steps_per_hour: float,
    corrects_bias: bool = True,
) -> ExpectedValue:
    """Return the expected load and the variance for the rows from `first_row` on. Earlier rows only provide errors.

    `forecasts` and `actual` are NaN where a value is missing. Without `corrects_bias`, the mean is the forecast itself.
    """
    window_rows = layout.count_rows(_WINDOW, _MIN_WINDOW_ROWS)
    kernel = gaussian_kernel(max(_SMOOTHING_HOURS * steps_per_hour, MIN_KERNEL_STEPS))
    errors = actual - forecasts
    is_known = ~np.isnan(errors)
    known_errors = np.where(is_known, errors, 0)

    def add_up(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return for each wanted row the weighted sum of `values` over the newest rows that are known at that row."""
        return layout.known_windows(values, window_rows, fill_value=0.0)[first_row:] @ weights

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = add_up(values, weights) / add_up(is_known, weights)
        return moving_mean(means, kernel, axis=2)

    wanted = forecasts[first_row:]
    with np.errstate(invalid="ignore", divide="ignore"):
        variance_weights = exponential_weights(window_rows, _VARIANCE_HALF_LIFE_SHARE * window_rows)
        variance = average(known_errors**2, variance_weights)
        size = mean_ignoring_nan(np.abs(wanted), axis=2)[..., None]
        variance = np.where(np.isnan(variance), (_UNKNOWN_ERROR_SHARE * size) ** 2, variance)
        if not corrects_bias:
            return ExpectedValue(wanted, variance)

        bias_weights = exponential_weights(window_rows, _BIAS_HALF_LIFE_SHARE * window_rows)
        row_errors = mean_ignoring_nan(errors.reshape(len(errors), -1), axis=1)
        windows = layout.known_windows(row_errors, window_rows)[first_row:]
        shrinkage = _compute_shrinkage(windows, bias_weights, overlap=layout.delay_rows)
        correction = shrinkage[:, None, None] * average(known_errors, bias_weights)
    return ExpectedValue(wanted + np.nan_to_num(correction), variance)


def _compute_shrinkage(row_errors: np.ndarray, weights: np.ndarray, overlap: int) -> np.ndarray:
    """Return ``max(0, 1 - 1 / t ** 2)`` for each line of `row_errors`, which has the shape (wanted rows, window rows).

    The weights give the effective sample size of Kish. That is divided by `overlap`, the number of successive rows
    whose forecasts cover the same days, and so err alike.
    """
    is_known = ~np.isnan(row_errors)
    weight_sums = is_known @ weights
    mean = np.nan_to_num(row_errors) @ weights / weight_sums
    variance = np.nan_to_num(row_errors - mean[:, None]) ** 2 @ weights / weight_sums
    sample_size = weight_sums**2 / (is_known @ weights**2)
    squared_standard_error = variance * overlap / (sample_size - 1)
    shrinkage = np.clip(1 - squared_standard_error / mean**2, 0, 1)
    return np.where(is_known.sum(1) >= _MIN_ROWS, shrinkage, 0)
