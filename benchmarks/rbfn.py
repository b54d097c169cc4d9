"""An RBF network and its forecast against scikit-learn's KMeans with Ridge, on one core.

Both get the paper's 14 inputs for 28 days of Ontario's load, 25 units and ten random 85% draws. The peer runs
k-means once with its defaults. Both get the one ridge penalty that suits the peer best here; ours still solves and
scores eight, all equal to it.
"""

from functools import partial

import numpy as np
from sklearn.cluster import KMeans
from sklearn.linear_model import Ridge
from threadpoolctl import threadpool_limits

from benchmarks.timing import multiply_adds_per_second, ontario, seconds
from forecasting.models.families.rani.rbfn import network
from forecasting.models.families.rani.rbfn.kernels import KMEANS_ROUNDS
from forecasting.models.families.rani.rbfn.model import Rbfn
from forecasting.models.families.rani.rbfn.network import FITTED_SHARE, Networks
from forecasting.series.clock import Clock

UNITS, SPREAD, DRAWS, ROWS, ORIGINS = 25, 3.5, 10, 28 * 24, 60


def ours(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Train on the first `ROWS` rows, and forecast the others."""
    return Networks.train(x[:ROWS], y[:ROWS], UNITS, SPREAD, DRAWS, np.random.default_rng(0)).predict(
        x[ROWS:]
    )


def peer(x: np.ndarray, y: np.ndarray, penalty: float) -> np.ndarray:
    """The same with scikit-learn."""
    scaled = 2 * (x - x[:ROWS].min(0)) / np.ptp(x[:ROWS], axis=0) - 1
    rng, forecasts = np.random.default_rng(0), []
    for draw in range(DRAWS):
        rows = rng.permutation(ROWS)[: int(FITTED_SHARE * ROWS)]
        distances = KMeans(UNITS, n_init=1, random_state=draw).fit(scaled[rows]).transform(scaled)
        design = np.exp(-((distances / SPREAD) ** 2))
        forecasts.append(Ridge(penalty).fit(design[rows], y[rows]).predict(design[ROWS:]))
    return np.mean(forecasts, axis=0)


def main() -> None:
    """Print the ratio."""
    load = ontario().values.ffill().to_numpy()
    problems = []
    for end in 24 * np.linspace(len(load) // 24 - 4383, len(load) // 24 - 1, ORIGINS).astype(int):
        starts = np.arange(end - ROWS, end + 1, 24)
        problems.append(
            (
                Rbfn().rows(load[None], None, starts, np.zeros((1, 1), int), Clock(60))[0][0],
                load[end - ROWS : end + 24],
            )
        )

    def mape(method: partial) -> float:
        return 100 * float(np.mean([np.abs(method(x, y) / y[ROWS:] - 1) for x, y in problems]))

    with threadpool_limits(1):
        tuned = min((partial(peer, penalty=penalty) for penalty in (1e-4, 1e-2, 1)), key=mape)
        network.PENALTIES = np.full(
            len(network.PENALTIES), tuned.keywords["penalty"] / int(FITTED_SHARE * ROWS)
        )
        errors = mape(partial(ours)), mape(tuned)
        spent, peer_spent = seconds(partial(mape, partial(ours)), partial(mape, tuned))
    fits, fitted = ORIGINS * DRAWS, FITTED_SHARE * ROWS
    work = fits * UNITS * ((KMEANS_ROUNDS * fitted + ROWS) * 14 + ROWS * 13 + fitted * (UNITS + 3) / 2)
    print(
        f"RBFN: {peer_spent / spent:.0f} times as fast ({1e3 * spent / fits:.3f} ms against "
        f"{1e3 * peer_spent / fits:.2f} ms a network). MAPE {errors[0]:.2f} against {errors[1]:.2f}. "
        f"{work / spent / multiply_adds_per_second():.0%} of the core's multiply-add rate."
    )


if __name__ == "__main__":
    main()
