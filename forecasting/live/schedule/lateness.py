"""Deciding which series are fresh enough to forecast from an origin, which are late, and which have ended.

A nightly run decides this before it forecasts. The *origin* is the start of the forecast, and its *cutoff* is the time
up to which its data should reach. A series' *age* is how long before the cutoff its data ends. Three limits of the
study apply to the age:

- Up to ``nightly.max_age``, the series is fresh. An older series is *stale*.
- Up to ``fleet.max_late``, it is late, but is still forecast, with its missing readings filled in.
- Up to ``fleet.retire_after``, it is skipped as late. Beyond that, it is skipped as ended. Unlike a late series, an
  ended one does not count towards failing the run.

A series that the study lists in ``fleet.retired`` is skipped as ended, whatever its age.

The ``calendar`` that the functions take holds the study (the user's settings), and where each of its series ends.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

import pandas as pd

from forecasting.fleet.skipped import ENDED, LATE, SkippedSeries
from forecasting.live.schedule.origins import OriginCalendar, format_minute, to_timedelta

RETIRED_REASON = "The study lists it in fleet.retired."
"""The reason that is recorded for a series which the user has retired."""

_SHOW_DAYS_FROM_HOURS = 72  # A shorter age is given in hours.


@dataclass(frozen=True)
class Lateness:
    """The series whose data ends early for one origin, and what becomes of them.

    Attributes
    ----------
    ages : dict
        By name, the age of each series that ends before the cutoff and is still forecast.
    late : list of str
        Those of these series that are older than ``nightly.max_age``.
    skipped : list of SkippedSeries
        The series that are too old to forecast or are retired. Each has its kind (`LATE` or `ENDED`) and a reason for
        the user.
    too_old_reason : str, optional
        It is set if no series is fresh, which means that the source as a whole is late, and says where the data ends.
        The other attributes are then empty.
    """

    ages: dict[str, pd.Timedelta]
    late: list[str]
    skipped: list[SkippedSeries]
    too_old_reason: str | None

    @classmethod
    def from_calendar(
        cls,
        calendar: OriginCalendar,
        origin: pd.Timestamp,
        follows_data: bool,
        parent_names: Collection[str] = (),
    ) -> Self:
        """Compare the age of each of the calendar's series at `origin` with the study's limits.

        `follows_data` says that the origin was chosen from the end of the data as a whole, rather than by the time of
        day. The limits then count from that end: if it lies 6 hours before the cutoff, each limit is 6 hours longer.
        The series in `parent_names`, the parents of a hierarchy, are not skipped until they have ended.
        """
        study = calendar.study
        allowance = pd.Timedelta(0)
        if follows_data:
            allowance = max(calendar.cutoff(origin) - calendar.data_end, pd.Timedelta(0))
        max_fresh_age = allowance + to_timedelta(study.nightly.max_age)
        # A fresh series is never skipped, even if the study sets the other two limits lower.
        max_usable_age = max(max_fresh_age, allowance + to_timedelta(study.fleet.max_late))
        max_active_age = max(max_fresh_age, allowance + to_timedelta(study.fleet.retire_after))

        retired_names = set(study.fleet.retired)
        retired = [
            SkippedSeries(series.name, ENDED, RETIRED_REASON)
            for series in calendar.series
            if series.name in retired_names
        ]
        # These are by name, and only of the series that end before the cutoff.
        ages = {name: age for name, age in calendar.measure_ages(origin).items() if name not in retired_names}
        stale_ages = {name: age for name, age in ages.items() if age > max_fresh_age}
        if stale_ages and len(stale_ages) + len(retired) == len(calendar.series):
            # A series that ended long ago would be a misleading example of how late the source is.
            active_ages = {name: age for name, age in stale_ages.items() if age <= max_active_age}
            too_old = describe_early_end(calendar, origin, active_ages or stale_ages)
            return cls(ages={}, late=[], skipped=[], too_old_reason=too_old)

        usable_ages = {
            name: age
            for name, age in ages.items()
            if age <= (max_active_age if name in parent_names else max_usable_age)
        }
        skipped = [
            _skip_series(calendar, origin, name, age, has_ended=age > max_active_age)
            for name, age in ages.items()
            if name not in usable_ages
        ]
        late = [name for name in usable_ages if name in stale_ages]
        return cls(ages=usable_ages, late=late, skipped=[*skipped, *retired], too_old_reason=None)


def describe_early_end(calendar: OriginCalendar, origin: pd.Timestamp, ages: dict[str, pd.Timedelta]) -> str:
    """Return a clause that says where the oldest of the series in `ages` ends, and how many others end early."""
    oldest = max(ages, key=lambda name: ages[name])
    cutoff = calendar.cutoff(origin)
    hours = ages[oldest] / pd.Timedelta(hours=1)
    age_in_words = f"{hours:.3g} h" if hours < _SHOW_DAYS_FROM_HOURS else f"{hours / 24:,.0f} days"
    data_end = format_minute(cutoff - ages[oldest])
    text = f"{oldest!r} ends at {data_end}, {age_in_words} before the cutoff at {format_minute(cutoff)}"
    other_count = len(ages) - 1
    if other_count:
        verb = "ends" if other_count == 1 else "end"
        text += f" ({other_count:,} more series {verb} early too)"
    return text


def _skip_series(
    calendar: OriginCalendar, origin: pd.Timestamp, name: str, age: pd.Timedelta, has_ended: bool
) -> SkippedSeries:
    """Return the record of a series that is too old to forecast, with the limit that it is over."""
    rules = calendar.study.fleet
    early_end = describe_early_end(calendar, origin, {name: age})
    if has_ended:
        return SkippedSeries(name, ENDED, f"{early_end}, and fleet.retire_after is {rules.retire_after}.")
    return SkippedSeries(name, LATE, f"{early_end}, and fleet.max_late is {rules.max_late}.")
