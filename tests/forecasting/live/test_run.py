import json
import shutil

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.engine.pipeline import estimate_work
from forecasting.errors import InputError, RunError
from forecasting.execution.executor import SerialExecutor
from forecasting.live import retrain
from forecasting.live.night import open_night
from forecasting.live.request import request_night, to_live_study
from forecasting.live.run import run_night
from forecasting.live.summary import format_night_summary
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.study.loading import load_study
from tests.support.paced_model import Scaled
from tests.support.synthetic import make_series

ZONE = "Europe/Lisbon"
PACED = {"use": "tests.support.paced_model:Paced", "window": "14d", "cost": 0.01}
STUDY = {
    "name": "town",
    "data": {"timezone": ZONE},
    "models": ["both", "paced", "monthly"],
    "model": {
        "paced": PACED,
        "monthly": PACED | {"refit": "1mo", "seed": 1},
        "both": {"use": "combination", "of": ["paced", "monthly", "d7"]},
    },
    "intervals": {"window": "20d"},
}
LOAD = make_series(320, zone=ZONE).values.rename("load")


def until(end, load=LOAD):
    return load[load.index < pd.Timestamp(end, tz=ZONE)]


def prepare(out, data, origin=None, since=None, reissue=False, now=None, **study):
    settings = load_study(STUDY | study, has_frame=True)
    return request_night(settings, Folder(out), origin, since, reissue=reissue, now=now, frame=data)


def night(*args, **kwargs):
    return run_night(prepare(*args, **kwargs), SerialExecutor())


def latest(out):
    return json.loads((out / "latest.json").read_text())


def published(out):
    return {file: file.read_bytes() for file in (*out.glob("latest.*"), *out.glob("issued/*/*/*"))}


@pytest.mark.parametrize(("first", "gap", "hours"), [("2021-03-15", "0h", 23), ("2021-10-15", "10h", 25)])
def test_thirty_nights_across_a_clock_change_publish_what_a_backtest_gives(
    tmp_path, no_page, first, gap, hours
):
    days, fits = pd.date_range(first, periods=30), []
    for day in days:
        cutoff = day - pd.Timedelta(gap)
        now = (cutoff + pd.Timedelta("30min")).tz_localize(ZONE)
        fits.append(night(tmp_path, until(cutoff), "now", now=now, gap=gap).fit_count)
    issued = pd.concat(map(pd.read_parquet, tmp_path.glob("issued/*/*/forecast.parquet")))
    backtest = rollcast.backtest(STUDY | {"gap": gap}, LOAD, start=days[0], end=days[-1]).forecasts()

    def in_order(rows):
        return rows.sort_values(["model", "time"], ignore_index=True)

    pd.testing.assert_frame_equal(
        in_order(issued), in_order(backtest).drop(columns="actual"), check_exact=True
    )
    assert issued.notna().all(axis=None), "intervals too, from the first night"
    assert set(issued.groupby(["model", "origin"]).size()) == {24, hours}
    assert fits[1:] == [2 if day.day == 1 else 1 for day in days[1:]], "only what is due is fitted"

    scores = pd.read_parquet(tmp_path / "scores.parquet").set_index(["model", "origin"])
    errors = (100 * (1 - backtest.forecast / backtest.actual).abs()).groupby(
        [backtest.model, backtest.origin]
    )
    whole = scores[scores.points >= 23]
    assert len(whole) >= 3 * 28
    np.testing.assert_allclose(whole.mape, errors.mean()[whole.index])
    assert len(list(tmp_path.glob("work/chunks/*/*"))) <= 7
    assert sum(file.stat().st_size for file in tmp_path.glob("work/chunks/*/*")) < 500_000, (
        "old work is dropped"
    )


def test_a_revised_value_refits_only_the_chunks_that_read_it(tmp_path):
    def run(load):
        study = STUDY | {
            "models": ["paced"],
            "model": {"paced": PACED | {"cost": 0.1}},
            "intervals": {"levels": []},
        }
        record = rollcast.backtest(study, load, start="2021-03-01", out=tmp_path).record
        return record["chunks_computed"], record["fits"]

    assert run(until("2021-07-10")) == (5, 131)
    assert run(until("2021-07-11")) == (1, 10)
    revised = until("2021-07-11").copy()
    revised["2021-04-05 12:00"] += 50
    assert run(revised) == (1, 30)


def test_a_repeat_publishes_nothing_even_if_the_data_was_revised(tmp_path):
    first = night(tmp_path, until("2021-03-01"))
    before = published(tmp_path)
    again = night(tmp_path, until("2021-03-01") * 1.1)
    assert (again.is_new, again.fit_count, published(tmp_path)) == (False, 0, before)
    assert again.forecast.equals(first.forecast)
    assert "The data has changed since" in " ".join(format_night_summary(again).split())
    assert "town" in (tmp_path / "nightly.html").read_text()


@pytest.mark.parametrize("change", [{"reissue": True}, {"models": ["d1"]}])
def test_a_reissue_or_other_models_make_a_revision_and_keep_the_first(tmp_path, no_page, change):
    first = night(tmp_path, until("2021-03-01"))
    second = night(tmp_path, until("2021-03-01") * 1.1, **change)
    assert latest(tmp_path)["path"] == second.manifest.path == f"{first.manifest.path}-r2"
    assert second.night.archive.forecast(first.manifest).equals(first.forecast)


def test_old_data_fails_and_leaves_the_last_forecast(tmp_path, no_page):
    night(tmp_path, until("2021-03-01"))
    before = published(tmp_path)
    with pytest.raises(
        RunError,
        match=r"too old.*ends at 2021-03-01 17:00, 7 h before.*from 2021-03-01 00:00 remains the latest",
    ):
        night(tmp_path, until("2021-03-01 17:00"), "2021-03-02")
    assert published(tmp_path) == before

    manifest = night(tmp_path, until("2021-03-01 18:00"), "2021-03-02").manifest
    assert "filled" in manifest.notes[0]
    assert not manifest.provisional
    assert latest(tmp_path)["origin"] == "2021-03-02T00:00:00+00:00"


def test_one_of_two_series_that_lags_the_other_is_named_and_fails_the_run(tmp_path):
    data = pd.DataFrame({"north": until("2021-03-01 10:00"), "south": until("2021-02-25")})
    with pytest.raises(RunError, match=r"1 of 2 series was lost.*'south' ends at 2021-02-25"):
        rollcast.forecast(STUDY, data, column="*", out=tmp_path)
    assert set(pd.read_csv(tmp_path / "latest.csv").series) == {"north"}


def test_a_trial_at_noon_does_not_stand_in_the_way_of_the_nights_forecast(tmp_path, no_page):
    trial = night(tmp_path, until("2021-03-01 12:00")).manifest
    proper = night(tmp_path, until("2021-03-02"), "2021-03-02").manifest
    assert (trial.origin, trial.provisional) == (proper.origin, True)
    assert (proper.revision, proper.provisional, proper.notes) == (2, False, [])


def test_data_that_runs_just_past_midnight_leads_to_the_forecast_that_is_due(tmp_path, no_page):
    def text(origin):
        study, now = load_study(STUDY, has_frame=True), pd.Timestamp("2021-03-01 04:00Z")
        request = request_night(study, Folder(tmp_path), origin, now=now, frame=until("2021-03-01 01:00"))
        return " ".join(format_night_summary(run_night(request, SerialExecutor())).split())

    due, early = text("now"), text(None)
    assert "The newest readings are missing" in early
    assert "from 2021-03-01 00:00, add --origin now" in early
    assert not any(words in due for words in ("are missing", "--origin", "provisional"))


def test_a_backfill_publishes_the_missed_nights_and_never_moves_latest_back(tmp_path, no_page):
    for day in ("2021-03-01", "2021-03-06"):
        night(tmp_path, until(day))
    before = published(tmp_path)
    filled = night(tmp_path, until("2021-03-06"), "2021-03-04", since="2021-03-01")
    assert [origin.day for origin in filled.published_origins] == [2, 3, 4]
    assert not filled.is_latest
    assert before.items() <= published(tmp_path).items()
    assert filled.forecast.equals(night(tmp_path / "on-time", until("2021-03-04")).forecast)


@pytest.mark.parametrize(
    "name", ["forecast.csv", "issue.json", "latest.csv", "latest.json", "scores.parquet"]
)
def test_a_run_that_dies_at_any_write_leaves_latest_whole_and_a_rerun_ends_it(
    tmp_path, monkeypatch, no_page, name
):
    night(tmp_path, until("2021-03-01"), models=["d1"])
    write = Folder.write

    def failing(folder, path, content):
        if path.endswith(name):
            raise RunError("no space left")
        write(folder, path, content)

    with monkeypatch.context() as patch, pytest.raises(RunError, match="no space"):
        patch.setattr(Folder, "write", failing)
        night(tmp_path, until("2021-03-02"), models=["d1"])
    archive = ForecastArchive(Folder(tmp_path))
    assert archive.is_intact(archive.latest())

    manifest = night(tmp_path, until("2021-03-02"), models=["d1"]).manifest
    assert (archive.latest(), manifest.revision) == (manifest, 1)
    assert (tmp_path / "latest.csv").read_bytes() == (tmp_path / manifest.path / "forecast.csv").read_bytes()
    assert len(pd.read_parquet(tmp_path / "scores.parquet")) == 1


def test_a_damaged_forecast_is_not_scored_and_is_published_again_on_request(tmp_path, no_page, caplog):
    first = night(tmp_path, until("2021-03-01"))
    (tmp_path / first.manifest.path / "forecast.parquet").write_bytes(b"PAR1")
    shutil.rmtree(tmp_path / "scores")
    assert night(tmp_path, until("2021-03-02")).current_scores.empty
    assert "is damaged" in caplog.text
    assert night(tmp_path, until("2021-03-02"), "2021-03-01").forecast.equals(first.forecast)


def test_an_input_that_is_missing_ahead_gets_a_note(tmp_path, no_page):
    data = pd.DataFrame({"load": until("2021-03-01"), "operator": until("2021-03-01 20:00") + 5})
    study = STUDY | {
        "data": {"timezone": ZONE, "column": "load", "inputs": {"operator": {"availability": "ahead"}}},
        "models": ["d1", "given"],
        "model": {"given": {"input": "operator"}},
    }
    result = run_night(
        request_night(load_study(study, has_frame=True), Folder(tmp_path), frame=data), SerialExecutor()
    )
    assert "'operator' has no value for 4 of the 24 steps" in result.manifest.notes[0]
    assert (result.manifest.missing, result.manifest.provisional) == (["given"], True)
    with pytest.raises(RunError, match=r"was published, but .* given"):
        result.require_complete_forecast()


def test_nothing_is_published_when_every_model_fails(tmp_path):
    with pytest.raises(RunError, match=r"nothing was published.*no luck"):
        night(tmp_path, until("2021-03-01"), models=["paced"], model={"paced": PACED | {"fails": True}})
    assert not published(tmp_path)


def test_twins_and_sweeps_are_dropped_but_a_named_twin_is_refused():
    study = load_study({"models": ["rbfn", "rbfn-lookahead"]}, has_frame=True)
    live = to_live_study(study)
    assert (live.models, live.sweeps) == (("rbfn",), False)
    with pytest.raises(InputError, match="rbfn-lookahead can't forecast live"):
        to_live_study(study, study.models)


def test_a_gap_of_years_is_refused_before_it_can_hide_all_other_forecasts(tmp_path):
    with pytest.raises(InputError, match=r"gap = '24mo'.*at most a year"):
        night(tmp_path, until("2021-03-01"), gap="2y")


def test_a_biased_model_goes_over_an_alert_limit(tmp_path, no_page):
    rising = LOAD * 1.02 ** (np.arange(len(LOAD)) / 24)
    limits = {"max_tracking_signal": 8, "max_mape": 50}
    result = night(tmp_path, until("2021-03-11", rising), since="2021-03-01", models=["d7"], nightly=limits)
    assert list(pd.read_parquet(tmp_path / "scores.parquet").breach) == [False] * 8 + [True] * 2
    assert "d7 on 'load' is past an alert limit: its forecasts are persistently too low" in " ".join(
        format_night_summary(result).split()
    )


def test_the_retrain_spares_the_night_its_fits_and_backtests_what_the_history_allows(tmp_path, no_page):
    prepared = prepare(tmp_path, until("2021-04-01"))
    statistics, backtest = retrain.run_retrain(prepared, SerialExecutor())
    assert statistics.fit_count > 0
    assert not published(tmp_path)
    assert night(tmp_path, until("2021-04-01")).fit_count == 0
    assert (str(backtest.start), str(backtest.end)) == ("2021-03-04", "2021-03-31")


def test_a_stored_fit_does_not_count_as_work_left(tmp_path, no_page):
    expensive = {"models": ["monthly"], "model": {"monthly": PACED | {"refit": "1mo", "cost": 600}}}
    night(tmp_path, until("2021-03-01"), **expensive)
    with open_night(prepare(tmp_path, until("2021-03-02"), **expensive), SerialExecutor()) as tonight:
        (origin,) = tonight.origins
        work = estimate_work(tonight.make_spec(origin), tonight.fleet, tonight.open_cache(origin))
    assert (work.chunks_left, work.fits_left) == (1, 0)
    assert work.seconds_left < 1


@pytest.mark.parametrize("refit", ["12mo", "3mo", "28d", "7d"])
def test_a_night_computes_only_its_own_origin_when_its_warm_up_enters_a_new_month(
    tmp_path, monkeypatch, no_page, refit
):
    """The intervals read 142 days, so the oldest that they need moves from 31 May to 1 June on 21 October."""
    origins, forecast = [], Scaled.forecast

    def logging_forecast(fitted, history, ahead):
        origins.append(history.clock.label(history.origin))
        return forecast(fitted, history, ahead)

    study = {"models": ["paced"], "model": {"paced": PACED | {"refit": refit}}, "intervals": {}}
    night(tmp_path, until("2021-10-19"), **study)
    monkeypatch.setattr(Scaled, "forecast", logging_forecast)
    days = ["2021-10-20", "2021-10-21", "2021-10-22"]
    results = [night(tmp_path, until(day), **study) for day in days]
    assert origins == days
    assert [result.fit_count for result in results] == [0, 0, 0]
    assert results[-1].forecast.equals(night(tmp_path / "anew", until(days[-1]), **study).forecast)


@pytest.mark.parametrize(("refit", "has_note"), [("1mo", True), ("always", False)])
def test_a_fit_that_should_last_but_can_not_be_stored_gets_a_note(tmp_path, no_page, refit, has_note):
    ridge = {"use": "sklearn", "estimator": "sklearn.linear_model:Ridge", "refit": refit}
    study = {"models": ["ridge", "monthly"], "model": STUDY["model"] | {"ridge": ridge}}
    for day in ("2021-03-02", "2021-03-03"):
        result = night(tmp_path, until(day), **study, intervals={"levels": []})
        notes = [
            note for note in result.manifest.notes if note.startswith("The fit of ridge can't be stored")
        ]
        assert len(notes) == len(result.manifest.notes) == has_note
    assert (result.fit_count, result.manifest.provisional) == (1, False)


def test_a_temporary_folder_gets_no_note_on_fits_that_can_not_be_stored(recwarn):
    ridge = {"use": "sklearn", "estimator": "sklearn.linear_model:Ridge", "refit": "1mo"}
    study = {"models": ["ridge"], "model": {"ridge": ridge}, "intervals": {"levels": []}}
    assert rollcast.forecast(study, make_series(70).values).forecast.notna().all()
    assert not [warning for warning in recwarn if "stored" in str(warning.message)]


def test_a_later_releases_pointer_and_a_strangers_are_left_alone(tmp_path):
    for content, message in (
        ('{"format_version": 99}', "Upgrade rollcast"),
        ('{"a": 1}', "is not rollcast's"),
    ):
        (tmp_path / "latest.json").write_text(content)
        with pytest.raises(InputError, match=message):
            night(tmp_path, until("2021-03-01"))
        assert published(tmp_path) == {tmp_path / "latest.json": content.encode()}
