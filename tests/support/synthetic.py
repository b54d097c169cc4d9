"""Made-up load for tests, and a short way to run a study on it."""

import uuid

import pandas as pd

from forecasting.backtest.run import Backtest, run_backtest
from forecasting.errands.in_process import Here
from forecasting.fleet.feed import Feed
from forecasting.series.synthetic import make_series
from forecasting.store.folder import Folder
from forecasting.study.loading import load_study

__all__ = ["backtest", "make_series"]


def backtest(series, out=None, start=None, end=None, chunk_span=None, **study):
    """Run a study given as keywords on one series or several, without intervals unless it asks for them."""
    folder = Folder(out or f"memory://{uuid.uuid4().hex}")
    settings = load_study({"intervals": {"levels": []}} | study, has_frame=True)
    period = (day and pd.Timestamp(day).date() for day in (start, end))
    feed = Feed(settings.data, series if isinstance(series, list) else [series])
    return run_backtest(Backtest(settings, folder, feed, *period, chunk_span).checked(), Here())
