"""A tanh network trained by backpropagation and SciPy's BFGS."""

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from forecasting.models.families.singh.evolved import TracedNetwork
from forecasting.models.neural.network import Network
from forecasting.models.regression.learners import Training


def bfgs_network(training: Training, units: int, iterations: int) -> TracedNetwork:
    """Minimise the squared error, and keep the weights of the iteration with the least MAE on held-out days."""
    network = Network(inputs=training.x.shape[1], units=units)
    held = training.validation_rows()
    x, y = training.x.astype(np.float32), training.y
    path = [network.initial_weights(training.rng)]

    def record(intermediate_result: OptimizeResult) -> None:
        path.append(intermediate_result.x.copy())

    inputs = np.vstack([training.x[~held].T, np.ones(len(y[~held]))]).copy()
    options = {"maxiter": iterations, "gtol": 1e-7}
    minimize(
        squared_error, path[0], (network, inputs, y[~held]), "BFGS", True, callback=record, options=options
    )
    curve, checks = np.empty((2, len(path)))
    for step, weights in enumerate(path):
        errors = np.abs(network.predict(weights, x) - y)
        curve[step], checks[step] = errors[~held].mean(), errors[held].mean()
    return TracedNetwork.of(network, path[checks.argmin()], curve * training.target_scale.half_range)


def squared_error(
    weights: np.ndarray, network: Network, inputs: np.ndarray, y: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean squared error and its gradient. `inputs` has a column for each row, and a last row of ones."""
    hidden, output, bias = network.split(weights)
    values = np.tanh(hidden @ inputs)
    errors = output @ values + bias - y
    inner = ((1 - values * values) * errors) @ inputs.T * output[:, None]
    gradient = np.concatenate([inner.ravel(), values @ errors, [errors.sum()]])
    return float(errors @ errors) / len(y), 2 * gradient / len(y)
