"""The stages of a forecast in their order, for one partition of series.

The series of a run, its fleet, are split into partitions, which are groups that are processed together. Each partition
has a cache of chunks. A chunk is one model's stored forecasts for one series over a span of origins. An origin is the
start of a forecast. The stages are:

1. prepare: hide the readings that look faulty, and fill gaps.
2. plan: choose the origins, and list the chunks that they need.
3. fit: compute the chunks that the cache lacks.
4. combine: read the chunks, and derive combinations of models and any means from them.
5. reconcile: with a hierarchy, make the forecasts of all its series add up.
6. distribute: add quantiles, daily peaks and the chances of passing a rating.
7. finish: score or publish, as the caller's `Finisher` does.

`run_stages` takes one partition through these, and is what a task calls. Reconciling needs all partitions, so with a
hierarchy that task stops after combine, and `finish_reconciled` does the rest in a second one.

A series that raises an error is left out and put on a `SkipList`. A run on one series is `strict`, and raises instead.
The ``seconds`` of a chunk are a rough estimate of CPU time.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic

from forecasting.engine.combine import combine_series
from forecasting.engine.distribute import distribute_series
from forecasting.engine.finish import Finisher, Output
from forecasting.engine.fit import FitStatistics, fit_chunks
from forecasting.engine.pending import PendingChunks, WorkEstimate, find_pending
from forecasting.engine.plan import SeriesPlan, plan_series
from forecasting.engine.points import PointForecasts
from forecasting.engine.prepare import prepare_series
from forecasting.engine.reconcile import Reconciliation, WaitingGroup
from forecasting.engine.spec import RunSpec
from forecasting.fleet.partitions import Partition
from forecasting.fleet.skipped import SkipList, SkippedSeries
from forecasting.store.cache import CacheFolder, ChunkCache

_MAX_FORECAST_VALUES = 5_000_000
"""At most about this many point forecasts are held at a time. Hourly origins or long horizons make very many."""


@dataclass(frozen=True)
class PlannedPartition:
    """A partition after the plan stage.

    Attributes
    ----------
    plans : dict of str to SeriesPlan
        The plan of each series that has one, by name.
    skipped : SkipList
        The series that are left out. Later stages add to it.
    pending : PendingChunks
        The chunks that `cache` lacks.
    """

    plans: dict[str, SeriesPlan]
    skipped: SkipList
    cache: ChunkCache
    pending: PendingChunks


@dataclass(frozen=True)
class RunContext(Generic[Output]):
    """The state that all tasks of a run share. Workers get only the first four attributes.

    Attributes
    ----------
    spec : RunSpec
        The study and the origins to forecast.
    store : CacheFolder, optional
        The folder of the partitions' caches.
    open_finisher : callable
        Makes the `Finisher` of the partition with a given number.
    reconciliation : Reconciliation, optional
        With a hierarchy, where the point forecasts wait to be reconciled.
    partition_count : int
        The number of the run's partitions. A worker's copy has 1, since its task has only one.
    planned : dict of int to PlannedPartition
        The partitions that `run_pipeline` has planned, by number. Tasks in the same process go on from these. For a
        worker, planning again is cheaper than receiving them.
    """

    spec: RunSpec
    store: CacheFolder | None
    open_finisher: Callable[[int], Finisher[Output]]
    reconciliation: Reconciliation | None = None
    partition_count: int = 1
    planned: dict[int, PlannedPartition] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the context without the plans, which belong to this process."""
        return RunContext, (self.spec, self.store, self.open_finisher, self.reconciliation)

    def set_aside(self, cache: ChunkCache) -> None:
        """Free the memory of a partition's cache until its next stage, unless the run has no other partition.

        A process thus holds the chunks of one partition at a time, and never reads those of a lone partition twice.
        """
        if self.partition_count > 1:
            cache.release()


@dataclass(frozen=True)
class PartitionResult(Generic[Output]):
    """The result of all stages for one partition. `output` is what its `Finisher` returned.

    With a hierarchy, `run_stages` has only got as far as the groups of series that are `waiting` to be reconciled.
    """

    output: Output | None
    skipped: list[SkippedSeries]
    estimate: WorkEstimate
    statistics: FitStatistics
    waiting: Sequence[WaitingGroup] = ()


def run_stages(
    run: RunContext[Output], partition: Partition, max_fit_seconds: float
) -> PartitionResult[Output] | PendingChunks:
    """Take one partition through the stages.

    If its missing chunks would take more than `max_fit_seconds`, return those instead, for the caller to spread over
    tasks of their own.
    """
    planned = run.planned.pop(partition.number, None)
    if planned is None:
        planned = plan_partition(run, partition)  # prepare, plan
    if planned.pending.estimate.seconds_left > max_fit_seconds:
        return planned.pending

    skipped = planned.skipped
    statistics = fit_chunks(planned.pending.chunks, planned.plans, planned.cache, skipped)  # fit
    groups = (
        combine_each(plans, planned.cache, run.spec, skipped)  # combine
        for plans in _group_to_fit_memory(planned, run.spec)
    )
    output = None
    waiting = []
    if run.reconciliation:
        waiting = [run.reconciliation.set_aside(points) for points in groups]
    else:
        output = _finish_groups(groups, run.open_finisher(partition.number), run.spec, skipped)
    planned.cache.close()
    published_skips = [skip for name, skip in skipped.series.items() if partition.is_published(name)]
    return PartitionResult(output, published_skips, planned.pending.estimate, statistics, waiting)


def finish_reconciled(
    run: RunContext[Output], partition: Partition, combined: PartitionResult[Output]
) -> PartitionResult[Output]:
    """Take one partition of a hierarchy through the stages after reconcile. `combined` is its result so far."""
    assert run.reconciliation
    names = {name for group in combined.waiting for name in group.points}
    plans, skipped = plan_each(run.spec, partition.select(names))
    groups = (run.reconciliation.take_back(group, plans) for group in combined.waiting)
    output = _finish_groups(groups, run.open_finisher(partition.number), run.spec, skipped)
    return replace(combined, output=output, skipped=[*combined.skipped, *skipped.series.values()], waiting=())


def plan_partition(run: RunContext[Any], partition: Partition) -> PlannedPartition:
    """Run the stages prepare and plan on a partition, and find the chunks that its cache lacks."""
    plans, skipped = plan_each(run.spec, partition)
    cache = ChunkCache(run.store, partition.number)
    return PlannedPartition(plans, skipped, cache, find_pending(plans.values(), cache))


def plan_each(spec: RunSpec, partition: Partition) -> tuple[dict[str, SeriesPlan], SkipList]:
    """Load, prepare and plan the series of a partition. Return the plans by name, and the series that failed."""
    plans = {}
    skipped = SkipList(spec.strict)
    for series in partition.load():
        with skipped.skip_on_error(series.name):
            prepared = prepare_series(series, spec)
            plans[series.name] = plan_series(prepared, spec)
    return plans, skipped


def combine_each(
    plans: Iterable[SeriesPlan], cache: ChunkCache, spec: RunSpec, skipped: SkipList
) -> list[PointForecasts]:
    """Run the combine stage on series whose chunks are all in `cache`. The series that fail are added to `skipped`."""
    points = []
    for plan in plans:
        with skipped.skip_on_error(plan.name):
            points.append(combine_series(plan, cache, spec))
    return points


def finish_each(
    points: list[PointForecasts], finisher: Finisher[Any], spec: RunSpec, skipped: SkipList
) -> None:
    """Run the stages distribute and finish on `points`. The series that fail are added to `skipped`.

    Quantiles take much memory, so each series is finished before the next is begun, and is removed from `points`.
    """
    while points:
        forecasts = None
        with skipped.skip_on_error(points[0].plan.name):
            forecasts = distribute_series(points.pop(0), spec)
        if forecasts is not None:
            finisher.add(forecasts)


def _finish_groups(
    groups: Iterable[list[PointForecasts]], finisher: Finisher[Output], spec: RunSpec, skipped: SkipList
) -> Output:
    """Run the stages distribute and finish on each group of a partition's series, and return the finisher's result."""
    for points in groups:
        finish_each(points, finisher, spec, skipped)
    return finisher.close()


def _group_to_fit_memory(planned: PlannedPartition, spec: RunSpec) -> Iterator[list[SeriesPlan]]:
    """Yield the plans of the series that are not left out: all at once, unless their forecasts would be too large."""
    plans = [plan for name, plan in planned.plans.items() if name not in planned.skipped.series]
    max_values_per_forecast = max(
        (len(plan.origins) * plan.prepared.rolling_origins.horizon for plan in plans), default=1
    )
    forecast_count = len(spec.lineup.entries)  # All models and combinations.
    values_per_series = max_values_per_forecast * forecast_count
    group_size = max(1, _MAX_FORECAST_VALUES // values_per_series)
    for start in range(0, len(plans), group_size):
        yield plans[start : start + group_size]
