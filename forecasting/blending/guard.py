"""The last check on a forecast: is it anywhere near what the series has done before?"""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from forecasting.blending.combination import Combination, Weighing
from forecasting.blending.ledger import Ledger, fading, mean_of_known, median_of_known
from forecasting.series.grid import Grid

_YEAR_DAYS, _RARE_DAYS, _LEAST_DAYS = 366, 3, 7
# The room for a true record: this share of the range that was seen, or of its largest size if that is more.
_ROOM_OF_RANGE, _ROOM_OF_SIZE, _LEAST_ROOM = 0.5, 0.25, 1e-6
_SAFE_SEASONS = ((1, 0), (7, 0), (7, 7))
"""Days that are repeated, and the days from their end to the cutoff."""
# A member is far off when it is so many times as far from the middle as is usual, and this share of the range.
_FAR_TIMES, _FAR_SHARE = 6.0, 0.1
_BIAS_SHARE, _BIAS_HALF_LIFE = 0.35, 0.25


@dataclass(frozen=True)
class Precedent:
    """What a series had done before each origin. The arrays have a row for each.

    Attributes
    ----------
    low, high : numpy.ndarray
        Its range over a year, less the three most extreme days at each end, so that no one fault sets them.
    safe : numpy.ndarray
        A forecast without a fit: the median of the same time on the last day, and one and two weeks ago.
    """

    low: np.ndarray
    high: np.ndarray
    safe: np.ndarray

    @classmethod
    def of(cls, grid: Grid, cutoffs: np.ndarray, leads: np.ndarray) -> Self:
        """Before each slot of `cutoffs`, for targets that lie `leads` after it."""
        per_day, ends = grid.clock.per_day, np.clip(cutoffs - grid.start, 1, len(grid.load))[:, None]
        days, whole_days = np.arange(0, len(grid.load), per_day), np.maximum(ends // per_day - 1, 0)
        low, high = (
            sign * _highest(np.fmax.reduceat(sign * grid.load, days), whole_days) for sign in (-1, 1)
        )
        places = (
            ends - (span + before) * per_day + leads % (span * per_day) for span, before in _SAFE_SEASONS
        )
        one, two, three = (grid.load[np.maximum(place, 0)] for place in places)
        safe = np.clip(three, np.minimum(one, two), np.maximum(one, two))
        return cls(low, high, np.clip(safe, low, high))

    def rules_out(self, forecasts: np.ndarray) -> np.ndarray:
        """Whether each origin's `forecasts`, along the last axis, have a value far outside the range."""
        size = np.maximum(np.abs(self.low), np.abs(self.high))
        room = np.maximum(_ROOM_OF_RANGE * (self.high - self.low), _ROOM_OF_SIZE * size) + _LEAST_ROOM
        return ((forecasts < self.low - room) | (forecasts > self.high + room)).any(-1)


class GuardedCombination(Combination):
    """A combination that stays between its members, leaves out one that is far off, and gives way if all are."""

    # Beside members that know the weather, the weights of those that don't would be noise.
    _weighing: ClassVar[Weighing] = Weighing(shrinkage=0.05, worst=2.0, half_life=0.5, evening=0.5)

    def guarded(
        self, members: np.ndarray, actual: np.ndarray, ledger: Ledger, precedent: Precedent
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The forecast by origin and step; and by origin, whether a member was left out, and whether all were.

        `members` is by member, origin and step, and `actual` is laid out as the `ledger` says.
        """
        is_far = precedent.rules_out(members) | _stands_apart(members, precedent)
        kept = np.where(is_far[:, :, None], np.nan, members)
        combined = self.combine(kept.reshape(len(kept), *actual.shape), actual, ledger)
        forecast = np.clip(combined.reshape(kept.shape[1:]), np.fmin.reduce(kept), np.fmax.reduce(kept))
        gives_way = is_far.any(0) & np.isnan(kept).all((0, 2))
        return np.where(gives_way[:, None], precedent.safe, forecast), is_far.any(0) & ~gives_way, gives_way

    def _corrected(self, members: np.ndarray, actual: np.ndarray, ledger: Ledger, rows: int) -> np.ndarray:
        """Less a part of each one's recent bias at that step, which grows as a fit ages. No wild error can steer it."""
        errors, weights = (actual - members).swapaxes(0, 1), fading(rows, rows * _BIAS_HALF_LIFE)
        sizes = np.abs(errors)
        daily = np.moveaxis(ledger.recent(mean_of_known(sizes, 2), rows), 2, 0)
        size = np.minimum(ledger.mean(sizes, weights), 2 * median_of_known(daily)[..., None])
        bias = np.nan_to_num(_BIAS_SHARE * size * ledger.mean(np.sign(errors), weights))
        return members + bias.swapaxes(0, 1)


def _stands_apart(members: np.ndarray, precedent: Precedent) -> np.ndarray:
    """By member and origin. The safe forecast has a vote too, so that two against two is no tie."""
    voters = np.concatenate([members, precedent.safe[None]])
    distances = mean_of_known(np.abs(voters - median_of_known(voters)), 2)
    usual = median_of_known(distances)
    return distances[:-1] > np.maximum(
        _FAR_TIMES * usual, _FAR_SHARE * (precedent.high - precedent.low)[:, 0] + _LEAST_ROOM
    )


def _highest(daily: np.ndarray, days: np.ndarray) -> np.ndarray:
    """After each of `days`, the highest of a year but for its rarest days. In the first week, no bound."""
    years = sliding_window_view(np.append(np.full(_YEAR_DAYS - 1, -np.inf), daily), _YEAR_DAYS)
    first = days.min()
    highest = np.partition(years[first : days.max() + 1], -1 - _RARE_DAYS)[:, -1 - _RARE_DAYS][days - first]
    return np.where(days >= _LEAST_DAYS - 1, highest, np.inf)
