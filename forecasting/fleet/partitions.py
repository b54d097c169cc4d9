"""A fleet and its partitions.

A *fleet* is all the series of a study. It is divided into *partitions*: groups of series that are read, computed and
stored together. The flow, which is the process that hands out the tasks, needs only a little metadata about each
series. A task gets the values of one partition. A `LoadSeries` is one series whole: its load as a pandas Series in
`values`, with its covariates, time zone and holidays. A `Folder` is a local or remote folder that a run writes to.

Small data stays in memory. Data that is too big for one process lies in *spill files*, which are temporary files that
all workers can read, and a partition then holds only the byte ranges of its series in those files.
"""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import pandas as pd
import pyarrow as pa

from forecasting.errors import InputError
from forecasting.fleet.skipped import EMPTY, SkippedSeries, describe_excess_loss
from forecasting.fleet.spill import ByteRange, decode_series, read_entries
from forecasting.network.measured import MeterSummary
from forecasting.network.totals import Probe, find_sums
from forecasting.network.tree import Tree
from forecasting.series.events import Event
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import DaySet, NetworkRole
from forecasting.series.units import Unit
from forecasting.store.blob import FORMAT_VERSION
from forecasting.store.folder import Folder
from forecasting.store.integrity import check_version, checksum

MAX_PARTITION_SERIES = 64
"""A partition with this many series takes no more. Both limits bound the memory that one task needs."""
MAX_PARTITION_VALUES = 2_000_000
"""A partition takes no further series that would bring it above this many load values.

An empty partition takes a series of any length.
"""


@dataclass(frozen=True)
class SeriesMetadata:
    """A summary of one series, small enough for one process to hold the summaries of any fleet.

    Attributes
    ----------
    end : pandas.Timestamp
        The wall-clock time, without a zone, at which the last observed interval ends.
    fingerprint : str
        A hash of the timestamps and values of the load and its inputs, which are covariates such as temperature.
    identity : str
        A hash of the fingerprint together with the series' name, time zone, holidays and repairs (the changes that
        reading made). A backtest compares it to tell whether a finished run can be reused.
    notes : tuple of str
        Sentences that tell the user what had to be assumed while the series was read.
    value_count : int
        The number of intervals from its first reading to its last.
    start : pandas.Timestamp
        The wall-clock time, without a zone, of its first reading.
    probe : Probe, optional
        A few of its last readings, which show whether it is the sum of other series.
    """

    name: str
    timezone: str
    step_minutes: int
    end: pd.Timestamp
    fingerprint: str
    identity: str
    notes: tuple[str, ...]
    value_count: int = 0
    start: pd.Timestamp = pd.NaT
    probe: Probe | None = None
    unit: Unit = field(default_factory=Unit)
    offset_minutes: int = 0

    @classmethod
    def from_series(cls, series: LoadSeries) -> Self:
        """Summarise `series`."""
        fingerprint = series.fingerprint()
        identity_text = repr((series.name, series.timezone, fingerprint, series.holidays, series.repairs))
        last_start = series.values.index[-1].tz_localize(None)

        notes = []
        # `inferred_format` holds what reading concluded, in words. Its `clock` says where the time zone came from, and
        # starts with "assumed" if nothing showed the zone.
        zone_reason = series.inferred_format.clock
        is_zone_assumed = zone_reason.startswith("assumed")
        if is_zone_assumed:
            notes.append(
                f"The time zone is {series.timezone} ({zone_reason}). Give --timezone if that is wrong."
            )
        notes.extend(series.inferred_format.notes)

        return cls(
            name=series.name,
            timezone=series.timezone,
            step_minutes=series.step_minutes,
            end=last_start + pd.Timedelta(minutes=series.step_minutes),
            fingerprint=fingerprint,
            identity=hashlib.sha256(identity_text.encode()).hexdigest()[:32],
            notes=tuple(notes),
            value_count=len(series.values),
            start=series.values.index[0].tz_localize(None),
            probe=Probe.from_series(series),
            unit=series.unit,
            offset_minutes=series.offset_minutes,
        )


@dataclass(frozen=True)
class Partition:
    """A group of series that are read, computed and stored together.

    Attributes
    ----------
    number : int
        The number under which the partition's work is stored.
    members : mapping
        For each series' name, the series itself. For big data, it is the byte range in `spill_folder` that holds the
        series.
    spill_folder : Folder, optional
        The folder of the run's temporary files, or None if the series are in memory.
    roles : mapping
        The ratings, the events and the place in a hierarchy of each series that has any, by its name.
    """

    number: int
    members: Mapping[str, LoadSeries] | Mapping[str, ByteRange]
    spill_folder: Folder | None = None
    roles: Mapping[str, NetworkRole] = field(default_factory=dict)

    @property
    def is_in_memory(self) -> bool:
        """True if `members` holds the series themselves rather than their byte ranges."""
        return self.spill_folder is None

    def load(self) -> list[LoadSeries]:
        """Return the series with their roles, after reading them if they are not in memory."""
        # Arrow would keep the memory that it needed for reading, often 100 MB, although no later stage can use it.
        pa.default_memory_pool().release_unused()
        members: list = list(self.members.values())
        if self.spill_folder is not None:
            members = [decode_series(entry) for entry in read_entries(self.spill_folder, members)]
        return [
            replace(series, role=self.roles[series.name]) if series.name in self.roles else series
            for series in members
        ]

    def is_published(self, name: str) -> bool:
        """Return False for a series that is only forecast to complete its parent, such as a feeder's losses."""
        return name not in self.roles or self.roles[name].is_published

    def exclude(self, names: Collection[str]) -> Self:
        """Return a copy that publishes none of `names`. Those in a hierarchy stay, as their parents count on them."""
        unpublished = {
            name: replace(role, is_published=False)
            for name, role in self.roles.items()
            if name in names and role.depth is not None
        }
        kept = self.select([name for name in self.members if name not in names or name in unpublished])
        return replace(kept, roles={**self.roles, **unpublished})

    def select(self, names: Collection[str]) -> Self:
        """Return a copy that holds only the series among `names`."""
        members = {name: member for name, member in self.members.items() if name in names}
        return replace(self, members=members)  # type: ignore[arg-type]


class PartitionMap:
    """A stored record of the partition of every series that a run's folder has seen.

    A series keeps its partition from run to run, so that its stored work is found again. The map is read from the
    JSON file `name` in `folder`, whose key ``groups`` holds the partitions. The map starts empty if that file is
    missing or damaged. Without a `folder`, it starts empty and is not stored. A file that a later release of rollcast
    wrote raises `InputError`. If it `holds_single_series`, each new series gets a partition of its own.

    Attributes
    ----------
    partition_by_series : dict
        The partition number of each series, by the series' name.
    """

    def __init__(
        self,
        folder: Folder | None = None,
        name: str = "chunks/_groups.json",
        holds_single_series: bool = False,
    ) -> None:
        self._holds_single_series = holds_single_series
        self._folder = folder
        self._file_name = name
        stored = folder.read_json(name) if folder else None
        record = stored if isinstance(stored, dict) else {}
        check_version(record, FORMAT_VERSION, f"{folder}/{name}")
        self.partition_by_series: dict[str, int] = record.get("groups", {})
        self._has_unsaved_series = False

    def restore(self, partition_by_series: Mapping[str, int]) -> None:
        """Put series in the partitions that they had before, as told by another source than the map's file."""
        self.partition_by_series.update(partition_by_series)
        self._has_unsaved_series = bool(partition_by_series)

    def assign(self, value_counts: Mapping[str, int]) -> dict[int, list[str]]:
        """Give every new series a partition, and return the names of the series in each partition.

        `value_counts` says how many values each series has, and only those series are returned. New series are taken
        in the order of their names. They fill the last partition, and then start new ones.
        """
        last_number = max(self.partition_by_series.values(), default=0)
        # A series that is absent from this run's data keeps its place in the last partition, but adds no values.
        counts_in_last = [
            value_counts.get(name, 0)
            for name, number in self.partition_by_series.items()
            if number == last_number
        ]
        for name in sorted(value_counts.keys() - self.partition_by_series.keys()):
            has_max_series = len(counts_in_last) >= (1 if self._holds_single_series else MAX_PARTITION_SERIES)
            exceeds_max_values = sum(counts_in_last) + value_counts[name] > MAX_PARTITION_VALUES
            if has_max_series or (counts_in_last and exceeds_max_values):
                last_number += 1
                counts_in_last = []
            self.partition_by_series[name] = last_number
            self._has_unsaved_series = True
            counts_in_last.append(value_counts[name])

        names_by_partition: dict[int, list[str]] = {}
        for name in value_counts:
            names_by_partition.setdefault(self.partition_by_series[name], []).append(name)
        return dict(sorted(names_by_partition.items()))

    def save(self) -> None:
        """Store the map, if it has new series. Call this before anything is stored under a partition's number."""
        if self._folder and self._has_unsaved_series:
            record = {"format_version": FORMAT_VERSION, "groups": self.partition_by_series}
            self._folder.write(self._file_name, json.dumps(record).encode())
            self._has_unsaved_series = False


@dataclass(frozen=True)
class Hierarchy:
    """The hierarchy of a fleet's series, as far as the data has them.

    Attributes
    ----------
    tree : Tree
        The parents and their children.
    rest_parents : mapping
        The parent of each *rest*. That is the series of what a measured parent has beyond its children.
    member_days : mapping
        For each leaf and each rest, the days on which its parent's load includes it.
    meters : mapping
        The summary of each measured parent's own meter.
    """

    tree: Tree
    rest_parents: Mapping[str, str]
    member_days: Mapping[str, DaySet]
    meters: Mapping[str, MeterSummary]

    @cached_property
    def full_tree(self) -> Tree:
        """The tree with the rests as further children, in which every parent equals the sum of its children."""
        return Tree({**self.tree.parents, **self.rest_parents})


@dataclass(frozen=True)
class Fleet:
    """A container of all the series of a study, which may be one or many.

    Attributes
    ----------
    metadata : sequence of SeriesMetadata
        A summary of each series that could be read, in the data's order.
    partitions : sequence of Partition
        The series that are to be forecast.
    skipped : sequence of SkippedSeries
        The series that are left out. Each record has the name in `series`, a `reason`, and a `kind` such as `EMPTY`,
        which is for a series that the data names but has no value for.
    partition_map : PartitionMap
        The map that assigned the series to their partitions.
    hierarchy : Hierarchy, optional
        The tree on which the forecasts are reconciled.
    noticed_sums : sequence of str
        Without a hierarchy, the series that were found to be sums of others.
    network_fingerprint : str
        A hash of the study's hierarchy and ratings, or "" if it has neither.
    events : sequence of Event
        The rows of the study's table of events.
    event_notes : sequence of str
        Sentences on the rows that match no series or no time.
    """

    metadata: Sequence[SeriesMetadata]
    partitions: Sequence[Partition]
    skipped: Sequence[SkippedSeries] = ()
    partition_map: PartitionMap = field(default_factory=PartitionMap)
    hierarchy: Hierarchy | None = None
    noticed_sums: Sequence[str] = ()
    network_fingerprint: str = ""
    events: Sequence[Event] = ()
    event_notes: Sequence[str] = ()

    @classmethod
    def from_series(
        cls,
        series: Sequence[LoadSeries],
        partition_map: PartitionMap | None = None,
        skipped: Sequence[SkippedSeries] = (),
    ) -> Self:
        """Make a fleet whose partitions hold these series in memory."""
        partition_map = partition_map or PartitionMap()
        series_by_name = {member.name: member for member in series}
        value_counts = {name: len(member.values) for name, member in series_by_name.items()}
        partitions = [
            Partition(number, {name: series_by_name[name] for name in names})
            for number, names in partition_map.assign(value_counts).items()
        ]
        metadata = [SeriesMetadata.from_series(member) for member in series]
        return cls(metadata, partitions, skipped, partition_map)

    @property
    def size(self) -> int:
        """The number of series that the data has values for, including those that are left out."""
        # A series that was read and left out later still has its metadata, and must not be counted twice.
        unreadable = [
            skip for skip in self.skipped if skip.kind != EMPTY and skip.series not in self.positions
        ]
        return len(self.metadata) + len(unreadable)

    @property
    def names(self) -> set[str]:
        """The names of all series, including those that are left out."""
        return {*self.positions, *(skip.series for skip in self.skipped)}

    def iter_series(self) -> Iterator[LoadSeries]:
        """Yield the series, loading one partition at a time."""
        for partition in self.partitions:
            yield from partition.load()

    def exclude(self, skipped: Sequence[SkippedSeries]) -> Self:
        """Return a copy that also leaves out the `skipped` series. Their metadata is kept."""
        names = {skip.series for skip in skipped}
        partitions = (partition.exclude(names) for partition in self.partitions)
        return replace(
            self,
            partitions=[partition for partition in partitions if partition.members],
            skipped=[*self.skipped, *skipped],
        )

    def find_unit(self, name: str) -> Unit:
        """Return the unit of the series `name`. A parent has that of its first child."""
        children = self.hierarchy.tree.children if self.hierarchy else {}
        while name in children:
            name = children[name][0]
        return self.metadata[self.positions[name]].unit if name in self.positions else Unit()

    def find_sums(self) -> dict[str, str]:
        """Return, for each series that is found to be a part of another, the name of that sum."""
        return find_sums({metadata.name: metadata.probe for metadata in self.metadata if metadata.probe})

    def check_lost_share(self, max_lost: float) -> None:
        """Raise `InputError` if the share of series that could not be read is above `max_lost`.

        The share is that of the unreadable series among the unreadable and the readable ones. Empty series don't count.
        Call this before `exclude`, after which a series could count both as lost and as readable.
        """
        problem = describe_excess_loss(self.skipped, kept_count=len(self.metadata), max_lost=max_lost)
        if problem:
            raise InputError(problem)

    @cached_property
    def positions(self) -> dict[str, int]:
        """The position of each readable series in the data's order, by its name."""
        return {metadata.name: position for position, metadata in enumerate(self.metadata)}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all the data that was read."""
        return checksum("".join(metadata.fingerprint for metadata in self.metadata).encode())
