"""The one place where the engine fits models and asks them for forecasts, and where it handles their exceptions.

An exception from a model is recorded as a failure in its chunk (the model's stored results for one series over a span
of origins), and the run goes on. Trouble with the machine raises `RunError` instead, which stops the run.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the start of a forecast, and
its cutoff is where the data that it may read ends (exclusive). A job is a model with one series' data. A batch is
several origins that a model forecasts in one call, which is faster for some models. A view is what a model gets for one
origin: its `history` up to the cutoff, and what is known `ahead`, such as the calendar and a weather forecast. One call
of a model's `fit` makes `job.needs.fits` estimations, such as one for each network of an ensemble, and fits are counted
in those.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

from forecasting.engine.chunk_builder import ChunkBuilder
from forecasting.engine.chunks import Job
from forecasting.errors import FitError, RunError
from forecasting.files import redact
from forecasting.models.contract import Checkpoint, Fitted, TableRows, View
from forecasting.models.traits import Batch, Prediction, traits_of

_LOADED_RESOURCES: dict[str, Any] = {}
"""What each model has loaded in this process, such as pretrained weights, by `Job.identity`: its class and settings."""


class SuccessfulFit(NamedTuple):
    """A fitted model, and the rows that it gives for extra tables."""

    fitted: Fitted
    details: dict[str, TableRows]


class FailedFit(NamedTuple):
    """A fit that raised an exception, with the reason as users read it."""

    reason: str


def fit_model(job: Job, cutoff: int, checkpoint: Checkpoint | None) -> SuccessfulFit | FailedFit:
    """Fit a model on the data before the slot `cutoff`. A long fit may save its state to `checkpoint`."""
    history, ahead = job.view(job.fit_start(cutoff), cutoff)
    try:
        # The plain `Checkpoint` keeps nothing, so a model need not check whether it has one.
        history = dataclasses.replace(history, checkpoint=checkpoint or Checkpoint())
        fitted = job.model.fit(history, ahead)
        if not isinstance(fitted, Fitted):
            raise FitError(f"fit returned {type(fitted).__name__}, not a Fitted")
        return SuccessfulFit(fitted, fitted.details())
    except Exception as error:
        return FailedFit(_describe_failure(error))


class _QueuedOrigin(NamedTuple):
    """An origin that waits for its forecast.

    Attributes
    ----------
    origin_index : int
        The place of the origin in the chunk that `builder` makes.
    start, cutoff : int
        The first slot of its history, and the slot after the last.
    fitted : Fitted, optional
        The fitted model that serves it. Without one, the model is fitted in the same call that forecasts.
    """

    builder: ChunkBuilder
    origin_index: int
    start: int
    cutoff: int
    fitted: Fitted | None


class _BatchKey(NamedTuple):
    """The properties that origins must share to be in one batch, so that the model can stack their arrays.

    Attributes
    ----------
    slot_of_day : int
        The time of day at which the history ends.
    setup_key : str
        Stands for the clock, the gap, the horizon and the inputs.
    """

    history_slots: int
    slot_of_day: int
    needs_fit: bool
    setup_key: str


class ForecastQueue:
    """A queue that gathers one model's origins, of any series, into batches and records their forecasts.

    The model is that of `job`. Each result goes to the `ChunkBuilder` that its origin was added with. Call `flush`
    after the last `add`.

    Attributes
    ----------
    batching : Batching
        The model's declaration of how it takes many origins in one call. Its `forecast` returns a `Prediction` for each
        view of a batch, and its `load` reads what all batches need, such as pretrained weights.
    warnings : set of str
        A sentence for each error that a batch raised although all of its origins then succeeded alone.
    """

    def __init__(self, job: Job) -> None:
        self.batching = traits_of(job.model).batching
        self.warnings: set[str] = set()
        self._job = job
        self._open_batches: dict[_BatchKey, list[_QueuedOrigin]] = {}

    def add(self, builder: ChunkBuilder, origin_index: int, fitted: Fitted | None) -> None:
        """Queue an origin of a chunk, and run its batch if that is full. Without `fitted`, the batch fits too."""
        job = builder.job
        cutoff = int(builder.chunk.cutoffs[origin_index])
        needs_fit = fitted is None
        start = job.fit_start(cutoff) if needs_fit else job.forecast_start(cutoff)
        history_slots = cutoff - start

        key = _BatchKey(history_slots, cutoff % job.setup.clock.per_day, needs_fit, builder.setup_key)
        origins = self._open_batches.setdefault(key, [])
        origins.append(_QueuedOrigin(builder, origin_index, start, cutoff, fitted))
        # `max_slots` bounds a batch's memory. It is 0 for a model that takes no batches, so each origin runs at once.
        slots_per_origin = history_slots + job.setup.steps  # The history, and the slots to forecast.
        if len(origins) * slots_per_origin > self.batching.max_slots:
            self._run_batch(self._open_batches.pop(key))

    def flush(self) -> None:
        """Run the batches that are not full yet."""
        while self._open_batches:
            _, origins = self._open_batches.popitem()
            self._run_batch(origins)

    def _run_batch(self, origins: Sequence[_QueuedOrigin]) -> bool:
        """Forecast a batch and record the results. Return False if any of its origins fails when it is run alone."""
        views = [origin.builder.job.view(origin.start, origin.cutoff) for origin in origins]
        # Either all origins of a batch have a fit or none has. With None for the fits, the model fits each itself.
        fits = [origin.fitted for origin in origins if origin.fitted is not None]
        batch = Batch(views, fits=fits or None, loaded=_load_resources(self._job))
        try:
            predictions = list(self.batching.forecast(batch))
            if len(predictions) != len(origins):
                raise FitError(f"it gave {len(predictions)} forecasts for {len(origins)} origins")
        except Exception as error:
            return self._retry_one_by_one(origins, _describe_failure(error))
        for origin, prediction in zip(origins, predictions, strict=True):
            _record_prediction(origin, prediction)
        return True

    def _retry_one_by_one(self, origins: Sequence[_QueuedOrigin], reason: str) -> bool:
        """Run each origin of a failed batch alone, so that only those at fault fail. Return True if all succeed."""
        if len(origins) == 1:
            _record_failure(origins[0], reason)
            return False
        successes = [self._run_batch([origin]) for origin in origins]
        if all(successes):
            self.warnings.add(
                f"{self._job.name} failed on a batch of origins, and was run on each alone, which is slower: {reason}"
            )
        return all(successes)


def forecast_once(job: Job, fitted: Fitted, view: View) -> Prediction:
    """Return the forecast from a single `view`, outside any chunk. Raise `RunError` if the model fails on it."""
    try:
        (prediction,) = traits_of(job.model).batching.forecast(Batch([view], [fitted], _load_resources(job)))
    except Exception as error:
        raise RunError(f"{job.name} could not forecast: {_describe_failure(error)}") from error
    return prediction


def _load_resources(job: Job) -> Any:
    """Return what the model loads once in each process, or None if it loads nothing. May raise `RunError`."""
    traits = traits_of(job.model)
    if traits.batching.load is None:
        return None
    if job.identity not in _LOADED_RESOURCES:
        try:
            if traits.find_revision and traits.find_revision() not in job.identity:
                raise FitError(
                    "this machine has other weights than the one that started the run. Give all the same ones."
                )
            _LOADED_RESOURCES[job.identity] = traits.batching.load()
        except Exception as error:
            raise RunError(f"{job.name} could not be loaded: {_describe_failure(error)}") from error
    return _LOADED_RESOURCES[job.identity]


def _record_prediction(origin: _QueuedOrigin, prediction: Prediction) -> None:
    """Record an origin's forecast, and its fit if the batch made one. A malformed prediction counts as a failure."""
    builder = origin.builder
    try:
        if origin.fitted is None:
            builder.fit_count += builder.job.needs.fits
            builder.record_fit(origin.cutoff, prediction.failures, prediction.details)
        builder.record_forecast(origin.origin_index, prediction)
    except Exception as error:
        builder.record_failure(origin.cutoff, _describe_failure(error))


def _record_failure(origin: _QueuedOrigin, reason: str) -> None:
    """Record that an origin has no forecast. If the batch was to fit it too, all estimations of that fit are lost."""
    builder = origin.builder
    if origin.fitted is None:
        builder.fit_count += builder.job.needs.fits
        builder.record_failure(origin.cutoff, reason, fit_count=builder.job.needs.fits)
    else:
        builder.record_failure(origin.cutoff, reason)


def _describe_failure(error: Exception) -> str:
    """Describe a model's exception without any credential in it, or raise `RunError` if the machine is at fault.

    A lack of memory, a failed file operation or a missing package says nothing about the fit. If that were stored as
    the fit's failure, the fit would never be tried again. A `FitError` is written for users, so it needs no class name.
    """
    if isinstance(error, RunError):
        raise error
    if isinstance(error, MemoryError | OSError | ImportError):
        raise RunError(
            f"a model could not run: {type(error).__name__}: {redact(str(error))}. "
            "Fix that, and run the command again."
        ) from error
    if isinstance(error, FitError):
        return redact(str(error))
    return redact(f"{type(error).__name__}: {error}")
