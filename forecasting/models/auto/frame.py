"""A history on whole days, and the inputs of a forecast from any of its slots to any later one."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.auto.days import Days
from forecasting.models.auto.normal import Normal
from forecasting.models.contract import Ahead, History, Storable

REACH_DAYS = 23
FIRST_ROW_DAYS = 8
_SEASONAL_DAYS = 330
_SHAPE_SHARE = 0.7


@dataclass(frozen=True, kw_only=True)
class Baseline(Storable):
    """How load is seen: as ``asinh(load / scale)``, a logarithm that also takes load that crosses zero.

    Attributes
    ----------
    level, unit : float
        The mean of that, and the spread of its change from one day to the next.
    seasonal : bool
        Whether there is enough history to learn the year's cycle.
    """

    scale: float
    level: float
    unit: float
    seasonal: bool
    normal: Normal | None

    @classmethod
    def fit(cls, history: History, ahead: Ahead, with_normal: bool) -> Self:
        """Learn it from `history`."""
        per_day, load = history.clock.per_day, history.load
        # The nearer the load comes to zero, the more linear the scale.
        scale = (
            float(np.abs(load).mean() * (0.2 if np.quantile(load, 0.01) > 0.2 * load.mean() > 0 else 5))
            or 1.0
        )
        seen = np.arcsinh(load / scale)
        seasonal = len(load) > _SEASONAL_DAYS * per_day
        normal = None
        if with_normal:
            days = _Padded(history, ahead, 0)
            normal = Normal.fit(days.pad(seen), days.observed, days.weather, days.days, per_day, seasonal)
        unit = float(np.std(seen[per_day:] - seen[:-per_day])) or 1.0
        return cls(scale=scale, level=float(seen.mean()), unit=unit, seasonal=seasonal, normal=normal)


class _Padded:
    """Arrays on whole days, from `weeks` before the history to the end of the horizon."""

    def __init__(self, history: History, ahead: Ahead, weeks: int) -> None:
        per_day = history.clock.per_day
        first, stop = history.start // per_day - 7 * weeks, -(-(history.origin + ahead.steps) // per_day)
        self.start, self._size, self._week = first * per_day, (stop - first) * per_day, 7 * per_day
        self._before = history.start - self.start
        self.days = Days.between(first, stop, ahead)
        self.observed = np.zeros(self._size, dtype=bool)
        self.observed[self._before :][: len(history.load)] = history.observed
        self.weather = {
            name: self.pad(np.concatenate([history.inputs[name], v])) for name, v in ahead.inputs.items()
        }

    def pad(self, values: np.ndarray) -> np.ndarray:
        """The first week stands in for the time before it, and the last value for the time after."""
        early = values[np.arange(-self._before, 0) % self._week]
        return np.concatenate([early, values, np.full(self._size - self._before - len(values), values[-1])])


class Frame:
    """Positions count slots from `start`. A row is an origin and a target; it reads load before its origin alone."""

    def __init__(self, history: History, ahead: Ahead, baseline: Baseline) -> None:
        padded = _Padded(history, ahead, 3)
        self._baseline, self.per_day = baseline, history.clock.per_day
        self.start, self.days, self.observed, self.weather = (
            padded.start,
            padded.days,
            padded.observed,
            padded.weather,
        )
        self.first, self.origin = history.start - self.start, history.origin - self.start
        self.load = padded.pad(np.arcsinh(history.load / baseline.scale))
        self.normal = np.zeros(len(self.load))
        if baseline.normal:
            self.normal = baseline.normal.load(self.weather, self.days, self.per_day)
        self._series = {
            name: _Lags(values, self.per_day)
            for name, values in (("load", self.load), ("departure", self.load - self.normal))
        }

    def restore(self, values: np.ndarray) -> np.ndarray:
        """Values on the models' scale as load."""
        return np.sinh(values) * self._baseline.scale

    def rows(
        self, origins: np.ndarray, targets: np.ndarray
    ) -> tuple[np.ndarray, dict[str, list[np.ndarray]]]:
        """A first guess of each target, and blocks of inputs that are measured from the last value."""
        day, hour = self.per_day, max(1, self.per_day // 24)
        load, departure, normal = self._series["load"], self._series["departure"], self.normal
        last = origins - 1
        # The target's time of day in the last day, and its time of the week in the last week.
        today, this_week = (origins - span + (targets - origins) % span for span in (day, 7 * day))
        anchor, off = load.at(last), departure.at(last)
        expected = (normal[targets] - normal[last]).astype(np.float32)

        def same_time(series: _Lags, slots: np.ndarray) -> list[np.ndarray]:
            return [series.at(slots), series.at(slots - day), series.daily(slots, 7), series.daily(slots, 21)]

        lags = [*same_time(load, today), *(load.at(this_week - k * day) for k in (0, 1, 7, 14))]
        lags += [*same_time(load, last - day), *(load.at(last - k * day) for k in (7, 8, 14, 21))]
        lags += [load.at(np.minimum(today + k * hour, last)) for k in (-1, 1, 2)]
        recent = [load.at(last - k) for k in sorted({1, 2, 3, hour, 2 * hour, 3 * hour})]
        recent += [load.mean(origins - k * hour, 2 * hour) for k in range(4, min(24, day), 2)]
        recent += [load.mean(origins - k * day, day) for k in (0, 1, 6, 7)] + [load.mean(origins, 7 * day)]
        lags, recent = ([column - anchor for column in block] for block in (lags, recent))
        away = [
            *same_time(departure, today),
            departure.at(this_week),
            departure.at(last - day),
            departure.daily(last - day, 7),
        ]
        away += [departure.at(last - k) for k in sorted({1, 2, hour, 2 * hour})] + [
            departure.mean(origins - 3 * hour, 4 * hour)
        ]
        away = [column - off for column in (*away, *(departure.mean(origins, k * day) for k in (1, 7, 21)))]
        guess = self.load[last] + expected + _SHAPE_SHARE * (away[2] - away[6])

        dates = targets // day
        key = [lags[0], lags[8], lags[2], recent[-1], recent[-5], recent[1], lags[4] - lags[12]]
        blocks = {"lags": lags + recent, "calendar": list(self.days.special[:, dates])}
        if self._baseline.normal:
            moves = [
                (normal[targets] - normal[targets - k]).astype(np.float32) for k in (hour, 3 * hour, day)
            ]
            blocks["departures"] = [expected, *moves, *away]
            key += [expected, away[-1]]
        is_off, was_off = self.days.off[dates], self.days.off[today // day]
        kinds = (was_off & ~is_off, is_off & ~was_off, is_off & was_off)
        blocks["crossed"] = [column * kind for column in key for kind in kinds]
        if self._baseline.seasonal:
            blocks["annual"] = list(self.days.seasonal[:, dates])
            height = anchor - np.float32(self._baseline.level - load.offset)
            blocks["height"] = [height, *(5 * height * column for column in key[:3])]
            blocks["crossed"] += [column * wave for column in (*key, height) for wave in blocks["annual"][:4]]
        return guess, blocks


class _Lags:
    """Values and means of one series as float32, about `offset` so that their differences stay exact enough."""

    def __init__(self, values: np.ndarray, per_day: int) -> None:
        self.offset, self._per_day = values[0], per_day
        self._values = values - self.offset
        self._sums = np.concatenate([[0.0], np.cumsum(self._values)])
        self._daily_sums = np.concatenate(
            [np.zeros(per_day), np.cumsum(self._values.reshape(-1, per_day), 0).ravel()]
        )

    def at(self, slots: np.ndarray) -> np.ndarray:
        return self._values[slots].astype(np.float32)

    def mean(self, stops: np.ndarray, count: int) -> np.ndarray:
        """Of the `count` slots before each stop."""
        return ((self._sums[stops] - self._sums[stops - count]) / count).astype(np.float32)

    def daily(self, slots: np.ndarray, days: int) -> np.ndarray:
        """Of each slot and the same time on the days before it, `days` in all."""
        stops = slots + self._per_day
        return ((self._daily_sums[stops] - self._daily_sums[stops - days * self._per_day]) / days).astype(
            np.float32
        )
