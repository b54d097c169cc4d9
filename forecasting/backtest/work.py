"""What is left to compute of a plan, in batches that are each worth one task."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

from forecasting.backtest.job import Chunk
from forecasting.backtest.plan import Plan

BATCH_SECONDS = 6.0
_BATCH_CHUNKS = 200
_BATCHES_PER_WORKER = 4


@dataclass(frozen=True)
class Work:
    """A plan's size, and the part of it that the store lacks. Making one checks the whole plan."""

    plan: Plan
    stored: frozenset[str]
    origins: int
    chunks: int
    fits: int
    chunks_left: int
    fits_left: int
    seconds_left: float

    @classmethod
    def of(cls, plan: Plan, stored: set[str]) -> Self:
        """Count the work, given the keys of the stored chunks."""
        origins = sum(int(part.wanted.sum()) for part in plan)
        sizes = [(chunk.fits, chunk.seconds, chunk.key in stored) for chunk in plan.chunks()]
        left = [size for size in sizes if not size[2]]
        fits, fits_left = (sum(size[0] for size in some) for some in (sizes, left))
        return cls(
            plan, frozenset(stored), origins, len(sizes), fits, len(left), fits_left, sum(s[1] for s in left)
        )

    def batches(self, workers: int = 1) -> Iterator[list[Chunk]]:
        """The chunks left. Cheap ones share a batch, yet there are several batches for every worker."""
        worth = min(BATCH_SECONDS, self.seconds_left / (workers * _BATCHES_PER_WORKER))
        batch: list[Chunk] = []
        seconds = 0.0
        for chunk in self.plan.chunks():
            if chunk.key in self.stored:
                continue
            batch.append(chunk)
            seconds += chunk.seconds
            if seconds >= worth or len(batch) == _BATCH_CHUNKS:
                yield batch
                batch, seconds = [], 0.0
        if batch:
            yield batch
