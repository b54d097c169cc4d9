"""Measures the CPU time and the errors of the model `auto`, on Portugal and on Cambridge's buildings.

    python -m benchmarks.auto [portugal] [buildings]

On the buildings, `auto` is compared with one mlforecast model for all of them. A baseline commit, if one is named, runs
both cases too. rollcast's time is that of a whole backtest, from reading to the report, with the screen (its anomaly
detection) and the intervals. Imports are never timed. All forecasts are scored on the same hours, which are those
with a reading above zero, since a missing reading is written as zero.
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.baseline import WORKING_TREE, CodeVersion, list_versions, unpack_baseline
from benchmarks.peer_runner import run_peer
from forecasting.reading.read import read_series
from forecasting.series.calendar import Holidays
from forecasting.study.loading import load_study

_PORTUGAL_REQUEST = {"study": "portugal"}
_BUILDINGS_ZONE = "Europe/London"
_BUILDINGS_PERIOD = {"start": "2019-10-01", "end": "2019-12-31"}
_TREE_COUNTS = (200, 600)

_BACKTEST_SCRIPT = """
import logging, time, rollcast
logging.disable(logging.WARNING)
# One day of the sample loads the modules and the compiled kernels before the timing starts.
rollcast.backtest("sample", models=["auto"], start="2014-07-01", end="2014-07-01")
started = time.process_time()
run = rollcast.backtest(models=["auto"], prefect=False, **request)
cpu_seconds = time.process_time() - started
run.forecasts()[["series", "time", "forecast"]].to_parquet(request["out"] + "/rows.parquet")
print(cpu_seconds)
"""


class TimedForecasts(NamedTuple):
    """A backtest's CPU time, and its forecasts with a row for each time in UTC and a column for each series."""

    cpu_seconds: float
    forecasts: pd.DataFrame


def backtest_auto(version: CodeVersion, request: dict[str, Any]) -> TimedForecasts:
    """Backtest `auto` in a new process. `request` holds keyword arguments of `rollcast.backtest`."""
    with tempfile.TemporaryDirectory() as out:
        cpu_seconds = version.run_script(_BACKTEST_SCRIPT, request | {"out": out})
        rows = pd.read_parquet(f"{out}/rows.parquet")
    forecasts = rows.pivot_table("forecast", index="time", columns="series", observed=True)
    return TimedForecasts(cpu_seconds, forecasts.tz_convert("UTC"))


def backtest_mlforecast(load: pd.DataFrame, tree_count: int) -> TimedForecasts:
    """Backtest one mlforecast model on all the buildings. It counts hours on the wall clock, as rollcast does."""
    wall_times = load.index.tz_convert(_BUILDINGS_ZONE).tz_localize(None)
    hours = pd.date_range(wall_times[0], f"{_BUILDINGS_PERIOD['end']} 23:00", freq="h")
    first_test_hour = hours.get_loc(pd.Timestamp(_BUILDINGS_PERIOD["start"]))
    wall_clock_load = load.where(load > 0).groupby(wall_times).first().reindex(hours)

    request = {
        "start": str(hours[0]),
        "first_test_hour": first_test_hour,
        "tree_count": tree_count,
        "load": wall_clock_load.to_numpy().T.tolist(),
        "holidays": Holidays(country="GB", region="ENG").between(hours[0].year, hours[-1].year + 1),
    }
    answer = run_peer("pooled.py", request)

    forecasts = pd.DataFrame(answer["forecasts"], index=load.columns, columns=hours[first_test_hour:]).T
    return TimedForecasts(answer["cpu_seconds"], forecasts.reindex(wall_times).set_axis(load.index).dropna())


def print_scores(title: str, load: pd.DataFrame, results: dict[str, TimedForecasts]) -> None:
    """Print each backtest's CPU time and errors, and their ratios to those of the working tree."""
    actual = load.where(load > 0)
    for result in results.values():
        actual = actual.where(result.forecasts.reindex_like(actual).notna())

    scores = {}
    for label, result in results.items():
        errors = (result.forecasts - actual).abs()
        wape_by_series = 100 * errors.sum() / actual.sum()
        mape_by_series = 100 * (errors / actual).mean()
        scores[label] = {
            "CPU s": result.cpu_seconds,
            "mean WAPE %": wape_by_series.mean(),
            "median WAPE %": wape_by_series.median(),
            "mean MAPE %": mape_by_series.mean(),
        }

    table = pd.DataFrame(scores).T
    if len(table) > 1:
        ratios = table / table.loc[WORKING_TREE.label]
        table["CPU / working tree"] = ratios["CPU s"]
        table["WAPE / working tree"] = ratios["mean WAPE %"]
    print(f"{title}, scored on {actual.count().sum():,} hours\n{table.round(3).to_string()}", flush=True)


def benchmark_portugal(baseline: CodeVersion | None) -> None:
    """Print the scores on the built-in study of Portugal."""
    results = {}
    for version in list_versions(baseline):
        # A freshly unpacked baseline has no compiled kernels, and compiling any that the sample does not use could
        # take as long as this short backtest. So only the second run counts.
        backtest_auto(version, _PORTUGAL_REQUEST)
        results[version.label] = backtest_auto(version, _PORTUGAL_REQUEST)

    series = read_series(load_study("portugal").data)[0]
    series_name = results[WORKING_TREE.label].forecasts.columns[0]
    print_scores("Portugal", series.values.tz_convert("UTC").to_frame(series_name), results)


def benchmark_buildings(path: Path, baseline: CodeVersion | None) -> None:
    """Print the scores on the buildings, whose load is in the Parquet file at `path`."""
    data = {"source": str(path), "column": "*", "timezone": _BUILDINGS_ZONE, "stamp_timezone": "UTC"}
    request = {"study": {"data": data}} | _BUILDINGS_PERIOD
    request_without_intervals = {"study": {"data": data, "intervals": {"levels": []}}} | _BUILDINGS_PERIOD
    load = pd.read_parquet(path).set_index("time")
    load.index = pd.to_datetime(load.index, utc=True)

    results = {
        WORKING_TREE.label: backtest_auto(WORKING_TREE, request),
        f"{WORKING_TREE.label}, without intervals": backtest_auto(WORKING_TREE, request_without_intervals),
    }
    for tree_count in _TREE_COUNTS:
        results[f"mlforecast, {tree_count} trees"] = backtest_mlforecast(load, tree_count)
    if baseline:
        results[baseline.label] = backtest_auto(baseline, request)
    print_scores("Cambridge's buildings", load, results)


def main(*case_names: str) -> None:
    """Print a table for each of the cases named, or for both."""
    data_root = Path(os.environ.get("ROLLCAST_DATA", "")).resolve()
    if not (data_root / "cambridge").is_dir():
        print("This needs the folders portugal and cambridge under ROLLCAST_DATA, and is skipped.")
        return
    with tempfile.TemporaryDirectory() as folder:
        baseline = unpack_baseline(Path(folder))
        for name in case_names or ("portugal", "buildings"):
            if name == "portugal":
                benchmark_portugal(baseline)
            elif name == "buildings":
                benchmark_buildings(data_root / "cambridge/buildings.parquet", baseline)
            else:
                sys.exit(f"There is no case {name!r}. Name portugal or buildings.")


if __name__ == "__main__":
    main(*sys.argv[1:])
