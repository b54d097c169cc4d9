"""A backtest from end to end: load the data, run the engine's stages, and write the results.

A backtest forecasts a past period, each time from the data that was known then, and scores the forecasts. Its series
are the *fleet*, which is processed in groups called *partitions*. Forecasts are cached in the results' folder, so a
second run computes only what is new.
"""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from functools import partial
from typing import Any

from forecasting.backtest.results import (
    RunTimings,
    hash_run_identity,
    holds_complete_run,
    start_writing,
    write_results,
)
from forecasting.backtest.scoring import Scorer
from forecasting.backtest.weather_ablation import run_weather_ablation
from forecasting.engine.pending import WorkEstimate
from forecasting.engine.pipeline import estimate_work, run_pipeline
from forecasting.engine.spec import RunSpec
from forecasting.errors import RunError
from forecasting.execution.executor import Executor, SerialExecutor
from forecasting.fleet.network import add_network
from forecasting.fleet.partitions import PartitionMap
from forecasting.fleet.skipped import SkippedSeries, describe_excess_loss
from forecasting.fleet.source import FleetSource
from forecasting.reading.read import Frame
from forecasting.settings import parse_date
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import Folder
from forecasting.store.lock import lock_folder
from forecasting.store.run import Run, read_record, refuse_foreign_record
from forecasting.study.schema import Study

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class BacktestRequest:
    """A request for a backtest: what to run, on which data, and where to write it.

    Attributes
    ----------
    spec : RunSpec
        The study, with the first and the last date to forecast.
    folder : Folder
        The folder for the results.
    source : FleetSource
        The source from which the series are loaded.
    today : datetime.date, optional
        If given, cached work that no run has used in the ten days before is dropped, and so are files of older cache
        formats and unfinished fits. The scheduled monthly retraining, which runs a backtest in the same folder each
        time, sets it so that the folder does not grow for ever.
    """

    spec: RunSpec
    folder: Folder
    source: FleetSource
    today: date | None = None

    @property
    def study(self) -> Study:
        """The study to run."""
        return self.spec.study

    @property
    def work_folder(self) -> Folder:
        """The folder that holds the cached work and the lock. A backtest keeps them with its results.

        A live forecast's request has this property and `parameters` too, so that one routine can start either kind of
        run. There the two folders may differ.
        """
        return self.folder

    @property
    def parameters(self) -> dict[str, Any]:
        """The period and the folder, under the names of the Prefect flow's parameters."""
        return {"start": self.spec.start, "end": self.spec.end, "out": self.folder}


def request_backtest(
    study: Study,
    folder: Folder,
    start: str | date | None = None,
    end: str | date | None = None,
    frame: Frame | None = None,
) -> BacktestRequest:
    """Check the study, the dates and the folder, and return the request. Nothing is written.

    `start` and `end` are the first and the last date to forecast. A pandas `frame` takes the place of the study's load
    data.
    """
    spec = RunSpec(study, parse_date(start, "--start"), parse_date(end, "--end"))
    refuse_foreign_record(folder)  # A `run.json` that another program wrote must not be overwritten.
    study.read_network()  # This raises an error for a fault in the hierarchy, the ratings or the events.
    source = FleetSource(study.data, frame, list_known_names=study.list_named_series)
    # Data that one process can hold is read now, so that its faults show before any cluster is started. Bigger data is
    # read later, by the workers.
    source.read_if_small()
    return BacktestRequest(spec, folder, source)


def run_backtest(
    request: BacktestRequest, executor: Executor, write: Callable[..., Run] = write_results
) -> Run:
    """Compute the forecasts that the folder's cache lacks, score them all, and return the written run.

    The folder is locked against other runs meanwhile. If it already holds the results of the same code, settings and
    data, nothing is computed. Series that fail are left out without an error, so call `require_enough_series` and
    `require_forecasts` on the result.

    `write` is the last step, with the arguments of `write_results`. A Prefect flow passes that function wrapped as a
    task.
    """
    folder = request.folder
    started_at = time.time()
    network = request.study.read_network()
    # The partition map keeps each series in the partition that it had before, where its cached forecasts are.
    # With versions of the readings, each origin has data of its own, and a process has room for only one series.
    partition_map = PartitionMap(folder, holds_single_series=bool(request.study.data.issued))
    with (
        lock_folder(folder) as confirm_lock,
        request.source.load(partition_map, folder, executor) as fleet,
    ):
        fleet = add_network(fleet, network, request.study.network_options, executor)
        for note in fleet.event_notes:
            log.warning("%s", note)
        # A series that fails is skipped, unless it is the only one.
        spec = replace(request.spec, strict=fleet.size == 1)
        identity = hash_run_identity(spec, fleet)
        if holds_complete_run(folder, identity):
            no_new_result = None
            return write(
                spec, fleet, folder, no_new_result, RunTimings(started_at, time.time(), executor.workers)
            )

        def withdraw_earlier_run() -> None:
            """Withdraw the earlier results. The pipeline calls this as late as it can, just before it first writes."""
            confirm_lock()  # The lock is a lease. This raises if it has passed to another run.
            # A recurring backtest moves on to another period, and a repeated one only repairs its results.
            is_repeat = (read_record(folder) or {}).get("identity") == identity
            start_writing(folder, fleet, keeps_previous=not (request.today or is_repeat))

        cache_folder = CacheFolder.open(folder, request.today)
        # The pipeline opens a scorer for each partition, which writes its forecasts and sums up their errors.
        ranks_across_series = fleet.size > 1
        open_scorer = partial(Scorer, spec, folder, ranks_across_series)
        result = run_pipeline(
            spec,
            fleet,
            cache_folder,
            executor,
            open_finisher=open_scorer,
            before_finishing=withdraw_earlier_run,
        )

        # Measure how much weather helps, by running the default model again without it and with the weather that
        # occurred. `result.outputs` holds each partition's scores. The first carries that table, since the others are
        # merged into it.
        scored_names = {series["name"] for scores in result.outputs for series in scores.series_records}
        weather_table = run_weather_ablation(spec, fleet, scored_names, cache_folder, executor)
        result.outputs[0].weather_table = weather_table

        confirm_lock()
        if request.today:
            cache_folder.remove_obsolete_files()
        timings = RunTimings(started_at, result.finish_started_at, executor.workers)
        return write(spec, fleet, folder, result, timings)


def estimate_backtest(request: BacktestRequest) -> WorkEstimate:
    """Return the size of the backtest, and of the part that its folder's cache lacks. Nothing is written."""
    with request.source.load_locally(PartitionMap(request.folder)) as fleet:
        study = request.study
        fleet = add_network(fleet, study.read_network(), study.network_options, SerialExecutor())
        spec = replace(request.spec, strict=fleet.size == 1)
        return estimate_work(spec, fleet, CacheFolder.open(request.folder))


def require_enough_series(run: Run) -> None:
    """Raise `RunError` if `run` had to leave out a larger share of its series than ``fleet.max_lost`` allows.

    Only series that were unreadable, failed or were late count as lost, and not those that are too new or have ended.
    """
    skipped = [SkippedSeries(**row) for row in run.record["skipped"]]
    max_lost_share = run.record["study"]["fleet"]["max_lost"]
    problem = describe_excess_loss(skipped, len(run.record["series"]), max_lost_share)
    if problem:
        raise RunError(f"{problem} The others were scored. See {run.folder}/tables/skipped.csv.")


def require_forecasts(run: Run) -> None:
    """Raise `RunError` if fits failed in `run`, and some model has no forecast at all."""
    if not run.record["fits_failed"]:
        return
    # The key "forecasting" lists the models that gave at least one forecast.
    failed_models = sorted(set(run.record["models"]) - set(run.record["forecasting"]))
    if failed_models:
        raise RunError(
            f"{', '.join(failed_models)} gave no forecast at all. "
            f"The reasons are in {run.folder}/tables/failures.csv."
        )
