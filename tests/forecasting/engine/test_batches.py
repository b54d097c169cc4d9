"""A model that takes its origins in batches."""

import dataclasses
import uuid
from statistics import NormalDist

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.errors import RunError
from tests.support import batched
from tests.support.batched import study_with
from tests.support.fleets import make_wide_fleet
from tests.support.synthetic import backtest, make_series

pytestmark = pytest.mark.filterwarnings("ignore:There are no intervals yet")

SERIES = make_series(21)


@pytest.fixture(autouse=True)
def calls(monkeypatch):
    monkeypatch.setattr(batched, "BATCHES", [])
    monkeypatch.setattr(batched, "LOADS", [])


def by_model(run):
    return run.forecasts().pivot(index=["series", "time"], columns="model", values="forecast")


def test_a_night_hands_over_the_missing_origins_of_all_series_in_one_call(tmp_path):
    fleet = make_wide_fleet(5, 14)
    study = study_with() | {"intervals": {"window": "20d"}}
    rollcast.forecast(study, fleet[:-24], column="*", out=tmp_path)
    batched.BATCHES.clear()
    rows = rollcast.forecast(study, fleet, column="*", out=tmp_path)
    (views,) = batched.BATCHES
    assert sorted(history.load[-1] for history, _ in views) == sorted(fleet.iloc[-1])
    assert list(rows.forecast[rows.model == "batched"]) == list(rows.forecast[rows.model == "d1"])


def test_a_batch_holds_similar_views_and_is_bounded():
    series = [
        make_series(300, name="long"),
        make_series(21, step=30, name="fine"),
        make_series(21, zone="Europe/Lisbon", name="abroad"),
    ]
    rows = backtest(series, every="12h", **study_with()).forecasts()
    assert list(rows.forecast[rows.model == "batched"]) == list(rows.forecast[rows.model == "d1"])
    for views in batched.BATCHES:
        kinds = {
            (len(history.load), history.clock, history.clock.hour(history.origin)) for history, _ in views
        }
        assert len(kinds) == 1
    assert max(map(len, batched.BATCHES)) == 40_000 // (8 * 24) + 1


def test_a_model_loads_once_in_a_process_for_each_of_its_settings():
    first, second = uuid.uuid4().hex, uuid.uuid4().hex
    for weights in (first, first, second):
        backtest([SERIES, make_series(21, seed=1, name="other")], **study_with(weights=weights))
    assert [first, second] == batched.LOADS


def test_a_model_that_can_not_be_loaded_stops_the_run_and_stores_no_failure(tmp_path):
    with pytest.raises(RunError, match="batched could not be loaded: ValueError: not a checkpoint"):
        backtest(SERIES, tmp_path, **study_with(weights="broken"))
    assert not list(tmp_path.glob("chunks/*/*"))


def test_a_batch_that_runs_out_of_memory_stops_the_run(tmp_path):
    with pytest.raises(RunError, match="MemoryError: no room"):
        backtest(SERIES, tmp_path, **study_with(batch_error="memory"))
    assert not list(tmp_path.glob("chunks/*/*"))


def test_a_batch_that_fails_while_each_of_its_origins_succeeds_is_reported_once(caplog):
    run = backtest(SERIES, every="1d", **study_with(batch_error="value"))
    assert run.record["fits_failed"] == 0
    assert by_model(run).batched.equals(by_model(run).d1)
    assert caplog.text.count("batched failed on a batch of origins") == 1
    assert "ValueError: bad shape" in caplog.text


def test_one_bad_origin_costs_its_batch_no_other_forecast(caplog):
    run = backtest(SERIES, **study_with(bad_weekday=6))
    forecasts = by_model(run)
    is_sunday = forecasts.index.get_level_values("time").day_of_week == 6
    assert forecasts.batched[is_sunday].isna().all()
    assert forecasts.batched[~is_sunday].equals(forecasts.d1[~is_sunday])
    assert list(run.tables["failures"].reason) == ["ValueError: not on this day"] * 2
    assert "failed on a batch" not in caplog.text


def test_a_models_own_quantiles_give_the_columns_of_a_backtest_and_of_a_night(tmp_path):
    study = study_with(spread=20) | {"gap": "6h", "intervals": {"levels": [80, 99], "quantiles": [0.4]}}
    rows = rollcast.backtest(study, SERIES.values).forecasts(["batched"])
    first = rows[rows.origin == rows.origin[0]]  # No error is known yet to calibrate them by.
    for column, probability in {"lo_80": 0.1, "hi_99": 0.995, "q_0.4": 0.4}.items():
        np.testing.assert_allclose(first[column] - first.forecast, NormalDist(0, 20).inv_cdf(probability))

    for origin in rows.origin.unique()[-2:]:
        night = rollcast.forecast(study, SERIES.values, origin=origin, out=tmp_path)
    expected = rows[rows.origin == origin].drop(columns="actual").reset_index(drop=True)
    pd.testing.assert_frame_equal(night[night.model == "batched"], expected)


def test_a_models_own_quantiles_stay_above_zero_and_are_missing_where_it_failed():
    small = dataclasses.replace(SERIES, values=SERIES.values / SERIES.values.max())
    study = study_with(spread=20, bad_weekday=6) | {"intervals": {"levels": [80]}}
    rows = backtest(small, **study).forecasts(["batched"])
    assert rows.lo_80.isna().equals(rows.forecast.isna())
    assert (rows.lo_80.dropna() == 0).all()
