"""From a study and its series to origins and chunks. Whatever can be refused is refused here, before any work."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd

from forecasting.blending.combination import Combination
from forecasting.engine.chunks import Chunk, Job
from forecasting.engine.schedule import Schedule
from forecasting.engine.timeline import Timeline
from forecasting.errors import InputError
from forecasting.models.contract import Model, Setup, Steady
from forecasting.series.clock import Clock
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import Screened
from forecasting.settings import Duration
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study

_DEFAULT_TEST_DAYS = 365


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
    """

    series: LoadSeries
    screened: Screened
    grid: Grid
    steady: Grid
    timeline: Timeline
    axis: np.ndarray
    wanted: np.ndarray
    targets: tuple[int, int]
    chunks: dict[Model, list[Chunk]]


@dataclass(frozen=True)
class Plan:
    """A study on its series. Each series is planned when it is reached, so memory holds one at a time.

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
    """

    study: Study
    series: Sequence[LoadSeries]
    start: date | None = None
    end: date | None = None
    origin: pd.Timestamp | None = None
    chunk_span: Duration | None = None
    live: bool = True
    _only: list[SeriesPlan] = field(default_factory=list, init=False, repr=False, compare=False)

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
        return [name for name in self.lineup.shown if name in chosen and intervals.levels]

    @property
    def _is_live(self) -> bool:
        return self.live and self.origin is not None

    def __iter__(self) -> Iterator[SeriesPlan]:
        if len(self.series) == 1 and not self._only:
            self._only.append(self._plan(self.series[0]))
        yield from self._only or map(self._plan, self.series)

    def by_series(self) -> Iterator[tuple[SeriesPlan, list[Chunk]]]:
        """Each series' plan, with those of its chunks that no earlier series has."""
        seen: set[str] = set()
        for part in self:
            new = {chunk.key: chunk for chunk in chain(*part.chunks.values()) if chunk.key not in seen}
            seen.update(new)
            yield part, list(new.values())

    def chunks(self) -> Iterator[Chunk]:
        """Every chunk once, series by series."""
        return (chunk for _, chunks in self.by_series() for chunk in chunks)

    def _plan(self, series: LoadSeries) -> SeriesPlan:
        line = Timeline.of(self.study, Clock(series.step_minutes, series.timezone))
        data_stop = line.clock.slot(series.values.index[-1]) + 1
        only = None if self.origin is None else line.origin_at(self.origin)
        stop = max(data_stop, only or data_stop) + line.horizon + line.every
        screened = Screened.of(series, self.study.data.clean.screen)
        grid = steady = Grid.from_series(screened.series, stop, self.study.fill)
        if screened.steady is not screened.series:
            steady = Grid.from_series(screened.steady, stop, self.study.fill)
        schedules = self._schedules(series, grid, steady, line, self._test_start(line, grid.start, data_stop))
        limiting = max(schedules.values(), key=lambda schedule: schedule.first_origin)
        if only is None:
            origins, targets = self._backtest_origins(series, limiting, grid.start, data_stop)
        else:
            origins, targets = self._one_origin(only, line), (only, only + line.horizon)
        if origins[0] < limiting.first_origin:
            raise _too_little_history(series, limiting, origins[0], data_stop)
        memory = self._memory(line)
        axis = line.whole_rows(origins[0] - max(memory.values()) * line.row, origins[-1])
        wanted = np.isin(axis, origins)
        chunks = {}
        for model, schedule in schedules.items():
            needed = _with_earlier_rows(wanted, memory[model], line) & (axis >= schedule.first_origin)
            needed &= axis <= origins[-1]
            mine = axis[needed]
            if self._is_live and memory[model]:
                # From the first of a month, so that the oldest chunk keeps its key from night to night.
                first = line.ceil(int(line.clock.floor(mine[0], Duration("1mo"))))
                mine = np.arange(max(first, schedule.first_origin), origins[-1] + 1, line.every)
            chunks[model] = list(schedule.chunks(mine, self.chunk_span, self._is_live))
        return SeriesPlan(series, screened, grid, steady, line, axis, wanted, targets, chunks)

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
                mine = (steady if isinstance(model, Steady) else grid).cut(start, grid.stop, 0, needs.inputs)
                schedules[model] = Schedule(Job(entry.job, model, setup, needs, mine), line, test_start)
                schedules[model].first_origin  # noqa: B018 - raises what is wrong with the window or the refit rule
            except InputError as error:
                raise InputError(f"series {series.name!r}, model {name!r}: {error}") from None
        return schedules

    def _test_start(self, line: Timeline, data_start: int, data_stop: int) -> int | None:
        test = self.study.test
        if test.share:
            return line.ceil(data_stop - round(test.share * (data_stop - data_start)))
        return None if test.start is None else _first_origin(line, line.clock.slot(test.start))

    def _backtest_origins(
        self, series: LoadSeries, limiting: Schedule, data_start: int, data_stop: int
    ) -> tuple[np.ndarray, tuple[int, int]]:
        line, test = limiting.timeline, self.study.test
        end = self.end or test.end
        stop = min(line.after(end), data_stop) if end else data_stop
        if start := self.start or test.start:
            first = line.clock.slot(start)
        elif test.share:
            first = self._test_start(line, data_start, data_stop) or data_start
        else:
            first = max(limiting.first_origin, line.ceil(stop - _DEFAULT_TEST_DAYS * line.clock.per_day))
            if first >= stop:
                raise _too_little_history(series, limiting, line.floor(stop - 1), data_stop)
        origins = np.arange(_first_origin(line, first), stop if first < stop else 0, line.every)
        if first < stop and not len(origins):
            raise InputError(
                f"no origin of this study forecasts {line.clock.label(first)} to {line.clock.label(stop - 1)}. Choose "
                "a longer period, or set every, at or horizon."
            )
        if not len(origins):
            raise InputError(
                f"series {series.name!r} has no origin from {line.clock.label(first)} to {end or 'its end'}. Its data "
                f"runs from {line.clock.label(data_start)} to {line.clock.label(data_stop - 1)}: choose --start and "
                "--end within that, in this order."
            )
        if test.months:
            origins = origins[np.isin(line.clock.month(origins), test.months)]
        if not len(origins):
            raise InputError(
                f"the study tests only the months {list(test.months)}. Choose a period that holds one."
            )
        return origins, (first, stop)

    def _one_origin(self, origin: int, line: Timeline) -> np.ndarray:
        if self.live and (twins := [label.name for label in self.lineup.labels if label.lookahead]):
            raise InputError(
                f"{', '.join(twins)} can't forecast live: a twin reads the future. Choose --models."
            )
        if line.floor(origin) != origin:
            raise InputError(
                f"{line.clock.label(origin)} is no origin of this study. The nearest are "
                f"{line.clock.label(line.floor(origin))} and {line.clock.label(line.ceil(origin))}."
            )
        return np.array([origin])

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


def _first_origin(line: Timeline, first_target: int) -> int:
    origin = line.floor(first_target)
    return origin if origin + line.horizon > first_target else origin + line.every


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


def _too_little_history(series: LoadSeries, limiting: Schedule, origin: int, data_stop: int) -> InputError:
    clock, first = limiting.timeline.clock, limiting.first_origin
    day = clock.label(first)
    if origin >= limiting.first_possible:
        return InputError(
            f"{limiting.job.name!r} is first fitted on {day}, by its refit rule, so it can't forecast from "
            f"{clock.label(origin)}. Start on {day} or later, or change the study's refit or test period."
        )
    remedy = (
        f"Start on {day} or later" if first <= data_stop else "That is past the data. Choose other --models"
    )
    return InputError(
        f"series {series.name!r} has too little history for {limiting.job.name!r} on {clock.label(origin)}: the "
        f"data that it reads begins on {clock.label(limiting.job.grid.start)}, and the first date that is possible "
        f"is {day}. {remedy}, or add earlier data."
    )
