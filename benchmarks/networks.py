"""Scores the model `auto` on four hierarchies a day ahead, and its chances of passing a rating up to a week ahead.

    python -m benchmarks.networks [new-york] [gefcom2017] [london] [energex] [ratings]

The settings of the means and of reconciling were chosen on periods before those here. The runs are kept under
``runs/networks``, so a second call reuses their fits.
"""

import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import rollcast

_OUT = Path("runs/networks")
_RATED_START = "2020-09-01"
_RATED_QUANTILE = 0.85
_REFERENCE_DAYS = 28


class Network(NamedTuple):
    """A hierarchy's `load` with a column for each series, the study's `[data]` keys, and the test period's start."""

    load: pd.DataFrame
    parents: dict[str, str]
    data_keys: dict[str, Any]
    start: str


def _read_load(path: Path) -> pd.DataFrame:
    return pd.read_parquet(path).set_index("time").astype(float)


def read_new_york(data: Path) -> Network:
    """Return the eleven zones under their measured total, to be tested on 2019."""
    load = _read_load(data / "nyiso/load.parquet").loc["2015":"2019"]
    parents = dict.fromkeys(load.columns.drop("NYISO"), "NYISO")
    return Network(load, parents, {"timezone": "America/New_York"}, "2019-01-01")


def read_gefcom2017(data: Path) -> Network:
    """Return the competition's ten series without their weather, to be tested on its twelve months."""
    parents = pd.read_csv(data / "gefcom2017/hierarchy.csv").set_index("series").parent.dropna().to_dict()
    load = _read_load(data / "gefcom2017/zones.parquet")[sorted({*parents, *parents.values()})]
    return Network(load, parents, {"holidays": {"country": "US"}}, "2016-05-01")


def read_london(data: Path) -> Network:
    """Return the homes under their Acorn types and groups, to be tested on the last four months."""
    homes = pd.read_csv(data / "london/households.csv")
    parents = homes.set_index("series").acorn.to_dict() | homes.set_index("acorn").acorn_group.to_dict()
    parents |= dict.fromkeys(homes.acorn_group, "total")
    return Network(
        _read_load(data / "london/load.parquet"), parents, {"timezone": "Europe/London"}, "2013-09-01"
    )


def read_energex(data: Path) -> Network:
    """Return the substations under a made-up tree of four levels, to be tested on the last five months."""
    load = _read_load(data / "energex/load.parquet")
    parents = {}
    for number, name in enumerate(load):
        supply = f"supply {number // 12}"
        region = f"region {number // 72}"
        parents |= {str(name): supply, supply: region, region: "total"}
    return Network(load, parents, {"timezone": "Australia/Brisbane"}, "2021-02-01")


READERS: dict[str, Callable[[Path], Network]] = {
    "new-york": read_new_york,
    "gefcom2017": read_gefcom2017,
    "london": read_london,
    "energex": read_energex,
}


def benchmark_hierarchy(name: str, network: Network) -> None:
    """Print how well a hierarchy's forecasts add up, and their errors and coverage by level.

    The errors are compared with the ``base`` forecasts, and with those of a study that has no hierarchy.
    """
    study = {"models": ["auto"], "data": {"column": "*", **network.data_keys}}
    run = rollcast.backtest(
        study | {"hierarchy": {"parents": network.parents}},
        network.load,
        start=network.start,
        out=_OUT / name,
    )
    rows = run.forecasts().astype({"series": str})
    sums = rows.groupby([rows.series.map(network.parents), "time"]).forecast.sum()
    difference = (rows.set_index(["series", "time"]).forecast - sums).abs().max()
    print(f"{name}: a parent differs from the sum of its children by {difference:.0e} at most")

    levels = run.tables["levels"]
    levels["to_base"] = levels.rmse / levels.base_rmse
    columns = ["depth", "series_count", "rmse", "to_base", "coverage_80", "coverage_95"]
    print(levels[columns].round(3).to_string(index=False))

    # Without a hierarchy, a top that the data lacks is given as the sum of all series.
    top = run.tables["hierarchy"].query("depth == 0").series.item()
    load = network.load if top in network.load else network.load.assign(**{top: network.load.sum(axis=1)})
    direct = rollcast.backtest(
        study | {"intervals": {"levels": []}}, load, start=network.start, out=_OUT / name
    )
    paired = rows.merge(
        direct.forecasts()[["series", "time", "forecast"]], on=["series", "time"], suffixes=("", "_direct")
    )
    squared_errors = paired[["forecast", "forecast_direct"]].sub(paired.actual, axis=0).dropna() ** 2
    rmse = np.sqrt(squared_errors.groupby(paired.series).mean())
    leaves = rmse.drop(list(set(network.parents.values())), errors="ignore").mean()
    print(
        f"  RMSE against no hierarchy: {rmse.forecast[top] / rmse.forecast_direct[top]:.3f} at the top, and "
        f"{leaves.forecast / leaves.forecast_direct:.3f} at the leaves"
    )


def benchmark_ratings(network: Network) -> None:
    """Rate each series at a quantile of its daily peaks, and print the days' Brier scores and reliability.

    The reference is the share of the last 28 days on which the rating was passed. Suspect readings count here too.
    """
    peaks = network.load.resample("D").max()
    ratings = peaks.quantile(_RATED_QUANTILE)
    ratings = ratings[ratings > 0]
    study = {
        "models": ["auto"],
        "horizon": "7d",
        "data": {"column": "*", **network.data_keys},
        "ratings": {"upper": ratings.to_dict()},
    }
    run = rollcast.backtest(study, network.load[ratings.index], start=_RATED_START, out=_OUT / "ratings")

    days = run.peaks().dropna(subset="p_above")
    origins = days.origin.dt.tz_localize(None)
    passed = peaks[ratings.index].gt(ratings).astype(float)
    recent_share = passed.rolling(_REFERENCE_DAYS).mean().shift()
    days["passed"] = passed.stack().reindex(pd.MultiIndex.from_arrays([days.date, days.series])).to_numpy()
    days["reference"] = (
        recent_share.stack().reindex(pd.MultiIndex.from_arrays([origins, days.series])).to_numpy()
    )
    for days_ahead in (1, 7):
        cases = days[(days.date - origins).dt.days == days_ahead - 1].dropna(subset="passed")
        brier = (cases[["p_above", "reference"]].sub(cases.passed, axis=0) ** 2).mean()
        print(
            f"Day {days_ahead}: the Brier score is {brier.p_above:.4f}, and the reference's {brier.reference:.4f}"
        )
        fifths = cases.groupby(np.minimum(cases.p_above * 5, 4).astype(int))
        print(
            fifths.agg(chance=("p_above", "mean"), passed=("passed", "mean"), days=("passed", "size")).round(
                3
            )
        )


def main() -> None:
    """Run the cases that the command line names, or all."""
    if not os.environ.get("ROLLCAST_DATA"):
        print("This benchmark needs the real data in ROLLCAST_DATA.")
        return
    logging.disable(logging.WARNING)
    data = Path(os.environ["ROLLCAST_DATA"])
    for name in sys.argv[1:] or [*READERS, "ratings"]:
        if name == "ratings":
            benchmark_ratings(read_energex(data))
        else:
            benchmark_hierarchy(name, READERS[name](data))


if __name__ == "__main__":
    main()
