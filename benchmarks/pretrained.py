"""Compares `auto` with Chronos-2, with `auto-pretrained` and with one pooled mlforecast model, a day ahead by the hour.

    python -m benchmarks.pretrained [energex] [london] [cambridge] [france] [nsw] [energex-new] [london-new] ...

The cases with the ending ``-new`` cut each series of a fleet down to its first six weeks, and score all but the first.
They leave out mlforecast, and add `auto` as it was at the last release. No setting was chosen on these series or dates.

Chronos-2 runs through the model `chronos`, so it gets screened load, holidays and calibrated quantiles. The forecasts
of both peers are kept under ``runs/pretrained``. A first run takes half an hour, and later ones a few minutes.
On earlier dates, a context of 1,024 or 8,192 hours changed Chronos-2's error by 2% at most, so it has the default.
"""

import json
import logging
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rollcast
from benchmarks.baseline import BASELINE_COMMIT, unpack_baseline
from benchmarks.peer_runner import run_peer
from forecasting.series.calendar import Holidays

_KEPT_FOLDER = Path("runs/pretrained")
_LAST_RELEASE = "aafd35a"
_DECILES = [number / 10 for number in range(1, 10)]
_TREE_COUNT = 600
_CALIBRATION_DAYS = 56
"""mlforecast's quantiles come from its errors at each hour of the day, over this many days before each origin."""
_MIN_SHARE_OBSERVED = 0.5


class Case(NamedTuple):
    """A data set under ROLLCAST_DATA, the `columns` to take as its series, and its test period.

    `stamp_zone` is the zone of timestamps that have none.
    """

    file: str
    columns: slice | list[str]
    zone: str
    stamp_zone: str
    holidays: dict[str, str]
    start: str
    end: str
    is_zero_missing: bool = False
    inputs: tuple[str, ...] = ()


_ENGLAND = {"country": "GB", "region": "ENG"}
CASES = {
    "energex": Case(
        "energex/load.parquet",
        slice(None, None, 10),
        "Australia/Brisbane",
        "Australia/Brisbane",
        {"country": "AU", "region": "QLD"},
        "2021-03-01",
        "2021-05-25",
        is_zero_missing=True,
    ),
    "london": Case(
        "london/load.parquet",
        slice(None, None, 8),
        "Europe/London",
        "UTC",
        _ENGLAND,
        "2013-09-15",
        "2013-12-09",
    ),
    "cambridge": Case(
        "cambridge/buildings.parquet",
        slice(None, None, 3),
        "Europe/London",
        "UTC",
        _ENGLAND,
        "2019-10-01",
        "2019-12-25",
        is_zero_missing=True,
    ),
    "france": Case(
        "france/load.parquet", ["load"], "Europe/Paris", "UTC", {"country": "FR"}, "2023-01-01", "2023-12-31"
    ),
    "nsw": Case(
        "nsw_solar/load_weather.parquet",
        ["demand_mw"],
        "Australia/Sydney",
        "UTC",
        {"country": "AU", "region": "NSW"},
        "2025-12-01",
        "2026-05-28",
        inputs=("temp_fc_c", "ghi_fc_wm2"),
    ),
}
_FLEETS = ("energex", "london", "cambridge")

_BASELINE_SCRIPT = """
import logging, time, pandas, rollcast
logging.disable(logging.WARNING)
rollcast.backtest("sample", models=["auto"], start="2014-07-01", end="2014-07-01")
load = pandas.read_parquet(request.pop("file"))
started = time.process_time()
run = rollcast.backtest(data=load, prefect=False, **request)
cpu_seconds = time.process_time() - started
run.forecasts().to_parquet(request["out"] + "/rows.parquet")
print(cpu_seconds)
"""


class Result(NamedTuple):
    """A model's CPU time, and its rows with the index ``series`` and ``time``."""

    cpu_seconds: float
    rows: pd.DataFrame


def read_case(case: Case, data: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the hourly load and the hourly inputs, up to the end of the test period."""
    table = pd.read_parquet(data / case.file).set_index("time").select_dtypes("number").astype(float)
    if table.index.tz is None:
        table = table.tz_localize(case.stamp_zone)
    table = table.tz_convert(case.zone).loc[: case.end]
    load = table[case.columns] if isinstance(case.columns, list) else table.iloc[:, case.columns]
    if case.is_zero_missing:
        load = load.where(load != 0)
    load = load.resample("h").mean()
    is_tested = load.loc[case.start :].notna().mean() >= _MIN_SHARE_OBSERVED
    return load.loc[:, is_tested], table[list(case.inputs)].resample("h").mean()


def cut_to_first_weeks(load: pd.DataFrame, case: Case) -> pd.DataFrame:
    """Return six weeks of each series. They start on different days, so that they don't share all their weather."""
    first_days = pd.date_range(case.start, periods=load.shape[1], freq="2D")
    parts = [
        load[name].loc[f"{day:%Y-%m-%d}" : f"{day + pd.Timedelta(days=41):%Y-%m-%d}"]
        for name, day in zip(load, first_days, strict=True)
    ]
    return pd.concat(parts, axis=1, sort=True)


def make_request(case: Case, models: list[str]) -> dict[str, Any]:
    """Return the keyword arguments of `rollcast.backtest`, but for the data and the folder."""
    data_keys = {
        "column": case.columns[0] if case.inputs else "*",
        "holidays": case.holidays,
        "inputs": {name: {"availability": "ahead"} for name in case.inputs},
    }
    study = {
        "models": models,
        "data": data_keys,
        "intervals": {"levels": [], "quantiles": _DECILES},
        "tables": {"weather": False},
    }
    return {"study": study, "start": case.start, "end": case.end}


def backtest_own_models(name: str, case: Case, table: pd.DataFrame) -> dict[str, Result]:
    """Run `auto` from nothing, and the two models with Chronos-2 in a folder that is kept.

    The time of `auto` is that of its whole backtest. Chronos-2 has only the time of its network, and `auto-pretrained`
    the sum of both.
    """
    with tempfile.TemporaryDirectory() as out:
        started = time.process_time()
        rows = rollcast.backtest(
            data=table, out=out, prefect=False, **make_request(case, ["auto"])
        ).forecasts()
        auto = Result(time.process_time() - started, _index_rows(rows))

    def run_kept(model: str) -> Result:
        request = make_request(case, [model])
        run = rollcast.backtest(data=table, out=_KEPT_FOLDER / name, prefect=False, **request)
        return Result(run.record["cpu_seconds_by_model"]["chronos"], _index_rows(run.forecasts()))

    chronos = run_kept("chronos")
    both = run_kept("auto-pretrained")
    return {
        "auto": auto,
        "Chronos-2": chronos,
        "auto-pretrained": Result(auto.cpu_seconds + both.cpu_seconds, both.rows),
    }


def backtest_mlforecast(name: str, case: Case, load: pd.DataFrame, inputs: pd.DataFrame) -> Result:
    """Run one model on all series, unless its answers are kept. A second fit gives the errors before the test."""
    wall_times = load.index.tz_localize(None)
    hours = pd.date_range(wall_times[0].ceil("D"), f"{case.end} 23:00", freq="h")
    wall_load, wall_inputs = (table.groupby(wall_times).first().reindex(hours) for table in (load, inputs))
    test_start = hours.get_loc(pd.Timestamp(case.start))
    calibration_start = test_start - 24 * _CALIBRATION_DAYS

    def run(start: int, stop: int) -> dict[str, Any]:
        request = {
            "start": str(hours[0]),
            "first_test_hour": start,
            "tree_count": _TREE_COUNT,
            "load": wall_load[:stop].to_numpy().T.tolist(),
            "inputs": wall_inputs[:stop].ffill().to_dict("list"),
            "holidays": Holidays(**case.holidays).between(hours[0].year, hours[-1].year + 1),
        }
        return run_peer("pooled.py", request)

    path = _KEPT_FOLDER / f"{name}-mlforecast.json"
    if not path.exists():
        path.write_text(json.dumps([run(calibration_start, test_start), run(test_start, len(hours))]))
    earlier, test = json.loads(path.read_text())
    forecasts = pd.DataFrame(
        np.hstack([earlier["forecasts"], test["forecasts"]]).T, hours[calibration_start:], load.columns
    )

    errors = (wall_load - forecasts).loc[forecasts.index]
    past_errors = errors.shift(24).groupby(errors.index.hour).rolling(_CALIBRATION_DAYS, min_periods=1)
    columns = {"forecast": forecasts} | {
        f"q_{p}": forecasts + past_errors.quantile(p).droplevel(0) for p in _DECILES
    }
    rows = pd.DataFrame(
        {key: table.reindex(wall_times).set_axis(load.index).unstack() for key, table in columns.items()}
    )
    return Result(test["cpu_seconds"], rows.rename_axis(["series", "time"]))


def backtest_baseline(case: Case, table: pd.DataFrame, commit: str) -> Result:
    """Run `auto` as it was at `commit`."""
    with tempfile.TemporaryDirectory() as folder:
        baseline = unpack_baseline(Path(folder), commit)
        table.to_parquet(f"{folder}/load.parquet")
        request = make_request(case, ["auto"]) | {"file": f"{folder}/load.parquet", "out": f"{folder}/run"}
        cpu_seconds = baseline.run_script(_BASELINE_SCRIPT, request)
        return Result(cpu_seconds, _index_rows(pd.read_parquet(f"{folder}/run/rows.parquet")))


def score(results: dict[str, Result], actual: pd.Series) -> pd.DataFrame:
    """Return each model's scores on the targets that all have. Errors are geometric means over the series."""
    all_rows = {label: result.rows.reindex(actual.index) for label, result in results.items()}
    has_points = actual.notna() & np.all([rows.forecast.notna() for rows in all_rows.values()], axis=0)
    has_quantiles = has_points & np.all([rows["q_0.5"].notna() for rows in all_rows.values()], axis=0)

    def weigh(losses: pd.Series, is_scored: pd.Series) -> float:
        shares = losses[is_scored].groupby("series").sum() / actual[is_scored].abs().groupby("series").sum()
        return 100 * np.exp(np.log(shares).mean())

    scores = {}
    for label, rows in all_rows.items():
        errors = {p: actual - rows[f"q_{p}"] for p in _DECILES}
        pinball = sum(np.maximum(p * error, (p - 1) * error) for p, error in errors.items()) / len(_DECILES)
        scores[label] = {
            "series": has_points.groupby("series").any().sum(),
            "WAPE %": weigh((actual - rows.forecast).abs(), has_points),
            "quantile loss %": weigh(2 * pinball, has_quantiles),
            "80% covers": 100 * actual.between(rows["q_0.1"], rows["q_0.9"])[has_quantiles].mean(),
            "CPU s": results[label].cpu_seconds,
        }
    table = pd.DataFrame(scores).T
    return table.assign(**{"WAPE / auto": table["WAPE %"] / table["WAPE %"]["auto"]})


def score_case(name: str, data: Path) -> pd.DataFrame:
    """Run and score all models of one case."""
    is_new = name.endswith("-new")
    case = CASES[name.removesuffix("-new")]
    load, inputs = read_case(case, data)
    if is_new:
        load = cut_to_first_weeks(load, case)
    table = load.join(inputs)
    results = backtest_own_models(name, case, table)
    actual = results["auto"].rows.actual
    if is_new:
        first_times = load.apply(pd.Series.first_valid_index)[actual.index.get_level_values("series")]
        actual = actual[
            actual.index.get_level_values("time") - pd.DatetimeIndex(first_times) >= pd.Timedelta(days=7)
        ]
    else:
        results["mlforecast"] = backtest_mlforecast(name, case, load, inputs)
    commit = BASELINE_COMMIT or (_LAST_RELEASE if is_new else "")
    if commit:
        results[f"auto at {commit}"] = backtest_baseline(case, table, commit)
    return score(results, actual)


def _index_rows(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.astype({"series": str}).set_index(["series", "time"])


def main(*names: str) -> None:
    """Print one table of the cases named, or of all."""
    if not os.environ.get("ROLLCAST_DATA"):
        print("This benchmark needs the real data in ROLLCAST_DATA.")
        return
    logging.disable(logging.WARNING)
    # One day of the sample loads the modules and the compiled kernels before any timing starts.
    rollcast.backtest("sample", models=["auto"], start="2014-07-01", end="2014-07-01")
    names = names or (*CASES, *(f"{name}-new" for name in _FLEETS))
    scores = {name: score_case(name, Path(os.environ["ROLLCAST_DATA"]).resolve()) for name in names}
    print(pd.concat(scores).round(3).to_string())


if __name__ == "__main__":
    main(*sys.argv[1:])
