"""Forecasts of the mean, which add up to the load's energy."""

import numpy as np
import pandas as pd
import pytest

from tests.support.fleets import ZONE
from tests.support.networks import backtest_network

TIMES = pd.date_range("2021-04-01", periods=120 * 24, freq="h", tz=ZONE, name="time")
PROFILE = 2 + np.sin(TIMES.hour.to_numpy() / 24 * 2 * np.pi)


@pytest.fixture(scope="module")
def runs():
    rng = np.random.default_rng(0)
    spiky = PROFILE * rng.lognormal(0, 0.9, len(TIMES))
    load = pd.DataFrame({"spiky": spiky, "smooth": PROFILE * rng.normal(1, 0.03, len(TIMES))}, TIMES)
    keys = {"parents": None, "start": "2021-06-15", "models": ["auto", "d1"]}
    return {point: backtest_network(load, point=point, **keys) for point in ("median", "mean")}


def energy_share(run, series):
    rows = run.forecasts(["auto"], [series]).dropna(subset="actual")
    return rows.forecast.sum() / rows.actual.sum()


def test_the_mean_of_spiky_load_has_its_energy(runs):
    assert energy_share(runs["median"], "spiky") < 0.9
    assert energy_share(runs["mean"], "spiky") == pytest.approx(1, abs=0.05)
    assert energy_share(runs["mean"], "smooth") == pytest.approx(1, abs=0.005)


def test_models_are_then_ranked_by_squared_error(runs):
    assert "rmse" in runs["mean"].record["scoring"]["ranked_by"]
    assert "rmse" not in runs["median"].record["scoring"]["ranked_by"]


def test_a_naive_model_still_repeats_the_past_and_intervals_stay(runs):
    median, mean = (run.forecasts() for run in runs.values())
    pd.testing.assert_series_equal(
        mean.query("model == 'd1'").forecast, median.query("model == 'd1'").forecast
    )
    pd.testing.assert_series_equal(mean.hi_95, median.hi_95)
