"""A whole backtest in this process, without Prefect or Dask."""

import time
from datetime import date

import pandas as pd
from threadpoolctl import threadpool_limits

from forecasting.backtest.results import write_results
from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally
from forecasting.engine.in_process import compute_here
from forecasting.engine.plan import Plan
from forecasting.engine.progress import Show
from forecasting.errors import RunError
from forecasting.reading.read import read_aloud
from forecasting.settings import parse_date
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.store.lock import exclusive
from forecasting.store.run import Run, check_folder
from forecasting.study.schema import Study


def plan_backtest(
    study: Study,
    folder: Folder,
    start: str | date | None = None,
    end: str | date | None = None,
    frame: pd.DataFrame | pd.Series | None = None,
) -> Work:
    """Read the data, plan the study and see what `folder` lacks. Nothing is written."""
    period = parse_date(start, "--start"), parse_date(end, "--end")
    check_folder(folder)
    return Work.of(Plan(study, read_aloud(study.data, frame), *period), stored_keys(folder))


def run_here(work: Work, folder: Folder, show: Show | None = None) -> Run:
    """Compute what is left of `work`, then write the run."""
    with exclusive(folder) as confirm:
        began = time.time()
        tally = compute_here(work, folder, show)
        confirm()
        return aggregate(work, folder, tally, began)


def aggregate(work: Work, folder: Folder, tally: Tally, began: float, workers: int = 1) -> Run:
    """Write the run, with the same single thread as the fits had."""
    with threadpool_limits(1):
        return write_results(work, folder, tally, began, workers)


def require_forecasts(run: Run) -> None:
    """Raise `RunError` if some model of `run` has no forecast at all."""
    if not run.record["fits_failed"]:
        return
    lacking = set(run.record["models"])
    for part in run.parts():
        lacking -= set(part.model[part.forecast.notna()].unique())
        if not lacking:
            return
    raise RunError(
        f"{', '.join(sorted(lacking))} gave no forecast at all. The reasons are in {run.folder}/tables/failures.csv."
    )
