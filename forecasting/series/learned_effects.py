"""Learning the effect of an event from the earlier ones of its kind, such as a plant's shutdowns.

The *baseline* of a past event is the load that was to be expected without it. The effect has the one of three forms
that turns the baselines into the real load with the least absolute error::

    load = factor * baseline        load = baseline + amount        load = fixed load

The factor, the amount or the fixed load is a constant plus a profile by time of day.
That profile is shrunk by how much the events disagree on it, as in empirical Bayes estimation (Efron and Morris, Data
analysis using Stein's estimator and its generalizations, 1975). The rest is this project's own heuristic. Its
constants are chosen defaults, and are not fitted.

Times are counted in slots, the steps of the wall clock since 1970. A cutoff is the slot at which the data of a forecast
ends (exclusive). A grid holds the `load` of each slot from the slot `start` on, and `observed` is False where that was
filled in, as it is during these events.
"""

import math
from typing import NamedTuple

import numpy as np

from forecasting.series.averages import mean_ignoring_nan, median_ignoring_nan
from forecasting.series.events import PastEffects
from forecasting.series.grid import Grid

MEMORY_DAYS = 3 * 366
"""An effect is learned from the events in this many days before the cutoff."""
BASELINE_WEEKS = 4
"""A baseline is the median of the load at the same time of the week, in this many weeks before the event."""
_LEVEL_HALF_LIFE_DAYS = 2
"""The last day's distance from that median carries on into the event, and halves in this many days."""
_FIXED_LOAD_HANDICAP = 1.3
"""A fixed load needs no baseline, and so is spared its errors. Its own error is multiplied by this in return."""
_MIN_FIXED_LOAD_SIZE = 0.5
"""The load is taken to be fixed only if the events moved it by this share. Less may be a drift of the baselines."""
_MAX_CLEAR_SHARE = 0.7
"""An effect is clear if it leaves at most this share of the baselines' squared error."""
_MAX_DISTANCE_RATIO = 10
"""A reading is a fault if its distance from its baseline is this many times both the large ones and the usual load."""


class LearnedEffect(NamedTuple):
    """An effect as ``gains * load + offsets`` by time of day, and the standard deviation `spread` of its error.

    Its `size` is the past events' mean distance from their baselines, as a share of those. It `is_clear` if it removes
    a fair share of the errors that the baselines had.
    """

    gains: np.ndarray
    offsets: np.ndarray
    spread: float
    size: float
    is_clear: bool


class EffectLearner:
    """The past events of one kind in one series.

    Parameters
    ----------
    grid : Grid
        The load without the events.
    real_load : numpy.ndarray of shape (slots of the grid,)
        The load as it was, at the slots to learn from. It is NaN everywhere else.
    starts : numpy.ndarray of shape (events,)
        The slot in which each event starts, in rising order.
    other_effects : PastEffects, optional
        The effects of other events on each slot of the grid, which the baselines then include.
    shares : numpy.ndarray of shape (slots of the grid,), optional
        The share of each slot that these events cover, if that may be less than all of it.
    """

    def __init__(
        self,
        grid: Grid,
        real_load: np.ndarray,
        starts: np.ndarray,
        other_effects: PastEffects | None = None,
        shares: np.ndarray | None = None,
    ) -> None:
        self._starts = starts
        self._slots_per_day = grid.clock.per_day
        slots = grid.start + np.flatnonzero(~np.isnan(real_load))
        numbers = starts.searchsorted(slots, "right") - 1
        baselines = np.full(len(slots), np.nan)
        for number in np.unique(numbers):
            baselines[numbers == number] = _estimate_baseline(
                grid, int(starts[number]), slots[numbers == number]
            )
        if other_effects:
            baselines = (
                other_effects.gain[slots - grid.start] * baselines + other_effects.offset[slots - grid.start]
            )

        has_baseline = ~np.isnan(baselines)
        self._slots = slots[has_baseline]
        self._numbers = numbers[has_baseline]
        self._baselines = baselines[has_baseline]
        self._loads = real_load[self._slots - grid.start]
        if shares is not None:  # This is the load if the event had covered the whole slot.
            self._loads = self._baselines + (self._loads - self._baselines) / shares[self._slots - grid.start]
        self._effects: dict[tuple[int, int], LearnedEffect] = {}  # By the span of readings that they rest on.

    @property
    def first_slot(self) -> float:
        """The slot of the first reading to learn from, or minus infinity if there is none."""
        return self._slots[0] if len(self._slots) else -math.inf

    def count_events(self, cutoff: int, before: float = math.inf) -> int:
        """Return how many of the events that the effect at `cutoff` is learned from started `before` that slot."""
        starts = self._starts[np.unique(self._numbers[self._select(cutoff)])]
        return int((starts + 1 <= before).sum())

    def learn(self, cutoff: int) -> LearnedEffect:
        """Return the effect as the readings before `cutoff` show it. Without any, it changes nothing."""
        known = self._select(cutoff)
        key = (known.start, known.stop)
        if key not in self._effects:
            self._effects[key] = self._fit(known)
        return self._effects[key]

    def _fit(self, known: slice) -> LearnedEffect:
        distances = np.abs(self._loads[known] - self._baselines[known])
        if not len(distances):
            return LearnedEffect(
                np.ones(self._slots_per_day), np.zeros(self._slots_per_day), 0.0, 0.0, is_clear=False
            )

        # Anomaly detection can't judge these readings, so the wild ones are left out here.
        max_distance = _MAX_DISTANCE_RATIO * max(
            np.quantile(distances, 0.9), np.median(np.abs(self._baselines[known]))
        )
        used = known.start + np.flatnonzero(distances <= max_distance)
        loads = self._loads[used]
        baselines = self._baselines[used]
        _, numbers = np.unique(self._numbers[used], return_inverse=True)
        times_of_day = self._slots[used] % self._slots_per_day
        gains, offsets = _fit_best_form(
            _Readings(loads, baselines, numbers, times_of_day), self._slots_per_day
        )
        squared_error = np.mean((loads - gains[times_of_day] * baselines - offsets[times_of_day]) ** 2)
        is_clear = squared_error < _MAX_CLEAR_SHARE * np.mean((loads - baselines) ** 2)
        # The factor allows for the error of the estimate itself, as in the prediction interval of a mean.
        spread = np.sqrt(squared_error * (1 + 1 / (numbers.max() + 1)))
        size = np.abs(loads - baselines).sum() / (np.abs(baselines).sum() or np.nan)
        return LearnedEffect(gains, offsets, float(spread), float(size), bool(is_clear))

    def _select(self, cutoff: int) -> slice:
        return slice(*self._slots.searchsorted([cutoff - MEMORY_DAYS * self._slots_per_day, cutoff]))


def _estimate_baseline(grid: Grid, start: int, slots: np.ndarray) -> np.ndarray:
    """Return the load to expect at `slots` from the readings before the slot `start`, or NaN where there are none."""
    slots_per_day = grid.clock.per_day
    slots_per_week = 7 * slots_per_day

    def look_up(wanted_slots: np.ndarray) -> np.ndarray:
        indices = wanted_slots - grid.start
        is_known = (indices >= 0) & grid.observed.take(indices, mode="clip")
        return np.where(is_known, grid.load.take(indices, mode="clip"), np.nan)

    def find_usual_load(targets: np.ndarray) -> np.ndarray:
        weeks_into_event = np.maximum(targets - start, 0) // slots_per_week
        weeks_back = weeks_into_event + np.arange(1, BASELINE_WEEKS + 1)[:, None]
        return median_ignoring_nan(look_up(targets - weeks_back * slots_per_week))

    last_day = np.arange(start - slots_per_day, start)
    last_distance = np.nan_to_num(mean_ignoring_nan(look_up(last_day) - find_usual_load(last_day), axis=0))
    fade = 0.5 ** ((slots - start + slots_per_day / 2) / slots_per_day / _LEVEL_HALF_LIFE_DAYS)
    return find_usual_load(slots) + last_distance * fade


class _Readings(NamedTuple):
    """The readings during past events. `numbers` gives each one's event, counted from 0."""

    loads: np.ndarray
    baselines: np.ndarray
    numbers: np.ndarray
    times_of_day: np.ndarray


def _fit_best_form(readings: _Readings, slots_per_day: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the gain and the offset at each time of day, in the form that fits best. Of equals, the factor does.

    Each form starts from the median of the events' own estimates, so that one event that did not happen does little
    harm. A profile can make any form fit a single event, so the forms are then compared without it.
    """
    loads, baselines, numbers, times_of_day = readings
    mean_loads = np.bincount(numbers, loads) / np.bincount(numbers)
    mean_baselines = np.bincount(numbers, baselines) / np.bincount(numbers)
    fits = []

    def add_fit(gain: float, offset: float, *, is_factor: bool = False, handicap: float = 1.0) -> None:
        gains = np.full(slots_per_day, gain)
        offsets = np.full(slots_per_day, offset)
        residuals = loads - gain * baselines - offset
        if is_factor:
            profile = _estimate_profile(residuals / baselines, numbers, times_of_day, slots_per_day)
            gains = np.maximum(gains + profile, 0)
        else:
            offsets += _estimate_profile(residuals, numbers, times_of_day, slots_per_day)
        if len(mean_loads) > 1:
            residuals = loads - gains[times_of_day] * baselines - offsets[times_of_day]
        fits.append((handicap * np.abs(residuals).sum(), gains, offsets))

    if (baselines > 0).all() and (mean_loads >= 0).all():
        add_fit(np.median(mean_loads / mean_baselines), 0.0, is_factor=True)
    add_fit(1.0, np.median(mean_loads - mean_baselines))
    if np.abs(loads - baselines).sum() >= _MIN_FIXED_LOAD_SIZE * np.abs(baselines).sum():
        add_fit(0.0, np.median(mean_loads), handicap=_FIXED_LOAD_HANDICAP)
    _, gains, offsets = min(fits, key=lambda fit: fit[0])
    return gains, offsets


def _estimate_profile(
    residuals: np.ndarray, numbers: np.ndarray, times_of_day: np.ndarray, slots_per_day: int
) -> np.ndarray:
    """Return the mean of the `residuals` at each time of day, shrunk by the share of it that chance explains.

    A single event can't show what is chance. Its noise is then taken from the differences of neighbouring residuals.
    """
    shape = (numbers.max() + 1, slots_per_day)
    sums = np.zeros(shape)
    counts = np.zeros(shape)
    np.add.at(sums, (numbers, times_of_day), residuals)
    np.add.at(counts, (numbers, times_of_day), 1)
    by_event = np.divide(sums, counts, out=np.full(shape, np.nan), where=counts > 0)
    event_counts = (counts > 0).sum(0)
    is_covered = event_counts > 0
    means = np.nan_to_num(mean_ignoring_nan(by_event, axis=0))

    degrees_of_freedom = (event_counts[is_covered] - 1).sum()
    if degrees_of_freedom:
        noise_variance = np.nansum((by_event - means) ** 2) / degrees_of_freedom
    else:
        noise_variance = np.sum(np.diff(residuals) ** 2) / (2 * len(residuals))
    chance_variances = noise_variance / np.maximum(event_counts, 1)
    signal_variance = np.mean((means**2 - chance_variances)[is_covered])
    if signal_variance <= 0:
        return np.zeros(slots_per_day)
    return means * signal_variance / (signal_variance + chance_variances)
