"""What is left to compute of a plan, in batches that are each worth one task."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.engine.chunks import Chunk
from forecasting.engine.plan import Plan

BATCH_SECONDS = 15.0
SMALL_SECONDS = 20.0
# A task costs the flow and the Prefect server about 70 ms each, so big clusters get longer ones.
_TASKS_PER_SECOND = 3
_LEAST_BATCH_SECONDS = 1.0
_BATCH_CHUNKS = 200
_BATCHES_PER_WORKER = 4


@dataclass(frozen=True)
class Work:
    """A plan's size, and the part of it that the store lacks. Making one checks the whole plan."""

    plan: Plan
    stored: frozenset[str]
    fitted: frozenset[str]
    origins: int
    chunks: int
    fits: int
    chunks_left: int
    fits_left: int
    seconds_left: float

    @classmethod
    def of(cls, plan: Plan, stored: Collection[str], fitted: Collection[str] = ()) -> Self:
        """Count the work, given the keys of the stored chunks and of the stored fitted models."""
        stored, fitted = frozenset(stored), frozenset(fitted)
        origins = chunks = fits = 0
        left = []
        for part, of_series in plan.by_series():
            origins, chunks = origins + int(part.wanted.sum()), chunks + len(of_series)
            fits += sum(chunk.fits for chunk in of_series)
            left += [_cost(chunk, fitted) for chunk in of_series if chunk.key not in stored]
        fits_left, seconds_left = sum(cost[0] for cost in left), sum(cost[1] for cost in left)
        return cls(plan, stored, fitted, origins, chunks, fits, len(left), fits_left, seconds_left)

    @property
    def is_small(self) -> bool:
        """Whether one process would be done about as soon as a cluster that has yet to start."""
        return self.seconds_left < SMALL_SECONDS or self.chunks_left == 1

    def seconds(self, chunk: Chunk) -> float:
        """The CPU time expected for `chunk`, less that of its fits that are stored."""
        return _cost(chunk, self.fitted)[1]

    def batches(self, workers: int = 1) -> Iterator[list[Chunk]]:
        """The chunks left. Cheap ones share a batch, yet there are several batches for every worker.

        A series' longest chunks go first and the last batches are short, so that the workers end together.
        """
        shares, remaining = workers * _BATCHES_PER_WORKER, self.seconds_left
        least = min(_LEAST_BATCH_SECONDS, remaining / shares)
        most = max(BATCH_SECONDS, workers / _TASKS_PER_SECOND)
        batch: list[Chunk] = []
        seconds = 0.0
        for _, chunks in self.plan.by_series():
            for chunk in sorted(
                (c for c in chunks if c.key not in self.stored), key=self.seconds, reverse=True
            ):
                batch.append(chunk)
                seconds += self.seconds(chunk)
                if seconds >= min(most, max(least, remaining / shares)) or len(batch) == _BATCH_CHUNKS:
                    yield batch
                    batch, seconds, remaining = [], 0.0, remaining - seconds
        if batch:
            yield batch


def fitted_keys(chunk: Chunk) -> list[str]:
    """The keys under which `chunk` keeps its fitted models."""
    job, cutoffs = chunk.job, np.unique(chunk.fit_cutoffs).tolist() if chunk.keep_fits else []
    return [job.cut(job.fit_start(cutoff), cutoff).key() for cutoff in cutoffs]


def _cost(chunk: Chunk, fitted: frozenset[str]) -> tuple[int, float]:
    kept = len(fitted.intersection(fitted_keys(chunk))) if fitted else 0
    return chunk.fits - kept * chunk.job.needs.fits, chunk.seconds - kept * chunk.job.needs.fit_seconds
