"""Marks the readings at which something is known that may explain a sudden change of the load.

Anomaly detection gets one of the codes below for each reading, and decides whether it explains a deviation there. The
rules and their constants are this project's own heuristics. A *slot* is a step of the wall clock since 1970.
"""

import numpy as np
import pandas as pd

from forecasting.series.clock import Clock
from forecasting.series.flags import mark_holidays
from forecasting.series.load_series import LoadSeries, values_at

NOTHING_KNOWN = 0
EVENT_EDGE = (
    1  # An event has just begun or ended. Its effect is seldom exactly as stated, so a step may remain.
)
HOLIDAY = 2
INPUT_CHANGE = 3  # An input, such as a production plan, is far from its usual course.

_EDGE_DAYS = 2
_MIN_EDGE_SLOTS = 3
# An input's change is unusual above this multiple of the upper quartile of its largest daily changes in this many days.
_UNUSUAL_CHANGES = 2.0
_USUAL_DAYS = 28


def mark_context(series: LoadSeries) -> np.ndarray:
    """Return the code of each reading of the load, as far as the events and the holidays of `series` decide it."""
    clock = Clock(series.step_minutes, series.timezone)
    slots = clock.index_slots(series.values)
    context = np.full(len(slots), NOTHING_KNOWN, np.int8)
    edge_slots = max(_EDGE_DAYS * clock.per_day, _MIN_EDGE_SLOTS)
    edges = []
    for event in series.role.events:
        start, stop, _ = event.place(clock)
        if event.effect in ("add", "scale") and not event.hides_underlying_load:
            edges += [start, stop]
    # A parent's history loses the effect of such an event only at its time of issue, and so has a step there.
    edges += [event.place(clock).known_from for event in series.role.late_events_below]
    for edge in edges:
        context[(slots + 1 > edge) & (slots < edge + edge_slots)] = EVENT_EDGE
    context[mark_holidays(series, slots)] = HOLIDAY
    return context


def find_input_changes(series: LoadSeries) -> np.ndarray:
    """Return whether any input is unusually far from its course on earlier days, at each reading of the load.

    That course is the median of its values 1, 2 and 7 days before. Inputs that are revised don't count, since their
    newest values were not known at the time.
    """
    readings_per_day = Clock(series.step_minutes, series.timezone).per_day
    has_changed = np.zeros(len(series.values), bool)
    days = np.arange(len(has_changed)) // readings_per_day
    for input_series in series.inputs.values():
        if input_series.vintages:
            continue
        values = pd.Series(values_at(input_series.values, series.values.index))
        course = np.median([values.shift(back * readings_per_day) for back in (1, 2, 7)], axis=0)
        changes = (values - course).abs()
        usual = changes.groupby(days).max().rolling(_USUAL_DAYS, min_periods=1).quantile(0.75).shift()
        has_changed |= changes.to_numpy() > _UNUSUAL_CHANGES * usual.to_numpy()[days]
    return has_changed
