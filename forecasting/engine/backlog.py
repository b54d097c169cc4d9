"""What the store lacks of a group's chunks, and its batches that are each worth one task."""

import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple, Self

from forecasting.engine.chunks import Chunk
from forecasting.engine.fitting import stored_start
from forecasting.engine.plan import SeriesPlan
from forecasting.errands.stage import TASKS_PER_WORKER
from forecasting.store.shelf import Shelf

BATCH_SECONDS = 15.0
# A task costs the flow and the Prefect server about 40 ms each, so big clusters get longer ones.
_TASKS_PER_SECOND = 3
_LEAST_BATCH_SECONDS = 2.0


@dataclass(frozen=True)
class Size:
    """Of some work, and of the part of it that the store lacks."""

    series: int = 0
    origins: int = 0
    chunks: int = 0
    fits: int = 0
    chunks_left: int = 0
    fits_left: int = 0
    seconds_left: float = 0.0

    def __add__(self, other: "Size") -> "Size":
        return Size(*map(operator.add, astuple(self), astuple(other)))


class Pick(NamedTuple):
    """A chunk to compute, by its place in a series' plan; what it costs; and the packs that it goes on from."""

    series: str
    job: str
    model: int
    place: int
    key: str
    seconds: float
    fits: int
    packs: frozenset[str]


@dataclass(frozen=True)
class Backlog:
    """Of one group. A series' longest chunks come first."""

    size: Size
    picks: list[Pick]

    @classmethod
    def of(cls, parts: Iterable[SeriesPlan], shelf: Shelf) -> Self:
        """Set the plans against the shelf. Equal chunks count once."""
        fits: dict[str, int] = {}
        picks, origins = list[Pick](), []
        for part in parts:
            own = []
            for number, model in enumerate(part.schedules):
                for place, chunk in enumerate(part.chunks(model)):
                    if chunk.key not in fits and f"chunks/{chunk.key}" not in shelf:
                        own.append(
                            Pick(
                                part.series.name,
                                chunk.job.name,
                                number,
                                place,
                                chunk.key,
                                *_cost(chunk, shelf),
                            )
                        )
                    fits[chunk.key] = chunk.fits
            picks += sorted(own, key=lambda pick: -pick.seconds)
            origins.append(int(part.wanted.sum()))
        left = len(picks), sum(pick.fits for pick in picks), sum(pick.seconds for pick in picks)
        return cls(Size(len(origins), sum(origins), len(fits), sum(fits.values()), *left), picks)


def batches(backlogs: Mapping[int, Backlog], workers: int) -> Iterator[tuple[int, list[Pick]]]:
    """Each with its group. Cheap chunks share one, yet there are several for every worker.

    The last batches are short, so that the workers end together.
    """
    shares, remaining = workers * TASKS_PER_WORKER, sum(one.size.seconds_left for one in backlogs.values())
    least, most = (
        min(_LEAST_BATCH_SECONDS, remaining / shares),
        max(BATCH_SECONDS, workers / _TASKS_PER_SECOND),
    )
    for group, backlog in backlogs.items():
        batch, seconds = [], 0.0
        for pick in backlog.picks:
            batch.append(pick)
            seconds += pick.seconds
            if seconds >= min(most, max(least, remaining / shares)) or pick is backlog.picks[-1]:
                yield group, batch
                batch, seconds, remaining = [], 0.0, remaining - seconds


def _cost(chunk: Chunk, shelf: Shelf) -> tuple[float, int, frozenset[str]]:
    start, needs = stored_start(chunk, shelf), chunk.job.needs
    rest = chunk.after(len(start.cutoffs)) if start else chunk
    cutoffs = rest.fit_cutoffs[rest.fit_starts].tolist() if chunk.is_live and shelf else []
    fitted = [name for cutoff in cutoffs if (name := f"fitted/{chunk.job.fit_key(cutoff)[0]}") in shelf]
    packs = frozenset(
        filter(None, map(shelf.pack_of, [*fitted, *([f"chunks/{start.key}"] if start else [])]))
    )
    return rest.seconds - len(fitted) * needs.fit_seconds, rest.fits - len(fitted) * needs.fits, packs
