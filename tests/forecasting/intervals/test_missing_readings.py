import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import rollcast
from forecasting.intervals.missing_readings import _estimate_variogram
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries

TIMES = pd.date_range("2023-01-02", periods=24 * 240, freq="h", tz="UTC", name="time")


def make_load(persistence):
    """Return a daily cycle with noise, of which this share carries on from one hour to the next."""
    noise = lfilter([1], [1, -persistence], np.random.default_rng(0).normal(0, 1, len(TIMES)))
    return pd.Series(100 + 20 * np.sin(TIMES.hour.to_numpy() / 24 * 2 * np.pi) + noise, TIMES, name="load")


def test_the_variogram_equals_its_definition():
    load = make_load(0.9)[: 24 * 60].mask(np.random.default_rng(1).random(24 * 60) < 0.1)
    grid = Grid.from_series(LoadSeries("load", load, 60, "UTC"), stop=0)
    anomalies = load.diff(168)
    limit = anomalies.abs().quantile(0.98)
    by_lag = [(anomalies.clip(-limit, limit).diff(lag) ** 2).mean() for lag in range(169)]
    np.testing.assert_allclose(
        _estimate_variogram(grid, len(grid.load)), np.maximum.accumulate(by_lag), atol=1e-9
    )


@pytest.mark.parametrize(
    ("model", "persistence", "least", "most"), [("auto", 0.99, 1.4, 3), ("auto-similar-days", 0, 0.95, 1.15)]
)
def test_intervals_widen_as_far_as_the_missing_readings_mattered(model, persistence, least, most, no_page):
    """The second model has no members, whose disagreement after a gap would widen the intervals too."""
    load = make_load(persistence)
    is_missing = (TIMES.day_of_year % 6 == 0) & (TIMES.hour > 0) & (TIMES >= "2023-05-01")
    rows = rollcast.backtest({"models": [model]}, load.mask(is_missing), start="2023-05-01").forecasts()
    rows = rows.dropna(subset="actual")
    is_late = rows.origin.dt.day_of_year % 6 == 1
    widths = (rows.hi_95 - rows.lo_95).groupby(is_late).mean()
    assert least < widths[True] / widths[False] < most
    assert rows.actual.between(rows.lo_95, rows.hi_95)[is_late].mean() >= 0.93
