"""Activation functions of hidden units, each with its slope."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

ActivationName = Literal["tanh", "logistic", "enhanced-rectifier", "enhanced-step"]
"""The last two are Yahaya et al.'s ``2 * logistic(z) * g(z)``, with g a rectifier or a unit step."""


class Activation(NamedTuple):
    """`value` maps the summed input z. `slope` gives its derivative from z and that value."""

    value: Callable[[np.ndarray], np.ndarray]
    slope: Callable[[np.ndarray, np.ndarray], np.ndarray]


def _logistic(z: np.ndarray) -> np.ndarray:
    # Through tanh, which is vectorised and can't overflow.
    return 0.5 + 0.5 * np.tanh(0.5 * z)


def _step(z: np.ndarray) -> np.ndarray:
    return 2 * _logistic(z) * (z >= 0)


ACTIVATIONS: dict[ActivationName, Activation] = {
    "tanh": Activation(np.tanh, lambda z, value: 1 - value * value),
    "logistic": Activation(_logistic, lambda z, value: value * (1 - value)),
    "enhanced-rectifier": Activation(
        lambda z: _step(z) * z, lambda z, value: _step(z) + value * (1 - _logistic(z))
    ),
    "enhanced-step": Activation(_step, lambda z, value: value * (1 - 0.5 * value)),
}
