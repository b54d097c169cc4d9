"""One series' combinations, last checks and intervals. Forecasts are matrices by origin of the axis and step."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting.blending.combination import Combination
from forecasting.blending.distribution import Distribution
from forecasting.blending.earlier_years import EarlierYears
from forecasting.blending.guard import GuardedCombination, Precedent
from forecasting.blending.idle import on_or_idle
from forecasting.blending.intervals import Intervals, probability_of
from forecasting.blending.signs import Setting
from forecasting.blending.young import young_forecast
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.setting import setting_of
from forecasting.evaluation.forecasts import FAR_OUT, MEMBER_LEFT_OUT, SAFE_FORECAST, YOUNG_SERIES
from forecasting.models.contract import Model, Steady
from forecasting.series.grid import Grid


class Peaks(NamedTuple):
    """By origin of the axis and whole day: the likeliest step, and by column the height."""

    steps: np.ndarray
    heights: dict[str, np.ndarray]


class Blender:
    """A guarded combination learns and is checked on the steady series, so that a lasting change upsets neither.

    Attributes
    ----------
    marks : dict
        By forecast and kind of fallback, True at the origins that had one.
    """

    def __init__(self, part: SeriesPlan, intervals: Intervals) -> None:
        line, grid = part.timeline, part.grid
        cutoffs = part.axis - line.gap
        self.marks: dict[str, dict[str, np.ndarray]] = {}
        self._ledger, self._rows = line.ledger, len(part.axis) * line.every // line.row
        self._actual, self._steady_actual = (
            self._laid_out(_observed(one, part)) for one in (grid, part.steady)
        )
        self._gain, self._offset = (one[:, None] for one in part.screened.states(line.clock, cutoffs))
        self._past = part.steady, cutoffs, line.gap + np.arange(line.horizon)
        self._precedent = Precedent.of(*self._past)
        negative = np.flatnonzero(grid.observed & (grid.load < 0))
        first_negative = grid.start + negative[0] if len(negative) else np.inf
        self._floor = np.where(cutoffs <= first_negative, 0, -np.inf)[:, None]
        self._guarded: set[str] = set()
        self._members: dict[str, np.ndarray] = {}
        self._years: dict[int, EarlierYears | None] = {}
        self._intervals, self._levels = intervals, np.unique([0.5, *map(probability_of, intervals.columns)])
        self._part, self._first_row = part, int(part.wanted.argmax()) * line.every // line.row

    def take(self, name: str, model: Model, forecasts: np.ndarray) -> np.ndarray:
        """A model's `forecasts` as load."""
        return self._noted(name, self._as_load(forecasts) if isinstance(model, Steady) else forecasts)

    def combine(self, name: str, settings: Combination, members: np.ndarray, ready: int) -> np.ndarray:
        """The combination of `members`, along the first axis. None has a forecast before the origin `ready`."""
        if not isinstance(settings, GuardedCombination):
            self._members[name] = members
            combined = settings.combine(self._laid_out(members), self._actual, self._ledger)
            return self._noted(name, combined.reshape(members.shape[1:]))
        self._members[name] = self._as_steady(members)
        steady, left_out, safe = settings.guarded(
            self._members[name], self._steady_actual, self._ledger, self._precedent
        )
        (grid, cutoffs, leads), axis = self._past, self._part.axis
        is_young = (axis < ready) & (cutoffs >= grid.start + grid.clock.per_day) & (cutoffs <= grid.stop)
        for at in np.flatnonzero(is_young):
            steady[at] = young_forecast(grid, int(cutoffs[at]), leads)
        self.marks[name] = {SAFE_FORECAST: safe, MEMBER_LEFT_OUT: left_out, YOUNG_SERIES: is_young}
        self._guarded.add(name)
        return np.maximum(self._as_load(on_or_idle(steady, *self._past)), self._floor)

    def bounds(self, name: str, forecasts: np.ndarray) -> tuple[dict[str, np.ndarray], Peaks | None]:
        """The bounds and quantiles of the `forecasts` of `name`, by column; and those of each whole day's peak."""
        is_guarded, line = name in self._guarded, self._part.timeline
        seen, actual = (
            (self._as_steady(forecasts), self._steady_actual) if is_guarded else (forecasts, self._actual)
        )
        shape, members = self._setting.plain.shape, self._members.get(name)
        setting = self._setting
        if not is_guarded:
            setting = replace(setting, plain=self._as_load(self._precedent.safe).reshape(shape))
        with np.errstate(all="ignore"):
            found = Distribution.of(
                seen.reshape(shape),
                actual.reshape(shape),
                None if members is None else members.reshape(-1, *shape),
                setting,
                self._levels,
                self._intervals.spans(self._ledger),
                self._first_row,
            )
            quantiles = found.quantiles(self._earlier_years(is_guarded))
            peaks = found.peaks(days, line.clock.per_day, quantiles) if (days := line.whole_days) else None
        first = self._first_row * shape[1]

        def as_load(values: np.ndarray) -> np.ndarray:
            """Of all origins, by the first axis."""
            whole = np.full((len(values), len(forecasts), values.shape[-1]), np.nan)
            whole[:, first:] = values.reshape(len(values), -1, values.shape[-1])
            return np.maximum(self._as_load(whole) if is_guarded else whole, self._floor)

        def by_column(values: np.ndarray) -> dict[str, np.ndarray]:
            ordered = np.sort(values, 0)
            return {
                column: ordered[self._levels.searchsorted(probability_of(column))]
                for column in self._intervals.columns
            }

        if peaks is None:
            return by_column(as_load(quantiles)), None
        steps, heights = np.pad(peaks[0], ((first, 0), (0, 0))), as_load(peaks[1])
        median, highest = (
            np.sort(heights, 0)[self._levels.searchsorted(0.5)],
            np.take_along_axis(forecasts, steps, 1),
        )
        median = np.where(np.isnan(median), highest, median)
        return by_column(as_load(quantiles)), Peaks(steps, {"peak": median} | by_column(heights))

    @cached_property
    def _setting(self) -> Setting:
        return setting_of(self._part, self._precedent.safe)

    def _earlier_years(self, is_steady: bool) -> EarlierYears | None:
        grid, (_, cutoffs, leads) = self._part.steady if is_steady else self._part.grid, self._past
        if id(grid) not in self._years:
            first = self._first_row * len(cutoffs) // self._rows
            self._years[id(grid)] = EarlierYears.of(grid, cutoffs, leads, self._levels, first)
        return self._years[id(grid)]

    def _noted(self, name: str, forecasts: np.ndarray) -> np.ndarray:
        self.marks[name] = {FAR_OUT: self._precedent.rules_out(self._as_steady(forecasts))}
        return forecasts

    def _as_load(self, steady: np.ndarray) -> np.ndarray:
        return np.where(self._gain == 0, 0, steady * self._gain) + self._offset

    def _as_steady(self, load: np.ndarray) -> np.ndarray:
        return (load - self._offset) / np.where(self._gain == 0, np.nan, self._gain)

    def _laid_out(self, forecasts: np.ndarray) -> np.ndarray:
        return forecasts.reshape(*forecasts.shape[:-2], self._rows, -1)


def _observed(grid: Grid, part: SeriesPlan) -> np.ndarray:
    places = part.axis[:, None] + np.arange(part.timeline.horizon) - grid.start
    inside = np.clip(places, 0, len(grid.load) - 1)
    return np.where((places == inside) & grid.observed[inside], grid.load[inside], np.nan)
