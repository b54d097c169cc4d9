import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.fleets import make_wide_fleet
from tests.support.nights import DAY, TODAY, Site, make_export
from tests.support.synthetic import make_series

LOAD = make_series(110).values


def backtest(out, models, load=LOAD, start="2021-02-08", **keys):
    return rollcast.backtest(
        {"models": models, "intervals": {"levels": [80]}} | keys, load, start=start, out=out
    )


def test_two_models_of_a_run_have_the_runs_own_scores_and_test(tmp_path):
    run = backtest(tmp_path, ["d1", "d7"])
    comparison = rollcast.compare(run)
    summary = run.tables["summary"].set_index("model")
    overall = comparison.tables["all"].iloc[0]
    assert [overall.mae_a, overall.mae_b] == pytest.approx(summary.mae[["d1", "d7"]].tolist())
    assert [overall.mape_a, overall.mape_b] == pytest.approx(summary.mape[["d1", "d7"]].tolist())
    assert comparison.change == pytest.approx(100 * (summary.mae.d7 / summary.mae.d1 - 1))
    assert comparison.better == "b"
    assert set(comparison.tables["weekday"].nsmallest(2, "change").weekday) == {"Mon", "Sat"}
    assert rollcast.compare(f"{tmp_path}:d7", f"{tmp_path}:d1").better == "a"


def test_two_runs_are_compared_on_shared_targets_and_their_differences_are_named(tmp_path):
    revised = LOAD.copy()
    revised.iloc[-3:] += 5
    a = backtest(tmp_path / "a", ["d7"])
    b = backtest(tmp_path / "b", ["d7"], revised, start="2021-03-01", gap="2h")
    comparison = rollcast.compare(a, b)
    assert comparison.tables["all"].targets[0] == len(b.forecasts())
    assert comparison.better is None
    text = " ".join(str(comparison).split())
    for finding in (
        "same error",
        'and "2h" in B',
        "data that they read differs",
        "at 3 targets",
        "A has 504",
    ):
        assert finding in text


def test_a_large_series_does_not_decide_for_a_fleet(tmp_path):
    load = make_wide_fleet(3, 40)
    changes = []
    for name, factor in (("plain", 1), ("large", 1000)):
        run = backtest(
            tmp_path / name, ["d1", "d7"], load * [factor, 1, 1], "2021-04-01", data={"column": "*"}
        )
        changes.append(rollcast.compare(run).change)
    assert changes[0] == pytest.approx(changes[1])


def test_a_second_backtest_says_what_it_replaces_and_keeps_it(cli, tmp_path):
    LOAD.rename("load").to_csv(tmp_path / "load.csv")
    out = tmp_path / "run"

    def run(model):
        return cli("backtest", "--data", tmp_path / "load.csv", "--models", model, "--out", out)[2]

    assert "replaced" not in run("d1")
    first = rollcast.Run(out).forecasts()
    assert f"rollcast compare {out}/previous {out}" in " ".join(run("d7").split())
    assert "replaced" not in run("d7")
    pd.testing.assert_frame_equal(rollcast.Run(out / "previous").forecasts(), first)
    code, output, _ = cli("compare", out / "previous", out, "--out", tmp_path / "tables")
    assert code == 0 and "B is better" in output and "more than chance" in " ".join(output.split())
    assert len(pd.read_csv(tmp_path / "tables/comparison_hour.csv")) == 24

    run("d1,d7")
    assert rollcast.Run(out / "previous").record["models"] == ["d7"]


def test_a_users_own_run_named_previous_is_left_alone(tmp_path):
    backtest(tmp_path / "previous", ["d1", "d7"])
    backtest(tmp_path, ["d1"])
    backtest(tmp_path, ["d7"])
    assert rollcast.Run(tmp_path / "previous").record["models"] == ["d1", "d7"]


def test_a_nightly_folder_equals_its_backtest_beyond_the_window_and_exports(cli, tmp_path, monkeypatch):
    site = Site(tmp_path, cli, monkeypatch)
    site.write_study('nightly.window = "2d"', models=("d7", "d1"), levels=[80])
    for days in range(6, -1, -1):
        site.today = TODAY - days * DAY
        assert site.forecast(make_export("ab", site.today, 30 - days))[0] == 0
    run = rollcast.backtest(tmp_path / "study.toml", start="2024-09-04", out=tmp_path / "run")
    comparison = rollcast.compare(run, site.out)
    assert comparison.tables["all"].targets[0] == 2 * 6 * 24
    assert comparison.change == 0
    assert "too early" in str(rollcast.compare(site.out))

    for file_format in ("csv", "nixtla", "xlsx"):
        assert cli("export", site.out, "--format", file_format)[0] == 0
    rows = pd.read_csv(site.out / "forecasts.csv")
    assert len(rows) == 2 * 2 * 7 * 24
    np.testing.assert_allclose(rows.actual.dropna(), run.forecasts().actual)
    assert "d1-hi-80" in pd.read_csv(site.out / "cross_validation.csv")
    assert cli("export", site.out, "--out", f"sqlite:///{tmp_path}/forecasts.db")[0] == 0
    assert len(site.query("SELECT * FROM published")) == len(rows)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["a"], "has only the model d1"),
        (["a", "nothing"], "holds no run"),
        (["a:d2", "a"], "has no model 'd2'"),
        (["a", "b"], "share no forecast"),
        (["a", "other"], "not of the same load"),
        (["a", "daily"], "the same data.step"),
        (["a", "--models", "x,y,z"], "two sides"),
    ],
)
def test_what_cannot_be_compared_is_refused(cli, tmp_path, monkeypatch, words, message):
    monkeypatch.chdir(tmp_path)
    backtest("a", ["d1"], LOAD[:"2021-02-20"])
    backtest("b", ["d1"], start="2021-04-01")
    backtest("other", ["d1"], 3 * LOAD[:"2021-02-20"])
    backtest("daily", ["d1"], LOAD[:"2021-02-20"], data={"step": "1d"})
    code, _, errors = cli("compare", *words)
    assert code == 2 and message in errors
