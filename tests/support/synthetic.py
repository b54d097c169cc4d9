"""Made-up load for tests, and a short way to run a study on it."""

import uuid

import pandas as pd

from forecasting.backtest.run import run_here
from forecasting.engine.backlog import Work
from forecasting.engine.plan import Plan
from forecasting.series.synthetic import make_series
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.study.loading import load_study

__all__ = ["backtest", "make_series"]


def backtest(series, out=None, start=None, end=None, chunk_span=None, **study):
    """Run a study given as keywords on one series or several, without intervals unless it asks for them."""
    folder = Folder(out or f"memory://{uuid.uuid4().hex}")
    settings = load_study({"intervals": {"levels": []}} | study, has_frame=True)
    period = (day and pd.Timestamp(day).date() for day in (start, end))
    plan = Plan(settings, series if isinstance(series, list) else [series], *period, chunk_span=chunk_span)
    return run_here(Work.of(plan, stored_keys(folder)), folder)
