import dataclasses

import pandas as pd
import pytest

import rollcast
from forecasting.series.load_series import InputSeries
from tests.support.events import backtest_events, make_load
from tests.support.faults import with_changed_values
from tests.support.fleets import make_wide_fleet, to_long_table
from tests.support.networks import backtest_network, make_meters
from tests.support.planning import PAST_TEMPERATURE, make_network
from tests.support.results import HOSTILE, full_run
from tests.support.synthetic import backtest, make_series

pytestmark = pytest.mark.processes

MAIN = "document.querySelector('.explorer .main')"


@pytest.fixture(scope="module")
def run():
    return full_run(names=HOSTILE)


def plotted(page, name):
    page.locator(".explorer .main").scroll_into_view_if_needed()  # A chart is drawn when it nears the screen.
    page.wait_for_function(f"() => {MAIN}.data")
    trace = page.evaluate(f"name => {MAIN}.data.find(trace => trace.name === name)", name)
    return pd.Series(trace["y"], trace["x"], dtype=float)


def test_the_controls_work_and_the_plot_shows_the_runs_values(show, run):
    page = show(run.folder.read("report.html"))
    by_year = page.locator(".panel", has_text="Error by year")
    by_year.get_by_role("button", name="MAE").click()
    assert f"{run.tables['yearly_mae'].d1.iloc[-1]:.2f}" in by_year.inner_text()

    page.select_option("[name=series]", label=HOSTILE[0])
    page.select_option("[name=model]", "d1")
    link = page.locator("[data-day]:visible").first
    day = link.inner_text()
    link.click()
    page.wait_for_function(f"() => {MAIN}.data?.some(t => t.name === 'd1' && t.x.includes('{day} 12:00'))")
    rows = run.forecasts(["d1"], HOSTILE[:1])
    rows = rows.set_index(rows.time.dt.strftime("%Y-%m-%d %H:%M"))
    for name, column in (("d1", rows.forecast), ("Actual", rows.actual)):
        values = plotted(page, name)
        assert len(values) > 160 and (values - column[values.index]).abs().max() < 0.06

    plot = page.locator(".explorer .main")
    plot.hover(position={"x": 400, "y": 150})
    page.mouse.down()
    page.mouse.move(plot.bounding_box()["x"] + 550, plot.bounding_box()["y"] + 150, steps=3)
    page.mouse.up()
    page.wait_for_function(f"() => {MAIN}.data.at(-1).x.length < 40")
    page.locator(".explorer .overview").click(position={"x": 20, "y": 50})
    page.wait_for_function(f"() => {MAIN}.data.at(-1).x[0].startsWith('2020-12-1')")

    page.locator("#errors .picker").get_by_role("button", name="high-lookahead").click()
    page.wait_for_function(
        "() => document.querySelector('#errors .plot').data?.[0].name === 'high-lookahead'"
    )
    for chart in page.locator("#models .view:not([hidden]) .plot, #sweeps .plot").all():
        chart.scroll_into_view_if_needed()
        chart.locator(".trace").first.wait_for(state="attached")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("width", [1200, 390])
def test_one_choice_of_series_holds_for_the_whole_page_of_scenarios(show, width):
    table = make_network(**{name: {} for name in HOSTILE[:2]})
    scenarios = rollcast.scenarios({"data": PAST_TEMPERATURE, "scenarios": {"paths": 20}}, table)
    page = show(scenarios.folder.read("report.html"), width)
    page.select_option("#series", HOSTILE[1])
    assert set(page.locator(".chosen-series").all_text_contents()) == {HOSTILE[1]}
    chart = page.locator(".panel", has_text="Monthly peak").locator(".view:not([hidden]) .plot")
    chart.scroll_into_view_if_needed()
    chart.locator(".trace").first.wait_for(state="attached")
    months = scenarios.tables["monthly"]
    expected = months[months.series == HOSTILE[1]].peak_1_in_2.tolist()
    assert chart.evaluate("node => node.data.at(-1).y") == pytest.approx(expected)
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_phone_sees_the_long_day_of_a_clock_change_and_fits_the_screen(show):
    run = backtest(make_series(days=6, start="2021-10-28", zone="Europe/London"), models=["d1"])
    page = show(run.folder.read("report.html"), width=390)
    page.get_by_role("button", name="Day", exact=True).click()
    page.fill("[name=from]", "2021-10-31")
    page.wait_for_function(f"() => {MAIN}.layout?.xaxis.range[1].startsWith('2021-11-01')")
    assert plotted(page, "Actual").index.str.startswith("2021-10-31").sum() == 25
    assert page.evaluate("() => document.documentElement.scrollWidth") == 390


def test_suspect_readings_and_fallbacks_are_marked_on_the_plot(show):
    series = with_changed_values(make_series(30), [-30], lambda x: x * 50)
    wild = InputSeries(make_series(30).values.mask(series.values.index >= "2021-02-02", 1e6), "ahead")
    model = {"auto": {"of": ["tso"]}, "tso": {"use": "given", "input": "tso"}}
    with_input = dataclasses.replace(series, inputs={"tso": wild})
    screened = show(backtest(series, models=["d1"]).folder.read("report.html"))
    assert plotted(screened, "Suspect reading").index.tolist() == ["2021-02-01 18:00"]
    run = backtest(with_input, models=["auto"], model=model, data={"clean": {"screen": False}})
    assert plotted(show(run.folder.read("report.html")), "Fallback").index.tolist() == ["2021-02-02 00:00"]


@pytest.mark.parametrize("name", ["report.html", "nightly.html"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_fleets_page_opens_on_what_needs_attention_and_searches_sorts_and_plots(show, tmp_path, name):
    wide = make_wide_fleet(20, 20)
    wide.iloc[-30, 5] *= 50
    rows = to_long_table(wide.assign(**{HOSTILE[0]: wide.m0[-1:]}))
    (rollcast.backtest if name == "report.html" else rollcast.forecast)(
        data=rows, models="d1,d7", out=tmp_path
    )
    page = show((tmp_path / name).read_bytes())

    def names():
        return page.locator(".series-table tbody th").all_inner_texts()

    assert (
        names()[0] == HOSTILE[0]
        and "the only timestamp" in page.locator(".series-table tbody tr").first.inner_text()
    )
    assert len(names()) == 15
    page.click(".series-table thead >> text=/^(MAE|Peak)$/")
    assert int(names()[0][1:]) > 15 or names()[0] == "m5"
    page.fill(".series-table [name=search]", "M1")
    assert sorted(names()) == ["m1", *(f"m1{k}" for k in range(10))]
    assert set(page.locator("#series option").all_text_contents()) == set(wide)
    page.get_by_role("button", name="m12", exact=True).click()
    assert set(page.locator(".chosen-series").all_text_contents()) == {"m12"}


@pytest.mark.parametrize("job", ["backtest", "night"])
def test_the_tree_leads_from_the_total_down_to_a_meter_and_back(show, tmp_path, job):
    feeder, meter = HOSTILE[:2]
    load = make_meters(35).rename(columns={"m0": meter})
    parents = {meter: feeder, "m1": feeder, feeder: "total", "m2": "total"}
    keys = {"ratings": {"upper": {feeder: 340}}}
    if job == "backtest":
        backtest_network(load, parents, out=tmp_path / "out", **keys)
    else:
        study = {"models": ["d7"], "data": {"column": "*"}, "hierarchy": {"parents": parents}} | keys
        rollcast.forecast(study, load, out=tmp_path / "out")
    page = show(next((tmp_path / "out").glob("*.html")).read_bytes())

    tree = page.locator(".tree")
    tree.locator("tbody").get_by_role("button", name=feeder, exact=True).click()
    assert set(tree.locator("tr.child th").all_text_contents()) == {meter, "m1"}
    tree.locator(".path").get_by_role("button", name="total").click()
    assert "m2" in tree.locator("tr.child th").all_text_contents()
    assert ("Reliability" if job == "backtest" else "Series at risk").lower() in page.inner_text(
        "body"
    ).lower()


def test_events_are_marked_on_the_plot_and_listed(show, tmp_path):
    row = "load,2021-03-23 06:00,2021-03-24,scale,0.9,,<b>Works</b>"
    page = show(backtest_events(make_load(55), tmp_path, row).folder.read("report.html"))
    assert plotted(page, "Event").index.tolist() == ["2021-03-23 06:00", "2021-03-24 00:00"]
    assert "<b>Works</b>" in page.inner_text("#events")


@pytest.fixture(scope="module")
def fleet_run():
    return rollcast.backtest(
        {"models": ["d1", "d7"], "data": {"column": "*", "unit": "kW"}}, make_wide_fleet(12, 45)
    )


def window(page):
    page.locator(".explorer .main").scroll_into_view_if_needed()
    page.wait_for_function(f"() => {MAIN}.layout")
    page.wait_for_timeout(500)
    return [time[:10] for time in page.evaluate(f"{MAIN}.layout.xaxis.range")]


def test_each_series_has_a_plot_and_its_own_worst_days_and_day_shows_the_chosen_one(show, fleet_run):
    page = show(fleet_run.folder.read("report.html"))
    assert page.locator("#series option").count() == 12
    page.select_option("#series", "m3")
    assert "m3" in page.locator("#forecasts h3").first.inner_text()
    rows = fleet_run.forecasts([page.input_value("[name=model]")], ["m3"])
    worst_day = str((rows.actual - rows.forecast).abs().groupby(rows.time.dt.date).mean().idxmax())
    link = page.locator("[data-day]:visible").first
    assert link.inner_text() == worst_day
    link.click()
    page.get_by_role("button", name="Day", exact=True).click()
    assert window(page)[0] == worst_day
    page.select_option("[name=model]", "d1")
    assert window(page)[0] == worst_day
    assert plotted(page, "Actual")[f"{worst_day} 12:00"] == pytest.approx(
        rows.set_index("time").actual[f"{worst_day} 12:00"], rel=1e-3
    )


def test_on_a_phone_a_tap_keeps_the_zoom_and_the_fleets_table_shows_numbers(show, fleet_run):
    page = show(fleet_run.folder.read("report.html"), width=390, has_touch=True, is_mobile=True)
    before = window(page)
    page.locator(".explorer .main").tap()
    assert window(page) == before
    second_figure = page.locator(".series-table tbody td.number").nth(1).bounding_box()
    assert second_figure["x"] + second_figure["width"] < 390
