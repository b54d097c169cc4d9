"""The tables for dashboards, read with the queries of `docs/databases.md`, and the way of a challenger."""

import re
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import RunError
from tests.support.nights import DAY, TODAY, Site, make_export

PAGE = (Path(__file__).parents[3] / "docs/databases.md").read_text()
_, BESIDE_ACTUALS, NIGHTS = (
    query.replace("'grid'", "'study'").replace("'m0'", "'a'").replace("'auto'", "'production'")
    for query in re.findall(r"```sql\n(.*?)```", PAGE, re.DOTALL)
)


@pytest.fixture
def site(tmp_path, cli, monkeypatch):
    site = Site(tmp_path, cli, monkeypatch, has_database=True)
    choose(site, "d7", "d1")
    return site


def choose(site, production, challenger):
    keys = f'model.production.use = "{production}"\nmodel.challenger.use = "{challenger}"'
    site.write_study(keys, ("production", "challenger"), 'unit = "kW"', levels=[80])


def run_night(site, days_later, export=None, *flags):
    site.today = TODAY + days_later * DAY
    return site.forecast(make_export("ab", site.today, 20 + days_later) if export is None else export, *flags)


def test_actuals_stand_beside_forecasts_and_follow_corrections(site):
    for days in range(3):
        assert run_night(site, days)[0] == 0
    export = make_export("ab", TODAY + 3 * DAY, 23)
    export.loc[export.time == TODAY, "load"] += 1
    export.loc[export.time == TODAY + DAY, "load"] = 99999
    assert run_night(site, 3, export)[0] == 0

    rows = site.query(BESIDE_ACTUALS)
    expected = export[(export.meter == "a") & (export.time >= TODAY)].load.replace(99999, np.nan)
    np.testing.assert_allclose(rows.actual, [*expected, *[np.nan] * 24])
    assert set(rows.unit) == {"kW"}
    assert len(site.query("SELECT * FROM forecasts_peaks")) == 4 * 2 * 2
    nights = site.query(NIGHTS)
    assert nights.status.tolist() == ["final"] * 4
    assert nights.mae.notna().tolist() == [True, True, True, False]


def test_each_night_has_its_status_until_a_later_run_mends_it(site):
    run_night(site, 0)
    assert run_night(site, 1, make_export("a", TODAY + DAY, 21))[0] == 1
    assert run_night(site, 2, make_export("ab", TODAY + DAY, 21), "--origin", "now")[0] != 0
    nights = site.query("SELECT * FROM forecasts_nights ORDER BY origin")
    assert nights.status.tolist() == ["final", "incomplete", "failed"]
    assert site.query("SELECT series FROM forecasts_series").series.tolist() == ["a", "b"]
    assert "old" in nights.message[2]
    run_night(site, 2)
    assert site.query(NIGHTS).status.tolist() == ["final", "incomplete", "final"]


def test_tables_that_cannot_be_made_are_a_warning_and_are_caught_up_later(site, monkeypatch):
    def refuse(*_):
        raise RunError("permission denied")

    with monkeypatch.context() as patch:
        patch.setattr("forecasting.live.publishing.database_copy.update_dashboard_tables", refuse)
        for days in range(2):
            code, output = run_night(site, days)
            assert code == 0 and "permission denied" in output
    run_night(site, 2)
    assert site.query(BESIDE_ACTUALS).actual.count() == 48
    assert len(site.query(NIGHTS)) == 3

    with closing(sqlite3.connect(site.root / "forecasts.db")) as connection:
        connection.execute("DROP TABLE forecasts_actuals")
    run_night(site, 2)
    assert site.query(BESIDE_ACTUALS).actual.count() == 48


def test_a_challenger_is_promoted_and_demoted_under_the_same_query(site):
    def production():
        return site.query(BESIDE_ACTUALS).forecast.tail(24).tolist()

    run_night(site, 0)
    first = production()
    challenger = site.latest.query("series == 'a' and model == 'challenger'").forecast.tolist()
    assert first != challenger
    choose(site, "d1", "d7")
    run_night(site, 0)
    assert production() == challenger
    choose(site, "d7", "d1")
    run_night(site, 0)
    assert production() == first
    assert pd.Series(site.query("SELECT revision FROM forecasts_nights").revision).tolist() == [3]
