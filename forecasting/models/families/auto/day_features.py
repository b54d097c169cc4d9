"""The features of the model `auto-similar-days`, which all come from the last six weeks of load.

A *day* here is a block of 24 hours, counted back from the origin, and its *age* is 0 for the last. A *profile* has a
value for each time of day. The *usual* profile is a weighted median over the recent days of one type: working days or
days off. A *residual* is the load less that profile, and the *scale* is the residuals' mean size.

A forecast is the usual profile, plus a weighted sum of *corrections*, such as the last residual. The *context*, such as
the lead and how long residuals have tended to last, decides their weights. Neither depends on the load's unit.

The first axis of every array is for the origins of a batch. The model's weights were trained on exactly these
features, so any change here needs `benchmarks/train_similar_days.py` to be run again.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

DAY_COUNT = 42
FILLED_WEIGHT = 0.02
"""A value that was filled in counts this much, beside 1 for a reading."""

_AGES = np.arange(DAY_COUNT)[:, None]
_OTHER_TYPE_WEIGHT = 0.03
"""A day of the other type counts this much, so that a series of a few days has a profile for both."""
_MAX_RESIDUAL_SCALES = 6
_TINY = 1e-300


class RecentDays(NamedTuple):
    """The days before each origin, in arrays of the shape (origins, `DAY_COUNT`, slots of a day), newest day first.

    `weights` is 1 for a reading, `FILLED_WEIGHT` for a filled value, and 0 before the series began. `is_off` marks
    weekends and holidays.
    """

    load: np.ndarray
    weights: np.ndarray
    is_off: np.ndarray


class DayFeatures(NamedTuple):
    """What the model reads for each step to forecast.

    Attributes
    ----------
    usual : numpy.ndarray of shape (origins, steps)
        The usual profile, in the load's unit.
    scale : numpy.ndarray of shape (origins, 1)
        The scale, in the load's unit.
    corrections, context : numpy.ndarray of shape (origins, steps, features)
        The corrections are in units of the scale.
    """

    usual: np.ndarray
    scale: np.ndarray
    corrections: np.ndarray
    context: np.ndarray


def arrange_in_days(values: np.ndarray, slots_per_day: int) -> np.ndarray:
    """Turn the values before each origin, of the shape (origins, slots), into days, with zeros before the first."""
    kept = values[:, -DAY_COUNT * slots_per_day :]
    padded = np.zeros((len(values), DAY_COUNT * slots_per_day), values.dtype)
    padded[:, -kept.shape[1] :] = kept
    return np.ascontiguousarray(padded.reshape(len(values), DAY_COUNT, slots_per_day)[:, ::-1])


def build_day_features(days: RecentDays, target_is_off: np.ndarray) -> DayFeatures:
    """Return the features of the steps from each origin on. `target_is_off` has the shape (origins, steps)."""
    builder = _FeatureBuilder(days, target_is_off)
    corrections = (
        _stack([*builder.list_other_profiles(), *builder.list_residuals()]) / builder.scale[..., None]
    )
    return DayFeatures(builder.usual, builder.scale, corrections, _stack(builder.list_context()))


class _FeatureBuilder:
    """The arrays that the features share. Each feature has the shape (origins, steps), or broadcasts to it."""

    def __init__(self, days: RecentDays, target_is_off: np.ndarray) -> None:
        self._days = days
        self._target_is_off = target_is_off
        self._slots_per_day = days.load.shape[2]
        self._steps = np.arange(target_is_off.shape[1])
        self._columns = self._steps % self._slots_per_day  # The place of each step in a profile.
        self._sorted_ages = np.argsort(days.load, axis=1, kind="stable")
        self._sorted_days = RecentDays(*(np.take_along_axis(values, self._sorted_ages, 1) for values in days))

        # These profiles have a first axis for the two types of day.
        self._lower, self._profiles, self._upper = self._average_by_type(
            10, [(0.05, 0.35), (0.35, 0.65), (0.65, 0.95)]
        )
        self.usual = self._pick_by_type(self._profiles)
        working_profile, off_profile = self._profiles[:, :, None]
        self._residuals = (days.load - np.where(days.is_off, off_profile, working_profile)) * (
            days.weights > 0
        )

        self._recency = days.weights * 0.5 ** (_AGES / 14)
        total_weights = self._recency.sum(1) + _TINY
        self._spreads = (np.abs(self._residuals) * self._recency).sum(1) / total_weights
        self._mean_load = _mean((np.abs(days.load) * self._recency).sum(1) / total_weights) + _TINY
        self.scale = _mean(self._spreads) + 0.01 * self._mean_load
        scaled = np.clip(self._residuals / self.scale[..., None], -_MAX_RESIDUAL_SCALES, _MAX_RESIDUAL_SCALES)
        self._scaled_residuals = scaled * (days.weights == 1)

        # These weights have the shape (origins, days, steps).
        has_same_type = days.is_off[:, :, self._columns] == target_is_off[:, None]
        self._same_type_weights = days.weights[:, :, self._columns] * has_same_type
        is_same_weekday = (_AGES + 1 + self._steps // self._slots_per_day) % 7 == 0
        self._weekday_weights = self._same_type_weights * is_same_weekday * 0.5 ** (_AGES / 28)

    def list_other_profiles(self) -> list[np.ndarray]:
        """Return how far other plausible forecasts lie above the usual profile."""
        (recent,) = self._average_by_type(2.5, [(0.25, 0.75)])
        (any_type,) = self._average_ranks(self._weigh_sorted(10), [(0.35, 0.65)])
        (recent_any_type,) = self._average_ranks(self._weigh_sorted(2), [(0.25, 0.75)])
        by_type = [self._lower, self._upper, recent, self._smooth(self._profiles, 1), self._smooth(recent, 1)]
        for_all_types = [any_type, recent_any_type, self._smooth(any_type, 1)]
        forecasts = [
            *map(self._pick_by_type, by_type),
            *(profile[:, self._columns] for profile in for_all_types),
            self._days.load[:, 0, -1:],
        ]
        return [forecast - self.usual for forecast in forecasts]

    def list_residuals(self) -> list[np.ndarray]:
        """Return the residuals that may come again: those of the same weekday, the last days and the last hours."""
        residuals = self._residuals
        clipped = self._scaled_residuals * self.scale[..., None]
        weekday_total = (
            self._weekday_weights.sum(1) + 0.5
        )  # The half shrinks the mean of a few weeks towards zero.
        on_same_weekday = [
            (values * self._weekday_weights).sum(1) / weekday_total
            for values in (
                clipped[..., self._columns],
                self._smooth(clipped, 2)[..., self._columns],
                _mean(clipped),
            )
        ]
        last_day = residuals[:, 0]
        profiles = [
            last_day,
            self._smooth(last_day, 2),
            self._smooth(residuals[:, 1], 2),
            self._smooth(self._average_days_after_like_ones(), 1),
            (residuals * self._days.weights).sum(1) / (self._days.weights.sum(1) + _TINY),
        ]
        last_hours = [_mean(last_day[:, -self._count_slots(hours) :]) for hours in (0, 1.5, 4, 10, 24)]
        levels = [
            np.median(last_day, axis=1, keepdims=True),
            _mean(residuals[:, 1]),
            _mean(residuals[:, 2:7].mean(2)),
        ]
        # A load that has lately been lower or higher may swing less or more over the day, too.
        growth = np.clip(_mean(last_day) / self._mean_load, -1, 1)
        swing = growth * (self.usual - _mean(self._profiles[0]))
        return [
            *on_same_weekday,
            *(profile[:, self._columns] for profile in profiles),
            *last_hours,
            *levels,
            swing,
        ]

    def list_context(self) -> list[np.ndarray]:
        """Return the features that say which corrections to trust. Each is of the order of 1."""
        days = self._days
        lead_hours = (self._steps + 1) * 24 / self._slots_per_day
        lead = [0.5 ** (lead_hours / half_life) for half_life in (1.5, 6, 24, 96)]
        day_count = days.weights.mean(2).sum(1, keepdims=True)
        history = [
            np.log1p(day_count) / 2 - 1,
            3 / (day_count + 1),
            1 / (self._same_type_weights.sum(1) + 1),
            1 / (self._weekday_weights.sum(1) + 1),
            _mean(days.weights[:, 0]) - 1,
            np.full((1, 1), np.log(24 / self._slots_per_day) / 3),
        ]
        day_types = [
            self._target_is_off,
            self._target_is_off != days.is_off[:, 0, -1:],
            self._target_is_off != days.is_off[:, 0, self._columns],
            np.log(_mean(np.abs(self._profiles[1] - self._profiles[0])) / self.scale + 0.2),
        ]
        sizes = np.abs(self._scaled_residuals).mean(2)
        noise = [
            np.log(self.scale / self._mean_load + 0.01) / 2 + 1,
            np.log(self._spreads[:, self._columns] / self.scale + 0.1),
            np.log(self._spreads[:, -1:] / self.scale + 0.1),
            np.log(sizes[:, :1] + 0.2),
            np.log(_mean(sizes[:, :4]) + 0.2),
            np.clip(self.usual / self._mean_load, -3, 3) - 1,
        ]
        return [*lead, *history, *day_types, *noise, *self._list_persistence()]

    def _list_persistence(self) -> list[np.ndarray]:
        """Return the residuals' autocorrelations over 1, 6, 24 and 168 hours, and two measures of their daily means."""
        weighted = self._scaled_residuals * np.sqrt(self._recency)
        in_time_order = weighted[:, ::-1].reshape(len(weighted), -1)
        correlations = [_correlate(in_time_order, self._count_slots(hours)) for hours in (1, 6, 24, 168)]
        daily_means = weighted.mean(2)
        mean_size = _mean(np.abs(daily_means)) / (_mean(np.sqrt(self._recency).mean(2)) + _TINY)
        return [*correlations, _correlate(daily_means * np.sqrt(self._slots_per_day), 1), mean_size]

    def _average_days_after_like_ones(self) -> np.ndarray:
        """Return the mean residuals of the days whose eve was like the last day, above all in its last four hours."""
        differences = np.abs(self._scaled_residuals[:, 1:] - self._scaled_residuals[:, :1])
        distances = differences.mean(2) + differences[..., -self._count_slots(4) :].mean(2)
        has_eve = self._days.weights[:, 1:].mean(2) > 0.5
        likeness = np.exp(-1.5 * (distances - distances.min(1, keepdims=True))) * has_eve
        weights = likeness[..., None] * self._recency[:, :-1]
        return (self._residuals[:, :-1] * weights).sum(1) / (weights.sum(1) + 0.02)

    def _average_by_type(self, half_life_days: float, bands: Sequence[tuple[float, float]]) -> np.ndarray:
        """Return `_average_ranks` for working days and for days off, as (bands, 2, origins, slots of a day)."""
        weights = self._weigh_sorted(half_life_days)
        profiles = [
            self._average_ranks(
                weights * np.where(self._sorted_days.is_off == is_off, 1, _OTHER_TYPE_WEIGHT), bands
            )
            for is_off in (False, True)
        ]
        return np.stack(profiles, axis=1)

    def _weigh_sorted(self, half_life_days: float) -> np.ndarray:
        return self._sorted_days.weights * (0.5 ** (_AGES[:, 0] / half_life_days))[self._sorted_ages]

    def _average_ranks(self, weights: np.ndarray, bands: Sequence[tuple[float, float]]) -> np.ndarray:
        """Return for each band the profile of the mean load between those two weighted quantiles over the days."""
        ranks = weights.cumsum(1)
        ranks /= ranks[:, -1:] + _TINY
        profiles = []
        for low, high in bands:
            shares = np.diff(ranks.clip(low, high), axis=1, prepend=low) / (high - low)
            profiles.append((self._sorted_days.load * shares).sum(1))
        return np.stack(profiles)

    def _pick_by_type(self, profiles: np.ndarray) -> np.ndarray:
        return np.where(self._target_is_off, profiles[1][:, self._columns], profiles[0][:, self._columns])

    def _smooth(self, profiles: np.ndarray, hours: float) -> np.ndarray:
        """Average along the time of day with a Gaussian kernel, whose standard deviation is `hours`."""
        from scipy.ndimage import gaussian_filter1d

        return gaussian_filter1d(profiles, hours * self._slots_per_day / 24, mode="wrap")

    def _count_slots(self, hours: float) -> int:
        return max(1, round(hours * self._slots_per_day / 24))


def _mean(values: np.ndarray) -> np.ndarray:
    """Return the mean along the last axis, which is kept."""
    return values.mean(-1, keepdims=True)


def _correlate(values: np.ndarray, lag: int) -> np.ndarray:
    """Return the autocorrelation of each row at `lag`, shrunk towards zero where the row has few values."""
    return (values[:, lag:] * values[:, :-lag]).sum(1, keepdims=True) / (
        (values**2).sum(1, keepdims=True) + 1
    )


def _stack(features: Sequence[np.ndarray]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*features), axis=-1, dtype=float)
