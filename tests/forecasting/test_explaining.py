import holidays
import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.events import make_load, write_events
from tests.support.fleets import ZONE as FLEET_ZONE
from tests.support.networks import PARENTS, make_meters
from tests.support.nights import read_files
from tests.support.planning import HOLIDAY_DROP, ZONE, make_table, true_load
from tests.support.synthetic import make_series

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

DATA = {"column": "load", "timezone": ZONE, "holidays": {"country": "DE"}}
FORECAST_TEMPERATURE = {"forecast": {"availability": "ahead", "measured": "temperature"}, "temperature": {}}
HOT_DAY = "2023-07-19"


def assert_adds_up(rows):
    assert rows.forecast.notna().all()
    np.testing.assert_allclose(rows.filter(like="part_").sum(axis=1, skipna=False), rows.forecast, rtol=1e-9)
    if "change" in rows:
        compared = rows.dropna(subset="change")
        np.testing.assert_allclose(compared.filter(like="change_").sum(axis=1), compared.change, atol=1e-6)


@pytest.fixture(scope="module")
def table():
    """Three years of load, with one day that is 8 degrees warmer than normal but was forecast to be 4 warmer."""
    table = make_table(load_years=3).dropna().reset_index(drop=True)
    times = pd.DatetimeIndex(table.time)
    normal = 12 - 11 * np.cos(2 * np.pi * (times.day_of_year - 20) / 365.25)
    normal = (normal - 4 * np.cos(2 * np.pi * (times.hour - 3) / 24)).to_numpy()
    is_hot = times.strftime("%Y-%m-%d") == HOT_DAY
    temperature = np.where(is_hot, normal + 8, table.temperature)
    table["load"] += true_load(times, temperature) - true_load(times, table.temperature)
    return table.assign(temperature=temperature, forecast=temperature - 4 * is_hot, normal=normal)


def explain_day(table, day, inputs=None, **keys):
    study = {"data": DATA | {"inputs": inputs or {"temperature": {"availability": "ahead"}}}} | keys
    return rollcast.explain(study, table.drop(columns="normal"), origin=day, model="auto")


def test_the_effect_of_heat_is_recovered(table):
    rows = explain_day(table, HOT_DAY)
    day = table[table.time.isin(rows.time)]
    times = pd.DatetimeIndex(day.time)
    effect = true_load(times, day.temperature) - true_load(times, day.normal)
    assert_adds_up(rows)
    assert rows.part_temperature.mean() == pytest.approx(effect.mean(), rel=0.15)
    assert rows.part_holidays.abs().max() == 0


def test_the_effects_of_a_holiday_and_an_event_are_recovered(table, tmp_path):
    assert "2023-10-03" in holidays.country_holidays("DE")
    events = write_events(tmp_path, "load,2023-10-03,2023-10-04,add,80,2023-10-01,")
    rows = explain_day(table, "2023-10-03", events=events)
    assert_adds_up(rows)
    assert rows.part_holidays.mean() == pytest.approx(-HOLIDAY_DROP, rel=0.15)
    assert rows.part_events.mean() == pytest.approx(80)
    assert rows.change_holidays.mean() == pytest.approx(-HOLIDAY_DROP, rel=0.15)


def test_the_error_of_the_weather_forecast_is_recovered(table):
    rows = explain_day(table, HOT_DAY, FORECAST_TEMPERATURE)
    assert rows.weather_error.mean() == pytest.approx(4 * 30, rel=0.15)
    assert rows.weather_error.mean() == pytest.approx(rows.error.mean(), rel=0.2)


def test_weather_that_was_overwritten_is_explained_as_it_was_published(table, tmp_path):
    events = write_events(tmp_path, f"load,{HOT_DAY},2023-07-20,scale,0.5,2023-07-01,")
    study = {
        "models": ["auto"],
        "data": DATA | {"inputs": {"temperature": {"availability": "ahead"}}},
        "events": events,
    }
    study["intervals"] = {"levels": []}
    as_forecast = table.assign(temperature=table.forecast)[["time", "load", "temperature"]]
    published = rollcast.forecast(study, as_forecast, origin=HOT_DAY, out=tmp_path / "out")
    rows = rollcast.explain(study, table[["time", "load", "temperature"]], nightly=tmp_path / "out")
    np.testing.assert_allclose(rows.forecast, published.forecast)
    assert "part_revisions" not in rows
    assert rows.weather_error.mean() == pytest.approx(0.5 * 4 * 30, rel=0.15)


def test_the_change_is_that_between_the_published_forecasts_even_after_a_promotion(tmp_path):
    load = make_load(30)[:"2021-02-28"]
    studies = [{"models": ["main"], "model": {"main": {"use": name}}} for name in ("d1", "d7")]
    earlier = rollcast.forecast(studies[0], load, origin="2021-02-27", out=tmp_path)
    later = rollcast.forecast(studies[1], load, origin="2021-02-28", out=tmp_path)
    rows = rollcast.explain(studies[1], load, nightly=tmp_path)
    assert_adds_up(rows)
    np.testing.assert_allclose(rows.change, later.forecast - earlier.forecast)


def test_the_origin_before_a_skipped_hour_is_the_last_that_exists():
    study = {"models": ["d7"], "every": "1h", "horizon": "1h"}
    rows = rollcast.explain(study, make_load(60), origin="2021-03-28 02:00")
    assert rows.previous_origin[0] == pd.Timestamp("2021-03-28", tz=FLEET_ZONE)


@pytest.mark.parametrize(
    "keys",
    [
        {"models": ["auto"]},
        {"models": ["d7"], "horizon": "3d", "gap": "12h"},
        {"models": ["auto"], "every": "6h", "horizon": "6h"},
        {"models": ["auto-sarima-ave"]},
        {"models": ["auto"], "intervals": {"quantiles": [0.1, 0.9]}, "ratings": {"upper": {"load": 1200}}},
    ],
)
def test_the_parts_add_up_to_the_published_forecast(keys, tmp_path):
    load = make_load(70)[:"2021-03-27"]
    study = {"data": {"timezone": FLEET_ZONE}} | keys
    published = rollcast.forecast(study, load, out=tmp_path)
    files = read_files(tmp_path)
    rows = rollcast.explain(study, load, nightly=tmp_path)
    assert_adds_up(rows)
    np.testing.assert_allclose(rows.forecast, published.forecast)
    assert read_files(tmp_path) == files


def test_a_new_series_and_quarter_hours_add_up():
    assert_adds_up(rollcast.explain({"models": ["auto"]}, make_series(9, 15).values))


def test_reconciling_is_a_part_and_the_top_is_the_default(cli, tmp_path):
    load = make_meters(40)
    load.to_csv(tmp_path / "load.csv")
    study = {
        "models": ["auto"],
        "data": {"column": "*", "timezone": FLEET_ZONE},
        "hierarchy": {"parents": PARENTS},
    }
    rows = rollcast.explain(study, load)
    assert_adds_up(rows)
    assert set(rows.series) == {*PARENTS, "total"}
    assert rows.part_reconciling.abs().max() > 0

    code, _, errors = cli("explain", "--data", tmp_path / "load.csv", "--column", "*", "--out", tmp_path)
    assert code == 2 and "Choose one with --series" in errors


def test_the_command_prints_three_sentences_and_writes_a_page(table, cli, tmp_path):
    table.to_parquet(tmp_path / "load.parquet")
    (tmp_path / "study.toml").write_text(
        f'[data]\nsource = "load.parquet"\ncolumn = "load"\nunit = "MW"\ntimezone = "{ZONE}"\n'
        'inputs.temperature = {}\ninputs.forecast = { availability = "ahead", measured = "temperature" }\n'
    )
    code, output, _ = cli("explain", tmp_path / "study.toml", "--origin", HOT_DAY, "--out", tmp_path / "why")
    parts, error, change, _ = (" ".join(paragraph.split()) for paragraph in output.split("\n\n"))
    assert code == 0
    assert "MW for load: the usual" in parts
    assert "was 4.0 higher than forecast" in error
    assert "than the forecast from Tue 18 Jul 2023" in change
    assert sorted(file.suffix for file in (tmp_path / "why").iterdir()) == [".csv", ".html"]


def test_a_model_without_inputs_says_what_it_can(cli, tmp_path):
    make_load(30).to_csv(tmp_path / "load.csv")
    code, output, _ = cli("explain", "--data", tmp_path / "load.csv", "--model", "d7", "--out", tmp_path)
    assert code == 0
    assert "counts as the recent level" in " ".join(output.split())
