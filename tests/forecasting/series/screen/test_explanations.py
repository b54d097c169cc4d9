"""Load that a holiday, an input or an earlier level explains is no fault, and `auto` follows it."""

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.series.calendar import Holidays
from forecasting.series.clock import Clock
from forecasting.series.load_series import InputSeries, LoadSeries
from forecasting.series.screen.screened import ScreenedSeries
from tests.support.events import during, make_load

pytestmark = pytest.mark.usefixtures("no_page")

TIMES = pd.date_range("2023-01-02", periods=24 * 7 * 20, freq="h", tz="Europe/Berlin", name="time")
CLOSED = pd.date_range("2023-04-10", periods=21)
AUTO = {"models": ["auto"], "intervals": {"levels": []}, "tables": {"weather": False}}


def add_noise(load, size, seed=0):
    return pd.Series(
        load * np.exp(np.random.default_rng(seed).normal(0, size, len(TIMES))), TIMES, name="load"
    )


def make_plant(idle_load, minutes):
    works = (TIMES.day_of_week < 5) & ~TIMES.tz_localize(None).normalize().isin(CLOSED)
    load = np.where(works, 250 + 700 * ((TIMES.hour >= 6) & (TIMES.hour < 22)), idle_load)
    return add_noise(load, 0.04).resample("D" if minutes == 1440 else "h").mean()


def make_home():
    return 0.3 + 0.5 * np.exp(-((TIMES.hour - 7.5) ** 2) / 3) + 1.2 * np.exp(-((TIMES.hour - 19) ** 2) / 6)


def forecast_days(load, start, end, **keys):
    return rollcast.backtest(AUTO | keys, load, start=start, end=end).forecasts().set_index("time").forecast


@pytest.mark.parametrize("minutes", [60, 1440])
@pytest.mark.parametrize("idle_load", [120, 0])
def test_a_closure_in_the_holiday_file_is_no_fault_and_no_lasting_change(idle_load, minutes):
    holidays = Holidays(dates=tuple(CLOSED.strftime("%F")))
    series = LoadSeries("load", make_plant(idle_load, minutes), minutes, "Europe/Berlin", holidays=holidays)
    screened = ScreenedSeries.from_series(series)
    assert screened.level_adjusted.values[CLOSED[0].strftime("%F") :].notna().all()
    assert screened.level_shifts.empty


@pytest.mark.parametrize("minutes", [60, 1440])
def test_a_return_to_an_earlier_level_is_no_fault_even_if_nobody_announced_it(minutes):
    screened = ScreenedSeries.from_series(
        LoadSeries("load", make_plant(120, minutes), minutes, "Europe/Berlin")
    )
    assert screened.series.values["2023-05-01":].notna().all()
    clock = Clock(minutes, "Europe/Berlin")
    assert screened.levels_at(clock, np.array([clock.slot("2023-05-02")])) == ([1], [0])


@pytest.mark.parametrize(("factor", "is_explained"), [(2.5, True), (1000, False)])
def test_a_jump_that_comes_with_one_of_an_input_is_no_fault_unless_it_is_absurd(factor, is_explained):
    load = make_load()
    is_busy = during(load, "2021-03-17 09:00", "2021-03-17 15:00")
    plan = InputSeries(pd.Series(np.where(is_busy, 50.0, 20.0), load.index), "ahead")
    load = load.where(~is_busy, factor * load)
    assert ScreenedSeries.from_series(LoadSeries("load", load, 60, "Europe/Lisbon")).faults
    faults = ScreenedSeries.from_series(LoadSeries("load", load, 60, "Europe/Lisbon", {"plan": plan})).faults
    assert ("" not in faults) == is_explained


@pytest.mark.parametrize(("days_away", "noise"), [(5, 0.15), (12, 0.15), (20, 0.3)])
def test_auto_follows_a_home_that_is_left_and_lived_in_again(days_away, noise):
    back = pd.Timestamp("2023-05-11")
    away = back - pd.Timedelta(days=days_away)
    load = add_noise(make_home(), noise)
    load = load.where(~during(load, away, back), add_noise(0.18, noise))
    forecast = forecast_days(load, away.date(), "2023-05-16")
    for days in (forecast[:"2023-05-10"].iloc[48:], forecast["2023-05-12":]):
        assert abs((days - load[days.index]).mean()) < 0.1 * make_home().to_numpy().mean()


@pytest.mark.parametrize("gain", [0.5, 1.4])
def test_auto_follows_a_switched_feeder_from_the_first_night_and_back(gain):
    load = make_load()
    load = load.where(~during(load, "2021-03-16 10:00", "2021-03-24 14:00"), gain * load)
    errors = (forecast_days(load, "2021-03-17", "2021-03-27") / load - 1).abs().dropna().resample("D").mean()
    assert errors.drop("2021-03-24").max() < 0.08


def make_flagged(gain, offset, spacing=11):
    """Return a load whose working hours change on a few days, with an input `works` that is 1 on those days."""
    load = make_load(110)
    is_on = pd.factorize(load.index.date)[0] % spacing == 9
    is_changed = is_on & (load.index.hour >= 7) & (load.index.hour < 19)
    return pd.DataFrame({"load": load.where(~is_changed, gain * load + offset), "works": is_on * 1.0})


def backtest_flagged(frame, availability="ahead", **keys):
    data = {"column": "load", "inputs": {"works": {"availability": availability}}}
    return rollcast.backtest(AUTO | {"data": data} | keys, frame, start="2021-04-15")


@pytest.mark.parametrize(("gain", "offset", "point"), [(0.3, 0, "median"), (1, 900, "mean")])
def test_auto_learns_from_a_rare_flag(gain, offset, point):
    frame = make_flagged(gain, offset)
    run = backtest_flagged(frame, point=point, intervals={"levels": [95]})
    rows = run.forecasts().set_index("time")
    errors = (rows.forecast - frame.load[rows.index]).abs().groupby(frame.works).mean()
    assert errors[1] < 2 * errors[0] < 80
    assert rows.actual.between(rows.lo_95, rows.hi_95).groupby(frame.works).mean().min() > 0.85
    assert not {"suspects", "unused_inputs"} & set(run.tables)


def test_a_rare_flag_reads_no_future():
    study = {"models": ["auto"], "horizon": "2d", "data": {"inputs": {"works": {"availability": "ahead"}}}}
    assert not rollcast.audit(
        study, make_flagged(0.3, 0)[:"2021-03-30"], start="2021-03-26", origins=1
    ).moved.any()


@pytest.mark.parametrize(
    ("frame", "availability", "words"),
    [
        (make_flagged(1, 0), "ahead", "the load was no different on the 10 occasions"),
        (make_flagged(1, 0).assign(works=0.0), "ahead", "it was always 0"),
        (make_flagged(0.3, 0), "past", "known only for the past"),
    ],
)
def test_auto_says_when_it_can_make_no_use_of_an_input(frame, availability, words):
    (reason,) = backtest_flagged(frame, availability).tables["unused_inputs"].reason
    assert words in reason
