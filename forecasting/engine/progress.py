"""How far the work has come, measured in expected CPU time so that cheap and dear chunks count fairly."""

import contextvars
import logging
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta

from forecasting.engine.backlog import Work
from forecasting.engine.chunks import CHUNK_SECONDS, Chunk
from forecasting.engine.fitting import Tally
from forecasting.errors import RunError
from forecasting.store.chunks import CHECKPOINT_SECONDS, fits_under_way
from forecasting.store.folder import Folder

LINE_SECONDS = 30.0
_TICK_SECONDS = 0.5

log = logging.getLogger("rollcast")


class Progress:
    """The state of one computation. `tally` sums what has ended."""

    def __init__(self, work: Work, folder: Folder) -> None:
        self.tally, self.is_over = Tally(), False
        self._work, self._folder = work, folder
        self._began = self._polled = self._logged = time.monotonic()
        self._seconds_done = 0.0
        self._running: dict[str, tuple[float, int]] = {}
        self._shares: dict[str, float] = {}

    def start(self, chunks: Sequence[Chunk]) -> list[str]:
        """Note that `chunks` are under way, and give the keys to pass to `finish`."""
        self._running |= {chunk.key: (self._work.seconds(chunk), chunk.fits) for chunk in chunks}
        return [chunk.key for chunk in chunks]

    def finish(self, keys: Sequence[str], tally: Tally) -> None:
        """Note that these chunks are stored."""
        self._seconds_done += sum(self._running.pop(key)[0] for key in keys)
        self.tally += tally

    def measure(self) -> tuple[float, str]:
        """The share that is done, and a text with the fits per second and the time left."""
        running = dict(self._running)
        is_long = any(seconds > CHUNK_SECONDS for seconds, _ in running.values())
        if is_long and time.monotonic() - self._polled > CHECKPOINT_SECONDS / 2:
            with suppress(RunError):
                self._shares, self._polled = fits_under_way(self._folder), time.monotonic()
        partly = [(share, *running[key]) for key, share in self._shares.items() if key in running]
        seconds = self._seconds_done + sum(share * seconds for share, seconds, _ in partly)
        share = min(1.0, seconds / self._work.seconds_left) if self._work.seconds_left else 1.0
        elapsed = max(time.monotonic() - self._began, 1e-6)
        rate = (self.tally.fits + sum(share * fits for share, _, fits in partly)) / elapsed
        left = timedelta(seconds=round(elapsed * (1 - share) / share)) if share else "-:--:--"
        if not self._work.fits_left:
            return share, f"{self.tally.chunks:,} of {self._work.chunks_left:,} chunks, {left} left"
        speed = f"{rate:,.0f}" if rate >= 10 else f"{rate:.2g}"
        return share, f"{self.tally.fits:,} of {self._work.fits_left:,} fits, {speed} fits/s, {left} left"

    def log_now_and_then(self) -> None:
        """Show it as a plain line, for logs."""
        if time.monotonic() - self._logged >= LINE_SECONDS and not self.is_over:
            self._logged = time.monotonic()
            share, text = self.measure()
            log.info("%.0f%% of the work, slowest models first: %s", 100 * share, text)


Show = Callable[[Progress], None]


@contextmanager
def watching(work: Work, folder: Folder, show: Show | None = None) -> Iterator[Progress]:
    """A `Progress` that another thread shows twice a second, and once more when it is over."""
    progress, stop, show = Progress(work, folder), threading.Event(), show or Progress.log_now_and_then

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
