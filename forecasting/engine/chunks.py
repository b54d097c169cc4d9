"""A job is one model on one series, and a chunk is that job at some origins."""

import hashlib
import inspect
import json
import uuid
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path

import numpy as np

from forecasting.models.contract import Ahead, History, Model, Needs, Setup
from forecasting.models.views import reach, view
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
    job : Job
        The model with the whole series.
    start : int
        The first slot that any of its fits or forecasts reads.
    cutoffs, fit_cutoffs : numpy.ndarray
        For each origin, the slot at which its data ends, and at which the data of its fit does.
    is_incremental : bool
        Take what it can from a stored chunk that lacks only the last origins, and use stored fitted models.
    keeps_last_fit : bool
        Store the last fitted model.
    longer : Chunk, optional
        The same chunk with more origins at its start, which an earlier run may have stored.
    """

    job: Job
    start: int
    cutoffs: np.ndarray
    fit_cutoffs: np.ndarray
    is_incremental: bool = False
    keeps_last_fit: bool = False
    longer: "Chunk | None" = None
    _keys: dict[int, str] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def key(self) -> str:
        """The name under which the result is stored."""
        return self.key_of_first(len(self.cutoffs))

    def key_of_first(self, count: int) -> str:
        """Return the key that this chunk had when it held only its first `count` origins."""
        if count not in self._keys:
            cutoffs = self.cutoffs[:count].tolist()
            job = self.job.cut(self.start, cutoffs[-1])
            self._keys[count] = job.key(cutoffs, self.fit_cutoffs[:count].tolist())
        return self._keys[count]

    @cached_property
    def fit_spans(self) -> list[range]:
        """For each fit, the indices of the origins that it serves."""
        changes = np.flatnonzero(self.fit_cutoffs[1:] != self.fit_cutoffs[:-1]) + 1
        return [range(first, stop) for first, stop in pairwise([0, *changes.tolist(), len(self.cutoffs)])]

    @property
    def fits(self) -> int:
        """The number of estimations in this chunk."""
        return len(self.fit_spans) * self.job.needs.fits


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
