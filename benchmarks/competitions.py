"""`auto`'s quantiles beside published results: three tasks of fev-bench, and the load track of GEFCom2014.

Name some of ``gfc12``, ``gfc14``, ``ercot`` and ``gefcom`` as arguments to run only those. Runs are kept under
``runs/competitions``, so a second call reuses their fits. rollcast is given the US holidays, and the models of
fev-bench were not.
"""

import logging
import os
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rollcast

_WEEK = pd.Timedelta(hours=168)
_DECILES, _PERCENTILES = np.arange(1, 10) / 10, np.arange(1, 100) / 100


class Task(NamedTuple):
    """Of fev-bench. `rows` are the last ones of each series that it has, if not all."""

    name: str
    file: str
    first: str
    windows: int
    metric: str
    temperature: str | None = None
    rows: int | None = None


TASKS = {
    "gfc12": Task("proenfo_gfc12", "gfc12", "2008-04-21 06:00", 10, "SQL", "temperature"),
    "gfc14": Task("proenfo_gfc14", "gfc14", "2014-08-14 00:00", 20, "SQL", "temperature_f", 17_520),
    "ercot": Task("ercot_1H", "ercot_1H", "2021-04-14 05:00Z", 20, "WQL"),
}


def forecast(
    name: str, data: pd.DataFrame, levels: np.ndarray, keys: dict[str, Any], **asked: Any
) -> pd.DataFrame:
    """`auto`'s rows, with the mean pinball loss of each against the reading as it is, suspect or not."""
    study = keys | {
        "models": ["auto"],
        "intervals": {"quantiles": levels.tolist()},
        "tables": {"weather": False},
    }
    study["data"] = keys.get("data", {}) | {"holidays": {"country": "US"}}
    rows = rollcast.backtest(study, data, out=f"runs/competitions/{name}", **asked).forecasts()
    read = rollcast.read(data, study=study, column=asked.get("column"), timezone=asked.get("timezone"))
    rows["actual"] = read.stack().reindex(pd.MultiIndex.from_frame(rows[["time", "series"]])).to_numpy()
    errors = rows.actual.to_numpy()[:, None] - rows[[f"q_{level}" for level in levels]].to_numpy()
    rows["pinball"] = np.maximum(levels * errors, (levels - 1) * errors).mean(1)
    assert rows.pinball.notna().sum() == rows.actual.notna().sum()
    changes = (read - read.shift(24)).abs().expanding().mean().shift().stack()
    last_day = rows.origin - pd.Timedelta(hours=24) + pd.to_timedelta((rows.step - 1) % 24, "h")
    return rows.assign(
        scale=changes.reindex(pd.MultiIndex.from_frame(rows[["origin", "series"]])).to_numpy(),
        naive=read.stack().reindex(pd.MultiIndex.from_arrays([last_day, rows.series])).to_numpy(),
    )


def fev(folder: Path, task: Task) -> str:
    """One task's line. The error of repeating the last day checks the windows."""
    data, first = pd.read_parquet(folder / f"{task.file}.parquet"), pd.Timestamp(task.first)
    data, zone = data.tail(task.rows or len(data)), "America/Chicago" if first.tz else None
    first = first.tz_convert(zone) if zone else first
    keys: dict[str, Any] = {"every": "7d", "on": first.day_name(), "at": f"{first:%H:%M}", "horizon": "7d"}
    if task.temperature:
        keys["data"] = {"inputs": {"temperature": {"column": task.temperature, "availability": "observed"}}}
    last = first + task.windows * _WEEK - pd.Timedelta(hours=1)
    rows = forecast(
        task.file,
        data,
        _DECILES,
        keys,
        start=first.date(),
        end=last.date(),
        timezone=zone,
        column="load" if task.temperature else "*",
    )
    rows = rows[rows.origin.dt.tz_localize(None).between(first.tz_localize(None), last.tz_localize(None))]
    assert len(rows) == 168 * task.windows * rows.series.nunique()
    rows = rows.assign(missed=(rows.actual - rows.naive).abs(), scaled=2 * rows.pinball / rows.scale)
    sums = rows.groupby("origin")[["pinball", "missed", "actual"]].sum()
    ours = {"SQL": rows.scaled.mean(), "WQL": (2 * sums.pinball / sums.actual).mean()}[task.metric]
    stored = pd.read_csv(folder / "stored_scores.csv").query(
        "dataset_config == @task.name and not trained_on_this_dataset"
    )
    stored = stored.set_index("model_name")
    best, naive = stored[task.metric], (sums.missed / sums.actual).mean()
    return (
        f"{task.name}: {task.metric} {ours:.4f}; the best stored is {best.min():.4f}, by {best.idxmin()}. "
        f"Seasonal naive has a WAPE of {naive:.4f}, and {stored.WAPE['Seasonal Naive']:.4f} as stored. {covers(rows)}"
    )


def covers(rows: pd.DataFrame) -> str:
    """A sentence on the intervals."""
    shares = (f"{100 * rows.actual.between(rows[f'lo_{n}'], rows[f'hi_{n}']).mean():.1f}%" for n in (80, 95))
    return f"The 80 and 95% intervals cover {' and '.join(shares)}."


def gefcom(folder: Path) -> str:
    """Each month of 2011 from its start, without temperature."""
    load = pd.read_parquet(folder / "load_temperature.parquet")[["time", "load"]].dropna()
    keys = {"every": "1mo", "horizon": "1mo"}
    rows = forecast("gefcom", load, _PERCENTILES, keys, start="2011-01-01", end="2011-12-31")
    board = pd.read_csv(folder / "leaderboard.csv").set_index("month").filter(like="2011", axis=0)
    table = board[["rank_1", "rank_2", "rank_5", "xie_hong_team", "benchmark_published"]]
    table.insert(0, "auto", rows.groupby(rows.origin.dt.strftime("%Y-%m")).pinball.mean())
    table.loc["mean"] = table.mean()
    return f"GEFCom2014, mean pinball loss\n{table.round(2).to_string()}\n{covers(rows)}"


def main(*names: str) -> None:
    """Print the scores."""
    root = Path(os.environ.get("ROLLCAST_DATA", ""))
    if not (root / "fev").is_dir():
        print("This needs the folders fev and gefcom2014 under ROLLCAST_DATA, and is skipped.")
        return
    logging.disable(logging.WARNING)
    for name in names or (*TASKS, "gefcom"):
        print(fev(root / "fev", TASKS[name]) if name in TASKS else gefcom(root / "gefcom2014"), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
