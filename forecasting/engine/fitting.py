"""Running chunks: the one place where models are fitted and asked for forecasts."""

import dataclasses
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecasting.engine.chunks import Chunk, Job
from forecasting.errors import FitError, RunError
from forecasting.files import redact
from forecasting.models.contract import Checkpoint, Fitted
from forecasting.store.chunks import ChunkResult, StoredCheckpoint, read_chunk, write_chunk
from forecasting.store.fitted import read_fitted, write_fitted
from forecasting.store.folder import Folder


@dataclass(frozen=True)
class Tally:
    """The work that was done: fits estimated, chunks computed, and the CPU seconds spent in them."""

    fits: int = 0
    chunks: int = 0
    seconds: float = 0.0

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(self.fits + other.fits, self.chunks + other.chunks, self.seconds + other.seconds)


def run_chunks(chunks: Iterable[Chunk], folder: Folder) -> Tally:
    """Compute and store those of `chunks` that the folder lacks."""
    return sum((fetch(chunk, folder)[1] for chunk in chunks), Tally())


def fetch(chunk: Chunk, folder: Folder) -> tuple[ChunkResult, Tally]:
    """A chunk's result from the store. One that is missing or damaged is computed and stored first."""
    if stored := read_chunk(folder, chunk.key):
        return stored, Tally()
    checkpoints = {int(c): StoredCheckpoint(folder, chunk.key, c) for c in np.unique(chunk.fit_cutoffs)}
    result = compute(chunk, folder, checkpoints)
    write_chunk(folder, chunk.key, result)
    for checkpoint in checkpoints.values():
        checkpoint.discard()
    return result, Tally(result.fits, 1, result.seconds)


def compute(
    chunk: Chunk, folder: Folder | None = None, checkpoints: dict[int, StoredCheckpoint] | None = None
) -> ChunkResult:
    """Fit and forecast at each origin of `chunk`. A failure is recorded, and leaves NaN."""
    job, began = chunk.job, time.thread_time()
    forecasts = np.full(
        (len(job.model.outputs) or 1, len(chunk.cutoffs), job.setup.steps - job.setup.gap), np.nan
    )
    failures: list[dict[str, Any]] = []
    details: dict[str, list[dict[str, Any]]] = {}
    estimated = 0
    starts = np.flatnonzero(np.diff(chunk.fit_cutoffs, prepend=chunk.fit_cutoffs[0] - 1))
    for rows in np.split(np.arange(len(chunk.cutoffs)), starts[1:]):
        cutoff = int(chunk.fit_cutoffs[rows[0]])
        checkpoint = (checkpoints or {}).get(cutoff) or Checkpoint()
        fitted, is_new = _fit(job, cutoff, checkpoint, folder if chunk.keep_fits else None)
        estimated += job.needs.fits * is_new
        if isinstance(fitted, str):
            failures.append({"cutoff": cutoff, "reason": fitted, "fits": job.needs.fits, "lost": True})
            continue
        failures += [{"cutoff": cutoff, "reason": why, "fits": 1, "lost": False} for why in fitted.failures]
        for table, found in fitted.details().items():
            details.setdefault(table, []).extend({"cutoff": cutoff, **row} for row in found)
        for row in rows:
            if reason := _forecast(job, fitted, int(chunk.cutoffs[row]), forecasts[:, row]):
                failures.append(
                    {"cutoff": int(chunk.cutoffs[row]), "reason": reason, "fits": 1, "lost": True}
                )
    return ChunkResult(forecasts, failures, details, estimated, time.thread_time() - began)


def _fit(job: Job, cutoff: int, checkpoint: Checkpoint, keep_in: Folder | None) -> tuple[Fitted | str, bool]:
    """The fitted model or the reason that there is none, and whether it was estimated now."""
    start = job.fit_start(cutoff)
    if keep_in is not None:
        seen = job.cut(start, cutoff)
        if stored := read_fitted(keep_in, seen.key()):
            return stored, False
    history, ahead = job.view(start, cutoff)
    try:
        fitted = job.model.fit(dataclasses.replace(history, checkpoint=checkpoint), ahead)
        if not isinstance(fitted, Fitted):
            raise FitError(f"fit returned {type(fitted).__name__}, not a Fitted")
    except Exception as error:
        return _reason(error), True
    if keep_in is not None:
        write_fitted(keep_in, seen.key(), fitted, job.model, seen.grid.fingerprint())
    return fitted, True


def _forecast(job: Job, fitted: Fitted, cutoff: int, into: np.ndarray) -> str | None:
    """Write one origin's forecasts `into`, and give the reason if any is missing."""
    history, ahead = job.view(job.forecast_start(cutoff), cutoff)
    try:
        values = np.atleast_2d(np.asarray(fitted.forecast(history, ahead), dtype=np.float64))
        if values.shape != (len(into), ahead.steps):
            raise FitError(f"the forecast has the shape {values.shape}, not {(len(into), ahead.steps)}")
    except Exception as error:
        return _reason(error)
    into[:] = values[:, job.setup.gap :]
    finite = np.isfinite(into)
    if finite.all():
        return None
    into[~finite] = np.nan
    lacking = (~finite.all(0) & job.grid.clock.exists(ahead.slots[job.setup.gap :])).sum()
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
