"""A study's rolling forecast origins, with its gap and horizon, on the clock of one series.

Times are counted in slots, the steps of the market's wall clock since 1970. Every day has equally many. A target is one
slot that is forecast, and an origin is the slot of a forecast's first target. Its cutoff, where the data that it may
read ends (exclusive), lies `gap` slots earlier.

Combinations of models and prediction intervals learn from past errors, which they arrange in rows. A row holds the
origins of one day, or a single origin if origins are more than a day apart.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from functools import cache, lru_cache
from typing import Self

import numpy as np
import pandas as pd

from forecasting.derived.residuals import ResidualLayout
from forecasting.errors import InputError
from forecasting.models.contract import Setup
from forecasting.rounding import divide_up
from forecasting.series.clock import Clock
from forecasting.series.day_types import WEEKDAYS
from forecasting.series.load_series import Availability
from forecasting.settings import Duration
from forecasting.study.schema import Study

_SEARCH_DAYS = 32
"""Any run of this many days holds every weekday, and every day of the month that a study may choose."""


@dataclass(frozen=True)
class RollingOrigins:
    """The endless sequence of a study's origins. All lengths are in slots.

    Attributes
    ----------
    every : int
        The time from one origin to the next, before any are left out by `origin_days`.
    at : int
        The time of day of one origin, counted from midnight. The others are multiples of `every` away.
    horizon : int
        The number of targets of each origin.
    gap : int
        The time from a cutoff to its origin.
    origin_days : tuple
        If not empty, only these weekdays (names) and days of the month (numbers) have origins. Weights and intervals
        still learn from forecasts that are made on every day.
    horizon_months : int
        If not zero, each horizon ends this many calendar months after its origin. `horizon` then counts 31 days
        for each month, and the targets past the true end are dropped later.
    """

    clock: Clock
    every: int
    at: int
    horizon: int
    gap: int
    origin_days: tuple[int | str, ...] = ()
    horizon_months: int = 0

    @classmethod
    def from_study(cls, study: Study, clock: Clock) -> Self:
        """Convert the study's durations to slots. Raise `InputError` if one is not a whole number of them."""

        def count_slots(key: str, span: Duration | str) -> int:
            """Return the slots in `span`, which is the study's `key`. The word ``"step"`` stands for one slot."""
            if span == "step":
                return 1
            try:
                return clock.steps(span)
            except InputError as error:
                raise InputError(f"study {study.name!r}, {key}: {error}") from None

        every = count_slots("every", study.every)
        at = count_slots("at", f"{study.at.hour * 60 + study.at.minute}min")
        horizon = count_slots("horizon", study.horizon)
        gap = count_slots("gap", study.gap)

        origin_days = study.origin_days  # These come from the key `on`, or are the 1st if `every` is a month.
        horizon_months = 0
        if origin_days:
            # Weekly or monthly origins are daily ones of which only some days are kept.
            every = min(every, clock.per_day)
            # A horizon in months follows the calendar only if all origins are on days of the month.
            has_weekdays = any(isinstance(day, str) for day in origin_days)
            if not has_weekdays and isinstance(study.horizon, Duration):
                horizon_months = study.horizon.months
        return cls(
            clock=clock,
            every=every,
            at=at,
            horizon=horizon,
            gap=gap,
            origin_days=origin_days,
            horizon_months=horizon_months,
        )

    @property
    def on_all_days(self) -> Self:
        """The sequence of origins without the restriction to `origin_days`."""
        return replace(self, origin_days=()) if self.origin_days else self

    @property
    def has_several_a_day(self) -> bool:
        """True if the origins are less than a day apart."""
        return self.every < self.clock.per_day

    def floor(self, slot: int) -> int:
        """Return the last origin at or before `slot`."""
        # The clock counts periods from a Monday at midnight, so weekly origins fall on Mondays.
        origin = int(self.clock.floor(slot - self.at, self._as_duration(self.every))) + self.at
        if self.origin_days:
            # The candidates run backwards in time, so the first that is kept is the latest.
            return int(self._keep_origin_days(origin - self._search_offsets())[0])
        return origin

    def ceil(self, slot: int) -> int:
        """Return the first origin at or after `slot`."""
        origin = self.on_all_days.floor(slot + self.every - 1)
        if self.origin_days:
            return int(self._keep_origin_days(origin + self._search_offsets())[0])
        return origin

    def origins_between(self, first: int, stop: int) -> np.ndarray:
        """Return the origins from the slot `first` up to, but not including, the slot `stop`."""
        return self._keep_origin_days(np.arange(self.ceil(first), stop, self.every))

    @lru_cache(maxsize=64)  # noqa: B019 - All series of a night ask for the same origin.
    def origin_at(self, instant: pd.Timestamp) -> int:
        """Return the slot of `instant`, or the origin that falls on it because the clocks skipped its own time.

        For example, where the clocks jump from 02:00 to 03:00, that day's origin of 02:00 occurs at 03:00.
        """
        slot = self.clock.slot(instant)
        origin = self.floor(slot)
        return origin if self.clock.instants(origin)[0] == instant else slot

    def slot_after(self, day: date) -> int:
        """Return the first slot after `day`."""
        return self.clock.slot(day) + self.clock.per_day

    def horizon_stops(self, origins: np.ndarray) -> np.ndarray:
        """Return the slot after the last target of each of `origins`."""
        if not self.horizon_months:
            return origins + self.horizon
        horizon = Duration(f"{self.horizon_months}mo")
        return np.array([self.clock.after(origin, horizon) for origin in origins])

    def make_setup(self, inputs: Mapping[str, Availability]) -> Setup:
        """Describe the forecasting problem to a model, whose steps start at the cutoff and so include the gap.

        `inputs` says for each covariate, such as temperature, whether it is known ahead or only for the past.
        """
        return Setup(self.clock, steps=self.gap + self.horizon, gap=self.gap, every=self.every, inputs=inputs)

    @property
    def leads(self) -> np.ndarray:
        """The number of slots from a cutoff to each target of its origin."""
        return self.gap + np.arange(self.horizon)

    @property
    def whole_day_steps(self) -> slice | None:
        """The steps of the horizon that make up the whole days whose peaks are forecast, or None if there are none.

        These are calendar days if the horizon holds one, and otherwise days that start at the origin. There are no
        peaks if origins are less than a day apart, or if a day has only one step. A step is a place in the horizon.

        For hourly data and an origin at 10:00, a horizon of 38 hours gives ``slice(14, 38)``, which is tomorrow. One of
        24 hours gives ``slice(0, 24)``.
        """
        slots_per_day = self.clock.per_day
        steps_to_midnight = -self.at % slots_per_day
        holds_calendar_day = self.horizon >= steps_to_midnight + slots_per_day
        first_step = steps_to_midnight if holds_calendar_day else 0
        day_count = (self.horizon - first_step) // slots_per_day
        if day_count == 0 or self.has_several_a_day or slots_per_day == 1:
            return None
        return slice(first_step, first_step + day_count * slots_per_day)

    @property
    def residual_layout(self) -> ResidualLayout:
        """The arrangement in which past errors are learned from. It has a row for each day that has origins."""
        # Count from the row's first cutoff to the end of its last origin's horizon. A later row knows all errors of
        # this row only if its own first cutoff is at least that much later. For daily origins, a horizon of 24 hours
        # and a gap of 14, that is 38 hours, and so 2 rows.
        last_origin_offset = self.row_slots - self.every
        slots_until_known = last_origin_offset + self.horizon + self.gap
        return ResidualLayout(
            row_minutes=self.row_slots * self.clock.step_minutes,
            delay_rows=divide_up(slots_until_known, self.row_slots),
        )

    @property
    def row_slots(self) -> int:
        """The number of slots from one row of the `residual_layout` to the next."""
        return max(self.every, self.clock.per_day)

    @property
    def origins_per_row(self) -> int:
        """The number of origins in one row of the `residual_layout`."""
        return self.row_slots // self.every

    def origins_of_whole_rows(self, first: int, last: int) -> np.ndarray:
        """Return all origins, on any day, from the row that holds the slot `first` to the row that holds `last`."""
        row_span = self._as_duration(self.row_slots)
        first_row_start, last_row_start = (
            self.clock.floor(np.array([first, last]) - self.at, row_span) + self.at
        )
        return np.arange(first_row_start, last_row_start + self.row_slots, self.every)

    def _search_offsets(self) -> np.ndarray:
        """Return enough multiples of `every` to lead from any origin to one on the `origin_days`."""
        return np.arange(0, _SEARCH_DAYS * self.clock.per_day, self.every)

    def _keep_origin_days(self, slots: np.ndarray) -> np.ndarray:
        """Return those of `slots` that lie on the `origin_days`, or all if the study names none."""
        if not self.origin_days:
            return slots
        weekdays = [WEEKDAYS.index(day) for day in self.origin_days if isinstance(day, str)]
        days_of_month = [day for day in self.origin_days if isinstance(day, int)]
        is_on_weekday = np.isin(self.clock.weekday(slots), weekdays)
        is_on_day_of_month = np.isin(self.clock.day_of_month(slots), days_of_month)
        return slots[is_on_weekday | is_on_day_of_month]

    def _as_duration(self, slot_count: int) -> Duration:
        """Return a number of slots as a `Duration`, which is the form in which the clock takes a period."""
        return _duration_of_minutes(slot_count * self.clock.step_minutes)


@cache
def _duration_of_minutes(minutes: int) -> Duration:
    """Return that many minutes as a `Duration`. Making one parses text, and `floor` needs one often."""
    return Duration(f"{minutes}min")
