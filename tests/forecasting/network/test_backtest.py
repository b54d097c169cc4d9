"""Backtests of a hierarchy: forecasts that add up, and parents that faulty meters don't disturb."""

import numpy as np
import pandas as pd
import pytest

from forecasting.errors import InputError
from tests.support.fleets import ZONE, force_slicing, to_long_table
from tests.support.networks import PARENTS, assert_adds_up, backtest_network, by_series, make_meters

METERS = make_meters()
MIX = {"mix": {"use": "combination", "method": "mean", "of": ["d1", "d7"]}}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    keys = {"models": ["auto", "mix", "d1"], "model": MIX, "ratings": {"upper": {"F1": 360}}}
    return backtest_network(METERS, start="2021-03-26", out=tmp_path_factory.mktemp("network"), **keys)


def daily_ratio(rows, name, load):
    """Return each day's forecast energy of the series `name`, divided by that of `load`."""
    forecast = rows[rows.series == name].set_index("time").forecast
    return (forecast.resample("D").sum() / load.resample("D").sum()).dropna()


def test_every_model_adds_up_and_keeps_its_base(run):
    rows = run.forecasts()
    assert_adds_up(rows)
    base = by_series(rows, "base").loc["auto"]
    assert (base.F1 - base.m0 - base.m1).abs().max() > 1
    actual = by_series(rows, "actual")
    np.testing.assert_allclose(actual.total, actual[list(METERS)].sum(axis=1))


def test_a_parent_has_its_own_quantiles_and_peaks(run):
    rows = run.forecasts(["auto"])
    widths = by_series(rows.assign(width=rows.hi_80 - rows.lo_80), "width").mean()
    assert widths.total < 0.8 * widths[list(METERS)].sum()
    assert ((rows.lo_80 <= rows.forecast) & (rows.forecast <= rows.hi_80)).all()
    assert set(run.peaks().dropna(subset="hi_80").series) == {*PARENTS, "total"}


def test_scores_and_ranks_by_level(run):
    levels = run.tables["levels"]
    assert levels[levels["rank"] == 1][["depth", "series_count", "model"]].to_numpy().tolist() == [
        [0, 1, "auto"],
        [1, 3, "auto"],
        [2, 4, "auto"],
    ]
    shares = run.tables["hierarchy"].groupby(["parent", "model"]).share_of_error.sum()
    np.testing.assert_allclose(shares, 100, rtol=1e-4)


def test_the_exports_have_the_base_and_the_chances(run, cli, tmp_path):
    for name, flags in (("a.csv", []), ("b.csv", ["--format", "nixtla"]), ("c.xlsx", ["--models", "d1"])):
        assert cli("export", run.folder, "--out", tmp_path / name, *flags)[0] == 0
    assert {"base", "p_above", "upper_rating"} <= set(pd.read_csv(tmp_path / "a.csv"))
    assert "auto-base" in pd.read_csv(tmp_path / "b.csv")
    assert pd.read_excel(tmp_path / "c.xlsx", "days", header=1, engine="calamine").p_above.notna().any()


def test_neither_the_first_date_nor_slices_and_blocks_change_a_forecast(monkeypatch):
    keys = {"models": ["mix"], "model": MIX, "ratings": {"upper": 360}}
    whole = backtest_network(METERS, **keys).forecasts()
    force_slicing(monkeypatch, cells=3000, partition=3)
    monkeypatch.setattr("forecasting.engine.reconcile._BLOCK_VALUES", 500)
    sliced = backtest_network(
        to_long_table(METERS), start="2021-04-15", data={"timezone": ZONE}, **keys
    ).forecasts()
    for column in ("forecast", "base", "hi_95", "p_above"):
        later = by_series(sliced, column)
        pd.testing.assert_frame_equal(later, by_series(whole, column).loc[later.index], rtol=1e-9)


def test_hourly_origins_with_a_gap_add_up():
    keys = {"models": ["mix"], "model": MIX, "every": "1h", "horizon": "3h", "gap": "2h"}
    assert_adds_up(backtest_network(METERS, start="2021-04-21", **keys).forecasts())


@pytest.mark.parametrize("fault", ["hole", "spike", "new", "stopped", "dead"])
def test_a_faulty_meter_leaves_its_parent_near_the_true_load(fault):
    load = METERS.copy()
    truth = METERS.copy()
    unsettled_days = []
    if fault == "hole":
        load.loc["2021-04-03":"2021-04-06", "m1"] = np.nan
    elif fault == "spike":
        load.loc["2021-04-03 12:00", "m1"] = 1e6
    elif fault == "new":
        load.loc[:"2021-04-04", "m1"] = np.nan
        truth = load.fillna(0)
        unsettled_days = ["2021-04-05"]
    else:
        load.loc["2021-04-03":, "m1"] = np.nan if fault == "stopped" else 0
        truth = load.fillna(0)
        unsettled_days = pd.date_range("2021-04-03", "2021-04-10").strftime("%F")

    rows = backtest_network(load, models=["auto"], intervals={"levels": []}).forecasts()
    ratio = daily_ratio(rows, "F1", truth.m0 + truth.m1)
    # m1 is two thirds of F1, so a step in the history of F1 would show.
    assert len(ratio) >= 23
    assert ratio[~ratio.index.strftime("%F").isin(unsettled_days)].between(0.88, 1.12).all(), ratio
    assert_adds_up(rows[rows.origin >= "2021-04-14"])


@pytest.mark.parametrize("losses", [0, 0.1])
def test_a_measured_parent_keeps_its_losses(losses):
    load = METERS.assign(F1=((METERS.m0 + METERS.m1) * (1 + losses)).round(1))
    rows = backtest_network(load, models=["auto"], intervals={"levels": []}).forecasts()
    forecasts = by_series(rows)
    assert set(forecasts) == {*PARENTS, "total"}
    assert (forecasts.F1 / (forecasts.m0 + forecasts.m1)).mean() == pytest.approx(
        1 + losses, abs=0.05 * losses + 1e-9
    )
    np.testing.assert_allclose(forecasts.total, forecasts.F1 + forecasts.F2 + forecasts.m4)


@pytest.mark.parametrize("silent", ["F1", "m1"])
@pytest.mark.parametrize("reading", [np.nan, 0])
def test_a_measured_parent_goes_on_when_its_own_meter_or_a_childs_fails(silent, reading):
    load = METERS.assign(F1=METERS.m0 + METERS.m1)
    load.loc["2021-04-03":, silent] = reading
    rows = backtest_network(load, models=["auto"], intervals={"levels": []}).forecasts()
    for name, truth in (("F1", METERS.m0 + METERS.m1), ("m0", METERS.m0)):
        ratio = daily_ratio(rows, name, truth)
        assert len(ratio) >= 23
        assert ratio.between(0.9, 1.1).all(), ratio


def test_a_new_meter_keeps_its_forecast_before_its_parent_counts_on_it():
    load = METERS.copy()
    load.loc[:"2021-04-20 05:00", "m1"] = np.nan
    rows = backtest_network(load, start="2021-04-21", models=["d1"], every="6h", horizon="6h").forecasts()
    assert_adds_up(rows)
    assert (by_series(rows).m1 / by_series(rows, "base").m1).dropna().between(0.9, 1.1).all()


def test_only_load_that_has_been_negative_is_forecast_so():
    rng = np.random.default_rng(0)
    load = METERS.assign(
        m0=rng.exponential(300, len(METERS)) * (rng.random(len(METERS)) < 0.1), m2=METERS.m2 - 300
    )
    rows = backtest_network(load, models=["auto"]).forecasts()
    assert_adds_up(rows)
    for column in ("forecast", "lo_95"):
        lowest = by_series(rows, column).min()
        assert lowest.index[lowest < 0].tolist() == ["m2"]


def test_an_unknown_name_stops_the_run():
    with pytest.raises(InputError, match="the data has no series 'm9'"):
        backtest_network(METERS, PARENTS | {"m9": "F1"})


def test_without_a_hierarchy_a_sum_is_left_out_of_the_total():
    run = backtest_network(METERS.assign(all=METERS.sum(axis=1).round()), parents=None)
    assert run.record["noticed_sums"] == ["all"]
    assert run.tables["total"].actual.mean() == pytest.approx(
        METERS["2021-04-01":].sum(axis=1).mean(), rel=0.02
    )


def test_init_proposes_the_tree_that_the_data_shows(cli, tmp_path):
    load = METERS.assign(F1=METERS.m0 + METERS.m1, total=METERS.sum(axis=1))
    load.round(2).to_csv(tmp_path / "load.csv")
    study = tmp_path / "study.toml"
    assert "[hierarchy]" in cli("init", tmp_path / "load.csv", "--column", "*", "--out", study)[1]
    before, title, lines = study.read_text().partition("# [hierarchy.parents]")
    study.write_text(before + (title + lines).replace("# ", ""))
    assert "3 levels, with 5 series under 2 parents (2 measured)" in cli("inspect", study)[1]


def make_faulty_network(seed):
    """Return the meters with two measured parents. Four of the columns each have a random fault."""
    rng = np.random.default_rng(seed)
    load = METERS.assign(F1=METERS.m0 + METERS.m1, total=METERS.sum(axis=1) * rng.choice([1, 1.05]))
    for name in rng.choice(load.columns, 4, replace=False):
        start = rng.integers(10 * 24, 35 * 24)
        spans = [slice(start), slice(start, None), slice(start, start + rng.integers(1, 12 * 24))]
        load.loc[load.index[spans[rng.integers(3)]], name] = rng.choice([np.nan, 0])
    return load


@pytest.mark.parametrize("seed", range(3))
def test_later_readings_change_no_forecast_of_a_faulty_network(seed):
    load = make_faulty_network(seed)
    keys = {"models": ["mix"], "model": MIX, "ratings": {"upper": 360}}
    whole = backtest_network(load, **keys).forecasts()
    early = backtest_network(load[:"2021-04-15"], **keys).forecasts()
    assert by_series(whole).total.notna().all()
    for column in ("forecast", "hi_80", "p_above"):
        expected = by_series(early, column)
        pd.testing.assert_frame_equal(by_series(whole, column).reindex_like(expected), expected, atol=1e-6)
