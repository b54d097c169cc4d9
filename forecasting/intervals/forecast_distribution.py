"""The predictive distribution of one model: the quantiles of the load at each step, and of each day's peak.

A *scale* is the expected size of an error. Each step has one for errors above the forecast and one for errors below it.
A *scaled quantile* is a quantile of past errors, each divided by its own scale. The quantiles of the load are::

    forecast + scaled_quantile * (scale_above if scaled_quantile > 0 else scale_below)

Far ahead, they are blended with how the load varied in the same season of earlier years.

Arrays have the shape (rows, origins, steps) unless they say otherwise. An origin is the start of one forecast, a step
is one time step of its horizon, and a row holds the origins of one day. A *horizon day* is a whole day within one
forecast's horizon. A target is one step of one origin, and its actual is the load that was observed there. A row reads
only the actuals that are known by then. The constants are chosen defaults, and are not fitted.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from forecasting.intervals.covariates import Covariates, delay_columns
from forecasting.intervals.earlier_years import EarlierYears
from forecasting.intervals.empirical_quantiles import (
    empirical_quantiles,
    pool_trailing_rows,
    shrunk_quantiles,
)
from forecasting.intervals.error_distribution import ErrorDistribution
from forecasting.intervals.exceedance import mirror
from forecasting.intervals.scale_features import ScaleFeatures
from forecasting.intervals.settings import ErrorWindows

MIN_OBSERVED_SHARE = 0.9
"""A day's actual peak is known only if this share of the day was observed."""
_RELATIVE_MAE_RAMP = (0.6, 0.9)
"""The weight of earlier years rises from zero to its maximum as a ratio crosses this range: the model's mean absolute
error, divided by that of the earlier years' median.
"""
_MAX_EARLIER_YEARS_WEIGHT = 0.9
"""The earlier years never weigh more than this, so the model always counts a little."""
_FULL_WEIGHT_YEARS = 3
"""With fewer earlier years than this, their weight is reduced in proportion."""
_WEATHER_MEMORY_DAYS = 3
"""A model's knowledge of the weather fades over about this many days, and the weight of earlier years grows as fast."""
_PEAK_PRIOR_ERRORS = 3
"""The median of n errors of peaks is shrunk towards zero by the factor ``n / (n + _PEAK_PRIOR_ERRORS)``."""


class PeakQuantiles(NamedTuple):
    """The forecast of the peak of each whole day in the horizon.

    Attributes
    ----------
    steps : numpy.ndarray of shape (wanted rows, horizon days)
        The step of the horizon, from 0, at which the day's point forecast is highest.
    heights : numpy.ndarray of shape (probabilities, wanted rows, horizon days)
        The quantiles of the day's highest load.
    """

    steps: np.ndarray
    heights: np.ndarray


@dataclass(frozen=True)
class ForecastDistribution:
    """A model's point forecasts of one series, with the distribution of their errors.

    Attributes
    ----------
    forecasts, actual : numpy.ndarray
        The point forecasts and the observed load, with NaN where one is missing.
    centres : numpy.ndarray of shape (wanted rows, origins, steps)
        The forecasts that the quantiles surround. They are those of `forecasts`, unless these only lend their errors.
    covariates : Covariates
        The targets' calendar and weather. Its `delay_rows`, of shape (origins, steps), says how many rows later each
        actual is known. For daily forecasts from midnight, that is 1 on the first horizon day and 2 on the second.
    probabilities : numpy.ndarray of shape (probabilities,)
        The probabilities of the quantiles, in rising order.
    window_rows : int
        How many rows of known errors the scaled quantiles are taken from.
    first_row : int
        The first of the wanted rows, which get quantiles. The earlier rows only provide past errors.
    scale_features : ScaleFeatures
        The usual size of each step's error, and predictors of a larger or smaller one, such as a holiday.
    error_distribution : ErrorDistribution
        The scales that follow from those, and the scaled quantiles. Its `mean_scale` is the mean of the scales above
        and below the forecast, and covers the earlier rows too.
    """

    forecasts: np.ndarray
    actual: np.ndarray
    centres: np.ndarray
    covariates: Covariates
    probabilities: np.ndarray
    window_rows: int
    first_row: int
    scale_features: ScaleFeatures
    error_distribution: ErrorDistribution

    @classmethod
    def estimate(
        cls,
        forecasts: np.ndarray,
        actual: np.ndarray,
        *,
        members: np.ndarray | None,
        covariates: Covariates,
        probabilities: np.ndarray,
        windows: ErrorWindows,
        first_row: int,
    ) -> Self:
        """Estimate the distribution from past errors. For a combination of models, `members` holds their forecasts.

        `members` has the shape (members, rows, origins, steps), and is None for a single model. Where members disagree,
        the intervals widen. The scales are learned from `windows.scale_rows` rows of errors, and the scaled quantiles
        from `windows.shape_rows`.
        """
        errors = actual - forecasts
        scale_features = ScaleFeatures(forecasts, errors, members, covariates, windows.scale_rows)
        error_distribution = ErrorDistribution.estimate(
            errors,
            base_scale=scale_features.base_scale,
            features=scale_features.compute(),
            covariates=covariates,
            window_rows=windows.shape_rows,
            first_row=first_row,
            probabilities=probabilities,
        )
        return cls(
            forecasts=forecasts,
            actual=actual,
            centres=forecasts[first_row:],
            covariates=covariates,
            probabilities=probabilities,
            window_rows=windows.shape_rows,
            first_row=first_row,
            scale_features=scale_features,
            error_distribution=error_distribution,
        )

    def quantiles(self, earlier_years: EarlierYears | None) -> np.ndarray:
        """Return the quantiles of the load, in the shape (probabilities, wanted rows, origins, steps).

        They are the point forecast plus the quantiles of its error. With `earlier_years`, each is a weighted mean of
        that and the same quantile of the earlier years, which is known as quantile averaging or Vincentisation.

        `earlier_years` is None for a short horizon or a short series. Its arrays join rows and origins in one axis:

        - `quantiles` (probabilities, wanted rows * origins, steps): the load's quantiles, as earlier years suggest.
        - `median` (rows * origins, steps): the load's median, as earlier years suggest.
        - `year_counts` (rows * origins,): how many earlier years were sampled.
        - `lead_days` (steps,): the days from the end of the known data to each step.
        """
        quantiles = self.centres + self.error_distribution.quantiles()
        if earlier_years is not None:
            weight = self._weigh_earlier_years(earlier_years)
            adjustment = weight * (earlier_years.quantiles.reshape(quantiles.shape) - quantiles)
            # Where the earlier years or their weight are unknown, the model's own quantile stands.
            quantiles += np.where(np.isnan(adjustment), 0, adjustment)
        return widen_to_forecast(quantiles, self.probabilities, self.centres)

    def minimum_quantiles(self, day_steps: slice, steps_per_day: int, quantiles: np.ndarray) -> PeakQuantiles:
        """Forecast each day's lowest load, as the peak of the negated load. See `peak_quantiles` for the arguments."""
        negated_quantiles, probabilities = mirror(quantiles, self.probabilities)
        negated = replace(
            self,
            forecasts=-self.forecasts,
            actual=-self.actual,
            centres=-self.centres,
            probabilities=probabilities,
        )
        steps, heights = negated.peak_quantiles(day_steps, steps_per_day, negated_quantiles)
        return PeakQuantiles(steps, -heights[::-1])

    def peak_quantiles(self, day_steps: slice, steps_per_day: int, quantiles: np.ndarray) -> PeakQuantiles:
        """Forecast the time and the height of each day's peak. Each row must hold a single origin.

        The highest point forecast is usually below the actual peak, because noise makes peaks. So the peak gets a
        distribution of its own, from past errors of peaks: the highest actual minus the highest forecast of a horizon
        day. Its quantile is ``highest forecast + scaled_quantile * scale``, with the `mean_scale` of the step at which
        the forecast is highest. A peak is at least as high as every step of its day, so each quantile is then raised,
        where needed, to the highest of the same quantile over those steps.

        Parameters
        ----------
        day_steps : slice
            The steps of the horizon that make up whole days.
        quantiles : numpy.ndarray of shape (probabilities, wanted rows, 1, steps)
            The quantiles of the load at each step.
        """

        def split_into_days(values: np.ndarray) -> np.ndarray:
            """Return the values of each row's only origin, in the shape (rows, horizon days, steps of a day)."""
            return values[:, 0, day_steps].reshape(len(values), -1, steps_per_day)

        forecasts = split_into_days(self.forecasts)
        actual = split_into_days(self.actual)
        scales = split_into_days(self.error_distribution.mean_scale)

        # These have the shape (rows, horizon days). A day that lacks any step's forecast gets NaN for its peak.
        _, past_peak_scale = _find_peak_steps(forecasts, scales)
        scaled_errors = (find_actual_peaks(actual) - forecasts.max(2)) / past_peak_scale

        # A day's peak is known once its last step is. For row r and horizon day d, the newest error that is known is
        # known_errors[r, d] = scaled_errors[r - peak_delay_rows[d], d], or NaN if there is no such row.
        last_step_of_each_day = slice(steps_per_day - 1, None, steps_per_day)
        peak_delay_rows = self.covariates.delay_rows[0, day_steps][last_step_of_each_day]
        known_errors = delay_columns(scaled_errors, peak_delay_rows)
        scaled_quantiles = self._estimate_scaled_peak_quantiles(known_errors)

        centres = split_into_days(self.centres)
        steps_into_day, peak_scale = _find_peak_steps(centres, scales[self.first_row :])
        heights = centres.max(2) + scaled_quantiles[..., None] * peak_scale
        highest_step_quantiles = quantiles[:, :, 0, day_steps].reshape(*heights.shape, steps_per_day).max(3)
        day_starts = day_steps.start + steps_per_day * np.arange(steps_into_day.shape[1])
        return PeakQuantiles(day_starts + steps_into_day, np.fmax(heights, highest_step_quantiles))

    def _estimate_scaled_peak_quantiles(self, known_errors: np.ndarray) -> np.ndarray:
        """Return the quantiles of the scaled errors of past peaks, in the shape (probabilities, wanted rows).

        `known_errors`, of the shape (rows, horizon days), holds the newest errors that are known at each row.

        A short history gives unsteady quantiles, so `shrunk_quantiles` returns ``w * empirical + (1 - w) * t``, where t
        is the quantile of Student's t distribution, and ``w = n / (n + 8)`` for n rows' worth of errors. It takes
        `window_rows` to convert a count of errors to rows. The t distribution is centred on zero, and the errors of
        peaks are not. So their median, itself shrunk towards zero, is taken out first, and added back afterwards.
        """
        # A row's sample pools the errors of its last `window_rows` rows. The samples have the shape
        # (wanted rows, window_rows * horizon days).
        samples = pool_trailing_rows(known_errors, self.window_rows)[self.first_row :]
        sample_sizes = (~np.isnan(samples)).sum(1)
        median = empirical_quantiles(samples, sample_sizes, np.array([0.5]))[0]
        centre = np.where(sample_sizes > 0, median, 0) * sample_sizes / (sample_sizes + _PEAK_PRIOR_ERRORS)
        return centre + shrunk_quantiles(samples - centre[:, None], self.window_rows, self.probabilities)

    def _weigh_earlier_years(self, earlier_years: EarlierYears) -> np.ndarray:
        """Return the weight of the earlier years' quantiles at each target of the wanted rows.

        The weight is high where the model has recently done little better than their median, where several years are
        known, and far ahead. This rule is the project's own heuristic. The result has the shape
        (wanted rows, origins, steps), and the method `quantiles` lists the arrays of `earlier_years`.
        """
        errors_of_median = self.actual - earlier_years.median.reshape(self.actual.shape)
        relative_mae = self.scale_features.relative_mae(errors_of_median)[self.first_row :]
        year_counts = earlier_years.year_counts.reshape(*self.actual.shape[:2], 1)[self.first_row :]

        # Each of the three factors lies between 0 and 1. They grow with the model's mean absolute error against that of
        # the median, with the number of earlier years, and with the days from the end of the data to the target.
        weight = np.interp(relative_mae, _RELATIVE_MAE_RAMP, (0, _MAX_EARLIER_YEARS_WEIGHT))
        weight *= np.minimum(year_counts / _FULL_WEIGHT_YEARS, 1)
        weight *= 1 - np.exp(-earlier_years.lead_days / _WEATHER_MEMORY_DAYS)
        return weight


def _find_peak_steps(forecasts: np.ndarray, scales: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the step of each day's highest forecast, and the scale there. The last axis of both arrays holds a day."""
    steps = np.where(np.isnan(forecasts), -np.inf, forecasts).argmax(2)
    return steps, np.take_along_axis(scales, steps[..., None], 2)[..., 0]


def find_actual_peaks(actual: np.ndarray) -> np.ndarray:
    """Return the highest load along the last axis, which holds a day, or NaN if too much of that day is missing."""
    is_observed = (~np.isnan(actual)).mean(-1) >= MIN_OBSERVED_SHARE
    return np.where(is_observed, np.fmax.reduce(actual, -1), np.nan)


def widen_to_forecast(quantiles: np.ndarray, probabilities: np.ndarray, forecasts: np.ndarray) -> np.ndarray:
    """Widen `quantiles` in place, so that the point `forecasts` lie between the quartiles, and return them.

    A biased model's errors could otherwise put a whole interval to one side of its forecast. This way every central
    interval of 50% or more holds the forecast. `quantiles` has the shape of `forecasts` after its first axis.
    """
    is_low = probabilities <= 0.25
    is_high = probabilities >= 0.75
    quantiles[is_low] = np.minimum(quantiles[is_low], forecasts)
    quantiles[is_high] = np.maximum(quantiles[is_high], forecasts)
    return quantiles
