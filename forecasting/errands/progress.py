"""How far a stage has come, measured in expected CPU time so that cheap and dear errands count fairly."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

from forecasting.errands.stage import Stage
from forecasting.errors import RunError

LINE_SECONDS = 30.0
POLL_SECONDS = 2.5
_TICK_SECONDS = 0.5

log = logging.getLogger("rollcast")


class Progress:
    """The state of one stage. Errands are known by their places in it."""

    def __init__(self, stage: Stage[Any]) -> None:
        self.is_over, self._stage = False, stage
        self._began = self._polled = self._logged = time.monotonic()
        self._seconds = sum(errand.seconds for errand in stage.errands)
        self._count = sum(errand.count for errand in stage.errands)
        self._done, self._partly = (0.0, 0), (0.0, 0.0)
        self._running: frozenset[int] = frozenset()

    def start(self, place: int) -> None:
        """Note that an errand is under way."""
        self._running |= {place}

    def finish(self, place: int) -> None:
        """Note that it has ended."""
        errand, self._running, self._partly = self._stage.errands[place], self._running - {place}, (0, 0)
        self._done = self._done[0] + errand.seconds, self._done[1] + errand.count

    def measure(self) -> tuple[float, str]:
        """The share that is done, and a text with the speed and the time left."""
        if self._stage.partly and time.monotonic() - self._polled > POLL_SECONDS:
            with suppress(RunError):
                self._partly, self._polled = self._stage.partly(self._running), time.monotonic()
        share = min(1.0, (self._done[0] + self._partly[0]) / self._seconds) if self._seconds else 1.0
        elapsed, unit = max(time.monotonic() - self._began, 1e-6), self._stage.unit
        rate = (self._done[1] + self._partly[1]) / elapsed
        left = timedelta(seconds=round(elapsed * (1 - share) / share)) if share else "-:--:--"
        speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        return share, f"{self._done[1]:,} of {self._count:,} {unit}, {speed} {unit}/s, {left} left"

    def log_now_and_then(self) -> None:
        """Show it as a plain line, for logs."""
        if time.monotonic() - self._logged >= LINE_SECONDS and not self.is_over:
            self._logged = time.monotonic()
            share, text = self.measure()
            log.info("%.0f%% done: %s", 100 * share, text)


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
