"""A run of scenarios from end to end: load the data, fit each series, simulate each series' years, write the results.

The series of a study are its *fleet*, which is read in groups called *partitions*. A *spill file* is a temporary file
by which one worker hands data to another. A run takes seconds for each series, so it keeps no work for the next.
"""

import logging
import uuid
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

from forecasting.errors import InputError, RunError, suggest
from forecasting.execution.executor import Executor
from forecasting.execution.tasks import Task, TaskSet, pack_by_seconds
from forecasting.fleet.network import add_network
from forecasting.fleet.partitions import Fleet, PartitionMap
from forecasting.fleet.skipped import ENDED, FAILED, SkippedSeries, describe_excess_loss, make_no_series_error
from forecasting.fleet.source import FleetSource
from forecasting.models.families.scenarios.sampling import Sampling, count_years
from forecasting.network.tree import Tree
from forecasting.planning.fitting import FitContext, SeriesFit, SeriesRequest, fit_partition
from forecasting.planning.history import check_weather_names
from forecasting.planning.period import MAX_DAYS_AHEAD, Period
from forecasting.planning.results import ScenarioResults, write_results
from forecasting.planning.simulating import (
    Node,
    SeriesYear,
    SimulationContext,
    SimulationResult,
    simulate_years,
)
from forecasting.planning.statistics import list_quantile_columns
from forecasting.reading.read import Frame
from forecasting.settings import DAY_MINUTES, parse_date
from forecasting.store.folder import Folder
from forecasting.store.lock import lock_folder
from forecasting.store.scenarios import Scenarios, clear_folder, refuse_other_results
from forecasting.study.scenario_settings import DEFAULT_FETCHED_YEARS
from forecasting.study.schema import Study

_SPILL_FOLDER = ".rollcast-fits"
_FIT_SECONDS_PER_DAILY_SLOT = 0.01
_MAX_TASK_SECONDS = 8.0
_MIN_TASK_SECONDS = 1.0

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class ScenarioRequest:
    """A request for the scenarios of `study` from `start` to `end`, inclusive, to be written to `folder`.

    With `keeps_paths`, every simulated path is written too.
    """

    study: Study
    start: date | None
    end: date | None
    folder: Folder
    source: FleetSource
    keeps_paths: bool = False

    @property
    def work_folder(self) -> Folder:
        """The folder that the run locks."""
        return self.folder

    @property
    def parameters(self) -> dict[str, Any]:
        """The request, under the names of the Prefect flow's parameters."""
        return {"start": self.start, "end": self.end, "out": self.folder, "keep_paths": self.keeps_paths}


def request_scenarios(
    study: Study,
    folder: Folder,
    start: str | date | None = None,
    end: str | date | None = None,
    *,
    growth: float | None = None,
    keeps_paths: bool = False,
    frame: Frame | None = None,
) -> ScenarioRequest:
    """Check the study, the dates and the folder, and return the request. No result is written.

    `growth` takes the place of the study's ``scenarios.growth``, and a pandas `frame` that of its load data.
    """
    if growth is not None:
        study = study.replace(scenarios=study.scenarios.replace(growth=growth))
    start = parse_date(start, "--start")
    end = parse_date(end, "--end")
    check_weather_names(study)
    refuse_other_results(folder)
    study.read_network()  # This raises an error for a fault in the hierarchy, the ratings or the events.
    source = FleetSource(
        study.data,
        frame,
        weather_years=study.scenarios.weather_years or DEFAULT_FETCHED_YEARS,
        list_known_names=study.list_named_series,
    )
    source.read_if_small()
    return ScenarioRequest(study, start, end, folder, source, keeps_paths)


def run_scenarios(
    request: ScenarioRequest, executor: Executor, write: Callable[..., Scenarios] = write_results
) -> Scenarios:
    """Run the scenarios, and return the written results, which replace any earlier ones in the folder.

    Series that fail are left out without an error, so call `require_enough_series` on the result. `write` is the last
    step, which a Prefect flow passes wrapped as a task.
    """
    study = request.study
    folder = request.folder
    with lock_folder(folder) as confirm_lock, request.source.load(PartitionMap(), folder, executor) as fleet:
        period = Period.choose(request.start, request.end, fleet.metadata)
        options = replace(study.network_options, planning_minutes=MAX_DAYS_AHEAD * DAY_MINUTES)
        fleet = add_network(fleet, study.read_network(), options, executor)
        for note in fleet.event_notes:
            log.warning("%s", note)

        spill_folder = folder / _SPILL_FOLDER / uuid.uuid4().hex
        try:
            context = FitContext(study.redacted(), period, spill_folder, is_strict=fleet.size == 1)
            fits, skipped = _fit_fleet(context, fleet, executor)
            nodes, skipped = _build_nodes(fleet, fits, skipped)
            if not nodes:
                raise make_no_series_error(skipped)
            sampling = _choose_sampling(fits.values(), period, study.scenarios.paths)

            confirm_lock()
            clear_folder(folder)
            simulations = _simulate_fleet(request, nodes, period, sampling, spill_folder, executor)
        finally:
            with suppress(RunError):  # Files that can't be removed now are removed by the next run.
                folder.remove_tree(_SPILL_FOLDER)
        confirm_lock()
        names = [node.name for node in nodes]
        return write(
            folder, ScenarioResults(study, fleet, period, sampling, names, fits, simulations, skipped)
        )


def require_enough_series(scenarios: Scenarios) -> None:
    """Raise `RunError` if a larger share of the series was unreadable or failed than ``fleet.max_lost`` allows."""
    record = scenarios.record
    skipped = [SkippedSeries(**row) for row in record["skipped"]]
    problem = describe_excess_loss(skipped, len(record["series"]), record["study"]["fleet"]["max_lost"])
    if problem:
        raise RunError(f"{problem} The others were simulated. See {scenarios.folder}/tables/skipped.csv.")


def _fit_fleet(
    context: FitContext, fleet: Fleet, executor: Executor
) -> tuple[dict[str, SeriesFit], list[SkippedSeries]]:
    """Fit every series in tasks, and return the fits by name, and the records of all series that are left out."""
    tree = _find_tree(fleet)
    rates = _assign_growth(context.study.scenarios.growth, fleet, tree)
    members = [(partition, name) for partition in fleet.partitions for name in partition.members]
    slots_per_day = max(DAY_MINUTES // metadata.step_minutes for metadata in fleet.metadata)
    seconds = [_FIT_SECONDS_PER_DAILY_SLOT * slots_per_day] * len(members)
    executor.announce(seconds)

    tasks: list[Task[tuple[list[SeriesFit], list[SkippedSeries]]]] = []
    numbers = [partition.number for partition, _ in members]
    for group in pack_by_seconds(seconds, _MAX_TASK_SECONDS, _MIN_TASK_SECONDS, executor.workers, numbers):
        partition, _ = members[group.start]
        names = [name for _, name in members[group.start : group.stop]]
        requests = {
            name: SeriesRequest(fleet.find_unit(name), name in tree.children, rates.get(name))
            for name in names
        }
        call = partial(fit_partition, context, partition.select(names), requests)
        tasks.append(Task(f"fit-{len(tasks)}", call, sum(seconds[group.start : group.stop])))

    fits: dict[str, SeriesFit] = {}
    skipped = list(fleet.skipped)
    for task_fits, task_skipped in executor.run(TaskSet(tasks, "fitting each series")):
        fits |= {fit.name: fit for fit in task_fits}
        skipped += task_skipped
    return fits, skipped


def _find_tree(fleet: Fleet) -> Tree:
    """Return the fleet's hierarchy with every series that completes a parent. It is empty if there is none."""
    return fleet.hierarchy.full_tree if fleet.hierarchy else Tree({})


def _assign_growth(growth: float | Mapping[str, float] | None, fleet: Fleet, tree: Tree) -> dict[str, float]:
    """Return the rate of each series that the study gives one, which may be that of its nearest ancestor."""
    names = {*fleet.names, *tree.depths}
    if not isinstance(growth, Mapping):
        return {} if growth is None else dict.fromkeys(names, growth)
    for name in growth:
        if name not in names:
            raise InputError(f"scenarios.growth: there is no series {name!r}. {suggest(name, fleet.names)}")
    rates: dict[str, float] = {}
    for name in names:
        for source in (name, *tree.iter_ancestors(name)):
            if source in growth:
                rates.setdefault(name, growth[source])
    return rates


def _build_nodes(
    fleet: Fleet, fits: Mapping[str, SeriesFit], skipped: list[SkippedSeries]
) -> tuple[list[Node], list[SkippedSeries]]:
    """Return the series to publish, in the data's order, and `skipped` with the parents that can't be added up.

    A parent goes on without a child that has ended or is too new, but not without one whose fit failed.
    """
    tree = _find_tree(fleet)
    skipped = list(skipped)
    failed_names = {skip.series for skip in skipped if skip.kind == FAILED}
    nodes: dict[str, Node] = {}
    # The deepest series come first, so that each parent finds its children.
    for name in sorted({*fits, *tree.children}, key=lambda name: -tree.depths.get(name, 0)):
        child_names = tree.children.get(name, ())
        children = tuple(nodes[child] for child in child_names if child in nodes)
        failed_children = sorted(failed_names.intersection(child_names))
        if name not in fits:
            failed_names.add(name)
        elif failed_children:
            failed_names.add(name)
            skipped.append(
                SkippedSeries(name, FAILED, f"Its child {failed_children[0]!r} failed, so it has no total.")
            )
        elif child_names and not children:
            skipped.append(SkippedSeries(name, ENDED, "None of its children is in service."))
        else:
            fit = fits[name]
            assert fit.entry
            nodes[name] = Node(name, fit.clock, fit.holidays, fit.unit, fit.role.ratings, fit.entry, children)
    return [
        nodes[name] for name in fleet.positions if name in nodes and fits[name].role.is_published
    ], skipped


def _choose_sampling(fits: Iterable[SeriesFit], period: Period, path_count: int) -> Sampling:
    """Return the choices that all series share. They reach as far back as any series does."""
    modelled = [fit for fit in fits if fit.first_weather_day is not None]
    stop_day = period.history_stop_day
    return Sampling(
        stop_day=stop_day,
        weather_years=count_years(max(stop_day - (fit.first_weather_day or 0) for fit in modelled)),
        error_years=count_years(max(stop_day - (fit.first_error_day or 0) for fit in modelled)),
        has_weather=any(fit.facts["weather"] for fit in modelled),
        path_count=path_count,
    )


def _simulate_fleet(
    request: ScenarioRequest,
    nodes: list[Node],
    period: Period,
    sampling: Sampling,
    spill_folder: Folder,
    executor: Executor,
) -> list[SimulationResult]:
    """Simulate each year of each series in tasks, and return their results in the order of series and years."""
    study = request.study
    timezones = {node.clock.timezone for node in nodes}
    context = SimulationContext(
        period=period,
        sampling=sampling,
        folder=request.folder,
        spill_folder=spill_folder,
        timezone=timezones.pop() if len(timezones) == 1 else "UTC",
        quantile_columns=list_quantile_columns(study.intervals),
        forecasts_mean=study.forecasts_mean,
        has_ratings=study.ratings is not None,
        keeps_paths=request.keeps_paths,
    )
    years = [SeriesYear(node, days) for node in nodes for days in period.split_into_years()]
    seconds = [year.estimate_seconds(sampling.path_count) for year in years]
    executor.announce(seconds)
    tasks = []
    for number, group in enumerate(
        pack_by_seconds(seconds, _MAX_TASK_SECONDS, _MIN_TASK_SECONDS, executor.workers)
    ):
        call = partial(simulate_years, context, number, years[group.start : group.stop])
        tasks.append(Task(f"simulate-{number}", call, sum(seconds[group.start : group.stop])))
    return executor.run(TaskSet(tasks, "simulating each year"))
