"""Limiting the outliers in the first days of a series, before anomaly detection can tell them from load."""

import numpy as np

_USUAL_RANGE = (0.05, 0.95)
"""The quantiles of the load at these probabilities bound its usual values."""


def winsorise_new_series(load: np.ndarray) -> np.ndarray:
    """Move the values that lie far outside the usual range to its edge, and leave all others as they are.

    Anomaly detection hides such readings in an older series, but it has not yet learned what is normal for a new one.
    """
    low, high = np.quantile(load, _USUAL_RANGE, method="nearest")
    # Far outside means by more than the range's width, or for a flat load by more than half of its upper end.
    margin = max(high - low, abs(high) / 2)
    if margin == 0:
        return load  # The load is almost always zero, which says nothing about how large a true value can be.
    is_outlier = (load < low - margin) | (load > high + margin)
    return np.where(is_outlier, np.clip(load, low, high), load)
