"""The demo with an empty kernel cache, with a full one, and opened again, beside the release.

It needs an idle machine.
"""

import os
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.processes import measure, unpacked
from benchmarks.release import RELEASE
from flows.runtime.server import prepare_environment
from forecasting.store.run import Run


def demo(folder: Path, **environment: str) -> dict[str, float]:
    """One side's column. Compiling is what the empty cache adds."""
    folder.mkdir()
    cold, warm, again = (
        measure(["backtest", "sample", "--out", *words], folder, ROLLCAST_CACHE=str(folder), **environment)
        for words in (["cold"], ["warm"], ["warm", "--workers", "2"])
    )
    return {
        "empty cache, s": cold.wall,
        "full cache, s": warm.wall,
        "compiling, s": cold.wall - warm.wall,
        "compiling, CPU s": cold.total - warm.total,
        "opened again with --workers 2, s": again.wall,
        "MAPE of auto": Run(folder / "warm").tables["summary"].set_index("model").mape["auto"],
    }


def main() -> None:
    """Print a column for each side, and their ratio."""
    prepare_environment()
    for name in ("PREFECT_API_URL", "NUMBA_CACHE_DIR"):
        os.environ.pop(name, None)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table = pd.DataFrame(
            {"today": demo(folder / "today"), RELEASE: demo(folder / "then", **unpacked(RELEASE, folder))}
        )
    print(table.assign(ratio=table["today"] / table[RELEASE]).round(2).to_string())


if __name__ == "__main__":
    main()
