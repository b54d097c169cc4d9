"""The pages of nights and of explanations, in a browser."""

import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.fleets import ZONE, make_wide_fleet, to_long_table
from tests.support.results import HOSTILE
from tests.support.synthetic import make_series

pytestmark = [pytest.mark.processes, pytest.mark.filterwarnings("ignore::RuntimeWarning")]


def run_nights(study, data, out, first, last):
    for origin in pd.date_range(first, last):
        rows = rollcast.forecast(study, data, origin=origin, out=out)
    return rows


def shown(page, title):
    """Return the view that the panel with this title shows."""
    return page.locator(".panel", has=page.locator("h3", has_text=title)).locator(".view:not([hidden])")


def traces(page, title):
    chart = shown(page, title).locator(".plot")
    chart.scroll_into_view_if_needed()
    chart.locator(".trace").first.wait_for(state="attached")
    return {
        trace["name"]: trace["y"]
        for trace in chart.evaluate("node => node.data.map(({name, y}) => ({name, y}))")
    }


def tiles(page):
    return dict(
        zip(
            page.locator(".tile span").all_inner_texts(),
            page.locator(".tile b").all_inner_texts(),
            strict=True,
        )
    )


@pytest.fixture(scope="module")
def troubled(tmp_path_factory):
    """The folder of a fleet in which m0 is at risk, m1 is in breach, and one series is skipped."""
    out = tmp_path_factory.mktemp("troubled")
    wide = make_wide_fleet(6, 45).rename(columns={"m2": HOSTILE[0]})
    wide["m1"] *= 1 + 0.1 * np.sin(np.arange(len(wide)) / 19)
    wide["m5"] = wide.m5[:"2021-03-30"]
    table = to_long_table(wide)
    table["temperature"] = 10 + table.time.dt.hour / 3
    study = {
        "models": ["d7", "d1"],
        "data": {
            "timezone": ZONE,
            "unit": "kW",
            "column": "load",
            "inputs": {"temperature": {"availability": "ahead"}},
        },
        "intervals": {"quantiles": [0.1, 0.9]},
        "ratings": {"upper": {"m0": round(wide.m0.quantile(0.9))}},
        "nightly": {"max_mape": 6, "window": "14d"},
    }
    run_nights(study, table, out, "2021-04-12", "2021-04-21")
    return out


@pytest.mark.parametrize("width", [1200, 390])
def test_a_night_opens_on_its_risk_and_its_load(show, troubled, width):
    page = show((troubled / "nightly.html").read_bytes(), width)
    assert page.inner_text(".conclusion").startswith("m0 has a chance of")
    assert {"At risk", "Skipped", "Past an alert limit"} <= set(tiles(page))
    assert "0" not in tiles(page).values()
    assert "Issued" in page.inner_text(".conditions")
    assert page.locator("section h3").first.inner_text() == "Forecast load: m0"
    assert {"P10", "P90", "Upper rating", "d7"} <= set(traces(page, "Forecast load"))
    assert shown(page, "Forecast load").locator(".ytitle").text_content() == "kW"
    assert traces(page, "Expected temperature")["temperature"][3] == 11
    assert "last 14 days. A breach is a rolling MAPE over 6%" in page.inner_text("#accuracy")
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_one_choice_of_series_holds_and_a_label_has_one_figure(show, troubled):
    page = show((troubled / "nightly.html").read_bytes())
    page.locator(".series-table").get_by_role("button", name="m1", exact=True).click()
    rows = pd.read_csv(troubled / "latest.csv").query("series == 'm1' and model == 'd7'")
    assert set(page.locator(".chosen-series").all_text_contents()) == {"m1"}
    assert traces(page, "Forecast load")["d7"] == pytest.approx(rows.forecast.tolist())
    first_value = shown(page, "Forecast values").locator("td").first.text_content()
    assert float(first_value) == pytest.approx(rows.forecast.iloc[0], abs=0.06)
    assert "breach" in shown(page, "Latest scores").inner_text()

    peaks = pd.read_csv(max(troubled.glob("issued/*/*/peaks.csv"))).query("series == 'm1' and model == 'd7'")
    (peak,) = peaks.peak
    assert peak >= rows.forecast.max()
    assert f"{peak:.1f} kW" in shown(page, "Forecast load").inner_text()
    assert f"{peak:.2f}" in page.locator(".series-table tr", has_text="m1").inner_text()


def test_the_count_of_series_worse_than_d7_agrees_with_the_table(show, tmp_path):
    run_nights(
        {"models": ["d1"], "data": {"column": "*"}},
        make_wide_fleet(4, 30),
        tmp_path,
        "2021-04-02",
        "2021-04-06",
    )
    ratios = pd.read_csv(tmp_path / "scores.csv").groupby("series").vs_d7.last()
    assert tiles(show((tmp_path / "nightly.html").read_bytes()))["Worse than d7"] == str((ratios > 1).sum())


def test_switching_a_model_keeps_the_zoom(show, troubled):
    page = show((troubled / "nightly.html").read_bytes())
    traces(page, "Forecast load")
    chart = shown(page, "Forecast load").locator(".plot")
    chart.hover(position={"x": 400, "y": 150})
    page.mouse.down()
    page.mouse.move(chart.bounding_box()["x"] + 600, chart.bounding_box()["y"] + 150, steps=3)
    page.mouse.up()
    page.wait_for_timeout(500)
    zoom = chart.evaluate("node => node.layout.xaxis.range")
    assert zoom[0] > "2021-04-21 03"
    shown(page, "Forecast load").get_by_role("button", name="d1").click()
    assert "d1" not in traces(page, "Forecast load")
    assert chart.evaluate("node => node.layout.xaxis.range") == zoom


def test_net_load_on_a_day_of_25_hours_leads_with_no_percentage(show, tmp_path):
    load = make_series(days=32, start="2021-10-01", zone="Europe/London").values
    run_nights({"models": ["d1"]}, load - load.mean(), tmp_path, "2021-10-28", "2021-10-31")
    page = show((tmp_path / "nightly.html").read_bytes(), width=390)
    assert "%" not in tiles(page)["Recent error"]
    assert "MAPE" not in shown(page, "Latest scores").inner_text()
    times = shown(page, "Forecast values").locator("tbody th").all_text_contents()
    assert len(set(times)) == len(traces(page, "Forecast load")["d1"]) == 25


def test_a_fleet_of_200_is_all_plotted_and_a_larger_one_is_a_command_away(show, cli, tmp_path, monkeypatch):
    rollcast.forecast({"models": ["d7"], "data": {"column": "*"}}, make_wide_fleet(200, 9), out=tmp_path)
    page = show((tmp_path / "nightly.html").read_bytes())
    assert page.locator("#series option").count() == 200
    page.select_option("#series", "m0")
    assert len(traces(page, "Forecast load")["d7"]) == 24

    monkeypatch.setattr("forecasting.report.attention._MAX_PLOTTED_SERIES", 20)
    cli("report", tmp_path)
    page = show((tmp_path / "nightly.html").read_bytes())
    page.fill("[name=search]", "m0")
    page.get_by_role("button", name="m0", exact=True).click()
    assert cli(*page.inner_text(".series-table code").split()[1:])[0] == 0
    page = show((tmp_path / "nightly.html").read_bytes())
    assert page.locator("section h3").first.inner_text() == "Forecast load: m0"
    assert page.locator("#series option").count() == 20


@pytest.mark.parametrize("width", [1200, 390])
def test_an_explanations_bars_are_its_parts(show, cli, tmp_path, width):
    assert cli("explain", "sample", "--origin", "2014-12-25", "--out", tmp_path / "why")[0] == 0
    page = show(next((tmp_path / "why").glob("*.html")).read_bytes(), width)
    rows = pd.read_csv(next((tmp_path / "why").glob("*.csv")))
    assert traces(page, "What sets it apart")["The recent level"] == pytest.approx(
        rows.part_level.tolist(), rel=1e-5
    )
    assert page.evaluate("document.documentElement.scrollWidth") <= width
