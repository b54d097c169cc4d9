"""Networks of one hidden layer and one linear output. They hold a shape; the weights are a flat vector."""

from dataclasses import dataclass

import numpy as np

from forecasting.models.contract import Storable
from forecasting.models.neural.activations import ACTIVATIONS, ActivationName


@dataclass(frozen=True, kw_only=True)
class Network(Storable):
    """A feed-forward net. It computes in the type of its rows, float32 or float64.

    The flat weights are, in order: for each hidden unit its `inputs` weights and then its bias; one output
    weight for each unit; the output's bias. Eight inputs and ten units make 101 weights.
    """

    inputs: int
    units: int
    activation: ActivationName = "tanh"

    @property
    def size(self) -> int:
        """The number of weights."""
        return self.units * (self.inputs + 2) + 1

    def split(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Views of the hidden layer (a row per unit, its bias last), the output weights and their bias."""
        edge = self.size - self.units - 1
        return weights[:edge].reshape(self.units, -1), weights[edge:-1], weights[-1:]

    def initial_weights(self, rng: np.random.Generator) -> np.ndarray:
        """Random weights that leave the units unsaturated for inputs in [-1, 1]."""
        weights = rng.uniform(-1, 1, self.size)
        hidden, output, bias = self.split(weights)
        hidden[:, :-1] *= (2 if self.activation == "logistic" else 1) / np.sqrt(hidden.shape[1] - 1)
        output /= np.sqrt(self.units)
        bias[:] = 0
        return weights

    def predict(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        """The output for each row of `x`."""
        hidden, output, bias = self.split(weights.astype(x.dtype, copy=False))
        return ACTIVATIONS[self.activation].value(x @ hidden[:, :-1].T + hidden[:, -1]) @ output + bias

    def jacobian(self, weights: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and their derivatives with a row for each row of `x` and a column for each weight."""
        hidden, output, bias = self.split(weights.astype(x.dtype, copy=False))
        activation = ACTIVATIONS[self.activation]
        # Rows run along the last axis here, so that every loop is long and contiguous.
        inputs = np.ones((self.inputs + 1, len(x)), x.dtype)
        inputs[:-1] = x.T
        summed = hidden @ inputs
        values = activation.value(summed)
        slopes = activation.slope(summed, values) * output[:, None]
        derivatives = np.empty((self.size, len(x)), x.dtype)
        np.multiply(slopes[:, None], inputs, out=derivatives[: hidden.size].reshape(*hidden.shape, -1))
        derivatives[hidden.size : -1] = values
        derivatives[-1] = 1
        return output @ values + bias, derivatives.T
