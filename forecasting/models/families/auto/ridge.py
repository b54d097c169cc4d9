"""Many small weighted ridge regressions at once."""

import numpy as np

_HUBER_MEDIANS = 1.2
# Makes up for the weight that Huber's rule takes away, so that the penalties keep their strength.
_HUBER_GAIN = 1.25
_NOISE_POWER, _NOISE_RANGE = 1.5, (0.2, 20)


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
    means = _means(x, y, weights)
    return _solved(_moments(x, y, weights, means), means, penalties, borrow)


def fit_robust_ridges(
    x: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    penalties: np.ndarray,
    usual_error: float,
    borrow: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """`fit_ridges`, and again with Huber's weights: the aim is the absolute error, and odd days should not steer.

    Most rows keep their weight, so the second fit just takes from the first one's sums what the others lose. Its
    penalties rise for a problem whose median error is above `usual_error`, and fall for one below it.
    """
    means = _means(x, y, weights)
    moments = _moments(x, y, weights, means)
    coefficients, intercepts = _solved(moments, means, penalties, borrow)
    errors = np.abs(y - (coefficients[:, None].astype(x.dtype) @ x)[:, 0] - intercepts[:, None]) + 1e-12
    ordered, count = np.sort(np.where(weights > 0, errors, np.inf)), (weights > 0).sum(1, keepdims=True)
    medians = np.take_along_axis(ordered, np.hstack([count - 1, count]) // 2, 1).mean(1, keepdims=True)
    lost = weights * np.maximum(1 - _HUBER_MEDIANS * medians / errors, 0)
    noise = np.clip((medians / usual_error) ** _NOISE_POWER, *_NOISE_RANGE)
    return _solved(moments - _moments(x, y, lost, means), means, penalties * noise / _HUBER_GAIN, borrow)


def _means(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By problem, of each input and then of the target."""
    sums = np.column_stack([(x @ weights.astype(x.dtype)[:, :, None])[:, :, 0], (y * weights).sum(1)])
    return (sums / np.maximum(weights.sum(1, keepdims=True), 1e-9)).astype(x.dtype)


def _moments(x: np.ndarray, y: np.ndarray, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """By problem, the weighted products of the inputs and the target about their `means`, and of a row of ones."""
    size = x.shape[1] + 2
    moments = np.empty((len(x), size, size), x.dtype)
    for k, root in enumerate(np.sqrt(weights).astype(x.dtype)):
        used = slice(None) if 2 * np.count_nonzero(root) > len(root) else np.flatnonzero(root)
        rows = np.empty((size, len(root[used])), x.dtype)
        own = x[k] if isinstance(used, slice) else x[k].take(used, 1)
        np.subtract(own, means[k, :-1, None], out=rows[:-2])
        rows[-2], rows[-1] = y[k, used] - means[k, -1], 1
        rows *= root[used]
        np.matmul(rows, rows.T, out=moments[k])
    return moments


def _solved(
    moments: np.ndarray, means: np.ndarray, penalties: np.ndarray, borrow: float
) -> tuple[np.ndarray, np.ndarray]:
    from scipy.linalg.lapack import dposv

    sums = moments[:, -1, :-1]
    shifts = sums / np.maximum(moments[:, -1, -1:], 1e-9)
    centred = np.einsum("ki,kj->kij", sums, shifts)
    np.subtract(moments[:, :-1, :-1], centred, out=centred)
    if borrow:
        centred += borrow * (np.roll(centred, 1, 0) + np.roll(centred, -1, 0))
    coefficients = np.empty(sums[:, :-1].shape)
    for k, penalty in enumerate(np.broadcast_to(penalties, coefficients.shape)):
        gram, products = centred[k, :-1, :-1].astype(float), centred[k, -1, :-1]
        gram.flat[:: len(gram) + 1] += penalty
        _, solution, failed = dposv(gram.T, products)
        # Rounding can leave a matrix of nearly equal columns just short of positive definite.
        coefficients[k] = np.linalg.solve(gram, products) if failed else solution
    means = means.astype(float) + shifts
    return coefficients, means[:, -1] - (means[:, :-1] * coefficients).sum(1)
