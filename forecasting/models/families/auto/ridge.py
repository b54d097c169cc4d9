"""Many small weighted ridge regressions at once."""

import numpy as np

_HUBER_MEDIANS = 1.2
# Makes up for the weight that Huber's rule takes away, so that the penalties keep their strength.
_HUBER_GAIN = 1.25


def fit_ridges(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, penalties: np.ndarray, borrow: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients (problem, input) and the unpenalised intercept of each problem.

    Parameters
    ----------
    x : numpy.ndarray
        By problem, input and row. `y` and `weights` are by problem and row.
    penalties : numpy.ndarray
        One for each input.
    borrow : float
        The weight of the neighbouring problems' rows in each problem.
    """
    weights = weights.astype(x.dtype)
    total = np.maximum(weights.sum(1), 1e-9)
    mean_x, mean_y = (x @ weights[:, :, None])[:, :, 0] / total[:, None], (y * weights).sum(1) / total
    size = x.shape[1]
    moments = np.empty((len(x), size + 1, size + 1))
    rows = np.empty((size + 1, x.shape[2]), dtype=x.dtype)
    for k, root in enumerate(np.sqrt(weights)):
        np.subtract(x[k], mean_x[k, :, None], out=rows[:size])
        rows[size] = y[k] - mean_y[k]
        rows *= root
        moments[k] = rows @ rows.T
    if borrow:
        moments += borrow * (np.roll(moments, 1, 0) + np.roll(moments, -1, 0))
    gram, products = moments[:, :size, :size], moments[:, :size, size:]
    coefficients = np.linalg.solve(gram + np.diag(penalties), products)[:, :, 0]
    return coefficients, mean_y - (mean_x * coefficients).sum(1)


def fit_robust_ridges(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray, penalties: np.ndarray, borrow: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """`fit_ridges`, and again with Huber's weights: the aim is the absolute error, and odd days should not steer."""
    coefficients, intercepts = fit_ridges(x, y, weights, penalties, borrow)
    errors = np.abs(y - (coefficients[:, None].astype(x.dtype) @ x)[:, 0] - intercepts[:, None]) + 1e-12
    pairs = zip(errors, weights, strict=True)
    limits = np.array([_HUBER_MEDIANS * np.median(e[w > 0]) if w.any() else 1.0 for e, w in pairs])
    return fit_ridges(
        x, y, _HUBER_GAIN * weights * np.minimum(1, limits[:, None] / errors), penalties, borrow
    )
