"""A *measured* parent, which has readings of its own, and its *rest*: what it has beyond its children, such as losses.

The rest is forecast as one more child, which is not published. A parent that equals the sum of its children to rounding
has no rest, so that its published forecasts add up exactly. Where the parent's own meter has no reading or is dead, its
children and its usual rest stand in. The constants are chosen defaults, and are not fitted.

A sum's *like-for-like* load has no step where a child joins or leaves, and its *offsets* turn that into the real load.
A meter that retires under a measured parent thus passes into the rest on the very day on which it leaves the sum.
The *underlying* load is the load without the effects of events.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.network.sums import (
    LoadSum,
    Timeline,
    fill_load,
    find_effects,
    make_sum_series,
    screen_as_known,
)
from forecasting.series.events import Event, PastEffects, drop_late_parts
from forecasting.series.fill import fill_gaps
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import NetworkRole

_ROUNDING_SHARE = 1e-3
"""A difference of at most this share of the parent's load is put down to rounding."""
_MIN_SHARES_EQUAL = {28: 0.9, 1: 0.5}
"""A parent has no rest if it equals the sum in 90% of its readings over 28 days, and in half of the last day's."""
_MIN_CORRECTION_SHARE = 0.1
"""A parent without a rest gets one for a day if its children's estimate is wrong by this share of its load."""
_RATIO_DAYS = 28


class MeterSummary(NamedTuple):
    """What is remembered of a parent's own meter, in case a later export lacks it.

    Attributes
    ----------
    ratio : float
        The parent's load as a multiple of its children's, over the last four weeks that it has.
    end : str
        The wall-clock time at which its readings end, in ISO format.
    """

    ratio: float
    end: str


class MeasuredParent:
    """The `parent` of the sum `children`, on their `timeline`, with its `own_events` and those of its rest."""

    def __init__(
        self,
        parent: LoadSeries,
        children: LoadSum,
        timeline: Timeline,
        own_events: Sequence[Event] = (),
        rest_events: Sequence[Event] = (),
    ) -> None:
        self._parent = parent
        self._children = children
        self._timeline = timeline
        self._rest_events = tuple(rest_events)
        self._rest_additions = [event for event in rest_events if event.effect == "add" and event.amount]
        self._has_events = children.has_events or bool(rest_events)

        # The readings are compared with the children's underlying load, so they lose the effects of those events too.
        self._readings = timeline.place(parent.values) - children.effects
        load = pd.Series(self._readings, timeline.times).loc[parent.values.index[0] : parent.values.index[-1]]
        role = NetworkRole(events=(*own_events, *self._rest_additions))
        screened = screen_as_known(replace(parent, values=load, role=role), timeline.rules)
        self._is_dead = timeline.place(screened.is_dead) == 1
        self._measured = np.where(self._is_dead, np.nan, timeline.place(screened.actual))
        self._is_sum = _equals_sum(
            self._measured - children.actual, self._measured, timeline.rules.clock.per_day
        )
        if screened.effects:
            self._is_sum &= timeline.place(pd.Series(screened.effects.offset, load.index)) == 0

        # The rest goes on as usual while the parent's meter is silent, unless all of its children are silent too.
        rest = np.where(self._is_sum, 0, self._measured - children.like_for_like)
        filled_rest = fill_gaps(rest, timeline.rules.clock.per_day, timeline.rules.fill)
        self._rest = np.where(np.isnan(self._measured), filled_rest * children.has_load, rest)
        self._rest[np.isnan(self._measured) & ~children.has_reading] = np.nan

        was_sum = self._is_sum[np.maximum(timeline.midnights - 1, 0)]
        self._rest_offsets = np.where(was_sum[:, None, None], self._correct_estimates(), -children.offsets)

    def complete(self) -> LoadSeries:
        """Return the parent, with an estimate wherever its children have a reading and it has none, or is dead.

        Its suspect readings stay, for the screen to find and report as it does those of any series.
        """
        timeline = self._timeline
        readings = np.where(self._is_dead, np.nan, self._readings)
        rest = np.where(self._is_sum, 0, np.nan_to_num(self._rest + timeline.look_up(self._rest_offsets)))
        estimate = np.where(self._children.has_reading, self._children.estimate + rest, self._readings)
        load = np.where(np.isnan(readings), estimate, readings)

        rest_effects = self._find_rest_effects()
        events = (readings + self._children.effects, self._children.effects + rest_effects)
        completed = make_sum_series(
            self._parent.name,
            timeline,
            load - rest_effects,
            actual=readings - rest_effects,
            offsets=self._rest_offsets[:0],
            events=events if self._has_events else None,
        )
        return replace(self._parent, values=completed.values, composition=completed.composition)

    def build_rest(self, name: str) -> LoadSeries | None:
        """Return the rest as the series `name`, or None if there never is any. It has the effects of its events."""
        has_load = ~np.isnan(self._rest)
        is_needed = self._rest[has_load].any() or self._rest_offsets[self._timeline.days[has_load]].any()
        if not (is_needed or (self._rest_additions and has_load.any())):
            return None
        # An event of the parent hides the children's underlying load, but their readings still tell the rest's own.
        clock = self._timeline.rules.clock
        effects = PastEffects.from_events(
            drop_late_parts(self._rest_events, clock), clock, self._timeline.slots
        )
        # A rest that is taken for zero keeps its differences from estimates. Its forecast may go below zero only if
        # its load has done so.
        uses_estimate = self._is_sum | effects.is_hidden
        actual = self._measured - np.where(uses_estimate, self._children.estimate, self._children.actual)
        actual[self._is_sum & (np.abs(actual) <= _ROUNDING_SHARE * np.abs(self._measured))] = 0
        return make_sum_series(name, self._timeline, self._rest, actual=actual, offsets=self._rest_offsets)

    def _find_rest_effects(self) -> np.ndarray:
        """Return the load that the events of the rest added at each interval."""
        timeline = self._timeline
        rest = self.build_rest(self._parent.name) if self._rest_events else None
        if rest is None:
            return np.zeros(len(timeline.times))
        screened = screen_as_known(replace(rest, role=NetworkRole(events=self._rest_events)), timeline.rules)
        return find_effects(
            screened, fill_load(timeline.place(screened.series.values), timeline.rules), timeline
        )

    def summarise(self) -> MeterSummary | None:
        """Return the summary of the parent's meter, or None if it has no reading while its children have load."""
        clock = self._timeline.rules.clock
        is_compared = ~np.isnan(self._measured) & self._children.has_load
        positions = np.flatnonzero(is_compared)[-_RATIO_DAYS * clock.per_day :]
        if not len(positions):
            return None
        ratio = np.abs(self._measured[positions]).sum() / np.abs(self._children.estimate[positions]).sum()
        last_slot = self._timeline.slots[np.flatnonzero(~np.isnan(self._measured))[-1]]
        return MeterSummary(float(ratio), str(clock.wall(last_slot + 1).astype("datetime64[m]")))

    def _correct_estimates(self) -> np.ndarray:
        """Return the offsets of a rest that is otherwise zero, in the shape (days, 2, slots of a day).

        While a child is silent, the sum counts an estimate of it, and then drops it. The parent's meter shows whether
        the load has ended or goes on. So after a day on which the sum was estimated, the rest gets what the parent
        measured on that day beyond the children that still count, if that is much.
        """
        timeline = self._timeline
        children = self._children
        is_estimated = np.isnan(children.actual)
        differences = timeline.split_into_days(np.where(is_estimated, self._measured - children.estimate, 0))
        departures = np.minimum(np.diff(children.offsets, axis=0), 0)
        corrections = np.zeros_like(children.offsets)
        corrections[1:] = np.nan_to_num(differences)[:-1, None] - departures

        sizes = np.nansum(np.abs(timeline.split_into_days(self._measured)), axis=1)
        was_estimated = (
            np.nansum(timeline.split_into_days(is_estimated), axis=1) > timeline.rules.clock.per_day / 2
        )
        is_large = np.abs(corrections[1:, 0].sum(1)) > _MIN_CORRECTION_SHARE * sizes[:-1]
        is_corrected = np.append(False, is_large & was_estimated[:-1] & (sizes[:-1] > 0))
        return corrections * is_corrected[:, None, None]


def _equals_sum(difference: np.ndarray, measured: np.ndarray, slots_per_day: int) -> np.ndarray:
    """Return for each interval whether the parent has lately equalled its children's sum, by the readings so far.

    Intervals at which the `difference` is unknown are passed over, and keep the verdict of the last one before them.
    """
    is_known = ~np.isnan(difference)
    is_equal = pd.Series(np.abs(difference[is_known]) <= _ROUNDING_SHARE * np.abs(measured[is_known]))
    verdicts = np.ones(len(is_equal), bool)
    for days, min_share in _MIN_SHARES_EQUAL.items():
        verdicts &= is_equal.rolling(days * slots_per_day, min_periods=1).mean().to_numpy() >= min_share
    # Element k is the verdict after k known differences.
    return np.append(False, verdicts)[is_known.cumsum()]
