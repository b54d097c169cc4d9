import numpy as np
import pytest

import rollcast
from forecasting.models.families.auto.day_features import DAY_COUNT, RecentDays, build_day_features
from tests.support.events import make_load

pytestmark = pytest.mark.usefixtures("no_page")
NAME = "auto-similar-days"


def forecast(load, models=(NAME,), **keys):
    study = {"models": list(models), "intervals": {"levels": []}} | keys
    return rollcast.backtest(study, load, start="2021-02-09").forecasts()


def test_the_usual_profile_is_the_mean_between_two_weighted_quantiles():
    load = np.random.default_rng(0).lognormal(size=(1, DAY_COUNT, 4))
    days = RecentDays(load, np.ones(load.shape), np.zeros(load.shape, bool))
    usual = build_day_features(days, np.zeros((1, 4), bool)).usual
    weights = 0.5 ** (np.arange(DAY_COUNT) / 10)
    quantiles = np.quantile(load[0], np.linspace(0.35, 0.65, 3001), 0, weights=weights, method="inverted_cdf")
    np.testing.assert_allclose(usual[0], quantiles.mean(0), rtol=1e-3)


def test_the_forecast_does_not_depend_on_the_unit():
    load = make_load(20)
    np.testing.assert_allclose(forecast(load * 1e-6).forecast * 1e6, forecast(load).forecast, rtol=1e-6)


@pytest.mark.parametrize("value", [0.0, -5.0])
def test_a_constant_load_stays_as_it_is(value):
    load = make_load(12) * 0 + value
    np.testing.assert_allclose(forecast(load, data={"clean": {"screen": False}}).forecast, value, atol=1e-9)


@pytest.mark.parametrize(("step", "horizon"), [(15, "1d"), (60, "7d"), (1440, "1d")])
def test_it_beats_last_week_on_the_first_weeks_of_a_noisy_series(step, horizon):
    load = make_load(35, step=step)
    load *= np.random.default_rng(0).lognormal(0, 0.3, len(load))
    rows = forecast(load, [NAME, "d7"], horizon=horizon)
    errors = (rows.forecast - rows.actual).abs().groupby(rows.model, observed=True).mean()
    assert errors[NAME] < 0.9 * errors["d7"]


def test_an_origin_gets_the_same_bits_in_any_batch():
    load = make_load(60)
    study = {"models": [NAME], "intervals": {"levels": []}}
    many, alone = (
        rollcast.backtest(study, load, start=day).forecasts() for day in ("2021-03-20", "2021-04-01")
    )
    assert many.forecast[-len(alone) :].tolist() == alone.forecast.tolist()


def test_missing_readings_count_as_a_longer_lead():
    load = make_load(30)
    study = {"models": [NAME], "intervals": {"levels": []}}
    with_gap = rollcast.backtest(study, load.mask(load.index.day == 1), start="2021-03-02").forecasts()
    earlier = rollcast.backtest(study | {"gap": "1d"}, load["2021-02-02":], start="2021-03-02").forecasts()
    np.testing.assert_allclose(with_gap.forecast, earlier.forecast)
