"""Running chunks: the one place where models are fitted and asked for forecasts."""

import dataclasses
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import TypeVar

import numpy as np

from forecasting.engine.chunks import Chunk, Job
from forecasting.errors import FitError, RunError
from forecasting.files import redact
from forecasting.models.contract import Checkpoint, Fitted, Quick, Rows, Spent, Stacking, View
from forecasting.store.chunks import ChunkResult, StoredCheckpoint, read_chunk, write_chunk
from forecasting.store.fitted import read_fitted, write_fitted
from forecasting.store.shelf import Shelf

T = TypeVar("T")

_MOST_NEW_ORIGINS = 10
_STACKED_SLOTS = 40_000


@dataclass(frozen=True)
class Tally:
    """The work that was done: fits estimated, chunks computed, and the CPU seconds spent in them."""

    fits: int = 0
    chunks: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.fits + other.fits, self.chunks + other.chunks, self.seconds + other.seconds)


def stored_start(chunk: Chunk, shelf: Shelf) -> Chunk | None:
    """The longest stored chunk that a live one goes on from. Where recent readings were revised, it is an older one."""
    counts = range(len(chunk.cutoffs) - 1, 0, -1)[:_MOST_NEW_ORIGINS] if chunk.is_live and shelf else ()
    return next((one for one in map(chunk.first, counts) if f"chunks/{one.key}" in shelf), None)


def fetch(chunk: Chunk, shelf: Shelf) -> tuple[ChunkResult, Tally]:
    """A chunk's result from the shelf. What is missing of it is computed and put there first."""
    if stored := read_chunk(shelf, chunk.key):
        return stored, Tally()
    start = stored_start(chunk, shelf)
    checkpoints: dict[int, StoredCheckpoint] = {}
    if shelf.store:
        cutoffs = chunk.fit_cutoffs[chunk.fit_starts].tolist()
        checkpoints = {cutoff: StoredCheckpoint(shelf.store.folder, chunk.key, cutoff) for cutoff in cutoffs}
    result = compute(chunk, shelf, checkpoints, read_chunk(shelf, start.key) if start else None)
    write_chunk(shelf, chunk.key, result)
    if any(checkpoint.exists for checkpoint in checkpoints.values()):
        shelf.save()
        for checkpoint in checkpoints.values():
            checkpoint.discard()
    return result, Tally(result.fits, 1, result.seconds)


def compute(
    chunk: Chunk,
    shelf: Shelf | None = None,
    checkpoints: Mapping[int, Checkpoint] | None = None,
    start: ChunkResult | None = None,
) -> ChunkResult:
    """Fit and forecast at each origin of `chunk` that its `start` lacks. A failure is recorded, and leaves NaN."""
    job, began = chunk.job, time.thread_time()
    forecasts = np.full(
        (len(job.model.outputs) or 1, len(chunk.cutoffs), job.setup.steps - job.setup.gap), np.nan
    )
    start = start or ChunkResult(forecasts[:, :0], [], {}, 0, 0)
    failures, details, done, estimated = start.failures, start.details, start.forecasts.shape[1], 0
    forecasts[:, :done] = start.forecasts
    spent = _spent_fits(chunk, done)
    for first, stop in pairwise([*chunk.fit_starts, len(chunk.cutoffs)]):
        if stop <= done:
            continue
        cutoff, rows = int(chunk.fit_cutoffs[first]), slice(max(first, done), stop)
        stored = read_fitted(shelf, job.fit_key(cutoff)[0]) if chunk.is_live and shelf else None
        fitted = stored or spent.get(cutoff) or _fit(job, cutoff, (checkpoints or {}).get(cutoff))
        estimated += job.needs.fits * (stored is None)
        if first >= done:
            _record(fitted, cutoff, job, failures, details)
        if isinstance(fitted, str):
            continue
        if (
            isinstance(fitted, Fitted)
            and not stored
            and chunk.keep_fit
            and stop == len(chunk.cutoffs)
            and shelf is not None
        ):
            key, fingerprint = job.fit_key(cutoff)
            write_fitted(shelf, key, fitted, job.model, fingerprint)
        failures += _forecasts(job, fitted, chunk.cutoffs[rows].tolist(), forecasts[:, rows])
    return ChunkResult(forecasts, failures, details, estimated, time.thread_time() - began)


def _spent_fits(chunk: Chunk, done: int) -> dict[int, Spent]:
    """By cutoff, where each origin has a fit of its own and none is to be kept."""
    job, model = chunk.job, chunk.job.model
    if isinstance(model, Quick) and not chunk.is_live and np.array_equal(chunk.cutoffs, chunk.fit_cutoffs):
        return _stacked(job, model.spent_fits, job.fit_start, chunk.cutoffs[done:].tolist())
    return {}


def _fit(job: Job, cutoff: int, checkpoint: Checkpoint | None) -> Fitted | str:
    """The fitted model, or the reason that there is none."""
    history, ahead = job.view(job.fit_start(cutoff), cutoff)
    try:
        fitted = job.model.fit(dataclasses.replace(history, checkpoint=checkpoint or Checkpoint()), ahead)
        if not isinstance(fitted, Fitted):
            raise FitError(f"fit returned {type(fitted).__name__}, not a Fitted")
    except Exception as error:
        return _reason(error)
    return fitted


def _record(
    fitted: Fitted | Spent | str, cutoff: int, job: Job, failures: Rows, details: dict[str, Rows]
) -> None:
    if isinstance(fitted, str):
        failures.append({"cutoff": cutoff, "reason": fitted, "fits": job.needs.fits, "lost": True})
        return
    failures += [{"cutoff": cutoff, "reason": why, "fits": 1, "lost": False} for why in fitted.failures]
    for table, found in fitted.details().items():
        details.setdefault(table, []).extend({"cutoff": cutoff, **row} for row in found)


def _stacked(
    job: Job, call: Callable[[list[View]], Iterable[T]], start_of: Callable[[int], int], cutoffs: list[int]
) -> dict[int, T]:
    """By cutoff, what `call` gives on stacks of like views. One that fails is left out, to be tried view by view."""
    alike, found = dict[tuple[int, int], list[int]](), dict[int, T]()
    for cutoff in cutoffs:
        alike.setdefault((cutoff - start_of(cutoff), cutoff % job.grid.clock.per_day), []).append(cutoff)
    for (length, _), own in alike.items():
        size = _STACKED_SLOTS // (length + job.setup.steps) + 1
        for some in (own[at : at + size] for at in range(0, len(own), size)):
            with suppress(Exception):
                views = [job.view(cutoff - length, cutoff) for cutoff in some]
                found.update(zip(some, call(views), strict=True))
    return found


def _forecasts(job: Job, fitted: Fitted | Spent, cutoffs: list[int], into: np.ndarray) -> Rows:
    """Write the forecasts from these origins `into`, and give the failures."""
    stacked = (
        _stacked(job, fitted.forecast_each, job.forecast_start, cutoffs)
        if isinstance(fitted, Stacking)
        else {}
    )

    def values(cutoff: int) -> np.ndarray:
        if isinstance(fitted, Spent):
            return fitted.values
        return (
            stacked[cutoff]
            if cutoff in stacked
            else fitted.forecast(*job.view(job.forecast_start(cutoff), cutoff))
        )

    reasons = {cutoff: _forecast(job, values, cutoff, into[:, row]) for row, cutoff in enumerate(cutoffs)}
    return [
        {"cutoff": cutoff, "reason": why, "fits": 1, "lost": True} for cutoff, why in reasons.items() if why
    ]


def _forecast(job: Job, values_at: Callable[[int], np.ndarray], cutoff: int, into: np.ndarray) -> str | None:
    """Write one origin's forecasts `into`, and give the reason if any is missing."""
    try:
        values = np.atleast_2d(np.asarray(values_at(cutoff), dtype=np.float64))
        if values.shape != (len(into), job.setup.steps):
            raise FitError(f"the forecast has the shape {values.shape}, not {(len(into), job.setup.steps)}")
    except Exception as error:
        return _reason(error)
    into[:] = values[:, job.setup.gap :]
    finite = np.isfinite(into)
    if finite.all():
        return None
    into[~finite] = np.nan
    lacking = (
        ~finite.all(0) & job.grid.clock.exists(cutoff + np.arange(job.setup.gap, job.setup.steps))
    ).sum()
    return f"the forecast has no finite value for {lacking} steps" if lacking else None


def _reason(error: Exception) -> str:
    # Trouble with the machine says nothing of the fit. Stored as a failure, it would never be tried again.
    if isinstance(error, RunError):
        raise error
    if isinstance(error, MemoryError | OSError | ImportError):
        raise RunError(
            f"a fit could not run: {type(error).__name__}: {redact(str(error))}. Mend that, and run the command again."
        ) from error
    return redact(str(error) if isinstance(error, FitError) else f"{type(error).__name__}: {error}")
