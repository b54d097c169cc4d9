"""Building the parents of a hierarchy from their children, one round of tasks for each level from the bottom up.

A parent that the data lacks is *built*: it is the sum of its children. One that the data has is *measured*. It keeps
its own readings, and gets one more child, its *rest*, for what it measures beyond the others. Both get the mean of
their children's *inputs* (covariates such as temperature), except for those that a measured parent has itself.

Small data stays in memory, and its parents are built in this process. Big data lies in *spill files*, which are
temporary files that all workers can read. A series is then *held* as its byte range in one of those.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import pandas as pd

from forecasting.execution.executor import Executor
from forecasting.execution.tasks import Task, TaskSet, pack_by_seconds
from forecasting.fleet.partitions import MAX_PARTITION_SERIES, Partition, SeriesMetadata
from forecasting.fleet.spill import ByteRange, encode_series, write_entries
from forecasting.network.measured import MeasuredParent, MeterSummary
from forecasting.network.parent_inputs import InputMean
from forecasting.network.sums import LoadSum, Membership, SumRules, Timeline
from forecasting.network.tree import Tree
from forecasting.series.events import Event
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import DaySet, NetworkRole
from forecasting.store.folder import Folder

_SECONDS_PER_CHILD = 0.002
"""The rough CPU time to read, screen and add one child. It only sizes the tasks."""
_TASK_SECONDS = 2.0


class HeldSeries(NamedTuple):
    """A series, or its byte range in a spill file, with its summary."""

    content: LoadSeries | ByteRange
    metadata: SeriesMetadata


@dataclass
class BuiltParents:
    """What building some parents has made. All dicts are by the series' names.

    Attributes
    ----------
    series : dict
        The series to forecast: the parents, of which a measured one may have gained inputs, and the rests.
    summands : dict
        For each parent, the series that stand for it in its own parent. A measured parent has two, the sum of its
        children and its rest, so that a gap in its own readings is filled from those of its children.
    rest_parents : dict
        The parent of each rest.
    memberships : dict
        The days on which each series counts in its parent, and those on which it has retired.
    meters : dict
        The summary of each measured parent's own meter.
    """

    series: dict[str, HeldSeries] = field(default_factory=dict)
    summands: dict[str, list[HeldSeries]] = field(default_factory=dict)
    rest_parents: dict[str, str] = field(default_factory=dict)
    memberships: dict[str, Membership] = field(default_factory=dict)
    meters: dict[str, MeterSummary] = field(default_factory=dict)

    def merge(self, other: "BuiltParents") -> None:
        """Add what `other` has."""
        self.series |= other.series
        self.summands |= other.summands
        self.rest_parents |= other.rest_parents
        self.memberships |= other.memberships
        self.meters |= other.meters


class _Family(NamedTuple):
    """A parent's `name`, the series that add up to it, its own readings if it is `measured`, and its rest's name.

    `events` has those of the parent, of its rest and of the summands that are no sums of children, by their names.
    """

    name: str
    summands: list[HeldSeries]
    measured: HeldSeries | None
    rest_name: str
    events: dict[str, tuple[Event, ...]]


@dataclass(frozen=True)
class ParentBuilder:
    """Builds parents by the same `rules`, from series that are held in `spill_folder`, or in memory if that is None.

    `lead_seconds` is the furthest that a forecast reaches past the end of its data. `lost_meters` has the measured
    parents that the data has lost. Each of those is taken to be its usual multiple of its children.
    """

    rules: SumRules
    lead_seconds: int
    spill_folder: Folder | None
    lost_meters: Mapping[str, MeterSummary]

    def build_all(
        self,
        tree: Tree,
        series: Mapping[str, HeldSeries],
        executor: Executor,
        events: Mapping[str, tuple[Event, ...]],
    ) -> BuiltParents:
        """Build every parent of `tree`. `series` must hold each leaf, and may hold parents and other series too.

        `events` has those of each series by its name. A parent is built without the effects of its descendants'.
        """
        built = BuiltParents()
        parents_by_depth: dict[int, list[str]] = {}
        for name in tree.children:
            parents_by_depth.setdefault(tree.depths[name], []).append(name)

        for _, names in sorted(parents_by_depth.items(), reverse=True):
            families = []
            for name in names:
                summands = []
                for child in tree.children[name]:
                    summands += built.summands[child] if child in tree.children else [series[child]]
                rest_name = name_rest(name, series, tree)
                leaves = [held.metadata.name for held in summands if held.metadata.name not in tree.children]
                own_events = {
                    member: events[member] for member in (name, rest_name, *leaves) if member in events
                }
                families.append(_Family(name, summands, series.get(name), rest_name, own_events))
            for result in self._run_round(families, executor):
                built.merge(result)
        return built

    def hold(self, series: Iterable[LoadSeries]) -> list[HeldSeries]:
        """Return `series` in the form in which this run holds its data. For big data, that writes a spill file."""
        series = list(series)
        contents: Sequence[LoadSeries | ByteRange] = series
        if self.spill_folder:
            contents = write_entries(self.spill_folder, map(encode_series, series))
        return list(map(HeldSeries, contents, map(SeriesMetadata.from_series, series)))

    def _run_round(self, families: list[_Family], executor: Executor) -> list[BuiltParents]:
        """Build parents that don't depend on each other."""
        if self.spill_folder is None:
            return [self._build_families(families)]
        seconds = [len(family.summands) * _SECONDS_PER_CHILD for family in families]
        tasks: list[Task[BuiltParents]] = []
        for indices in pack_by_seconds(seconds, _TASK_SECONDS):
            span = slice(indices.start, indices.stop)
            call = partial(self._build_families, families[span])
            tasks.append(Task(f"parents-{len(tasks)}", call, sum(seconds[span])))
        return executor.run(TaskSet(tasks, "adding up the hierarchy"))

    def _build_families(self, families: list[_Family]) -> BuiltParents:
        built = BuiltParents()
        for family in families:
            built.merge(self._build_family(family))
        return built

    def _build_family(self, family: _Family) -> BuiltParents:
        """Build one parent, and its rest if it is measured."""
        name = family.name
        clock = self.rules.clock
        own_readings = [family.measured] if family.measured else []
        first_slot = min(clock.slot(held.metadata.start) for held in [*family.summands, *own_readings])
        timeline = Timeline(self.rules, first_day=first_slot // clock.per_day)

        built = BuiltParents()
        load_sum = LoadSum(timeline)
        input_mean = InputMean(timeline, self.lead_seconds)
        holidays = []
        fetch_problems: dict[str, None] = {}
        for child in self._load(family.summands):
            membership = load_sum.add(
                replace(child, role=NetworkRole(events=family.events.get(child.name, ())))
            )
            if not child.composition:
                built.memberships[child.name] = membership
            input_mean.add(child)
            holidays.append(child.holidays)
            fetch_problems |= dict.fromkeys(child.fetch_problems)
        children = replace(
            load_sum.build(name),
            inputs=input_mean.build(),
            holidays=max(dict.fromkeys(holidays), key=holidays.count),
            fetch_problems=tuple(fetch_problems),
        )

        own_series = next(self._load(own_readings), None)
        lost_meter = self.lost_meters.get(name)
        if lost_meter:
            own_load = pd.Series(lost_meter.ratio * (load_sum.estimate + load_sum.effects), timeline.times)
            own_series = replace(children, values=own_load[children.values.index], composition=None)
        if own_series is None:
            built.memberships[name] = self._find_own_days(children)
            built.summands[name] = self.hold([children])
            (built.series[name],) = built.summands[name]
            return built

        parent = MeasuredParent(
            replace(own_series, inputs=children.inputs | own_series.inputs),
            load_sum,
            timeline,
            own_events=family.events.get(name, ()),
            rest_events=family.events.get(family.rest_name, ()),
        )
        completed = parent.complete()
        built.memberships[name] = self._find_own_days(completed)
        built.series[name], *built.summands[name] = self.hold([completed, children])
        meter = lost_meter or parent.summarise()
        if meter:
            built.meters[name] = meter
        rest = parent.build_rest(family.rest_name)
        if rest:
            rest = replace(rest, inputs=completed.inputs, holidays=completed.holidays)
            built.memberships[rest.name] = self._find_own_days(rest)
            (built.series[rest.name],) = self.hold([rest])
            built.summands[name].append(built.series[rest.name])
            built.rest_parents[rest.name] = name
        return built

    def _find_own_days(self, series: LoadSeries) -> Membership:
        """Return the days of a parent or a rest: those on which it has retired, and all others from its start on."""
        clock = self.rules.clock
        timeline = Timeline(self.rules, first_day=clock.slot(series.values.index[0]) // clock.per_day)
        is_retired = timeline.find_retired_days(timeline.place(series.values.notna()) == 1)
        return Membership(
            DaySet.from_mask(timeline.first_day, ~is_retired),
            DaySet.from_mask(timeline.first_day, is_retired),
        )

    def _load(self, series: Iterable[HeldSeries]) -> Iterator[LoadSeries]:
        """Yield the series themselves, reading only as many at a time as a partition has."""
        remaining = iter(series)
        while True:
            batch = {held.metadata.name: held.content for held in islice(remaining, MAX_PARTITION_SERIES)}
            if not batch:
                return
            yield from Partition(0, batch, self.spill_folder).load()  # type: ignore[arg-type]


def name_rest(parent: str, series: Mapping[str, HeldSeries], tree: Tree) -> str:
    """Return a name for the rest of `parent` that no other series has."""
    name = f"{parent} (rest)"
    while name in series or name in tree:
        name += "'"
    return name
