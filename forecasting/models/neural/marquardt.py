"""Levenberg-Marquardt training with validation stopping."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from forecasting.errors import FitError
from forecasting.models.neural.network import Network

_FIRST_DAMPING, _FACTOR, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 10.0, 1e-12, 1e10
_BLOCK_ROWS = 1024


class Descent(NamedTuple):
    """The best weights, and the mean squared errors before the first epoch and after each one."""

    weights: np.ndarray
    training_loss: np.ndarray
    validation_loss: np.ndarray


def levenberg_marquardt(
    network: Network,
    weights: np.ndarray,
    training: tuple[np.ndarray, np.ndarray],
    validation: tuple[np.ndarray, np.ndarray] | None = None,
    epochs: int = 1000,
    patience: int = 6,
) -> Descent:
    """Minimise the squared error from the starting `weights`.

    The damping starts at 0.001, and falls or rises tenfold as a step succeeds or fails. Training ends after
    `epochs`, when no step helps, or when the validation error has not improved for `patience` epochs.

    Parameters
    ----------
    training, validation : (rows, targets)
        Float32 rows halve the time: sums over blocks of rows and the solution stay in float64. The weights
        with the least validation error are returned; without validation rows, the last.
    """
    validation = validation or training
    losses, checks = [_loss(network, weights, *training)], [_loss(network, weights, *validation)]
    if not np.isfinite(losses[0]):
        raise FitError("the network's inputs or targets are not all finite")
    best, damping = weights, _FIRST_DAMPING
    while len(losses) <= epochs and len(checks) - 1 - np.argmin(checks) < patience:
        curvature, gradient = _normal_equations(network, weights, *training)
        while damping <= _MOST_DAMPING:
            trial = weights + _step(curvature, gradient, damping)
            if (loss := _loss(network, trial, *training)) < losses[-1]:
                break
            damping *= _FACTOR
        else:
            break
        weights, damping = trial, max(damping / _FACTOR, _LEAST_DAMPING)
        check = loss if validation is training else _loss(network, weights, *validation)
        if check < min(checks):
            best = weights
        losses.append(loss)
        checks.append(check)
    return Descent(best, np.array(losses), np.array(checks))


def _loss(network: Network, weights: np.ndarray, x: np.ndarray, y: np.ndarray) -> float:
    errors = np.subtract(y, network.predict(weights, x), dtype=np.float64)
    return float(errors @ errors) / len(errors)


def _normal_equations(
    network: Network, weights: np.ndarray, x: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """J'J and J'e, from blocks of rows that fit the cache."""
    curvature, gradient = np.zeros((network.size, network.size)), np.zeros(network.size)
    for start in range(0, len(x), _BLOCK_ROWS):
        outputs, jacobian = network.jacobian(weights, x[start : start + _BLOCK_ROWS])
        curvature += jacobian.T @ jacobian
        gradient += (y[start : start + _BLOCK_ROWS] - outputs).astype(x.dtype) @ jacobian
    return curvature, gradient


def _step(curvature: np.ndarray, gradient: np.ndarray, damping: float) -> np.ndarray:
    damped = curvature.copy()
    damped.flat[:: len(damped) + 1] += damping
    try:
        factor = cho_factor(damped.T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:
        return np.zeros_like(gradient)
    return cho_solve(factor, gradient, check_finite=False)
