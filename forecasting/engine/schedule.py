"""When a job is fitted, and how its origins split into chunks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from forecasting.engine.chunks import CHUNK_SECONDS, Chunk, Job
from forecasting.engine.timeline import Timeline
from forecasting.errors import InputError
from forecasting.models.contract import Steady
from forecasting.settings import Duration

_SPANS = tuple(Duration(span) for span in ("12mo", "3mo", "1mo", "7d", "1d"))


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
            young = self._young_fits(line.clock.steps(refit))
            return np.maximum(due, young[np.maximum(young.searchsorted(origins, side="right") - 1, 0)])
        return origins

    def chunks(
        self, origins: np.ndarray, span: Duration | None = None, live: bool = False
    ) -> Iterator[Chunk]:
        """Split by calendar periods worth seconds of CPU, or by `span`. No fit is shared between chunks."""
        if not len(origins):
            return
        fitted, gap = self.fit_origins(origins), self.timeline.gap
        periods = self.timeline.clock.floor(fitted, span or self._span(live))
        edges = [0, *(np.flatnonzero(periods[1:] != periods[:-1]) + 1).tolist(), len(origins)]
        cutoffs, fits = origins - gap, fitted - gap
        for first, stop in pairwise(edges):
            own, own_fits = cutoffs[first:stop], fits[first:stop]
            start = min(
                self._earliest(self.job.fit_start, own_fits), self._earliest(self.job.forecast_start, own)
            )
            yield Chunk(self.job.cut(start, int(own[-1])), own, own_fits, live, live and stop == len(origins))

    def _young_fits(self, period: int) -> np.ndarray:
        """The first possible origin, and each at which the history has outgrown the last within a `period`."""
        model, origins = self.job.model, [self.first_possible]
        while isinstance(model, Steady):
            growth = round((origins[-1] - self.job.grid.start) * (model.outgrown - 1))
            if not 0 < growth < period:
                break
            origins.append(self.timeline.daily.ceil(origins[-1] + growth))
        return np.array(origins)

    def _earliest(self, start_of: Callable[[int], int], cutoffs: np.ndarray) -> int:
        # A month before the 31st is the 30th again, so a later cutoff can reach further back.
        window, first = self.job.model.window, int(cutoffs[0])
        if not (isinstance(window, Duration) and window.months):
            return start_of(first)
        return min(map(start_of, set(cutoffs[cutoffs <= first + 4 * self.timeline.clock.per_day].tolist())))

    def _span(self, live: bool) -> Duration:
        refit, clock = self.job.model.refit, self.timeline.clock
        # A live forecast stores its newest chunk again each night, so its chunks are short.
        for span in _SPANS[2 if live else 0 :]:
            origins = clock.steps(span) / self.timeline.every
            fits = min(origins, span.minutes / refit.minutes) if isinstance(refit, Duration) else origins
            if self.job.seconds(fits, origins) <= CHUNK_SECONDS:
                break
        return span

    @cached_property
    def first_possible(self) -> int:
        """The first origin with enough history before it."""
        return self.timeline.daily.ceil(self.job.first_cutoff() + self.timeline.gap)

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
