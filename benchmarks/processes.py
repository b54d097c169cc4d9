"""The CPU time and the memory of a command and of all that it starts."""

import compileall
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import psutil

from forecasting.store.run import Run


@dataclass
class Cost:
    """Of one command. `flow` is its own process, which also holds the Dask scheduler."""

    wall: float
    flow: float
    children: float
    flow_mib: float
    child_mib: float

    @property
    def total(self) -> float:
        return self.flow + self.children

    @property
    def peak_mib(self) -> float:
        """The peak memory of the largest process."""
        return max(self.flow_mib, self.child_mib)

    def ratios_to(self, other: "Cost") -> str:
        """Describe this cost as a share of `other`."""
        return (
            f"{self.wall / other.wall:.2f} of the wall time, {self.total / other.total:.2f} of the CPU time "
            f"and {self.peak_mib / other.peak_mib:.2f} of the peak memory"
        )


def measure(
    words: Sequence[object],
    cwd: Path | None = None,
    start: Sequence[str] = ("-m", "rollcast"),
    **environment: str,
) -> Cost:
    """Run rollcast, and sample its processes."""
    cpu: dict[int, float] = {}
    peak: dict[int, float] = {}
    began, command = time.monotonic(), [sys.executable, *start, *map(str, words)]
    flow = psutil.Popen(
        command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=os.environ | environment
    )
    while flow.poll() is None:
        with suppress(psutil.Error):
            for process in (flow, *flow.children(recursive=True)):
                cpu[process.pid] = sum(process.cpu_times()[:2])
                peak[process.pid] = max(peak.get(process.pid, 0), _peak_mib(process))
        time.sleep(0.5)
    if flow.returncode:
        raise SystemExit(f"{' '.join(command)} failed.")
    own_cpu, own_peak = cpu.pop(flow.pid), peak.pop(flow.pid)
    return Cost(time.monotonic() - began, own_cpu, sum(cpu.values()), own_peak, max(peak.values(), default=0))


class Finished(NamedTuple):
    """A backtest's cost, its record, and the MAPE of each model."""

    cost: Cost
    record: dict[str, Any]
    mape: pd.Series


def backtest(words: list[object], workers: int, *start: str, **environment: str) -> Finished:
    """Into a new folder."""
    with tempfile.TemporaryDirectory() as out:
        words = ["backtest", *words, "--workers", workers, "--out", out]
        cost, run = measure(words, Path(out), start or ("-m", "rollcast"), **environment), Run(out)
        return Finished(cost, run.record, run.tables["summary"].set_index("model").mape)


def unpacked(release: str, folder: Path) -> dict[str, str]:
    """The environment in which `measure` runs an earlier commit, once that is unpacked under `folder`."""
    (home := folder / "release").mkdir(exist_ok=True)
    subprocess.run(
        ["tar", "x", "-C", home], input=subprocess.check_output(["git", "archive", release]), check=True
    )
    compileall.compile_dir(home, quiet=1)
    return {"PYTHONPATH": str(home)}


def _peak_mib(process: psutil.Process) -> float:
    """Linux keeps the high-water mark, which no sample can miss."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{process.pid}/status").read_text().split("VmHWM:")[1].split()[0]) / 2**10
    return process.memory_info().rss / 2**20
