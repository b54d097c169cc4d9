"""The numerics of the weather scenarios, and their part in `auto`."""

import numpy as np
import pytest
from sklearn.linear_model import Ridge

import rollcast
from forecasting.models.families.scenarios.growth import Growth
from forecasting.models.families.scenarios.regression import solve_ridge
from forecasting.models.families.scenarios.sampling import Sampling
from forecasting.models.families.scenarios.simulation import take_quantiles
from forecasting.series.units import find_unit_name
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study
from tests.support.planning import PAST_TEMPERATURE, make_table

STOP_DAY = 19_723
FAR = {"every": "1mo", "horizon": "14d", "tables": {"weather": False}, "data": PAST_TEMPERATURE}


def test_the_ridge_equals_scikit_learns():
    generator = np.random.default_rng(0)
    features = generator.normal(size=(200, 8))
    target = generator.normal(5, size=200)
    weights = generator.uniform(size=200)
    expected = Ridge(alpha=1).fit(features[1:], target[1:], sample_weight=weights[1:])
    target[0] = np.nan
    coefficients = solve_ridge(np.column_stack([np.ones(200), features]), target, weights)
    np.testing.assert_allclose(coefficients, [expected.intercept_, *expected.coef_])


def test_the_quantiles_equal_numpys():
    paths = np.random.default_rng(0).normal(size=(37, 50))
    probabilities = np.array([0, 0.013, 0.5, 0.9, 1])
    np.testing.assert_allclose(
        take_quantiles(paths, probabilities), np.quantile(paths, probabilities, axis=0)
    )


def test_each_year_of_a_path_comes_from_the_same_season_and_every_past_year_counts_alike():
    sampling = Sampling(STOP_DAY, weather_years=10, error_years=4, has_weather=True, path_count=200)
    days = STOP_DAY + np.arange(3653)
    past_days = sampling.weather.find_past_days(days)
    shifts = (past_days - days + 100) % 365.25 - 100
    assert np.abs(shifts).max() <= sampling.max_shift_days + 0.5
    for day in (180, 2000):
        assert np.bincount(((STOP_DAY - past_days[:, day]) // 365.25).astype(int)).tolist() == [20] * 10
    assert ((np.diff(past_days) != 1).sum(1) <= 2).all()
    assert ((days - sampling.errors.find_past_days(days)) % 7 == 0).all()


def test_a_shorter_series_takes_the_shared_day_where_it_has_it_and_else_its_own_years_alike():
    blocks = Sampling(STOP_DAY, weather_years=8, error_years=8, has_weather=True, path_count=400).weather
    first_day = STOP_DAY - 730
    days = np.array([STOP_DAY + 100])
    own_days = first_day + blocks.find_rows(days, first_day, np.ones(730, bool))
    shared_days = blocks.find_past_days(days)
    assert (own_days == shared_days)[shared_days >= first_day].all()
    assert (own_days < first_day + 365).mean() == pytest.approx(0.5, abs=0.05)
    assert (blocks.find_rows(days, STOP_DAY - 30, np.ones(30, bool)) == -1).all()


def test_steady_growth_is_continued_and_erratic_growth_is_not():
    def estimate(yearly_levels):
        levels = np.repeat(yearly_levels, 365)
        return Growth.estimate(levels, levels)

    steady = estimate(100 * 1.03 ** np.arange(6))
    erratic = estimate([100, 125, 100, 128, 102, 116.0])
    assert steady.rate == pytest.approx(np.log(1.03), rel=0.1)
    assert erratic.rate < steady.rate / 5
    assert np.linalg.norm(erratic.noise_factors) > 10 * np.linalg.norm(steady.noise_factors)
    assert (estimate([100.0]).rate, estimate([100.0]).change_count) == (0, 0)


@pytest.mark.parametrize(
    ("title", "unit"),
    [
        ("PJME_MW", "MW"),
        ("Load (kwh)", "kWh"),
        ("power [W]", "W"),
        ("Zone W", ""),
        ("Nowhere", ""),
        ("kVA", "kVA"),
    ],
)
def test_a_unit_is_found_in_a_title(title, unit):
    assert find_unit_name(title) == unit


@pytest.mark.parametrize(
    ("keys", "is_used"), [(FAR, True), (FAR | {"horizon": "7d"}, False), (FAR | {"data": {}}, False)]
)
def test_auto_runs_the_scenarios_only_far_ahead_and_with_inputs(keys, is_used):
    assert ("auto-scenarios" in Lineup.from_study(Study.parse(keys, "test")).entries) == is_used


def test_auto_leans_on_the_scenarios_far_ahead_unless_the_weather_is_known():
    table = make_table(load_years=2).dropna().set_index("time").resample("6h").mean()
    models = {
        "models": ["auto", "alone", "scenarios"],
        "model": {"auto": {"of": ["d7", "d1"]}, "alone": {"use": "auto", "long_range": ""}},
    }

    def backtest(**data):
        study = FAR | models | {"data": PAST_TEMPERATURE | data}
        rows = rollcast.backtest(study, table, start="2023-09-01").forecasts()
        return rows, rows.pivot(index=["origin", "step"], columns="model", values="forecast")

    rows, forecasts = backtest()
    share = (
        ((forecasts.auto - forecasts.alone) / (forecasts.scenarios - forecasts.alone))
        .groupby("step")
        .median()
    )
    assert share[1] == 0 and share[4] < 0.05 and share[56] == pytest.approx(0.8, abs=0.01)
    own = rows[rows.model == "scenarios"]
    assert own.actual.between(own.lo_80, own.hi_80).mean() > 0.7
    assert (own.hi_80 - own.lo_80).mean() < 0.2 * own.actual.mean()

    _, forecasts = backtest(inputs={"temperature": {"availability": "observed"}})
    assert forecasts.auto.equals(forecasts.alone)


def test_a_night_that_leans_on_the_scenarios_equals_its_backtest(tmp_path):
    table = make_table(load_years=2).dropna().set_index("time").resample("6h").mean()
    study = FAR | {"every": "1d", "models": ["auto"], "model": {"auto": {"of": ["d7", "d1"]}}}
    expected = rollcast.backtest(study, table, start="2023-12-05").forecasts()
    for origin in ("2023-12-05", "2023-12-06"):
        night = rollcast.forecast(study, table[table.index < origin], out=tmp_path)
        columns = ["forecast", "lo_80", "hi_95"]
        np.testing.assert_allclose(
            night[columns], expected[expected.origin == night.origin[0]][columns], rtol=1e-6
        )
