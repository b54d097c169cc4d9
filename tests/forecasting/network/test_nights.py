"""Nightly runs of a hierarchy with ratings."""

import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.guides import find_guide_commands
from tests.support.networks import assert_adds_up, by_series
from tests.support.nights import DAY, TODAY, Site, make_export

PARENTS = {"a": "F1", "b": "F1", "c": "F2", "d": "F2", "e": "F2", "F1": "total", "F2": "total"}
KEYS = 'hierarchy.parents = "tree.csv"\nratings.file = "ratings.csv"'
GUIDE = Path(__file__).parents[3] / "docs/networks.md"


@pytest.fixture
def site(tmp_path, cli, monkeypatch, no_page):
    site = Site(tmp_path, cli, monkeypatch, has_database=True)
    pd.Series(PARENTS, name="parent").rename_axis("series").to_csv(tmp_path / "tree.csv")
    (tmp_path / "ratings.csv").write_text("series,upper,lower\nF1,241,\nF2,999,\na,,90\n")
    site.write_study(KEYS, levels=[80])
    return site


def publish(site, names="abcde", days_later=0):
    """Run the night that is `days_later` than the first, and return what it printed."""
    site.today = TODAY + days_later * DAY
    code, printed = site.forecast(make_export(names, end=site.today, days=30 + days_later))
    assert code == 0, printed
    return printed


def test_the_guide_ends_in_a_night_that_warns_of_a_feeder(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```\w+\n(.*?)^```", GUIDE.read_text(), re.DOTALL | re.MULTILINE)
    for name, text in zip(
        ["make_meters.py", "tree.csv", "ratings.csv", "network.toml"], blocks, strict=False
    ):
        Path(name).write_text(text)
    runpy.run_path("make_meters.py")
    for words in find_guide_commands(GUIDE):
        code, output, errors = cli(*words)
        assert code == 0, errors
    assert re.search(r"F1 has a chance of \d+% of rising above its rating of 890", output)
    assert "F2 has" not in output
    assert "Series at risk" in Path("runs/network/nightly/nightly.html").read_text()


def test_a_night_equals_the_backtest_and_lists_the_likeliest_risk_first(site):
    site.write_study(KEYS, models=["auto"], levels=[80])
    publish(site)
    assert_adds_up(site.latest, PARENTS)
    assert [(risk["series"], risk["limit"]) for risk in site.manifest["at_risk"]] == [
        ("a", "lower"),
        ("F1", "upper"),
    ]

    make_export(end=TODAY + DAY, days=31).to_csv(site.root / "load.csv", index=False)
    rows = rollcast.backtest(site.root / "study.toml", start="2024-09-07", out=site.root / "run").forecasts()
    for column in ("forecast", "base", "hi_80", "p_above", "excess_above"):
        np.testing.assert_allclose(
            by_series(site.latest, column), by_series(rows, column).tail(24), atol=1e-3
        )


def test_a_meter_that_the_export_loses_makes_no_step_until_it_retires(site):
    publish(site)
    printed = publish(site, "abcd", days_later=1)
    assert site.skipped == {"e": "absent"}
    assert "its parents include an estimate" in printed
    assert by_series(site.latest).mean().round(-1).to_dict() == pytest.approx(
        dict.fromkeys("abcd", 100) | {"F1": 200, "F2": 300, "total": 500}
    )

    site.write_study(KEYS + '\nfleet.retired = ["e"]', levels=[80])
    publish(site, "abcd", days_later=1)
    assert_adds_up(site.latest, PARENTS)


def test_a_feeder_whose_meters_are_all_late_is_still_forecast(site):
    site.write_study(KEYS + "\nfleet.max_lost = 0.5", levels=[80])
    export = make_export(days=30)
    assert site.forecast(export[(export.meter > "b") | (export.time < TODAY - 4 * DAY)])[0] == 0
    assert site.skipped == {"a": "late", "b": "late"}
    assert by_series(site.latest).F1.mean() == pytest.approx(200, rel=0.02)


@pytest.mark.parametrize("days_kept", [0, 27])
def test_a_parent_keeps_its_losses_when_its_own_readings_stop_or_vanish(site, days_kept):
    def add_feeder(export):
        feeder = export[export.meter <= "b"].groupby("time", as_index=False).load.sum()
        return feeder.assign(meter="F1", load=(1.2 * feeder.load).round(2))

    export = make_export(days=30)
    assert site.forecast(pd.concat([export, add_feeder(export)]))[0] == 0
    site.today += DAY
    export = make_export(end=site.today, days=31)
    code, printed = site.forecast(pd.concat([export, add_feeder(export).head(24 * days_kept)]))
    assert code == 0
    assert "its children and its usual losses stand in" in printed
    assert by_series(site.latest)[["F1", "total"]].mean().tolist() == pytest.approx([240, 540], rel=0.01)


def test_a_limit_for_part_of_a_day_is_named_with_a_time_at_which_it_holds(site):
    (site.root / "ratings.csv").write_text(
        "series,upper,start,end\na,999,,\na,60,2024-09-10 15:00,2024-09-10 18:00\n"
    )
    publish(site)
    (risk,) = site.manifest["at_risk"]
    assert risk["rating"] == 60
    assert 15 <= pd.Timestamp(risk["time"]).hour < 18


def test_a_series_without_a_chance_yet_is_named(site):
    assert "unknown until a series has a week of errors" in site.forecast(make_export(days=9))[1]


def test_a_revision_never_mixes_the_forecasts_of_two_runs_under_one_top(site):
    site.write_study(KEYS, models=["auto"])
    export = make_export(days=30)
    assert site.forecast(export[(export.meter != "a") | (export.time < TODAY - DAY / 2)])[0] == 0
    assert site.forecast(export[(export.meter != "c") | (export.time < TODAY - DAY / 2)])[0] == 0
    assert_adds_up(site.latest, PARENTS)


def test_an_edited_rating_revises_the_forecast(site):
    publish(site)
    publish(site)
    assert site.manifest["revision"] == 1
    (site.root / "ratings.csv").write_text("series,upper\nF2,100\n")
    publish(site)
    assert site.manifest["revision"] == 2
    assert [risk["series"] for risk in site.manifest["at_risk"]] == ["F2"]


def test_a_folder_and_a_database_from_before_the_hierarchy_keep_their_rows(site):
    site.write_study(levels=[80])
    publish(site)
    before = site.query("SELECT * FROM forecasts")
    site.write_study(KEYS, levels=[80])
    publish(site, days_later=1)

    rows = site.query("SELECT * FROM forecasts")
    pd.testing.assert_frame_equal(rows[list(before)].head(len(before)), before)
    assert_adds_up(site.query("SELECT * FROM forecasts_latest WHERE base IS NOT NULL"), PARENTS)
    assert site.query("SELECT series FROM forecasts_peaks WHERE p_above > 0.2").series.tolist() == ["F1"]
    assert site.query("SELECT * FROM forecasts_hierarchy").set_index("series").parent.to_dict() == PARENTS
    assert site.status()[0] == 0
