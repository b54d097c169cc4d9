"""Rani's own models from end to end on two workers, and the cost of identification, beside the release.

Wall times mean something only on an idle machine.
"""

import os
import tempfile
from pathlib import Path

from benchmarks.processes import backtest, unpacked
from benchmarks.release import RELEASE
from flows.runtime.server import prepare_environment

_PLAIN = "d1,d7,vss-min,vss-ave,ss-min,ss-ave,rbfn,com"
_PAPERS = {"ontario": f"{_PLAIN},ss-min@*,ss-ave@*,rbfn@*", "portugal": _PLAIN}


def papers_models(sides: dict[str, dict[str, str]]) -> None:
    """Both studies with all their windows, through Prefect and Dask."""
    walls = []
    for side, environment in sides.items():
        runs = {
            study: backtest([study, "--models", models], 2, **environment)
            for study, models in _PAPERS.items()
        }
        walls.append(sum(one.cost.wall for one in runs.values()))
        fits, cpu = (
            sum(one.record["fits"] for one in runs.values()),
            sum(one.cost.total for one in runs.values()),
        )
        fitting = sum(one.record["timings"]["chunks_cpu"] for one in runs.values())
        print(
            f"{side}: {fits:,} fits in {walls[-1]:.0f} s of wall time and {cpu:.0f} s of CPU, {fitting:.0f} s in fits"
        )
        for study, one in runs.items():
            print(
                f"  {study}: {one.cost.wall:.0f} s of wall time, {one.cost.total:.0f} s of CPU, "
                f"{one.cost.peak_mib:.0f} MiB at the peak"
            )
            print(
                f"  {study}, MAPE:",
                ", ".join(f"{name} {one.mape[name]:.3f}" for name in _PLAIN.split(",")),
                flush=True,
            )
    print(f"today takes {walls[0] / walls[1]:.2f} of the time")


def identification(sides: dict[str, dict[str, str]]) -> None:
    """Ontario's first two years."""
    seconds = []
    for side, environment in sides.items():
        run = backtest(["ontario", "--models", "ss-auto", "--end", "2008-12-31"], 1, **environment)
        seconds.append(run.record["timings"]["chunks_cpu"])
        print(f"{side}: ss-auto takes {seconds[-1]:.1f} s of CPU, with a MAPE of {run.mape['ss-auto']:.3f}")
    print(f"today takes {seconds[0] / seconds[1]:.2f} of the time")


def main() -> None:
    """Print both comparisons."""
    if not os.environ.get("ROLLCAST_DATA"):
        print("This needs the folders ieso and portugal under ROLLCAST_DATA, and is skipped.")
        return
    prepare_environment()
    os.environ.pop("PREFECT_API_URL", None)
    with tempfile.TemporaryDirectory() as folder:
        sides = {"today": {}, RELEASE: unpacked(RELEASE, Path(folder))}
        for environment in sides.values():  # This compiles the kernels.
            backtest(["sample", "--models", "com", "--start", "2014-12-31"], 1, **environment)
        identification(sides)
        papers_models(sides)


if __name__ == "__main__":
    main()
