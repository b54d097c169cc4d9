"""A market's special days: public holidays, minor holidays and summer time.

A *market* is the area that a load series belongs to, whose time zone decides when a day starts. Models read its
`Calendar`, since people use power differently on these days.
"""

from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np
import pandas as pd

from forecasting.series.regions import find_civil_zone

# The categories of the `holidays` package that hold days which are not public holidays, but which many take off.
_MINOR_CATEGORIES = {"optional", "bank", "government"}


@dataclass(frozen=True)
class Holidays:
    """The public holidays that apply to a series: those of a country, a list of dates, or both.

    Attributes
    ----------
    country, region : str, optional
        The ISO codes of the country and of its subdivision, such as ``"CA"`` and ``"ON"``.
    dates : tuple of str
        Further holidays, as ISO dates.
    """

    country: str | None = None
    region: str | None = None
    dates: tuple[str, ...] = ()

    @property
    def _subdivision(self) -> str | None:
        """The region to look up in the `holidays` package."""
        if self.region:
            return self.region
        # For the UK as a whole, the package lacks Easter Monday and the August holiday, since Scotland differs. Most
        # people have both, so England stands in.
        return "ENG" if self.country == "GB" else None

    def between(self, first_year: int, last_year: int) -> list[str]:
        """Return the sorted ISO dates of the public holidays from `first_year` to `last_year`, inclusive."""
        dates = {date for date in self.dates if first_year <= int(date[:4]) <= last_year}
        if self.country:
            import holidays

            years = range(first_year, last_year + 1)
            public = holidays.country_holidays(self.country, subdiv=self._subdivision, years=years)
            dates |= {str(date) for date in public}
        return sorted(dates)

    def minor_between(self, first_year: int, last_year: int) -> list[str]:
        """Return the sorted ISO dates of the minor holidays from `first_year` to `last_year`, inclusive.

        A minor holiday is not a public holiday, but many take it off: Carnival in Portugal, or Ontario's Civic Holiday.
        Only a `country` has them, and a day that is also a public holiday is left out.
        """
        if not self.country:
            return []
        import holidays

        categories = _MINOR_CATEGORIES & set(holidays.country_holidays(self.country).supported_categories)
        if not categories:
            return []
        years = range(first_year, last_year + 1)
        minor = holidays.country_holidays(
            self.country, subdiv=self._subdivision, years=years, categories=categories
        )
        return sorted({str(date) for date in minor} - set(self.between(first_year, last_year)))


def _no_days() -> np.ndarray:
    return np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Calendar:
    """The special days of a market. Each array holds sorted day numbers, counted from 1970-01-01.

    Attributes
    ----------
    holidays : numpy.ndarray
        The public holidays.
    minor_holidays : numpy.ndarray
        The days that are not public holidays, but that many take off.
    summer_time : numpy.ndarray
        The days on which the country's clocks are an hour ahead while the market's stays on standard time, as
        in Ontario and Australia. People's load then comes an hour earlier.
    """

    holidays: np.ndarray = field(default_factory=_no_days)
    minor_holidays: np.ndarray = field(default_factory=_no_days)
    summer_time: np.ndarray = field(default_factory=_no_days)

    def slice_days(self, first_day: int, stop_day: int) -> "Calendar":
        """Return the calendar of the days from `first_day` up to, but not including, `stop_day`."""
        return _slice_calendar(self, first_day, stop_day)

    def end_holidays_on(self, day: int) -> "Calendar":
        """Return the calendar without any holiday from `day` on. That is this very object if it has none."""
        if not ((self.holidays >= day).any() or (self.minor_holidays >= day).any()):
            return self
        return Calendar(
            self.holidays[self.holidays < day],
            self.minor_holidays[self.minor_holidays < day],
            self.summer_time,
        )


# This is cached because all series of a market ask for the same days. A `Calendar` is hashed by identity, and these
# series share one, since `market_calendar` is cached too.
@lru_cache(maxsize=4096)
def _slice_calendar(calendar: Calendar, first_day: int, stop_day: int) -> Calendar:
    def within(days: np.ndarray) -> np.ndarray:
        return days[days.searchsorted(first_day) : days.searchsorted(stop_day)]

    return Calendar(within(calendar.holidays), within(calendar.minor_holidays), within(calendar.summer_time))


@lru_cache(maxsize=64)
def market_calendar(holidays: Holidays, timezone: str, first_year: int, last_year: int) -> Calendar:
    """Build the calendar of the market in `timezone`, from `first_year` to `last_year`, inclusive."""
    # This is the zone that people live by, such as Australia/Sydney for a market in New South Wales that keeps UTC+10.
    civil_zone = find_civil_zone(holidays.country, holidays.region, timezone)
    summer_dates: list[np.datetime64] = []
    for year in range(first_year, last_year + 1):
        summer_dates.extend(_summer_time_dates(civil_zone, timezone, year))
    return Calendar(
        holidays=_to_day_numbers(holidays.between(first_year, last_year)),
        minor_holidays=_to_day_numbers(holidays.minor_between(first_year, last_year)),
        summer_time=_to_day_numbers(summer_dates),
    )


def _to_day_numbers(dates: list[str] | list[np.datetime64]) -> np.ndarray:
    return np.array(dates, dtype="datetime64[D]").astype(np.int64)


def _summer_time_dates(civil_zone: str, market_zone: str, year: int) -> np.ndarray:
    """Return the dates of `year` on which `civil_zone` is on summer time while `market_zone` stays fixed.

    `civil_zone` is the zone that people live by. If the market's clock changes too, the result is empty, since the load
    then keeps its time of day.
    """
    dates = np.arange(f"{year}", f"{year + 1}", dtype="datetime64[D]")
    # Clocks change at night, so the offset at noon is that of most of the day.
    noons = pd.DatetimeIndex(dates + np.timedelta64(12, "h"))

    def utc_offsets(zone: str) -> pd.TimedeltaIndex:
        return noons - noons.tz_localize(zone, nonexistent="NaT").tz_convert(None)

    civil_offsets = utc_offsets(civil_zone)
    market_offsets = utc_offsets(market_zone)
    is_market_fixed = market_offsets.min() == market_offsets.max()
    is_summer_time = civil_offsets > civil_offsets.min()
    return dates[is_summer_time & is_market_fixed]
