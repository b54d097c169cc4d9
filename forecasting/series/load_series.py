"""A load series with its inputs, as pandas series on zone-aware timestamps.

Reading produces it, and no later stage needs to know more of the files.

*Reading* is the stage that parses the user's files, and *cleaning* is its last step, which puts the load and its inputs
(covariates such as temperature) on one regular step. A *vintage* is one issued version of an input's value.
"""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from forecasting.series.calendar import Holidays
from forecasting.series.network_role import Composition, NetworkRole
from forecasting.series.units import Unit
from forecasting.series.vintages import Vintages
from forecasting.series.zones import to_micros, to_seconds

Availability = Literal["past", "ahead", "observed"]
"""When an input's value is known.

A ``past`` value is known only afterwards, and an ``ahead`` value beforehand. An ``observed`` value is known only
afterwards, but models get it beforehand as a stand-in for a forecast (observed weather). The result tables then say so,
since the scores flatter the model.
"""


@dataclass(frozen=True)
class Repair:
    """A kind of change that reading made to a series, with how often it was made and a description for the user.

    `kind` is a short identifier by which repairs are grouped, and `detail` is the description.
    """

    kind: str
    count: int
    detail: str


def merge_repairs(repairs: Iterable[Repair]) -> tuple[Repair, ...]:
    """Merge `repairs` into one of each kind, with the total count and the first detail. Counts of 0 are dropped."""
    totals: dict[str, Repair] = {}
    for repair in repairs:
        if repair.count:
            total = totals.get(repair.kind, Repair(repair.kind, 0, repair.detail))
            totals[repair.kind] = Repair(repair.kind, total.count + int(repair.count), total.detail)
    return tuple(totals.values())


def values_at(values: pd.Series, times: pd.DatetimeIndex) -> np.ndarray:
    """Look up `times` in a non-empty series with a sorted index. A time that it lacks gives NaN.

    This does what `reindex` does, by binary search, which costs a tenth as much for few `times`.
    """
    index_micros = to_micros(values.index)
    wanted_micros = to_micros(times)
    positions = np.minimum(index_micros.searchsorted(wanted_micros), len(index_micros) - 1)
    return np.where(index_micros[positions] == wanted_micros, values.to_numpy()[positions], np.nan)


@dataclass(frozen=True)
class InputSeries:
    """An explanatory series, such as a temperature, on the load's zone and step. It may run past the load's end.

    While it is being read, it can still have a step of its own, or several weather stations. Cleaning resamples it to
    the load's step, and merges the stations.

    Attributes
    ----------
    values : pandas.Series
        The values on zone-aware interval starts. If there are `vintages`, the newest for each time.
    availability : Availability
        When each value becomes known.
    step_minutes : int, optional
        Its own step, until it has been resampled to the load's.
    vintages : Vintages, optional
        If the input has issue times, every value that was issued. Models then see these rather than `values`.
    measured : str, optional
        If the input is a forecast, the name of the input that holds what came to pass.
    weights : dict
        The weight of each station that it was merged from, by name. If the weights were learned from the load, they
        change over time, and these are the latest.
    unweighted_mean_of : str, optional
        Cleaning adds a companion to an input with learned weights: the plain mean of the same stations, whose
        difference from it shows models when the weather is uneven. In the companion, this is that input's name.
    fetch_times : tuple of int
        The issue times, in seconds since 1970, of the vintages that live runs fetched themselves. A live run
        forecasts the real future. It fetches after its cutoff (the end of the data that it may use), so these vintages
        are backdated to that cutoff before models see them.
    notes : tuple of str
        What reading had to assume.
    """

    values: pd.Series
    availability: Availability
    step_minutes: int | None = None
    vintages: Vintages | None = None
    measured: str | None = None
    weights: dict[str, float] = field(default_factory=dict)
    unweighted_mean_of: str | None = None
    fetch_times: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def availability_label(self) -> str:
        """The label by which result tables say what sort of weather a score rests on.

        An input that is known ahead is "as issued" if it has issue times. Otherwise it is an "undated forecast", since
        nothing proves that its values were known in time.
        """
        if self.availability == "ahead":
            return "as issued" if self.vintages else "undated forecast"
        return self.availability


@dataclass(frozen=True)
class InferredFormat:
    """Reading's conclusions about the files of one series, in words for the user.

    The field names are keys of ``inspect --json``.

    Attributes
    ----------
    files : tuple of str
        The files that the series came from.
    format : str, optional
        The publisher's format, if one was recognised.
    column : str
        The column that holds the load.
    time : str
        How the timestamps were read.
    clock : str
        How the time zone was found. Other modules test whether this text starts with "assumed", which means that
        nothing showed the zone.
    other_columns : tuple of str
        The numeric columns beside the load, which could be inputs.
    notes : tuple of str
        What was assumed or left as it is, and may deserve a look.
    stamps : str, optional
        "start" or "end": the edge of its interval that each timestamp in the files marks.
    stamps_reason : str, optional
        Why that was assumed, if nothing stated it.
    parts : tuple of str
        The names of the series that were added up to make this one.
    """

    files: tuple[str, ...] = ()
    format: str | None = None
    column: str = ""
    time: str = ""
    clock: str = ""
    other_columns: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    stamps: str | None = None
    stamps_reason: str | None = None
    parts: tuple[str, ...] = ()


@dataclass(frozen=True)
class LoadSeries:
    """The load of one meter or area, with its inputs and holidays.

    Attributes
    ----------
    values : pandas.Series
        The load as float64, in the unit of the user's files. Its index holds the interval starts in the market's zone,
        one step of elapsed time apart, from the first observation to the last. NaN marks an interval without a usable
        observation: nothing is filled.
    step_minutes : int
        The length of an interval, which divides a day. A step that does not divide an hour follows the wall clock.
    timezone : str
        The market's zone, as a name that `zoneinfo` knows.
    repairs : tuple of Repair
        What reading changed in the data.
    inferred_format : InferredFormat
        What reading concluded about the files.
    fetch_problems : tuple of str
        A message for each thing that this run could not fetch for the series, such as its weather forecast.
    composition : Composition, optional
        Is set if the series is a parent that was added up from its children. `values` then has no step where a child
        joins or leaves, and this holds the true sum.
    role : NetworkRole
        Its ratings, and its place in a hierarchy.
    unit : Unit
        The unit of `values`. A sum of the series in a hierarchy has none of its own.
    versions : Vintages, optional
        With ``data.issued``, every version of every reading. `values` holds the newest.
    offset_minutes : int
        How long after their times in `values` the intervals really start. It is 30 for hours that start at half past.
        Models count whole steps of the clock, and results get this added back.
    """

    name: str
    values: pd.Series
    step_minutes: int
    timezone: str
    inputs: dict[str, InputSeries] = field(default_factory=dict)
    holidays: Holidays = field(default_factory=Holidays)
    repairs: tuple[Repair, ...] = ()
    inferred_format: InferredFormat = InferredFormat()
    fetch_problems: tuple[str, ...] = ()
    composition: Composition | None = None
    role: NetworkRole = field(default_factory=NetworkRole)
    unit: Unit = field(default_factory=Unit)
    versions: Vintages | None = None
    offset_minutes: int = 0

    @property
    def real_offset_minutes(self) -> int:
        """The offset of its results. In a hierarchy, all series have that of the whole tree, so that they add up."""
        return self.offset_minutes if self.role.hierarchy_stop is None else self.role.offset_minutes

    @property
    def values_at_real_times(self) -> pd.Series:
        """The `values`, indexed by the times at which their intervals really start."""
        return self.values.set_axis(self.values.index + pd.Timedelta(minutes=self.offset_minutes))

    def as_known(self, cutoff: int, known_until: int) -> "LoadSeries":
        """Return the series with the readings before `cutoff` as they were at `known_until`, and without `versions`.

        Both times are in seconds since 1970. Later readings stay as they are, since no forecast from there reads them.
        """
        if self.versions is None:
            return self
        known = self.versions.take(self.versions.issued <= known_until)
        times = to_seconds(self.values.index)
        earlier = pd.Series(known.values, known.times).groupby(level=0).last().reindex(times).to_numpy()
        return replace(self, values=self.values.where(times >= cutoff, earlier), versions=None)

    def fingerprint(self) -> str:
        """Hash the timestamps and values of the load and of the inputs, and the vintages' issue times and values.

        This tells whether the data has changed between two runs. Names, the zone and the holidays are not hashed.
        """
        inputs = [self.inputs[name] for name in sorted(self.inputs)]
        digest = hashlib.sha256()
        for values in (self.values, *(input_series.values for input_series in inputs)):
            digest.update(to_micros(values.index).tobytes())
            # NaN has many bit patterns, and all should hash alike.
            digest.update(np.nan_to_num(values.to_numpy(dtype=np.float64), nan=np.inf))
        for vintages in (*(input_series.vintages for input_series in inputs), self.versions):
            if vintages:
                digest.update(vintages.issued.tobytes() + vintages.values.tobytes())
        if self.offset_minutes:
            digest.update(str(self.offset_minutes).encode())
        return digest.hexdigest()[:32]
