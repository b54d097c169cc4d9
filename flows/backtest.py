"""The Prefect flow that runs a backtest.

A deployment starts it with parameters, from which it loads the *study*, the user's settings file. A command or the
Python API may instead run it in its own process. That *caller* hands over a request that it has already prepared, and
the parameters are then only a record for Prefect's UI. The *executor* runs the model fits, on a Dask cluster if they
are heavy, and the `Run` that results reads the backtest's files.
"""

from datetime import date
from typing import Literal

from prefect import flow

from flows.runtime.executor import DaskExecutor
from flows.runtime.flow_context import flow_runtime
from flows.runtime.labels import attach_summary, name_flow_run
from flows.runtime.retrying import retry_transient_errors
from forecasting.backtest.run import BacktestRequest, require_enough_series, require_forecasts, run_backtest
from forecasting.report.text import render_summary_markdown
from forecasting.store.default_paths import default_backtest_folder
from forecasting.store.folder import Folder
from forecasting.store.lock import lock_folder
from forecasting.store.run import Run
from forecasting.study.loading import load_study
from tasks import steps


@flow(name="backtest", persist_result=False)
def backtest(
    study: str | None = None,
    data: list[str] | None = None,
    column: list[str] | None = None,
    timezone: str | None = None,
    models: list[str] | None = None,
    start: date | None = None,
    end: date | None = None,
    out: str | None = None,
    workers: int | None = None,
    cluster: str | None = None,
    stamps: Literal["start", "end"] | None = None,
) -> Run:
    """Forecast a past period day by day, and score the models.

    Args:
        study: A built-in study's name, or the path or URL of a study file.
        data: Files, folders, globs or URLs to read in place of the study's data.
        column: The column that holds the load, or several columns for many series.
        timezone: The market's time zone, such as Europe/Lisbon.
        models: Run only these models.
        start: The first date to forecast.
        end: The last date to forecast, inclusive.
        out: The folder for the results, local or s3://. By default it is runs/STUDY.
        workers: How many Dask workers to start.
        cluster: A Dask scheduler's address, or a cluster profile's name or file.
        stamps: Whether a timestamp marks the start or the end of its interval. By default it is inferred from the data.
    """
    # This is tenacity's retry loop: `with attempt` catches a transient error, and the loop then runs again.
    for attempt in retry_transient_errors():
        with attempt, flow_runtime(workers, cluster) as (caller, executor):
            request: BacktestRequest
            if caller:
                request = caller.request
            else:
                loaded_study = load_study(study, data, column, timezone, models or None, stamps=stamps)
                folder = Folder(out or default_backtest_folder(loaded_study.name))
                # `steps` holds library functions wrapped as Prefect tasks. This one checks the study and its data.
                request = steps.request_backtest(loaded_study, folder, start, end)

            first_date = request.spec.start or request.study.test.start
            last_date = request.spec.end or request.study.test.end
            name_flow_run(
                request.study.name, first_date and f"from {first_date}", last_date and f"to {last_date}"
            )

            # Locks on one folder may be nested. This one keeps other runs out until the results are checked.
            with lock_folder(request.folder):
                run = run_backtest_in_flow(request, executor)
                if caller:
                    # The caller prints the results even if a check below fails the flow run.
                    caller.result = run
                # The flow run fails if too many series were left out, or if some model gave no forecast at all.
                require_enough_series(run)
                require_forecasts(run)
    return run


def run_backtest_in_flow(
    request: BacktestRequest, executor: DaskExecutor, artifact_kind: str = "backtest"
) -> Run:
    """Run a backtest inside the current flow run, and attach its summary table as a Prefect artifact.

    The monthly retrain's flow uses this too, with an `artifact_kind` of its own.
    """
    with lock_folder(request.folder):
        # If the work goes to a remote cluster, its workers are first checked for the right code and access.
        executor.require_worker_check(request.study, request.folder)
        # `steps.aggregate` is the last step, which writes the scores and the report.
        run = run_backtest(request, executor, steps.aggregate)
        attach_summary(request.study.name, artifact_kind, render_summary_markdown(run), request.folder)
    return run
