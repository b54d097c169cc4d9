"""The fit stage: compute a partition's missing chunks, and store them every few seconds."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from forecasting.engine.chunk_builder import ChunkBuilder
from forecasting.engine.chunks import CHUNK_SECONDS, Chunk
from forecasting.engine.model_calls import ForecastQueue, fit_model
from forecasting.engine.pending import ChunkRef
from forecasting.engine.plan import SeriesPlan
from forecasting.execution.tasks import pack_by_seconds
from forecasting.fleet.skipped import SkipList
from forecasting.models.contract import Fitted, Model, traits_of
from forecasting.store.cache import ChunkCache, segment_name
from forecasting.store.chunks import StoredCheckpoint, chunk_entry, read_chunk, write_chunk
from forecasting.store.fitted import read_fitted, write_fitted

_SEGMENT_SECONDS = CHUNK_SECONDS / 2
"""Chunks that are expected to take this long are saved together."""
_MAX_UNSAVED_SECONDS = 15.0
"""A model may be much slower than it says, so work is also saved after this much real CPU time."""

_Missing = tuple[ChunkRef, Chunk]


@dataclass(frozen=True)
class FitStatistics:
    """What the fit stage did.

    Attributes
    ----------
    fits, chunks, seconds
        The estimations that were made, the chunks that were computed, and the CPU time that this took.
    unstored_models : frozenset of str
        The models whose fit was due to serve later origins, but could not be stored or read back.
    warnings : frozenset of str
        Trouble that cost time but no forecast.
    """

    fits: int = 0
    chunks: int = 0
    seconds: float = 0.0
    unstored_models: frozenset[str] = frozenset()
    warnings: frozenset[str] = frozenset()

    def __add__(self, other: "FitStatistics") -> "FitStatistics":
        return FitStatistics(
            fits=self.fits + other.fits,
            chunks=self.chunks + other.chunks,
            seconds=self.seconds + other.seconds,
            unstored_models=self.unstored_models | other.unstored_models,
            warnings=self.warnings | other.warnings,
        )


def fit_chunks(
    refs: Sequence[ChunkRef], plans: Mapping[str, SeriesPlan], cache: ChunkCache, skipped: SkipList
) -> FitStatistics:
    """Compute those of the chunks `refs` that are still missing, and save them in `cache`.

    A fit that fails is recorded in its chunk. A series whose chunk can't be made at all is added to `skipped`.
    Trouble with the machine raises `RunError`.
    """
    refs = [ref for ref in refs if chunk_entry(ref.key) not in cache]
    statistics = FitStatistics()
    for indices in pack_by_seconds([ref.seconds for ref in refs], _SEGMENT_SECONDS):
        segment_refs = [refs[index] for index in indices]
        segment = segment_name(ref.key for ref in segment_refs)
        if cache.has_unread(segment):
            continue  # An earlier try of this task got that far before its worker died.
        checkpoints: list[StoredCheckpoint] = []
        saved_seconds = statistics.seconds
        for missing in _computed_together(segment_refs, plans):
            if statistics.seconds - saved_seconds > _MAX_UNSAVED_SECONDS:
                cache.save()
                saved_seconds = statistics.seconds
            statistics += _compute(missing, cache, checkpoints, skipped)
        cache.save(segment)
        for checkpoint in checkpoints:
            checkpoint.discard()
    return statistics


def _computed_together(refs: Sequence[ChunkRef], plans: Mapping[str, SeriesPlan]) -> Iterator[list[_Missing]]:
    """Group the chunks of each model that takes batches, whatever their series. Other chunks stay alone."""
    by_model: dict[Model, list[_Missing]] = {}
    for ref in refs:
        chunk = ref.chunk_in(plans)
        if chunk is not None:
            by_model.setdefault(chunk.job.model, []).append((ref, chunk))
    for model, missing in by_model.items():
        if traits_of(model).batching.max_slots:
            yield missing
        else:
            yield from ([pair] for pair in missing)


def _compute(
    missing: Sequence[_Missing], cache: ChunkCache, checkpoints: list[StoredCheckpoint], skipped: SkipList
) -> FitStatistics:
    """Compute chunks of one model into `cache`, and add the checkpoints that their fits leave to `checkpoints`."""
    began = time.thread_time()
    job = missing[0][1].job
    queue = ForecastQueue(job)
    builders = []
    for ref, chunk in missing:
        with skipped.on_error(ref.series):
            builders.append((ref.series, _queue_origins(ref, chunk, queue, cache, checkpoints)))
    queue.flush()

    seconds = time.thread_time() - began
    for series, builder in builders:
        with skipped.on_error(series):
            write_chunk(cache, builder.chunk.key, builder.result(seconds / len(builders)))
    is_unstored = job.model.refit != "always" and any(builder.is_fit_unstored for _, builder in builders)
    return FitStatistics(
        fits=sum(builder.fits for _, builder in builders),
        chunks=len(builders),
        seconds=seconds,
        unstored_models=frozenset([job.name] if is_unstored else []),
        warnings=frozenset(queue.warnings),
    )


def _queue_origins(
    ref: ChunkRef, chunk: Chunk, queue: ForecastQueue, cache: ChunkCache, checkpoints: list[StoredCheckpoint]
) -> ChunkBuilder:
    """Make the fits of a chunk, and queue those of its origins that are not stored. The queue fills the result."""
    builder = ChunkBuilder(chunk, queue.batching.probabilities)
    if ref.stored_part and (stored := read_chunk(cache, ref.stored_part.key)):
        builder.copy_stored(stored, ref.stored_part)
    for span in chunk.fit_spans:
        rows = range(max(span.start, builder.stored_origins), span.stop)
        if not rows:
            continue
        if queue.batching.can_fit and _is_disposable(ref, chunk, span):
            queue.add(builder, span.start, None)
        elif (fitted := _obtain_fit(ref, builder, span, cache, checkpoints)) is not None:
            for row in rows:
                queue.add(builder, row, fitted)
    return builder


def _is_disposable(ref: ChunkRef, chunk: Chunk, span: range) -> bool:
    """Return whether the fit of `span` serves its own origin alone, and is neither stored nor to be stored."""
    cutoff = chunk.fit_cutoffs[span.start]
    is_own_origin = len(span) == 1 and cutoff == chunk.cutoffs[span.start]
    return bool(is_own_origin and cutoff not in ref.stored_fits and not _is_kept(chunk, span))


def _is_kept(chunk: Chunk, span: range) -> bool:
    return chunk.keeps_last_fit and span.stop == len(chunk.cutoffs)


def _obtain_fit(
    ref: ChunkRef, builder: ChunkBuilder, span: range, cache: ChunkCache, checkpoints: list[StoredCheckpoint]
) -> Fitted | None:
    """Read or make the fit that serves the origins `span`, and record it. Returns None if it fails."""
    chunk = builder.chunk
    job = chunk.job
    cutoff = int(chunk.fit_cutoffs[span.start])
    is_recorded = span.start < builder.stored_origins
    if cutoff in ref.stored_fits:
        stored = read_fitted(cache, job.fit_key(cutoff)[0])
        if stored is not None:
            if not is_recorded:
                builder.record_fit(cutoff, stored.failures, stored.details())
            return stored
        builder.is_fit_unstored = True

    checkpoint = StoredCheckpoint(cache.store.folder, chunk.key, cutoff) if cache.store else None
    outcome = fit_model(builder.job, cutoff, checkpoint)
    builder.fits += job.needs.fits
    if checkpoint and checkpoint.exists:
        checkpoints.append(checkpoint)
    if isinstance(outcome, str):
        if not is_recorded:
            builder.record_failure(cutoff, outcome, job.needs.fits)
        return None
    fitted, details = outcome
    if not is_recorded:
        builder.record_fit(cutoff, fitted.failures, details)
    if _is_kept(chunk, span):
        key, fingerprint = job.fit_key(cutoff)
        if not write_fitted(cache, key, fitted, job.model, fingerprint):
            builder.is_fit_unstored = True
    return fitted
