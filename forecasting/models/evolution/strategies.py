"""How each optimizer breeds. A strategy fills the first rows of `children`, and gives their number.

The `population` is sorted, with the least of `errors` first. The loop sees to bounds, scoring and selection.
"""

from typing import Literal

import numpy as np

from forecasting.compiled import kernel

Array = np.ndarray
Random = np.random.Generator
StrategyName = Literal["ieamcgm", "ieamgm", "ieam", "jaya", "genetic"]


@kernel
def _draw(rng: Random, count: int) -> int:
    return int(rng.random() * count)


@kernel
def _adapt(population: Array, errors: Array, rng: Random, children: Array, each_value: bool) -> int:
    """Fit candidates move along the difference of a fit and a struggling one; the others jump.

    The size of a move is one random number for a whole candidate, or one for `each_value`.
    """
    size, dimensions = population.shape
    mean = errors.mean()
    fit = 1
    while fit < size - 1 and errors[fit] < mean:
        fit += 1
    leader, straggler = _draw(rng, fit), fit + _draw(rng, size - fit)
    for i in range(size):
        standing, share = errors[i] / mean if np.isfinite(errors[i] / mean) else 1.0, 0.0
        for j in range(dimensions):
            share = rng.random() if each_value or j == 0 else share
            bandwidth = population[leader, j] - population[straggler, j]
            children[i, j] = population[i, j] + share * (bandwidth if i < fit else standing)
    return size


@kernel
def _mutate_any(population: Array, rate: float, sigma: float, rng: Random, children: Array, size: int) -> int:
    stop = size + round(rate * size)
    for i in range(size, stop):
        parent = _draw(rng, size)
        for j in range(population.shape[1]):
            noise = sigma * rng.standard_normal() if rng.random() < rate else 0.0
            children[i, j] = population[parent, j] + noise
    return stop


@kernel
def _mutate_best(
    population: Array, rate: float, sigma: float, rng: Random, children: Array, size: int
) -> int:
    stop = size + round(rate * size)
    for i in range(size, stop):
        for j in range(population.shape[1]):
            children[i, j] = population[0, j]
        children[i, _draw(rng, population.shape[1])] += sigma * rng.standard_normal()
    return stop


@kernel
def ieam(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAM-R."""
    return _adapt(population, errors, rng, children, True)


@kernel
def ieamgm(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAMGM-R: `ieam`, and mutants of random candidates in which each value changes with the chance `rate`."""
    return _mutate_any(
        population, rate, sigma, rng, children, _adapt(population, errors, rng, children, True)
    )


@kernel
def ieamcgm(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAMCGM-R: `ieam`, and mutants of the best candidate in which one value changes."""
    return _mutate_best(
        population, rate, sigma, rng, children, _adapt(population, errors, rng, children, True)
    )


@kernel
def ieam_by_candidate(
    population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array
) -> int:
    """`ieam` with one random number for each candidate."""
    return _adapt(population, errors, rng, children, False)


@kernel
def ieamgm_by_candidate(
    population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array
) -> int:
    """`ieamgm` with one random number for each candidate."""
    return _mutate_any(
        population, rate, sigma, rng, children, _adapt(population, errors, rng, children, False)
    )


@kernel
def ieamcgm_by_candidate(
    population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array
) -> int:
    """`ieamcgm` with one random number for each candidate."""
    return _mutate_best(
        population, rate, sigma, rng, children, _adapt(population, errors, rng, children, False)
    )


@kernel
def jaya(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """Rao's Jaya: every candidate moves towards the best and away from the worst."""
    size, dimensions = population.shape
    for i in range(size):
        for j in range(dimensions):
            own = abs(population[i, j])
            towards, away = population[0, j] - own, population[size - 1, j] - own
            children[i, j] = population[i, j] + rng.random() * towards - rng.random() * away
    return size


@kernel
def genetic(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """A real-coded genetic algorithm: tournaments of two, extended line crossover, and mutation of one value."""
    size, dimensions = population.shape
    for i in range(size):
        mother = min(_draw(rng, size), _draw(rng, size))
        father = min(_draw(rng, size), _draw(rng, size))
        share = 3.0 * rng.random() - 1.0
        for j in range(dimensions):
            children[i, j] = population[mother, j] + share * (population[father, j] - population[mother, j])
        if rng.random() < rate:
            children[i, _draw(rng, dimensions)] += sigma * rng.standard_normal()
    return size


STRATEGIES = {"ieamcgm": ieamcgm, "ieamgm": ieamgm, "ieam": ieam, "jaya": jaya, "genetic": genetic}
BY_CANDIDATE = {"ieamcgm": ieamcgm_by_candidate, "ieamgm": ieamgm_by_candidate, "ieam": ieam_by_candidate}

ONE_TO_ONE = {"jaya"}
"""The strategies whose child competes with its own parent alone. Elsewhere the best of all survive."""
