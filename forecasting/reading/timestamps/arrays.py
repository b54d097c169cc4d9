"""The parsed timestamps of a table: each row's wall time, and what the file itself says about its clock.

`parse.parse_timestamps` makes them, and `instants.find_interval_starts` later converts them to real time. A *wall time*
is what a clock shows, in seconds since 1970 as if that clock were UTC. Some files give no time of day, but a date and a
*numbered period*, such as hour 1 to 24 or half-hour 1 to 48.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from forecasting.series.zones import DAY_SECONDS, NO_TIME

TIMESTAMP_ARRAY_FIELDS = ("wall_time", "utc_offset", "is_repeated_hour", "period_seconds", "day_start")
"""The fields of `Timestamps` that have one element for each row, in the order in which they are declared."""


@dataclass(frozen=True)
class Timestamps:
    """The timestamps of some rows as the file wrote them, before any time zone is applied.

    Attributes
    ----------
    wall_time : numpy.ndarray of int64, shape (n_rows,)
        Seconds since 1970 on the file's own clock. It is `zones.NO_TIME` in a row without a timestamp.
    utc_offset : numpy.ndarray of float64, shape (n_rows,)
        Seconds by which the file's clock is ahead of UTC. It is NaN where the file gives no offset.
    is_repeated_hour : numpy.ndarray of bool, shape (n_rows,)
        True where the file marks a row as the second pass of the hour that repeats when the clocks go back.
    period_seconds : numpy.ndarray of int64, shape (n_rows,)
        If the file numbers the hours or periods of each day, the length of one period. Otherwise 0.
    day_start : numpy.ndarray of int64, shape (n_rows,)
        The wall time of the midnight from which a numbered period counts. Otherwise 0.
    interval_label : {"start", "end"}, optional
        Which end of its interval a timestamp marks, if the file tells.
    zone : str, optional
        The time zone that the file names.
    date_order : {"day first", "month first", "year first"}, optional
        The order in which dates such as 01/02/24 were read. It is None if every date spells out its own order.
    """

    wall_time: np.ndarray
    utc_offset: np.ndarray
    is_repeated_hour: np.ndarray
    period_seconds: np.ndarray
    day_start: np.ndarray
    interval_label: str | None = None
    zone: str | None = None
    date_order: str | None = None

    @classmethod
    def from_wall_time(cls, wall_time: np.ndarray) -> Self:
        """Make timestamps that have no offset, no numbered period and no other information about their clock."""
        zeros = np.zeros_like(wall_time)
        return cls(
            wall_time=wall_time,
            utc_offset=np.full(len(wall_time), np.nan),
            is_repeated_hour=zeros.astype(bool),
            period_seconds=zeros,
            day_start=zeros,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join `parts` end to end. The label, the zone and the date order come from the first part that has one."""
        arrays = {
            name: np.concatenate([getattr(part, name) for part in parts]) for name in TIMESTAMP_ARRAY_FIELDS
        }
        return cls(
            **arrays,
            interval_label=_first_known(part.interval_label for part in parts),
            zone=_first_known(part.zone for part in parts),
            date_order=_first_known(part.date_order for part in parts),
        )

    @property
    def has_numbered_periods(self) -> bool:
        """True if the file numbers the hours or periods of each day, in place of giving times of day."""
        return bool(self.period_seconds.any())

    def add_days(self, days: int) -> Self:
        """Return the same times of day, so many days later."""
        seconds = np.where(self.wall_time == NO_TIME, 0, days * DAY_SECONDS)
        day_start = np.where(self.period_seconds > 0, self.day_start + seconds, self.day_start)
        return replace(self, wall_time=self.wall_time + seconds, day_start=day_start)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Select rows by position, by mask or by slice."""
        return replace(self, **{name: getattr(self, name)[rows] for name in TIMESTAMP_ARRAY_FIELDS})

    def utc_where_known(self) -> np.ndarray:
        """Return seconds since 1970: in UTC for rows that have an offset, and on the file's clock for the others.

        The result serves to sort rows and to compare them: an offset tells the two passes of a repeated hour apart.
        """
        return self.wall_time - np.nan_to_num(self.utc_offset).astype(np.int64)


def _first_known(values: Iterable[str | None]) -> str | None:
    return next(filter(None, values), None)
