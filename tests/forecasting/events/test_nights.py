import json
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.events import during, make_load, write_events
from tests.support.guides import find_guide_commands
from tests.support.nights import DAY, TODAY, Site, make_export

GUIDE = Path(__file__).parents[3] / "docs/events.md"
SHUTDOWN = "a,2024-09-10 08:00,2024-09-10 12:00,scale,0.5,2024-09-01,Cleaning"


@pytest.fixture
def site(tmp_path, cli, monkeypatch, no_page):
    site = Site(tmp_path, cli, monkeypatch, has_database=True)
    site.write_study('events.source = "events.csv"')
    return site


def publish(site, *rows, export=None):
    """Run the night with these rows of events, and return what it printed."""
    write_events(site.root, *rows)
    code, printed = site.forecast(make_export("ab", end=site.today, days=20) if export is None else export)
    assert code == 0, printed
    return printed


def test_the_guide_forecasts_a_shutdown_a_connection_and_a_transfer(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"^```\w+\n(.*?)^```", GUIDE.read_text(), re.DOTALL | re.MULTILINE)
    for name, text in zip(["make_load.py", "events.csv", "site.toml"], blocks, strict=False):
        Path(name).write_text(text)
    runpy.run_path("make_load.py")
    for words in find_guide_commands(GUIDE):
        code, output, errors = cli(*words)
        assert code == 0, errors

    assert "learned from 2 earlier events" in " ".join(f"{output} {errors}".split())
    means = pd.read_csv("runs/site/nightly/latest.csv").groupby("series")[["forecast", "adjustment"]].mean()
    np.testing.assert_allclose(means.forecast[["plant", "north", "south"]], [420, 4400, 3100], rtol=0.02)
    np.testing.assert_allclose(means.adjustment[["north", "south"]], [1400, 600])
    assert pd.read_csv("runs/site/tables/events.csv").helped.all()
    assert "Did each adjustment help?" in Path("runs/site/report.html").read_text()
    assert "Of which events" in Path("runs/site/nightly/nightly.html").read_text()


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_night_of_auto_equals_its_backtest_whatever_the_events(tmp_path, no_page):
    load = make_load(60)
    events = write_events(
        tmp_path,
        "load,2021-03-02,2021-03-03,learn,x,,",
        "load,2021-03-10,,add,60,2021-03-25,",
        "load,2021-03-15,2021-03-17,ignore,,2021-03-20,",
        "load,2021-03-24 06:00,2021-03-26,learn,x,2021-03-01,",
        "load,2021-03-25 20:00,2021-03-26,scale,0.8,2021-03-24,",
    )
    study = {"models": ["auto"], "horizon": "2d", "events": events}
    backtest = rollcast.backtest(study, load, start="2021-03-23", end="2021-03-27").forecasts()
    for origin in ("2021-03-24", "2021-03-25"):
        night = rollcast.forecast(study, load[during(load, "2021", origin)])
        columns = ["forecast", "adjustment", "lo_95", "hi_80"]
        np.testing.assert_allclose(
            night[columns], backtest[backtest.origin == night.origin[0]][columns], rtol=1e-9
        )


def test_an_edit_revises_the_forecast_that_it_touches_and_no_other(site):
    publish(site)
    before = site.latest
    printed = publish(site, SHUTDOWN)
    assert "includes the event 'Cleaning'" in printed
    assert site.manifest["revision"] == 2
    is_changed = site.latest.forecast != before.forecast
    assert site.latest[is_changed].series.tolist() == ["a"] * 4
    assert site.query("SELECT count(*) AS n FROM forecasts_latest WHERE adjustment < 0").n.item() == 4

    # Newer readings would change every value, if the forecast were made again.
    export = make_export("ab", days=20).assign(load=lambda rows: rows.load + 1)
    harmless_rows = ["b,2024-09-20,,add,5,,", "b,2024-09-10,,add,5,2024-09-10 07:00,"]
    publish(site, *harmless_rows, SHUTDOWN.replace("Cleaning", "Painting"), export=export)
    assert site.manifest["revision"] == 2


def test_notes_tell_of_rows_that_do_not_count(site):
    rows = [
        "c,2024-09-10,,add,5,,",
        "a,2024-09-10,,add,5,2024-09-10 07:00,",
        "b,2024-09-10,2024-09-11,learn,fair,,",
    ]
    publish(site, *rows, "a,2042-09-10,,add,5,,", "a,2025-09-10,,add,5,,")
    notes = " ".join(site.manifest["notes"])
    assert "The first names 'c'" in notes
    assert "line 3 was issued after this forecast's cutoff" in notes
    assert "has 0 earlier events" in notes
    assert re.search(r"1 row of the events has no effect, because the dates .*line 5", notes)


def test_a_day_that_is_ignored_later_loses_its_score(site):
    for days_later in range(3):
        site.today = TODAY + days_later * DAY
        publish(site)
    assert site.scores.series.tolist() == ["a", "a", "b", "b"]
    publish(site, "a,2024-09-10,2024-09-11,ignore,,2024-09-12 09:00,")
    assert site.scores.series.tolist() == ["a", "b", "b"]


def test_a_night_offers_the_row_that_would_explain_a_change(site):
    export = make_export("ab", days=20)
    export.loc[(export.meter == "a") & (export.time >= "2024-09-06 09:00Z"), "load"] += 300
    publish(site, export=export)
    (row,) = re.findall(r"add this row to the events: `(.*)`", " ".join(site.manifest["notes"]))
    assert re.match(r"a,2024-09-06 09:00,,add,(29|30)\d,", row)
    publish(site, row, export=export)
    assert site.latest.query("series == 'a'").forecast.mean() == pytest.approx(400, abs=5)
    assert "lasting change" not in " ".join(site.manifest["notes"])


def test_a_new_meter_whose_readings_are_all_ignored_is_not_lost(site):
    publish(site, "b,2024-01-01,,ignore,,,Commissioning")
    manifest = json.loads(next(site.root.rglob("latest.json")).read_text())
    assert [(skip["series"], skip["kind"]) for skip in manifest["skipped"]] == [("b", "young")]
