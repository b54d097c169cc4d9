import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.events import during, write_events
from tests.support.fleets import ZONE, force_slicing
from tests.support.networks import PARENTS, assert_adds_up, backtest_network, by_series, make_meters

pytestmark = pytest.mark.usefixtures("no_page")

METERS = make_meters()
MEASURED = METERS.assign(F1=(1.1 * (METERS.m0 + METERS.m1) + 50).round(2))
START = "2021-04-12"
END = "2021-04-15"


def change(load, offsets=None, gains=None, start=START, end=END):
    """Return `load` with these offsets and gains, by series, from `start` up to `end`."""
    load = load.copy()
    span = during(load, start, end)
    for name, gain in (gains or {}).items():
        load.loc[span, name] *= gain
    for name, offset in (offsets or {}).items():
        load.loc[span, name] += offset
    return load


def run(load, folder, *rows, **keys):
    return backtest_network(load, events=write_events(folder, *rows), **keys)


@pytest.fixture(scope="module")
def plain():
    return backtest_network(METERS).forecasts()


def test_a_transfer_moves_two_feeders_and_nothing_else(tmp_path, plain):
    load = change(METERS, {"m1": -100, "m2": 100})
    rows = run(load, tmp_path, f"m1,{START},{END},add,-100,,", f"m2,{START},{END},add,100,,").forecasts()
    expected = during(rows, START, END) * rows.series.map(
        {"m1": -100, "F1": -100, "m2": 100, "F2": 100}
    ).fillna(0)
    np.testing.assert_allclose(rows.adjustment, expected, atol=1e-6)
    for column in ("forecast", "lo_95", "hi_80", "actual"):
        np.testing.assert_allclose(rows[column] - expected, plain[column], rtol=1e-6)


@pytest.mark.parametrize("name", ["F1", ""])
def test_a_factor_on_a_parent_applies_to_all_below_it(name, tmp_path, plain):
    scaled = ["m0", "m1"] if name else list(METERS)
    result = run(
        change(METERS, gains=dict.fromkeys(scaled, 0.25)), tmp_path, f"{name},{START},{END},scale,0.25,,"
    )
    rows = result.forecasts()
    assert_adds_up(rows)
    is_scaled = rows.series.isin(["F1", "m0", "m1"])
    gain = np.where(during(rows, START, END), 0.25, 1)
    for column in ("forecast", "lo_95", "actual"):
        np.testing.assert_allclose(rows[column][is_scaled], (gain * plain[column])[is_scaled], rtol=1e-6)
    assert result.tables["events"].set_index("series").helped["F1"]


def test_an_amount_on_a_sum_is_shared_by_its_children(tmp_path):
    rows = run(change(METERS, {"m1": 300}), tmp_path, f"F1,{START},{END},add,300,,").forecasts()
    assert_adds_up(rows)
    adjustments = by_series(rows[during(rows, START, END)], "adjustment")
    np.testing.assert_allclose(adjustments[["m0", "m1", "F1", "total", "F2"]], [[150, 150, 300, 300, 0]] * 72)
    feeder = rows[rows.series == "F1"]
    assert (feeder.forecast - feeder.actual).abs().mean() < 0.15 * feeder.actual.mean()


def test_setting_a_parent_moves_its_children_in_proportion(tmp_path, plain):
    rows = run(METERS, tmp_path, f"F2,{START},2021-04-13,set,70,,").forecasts()
    assert_adds_up(rows)
    is_set = during(rows, START, "2021-04-13")
    forecasts = by_series(rows[is_set])
    before = by_series(plain[is_set])
    np.testing.assert_allclose(rows.loc[is_set & (rows.series == "F2"), ["forecast", "lo_95", "hi_95"]], 70)
    np.testing.assert_allclose(forecasts.m2 / forecasts.m3, before.m2 / before.m3)
    np.testing.assert_allclose(forecasts.F1, before.F1)


@pytest.mark.parametrize(
    ("row", "changes"),
    [
        ("F1,{},{},add,400,,", {"offsets": {"F1": 400}}),
        ("m0,{},{},add,400,,", {"offsets": {"m0": 400, "F1": 400}}),
        ("F1,{},{},scale,0.3,,", {"gains": dict.fromkeys(["m0", "m1", "F1"], 0.3)}),
    ],
)
def test_events_at_a_measured_parent_leave_its_underlying_forecast_as_it_was(row, changes, tmp_path):
    load = change(MEASURED, **changes)
    rows = run(load, tmp_path, row.format(START, END)).forecasts()
    np.testing.assert_allclose(
        rows.forecast - rows.adjustment, backtest_network(MEASURED).forecasts().forecast, rtol=1e-6
    )
    feeder = rows[rows.series == "F1"].set_index("time")
    np.testing.assert_allclose(feeder.actual, load.F1[feeder.index])
    assert (feeder.forecast / feeder.actual - 1)[during(feeder, START, END)].abs().mean() < 0.1


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_late_event_is_not_counted_twice_and_a_night_equals_the_backtest(tmp_path, monkeypatch):
    load = change(METERS, {"m1": 500}, start="2021-04-08", end="2100")
    rows = ["m1,2021-04-08,,add,500,2021-04-14 09:00,", "m3,2021-04-09,2021-04-11,ignore,,2021-04-17,"]
    keys = {"models": ["d1"], "ratings": {"upper": {"F1": 700}}}
    force_slicing(monkeypatch)
    forecasts = run(load, tmp_path, *rows, **keys).forecasts()
    assert_adds_up(forecasts)
    total = forecasts[(forecasts.series == "total") & during(forecasts, "2021-04-15", "2021-04-16")]
    assert abs((total.forecast - total.actual).mean()) < 100
    assert (
        by_series(forecasts[during(forecasts, "2021-04-09", "2021-04-11")], "actual")[["m3", "F2"]]
        .isna()
        .all(axis=None)
    )

    study = keys | {"hierarchy": {"parents": PARENTS}, "events": write_events(tmp_path, *rows)}
    for origin in ("2021-04-13", "2021-04-15"):
        known_load = load[during(load, "2021", origin)]
        night = rollcast.forecast(study, known_load, column="*", timezone=ZONE)
        same_day = forecasts[forecasts.origin == pd.Timestamp(origin, tz=ZONE)]
        for column in ("forecast", "adjustment", "hi_95", "p_above"):
            np.testing.assert_allclose(by_series(night, column), by_series(same_day, column), rtol=1e-9)


def test_the_audit_passes_with_events_in_a_tree(tmp_path):
    events = write_events(
        tmp_path, "m0,2021-04-01,,add,5,2021-04-05,", "F1,2021-04-12,2021-04-14,scale,0.9,2021-04-13,"
    )
    study = {"models": ["d1"], "data": {"column": "*"}, "hierarchy": {"parents": PARENTS}, "events": events}
    result = rollcast.audit(study, MEASURED, start=START, origins=2)
    assert result.forecasts.all()
    assert not result.moved.any()


@pytest.mark.filterwarnings("ignore:Left out")
def test_a_child_that_has_ended_gets_no_share_of_an_amount(tmp_path):
    load = METERS.assign(m1=METERS.m1.mask(during(METERS, "2021-03-20")))
    rows = run(change(load, {"m0": 300}), tmp_path, f"F1,{START},{END},add,300,,").forecasts()
    np.testing.assert_allclose(by_series(rows[during(rows, START, END)], "adjustment")[["m0", "F1"]], 300)


def test_setting_a_parent_hides_the_load_of_its_children(tmp_path):
    load = change(METERS, gains={"m0": 0.1, "m1": 0.1})
    rows = run(load, tmp_path, f"F1,{START},{END},set,30,,").forecasts()
    week_later = rows[(rows.series == "F1") & during(rows, "2021-04-19", "2021-04-22")]
    assert rows.actual.notna().all()
    assert week_later.forecast.sum() == pytest.approx(week_later.actual.sum(), rel=0.1)


def test_a_measured_parent_learns_for_its_rest_too(tmp_path):
    load = MEASURED
    spans = [("2021-03-30", "2021-03-31"), ("2021-04-07", "2021-04-08"), ("2021-04-15", "2021-04-16")]
    for start, end in spans:
        load = change(load, gains=dict.fromkeys(["m0", "m1", "F1"], 0.2), start=start, end=end)
    rows = run(load, tmp_path, *(f"F1,{start},{end},learn,stop,," for start, end in spans)).forecasts()
    last = rows[(rows.series == "F1") & during(rows, *spans[-1])]
    assert last.forecast.sum() == pytest.approx(last.actual.sum(), rel=0.15)
