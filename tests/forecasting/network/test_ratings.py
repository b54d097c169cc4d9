"""The chances of passing a rating, on load whose true distribution is known, and their scores."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.metrics import brier_score_loss

from tests.support.fleets import ZONE
from tests.support.networks import backtest_network

TIMES = pd.date_range("2021-04-01", periods=150 * 24, freq="h", tz=ZONE, name="time")
PROFILE = pd.Series(100 + 20 * np.sin(TIMES.hour / 24 * 2 * np.pi), TIMES)
SIGMA = 5
LOAD = pd.DataFrame(
    {
        name: PROFILE + np.random.default_rng(seed).normal(0, SIGMA, len(TIMES))
        for seed, name in enumerate("abc")
    }
)
RATINGS = {"upper": {"a": 123, "b": 1000}, "lower": {"a": 77, "b": 200}, "alert": 0.3}


def backtest(load=LOAD, start="2021-07-01", **keys):
    return backtest_network(
        load, parents=None, start=start, **{"models": ["auto"], "ratings": RATINGS} | keys
    )


@pytest.fixture(scope="module")
def run():
    return backtest()


@pytest.mark.parametrize(("side", "sign", "limit"), [("above", 1, 123), ("below", -1, 77)])
def test_the_chances_and_the_energy_are_near_the_true_ones(run, side, sign, limit):
    scores = sign * (limit - PROFILE.iloc[:24].to_numpy()) / SIGMA
    rows = run.forecasts(series=["a"])
    assert np.abs(rows.groupby("step")[f"p_{side}"].mean() - norm.sf(scores)).mean() < 0.02

    days = run.peaks().query("series == 'a'")
    assert days[f"p_{side}"].mean() == pytest.approx(1 - norm.cdf(scores).prod(), abs=0.08)
    true_energy = SIGMA * (norm.pdf(scores) - scores * norm.sf(scores)).sum()
    # The forecast has errors of its own beside the load's noise, so it expects somewhat more.
    assert 1 < days[f"energy_{side}"].mean() / true_energy < 1.6
    assert (days[f"p_{side}"].to_numpy() >= rows.groupby("origin")[f"p_{side}"].max()).all()


def test_the_days_minimum_mirrors_its_peak(run):
    days = run.peaks().query("series == 'c'")
    assert days.minimum.mean() == pytest.approx(days.actual_minimum.mean(), abs=1)
    assert days.minimum_time.dt.hour.between(16, 20).all()


def test_a_far_limit_is_certain_and_no_limit_has_no_chance(run):
    for rows in (run.forecasts(), run.peaks()):
        means = rows.groupby("series", observed=True)[["p_above", "p_below"]].mean()
        np.testing.assert_allclose(means.loc[["b", "c"]], [[0, 1], [np.nan, np.nan]], atol=1e-6)


def test_the_warnings_are_scored_as_the_rows_say(run):
    days = run.peaks().dropna(subset="p_above")
    passed = days.actual > days.upper_rating
    warned = days.p_above >= RATINGS["alert"]
    scores = run.tables["warnings"].set_index(["limit", "period"]).loc["upper", "day"]
    assert scores.brier == pytest.approx(brier_score_loss(passed, days.p_above), rel=1e-5)
    counts = [(warned & passed).sum(), (~warned & passed).sum(), (warned & ~passed).sum()]
    assert scores[["hits", "misses", "false_alarms"]].tolist() == counts
    assert run.tables["reliability"].query("limit == 'upper' and period == 'day'").scored.sum() == len(days)


def test_load_that_was_switched_over_the_limit_is_warned_of_at_once():
    load = LOAD[["a"]].copy()
    load.loc["2021-08-24":] += 40
    days = backtest(load, start="2021-08-20", ratings={"upper": 145}).peaks().set_index("date")
    assert days.p_above[:"2021-08-24"].max() < 0.05
    assert days.p_above["2021-08-26":].min() > 0.5
    assert days.p_above.iloc[-1] > 0.85


def test_a_limit_changes_on_its_date_within_one_forecast(tmp_path):
    (tmp_path / "ratings.csv").write_text("series,upper,start\na,1000,\na,50,2021-08-22\n")
    run = backtest(
        start="2021-08-21", models=["d1"], horizon="2d", ratings={"file": tmp_path / "ratings.csv"}
    )
    days = run.peaks().query("series == 'a'").head(2)
    assert days[["upper_rating", "p_above"]].round(6).to_numpy().tolist() == [[1000, 0], [50, 1]]


def test_ratings_change_no_forecast_or_interval(run):
    plain = backtest_network(LOAD[["a"]], parents=None, start="2021-08-20", models=["auto"]).forecasts()
    rated = run.forecasts(series=["a"]).tail(len(plain))
    columns = ["forecast", "lo_80", "hi_95"]
    np.testing.assert_allclose(rated[columns], plain[columns], rtol=1e-9)
