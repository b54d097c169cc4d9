"""A user's model for tests of the runtime. It logs each fit, and can be held in the middle of a run."""

import atexit
import gc
import os
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from forecasting.models.contract import Fitted, Model, Needs

# It spares each process that runs this model a second of collecting garbage at its end.
atexit.register(gc.freeze)


class Paced(Model):
    """Yesterday's load, scaled by a seeded factor. `cost` is what it claims that a fit takes."""

    cost: float = 0.5
    fails: bool = False

    def needs(self, setup):
        return Needs(fit_seconds=self.cost)

    def fit(self, history, ahead):
        if self.fails:
            raise ValueError("no luck")
        if control := os.environ.get("PACED_CONTROL"):
            _report_and_obey(Path(control), history.origin)
        trend = history.load[-24:].mean() / history.load.mean()
        return Scaled(factor=trend**0.1 + history.rng(self.seed).normal(0, 0.001))


@dataclass(frozen=True, kw_only=True)
class Scaled(Fitted):
    factor: float

    def forecast(self, history, ahead):
        return self.factor * np.resize(history.load[-history.clock.per_day :], ahead.steps)


def _report_and_obey(control, origin):
    """While the file `hold` exists, a fit waits once as many have been logged as that file says."""
    while True:
        try:
            if len((control / "fits").read_text().splitlines()) < int((control / "hold").read_text()):
                break
        except (FileNotFoundError, ValueError):
            break
        (control / f"held-{os.getpid()}").touch()
        time.sleep(0.05)
    with (control / "fits").open("a") as log:
        log.write(f"{origin} {os.getpid()}\n")
