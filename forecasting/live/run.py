"""A nightly run from end to end: refit the models that need it, publish the forecast, and score the earlier forecasts.

A *night* is one such run, whatever its time of day. It publishes a forecast for each of its *origins*, the times at
which forecasts start: usually one, and more when it catches up. A forecast's *manifest* is its stored description.

The *fleet* is all the series, and workers handle one *partition*, or group of them, at a time. For each they return a
*draft*: its rows of the new forecast, and the scores of its earlier ones. These are merged and written here.
A `Monitor` scores the forecasts in its *window*, the recent period that the user's setting ``nightly.window`` gives.

The *archive* is the folder of published forecasts. Its ``latest.json`` and ``latest.csv`` are copies of the newest.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd

from forecasting.engine.scheduler import estimate_partition_seconds
from forecasting.errors import InputError, RunError
from forecasting.execution.executor import Executor
from forecasting.execution.tasks import Task, TaskSet
from forecasting.live.completeness import find_completeness_error, find_delivery_error, find_lost_series_error
from forecasting.live.monitoring.page import write_page
from forecasting.live.monitoring.score_files import write_scores
from forecasting.live.monitoring.scoring import Monitor, MonitorResult, take_newest_scores
from forecasting.live.night import Night, open_night
from forecasting.live.publishing.database_copy import copy_to_database, record_failed_night
from forecasting.live.publishing.publish import NewForecast, make_forecast, publish
from forecasting.live.request import NightRequest
from forecasting.live.schedule.origins import format_minute
from forecasting.store.manifest import ForecastManifest

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class NightResult:
    """The forecast for the origin that was asked for, whether this run or an earlier one published it.

    Attributes
    ----------
    night : Night
        The run's study, data and archive, and its ``origins``, of which the last is the one that was asked for.
    manifest : ForecastManifest
        The forecast's manifest.
    forecast : pandas.DataFrame
        The rows of ``forecast.parquet``: one for each ``series``, ``model`` and target ``time``.
    published_origins : list of pandas.Timestamp
        The origins that this run published.
    was_made_again : bool
        Whether this run made the forecast again. Unless it published that, it found that nothing had changed.
    fit_count : int
        The number of model fits that this run made.
    is_latest : bool
        Whether no later origin is published, so that ``latest.csv`` holds this forecast.
    current_scores : pandas.DataFrame
        The newest row of scores of each series and model that has a scored forecast within ``nightly.window``. Its
        columns are those of `add_rolling_scores`. ``breach`` says that a score is over its alert limit, and
        ``vs_usual`` is the last week's error over that of the weeks before.
    """

    night: Night
    manifest: ForecastManifest
    forecast: pd.DataFrame
    published_origins: list[pd.Timestamp]
    was_made_again: bool
    fit_count: int
    is_latest: bool
    current_scores: pd.DataFrame

    @property
    def is_new(self) -> bool:
        """The forecast is new if this run published it, rather than an earlier one."""
        return self.night.origins[-1] in self.published_origins

    @property
    def breaches(self) -> pd.DataFrame:
        """The current scores of this forecast's models that are over an alert limit, highest ``vs_usual`` first."""
        scores = self.current_scores
        breaches = scores[scores.breach & scores.model.isin(self.manifest.models)]
        return breaches.sort_values("vs_usual", ascending=False, kind="stable")

    def require_series_and_delivery(self) -> None:
        """Raise `RunError` if the forecast lacks too many series, or did not reach the study's database.

        This is the milder check of the Python API, which returns a forecast even if one of its models lacks values.
        """
        for find_error in (find_lost_series_error, find_delivery_error):
            error = find_error(self.manifest, self.night.request.written_study, self.night.archive)
            if error:
                raise error

    def require_complete_forecast(self) -> None:
        """Raise `RunError` as `require_series_and_delivery` does, and also if too many series lack a model's values.

        The command and the Prefect flow make this check, so that an unattended run is seen to fail.
        """
        error = find_completeness_error(self.manifest, self.night.request.written_study, self.night.archive)
        if error:
            raise error


def record_scores(night: Night, monitor: Monitor, partition_results: Sequence[MonitorResult]) -> pd.DataFrame:
    """Write all partitions' scores and the nightly page, and return the newest scores of each series and model.

    A series and model whose newest scores are from before the monitor's window is left out of the result and the page.
    The page shows the latest forecast, so it is not rewritten while that is damaged.
    """
    damaged_origins = {origin for result in partition_results for origin in result.damaged_origins}
    for origin in sorted(damaged_origins):
        log.warning("The forecast from %s is damaged, and is not scored.", origin)

    all_partitions = set(night.fleet.partition_map.partition_by_series.values())
    scores = monitor.merge_partitions(partition_results, all_partitions)
    write_scores(night.folder, scores)

    newest_scores = take_newest_scores(scores)
    current_scores = newest_scores[newest_scores.origin >= monitor.window_start]
    latest = night.archive.latest()
    if latest and night.archive.is_intact(latest):
        write_page(
            night.archive,
            current_scores=current_scores,
            limits=night.study.nightly,
            partition_map=night.fleet.partition_map,
        )
    return current_scores


def run_night(
    request: NightRequest,
    executor: Executor,
    publish: Callable[[Night, NewForecast], bool] = publish,
    record_scores: Callable[[Night, Monitor, Sequence[MonitorResult]], pd.DataFrame] = record_scores,
    on_open: Callable[[Night], None] | None = None,
) -> NightResult:
    """Publish each origin of `request` that has no forecast yet, and score the earlier forecasts.

    An origin is published again on request, or if its forecast is damaged. The last origin is also made again if the
    study has changed or newer data may improve it, and is published if it then differs. Otherwise a repeated run
    publishes nothing, but does whatever a killed run left undone: it updates ``latest.json``, the scores and the
    study's database.

    Raises `TransientError` if the data is too old for an origin, `RunError` if no model has a forecast, and
    `InputError` if other data than the study's would replace a forecast unasked. A forecast that is merely incomplete
    is published and returned, for the caller to check. A Prefect flow passes in `publish` and `record_scores` wrapped
    as tasks, and names its run in `on_open`, which is called once the origins are known.
    """
    published_origins = []
    fit_count = 0
    with open_night(request, executor) as night:
        if on_open:
            on_open(night)
        for origin in night.origins:
            forecast = None
            if night.find_forecast_to_keep(origin) is None:
                if night.would_replace_with_other_data(origin):
                    raise InputError(
                        f"the forecast from {format_minute(origin)} in {night.folder} is from the study's own data, "
                        "and was left as it is. To try other data, use --dry-run. To replace it, add --reissue."
                    )
                # A first revision is published as it is drafted, so the workers can score it while they have its data.
                is_first_revision = night.archive.next_revision(origin) == 1
                monitor = Monitor.from_night(night, origin, is_publishing=True) if is_first_revision else None
                try:
                    forecast = make_forecast(night, origin, executor, monitor)
                except (InputError, RunError) as error:
                    record_failed_night(night, origin, error)
                    raise
                fit_count += forecast.manifest.fits

                night.confirm_lock()  # This raises an error if another run has taken the folder over.
                if publish(night, forecast):
                    published_origins.append(origin)
                    if len(night.origins) > 1:
                        log.info("Published the forecast from %s.", format_minute(origin))
                night.archive.update_copies()

        # There is always an origin. From here on, the variables are those of the last one.
        manifest = night.archive.find(origin)
        assert manifest
        partition_scores = forecast.partition_scores if forecast else None
        try:
            monitor = Monitor.from_night(night, origin, is_publishing=False)
            if partition_scores is None:
                partition_scores = _score_earlier_forecasts(night, monitor, executor)
            current_scores = record_scores(night, monitor, partition_scores)
        finally:  # The forecast must reach the database even if scoring fails.
            copy_to_database(night, manifest)
        if forecast or published_origins:
            # These are files such as the checkpoints of fits that are finished.
            night.open_cache(origin).remove_obsolete_files()
        is_latest = origin == night.archive.newest_origin()

    return NightResult(
        night=night,
        manifest=manifest,
        forecast=night.archive.forecast(manifest),
        published_origins=published_origins,
        was_made_again=forecast is not None,
        fit_count=fit_count,
        is_latest=is_latest,
        current_scores=current_scores,
    )


def _score_earlier_forecasts(night: Night, monitor: Monitor, executor: Executor) -> list[MonitorResult]:
    """Score each partition in a task of its own, for when no drafts have brought the scores along."""
    # Scores are stored by partition, so the map from series to partitions must be stored for later runs to find them.
    night.fleet.partition_map.save()
    tasks = [
        Task(
            f"scores-{partition.number}",
            partial(monitor.load_and_score, partition),
            estimate_partition_seconds(partition),
        )
        for partition in night.fleet.partitions
    ]
    return executor.run(TaskSet(tasks, "scoring earlier forecasts"))
