"""Which origins a series is forecast from, given what is asked and how much history it has."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Self

import numpy as np

from forecasting.blending.combination import Combination
from forecasting.blending.guard import GuardedCombination
from forecasting.engine.schedule import Schedule
from forecasting.engine.timeline import Timeline
from forecasting.errors import InputError
from forecasting.fleet.skipped import ENDED, YOUNG, NothingToForecastError
from forecasting.models.contract import Model
from forecasting.study.lineup import Lineup
from forecasting.study.schema import TestPeriod

_DEFAULT_TEST_DAYS = 365

Origins = tuple[np.ndarray, tuple[int, int]]
"""Slots; and the first target to keep, with the one after the last."""


@dataclass(frozen=True)
class Readiness:
    """From when on a series, whose data runs from the slot `start` to `stop`, can be forecast.

    Attributes
    ----------
    first : dict
        By forecast, its first origin. A guarded combination needs one day, since it has a forecast for a young series.
    whole : int
        The first origin of every model and member.
    least : int
        The first origin that is allowed: that of any shown forecast in a fleet, and else that of all.
    limit : tuple
        The name of the forecast that `least` waits for, and its schedule if it is a model.
    """

    series: str
    line: Timeline
    start: int
    stop: int
    is_fleet: bool
    first: dict[str, int]
    whole: int
    least: int
    limit: tuple[str, Schedule | None]

    @classmethod
    def of(
        cls,
        series: str,
        lineup: Lineup,
        schedules: Mapping[Model, Schedule],
        start: int,
        stop: int,
        is_fleet: bool,
    ) -> Self:
        """Of the forecasts of `lineup`."""
        line = next(iter(schedules.values())).timeline
        limits: dict[str, tuple[int, tuple[str, Schedule | None]]] = {}
        for name, entry in lineup.entries.items():
            if not isinstance(entry.settings, Combination):
                schedule = schedules[entry.settings]
                limits[name] = schedule.first_origin, (schedule.job.name, schedule)
                continue
            waits = [limits[member] for member in entry.members]
            if isinstance(entry.settings, GuardedCombination):
                # Alone, a member that waits for an input is still an error: its file is likely the wrong one.
                waits = [w for w in waits if not is_fleet and w[1][1] and w[1][1].job.grid.start > start]
                waits.append((line.ceil(start + line.clock.per_day + line.gap), (name, None)))
            limits[name] = max(waits, key=lambda wait: wait[0])
        least, limit = (min if is_fleet else max)(
            (limits[name] for name in lineup.shown), key=lambda wait: wait[0]
        )
        first = {name: wait[0] for name, wait in limits.items()}
        return cls(series, line, start, stop, is_fleet, first, max(first.values()), least, limit)

    def too_little_history(self, origin: int) -> InputError:
        """The error for an `origin` before the `least`."""
        clock, (name, schedule) = self.line.clock, self.limit
        day = clock.label(self.least)
        if schedule and origin >= schedule.first_possible:
            return InputError(
                f"{name!r} is first fitted on {day}, by its refit rule, so it can't forecast from "
                f"{clock.label(origin)}. Start on {day} or later, or change the study's refit or test period."
            )
        remedy = (
            f"Start on {day} or later"
            if self.least <= self.stop
            else "That is past the data. Choose other --models"
        )
        return NothingToForecastError(
            f"series {self.series!r} has too little history for {name!r} on {clock.label(origin)}: the data that it "
            f"reads begins on {clock.label(schedule.job.grid.start if schedule else self.start)}, and the first date "
            f"that is possible is {day}." + f" {remedy}, or add earlier data." * (not self.is_fleet)
        )


def test_start(test: TestPeriod, line: Timeline, data_start: int, data_stop: int) -> int | None:
    """The first origin of the study's own test period, if it has one."""
    if test.share:
        return line.ceil(data_stop - round(test.share * (data_stop - data_start)))
    return None if test.start is None else _first_origin(line, line.clock.slot(test.start))


def backtest_origins(test: TestPeriod, start: date | None, end: date | None, ready: Readiness) -> Origins:
    """Those of the test period, or of the inclusive target dates that are given in its place."""
    line, label, end = ready.line, ready.line.clock.label, end or test.end
    stop = min(line.after(end), ready.stop) if end else ready.stop
    if start := start or test.start:
        first = line.clock.slot(start)
    elif test.share:
        first = test_start(test, line, ready.start, ready.stop) or ready.start
    else:
        first = ready.whole if ready.whole < stop else ready.least
        first = max(first, line.ceil(stop - _DEFAULT_TEST_DAYS * line.clock.per_day))
        if first >= stop:
            raise ready.too_little_history(line.floor(stop - 1))
    origins = line.origins(_first_origin(line, first), stop if first < stop else 0)
    if first < stop and not len(origins):
        raise InputError(
            f"no origin of this study forecasts {label(first)} to {label(stop - 1)}. Choose a longer period, or set "
            "every, on, at or horizon."
        )
    if not len(origins):
        raise NothingToForecastError(
            f"series {ready.series!r} has no origin from {label(first)} to {end or 'its end'}. Its data runs from "
            f"{label(ready.start)} to {label(ready.stop - 1)}"
            + ("." if ready.is_fleet else ": choose --start and --end within that, in this order."),
            ENDED if first >= ready.stop else YOUNG,
        )
    if test.months:
        origins = origins[np.isin(line.clock.month(origins), test.months)]
    if not len(origins):
        raise InputError(
            f"the study tests only the months {list(test.months)}. Choose a period that holds one."
        )
    if origins[-1 if ready.is_fleet else 0] < ready.least:
        raise ready.too_little_history(origins[-1 if ready.is_fleet else 0])
    if origins[0] < ready.least:
        origins, first = origins[origins >= ready.least], ready.least
    return origins, (first, stop)


def one_origin(origin: int, ready: Readiness) -> Origins:
    """That one alone, which may lie past the data."""
    line = ready.line
    if line.floor(origin) != origin:
        raise InputError(
            f"{line.clock.label(origin)} is no origin of this study. The nearest are "
            f"{line.clock.label(line.floor(origin))} and {line.clock.label(line.ceil(origin))}."
        )
    if origin < ready.least:
        raise ready.too_little_history(origin)
    return np.array([origin]), (origin, origin + line.horizon)


def _first_origin(line: Timeline, first_target: int) -> int:
    origin = line.floor(first_target)
    return origin if line.ends(np.array([origin]))[0] > first_target else line.ceil(origin + 1)
