"""A fleet: what the flow knows of each series, and the groups in which workers get the series themselves."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd

from forecasting.errands.stage import Errand, R
from forecasting.errors import InputError
from forecasting.fleet.scratch import Span, load_series, read_spans
from forecasting.fleet.skipped import EMPTY, Skipped, too_many_lost
from forecasting.series.load_series import LoadSeries
from forecasting.store.blob import FORMAT_VERSION, check_version
from forecasting.store.folder import Folder
from forecasting.store.run import checksum

GROUP_SERIES, GROUP_VALUES = 64, 2_000_000
_SERIES_SECONDS = 0.03


@dataclass(frozen=True)
class Facts:
    """Of one series.

    Attributes
    ----------
    end : pandas.Timestamp
        The wall time at which its last observed interval ends.
    identity : str
        A hash of its values and of all else about it that shapes a result.
    notes : tuple of str
        What reading had to assume.
    """

    name: str
    timezone: str
    step_minutes: int
    end: pd.Timestamp
    fingerprint: str
    identity: str
    notes: tuple[str, ...]

    @classmethod
    def of(cls, series: LoadSeries) -> Self:
        """They are small enough for one process to hold those of any fleet."""
        fingerprint, clock = series.fingerprint(), series.understood.clock
        about = repr((series.name, series.timezone, fingerprint, series.holidays, series.repairs))
        zone = [f"The time zone is {series.timezone} ({clock}). Give --timezone if that is wrong."]
        return cls(
            series.name,
            series.timezone,
            series.step_minutes,
            series.values.index[-1].tz_localize(None) + pd.Timedelta(minutes=series.step_minutes),
            fingerprint,
            hashlib.sha256(about.encode()).hexdigest()[:32],
            (*zone * clock.startswith("assumed"), *series.understood.notes),
        )


@dataclass(frozen=True)
class Group:
    """Series by name: held in memory, or else where they lie in the `scratch` folder."""

    number: int
    members: Mapping[str, LoadSeries] | Mapping[str, Span]
    scratch: Folder | None = None

    def series(self) -> list[LoadSeries]:
        """The series themselves."""
        members: list = list(self.members.values())
        return members if self.scratch is None else list(map(load_series, read_spans(self.scratch, members)))

    def errand(self, name: str, call: Callable[[], R]) -> Errand[R]:
        """One that goes through its series, at about the cost of screening and scoring them."""
        return Errand(f"{name}-{self.number}", call, _SERIES_SECONDS * len(self.members))

    def only(self, names: Collection[str]) -> Self:
        """Without the other series."""
        return replace(self, members={name: one for name, one in self.members.items() if name in names})  # type: ignore[arg-type]


@dataclass(frozen=True)
class Fleet:
    """The series that could be read, in the data's order, and those that could not."""

    facts: Sequence[Facts]
    groups: Sequence[Group]
    skipped: Sequence[Skipped] = ()

    @classmethod
    def holding(cls, series: Sequence[LoadSeries], roster: "Roster", skipped: Sequence[Skipped] = ()) -> Self:
        """A fleet in memory."""
        by_name = {one.name: one for one in series}
        groups = roster.grouped({name: len(one.values) for name, one in by_name.items()})
        held = [Group(number, {name: by_name[name] for name in names}) for number, names in groups.items()]
        return cls([Facts.of(one) for one in series], held, skipped)

    @property
    def is_several(self) -> bool:
        """Whether a series may be left out. With one alone, its trouble is the run's."""
        return len(self.facts) + sum(one.kind != EMPTY for one in self.skipped) > 1

    def series(self) -> Iterator[LoadSeries]:
        """Group by group."""
        return (series for group in self.groups for series in group.series())

    def require(self, max_lost: float) -> None:
        """Raise `InputError` if more than that share of the series could not be read."""
        if lost := too_many_lost(self.skipped, len(self.facts), max_lost):
            raise InputError(lost)

    @cached_property
    def places(self) -> dict[str, int]:
        """Each series' place in the data."""
        return {one.name: place for place, one in enumerate(self.facts)}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all the data that was read."""
        return checksum("".join(one.fingerprint for one in self.facts).encode())


class Roster:
    """The group of every series that a folder has seen. A series keeps it, so that its stored work is found again."""

    def __init__(
        self, folder: Folder | None = None, name: str = "chunks/_groups.json", is_kept: bool = True
    ) -> None:
        self._folder, self._name = folder if is_kept else None, name
        record = folder and folder.read_json(name)
        record = record if isinstance(record, dict) else {}
        check_version(record, FORMAT_VERSION, f"{folder}/{name}")
        self.numbers: dict[str, int] = record.get("groups", {})
        self._is_changed = False

    def grouped(self, sizes: Mapping[str, int]) -> dict[int, list[str]]:
        """The series of `sizes`, which are their counts of values, by group. New ones fill the last, then others."""
        last = max(self.numbers.values(), default=0)
        members = [sizes.get(name, 0) for name, number in self.numbers.items() if number == last]
        for name in sorted(sizes.keys() - self.numbers.keys()):
            if len(members) >= GROUP_SERIES or (members and sum(members) + sizes[name] > GROUP_VALUES):
                last, members = last + 1, []
            self.numbers[name], self._is_changed = last, True
            members.append(sizes[name])
        groups: dict[int, list[str]] = {}
        for name in sizes:
            groups.setdefault(self.numbers[name], []).append(name)
        return dict(sorted(groups.items()))

    def save(self) -> None:
        """Store it, if it has new series."""
        if self._folder and self._is_changed:
            record = {"format_version": FORMAT_VERSION, "groups": self.numbers}
            self._folder.write(self._name, json.dumps(record).encode())
            self._is_changed = False
