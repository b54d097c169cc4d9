"""Converting the quantiles that a model's past errors give into quantiles of the real load.

The errors are those of the load as the model saw it, with all its readings. So the conversion takes these steps:

1. It widens the quantiles of the origins (starts of forecasts) whose newest readings were missing.
2. For a level-adjusted model, it restores the level shifts (lasting changes) and the effect of any rare flags.
3. It adds what reconciling has changed, and the load of any children that have lately joined or left.
4. It puts in the effects of the events.

Only the wanted origins have quantiles. Their arrays have the shape (probabilities, wanted origins, steps or days).
"""

from dataclasses import dataclass

import numpy as np

from forecasting.engine.chances import DailyExtremes
from forecasting.engine.points import PointForecasts
from forecasting.events.adjustment import AdjustedForecast
from forecasting.intervals.forecast_distribution import PeakQuantiles, widen_to_forecast


@dataclass(frozen=True)
class QuantileConverter:
    """The conversion for the forecast `name` of `points`, whose quantiles are at these `probabilities`.

    Attributes
    ----------
    centres : numpy.ndarray of shape (wanted origins, steps)
        The point forecasts that the errors were measured from.
    widening : numpy.ndarray of shape (wanted origins, steps)
        The factor on each quantile's distance from those.
    """

    points: PointForecasts
    name: str
    probabilities: np.ndarray
    centres: np.ndarray
    widening: np.ndarray

    def convert(self, quantiles: np.ndarray) -> np.ndarray:
        """Convert the quantiles of each step. They don't cross, and none is below zero unless the load may be."""
        load = self._convert_to_underlying(quantiles, steps=None)
        if self.name in self.points.means:
            underlying = self.points.underlying(self.name)[self._wanted]
            load = np.sort(widen_to_forecast(load, self.probabilities, underlying), 0)
        return self._adjust(load, self.points.adjusted(self.name), steps=None)

    def convert_extremes(self, daily: PeakQuantiles, load: np.ndarray, sign: int) -> DailyExtremes:
        """Convert the daily peaks (`sign` 1) or minima (-1). `load` is the result of `convert`.

        An event or a flag may move a day's extreme to another step. It then keeps its distance from the forecast.
        """
        rolling_origins = self.points.plan.prepared.rolling_origins
        day_steps = rolling_origins.whole_day_steps
        assert day_steps is not None

        def split_into_days(values: np.ndarray) -> np.ndarray:
            return values[..., day_steps].reshape(*values.shape[:-1], -1, rolling_origins.clock.per_day)

        is_changed = np.zeros(daily.steps.shape, bool)
        for adjusted in (self._flagged, self.points.adjusted(self.name)):
            if adjusted:
                is_changed |= split_into_days(adjusted.is_changed[self._wanted]).any(2)
        published = split_into_days(sign * self.points.published(self.name)[self._wanted])
        day_starts = np.arange(day_steps.start, day_steps.stop, rolling_origins.clock.per_day)
        steps = np.where(is_changed, day_starts + published.argmax(2), daily.steps)
        move = _take(self.centres, steps) - _take(self.centres, daily.steps)

        quantiles = self._convert_to_underlying(daily.heights + np.nan_to_num(move), steps)
        quantiles = self._adjust(quantiles, self.points.adjusted(self.name), steps)
        # The steps of a day may have moved by different amounts, so a step's quantile may now lie beyond the day's.
        may_differ = is_changed | bool(self.points.means) | split_into_days(self.widening != 1).any(2)
        step_extremes = (sign * split_into_days(load)).max(3)
        return DailyExtremes(
            steps, np.where(may_differ, sign * np.maximum(sign * quantiles, step_extremes), quantiles)
        )

    def _convert_to_underlying(self, quantiles: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        """Take all steps of the conversion but the last. `steps` are those that the quantiles are for, if not all."""
        outcomes = self.points.outcomes
        load = quantiles + (_take(self.widening, steps) - 1) * np.nan_to_num(
            quantiles - _take(self.centres, steps)
        )
        if self.points.forecasts[self.name].level_adjusted:
            load = outcomes.level_shift.select(self._wanted).restore(load)
            load = self._adjust(load, self._flagged, steps)
        shift = _take(self.points.shift(self.name)[self._wanted], steps)
        return np.sort(np.maximum(load + shift, outcomes.floor[self._wanted]), 0)

    def _adjust(
        self, quantiles: np.ndarray, adjusted: AdjustedForecast | None, steps: np.ndarray | None
    ) -> np.ndarray:
        if adjusted is None:
            return quantiles
        return np.sort(adjusted.select(self._wanted, steps).move_quantiles(quantiles, self.probabilities), 0)

    @property
    def _flagged(self) -> AdjustedForecast | None:
        """The model's forecast before and after the rare flags, if it had those put in."""
        unflagged = self.points.forecasts[self.name].unflagged
        flags = self.points.outcomes.flags
        return None if unflagged is None or flags is None else flags.apply(unflagged)

    @property
    def _wanted(self) -> slice:
        return self.points.plan.wanted_rows


def _take(matrix: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
    """Return each origin's values at its own `steps`, or at all."""
    return matrix if steps is None else np.take_along_axis(matrix, steps, 1)
