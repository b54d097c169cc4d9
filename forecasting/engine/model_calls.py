"""The one place where models are fitted and asked for forecasts, and where their errors are judged."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from forecasting.engine.chunk_builder import ChunkBuilder
from forecasting.engine.chunks import Job
from forecasting.errors import FitError, RunError
from forecasting.files import redact
from forecasting.models.contract import Batch, Checkpoint, Fitted, Prediction, Rows, traits_of

_LOADED: dict[str, Any] = {}
"""What each model has loaded in this process, under its `identity`."""


def fit_model(job: Job, cutoff: int, checkpoint: Checkpoint | None) -> tuple[Fitted, dict[str, Rows]] | str:
    """Fit a model on the data before `cutoff`. Returns it with its details, or else the reason why it failed."""
    history, ahead = job.view(job.fit_start(cutoff), cutoff)
    try:
        fitted = job.model.fit(dataclasses.replace(history, checkpoint=checkpoint or Checkpoint()), ahead)
        if not isinstance(fitted, Fitted):
            raise FitError(f"fit returned {type(fitted).__name__}, not a Fitted")
        return fitted, fitted.details()
    except Exception as error:
        return _failure_reason(error)


class _Origin(NamedTuple):
    """An origin that waits for its forecast, whose history runs from the slot `start` to `cutoff`."""

    builder: ChunkBuilder
    row: int
    start: int
    cutoff: int
    fitted: Fitted | None


class ForecastQueue:
    """Gathers the origins of one model into batches, of any series, and records their forecasts in their chunks.

    Attributes
    ----------
    warnings : set of str
        A sentence for each error of a batch whose origins all succeeded alone.
    """

    def __init__(self, job: Job) -> None:
        self.batching = traits_of(job.model).batching
        self.warnings: set[str] = set()
        self._job = job
        self._waiting: dict[Hashable, list[_Origin]] = {}

    def add(self, builder: ChunkBuilder, row: int, fitted: Fitted | None) -> None:
        """Queue an origin of a chunk, and run its batch if that is full. Without `fitted`, the batch fits too."""
        job = builder.job
        setup = job.setup
        cutoff = int(builder.chunk.cutoffs[row])
        start = job.fit_start(cutoff) if fitted is None else job.forecast_start(cutoff)
        length = cutoff - start
        kind = (length, cutoff % setup.clock.per_day, fitted is None, builder.setup_key)
        origins = self._waiting.setdefault(kind, [])
        origins.append(_Origin(builder, row, start, cutoff, fitted))
        if len(origins) * (length + setup.steps) > self.batching.max_slots:
            self._run(self._waiting.pop(kind))

    def flush(self) -> None:
        """Run the batches that are not full."""
        while self._waiting:
            self._run(self._waiting.popitem()[1])

    def _run(self, origins: Sequence[_Origin]) -> bool:
        """Forecast a batch, and return whether the model raised no error that could be pinned on an origin."""
        views = [origin.builder.job.view(origin.start, origin.cutoff) for origin in origins]
        fits = [origin.fitted for origin in origins if origin.fitted is not None]
        batch = Batch(views, fits or None, self._loaded())
        try:
            predictions = list(self.batching.forecast(batch))
            if len(predictions) != len(origins):
                raise FitError(f"it gave {len(predictions)} forecasts for {len(origins)} origins")
        except Exception as error:
            return self._recover(origins, _failure_reason(error))
        for origin, prediction in zip(origins, predictions, strict=True):
            _record(origin, prediction)
        return True

    def _recover(self, origins: Sequence[_Origin], reason: str) -> bool:
        """Run the origins of a failed batch one by one, so that only those at fault lose their forecasts."""
        if len(origins) == 1:
            _record_failure(origins[0], reason)
            return False
        successes = [self._run([origin]) for origin in origins]
        if all(successes):
            self.warnings.add(
                f"{self._job.name} failed on a batch of origins, and was run on each alone, which is slower: {reason}"
            )
        return all(successes)

    def _loaded(self) -> Any:
        if self.batching.load is None:
            return None
        if self._job.identity not in _LOADED:
            try:
                _LOADED[self._job.identity] = self.batching.load()
            except Exception as error:
                raise RunError(f"{self._job.name} could not be loaded: {_failure_reason(error)}") from error
        return _LOADED[self._job.identity]


def _record(origin: _Origin, prediction: Prediction) -> None:
    builder = origin.builder
    if origin.fitted is None:
        builder.fits += builder.job.needs.fits
    try:
        if origin.fitted is None:
            builder.record_fit(origin.cutoff, prediction.failures, prediction.details)
        builder.record_forecast(origin.row, prediction)
    except Exception as error:
        builder.record_failure(origin.cutoff, _failure_reason(error))


def _record_failure(origin: _Origin, reason: str) -> None:
    builder = origin.builder
    if origin.fitted is None:
        builder.fits += builder.job.needs.fits
        builder.record_failure(origin.cutoff, reason, builder.job.needs.fits)
    else:
        builder.record_failure(origin.cutoff, reason)


def _failure_reason(error: Exception) -> str:
    """Describe a model's error, or raise `RunError` if the machine is at fault.

    Trouble with the machine says nothing of the fit. Stored as a failure, it would never be tried again.
    """
    if isinstance(error, RunError):
        raise error
    if isinstance(error, MemoryError | OSError | ImportError):
        raise RunError(
            f"a fit could not run: {type(error).__name__}: {redact(str(error))}. Mend that, and run the command again."
        ) from error
    return redact(str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}")
