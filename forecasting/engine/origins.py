"""The choice of the origins that a series is forecast from, given what is asked for and how much history it has.

The plan stage calls this for each series. Times are counted in slots, the steps of the market's wall clock since 1970.
A target is one interval that is forecast, and an origin is the slot of a forecast's first target. The data that a
forecast may read ends at its cutoff, `gap` slots earlier. `RollingOrigins.floor` and `ceil` round a slot to an origin
of the study.

A run on a single series is strict: it stops with an error where it can't deliver all that was asked for. A run on many
series delivers what it can, and leaves out a series that raises `NothingToForecastError`.

A combination is made from other forecasts, its members. Some have a cold-start forecast: a simple one of their own, for
a series that is too new for any member. `spec.lineup` lists the run's models and combinations, and its `shown` ones are
those that the user asked for.

A model's `RefitSchedule` says when it is fitted. Its `first_possible_origin` is the first with enough history, and its
`first_origin` the first with a fit, which is later if the model is only fitted on fixed dates. Its `job.grid` is the
data that it reads, which may start only where all its inputs (covariates such as temperature) have begun.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from forecasting.engine.prepare import PreparedSeries
from forecasting.engine.refit_schedule import RefitSchedule
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.fleet.skipped import ENDED, TOO_NEW, NothingToForecastError
from forecasting.models.contract import Model
from forecasting.study.schema import TestPeriod

_DEFAULT_TEST_DAYS = 365
"""A backtest without a start date covers at most this many days."""


class WantedOrigins(NamedTuple):
    """The origins that a run was asked for, with the first target to keep and the slot after the last."""

    origins: np.ndarray
    target_range: tuple[int, int]


class _FirstOrigin(NamedTuple):
    """The first origin of a model or a combination, and the reason why it is no earlier.

    Attributes
    ----------
    limited_by : str
        The name of the model that is not ready earlier, or of the combination whose cold-start forecast is not.
    schedule : RefitSchedule, optional
        The refit schedule of that model. A cold-start forecast has none.
    """

    origin: int
    limited_by: str
    schedule: RefitSchedule | None


@dataclass(frozen=True)
class Readiness:
    """The first origins at which a series has enough history to be forecast.

    Attributes
    ----------
    data_start, data_stop : int
        The slot of the first reading, and the slot after the last.
    first_origins : dict of str to int
        The first origin of each model and combination, by name.
    first_allowed : _FirstOrigin
        The first origin of the run. That is where any of the models and combinations that the user asked for is ready,
        or in a strict run where all of them are.
    """

    series_name: str
    rolling_origins: RollingOrigins
    data_start: int
    data_stop: int
    first_origins: dict[str, int]
    first_allowed: _FirstOrigin
    is_in_hierarchy: bool

    @classmethod
    def from_schedules(
        cls, prepared: PreparedSeries, spec: RunSpec, schedules: Mapping[Model, RefitSchedule]
    ) -> Self:
        """Work out the first origin of each model and combination of `spec`, from its models' refit schedules.

        A model is ready at its first fit. A combination is ready once all its members are, or if it has a cold-start
        forecast, once the series has the days of load that this needs.
        """
        lineup = spec.lineup
        rolling_origins = prepared.rolling_origins
        data_start = prepared.grid.start

        firsts = {}
        for name, model in lineup.models.items():
            schedule = schedules[model]
            firsts[name] = _FirstOrigin(schedule.first_origin, schedule.job.name, schedule)

        for name, combination in lineup.combinations.items():
            members = [firsts[member] for member in lineup.entries[name].members]
            cold_start_days = combination.needs(rolling_origins.residual_layout).cold_start_days
            # The combination is ready at the latest of the `limits`.
            limits = members
            if cold_start_days is not None:
                first_cutoff = data_start + cold_start_days * rolling_origins.clock.per_day
                first_origin = rolling_origins.ceil(first_cutoff + rolling_origins.gap)
                cold_start = _FirstOrigin(first_origin, limited_by=name, schedule=None)
                # An input that starts after the load most likely comes from the wrong file. A cold start would hide
                # that, so a strict run waits for the members whose data it cuts short.
                members_with_late_inputs = [
                    member
                    for member in members
                    if member.schedule and member.schedule.job.grid.start > data_start
                ]
                limits = [*members_with_late_inputs, cold_start] if spec.strict else [cold_start]
            firsts[name] = max(limits, key=lambda limit: limit.origin)

        latest_or_earliest = max if spec.strict else min
        return cls(
            series_name=prepared.readings.name,
            rolling_origins=rolling_origins,
            data_start=data_start,
            data_stop=prepared.data_stop,
            first_origins={name: first.origin for name, first in firsts.items()},
            first_allowed=latest_or_earliest(
                (firsts[name] for name in lineup.shown), key=lambda first: first.origin
            ),
            is_in_hierarchy=prepared.readings.role.depth is not None,
        )

    def make_too_early_error(self, origin: int) -> InputError:
        """Return the error for an `origin` that lies before the first allowed one, with its reason and its remedy."""
        label = self.rolling_origins.clock.label
        first_origin, name, schedule = self.first_allowed
        first_date = label(first_origin)
        # There is enough history, but the model is only fitted on fixed dates, of which the first is later.
        if schedule and origin >= schedule.first_possible_origin:
            return InputError(
                f"{name!r} is first fitted on {first_date}, by its refit rule, so it can't forecast from "
                f"{label(origin)}. Start on {first_date} or later, or change the study's refit or test period."
            )

        data_start = schedule.job.grid.start if schedule else self.data_start
        reason = (
            f"series {self.series_name!r} has too little history for {name!r} on {label(origin)}: the data that it "
            f"reads begins on {label(data_start)}, and the first date that is possible is {first_date}."
        )
        if first_origin <= self.data_stop:
            remedy = f"Start on {first_date} or later, or add earlier data."
        else:
            remedy = "That is past the data. Choose other --models, or add earlier data."
        # The second text is recorded if a run on many series goes on without this one.
        return NothingToForecastError(f"{reason} {remedy}", reason)


def find_first_test_origin(
    test: TestPeriod, rolling_origins: RollingOrigins, data_start: int, data_stop: int
) -> int | None:
    """Return the first origin of the study's own test period, or None if it sets neither a share nor a start.

    A share is that part of the slots from `data_start` up to `data_stop` which is tested, counted from the end.
    """
    if test.share:
        test_slots = round(test.share * (data_stop - data_start))
        return rolling_origins.ceil(data_stop - test_slots)
    if test.start is None:
        return None
    return _first_origin_covering(rolling_origins, rolling_origins.clock.slot(test.start))


def choose_backtest_origins(spec: RunSpec, readiness: Readiness) -> WantedOrigins:
    """Return the origins of the study's test period, or of the target dates that `spec` gives in its place.

    Origins for which the series has too little history are dropped. Raise `InputError` if none is left, or in a strict
    run if any would be dropped.
    """
    first_target, target_stop = _find_target_range(spec, readiness)
    origins = _find_origins_in_period(spec, readiness, first_target, target_stop)

    first_allowed = readiness.first_allowed.origin
    # A strict run needs enough history at its first origin, and any other run at least at its last.
    required_origin = origins[0] if spec.strict else origins[-1]
    if required_origin < first_allowed:
        raise readiness.make_too_early_error(required_origin)
    if origins[0] < first_allowed:
        return WantedOrigins(origins[origins >= first_allowed], (first_allowed, target_stop))
    return WantedOrigins(origins, (first_target, target_stop))


def choose_single_origin(origin: int, readiness: Readiness) -> WantedOrigins:
    """Check that the series can be forecast from `origin`, which may lie past the data, and return it alone.

    Raise `InputError` if it is no origin of the study, or if the series has too little history before it.
    """
    rolling_origins = readiness.rolling_origins
    label = rolling_origins.clock.label
    if rolling_origins.floor(origin) != origin:
        raise InputError(
            f"{label(origin)} is not an origin of this study. The nearest are "
            f"{label(rolling_origins.floor(origin))} and {label(rolling_origins.ceil(origin))}."
        )
    if origin < readiness.first_allowed.origin:
        raise readiness.make_too_early_error(origin)
    return WantedOrigins(np.array([origin]), (origin, origin + rolling_origins.horizon))


def drop_retired_origins(origins: np.ndarray, prepared: PreparedSeries) -> np.ndarray:
    """Return `origins` without those at which a series of a hierarchy has retired. Raise if none is left.

    By then it has long sent nothing, and its parent no longer counts on it.
    """
    rolling_origins = prepared.rolling_origins
    series = prepared.readings
    cutoff_days = (origins - rolling_origins.gap) // rolling_origins.clock.per_day
    is_retired = series.role.retired_days.includes(cutoff_days)
    if is_retired.all():
        reason = (
            f"series {series.name!r} has had no reading for longer than fleet.retire_after by "
            f"{rolling_origins.clock.label(origins[0])}."
        )
        raise NothingToForecastError(f"{reason} Choose an earlier period.", reason, kind=ENDED)
    return origins[~is_retired]


def _find_target_range(spec: RunSpec, readiness: Readiness) -> tuple[int, int]:
    """Return the first target of a backtest, and the slot after its last.

    The end is ``--end``, or else the study's, and never lies past the data. The start is the first of these that is
    set: ``--start``, the study's start, the start that all series of a hierarchy share, the study's share of the data,
    and the default of at most a year.
    """
    test = spec.study.test
    rolling_origins = readiness.rolling_origins
    start_date = spec.start or test.start
    end_date = spec.end or test.end
    target_stop = readiness.data_stop
    if end_date:
        target_stop = min(rolling_origins.slot_after(end_date), target_stop)

    if start_date:
        return rolling_origins.clock.slot(start_date), target_stop
    if spec.hierarchy_start is not None and readiness.is_in_hierarchy:
        return spec.hierarchy_start, target_stop
    if test.share:
        first_origin = find_first_test_origin(
            test, rolling_origins, readiness.data_start, readiness.data_stop
        )
        return first_origin or readiness.data_start, target_stop  # With a share, it is never None.

    # By default the backtest covers the last year, but starts only once all models are ready, so that they are
    # compared on the same targets. If some model never is, it starts at the first allowed origin.
    all_ready = max(readiness.first_origins[name] for name in spec.lineup.required_names)
    first_ready = all_ready if all_ready < target_stop else readiness.first_allowed.origin
    year_before_stop = rolling_origins.ceil(target_stop - _DEFAULT_TEST_DAYS * rolling_origins.clock.per_day)
    first_target = max(first_ready, year_before_stop)
    if first_target >= target_stop:
        raise readiness.make_too_early_error(rolling_origins.floor(target_stop - 1))
    return first_target, target_stop


def _find_origins_in_period(
    spec: RunSpec, readiness: Readiness, first_target: int, target_stop: int
) -> np.ndarray:
    """Return the origins that forecast these targets, in the months that the study tests. Raise if there is none."""
    test = spec.study.test
    rolling_origins = readiness.rolling_origins
    label = rolling_origins.clock.label
    if first_target >= target_stop:
        end = spec.end or test.end or "its end"
        reason = (
            f"series {readiness.series_name!r} has no origin from {label(first_target)} to {end}. Its data runs from "
            f"{label(readiness.data_start)} to {label(readiness.data_stop - 1)}"
        )
        raise NothingToForecastError(
            f"{reason}: choose --start and --end within that, in this order.",
            f"{reason}.",
            # A run on many series reports this as why the series was left out: its data ends before the period, or else
            # counts as starting after it.
            kind=ENDED if first_target >= readiness.data_stop else TOO_NEW,
        )

    origins = rolling_origins.origins_between(
        _first_origin_covering(rolling_origins, first_target), target_stop
    )
    if not len(origins):
        raise InputError(
            f"no origin of this study forecasts {label(first_target)} to {label(target_stop - 1)}. Choose a longer "
            "period, or change the study's keys `every`, `on`, `at` or `horizon`."
        )
    if test.months:
        origins = origins[np.isin(rolling_origins.clock.month(origins), test.months)]
    if not len(origins):
        raise InputError(
            f"the study tests only the months {list(test.months)}. Choose a period that holds one."
        )
    return origins


def _first_origin_covering(rolling_origins: RollingOrigins, target: int) -> int:
    """Return the last origin at or before the slot `target` if its horizon holds that slot, or else the next origin."""
    origin = rolling_origins.floor(target)
    (horizon_stop,) = rolling_origins.horizon_stops(np.array([origin]))  # The slot after its last target.
    return origin if horizon_stop > target else rolling_origins.ceil(origin + 1)
