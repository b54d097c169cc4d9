"""Widening the prediction intervals of a forecast whose newest readings are missing or hidden.

Such a forecast really reaches further ahead than the past ones whose errors sized its intervals. How much that matters
depends on the series: a country's load tells much about its next hours, and a home's hardly anything. The *variogram*
measures this. It is the mean squared change of the load's anomaly over a given lag, where the anomaly is the load less
that of a week before. With `missing` slots, a target at the distance `lag` from the cutoff gets::

    factor ** 2 = 1 + 1.3 * (variogram(lag + missing) - variogram(lag)) / max(variogram(lag), squared error)

So a model's error grows about as the variogram does, unless it is larger already. This rule is the project's own
heuristic.

After many weeks without readings, no recent errors are left to size an interval. The mean size of the last anomalies
then stands in for them. That is the error of repeating the week before, which most models beat.

Times are counted in slots, the steps of the wall clock since 1970. A cutoff is the slot at which the data of a forecast
ends (exclusive), and a lead is the number of slots from it to a target.
"""

import numpy as np

from forecasting.series.grid import Grid

_WINDOW_DAYS = 84
_MAX_LAG_DAYS = 7
"""The variogram is taken to be flat beyond this lag."""
_MIN_ANOMALY_DAYS = 7
_CLIP_QUANTILE = 0.98
"""Larger anomalies are clipped to this quantile of their sizes, so that a holiday does not decide the variogram."""
_FILLING_PENALTY = 1.3
"""Most models read filled values as real, and lose more than a longer lead would cost. France's load set this."""
_LONG_GAP_DAYS = 28
"""A gap is long if it takes up most of this many days before the cutoff."""
_SQUARES_PER_SCALE = np.pi
"""The variogram's unit for a mean absolute error of 1. That is pi / 2 for its square, doubled for the week before."""


def find_widening(grid: Grid, cutoffs: np.ndarray, leads: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Return the factor on the width of the intervals, which is 1 where the last reading is there.

    `scales` is the expected absolute error with all readings. It and the result have the shape (cutoffs, leads).
    """
    factors = np.ones(scales.shape)
    stops = np.clip(cutoffs - grid.start, 1, len(grid.load))
    last_observed = np.maximum.accumulate(np.where(grid.observed, np.arange(len(grid.load)), 0))
    missing_counts = stops - 1 - last_observed[stops - 1]
    for index in np.flatnonzero(missing_counts):
        variogram = _estimate_variogram(grid, int(stops[index] - missing_counts[index]))
        usual = variogram.take(leads + 1, mode="clip")
        longer = variogram.take(leads + 1 + missing_counts[index], mode="clip")
        reference = np.fmax(usual, _SQUARES_PER_SCALE * scales[index] ** 2)
        factors[index] = np.sqrt(
            1
            + _FILLING_PENALTY
            * np.divide(longer - usual, reference, out=np.zeros(len(leads)), where=reference > 0)
        )
    return factors


def estimate_scales_after_long_gaps(grid: Grid, cutoffs: np.ndarray) -> np.ndarray:
    """Return the absolute error to expect at each cutoff in or just after a long gap, and NaN at the others."""
    slots_per_day = grid.clock.per_day
    scales = np.full(len(cutoffs), np.nan)
    stops = np.clip(cutoffs - grid.start, 0, len(grid.load))
    missing_counts = np.append(0, np.cumsum(~grid.observed))
    gap_slots = _LONG_GAP_DAYS * slots_per_day
    is_after_gap = missing_counts[stops] - missing_counts[np.maximum(stops - gap_slots, 0)] > gap_slots / 2
    for index in np.flatnonzero(is_after_gap):
        anomalies = _find_anomalies(grid, slice(stops[index]))
        sizes = np.abs(anomalies[~np.isnan(anomalies)])[-_WINDOW_DAYS * slots_per_day :]
        if len(sizes) >= _MIN_ANOMALY_DAYS * slots_per_day:
            scales[index] = sizes.mean()
    return scales


def _find_anomalies(grid: Grid, window: slice) -> np.ndarray:
    """Return the load in `window` less that of a week before, from its second week on. It is NaN without readings."""
    load = np.where(grid.observed[window], grid.load[window], np.nan)
    return load[7 * grid.clock.per_day :] - load[: -7 * grid.clock.per_day]


def _estimate_variogram(grid: Grid, stop: int) -> np.ndarray:
    """Return the variogram by lag from 0, from the readings before the index `stop`. It is made to never fall."""
    from scipy.signal import correlate

    slots_per_day = grid.clock.per_day
    anomalies = _find_anomalies(grid, slice(max(stop - _WINDOW_DAYS * slots_per_day, 0), stop))
    is_known = ~np.isnan(anomalies)
    if is_known.sum() < _MIN_ANOMALY_DAYS * slots_per_day:
        return np.zeros(1)
    limit = np.quantile(np.abs(anomalies[is_known]), _CLIP_QUANTILE)
    values = np.nan_to_num(np.clip(anomalies, -limit, limit))
    weights = is_known.astype(float)

    def sum_products(later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Return ``sum(later[t + lag] * earlier[t])`` for each lag."""
        return correlate(later, earlier)[len(earlier) - 1 :][: _MAX_LAG_DAYS * slots_per_day + 1]

    squared_changes = (
        sum_products(values**2, weights) + sum_products(weights, values**2) - 2 * sum_products(values, values)
    )
    pair_counts = np.maximum(sum_products(weights, weights).round(), 1)
    return np.maximum.accumulate(np.maximum(squared_changes / pair_counts, 0))
