"""A whole backtest in this process, without Prefect or Dask."""

import logging
import time
from datetime import date

import pandas as pd
from threadpoolctl import threadpool_limits

from forecasting.backtest.plan import Plan, parse_date
from forecasting.backtest.progress import Show, watching
from forecasting.backtest.results import check_folder, write_results
from forecasting.backtest.runner import Tally, run_chunks
from forecasting.backtest.study import Study
from forecasting.backtest.work import Work
from forecasting.data.read import read_series
from forecasting.data.series import LoadSeries
from forecasting.errors import RunError
from forecasting.report.words import printable
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.store.lock import exclusive
from forecasting.store.run import Run

_MOST_NOTES = 5

log = logging.getLogger("rollcast")


def read_aloud(study: Study, frame: pd.DataFrame | pd.Series | None = None) -> list[LoadSeries]:
    """Read the study's data, and log once what reading had to assume."""
    found = read_series(study.data, frame)
    notes: dict[str, list[str]] = {}
    for series in found:
        clock = series.understood.clock
        zone = [f"The time zone is {series.timezone} ({clock}). Give --timezone if that is wrong."]
        for note in (*zone * clock.startswith("assumed"), *series.understood.notes):
            notes.setdefault(note, []).append(series.name)
    for note, names in list(notes.items())[:_MOST_NOTES]:
        whose = f"{names[0]!r}" + f" and {len(names) - 1:,} more series" * (len(names) > 1)
        log.warning("%s", printable(note if len(names) == len(found) else f"{whose}: {note}"))
    if len(notes) > _MOST_NOTES:
        log.warning("`rollcast inspect` shows %d more such notes.", len(notes) - _MOST_NOTES)
    return found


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
    return Work.of(Plan(study, read_aloud(study, frame), *period), stored_keys(folder))


def compute_here(work: Work, folder: Folder, show: Show | None = None) -> Tally:
    """Compute what is left of `work`, chunk by chunk."""
    with watching(work, folder, show) as progress, threadpool_limits(1):
        for chunk in (chunk for batch in work.batches() for chunk in batch):
            progress.finish(progress.start([chunk]), run_chunks([chunk], folder))
    return progress.tally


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
