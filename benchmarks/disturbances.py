"""Scores the model `auto` a day ahead where the load jumps in level, and where the newest readings are missing.

    python -m benchmarks.disturbances [jumps] [gaps]

A baseline commit, if one is named, runs the same backtests of the jumps.
"""

import logging
import os
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import rollcast
from benchmarks.baseline import CodeVersion, unpack_baseline
from benchmarks.quantiles import CASES
from forecasting.reading.read import read_series
from forecasting.study.loading import load_study

_MIN_JUMP = 1.25
"""A substation has a jump if its nightly load, beside that of all others, changes by this factor between two weeks."""
_JUMPS_START = "2020-09-01"
_MISSING_HOURS = 23
_GAP_SPACING_DAYS = 15
"""One backtest has a gap before every 15th origin, so that its history is nearly whole."""
_GAP_RUNS = 5

_BASELINE_SCRIPT = """
import logging, rollcast
logging.disable(logging.WARNING)
path = request["out"] + "/rows.parquet"
rollcast.backtest(**request).forecasts().to_parquet(path)
print(json.dumps(path))
"""


def select_substations_with_jumps(load: pd.DataFrame) -> pd.Index:
    """Return the columns of Energex's `load` that have a jump in the test period, other than around Christmas."""
    nights = load.where(load > 0).between_time("01:00", "04:00").resample("D").median()
    nights = nights[(nights.index < "2020-12-19") | (nights.index >= "2021-01-11")]
    relative_load = nights.div((nights / nights.median()).median(axis=1), axis=0)
    weeks = np.log(relative_load).rolling(7).median()
    largest_changes = (weeks.shift(-7) - weeks).abs().loc[_JUMPS_START:].max()
    return load.columns[largest_changes > np.log(_MIN_JUMP)]


def score_jumps(data: Path, baseline: CodeVersion | None, folder: Path) -> None:
    """Print the WAPE on the substations with jumps: on the half that chose the settings, and on the other half.

    Suspect readings are scored too, since a jump begins with some. Zeros and absurd values are not.
    """
    load = pd.read_parquet(data / "energex/load.parquet").set_index("time").astype(float)
    load = load[select_substations_with_jumps(load)]
    load.to_parquet(folder / "jumps.parquet")
    keys = {"source": str(folder / "jumps.parquet"), "column": "*", "timezone": "Australia/Brisbane"}
    request = {
        "study": {"models": ["auto"], "data": keys, "intervals": {"levels": []}},
        "start": _JUMPS_START,
    }
    rows_by_version = {"working tree": rollcast.backtest(**request).forecasts()}
    if baseline:
        path = baseline.run_script(_BASELINE_SCRIPT, request | {"out": str(folder / "baseline")})
        rows_by_version["baseline"] = pd.read_parquet(path)

    usual_range = load.quantile(0.99) - load.quantile(0.01)
    actual = load.where((load != 0) & ((load - load.median()).abs() < 10 * usual_range)).loc[_JUMPS_START:]
    for version, rows in rows_by_version.items():
        rows = rows.assign(time=rows.time.dt.tz_localize(None))
        errors = (rows.pivot(index="time", columns="series", values="forecast") - actual).abs()
        for half, names in (("chosen on", load.columns[::2]), ("held out", load.columns[1::2])):
            wape = 100 * errors[names].sum().sum() / actual[names].abs().sum().sum()
            print(f"Jumps, {version}, {len(names)} substations {half}: WAPE {wape:.3f}%")


def score_gaps(name: str, load: pd.DataFrame, study: dict, start: str, end: str) -> None:
    """Print the error and the coverage at the origins whose last 23 hours are missing, and at those with all."""
    wall_times = load.index.tz_localize(None)
    next_days = (wall_times.normalize() - pd.Timestamp(start)).days + 1
    is_late_in_day = wall_times - wall_times.normalize() >= pd.Timedelta(hours=24 - _MISSING_HOURS)

    def backtest(load: pd.DataFrame) -> pd.DataFrame:
        rows = rollcast.backtest(study, load, start=start, end=end).forecasts()
        return rows.assign(day=(rows.origin.dt.tz_localize(None) - pd.Timestamp(start)).dt.days)

    parts = []
    for first_day in range(0, _GAP_SPACING_DAYS, _GAP_SPACING_DAYS // _GAP_RUNS):
        with_gaps = load.copy()
        with_gaps.loc[
            is_late_in_day & (next_days >= 0) & (next_days % _GAP_SPACING_DAYS == first_day), "load"
        ] = np.nan
        rows = backtest(with_gaps)
        parts.append(rows[rows.day % _GAP_SPACING_DAYS == first_day])
    late_rows = pd.concat(parts)
    whole_rows = backtest(load)

    for label, rows in (
        ("23 hours missing", late_rows),
        ("none missing", whole_rows[whole_rows.day.isin(late_rows.day)]),
    ):
        rows = rows.dropna(subset="actual")
        wape = 100 * (rows.forecast - rows.actual).abs().sum() / rows.actual.abs().sum()
        coverage = [
            100 * rows.actual.between(rows[f"lo_{level}"], rows[f"hi_{level}"]).mean() for level in (80, 95)
        ]
        print(
            f"Gaps, {name}, {label}: WAPE {wape:.2f}%, coverage {coverage[0]:.1f} and {coverage[1]:.1f}%",
            flush=True,
        )


def score_all_gaps(data: Path) -> None:
    """Score the gaps on three markets, one of them with observed weather, and on the sum of 300 solar homes."""
    for name, start, end in (
        ("portugal", "2016-01-01", "2016-12-31"),
        ("new-england", "2008-01-01", "2009-12-31"),
    ):
        (series,) = read_series(load_study(name).data)
        load = pd.DataFrame(
            {"load": series.values} | {key: given.values for key, given in series.inputs.items()}
        )
        keys = {"column": "load", "inputs": {key: {"availability": "observed"} for key in series.inputs}}
        score_gaps(name, load, {"models": ["auto"], "data": keys, "tables": {"weather": False}}, start, end)
    for name in ("france", "homes"):
        case = CASES[name]
        load = rollcast.read(study={"data": {"source": str(data / case.file), **case.data_keys}})
        score_gaps(name, load.set_axis(["load"], axis=1), {"models": ["auto"]}, case.start, case.end)


def main(*names: str) -> None:
    """Run the parts that the command line names, or both."""
    if not os.environ.get("ROLLCAST_DATA"):
        print("This benchmark needs the real data in ROLLCAST_DATA.")
        return
    logging.disable(logging.WARNING)
    data = Path(os.environ["ROLLCAST_DATA"]).resolve()
    if not names or "jumps" in names:
        with tempfile.TemporaryDirectory() as folder:
            score_jumps(data, unpack_baseline(Path(folder)), Path(folder))
    if not names or "gaps" in names:
        score_all_gaps(data)


if __name__ == "__main__":
    main(*sys.argv[1:])
