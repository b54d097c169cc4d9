"""Estimating a series' quantiles and daily peaks from past errors, and its chances of passing its ratings.

The distribute stage calls this. An origin is the start of one forecast, and a step is one place in its horizon. Only
the wanted origins, which the run was asked for, get quantiles. The plan's earlier origins just provide past errors.

The errors are those of a model's own forecast for that very series, so each level of a hierarchy is calibrated by
itself, and asking for means changes no quantile. A level shift is a lasting change of the load, such as a switched
feeder. A level-adjusted forecast has its errors measured without those, so that a shift does not distort its intervals.

`points` holds the point forecasts by name, the series' `plan` (its data and its origins), and its `outcomes`: the
actual load at each origin and step, the level shifts known at each origin, and a naive forecast that only repeats
recent days (`plausibility.fallback_forecast`).
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting.engine.chances import ChanceEstimator, DailyExtremes
from forecasting.engine.conversion import QuantileConverter
from forecasting.engine.covariates import build_covariates
from forecasting.engine.points import PointForecast, PointForecasts
from forecasting.engine.rows import Peaks
from forecasting.ensembles.long_range import LongRange, blend
from forecasting.intervals import exceedance
from forecasting.intervals.covariates import Covariates
from forecasting.intervals.earlier_years import EarlierYears
from forecasting.intervals.empirical_quantiles import student_t4_quantiles
from forecasting.intervals.forecast_distribution import ForecastDistribution, widen_to_forecast
from forecasting.intervals.missing_readings import estimate_scales_after_long_gaps, find_widening
from forecasting.intervals.model_quantiles import calibrate_quantiles, interpolate_quantiles
from forecasting.intervals.settings import ErrorWindows, Intervals, parse_probability


class Estimates(NamedTuple):
    """What the distribution of one forecast gives, for all of the plan's origins. Matrices are (origins, steps).

    Attributes
    ----------
    bounds : dict
        A matrix for each of the study's interval bounds and quantiles, such as ``lo_80``.
    chances : dict
        A matrix for each column that comes from the series' ratings, such as ``p_above``, if the study has any.
    peaks : Peaks, optional
        The forecast of each day's peak. There is none if the horizon holds no whole day, if origins are less than a day
        apart, or if the data is daily.
    """

    bounds: dict[str, np.ndarray]
    chances: dict[str, np.ndarray]
    peaks: Peaks | None


class QuantileEstimator:
    """The maker of quantiles for all forecasts of one series, which share its calendar, weather and earlier years.

    The package `intervals` takes arrays of the shape (days, origins of a day, steps), and calls such a day a row. That
    is what "row" means in this class, which converts to that shape and back. `intervals` is the study's settings, whose
    `columns` name the quantiles that are wanted, such as ``lo_80`` and ``q_0.1``. If the study `has_ratings`, every
    series also gets each day's minimum and the columns of the chances, which are empty where it has no limit.
    """

    def __init__(self, points: PointForecasts, intervals: Intervals, has_ratings: bool = False) -> None:
        self._points = points
        self._plan = points.plan
        self._outcomes = points.outcomes
        self._rolling_origins = points.plan.prepared.rolling_origins
        self._intervals = intervals
        self._has_ratings = has_ratings
        # The median is always needed, as the forecast of each day's peak. The chances need two quantiles at least.
        probabilities = [0.5, *map(parse_probability, intervals.columns)]
        if has_ratings:
            probabilities += list(
                exceedance.PROBABILITIES if points.plan.role.ratings else exceedance.PROBABILITIES[:1]
            )
        self._probabilities = np.unique(probabilities)
        # The rows before that of the first wanted origin only provide past errors, and get no quantiles.
        self._first_row = points.plan.first_wanted_row
        self._wanted = points.plan.wanted_rows
        self._earlier_years_by_grid: dict[int, EarlierYears | None] = {}

    def estimate(self, name: str) -> Estimates:
        """Return the quantiles, the peaks and the chances of the forecast `name`.

        The quantiles come from the forecast's past errors, unless the model gives quantiles of its own. The errors then
        only calibrate those. The peaks always come from past errors.
        """
        forecast = self._points.forecasts[name]
        day_steps = self._rolling_origins.whole_day_steps
        steps_per_day = self._rolling_origins.clock.per_day
        # Dividing by zero and NaN are routine here, since errors are missing wherever a reading or a forecast is.
        with np.errstate(all="ignore"):
            distribution = self.estimate_distribution(forecast)
            wanted_forecasts = distribution.centres
            if forecast.quantiles is None:
                quantiles = distribution.quantiles(self._earlier_years(forecast.level_adjusted))
                if forecast.long_range:
                    quantiles = self._blend_long_range(quantiles, forecast.long_range, wanted_forecasts)
            else:
                own_quantiles = self._calibrate_model_quantiles(forecast, distribution)
                quantiles = widen_to_forecast(own_quantiles, self._probabilities, wanted_forecasts)

            prepared = self._plan.prepared
            grid = prepared.adjusted_grid if forecast.level_adjusted else prepared.grid
            cutoffs = self._plan.cutoffs[self._wanted]
            scales = distribution.error_distribution.mean_scale[self._first_row :]
            if np.isnan(quantiles).any():
                gap_scales = estimate_scales_after_long_gaps(grid, cutoffs).reshape(*scales.shape[:2], 1)
                distances = student_t4_quantiles(self._probabilities)[:, None, None, None] * gap_scales
                quantiles = np.where(np.isnan(quantiles), wanted_forecasts + distances, quantiles)
                scales = np.where(np.isnan(scales), gap_scales, scales)
            widening = find_widening(grid, cutoffs, self._rolling_origins.leads, self._join_rows(scales))

            daily_quantiles = []
            if day_steps is not None:
                daily_quantiles.append(distribution.peak_quantiles(day_steps, steps_per_day, quantiles))
                if self._has_ratings:
                    daily_quantiles.append(
                        distribution.minimum_quantiles(day_steps, steps_per_day, quantiles)
                    )

        converter = QuantileConverter(
            self._points, name, self._probabilities, self._join_rows(wanted_forecasts), widening
        )
        load = converter.convert(self._join_rows(quantiles))
        extremes = [
            converter.convert_extremes(daily, load, sign)
            for daily, sign in zip(daily_quantiles, (1, -1), strict=False)
        ]
        return self._name_columns(name, load, extremes)

    def estimate_distribution(self, forecast: PointForecast) -> ForecastDistribution:
        """Estimate the distribution of a forecast from its past errors, without level shifts if it asks for that."""
        outcomes = self._outcomes
        covariates = self._covariates
        shape_by_row = covariates.naive_forecast.shape
        centres, actual = forecast.pair_with_actual(outcomes)
        values, _ = forecast.for_errors().pair_with_actual(outcomes)
        if not forecast.level_adjusted:
            # The covariates' naive forecast has no level shifts, but this forecast is at the load's real level.
            naive_forecast = outcomes.level_shift.restore(outcomes.plausibility.fallback_forecast)
            covariates = replace(covariates, naive_forecast=naive_forecast.reshape(shape_by_row))
        distribution = ForecastDistribution.estimate(
            values.reshape(shape_by_row),
            actual.reshape(shape_by_row),
            members=None if forecast.members is None else forecast.members.reshape(-1, *shape_by_row),
            covariates=covariates,
            probabilities=self._probabilities,
            windows=self._find_windows(forecast),
            first_row=self._first_row,
        )
        return replace(distribution, centres=centres.reshape(shape_by_row)[self._first_row :])

    def _find_windows(self, forecast: PointForecast) -> ErrorWindows:
        layout = self._rolling_origins.residual_layout
        return self._intervals.error_windows(layout, is_calibration=forecast.quantiles is not None)

    def _calibrate_model_quantiles(
        self, forecast: PointForecast, distribution: ForecastDistribution
    ) -> np.ndarray:
        """Return a model's own quantiles at the study's probabilities, as (probabilities, rows, origins, steps)."""
        assert forecast.quantiles
        probabilities, values, needs_calibration = forecast.quantiles
        values = values.reshape(len(values), *distribution.actual.shape)
        if not needs_calibration:
            return interpolate_quantiles(values[:, self._first_row :], probabilities, self._probabilities)
        quantiles = calibrate_quantiles(
            values,
            probabilities,
            self._probabilities,
            actual=distribution.actual,
            layout=self._rolling_origins.residual_layout,
            window_rows=sum(self._find_windows(forecast)),
        )
        return quantiles[:, self._first_row :]

    def _blend_long_range(
        self, quantiles: np.ndarray, long_range: LongRange, centres: np.ndarray
    ) -> np.ndarray:
        """Return the wanted rows' `quantiles` of a combination, blended with those of its long-range model."""
        far_quantiles = interpolate_quantiles(
            long_range.quantiles[:, self._wanted], long_range.probabilities, self._probabilities
        )
        blended = blend(self._join_rows(quantiles), far_quantiles, long_range.weights[self._wanted])
        return widen_to_forecast(blended.reshape(quantiles.shape), self._probabilities, centres)

    def _join_rows(self, values: np.ndarray) -> np.ndarray:
        """Turn the shape (..., rows, origins of a row, steps) into (..., origins, steps)."""
        return values.reshape(*values.shape[:-3], -1, values.shape[-1])

    def _name_columns(self, name: str, load: np.ndarray, extremes: list[DailyExtremes]) -> Estimates:
        """Return the columns for all of the plan's origins, given the wanted ones' quantiles of the forecast `name`.

        `extremes` is empty, or holds the daily peaks, or those and the daily minima. Until enough errors are known for
        their quantiles, the curve's own extremes stand in for the medians.
        """
        published = self._points.published(name)[self._wanted]
        interval_columns: dict[str, np.ndarray] = {}
        day_columns: dict[str, np.ndarray] = {}
        if extremes:
            # The day's highest load is at least that of any one time, so its median is at least the curve's maximum.
            curve_maximum = np.take_along_axis(published, extremes[0].steps, 1)
            peak_quantiles = extremes[0].quantiles.copy()
            upper_half = peak_quantiles[self._probabilities.searchsorted(0.5) :]
            np.maximum(upper_half, curve_maximum, out=upper_half)
            day_columns["peak"] = np.fmax(upper_half[0], curve_maximum)
            day_columns |= self._pick_bounds(peak_quantiles)
        if self._has_ratings:
            windows = self._find_windows(self._points.forecasts[name])
            estimator = ChanceEstimator(self._points, self._probabilities, windows.shape_rows)
            interval_columns, day_chances = estimator.estimate(name, load, extremes)
            if extremes:
                median = extremes[1].quantiles[self._probabilities.searchsorted(0.5)]
                day_columns["minimum"] = np.fmin(median, np.take_along_axis(published, extremes[1].steps, 1))
                day_columns |= day_chances

        peaks = None
        if extremes:
            # The origins before the first wanted row get step 0 as a placeholder, and never reach the table.
            steps = [np.pad(daily.steps, ((self._wanted.start, 0), (0, 0))) for daily in extremes]
            peaks = Peaks(steps[0], self._pad(day_columns), *steps[1:])
        return Estimates(self._pad(self._pick_bounds(load)), self._pad(interval_columns), peaks)

    def _pick_bounds(self, quantiles: np.ndarray) -> dict[str, np.ndarray]:
        """Return the quantile that belongs to each of the study's columns, such as ``lo_80``."""
        return {
            column: quantiles[self._probabilities.searchsorted(parse_probability(column))]
            for column in self._intervals.columns
        }

    def _pad(self, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Give each matrix of the wanted rows NaN for the plan's origins before them."""
        return {name: self._plan.pad_wanted_rows(matrix) for name, matrix in columns.items()}

    @cached_property
    def _covariates(self) -> Covariates:
        """The calendar, weather and naive forecast that predict an error's size. That forecast has no level shifts."""
        return build_covariates(self._plan, self._outcomes.plausibility.fallback_forecast)

    def _earlier_years(self, level_adjusted: bool) -> EarlierYears | None:
        """Return the load's distribution at the same season of earlier years, which steadies quantiles far ahead.

        The result is None for a short horizon or under a year of load. It is cached by the grid's identity, since a
        series without level shifts has the very same object as its plain and its level-adjusted grid.
        """
        prepared = self._plan.prepared
        grid = prepared.adjusted_grid if level_adjusted else prepared.grid
        if id(grid) not in self._earlier_years_by_grid:
            self._earlier_years_by_grid[id(grid)] = EarlierYears.from_grid(
                grid,
                cutoffs=self._plan.cutoffs,
                leads=self._rolling_origins.leads,
                probabilities=self._probabilities,
                first_wanted=self._wanted.start,
            )
        return self._earlier_years_by_grid[id(grid)]
