"""Adding up the children of a parent, so that no gap, new meter or ended meter makes a step in what models see.

A child is a *member* of its parent on the days on which the parent counts on it. That is decided at each midnight, from
the readings before it. A child joins once it has a day of readings, or at once if it starts on the parent's first day.
It leaves when it has long sent nothing, and so has *retired*, or when anomaly detection (the *screen*) takes it for
dead. A member's missing and suspect readings are filled in.

Models see the *like-for-like* load. In it, a change of members is spread over half a year::

    offset = (is_member - share of the last 182 days on which it was one) * usual load
    like_for_like = sum(is_member * load - offset)

The load in this formula is the *underlying* one, without the effects of the child's events. An event that was issued
after it had begun is taken out only from then on, so that one history of the parent serves all forecasts.

The offsets are added to the forecasts again, so these follow a change at once. The idea is that of chain-linking an
index across a change of its basket. The constants are chosen defaults, and are not fitted.

A *slot* is a step of the wall clock since 1970, and days are counted on that clock too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.series.clock import Clock
from forecasting.series.day_types import is_weekend
from forecasting.series.events import PastEffects, drop_late_parts
from forecasting.series.fill import FillRule, fill_gaps
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import Composition, DaySet
from forecasting.series.screen.findings import Findings
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.series.zones import to_micros

TRANSITION_DAYS = 182
"""The like-for-like load takes this many days to follow a change of members."""
_PROFILE_HALF_LIFE_DAYS = 5
"""In a child's usual load, a day counts half once this many newer days of its type are known."""
_MAX_ESTIMATED_SHARE = 0.1
"""A sum is scored only where at most this share of it had to be filled in."""


@dataclass(frozen=True)
class SumRules:
    """The settings that all sums of a hierarchy share.

    Attributes
    ----------
    stop : int
        The slot after the last reading of any series in the hierarchy.
    retire_slots : int
        A series has retired once it has sent nothing for more than this many slots.
    screen : bool
        Whether suspect readings are hidden.
    fill : FillRule
        How missing readings are filled in.
    """

    clock: Clock
    stop: int
    retire_slots: int
    screen: bool
    fill: FillRule


class Membership(NamedTuple):
    """The days on which a series counts in its parent, and those on which it has retired.

    For a leaf, it also has the `findings` of the screen, on which those days rest.
    """

    member_days: DaySet
    retired_days: DaySet
    findings: Findings | None = None


@dataclass(frozen=True)
class Timeline:
    """The intervals from the start of a parent's `first_day` to the end of the hierarchy's data."""

    rules: SumRules
    first_day: int

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The start of each interval."""
        clock = self.rules.clock
        start, stop = clock.instants([self.first_day * clock.per_day, self.rules.stop + clock.per_day])
        times = clock.intervals(start, stop)
        last_position = np.flatnonzero(clock.slots(times) < self.rules.stop)[-1]
        return times[: last_position + 1]

    @cached_property
    def slots(self) -> np.ndarray:
        """The slot of each interval."""
        return self.rules.clock.slots(self.times)

    @cached_property
    def days(self) -> np.ndarray:
        """The day of each interval, counted from `first_day`."""
        return np.maximum.accumulate(self.slots // self.rules.clock.per_day - self.first_day)

    @cached_property
    def midnights(self) -> np.ndarray:
        """The position of each day's first interval. The day after the data is included, and starts at its end."""
        return self.days.searchsorted(np.arange(self.days[-1] + 2))

    def place(self, values: pd.Series) -> np.ndarray:
        """Return a series' `values` at each interval, with NaN before its start and after its end."""
        micros = to_micros(values.index)
        kept = values.to_numpy()[micros.searchsorted(self._micros[0]) :]
        first = self._micros.searchsorted(micros[0])
        placed = np.full(len(self.times), np.nan)
        placed[first : first + len(kept)] = kept
        return placed

    def look_up(self, profiles: np.ndarray) -> np.ndarray:
        """Return each interval's value in `profiles`, of the shape (days, 2, slots of a day), as `Composition` has."""
        day_types = is_weekend(self.first_day + self.days).astype(int)
        return profiles[self.days, day_types, self.slots % self.rules.clock.per_day]

    def split_into_days(self, values: np.ndarray) -> np.ndarray:
        """Return the `values` of the intervals in the shape (days, slots of a day), with NaN where there is none."""
        slots_per_day = self.rules.clock.per_day
        table = np.full((len(self.midnights), slots_per_day), np.nan)
        table[self.days, self.slots % slots_per_day] = values
        return table

    def find_retired_days(self, has_reading: np.ndarray) -> np.ndarray:
        """Return for each day whether a series that `has_reading` at these intervals had retired by its start."""
        positions = np.flatnonzero(has_reading)
        earlier_counts = positions.searchsorted(self.midnights)
        data_stops = positions[np.maximum(earlier_counts - 1, 0)] + 1
        return (earlier_counts > 0) & (self.midnights - data_stops > self.rules.retire_slots)

    @cached_property
    def _micros(self) -> np.ndarray:
        return to_micros(self.times)


class _Total:
    """A running sum of loads on a timeline, which knows how much of it had to be estimated."""

    def __init__(self, interval_count: int) -> None:
        self.estimate = np.zeros(interval_count)
        # These two add up absolute values: of all the load, and of the part that was estimated.
        self._size = np.zeros(interval_count)
        self._estimated_size = np.zeros(interval_count)

    def add(self, actual: np.ndarray, estimate: np.ndarray) -> None:
        """Add a load, with its `estimate` wherever the `actual` one is NaN."""
        is_estimated = np.isnan(actual)
        load = np.where(is_estimated, estimate, actual)
        self.estimate += load
        self._size += np.abs(load)
        self._estimated_size += np.abs(load) * is_estimated

    @property
    def actual(self) -> np.ndarray:
        """The sum, or NaN where too much of it had to be estimated."""
        return np.where(self._estimated_size <= _MAX_ESTIMATED_SHARE * self._size, self.estimate, np.nan)


class LoadSum:
    """The running sum of one parent's children on its `timeline`. Call `add` for each child, and then `build`.

    Attributes
    ----------
    like_for_like : numpy.ndarray of shape (intervals,)
        The load that models see, which has a value at every interval.
    effects : numpy.ndarray of shape (intervals,)
        The load that the children's events added. Neither `like_for_like`, `estimate` nor `actual` has it.
    has_events : bool
        Whether any child, or any series below one, has events.
    has_reading : numpy.ndarray of shape (intervals,)
        Whether any child has a reading.
    offsets : numpy.ndarray of shape (days, 2, slots of a day)
        The sum of the children's offsets, as `Composition` holds them.
    """

    def __init__(self, timeline: Timeline) -> None:
        self._timeline = timeline
        interval_count = len(timeline.times)
        self.like_for_like = np.zeros(interval_count)
        self.effects = np.zeros(interval_count)
        self.has_events = False
        self._underlying = _Total(interval_count)
        self._with_events = _Total(interval_count)
        self.has_reading = np.zeros(interval_count, bool)
        self.offsets = np.zeros((len(timeline.midnights), 2, timeline.rules.clock.per_day))

    def add(self, child: LoadSeries) -> Membership:
        """Add a child, which may itself be a sum, and return the days on which it counts."""
        timeline = self._timeline
        readings = timeline.place(child.values)
        screened = screen_as_known(child, timeline.rules)
        trusted = timeline.place(screened.series.values)
        is_dead = timeline.place(screened.is_dead) == 1
        live_load = np.where(is_dead, np.nan, trusted)

        is_retired = timeline.find_retired_days(~np.isnan(readings))
        was_dead = is_dead[np.maximum(timeline.midnights - 1, 0)]
        is_member = self._find_started_days(readings) & ~is_retired & ~was_dead
        filled_load = fill_load(live_load, timeline.rules)
        counted_load = filled_load * is_member[timeline.days]

        self.like_for_like += counted_load
        if not is_member.all():
            offsets = _compute_offsets(live_load, is_member, timeline)
            self.like_for_like -= timeline.look_up(offsets)
            self.offsets += offsets

        actual = trusted
        estimate = counted_load
        effects = np.zeros(len(readings))
        if child.role.events:
            is_counted = is_member[timeline.days] | ~np.isnan(readings)
            effects = find_effects(screened, filled_load, timeline) * is_counted
        if child.composition:
            actual = np.where(np.isnan(trusted), np.nan, timeline.place(child.composition.actual) - effects)
            inner_offsets = self._align_offsets(child.composition) * is_member[:, None, None]
            estimate = counted_load + timeline.look_up(inner_offsets)
            self.offsets += inner_offsets
            if child.composition.effects is not None:
                effects = np.nan_to_num(timeline.place(child.composition.effects))
                self.has_events = True
        self._underlying.add(actual, estimate)
        self.effects += effects
        self.has_events |= bool(child.role.events)

        # Scores may use hindsight, so the readings to score against are screened with the events in full.
        if screened.readings.role.events != child.role.events:
            screened = _screen(child, timeline.rules)
        self._with_events.add(timeline.place(screened.actual), estimate + effects)
        self.has_reading |= ~np.isnan(readings)
        return Membership(
            DaySet.from_mask(timeline.first_day, is_member),
            DaySet.from_mask(timeline.first_day, is_retired),
            None if child.role.events else screened.findings,
        )

    @property
    def estimate(self) -> np.ndarray:
        """The true sum at each interval, with the members' missing readings filled in."""
        return self._underlying.estimate

    @property
    def actual(self) -> np.ndarray:
        """The true sum at each interval, or NaN where too much of it had to be filled in."""
        return self._underlying.actual

    @property
    def has_load(self) -> np.ndarray:
        """Whether the true sum is other than zero at each interval."""
        return self.estimate != 0

    def build(self, name: str) -> LoadSeries:
        """Return the sum as a series without inputs. It has a gap wherever none of the children has a reading."""
        like_for_like, actual, with_events = (
            np.where(self.has_reading, load, np.nan)
            for load in (self.like_for_like, self.actual, self._with_events.actual)
        )
        events = (with_events, self.effects) if self.has_events else None
        return make_sum_series(
            name, self._timeline, like_for_like, actual=actual, offsets=self.offsets, events=events
        )

    def _find_started_days(self, readings: np.ndarray) -> np.ndarray:
        """Return for each day whether a child has been there from the start, or for a whole day before this one."""
        timeline = self._timeline
        first_position = int(np.isnan(readings).argmin())
        if timeline.days[first_position] == 0:
            return np.ones(len(timeline.midnights), bool)
        slots_per_day = timeline.rules.clock.per_day
        midnight_slots = (timeline.first_day + np.arange(len(timeline.midnights))) * slots_per_day
        return midnight_slots - timeline.slots[first_position] >= slots_per_day

    def _align_offsets(self, composition: Composition) -> np.ndarray:
        """Return a child's offsets for the days of this sum, which may start on another day but ends with it."""
        offsets = np.zeros_like(self.offsets)
        shared_days = composition.offsets[-len(offsets) :]
        offsets[len(offsets) - len(shared_days) :] = shared_days
        return offsets


def screen_as_known(series: LoadSeries, rules: SumRules) -> ScreenedSeries:
    """Screen the load of `series`, with each of its events only from its time of issue on."""
    events = drop_late_parts(series.role.events, rules.clock)
    return _screen(replace(series, role=replace(series.role, events=events)), rules)


def _screen(series: LoadSeries, rules: SumRules) -> ScreenedSeries:
    """Screen the load of `series`. One that is a sum already consists of screened readings, and is taken as it is."""
    return ScreenedSeries.from_series(
        series, rules.screen and series.composition is None, screen_inputs=False
    )


def find_effects(screened: ScreenedSeries, underlying_load: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Return the load that a series' events added at each interval, given its `underlying_load` with gaps filled.

    Where an event hides the underlying load, that is whatever the reading has beyond it. Elsewhere it is as stated.
    """
    effects = PastEffects.from_events(screened.readings.role.events, timeline.rules.clock, timeline.slots)
    readings = timeline.place(screened.actual)
    is_measured = effects.is_hidden & ~np.isnan(readings)
    return np.where(is_measured, readings, effects.restore(underlying_load)) - underlying_load


def make_sum_series(
    name: str,
    timeline: Timeline,
    like_for_like: np.ndarray,
    *,
    actual: np.ndarray,
    offsets: np.ndarray,
    events: tuple[np.ndarray, np.ndarray] | None = None,
) -> LoadSeries:
    """Return a series from the first to the last value of `like_for_like`, which must have one.

    `like_for_like` and `actual` have a value for each interval of `timeline`, and `offsets` a row for each of its days.
    `events` holds the `with_events` and the `effects` of its `Composition`, if any series below it has events.
    """
    positions = np.flatnonzero(~np.isnan(like_for_like))
    span = slice(positions[0], positions[-1] + 1)
    times = timeline.times[span]
    clock = timeline.rules.clock
    with_events, effects = (
        [pd.Series(load[span], times, name=name) for load in events] if events else (None, None)
    )
    composition = Composition(
        actual=pd.Series(actual[span], times, name=name),
        first_day=timeline.first_day,
        offsets=offsets if offsets.any() else offsets[:0],
        with_events=with_events,
        effects=effects,
    )
    values = pd.Series(like_for_like[span], times, name=name)
    return LoadSeries(name, values, clock.step_minutes, clock.timezone, composition=composition)


def fill_load(load: np.ndarray, rules: SumRules) -> np.ndarray:
    """Fill the gaps of `load`, though not below zero or its lowest value so far. Before its start it is zero."""
    if not np.isnan(load).any():
        return load
    lowest = np.minimum(np.fmin.accumulate(load), 0)
    return np.nan_to_num(np.maximum(fill_gaps(load, rules.clock.per_day, rules.fill), lowest))


def _compute_offsets(load: np.ndarray, is_member: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Return the offsets of one child by the module's formula, in the shape (days, 2, slots of a day).

    `load` has a value for each interval, and `is_member` one for each day.
    """
    # Before the first day, the child is taken to have been what it is on that day.
    earlier_days = np.concatenate([np.full(TRANSITION_DAYS, is_member[0]), is_member[:-1]])
    member_share = np.convolve(earlier_days, np.ones(TRANSITION_DAYS), "valid") / TRANSITION_DAYS
    return (is_member - member_share)[:, None, None] * _estimate_profiles(load, timeline)


def _estimate_profiles(load: np.ndarray, timeline: Timeline) -> np.ndarray:
    """Return a child's usual load as known at the start of each day, in the shape (days, 2, slots of a day).

    It is the exponentially weighted mean of the earlier days with readings, for Monday to Friday and for the weekend.
    While only one of these types has been seen, it stands for both.
    """
    table = timeline.split_into_days(load)
    on_weekend = is_weekend(timeline.first_day + np.arange(len(table)))

    def average(is_used: np.ndarray) -> pd.DataFrame:
        used_days = pd.DataFrame(np.where(is_used[:, None], table, np.nan))
        return used_days.ewm(halflife=_PROFILE_HALF_LIFE_DAYS, ignore_na=True).mean().shift()

    workdays = average(~on_weekend)
    weekends = average(on_weekend)
    return np.nan_to_num(np.stack([workdays.fillna(weekends), weekends.fillna(workdays)], axis=1))
