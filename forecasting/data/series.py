"""One clean series in real time: what reading produces, and all that the rest needs to know of files."""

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


@dataclass(frozen=True)
class Input:
    """A series beside the load, on the load's zone and step. It may run past the load's end."""

    values: pd.Series
    availability: Availability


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


@dataclass(frozen=True)
class LoadSeries:
    """A load series.

    Attributes
    ----------
    values : pandas.Series
        Float64 on zone-aware interval starts in the market's zone, one step apart in real time, from the
        first observation to the last. NaN marks an interval without a usable observation: nothing is filled.
    step_minutes : int
        The step. It divides a day.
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
