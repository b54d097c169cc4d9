"""Made-up load for tests, and a short way to run a study on it."""

import uuid

import numpy as np
import pandas as pd

from forecasting.backtest.local import run_here
from forecasting.backtest.plan import Plan
from forecasting.backtest.work import Work
from forecasting.data.series import Input, LoadSeries
from forecasting.store.chunks import stored_keys
from forecasting.store.folder import Folder
from forecasting.studies import load_study


def make_series(days=70, step=60, start="2021-01-04", zone="UTC", seed=0, name="load", inputs=None):
    """Load with daily and weekly shapes. `inputs` maps names to availabilities; the load follows the first."""
    index = pd.date_range(start, periods=days * 1440 // step, freq=f"{step}min", tz=zone, unit="us")
    rng = np.random.default_rng(seed)
    hour = index.hour.to_numpy() + index.minute.to_numpy() / 60

    def drift(scale):
        return pd.Series(rng.normal(0, scale, len(index))).ewm(halflife=600 / step).mean().to_numpy()

    given = {key: 15 + 5 * np.sin((hour - 9) * np.pi / 12) + drift(15) for key in inputs or {}}
    load = 1000 + 200 * np.exp(-(((hour - 18) / 3) ** 2)) + 120 * np.sin((hour - 8) * np.pi / 12)
    load = load - 90 * (index.day_of_week >= 5) + drift(60) + rng.normal(0, 4, len(index))
    load = load + 8 * (next(iter(given.values()), 15) - 15)
    columns = {key: Input(pd.Series(values, index), inputs[key]) for key, values in given.items()}
    return LoadSeries(name, pd.Series(load, index), step, zone, columns)


def backtest(series, out=None, start=None, end=None, chunk_span=None, **study):
    """Run a study given as keywords on one series or several, without intervals unless it asks for them."""
    folder = Folder(out or f"memory://{uuid.uuid4().hex}")
    settings = load_study({"intervals": {"levels": []}} | study, has_frame=True)
    period = (day and pd.Timestamp(day).date() for day in (start, end))
    plan = Plan(settings, series if isinstance(series, list) else [series], *period, chunk_span=chunk_span)
    return run_here(Work.of(plan, stored_keys(folder)), folder)
