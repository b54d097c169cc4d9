"""Weather every few hours, hours that start at half past, and irregular readings."""

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.reading.read import read_series
from forecasting.reading.spec import DataSpec
from tests.support.synthetic import make_series

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

LOAD = make_series(20).values[:480].rename_axis("time").rename("load")
RAMP = pd.Series(np.arange(480) / 10, LOAD.index, name="temperature")


def read_input(tmp_path, table, name="temperature", **keys):
    table.to_csv(tmp_path / "weather.csv")
    inputs = {name: {"source": str(tmp_path / "weather.csv"), "availability": "ahead"} | keys}
    (series,) = read_series(DataSpec.parse({"inputs": inputs}, "test"), LOAD)
    return series.inputs[name]


@pytest.mark.parametrize("hours", [3, 6])
@pytest.mark.parametrize("hourly_count", [0, 48, 400])
def test_coarse_weather_is_interpolated(tmp_path, hours, hourly_count):
    coarse = RAMP[(np.arange(480) < hourly_count) | (RAMP.index.hour % hours == 0)]
    values = read_input(tmp_path, coarse).values[: coarse.index[-1]]
    np.testing.assert_allclose(values, RAMP[: coarse.index[-1]])


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo"])
def test_coarse_weather_in_utc_keeps_its_times_in_another_zone(tmp_path, zone):
    RAMP[::6].to_csv(tmp_path / "weather.csv")
    inputs = {"temperature": {"source": str(tmp_path / "weather.csv"), "availability": "ahead"}}
    (series,) = read_series(DataSpec.parse({"inputs": inputs, "timezone": zone}, "test"), LOAD)
    np.testing.assert_allclose(series.inputs["temperature"].values[RAMP.index[:470]], RAMP[:470])


def test_each_vintage_is_interpolated_alone(tmp_path):
    days = [
        (RAMP[start : start + 49][lambda values: (np.arange(49) < 24) | (values.index.hour % 3 == 0)] + start)
        .to_frame()
        .assign(issued=RAMP.index[start])
        for start in range(0, 400, 24)
    ]
    vintages = read_input(tmp_path, pd.concat(days)).vintages
    start_hours = (vintages.issued - vintages.times[0]) / 3600
    np.testing.assert_allclose(vintages.values, (vintages.times - vintages.times[0]) / 36000 + start_hours)
    assert len(vintages.times) == 49 * len(days)


def test_the_past_rain_and_a_lone_gap_are_not_interpolated(tmp_path):
    assert set(read_input(tmp_path, RAMP[::6], availability="past").values) <= set(RAMP[::6])
    assert set(read_input(tmp_path, RAMP[::6].rename("rain"), "rain").values) <= set(RAMP[::6])
    assert read_input(tmp_path, RAMP.drop(RAMP.index[50:53])).values.isna().sum() == 3


def test_the_audit_passes_with_coarse_weather(tmp_path):
    RAMP[::6].to_csv(tmp_path / "weather.csv")
    inputs = {"temperature": {"source": str(tmp_path / "weather.csv"), "availability": "ahead"}}
    study = {
        "models": ["echo"],
        "model": {"echo": {"use": "given", "input": "temperature"}},
        "data": {"inputs": inputs},
    }
    assert rollcast.audit(study, LOAD).moved.sum() == 0


@pytest.mark.parametrize("keys", [{}, {"hierarchy": {"parents": {"load": "top"}}}])
def test_hours_that_start_at_half_past_keep_their_times(tmp_path, keys):
    study = {"models": ["d7"], "data": {"timezone": "Australia/Adelaide"}} | keys
    assert rollcast.read(LOAD, study=study).index.tz_convert("UTC").equals(LOAD.index.as_unit("us"))
    rows = rollcast.backtest(study, LOAD, start="2021-01-18").forecasts().dropna(subset="actual")
    np.testing.assert_allclose(rows.actual, LOAD[rows.time])
    np.testing.assert_allclose(rows.forecast, LOAD.shift(168)[rows.time])
    for origin in ("2021-01-18", "2021-01-19"):
        assert set(rollcast.forecast(study, LOAD, origin=origin, out=tmp_path).time.dt.minute) == {30}
    assert set(pd.read_csv(tmp_path / "scores.csv").points) == {24}


def make_log(title, values, seconds):
    return pd.DataFrame(
        {"time": pd.Timestamp("2021-01-04", tz="UTC") + pd.to_timedelta(seconds, "s"), title: values}
    )


def test_a_log_of_changes_needs_a_step_and_is_then_averaged_over_time():
    # Each hour has 10 kW for 901 seconds and 2 kW for the rest.
    seconds = (3600 * np.arange(49)[:, None] + [0, 901, 1313, 2477]).ravel()
    log = make_log("kW", np.tile([10.0, 2, 2, 2], 49), seconds)
    with pytest.raises(rollcast.InputError, match=r"data\.step"):
        rollcast.read(log)
    load = rollcast.read(log, study={"data": {"step": "1h"}}).squeeze()
    np.testing.assert_allclose(load, np.full(48, 2 + 8 * 901 / 3600))


def test_a_log_on_whole_five_minutes_is_resampled_too():
    seconds = 300 * np.cumsum(np.random.default_rng(0).integers(1, 8, 500))
    load = rollcast.read(make_log("kW", 3 + np.sin(seconds / 9000), seconds), study={"data": {"step": "1h"}})
    assert load.notna().all(axis=None) and len(load) > 150


def test_an_irregular_register_gives_the_energy_of_each_step():
    seconds = np.cumsum(np.random.default_rng(0).integers(3, 40, 14000))
    log = make_log("state", 5000 + (seconds / 3600) ** 1.1, seconds)
    load = rollcast.read(log, study={"data": {"step": "1h"}}).squeeze()
    hours = np.arange(1, len(load) + 2)
    np.testing.assert_allclose(load, np.diff(hours**1.1), atol=0.02)
