from functools import cache

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.series.events import EventSlots
from forecasting.store.run import NOTES_FILE
from tests.support.events import backtest_events, during, make_load, write_events
from tests.support.fleets import ZONE

pytestmark = pytest.mark.usefixtures("no_page")

LOAD = make_load()
BOUNDS = ["lo_95", "lo_80", "hi_80", "hi_95"]
VALUES = ["forecast", *BOUNDS]


@pytest.fixture(scope="module")
def plain():
    """The forecasts of `d7` on the load without events."""
    return rollcast.backtest({"models": ["d7"]}, LOAD, start="2021-03-22").forecasts()


@cache
def find_undisturbed_error(seed):
    study = {"models": ["auto"], "intervals": {"levels": []}}
    return rollcast.backtest(study, make_load(120, seed), start="2021-04-05").tables["summary"].mae.item()


def plant_events(load, effect, rng):
    """Return `load` with events of one kind, three before April and two later, and the rows of their table."""
    load = load.copy()
    rows = []
    learned_gain = rng.uniform(0.2, 0.6)
    for earliest in ("2021-02-20", "2021-03-06", "2021-03-20", "2021-04-10", "2021-05-05"):
        start = pd.Timestamp(earliest) + pd.Timedelta(hours=int(rng.integers(7 * 24)))
        end = start + pd.Timedelta(
            hours=int(rng.integers(6, 48 if effect in ("learn", "set", "ignore") else 168))
        )
        span = during(load, start, end)
        value = {
            "add": rng.choice([-400, 2000]),
            "scale": rng.choice([0.3, 1.8]),
            "set": rng.choice([0, 150]),
        }.get(effect)
        if effect == "add":
            load[span] += value
        elif effect == "scale":
            load[span] *= value
        elif effect == "set":
            load[span] = value
        elif effect == "learn":
            load[span] *= learned_gain
        else:
            load[span] *= rng.uniform(0, 3, span.sum())
        rows.append(f"load,{start},{end},{effect},{'works' if effect == 'learn' else value},{earliest},")
    return load, rows


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("effect", ["add", "scale", "set", "ignore", "learn"])
def test_with_the_table_planted_events_cost_at_most_a_tenth_more_error(effect, seed, tmp_path):
    load, rows = plant_events(make_load(120, seed), effect, np.random.default_rng(seed))
    run = backtest_events(
        load, tmp_path, *rows, start="2021-04-05", models=["auto"], intervals={"levels": []}
    )
    forecasts = run.forecasts()
    assert "suspects" not in run.tables
    assert (forecasts.forecast - forecasts.actual).abs().mean() <= 1.1 * find_undisturbed_error(seed)


def test_stated_effects_move_the_forecast_and_its_quantiles_and_leave_no_trace(tmp_path, plain):
    load = LOAD * np.where(during(LOAD, "2021-03-23", "2021-03-25"), 0.5, 1) + 700 * during(
        LOAD, "2021-03-30"
    )
    run = backtest_events(load, tmp_path, "load,2021-03-23,2021-03-25,scale,0.5,,", ",2021-03-30,,add,700,,")
    rows = run.forecasts()
    gain = np.where(during(rows, "2021-03-23", "2021-03-25"), 0.5, 1)
    expected = plain[VALUES].mul(gain, axis=0).add(700 * during(rows, "2021-03-30"), axis=0)
    pd.testing.assert_frame_equal(rows[VALUES], expected, rtol=1e-6)
    np.testing.assert_allclose(rows.forecast - rows.adjustment, plain.forecast, rtol=1e-6)
    assert run.tables["events"].helped.all()
    assert not {"suspects", "lasting_changes"} & set(run.tables)


def test_a_later_scale_covers_an_earlier_connection_and_set_overrides_both(tmp_path, plain):
    rows = [
        "load,2021-03-25 06:00,2021-03-25 07:30,set,40,,",
        "load,2021-03-25,2021-03-26,scale,0.5,,",
        "load,2021-03-24,,add,200,,",
    ]
    forecast = backtest_events(LOAD, tmp_path, *rows).forecasts().set_index("time")
    scaled = (plain.set_index("time").forecast + 200) / 2
    assert forecast.forecast["2021-03-25 05:00"] == pytest.approx(scaled["2021-03-25 05:00"])
    assert (forecast.loc["2021-03-25 06:00", VALUES] == 40).all()
    assert forecast.forecast["2021-03-25 07:00"] == pytest.approx((scaled["2021-03-25 07:00"] + 40) / 2)


def test_a_peak_moves_to_the_hours_that_an_event_raises_and_so_does_the_risk(tmp_path):
    rows = ["load,2021-04-06 02:00,2021-04-06 04:00,add,3000,,", "load,2021-04-08,2021-04-09,set,0,,"]
    peaks = backtest_events(LOAD, tmp_path, *rows, ratings={"upper": 2500}).peaks().set_index("date")
    raised = peaks.loc["2021-04-06"]
    assert raised.time.hour in (2, 3)
    assert 3000 < raised.lo_95 < raised.peak < raised.hi_95 < 4500
    assert raised.p_above > 0.99
    assert peaks.p_above.drop("2021-04-06").max() < 0.02
    assert (peaks.loc["2021-04-08", ["peak", "hi_95", "p_above"]] == 0).all()


def test_ignored_readings_reach_neither_models_nor_scores(tmp_path):
    row = "load,2021-03-24,2021-03-27,ignore,,,"
    span = during(LOAD, "2021-03-24", "2021-03-27")
    rows = backtest_events(LOAD.where(~span, 1.2 * LOAD), tmp_path, row).forecasts()
    pd.testing.assert_frame_equal(rows, backtest_events(LOAD.mask(span), tmp_path).forecasts())


@pytest.mark.parametrize(("gain", "offset"), [(0.3, 0), (1, 600), (0, 150)])
def test_learn_finds_a_factor_an_amount_or_a_fixed_load_and_counts_its_events(gain, offset, tmp_path):
    days = ["2021-02-17", "2021-03-01", "2021-03-13", "2021-03-25", "2021-04-06"]
    spans = [(day, pd.Timestamp(day) + pd.Timedelta(days=1)) for day in days]
    is_event = np.any([during(LOAD, *span) for span in spans], axis=0)
    load = LOAD.where(~is_event, gain * LOAD + offset + np.random.default_rng(0).normal(0, 5, len(LOAD)))
    rows = [f"load,{start},{end},learn,Fair,," for start, end in spans]
    run = backtest_events(load, tmp_path, *rows, "load,2021-04-01,2021-04-02,learn,storm,,")
    events = run.tables["events"].set_index("value")
    assert events.earlier_events.tolist() == [3, 0, 4]
    assert (events.mae["fair"] < events.mae_without["fair"] / 8).all()
    last = run.forecasts().pipe(lambda rows: rows[during(rows, *spans[-1])])
    assert last.actual.between(last.lo_95, last.hi_95).mean() > 0.75


def test_an_event_counts_from_when_it_was_issued(tmp_path):
    load = LOAD + 900 * during(LOAD, "2021-03-25")
    keys = {"models": ["d1"], "horizon": "2d"}
    late, never, always = (
        backtest_events(load, tmp_path, *rows, **keys)
        for rows in (["load,2021-03-25,,add,900,2021-03-29 10:00,"], [], ["load,2021-03-25,,add,900,,"])
    )
    rows = late.forecasts()
    is_known = rows.origin >= pd.Timestamp("2021-03-30", tz=ZONE)
    pd.testing.assert_frame_equal(rows[VALUES][~is_known], never.forecasts()[VALUES][~is_known])
    pd.testing.assert_frame_equal(rows[is_known], always.forecasts()[is_known])
    assert rows.actual.notna().all()
    assert [run.tables["summary"].events.item() for run in (late, never, always)] == [
        "as issued",
        "none",
        "undated",
    ]
    assert always.tables["events"].known.item() == "undated"


@pytest.mark.parametrize("has_leak", [False, True])
def test_the_audit_checks_the_times_of_issue(has_leak, tmp_path, monkeypatch):
    if has_leak:
        monkeypatch.setattr(EventSlots, "is_missed_at", lambda _, cutoffs: np.zeros(np.shape(cutoffs), bool))
    events = write_events(
        tmp_path, "load,2021-03-10,2021-03-11,learn,x,,", "load,2021-04-01,2021-04-03,learn,x,,"
    )
    result = rollcast.audit(
        {"models": ["d7"], "horizon": "2d", "events": events}, LOAD, start="2021-04-02", origins=1
    )
    assert result.moved.any() == has_leak


def test_rows_that_match_no_series_or_time_are_reported(tmp_path, caplog):
    rows = ["lod,2021-03-25,,add,1,,", "load,2012-03-25,2012-03-26,add,1,,", "load,2031-03-25,,add,1,,"]
    run = backtest_events(LOAD, tmp_path, *rows, out=tmp_path / "run")
    assert not run.forecasts().adjustment.any()
    for text in (caplog.text, (tmp_path / "run" / NOTES_FILE).read_text()):
        text = " ".join(text.split())
        assert "line 2. The first names 'lod'. Did you mean 'load'?" in text
        assert "2 rows of the events have no effect, because the dates lie outside" in text


def test_an_edit_is_noticed_and_recomputes_only_its_series(tmp_path):
    load = pd.DataFrame({"a": LOAD, "b": make_load(seed=1)})
    first = backtest_events(load, tmp_path, "a,2021-03-25,2021-03-26,add,10,,", out=tmp_path / "run")
    chunk_count = first.record["chunks_computed"]
    second = backtest_events(load, tmp_path, "a,2021-03-25,2021-03-26,add,20,,", out=tmp_path / "run")
    assert second.forecasts().adjustment.max() == pytest.approx(20)
    assert 0 < second.record["chunks_computed"] <= chunk_count / 2


def test_events_may_hide_the_first_readings_but_not_all(tmp_path):
    assert (
        backtest_events(LOAD, tmp_path, "load,2020-01-01,2021-02-10,ignore,,,")
        .forecasts()
        .forecast.notna()
        .all()
    )
    with pytest.raises(rollcast.InputError, match="its events hide them all"):
        backtest_events(LOAD, tmp_path, "load,2020-01-01,,ignore,,,")


def test_an_event_that_did_not_happen_is_scored_and_an_error_code_is_not(tmp_path):
    load = LOAD.copy()
    load[["2021-03-25 12:00", "2021-04-01 12:00"]] = 99999
    run = backtest_events(
        load, tmp_path, "load,2021-03-25,2021-03-26,add,700,,", "load,2021-04-01,2021-04-02,set,0,,"
    )
    assert run.tables["suspects"].kind.tolist() == ["overflow", "overflow"]
    assert not run.tables["events"].helped.any()


@pytest.mark.parametrize(("gain", "offset", "effect"), [(1, 1500, "add"), (0.4, 0, "scale"), (0, 0, "set")])
def test_the_suggested_row_explains_a_lasting_change(gain, offset, effect, tmp_path):
    load = LOAD.where(~during(LOAD, "2021-03-16 10:00", "2021-03-25 15:00"), gain * LOAD + offset)
    run = backtest_events(load, tmp_path, out=tmp_path / "run")
    (row,) = run.tables["suggested_events"].itertuples()
    assert (row.effect, row.start, row.end) == (effect, "2021-03-16 10:00", "2021-03-25 15:00")
    assert row.value == pytest.approx(offset or gain, rel=0.1)
    events = {"source": str(tmp_path / "run/tables/suggested_events.csv")}
    assert "lasting_changes" not in backtest_events(load, tmp_path, events=events).tables


@pytest.mark.parametrize("effect", ["add,150", "scale,0.8", "set,700"])
def test_an_event_that_did_not_happen_has_not_helped(effect, tmp_path):
    result = backtest_events(LOAD, tmp_path, f"load,2021-03-23,2021-03-27,{effect},,", models=["d1"])
    assert result.tables["events"].helped.tolist() == [False]


def test_an_amount_that_is_too_high_makes_no_later_forecast_negative(tmp_path):
    rows = backtest_events(LOAD, tmp_path, "load,2021-03-22,2021-03-25,add,1200,,").forecasts()
    assert rows[VALUES].min(axis=None) == 0


def test_events_that_are_shorter_than_a_step_are_learned_too(tmp_path):
    load = LOAD.copy()
    rows = []
    for day in ("2021-03-02", "2021-03-17", "2021-04-01"):
        load[during(load, f"{day} 06:00", f"{day} 22:00")] *= 0.2
        rows.append(f"load,{day} 06:00,{day} 22:00,learn,stop,,")
    (row,) = backtest_events(load.resample("D").mean(), tmp_path, *rows).tables["events"].itertuples()
    assert row.earlier_events == 2
    assert row.mae < 0.2 * row.mae_without


def test_intervals_and_chances_outlast_a_long_shutdown(tmp_path):
    load = make_load(110)
    load[during(load, "2021-03-08", "2021-05-10")] = 0
    row = "load,2021-03-08,2021-05-10,set,0,,"
    rows = backtest_events(
        load, tmp_path, row, start="2021-05-08", ratings={"upper": {"load": 1100}}
    ).forecasts()
    assert rows[[*BOUNDS, "p_above"]].notna().all(axis=None)
    assert (rows.loc[during(rows, "2021", "2021-05-10"), [*BOUNDS, "p_above"]] == 0).all(axis=None)
    restart = rows[during(rows, "2021-05-10")]
    assert restart.actual.between(restart.lo_95, restart.hi_95).mean() > 0.85
