"""Giving the series of a nightly run their parents and their ratings, in a way that a lost meter does not disturb.

A *hierarchy* is a tree of series, in which each parent is the sum of its children, and a *leaf* has no children. An
export may lose a leaf with all its history. Its parents would then drop by its load overnight. So the leaf gets a
*stand-in*: the recent load that the scoring of published forecasts has kept of it. That series is not published, but
its parents count on it until it retires, as they would on a meter that is late. For a parent whose own readings are
lost, the last manifest has a `MeterSummary`.
"""

from dataclasses import replace

import pandas as pd

from forecasting.execution.executor import Executor
from forecasting.fleet.network import add_network
from forecasting.fleet.partitions import Fleet
from forecasting.live.monitoring.score_files import read_rows, recent_forecasts_file
from forecasting.live.request import NightRequest
from forecasting.network.measured import MeterSummary
from forecasting.settings import Duration
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive

_PLANNING_TIME = Duration("3y")
"""An event that lies further ahead than this is reported, since its year may be mistyped."""


def add_nightly_network(fleet: Fleet, request: NightRequest, executor: Executor) -> Fleet:
    """Return tonight's `fleet` with its parents, its ratings and its events.

    The study's tables may name a series that the data lacks if the folder has seen it before, or if it is retired.
    """
    study = request.study
    tables = study.read_network()
    partition_by_series = fleet.partition_map.partition_by_series
    retired_names = set(study.fleet.retired)
    lost_leaves = {
        name: partition_by_series[name]
        for name in tables.tree.leaves
        if name in partition_by_series and name not in fleet.positions and name not in retired_names
    }
    previous = next(ForecastArchive(request.folder).iter_manifests_backwards(), None)
    earlier_meters = previous.parent_meters if previous else {}
    options = replace(
        study.network_options,
        earlier_names=set(partition_by_series),
        retired_names=retired_names,
        planning_minutes=_PLANNING_TIME.minutes,
        stand_ins=_read_recent_load(request.folder, lost_leaves),
        earlier_meters={name: MeterSummary(**fields) for name, fields in earlier_meters.items()},
    )
    return add_network(fleet, tables, options, executor)


def _read_recent_load(folder: Folder, partition_by_series: dict[str, int]) -> dict[str, pd.Series]:
    """Return the load of these series as far as the files of their partitions have it, by time in UTC.

    Those files hold the recent forecasts with the actual load. Where that has not arrived, the forecast stands in for
    it, up to a day after its origin.
    """
    files = [recent_forecasts_file(number) for number in sorted(set(partition_by_series.values()))]
    loads = {}
    for rows in read_rows(folder, files, "UTC", list(partition_by_series)):
        is_first_day = rows.time < rows.origin + pd.Timedelta(days=1)
        rows = rows.assign(load=rows.actual.fillna(rows.forecast.where(is_first_day))).dropna(subset="load")
        # The newest forecast of each time counts, and of those that of the study's first model.
        rows = rows.sort_values("origin", ascending=False, kind="stable").drop_duplicates(["series", "time"])
        for name, series_rows in rows.groupby("series"):
            loads[str(name)] = series_rows.set_index("time").load.sort_index()
    return loads
