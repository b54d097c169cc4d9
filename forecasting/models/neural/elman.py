"""Elman's recurrent network."""

from dataclasses import dataclass

import numpy as np

from forecasting.models.neural.activations import ACTIVATIONS
from forecasting.models.neural.network import Network


@dataclass(frozen=True, kw_only=True)
class Elman(Network):
    """A net whose hidden units also read their own values of the step before, the context.

    A row holds the `inputs` of several successive steps, oldest first, and the context starts at zero. So rows
    are independent, and a forecast needs no state. In the flat weights, each unit's context weights lie between
    its input weights and its bias.
    """

    @property
    def size(self) -> int:
        return self.units * (self.inputs + self.units + 2) + 1

    def predict(self, weights: np.ndarray, x: np.ndarray) -> np.ndarray:
        hidden, output, bias = self.split(weights.astype(x.dtype, copy=False))
        return self._unroll(hidden, x)[1][-1] @ output + bias

    def jacobian(self, weights: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Exact, by back-propagation through all the steps of a row."""
        hidden, output, bias = self.split(weights.astype(x.dtype, copy=False))
        summed, values = self._unroll(hidden, x)
        deltas = ACTIVATIONS[self.activation].slope(summed, values)
        deltas[-1] *= output
        for step in reversed(range(len(deltas) - 1)):
            deltas[step] *= deltas[step + 1] @ hidden[:, self.inputs : -1]
        read = np.ones((len(x), len(deltas), hidden.shape[1]), x.dtype)
        read[:, :, : self.inputs] = x.reshape(len(x), -1, self.inputs)
        read[:, 0, self.inputs : -1] = 0
        read[:, 1:, self.inputs : -1] = values[:-1].transpose(1, 0, 2)
        through_time = (deltas.transpose(1, 2, 0) @ read).reshape(len(x), -1)
        return values[-1] @ output + bias, np.hstack((through_time, values[-1], read[:, 0, -1:]))

    def _unroll(self, hidden: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The units' summed inputs and their values, by step, row and unit."""
        activate = ACTIVATIONS[self.activation].value
        inward, context = hidden[:, : self.inputs].T.copy(), hidden[:, self.inputs : -1].T.copy()
        summed = x.reshape(len(x), -1, self.inputs).transpose(1, 0, 2) @ inward + hidden[:, -1]
        values = np.empty_like(summed)
        values[0] = activate(summed[0])
        for step in range(1, len(summed)):
            summed[step] += values[step - 1] @ context
            values[step] = activate(summed[step])
        return summed, values
