"""One series' combinations, last checks and intervals. Forecasts are matrices by origin of the axis and step."""

import numpy as np

from forecasting.blending.combination import Combination
from forecasting.blending.guard import GuardedCombination, Precedent
from forecasting.blending.idle import on_or_idle
from forecasting.blending.intervals import Intervals
from forecasting.blending.young import young_forecast
from forecasting.engine.plan import SeriesPlan
from forecasting.evaluation.forecasts import FAR_OUT, MEMBER_LEFT_OUT, SAFE_FORECAST, YOUNG_SERIES
from forecasting.models.contract import Model, Steady
from forecasting.series.grid import Grid


class Blender:
    """A guarded combination learns and is checked on the steady series, so that a lasting change upsets neither.

    Attributes
    ----------
    marks : dict
        By forecast and kind of fallback, True at the origins that had one.
    """

    def __init__(self, part: SeriesPlan) -> None:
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
        self._part, self._first_row = part, int(part.wanted.argmax()) * line.every // line.row

    def take(self, name: str, model: Model, forecasts: np.ndarray) -> np.ndarray:
        """A model's `forecasts` as load."""
        return self._noted(name, self._as_load(forecasts) if isinstance(model, Steady) else forecasts)

    def combine(self, name: str, settings: Combination, members: np.ndarray, ready: int) -> np.ndarray:
        """The combination of `members`, along the first axis. None has a forecast before the origin `ready`."""
        if not isinstance(settings, GuardedCombination):
            combined = settings.combine(self._laid_out(members), self._actual, self._ledger)
            return self._noted(name, combined.reshape(members.shape[1:]))
        steady, left_out, safe = settings.guarded(
            self._as_steady(members), self._steady_actual, self._ledger, self._precedent
        )
        (grid, cutoffs, leads), axis = self._past, self._part.axis
        is_young = (axis < ready) & (cutoffs >= grid.start + grid.clock.per_day) & (cutoffs <= grid.stop)
        for at in np.flatnonzero(is_young):
            steady[at] = young_forecast(grid, int(cutoffs[at]), leads)
        self.marks[name] = {SAFE_FORECAST: safe, MEMBER_LEFT_OUT: left_out, YOUNG_SERIES: is_young}
        self._guarded.add(name)
        return np.maximum(self._as_load(on_or_idle(steady, *self._past)), self._floor)

    def bounds(self, name: str, intervals: Intervals, forecasts: np.ndarray) -> dict[str, np.ndarray]:
        """The bounds around the `forecasts` of `name`, by column."""
        is_guarded = name in self._guarded
        seen, actual = (
            (self._as_steady(forecasts), self._steady_actual) if is_guarded else (forecasts, self._actual)
        )
        errors = np.abs(actual - self._laid_out(seen))
        widths = intervals.widths(errors, self._ledger, self._first_row).reshape(-1, *forecasts.shape)
        if is_guarded:
            widths = np.where(self._gain == 0, 0, widths * np.abs(self._gain))
        floor = self._floor if is_guarded else -np.inf
        bounds = (np.maximum(forecasts + sign * width, floor) for width in widths for sign in (-1, 1))
        return dict(zip(intervals.columns, bounds, strict=True))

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
