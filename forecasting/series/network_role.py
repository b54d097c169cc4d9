"""What a series carries because it is part of a network: its place in a hierarchy, its ratings and its events.

Times are counted in slots, the steps of the wall clock since 1970, or in whole days of that clock since 1970. The
*cutoff* is the slot at which the data of a forecast ends (exclusive).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from forecasting.series.day_types import is_weekend
from forecasting.series.events import Event
from forecasting.series.screen.findings import Findings


class Rating(NamedTuple):
    """The limits on a series' load from the wall-clock time `start` up to `end`. A limit that is not set is NaN."""

    upper: float
    lower: float
    start: datetime = datetime.min
    end: datetime = datetime.max

    @property
    def has_limit(self) -> bool:
        """True if the upper or the lower limit is set."""
        return not (math.isnan(self.upper) and math.isnan(self.lower))


def find_limits(ratings: Sequence[Rating], wall_times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the upper and the lower limit at each of `wall_times`, or NaN where there is none.

    Where several `ratings` set a limit, the last counts. Both results have the shape of `wall_times`.
    """
    upper = np.full(wall_times.shape, np.nan)
    lower = np.full(wall_times.shape, np.nan)
    for rating in ratings:
        holds = (wall_times >= np.datetime64(rating.start)) & (wall_times < np.datetime64(rating.end))
        if not math.isnan(rating.upper):
            upper[holds] = rating.upper
        if not math.isnan(rating.lower):
            lower[holds] = rating.lower
    return upper, lower


@dataclass(frozen=True)
class DaySet:
    """A set of days, held as the `edges` at which it begins and ends in turn. After an odd number it never ends."""

    edges: tuple[int, ...] = ()

    @classmethod
    def from_mask(cls, first_day: int, is_included: np.ndarray) -> Self:
        """Make the set from a value for each day from `first_day` on. The last value holds for all later days."""
        changes = np.flatnonzero(np.diff(is_included, prepend=False))
        return cls(tuple((first_day + changes).tolist()))

    def includes(self, days: np.ndarray) -> np.ndarray:
        """Return whether each of `days` is in the set."""
        return np.searchsorted(self.edges, days, side="right") % 2 == 1


@dataclass(frozen=True)
class NetworkRole:
    """The part that one series plays in a network. The default is that of a series in a study without one.

    Attributes
    ----------
    ratings : tuple of Rating
        The limits on its load. Where several hold at once, the last counts.
    events : tuple of Event
        What the user knows about its load.
    late_events_below : tuple of Event
        If it is a parent, the events of its descendants that were issued after they had begun.
    depth : int, optional
        If it is in a hierarchy, its number of ancestors.
    is_total : bool
        Whether it counts towards the total of all series. It does not if another series includes it.
    is_published : bool
        False for a series that is forecast only to complete its parent, such as a lost meter or a feeder's losses.
    offset_minutes : int
        In a hierarchy, how long after the steps of the clock the intervals start, if all its series agree on that.
    hierarchy_stop : int, optional
        If it is in a hierarchy, the slot after the last reading of any series there.
    retired_days : DaySet
        If it is in a hierarchy, the days on which it had long sent nothing. No forecast has its cutoff on those.
    findings : Findings, optional
        What the anomaly detection found in its load while it was added to its parent, so that it need not run again.
    """

    ratings: tuple[Rating, ...] = ()
    events: tuple[Event, ...] = ()
    late_events_below: tuple[Event, ...] = ()
    depth: int | None = None
    is_total: bool = True
    is_published: bool = True
    hierarchy_stop: int | None = None
    offset_minutes: int = 0
    retired_days: DaySet = DaySet()
    findings: Findings | None = None


@dataclass(frozen=True)
class Composition:
    """The difference between a sum of meters and its *like-for-like* load, which is what the models see of it.

    The like-for-like load has no step where a meter joins or leaves the sum, and no gap where one lacks a reading.
    Nor does it have the effects of the meters' events.

    Attributes
    ----------
    actual : pandas.Series
        The true sum without those effects, on the index of the like-for-like load. It is NaN where too much of it had
        to be estimated.
    first_day : int
        The day of the first row of `offsets`.
    offsets : numpy.ndarray of shape (days, 2, slots of a day)
        For each day, the load that is expected on top of the like-for-like load, as known at the start of that day.
        The second axis has a profile for Monday to Friday, and one for the weekend. There are no rows if no meter
        ever joined or left.
    with_events : pandas.Series, optional
        If any meter has events, the true sum with their effects, in the form of `actual`.
    effects : pandas.Series, optional
        If any meter has events, the load that they added. It is an estimate where a meter has no reading.
    """

    actual: pd.Series
    first_day: int
    offsets: np.ndarray
    with_events: pd.Series | None = None
    effects: pd.Series | None = None

    @property
    def real(self) -> pd.Series:
        """The true sum as the meters read it, which forecasts are scored against."""
        return self.actual if self.with_events is None else self.with_events

    def offsets_at(self, cutoffs: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return what to add to like-for-like forecasts of the slots `targets`, of the shape (origins, steps).

        `cutoffs` has the shape (origins,).
        """
        day_count, _, slots_per_day = self.offsets.shape
        if not day_count:
            return np.zeros(targets.shape)
        rows = np.clip(cutoffs // slots_per_day - self.first_day, 0, day_count - 1)
        day_types = is_weekend(targets // slots_per_day).astype(int)
        return self.offsets[rows[:, None], day_types, targets % slots_per_day]
