"""The stages in their order. Backtests, nights, retraining and the audit all run through `run_pipeline`.

`run_stages` takes one partition through all stages, and is what a task calls. `run_pipeline` hands out those tasks,
and spreads the fitting of a heavy partition over tasks of its own first.
"""

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Generic

from forecasting.engine.combine import PointForecasts, combine_series
from forecasting.engine.distribute import distribute_series
from forecasting.engine.finish import Discarder, Finisher, R
from forecasting.engine.fit import FitStatistics, fit_chunks
from forecasting.engine.pending import ChunkRef, Estimate, Pending, find_pending
from forecasting.engine.plan import SeriesPlan, plan_series
from forecasting.engine.prepare import prepare_series
from forecasting.engine.scheduler import fit_tasks, partition_seconds
from forecasting.engine.spec import RunSpec
from forecasting.execution.executor import CLUSTER_SECONDS, Executor
from forecasting.execution.tasks import Task, TaskSet
from forecasting.fleet.partitions import Fleet, Partition
from forecasting.fleet.skipped import Skipped, none_left, skipped_for
from forecasting.store.cache import ChunkCache, Store

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class PlannedPartition:
    """A partition after the plan stage: the plan of each series that has one, its cache, and what that lacks."""

    plans: dict[str, SeriesPlan]
    skipped: list[Skipped]
    cache: ChunkCache
    pending: Pending


@dataclass(frozen=True)
class RunContext(Generic[R]):
    """What all tasks of a run share.

    Attributes
    ----------
    open_finisher : callable
        Makes the `Finisher` of the partition with a given number.
    planned : dict
        The partitions that the flow has planned, by number. Tasks in its own process go on from these. They are not
        sent to workers, since planning again is cheaper.
    """

    spec: RunSpec
    store: Store | None
    open_finisher: Callable[[int], Finisher[R]]
    planned: dict[int, PlannedPartition] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        return RunContext, (self.spec, self.store, self.open_finisher)


@dataclass(frozen=True)
class PartitionResult(Generic[R]):
    """What became of one partition. `output` is what its `Finisher` returned."""

    output: R
    skipped: list[Skipped]
    estimate: Estimate
    statistics: FitStatistics


@dataclass(frozen=True)
class FleetResult(Generic[R]):
    """What became of a fleet.

    Attributes
    ----------
    outputs : list
        What the `Finisher` of each partition returned, in the partitions' order.
    skipped : list of Skipped
        All series that were left out, in any stage.
    finish_began : float
        The time at which the tasks that finish partitions were first handed out, as `time.time` gives it.
    """

    outputs: list[R]
    skipped: list[Skipped]
    estimate: Estimate
    statistics: FitStatistics
    finish_began: float


def run_stages(run: RunContext[R], partition: Partition, fit_limit: float) -> PartitionResult[R] | Pending:
    """Take one partition through the stages, or return its missing chunks if they exceed `fit_limit` seconds."""
    planned = run.planned.pop(partition.number, None) or plan_partition(run, partition)  # load, prepare, plan
    if planned.pending.estimate.seconds_left > fit_limit:
        return planned.pending
    statistics = fit_chunks(planned.pending.chunks, planned.plans, planned.cache)  # fit
    points, skipped = combine_partition(run, planned)  # combine
    # A stage that joins partitions belongs here. What follows needs nothing but `points`, which is plain data.
    output = finish_partition(run, partition.number, points, skipped)  # distribute, finish
    return PartitionResult(output, skipped, planned.pending.estimate, statistics)


def plan_partition(run: RunContext[Any], partition: Partition) -> PlannedPartition:
    """Run the stages load, prepare and plan on a partition, and find the chunks that its cache lacks."""
    plans, skipped = _plan_each_series(run.spec, partition)
    cache = ChunkCache(run.store, partition.number)
    return PlannedPartition(plans, skipped, cache, find_pending(plans.values(), cache))


def combine_partition(
    run: RunContext[Any], planned: PlannedPartition
) -> tuple[list[PointForecasts], list[Skipped]]:
    """Run the combine stage on a partition that is fitted. Also returns the series that are left out so far."""
    points = []
    skipped = list(planned.skipped)
    for name, plan in planned.plans.items():
        with _left_out_on_error(name, skipped, run.spec):
            points.append(combine_series(plan, planned.cache, run.spec))
    planned.cache.close()
    return points, skipped


def finish_partition(
    run: RunContext[R], number: int, points: list[PointForecasts], skipped: list[Skipped]
) -> R:
    """Run the stages distribute and finish on a partition's `points`, and add to `skipped` the series that fail.

    Quantiles take much memory, so each series is finished before the next is begun, and is removed from `points`.
    """
    finisher = run.open_finisher(number)
    while points:
        forecasts = None
        with _left_out_on_error(points[0].plan.name, skipped, run.spec):
            forecasts = distribute_series(points.pop(0), run.spec)
        if forecasts:
            finisher.add(forecasts)
    return finisher.close()


def run_pipeline(
    spec: RunSpec,
    fleet: Fleet,
    store: Store | None,
    executor: Executor,
    open_finisher: Callable[[int], Finisher[R]],
    before_finishing: Callable[[], None] = lambda: None,
) -> FleetResult[R]:
    """Take every partition of `fleet` through `run_stages`, as tasks of `executor`.

    Raises `InputError` or `TransientError` if no series is left. For data in memory, that and all other faults of the
    plan are found before anything is written.

    Parameters
    ----------
    store : Store, optional
        Where chunks are looked up and saved. Without one nothing is kept, and `executor` must run in this process.
    open_finisher : callable
        Makes the `Finisher` of the partition with a given number, on the worker.
    before_finishing : callable
        Is called in this process, as late as possible before the first `Finisher` is made.
    """
    run = RunContext(spec, store, open_finisher)
    partitions = {partition.number: partition for partition in fleet.partitions}
    pending = _plan_in_memory(run, fleet)
    fleet.partition_map.save()
    statistics = _spread_fits(run, partitions, pending, executor)

    before_finishing()
    finish_began = time.time()
    results = _run_partitions(run, partitions, executor, are_planned=bool(pending))

    # Big data is planned by its tasks. Those that found too much to fit have handed it back.
    pending = {number: result for number, result in results.items() if isinstance(result, Pending)}
    statistics += _spread_fits(run, partitions, pending, executor)
    heavy = {number: partitions[number] for number in pending}
    results |= _run_partitions(run, heavy, executor, are_planned=True)

    finished = [result for result in results.values() if isinstance(result, PartitionResult)]
    return _merge(fleet, finished, statistics, finish_began)


def estimate_work(spec: RunSpec, fleet: Fleet, store: Store | None) -> Estimate:
    """Plan `fleet` in this process, and return the size of its work. Raises what `run_pipeline` would at that stage."""
    run = RunContext(spec, store, Discarder)
    estimate = Estimate()
    skipped = list(fleet.skipped)
    for partition in fleet.partitions:
        planned = plan_partition(run, partition)
        estimate += planned.pending.estimate
        skipped += planned.skipped
    if not estimate.series:
        raise none_left(skipped)
    return estimate


def _plan_each_series(spec: RunSpec, partition: Partition) -> tuple[dict[str, SeriesPlan], list[Skipped]]:
    plans = {}
    skipped: list[Skipped] = []
    for series in partition.load():
        with _left_out_on_error(series.name, skipped, spec):
            prepared = prepare_series(series, spec)
            plans[series.name] = plan_series(prepared, spec)
    return plans, skipped


@contextmanager
def _left_out_on_error(series: str, skipped: list[Skipped], spec: RunSpec) -> Iterator[None]:
    """Add `series` to `skipped` if the block raises an error, so that the other series go on."""
    try:
        yield
    except Exception as error:
        if spec.strict:
            raise
        skipped.append(skipped_for(series, error))


def _plan_in_memory(run: RunContext[Any], fleet: Fleet) -> dict[int, Pending]:
    """Plan the fleet in this process if its data is in memory, and return the missing chunks of each partition."""
    if not all(partition.is_in_memory for partition in fleet.partitions):
        return {}
    for partition in fleet.partitions:
        run.planned[partition.number] = plan_partition(run, partition)
    estimate = sum((planned.pending.estimate for planned in run.planned.values()), Estimate())
    if not estimate.series:
        skipped = [skip for planned in run.planned.values() for skip in planned.skipped]
        raise none_left([*fleet.skipped, *skipped])
    if estimate.seconds_left >= CLUSTER_SECONDS:
        log.info("%s: %s", run.spec.study.name, estimate)
    return {number: planned.pending for number, planned in run.planned.items()}


def _spread_fits(
    run: RunContext[Any],
    partitions: Mapping[int, Partition],
    pending: Mapping[int, Pending],
    executor: Executor,
) -> FitStatistics:
    """Announce the `pending` chunks to `executor`, and compute those of the heavy partitions in tasks of their own."""

    def make_call(number: int, refs: Sequence[ChunkRef]) -> Callable[[], FitStatistics]:
        return partial(_fit_task, run, partitions[number].only({ref.series for ref in refs}), refs)

    executor.expect([ref.seconds for missing in pending.values() for ref in missing.chunks])
    return sum(executor.run(fit_tasks(pending, executor.workers, run.store, make_call)), FitStatistics())


def _fit_task(run: RunContext[Any], partition: Partition, refs: Sequence[ChunkRef]) -> FitStatistics:
    if planned := run.planned.get(partition.number):
        return fit_chunks(refs, planned.plans, planned.cache)
    plans, _ = _plan_each_series(run.spec, partition)
    segments = {segment for ref in refs for segment in ref.segments}
    return fit_chunks(refs, plans, ChunkCache(run.store, partition.number, segments))


def _run_partitions(
    run: RunContext[R], partitions: Mapping[int, Partition], executor: Executor, are_planned: bool
) -> dict[int, PartitionResult[R] | Pending]:
    """Run one task for each partition. Unless they `are_planned`, nobody knows yet how much each has to fit."""
    seconds = {number: partition_seconds(partition, run.spec) for number, partition in partitions.items()}
    fit_limit = math.inf
    if not are_planned:
        executor.expect(list(seconds.values()))
        fit_limit = executor.unplanned_seconds(len(partitions))
    tasks = [
        Task(f"partition-{number}", partial(run_stages, run, partition, fit_limit), seconds[number])
        for number, partition in partitions.items()
    ]
    return dict(zip(partitions, executor.run(TaskSet(tasks, "forecasting each series")), strict=True))


def _merge(
    fleet: Fleet, results: Sequence[PartitionResult[R]], statistics: FitStatistics, finish_began: float
) -> FleetResult[R]:
    skipped = [skip for result in results for skip in result.skipped]
    if len(skipped) == sum(len(partition.members) for partition in fleet.partitions):
        raise none_left([*fleet.skipped, *skipped])
    statistics = sum((result.statistics for result in results), statistics)
    for warning in sorted(statistics.warnings):
        log.warning("%s", warning)
    return FleetResult(
        outputs=[result.output for result in results],
        skipped=[*fleet.skipped, *skipped],
        estimate=sum((result.estimate for result in results), Estimate()),
        statistics=statistics,
        finish_began=finish_began,
    )
