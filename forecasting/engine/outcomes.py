"""The actual load at a series' forecast targets, and what was known of the load's level and range at each origin.

The engine measures errors against these values when it combines forecasts and adds quantiles to them. They come from a
series' plan, which lists its origins. `plan.prepared` holds the load of each slot as `grid`, the adjusted load as
`adjusted_grid`, and the findings of the anomaly detection as `screened`.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the start of a forecast's
first interval. Its cutoff, the study's gap earlier, is where the data that it may read ends (exclusive). A target is
one interval that is forecast, and a step is its place in the horizon.

A level shift is a lasting change of the load, such as a switched feeder or a change from kW to MW. The adjusted load is
the load as it would be if no level shift had happened. Both lack the effects of the user's events.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.derived.plausibility import PlausibilityBounds
from forecasting.engine.effects import find_flag_adjustment, find_floor
from forecasting.engine.plan import SeriesPlan
from forecasting.events.adjustment import Adjustment
from forecasting.series.grid import Grid, place_on_grid


@dataclass(frozen=True)
class LevelShift:
    """The net effect of the level shifts that are known at each origin: ``load = offset + gain * adjusted load``.

    Both arrays have the shape (origins, 1). Without any shift, the gain is 1 and the offset 0. A gain of zero stands
    for a dead or frozen meter, whose load stays at `offset` whatever the adjusted load is.
    """

    gain: np.ndarray
    offset: np.ndarray

    def remove(self, load: np.ndarray) -> np.ndarray:
        """Convert forecasts of the load, of the shape (..., origins, steps), to forecasts of the adjusted load.

        The result is NaN where the gain is zero, since a frozen load says nothing about the adjusted one.
        """
        return (load - self.offset) / np.where(self.gain == 0, np.nan, self.gain)

    def restore(self, adjusted_load: np.ndarray) -> np.ndarray:
        """Convert forecasts of the adjusted load to the level that holds at their origins.

        Where the gain is zero the result is `offset`, even if the forecast is missing (NaN).
        """
        return np.where(self.gain == 0, 0, adjusted_load * self.gain) + self.offset

    def select(self, origins: slice) -> "LevelShift":
        """Return the level shifts of some of the origins."""
        return LevelShift(self.gain[origins], self.offset[origins])


@dataclass(frozen=True)
class Outcomes:
    """The values that one series' forecasts are measured and checked against, for each of the plan's origins.

    Attributes
    ----------
    actual, adjusted_actual : numpy.ndarray of shape (origins, steps)
        The load and the adjusted load at each target. A value is NaN where there is no reading to trust: it is
        missing, the anomaly detection hid it as suspect, or the target lies outside the series.
    plausibility : PlausibilityBounds
        The range of the adjusted load before each cutoff, and a simple forecast for when a model's is far outside it.
    floor : numpy.ndarray of shape (origins, 1)
        The lowest value that a quantile may have, or the forecast of a combination that corrects its own implausible
        values, such as the default model `auto`. It is zero if no reading before the cutoff is negative, and otherwise
        minus infinity.
    offsets : numpy.ndarray of shape (origins, steps)
        The load to add to a model's forecast of a sum of meters, for those that have lately joined or left it. Models
        see such a sum without those steps, and so `actual` lacks them too. It is zero for any other series.
    flags : Adjustment, optional
        If the series has rare flags (0/1 inputs that are seldom on), their effect. The adjusted load lacks it.
    """

    actual: np.ndarray
    adjusted_actual: np.ndarray
    level_shift: LevelShift
    plausibility: PlausibilityBounds
    floor: np.ndarray
    offsets: np.ndarray
    flags: Adjustment | None = None

    @classmethod
    def from_plan(cls, plan: SeriesPlan) -> Self:
        """Look the outcomes up for the origins of `plan`."""
        prepared = plan.prepared
        grid = prepared.grid
        actual = _observed_load_at_targets(grid, plan)
        adjusted_actual = actual
        if prepared.adjusted_grid is not grid:  # They are one object if the series has no level shift.
            adjusted_actual = _observed_load_at_targets(prepared.adjusted_grid, plan)

        # Only the shifts that could be detected from the readings before each cutoff count, so nothing looks ahead.
        gain, offset = prepared.screened.levels_at(grid.clock, plan.cutoffs)
        is_negative = grid.observed & (grid.load < 0)
        offsets = np.zeros(actual.shape)
        composition = prepared.readings.composition
        if composition:
            targets = plan.targets
            offsets = composition.offsets_at(plan.cutoffs, targets)
            true_sum = place_on_grid(composition.actual, grid.clock, grid.start, grid.stop)
            true_sum[~grid.observed] = np.nan
            is_negative = true_sum < 0
            # Where much of the sum was filled in, the errors would look smaller than they are.
            is_estimate = np.isnan(true_sum).take(targets - grid.start, mode="clip")
            actual[is_estimate] = np.nan
            adjusted_actual[is_estimate] = np.nan
        floor = find_floor(is_negative, plan)
        level_shift = LevelShift(gain[:, None], offset[:, None])
        flags = find_flag_adjustment(plan)
        if flags:
            flags = flags._replace(floor=np.where(flags.is_active, floor, -np.inf))
        return cls(
            actual=actual,
            adjusted_actual=adjusted_actual,
            level_shift=level_shift,
            # `leads` is the slots from a cutoff to each of its targets.
            plausibility=PlausibilityBounds.from_grid(
                prepared.adjusted_grid, plan.cutoffs, prepared.rolling_origins.leads
            ),
            floor=floor,
            offsets=offsets,
            flags=flags,
        )


def _observed_load_at_targets(grid: Grid, plan: SeriesPlan) -> np.ndarray:
    """Return the load at each target, in the shape (origins, steps), with NaN where there is no reading to trust.

    The grid fills missing and suspect readings in, and marks them as not `observed`.
    """
    indices = plan.targets - grid.start
    clipped_indices = np.clip(indices, 0, len(grid.load) - 1)
    is_observed = (indices == clipped_indices) & grid.observed[clipped_indices]
    return np.where(is_observed, grid.load[clipped_indices], np.nan)
