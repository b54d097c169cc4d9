"""Working out what a series' events and rare flags do to each forecast of its plan.

An *event* is a row of the study's table of what is known, such as a shutdown. A *rare flag* is a 0/1 input that is
seldom on. Models see the *underlying* load, which lacks the effects of the events. The members of `auto` don't see
those of the flags either. An `Adjustment` puts the effects back.

Times are counted in slots, the steps of the wall clock since 1970. An origin is the start of a forecast, and its cutoff
is where the data that it may read ends (exclusive). A target is one slot that is forecast. Matrices have the shape
(origins of the plan, steps of the horizon).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from forecasting.engine.plan import SeriesPlan
from forecasting.events.adjustment import Adjustment
from forecasting.series.events import Event, PastEffects, find_gain_and_offset, sort_events
from forecasting.series.grid import Grid, place_on_grid
from forecasting.series.learned_effects import EffectLearner
from forecasting.series.screen.screened import ScreenedSeries


class EventEffect(NamedTuple):
    """The `adjustment` that one `event` makes to those `origins` whose horizons it touches.

    For an effect that is learned, `earlier_count` is the number of events that the first wanted one of those had.
    """

    event: Event
    origins: slice
    adjustment: Adjustment
    earlier_count: int | None = None


def find_event_effects(plan: SeriesPlan) -> list[EventEffect]:
    """Return the effect of each event that touches a target of `plan`, in the order in which they act."""
    clock = plan.prepared.rolling_origins.clock
    learners: dict[str, EffectLearner] = {}
    effects = []
    for event in sort_events(plan.role.events, clock):
        slots = event.place(clock)
        first_origin = math.floor(slots.start) - plan.prepared.rolling_origins.horizon + 1
        origins = slice(*plan.origins.searchsorted([first_origin, slots.stop]))
        if origins.start == origins.stop:
            continue
        cutoffs = plan.cutoffs[origins]
        targets = plan.targets[origins]
        acts = (cutoffs >= slots.known_from) & (not event.acts_through_children)
        shares = slots.cover(targets) * acts[:, None]
        if event.effect == "learn" and not event.acts_through_children:
            if event.label not in learners:
                learners[event.label] = make_event_learner(
                    plan.prepared.screened, plan.prepared.grid, event.label
                )
            learner = learners[event.label]
            earlier_count = learner.count_events(int(cutoffs[plan.is_wanted[origins].argmax()]), slots.start)
            effects.append(
                EventEffect(
                    event, origins, learn_adjustment(learner, cutoffs, targets, shares), earlier_count
                )
            )
        else:
            gain, offset = find_gain_and_offset(event, shares)
            effects.append(
                EventEffect(event, origins, Adjustment.none(shares.shape)._replace(gain=gain, offset=offset))
            )
    return effects


def combine_effects(effects: Iterable[EventEffect], plan: SeriesPlan) -> Adjustment:
    """Return the adjustment that `effects` make together.

    It keeps a load that was never negative from becoming so, unless the user has stated a negative number.
    """
    adjustment = Adjustment.none(plan.targets.shape)
    may_be_negative = np.zeros(plan.targets.shape, bool)
    for effect in effects:
        adjustment.follow_with(effect.adjustment, effect.origins)
        if effect.event.effect != "learn":
            may_be_negative[effect.origins] |= effect.adjustment.offset < 0
    grid = plan.prepared.grid
    real_load = place_on_grid(plan.prepared.screened.actual, grid.clock, grid.start, grid.stop)
    floor = find_floor(real_load < 0, plan)
    # An amount that was stated too high can make the underlying load negative, and so the forecasts after the event.
    was_made_negative = find_floor(grid.observed & (grid.load < 0), plan) < floor
    needs_floor = (adjustment.is_active | was_made_negative) & ~may_be_negative
    return adjustment._replace(floor=np.where(needs_floor, floor, -np.inf))


def find_floor(is_negative: np.ndarray, plan: SeriesPlan) -> np.ndarray:
    """Return 0 for each origin, in the shape (origins, 1), and minus infinity once a slot of the grid `is_negative`."""
    first_negative_slot = plan.prepared.grid.start + is_negative.argmax() if is_negative.any() else np.inf
    # A cutoff is exclusive, so one that equals the first negative slot has not seen that reading.
    return np.where(plan.cutoffs <= first_negative_slot, 0, -np.inf)[:, None]


def find_flag_adjustment(plan: SeriesPlan) -> Adjustment | None:
    """Return the learned effects of the rare flags, or None if the series has no such flag.

    A flag whose effect is not clear changes nothing. Where several are on, their effects are learned apart.
    """
    flags = plan.prepared.screened.rare_flags
    if not flags:
        return None
    adjustment = Adjustment.none(plan.targets.shape)
    for flag in flags.values():
        is_on = np.isin(plan.targets, flag.slots)
        for index in np.flatnonzero(is_on.any(1)):
            is_on[index] &= flag.learner.learn(int(plan.cutoffs[index])).is_clear
        adjustment.follow_with(learn_adjustment(flag.learner, plan.cutoffs, plan.targets, is_on), slice(None))
    return adjustment


def make_event_learner(screened: ScreenedSeries, grid: Grid, label: str) -> EffectLearner:
    """Return the learner of the events with this `label`. It works on the load with the other, stated effects."""
    events = screened.readings.role.events
    slots = np.arange(grid.start, grid.stop)
    is_alike = [event.effect == "learn" and event.label == label for event in events]
    spans = [event.place(grid.clock) for event, alike in zip(events, is_alike, strict=True) if alike]
    others = [event for event, alike in zip(events, is_alike, strict=True) if not alike]
    other_effects = PastEffects.from_events(others, grid.clock, slots)

    # Each event teaches by the slots that it covers most, which are whole ones unless it is short.
    shares = np.zeros(len(slots))
    for span in spans:
        largest_share = span.cover(math.floor(span.start) + np.arange(2)).max()
        shares[span.cover(slots) == largest_share] = largest_share
    is_covered = (shares > 0) & ~other_effects.is_hidden
    real_load = place_on_grid(screened.actual, grid.clock, grid.start, grid.stop)
    starts = np.sort([math.floor(span.start) for span in spans])
    return EffectLearner(grid, np.where(is_covered, real_load, np.nan), starts, other_effects, shares)


def learn_adjustment(
    learner: EffectLearner, cutoffs: np.ndarray, targets: np.ndarray, shares: np.ndarray
) -> Adjustment:
    """Return the effect as it is learned at each of `cutoffs`, on `targets` of which events cover these `shares`."""
    adjustment = Adjustment.none(shares.shape)
    for index in np.flatnonzero(shares.any(1)):
        effect = learner.learn(int(cutoffs[index]))
        times_of_day = targets[index] % len(effect.gains)
        adjustment.gain[index] += shares[index] * (effect.gains[times_of_day] - 1)
        adjustment.offset[index] = shares[index] * effect.offsets[times_of_day]
        adjustment.spread[index] = shares[index] * effect.spread
    return adjustment
