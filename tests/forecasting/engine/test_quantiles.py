"""Quantiles and peaks as users get them: stored, scored, exported and published."""

import io

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import mean_pinball_loss

import rollcast
from forecasting.engine.plan import plan_series
from forecasting.engine.prepare import prepare_series
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.report.export import export_to_stream
from forecasting.store.stored_forecasts import open_forecasts
from forecasting.study.schema import Study
from tests.support.synthetic import make_series

PROBABILITIES = [0.025, 0.1, 0.5, 0.9]
COLUMNS = [f"q_{share}" for share in PROBABILITIES]
LOAD = make_series(330, zone="Europe/Lisbon").values
STUDY = {"models": ["d1", "d7"], "intervals": {"quantiles": PROBABILITIES}, "tables": {"rank_by": "pinball"}}


@pytest.fixture(scope="module")
def run():
    return rollcast.backtest(STUDY, LOAD, start="2021-06-01")


def test_the_bounds_are_quantiles_of_the_same_distribution(run):
    rows = run.forecasts()
    assert list(rows)[-8:] == ["lo_80", "hi_80", "lo_95", "hi_95", *COLUMNS]
    assert (np.diff(rows[COLUMNS]) > 0).all()
    np.testing.assert_array_equal(rows[["lo_95", "lo_80", "hi_80"]], rows[["q_0.025", "q_0.1", "q_0.9"]])
    alone = rollcast.backtest(
        {"models": ["d7"], "intervals": {"levels": [], "quantiles": [0.9]}}, LOAD, start="2021-06-01"
    )
    np.testing.assert_array_equal(alone.forecasts()["q_0.9"], rows.hi_80[rows.model == "d7"])
    assert "intervals" not in alone.tables and len(alone.tables["calibration"]) == 4


def test_the_pinball_loss_ranks_and_the_calibration_is_counted(run):
    rows, tables = run.forecasts(["d7"]), run.tables
    loss = np.mean(
        [mean_pinball_loss(rows.actual, rows[f"q_{share}"], alpha=share) for share in PROBABILITIES]
    )
    assert tables["ranking"].set_index("model").loc["d7", ["metric", "score"]].tolist() == [
        "pinball",
        pytest.approx(loss),
    ]
    assert tables["yearly_pinball"].d7.iloc[-1] == pytest.approx(loss)
    assert b"pinball loss" in run.folder.read("tables/notes.txt") and b"Calibration" in run.folder.read(
        "report.html"
    )
    below = tables["calibration"].set_index(["day", "model", "probability"]).below
    assert below["all", "d7", 0.9] == pytest.approx(100 * (rows.actual < rows["q_0.9"]).mean())
    days = tables["day_intervals"].set_index(["day", "model", "level"])
    assert days.scored["holiday", "d7", 80] == 24 * 5
    assert days.scored[:, "d7", 80].sum() == len(rows)


def test_a_fleet_is_ranked_by_it_too():
    load = pd.DataFrame({"a": LOAD, "b": LOAD[::-1].to_numpy()})[:1500]
    run = rollcast.backtest(STUDY, load, column="*")
    assert set(run.tables["ranking"].metric) == {"relative_pinball"}
    assert run.peaks(series="b").series.unique().tolist() == ["b"]


def test_each_whole_day_has_its_peak_and_its_scores(run):
    rows, peaks = run.forecasts(["d7"]), run.peaks(["d7"])
    days = rows.groupby("origin")
    assert peaks.time.tolist() == rows.time[days.forecast.idxmax()].tolist()
    assert peaks.actual_time.tolist() == rows.time[days.actual.idxmax()].tolist()
    assert peaks.actual.tolist() == days.actual.max().tolist()
    assert ((peaks.lo_80 < peaks.peak) & (peaks.peak < peaks.hi_80)).all()
    assert (peaks.hi_95 >= days.hi_95.max().to_numpy()).all()
    scores = run.tables["peaks"].set_index("model").loc["d7"]
    assert scores.mae == pytest.approx((peaks.actual - peaks.peak).abs().mean())
    assert scores.minutes_off == pytest.approx(
        (peaks.time - peaks.actual_time).abs().mean().total_seconds() / 60
    )
    covered = run.tables["peak_intervals"].set_index(["model", "level"]).coverage["d7", 80]
    assert covered == pytest.approx(100 * peaks.actual.between(peaks.lo_80, peaks.hi_80).mean())


@pytest.mark.parametrize(
    ("keys", "days"), [({"horizon": "3d"}, 3), ({"horizon": "2d", "at": "12:00"}, 1), ({"at": "06:00"}, 1)]
)
def test_which_days_have_a_peak(keys, days):
    peaks = rollcast.backtest({"models": ["d7"]} | keys, LOAD, start="2021-10-25", end="2021-11-07").peaks()
    assert peaks.groupby("origin").size().max() == days
    assert (peaks.time - peaks.actual_time).abs().max() < pd.Timedelta("25h")
    assert not peaks.duplicated(["origin", "date"]).any()


def test_a_short_horizon_has_no_peaks():
    with pytest.raises(InputError, match="no peaks"):
        rollcast.backtest({"models": ["d1"], "horizon": "6h"}, LOAD[:600]).peaks()


def test_the_export_has_the_quantiles(run):
    export_to_stream(open_forecasts(run), content := io.BytesIO(), "nixtla", ["d1"])
    table = pd.read_csv(io.BytesIO(content.getvalue()))
    np.testing.assert_allclose(table["d1-q-2.5"], run.forecasts(["d1"])["q_0.025"])


def test_a_night_publishes_what_the_backtest_has(run, tmp_path):
    rows = rollcast.forecast(STUDY, LOAD[:"2021-10-30"], out=tmp_path)
    same = run.forecasts().query("origin == @rows.origin[0]").reset_index(drop=True)
    pd.testing.assert_frame_equal(rows[COLUMNS], same[COLUMNS], check_exact=True)
    assert list(pd.read_csv(tmp_path / "latest.csv"))[-4:] == COLUMNS
    peaks = pd.read_csv(next(tmp_path.glob("issued/*/*/peaks.csv")))
    np.testing.assert_allclose(peaks.hi_95, run.peaks().query("origin == @rows.origin[0]").hi_95)
    assert f"a peak of {peaks.peak[0]:,.0f} on Sunday" in (tmp_path / "nightly.html").read_text()


def test_no_quantile_is_below_zero_unless_the_load_has_been():
    load = pd.Series(np.random.default_rng(0).exponential(size=2000), LOAD.index[:2000])
    lowest = [rollcast.backtest(STUDY, one).forecasts()["q_0.025"].min() for one in (load, load - 0.01)]
    assert lowest[0] == 0 and lowest[1] < -0.5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"intervals": {"quantiles": [50]}}, "quantiles"),
        ({"intervals": {"levels": []}, "tables": {"rank_by": "pinball"}}, "Set intervals.quantiles"),
    ],
)
def test_bad_keys(keys, message):
    with pytest.raises(InputError, match=message):
        rollcast.backtest(keys, LOAD)


def seasons(years=5):
    """Load whose weather lasts for days, and is four times as wild in winter as in summer."""
    days = pd.date_range("2016-01-01", periods=365 * years, freq="D", tz="UTC")
    weather = pd.Series(np.random.default_rng(0).normal(size=len(days))).ewm(halflife=2).mean().to_numpy()
    winter = np.cos(2 * np.pi * days.day_of_year / 365.25)
    return pd.Series(1000 + 200 * winter + (250 + 150 * winter) * weather - 90 * (days.day_of_week > 4), days)


def test_a_month_ahead_takes_its_spread_from_earlier_years_and_sees_nothing_later(monkeypatch):
    study = {"models": ["d7"], "every": "1mo", "horizon": "1mo", "intervals": {"quantiles": [0.1, 0.5, 0.9]}}
    study["data"], load = {"clean": {"screen": False}}, seasons()
    run = rollcast.backtest(study, load, start="2020-01-01")
    widths = run.forecasts().eval("width = hi_80 - lo_80").groupby("origin").width.mean()
    assert widths.iloc[0] > 2 * widths.iloc[6]
    night = rollcast.forecast(study, load[:"2020-05-31"])
    np.testing.assert_array_equal(night.hi_95, run.forecasts().query("origin == @night.origin[0]").hi_95)
    monkeypatch.setattr("forecasting.intervals.earlier_years.MIN_LEAD_DAYS", 99)
    without = rollcast.backtest(study, load, start="2020-01-01")
    assert run.tables["summary"].pinball[0] < 0.9 * without.tables["summary"].pinball[0]


def test_a_long_interval_window_plans_no_origins_before_the_data():
    spec = RunSpec(Study.parse({"models": ["d7"], "intervals": {"window": "10y"}}, "test"))
    plan = plan_series(prepare_series(make_series(60), spec), spec)
    assert len(plan.origins) < 65
