"""Min-max scaling."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.contract import Storable


@dataclass(frozen=True, kw_only=True)
class MinMax(Storable):
    """Maps each column's training range to [-1, 1]. A constant column maps to 0, and nothing is clipped."""

    middle: np.ndarray
    half_range: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> Self:
        """The scaling of a vector, or of each column of a matrix."""
        return cls.between(values.min(0), values.max(0))

    @classmethod
    def between(cls, low: np.ndarray, high: np.ndarray) -> Self:
        """The scaling that maps `low` to -1 and `high` to 1."""
        # A range of mere rounding error, as in the details of a constant series, must not be blown up.
        varies = high - low > 1e-9 * np.maximum(1, np.abs(high))
        return cls(middle=np.asarray((low + high) / 2), half_range=np.where(varies, (high - low) / 2, 1.0))

    def scale(self, values: np.ndarray) -> np.ndarray:
        """From the data's unit to [-1, 1]."""
        return (values - self.middle) / self.half_range

    def unscale(self, values: np.ndarray) -> np.ndarray:
        """Back to the data's unit."""
        return values * self.half_range + self.middle
