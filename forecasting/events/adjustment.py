"""The arithmetic by which the effect of an event is put into a forecast and its quantiles.

An origin is the start of one forecast, and a step is one interval of its horizon. All arrays have the shape (origins,
steps), unless they say otherwise.
"""

from typing import NamedTuple, Self

import numpy as np


class Adjustment(NamedTuple):
    """A change of the load to ``max(gain * load + offset, floor)``.

    `spread` is the standard deviation of the error of an effect that was learned, and is 0 for one that was stated.
    """

    gain: np.ndarray
    offset: np.ndarray
    spread: np.ndarray
    floor: np.ndarray

    @classmethod
    def none(cls, shape: tuple[int, ...]) -> Self:
        """Return an adjustment that changes nothing, in arrays that may be written to."""
        return cls(np.ones(shape), np.zeros(shape), np.zeros(shape), np.full(shape, -np.inf))

    @property
    def is_active(self) -> np.ndarray:
        """True wherever it changes anything."""
        return (self.gain != 1) | (self.offset != 0) | (self.spread != 0)

    def follow_with(self, later: "Adjustment", origins: slice) -> None:
        """Add, in place, an adjustment of these `origins` that works on the result of this one. Its floor is lost."""
        self.gain[origins] *= later.gain
        self.offset[origins] = self.offset[origins] * later.gain + later.offset
        self.spread[origins] = np.hypot(self.spread[origins] * later.gain, later.spread)

    def apply(self, forecasts: np.ndarray) -> "AdjustedForecast":
        """Adjust point `forecasts`."""
        after = np.maximum(self.gain * forecasts + self.offset, self.floor)
        return AdjustedForecast(forecasts, after, self.gain, self.spread, self.floor)


class AdjustedForecast(NamedTuple):
    """A point forecast `before` and `after` an `Adjustment`, with those parts of it that the quantiles need."""

    before: np.ndarray
    after: np.ndarray
    gain: np.ndarray
    spread: np.ndarray
    floor: np.ndarray

    @property
    def is_changed(self) -> np.ndarray:
        """True wherever the forecast or its quantiles differ."""
        return (np.abs(self.after - self.before) > 0) | (self.gain != 1) | (self.spread != 0)

    def select(self, origins: slice, steps: np.ndarray | None = None) -> Self:
        """Return some of the `origins`. `steps`, of the shape (those origins, any), picks steps for each of them."""
        arrays = [values[origins] for values in self]
        if steps is not None:
            arrays = [np.take_along_axis(values, steps, 1) for values in arrays]
        return type(self)(*arrays)

    def move_quantiles(self, quantiles: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
        """Adjust `quantiles`, of the shape (probabilities, origins, steps), that were made around `before`.

        Each keeps its distance from the forecast, times the gain. That distance is at least what a normal distribution
        with the standard deviation `spread` would give.
        """
        from scipy.special import ndtri

        # A load that is set has no distances, even if the errors are unknown.
        distances = np.where(self.gain == 0, 0, self.gain * (quantiles - self.before))
        least_distances = ndtri(probabilities)[:, None, None] * self.spread
        distances = np.where(np.abs(distances) < np.abs(least_distances), least_distances, distances)
        return np.maximum(np.where(self.is_changed, self.after + distances, quantiles), self.floor)
