"""Jobs and chunks, and the keys under which their results are cached.

A job is one model on one series. A chunk is that job over a span of origins, and is the unit that is computed and
stored. A chunk's key is a hash of everything that its forecasts depend on, so a stored chunk is never out of date.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the start of a forecast's
first interval. A cutoff is the slot at which the data of a fit or a forecast ends (exclusive), and lies the study's gap
before its origin.
"""

import hashlib
import inspect
import json
import uuid
from dataclasses import dataclass, field
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from forecasting.models.contract import Ahead, History, Model, Needs, Setup
from forecasting.models.traits import traits_of
from forecasting.models.views import find_visible_slots, make_view
from forecasting.series.grid import Grid
from forecasting.settings import Duration

CHUNK_SECONDS = 5.0
"""Chunks are cut to take at most about this much CPU time, where the model's cost allows."""
_MIN_EXPANDING_WINDOW = Duration("7d")
"""A model with an expanding window needs this much history, unless it sets `min_window`."""
_KEY_LENGTH = 32
"""A key keeps this many hexadecimal digits of its hash."""


class FitKey(NamedTuple):
    """The cache key of a fitted model, and the fingerprint of the data that it was fitted on."""

    key: str
    data_fingerprint: str


@dataclass(frozen=True)
class Job:
    """A model together with the data of one series that it may read.

    Attributes
    ----------
    name : str
        The model's name in messages and tables.
    model : Model
        Its settings. `window` is the span that it is trained on, and `min_window` a shorter one that will do for a new
        series.
    setup : Setup
        The clock, and in slots the `gap`, the `steps` to forecast (gap and horizon) and the spacing of origins
        (`every`).
    needs : Needs
        The model's declaration of what it reads and costs. `lead_in` is the slots before the training window that its
        lags reach into, `recent` is the slots that a forecast reads, and `inputs` names covariates such as temperature.
    grid : Grid
        The load and the inputs, with a value for each slot.
    identity : str
        The result of `serialise_model`, which is part of every key.
    """

    name: str
    model: Model
    setup: Setup
    needs: Needs
    grid: Grid
    identity: str = ""
    _fit_keys: dict[int, FitKey] = field(default_factory=dict, init=False, repr=False, compare=False)

    def fit_start(self, cutoff: int) -> int:
        """Return the first slot of the training data that ends at `cutoff`, with the lags before its window.

        A window that is no `Duration` is ``"expanding"``, and holds the whole series.
        """
        if not isinstance(self.model.window, Duration):
            return self.grid.start
        window_start = self.grid.clock.before(cutoff, self.model.window)
        return max(self.grid.start, window_start - self.needs.lead_in)

    def forecast_start(self, cutoff: int) -> int:
        """Return the first slot that a forecast from `cutoff` reads. By default it reads as much as a fit."""
        if self.needs.recent is None:
            return self.fit_start(cutoff)
        return max(self.grid.start, cutoff - self.needs.recent)

    def first_cutoff(self) -> int:
        """Return the first slot with enough history for a fit: `min_window`, or else a whole window with its lags."""
        clock = self.grid.clock
        if self.model.min_window is not None:
            return clock.after(self.grid.start, self.model.min_window)
        window = self.model.window if isinstance(self.model.window, Duration) else _MIN_EXPANDING_WINDOW
        return clock.after(self.grid.start + self.needs.lead_in, window)

    def view(self, start: int, cutoff: int) -> tuple[History, Ahead]:
        """Return the two arguments of the model's `fit` or `forecast`.

        `History` is the load and the inputs from the slot `start` up to `cutoff`. `Ahead` is what is already known of
        the slots to forecast, such as their calendar and their weather forecast.
        """
        return make_view(self.grid, self.model, self.setup, self.needs, start, cutoff)

    def restrict(self, start: int, cutoff: int) -> "Job":
        """Return this job with only the data that the model sees in calls that read from `start` up to `cutoff`.

        That includes the inputs that are known for the last horizon, and later load if the model looks ahead on
        purpose. Keys are made from such a job, so data that arrives later or that the model never reads leaves a key
        unchanged.
        """
        visible_start, visible_stop = find_visible_slots(
            self.grid, self.model, self.setup, self.needs, start, cutoff
        )
        grid = self.grid.slice(visible_start, visible_stop, self.setup.steps, self.needs.inputs)
        return Job(
            name=self.name,
            model=self.model,
            setup=self.setup,
            needs=self.needs,
            grid=grid,
            identity=self.identity,
        )

    def make_key(self, *extra_parts: object) -> str:
        """Hash the model's identity, the setup, all of this job's data and `extra_parts` into a cache key."""
        setup = self.setup
        parts = json.dumps([setup.steps, setup.gap, setup.every, self.grid.fingerprint, extra_parts])
        # The identity is JSON already, so it is spliced in as the first item of that list.
        parts_without_opening_bracket = parts[1:]
        text = f"[{self.identity}, {parts_without_opening_bracket}"
        return hashlib.sha256(text.encode()).hexdigest()[:_KEY_LENGTH]

    def fit_key(self, cutoff: int) -> FitKey:
        """Return the key of the model that is fitted on the data up to `cutoff`."""
        if cutoff not in self._fit_keys:
            training_job = self.restrict(self.fit_start(cutoff), cutoff)
            self._fit_keys[cutoff] = FitKey(training_job.make_key(), training_job.grid.fingerprint)
        return self._fit_keys[cutoff]

    def estimate_seconds(self, fit_calls: float, forecast_calls: float) -> float:
        """Return the expected CPU time of these numbers of calls to the model's `fit` and `forecast`."""
        return fit_calls * self.needs.fit_seconds + forecast_calls * self.needs.forecast_seconds


@dataclass(frozen=True)
class Chunk:
    """The unit of work and of storage: one job over a span of origins.

    Attributes
    ----------
    job : Job
        The model with the whole series.
    start : int
        The first slot that any of the chunk's fits or forecasts reads.
    cutoffs : numpy.ndarray of shape (origins,)
        The slot at which the data of each origin ends.
    fit_cutoffs : numpy.ndarray of shape (origins,)
        The slot at which the training data ends for the fit that serves each origin.
    is_incremental : bool
        Whether to reuse stored fitted models, and the forecasts of a stored chunk that lacks only the last origins.
        A run for a single origin does so, such as a nightly run, which makes one live forecast.
    keeps_last_fit : bool
        Whether to store the last fitted model, for a later run to use.
    longer : Chunk, optional
        The same chunk with more origins at its start, which an earlier run may have stored. A nightly run's oldest
        chunk has one, because the origins that such a run needs move forward with time.
    """

    job: Job
    start: int
    cutoffs: np.ndarray
    fit_cutoffs: np.ndarray
    is_incremental: bool = False
    keeps_last_fit: bool = False
    longer: "Chunk | None" = None
    _prefix_keys: dict[int, str] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def key(self) -> str:
        """The name under which the chunk's result is stored."""
        return self.prefix_key(len(self.cutoffs))

    def prefix_key(self, origin_count: int) -> str:
        """Return the key that this chunk had when it held only its first `origin_count` origins."""
        if origin_count not in self._prefix_keys:
            cutoffs = self.cutoffs[:origin_count].tolist()
            fit_cutoffs = self.fit_cutoffs[:origin_count].tolist()
            job = self.job.restrict(self.start, cutoffs[-1])
            self._prefix_keys[origin_count] = job.make_key(cutoffs, fit_cutoffs)
        return self._prefix_keys[origin_count]

    @cached_property
    def fit_spans(self) -> list[range]:
        """The indices of the origins that share each fit: fit cutoffs [5, 5, 9] give range(0, 2) and range(2, 3)."""
        return find_equal_runs(self.fit_cutoffs)

    @property
    def fit_count(self) -> int:
        """The number of estimations in this chunk. One call of a model's `fit` may make several (`needs.fits`)."""
        return len(self.fit_spans) * self.job.needs.fits


def find_equal_runs(values: np.ndarray) -> list[range]:
    """Return the indices of each stretch of equal `values`: ``[range(0, 2), range(2, 3)]`` for ``[7, 7, 9]``."""
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    edges = [0, *changes.tolist(), len(values)]
    return [range(start, stop) for start, stop in pairwise(edges)]


def serialise_model(model: Model) -> str:
    """Return a model's identity: its class name, version, source code's hash and settings, as JSON.

    For a model with published weights, their revision is added.
    """
    # `implementation` lists the classes that make the forecasts, such as the regressor that a wrapper holds.
    source_hashes = "".join(map(_hash_source, model.implementation()))
    parts = [type(model).__name__, model.version, source_hashes, model.model_dump(mode="json")]
    find_revision = traits_of(model).find_revision
    if find_revision:
        parts.append(find_revision())
    return json.dumps(parts, sort_keys=True)


@cache
def _hash_source(model_class: type) -> str:
    """Return a hash of the file that defines a user's class, or nothing for a built-in class.

    Users rarely raise `version` when they edit their own model, so its file's text has to be part of the key.
    A class without a readable file gets a random text, which matches no key of an earlier process.
    """
    if model_class.__module__.startswith("forecasting."):
        return ""
    try:
        return hashlib.sha256(Path(inspect.getfile(model_class)).read_bytes()).hexdigest()
    except (OSError, TypeError):
        return uuid.uuid4().hex  # The class was typed in a notebook, so no earlier result can be trusted.
