"""The Prefect flows of a scheduled study: the nightly forecast, with the events it emits, and the monthly retrain.

The *study* is the user's settings file. A *night* is one run of its forecast, whatever the time of day. A forecast is
named by its *origin*, the time at which it starts. The *current* origin is the latest whose data should have arrived.
A forecast's *manifest* is its stored description, and a *breach* is a model whose recent errors on a series are over an
alert limit.

A deployment starts these flows with parameters. A command or the Python API may instead run `forecast` in its own
process. That *caller* hands over a request that it has already prepared, and the parameters are then only a record.
"""

import logging
from collections import Counter
from datetime import UTC, datetime, timedelta
from typing import Literal

import pandas as pd
from prefect import flow, get_run_logger
from prefect.context import FlowRunContext, get_run_context
from prefect.events import emit_event

from flows.backtest import run_backtest_in_flow
from flows.runtime.flow_context import flow_runtime
from flows.runtime.labels import attach_summary, name_flow_run
from flows.runtime.prefect_api import study_event_resource
from flows.runtime.retrying import retry_transient_errors, tag_permanent_failure
from forecasting.backtest.run import BacktestRequest
from forecasting.derived.contract import FALLBACK_FORECAST, IMPLAUSIBLE_KEPT
from forecasting.live.monitoring.alerts import describe_breach
from forecasting.live.night import Night
from forecasting.live.request import NightRequest
from forecasting.live.retrain import run_retrain
from forecasting.live.run import NightResult, run_night
from forecasting.live.schedule.origins import format_minute
from forecasting.live.summary import format_night_markdown
from forecasting.report.risk import describe_risk
from forecasting.store.default_paths import default_nightly_folder
from forecasting.store.folder import Folder
from forecasting.store.manifest import ForecastManifest
from forecasting.store.run import Run, refuse_foreign_record
from forecasting.study.loading import load_study
from forecasting.study.schema import Study
from tasks import steps

PUBLISHED_EVENT = "rollcast.forecast.published"
"""A forecast was published."""
BREACH_EVENT = "rollcast.forecast.breach"
"""The recent errors of one model on one series are over a limit that the study sets."""
WARNING_EVENT = "rollcast.forecast.doubt"
"""The published forecast rests on suspect data, or some forecast was implausible: far outside the past load."""
RISK_EVENT = "rollcast.forecast.risk"
"""One series has a high chance of passing a rating, which is a limit on its load."""

_MAX_EVENTS_OF_A_KIND = 20  # For each run, so that a large number of series can't flood users' alerts.
_BREACH_SCORES = (
    "rolling_mape",  # The recent mean error, in percent of the load.
    "tracking_signal",  # The summed error over the mean absolute one, which shows a lasting bias.
    "vs_usual",  # The last week's error over that of the weeks before.
    "vs_d7",  # The error over that of the naive forecast which repeats last week.
)
_IMMEDIATE_START = timedelta(minutes=1)
"""A run that is to start within this time of its creation counts as started by hand."""

log = logging.getLogger("rollcast")


@flow(name="forecast", persist_result=False)
def forecast(
    study: str | None = None,
    data: list[str] | None = None,
    column: list[str] | None = None,
    timezone: str | None = None,
    models: list[str] | None = None,
    origin: str | None = None,
    since: str | None = None,
    reissue: bool = False,
    out: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    stamps: Literal["start", "end"] | None = None,
    take_over: bool = False,
) -> ForecastManifest:
    """Read the newest data, refit the models that need it, publish the next forecast, and score the earlier ones.

    Args:
        study: A built-in study's name, or the path or URL of a study file.
        data: Files, folders, globs or URLs to read in place of the study's data.
        column: The column that holds the load, or several columns for many series.
        timezone: The market's time zone, such as Europe/Lisbon.
        models: Run these models, and of the study's own only those that the folder already publishes.
        origin: The first time to forecast, such as 2016-01-31. By default it follows from the scheduled time.
        since: Also publish a forecast for every origin from this date on that has none yet.
        reissue: Publish a new revision even if the origin already has a forecast.
        out: The folder to publish in, local or s3://. By default it is runs/STUDY/nightly.
        workers: How many Dask workers to start.
        cluster: A Dask scheduler's address, or a cluster profile's name or file.
        stamps: Whether a timestamp marks the start or the end of its interval. By default it is inferred from the data.
        take_over: Publish to the study's database even if its rows there belong to another folder.
    """
    # This flow does not retry. The periodic check for missing forecasts starts it again, unless the failed run is
    # tagged as one that neither time nor new data can fix.
    with tag_permanent_failure(), flow_runtime(workers, cluster) as (caller, executor):
        request: NightRequest
        if caller:
            request = caller.request
        else:
            loaded_study = load_study(study, data, timezone=timezone, stamps=stamps)
            name_flow_run(loaded_study.name)  # A run whose data can't be read never learns its origin.
            request = _make_request(
                loaded_study,
                out,
                origin,
                models=models,
                column=column,
                data=data,
                since=since,
                reissue=reissue,
                take_over=take_over,
            )

        # If the work goes to a remote cluster, its workers are first checked for the right code and for access to
        # the subfolder of cached fits.
        executor.require_worker_check(request.study, request.work_folder)
        # The two steps are passed in as Prefect tasks, so that the UI shows the publishing and the scoring.
        result = run_night(request, executor, steps.publish, steps.monitor, on_open=_name_after_origin)
        if caller:
            # The caller prints the forecast even if the check below fails the flow run.
            caller.result = result

        _log_result(result)
        if result.is_new:  # A repeated run finds the forecast published already, and must not alert again.
            _emit_events(result)
        # The run fails, though it has published, if too many series lack values or the copy to a database failed.
        result.require_complete_forecast()
    return result.manifest


@flow(name="retrain", persist_result=False)
def retrain(
    study: str | None = None,
    data: list[str] | None = None,
    column: list[str] | None = None,
    timezone: str | None = None,
    models: list[str] | None = None,
    origin: str | None = None,
    out: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    stamps: Literal["start", "end"] | None = None,
) -> Run:
    """Make the new month's model fits ahead of the nightly run, and backtest the last quarter.

    Args:
        study: A built-in study's name, or the path or URL of a study file.
        data: Files, folders, globs or URLs to read in place of the study's data.
        column: The column that holds the load, or several columns for many series.
        timezone: The market's time zone, such as Europe/Lisbon.
        models: Run only these models.
        origin: The origin to fit for, such as 2016-02-01. By default it follows from the scheduled time.
        out: The nightly forecast's folder. The backtest goes into its subfolder review/.
        workers: How many Dask workers to start.
        cluster: A Dask scheduler's address, or a cluster profile's name or file.
        stamps: Whether a timestamp marks the start or the end of its interval. By default it is inferred from the data.
    """
    # This is tenacity's retry loop: `with attempt` catches a transient error, and the loop then runs again.
    for attempt in retry_transient_errors():
        with attempt, flow_runtime(workers, cluster) as (_, executor):
            loaded_study = load_study(study, data, timezone=timezone, stamps=stamps)
            name_flow_run(loaded_study.name)
            # With "due", late data doesn't stop the retrain: it fits for the origin that the data reaches.
            request = _make_request(
                loaded_study, out, origin or "due", models=models, column=column, data=data
            )
            review_folder = request.folder / "review"
            refuse_foreign_record(review_folder)  # Fail early if another program's run.json is there.

            executor.require_worker_check(request.study, request.work_folder)
            # The review is the backtest of the last quarter. `run_retrain` only chooses its period.
            fit_statistics, review_spec = run_retrain(request, executor)
            name_flow_run(loaded_study.name, f"after {review_spec.end}")
            log.info("Made %s fits for the nightly forecast.", fit_statistics.fit_count)

            # Given `today`, the backtest drops cached work that it no longer uses, so review/ doesn't grow each month.
            review_request = BacktestRequest(
                review_spec, review_folder, request.source, today=review_spec.end
            )
            run = run_backtest_in_flow(review_request, executor, artifact_kind="review")
    return run


def _make_request(
    study: Study,
    out: str | None,
    origin: str | None,
    *,
    models: list[str] | None,
    column: list[str] | None,
    data: list[str] | None,
    since: str | None = None,
    reissue: bool = False,
    take_over: bool = False,
) -> NightRequest:
    """Turn a deployment's parameters into a request. Data that fits in one process is read now, to show its faults.

    `origin` is one of these:

    - A date or a time: that origin.
    - "now": the current origin, even if its data has not arrived. It goes by the present time, as the word says.
    - "due": the current origin, or the first after the data's end if that is earlier.
    - None or "": like "now" for a scheduled run, and like "due" for one started by hand. So late data fails a
      scheduled run, which is then retried, but gives an earlier forecast to a person who asks.

    In the last two cases a scheduled run goes by its scheduled time, so that it keeps its origin if it starts late.
    """
    folder = Folder(out or default_nightly_folder(study.name))
    scheduled_time = None
    if not origin or origin == "due":
        scheduled_time = _find_scheduled_time()
    if not origin:
        origin = "now" if scheduled_time else "due"
    return steps.request_night(
        study,
        folder,
        origin,
        since or None,
        models=models or None,
        column=column,
        has_other_source=bool(data),
        reissue=reissue,
        take_over=take_over,
        now=scheduled_time,
    )


def _find_scheduled_time() -> datetime | None:
    """Return the time that this flow run was scheduled for, however late it runs, or None if it was started by hand."""
    context = get_run_context()
    assert isinstance(context, FlowRunContext) and context.flow_run
    flow_run = context.flow_run
    expected_start = flow_run.expected_start_time
    if not expected_start:
        return None
    created = flow_run.created or datetime.now(UTC)
    # A run that a person created for another time counts as scheduled too, like one that a cron line created.
    if flow_run.auto_scheduled or abs(expected_start - created) > _IMMEDIATE_START:
        return expected_start
    return None


def _name_after_origin(night: Night) -> None:
    name_flow_run(night.study.name, format_minute(night.origins[-1]))


def _log_result(result: NightResult) -> None:
    """Write the forecast's notes and its location to the flow run's log, and attach its summary as an artifact."""
    manifest = result.manifest
    folder = result.night.folder
    run_logger = get_run_logger()
    for note in manifest.notes:
        run_logger.warning(note)
    status = "Published" if result.is_new else "Already published:"
    run_logger.info("%s revision %d for %s in %s.", status, manifest.revision, manifest.origin, folder)

    attach_summary(manifest.study, "forecast", format_night_markdown(result), folder)


def _emit_events(result: NightResult) -> None:
    """Emit the Prefect events of a newly published forecast: one that says so, and any warning, risks and breaches.

    Only the 20 likeliest risks, and the 20 breaches with the highest ``vs_usual``, get an event. Users' automations
    rely on the events' names and payloads, which docs/published.md lists, so they must not change.
    """
    manifest = result.manifest
    resource = study_event_resource(manifest.study)  # The labels by which automations match the study.
    common_payload = {
        "origin": manifest.origin,
        "folder": f"{result.night.folder}/{manifest.path}",
        "notes": manifest.notes,
    }
    # Filling in an older origin should raise no alert about the models' current errors, or about days that are over.
    risks = manifest.at_risk if result.is_latest else []
    breaches = result.breaches if result.is_latest else result.breaches.head(0)

    published_payload = {
        "provisional": manifest.provisional,  # Whether a run with newer data will publish a revision.
        "latest": result.is_latest,
        "breaches": len(breaches),
        # The series that were left out, counted by cause, such as "late".
        "skipped": Counter(skip["kind"] for skip in manifest.skipped),
    }
    emit_event(PUBLISHED_EVENT, resource, payload=common_payload | published_payload)

    # `fallbacks` counts by kind the forecasts that were replaced or flagged, `doubts` are the notes on wrong-looking
    # newest readings, and `suspects` counts by kind the readings that anomaly detection hid.
    has_implausible_forecast = (
        FALLBACK_FORECAST in manifest.fallbacks  # It was replaced by a repeat of recent days.
        or IMPLAUSIBLE_KEPT in manifest.fallbacks  # It was published as it is.
    )
    if manifest.doubts or has_implausible_forecast:
        warning_payload = {
            "doubts": manifest.doubts,
            "suspects": manifest.suspects,
            "fallbacks": manifest.fallbacks,
        }
        emit_event(WARNING_EVENT, resource, payload=common_payload | warning_payload)

    for risk in risks[:_MAX_EVENTS_OF_A_KIND]:
        emit_event(
            RISK_EVENT,
            resource | {"rollcast.series": risk["series"], "rollcast.model": risk["model"]},
            payload={"origin": manifest.origin, "message": describe_risk(risk), "risks": len(risks), **risk},
        )

    for _, breach in breaches.head(_MAX_EVENTS_OF_A_KIND).iterrows():
        scores = {name: None if pd.isna(breach[name]) else float(breach[name]) for name in _BREACH_SCORES}
        message = describe_breach(breach, result.night.study.nightly)
        emit_event(
            BREACH_EVENT,
            resource | {"rollcast.series": breach.series, "rollcast.model": breach.model},
            payload={"origin": manifest.origin, "message": message, **scores},
        )
