"""A job is one model on one series, and a chunk is that job at some origins."""

import hashlib
import inspect
import json
import uuid
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from forecasting.models.contract import Ahead, History, Model, Needs, Setup, reach, view
from forecasting.series.grid import Grid
from forecasting.settings import Duration

CHUNK_SECONDS = 5.0


@dataclass(frozen=True)
class Job:
    """A model with the data that it may read. Its keys start from the model's `identity`."""

    name: str
    model: Model
    setup: Setup
    needs: Needs
    grid: Grid
    identity: str = ""
    _fit_keys: dict[int, tuple[str, str]] = field(default_factory=dict, init=False, repr=False, compare=False)

    def fit_start(self, cutoff: int) -> int:
        """The first slot of the training data that ends at `cutoff`."""
        if not isinstance(self.model.window, Duration):
            return self.grid.start
        return max(self.grid.start, self.grid.clock.before(cutoff, self.model.window) - self.needs.lead_in)

    def forecast_start(self, cutoff: int) -> int:
        """The first slot that a forecast from `cutoff` reads."""
        recent = self.needs.recent
        return self.fit_start(cutoff) if recent is None else max(self.grid.start, cutoff - recent)

    def view(self, start: int, cutoff: int) -> tuple[History, Ahead]:
        """The model's arguments."""
        return view(self.grid, self.model, self.setup, self.needs, start, cutoff)

    def cut(self, start: int, cutoff: int) -> "Job":
        """This job with no more data than the views between these slots show."""
        slots = reach(self.grid, self.model, self.setup, self.needs, start, cutoff)
        grid = self.grid.cut(*slots, self.setup.steps, self.needs.inputs)
        return Job(self.name, self.model, self.setup, self.needs, grid, self.identity)

    def key(self, *more: object) -> str:
        """A hash of the settings, the model's version, the data and `more`."""
        setup = self.setup
        rest = json.dumps([setup.steps, setup.gap, setup.every, self.grid.fingerprint, more])
        return hashlib.sha256(f"[{self.identity}, {rest[1:]}".encode()).hexdigest()[:32]

    def fit_key(self, cutoff: int) -> tuple[str, str]:
        """The key of the fit on the data up to `cutoff`, and that data's fingerprint."""
        if cutoff not in self._fit_keys:
            seen = self.cut(self.fit_start(cutoff), cutoff)
            self._fit_keys[cutoff] = seen.key(), seen.grid.fingerprint
        return self._fit_keys[cutoff]

    def seconds(self, fits: float, origins: float) -> float:
        """The expected CPU time of so many calls of `fit` and of `forecast`."""
        return fits * self.needs.fit_seconds + origins * self.needs.forecast_seconds

    def first_cutoff(self) -> int:
        """The first slot with enough history before it."""
        clock, model, start = self.grid.clock, self.model, self.grid.start
        if model.min_window is not None:
            return clock.after(start, model.min_window)
        window = model.window if isinstance(model.window, Duration) else Duration("7d")
        return clock.after(start + self.needs.lead_in, window)


@dataclass(frozen=True)
class Chunk:
    """The unit of work and of storage: one job at some origins.

    Attributes
    ----------
    cutoffs, fit_cutoffs : numpy.ndarray
        For each origin, the slot at which its data ends, and at which the data of its fit does.
    is_live : bool
        Go on from a stored chunk that lacks only the last origins, and use stored fitted models.
    keep_fit : bool
        Store the last fitted model.
    """

    job: Job
    cutoffs: np.ndarray
    fit_cutoffs: np.ndarray
    is_live: bool = False
    keep_fit: bool = False
    _shorter: dict[int, "Chunk"] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def key(self) -> str:
        """The name under which the result is stored."""
        return self.job.key(self.cutoffs.tolist(), self.fit_cutoffs.tolist())

    @cached_property
    def fit_starts(self) -> list[int]:
        """The place of each origin that has another fit than the one before it."""
        cutoffs = self.fit_cutoffs.tolist()
        return [at for at, cutoff in enumerate(cutoffs) if not at or cutoff != cutoffs[at - 1]]

    @property
    def fits(self) -> int:
        """The estimations in this chunk."""
        return len(self.fit_starts) * self.job.needs.fits

    @property
    def seconds(self) -> float:
        """The expected CPU time."""
        return self.job.seconds(len(self.fit_starts), len(self.cutoffs))

    def first(self, count: int) -> "Chunk":
        """The chunk that this one was when it had so many origins."""
        if count not in self._shorter:
            job = self.job.cut(self.job.grid.start, int(self.cutoffs[count - 1]))
            self._shorter[count] = Chunk(job, self.cutoffs[:count], self.fit_cutoffs[:count])
        return self._shorter[count]

    def after(self, count: int) -> "Chunk":
        """Without its first origins."""
        return replace(self, cutoffs=self.cutoffs[count:], fit_cutoffs=self.fit_cutoffs[count:])


def identity(model: Model) -> str:
    """All of a model that shapes its forecasts, as text."""
    code = "".join(map(_source_hash, model.implementation()))
    return json.dumps(
        [type(model).__name__, model.version, code, model.model_dump(mode="json")], sort_keys=True
    )


@cache
def _source_hash(kind: type) -> str:
    """Users rarely raise `version` when they edit their own model, so its file's text is part of the key."""
    if kind.__module__.startswith("forecasting."):
        return ""
    try:
        return hashlib.sha256(Path(inspect.getfile(kind)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return uuid.uuid4().hex  # It was typed in a notebook, so no earlier result can be trusted.
