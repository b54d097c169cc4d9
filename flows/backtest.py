"""The backtest flow: plan, fan the chunks out, aggregate."""

import time
from datetime import date

from prefect import flow
from prefect.artifacts import create_markdown_artifact

from flows.runtime.handover import flow_runtime
from flows.runtime.pool import Pool
from forecasting.backtest.run import require_forecasts
from forecasting.engine.backlog import Work
from forecasting.report.text import summary_markdown
from forecasting.store.folder import Folder
from forecasting.store.lock import exclusive
from forecasting.store.places import default_out
from forecasting.store.run import Run
from forecasting.study.loading import load_study
from tasks import steps


@flow(name="backtest", retries=2, retry_delay_seconds=30, persist_result=False)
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
) -> Run:
    """Forecast a past period day by day, and score the models.

    Args:
        study: A built-in study's name, or the path or URL of a study file.
        data: Files, folders, globs or URLs, in place of the study's.
        column: The load's column, or several for many series.
        timezone: The market's time zone, such as Europe/Lisbon.
        models: Run only these models.
        start: The first target date.
        end: The last target date, inclusive.
        out: The run's folder, local or s3://. By default runs/STUDY.
        workers: How many Dask workers to start.
        cluster: A Dask scheduler's address, or a cluster profile's name or file.
    """
    with flow_runtime(workers, cluster) as (handover, pool):
        if handover:
            work, folder = handover.prepared
        else:
            settings = load_study(study, data, column, timezone, models or None)
            folder = Folder(out or default_out(settings.name))
            work = steps.plan_backtest(settings, folder, start, end)
        with exclusive(folder):
            run = run_backtest(work, folder, pool)
            if handover:
                handover.result = run
            require_forecasts(run)
    return run


def run_backtest(work: Work, folder: Folder, pool: Pool, artifact: str = "backtest-summary") -> Run:
    """Compute and aggregate inside a flow, and leave the table as an artifact."""
    with exclusive(folder) as confirm:
        began = time.time()
        tally = pool.compute(work, folder)
        confirm()
        run = steps.aggregate(work, folder, tally, began, pool.size)
        create_markdown_artifact(summary_markdown(run), key=artifact, description=str(folder))
    return run
