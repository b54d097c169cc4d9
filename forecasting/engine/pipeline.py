"""Handing out the work of a run. Every run, whether a backtest or live, goes through `run_pipeline`.

The series of a run, its fleet, are split into partitions, which are groups that are processed together. Each partition
has a cache of chunks. A chunk is one model's stored forecasts for one series over a span of origins. An origin is the
start of a forecast.

`run_pipeline` gives an `Executor` a task for each partition, which it runs in this process or on a cluster's workers.
The task calls `run_stages`, whose module lists the stages. With a hierarchy, all partitions are then reconciled, and
each is finished in a second task. `run_pipeline` does two things earlier, and `run_stages` then finds that work done:

- It plans data that is in memory, so that faults show before any work. Big data stays on disk until a task reads it.
- It spreads the fits of a heavy partition, one with much to fit, over tasks of their own.

The ``seconds`` of a task or a chunk are rough estimates of CPU time.
"""

import logging
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, cast

from forecasting.engine.finish import Discarder, Finisher, Output
from forecasting.engine.fit import FitStatistics, fit_chunks
from forecasting.engine.pending import ChunkRef, PendingChunks, WorkEstimate
from forecasting.engine.reconcile import open_reconciliation
from forecasting.engine.scheduler import estimate_partition_seconds, make_fit_tasks
from forecasting.engine.spec import RunSpec
from forecasting.engine.stages import (
    PartitionResult,
    RunContext,
    finish_reconciled,
    plan_each,
    plan_partition,
    run_stages,
)
from forecasting.execution.executor import CLUSTER_SECONDS, Executor
from forecasting.execution.tasks import Task, TaskSet
from forecasting.fleet.partitions import Fleet, Hierarchy, Partition
from forecasting.fleet.skipped import SkipList, SkippedSeries, make_no_series_error
from forecasting.store.cache import CacheFolder, ChunkCache

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class FleetResult(Generic[Output]):
    """The result of all stages for all series of a run.

    Attributes
    ----------
    outputs : list
        The result of each partition's `Finisher`, in the partitions' order.
    skipped : list of SkippedSeries
        All series that were left out, in any stage or before the first, such as those that could not be read.
    estimate : WorkEstimate
        The size of the work, as the plans gave it.
    statistics : FitStatistics
        The work that the fit stage did.
    finish_started_at : float
        The time at which the tasks that finish partitions were first handed out, as `time.time` gives it.
    """

    outputs: list[Output]
    skipped: list[SkippedSeries]
    estimate: WorkEstimate
    statistics: FitStatistics
    finish_started_at: float


def run_pipeline(
    spec: RunSpec,
    fleet: Fleet,
    store: CacheFolder | None,
    executor: Executor,
    open_finisher: Callable[[int], Finisher[Output]],
    before_finishing: Callable[[], None] = lambda: None,
) -> FleetResult[Output]:
    """Take every partition of `fleet` through `run_stages`, as tasks of `executor`.

    Raise `InputError` or `TransientError` if no series is left. For data in memory, that and all other faults of the
    plan are found before `before_finishing` is called, so they leave an earlier run's results untouched.

    Parameters
    ----------
    store : CacheFolder, optional
        The folder in which chunks are looked up and saved. Without one nothing is kept, and `executor` must run its
        tasks in this process.
    open_finisher : callable
        Makes the `Finisher` of the partition with a given number, on the worker.
    before_finishing : callable
        Is called in this process, as late as possible before the first `Finisher` is made. A backtest uses it to
        withdraw the results that it is about to overwrite.
    """
    spec = _with_hierarchy_start(spec, fleet)
    with open_reconciliation(fleet.hierarchy, store) as reconciliation:
        run = RunContext(spec, store, open_finisher, reconciliation, partition_count=len(fleet.partitions))
        return _run_fleet(run, fleet, executor, before_finishing)


def _run_fleet(
    run: RunContext[Output], fleet: Fleet, executor: Executor, before_finishing: Callable[[], None]
) -> FleetResult[Output]:
    """Hand out the tasks of `run_pipeline`, in their order."""
    partitions = {partition.number: partition for partition in fleet.partitions}
    pending = _plan_in_memory(run, fleet)
    fleet.partition_map.save()  # Later runs must put each series in the same partition, to find its cached chunks.
    statistics = _spread_fits(run, partitions, pending, executor)

    before_finishing()
    finish_started_at = time.time()
    is_planned_in_memory = bool(pending)
    results = _run_partitions(run, partitions, executor, are_planned=is_planned_in_memory)

    # Data that is too big for memory is planned by its tasks. Those that found too much to fit have handed their
    # missing chunks back. These are spread over fit tasks, and those partitions then run again without a limit.
    handed_back = {number: result for number, result in results.items() if isinstance(result, PendingChunks)}
    statistics += _spread_fits(run, partitions, handed_back, executor)
    unfinished = {number: partitions[number] for number in handed_back}
    results |= _run_partitions(run, unfinished, executor, are_planned=True)

    finished = {number: result for number, result in results.items() if isinstance(result, PartitionResult)}
    if fleet.hierarchy:
        finished = _reconcile_and_finish(run, fleet.hierarchy, partitions, finished, executor)
    return _merge_results(fleet, list(finished.values()), statistics, finish_started_at)


def estimate_work(spec: RunSpec, fleet: Fleet, store: CacheFolder | None) -> WorkEstimate:
    """Plan `fleet` in this process, and return the size of its work. Raise what `run_pipeline` would while planning."""
    run = RunContext(_with_hierarchy_start(spec, fleet), store, Discarder)
    estimate = WorkEstimate()
    skipped = list(fleet.skipped)
    for partition in fleet.partitions:
        planned = plan_partition(run, partition)
        estimate += planned.pending.estimate
        skipped += planned.skipped.series.values()
    if not estimate.series_count:
        raise make_no_series_error(skipped)
    return estimate


def _with_hierarchy_start(spec: RunSpec, fleet: Fleet) -> RunSpec:
    """Give a backtest without a start that of its hierarchy's oldest series, so that all share their origins."""
    if fleet.hierarchy is None or spec.origin or spec.start or spec.study.test.start:
        return spec
    nodes = [metadata for metadata in fleet.metadata if metadata.name in fleet.hierarchy.tree]
    oldest = min(nodes, key=lambda metadata: metadata.start)  # The tops come first, and so win a tie.
    for partition in fleet.partitions:
        if oldest.name in partition.members:
            plans, _ = plan_each(spec, partition.select([oldest.name]))
            if plans:
                first_target, _ = plans[oldest.name].target_range
                return replace(spec, hierarchy_start=first_target)
    return spec


def _reconcile_and_finish(
    run: RunContext[Output],
    hierarchy: Hierarchy,
    partitions: Mapping[int, Partition],
    combined: Mapping[int, PartitionResult[Output]],
    executor: Executor,
) -> dict[int, PartitionResult[Output]]:
    """Reconcile the partitions that are `combined`, and finish each in a task. All mappings are by their numbers."""
    assert run.reconciliation
    groups = [group for result in combined.values() for group in result.waiting]
    reconciled = run.reconciliation.reconcile(hierarchy, groups, executor)
    tasks = []
    for number, result in combined.items():
        result = replace(result, waiting=[group.with_results(reconciled) for group in result.waiting])
        call = partial(finish_reconciled, run, partitions[number], result)
        tasks.append(Task(f"finish-{number}", call, estimate_partition_seconds(partitions[number], run.spec)))
    return dict(zip(combined, executor.run(TaskSet(tasks, "finishing each series")), strict=True))


def _plan_in_memory(run: RunContext[Any], fleet: Fleet) -> dict[int, PendingChunks]:
    """Plan the fleet into `run.planned`, and return the missing chunks of each partition by its number.

    If the fleet's data is not in memory, plan nothing and return an empty dict. The same goes for a backtest of several
    series with versions of their readings, whose plans hold a copy of the data for each origin.
    """
    has_large_plans = run.spec.study.data.issued and run.spec.origin is None and len(fleet.partitions) > 1
    if has_large_plans:
        return {}
    if not all(partition.is_in_memory for partition in fleet.partitions):
        return {}
    for partition in fleet.partitions:
        run.planned[partition.number] = plan_partition(run, partition)
        run.set_aside(run.planned[partition.number].cache)

    estimate = sum((planned.pending.estimate for planned in run.planned.values()), WorkEstimate())
    if not estimate.series_count:
        skipped = [series for planned in run.planned.values() for series in planned.skipped.series.values()]
        raise make_no_series_error([*fleet.skipped, *skipped])
    # The size of the work is only worth telling if the user will have to wait, as for work that is worth a cluster.
    if estimate.seconds_left >= CLUSTER_SECONDS:
        log.info("%s: %s", run.spec.study.name, estimate)
    return {number: planned.pending for number, planned in run.planned.items()}


def _spread_fits(
    run: RunContext[Any],
    partitions: Mapping[int, Partition],
    pending: Mapping[int, PendingChunks],
    executor: Executor,
) -> FitStatistics:
    """Announce the `pending` chunks to `executor`, and compute those of the heavy partitions in tasks of their own.

    The executor may start a cluster for what is announced. Both mappings are by the partitions' numbers. A `ChunkRef`
    names one missing chunk and its series, so a task gets only the series that it needs.
    """

    def make_call(number: int, refs: Sequence[ChunkRef]) -> Callable[[], FitStatistics]:
        series_names = {ref.series for ref in refs}
        return partial(_run_fit_task, run, partitions[number].select(series_names), refs)

    executor.announce([ref.seconds for missing in pending.values() for ref in missing.chunks])
    tasks = make_fit_tasks(pending, executor.workers, run.store, make_call)
    return sum(executor.run(tasks), FitStatistics())


def _run_fit_task(run: RunContext[Any], partition: Partition, refs: Sequence[ChunkRef]) -> FitStatistics:
    """Compute some chunks of a partition.

    A series that fails is not reported from here. The task that finishes the partition tries it again, and reports it.
    """
    planned = run.planned.get(partition.number)
    if planned is not None:
        plans = planned.plans
        cache = planned.cache
    else:
        plans, _ = plan_each(run.spec, partition)
        # Only the cache's files (segments) that hold something to reuse are read.
        needed_segments = {segment for ref in refs for segment in ref.segments}
        cache = ChunkCache(run.store, partition.number, needed_segments)
    # This list of failed series is dropped. A strict run raises the error instead.
    statistics = fit_chunks(refs, plans, cache, SkipList(run.spec.strict))
    run.set_aside(cache)
    return statistics


def _run_partitions(
    run: RunContext[Output], partitions: Mapping[int, Partition], executor: Executor, are_planned: bool
) -> dict[int, PartitionResult[Output] | PendingChunks]:
    """Run one task of `run_stages` for each partition, and return their results by the partitions' numbers.

    Unless the partitions `are_planned`, nobody knows yet how much each has to fit, so the executor sets a limit.
    A task that finds more than that returns its `PendingChunks` in place of a result.
    """
    seconds = {
        number: estimate_partition_seconds(partition, run.spec) for number, partition in partitions.items()
    }
    max_fit_seconds = math.inf
    if not are_planned:
        executor.announce(list(seconds.values()))
        max_fit_seconds = executor.max_unannounced_seconds(len(partitions))
    tasks = [
        Task(f"partition-{number}", partial(run_stages, run, partition, max_fit_seconds), seconds[number])
        for number, partition in partitions.items()
    ]
    results = executor.run(TaskSet(tasks, "forecasting each series"))
    return dict(zip(partitions, results, strict=True))


def _merge_results(
    fleet: Fleet,
    results: Sequence[PartitionResult[Output]],
    fit_task_statistics: FitStatistics,
    finish_started_at: float,
) -> FleetResult[Output]:
    """Add up the partitions' results and log their warnings. Raise an error if every series was left out.

    `fit_task_statistics` is the work of the separate fit tasks, which no partition's result includes.
    """
    skipped = [series for result in results for series in result.skipped]
    series_count = sum(
        partition.is_published(name) for partition in fleet.partitions for name in partition.members
    )
    if len(skipped) == series_count:
        raise make_no_series_error([*fleet.skipped, *skipped])

    statistics = sum((result.statistics for result in results), fit_task_statistics)
    for warning in sorted(statistics.warnings):
        log.warning("%s", warning)
    return FleetResult(
        outputs=[cast(Output, result.output) for result in results],
        skipped=[*fleet.skipped, *skipped],
        estimate=sum((result.estimate for result in results), WorkEstimate()),
        statistics=statistics,
        finish_started_at=finish_started_at,
    )
