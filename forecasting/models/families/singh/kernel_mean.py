"""The general regression neural network: a Gaussian-weighted mean of the training targets."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.regression.learners import Learned, Training

_SPREADS = (0.05, 0.07, 0.1, 0.14, 0.2, 0.28, 0.4, 0.56, 0.8)
_MOST_TRIED_ROWS = 1000
_BLOCK_CELLS = 2**17
# Smaller weights add nothing in float32, and would be slow subnormal numbers.
_LEAST_EXPONENT = -40.0


@dataclass(frozen=True, kw_only=True)
class KernelMean(Learned):
    """A training row's weight halves at the distance `spread`.

    Attributes
    ----------
    points : numpy.ndarray
        A column for each training row: twice its inputs, then minus their sum of squares.
    """

    points: np.ndarray
    targets: np.ndarray
    spread: float

    @classmethod
    def of(cls, x: np.ndarray, y: np.ndarray, spread: float) -> Self:
        """The learner that remembers these rows."""
        points = np.ascontiguousarray(np.vstack([2 * x.T, -np.square(x).sum(1)]), np.float32)
        return cls(points=points, targets=y.astype(np.float32), spread=spread)

    def predict(self, x: np.ndarray) -> np.ndarray:
        rows = (np.column_stack([x, np.ones(len(x))]) * np.log(2) / self.spread**2).astype(np.float32)
        size = max(1, _BLOCK_CELLS // len(self.targets))
        means = np.empty(len(x))
        for start in range(0, len(x), size):
            exponents = rows[start : start + size] @ self.points
            # Relative to the nearest row, so that a far-off query gets its neighbour's value and not 0 / 0.
            exponents -= exponents.max(1, keepdims=True)
            weights = np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
            means[start : start + size] = weights @ self.targets / weights.sum(1)
        return means


def kernel_mean(training: Training, spread: float | None = None) -> KernelMean:
    """The learner on all training rows. Without a `spread`, the one with the least MAE on held-out days."""
    x, y = training.x, training.y
    if spread is None:
        held = training.validation_rows()
        tried = training.rng.permutation(np.flatnonzero(held))[:_MOST_TRIED_ROWS]
        guesses = [KernelMean.of(x[~held], y[~held], one).predict(x[tried]) for one in _SPREADS]
        spread = _SPREADS[int(np.abs(guesses - y[tried]).mean(1).argmin())]
    return KernelMean.of(x, y, spread)
