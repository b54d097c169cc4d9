"""Saroha et al.'s GANN. It lies apart from their other models, which need no compiled code."""

from pydantic import Field, PositiveInt

from forecasting.models.contract import Needs, Setup
from forecasting.models.evolution.fitness import network_objective
from forecasting.models.evolution.loop import Search, evolve
from forecasting.models.families.saroha.nets import Lagged
from forecasting.models.neural.network import Network
from forecasting.models.regression.learners import Learned, TrainedNetwork, Training
from forecasting.models.regression.model import NetworkRegression


class Genetic(Lagged, NetworkRegression):
    """GANN: one layer of tanh units, whose weights a genetic algorithm finds by their squared error.

    Attributes
    ----------
    units
        The number of hidden units.
    population, generations
        The size of the search.
    """

    units: int = Field(10, ge=1, le=100)
    population: int = Field(20, ge=2)
    generations: PositiveInt = 1000

    def reads(self, setup: Setup) -> Needs:
        seconds = 5e-10 * self.units * self.population * self.generations * self.window_rows(setup)
        return Needs(lead_in=self.longest_lag(setup), fit_seconds=seconds, forecast_seconds=4e-5)

    def learn(self, training: Training) -> Learned:
        network = Network(inputs=training.x.shape[1], units=self.units)
        objective = network_objective(network, training.x, training.y, "mse")
        search = Search(
            optimizer="genetic",
            population=self.population,
            generations=self.generations,
            mutation_rate=1,
            sigma=0.05,
            bound=0.5,
        )
        weights = evolve(objective, search, training.rng, training.checkpoint).best
        return TrainedNetwork(network=network, weights=weights)
