"""The second stage of a run of scenarios: simulating series year by year, and writing their quantiles.

A *path* is one possible future of a load. A parent's paths are the sums of its children's, path by path, so its peak is
their coincident peak. Each series and year can be simulated by itself, since all share one `Sampling`. That simulates
a child again for each of its ancestors, which is cheaper than handing its paths from one worker to another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.fleet.spill import ByteRange, read_entries
from forecasting.models.families.scenarios.sampling import Sampling
from forecasting.models.families.scenarios.simulation import simulate_paths
from forecasting.planning.period import Period, to_date
from forecasting.planning.statistics import YearOfPaths
from forecasting.series.calendar import Holidays, market_calendar
from forecasting.series.clock import Clock
from forecasting.series.network_role import Rating, find_limits
from forecasting.series.units import Unit
from forecasting.store.fitted import from_entry
from forecasting.store.folder import Folder
from forecasting.store.parquet import to_parquet
from forecasting.store.scenarios import StoredFile, write_file

_SECONDS_PER_SIMULATED_VALUE = 6e-9
_SECONDS_PER_SUMMARISED_VALUE = 3e-8


@dataclass(frozen=True)
class Node:
    """A series to simulate, with the place of its fit in the spill files. A parent has its `children`."""

    name: str
    clock: Clock
    holidays: Holidays
    unit: Unit
    ratings: tuple[Rating, ...]
    entry: ByteRange
    children: tuple["Node", ...]

    def count_leaves(self) -> int:
        """Return the number of series without children that add up to this one, which may be itself."""
        return sum(child.count_leaves() for child in self.children) or 1


class SeriesYear(NamedTuple):
    """One series over the `days` of one calendar year, which are counted from 1970."""

    node: Node
    days: range

    def estimate_seconds(self, path_count: int) -> float:
        """Return the rough CPU time that it takes."""
        seconds_per_value = (
            self.node.count_leaves() * _SECONDS_PER_SIMULATED_VALUE + _SECONDS_PER_SUMMARISED_VALUE
        )
        return path_count * len(self.days) * self.node.clock.per_day * seconds_per_value


@dataclass(frozen=True)
class SimulationContext:
    """What all simulations of a run share.

    Attributes
    ----------
    folder, spill_folder : Folder
        The folder of the results, and that of the fits.
    timezone : str
        The time zone of the times in the files.
    quantile_columns : list of str
        The columns of the bounds and the quantiles, such as ``lo_80`` and ``q_0.1``.
    """

    period: Period
    sampling: Sampling
    folder: Folder
    spill_folder: Folder
    timezone: str
    quantile_columns: list[str]
    forecasts_mean: bool
    has_ratings: bool
    keeps_paths: bool


class SimulationResult(NamedTuple):
    """The rows of the tables ``monthly``, ``yearly`` and ``duration`` by name, and the files that were written."""

    tables: dict[str, pd.DataFrame]
    files: dict[str, StoredFile]


def simulate_years(
    context: SimulationContext, task_number: int, years: Sequence[SeriesYear]
) -> SimulationResult:
    """Simulate each of `years`, and write their quantiles to one file. Any paths go to a file for each."""
    quantiles = []
    monthly = []
    yearly = []
    durations = []
    files = {}
    for position, (node, days) in enumerate(years):
        times, year = _simulate_real_time(node, days, context)
        labels = {"series": node.name, "time": times.tz_convert(context.timezone)}
        quantiles.append(
            pd.DataFrame(labels | year.tabulate_intervals(context.quantile_columns, context.forecasts_mean))
        )
        monthly += [{"series": node.name, **row} for row in year.tabulate_months()]
        yearly.append({"series": node.name, **year.tabulate_year()})
        durations.append(year.tabulate_durations())
        durations[-1].insert(0, "series", node.name)
        if context.keeps_paths:
            paths = pd.DataFrame(
                labels | {f"path_{number}": path for number, path in enumerate(year.paths, 1)}
            )
            name = f"paths/{task_number:05d}-{position:03d}.parquet"
            files[name] = write_file(context.folder, name, to_parquet([paths]), [node.name])

    name = f"quantiles/{task_number:05d}.parquet"
    series_names = list(dict.fromkeys(node.name for node, _ in years))
    files[name] = write_file(context.folder, name, to_parquet(quantiles), series_names)
    tables = {
        "monthly": pd.DataFrame(monthly),
        "yearly": pd.DataFrame(yearly),
        "duration": pd.concat(durations),
    }
    return SimulationResult(tables, files)


def _simulate_real_time(
    node: Node, days: range, context: SimulationContext
) -> tuple[pd.DatetimeIndex, YearOfPaths]:
    """Return the intervals of `days` and the paths in them. An hour that the clocks repeat has the same load twice."""
    clock = node.clock
    first_slot = days.start * clock.per_day
    start, stop = clock.instants([first_slot, days.stop * clock.per_day])
    times = clock.intervals(start, stop)
    times = times[times < stop]
    wall_times = times.tz_localize(None)
    year = YearOfPaths(
        paths=_simulate_slots(node, days, context).take(clock.slots(times) - first_slot, axis=1),
        wall_times=wall_times,
        step_minutes=clock.step_minutes,
        energy_per_value=node.unit.energy_per_value(clock.step_minutes),
        limits=find_limits(node.ratings, wall_times.to_numpy()) if context.has_ratings else None,
    )
    return times, year


def _simulate_slots(node: Node, days: range, context: SimulationContext) -> np.ndarray:
    """Return the real load of `node` at each step of the wall clock in `days`, in the shape (paths, steps)."""
    (entry,) = read_entries(context.spill_folder, [node.entry])
    model, adjustment = from_entry(entry)
    if node.children:
        first_child, *other_children = node.children
        paths = _simulate_slots(first_child, days, context)
        for child in other_children:
            paths += _simulate_slots(child, days, context)
    else:
        year = to_date(days.start).year
        calendar = market_calendar(node.holidays, node.clock.timezone, year - 1, year + 1)
        paths = simulate_paths(model, context.sampling, np.array(days), calendar)
        paths = paths.reshape(len(paths), -1)

    if adjustment is not None:
        first_step = (days.start - context.period.first_day) * node.clock.per_day
        gain, offset, floor = adjustment[:, first_step : first_step + paths.shape[1]]
        paths *= gain
        paths += offset
        np.maximum(paths, floor, out=paths)
    return paths
