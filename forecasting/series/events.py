"""*Events*: what people know about a series' load that its history does not show, such as a planned shutdown.

Models see the *underlying* load, which is the load as it would be without the events. Where an event's effect is stated
as a number to add or a factor, it is taken out by ``underlying = (load - offset) / gain``. During any other event the
underlying load is unknown, and counts as missing.

Times are counted in *slots*, the steps of the wall clock since 1970. A *cutoff* is the slot at which the data of a
forecast ends (exclusive). An event is *known* at the cutoffs from its time of issue on. It is *late* if it was issued
after it had begun, so that some forecasts read load which it touches without knowing of it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Literal, NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np

from forecasting.series.clock import Clock
from forecasting.series.vintages import ALWAYS_KNOWN

Effect = Literal["scale", "add", "learn", "set", "ignore"]

_EPOCH = datetime(1970, 1, 1)


class EventSlots(NamedTuple):
    """An event's times on one series' clock.

    `start` and the exclusive `stop` are fractions where they fall inside a slot, and `stop` may be infinite.
    `known_from` is the first cutoff that knows the event.
    """

    start: float
    stop: float
    known_from: int

    def cover(self, slots: np.ndarray) -> np.ndarray:
        """Return the share of each of `slots` that the event covers, from 0 to 1."""
        return np.clip(np.minimum(slots + 1, self.stop) - np.maximum(slots, self.start), 0, 1)

    def is_missed_at(self, cutoffs: np.ndarray) -> np.ndarray:
        """Return whether each of `cutoffs` has load that the event touches, but does not know the event yet."""
        return (cutoffs > math.floor(self.start)) & (cutoffs < self.known_from)

    @property
    def is_late(self) -> bool:
        """True if any cutoff misses the event."""
        return bool(self.is_missed_at(np.array(self.known_from - 1)))


@dataclass(frozen=True)
class Event:
    """One row of a study's events. A time without a zone is on the series' own clock.

    Attributes
    ----------
    series : str
        The series that the row names, or "" for all.
    start, end : datetime.datetime
        The time at which it begins, and the first at which it no longer holds. Without an `end` it holds for ever.
    effect : Effect
        What it does to the load.
    amount : float
        The number to add, to scale by or to set. It is NaN for the other effects, and in the copies that the children
        in a hierarchy have of a row which sets their parent's load. Those copies only hide the underlying load.
    label : str
        For ``learn``, the name that it shares with the earlier events to learn from.
    issued : datetime.datetime, optional
        The time at which it became known. Without one it is *undated*, and counts as always known.
    location : str
        Its place in the table, such as ``events.csv, line 5``.
    acts_through_children : bool
        True in the copy that a parent in a hierarchy has of a row which was passed down to its children. The parent's
        load is built from theirs, and so already lacks the effect.
    """

    series: str
    start: datetime
    end: datetime | None
    effect: Effect
    amount: float = math.nan
    label: str = ""
    issued: datetime | None = None
    note: str = ""
    location: str = ""
    acts_through_children: bool = False

    @property
    def value(self) -> float | str:
        """The column ``value``: the amount, or else the label, which may be empty."""
        return self.label if math.isnan(self.amount) else self.amount

    @property
    def hides_underlying_load(self) -> bool:
        """True if the load during this event does not tell what it would have been without it."""
        return self.effect in ("learn", "set", "ignore") or (self.effect == "scale" and self.amount == 0)

    def place(self, clock: Clock) -> EventSlots:
        """Return the event's times in the slots of `clock`."""

        def to_slot(time: datetime) -> float:
            return (to_wall_time(time, clock) - _EPOCH).total_seconds() / (60 * clock.step_minutes)

        return EventSlots(
            start=to_slot(self.start),
            stop=to_slot(self.end) if self.end else math.inf,
            known_from=math.ceil(to_slot(self.issued)) if self.issued else ALWAYS_KNOWN,
        )


def format_value(value: float | str) -> str:
    """Write an event's value as a user would: a label as it is, and a number without needless zeros."""
    return value if isinstance(value, str) else f"{value:.10g}"


def to_wall_time(time: datetime, clock: Clock) -> datetime:
    """Return `time` as `clock` shows it, without a zone."""
    return time.astimezone(ZoneInfo(clock.timezone)).replace(tzinfo=None) if time.tzinfo else time


def sort_events(events: Iterable[Event], clock: Clock) -> list[Event]:
    """Return `events` in the order in which they act: each works on the load that those before it have left.

    ``scale`` and ``add`` come first, by their starts. So a shutdown also scales the load of an earlier connection.
    ``learn`` follows, and ``set`` overrides them all. The order of the table's rows does not matter.
    """
    stages = {"scale": 0, "add": 0, "learn": 1, "set": 2, "ignore": 3}

    def rank(event: Event) -> tuple[int, float, bool, int, str]:
        start, _, known_from = event.place(clock)
        return stages[event.effect], start, event.effect == "add", known_from, str(event.value)

    return sorted(events, key=rank)


def drop_late_parts(events: Iterable[Event], clock: Clock) -> tuple[Event, ...]:
    """Return `events` with each late one starting only when it was issued. One that was over by then is left out."""
    timely_events = []
    for event in events:
        slots = event.place(clock)
        if not slots.is_late:
            timely_events.append(event)
        elif slots.known_from < slots.stop:
            timely_events.append(replace(event, start=clock.wall(slots.known_from).item()))
    return tuple(timely_events)


def find_gain_and_offset(event: Event, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the stated effect of `event` as ``gain * load + offset``, on slots of which it covers these `shares`."""
    no_gain = np.ones(shares.shape)
    no_offset = np.zeros(shares.shape)
    if event.effect == "add":
        return no_gain, shares * event.amount
    if event.effect == "scale":
        return 1 - shares + shares * event.amount, no_offset
    if event.effect == "set" and not math.isnan(event.amount):
        return 1 - shares, shares * event.amount
    return no_gain, no_offset


class PastEffects(NamedTuple):
    """What events did to a series' readings. Each array has a value for each reading.

    Attributes
    ----------
    gain, offset : numpy.ndarray
        The stated effects together, as ``load = gain * underlying load + offset``.
    is_hidden : numpy.ndarray
        True where the underlying load is unknown.
    is_ignored : numpy.ndarray
        True where the reading is not to be scored either.
    """

    gain: np.ndarray
    offset: np.ndarray
    is_hidden: np.ndarray
    is_ignored: np.ndarray

    @classmethod
    def from_events(cls, events: Sequence[Event], clock: Clock, slots: np.ndarray) -> Self:
        """Work out the effects of `events` on the readings in these `slots`."""
        gain = np.ones(len(slots))
        offset = np.zeros(len(slots))
        is_hidden = np.zeros(len(slots), bool)
        is_ignored = np.zeros(len(slots), bool)
        for event in sort_events(events, clock):
            if event.acts_through_children:
                continue
            shares = event.place(clock).cover(slots)
            event_gain, event_offset = find_gain_and_offset(event, shares)
            gain = gain * event_gain
            offset = offset * event_gain + event_offset
            if event.hides_underlying_load:
                is_hidden |= shares > 0
            if event.effect == "ignore":
                is_ignored |= shares > 0
        return cls(gain, offset, is_hidden, is_ignored)

    def remove(self, load: np.ndarray) -> np.ndarray:
        """Return the underlying load, with NaN where it is unknown."""
        return (load - self.offset) / np.where(self.is_hidden, np.nan, self.gain)

    def restore(self, underlying_load: np.ndarray) -> np.ndarray:
        """Return the load that the stated effects make of `underlying_load`."""
        return self.gain * underlying_load + self.offset
