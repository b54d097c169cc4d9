"""What the benchmarks share: a timer, the core's arithmetic limit, the data, and the way to the peers."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numba
import numpy as np

from forecasting.models.lanes import WIDTH, load, total
from forecasting.reading.read import read_series
from forecasting.series.load_series import LoadSeries
from forecasting.series.synthetic import make_series
from forecasting.study.loading import load_study

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)


def seconds(*jobs: Callable[[], object], turns: int = 3) -> list[float]:
    """The least CPU time that each job takes. They take turns, so that a busy machine slows all alike."""
    times = np.empty((turns, len(jobs)))
    for turn, (i, job) in product(range(turns), enumerate(jobs)):
        start = time.process_time()
        job()
        times[turn, i] = time.process_time() - start
    return list(times.min(axis=0))


def multiply_adds_per_second() -> float:
    """The most float64 multiply-adds that this core does, with everything in registers."""
    rounds = 20_000_000
    (least,) = seconds(partial(_chains, np.linspace(0.1, 0.5, 11 * WIDTH), rounds))
    return 10 * WIDTH * rounds / least


@numba.njit
def _chains(values: np.ndarray, rounds: int) -> float:
    a, b, c, d, e = load(values, 0), load(values, 8), load(values, 16), load(values, 24), load(values, 32)
    f, g, h, i, j = load(values, 40), load(values, 48), load(values, 56), load(values, 64), load(values, 72)
    k = load(values, 80)
    for _ in range(rounds):
        a, b, c, d, e = a * k + k, b * k + k, c * k + k, d * k + k, e * k + k
        f, g, h, i, j = f * k + k, g * k + k, h * k + k, i * k + k, j * k + k
    return total(a + b + c + d + e + f + g + h + i + j)


def ontario() -> LoadSeries:
    """Ontario's hourly load under ROLLCAST_DATA, or else made-up load of the same span."""
    if os.environ.get("ROLLCAST_DATA"):
        return read_series(load_study("ontario").data)[0]
    print("ROLLCAST_DATA is not set, so the load is made up.")
    return make_series(6089, start="2002-05-01", zone="Etc/GMT+5")


def ask_peer(script: str, request: dict[str, Any]) -> Any:
    """Run a script of `peers/` in the peers' own environment, on one thread, with JSON in and out."""
    python = Path(os.environ.get("ROLLCAST_PEERS", ".venv-peers"), "bin", "python")
    if not python.exists():
        sys.exit(f"{python} is missing. `make .venv-peers/.ready` installs the peers.")
    command = [python, Path(__file__).with_name("peers") / script]
    answer = subprocess.run(
        command,
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | ONE_THREAD,
    )
    return json.loads(answer.stdout)
