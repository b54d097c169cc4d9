"""Measures the accuracy, the coverage and the cost of ``rollcast scenarios``.

    python -m benchmarks.scenarios [gefcom2017] [gefcom2014] [coverage] [cost] [fleet]

The first three need real data under ``ROLLCAST_DATA``. Each run is given only the data before its cutoff.
"""

import logging
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import rollcast
from benchmarks.competitions import read_gefcom2014
from benchmarks.processes import isolate_from_prefect_server, measure_command

_DECILES = np.arange(1, 10) / 10
_PERCENTILES = np.arange(1, 100) / 100
_PAST = {"availability": "past"}
_STUDY = {"data": {"column": "load", "holidays": {"country": "US"}, "inputs": {"temperature": _PAST}}}
_MIN_HISTORY_YEARS = 2


def compute_pinball(rows: pd.DataFrame, levels: np.ndarray) -> np.ndarray:
    """Return the mean pinball loss of each row's quantiles at `levels` against its ``actual``."""
    errors = rows.actual.to_numpy()[:, None] - rows[[f"q_{level}" for level in levels]].to_numpy()
    return np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)


def join_actual(scenarios: rollcast.Scenarios, data: pd.DataFrame) -> pd.DataFrame:
    """Return the quantiles beside the ``actual`` load, from `data` with ``time``, ``load`` and perhaps ``series``."""
    rows = scenarios.tables["quantiles"]
    rows = rows.assign(time=rows.time.dt.tz_localize(None))
    actual = data.filter(["series", "time", "load"]).rename(columns={"load": "actual"})
    return rows.merge(actual.dropna())


def score_gefcom2017(root: Path) -> str:
    """Forecast each month from May 2016 to April 2017, from the data up to the end of the third month before."""
    folder = root / "gefcom2017"
    table = pd.read_parquet(folder / "zones.parquet")
    published = pd.read_csv(folder / "roach_pinball_by_zone.csv", index_col="zone")
    parts = []
    for zone in published.index:
        # Where a zone has no weather of its own, it gets that of the whole region.
        weather = {
            name: table.get(f"{name}_{zone}", table[f"{name}_TOTAL"]).fillna(table[f"{name}_TOTAL"])
            for name in ("temperature", "dew_point")
        }
        parts.append(pd.DataFrame({"series": zone, "time": table.time, "load": table[zone], **weather}))
    data = pd.concat(parts)
    zones = data[~data.series.isin(["TOTAL", "MASS"])]
    study = {
        "data": _STUDY["data"] | {"inputs": {"temperature": _PAST, "dew_point": _PAST}},
        "hierarchy": {"parents": str(folder / "hierarchy.csv")},
    }

    months = []
    for month in pd.period_range("2016-05", "2017-04", freq="M"):
        history = zones[zones.time < (month - 2).start_time]
        scenarios = rollcast.scenarios(study, history, start=month.start_time, end=month.end_time)
        months.append(join_actual(scenarios, data))
    rows = pd.concat(months)
    local_times = rows.time.dt.tz_localize("America/New_York", ambiguous="NaT", nonexistent="NaT")
    rows = rows[local_times.notna()]
    published.insert(
        0, "rollcast", rows.assign(loss=compute_pinball(rows, _DECILES)).groupby("series").loss.mean()
    )
    scores = published.drop(columns="improvement_percent")
    scores.loc["mean"] = scores.mean()
    coverage = rows.actual.between(rows.lo_80, rows.hi_80).mean()
    return f"GEFCom2017, mean pinball loss\n{scores.round(1).to_string()}\nThe 80% interval covers {coverage:.1%}."


def score_gefcom2014(root: Path) -> str:
    """Forecast each month of 2011 from its start."""
    data = read_gefcom2014(root / "gefcom2014")
    study = _STUDY | {"intervals": {"quantiles": _PERCENTILES.tolist()}}
    losses = []
    for month in pd.period_range("2011-01", "2011-12", freq="M"):
        history = data[data.time < month.start_time]
        scenarios = rollcast.scenarios(study, history, start=month.start_time, end=month.end_time)
        losses.append(compute_pinball(join_actual(scenarios, data), _PERCENTILES).mean())
    return f"GEFCom2014's 2011, mean pinball loss: {np.mean(losses):.2f}. By month: {np.round(losses, 1)}"


def iter_long_series(root: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the name and the ``time``, ``load`` and ``temperature`` of each real series with many years of both."""
    files = {"source": str(root / "isone"), "files": "*smd_hourly*", "column": ["SYSLoad", "DryBulb"]}
    new_england = rollcast.read(study={"data": files}).tz_localize(None)
    yield "New England", new_england.set_axis(["load", "temperature"], axis=1).reset_index()
    yield "GEFCom2014", read_gefcom2014(root / "gefcom2014")
    yield (
        "fev gfc14",
        pd.read_parquet(root / "fev/gfc14.parquet").rename(columns={"temperature_f": "temperature"}),
    )


def measure_coverage(root: Path) -> str:
    """Forecast each calendar year from its start, and count how often the 80% intervals hold what happened."""
    years = []
    for name, data in iter_long_series(root):
        load_years = data.time.dt.year[data.load.notna()]
        for year in range(load_years.min() + _MIN_HISTORY_YEARS, load_years.max() + 1):
            history = data[data.time.dt.year < year]
            scenarios = rollcast.scenarios(_STUDY, history, start=f"{year}-01-01", end=f"{year}-12-31")
            hours = join_actual(scenarios, data)
            by_month = hours.groupby(hours.time.dt.strftime("%Y-%m")).actual
            monthly = scenarios.tables["monthly"].set_index("month")
            years.append(
                {
                    "series": name,
                    "hourly load": hours.actual.between(hours.lo_80, hours.hi_80).mean(),
                    "monthly energy": by_month.sum()
                    .between(monthly["energy_q_0.1"], monthly["energy_q_0.9"])
                    .mean(),
                    "monthly peak": by_month.max()
                    .between(monthly["peak_q_0.1"], monthly["peak_q_0.9"])
                    .mean(),
                }
            )
    by_year = pd.DataFrame(years).set_index("series")
    table = by_year.groupby("series", sort=False).mean()
    table.loc[f"all {len(by_year)} years"] = by_year.mean()
    return f"Coverage of the 80% intervals a year ahead, %\n{(100 * table).round(1).to_string()}"


def write_synthetic_study(folder: Path, series_count: int, load_years: int) -> Path:
    """Write hourly load that follows a temperature of 20 years, and a study of both. Return the study's path."""
    generator = np.random.default_rng(0)
    times = pd.date_range("2005-01-01", "2025-01-01", freq="h", inclusive="left")
    spells = pd.Series(generator.normal(0, 40, len(times))).ewm(halflife=48).mean().to_numpy()
    temperature = (
        12
        - 10 * np.cos(2 * np.pi * times.day_of_year / 365)
        - 4 * np.cos(2 * np.pi * times.hour / 24)
        + spells
    )
    pd.DataFrame({"time": times, "temperature": temperature}).to_parquet(folder / "weather.parquet")

    is_recent = times.year >= 2025 - load_years
    usual = (100 + 2 * np.abs(temperature - 15) - 15 * np.cos(2 * np.pi * times.hour / 24)).to_numpy()[
        is_recent
    ]
    (folder / "load").mkdir()
    for number in range(series_count):
        load = usual * generator.uniform(0.5, 2) + generator.normal(0, 4, len(usual))
        pd.DataFrame({"time": times[is_recent], "load": load.round(2)}).to_parquet(
            folder / f"load/s{number:04d}.parquet"
        )
    study = folder / "study.toml"
    study.write_text(
        '[data]\nsource = "load"\ntimezone = "UTC"\n[data.inputs.temperature]\nsource = "weather.parquet"\n'
    )
    return study


def measure_cost(_: Path) -> str:
    """Time ten years of one series, beside a year's backtest of `auto` on the same data."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_synthetic_study(Path(folder), series_count=1, load_years=6)
        rollcast.scenarios(study, end="2025-01-31")  # This compiles the anomaly detection.
        started = time.process_time()
        rollcast.scenarios(study, end="2034-12-31")
        seconds = time.process_time() - started
        rollcast.backtest(study, models="auto", start="2024-12-31")
        started = time.process_time()
        rollcast.backtest(study, models="auto")
        backtest_seconds = time.process_time() - started
    return (
        f"Ten years of one series under 20 weather years take {seconds:.1f} CPU s, which is "
        f"{seconds / backtest_seconds:.2f} times a year's backtest of auto."
    )


def measure_fleet(_: Path) -> str:
    """Run the command on a year of 1,000 series, and measure the memory of its largest process."""
    with tempfile.TemporaryDirectory() as folder:
        study = write_synthetic_study(Path(folder), series_count=1000, load_years=3)
        isolate_from_prefect_server()
        cost = measure_command(["scenarios", study], Path(folder))
    return (
        f"A year of 1,000 series takes {cost.wall_seconds:.0f} s and {cost.cpu_seconds:.0f} CPU s. The largest process "
        f"has {cost.peak_mib:.0f} MiB."
    )


def main(*names: str) -> None:
    """Print the measurements that are named, or all."""
    real = {"gefcom2017": score_gefcom2017, "gefcom2014": score_gefcom2014, "coverage": measure_coverage}
    measurements = real | {"cost": measure_cost, "fleet": measure_fleet}
    root = Path(os.environ.get("ROLLCAST_DATA", ""))
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore", RuntimeWarning)
    for name in names or measurements:
        if name in real and not (root / "gefcom2017").is_dir():
            print(f"{name} needs real data under ROLLCAST_DATA, and is skipped.")
        else:
            print(measurements[name](root), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
