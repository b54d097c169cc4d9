"""Tell whether load comes so near zero that the mean absolute percentage error (MAPE) misleads.

MAPE divides each error by the load. Beyond the limits below, which are this project's own, reports lead with the mean
absolute error instead.
"""

import numpy as np

_NEAR_ZERO_SHARE = 0.1
"""Load is near zero if it is below this share of its series' mean absolute load."""
_MAX_SHARE_NOT_POSITIVE = 0.01
"""The largest share of the values that MAPE may leave out, since they are zero or negative."""
_MAX_WEIGHT_NEAR_ZERO = 0.1
"""The largest share of MAPE's weights, which are 1 / load, that load near zero may have."""


class NearZeroCounts:
    """Counts the load near zero in one or more series.

    Attributes
    ----------
    n_observed : int
        The number of values.
    n_not_positive : int
        How many of those MAPE leaves out, since they are zero or negative.
    """

    def __init__(self) -> None:
        self.n_observed = 0
        self.n_not_positive = 0
        self._weight = 0.0
        self._weight_near_zero = 0.0

    def add(self, actual: np.ndarray) -> None:
        """Add the load of one series. Missing values are ignored."""
        actual = actual[~np.isnan(actual)]
        self.n_observed += len(actual)
        self.n_not_positive += int((actual <= 0).sum())
        if len(actual):
            # Scaling 1 / load by the mean load makes the weights of large and small series comparable.
            weights = np.abs(actual).mean() / actual[actual > 0]
            self._weight += weights.sum()
            self._weight_near_zero += weights[weights > 1 / _NEAR_ZERO_SHARE].sum()

    def merge(self, other: "NearZeroCounts") -> None:
        """Add all the series that `other` has counted."""
        self.n_observed += other.n_observed
        self.n_not_positive += other.n_not_positive
        self._weight += other._weight
        self._weight_near_zero += other._weight_near_zero

    @property
    def mape_misleads(self) -> bool:
        """True if MAPE leaves out too many values, or is dominated by load near zero."""
        leaves_out_too_many = self.n_not_positive > _MAX_SHARE_NOT_POSITIVE * self.n_observed
        is_dominated = self._weight_near_zero > _MAX_WEIGHT_NEAR_ZERO * self._weight
        return bool(leaves_out_too_many or is_dominated)
