"""The one way in which the library hands work out. A flow's pool runs it on Dask."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

R = TypeVar("R")

TASKS_PER_WORKER = 4
_TASK_SECONDS = 10.0
ANY_NUMBER = 10**6
"""Of workers that big data can keep busy."""


@dataclass(frozen=True)
class Errand(Generic[R]):
    """A piece of work, with its expected CPU time in `seconds`. It is safe to repeat, and gives back little."""

    name: str
    call: Callable[[], R]
    seconds: float


@dataclass(frozen=True)
class Stage(Generic[R]):
    """Errands that don't depend on each other.

    Attributes
    ----------
    doing : str
        What a user is told, such as ``fitting models``.
    partly : callable, optional
        Given the places of the errands that are under way, the expected seconds that they have done so far.
    """

    errands: Sequence[Errand[R]]
    doing: str
    partly: Callable[[Collection[int]], float] | None = None

    def bundles(self, workers: int) -> Iterator[range]:
        """The places of the errands of each task. Short ones share a task, but the last tasks are short too."""
        first, seconds, remaining = 0, 0.0, sum(errand.seconds for errand in self.errands)
        for stop, errand in enumerate(self.errands, 1):
            seconds += errand.seconds
            if seconds >= min(_TASK_SECONDS, remaining / (workers * TASKS_PER_WORKER)) or stop == len(
                self.errands
            ):
                yield range(first, stop)
                first, seconds, remaining = stop, 0.0, remaining - seconds


class Runner(ABC):
    """Somewhere to run stages.

    Attributes
    ----------
    size : int
        How many errands it runs at a time.
    """

    size = 1

    def expect(self, useful: int) -> None:  # noqa: B027
        """Get ready for work that can keep so many workers busy. With 0, it is not worth starting any."""

    @abstractmethod
    def run(self, stage: Stage[R]) -> list[R]:
        """The errands' results, in their order."""
