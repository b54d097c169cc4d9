"""The random choices behind each path: its weather year, its shift in days, its block of errors and its trend.

A *path* is one simulated future of a load. All series of a run share these choices, so their peaks coincide as they did
in the past. A path's weather starts in one past year and goes on through the years after it, back to the oldest once it
reaches the end. Its errors run through the past in the same way, but from another year. This is a circular block
bootstrap.

Days are counted from 1970-01-01.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting.models.families.scenarios.growth import MAX_CHANGES
from forecasting.models.families.scenarios.seasons import YEAR_DAYS

_WEEK_DAYS = 7
_SHIFT_YEAR_DAYS = 70
"""The largest shift of the weather is this divided by the number of years, since few years need more variety."""
_SHIFT_LIMITS = (7, 21)
_SHIFT_DAYS_WITHOUT_WEATHER = 30
_ERROR_SHIFT_DAYS = 14
_SPARE_DAYS = 31
"""So few days beyond a whole number of years don't count as a further year."""


def count_years(day_count: float) -> int:
    """Return the number of years that `day_count` consecutive days touch, which is at least 1."""
    return max(math.ceil((day_count - _SPARE_DAYS) / YEAR_DAYS), 1)


class Blocks(NamedTuple):
    """The choice of past days for each path. Each array has the shape (paths,).

    Attributes
    ----------
    stop_day, year_count : int
        The past is this many years, up to that day.
    years_back : numpy.ndarray
        The year in which each path starts, from 0 for the newest.
    shifts : numpy.ndarray
        The days by which each path is ahead of the same date in that year.
    substitutes : numpy.ndarray
        A number from 0 up to 1 that chooses another year, for a day that a series lacks.
    keeps_weekdays : bool
        Whether each day is taken from a day with the same weekday.
    """

    stop_day: int
    year_count: int
    years_back: np.ndarray
    shifts: np.ndarray
    substitutes: np.ndarray
    keeps_weekdays: bool

    def find_past_days(self, days: np.ndarray) -> np.ndarray:
        """Return the past day that each path takes for each of `days`, in the shape (paths, days)."""
        years_ahead = (days - self.stop_day) // YEAR_DAYS
        years_apart = years_ahead + 1 + (self.years_back[:, None] - years_ahead) % self.year_count
        return days - self._round_days(YEAR_DAYS * years_apart - self.shifts[:, None])

    def find_rows(self, days: np.ndarray, first_day: int, is_known: np.ndarray) -> np.ndarray:
        """Return the row of a series' table that each path takes for each of `days`, in the shape (paths, days).

        The table starts on `first_day`, and `is_known` marks the rows that it has. In place of any other row, a path
        takes the same date of a year that has it. The row is -1 if there is no such year.
        """
        rows = self.find_past_days(days) - first_day
        wanted_rows = np.arange(rows.min(), rows.max() + 1)
        max_years_apart = self.year_count + count_years(len(is_known))
        offsets = self._round_days(YEAR_DAYS * np.arange(-max_years_apart, max_years_apart + 1))
        # This has a line for each wanted row, and a column for each year. The middle column is the row itself.
        candidates = wanted_rows[:, None] + offsets
        is_inside = (candidates >= 0) & (candidates < len(is_known))
        is_usable = is_inside & is_known[np.where(is_inside, candidates, 0)]

        usable_first = np.sort(np.where(is_usable, candidates, -1), axis=1)[:, ::-1]
        lines = rows - wanted_rows[0]
        choices = (self.substitutes[:, None] * is_usable.sum(1)[lines]).astype(int)
        return np.where(is_usable[lines, max_years_apart], rows, usable_first[lines, choices])

    def _round_days(self, days: np.ndarray) -> np.ndarray:
        unit = _WEEK_DAYS if self.keeps_weekdays else 1
        return unit * np.rint(days / unit).astype(int)


@dataclass(frozen=True)
class Sampling:
    """The choices of all paths, which follow from these few numbers.

    Attributes
    ----------
    stop_day : int
        The day after the history.
    weather_years, error_years : int
        How many years before it have weather, and errors of the model.
    has_weather : bool
        False if the load's own years stand in for the weather. They then keep their weekdays, as errors do.
    """

    stop_day: int
    weather_years: int
    error_years: int
    has_weather: bool
    path_count: int
    seed: int = 0

    @property
    def max_shift_days(self) -> int:
        """The most days by which a weather year is shifted, either way."""
        if not self.has_weather:
            return _SHIFT_DAYS_WITHOUT_WEATHER
        return int(np.clip(_SHIFT_YEAR_DAYS // self.weather_years, *_SHIFT_LIMITS))

    @cached_property
    def weather(self) -> Blocks:
        """The days whose weather each path has."""
        return self._draw_blocks(0, self.weather_years, self.max_shift_days, not self.has_weather)

    @cached_property
    def errors(self) -> Blocks:
        """The days whose errors each path has."""
        return self._draw_blocks(1, self.error_years, _ERROR_SHIFT_DAYS, keeps_weekdays=True)

    @cached_property
    def error_versions(self) -> np.ndarray:
        """Which of the two versions of those errors each path has, as 0 or 1."""
        return self._make_generator(2).permutation(self.path_count) % 2

    @cached_property
    def trend_normals(self) -> np.ndarray:
        """The random numbers of `Growth.simulate`. Each has its mirror image in another path, so their mean is 0."""
        generator = self._make_generator(3)
        half = generator.standard_normal((2, math.ceil(self.path_count / 2), MAX_CHANGES + 1))
        return generator.permutation(np.concatenate([half, -half], axis=1)[:, : self.path_count], axis=1)

    def _draw_blocks(self, stream: int, year_count: int, max_shift_days: int, keeps_weekdays: bool) -> Blocks:
        """Sample by strata: give every year equally many paths, and spread the shifts of each year evenly."""
        generator = self._make_generator(stream)
        order = generator.permutation(self.path_count)
        shifts = np.linspace(-max_shift_days, max_shift_days, self.path_count)[order]
        substitutes = generator.permutation(self.path_count) / self.path_count
        return Blocks(self.stop_day, year_count, order % year_count, shifts, substitutes, keeps_weekdays)

    def _make_generator(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, stream])
