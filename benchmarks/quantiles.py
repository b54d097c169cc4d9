"""`auto`'s intervals a day ahead, beside those that the release's method puts around the same forecasts.

Name some of ``france``, ``homes`` and ``buildings`` as arguments to run only those. Runs are kept under
``runs/quantiles``, so a second call reuses their fits.
"""

import logging
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import rollcast
from benchmarks.release import RELEASE, ask, released

LEVELS = (80, 95, 99)
CASES = {
    "france": ("france/load.parquet", "load", "Europe/Paris", "2022-01-01", "2023-12-31"),
    "homes": (
        "netload/ausgrid_300_homes.parquet",
        "netload_kW",
        "Australia/Sydney",
        "2012-07-01",
        "2013-06-30",
    ),
    "buildings": ("cambridge/buildings.parquet", "*", "Europe/London", "2019-01-01", "2019-12-31"),
}
_MEMORY = pd.Timedelta(days=142)
_WIDTHS = """
import numpy as np
from forecasting.evaluation.intervals import Intervals
from forecasting.evaluation.ledger import Ledger
errors = [np.array(one) for one in request]
print(json.dumps([Intervals(levels=[95]).bounds(0 * one, one, Ledger(1440, 1))["hi_95"].tolist() for one in errors]))
"""


def by_day(rows: pd.DataFrame, column: str) -> pd.DataFrame:
    """A row for each date and a column for each time of day."""
    wall = rows.time.dt.tz_localize(None)
    values = rows[column].set_axis([wall.dt.normalize(), wall - wall.dt.normalize()])
    return values[~values.index.duplicated()].unstack()


def scores(actual: pd.DataFrame, low: pd.DataFrame, high: pd.DataFrame) -> tuple[float, float]:
    """The pinball loss of 95% bounds, and their width's mean absolute second difference over its mean."""
    width = high - low
    loss = (0.025 * width + (low - actual).clip(lower=0) + (actual - high).clip(lower=0)) / 2
    return np.nanmean(loss), np.nanmean(np.abs(np.diff(width, 2))) / np.nanmean(width)


def compare(root: Path, code: Path, name: str) -> dict[str, float]:
    """One case's row. Both sides have the floor of zero where the load has."""
    file, column, zone, start, end = CASES[name]
    data = {"source": str(root / file), "column": column, "timezone": zone}
    data |= {"stamp_timezone": "UTC"} if name == "buildings" else {}

    def backtest(levels: tuple[int, ...], first: pd.Timestamp) -> rollcast.Run:
        study = {"models": ["auto"], "data": data, "intervals": {"levels": levels}}
        return rollcast.backtest(study, start=first.date(), end=end, out=f"runs/quantiles/{name}")

    earlier = [
        by_day(rows.assign(e=rows.actual - rows.forecast), "e")
        for rows in backtest((), pd.Timestamp(start) - _MEMORY).parts()
    ]
    widths = ask(code, _WIDTHS, [one.to_numpy().tolist() for one in earlier])
    run, found = backtest(LEVELS, pd.Timestamp(start)), []
    for rows, errors, width in zip(run.parts(), earlier, widths, strict=True):
        actual, forecast, low, high = (by_day(rows, one) for one in ("actual", "forecast", "lo_95", "hi_95"))
        then = pd.DataFrame(width, errors.index, errors.columns).reindex(actual.index)
        floor, actual = 0 if low.min(axis=None) >= 0 else -np.inf, actual + 0 * (then + low)
        found.append(
            [scores(actual, low, high), scores(actual, (forecast - then).clip(lower=floor), forecast + then)]
        )
    now, before = np.nanmean(found, 0)
    days, peaks = (
        run.tables["day_intervals"].set_index(["day", "level"]).coverage,
        run.tables["peaks"].iloc[0],
    )
    return {
        f"pinball over {RELEASE}'s": now[0] / before[0],
        "the same, median series": np.nanmedian([one[0][0] / one[1][0] for one in found]),
        f"roughness over {RELEASE}'s": now[1] / before[1],
        **{f"{row.level}% covers": row.coverage for row in run.tables["intervals"].itertuples()},
        "80% covers on holidays": days["holiday", 80],
        **{f"peak's {row.level}% covers": row.coverage for row in run.tables["peak_intervals"].itertuples()},
        "peak within an hour %": peaks.within_an_hour,
    }


def main(*names: str) -> None:
    """Print a column for each case."""
    root = Path(os.environ.get("ROLLCAST_DATA", ""))
    if not (root / "france").is_dir():
        print("This needs the folders france, netload and cambridge under ROLLCAST_DATA, and is skipped.")
        return
    logging.disable(logging.WARNING)
    with released() as code:
        print(pd.DataFrame({name: compare(root, code, name) for name in names or CASES}).round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
