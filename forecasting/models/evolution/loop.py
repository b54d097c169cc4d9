"""The one loop of all the optimizers: breed, keep within bounds, score, select."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numba
import numpy as np
from numba import types
from pydantic import Field

from forecasting.compiled import kernel
from forecasting.models.contract import Checkpoint
from forecasting.models.evolution.strategies import (
    BY_CANDIDATE,
    ONE_TO_ONE,
    STRATEGIES,
    Array,
    Random,
    StrategyName,
)
from forecasting.settings import Settings

# Generations between checkpoints. Each leg has its own random numbers, so a checkpoint need hold none.
_LEG = 50


class Search(Settings):
    """The settings of an evolutionary search.

    Attributes
    ----------
    optimizer
        The evolutionary algorithm.
    population, generations
        The size of the search.
    mutation_rate
        Mutants in a generation, as a share of the population. In `ieamgm` it is also each weight's chance to
        change.
    sigma
        The standard deviation of a mutation.
    bound
        Every weight starts and stays between `-bound` and `bound`.
    rand
        What gets a random number of its own in a move of the IEAM optimizers.
    """

    optimizer: StrategyName = "ieamcgm"
    population: int = Field(100, ge=2)
    generations: int = Field(10_000, ge=1)
    mutation_rate: float = Field(0.3, ge=0, le=1)
    sigma: float = Field(0.1, gt=0)
    bound: float = Field(1.0, gt=0)
    rand: Literal["weight", "candidate"] = "weight"


@dataclass(frozen=True)
class Objective:
    """What to minimise over vectors of `dimensions` values.

    Attributes
    ----------
    score : callable
        ``score(candidates, limits, best, data)`` gives a float64 error for each row of `candidates`. A row whose
        error is above its limit can't survive, so infinity will do for it. `best` is the best vector so far. With a
        Numba function the whole loop runs compiled; any other is called from Python.
    arranged : callable, optional
        From the best vector, the same `data` in the order that shows soonest which candidates can't survive.
    """

    dimensions: int
    score: Callable[[Array, Array, Array, Any], Array]
    data: Any = None
    arranged: Callable[[Array], Any] | None = None


@dataclass(frozen=True)
class Evolved:
    """The last population and its errors, best first, and the least error at the start and in each generation."""

    population: Array
    errors: Array
    curve: Array

    @property
    def best(self) -> Array:
        """The vector with the least error."""
        return self.population[0]


def evolve(
    objective: Objective, search: Search, rng: Random, checkpoint: Checkpoint | None = None
) -> Evolved:
    """Minimise `objective`. From a state in `checkpoint`, it goes on to the result of an unbroken search."""
    checkpoint = checkpoint or Checkpoint()
    seed = int(rng.integers(2**63))
    if saved := checkpoint.load():
        state = Evolved(**{name: np.array(values) for name, values in saved.items()})
    else:
        state = _first_generation(objective, search, rng)
    advance = _loop_for(objective)
    rules = (search.optimizer in ONE_TO_ONE, search.mutation_rate, search.sigma, search.bound)
    strategy = (STRATEGIES | BY_CANDIDATE if search.rand == "candidate" else STRATEGIES)[search.optimizer]
    while (done := len(state.curve) - 1) < search.generations:
        population, errors = state.population.copy(), state.errors.copy()
        curve, random = np.empty(min(_LEG, search.generations - done)), np.random.default_rng([seed, done])
        data = objective.arranged(state.best) if objective.arranged else objective.data
        advance(population, errors, curve, random, strategy, rules, objective.score, data)
        state = Evolved(population, errors, np.concatenate([state.curve, curve]))
        checkpoint.save(vars(state), (done + len(curve)) / search.generations)
    return state


def _first_generation(objective: Objective, search: Search, rng: Random) -> Evolved:
    population = rng.uniform(-search.bound, search.bound, (search.population, objective.dimensions))
    errors = objective.score(population, np.full(len(population), np.inf), population[0], objective.data)
    errors = np.where(np.isnan(errors), np.inf, errors).astype(np.float64)
    order = np.argsort(errors, kind="stable")
    return Evolved(population[order], errors[order], errors[order[:1]])


def _loop_for(objective: Objective) -> Callable[..., None]:
    if not numba.extending.is_jitted(objective.score):
        return _advance.py_func
    # Typed by their signatures and not by their identities, the two functions leave the loop cacheable.
    real, vector, matrix = types.float64, types.float64[::1], types.float64[:, ::1]
    random, data = types.npy_rng, numba.typeof(objective.data)
    strategy = types.FunctionType(types.intp(matrix, vector, real, real, random, matrix))
    score = types.FunctionType(vector(matrix, vector, vector, data))
    rules = types.Tuple((types.boolean, real, real, real))
    return _advance.compile((matrix, vector, vector, random, strategy, rules, score, data))


@kernel
def _advance(
    population: Array,
    errors: Array,
    curve: Array,
    rng: Random,
    strategy: Callable[..., int],
    rules: tuple[bool, float, float, float],
    score: Callable[..., Array],
    data: Any,
) -> None:
    """Run one generation for each place in `curve`, in place."""
    one_to_one, rate, sigma, bound = rules
    size, dimensions = population.shape
    children, limits = np.empty((2 * size, dimensions)), np.empty(2 * size)
    for generation in range(len(curve)):
        count = strategy(population, errors, rate, sigma, rng, children)
        _confine(children, count, bound)
        for i in range(count):
            limits[i] = errors[i if one_to_one else size - 1]
        scores = score(children[:count], limits[:count], population[0], data)
        _select(population, errors, children, scores, one_to_one)
        curve[generation] = errors[0]


@kernel
def _confine(children: Array, count: int, bound: float) -> None:
    for i in range(count):
        for j in range(children.shape[1]):
            children[i, j] = min(max(children[i, j], -bound), bound)


@kernel
def _select(population: Array, errors: Array, children: Array, scores: Array, one_to_one: bool) -> None:
    """Put each child that beats its rival in the rival's place, and keep the order. The older wins a tie."""
    size, dimensions = population.shape
    rows, survivors = np.arange(size), np.empty((size, dimensions))
    for child in range(len(scores)):
        # Earlier children only move up past parents that have had their turn, so parent i is still at i.
        place = child if one_to_one else size - 1
        if scores[child] < errors[place]:
            while place and scores[child] < errors[place - 1]:
                rows[place], errors[place] = rows[place - 1], errors[place - 1]
                place -= 1
            rows[place], errors[place] = size + child, scores[child]
    for i in range(size):
        source = population[rows[i]] if rows[i] < size else children[rows[i] - size]
        for j in range(dimensions):
            survivors[i, j] = source[j]
    for i in range(size):
        for j in range(dimensions):
            population[i, j] = survivors[i, j]
