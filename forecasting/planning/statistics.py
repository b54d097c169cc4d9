"""The figures that planners ask for, from the simulated paths of one series over one calendar year.

A *path* is one possible future of the load. A month's or a year's energy, peak and minimum are found on each path, and
their distribution is that over the paths. The *1-in-10* peak is the one that a tenth of the paths exceed, and the
1-in-10 minimum the one that a tenth fall below.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from forecasting.intervals.settings import Intervals, parse_probability
from forecasting.models.families.scenarios.simulation import take_quantiles

_DECILES = tuple(np.arange(1, 10) / 10)
_PERIOD_PROBABILITIES = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
_RETURN_PERIODS = (2, 10)
_SIMILAR_PATHS_SHARE = 0.1
"""The time of a 1-in-N value is taken from the paths whose rank is within this share of its own."""
_DURATION_SHARES = np.array([0, 0.1, 0.25, 0.5, 1, 2, 3, 5, 7.5, *range(10, 100, 5), 98, 99, 100]) / 100
"""A load duration curve gives the load that is reached for each of these shares of the time."""
_DURATION_PROBABILITIES = np.array([0.1, 0.5, 0.9])


def list_quantile_columns(intervals: Intervals) -> list[str]:
    """Return the study's bounds and quantiles. If it names no quantiles, they are the deciles."""
    return intervals.replace(quantiles=intervals.quantiles or _DECILES).columns


@dataclass(frozen=True)
class YearOfPaths:
    """The paths of one series over the part of a calendar year that is simulated.

    Attributes
    ----------
    paths : numpy.ndarray of shape (paths, intervals)
        The load in each interval of real time.
    wall_times : pandas.DatetimeIndex
        The start of each interval on the wall clock.
    energy_per_value : float
        The energy of one interval at a load of 1.
    limits : tuple of numpy.ndarray, optional
        If the study has ratings, the upper and the lower one in each interval, with NaN where there is none.
    """

    paths: np.ndarray
    wall_times: pd.DatetimeIndex
    step_minutes: int
    energy_per_value: float
    limits: tuple[np.ndarray, np.ndarray] | None

    def tabulate_intervals(self, columns: list[str], forecasts_mean: bool) -> dict[str, np.ndarray]:
        """Return each interval's ``forecast``, its quantiles under these `columns`, and its chances of a breach."""
        median, *quantiles = take_quantiles(self.paths, np.array([0.5, *map(parse_probability, columns)]))
        table = {"forecast": self.paths.mean(0, dtype=np.float64) if forecasts_mean else median}
        table |= dict(zip(columns, quantiles, strict=True))
        for side, sign, limit in self._iter_limits():
            table[f"p_{side}"] = np.where(np.isnan(limit), np.nan, (sign * (self.paths - limit) > 0).mean(0))
        return table

    def tabulate_months(self) -> list[dict[str, Any]]:
        """Return a row for each month."""
        months = self.wall_times.to_numpy().astype("datetime64[M]")
        labels, starts = np.unique(months, return_index=True)
        stops = [*starts[1:], len(months)]
        return [
            {"month": str(label), **self._summarise(slice(start, stop))}
            for label, start, stop in zip(labels, starts, stops, strict=True)
        ]

    def tabulate_year(self) -> dict[str, Any]:
        """Return the year's row."""
        return {"year": self._year, **self._summarise(slice(0, None))}

    def tabulate_durations(self) -> pd.DataFrame:
        """Return the load duration curve: the quantiles of the load that is reached for each share of the time."""
        curves = take_quantiles(self.paths.T, 1 - _DURATION_SHARES)
        quantiles = np.quantile(curves, _DURATION_PROBABILITIES, axis=1)
        hours = _DURATION_SHARES * len(self.wall_times) * self.step_minutes / 60
        columns = {
            f"q_{probability}": values
            for probability, values in zip(_DURATION_PROBABILITIES, quantiles, strict=True)
        }
        return pd.DataFrame(
            {"year": self._year, "share": _DURATION_SHARES, "hours": hours.round(2), **columns}
        )

    @property
    def _year(self) -> str:
        return str(self.wall_times[0].year)

    def _iter_limits(self) -> Iterator[tuple[str, int, np.ndarray]]:
        """Yield for each side of the ratings its name in the columns, the sign of a breach, and the limits."""
        if self.limits:
            upper, lower = self.limits
            yield "above", 1, upper.astype(np.float32)
            yield "below", -1, lower.astype(np.float32)

    def _summarise(self, span: slice) -> dict[str, Any]:
        """Return the columns of a month or a year, which is this `span` of the intervals."""
        paths = self.paths[:, span]
        wall_times = self.wall_times[span]
        row: dict[str, Any] = {"days": (wall_times[-1] - wall_times[0].normalize()).days + 1}
        row |= _describe("energy", paths.sum(1, dtype=np.float64) * self.energy_per_value)
        for name, sign, positions in (("peak", 1, paths.argmax(1)), ("minimum", -1, paths.argmin(1))):
            values = paths[np.arange(len(paths)), positions].astype(np.float64)
            row |= _describe(name, values)
            for years in _RETURN_PERIODS:
                probability = 1 - 1 / years if sign > 0 else 1 / years
                row[f"{name}_1_in_{years}"] = np.quantile(values, probability)
                row[f"{name}_1_in_{years}_time"] = _find_typical_time(
                    values, wall_times.to_numpy()[positions], probability
                )

        for side, sign, limit in self._iter_limits():
            excess = np.fmax(sign * (paths - limit[span]), 0)
            breaches = {
                f"limit_{side}": sign * np.fmin.reduce(sign * limit[span]),
                f"p_{side}": excess.any(1).mean(),
                f"hours_{side}": np.count_nonzero(excess) * self.step_minutes / 60 / len(paths),
                f"energy_{side}": excess.sum(dtype=np.float64) * self.energy_per_value / len(paths),
            }
            row |= dict.fromkeys(breaches, np.nan) if np.isnan(limit[span]).all() else breaches
        return row


def _describe(name: str, values: np.ndarray) -> dict[str, float]:
    """Return the mean and the quantiles of `values`, in columns that start with `name`."""
    quantiles = zip(_PERIOD_PROBABILITIES, np.quantile(values, _PERIOD_PROBABILITIES), strict=True)
    return {f"{name}_mean": values.mean()} | {
        f"{name}_q_{probability}": value for probability, value in quantiles
    }


def _find_typical_time(values: np.ndarray, times: np.ndarray, probability: float) -> str:
    """Return when an extreme of about this `probability` typically falls, given its value and its time on each path.

    Of the paths with a similar value, this takes those with the commonest month, and of them those with the commonest
    time of day. The result is the middle one of their times. A plain median could fall between summer and winter.
    """
    ranks = (values.argsort(kind="stable").argsort() + 0.5) / len(values)
    times = times[np.abs(ranks - probability) <= _SIMILAR_PATHS_SHARE]
    times = times[_mark_commonest(times.astype("datetime64[M]"))]
    times = np.sort(times[_mark_commonest(times - times.astype("datetime64[D]"))])
    return str(times[len(times) // 2].astype("datetime64[m]")).replace("T", " ")


def _mark_commonest(values: np.ndarray) -> np.ndarray:
    distinct, counts = np.unique(values, return_counts=True)
    return np.asarray(values == distinct[counts.argmax()])
