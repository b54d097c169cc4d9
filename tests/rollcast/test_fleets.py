"""Many series from end to end: no odd one stops the rest, and none depends on the others."""

import json

import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.fleets import ZONE, force_slicing, make_wide_fleet, to_long_table

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

WIDE = make_wide_fleet(8, 45)[:"2021-04-22"]
NAIVE = {"models": ["d1", "d7"]}
PACED = {"models": ["paced"], "model": {"paced": {"use": "tests.support.paced_model:Paced", "window": "14d"}}}


def odd_fleet():
    load = WIDE.m0
    odd = {
        "young": load[-72:],
        "unborn": load[-5:],
        "late": load[:-9],
        "too late": load[:-96],
        "ended": load[:-480],
    }
    return to_long_table(WIDE.assign(**odd, **{"one reading": load[-1:]}))


def latest(out):
    return json.loads((out / "latest.json").read_text())


@pytest.mark.parametrize("is_sliced", [False, True])
def test_a_night_leaves_odd_series_out_names_them_and_marks_the_new_and_the_late(
    tmp_path, monkeypatch, is_sliced
):
    if is_sliced:
        force_slicing(monkeypatch)
    study = {
        "models": ["auto", "d7"],
        "intervals": {"levels": []},
        "model": {"auto": {"of": ["auto-recent"]}},
    }
    with pytest.warns(RuntimeWarning, match="Left out 4 series"):
        rows = rollcast.forecast(study, odd_fleet(), out=tmp_path)
    issue = latest(tmp_path)
    assert list(rows.series.unique()) == [*WIDE, "young", "late"] and rows.forecast.notna().all()
    assert {one["series"]: one["kind"] for one in issue["skipped"]} == {
        "one reading": "unreadable",
        "too late": "late",
        "ended": "ended",
        "unborn": "young",
    }
    assert (issue["late"], issue["missing"], issue["provisional"]) == (["late"], [], True)
    assert {"series": "young", "model": "auto", "kind": "young_series"} in issue["marked"]
    assert set(rows.model[rows.series == "young"]) == {"auto"}


def test_a_backtest_starts_each_series_when_it_can_and_names_the_rest():
    run = rollcast.backtest(NAIVE, odd_fleet(), start="2021-04-15")
    assert run.tables["skipped"].set_index("series").kind.to_dict() == {
        "one reading": "unreadable",
        "ended": "ended",
        "unborn": "young",
    }
    young = run.forecasts(series=["young"]).dropna(subset="forecast")
    assert (set(young.model), young.origin.nunique(), run.record["fits_failed"]) == ({"d1"}, 2, 0)


def test_the_run_fails_past_the_settable_share_but_the_rest_still_goes_out(tmp_path, cli):
    odd_fleet().to_parquet(tmp_path / "load.parquet")
    (study := tmp_path / "s.toml").write_text(
        'models = ["d1"]\ndata.source = "load.parquet"\nfleet.max_lost = 0.05'
    )
    for command, file in (("forecast", "latest.csv"), ("backtest", "tables/skipped.csv")):
        code, out, error = cli(command, study, "--out", tmp_path / command)
        assert (code, "fleet.max_lost allows 5%" in error, "Left out" in out) == (1, True, True), error
        assert (tmp_path / command / file).exists()


def test_ended_series_never_fail_a_night_but_a_source_that_is_late_as_a_whole_does():
    wide = WIDE.copy()
    wide.iloc[-300:, 1:] = np.nan
    assert set(rollcast.forecast(NAIVE, to_long_table(wide)).series) == {"m0"}
    with pytest.raises(rollcast.RunError, match="too old"):
        rollcast.forecast(NAIVE, to_long_table(WIDE[:-9]), origin="2021-04-23")


def test_one_meter_whose_clock_runs_ahead_does_not_move_the_origin():
    wide = make_wide_fleet(12, 25)
    wide.iloc[-120:, 1:] = np.nan
    rows = rollcast.forecast(NAIVE, to_long_table(wide))
    assert (rows.series.nunique(), f"{rows.origin[0]:%F}") == (12, "2021-03-31")


def test_a_fleets_forecasts_are_those_of_its_series_alone_whatever_the_partitions(monkeypatch):
    study, wide = {"models": ["auto", "d1"]}, WIDE.iloc[-24 * 24 :, :3].assign(young=WIDE.m5[-24 * 12 :])
    whole = rollcast.backtest(study, wide, column="*", start="2021-04-20").forecasts()
    night = rollcast.forecast(study, wide, column="*", origin="2021-04-22")
    pd.testing.assert_frame_equal(
        night,
        whole[whole.origin == night.origin[0]].drop(columns="actual").reset_index(drop=True),
        check_exact=True,
    )
    for name in ("m1", "young"):
        alone = rollcast.backtest(study, wide[name], start="2021-04-20").forecasts()
        pd.testing.assert_frame_equal(
            alone, whole[whole.series == name].reset_index(drop=True), check_exact=True
        )
    force_slicing(monkeypatch, 1000, 3)
    monkeypatch.setattr("rollcast.on_demand.OnDemandExecutor.max_unannounced_seconds", lambda *_: 0.5)
    sliced = rollcast.backtest(study, wide, column="*", start="2021-04-20").forecasts()
    pd.testing.assert_frame_equal(sliced, whole, check_exact=True)


def test_a_new_series_beats_both_benchmarks_and_ignores_a_spike():
    load, study = WIDE.m0[:480], {"models": ["auto", "d1", "d7"]}
    errors = rollcast.backtest(study, load, start="2021-03-18").tables["summary"].set_index("model").mae
    assert errors["auto"] < min(errors["d1"], errors["d7"])
    spiked = load[:48].mask(load.index[:48] == load.index[47], load * 50)
    assert rollcast.forecast({"models": ["auto"]}, spiked).forecast.max() < 1.2 * load.max()


def test_adding_removing_or_revising_a_series_recomputes_no_other(tmp_path, monkeypatch):
    force_slicing(monkeypatch, partition=3)

    def fits(wide, day):
        rows = rollcast.forecast(
            PACED, to_long_table(wide[wide.index < pd.Timestamp(day, tz=ZONE)]), out=tmp_path
        )
        return latest(tmp_path)["fits"], rows

    first = fits(WIDE.iloc[:, 1:], "2021-04-19")[0] // 7
    assert fits(WIDE.iloc[:, 2:], "2021-04-20")[0] == 6
    assert fits(WIDE, "2021-04-21")[0] == 6 + 2 + (first + 2)
    revised = WIDE.copy()
    revised.loc["2021-04-19 12:00", "m3"] += 9
    count, rows = fits(revised, "2021-04-22")
    assert count == 8 + 2, "and the two origins that read the revised value"
    pd.testing.assert_frame_equal(
        rows, rollcast.forecast(PACED, to_long_table(revised[:"2021-04-21"])), check_exact=True
    )
    assert len([file for file in tmp_path.rglob("*") if file.parent.parent.name == "chunks"]) <= 3 * 6
    scores = pd.read_parquet(tmp_path / "scores")
    assert scores.groupby("series").size().to_dict() == {"m0": 1, "m1": 2} | dict.fromkeys(
        WIDE.columns[2:], 3
    )
    assert len(pd.read_csv(tmp_path / "scores.csv")) == len(scores)


def test_each_series_is_forecast_from_its_own_midnight(tmp_path):
    study = NAIVE | {"data": {"timezone": ZONE, "timezones": {"m1": "America/New_York"}}}
    for day in ("2021-04-20", "2021-04-21"):
        rows = rollcast.forecast(study, WIDE.iloc[:, :2], column="*", origin=day, out=tmp_path)
    origins = rows.groupby("series").origin.first()
    assert list(origins) == [pd.Timestamp("2021-04-21", tz=zone) for zone in (ZONE, "America/New_York")]
    assert (pd.read_parquet(tmp_path / "scores.parquet").points == 24).all()
    run = rollcast.backtest(study, WIDE.iloc[:, :2], column="*", start="2021-04-21", end="2021-04-21")
    assert list(run.forecasts().forecast) == list(rows.forecast)
    assert str(run.forecasts(series=["m1"]).time.dt.tz) == "America/New_York"


def test_any_series_can_be_plotted_and_the_terminal_stays_short(tmp_path, cli):
    to_long_table(make_wide_fleet(40, 12)).to_parquet(data := tmp_path / "load.parquet")
    for command, page in (("backtest", "report.html"), ("forecast", "nightly.html")):
        code, out, _ = cli(command, "--data", data, "--models", "d1,d7", "--out", tmp_path / command)
        assert (code, len(out.splitlines()) < 30) == (0, True)
        before = (tmp_path / command / page).read_text()
        assert cli("report", tmp_path / command, "--series", "m17")[0] == 0
        assert before.count('<option value="m') == 40
        after = (tmp_path / command / page).read_text()
        assert after.count('<option value="m') == 40 and '"chosen-series">m17<' in after
        code, _, error = cli("report", tmp_path / command, "--series", "m170")
        assert (code, "Did you mean 'm17'" in error) == (2, True)


def test_a_night_and_its_status_name_a_stopped_meter_and_what_a_new_one_lacks(cli, tmp_path):
    load = make_wide_fleet(8, 125)[:"2021-04-24"].assign(
        young=lambda wide: wide.m0[-72:], stopped=lambda wide: wide.m0[:-96]
    )
    to_long_table(load).to_parquet(tmp_path / "meters.parquet")
    words = [
        "--data",
        tmp_path / "meters.parquet",
        "--timezone",
        ZONE,
        "--models",
        "d1",
        "--out",
        tmp_path / "out",
    ]
    assert cli("forecast", *words)[0] == 0
    left_out, holiday, intervals = latest(tmp_path / "out")["notes"]
    assert "'stopped' ends at 2021-04-2" in left_out
    # 25 April is a holiday in Portugal, and the others have seen Easter.
    assert holiday.endswith(
        "none to learn from, so the load may lie far outside the intervals (series 'young')."
    )
    assert "no intervals yet for d1" in intervals and intervals.endswith("(series 'young').")
    assert f"- {left_out}" in cli("status", *words)[1]
