"""Tasks, and the one routine that packs work into them by its expected time."""

import math
from collections.abc import Callable, Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

R = TypeVar("R")

TASKS_PER_WORKER = 4
"""Each worker should get about this many tasks, so that a slow one does not leave the others idle."""


@dataclass(frozen=True)
class Task(Generic[R]):
    """A call that any process can make. It is safe to repeat, and its result is small.

    Attributes
    ----------
    seconds : float
        The expected CPU time on a fast core.
    """

    name: str
    call: Callable[[], R]
    seconds: float


@dataclass(frozen=True)
class TaskSet(Generic[R]):
    """Tasks that don't depend on each other.

    Attributes
    ----------
    title : str
        What the user is told while they run, such as ``fitting models``.
    seconds_done : callable, optional
        Takes the indices of the running tasks, and returns how many of their expected seconds they have done.
    """

    tasks: Sequence[Task[R]]
    title: str
    seconds_done: Callable[[Collection[int]], float] | None = None


def pack_by_seconds(
    seconds: Sequence[float],
    longest: float,
    shortest: float = 0.0,
    workers: int | None = None,
    keys: Sequence[Hashable] | None = None,
) -> Iterator[range]:
    """Split a sequence of work into runs of consecutive items, and yield the indices of each run.

    Parameters
    ----------
    seconds : sequence of float
        The expected time of each item.
    longest : float
        A run ends with the item that brings it to this many seconds.
    shortest : float
        The limit that `workers` sets does not fall below this many seconds, unless there is too little work
        to give each worker several runs of that length.
    workers : int, optional
        Shorten the runs as the work runs out, so that this many workers end at about the same time. This is
        guided self-scheduling (Polychronopoulos and Kuck, 1987).
    keys : sequence, optional
        Items with different keys never share a run.
    """
    remaining = sum(seconds)
    shares = workers * TASKS_PER_WORKER if workers else None
    if shares:
        shortest = min(shortest, remaining / shares)
    first = 0
    packed = 0.0
    for stop, item_seconds in enumerate(seconds, start=1):
        packed += item_seconds
        fair_share = max(shortest, remaining / shares) if shares else math.inf
        is_last = stop == len(seconds) or (keys is not None and keys[stop] != keys[first])
        if is_last or packed >= min(longest, fair_share):
            yield range(first, stop)
            first = stop
            remaining -= packed
            packed = 0.0
