"""One clean series in real time: what reading produces, and all that the rest needs to know of files."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd

from forecasting.series.calendar import Holidays
from forecasting.series.zones import to_micros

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


def values_at(values: pd.Series, times: pd.DatetimeIndex) -> np.ndarray:
    """`reindex` by sorted search, which costs a tenth as much on few `times`."""
    known, asked = to_micros(values.index), to_micros(times)
    at = np.minimum(known.searchsorted(asked), len(known) - 1)
    return np.where(known[at] == asked, values.to_numpy()[at], np.nan)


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
    holidays: Holidays = field(default_factory=Holidays)
    repairs: tuple[Repair, ...] = ()
    understood: Understood = Understood()

    def fingerprint(self) -> str:
        """A hash of the stamps and values, and of the inputs'."""
        digest = hashlib.sha256()
        for values in (self.values, *(self.inputs[name].values for name in sorted(self.inputs))):
            digest.update(to_micros(values.index).tobytes())
            digest.update(np.nan_to_num(values.to_numpy(dtype=np.float64), nan=np.inf))
        return digest.hexdigest()[:32]
