"""An average of RBF networks, each trained on a random 85% of the rows."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.errors import FitError
from forecasting.models.contract import Storable
from forecasting.models.families.rani.rbfn.kernels import train_networks
from forecasting.models.lanes import WIDTH, aligned_zeros

FITTED_SHARE = 0.85
PENALTIES = 10.0 ** np.linspace(-2, -9, WIDTH)


@dataclass(frozen=True, kw_only=True)
class Networks(Storable):
    """Inputs are scaled as ``(x - middle) / reach``. A unit gives ``exp(-(distance / spread)**2)``."""

    middle: np.ndarray
    reach: np.ndarray
    centres: np.ndarray
    weights: np.ndarray
    spread: float

    @classmethod
    def train(
        cls,
        inputs: np.ndarray,
        target: np.ndarray,
        units: int,
        spread: float,
        draws: int,
        rng: np.random.Generator,
    ) -> Self:
        """Scale `inputs` (row, input) to [-1, 1] and train `draws` networks. The held-out rows pick the ridge."""
        rows, width = inputs.shape
        fitted_rows = int(FITTED_SHARE * rows)
        if fitted_rows <= units:
            raise FitError(f"{rows} observed rows are too few for {units} units")
        low, high = inputs.min(0), inputs.max(0)
        middle, reach = (high + low) / 2, np.where(high > low, (high - low) / 2, 1.0)
        scaled = np.ascontiguousarray((inputs - middle) / reach)
        orders = np.array([rng.permutation(rows) for _ in range(draws)])
        centres, weights = np.empty((draws, units, width)), np.empty((draws, units + 1))
        # An odd number of cache lines keeps the columns out of each other's cache sets.
        stride = ((rows // WIDTH + 2) | 1) * WIDTH
        room = aligned_zeros((width + units + 2) * stride, np.float64).reshape(-1, stride)
        target = np.array(target, dtype=np.float64)
        results, spread = (centres, weights, room[:width], room[width:]), float(spread)
        train_networks(scaled, target, orders, fitted_rows, spread, PENALTIES, *results)
        return cls(middle=middle, reach=reach, centres=centres, weights=weights, spread=spread)

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """The mean of the networks' outputs."""
        scaled, centres = (inputs - self.middle) / self.reach, self.centres.reshape(-1, len(self.middle))
        distances = (scaled**2).sum(1)[:, None] - 2 * scaled @ centres.T + (centres**2).sum(1)
        outputs = np.exp(-distances / self.spread**2) @ self.weights[:, :-1].ravel()
        return (outputs + self.weights[:, -1].sum()) / len(self.weights)
