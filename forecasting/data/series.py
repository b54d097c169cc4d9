"""One clean series in real time: what reading produces, and all that the rest needs to know of files."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import pandas as pd

Availability = Literal["past", "ahead", "observed"]
"""When an input's value is known: only afterwards, ahead of time, or afterwards but given to models ahead of
time as a stand-in for a forecast (observed weather), which every table then says."""


@dataclass(frozen=True)
class Repair:
    """One kind of change that reading made to a series."""

    kind: str
    count: int
    detail: str


def summed(repairs: Iterable[Repair]) -> tuple[Repair, ...]:
    """One repair of each kind that happened, with the total count and the first one's detail."""
    kinds: dict[str, Repair] = {}
    for repair in repairs:
        if repair.count:
            first = kinds.get(repair.kind, Repair(repair.kind, 0, repair.detail))
            kinds[repair.kind] = Repair(repair.kind, first.count + int(repair.count), first.detail)
    return tuple(kinds.values())


@dataclass(frozen=True)
class Input:
    """A series beside the load, on the load's zone and step. It may run past the load's end.

    Only before `prepare` can it have a step of its own, which is then `step_minutes`.
    """

    values: pd.Series
    availability: Availability
    step_minutes: int | None = None


@dataclass(frozen=True)
class Understood:
    """What reading concluded about the files of one series, in words for the user.

    Attributes
    ----------
    other_columns : tuple of str
        The numeric columns beside the load, which could be inputs.
    notes : tuple of str
        What was assumed or left as it is, and may deserve a look.
    """

    files: tuple[str, ...] = ()
    format: str | None = None
    column: str = ""
    time: str = ""
    clock: str = ""
    other_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Holidays:
    """Public holidays by ISO country and region, listed dates (ISO text), or both."""

    country: str | None = None
    region: str | None = None
    dates: tuple[str, ...] = ()

    def between(self, first_year: int, last_year: int) -> list[str]:
        """The sorted ISO dates of the holidays in these years."""
        days = {day for day in self.dates if first_year <= int(day[:4]) <= last_year}
        if self.country:
            import holidays

            years = range(first_year, last_year + 1)
            days |= {str(d) for d in holidays.country_holidays(self.country, subdiv=self.region, years=years)}
        return sorted(days)

    def minor_between(self, first_year: int, last_year: int) -> list[str]:
        """The country's other days that many take off, such as Carnival in Portugal or Ontario's Civic Holiday."""
        if not self.country:
            return []
        import holidays

        kinds = {"optional", "bank", "government"} & {
            *holidays.country_holidays(self.country).supported_categories
        }
        years = range(first_year, last_year + 1)
        found = holidays.country_holidays(self.country, self.region, years, categories=kinds) if kinds else {}
        return sorted({str(day) for day in found} - set(self.between(first_year, last_year)))


@dataclass(frozen=True)
class LoadSeries:
    """A load series.

    Attributes
    ----------
    values : pandas.Series
        Float64 on zone-aware interval starts in the market's zone, one step apart in real time, from the
        first observation to the last. NaN marks an interval without a usable observation: nothing is filled.
    step_minutes : int
        The step. It divides a day. One that does not divide an hour follows the wall clock.
    timezone : str
        The market's zone, as a name that `zoneinfo` knows.
    """

    name: str
    values: pd.Series
    step_minutes: int
    timezone: str
    inputs: dict[str, Input] = field(default_factory=dict)
    holidays: Holidays = Holidays()
    repairs: tuple[Repair, ...] = ()
    understood: Understood = Understood()
