"""Compares the quantiles of the model `auto` with published results of fev-bench and of GEFCom2014's load track.

    python -m benchmarks.competitions [gfc12] [gfc14] [ercot] [gefcom]

The first three are tasks of fev-bench. rollcast is given the US holidays, and the models of fev-bench were not. Runs
are kept under ``runs/competitions``, so a second call reuses their fits.
"""

import logging
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rollcast

_WINDOW_HOURS = 168
_DECILES = np.arange(1, 10) / 10
_PERCENTILES = np.arange(1, 100) / 100
_GEFCOM_PERIOD = {"start": "2011-01-01", "end": "2011-12-31"}


class FevTask(NamedTuple):
    """A task of fev-bench, whose test windows are consecutive weeks of hourly load.

    Attributes
    ----------
    name : str
        The task's name in the published scores.
    file_stem : str
        The name of its Parquet file, without the suffix.
    first_origin : str
        The start of the first window, in UTC if the data has a time zone.
    metric : str
        ``SQL``, the scaled quantile loss, or ``WQL``, the weighted quantile loss.
    timezone : str, optional
        The data's time zone, if it has one.
    temperature_column : str, optional
        The column of observed temperature. Without one, each column of the file is a series.
    row_count : int, optional
        The task has only this many of the file's last rows. By default it has all.
    """

    name: str
    file_stem: str
    first_origin: str
    window_count: int
    metric: str
    timezone: str | None = None
    temperature_column: str | None = None
    row_count: int | None = None


FEV_TASKS = {
    "gfc12": FevTask(
        name="proenfo_gfc12",
        file_stem="gfc12",
        first_origin="2008-04-21 06:00",
        window_count=10,
        metric="SQL",
        temperature_column="temperature",
    ),
    "gfc14": FevTask(
        name="proenfo_gfc14",
        file_stem="gfc14",
        first_origin="2014-08-14 00:00",
        window_count=20,
        metric="SQL",
        temperature_column="temperature_f",
        row_count=17_520,
    ),
    "ercot": FevTask(
        name="ercot_1H",
        file_stem="ercot_1H",
        first_origin="2021-04-14 05:00Z",
        window_count=20,
        metric="WQL",
        timezone="America/Chicago",
    ),
}


def backtest_quantiles(
    run_name: str, data: pd.DataFrame, levels: np.ndarray, study_keys: dict[str, Any], **arguments: Any
) -> pd.DataFrame:
    """Backtest `auto` with quantiles at `levels`. The `arguments` go to `rollcast.backtest`.

    Returns
    -------
    pandas.DataFrame
        The forecast rows. Their ``actual`` is the reading as it was published, even where rollcast finds it suspect.
        They also have the columns ``pinball`` (the mean pinball loss over the levels), ``scale`` (the mean absolute
        change over 24 hours, in all the load before the origin) and ``naive`` (the last day before it, repeated).
    """
    study = study_keys | {
        "models": ["auto"],
        "intervals": {"quantiles": levels.tolist()},
        "tables": {"weather": False},
        "data": study_keys.get("data", {}) | {"holidays": {"country": "US"}},
    }
    rows = rollcast.backtest(study, data, out=f"runs/competitions/{run_name}", **arguments).forecasts()
    load = rollcast.read(
        data, study=study, column=arguments.get("column"), timezone=arguments.get("timezone")
    )

    rows["actual"] = _look_up(load, rows.time, rows.series)
    quantiles = rows[[f"q_{level}" for level in levels]].to_numpy()
    errors = rows.actual.to_numpy()[:, None] - quantiles
    rows["pinball"] = np.maximum(levels * errors, (levels - 1) * errors).mean(axis=1)
    assert rows.pinball.notna().sum() == rows.actual.notna().sum(), "a reading has no forecast"

    mean_daily_change = (load - load.shift(24)).abs().expanding().mean().shift()
    rows["scale"] = _look_up(mean_daily_change, rows.origin, rows.series)
    times_on_last_day = rows.origin - pd.Timedelta(hours=24) + pd.to_timedelta((rows.step - 1) % 24, "h")
    rows["naive"] = _look_up(load, times_on_last_day, rows.series)
    return rows


def _look_up(table: pd.DataFrame, times: pd.Series, series_names: pd.Series) -> np.ndarray:
    """Return the value at each pair of a time and a series, from a table with a column for each series."""
    return table.stack().reindex(pd.MultiIndex.from_arrays([times, series_names])).to_numpy()


def backtest_fev_task(folder: Path, task: FevTask) -> pd.DataFrame:
    """Return the rows of `backtest_quantiles` for exactly the task's windows."""
    data = pd.read_parquet(folder / f"{task.file_stem}.parquet")
    if task.row_count:
        data = data.tail(task.row_count)
    first_hour = pd.Timestamp(task.first_origin)
    if task.timezone:
        first_hour = first_hour.tz_convert(task.timezone)
    last_hour = first_hour + pd.Timedelta(hours=task.window_count * _WINDOW_HOURS - 1)

    study_keys: dict[str, Any] = {
        "every": "7d",
        "on": first_hour.day_name(),
        "at": f"{first_hour:%H:%M}",
        "horizon": "7d",
    }
    if task.temperature_column:
        temperature = {"column": task.temperature_column, "availability": "observed"}
        study_keys["data"] = {"inputs": {"temperature": temperature}}
    rows = backtest_quantiles(
        task.file_stem,
        data,
        _DECILES,
        study_keys,
        start=first_hour.date(),
        end=last_hour.date(),
        timezone=task.timezone,
        column="load" if task.temperature_column else "*",
    )

    # The backtest covers whole dates, so it can have an origin before the first window or after the last.
    origins = rows.origin.dt.tz_localize(None)
    rows = rows[origins.between(first_hour.tz_localize(None), last_hour.tz_localize(None))]
    assert len(rows) == _WINDOW_HOURS * task.window_count * rows.series.nunique(), "a window is incomplete"
    return rows


def score_fev_task(folder: Path, task: FevTask) -> str:
    """Return a text that compares `auto`'s score on a task with the best published one.

    Published models that were trained on the task's data are left out. The error of the seasonal naive forecast is
    given too: where it equals the published one, the windows are the same as fev-bench's.
    """
    rows = backtest_fev_task(folder, task)
    rows = rows.assign(naive_error=(rows.actual - rows.naive).abs())
    window_sums = rows.groupby("origin")[["pinball", "naive_error", "actual"]].sum()
    scores = {
        "SQL": (2 * rows.pinball / rows.scale).mean(),
        "WQL": (2 * window_sums.pinball / window_sums.actual).mean(),
    }
    naive_wape = (window_sums.naive_error / window_sums.actual).mean()

    published = pd.read_csv(folder / "stored_scores.csv").set_index("model_name")
    published = published.query("dataset_config == @task.name and not trained_on_this_dataset")
    published_scores = published[task.metric]
    return (
        f"{task.name}: auto's {task.metric} is {scores[task.metric]:.4f}. The best published is "
        f"{published_scores.min():.4f}, by {published_scores.idxmin()}. {describe_coverage(rows)}\n"
        f"  As a check of the test windows, the seasonal naive forecast has a WAPE of {naive_wape:.4f} here and "
        f"{published.WAPE['Seasonal Naive']:.4f} as published."
    )


def read_gefcom2014(folder: Path) -> pd.DataFrame:
    """Return the ``time``, the ``load`` and the stations' mean ``temperature``, which starts four years earlier."""
    table = pd.read_parquet(folder / "load_temperature.parquet")
    return table[["time", "load"]].assign(temperature=table.filter(regex=r"^w\d").mean(axis=1))


def score_gefcom(folder: Path) -> str:
    """Forecast each month of 2011 from its start, and return a table with the leaders' scores.

    The temperature is known only for the past.
    """
    study_keys = {
        "every": "1mo",
        "horizon": "1mo",
        "data": {"inputs": {"temperature": {"availability": "past"}}},
    }
    rows = backtest_quantiles(
        "gefcom", read_gefcom2014(folder), _PERCENTILES, study_keys, column="load", **_GEFCOM_PERIOD
    )

    leaderboard = pd.read_csv(folder / "leaderboard.csv").set_index("month").filter(like="2011", axis=0)
    table = leaderboard[["rank_1", "rank_2", "rank_5", "xie_hong_team", "benchmark_published"]]
    table.insert(0, "auto", rows.groupby(rows.origin.dt.strftime("%Y-%m")).pinball.mean())
    table.loc["mean"] = table.mean()
    return f"GEFCom2014, mean pinball loss\n{table.round(2).to_string()}\n{describe_coverage(rows)}"


def describe_coverage(rows: pd.DataFrame) -> str:
    """Return a sentence that says how many of the actual values the 80 and 95% intervals cover."""
    coverage_80 = rows.actual.between(rows.lo_80, rows.hi_80).mean()
    coverage_95 = rows.actual.between(rows.lo_95, rows.hi_95).mean()
    return f"The 80 and 95% intervals cover {coverage_80:.1%} and {coverage_95:.1%}."


def main(*names: str) -> None:
    """Print the scores of the tasks named, or of all."""
    data_root = Path(os.environ.get("ROLLCAST_DATA", ""))
    if not (data_root / "fev").is_dir():
        print("This needs the folders fev and gefcom2014 under ROLLCAST_DATA, and is skipped.")
        return
    logging.disable(logging.WARNING)
    for name in names or (*FEV_TASKS, "gefcom"):
        if name in FEV_TASKS:
            print(score_fev_task(data_root / "fev", FEV_TASKS[name]), flush=True)
        else:
            print(score_gefcom(data_root / "gefcom2014"), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
