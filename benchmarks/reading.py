"""Reading speed as a ratio to `pandas.read_csv` and to the release, and how time and memory grow with the rows.

Run ``python -m benchmarks.reading``. It reads the Ontario files under ROLLCAST_DATA, or else writes 17 years
in their format. Times are the best CPU time of several turns.
"""

import os
import tempfile
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from benchmarks.release import RELEASE, TODAY, ask, released
from benchmarks.timing import seconds
from forecasting.reading.read import read_series
from forecasting.reading.spec import DataSpec

_POOLS: list[pa.MemoryPool] = []  # A pool must outlive every buffer that came from it.
_READ = """
import time, rollcast
times = []
for _ in range(5):
    start = time.process_time()
    rollcast.read(request)
    times.append(time.process_time() - start)
print(min(times))
"""


def peak_bytes(job: Callable[[], object]) -> int:
    """The most that Python and NumPy hold at once during `job`, plus the most that Arrow does."""
    usual = pa.default_memory_pool()
    _POOLS.append(pool := pa.proxy_memory_pool(usual))
    pa.set_memory_pool(pool)
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    pa.set_memory_pool(usual)
    return peak + pool.max_memory()


def made_up_load(count: int) -> np.ndarray:
    """Numbers of the size of Ontario's load."""
    return np.random.default_rng(0).integers(11_000, 25_000, count)


def write_ontario(folder: Path) -> Path:
    """Seventeen files laid out as IESO's are."""
    folder.mkdir()
    for year in range(2002, 2019):
        hours = pd.date_range(f"{year}", f"{year}-12-31 23:00", freq="h")
        load = made_up_load(len(hours))
        table = {
            "Date": hours.date,
            "Hour": hours.hour + 1,
            "Market Demand": load + 900,
            "Ontario Demand": load,
        }
        text = "\\\\Title,,,\n" * 3 + pd.DataFrame(table).to_csv(index=False)
        (folder / f"PUB_Demand_{year}.csv").write_text(text)
    return folder


def write_long(path: Path, series: int, rows: int) -> DataSpec:
    """A long file with `rows` quarter hours for each series."""
    stamps = pd.date_range("2005", periods=rows, freq="15min").astype(str)
    table = {
        "unique_id": np.repeat([f"meter {i}" for i in range(series)], rows),
        "ds": np.tile(stamps, series),
        "y": made_up_load(series * rows) / 10,
    }
    pd.DataFrame(table).to_csv(path, index=False)
    return DataSpec(source=(str(path),), timezone="UTC")


def main() -> None:
    """Print the ratios."""
    with tempfile.TemporaryDirectory() as scratch:
        root = os.environ.get("ROLLCAST_DATA")
        folder = Path(root, "ieso") if root else write_ontario(Path(scratch, "ieso"))
        files = sorted(folder.glob("*.csv"))
        ours, peer = seconds(
            partial(read_series, DataSpec(source=(str(folder),))),
            lambda: [pd.read_csv(file, skiprows=3) for file in files],
            turns=9,
        )
        print(
            f"{len(files)} Ontario years: {ours / peer:.1f} times pandas.read_csv ({ours:.3f} s, "
            f"{peer:.3f} s)"
        )
        shapes = {"rows of one series": ((1, 50_000), (1, 500_000)), "series": ((50, 2_000), (500, 2_000))}
        for name, sizes in shapes.items():
            small, large = (
                partial(read_series, write_long(Path(scratch, f"{i}.csv"), *size))
                for i, size in enumerate(sizes)
            )
            slower = np.divide(*seconds(large, small, turns=4))
            larger = peak_bytes(large) / peak_bytes(small)
            print(f"Ten times the {name}: {slower:.1f} times the time, {larger:.1f} times the memory")
        write_long(long := Path(scratch, "long.csv"), 200, 5_000)
        with released() as code:
            for name, path in {"The Ontario years": folder, "A million rows of 200 series": long}.items():
                now, then = np.min(
                    [[ask(one, _READ, str(path)) for one in (TODAY, code)] for _ in range(3)], axis=0
                )
                print(f"{name}: {now / then:.2f} times the time at {RELEASE} ({now:.3f} s, {then:.3f} s)")


if __name__ == "__main__":
    main()
