"""What turns a series' simulated paths into its real load: the effects of its events.

A slot is one step of the wall clock since 1970.
"""

import math
from dataclasses import replace

import numpy as np

from forecasting.engine.effects import learn_adjustment, make_event_learner
from forecasting.events.adjustment import Adjustment
from forecasting.planning.period import Period
from forecasting.series.clock import Clock
from forecasting.series.events import find_gain_and_offset, sort_events
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import ScreenedSeries


def drop_later_events(series: LoadSeries, period: Period) -> LoadSeries:
    """Return `series` without the events that a hindcast could not have known. Any other run knows all."""
    if not period.is_hindcast:
        return series
    clock = Clock(series.step_minutes, series.timezone)
    cutoff = period.history_stop_day * clock.per_day
    events = tuple(event for event in series.role.events if event.place(clock).known_from <= cutoff)
    return replace(series, role=replace(series.role, events=events))


def find_adjustment(screened: ScreenedSeries, period: Period) -> Adjustment:
    """Return the change by all events, in arrays of the shape (1, slots of the period).

    Its floor keeps an effect that was learned from making a load negative that never was.
    """
    clock = Clock(screened.series.step_minutes, screened.series.timezone)
    cutoff = period.history_stop_day * clock.per_day
    slots = np.arange(period.first_day * clock.per_day, period.stop_day * clock.per_day)[None]
    adjustment = Adjustment.none(slots.shape)
    may_be_negative = np.full(
        slots.shape, (screened.actual[screened.actual.index < clock.instants(cutoff)[0]] < 0).any()
    )
    for event in sort_events(screened.readings.role.events, clock):
        shares = event.place(clock).cover(slots)
        if event.acts_through_children or not shares.any():
            continue
        if event.effect == "learn":
            learner = make_event_learner(screened, Grid.from_series(screened.series, cutoff), event.label)
            effect = learn_adjustment(learner, np.array([cutoff]), slots, shares)
        else:
            gain, offset = find_gain_and_offset(event, shares)
            effect = Adjustment.none(slots.shape)._replace(gain=gain, offset=offset)
            may_be_negative |= offset < 0
        adjustment.follow_with(effect, slice(None))
    return adjustment._replace(floor=np.where(may_be_negative | ~adjustment.is_active, -math.inf, 0))
