"""A forecast depends on the settings, the earlier data and the seed, and on nothing about the run."""

import dataclasses

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import RunError
from forecasting.settings import Duration
from tests.support.faulty import use
from tests.support.synthetic import backtest, make_series

STUDY = {
    "models": ["ss-ave", "vss-min", "rbfn", "weekly", "weighted", "chosen"],
    "window": "28d",
    "model": {
        "vss": {"window": "42d"},
        "weekly": use("Sound", refit="7d"),
        "weighted": {
            "use": "combination",
            "method": "weighted",
            "of": ["d1", "d7", "weekly"],
            "window": "10d",
        },
        "chosen": {"use": "combination", "method": "select", "of": ["d1", "weekly"], "window": "10d"},
    },
    "intervals": {"models": ["weighted", "chosen"], "window": "20d"},
}
SERIES = make_series(125, zone="Europe/Lisbon")


@pytest.fixture(scope="module")
def whole():
    return backtest(SERIES, start="2021-03-20", **STUDY).forecasts()


@pytest.mark.parametrize("span", ["1d", "7d"])
def test_chunk_size_changes_nothing(whole, span):
    other = backtest(SERIES, start="2021-03-20", chunk_span=Duration(span), **STUDY).forecasts()
    pd.testing.assert_frame_equal(other, whole, check_exact=True)


def test_the_dates_asked_for_change_nothing(whole):
    part = backtest(SERIES, start="2021-05-05", end="2021-05-06", **STUDY).forecasts()
    same_days = whole[whole.time.isin(part.time)].reset_index(drop=True)
    assert part[part.model == "weighted"].lo_95.notna().all()
    pd.testing.assert_frame_equal(part, same_days, check_exact=True)


def test_a_second_run_fits_nothing_and_damaged_work_is_made_again(tmp_path):
    def run():
        return backtest(SERIES, tmp_path, start="2021-05-01", models=["rbfn", "d1"])

    expected = run().forecasts()
    assert (run().record["fits"], run().record["chunks_computed"]) == (0, 0)
    (chunk,) = tmp_path.glob("chunks/*/*")
    chunk.write_bytes(chunk.read_bytes()[:-40])
    next((tmp_path / "forecasts").iterdir()).unlink()
    again = run()
    assert (again.record["chunks_computed"], again.record["chunks_reused"]) == (2, 0)
    pd.testing.assert_frame_equal(again.forecasts(), expected)


def test_new_or_revised_data_refits_only_the_chunks_that_read_it(tmp_path):
    def computed(values):
        series = dataclasses.replace(SERIES, values=values)
        run = backtest(
            series,
            tmp_path,
            "2021-02-01",
            chunk_span=Duration("1mo"),
            models=["m"],
            model={"m": use("Sound")},
        )
        return run.record["chunks_computed"]

    assert computed(SERIES.values.iloc[:-24]) == 4
    assert computed(SERIES.values) == 1
    revised = SERIES.values.copy()
    revised["2021-03-10 12:00"] += 1
    assert computed(revised) == 1
    revised["2021-03-29 12:00"] += 1
    assert computed(revised) == 2


def test_a_failed_fit_is_counted_and_its_combination_goes_on():
    model = {"m": use("FailsOnSundays"), "both": {"use": "combination", "of": ["m", "d7"]}}
    run = backtest(SERIES, start="2021-02-01", end="2021-02-14", models=["m", "d7", "both"], model=model)
    assert run.tables["failures"][["origin", "reason"]].to_numpy().tolist() == [
        ["2021-02-07", "closed on Sundays"],
        ["2021-02-14", "closed on Sundays"],
    ]
    assert (run.record["fits_failed"], run.record["short_handed"]) == (2, {"both": 2})
    sunday = run.forecasts().pivot(index="time", columns="model", values="forecast").loc["2021-02-07"]
    assert sunday.m.isna().all()
    assert (sunday.both == sunday.d7).all()


def test_trouble_with_the_machine_is_not_stored_as_a_failed_fit(tmp_path):
    with pytest.raises(RunError, match="MemoryError"):
        backtest(SERIES, tmp_path, models=["m"], model={"m": use("OutOfMemory")})
    assert not list(tmp_path.glob("chunks/*/*"))


def test_a_window_in_months_is_the_same_whichever_origin_starts_the_chunk():
    study = {
        "models": ["m"],
        "model": {"m": use("Sound", window="1mo")},
        "every": "6h",
        "gap": "6h",
        "horizon": "6h",
    }
    early, late = (
        backtest(make_series(150), start=day, **study).forecasts() for day in ("2021-05-20", "2021-05-31")
    )
    np.testing.assert_array_equal(early.forecast[-len(late) :], late.forecast)
