"""One model on one series: when it is fitted, on which data, and how that splits into chunks."""

import hashlib
import inspect
import json
import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from forecasting.backtest.timeline import Timeline
from forecasting.data.grid import Grid
from forecasting.errors import InputError
from forecasting.models.contract import Ahead, History, Model, Needs, Setup, reach, view
from forecasting.settings import Duration

CHUNK_SECONDS = 5.0
_SPANS = tuple(Duration(span) for span in ("12mo", "3mo", "1mo", "7d", "1d"))


@dataclass(frozen=True)
class Job:
    """A model with the data that it may read. All that a worker needs, once `grid` is cut to a chunk."""

    name: str
    model: Model
    setup: Setup
    needs: Needs
    grid: Grid

    def fit_start(self, cutoff: int) -> int:
        """The first slot of the training data that ends at `cutoff`."""
        if not isinstance(self.model.window, Duration):
            return self.grid.start
        return max(self.grid.start, self.grid.clock.before(cutoff, self.model.window) - self.needs.lead_in)

    def forecast_start(self, cutoff: int) -> int:
        """The first slot that a forecast from `cutoff` reads."""
        recent = self.needs.recent
        return self.fit_start(cutoff) if recent is None else max(self.grid.start, cutoff - recent)

    def view(self, start: int, cutoff: int) -> tuple[History, Ahead]:
        """The model's arguments."""
        return view(self.grid, self.model, self.setup, self.needs, start, cutoff)

    def cut(self, start: int, cutoff: int) -> "Job":
        """This job with no more data than the views between these slots show."""
        slots = reach(self.grid, self.model, self.setup, self.needs, start, cutoff)
        grid = self.grid.cut(*slots, self.setup.steps, self.needs.inputs)
        return Job(self.name, self.model, self.setup, self.needs, grid)

    def key(self, *more: object) -> str:
        """A hash of the settings, the model's version, the data and `more`."""
        setup, model = self.setup, self.model
        code = "".join(map(_source_hash, model.implementation()))
        identity = (type(model).__name__, model.version, code, model.model_dump(mode="json"))
        text = json.dumps(
            [identity, setup.steps, setup.gap, setup.every, self.grid.fingerprint(), more], sort_keys=True
        )
        return hashlib.sha256(text.encode()).hexdigest()[:32]

    def first_cutoff(self) -> int:
        """The first slot with enough history before it."""
        clock, model, start = self.grid.clock, self.model, self.grid.start
        if model.min_window is not None:
            return clock.after(start, model.min_window)
        window = model.window if isinstance(model.window, Duration) else Duration("7d")
        return clock.after(start + self.needs.lead_in, window)


@dataclass(frozen=True)
class Chunk:
    """The unit of work and of storage: one job at some origins.

    Attributes
    ----------
    cutoffs, fit_cutoffs : numpy.ndarray
        For each origin, the slot at which its data ends, and at which the data of its fit does.
    keep_fits : bool
        Store the fitted models and use those already stored, as live forecasts do.
    """

    job: Job
    cutoffs: np.ndarray
    fit_cutoffs: np.ndarray
    keep_fits: bool = False

    @cached_property
    def key(self) -> str:
        """The name under which the result is stored."""
        return self.job.key(self.cutoffs.tolist(), self.fit_cutoffs.tolist())

    @property
    def fits(self) -> int:
        """The estimations in this chunk."""
        return len(np.unique(self.fit_cutoffs)) * self.job.needs.fits

    @property
    def seconds(self) -> float:
        """The expected CPU time."""
        return _seconds(self.job.needs, len(np.unique(self.fit_cutoffs)), len(self.cutoffs))


@dataclass(frozen=True)
class Schedule:
    """When a job is fitted. `test_start` is the first origin of the study's own test period, if it has one."""

    job: Job
    timeline: Timeline
    test_start: int | None

    @cached_property
    def first_origin(self) -> int:
        """The first origin that the job can forecast from."""
        return self.first_possible if self._dates is None else int(self._dates[0])

    def fit_origins(self, origins: np.ndarray) -> np.ndarray:
        """The origin of the fit that serves each origin. It follows from the calendar, not from the run."""
        refit, line = self.job.model.refit, self.timeline
        if self._dates is not None:
            return self._dates[self._dates.searchsorted(origins, side="right") - 1]
        if isinstance(refit, Duration):
            due = line.clock.floor(origins - line.at, refit) + line.at
            # Back to an origin's time of day, which the fit is for.
            due -= (due - line.at) % math.gcd(line.every, line.clock.per_day)
            return np.maximum(due, self.first_possible)
        return origins

    def chunks(
        self, origins: np.ndarray, span: Duration | None = None, live: bool = False
    ) -> Iterator[Chunk]:
        """Split by calendar periods worth seconds of CPU, or by `span`. No fit is shared between chunks."""
        if not len(origins):
            return
        fitted, gap = self.fit_origins(origins), self.timeline.gap
        periods = self.timeline.clock.floor(fitted, span or self._span(live))
        edges = np.flatnonzero(np.diff(periods)) + 1
        for cutoffs, fits in zip(np.split(origins - gap, edges), np.split(fitted - gap, edges), strict=True):
            start = min(
                self._earliest(self.job.fit_start, fits), self._earliest(self.job.forecast_start, cutoffs)
            )
            keep_fits = live and cutoffs[-1] + gap == origins[-1]
            yield Chunk(self.job.cut(start, int(cutoffs[-1])), cutoffs, fits, bool(keep_fits))

    def _earliest(self, start_of: Callable[[int], int], cutoffs: np.ndarray) -> int:
        # A month before the 31st is the 30th again, so a later cutoff can reach further back.
        window, clock = self.job.model.window, self.timeline.clock
        days = 4 if isinstance(window, Duration) and window.months else 0
        return min(map(start_of, np.unique(cutoffs[cutoffs <= cutoffs[0] + days * clock.per_day]).tolist()))

    def _span(self, live: bool) -> Duration:
        refit, clock = self.job.model.refit, self.timeline.clock
        # A live forecast works through its newest chunk again each night, so its chunks are short.
        for span in _SPANS[2 if live else 0 :]:
            origins = clock.steps(span) / self.timeline.every
            fits = min(origins, span.minutes / refit.minutes) if isinstance(refit, Duration) else origins
            if _seconds(self.job.needs, fits, origins) <= CHUNK_SECONDS:
                break
        return span

    @cached_property
    def first_possible(self) -> int:
        """The first origin with enough history before it."""
        return self.timeline.ceil(self.job.first_cutoff() + self.timeline.gap)

    @cached_property
    def _dates(self) -> np.ndarray | None:
        refit, line = self.job.model.refit, self.timeline
        if isinstance(refit, tuple):
            dates = sorted(line.floor(line.clock.slot(day) + line.at) for day in refit)
        elif refit != "never":
            return None
        elif self.test_start is None:
            raise InputError(
                "refit = 'never' fits once, where the test period starts. Set start or share under [test]."
            )
        else:
            dates = [self.test_start]
        usable = [slot for slot in dates if slot >= self.first_possible]
        if not usable:
            raise InputError(
                f"there is too little history for a fit on {line.clock.label(dates[-1])}. The first date that is "
                f"possible is {line.clock.label(self.first_possible)}: move the test period or refit dates there."
            )
        return np.array(usable)


def _seconds(needs: Needs, fits: float, origins: float) -> float:
    return fits * needs.fit_seconds + origins * needs.forecast_seconds


@cache
def _source_hash(kind: type) -> str:
    """Users rarely raise `version` when they edit their own model, so its file's text is part of the key."""
    if kind.__module__.startswith("forecasting."):
        return ""
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return uuid.uuid4().hex  # It was typed in a notebook, so no earlier result can be trusted.
