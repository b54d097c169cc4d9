"""Calibrating the chance that a day's peak passes a limit, by pooling it with how often that happened in the last year.

A forecast is highest after unusual days, and the load then tends back to its usual range. So quantiles that cover
rightly on average still overstate the high chances, and more so the less skill the forecast has. The chance is
therefore replaced by a linear pool with the climatological frequency::

    weight * chance + (1 - weight) * frequency

The weight falls as the variance of the forecast's recent errors nears that of the climatological mean's. The pool may
raise a chance only if that weight is low, since the year's frequency is far too high in a mild season. This rule is the
project's own heuristic. Its constants were chosen on the load of operators, buildings and homes.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the start of one forecast, and
its cutoff is the first slot whose load it may not read. A *horizon day* is a whole day within a forecast's horizon. For
a lower limit, the load is negated, so that its daily minimum is a peak too.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.intervals.covariates import delay_columns
from forecasting.intervals.forecast_distribution import find_actual_peaks
from forecasting.series.averages import trailing_mean
from forecasting.series.day_types import is_day_off
from forecasting.series.grid import Grid

WINDOW_DAYS = 364
"""The climatology is taken from this many days before the cutoff, or from as many as there are."""
_OTHER_KIND_WEIGHT = 0.15
"""A day off counts this much in the climatology of a working day, and the other way round."""
_RECENT_DAYS = 3
_RECENT_FADE = 0.7
"""If the limit was passed more often in the recent days, their share counts by this factor for each day ahead."""
_WEIGHT_SLOPE = 0.8
"""The forecast's weight is 1 less this many times the ratio of its errors' variance to the climatology's."""
_MIN_WEIGHT = 0.3
"""The forecast's weight is never less than this."""
_RAISING_WEIGHTS = (_MIN_WEIGHT, 0.5)
_MAX_RAISING_FACTOR = 3
"""The pool may raise a chance by this factor at the first of those weights, and not at all from the second on."""
_CERTAIN_SCORES = (3, 6)
"""The weight rises to 1 as the chance's normal score crosses this range, so a load far over its limit is certain."""


@dataclass(frozen=True)
class PeakClimatology:
    """The daily peaks of the year before each origin.

    Attributes
    ----------
    peaks : numpy.ndarray of shape (origins, WINDOW_DAYS)
        The peaks, with NaN for a day that was not observed.
    is_past_day_off : numpy.ndarray of shape (origins, WINDOW_DAYS)
        Whether each of those days was a weekend day or a holiday.
    is_horizon_day_off : numpy.ndarray of shape (origins, horizon days)
        The same for the days that are forecast.
    """

    peaks: np.ndarray
    is_past_day_off: np.ndarray
    is_horizon_day_off: np.ndarray

    @classmethod
    def from_grid(cls, grid: Grid, cutoffs: np.ndarray, day_starts: np.ndarray, sign: int) -> Self:
        """Collect the peaks of `sign` times the load.

        `day_starts`, of the shape (origins, horizon days), holds the first slot of each horizon day. Past days start at
        the same time of day.
        """
        slots_per_day = grid.clock.per_day

        def find_days_off(starts: np.ndarray) -> np.ndarray:
            days = (starts + slots_per_day // 2) // slots_per_day
            return is_day_off(days, np.isin(days, grid.calendar.holidays))

        # The window of each origin ends with the last whole day before its cutoff.
        window_stops = cutoffs - (cutoffs - day_starts[:, 0]) % slots_per_day
        starts = np.arange(window_stops[0] - WINDOW_DAYS * slots_per_day, window_stops[-1], slots_per_day)
        positions = starts[:, None] + np.arange(slots_per_day) - grid.start
        is_observed = (positions >= 0) & (positions < len(grid.load))
        is_observed &= grid.observed.take(positions, mode="clip")
        load = np.where(is_observed, sign * grid.load.take(positions, mode="clip"), np.nan)
        peaks = find_actual_peaks(load)

        windows = (window_stops - window_stops[0]) // slots_per_day
        return cls(
            peaks=sliding_window_view(peaks, WINDOW_DAYS)[windows],
            is_past_day_off=sliding_window_view(find_days_off(starts), WINDOW_DAYS)[windows],
            is_horizon_day_off=find_days_off(day_starts),
        )

    def mean(self) -> np.ndarray:
        """Return the mean peak of days like each horizon day, in the shape (origins, horizon days)."""
        days = range(self.is_horizon_day_off.shape[1])
        return np.column_stack([self._average(self.peaks, day) for day in days])

    def frequency_above(self, limits: np.ndarray) -> np.ndarray:
        """Return the share of days like each horizon day whose peak was above that day's limit.

        It is raised if the last days passed the limit, since load that is over its limit tends to stay there. `limits`
        and the result have the shape (origins, horizon days).
        """
        frequencies = []
        for day in range(limits.shape[1]):
            has_passed = self.peaks > limits[:, day, None]
            yearly = self._average(has_passed, day)
            recent = has_passed[:, -_RECENT_DAYS:].mean(1)
            frequencies.append(yearly + np.maximum(recent - yearly, 0) * _RECENT_FADE ** (day + 1))
        return np.column_stack(frequencies)

    def _average(self, values: np.ndarray, day: int) -> np.ndarray:
        """Return each origin's mean of `values` over the past days, weighted by their likeness to the horizon `day`."""
        weights = np.where(
            self.is_past_day_off == self.is_horizon_day_off[:, day, None], 1, _OTHER_KIND_WEIGHT
        )
        weights[np.isnan(self.peaks)] = 0
        with np.errstate(invalid="ignore"):
            return (weights * np.nan_to_num(values)).sum(1) / weights.sum(1)


def weigh_forecast(
    errors: np.ndarray, climatology_errors: np.ndarray, delay_rows: np.ndarray, window_rows: int
) -> np.ndarray:
    """Return the forecast's weight in the pool, from the errors of the last `window_rows` origins that are known.

    The errors are those of the daily peaks, and have the shape (origins, horizon days) as the result does. Those of a
    horizon day are known as many origins later as `delay_rows` says. The forecast's mean error does not count against
    it, since the quantiles of the peak allow for that.
    """
    has_both = np.isfinite(errors + climatology_errors)

    def average(values: np.ndarray) -> np.ndarray:
        return trailing_mean(
            delay_columns(np.where(has_both, values, np.nan), delay_rows), np.ones(window_rows)
        )

    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = (average(errors**2) - average(errors) ** 2) / average(climatology_errors**2)
    return np.clip(1 - _WEIGHT_SLOPE * np.nan_to_num(ratio), _MIN_WEIGHT, 1)


def pool_chances(chance: np.ndarray, frequency: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Pool the forecast's `chance`, which has this `weight`, with the climatological `frequency`, if any."""
    from scipy.special import ndtri

    frequency_weight = (1 - weight) * np.interp(ndtri(chance), _CERTAIN_SCORES, (1, 0))
    pooled = chance + frequency_weight * np.nan_to_num(frequency - chance)
    return np.minimum(pooled, chance * np.interp(weight, _RAISING_WEIGHTS, (_MAX_RAISING_FACTOR, 1)))
