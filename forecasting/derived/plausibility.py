"""The plausibility check, which compares forecasts with the range of a series' past, and a fallback for failing it.

It catches a model that has gone wild, as after a bad fit. The engine reports such forecasts, and the default model
`auto` also replaces them. The check is this project's own heuristic. Its constants are chosen defaults, and are not
fitted.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the start of a forecast's
first interval, and its cutoff is the first slot whose load it may not read. A target is one interval that is forecast,
and its lead is the number of slots from the cutoff to it. A step is its place in the horizon. A grid holds the `load`
of each slot from the slot `start` on, with gaps filled.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.series.grid import Grid
from forecasting.series.seasonal_naive import seasonal_naive

RANGE_DAYS = 366
"""The range of the load is taken over this many days before the cutoff."""
_IGNORED_EXTREME_DAYS = 3
"""This many of the most extreme days at each end don't count, so that no single fault sets the range."""
_MIN_HISTORY_DAYS = 7
"""A series with fewer whole days than this has no bounds, so any forecast of it is plausible."""
_MARGIN_SHARE_OF_RANGE = 0.5
"""To leave room for a true record, a forecast may exceed the range by this share of the range's width."""
_MARGIN_SHARE_OF_MAGNITUDE = 0.25
"""The margin is instead this share of the largest absolute load if that is more, as it is for a flat load."""
MIN_MARGIN = 1e-6
"""This is added to each margin, so that rounding alone does not rule out a forecast of a load that is always zero."""


@dataclass(frozen=True)
class PlausibilityBounds:
    """The range of a series' load before each origin, and a forecast that is sure to lie within it.

    Attributes
    ----------
    low, high : numpy.ndarray of shape (origins, 1)
        The lowest and the highest load of the year before the cutoff, without the three most extreme days at each end.
        They are minus and plus infinity during the first week of a series.
    fallback_forecast : numpy.ndarray of shape (origins, steps)
        A forecast that needs no fit: the median of the load at the same time on the last day, one week earlier and two
        weeks earlier, clipped to the range.
    """

    low: np.ndarray
    high: np.ndarray
    fallback_forecast: np.ndarray

    @classmethod
    def from_grid(cls, grid: Grid, cutoffs: np.ndarray, leads: np.ndarray) -> Self:
        """Compute the bounds from the load before each slot of `cutoffs`, for targets `leads` slots after it."""
        slots_per_day = grid.clock.per_day
        # A day here is a block of 24 hours from the series' first slot. Only the days that end by a cutoff count. A
        # cutoff outside the series is moved to just inside it. In hourly data, a cutoff 60 slots in has seen the days 0
        # and 1, so its last whole day is 1.
        cutoff_indices = np.clip(cutoffs - grid.start, 1, len(grid.load))[:, None]
        last_whole_days = np.maximum(cutoff_indices // slots_per_day - 1, 0)

        day_starts = np.arange(0, len(grid.load), slots_per_day)
        # `reduceat` gives the maximum of each day. The lowest load is minus the highest of the negated load.
        high = _robust_yearly_maximum(np.fmax.reduceat(grid.load, day_starts), last_whole_days)
        low = -_robust_yearly_maximum(np.fmax.reduceat(-grid.load, day_starts), last_whole_days)

        fallback_forecast = _median_of_seasonal_naives(grid.load, cutoff_indices, leads, slots_per_day)
        return cls(low, high, np.clip(fallback_forecast, low, high))

    def is_implausible(self, forecasts: np.ndarray) -> np.ndarray:
        """Return whether each forecast has a value that lies outside the range by more than the margin.

        `forecasts` has the shape (..., origins, steps), and the result has the shape (..., origins).
        """
        width = self.high - self.low
        magnitude = np.maximum(np.abs(self.low), np.abs(self.high))
        margin = (
            np.maximum(_MARGIN_SHARE_OF_RANGE * width, _MARGIN_SHARE_OF_MAGNITUDE * magnitude) + MIN_MARGIN
        )
        is_outside = (forecasts < self.low - margin) | (forecasts > self.high + margin)
        return is_outside.any(-1)


def _robust_yearly_maximum(daily_maxima: np.ndarray, last_days: np.ndarray) -> np.ndarray:
    """Return the fourth highest of `daily_maxima` in the year that ends with each of `last_days`.

    `last_days` holds indices into `daily_maxima`, and the result has its shape. The result is infinite where the
    series has less than a week up to that day.
    """
    from scipy.ndimage import rank_filter

    # The filter's window is centred, and `origin` moves it back so that it ends with each day. The padding keeps the
    # window no longer than the array.
    padded = np.append(np.full(RANGE_DAYS, -np.inf), daily_maxima)
    rank = -1 - _IGNORED_EXTREME_DAYS  # In rising order, -1 is the highest.
    maxima = rank_filter(padded, rank, RANGE_DAYS, origin=(RANGE_DAYS - 1) // 2)[RANGE_DAYS:]
    has_enough_history = last_days + 1 >= _MIN_HISTORY_DAYS
    return np.where(has_enough_history, maxima[last_days], np.inf)


def _median_of_seasonal_naives(
    load: np.ndarray, cutoff_indices: np.ndarray, leads: np.ndarray, slots_per_day: int
) -> np.ndarray:
    """Return the median of three forecasts, which repeat the last day, the last week and the week before that.

    The median is not misled by one odd day, such as a holiday. `cutoff_indices`, of the shape (origins, 1), are places
    in `load`, and the result has the shape (origins, steps).
    """
    slots_per_week = 7 * slots_per_day
    last_day = seasonal_naive(load, cutoff_indices, leads, slots_per_day)
    last_week = seasonal_naive(load, cutoff_indices, leads, slots_per_week)
    week_before_last = seasonal_naive(load, cutoff_indices - slots_per_week, leads, slots_per_week)
    # Clipping one of three values to the range of the other two gives their median.
    return np.clip(week_before_last, np.minimum(last_day, last_week), np.maximum(last_day, last_week))
