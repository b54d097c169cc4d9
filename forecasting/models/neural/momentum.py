"""Batch gradient descent with momentum for a linear net."""

import numpy as np

from forecasting.errors import FitError


def gradient_descent(
    x: np.ndarray, y: np.ndarray, rate: float, momentum: float, epochs: int, goal: float
) -> np.ndarray:
    """The weights, with the bias last, after `epochs` from zero or once the mean squared error meets `goal`.

    Each change is `momentum` times the last one, plus ``rate * (1 - momentum)`` times the error's downhill
    slope. That slope follows from the Gram matrix, so an epoch costs the same for any number of rows.
    """
    design = np.column_stack((x, np.ones(len(x))))
    gram, moment, first_loss = design.T @ design / len(x), design.T @ y / len(x), y @ y / len(x)
    weights, change = np.zeros(len(gram)), np.zeros(len(gram))
    for _ in range(epochs):
        downhill = moment - gram @ weights
        loss = first_loss - weights @ (moment + downhill)
        if loss <= goal:
            break
        if loss > 100 * first_loss:
            raise FitError(f"gradient descent diverges at a learning_rate of {rate}")
        change = momentum * change + 2 * rate * (1 - momentum) * downhill
        weights += change
    return weights
