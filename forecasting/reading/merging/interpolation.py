"""Interpolate an input, such as temperature, that has a value only every few hours.

Weather services give forecasts every three or six hours, often only from some days ahead on. Those values are joined by
straight lines. An input that is known only for the past is never interpolated, since that would read its next value.

A *vintage* is the values that were issued at one time. Each is interpolated alone, so none borrows from a later one.
Times are in seconds since 1970.
"""

from dataclasses import replace

import numpy as np

from forecasting.reading.merging.placement import PlacedFragment
from forecasting.reading.tables import vocabulary
from forecasting.series.vintages import Vintages
from forecasting.series.zones import HOUR_SECONDS, NO_TIME, to_wall

MAX_SPAN_SECONDS = 7 * HOUR_SECONDS
"""Values are joined if they are at most this far apart: six hours, and one more across a clock change."""
_MIN_DISTINCT_VALUES = 10
"""An input with fewer distinct values is taken for a flag or a code."""


def is_continuous(name: str, values: np.ndarray) -> bool:
    """Tell whether an input is weather that varies smoothly, going by its name and its number of distinct values."""
    is_named_so = name in vocabulary.CONTINUOUS_WEATHER and name not in vocabulary.DISCONTINUOUS
    return is_named_so and len(np.unique(values)) > _MIN_DISTINCT_VALUES


def use_finest_step(placed: list[PlacedFragment], zone: str) -> list[PlacedFragment]:
    """Give all rows the finest step if some have one of a few hours. Those then have gaps, which are interpolated.

    That step is at most an hour if the rows lie between the steps of the clock in `zone`, as those of UTC often do.
    """
    finest_step = min(int(part.steps.min()) for part in placed)
    coarsest_step = max(int(part.steps.max()) for part in placed)
    if not HOUR_SECONDS < coarsest_step <= MAX_SPAN_SECONDS:
        return placed
    if any((to_wall(part.starts[part.starts != NO_TIME], zone) % finest_step).any() for part in placed):
        finest_step = min(finest_step, HOUR_SECONDS)
    return [replace(part, steps=np.full(len(part.steps), finest_step)) for part in placed]


def interpolate_rows(rows: Vintages, own_step: int, step: int) -> Vintages:
    """Return new rows, every `step` seconds, between those of `rows` that are some hours apart in the same vintage.

    If the input's `own_step` is an hour or less, such a distance must come twice in a row. A lone gap is an outage, and
    stays missing.
    """
    rows = rows.take(np.lexsort((rows.times, rows.issued)))
    distances = np.where(np.diff(rows.issued) == 0, np.diff(rows.times), 0)
    is_joined = (distances > HOUR_SECONDS) & (distances <= MAX_SPAN_SECONDS)
    if own_step <= HOUR_SECONDS:
        is_joined &= np.append(False, is_joined[:-1]) | np.append(is_joined[1:], False)

    counts = np.where(is_joined, (distances - 1) // step, 0)
    before = np.repeat(np.arange(len(distances)), counts)
    # If `before` is [0, 0, 3, 3, 3], the new rows are 1, 2, 1, 2 and 3 steps after their earlier neighbours.
    seconds_after = step * (np.arange(len(before)) - before.searchsorted(before) + 1)
    rises = rows.values[before + 1] - rows.values[before]
    values = rows.values[before] + rises * seconds_after / distances[before]
    return Vintages(rows.times[before] + seconds_after, rows.issued[before], values)
