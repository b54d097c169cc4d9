"""The causal decomposition as a ratio to a PyWavelets call per origin, and the trainer as one to SciPy's.

Run ``python -m benchmarks.wavelets``. It makes up a year of hourly load. Times are CPU time on one thread.
"""

import time
from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np
import pywt
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits

from forecasting.models.families.saroha.lags import PACKET_LAGS, paper_lags
from forecasting.models.neural.marquardt import levenberg_marquardt
from forecasting.models.neural.network import Network
from forecasting.models.neural.scaling import MinMax
from forecasting.models.wavelets.transform import Transform, _causal_map

Result = TypeVar("Result")
Lags = tuple[tuple[int, ...], ...]

ORIGINS = np.arange(1000, 1000 + 8760)


def timed(job: Callable[[], Result], turns: int = 1) -> tuple[Result, float]:
    """The result of `job`, and the least CPU time of some turns."""
    times = []
    for _ in range(turns):
        start = time.process_time()
        result = job()
        times.append(time.process_time() - start)
    return result, min(times)


def as_one_map(transform: Transform, load: np.ndarray, lags: Lags) -> np.ndarray:
    """Ours, including the time to build the map."""
    _causal_map.cache_clear()
    return transform.causal(load.take, ORIGINS, lags)


def per_origin(transform: Transform, load: np.ndarray, lags: Lags) -> np.ndarray:
    """The same windows, each through PyWavelets' filter bank."""
    size, rows = transform.window(max(map(max, lags))), []
    places = [-np.array(some) for some in lags]
    for origin in ORIGINS:
        window = load[origin - size : origin]
        if transform.packets:
            parts = transform.decompose(window)
        else:
            parts = pywt.mra(window, transform.wavelet, transform.level, transform="dwt", mode="symmetric")
        rows.append(np.concatenate([part[at] for part, at in zip(parts, places, strict=True)]))
    return np.array(rows)


def compare_trainers(load: np.ndarray) -> None:
    """The 17-10-1 net from the same weights for as many epochs, both with the exact Jacobian."""
    scaled = MinMax.of(load).scale(load)
    x, y = scaled[ORIGINS[:, None] - paper_lags(24)], scaled[ORIGINS]
    net = Network(inputs=17, units=10)
    start = net.initial_weights(np.random.default_rng(0))
    peer, peer_seconds = timed(
        lambda: least_squares(
            lambda w: net.predict(w, x) - y, start, lambda w: net.jacobian(w, x)[1], method="lm", max_nfev=30
        )
    )
    rows = x.astype(np.float32), y
    ours, seconds = timed(lambda: levenberg_marquardt(net, start, rows, epochs=peer.njev), 3)
    ratio = (peer_seconds / peer.njev) / (seconds / (len(ours.training_loss) - 1))
    print(
        f"Levenberg-Marquardt: an epoch is {ratio:.0f} times as fast as SciPy's. Mean squared error "
        f"{ours.training_loss[-1]:.5f} in {seconds:.2f} s, against {np.mean(peer.fun**2):.5f} in "
        f"{peer_seconds:.2f} s"
    )


def main() -> None:
    """Print the ratios."""
    hours = np.arange(ORIGINS[-1] + 1)
    noise = np.random.default_rng(0).normal(size=(2, len(hours)))
    load = 7000 + 1500 * np.sin(hours * np.pi / 12) ** 3 + 10 * noise[0].cumsum() + 150 * noise[1]
    cases = {
        "db10, level 4, the last values": (Transform("db10", 4), ((1,),) * 5),
        "db10 packets, level 3, the paper's 92 lags": (Transform("db10", 3, packets=True), PACKET_LAGS),
    }
    with threadpool_limits(1):
        for name, (transform, lags) in cases.items():
            ours, seconds = timed(partial(as_one_map, transform, load, lags), 5)
            peer, peer_seconds = timed(partial(per_origin, transform, load, lags))
            print(
                f"{name}: {peer_seconds / seconds:.0f} times as fast ({seconds * 1e3:.0f} ms against "
                f"{peer_seconds:.2f} s); values differ by {np.abs(ours - peer).max() / load.mean():.0e} of "
                "the mean load at most"
            )
        compare_trainers(load)


if __name__ == "__main__":
    main()
