"""From a study and a series to origins and chunks. Whatever can be refused is refused here, before any work."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecasting.blending.combination import Combination
from forecasting.engine.chunks import Chunk, Job, identity
from forecasting.engine.origins import Readiness, backtest_origins, one_origin, test_start
from forecasting.engine.schedule import Schedule
from forecasting.engine.timeline import Timeline
from forecasting.errors import InputError
from forecasting.models.contract import Model, Setup, Steady
from forecasting.reading.stations.weights import MARGIN_DAYS
from forecasting.series.clock import Clock
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import Screened
from forecasting.series.zones import to_index, to_seconds
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study

_MONTH = Duration("1mo")


@dataclass(frozen=True)
class SeriesPlan:
    """The work for one series.

    Attributes
    ----------
    grid, steady : Grid
        Of the screened series, and of the same without its lasting changes.
    axis : numpy.ndarray
        Evenly spaced origins that hold the wanted ones, and the earlier ones that learned weights and
        intervals read.
    wanted : numpy.ndarray
        True for the origins of `axis` that were asked for.
    targets : tuple of int
        The first slot to keep, and the one after the last.
    ready : dict
        By forecast, the first origin that the series has enough history for.
    chunks : callable
        A model's chunks, which are cut when they are first asked for.
    """

    series: LoadSeries
    screened: Screened
    grid: Grid
    steady: Grid
    timeline: Timeline
    axis: np.ndarray
    wanted: np.ndarray
    targets: tuple[int, int]
    ready: dict[str, int]
    schedules: dict[Model, Schedule]
    chunks: Callable[[Model], list[Chunk]]


@dataclass(frozen=True)
class Plan:
    """What is asked of every series of a study.

    Attributes
    ----------
    start, end : datetime.date, optional
        Inclusive target dates in place of the study's. They choose among forecasts, and change none.
    origin : pandas.Timestamp, optional
        Forecast from that one origin, which may lie past the data.
    live : bool
        Whether that forecast is for real use: then twins are refused, every model gets intervals, and fitted
        models are stored.
    chunk_span : Duration, optional
        In place of the span that each model's cost suggests.
    is_fleet : bool
        A series gets the origins and models that its history allows, and one that can't be forecast is left out.
    identities : dict
        Of each model. They are taken where the plan is made, since a worker has no text of a script's classes.
    """

    study: Study
    start: date | None = None
    end: date | None = None
    origin: pd.Timestamp | None = None
    chunk_span: Duration | None = None
    live: bool = True
    is_fleet: bool = False
    identities: dict[str, str] = field(default_factory=dict, repr=False)
    _made: dict[str, SeriesPlan] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        twins = [label.name for label in self.lineup.labels if label.lookahead]
        if self._is_live and twins:
            raise InputError(
                f"{', '.join(twins)} can't forecast live: a twin reads the future. Choose --models."
            )
        _refuse_long_reach(self.study)
        self.with_intervals  # noqa: B018 - raises what is wrong with the study, whatever its series
        for name, entry in self.lineup.entries.items():
            if isinstance(entry.settings, Model) and name not in self.identities:
                self.identities[name] = identity(entry.settings)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets neither the plans that were made here, nor any credential."""
        return Plan, (
            self.study.redacted(),
            *(getattr(self, one.name) for one in fields(self)[1:] if one.init),
        )

    @cached_property
    def lineup(self) -> Lineup:
        """The models and combinations."""
        return Lineup.of(self.study)

    @cached_property
    def with_intervals(self) -> list[str]:
        """The shown models that get intervals."""
        intervals = self.study.intervals
        try:
            chosen = self.lineup.matching(intervals.models or ())
        except InputError as error:
            raise InputError(f"intervals.models: {error}") from None
        if intervals.models is None or self._is_live:
            chosen += [label.name for label in self.lineup.labels if label.headline and not label.lookahead]
        return [name for name in self.lineup.shown if name in chosen and intervals.columns]

    @property
    def _is_live(self) -> bool:
        return self.live and self.origin is not None

    def of(self, series: LoadSeries, is_held: bool = False) -> SeriesPlan:
        """The plan of one series. That of one which `is_held` in memory is remembered."""
        made = self._made.get(series.name)
        if made is None or made.series is not series:
            made = self._plan(series)
            self._made.update({series.name: made} if is_held else {})
        return made

    def _plan(self, series: LoadSeries) -> SeriesPlan:
        line = Timeline.of(self.study, Clock(series.step_minutes, series.timezone))
        data_stop = line.clock.slot(series.values.index[-1]) + 1
        only = None if self.origin is None else line.origin_at(self.origin)
        stop = max(data_stop, only or data_stop) + line.horizon + line.every
        known = _with_own_fetches(series, line, self.study.nightly.lag) if self._is_live else series
        screened = Screened.of(known, self.study.data.clean.screen)
        grid = steady = Grid.from_series(screened.series, stop, self.study.fill)
        if screened.steady is not screened.series:
            steady = Grid.from_series(screened.steady, stop, self.study.fill)
        span = grid.start, data_stop
        schedules = self._schedules(series, grid, steady, line, test_start(self.study.test, line, *span))
        ready = Readiness.of(series.name, self.lineup, schedules, *span, self.is_fleet)
        if only is None:
            origins, targets = backtest_origins(self.study.test, self.start, self.end, ready)
        else:
            origins, targets = one_origin(only, ready)
        memory = self._memory(line)
        axis = line.whole_rows(origins[0] - max(memory.values()) * line.row, origins[-1])
        wanted = np.zeros(len(axis), bool)
        wanted[(origins - axis[0]) // line.every] = True
        span_of_chunks, is_live = self.chunk_span, self._is_live

        @cache
        def chunks(model: Model) -> list[Chunk]:
            schedule = schedules[model]
            needed = _with_earlier_rows(wanted, memory[model], line) & (axis >= schedule.first_origin)
            mine = axis[needed & (axis <= origins[-1])]
            if is_live and memory[model] and len(mine):
                # From the first of a month, so that the oldest chunk keeps its key from night to night.
                first = line.daily.ceil(int(line.clock.floor(mine[0], _MONTH)))
                mine = np.arange(max(first, schedule.first_origin), origins[-1] + 1, line.every)
            return list(schedule.chunks(mine, span_of_chunks, is_live))

        return SeriesPlan(
            series, screened, grid, steady, line, axis, wanted, targets, ready.first, schedules, chunks
        )

    def _schedules(
        self, series: LoadSeries, grid: Grid, steady: Grid, line: Timeline, test_start: int | None
    ) -> dict[Model, Schedule]:
        setup = Setup(line.clock, line.gap + line.horizon, line.gap, line.every, grid.availability)
        schedules = {}
        for name, entry in self.lineup.entries.items():
            model = entry.settings
            if isinstance(model, Combination) or model in schedules:
                continue
            try:
                needs = model.needs(setup)
                setup.require(*needs.inputs)
                start = max([grid.start, *(_first_value(grid, given) for given in needs.inputs)])
                mine, start = (steady, grid.start) if isinstance(model, Steady) else (grid, start)
                mine = mine.cut(start, grid.stop, 0, needs.inputs)
                job = Job(entry.job, model, setup, needs, mine, self.identities[name])
                schedules[model] = Schedule(job, line, test_start)
                schedules[model].first_origin  # noqa: B018 - raises what is wrong with the window or the refit rule
            except InputError as error:
                raise InputError(f"series {series.name!r}, model {name!r}: {error}") from None
        return schedules

    def _memory(self, line: Timeline) -> dict[Model, int]:
        """For each model, the earlier rows of forecasts that the combinations and intervals above it read."""
        rows = dict.fromkeys(self.lineup.entries, 0)
        rows |= dict.fromkeys(self.with_intervals, self.study.intervals.memory(line.ledger))
        models: dict[Model, int] = {}
        for name, entry in reversed(self.lineup.entries.items()):
            if isinstance(entry.settings, Combination):
                for member in entry.members:
                    rows[member] = max(rows[member], rows[name] + entry.settings.memory(line.ledger))
            else:
                models[entry.settings] = max(models.get(entry.settings, 0), rows[name])
        return models


def _refuse_long_reach(study: Study) -> None:
    reach = study.gap.minutes + getattr(study.horizon, "minutes", 0)
    for name, given in study.data.inputs.items():
        is_learned = given.station_column and given.weights is None and not given.issued
        if is_learned and given.availability != "past" and reach > MARGIN_DAYS * DAY_MINUTES:
            raise InputError(
                f"over {MARGIN_DAYS} days ahead, learned weights could carry load from after the origin into the input "
                f"{name!r}. Give it weights, or name its issue times in `issued`."
            )


def _with_own_fetches(series: LoadSeries, line: Timeline, lag: Duration) -> LoadSeries:
    """A night fetches its weather after its cutoff. So each such issue counts from the cutoff that was then due."""
    inputs = {}
    for name, given in series.inputs.items():
        if given.issues and given.fetches:
            fetches, issued = np.array(given.fetches), given.issues.issued.copy()
            slots = line.clock.slots(to_index(fetches - 60 * lag.minutes, series.timezone))
            cutoffs = to_seconds(
                line.clock.instants([line.floor(slot + line.gap) - line.gap for slot in slots])
            )
            is_own = np.isin(issued, fetches)
            issued[is_own] = cutoffs[fetches.searchsorted(issued[is_own])]
            inputs[name] = replace(given, issues=replace(given.issues, issued=issued).in_order())
    return replace(series, inputs=series.inputs | inputs) if inputs else series


def _first_value(grid: Grid, name: str) -> int:
    if not grid.supplied[name].any():
        raise InputError(
            f"the input {name!r} has no value while there is load. Check its file and its time zone."
        )
    return grid.start + int(grid.supplied[name].argmax())


def _with_earlier_rows(wanted: np.ndarray, rows: int, line: Timeline) -> np.ndarray:
    if not rows:
        return wanted
    per_row = line.row // line.every
    later = np.convolve(wanted.reshape(-1, per_row).any(1), np.ones(rows + 1))[rows:]
    return np.repeat(later > 0, per_row)
