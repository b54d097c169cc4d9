"""A tanh network trained by evolution, as the learner of a regression model."""

from dataclasses import dataclass

import numpy as np

from forecasting.models.contract import Rows
from forecasting.models.evolution.fitness import network_objective
from forecasting.models.evolution.loop import Search, evolve
from forecasting.models.neural.network import Network
from forecasting.models.regression.learners import TrainedNetwork, Training

_CURVE_POINTS = 100


@dataclass(frozen=True, kw_only=True)
class TracedNetwork(TrainedNetwork):
    """A trained network with its training error, in the load's unit, at some `generations`."""

    generations: np.ndarray
    errors: np.ndarray

    @classmethod
    def of(cls, network: Network, weights: np.ndarray, curve: np.ndarray) -> "TracedNetwork":
        """Keep evenly spaced points of `curve`, the error at the start and after each generation."""
        generations = np.unique(np.linspace(0, len(curve) - 1, _CURVE_POINTS + 1).round().astype(int))
        return cls(network=network, weights=weights, generations=generations, errors=curve[generations])

    def details(self) -> dict[str, Rows]:
        points = zip(self.generations.tolist(), self.errors.tolist(), strict=True)
        return {"convergence": [{"generation": at, "error": error} for at, error in points]}


def evolve_network(training: Training, units: int, search: Search) -> TracedNetwork:
    """The network of `units` tanh units with the least MAE that `search` finds."""
    network = Network(inputs=training.x.shape[1], units=units)
    objective = network_objective(network, training.x, training.y)
    found = evolve(objective, search, training.rng, training.checkpoint)
    return TracedNetwork.of(network, found.best, found.curve * training.target_scale.half_range)


def search_seconds(search: Search, rows: int, inputs: int, units: int) -> float:
    """The rough CPU time of `evolve_network`."""
    scored = search.population * (0.8 if search.optimizer in ("genetic", "ieamgm") else 0.45)
    return search.generations * scored * units * (inputs + 8) * (rows * 2e-11 + 3e-9)
