"""The blend of a combination with its *long-range* model, which knows more than its members do weeks ahead.

The members extend the recent load, and so its recent weather. Beyond the weather forecast that memory soon fades, and a
model that runs on the weather of past years does better. The weights are fixed, since a few months of errors hold too
few spells of weather to learn them from. Quantiles are blended with the same weights, which is known as Vincentisation.
"""

from typing import NamedTuple

import numpy as np

MIN_LEAD_DAYS = 7
"""A long-range model is run only if the horizon ends more than this many days after the end of the data."""
_MAX_WEIGHT = 0.8
_MEMORY_DAYS = 4.0
"""The members' advantage fades over about this many days."""


class LongRange(NamedTuple):
    """A long-range model's `quantiles` at some `probabilities`, and the `weights` that it gets.

    The weights have the shape (origins, steps), and the quantiles one more axis in front.
    """

    probabilities: tuple[float, ...]
    quantiles: np.ndarray
    weights: np.ndarray


def weigh_long_range(lead_days: np.ndarray, has_input: np.ndarray) -> np.ndarray:
    """Return the weights for steps that lie `lead_days` after the data. They are 0 where a target `has_input`."""
    return np.where(has_input, 0, -_MAX_WEIGHT * np.expm1(-np.square(lead_days / _MEMORY_DAYS)))


def blend(own: np.ndarray, long_range: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weighted mean of two forecasts, or `own` where the long-range model has none."""
    return own + np.nan_to_num(weights * (long_range - own))
