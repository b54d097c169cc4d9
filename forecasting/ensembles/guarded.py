"""The combination behind the model `auto`, which checks that its members are plausible and has fallbacks.

`auto` is the default model. It is a weighted mean of several models, its members, and runs unattended, so it must give
a sane forecast whatever a member does. The guards are this project's own heuristics. Their constants are chosen
defaults, and are not fitted.

An origin is the start of one forecast, and a step is one interval of its horizon. Its cutoff is the time step (slot) at
which its data ends. Past errors are arranged in rows: a row holds the origins of one day, and has a column for each
pair of origin and step. A row's errors are known only some rows later, so `layout.known_windows` gives each row the
newest rows that are known by then, and `layout.known_mean` their weighted mean.

`PlausibilityBounds` holds the `low` and `high` of the load in the year before each origin, and a `fallback_forecast`
that repeats recent days. `inputs.grid` holds the load of the slots from its `start` up to its `stop`.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from forecasting.derived.contract import (
    COLD_START,
    FALLBACK_FORECAST,
    MEMBER_LEFT_OUT,
    DerivedForecast,
    DerivedInputs,
    DerivedNeeds,
)
from forecasting.derived.plausibility import MIN_MARGIN, RANGE_DAYS, PlausibilityBounds
from forecasting.derived.residuals import ResidualLayout
from forecasting.ensembles.cold_start import forecast_cold_start
from forecasting.ensembles.combination import Combination
from forecasting.ensembles.intermittent import snap_to_idle
from forecasting.ensembles.temporary_level import ERROR_DAYS, follow_present_level
from forecasting.ensembles.weights import WeightingOptions
from forecasting.series.averages import exponential_weights, mean_ignoring_nan, median_ignoring_nan
from forecasting.settings import Duration

_COLD_START_DAYS = 1
"""A new series gets a forecast once it has this many days of load."""
_OUTLIER_DISTANCE_RATIO = 6.0
"""An outlying member is more than this many times as far from the median forecast as the typical member is."""
_OUTLIER_SHARE_OF_RANGE = 0.1
"""An outlying member is also further from the median forecast than this share of the load's range."""
_CONFIRMING_SHARE = 0.75
"""Two members confirm each other if they are nearer than this share of each one's distance from the median forecast."""
_BIAS_SHARE = 0.35
"""This share of a member's estimated bias is corrected. The estimate is noisy, so it is trusted only in part."""
_BIAS_HALF_LIFE_SHARE = 0.25
"""In the estimate of the bias, an error counts half once its age is this share of the window."""
_MAX_ERROR_SIZE_RATIO = 2
"""In the estimate of the bias, a column's mean absolute error counts as at most this many times the median row's."""


class GuardedCombination(Combination):
    """A combination that leaves out implausible members, and still forecasts if none is left or the series is new.

    It also corrects a part of each member's recent bias, follows a load that has lately changed its level, and
    forecasts an intermittent load as idle where that is the likelier state.
    """

    # A member with over twice the best one's error gets no weight. Beside members that read the weather, the weight of
    # one that does not would be noise. A row counts half once its age is half the window.
    _weighting: ClassVar[WeightingOptions] = WeightingOptions(
        shrinkage=0.01, max_error_ratio=2.0, half_life_share=0.5, aims_at_absolute_error=True, sharpness=1.3
    )
    # Until errors are known, the members that need no fit on the series have this share of the weight.
    _zero_shot_prior: ClassVar[float] = 0.7

    def needs(self, layout: ResidualLayout) -> DerivedNeeds:
        """Declare the members' earlier forecasts, and the year of level-adjusted load that the guards read.

        Level-adjusted means without lasting changes such as a switched feeder, after which the past range would not
        apply.
        """
        needs = super().needs(layout)
        # The rule for temporary levels reads this combination's own last forecasts, which have weights of their own.
        own_rows = ERROR_DAYS + layout.delay_rows
        return replace(
            needs,
            earlier_rows=needs.earlier_rows + own_rows,
            load_days=RANGE_DAYS,
            level_adjusted=True,
            cold_start_days=_COLD_START_DAYS,
            is_guarded=True,
        )

    def derive(self, members: np.ndarray, inputs: DerivedInputs) -> DerivedForecast:
        """Combine the plausible `members`, of the shape (members, origins, steps), and report each fallback.

        At each origin:

        1. A member is rejected if it lies far outside the load's past range, or if it is fitted and lies far from the
           other fitted members.
        2. The others are combined.
        3. If rejecting left no forecast, the fallback forecast is used, which repeats recent days.
        4. If the series is too new for every fitted member, that is reported. Unless a zero-shot member, which needs no
           fit, has a forecast, the cold-start forecast is used: a weighted mean of the series' few days.
        5. If the load has lately left a level, any lean towards that level is removed.
        6. A load that switches on and off is forecast as idle where that is the likelier state.

        The last two are not reported.
        """
        bounds = inputs.plausibility
        is_rejected = bounds.is_implausible(members)
        # A zero-shot member has no fit that could go wrong. Nor may it outvote the members that know the weather.
        is_fitted = np.ones(len(members), bool) if inputs.is_zero_shot is None else ~inputs.is_zero_shot
        is_rejected[is_fitted] |= _find_outlying_members(members[is_fitted], bounds)
        accepted = np.where(is_rejected[:, :, None], np.nan, members)
        combined = super().derive(accepted, inputs).values
        # The bias correction could take the result beyond all of its members.
        forecasts = np.clip(combined, np.fmin.reduce(accepted), np.fmax.reduce(accepted))

        has_rejected_member = np.asarray(is_rejected.any(0))
        # An origin at which no member gave a forecast in the first place gets no fallback.
        needs_fallback = has_rejected_member & np.isnan(accepted).all(axis=(0, 2))
        forecasts = np.where(needs_fallback[:, None], bounds.fallback_forecast, forecasts)

        grid = inputs.grid
        first_cutoff = grid.start + _COLD_START_DAYS * grid.clock.per_day
        # `has_members` is True at the origins with enough history for any fitted member. The cold-start forecast
        # starts from the last readings, so it needs the grid to reach its cutoff.
        is_cold_start = ~inputs.has_members & (inputs.cutoffs >= first_cutoff) & (inputs.cutoffs <= grid.stop)
        for index in np.flatnonzero(is_cold_start & np.isnan(accepted).all(axis=(0, 2))):
            forecasts[index] = forecast_cold_start(grid, int(inputs.cutoffs[index]), inputs.leads)

        forecasts = follow_present_level(forecasts, grid, inputs.cutoffs, inputs.leads)
        forecasts = snap_to_idle(forecasts, grid, inputs.cutoffs, inputs.leads)
        fallbacks = {
            FALLBACK_FORECAST: needs_fallback,
            MEMBER_LEFT_OUT: has_rejected_member & ~needs_fallback,
            COLD_START: is_cold_start,
        }
        return DerivedForecast(forecasts, fallbacks)

    def _choose_prior(self, is_zero_shot: np.ndarray) -> np.ndarray:
        """Return weights that favour the zero-shot members, since a fit on a few weeks of load is unsteady."""
        shares = np.where(is_zero_shot, self._zero_shot_prior, 1 - self._zero_shot_prior)
        prior = shares / np.where(is_zero_shot, is_zero_shot.sum(), (~is_zero_shot).sum())
        return prior / prior.sum()

    def _correct_bias(
        self, members: np.ndarray, actual: np.ndarray, layout: ResidualLayout, window_rows: int
    ) -> np.ndarray:
        """Return `members`, of the shape (members, rows, columns), with a part of their recent bias removed.

        The base class calls this, and applies its learned weights to the result. A model's bias grows as its fit ages.
        For each member and column it is estimated as ``mean(|error|) * mean(sign(error))``, with exponential weights
        and a cap on the first factor. Unlike the mean error, this can't be steered by one wild error.
        """
        errors = (actual - members).swapaxes(0, 1)  # The layout wants the rows first.
        absolute_errors = np.abs(errors)
        weights = exponential_weights(window_rows, window_rows * _BIAS_HALF_LIFE_SHARE)

        # The shapes are (rows, members, window rows), then (rows, members), and for `size` (rows, members, columns).
        row_errors = layout.known_windows(mean_ignoring_nan(absolute_errors, axis=2), window_rows)
        median_row_error = median_ignoring_nan(np.moveaxis(row_errors, 2, 0))
        max_size = _MAX_ERROR_SIZE_RATIO * median_row_error[..., None]
        size = np.minimum(layout.known_mean(absolute_errors, weights), max_size)

        direction = layout.known_mean(np.sign(errors), weights)
        correction = np.nan_to_num(_BIAS_SHARE * size * direction)
        return members + correction.swapaxes(0, 1)


class CostlyCombination(GuardedCombination):
    """A guarded combination of a cheap forecast, which comes first, with costly ones such as a pretrained network.

    Its intervals are sized by the past errors of the first member, so the others need few earlier forecasts.
    """

    window: Duration = Duration("28d")
    _weighting: ClassVar[WeightingOptions] = WeightingOptions(
        shrinkage=0.1, max_error_ratio=2.0, aims_at_absolute_error=True, sharpness=2.0
    )
    _zero_shot_prior: ClassVar[float] = 0.5

    def needs(self, layout: ResidualLayout) -> DerivedNeeds:
        """Declare what any guarded combination reads, and that the first member's errors stand for its own."""
        return replace(super().needs(layout), borrows_errors=True)

    def _correct_bias(
        self, members: np.ndarray, actual: np.ndarray, layout: ResidualLayout, window_rows: int
    ) -> np.ndarray:
        """Return `members` as they are, since the window is too short to show a bias."""
        return members


def _find_outlying_members(members: np.ndarray, bounds: PlausibilityBounds) -> np.ndarray:
    """Return whether each member lies far from the others at each origin, in the shape (members, origins).

    A member's distance is its mean absolute difference from the median forecast, over the steps. The fallback forecast
    counts as one more member in the medians, so that two members against two is no tie. The typical distance is the
    median one. A member must also be far in terms of the load's range, or it would stand out whenever the others agree.

    Two far members that are near each other confirm each other, and neither is an outlier. That is how the members that
    read the weather differ from the rest on a day of sudden heat.
    """
    forecasts = np.concatenate([members, bounds.fallback_forecast[None]])
    distances = mean_ignoring_nan(np.abs(forecasts - median_ignoring_nan(forecasts)), axis=2)
    typical_distance = median_ignoring_nan(distances)
    load_range = (bounds.high - bounds.low)[:, 0]
    max_distance = np.maximum(
        _OUTLIER_DISTANCE_RATIO * typical_distance, _OUTLIER_SHARE_OF_RANGE * load_range + MIN_MARGIN
    )
    member_distances = distances[:-1]  # The last is the fallback forecast's.
    is_far = member_distances > max_distance

    pair_distances = mean_ignoring_nan(np.abs(members[:, None] - members), axis=3)
    is_near = pair_distances < _CONFIRMING_SHARE * np.minimum(member_distances[:, None], member_distances)
    is_other = ~np.eye(len(members), dtype=bool)[:, :, None]
    return is_far & ~(is_near & is_other).any(1)
