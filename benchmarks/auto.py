"""What `auto` costs and how far off it is, beside the release and, on the buildings, one pooled mlforecast model.

A side of ours is one whole backtest, from reading to the report, with the screen and the intervals. Neither side's
imports count. All sides are scored on the same hours: those with a reading above zero, since a missing one is written
as zero. Name ``portugal`` or ``buildings`` as an argument to run only that.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.release import RELEASE, TODAY, ask, released
from benchmarks.timing import ask_peer
from forecasting.reading.read import read_series
from forecasting.series.calendar import Holidays
from forecasting.study.loading import load_study

_ZONE, _QUARTER = "Europe/London", {"start": "2019-10-01", "end": "2019-12-31"}
_TREES = (200, 600)
_BACKTEST = """
import logging, time, rollcast
logging.disable(logging.WARNING)
rollcast.backtest("sample", models=["auto"], start="2014-07-01", end="2014-07-01")
began = time.process_time()
run = rollcast.backtest(models=["auto"], prefect=False, **request)
seconds = time.process_time() - began
run.forecasts()[["series", "time", "forecast"]].to_parquet(request["out"] + "/rows.parquet")
print(seconds)
"""

Side = tuple[float, pd.DataFrame]
"""CPU seconds, and forecasts by time and series."""


def backtest(code: Path, request: dict[str, Any]) -> Side:
    """On `code`, after a day of the sample has loaded its modules and kernels."""
    with tempfile.TemporaryDirectory() as out:
        seconds = ask(code, _BACKTEST, request | {"out": out})
        rows = pd.read_parquet(f"{out}/rows.parquet")
    return seconds, rows.pivot_table("forecast", "time", "series", observed=True).tz_convert("UTC")


def pooled(load: pd.DataFrame, start: str, end: str, trees: int) -> Side:
    """On the wall clock, as ours count."""
    wall = load.index.tz_convert(_ZONE).tz_localize(None)
    hours = pd.date_range(wall[0], f"{end} 23:00", freq="h")
    request = {
        "start": str(hours[0]),
        "first": hours.get_loc(pd.Timestamp(start)),
        "trees": trees,
        "load": load.groupby(wall).first().reindex(hours).fillna(0).to_numpy().T.tolist(),
        "holidays": Holidays(country="GB", region="ENG").between(hours[0].year, hours[-1].year + 1),
    }
    answer = ask_peer("pooled.py", request)
    found = pd.DataFrame(answer["forecasts"], load.columns, hours[request["first"] :]).T
    return answer["seconds"], found.reindex(wall).set_axis(load.index).dropna()


def show(name: str, load: pd.DataFrame, sides: dict[str, Side]) -> None:
    """Print each side beside the first."""
    scored = sum((0 * forecasts for _, forecasts in sides.values()), load.where(load > 0))
    rows = {}
    for side, (seconds, forecasts) in sides.items():
        errors = (forecasts - scored).abs()
        wape, mape = 100 * errors.sum() / scored.sum(), 100 * (errors / scored).mean()
        rows[side] = {
            "CPU s": seconds,
            "mean WAPE": wape.mean(),
            "median WAPE": wape.median(),
            "mean MAPE": mape.mean(),
        }
    table = pd.DataFrame(rows).T
    table["CPU over today's"] = table["CPU s"] / table["CPU s"].iloc[0]
    table["WAPE over today's"] = table["mean WAPE"] / table["mean WAPE"].iloc[0]
    print(f"{name}, {scored.count().sum():,} hours\n{table.round(3).to_string()}", flush=True)


def main(*names: str) -> None:
    """Print a table for each case."""
    root = Path(os.environ.get("ROLLCAST_DATA", "")).resolve()
    if not (root / "cambridge").is_dir():
        print("This needs the folders portugal and cambridge under ROLLCAST_DATA, and is skipped.")
        return
    file = root / "cambridge/buildings.parquet"
    data = {"source": str(file), "column": "*", "timezone": _ZONE, "stamp_timezone": "UTC"}
    cases = {"portugal": {"study": "portugal"}, "buildings": {"study": {"data": data}} | _QUARTER}
    with released() as code:
        for name in names or cases:
            sides = {"today": backtest(TODAY, cases[name])}
            if name == "buildings":
                bare = {"study": {"data": data, "intervals": {"levels": []}}} | _QUARTER
                sides["today, without intervals"] = backtest(TODAY, bare)
                load = pd.read_parquet(file).set_index("time")
                load.index = pd.to_datetime(load.index, utc=True)
                sides |= {
                    f"mlforecast, {count} trees": pooled(load, trees=count, **_QUARTER) for count in _TREES
                }
            else:
                load = (
                    read_series(load_study(name).data)[0]
                    .values.tz_convert("UTC")
                    .to_frame(sides["today"][1].columns[0])
                )
            show(name, load, sides | {RELEASE: backtest(code, cases[name])})


if __name__ == "__main__":
    main(*sys.argv[1:])
