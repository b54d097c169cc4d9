"""Scenarios of made-up load, whose true distribution is known."""

import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rollcast
from forecasting.errors import InputError
from tests.support.open_meteo import load_until
from tests.support.planning import (
    HOLIDAY_DROP,
    PAST_TEMPERATURE,
    ZONE,
    make_network,
    make_table,
    make_temperature,
    true_load,
)

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

STUDY = {"data": PAST_TEMPERATURE}
FEW_PATHS = {"scenarios": {"paths": 40}}


def simulate(table, end="2024-12-31", start=None, keep_paths=False, growth=None, **keys):
    return rollcast.scenarios(STUDY | keys, table, start=start, end=end, keep_paths=keep_paths, growth=growth)


@pytest.fixture(scope="module")
def plain():
    return simulate(make_table(), keep_paths=True, ratings={"upper": {"load": 1700}, "lower": {"load": 620}})


def test_the_peaks_and_the_energy_are_those_of_the_true_load_under_the_past_weather(plain):
    temperature = make_temperature()
    truth = pd.Series(true_load(temperature.index, temperature), temperature.index)
    by_year = truth.groupby(truth.index.year)
    (year,) = plain.tables["yearly"].itertuples()
    assert (year.year, year.days) == ("2024", 366)
    assert year.peak_1_in_2 == pytest.approx(by_year.max().median(), rel=0.02)
    assert year.peak_1_in_10 == pytest.approx(by_year.max().quantile(0.9), rel=0.035)
    assert year.energy_mean == pytest.approx(truth.mean() * 8784, rel=0.01)
    assert year.minimum_1_in_10 < year.minimum_1_in_2 < year.peak_1_in_2 < year.peak_1_in_10
    when = pd.Timestamp(year.peak_1_in_10_time)
    assert when.month in (6, 7, 8) and 13 <= when.hour <= 17 and when.day_of_week < 5
    assert plain.tables["summary"].weather_years.tolist() == [16.0]
    assert plain.record["warnings"] == [] or "beyond" in plain.record["warnings"][0]


def test_weekdays_holidays_leap_days_and_clock_changes_are_in_their_places(plain):
    rows = plain.tables["quantiles"].set_index("time")
    assert rows.index.equals(pd.date_range("2024", "2025", freq="h", tz=ZONE, inclusive="left"))
    by_day = rows.forecast.groupby(rows.index.strftime("%m-%d"))
    assert by_day.size()[["02-29", "03-31", "10-27"]].tolist() == [24, 23, 25]
    daily = by_day.mean()
    assert daily["10-02"] - daily["10-03"] == pytest.approx(HOLIDAY_DROP, rel=0.2)
    assert daily["03-01"] - daily["03-02"] == pytest.approx(HOLIDAY_DROP, rel=0.2)
    assert (np.diff(rows.filter(like="q_").to_numpy()) >= 0).all()
    assert rows.lo_80.equals(rows["q_0.1"]) and rows.forecast.equals(rows["q_0.5"])


def test_every_figure_follows_from_the_paths(plain):
    paths = plain.paths().set_index("time").drop(columns="series").astype(float)
    rows = plain.tables["quantiles"]
    np.testing.assert_allclose(rows["q_0.9"], paths.quantile(0.9, axis=1))
    np.testing.assert_allclose(rows.p_above, (paths > 1700).mean(axis=1))

    july = paths[paths.index.month == 7]
    month = plain.tables["monthly"].set_index("month").loc["2024-07"]
    assert month["energy_q_0.1"] == pytest.approx(july.sum().quantile(0.1))
    assert month.peak_1_in_10 == month["peak_q_0.9"] == pytest.approx(july.max().quantile(0.9))
    year = plain.tables["yearly"].iloc[0]
    assert 0 < year.p_above == pytest.approx((paths.max() > 1700).mean())
    assert year.hours_above == pytest.approx((paths > 1700).sum().mean())
    assert 0 < year.energy_below == pytest.approx((620 - paths).clip(lower=0).sum().mean())
    assert year.energy_mean == pytest.approx(plain.tables["monthly"].energy_mean.sum())

    curve = plain.tables["duration"].set_index("share")["q_0.5"]
    assert curve.is_monotonic_decreasing
    assert curve[[0, 0.1]].tolist() == pytest.approx([year.peak_1_in_2, paths.quantile(0.9).median()])


def test_the_workbook_and_the_csv_files_have_the_tables(plain):
    folder = Path(plain.folder.root)
    book = openpyxl.load_workbook(folder / "scenarios.xlsx", read_only=True)
    assert set(book.sheetnames) == {"assumptions", *plain.tables}
    assert book["assumptions"]["A1"].value in (*plain.record["warnings"], *plain.record["assumptions"])
    np.testing.assert_allclose(
        pd.read_csv(folder / "tables/quantiles.csv").forecast, plain.tables["quantiles"].forecast, rtol=1e-6
    )


def test_normalising_takes_the_weather_out_and_leaves_the_growth():
    scenarios = simulate(make_table(load_years=5, growth=0.03, cooling=60), end="2033-12-31")
    history = scenarios.tables["normalised_yearly"]
    np.testing.assert_allclose(history.growth[1:], 0.03, atol=0.003)
    months = scenarios.tables["normalised"]
    assert months.growth.std() < months.energy.pct_change(12).std() / 3

    assert scenarios.tables["summary"].growth[0] == pytest.approx(0.03, abs=0.004)
    years = scenarios.tables["yearly"]
    growth = (years["energy_q_0.5"] / years.days).pct_change()
    assert growth[1] > 0.02 and 0 < growth[7:].mean() < 0.012
    spread = years["energy_q_0.9"] / years["energy_q_0.1"] - 1
    assert spread[9] > 2 * spread[0]


def test_a_given_rate_does_not_fade_and_says_when_a_rating_is_passed():
    ratings = {"upper": {"load": 2100}}
    scenarios = simulate(
        make_table(load_years=2), end="2033-12-31", growth=0.05, ratings=ratings, **FEW_PATHS
    )
    years = scenarios.tables["yearly"].set_index("year")
    daily = years["energy_q_0.5"] / years.days
    assert (daily["2033"] / daily["2024"]) ** (1 / 9) == pytest.approx(1.05, abs=0.003)
    first_year = scenarios.tables["summary"].first_year_above[0]
    assert years.p_above[str(first_year - 1)] < 0.5 <= years.p_above[str(first_year)]
    assert any("+5.0% a year, as the study says" in line for line in scenarios.record["assumptions"])


def test_a_hierarchy_adds_up_path_by_path_with_its_events_and_has_a_coincident_peak(tmp_path):
    table = make_network(summer={}, winter={"heating": 40, "cooling": 0}, new={"load_years": 1}, gone={})
    table = table[~((table.series == "new") & (table.time < "2023-10-01"))]
    table = table[~((table.series == "gone") & (table.time > "2023-06-01"))]
    (tmp_path / "events.csv").write_text("series,start,end,effect,value\nwinter,2024-07-01,,add,500\n")
    keys = FEW_PATHS | {"hierarchy": {"parents": dict.fromkeys(["summer", "winter", "new", "gone"], "total")}}
    before = simulate(table, **keys)
    scenarios = simulate(table, keep_paths=True, events={"source": str(tmp_path / "events.csv")}, **keys)

    paths = {name: scenarios.paths(name).iloc[:, 2:] for name in ("total", "summer", "winter", "new")}
    np.testing.assert_allclose(paths["total"], paths["summer"] + paths["winter"] + paths["new"], rtol=1e-6)
    means = scenarios.tables["quantiles"].pivot(index="time", columns="series", values="forecast")
    np.testing.assert_allclose(2 * means.total, means.sum(axis=1), rtol=1e-6)
    peaks = scenarios.tables["yearly"].set_index("series").peak_1_in_2
    assert peaks.total < 0.97 * peaks.drop("total").sum()
    added = means.total - before.quantiles("total").set_index("time").forecast
    np.testing.assert_allclose(added, np.where(added.index.month >= 7, 500, 0), atol=0.01)
    warnings = " ".join(scenarios.record["warnings"])
    assert "For 'new': There is under a year" in warnings and "(1 ended): 'gone'" in warnings


def test_series_that_share_their_weather_and_their_errors_share_their_paths():
    table = make_network(a={"seed": 1, "noise": 80}, b={"seed": 1, "noise": 80})
    table.loc[table.series == "b", "load"] *= 3
    scenarios = simulate(table, end="2024-01-31", keep_paths=True, **FEW_PATHS)
    np.testing.assert_allclose(
        3 * scenarios.paths("a").iloc[:, 2:], scenarios.paths("b").iloc[:, 2:], rtol=1e-4
    )


def test_without_weather_it_runs_on_the_loads_own_years_and_says_so(plain):
    scenarios = rollcast.scenarios({"data": PAST_TEMPERATURE | {"inputs": {}}}, make_table(load_years=6))
    year = scenarios.tables["yearly"].iloc[0]
    assert year.peak_1_in_2 == pytest.approx(plain.tables["yearly"].peak_1_in_2[0], rel=0.04)
    assert year.peak_1_in_10 > 1.02 * year.peak_1_in_2
    assert scenarios.tables["normalised"].normalised_energy.isna().all()
    assert scenarios.record["warnings"][0].startswith("No weather was used")


def test_few_weather_years_and_unseen_weather_are_warned_of():
    table = make_table(load_years=2)
    table.loc[table.time.between("2020-07-10", "2020-07-20"), "temperature"] += np.hanning(241) * 16
    with pytest.warns(RuntimeWarning) as caught:
        simulate(table, scenarios={"paths": 40, "weather_years": 5})
    text = " ".join(str(warning.message) for warning in caught)
    assert "covers only 5 years" in text and "beyond any that the model has seen" in text


def test_a_hindcast_reads_nothing_from_its_start_on(tmp_path):
    table = make_table(load_years=3)
    changed = table.copy()
    changed.loc[changed.time >= "2023-03-01", ["load", "temperature"]] *= 2
    (tmp_path / "events.csv").write_text(
        "series,start,end,effect,value,issued\n,2023-04-01,,add,500,2023-03-15\n"
    )
    first = simulate(table[table.time < "2023-03-01"], "2023-04-30", **FEW_PATHS)
    second = simulate(
        changed, "2023-04-30", "2023-03-01", events={"source": str(tmp_path / "events.csv")}, **FEW_PATHS
    )
    for name in ("quantiles", "monthly", "normalised"):
        pd.testing.assert_frame_equal(first.tables[name], second.tables[name])


def test_a_lasting_change_of_level_stays_and_is_no_growth():
    table = make_table(load_years=3)
    table.loc[table.time >= "2023-06-01", "load"] *= 1000
    scenarios = simulate(table, **FEW_PATHS)
    assert scenarios.tables["quantiles"].forecast.mean() == pytest.approx(
        1000 * make_table().load.mean(), rel=0.1
    )
    assert any("changed its level" in warning for warning in scenarios.record["warnings"])


def test_a_few_odd_last_hours_are_no_new_level(plain):
    table = make_table()
    table.loc[table.index[-9:], "load"] *= 0.75
    energy = simulate(table, **FEW_PATHS).tables["yearly"].energy_mean[0]
    assert energy == pytest.approx(plain.tables["yearly"].energy_mean[0], rel=0.02)


@pytest.mark.parametrize("off_season_share", [0.1, 0])
def test_a_load_that_runs_only_in_summer_comes_back(off_season_share):
    table = make_table()
    table.loc[~table.time.dt.month.between(5, 9), "load"] *= off_season_share
    year = simulate(table, **FEW_PATHS).tables["yearly"].iloc[0]
    assert year.energy_mean == pytest.approx(table.load.sum() / 4, rel=0.1)
    assert year.peak_1_in_2 == pytest.approx(table.load.max(), rel=0.15)


def test_a_shutdown_over_christmas_makes_no_peak(plain):
    table = make_table()
    table.loc[~table.time.dt.strftime("%m-%d").between("01-02", "12-23"), "load"] *= 0.3
    peaks = simulate(table).tables["monthly"].peak_1_in_10
    np.testing.assert_allclose(peaks, plain.tables["monthly"].peak_1_in_10, rtol=0.05)


def test_a_given_rate_holds_for_the_level_after_a_new_connection():
    table = make_table(load_years=3)
    table.loc[table.time >= "2023-03-01", "load"] += 2000
    years = simulate(table, end="2028-12-31", growth=0.05, **FEW_PATHS).tables["yearly"]
    assert (years["energy_q_0.5"][4] / years["energy_q_0.5"][0]) ** (1 / 4) == pytest.approx(1.05, abs=0.005)


@pytest.mark.parametrize("first_date", ["2023-03-01", "2023-09-01", "2023-12-01"])
def test_a_measured_parent_counts_a_child_that_got_its_meter_late_once(first_date):
    table = make_network(a={}, b={})
    parent = table.groupby("time", as_index=False).agg(
        load=("load", "sum"), temperature=("temperature", "mean")
    )
    parent = parent.assign(series="P", load=1.05 * parent.load.where(parent.load > 0))
    table = pd.concat([table[(table.series == "a") | (table.time >= first_date)], parent])
    scenarios = simulate(table, hierarchy={"parents": {"a": "P", "b": "P"}}, **FEW_PATHS)
    energy = scenarios.tables["yearly"].set_index("series").energy_mean
    assert energy["P"] == pytest.approx(parent.load.sum() / 2, rel=0.06)


def test_weather_that_ends_before_the_load_is_counted_as_it_is():
    table = make_table()
    table.loc[table.time >= "2022", "temperature"] = np.nan
    scenarios = simulate(table, scenarios={"paths": 40, "weather_years": 2})
    assert scenarios.tables["summary"].weather_years[0] == 2
    assert any("730 days of the load have no weather" in warning for warning in scenarios.record["warnings"])


@pytest.mark.parametrize(
    ("column", "keys", "step", "energy_unit", "hours_per_value"),
    [
        ("load_kw", {}, "30min", "kWh", 0.5),
        ("Use (kWh)", {}, "30min", "kWh", 1),
        ("Use (kWh)", {"step": "1h"}, "30min", "kWh", 1),
        ("load", {"unit": "MW"}, "1D", "MWh", 24),
    ],
)
def test_energy_follows_the_unit_and_the_step(column, keys, step, energy_unit, hours_per_value):
    times = pd.date_range("2022-01-01", "2024-01-01", freq=step, tz="UTC", inclusive="left")
    load = pd.DataFrame({column: np.random.default_rng(0).normal(10, 0.1, len(times))}, times)
    scenarios = rollcast.scenarios({"data": keys} | FEW_PATHS, load, end="2024-01-31")
    value_count = (times < "2022-02-01").sum()
    assert scenarios.record["series"][0]["energy_unit"] == energy_unit
    assert scenarios.tables["monthly"].energy_mean[0] == pytest.approx(
        10 * value_count * hours_per_value, rel=0.01
    )


def test_twenty_years_of_weather_are_fetched_without_any_forecast(meteo):
    load = load_until(pd.Timestamp("2024-09-01", tz="UTC"), days=400)
    study = {
        "data": {"timezone": "UTC", "weather": {"latitude": 40, "longitude": 0, "url": meteo.url}}
    } | FEW_PATHS
    summary = rollcast.scenarios(study, load, end="2024-12-31").tables["summary"].iloc[0]
    assert (summary.weather, round(summary.weather_years)) == ("temperature", 20)
    assert len({path for path, _ in meteo.requests}) == 1
    request_count = len(meteo.requests)
    rollcast.scenarios(study, load, end="2024-12-31")
    assert len(meteo.requests) == request_count


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"end": "2023-12-31"}, "before the first date to simulate, 2024-01-01"),
        ({"end": "2040-01-01"}, "too far ahead"),
        ({"start": "2022-06-01"}, "scenarios need a year, to see every season. Give a later --start"),
        ({"start": "1999-01-01", "end": "1999-12-31"}, "readings for 0 days"),
        ({"start": "soon"}, "is not a date"),
        ({"growth": 3}, "such as 0.02 for 2%"),
        ({"scenarios": {"growth": {"lode": 0.01}}}, "no series 'lode'"),
        ({"scenarios": {"inputs": ["wind"]}}, "no input 'wind'"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(make_table(load_years=2).tail(30_000), **arguments)


def test_the_command_replaces_only_its_own_results(cli, tmp_path):
    out = tmp_path / "out"
    code, output, _ = cli("scenarios", "--end", "2015-02-28", "--keep-paths", "--out", out)
    assert code == 0 and "1-in-10 peak" in output and "What was assumed" in output
    assert cli("scenarios", "--end", "2015-01-31", "--out", out)[0] == 0
    assert not (out / "paths").exists() and not (out / ".rollcast-fits").exists()
    assert len(rollcast.Scenarios(out).tables["monthly"]) == 1
    assert cli("scenarios", "--start", "2014-03-01", "--out", out)[0] == 2
    assert cli("report", out)[0] == 0
    assert "holds scenarios" in cli("backtest", "--models", "d1", "--out", out)[2]

    assert cli("backtest", "--models", "d1", "--start", "2014-12-31", "--out", tmp_path / "run")[0] == 0
    assert "holds other results" in cli("scenarios", "--out", tmp_path / "run")[2]
    (out / "scenarios.json").write_text(json.dumps({"format_version": 99}))
    assert "Upgrade rollcast" in cli("scenarios", "--out", out)[2]


@pytest.mark.processes
def test_a_flow_on_workers_gives_the_same_results(flow_cli, tmp_path):
    make_network(a={}, b={}, c={}).to_parquet(tmp_path / "load.parquet")
    study = tmp_path / "study.toml"
    study.write_text(
        f'[data]\nsource = "load.parquet"\ncolumn = "load"\ntimezone = "{ZONE}"\ninputs.temperature = {{}}\n'
        '[hierarchy]\nparents = { a = "total", b = "total", c = "total" }\n[scenarios]\npaths = 40\n'
    )
    code, _, errors = flow_cli(
        "scenarios", study, "--end", "2025-03-31", "--workers", "2", "--out", tmp_path / "out"
    )
    assert code == 0, errors
    expected = rollcast.scenarios(study, end="2025-03-31")
    for name, table in rollcast.Scenarios(tmp_path / "out").tables.items():
        pd.testing.assert_frame_equal(table, expected.tables[name], rtol=1e-5)


@pytest.mark.real_data
def test_the_guide_quotes_what_new_england_gives(real_data, cli, tmp_path):
    code, output, _ = cli(
        "scenarios", "new-england", "--data", real_data / "isone", "--end", "2012-12-31", "--out", tmp_path
    )
    assert code == 0
    guide = (Path(__file__).parents[3] / "docs/scenarios.md").read_text()
    quoted = [
        float(line.split()[2].replace(",", "")) for line in guide.splitlines() if line.startswith("201")
    ]
    assert "1-in-2 peak" in output
    assert quoted == pytest.approx(
        rollcast.Scenarios(tmp_path).tables["yearly"].peak_1_in_2.tolist(), rel=1e-3
    )
