"""The usual size of a model's error at each step, and the features that say when it will be larger or smaller.

`ErrorDistribution` sizes prediction intervals by ``base_scale * exp(sum(effect * feature))``. The features are this
project's own. The hours over which they are smoothed, their dampings and their caps are chosen defaults; only their
effects, in `error_distribution.py`, are fitted. Smoothing along the steps lets neighbouring steps share their few
errors.

Arrays have the shape (rows, origins, steps) unless they say otherwise. An origin is the start of one forecast, a step
is one time step of its horizon, and a row holds the origins of one day. With one forecast a day, the shape is thus
(days, 1, steps). A target is one step of one origin, and its actual is the load that was observed there. A row reads
only the errors that are known by then.
"""

from functools import cached_property

import numpy as np

from forecasting.intervals.covariates import MIN_KERNEL_STEPS, Covariates, gaussian_kernel
from forecasting.intervals.error_statistics import summarise_errors
from forecasting.series.averages import exponential_weights, mean_ignoring_nan, trailing_mean

_MAX_FEATURE = 2.0
"""Each feature is clipped to plus and minus this, which bounds its effect on the scale."""
_MAX_LAST_ERROR = 10
"""The last error counts as at most this many times the base scale."""
_FLOOR_SHARE = 0.05
"""This share of the mean over all steps is added to each step's mean, so that none is close to zero."""
_RISE_UNIT = 3
"""The feature ``rise`` is 1 where the forecast is this many times the base scale above the earlier forecasts."""
_TINY = 1e-300
"""This keeps the logarithm finite where all errors are zero."""


class ScaleFeatures:
    """The predictors of the size of one model's errors.

    Parameters
    ----------
    forecasts : numpy.ndarray
        The model's point forecasts.
    errors : numpy.ndarray
        The actual load minus the forecasts, with NaN where either is missing.
    members : numpy.ndarray of shape (members, rows, origins, steps), optional
        The forecasts of the models that this one combines, if it is a combination.
    covariates : Covariates
        The targets' types of day and weather, and in `delay_rows` how many rows later each error is known. Its
        `newest_known` delays an array by that much. Its `smooth` averages along the steps with a Gaussian kernel, whose
        standard deviation is `hours`.
    window_rows : int
        Each row reads this many rows of known errors, and no more. The oldest counts about a quarter of the newest.
    """

    def __init__(
        self,
        forecasts: np.ndarray,
        errors: np.ndarray,
        members: np.ndarray | None,
        covariates: Covariates,
        window_rows: int,
    ) -> None:
        self._forecasts = forecasts
        self._members = members
        self._covariates = covariates
        self._known_errors = covariates.newest_known(errors)
        self._weights = exponential_weights(window_rows, half_life=window_rows / 2)

        # For each origin and step, and each place of its window (oldest first), how many rows earlier that error was
        # made. The shape is (origins * steps, window rows).
        rows_before_target = np.arange(window_rows)[::-1] + covariates.delay_rows.reshape(-1, 1)
        is_same_weekday = rows_before_target % covariates.rows_per_week == 0
        # These are rolling means over each window, with outliers clipped. `mae` is the mean absolute error.
        self._statistics = summarise_errors(self._known_errors, self._weights, is_same_weekday)

    @cached_property
    def base_scale(self) -> np.ndarray:
        """The usual size of each step's error, in the load's unit. It is NaN until a week of errors is known.

        This is the mean absolute error with outliers clipped, plus a floor, and with its logarithm smoothed over about
        an hour of steps.
        """
        mae = self._statistics.mae
        floor = _FLOOR_SHARE * mean_ignoring_nan(mae.reshape(len(mae), -1), axis=1)[:, None, None] + _TINY
        # A step that has had too few readings follows its neighbours.
        filled_mae = np.where(np.isnan(mae), self._covariates.smooth(mae, hours=6), mae)
        return np.exp(self._smooth_keeping_slope(np.log(filled_mae + floor)))

    def compute(self) -> dict[str, np.ndarray]:
        """Return each feature that applies to this model and series, by name. Each is about zero on a usual day.

        A feature that can't be computed yet is zero there, and so has no effect.
        """
        features = self._error_features() | self._forecast_features()
        for day_type, is_of_type in self._covariates.day_types.items():
            features[day_type] = is_of_type.astype(float)

        if self._members is not None:
            # The members of a combination tend to disagree where the load is hard to forecast.
            disagreement = mean_ignoring_nan(np.abs(self._members - self._forecasts), axis=0)
            features["disagreement"] = self._log_ratio_to_usual(disagreement, hours=2)
            features["daily_disagreement"] = self._log_ratio_to_usual(disagreement, hours=12)

        # Each anomaly is how far an input, such as temperature, lies from its mean in the week before the forecast.
        anomalies = self._covariates.weather_anomalies
        if anomalies:
            # The most unusual input counts. Weather that is calmer than usual narrows nothing.
            log_ratios = [self._log_ratio_to_usual(anomaly, hours=3) for anomaly in anomalies]
            features["weather"] = np.fmax.reduce(log_ratios, initial=0)

        return {
            name: np.clip(np.where(np.isnan(feature), 0, feature), -_MAX_FEATURE, _MAX_FEATURE)
            for name, feature in features.items()
        }

    def relative_mae(self, other_errors: np.ndarray) -> np.ndarray:
        """Return the model's recent mean absolute error divided by that of another forecast's `other_errors`.

        Both means cover the same targets, and about half a day of steps to either side of each step.
        """
        model_sizes = np.abs(self._known_errors)
        other_sizes = np.abs(self._covariates.newest_known(other_errors))
        has_both = np.isfinite(model_sizes) & np.isfinite(other_sizes)

        def smoothed_mean(sizes: np.ndarray) -> np.ndarray:
            means = trailing_mean(np.where(has_both, sizes, np.nan), self._weights)
            return self._covariates.smooth(means, hours=12)

        return smoothed_mean(model_sizes) / smoothed_mean(other_sizes)

    def _error_features(self) -> dict[str, np.ndarray]:
        """Return the features that compare the last errors with the base scale, and those of the errors' direction.

        ``last_error``, ``recent_errors`` and ``weekday_errors`` are log ratios to the base scale: of the newest known
        error's size, of the mean size over the last two weeks, and of that on the target's weekday. ``bias`` is the
        mean error in units of the base scale. ``skew`` runs from -1 to 1, and says which sign the large errors had.
        """
        smooth = self._covariates.smooth
        statistics = self._statistics
        base_scale = self.base_scale
        last_error = np.minimum(np.abs(self._known_errors) / base_scale, _MAX_LAST_ERROR)
        return {
            "last_error": _damped_log(smooth(last_error, hours=2), damping=0.5),
            "recent_errors": _damped_log(smooth(statistics.recent_mae / base_scale, hours=2), damping=0.2),
            "weekday_errors": _damped_log(smooth(statistics.weekday_mae / base_scale, hours=2), damping=0.2),
            "bias": smooth(statistics.bias / base_scale, hours=2),
            "skew": smooth(statistics.skew, hours=2),
        }

    def _forecast_features(self) -> dict[str, np.ndarray]:
        """Return the features that say how unusual the forecast itself is.

        ``magnitude`` is the log ratio of its absolute value to that of the earlier forecasts of the same step, and
        ``rise`` is its difference from them. ``novelty`` is high where it is unusually far from the naive forecast,
        which only repeats recent days.
        """
        smooth = self._covariates.smooth
        forecasts = self._forecasts
        base_scale = self.base_scale
        usual_level = self._mean_of_earlier_rows(forecasts)
        usual_magnitude = self._mean_of_earlier_rows(np.abs(forecasts))
        # Adding the base scale keeps the ratio near 1 where both values are within an error of zero.
        magnitude_ratio = (np.abs(forecasts) + base_scale) / (usual_magnitude + base_scale)
        return {
            "magnitude": smooth(np.log(magnitude_ratio), hours=1),
            "rise": smooth((forecasts - usual_level) / base_scale, hours=2) / _RISE_UNIT,
            "novelty": self._log_ratio_to_usual(np.abs(forecasts - self._covariates.naive_forecast), hours=3),
        }

    def _log_ratio_to_usual(self, values: np.ndarray, hours: float) -> np.ndarray:
        """Smooth non-negative `values` over `hours`, and return the damped log ratio to their mean in earlier rows.

        That mean gets a floor, so that a step at which it is almost zero does not give a huge ratio.
        """
        smoothed = self._covariates.smooth(values, hours)
        usual = self._mean_of_earlier_rows(smoothed)
        return _damped_log(smoothed / (usual + _FLOOR_SHARE * usual.mean(2, keepdims=True)), damping=0.3)

    def _mean_of_earlier_rows(self, values: np.ndarray) -> np.ndarray:
        """Return the exponentially weighted mean of `values` over the window that ends just before each row."""
        previous_rows = np.concatenate([np.full_like(values[:1], np.nan), values[:-1]])
        return trailing_mean(previous_rows, self._weights)

    def _smooth_keeping_slope(self, values: np.ndarray) -> np.ndarray:
        """Smooth `values` over an hour of steps, without flattening their slope at the ends of the horizon.

        Errors grow fastest in the first steps. So both ends are first extended by point reflection, which continues
        their slope.
        """
        step_count = values.shape[2]
        # This is the kernel of one hour that `smooth` will use. Each end is extended by its radius, if there are enough
        # steps.
        kernel = gaussian_kernel(max(self._covariates.steps_per_hour, MIN_KERNEL_STEPS))
        margin = min(step_count - 1, len(kernel) // 2)
        # Point reflection through the end value v[0] gives v[-k] = 2 * v[0] - v[k], and likewise at the other end. With
        # a margin of 2, [1, 3, 4] becomes [-2, -1, 1, 3, 4, 5, 7].
        before = 2 * values[..., :1] - values[..., margin:0:-1]
        after = 2 * values[..., -1:] - values[..., -2 : -margin - 2 : -1]
        smoothed = self._covariates.smooth(np.concatenate([before, values, after], axis=2), hours=1)
        return smoothed[..., margin : margin + step_count]


def _damped_log(ratios: np.ndarray, damping: float) -> np.ndarray:
    """Return ``log((ratio + damping) / (1 + damping))``, which is zero at a ratio of 1 and finite at a ratio of 0.

    A larger `damping` pulls the result towards zero, which suits a noisier ratio.
    """
    return np.log((ratios + damping) / (1 + damping))
