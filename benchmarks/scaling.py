"""What the runtime costs: one Prefect task on Dask, and whole studies' use of the cores.

    python -m benchmarks.scaling [--study NAME ...]

Figures are CPU seconds unless they say otherwise.
"""

import argparse
import os
import tempfile
import time
from contextlib import closing
from pathlib import Path

import psutil

from benchmarks.fleet import write_fleet
from benchmarks.processes import backtest
from flows.runtime.server import Server, prepare_environment

A_TASK_A_DAY = """
import functools, sys
from flows.runtime import executor
from forecasting.backtest import run
from forecasting.engine import scheduler
from forecasting.settings import Duration
from rollcast import cli

run.RunSpec = functools.partial(run.RunSpec, chunk_span=Duration("1d"))
scheduler.FIT_TASK_SECONDS = scheduler._MIN_FIT_TASK_SECONDS = executor._PREFECT_TASK_SECONDS = 0
scheduler._TASKS_PER_SECOND = 1e9
sys.exit(cli.main(sys.argv[1:]))
"""


def one_task(folder: Path) -> None:
    """The same naive forecasts in a few tasks and in one task a day, on a server that records them."""
    write_fleet(folder / "load.parquet", 1)
    (folder / "tasks.toml").write_text('models = ["d1"]\nintervals.levels = []\ndata.source = "load.parquet"')
    words: list[object] = [folder / "tasks.toml", "--start", "2021-07-19"]
    os.environ["PREFECT_HOME"] = str(folder / "prefect")
    before = set(psutil.Process().children())
    with closing(Server.lasting(0)) as server:
        server.wait()
        (process,) = set(psutil.Process().children()) - before
        runs, server_cpu = [], []
        for start in ((), (), ("-c", A_TASK_A_DAY)):  # The first warms the server up.
            began = sum(process.cpu_times()[:2])
            runs.append(backtest(words, 2, *start, PREFECT_API_URL=server.api_url))
            time.sleep(6)
            server_cpu.append(sum(process.cpu_times()[:2]) - began)
    _, (few, few_record, _), (many, many_record, _) = runs
    tasks = many_record["chunks_computed"] - few_record["chunks_computed"]
    shares = many.children - few.children, many.flow - few.flow, server_cpu[2] - server_cpu[1]
    print(
        "one task: {:.0f} ms on its worker, {:.0f} ms in the flow and scheduler, {:.0f} ms on the server".format(
            *(1000 * s / tasks for s in shares)
        )
    )


def whole_studies(studies: list[str]) -> None:
    """On two workers, beside one worker. Wall times mean something only on an idle machine."""
    walls = []
    for name, workers in (("two workers", 2), ("one worker", 1)):
        costs, records, _ = zip(*(backtest([study], workers) for study in studies), strict=True)
        fitting = sum(record["timings"]["chunks_cpu"] for record in records)
        walls.append(sum(cost.wall for cost in costs))
        print(
            f"{name}: {sum(record['fits'] for record in records):,} fits in {walls[-1]:.0f} s of wall time. Fits took "
            f"{fitting:.0f} s: {fitting / sum(cost.total for cost in costs):.0%} of all CPU used, and "
            f"{fitting / workers / walls[-1]:.0%} of the workers' cores. Largest child: "
            f"{max(cost.child_mib for cost in costs):.0f} MiB."
        )
    print(f"the first is {walls[1] / walls[0]:.2f} times as fast as the second")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--study", action="append", help="run this study in full instead; may repeat")
    args = parser.parse_args()
    prepare_environment()
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory() as folder:
        if args.study:
            whole_studies(args.study)
        else:
            one_task(Path(folder))


if __name__ == "__main__":
    main()
