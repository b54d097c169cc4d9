"""No lost or cut file, and no short export, moves `latest` back, drops a score or passes as healthy."""

import shutil

import pandas as pd
import pytest

from forecasting.fleet import partitions
from tests.support.nights import DAY, TODAY, make_export

YESTERDAY = ("--origin", f"{TODAY - DAY:%F}")
NEWEST = f"issued/{TODAY:%Y-%m/%F}T0000"


def lose(file):
    file.unlink()


def cut(file):
    file.write_bytes(file.read_bytes()[:-20])


@pytest.fixture
def small_partitions(monkeypatch):
    monkeypatch.setattr(partitions, "MAX_PARTITION_SERIES", 2)


@pytest.mark.parametrize("damage", [lose, cut])
@pytest.mark.parametrize(
    "name",
    [
        "latest.json",
        "latest.csv",
        f"{NEWEST}/issue.json",
        "scores.csv",
        "scores.parquet",
        "scores/_groups.json",
    ],
)
def test_status_reports_it_and_a_run_for_an_earlier_origin_mends_it(site, damage, name):
    site.forecast(make_export("a"), "--since", f"{TODAY - DAY:%F}")
    before = (site.out / name).read_bytes()
    damage(site.out / name)
    assert site.status()[0] == 1
    assert site.forecast(None, *YESTERDAY)[0] == 0
    assert (site.status()[0], site.manifest["path"], (site.out / name).read_bytes()) == (0, NEWEST, before)


@pytest.mark.parametrize("name", ["forecast.csv", "forecast.parquet", "issue.json"])
def test_a_damaged_newest_forecast_is_reported_and_latest_does_not_go_back(site, name):
    site.forecast(make_export("a"))
    before = (site.out / "latest.csv").read_bytes()
    cut(site.out / NEWEST / name)
    lose(site.out / "latest.json")
    site.forecast(None, *YESTERDAY)
    code, said = site.status()
    assert (code, (site.out / "latest.csv").read_bytes()) == (1, before)
    assert "are damaged" in said
    assert (site.forecast()[0], site.status()[0], site.manifest["revision"]) == (0, 0, 2)


def test_a_revision_that_has_lost_its_manifest_does_not_bring_the_one_before_back(site_with_database):
    site = site_with_database
    export = make_export("a")
    site.forecast(export.assign(load=10 * export.load))
    site.forecast(export, "--reissue")
    good = site.latest
    lose(site.out / f"{NEWEST}-r2/issue.json")
    lose(site.out / "latest.json")

    site.forecast(None, *YESTERDAY)
    assert site.latest.equals(good)
    assert site.query("SELECT max(forecast) AS highest FROM forecasts_latest").highest[0] < 200
    assert (site.forecast()[0], site.status()[0], site.manifest["revision"]) == (0, 0, 2)
    assert site.latest.equals(good)


def test_a_forecast_far_in_the_future_ages_no_score_and_deleting_its_folder_undoes_it(site):
    site.forecast(make_export("a"), "--since", f"{TODAY - 2 * DAY:%F}")
    wrong_end = TODAY + 600 * DAY  # This is past the retention of scores, and still before the real present.
    site.forecast(make_export("a", wrong_end))
    assert len(site.scores) == 2
    shutil.rmtree(site.out / f"issued/{wrong_end:%Y-%m}")
    assert site.status()[0] == 1
    assert (site.forecast(make_export("a"))[0], site.status()[0], site.manifest["path"]) == (0, 0, NEWEST)


@pytest.mark.parametrize("loses_copies", [False, True])
def test_scores_are_kept_however_short_the_export_is(site, loses_copies):
    site.write_study(models=["d1"])
    site.forecast(make_export("a", days=20), "--since", f"{TODAY - 4 * DAY:%F}")
    before = site.scores
    if loses_copies:
        shutil.rmtree(site.out / "scores/_recent")
    assert site.forecast(make_export("a", TODAY + DAY, days=2.5))[0] == 0
    assert before.d7_mae.count() == 4
    pd.testing.assert_frame_equal(site.scores[:4], before)
    assert len(site.scores) == 5


def test_a_reading_that_is_corrected_changes_its_score(site):
    site.forecast(make_export("a"), "--since", f"{TODAY - DAY:%F}")
    (bias,) = site.scores.bias
    export = make_export("a")
    site.forecast(export.assign(load=export.load + 1))
    assert site.scores.bias.tolist() == [pytest.approx(bias + 1)]


@pytest.mark.parametrize(
    "lost",
    [
        [],
        ["scores/_groups.json"],
        ["scores.parquet"],
        ["scores/00000.parquet", "scores/00001.parquet"],
        ["scores/_groups.json", "scores/00001.parquet", "scores/_recent/00001.parquet"],
    ],
    ids=str,
)
def test_absent_meters_and_lost_files_drop_no_score(site, small_partitions, lost):
    """The meter "a" joins last, so a partition map that was made afresh would put it in another partition."""
    site.forecast(make_export("bcd", TODAY - 3 * DAY))
    site.forecast(make_export("abcd", TODAY - DAY), "--since", f"{TODAY - 2 * DAY:%F}")
    before = site.scores.set_index(["series", "origin"]).mae
    for name in lost:
        lose(site.out / name)

    site.forecast(make_export("b", days=8))
    assert site.scores.set_index(["series", "origin"]).mae[before.index].equals(before)
    site.forecast(make_export("abcd", days=8))
    assert site.scores.groupby("series").size().to_dict() == {"a": 2, "b": 3, "c": 3, "d": 3}
