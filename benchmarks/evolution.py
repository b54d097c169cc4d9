"""A generation of IEAMCGM-R against NumPy in float32, averaged over a whole training on one core.

With ROLLCAST_DATA set, the rows are those of the study `new-england`; otherwise made-up ones of that size.
"""

import argparse
import os
import time
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.timing import multiply_adds_per_second, seconds
from forecasting.engine.plan import plan_series
from forecasting.engine.prepare import prepare_series
from forecasting.engine.spec import RunSpec
from forecasting.models.contract import Checkpoint
from forecasting.models.evolution.fitness import network_objective
from forecasting.models.evolution.loop import Search, evolve
from forecasting.models.families.singh.regressions import LinearRegression
from forecasting.models.neural.network import Network
from forecasting.models.regression.learners import Learned, Training
from forecasting.reading.read import read_series
from forecasting.study.loading import load_study

NETWORK = Network(inputs=8, units=10)
# For each row and unit: one for each input, five for the tanh beside its division, and one for the output.
MULTIPLICATIONS = NETWORK.inputs + 6
SAMPLES = 25

Scorer = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


def training_rows() -> tuple[np.ndarray, np.ndarray]:
    """The scaled inputs and targets."""
    if not os.environ.get("ROLLCAST_DATA"):
        rng = np.random.default_rng(0)
        x = rng.uniform(-1, 1, (35_000, NETWORK.inputs))
        return x, 0.3 * x[:, 0] ** 2 + 0.2 * np.sin(3 * x[:, 1]) + 0.4 * x[:, 2] + rng.normal(0, 0.05, len(x))
    seen = []

    class Spy(LinearRegression):
        def train(self, training: Training) -> Learned:
            seen.append((training.x, training.y))
            return super().train(training)

    spec = RunSpec(load_study("new-england", models="lr"))
    plan = plan_series(prepare_series(read_series(spec.study.data)[0], spec), spec)
    ((chunk, *_),) = plan.chunks.values()
    cutoff = int(chunk.fit_cutoffs[0])
    Spy(**dict(chunk.job.model)).fit(*chunk.job.view(chunk.job.fit_start(cutoff), cutoff))
    return seen[0]


def by_rows(candidates: np.ndarray, inputs: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The textbook form, ``tanh(x @ w + b) @ v + c`` for each candidate, as `Network.predict` has it."""
    x = np.ascontiguousarray(inputs[:-1].T)
    return np.array([np.abs(NETWORK.predict(weights, x) - y).mean() for weights in candidates])


def in_cache(candidates: np.ndarray, inputs: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The fastest form that we found: a candidate at a time, in buffers that stay in the cache."""
    values, errors = np.empty((NETWORK.units, len(y)), np.float32), np.empty(len(y), np.float32)
    scores = np.empty(len(candidates))
    for i, weights in enumerate(candidates):
        hidden, output, bias = NETWORK.split(weights)
        np.tanh(np.matmul(hidden, inputs, out=values), out=values)
        np.matmul(output, values, out=errors)
        errors += bias
        errors -= y
        scores[i] = np.abs(errors, out=errors).mean()
    return scores


PEERS = {"the textbook form": by_rows, "tuned to the cache": in_cache}


def numpy_generation(
    score: Scorer, population: np.ndarray, errors: np.ndarray, inputs: np.ndarray, y: np.ndarray
) -> np.ndarray:
    """The next population of IEAMCGM-R with the default settings."""
    rng, size = np.random.default_rng(0), len(population)
    fit = np.clip((errors < errors.mean()).sum(), 1, size - 1)
    steps = rng.random(population.shape, np.float32)
    steps[:fit] *= population[rng.integers(fit)] - population[rng.integers(fit, size)]
    steps[fit:] *= errors[fit:, None] / errors.mean()
    mutants = np.tile(population[0], (30, 1))
    mutants[np.arange(30), rng.integers(NETWORK.size, size=30)] += rng.normal(0, 0.1, 30)
    children = np.vstack([population + steps, mutants]).clip(-1, 1)
    order = np.concatenate([errors, score(children, inputs, y)]).argsort(kind="stable")
    return np.vstack([population, children])[order[:size]]


class Sampler(Checkpoint):
    """Times the peers on the training's own populations as it goes, so that all meet the same machine."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        self.x, self.y, self.objective = x, y, network_objective(NETWORK, x, y, shortcuts=False)
        self.found: list[tuple[float, ...]] = []
        self.spent = 0.0

    def save(self, state: Mapping[str, np.ndarray], done: float) -> None:
        if done * SAMPLES < len(self.found) + 1:
            return
        began, population = time.process_time(), state["population"]
        inputs = np.ascontiguousarray(np.vstack([self.x.T, np.ones(len(self.x))]), np.float32)
        given = (population.astype(np.float32), state["errors"], inputs, self.y.astype(np.float32))
        peers = [partial(numpy_generation, score, *given) for score in PEERS.values()]
        full = partial(self.objective.score, population, state["errors"], population[0], self.objective.data)
        products = len(population) * len(self.x) * NETWORK.units * MULTIPLICATIONS
        least = products / (2 * multiply_adds_per_second())  # A vector holds twice as many float32 values.
        exact = np.abs(NETWORK.predict(population[0], self.x) - self.y).mean()
        # Our time is a mean over the run, so theirs is a mean too, and not the best of several turns.
        times = (*seconds(*peers, turns=1), *seconds(full))
        self.found.append((*times, least, abs(state["errors"][0] / exact - 1)))
        self.spent += time.process_time() - began


def main(generations: int = 10_000) -> None:
    """Print the ratios."""
    x, y = training_rows()
    objective, sampler = network_objective(NETWORK, x, y), Sampler(x, y)
    evolve(objective, Search(generations=1), np.random.default_rng(0))
    with threadpool_limits(1):
        began = time.process_time()
        found = evolve(objective, Search(generations=generations), np.random.default_rng(0), sampler)
        ours = (time.process_time() - began - sampler.spent) / generations
    *peers, full, least, _ = np.mean(sampler.found, 0)
    print(
        f"{generations:,} generations on {len(x):,} rows: {ours * 1e3:.2f} ms each, MAE {found.errors[0]:.4f}"
    )
    for name, peer in zip(PEERS, peers, strict=True):
        print(f"{peer / ours:.1f} times NumPy float32, {name} ({peer * 1e3:.0f} ms)")
    print(
        f"Without shortcuts: {full * 10:.3f} ms a candidate, {least / full:.0%} of the core's multiply-add rate"
    )
    print(
        f"Error against float64 with the true tanh: at most {max(row[-1] for row in sampler.found):.1e} relative"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=10_000)
    main(parser.parse_args().generations)
