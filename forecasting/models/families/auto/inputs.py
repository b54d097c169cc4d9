"""The named inputs of a forecast from any slot of a `Frame` to any later one.

A row is an origin and a target, and reads load before its origin alone. Load is measured from the last value.
In the names, ``target`` is the target's time on the last day that is known, and ``last`` is the last known slot.
"""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from forecasting.models.families.auto.days import SLOW_WAVES, SLOWEST_WAVES
from forecasting.models.families.auto.frame import Frame

Block = dict[str, np.ndarray]
_SHAPE_SHARE = 0.7
_HEIGHT_GAIN, _WEATHER_GAIN, _MOST_SPREADS = 5, 2, 1.5
# The inputs whose effect may depend on the load's height, and with the others, on the season and on days off.
_BY_HEIGHT = ("target", "last-1d", "target_7d_mean")
_BY_KIND_OF_DAY = (*_BY_HEIGHT, "week_mean", "day_mean-0d", "last-2")
# The trees see these also as they differ from the first guess.
_BESIDE_GUESS = ("target", "target-1d", "target_7d_mean", "target_21d_mean", "target_weekday-0d")


class Inputs:
    """Makes the rows of one frame."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._day, self._hour = frame, frame.per_day, max(1, frame.per_day // 24)
        self._load, self._departure = (
            _Lags(v, frame.per_day) for v in (frame.load, frame.load - frame.normal)
        )
        self._weather = {name: _Lags(frame.weather[name], frame.per_day) for name in frame.baseline.climates}

    def for_ridges(self, origins: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, dict[str, Block]]:
        """A first guess of each target, and the inputs in blocks that share a penalty."""
        frame, day, origins = self._frame, self._day, _shared(origins)
        last = origins - 1
        # The target's time of day in the last day, and its time of the week in the last week.
        today, this_week = (origins - span + (targets - origins) % span for span in (day, 7 * day))
        lags, away = self._lags(origins, today, this_week), self._departures(origins, today, this_week)

        def normal_rise(since: np.ndarray) -> np.ndarray:
            return (frame.normal[..., targets] - frame.normal[..., since]).astype(np.float32)

        expected = normal_rise(last)
        guess = (
            frame.load[..., last]
            + expected
            + _SHAPE_SHARE * (away["target_7d_mean"] - away["last-1d_7d_mean"])
        )

        key = {name: lags[name] for name in _BY_KIND_OF_DAY}
        key["last_weeks_rise"] = lags["target_weekday-0d"] - lags["last-7d"]
        dates = _shared(targets // day)
        calendar = {name: flag[..., dates].astype(np.float32) for name, flag in frame.days.flags.items()}
        blocks = {"lags": lags, "calendar": calendar}
        if frame.baseline.normal:
            spans = {"1h": self._hour, "3h": 3 * self._hour, "1d": day}
            rises = {f"normal_rise_in_{name}": normal_rise(targets - span) for name, span in spans.items()}
            blocks["departures"] = {"normal_rise": expected} | rises | away
            key |= {"normal_rise": expected, "departure_21d_mean": away["21d_mean"]}
        if self._weather:
            blocks["lags"] = lags | self._weather_changes(origins, targets, today)
            blocks["departures"] |= self._normal_changes(origins, targets, today)
        is_off, was_off = frame.days.off[..., dates], frame.days.off[..., _shared(today // day)]
        kinds = {"off_to_work": was_off & ~is_off, "work_to_off": is_off & ~was_off, "off": is_off & was_off}
        blocks["crossed"] = _crossed(key, kinds)
        if frame.baseline.seasonal:
            annual = blocks["annual"] = {name: wave[..., dates] for name, wave in frame.days.seasonal.items()}
            height = {
                "height": (
                    np.clip(frame.load[..., last], *frame.baseline.heights) - frame.baseline.level
                ).astype(np.float32)
            }
            gained = {"height": _HEIGHT_GAIN * height["height"]}
            blocks["height"] = height | _crossed(gained, {name: lags[name] for name in _BY_HEIGHT})
            blocks["crossed"] |= _crossed(key | height, {name: annual[name] for name in SLOW_WAVES})
        return guess, blocks

    def for_trees(self, origins: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, Block]:
        """The same guess, and inputs without the products that trees find by themselves."""
        guess, blocks = self.for_ridges(origins, targets)
        frame, day = self._frame, self._day
        dates, rise = targets // day, guess - frame.load[..., origins - 1]
        columns = blocks["lags"] | {f"departure {name}": away for name, away in blocks["departures"].items()}
        if frame.baseline.seasonal:
            columns |= {name: blocks["annual"][name] for name in SLOWEST_WAVES}
            columns["height"] = blocks["height"]["height"]
        columns["guess"] = rise
        columns |= {f"{name} - guess": columns[name] - rise for name in _BESIDE_GUESS}
        columns |= {
            "time_of_day": targets % day,
            "lead": targets - origins,
            "weekday": frame.days.weekday[..., dates],
        }
        columns |= {"off": frame.days.off[..., dates], "off-1d": frame.days.off[..., dates - 1]}
        for name, values in frame.weather.items():
            columns[f"weather {name}"] = values[..., targets]
            columns[f"daily rise of {name}"] = values[..., targets] - values[..., targets - day]
            columns[f"rise of {name}"] = values[..., targets] - values[..., origins - 1]
        return guess, columns

    def _lags(self, origins: np.ndarray, today: np.ndarray, this_week: np.ndarray) -> Block:
        load, day, hour, last = self._load, self._day, self._hour, origins - 1
        lags = {
            **load.same_time("target", today),
            **{f"target_weekday-{k}d": load.at(this_week - k * day) for k in (0, 1, 7, 14)},
            **load.same_time("last-1d", last - day),
            **{f"last-{k}d": load.at(last - k * day) for k in (7, 8, 14, 21)},
            **{f"target{k:+}h": load.at(np.minimum(today + k * hour, last)) for k in (-1, 1, 2)},
            **{f"last-{k}": load.at(last - k) for k in sorted({1, 2, 3, hour, 2 * hour, 3 * hour})},
            **{f"2h_mean-{k}h": load.mean(origins - k * hour, 2 * hour) for k in range(4, min(24, day), 2)},
            **{f"day_mean-{k}d": load.mean(origins - k * day, day) for k in (0, 1, 6, 7)},
            "week_mean": load.mean(origins, 7 * day),
        }
        anchor = load.at(last)
        return {name: column - anchor for name, column in lags.items()}

    def _departures(self, origins: np.ndarray, today: np.ndarray, this_week: np.ndarray) -> Block:
        departure, day, hour, last = self._departure, self._day, self._hour, origins - 1
        away = {
            **departure.same_time("target", today),
            "target_weekday": departure.at(this_week),
            "last-1d": departure.at(last - day),
            "last-1d_7d_mean": departure.daily(last - day, 7),
            **{f"last-{k}": departure.at(last - k) for k in sorted({1, 2, hour, 2 * hour})},
            "4h_mean-3h": departure.mean(origins - 3 * hour, 4 * hour),
            **{f"{k}d_mean": departure.mean(origins, k * day) for k in (1, 7, 21)},
        }
        anchor = departure.at(last)
        return {name: column - anchor for name, column in away.items()}

    def _weather_changes(self, origins: np.ndarray, targets: np.ndarray, today: np.ndarray) -> Block:
        """They let each hour and season correct the normal load's response, in the heat otherwise than in the cold."""
        baseline, changes = self._frame.baseline, {}
        assert baseline.normal
        for name, weather in self._weather.items():
            mean, spread = baseline.normal.weather[name][:2]
            height = np.clip(
                (self._frame.weather[name][..., targets] - mean) / spread, -_MOST_SPREADS, _MOST_SPREADS
            )
            before = {
                "1d": weather.at(targets - self._day),
                "7d_mean": weather.daily(today, 7),
                "last": weather.at(origins - 1),
            }
            for since, value in before.items():
                change = (weather.at(targets) - value) * np.float32(_WEATHER_GAIN * baseline.unit / spread)
                changes[f"change from {since} of {name}"] = change
                changes[f"height * change from {since} of {name}"] = change * height.astype(np.float32)
        return changes

    def _normal_changes(self, origins: np.ndarray, targets: np.ndarray, today: np.ndarray) -> Block:
        """How the normal load moves, and how much of the last departures was the weather forecast's error."""
        (normal, missed), day, hour = self._normals, self._day, self._hour
        before = {f"in_{hours}h": normal.at(targets - hours * day // 24) for hours in (6, 48, 168)}
        before["over_day_mean"] = normal.mean(targets, day)
        return {
            **{f"normal_rise_{name}": normal.at(targets) - value for name, value in before.items()},
            **missed.same_time("missed_target", today),
            **{f"missed_{k}d_mean": missed.mean(origins, k * day) for k in (1, 7, 21)},
            "missed_last": missed.at(origins - 1),
            "missed_last-1d_7d_mean": missed.daily(origins - 1 - day, 7),
            "missed_4h_mean-3h": missed.mean(origins - 3 * hour, 4 * hour),
        }

    @cached_property
    def _normals(self) -> list["_Lags"]:
        return [_Lags(values, self._day) for values in (self._frame.normal, self._frame.missed)]


def _shared(slots: np.ndarray) -> np.ndarray:
    """Just the first row of `slots` by group and row if all groups have the same, so that its inputs are made once."""
    return slots[:1] if slots.ndim == 2 and (slots == slots[0]).all() else slots


def _crossed(first: Block, second: Block) -> Block:
    return {f"{a} * {b}": first[a] * second[b] for a in first for b in second}


def running_sums(values: np.ndarray) -> np.ndarray:
    """Along the last axis, the sum of the values before each place, and then of all."""
    return np.concatenate([np.zeros((*values.shape[:-1], 1)), np.cumsum(values, -1)], -1)


def as_matrix(columns: Collection[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """`columns` that broadcast to `shape`, as float32 along a new last axis but one."""
    matrix = np.empty((*shape[:-1], len(columns), shape[-1]), np.float32)
    for place, column in enumerate(columns):
        matrix[..., place, :] = column
    return matrix


class _Lags:
    """Values and means of one series as float32, about its first so that their differences stay exact enough."""

    def __init__(self, values: np.ndarray, per_day: int) -> None:
        values, self._per_day, others = values - values[..., :1], per_day, values.shape[:-1]
        self._values, self._sums = values.astype(np.float32), running_sums(values)
        by_day = np.cumsum(values.reshape(*others, -1, per_day), -2).reshape(values.shape)
        self._daily_sums = np.concatenate([np.zeros((*others, per_day)), by_day], -1)

    def at(self, slots: np.ndarray) -> np.ndarray:
        return self._values.take(slots, -1)

    def mean(self, stops: np.ndarray, count: int) -> np.ndarray:
        """Of the `count` slots before each stop."""
        return ((self._sums.take(stops, -1) - self._sums.take(stops - count, -1)) / count).astype(np.float32)

    def daily(self, slots: np.ndarray, days: int) -> np.ndarray:
        """Of each slot and the same time on the days before it, `days` in all."""
        sums, stops = self._daily_sums, slots + self._per_day
        return ((sums.take(stops, -1) - sums.take(stops - days * self._per_day, -1)) / days).astype(
            np.float32
        )

    def same_time(self, name: str, slots: np.ndarray) -> Block:
        """The slots, the day before them, and their time of day's mean over one week and three."""
        single = {name: self.at(slots), f"{name}-1d": self.at(slots - self._per_day)}
        return single | {f"{name}_{days}d_mean": self.daily(slots, days) for days in (7, 21)}
