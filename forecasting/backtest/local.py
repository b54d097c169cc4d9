"""A whole backtest in this process, without Prefect or Dask."""

import time
from collections.abc import Callable
from datetime import date

import pandas as pd
from threadpoolctl import threadpool_limits

from forecasting.backtest.job import Chunk
from forecasting.backtest.plan import Plan, parse_date
from forecasting.backtest.results import check_folder, write_results
from forecasting.backtest.runner import Tally, run_chunks
from forecasting.backtest.study import Study
from forecasting.backtest.work import Work
from forecasting.data.read import read_series
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.store.run import Run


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
    return Work.of(Plan(study, read_series(study.data, frame), *period), stored_keys(folder))


def run_here(work: Work, folder: Folder, on_done: Callable[[list[Chunk], Tally], None] | None = None) -> Run:
    """Compute what is left of `work` chunk by chunk, then write the run."""
    began, tally = time.time(), Tally()
    with threadpool_limits(1):
        for chunk in (chunk for batch in work.batches() for chunk in batch):
            done = run_chunks([chunk], folder)
            tally += done
            if on_done:
                on_done([chunk], done)
    return write_results(work, folder, tally, began)
