"""Error measures, for many groups of rows at once. Errors are actual minus forecast."""

from collections.abc import Callable
from functools import cached_property

import numpy as np


class Errors:
    """One model's scored rows, each in one of `count` groups.

    Parameters
    ----------
    actual, forecast : numpy.ndarray
        In order of origin and time. A row with NaN in either is not scored.
    group : numpy.ndarray
        Each row's group, or -1 for none.
    day : numpy.ndarray
        A number for each row's origin and target day, or for the day alone where origins come more often.
    naive_error : float
        The scale of MASE.
    """

    def __init__(
        self,
        actual: np.ndarray,
        forecast: np.ndarray,
        group: np.ndarray,
        count: int,
        day: np.ndarray,
        naive_error: float,
    ) -> None:
        self._scored = (group >= 0) & ~np.isnan(actual) & ~np.isnan(forecast)
        self.actual, self.forecast, self.group = (
            actual[self._scored],
            forecast[self._scored],
            group[self._scored],
        )
        self.error = self.actual - self.forecast
        self._day, self._count, self.naive_error = day, count, naive_error

    def total(self, values: np.ndarray | None = None, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The sum of `values` in each group, or the number of rows."""
        return np.bincount(self.group[where], None if values is None else values[where], self._count)

    def mean(self, values: np.ndarray, where: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The mean of `values` in each group."""
        return self.total(values, where) / self.total(None, where)

    def centred(self, values: np.ndarray) -> np.ndarray:
        """`values` less their group's mean."""
        return values - self.mean(values)[self.group]

    @cached_property
    def positive(self) -> np.ndarray:
        """The rows that a percentage error exists for."""
        return self.actual > 0

    @cached_property
    def day(self) -> np.ndarray:
        """The day of each scored row."""
        return self._day[self._scored]

    @cached_property
    def follows(self) -> np.ndarray:
        """True where the row before is scored too, and in the same group."""
        return (np.diff(np.flatnonzero(self._scored), prepend=-2) == 1) & (
            np.diff(self.group, prepend=-1) == 0
        )

    def measure(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """A metric in each group, NaN where it does not exist, and the number of rows that it rests on."""
        with np.errstate(divide="ignore", invalid="ignore"):
            values = METRICS[name](self)
        rows = self.total(where=self.positive) if name == "mape" else self.total()
        return np.where(np.isfinite(values), values, np.nan), rows


def _peak_mape(e: Errors) -> np.ndarray:
    first = np.flatnonzero((np.diff(e.day, prepend=-1) != 0) | (np.diff(e.group, prepend=-1) != 0))
    errors, counted = np.zeros(len(e.actual)), np.zeros(len(e.actual), dtype=bool)
    if len(first):
        actual, forecast = np.maximum.reduceat(e.actual, first), np.maximum.reduceat(e.forecast, first)
        errors[first], counted[first] = np.abs(actual - forecast) / actual, actual > 0
    return 100 * e.mean(errors, counted)


def _correlation(e: Errors) -> np.ndarray:
    actual, forecast = e.centred(e.actual), e.centred(e.forecast)
    return e.total(actual * forecast) / np.sqrt(e.total(actual**2) * e.total(forecast**2))


def _direction(e: Errors) -> np.ndarray:
    before = np.roll(e.actual, 1)
    return 100 * e.mean(((e.actual - before) * (e.forecast - before) >= 0).astype(float), e.follows)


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
    "r2": lambda e: 1 - e.total(e.error**2) / e.total(e.centred(e.actual) ** 2),
    "r": _correlation,
    "peak_mape": _peak_mape,
    "direction": _direction,
    "agreement": _agreement,
}
