"""The search for the chunks that a partition's cache lacks, and the estimate of what computing them will cost.

A chunk is one model's stored forecasts for one series over a span of origins. An origin is the start of a forecast,
and a cutoff is the time step at which the data for a forecast or a fit ends. A series' plan lists the chunks that each
model needs. A partition is a group of series that share a cache. The cache's entries are chunks and fitted models, and
it saves several of them in one file, called a segment.

A *fit call* is one call of a model's `fit`, and gives one fitted model. It may make several *estimations*, such as one
for each member of an ensemble. `fit_count`, `fits_left` and the "fits" that the user is shown all count estimations.

These attributes of a `Chunk` are read here:

- `job` is the model with its data, and `job.needs.fits` is the number of estimations in one fit call.
- `cutoffs` holds each origin's cutoff, so its length is the number of origins.
- `fit_cutoffs` holds, for each origin, the cutoff of the fitted model that forecasts it.
- `fit_spans` holds, for each fit call, the consecutive origins that it serves, as positions in those two arrays.
- `key` is a hash of the model, the origins and the data.
- `is_incremental` says that it may reuse the forecasts and fitted models of its earlier versions. That serves nightly
  runs, which each make one live forecast: their chunk gains an origin each night, and so gets a new key.
"""

import operator
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass
from typing import NamedTuple

from forecasting.engine.chunks import Chunk
from forecasting.engine.plan import SeriesPlan
from forecasting.store.cache import ChunkCache
from forecasting.store.chunks import chunk_entry_name
from forecasting.store.fitted import fitted_entry_name
from forecasting.wording import format_count

_MAX_NEW_ORIGINS = 10
"""The search for a chunk's earlier version drops at most this many of its last origins, as each costs a hash."""


@dataclass(frozen=True)
class WorkEstimate:
    """The size of a run's work, and of the part that is not in the cache yet. Estimates can be added.

    Attributes
    ----------
    series_count, origin_count : int
        The number of series that can be forecast, and the sum over them of the origins that were asked for.
    chunk_count, fit_count : int
        The number of distinct chunks, and the number of estimations in them.
    chunks_left, fits_left : int
        The numbers of those that are still to be computed.
    seconds_left : float
        The CPU time that this is expected to take.
    """

    series_count: int = 0
    origin_count: int = 0
    chunk_count: int = 0
    fit_count: int = 0
    chunks_left: int = 0
    fits_left: int = 0
    seconds_left: float = 0.0

    def __add__(self, other: "WorkEstimate") -> "WorkEstimate":
        return WorkEstimate(*map(operator.add, astuple(self), astuple(other)))

    def __str__(self) -> str:
        return (
            f"{self.series_count:,} series, {format_count(self.origin_count, 'origin')}, "
            f"{format_count(self.fit_count, 'fit')}, {format_count(self.chunk_count, 'chunk')}\n"
            f"Left to compute: {format_count(self.fits_left, 'fit')} in {format_count(self.chunks_left, 'chunk')}"
        )


class StoredPart(NamedTuple):
    """The first `origin_count` origins of a missing chunk, which the stored chunk `key` holds from `offset` on."""

    key: str
    offset: int
    origin_count: int


@dataclass(frozen=True)
class ChunkRef:
    """A reference to a missing chunk. It holds no data, so it is cheap to send to a worker.

    The worker reads and plans the series itself, and then finds the chunk in that plan with `find_chunk`.

    Attributes
    ----------
    series : str
        The name of the chunk's series.
    model_index, chunk_index : int
        The place of its model in the plan's `all_chunks`, and its own place among that model's chunks.
    job_name, key : str
        The name of its model, and the key under which it is to be stored.
    seconds : float
        The expected CPU time, without the work that is stored already.
    fit_count : int
        The number of estimations, without those that are stored already.
    stored_part : StoredPart, optional
        The origins that can be copied from another stored chunk.
    stored_fit_cutoffs : frozenset of int
        The cutoffs of the fitted models that it needs and that the cache already holds.
    segments : frozenset of str
        The segments that hold the stored part and those fitted models, so that a worker need read no others.
    """

    series: str
    model_index: int
    chunk_index: int
    job_name: str
    key: str
    seconds: float
    fit_count: int
    stored_part: StoredPart | None
    stored_fit_cutoffs: frozenset[int]
    segments: frozenset[str]

    def find_chunk(self, plans: Mapping[str, SeriesPlan]) -> Chunk | None:
        """Find the chunk in the plans of its partition, which are given by series name.

        Return None if the series has no plan, or if this process cut it into other chunks, for example because the
        model states another cost here. Whatever is still missing is computed when the whole partition is planned
        again, to be scored or published. The plans must be those of the same run, and so have the same models.
        """
        if self.series not in plans:
            return None
        chunks = plans[self.series].all_chunks[self.model_index]
        if self.chunk_index < len(chunks) and chunks[self.chunk_index].key == self.key:
            return chunks[self.chunk_index]
        return None


@dataclass(frozen=True)
class PendingChunks:
    """The missing chunks of one partition, series by series and with each series' slowest chunk first.

    Long work is handed out first, so that a run does not end by waiting for it.
    """

    chunks: list[ChunkRef]
    estimate: WorkEstimate


def find_pending(plans: Iterable[SeriesPlan], cache: ChunkCache) -> PendingChunks:
    """Look each chunk of `plans` up in `cache`. Equal chunks of different series count once."""
    fit_counts_by_key: dict[str, int] = {}
    missing: list[ChunkRef] = []
    origin_counts = []
    for plan in plans:
        missing_in_series = []
        for model_index, chunks in enumerate(plan.all_chunks):
            for chunk_index, chunk in enumerate(chunks):
                if chunk.key not in fit_counts_by_key and chunk_entry_name(chunk.key) not in cache:
                    ref = _make_ref(
                        chunk, cache, series=plan.name, model_index=model_index, chunk_index=chunk_index
                    )
                    missing_in_series.append(ref)
                fit_counts_by_key[chunk.key] = chunk.fit_count
        missing += sorted(missing_in_series, key=lambda ref: -ref.seconds)
        # A plan also has earlier origins that nobody asked for, whose errors train intervals and combinations.
        origin_counts.append(int(plan.is_wanted.sum()))

    estimate = WorkEstimate(
        series_count=len(origin_counts),
        origin_count=sum(origin_counts),
        chunk_count=len(fit_counts_by_key),
        fit_count=sum(fit_counts_by_key.values()),
        chunks_left=len(missing),
        fits_left=sum(ref.fit_count for ref in missing),
        seconds_left=sum(ref.seconds for ref in missing),
    )
    return PendingChunks(missing, estimate)


def _make_ref(
    chunk: Chunk, cache: ChunkCache, *, series: str, model_index: int, chunk_index: int
) -> ChunkRef:
    """Describe a missing chunk: which of its origins and fitted models `cache` holds, and what the rest will cost."""
    job = chunk.job
    may_reuse = chunk.is_incremental and bool(cache)  # An empty cache is false, and not worth the hashing.
    stored_part = _find_stored_part(chunk, cache) if may_reuse else None
    stored_origin_count = stored_part.origin_count if stored_part else 0
    # A fitted model is needed unless the forecasts of all the origins that it serves can be copied.
    needed_fit_cutoffs = [
        int(chunk.fit_cutoffs[span.start]) for span in chunk.fit_spans if span.stop > stored_origin_count
    ]

    reused_entries = [chunk_entry_name(stored_part.key)] if stored_part else []
    stored_fit_cutoffs = set()
    if may_reuse:
        for cutoff in needed_fit_cutoffs:
            entry = fitted_entry_name(job.fit_key(cutoff).key)
            if entry in cache:
                reused_entries.append(entry)
                stored_fit_cutoffs.add(cutoff)
    segments = [cache.segment_of(entry) for entry in reused_entries]  # An entry not yet saved has no segment.

    fit_calls = len(needed_fit_cutoffs) - len(stored_fit_cutoffs)
    return ChunkRef(
        series=series,
        model_index=model_index,
        chunk_index=chunk_index,
        job_name=job.name,
        key=chunk.key,
        seconds=job.estimate_seconds(fit_calls, forecast_calls=len(chunk.cutoffs) - stored_origin_count),
        fit_count=fit_calls * job.needs.fits,
        stored_part=stored_part,
        stored_fit_cutoffs=frozenset(stored_fit_cutoffs),
        segments=frozenset(segment for segment in segments if segment),
    )


def _find_stored_part(chunk: Chunk, cache: ChunkCache) -> StoredPart | None:
    """Find the stored chunk that holds the most of the first origins of `chunk`.

    That is usually last night's version, which lacks the last origin. If recent readings were revised, it is an older
    one. Return None if nothing is found.

    A stored version may also start earlier. A nightly run keeps a moving window of past forecasts to learn from their
    errors, and that window starts with a month. When it moves on to February, a weekly chunk of daily origins from
    29 January to 4 February shrinks to 1 to 4 February, and gets a new key. `chunk.longer` is then the whole week
    (otherwise it is None). If that is stored, the result has the `offset` 3 and the `origin_count` 4.
    """
    total_count = len(chunk.cutoffs)
    min_count = max(1, total_count - _MAX_NEW_ORIGINS)
    candidates = [chunk] if chunk.longer is None else [chunk, chunk.longer]
    for origin_count in range(total_count, min_count - 1, -1):
        for candidate in candidates:
            # The candidates end with the same origin, so a longer one has this many more origins at its start.
            offset = len(candidate.cutoffs) - total_count
            key = candidate.prefix_key(offset + origin_count)  # Its key when it had only that many origins.
            if chunk_entry_name(key) in cache:
                return StoredPart(key, offset, origin_count)
    return None
