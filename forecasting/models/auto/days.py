"""What the calendar says of each day."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.contract import Ahead

YEAR_DAYS = 365.25
_MARGIN = 2


@dataclass(frozen=True)
class Days:
    """Columns by day, from the day number `first` on. Each block has the shape (column, day)."""

    first: int
    weekday: np.ndarray
    off: np.ndarray
    special: np.ndarray
    annual: np.ndarray

    @classmethod
    def between(cls, first: int, stop: int, ahead: Ahead) -> Self:
        """The days from `first` up to `stop`."""
        clock = ahead.setup.clock
        days = np.arange(first - _MARGIN, stop + _MARGIN)
        slots, dates = days * clock.per_day, days.astype("datetime64[D]")
        weekdays, holidays, minors = (
            clock.weekday(slots),
            ahead.is_holiday(slots),
            ahead.is_holiday(slots, minor=True),
        )
        offs = (weekdays >= 5) | holidays

        def at(values: np.ndarray, shift: int = 0) -> np.ndarray:
            return values[_MARGIN + shift : len(days) - _MARGIN + shift]

        weekday, holiday, off = at(weekdays), at(holidays), at(offs)
        weekend, work = weekday >= 5, ~off
        # Days from the nearest 1 January, since the turn of the year has a shape of its own in most markets.
        turn = at(days - (dates + 183).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64))
        summer = at(ahead.is_summer_time(slots))
        special = [
            *(summer, summer & off),
            *(holiday & ~weekend, *(holiday & (weekday == day) for day in (0, 4, 5, 6))),
            *(at(minors) & ~weekend, at(minors, -1) & work),
            *(at(holidays, shift) & work for shift in (-2, -1, 1)),
            work & at(offs, -1) & at(offs, 1),
            *(weekend & (at(holidays, side) | at(holidays, 2 * side)) for side in (-1, 1)),
            *(turn == day for day in (-8, -7, -6, -1, 0)),
            *((turn >= -5) & (turn <= -2) & work, (turn >= 1) & (turn <= 2) & work),
            *((turn >= -11) & (turn <= -9), (turn >= -8) & (turn <= 1)),
        ]
        angle = 2 * np.pi / YEAR_DAYS * at(days) * np.arange(1, 5)[:, None]
        annual = np.stack([np.sin(angle), np.cos(angle)], axis=1).reshape(8, -1)
        return cls(
            first,
            weekday,
            off,
            np.array([*(weekday == np.arange(7)[:, None]), *special], dtype=np.float32),
            annual,
        )

    @property
    def seasonal(self) -> np.ndarray:
        """The annual harmonics, and the first two again for days off."""
        return np.concatenate([self.annual, self.annual[:4] * self.off]).astype(np.float32)
