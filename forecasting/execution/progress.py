"""The progress of a set of tasks, measured in expected CPU time so that short and long tasks count fairly."""

import contextvars
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from forecasting.errors import RunError
from forecasting.execution.tasks import TaskSet

LINE_SECONDS = 30.0
POLL_SECONDS = 2.5
_TICK_SECONDS = 0.5
_FIRST_PACE = 0.3  # Expected seconds in a real one, on a slow machine.

log = logging.getLogger("rollcast")


class Progress:
    """The state of one set of tasks, each of which is known by its index."""

    def __init__(self, task_set: TaskSet[Any]) -> None:
        self.is_over = False
        self._task_set = task_set
        self._began = self._polled = self._logged = self._ended = time.monotonic()
        self._seconds = sum(task.seconds for task in task_set.tasks)
        self._done = self._partly = self._shown = 0.0
        self._running: frozenset[int] = frozenset()

    def start(self, index: int) -> None:
        """Note that a task has started."""
        self._running |= {index}

    def finish(self, index: int) -> None:
        """Note that a task has ended."""
        self._running, self._partly, self._ended = self._running - {index}, 0, time.monotonic()
        self._done += self._task_set.tasks[index].seconds

    def measure(self) -> tuple[float, str]:
        """The share that is done, and a text with the time left.

        Between the ends of tasks it goes on at the pace so far, ever slower as it nears the end of those under way.
        """
        now, running = time.monotonic(), self._running
        if self._task_set.seconds_done and now - self._polled > POLL_SECONDS:
            with suppress(RunError):
                self._partly, self._polled = self._task_set.seconds_done(running), now
        pace = self._done / max(self._ended - self._began, 1e-6) if self._done else _FIRST_PACE
        under_way = sum(self._task_set.tasks[index].seconds for index in running)
        guess = under_way * math.tanh(pace * (now - self._ended) / under_way) if under_way else 0
        self._shown = max(self._shown, self._done + (self._partly or guess))
        share = min(1.0, self._shown / self._seconds) if self._seconds else 1.0
        if not share or not (self._done or self._partly):
            return share, self._task_set.title
        return (
            share,
            f"{self._task_set.title}, about {rough_time((now - self._began) * (1 - share) / share)} left",
        )

    def log_now_and_then(self) -> None:
        """Show it as a plain line, for logs."""
        if time.monotonic() - self._logged >= LINE_SECONDS and not self.is_over:
            self._logged = time.monotonic()
            share, text = self.measure()
            log.info("%.0f%% done: %s", 100 * share, text)


def rough_time(seconds: float) -> str:
    """Such as ``40 s``, ``12 min`` or ``2.5 h``."""
    if seconds < 100:
        return f"{5 * math.ceil(seconds / 5)} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


Show = Callable[[Progress], None]


@contextmanager
def watching(task_set: TaskSet[Any], show: Show | None = None) -> Iterator[Progress]:
    """A `Progress` that another thread shows twice a second, and once more when it is over."""
    progress, stop, show = Progress(task_set), threading.Event(), show or Progress.log_now_and_then

    def tick() -> None:
        while not stop.wait(_TICK_SECONDS):
            show(progress)

    ticker = threading.Thread(target=contextvars.copy_context().run, args=(tick,), daemon=True)
    ticker.start()
    try:
        yield progress
    finally:
        stop.set()
        ticker.join()
        progress.is_over = True
        show(progress)
