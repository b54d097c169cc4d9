"""What the runtime costs: ten times the series, one Prefect task on Dask, and a whole study's use of the cores.

    python -m benchmarks.scaling [--series 20] [--study NAME ...]

Figures are CPU seconds unless they say otherwise.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from flows.runtime.server import Server, prepare_environment
from forecasting.store.run import Run

DAYS, TEST_DAYS = 365, 28
TASKS = 150
# The command, after a first argument that sets how many seconds of work a chunk and a task may hold.
RESIZED = (
    "import sys, forecasting.backtest.work as work, forecasting.backtest.job as job, rollcast.cli as cli;"
    "work.BATCH_SECONDS = job.CHUNK_SECONDS = float(sys.argv[1]); sys.exit(cli.main(sys.argv[2:]))"
)


@dataclass
class Cost:
    """Of one command. `flow` is its own process, which also holds the Dask scheduler."""

    wall: float
    flow: float
    children: float
    flow_mib: float
    child_mib: float
    record: dict

    @property
    def total(self) -> float:
        return self.flow + self.children


def measure(
    words: list[str], workers: int, start: tuple[str, ...] = ("-m", "rollcast"), **environment: str
) -> Cost:
    """Run a backtest into a new folder, and sample its processes."""
    cpu: dict[int, float] = {}
    peak: dict[int, float] = {}
    with tempfile.TemporaryDirectory() as out:
        began = time.monotonic()
        command = [sys.executable, *start, "backtest", *words, "--workers", str(workers), "--out", out]
        flow = psutil.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment)
        while flow.poll() is None:
            with suppress(psutil.Error):
                for process in (flow, *flow.children(recursive=True)):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                    peak[process.pid] = max(peak.get(process.pid, 0), process.memory_info().rss / 2**20)
            time.sleep(0.2)
        own_cpu, own_peak = cpu.pop(flow.pid), peak.pop(flow.pid)
        return Cost(
            time.monotonic() - began,
            own_cpu,
            sum(cpu.values()),
            own_peak,
            max(peak.values()),
            Run(out).record,
        )


def write_series(path: Path, count: int) -> list[str]:
    """A wide file of hourly load, and the flags that read it."""
    rng = np.random.default_rng(0)
    index = pd.date_range("2021-01-01", periods=DAYS * 24, freq="h", name="time")
    shape = 1000 + 200 * np.sin(index.hour.to_numpy() * np.pi / 12) - 90 * (index.day_of_week >= 5)
    noise = pd.DataFrame(rng.normal(0, 60, (len(index), count)), index).ewm(halflife=10).mean()
    noise.add(shape, axis=0).add_prefix("zone ").round(1).to_csv(path)
    return ["--data", str(path), "--column", "*", "--timezone", "UTC"]


def more_series(folder: Path, count: int) -> None:
    chosen = [
        "--models",
        "ss-ave,d7",
        "--start",
        str(pd.Timestamp("2021-01-01").date() + pd.Timedelta(days=DAYS - TEST_DAYS)),
    ]
    measure(
        [*write_series(folder / "load.csv", 1), *chosen], 1
    )  # Compiles the kernels, and prepares the database.
    print("series     fits   wall    CPU  in fits  aggregation  flow MiB  child MiB")
    costs = []
    for series in (1, count, 10 * count):
        cost = measure([*write_series(folder / "load.csv", series), *chosen], 2)
        timings = cost.record["timings"]
        print(
            f"{series:6} {cost.record['fits']:8} {cost.wall:6.1f} {cost.total:6.1f} {timings['chunks_cpu']:8.1f} "
            f"{timings['aggregation']:12.1f} {cost.flow_mib:9.0f} {cost.child_mib:10.0f}"
        )
        costs.append(cost)
    one, few, many = costs
    first, then = (few.total - one.total) / (count - 1), (many.total - few.total) / (9 * count)
    print(f"CPU for one more series: {first:.2f} s up to {count}, and {then:.2f} s up to {10 * count}")
    print(f"of which in the flow's process: {(many.flow - few.flow) / (9 * count):.3f} s")
    print(
        f"ten times the series: {many.total / few.total:.1f} times the CPU, "
        f"{many.flow_mib / few.flow_mib:.2f} times the flow's memory"
    )


def one_task(folder: Path) -> None:
    """The same naive forecasts in a few tasks and in one task a day, on a server that records them."""
    words = [*write_series(folder / "load.csv", 1), "--models", "d1"]
    (folder / "tasks.toml").write_text("intervals.levels = []")
    words = [
        str(folder / "tasks.toml"),
        *words,
        "--start",
        str(pd.Timestamp("2022-01-01").date() - pd.Timedelta(days=TASKS)),
    ]
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    before = set(psutil.Process().children())
    with closing(Server.lasting(0)) as server:
        server.wait()
        (process,) = set(psutil.Process().children()) - before
        costs, server_cpu = [], []
        for seconds in ("5", "5", "0"):  # The first warms the server up.
            began = sum(process.cpu_times()[:2])
            costs.append(measure(words, 2, ("-c", RESIZED, seconds), PREFECT_API_URL=server.api_url))
            time.sleep(6)
            server_cpu.append(sum(process.cpu_times()[:2]) - began)
    _, few, many = costs
    tasks = many.record["chunks_computed"] - few.record["chunks_computed"]
    shares = many.children - few.children, many.flow - few.flow, server_cpu[2] - server_cpu[1]
    print(
        "one task: {:.0f} ms on its worker, {:.0f} ms in the flow and scheduler, {:.0f} ms on the server".format(
            *(1000 * s / tasks for s in shares)
        )
    )


def whole_studies(studies: list[str]) -> None:
    """Wall times mean something only on an idle machine."""
    walls = {}
    for workers in (2, 1):
        costs = [measure([study], workers) for study in studies]
        fitting = sum(cost.record["timings"]["chunks_cpu"] for cost in costs)
        walls[workers] = sum(cost.wall for cost in costs)
        print(
            f"{workers} workers: {sum(cost.record['fits'] for cost in costs):,} fits in {walls[workers]:.0f} s of wall "
            f"time. Fits took {fitting:.0f} s: {fitting / sum(cost.total for cost in costs):.0%} of all CPU used, and "
            f"{fitting / workers / walls[workers]:.0%} of the workers' cores. Largest child: "
            f"{max(cost.child_mib for cost in costs):.0f} MiB."
        )
    print(f"two workers are {walls[1] / walls[2]:.2f} times as fast as one")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=20)
    parser.add_argument("--study", action="append", help="run this study in full instead; may repeat")
    args = parser.parse_args()
    prepare_environment()
    os.environ.pop("PREFECT_API_URL", None)
    if args.study:
        whole_studies(args.study)
        return
    with tempfile.TemporaryDirectory() as folder:
        more_series(Path(folder), args.series)
        one_task(Path(folder))


if __name__ == "__main__":
    main()
