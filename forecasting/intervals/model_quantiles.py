"""The conversion of the quantiles that a model gives itself to the probabilities that a study asks for.

Most models give only a point forecast, and get quantiles from their past errors. A few, such as pretrained networks,
give quantiles at fixed probabilities of their own, which need not be those that the user wants. Nor need they
be as wide as this series' errors, so they are calibrated by those.
"""

from collections.abc import Sequence

import numpy as np

from forecasting.derived.residuals import ResidualLayout
from forecasting.intervals.empirical_quantiles import empirical_quantiles

_COVERAGE = 0.9
"""On each side of the median, the quantile that should leave 10% of the load beyond it is made to do so."""
_PRIOR_ROWS = 8
"""The model's own width counts as much as this many rows of errors."""
_STRETCH_RANGE = (0.5, 3.0)


def calibrate_quantiles(
    quantiles: np.ndarray,
    probabilities: Sequence[float],
    new_probabilities: np.ndarray,
    *,
    actual: np.ndarray,
    layout: ResidualLayout,
    window_rows: int,
) -> np.ndarray:
    """Return the quantiles at `new_probabilities`, with their distances from the median stretched to fit past errors.

    Each side has one factor, which would have made the 80% interval right in the last `window_rows` rows. This is a
    multiplicative form of conformalised quantile regression. The factor is shrunk towards 1 while errors are few.

    `quantiles` has the shape (probabilities, rows, origins, steps), and `actual` the last three of those. A row holds
    the origins of one day, as `layout` says.
    """
    low, median, high = interpolate_quantiles(
        quantiles, probabilities, np.array([1 - _COVERAGE, 0.5, _COVERAGE])
    )
    stretches = []
    for bound in (low, high):
        ratios = np.divide(
            actual - median, bound - median, out=np.full(actual.shape, np.nan), where=bound != median
        )
        samples = layout.known_windows(ratios.reshape(len(ratios), -1), window_rows).reshape(len(ratios), -1)
        sample_sizes = (~np.isnan(samples)).sum(1)
        (stretch,) = empirical_quantiles(samples, sample_sizes, np.array([_COVERAGE]))
        weight = sample_sizes / (sample_sizes + _PRIOR_ROWS * ratios[0].size)
        stretches.append(1 + weight * np.nan_to_num(np.clip(stretch, *_STRETCH_RANGE) - 1))
    distances = interpolate_quantiles(quantiles, probabilities, new_probabilities) - median
    below, above = (stretch[:, None, None] for stretch in stretches)
    return median + distances * np.where(distances > 0, above, below)


def interpolate_quantiles(
    quantiles: np.ndarray, probabilities: Sequence[float], new_probabilities: np.ndarray
) -> np.ndarray:
    """Return the quantiles at `new_probabilities`, from the `quantiles` at `probabilities` along the first axis.

    Quantiles that cross are sorted first. They are then interpolated linearly against the standard normal quantile
    of the probability, and extrapolated likewise, so the result is exact for a normal distribution.

    `probabilities` holds two or more values in rising order. `quantiles` has the shape (probabilities, ...), and the
    result (new probabilities, ...).
    """
    from scipy.interpolate import make_interp_spline
    from scipy.special import ndtri

    # Interpolating the identity matrix gives `weights`, of the shape (new probabilities, probabilities), which are then
    # applied to all forecasts. SciPy would refuse the quantiles themselves if any were NaN, whereas here a missing
    # forecast spoils no other. `ndtri` is the standard normal quantile function.
    spline = make_interp_spline(ndtri(probabilities), np.eye(len(probabilities)), k=1)
    weights = spline(ndtri(new_probabilities))
    return np.tensordot(weights, np.sort(quantiles, 0), 1)
