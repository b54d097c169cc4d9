"""Error measures, for many groups of rows at once. Errors are actual minus forecast."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

Where = np.ndarray | None
"""A mask of rows, or None for all of them."""


class Errors:
    """One model's scored rows, each in one of `count` groups.

    Parameters
    ----------
    actual, forecast : numpy.ndarray
        In order of origin and time. A row with NaN in either is not scored.
    group : numpy.ndarray
        Each row's group, or -1 for none.
    tick, day : numpy.ndarray
        Each row's target as a count of steps in real time, and as a count of days on the wall clock.
    naive_error : float
        The scale of MASE.
    """

    def __init__(
        self,
        actual: np.ndarray,
        forecast: np.ndarray,
        group: np.ndarray,
        count: int,
        tick: np.ndarray,
        day: np.ndarray,
        naive_error: float,
    ) -> None:
        error = actual - forecast
        scored = (group >= 0) & ~np.isnan(error)
        keep = self._keep = slice(None) if scored.all() else scored
        self.actual, self.forecast, self.error = actual[keep], forecast[keep], error[keep]
        self.group = group[keep]
        self._tick, self._day, self._count, self.naive_error = tick, day, count, naive_error

    def total(self, values: np.ndarray | None = None, where: Where = None) -> np.ndarray:
        """The sum of `values` in each group, or the number of rows."""
        if where is not None:
            return np.bincount(self.group[where], None if values is None else values[where], self._count)
        return self._rows if values is None else np.bincount(self.group, values, self._count)

    def mean(self, values: np.ndarray, where: Where = None) -> np.ndarray:
        """The mean of `values` in each group."""
        return self.total(values, where) / self.total(None, where)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values` less their group's mean."""
        return values - self.mean(values)[self.group]

    @cached_property
    def _rows(self) -> np.ndarray:
        return np.bincount(self.group, None, self._count)

    @cached_property
    def positive(self) -> Where:
        """The rows that a percentage error exists for."""
        positive = self.actual > 0
        return None if positive.all() else positive

    @cached_property
    def follows(self) -> np.ndarray:
        """True where the row before is the interval before, in the same group."""
        tick = self._tick[self._keep]
        return (np.diff(tick, prepend=tick[:1]) == 1) & (np.diff(self.group, prepend=-1) == 0)

    @cached_property
    def day_starts(self) -> np.ndarray:
        """The first row of each run that moves forward through one day, in one group."""
        tick, day = self._tick[self._keep], self._day[self._keep]
        goes_on = (np.diff(tick, prepend=tick[:1]) > 0) & (np.diff(day, prepend=day[:1]) == 0)
        return np.flatnonzero(~goes_on | (np.diff(self.group, prepend=-1) != 0))

    def measure(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A metric in each group, NaN where it does not exist, and the number of rows that it rests on."""
        with np.errstate(all="ignore"):
            values = METRICS[name](self)
        rows = self.total(where=self.positive) if name == "mape" else self.total()
        return np.where(np.isfinite(values), values, np.nan), rows


def _peak_mape(e: Errors) -> np.ndarray:
    first = e.day_starts
    errors, counted = np.zeros(len(e.actual)), np.zeros(len(e.actual), dtype=bool)
    if len(first):
        actual, forecast = np.maximum.reduceat(e.actual, first), np.maximum.reduceat(e.forecast, first)
        errors[first], counted[first] = np.abs(actual - forecast) / actual, actual > 0
    return 100 * e.mean(errors, counted)


def _unexplained(e: Errors) -> np.ndarray:
    return e.total(e.error**2) / e.total(e.centred(e.actual) ** 2)


def _correlation(e: Errors) -> np.ndarray:
    actual, forecast = e.centred(e.actual), e.centred(e.forecast)
    return e.total(actual * forecast) / np.sqrt(e.total(actual**2) * e.total(forecast**2))


def _direction(e: Errors) -> np.ndarray:
    before = np.roll(e.actual, 1)
    return 100 * e.mean(((e.actual - before) * (e.forecast - before) > 0).astype(float), e.follows)


def _agreement(e: Errors) -> np.ndarray:
    level = e.mean(e.actual)[e.group]
    return 1 - e.total(e.error**2) / e.total((np.abs(e.forecast - level) + np.abs(e.actual - level)) ** 2)


METRICS: dict[str, Callable[[Errors], np.ndarray]] = {
    "mape": lambda e: 100 * e.mean(np.abs(e.error / e.actual), e.positive),
    "mae": lambda e: e.mean(np.abs(e.error)),
    "wape": lambda e: 100 * e.total(np.abs(e.error)) / e.total(np.abs(e.actual)),
    "mase": lambda e: e.mean(np.abs(e.error)) / e.naive_error,
    "mse": lambda e: e.mean(e.error**2),
    "rmse": lambda e: np.sqrt(e.mean(e.error**2)),
    "bias": lambda e: e.mean(e.error),
    "tracking_signal": lambda e: e.total(e.error) / e.mean(np.abs(e.error)),
    "r2": lambda e: 1 - _unexplained(e),
    "goodness_of_fit": lambda e: 1 - np.sqrt(_unexplained(e)),
    "r": _correlation,
    "peak_mape": _peak_mape,
    "direction": _direction,
    "agreement": _agreement,
}


def interval_scores(
    actual: np.ndarray, low: np.ndarray, high: np.ndarray, level: int
) -> dict[str, np.ndarray]:
    """Each row's coverage in percent, width, and mean pinball loss of the two bounds as quantiles."""
    tail = (1 - level / 100) / 2
    outside = np.maximum(low - actual, 0) + np.maximum(actual - high, 0)
    return {
        "coverage": 100.0 * (outside == 0),
        "width": high - low,
        "pinball": (tail * (high - low) + outside) / 2,
    }
