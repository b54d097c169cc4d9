"""The dates of a run of scenarios. Days are counted from 1970-01-01, on each series' own clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from forecasting.errors import InputError
from forecasting.fleet.partitions import SeriesMetadata

MAX_DAYS_AHEAD = 11 * 366
"""This allows ten calendar years after the one in which the data ends."""
_DATA_END_QUANTILE = 0.9
"""The data ends where a tenth of the series still reach, so that one series with wrong timestamps can't move that."""


@dataclass(frozen=True)
class Period:
    """The days to simulate, from `first_day` up to `stop_day`, and the day after the history that they rest on.

    It `is_hindcast` if the data goes on past its first day. That later data is not used.
    """

    history_stop_day: int
    first_day: int
    stop_day: int
    is_hindcast: bool

    @classmethod
    def choose(cls, start: date | None, end: date | None, metadata: Sequence[SeriesMetadata]) -> Self:
        """Return the period from `start` to `end`, inclusive. Raise `InputError` if that can't be simulated.

        By default it starts with the first month after the data, and ends with the first whole calendar year.
        """
        data_stops = [to_day(series.end.date()) for series in metadata]
        data_stop = int(np.quantile(data_stops, _DATA_END_QUANTILE, method="higher"))
        first_day = to_day(start) if start else _round_up(data_stop, "M")
        stop_day = to_day(end) + 1 if end else _round_up(_round_up(first_day, "Y") + 1, "Y")
        if stop_day <= first_day:
            raise InputError(
                f"--end {end} is before the first date to simulate, {to_date(first_day)}. Give a later --end, or an "
                "earlier --start."
            )
        history_stop_day = min(first_day, data_stop)
        if stop_day - history_stop_day > MAX_DAYS_AHEAD:
            raise InputError(
                f"{to_date(stop_day - 1)} is too far ahead, since the history ends on {to_date(history_stop_day - 1)}. "
                f"Give an --end up to {to_date(history_stop_day + MAX_DAYS_AHEAD - 1)}, or add newer data."
            )
        return cls(history_stop_day, first_day, stop_day, is_hindcast=first_day < data_stop)

    def split_into_years(self) -> list[range]:
        """Return the days of each calendar year. The first and the last may be only a part of theirs."""
        years = []
        first_day = self.first_day
        while first_day < self.stop_day:
            years.append(range(first_day, min(_round_up(first_day + 1, "Y"), self.stop_day)))
            first_day = years[-1].stop
        return years


def to_day(day: date) -> int:
    """Return the number of a date."""
    return int(np.datetime64(day, "D").astype(int))


def to_date(day: int) -> date:
    """Return the date that has the number `day`."""
    return np.datetime64(int(day), "D").item()


def _round_up(day: int, unit: str) -> int:
    """Return the first day from `day` on that starts a month, for the `unit` "M", or a year, for "Y"."""
    period_before = np.datetime64(day - 1, "D").astype(f"datetime64[{unit}]")
    return int((period_before + 1).astype("datetime64[D]").astype(int))
