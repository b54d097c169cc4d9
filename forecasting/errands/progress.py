"""How far a stage has come, measured in expected CPU time so that cheap and dear errands count fairly."""

import contextvars
import logging
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from forecasting.errands.stage import Stage
from forecasting.errors import RunError

LINE_SECONDS = 30.0
POLL_SECONDS = 2.5
_TICK_SECONDS = 0.5
_FIRST_PACE = 0.3  # Expected seconds in a real one, on a slow machine.

log = logging.getLogger("rollcast")


class Progress:
    """The state of one stage. Errands are known by their places in it."""

    def __init__(self, stage: Stage[Any]) -> None:
        self.is_over, self._stage = False, stage
        self._began = self._polled = self._logged = self._ended = time.monotonic()
        self._seconds = sum(errand.seconds for errand in stage.errands)
        self._done = self._partly = self._shown = 0.0
        self._running: frozenset[int] = frozenset()

    def start(self, place: int) -> None:
        """Note that an errand is under way."""
        self._running |= {place}

    def finish(self, place: int) -> None:
        """Note that it has ended."""
        self._running, self._partly, self._ended = self._running - {place}, 0, time.monotonic()
        self._done += self._stage.errands[place].seconds

    def measure(self) -> tuple[float, str]:
        """The share that is done, and a text with the time left.

        Between the ends of errands it goes on at the pace so far, ever slower as it nears the end of those under way.
        """
        now, running = time.monotonic(), self._running
        if self._stage.partly and now - self._polled > POLL_SECONDS:
            with suppress(RunError):
                self._partly, self._polled = self._stage.partly(running), now
        pace = self._done / max(self._ended - self._began, 1e-6) if self._done else _FIRST_PACE
        under_way = sum(self._stage.errands[place].seconds for place in running)
        guess = under_way * math.tanh(pace * (now - self._ended) / under_way) if under_way else 0
        self._shown = max(self._shown, self._done + (self._partly or guess))
        share = min(1.0, self._shown / self._seconds) if self._seconds else 1.0
        if not share or not (self._done or self._partly):
            return share, self._stage.doing
        return (
            share,
            f"{self._stage.doing}, about {rough_time((now - self._began) * (1 - share) / share)} left",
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
def watching(stage: Stage[Any], show: Show | None = None) -> Iterator[Progress]:
    """A `Progress` that another thread shows twice a second, and once more when it is over."""
    progress, stop, show = Progress(stage), threading.Event(), show or Progress.log_now_and_then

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
