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
def ieam(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAM-R. Fit candidates move along the difference of a fit and a struggling one; the others jump.

    Each value gets a random number of its own. With one for a whole candidate, the population soon collapses.
    """
    size, dimensions = population.shape
    mean = errors.mean()
    fit = 1
    while fit < size - 1 and errors[fit] < mean:
        fit += 1
    leader, straggler = _draw(rng, fit), fit + _draw(rng, size - fit)
    for i in range(fit):
        for j in range(dimensions):
            bandwidth = population[leader, j] - population[straggler, j]
            children[i, j] = population[i, j] + rng.random() * bandwidth
    for i in range(fit, size):
        standing = errors[i] / mean if np.isfinite(errors[i] / mean) else 1.0
        for j in range(dimensions):
            children[i, j] = population[i, j] + rng.random() * standing
    return size


@kernel
def ieamgm(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAMGM-R: `ieam`, and mutants of random candidates in which each value changes with the chance `rate`."""
    size = ieam(population, errors, rate, sigma, rng, children)
    stop = size + round(rate * size)
    for i in range(size, stop):
        parent = _draw(rng, size)
        for j in range(population.shape[1]):
            noise = sigma * rng.standard_normal() if rng.random() < rate else 0.0
            children[i, j] = population[parent, j] + noise
    return stop


@kernel
def ieamcgm(population: Array, errors: Array, rate: float, sigma: float, rng: Random, children: Array) -> int:
    """IEAMCGM-R: `ieam`, and mutants of the best candidate in which one value changes."""
    size = ieam(population, errors, rate, sigma, rng, children)
    stop = size + round(rate * size)
    for i in range(size, stop):
        for j in range(population.shape[1]):
            children[i, j] = population[0, j]
        children[i, _draw(rng, population.shape[1])] += sigma * rng.standard_normal()
    return stop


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

ONE_TO_ONE = {"jaya"}
"""The strategies whose child competes with its own parent alone. Elsewhere the best of all survive."""
