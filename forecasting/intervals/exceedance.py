"""The chance that the load passes a limit, and the expected load beyond it, from the load's quantiles.

The quantiles are those at `PROBABILITIES`, and at any others that a study asks for. Between two of them, the
distribution function is interpolated linearly on the scale of the standard normal distribution, so the result is exact
for a normal one. Beyond the outermost, it is extrapolated in the same way.

Both functions are for an upper limit. For a lower one, negate the limit and use `mirror` on the quantiles.
"""

from statistics import NormalDist

import numpy as np

PROBABILITIES = np.round([NormalDist().cdf(score) for score in np.linspace(-3, 3, 21)], 4)
"""The probabilities, from about 0.001 to 0.999, at which a series with a limit gets its quantiles."""


def mirror(quantiles: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the quantiles of the negated load, with their probabilities in rising order."""
    return -quantiles[::-1], 1 - probabilities[::-1]


def estimate_chance_above(quantiles: np.ndarray, probabilities: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return the probability that the load is above `limit`, or NaN where the limit or a quantile is missing.

    `quantiles` has the shape (probabilities, ...), and does not fall along its first axis. `limit` and the result have
    the shape of the other axes.
    """
    from scipy.special import ndtr, ndtri

    scores = ndtri(probabilities)
    # The limit lies between the quantile at this position and the next, or beyond the first or the last such pair.
    position = np.clip((quantiles <= limit).sum(0) - 1, 0, len(probabilities) - 2)
    below = np.take_along_axis(quantiles, position[None], 0)[0]
    above = np.take_along_axis(quantiles, position[None] + 1, 0)[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        share = (limit - below) / (above - below)
    # A load that is certain to equal its limit does not pass it.
    share = np.where((limit == below) & (limit == above), np.inf, share)
    score = scores[position] + share * np.diff(scores)[position]
    return ndtr(-score)


def estimate_excess(quantiles: np.ndarray, probabilities: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Return the expected load above `limit`, which is the integral of ``max(quantile - limit, 0)`` over probability.

    Each quantile stands for the probabilities that are nearer to its own than to its neighbours', on the scale of the
    standard normal distribution. The shapes are those of `estimate_chance_above`.
    """
    from scipy.special import ndtr, ndtri

    scores = ndtri(probabilities)
    edges = ndtr((scores[1:] + scores[:-1]) / 2)
    weights = np.diff(edges, prepend=0, append=1)
    return np.tensordot(weights, np.maximum(quantiles - limit, 0), 1)
