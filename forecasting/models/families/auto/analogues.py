"""A second opinion where there is weather: a kernel ridge regression from one origin a day to its whole horizon.

The ridges add up the effect of each input. This sees a day's weather as a whole, beside that of like days in like
seasons, so it errs on other days than they do.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from forecasting.models.contract import Setup, Storable
from forecasting.models.families.auto.days import SLOWEST_WAVES
from forecasting.models.families.auto.frame import REACH_DAYS, Frame
from forecasting.models.families.auto.inputs import running_sums

_LEAST_DAYS, _FULL_DAYS, _MOST_SHARE = 300, 900, 0.45
_MOST_DAYS_AHEAD, _LEAST_OBSERVED = 2, 0.9
_CENTRES, _WIDTH, _BY_DAYS_OFF = 256, 2.0, 0.1
_PENALTY, _HALF_LIFE_DAYS, _HUBER_MEDIANS = 0.012, 1500, 1.5
# The weights of the columns. In the likeness of days: the weather of the horizon, of the day before it, and as it
# was reported on the two days and the week before the origin; and the season.
_WEATHER_WEIGHTS, _SEASON_WEIGHT = (2.2, 1.3, 0.9, 0.55, 0.9), 0.7
_LAG_WEIGHT, _FLAG_WEIGHT, _LINEAR_WEIGHT = 0.1, 0.1, 0.06


@dataclass(frozen=True, kw_only=True)
class Analogues(Storable):
    """Nystroem's approximation, on evenly spaced days as `centres`. `share` is its part in the forecast."""

    centres: np.ndarray
    coefficients: np.ndarray
    share: float

    @classmethod
    def fit(cls, frame: Frame, setup: Setup, has_weather: np.ndarray) -> Self | None:
        """None unless origins are whole days apart, the horizon is short, and about a year `has_weather`."""
        day = frame.per_day
        if setup.every % day or setup.steps - setup.gap > _MOST_DAYS_AHEAD * day:
            return None
        origins = np.arange(frame.origin, frame.first + REACH_DAYS * day, -day)
        targets = origins[origins + setup.steps <= frame.origin, None] + np.arange(setup.gap, setup.steps)
        targets = targets[(frame.observed & has_weather)[targets].mean(1) >= _LEAST_OBSERVED]
        if len(targets) < _LEAST_DAYS:
            return None
        origins = targets[:, 0] - setup.gap
        like, linear, level = _rows(frame, origins, setup)
        centres = like[np.linspace(0, len(like) - 1, _CENTRES).astype(int)].astype(np.float32)
        x, y = np.hstack([_likeness(like, centres), linear]), frame.load[targets] - level
        penalties = np.eye(x.shape[1])
        penalties[:_CENTRES, :_CENTRES] = _likeness(centres, centres) + 1e-6 * np.eye(_CENTRES)
        weights = usual = 0.5 ** ((frame.origin - origins) / day / _HALF_LIFE_DAYS)
        for _ in range(2):  # The second time with Huber's weights.
            rows = x * (root := np.sqrt(weights)[:, None])
            coefficients = np.linalg.solve(rows.T @ rows + _PENALTY * penalties, rows.T @ (y * root))
            errors = np.abs(y - x @ coefficients).mean(1) + 1e-12
            weights = usual * np.minimum(1, _HUBER_MEDIANS * np.median(errors) / errors)
        share = _MOST_SHARE * min(1, len(targets) / _FULL_DAYS)
        return cls(centres=centres, coefficients=coefficients, share=share)

    def blended(self, forecast: np.ndarray, frame: Frame, setup: Setup) -> np.ndarray:
        """The `forecast` from each origin of a stacked `frame`, with its share in the horizon."""
        like, linear, level = _rows(frame, np.array([frame.origin]), setup)
        x = _joined([_likeness(like[:, 0], self.centres)[:, None], linear])
        own, later = (x @ self.coefficients + level)[:, 0], forecast[:, setup.gap :]
        return _joined([forecast[:, : setup.gap], self.share * own + (1 - self.share) * later])


def _rows(frame: Frame, origins: np.ndarray, setup: Setup) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The columns that say which days are alike, those that count linearly, and the level that load is taken from."""
    days, day, baseline = frame.days, frame.per_day, frame.baseline
    first, last = ((origins + lead) // day for lead in (setup.gap, setup.steps - 1))
    weather, load = _weather(frame, origins, setup), partial(_means, running_sums(frame.load), origins)
    season = [_SEASON_WEIGHT * days.waves[wave][..., first] for wave in SLOWEST_WAVES]
    level, week_ago = load(-21 * day, 0, 1), min(setup.gap % (7 * day) - 7 * day, -day)
    shapes = [load(-(back + 1) * day, -back * day, 8) for back in range(21)]
    lags = [load(-1, 0, 1), load(-day // 3, 0, 8), load(-4 * day // 3, -day // 3, 12)]
    lags += [
        load(week_ago, week_ago + day, 6),
        sum(shapes[1:7], shapes[0]) / 7,
        sum(shapes[1:], shapes[0]) / 21,
    ]
    heights = _joined([_joined(lags) - level, level - baseline.level]) / baseline.unit
    flags = [flag[..., first] / 2 + flag[..., last] / 2 for flag in days.flags.values()]
    flags += [days.flags["weekday_holiday"][..., first - back] for back in (2, 7)]
    linear = _joined([_LAG_WEIGHT * heights, _FLAG_WEIGHT * np.stack(flags, -1), _LINEAR_WEIGHT * weather])
    return _joined([weather, np.stack([*season, days.off[..., first]], -1)]), linear, level


def _weather(frame: Frame, origins: np.ndarray, setup: Setup) -> np.ndarray:
    assert frame.baseline.normal
    day, columns = frame.per_day, []
    for name, (mean, spread, *_) in frame.baseline.normal.weather.items():
        coming, reported = (
            partial(_means, running_sums((one[name] - mean) / spread), origins)
            for one in (frame.weather, frame.reported)
        )
        spans = [coming(setup.gap, setup.steps, 4), coming(setup.gap - day, setup.gap, 2)]
        spans += [reported(-day, 0, 1), reported(-2 * day, -day, 1), reported(-7 * day, 0, 1)]
        columns += [
            one * weight / np.sqrt(one.shape[-1]) for one, weight in zip(spans, _WEATHER_WEIGHTS, strict=True)
        ]
    return _joined(columns) / np.sqrt(len(frame.weather))


def _means(sums: np.ndarray, origins: np.ndarray, start: int, stop: int, parts: int) -> np.ndarray:
    """Of equal parts of the slots from `start` to `stop` after each origin, from their running `sums`."""
    edges = np.array(sorted({int(start + part * (stop - start) / parts) for part in range(parts + 1)}))
    return np.diff(sums[..., origins[:, None] + edges]) / np.diff(edges)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    return np.concatenate(parts, -1)


def _likeness(rows: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """A Gaussian kernel, which is a little higher between days off. The last column marks those."""
    from scipy.spatial.distance import cdist

    near = np.exp(-cdist(rows[:, :-1], centres[:, :-1], "sqeuclidean") / (2 * _WIDTH) ** 2)
    return near * (1 + _BY_DAYS_OFF * np.outer(rows[:, -1], centres[:, -1]))
