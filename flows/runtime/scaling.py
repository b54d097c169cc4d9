"""Sizing an adaptive cluster by the work that is left.

Dask's own rule sees only the few tasks in flight. So the flow raises the cluster's minimum to what the rest needs, and
leaves it to the provider to start workers, and to retire the idle ones once that minimum falls.
"""

import logging
import math
import time
from typing import Any

from flows.runtime.profile import Adapt

TARGET_SECONDS = 60.0
"""A worker is worth starting for so much work, since a cloud takes about as long to start it."""

log = logging.getLogger("rollcast")


class Scaler:
    """Keeps `cluster` within `limits`."""

    def __init__(self, cluster: Any, limits: Adapt) -> None:
        self._cluster, self._limits, self._asked = cluster, limits, limits.minimum
        self.begin([])

    def begin(self, seconds: list[float]) -> None:
        """Follow a new set of tasks, which are expected to take these `seconds`."""
        self._seconds, self._left, self._count = seconds, sum(seconds), len(seconds)
        self._done = self._spent = 0.0
        self._looked = time.monotonic()

    def finish(self, index: int) -> None:
        """Note that the task with this index is done."""
        self._left, self._count = self._left - self._seconds[index], self._count - 1
        self._done += self._seconds[index]

    def steer(self, threads: list[int]) -> None:
        """Ask for the workers that the rest needs. `threads` are those of each worker that is there."""
        now = time.monotonic()
        self._spent += (now - self._looked) * min(sum(threads), self._count)
        self._looked = now
        # The estimates are corrected by what the work has taken so far: a user's model may state no cost at all.
        slowness = self._spent / self._done if self._done and self._spent > TARGET_SECONDS else 1
        busy = min(self._count, self._left * slowness / TARGET_SECONDS)
        wanted = math.ceil(busy * len(threads) / sum(threads))
        wanted = min(max(wanted, self._limits.minimum), self._limits.maximum)
        # Each request restarts the provider's count of idle time, so the minimum falls in few steps.
        if wanted > self._asked or wanted <= self._asked / 2:
            try:
                self._cluster.adapt(minimum=wanted, maximum=self._limits.maximum)
                self._asked = wanted
            except (
                Exception
            ) as error:  # Each provider raises its own client's errors. The work goes on meanwhile.
                log.warning(
                    "The cluster could not be resized to %d workers (%s).", wanted, type(error).__name__
                )
