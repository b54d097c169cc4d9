"""Readings that are corrected later: the newest stands, and with `issued` each origin sees those of its time."""

import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.fleets import force_slicing
from tests.support.synthetic import make_series

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

HOUR = pd.Timedelta(hours=1)


def make_versions(days=30, seed=0, step=60):
    """Return the final load, and a table in which an estimate 10% lower stands for the first 54 to 78 hours."""
    load = make_series(days, step, seed=seed).values[: days * 1440 // step].rename("load")
    times = load.index
    final = pd.DataFrame(
        {"time": times, "updated_at": times.normalize() + 78 * HOUR, "load": load.to_numpy()}
    )
    early = final.assign(updated_at=times + pd.Timedelta(minutes=step), load=0.9 * final.load)
    return load, pd.concat(
        [final.assign(status="actual"), early.assign(status="estimated")], ignore_index=True
    )


@pytest.mark.parametrize("suffix", ["csv", "parquet", "json"])
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_the_newest_version_stands(tmp_path, suffix, is_shuffled):
    load, rows = make_versions()
    rows = rows.sample(frac=1, random_state=0) if is_shuffled else rows
    file = tmp_path / f"load.{suffix}"
    options = {"orient": "records", "date_format": "iso"} if suffix == "json" else {"index": False}
    getattr(rows, f"to_{suffix}")(file, **options)
    np.testing.assert_allclose(rollcast.read(file).squeeze(), load)


@pytest.mark.parametrize("is_big", [False, True])
@pytest.mark.parametrize("title", ["meter", "anlage"])
def test_meters_stay_apart_whatever_their_times_of_update(monkeypatch, title, is_big):
    if is_big:
        force_slicing(monkeypatch)
    loads, tables = zip(*(make_versions(seed=seed) for seed in range(3)), strict=True)
    rows = pd.concat([table.assign(**{title: f"m{number}"}) for number, table in enumerate(tables)])
    rows["updated_at"] += pd.to_timedelta(np.arange(len(rows)) % 59, "s")
    np.testing.assert_allclose(rollcast.read(rows.sort_values("time")), np.column_stack(loads))


def test_series_and_channels_are_no_versions_of_each_other():
    _, rows = make_versions()
    rows = rows.drop_duplicates("time").drop(columns="status")
    later = rows.assign(updated_at=rows.updated_at + pd.Timedelta(seconds=1), load=2 * rows.load)
    regions = pd.concat([rows.assign(region="New York"), later.assign(region="Texas")])
    assert list(rollcast.read(regions)) == ["New York", "Texas"]
    with pytest.raises(rollcast.InputError):
        rollcast.read(pd.concat([rows.assign(channel=1), later.assign(channel=2)]).assign(meter="m"))


def test_many_versions_do_not_make_their_column_the_time():
    load, rows = make_versions()
    rows = rows.drop_duplicates("time").drop(columns="status")
    versions = [
        rows.assign(updated_at=rows.time + pd.Timedelta(minutes=65 + 1395 * k), load=rows.load + k)
        for k in range(3)
    ]
    np.testing.assert_allclose(rollcast.read(pd.concat(versions)).squeeze(), load + 2)


def test_files_of_different_meters_are_no_versions_of_each_other(tmp_path):
    for seed, name in enumerate(("east", "north", "west")):
        load, _ = make_versions(seed=seed)
        load.rename_axis("time").to_frame().assign(exported_at=f"2021-03-0{seed + 1} 10:00").to_csv(
            tmp_path / f"{name}.csv"
        )
    assert list(rollcast.read(tmp_path)) == ["east", "north", "west"]


@pytest.mark.parametrize("step", [60, 30])
def test_each_origin_sees_the_load_of_its_time_and_is_scored_on_the_final_one(step):
    load, rows = make_versions(step=step)
    study = {
        "models": ["d1", "d7"],
        "data": {"issued": "updated_at", "step": "1h", "clean": {"screen": False}},
    }
    forecasts = rollcast.backtest(study, rows, start="2021-01-25").forecasts().set_index("time")
    load = load.resample("1h").mean()
    d1, d7 = (forecasts[forecasts.model == model] for model in ("d1", "d7"))
    np.testing.assert_allclose(d1.forecast, 0.9 * load.shift(24)[d1.index])
    np.testing.assert_allclose(d7.forecast, load.shift(168)[d7.index])
    np.testing.assert_allclose(d1.actual, load[d1.index])


def test_a_night_on_the_table_of_its_day_equals_its_backtest(tmp_path):
    tables = [make_versions(45, seed)[1].assign(meter=f"m{seed}") for seed in range(2)]
    rows = pd.concat(tables)
    study = {"models": ["auto"], "data": {"issued": "updated_at"}, "nightly": {"lag": "7h"}}
    backtest = rollcast.backtest(study, rows, start="2021-02-10", end="2021-02-12").forecasts()
    for origin in backtest.origin.unique():
        night = rollcast.forecast(
            study, rows[rows.updated_at <= origin + 7 * HOUR], origin=origin, out=tmp_path
        )
        columns = ["forecast", "lo_80", "hi_95"]
        np.testing.assert_allclose(night[columns], backtest[backtest.origin == origin][columns])


def test_the_audit_catches_a_late_correction_that_leaks(monkeypatch):
    _, rows = make_versions()
    study = {"models": ["d1"], "data": {"issued": "updated_at"}}
    assert rollcast.audit(study, rows).moved.sum() == 0
    monkeypatch.setattr("forecasting.series.load_series.LoadSeries.as_known", lambda series, *_: series)
    assert rollcast.audit(study, rows).moved.min() > 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"data": {"issued": "nope"}}, "no column 'nope'"),
        ({"data": {"issued": "updated_at"}, "hierarchy": {"parents": {"load": "top"}}}, "hierarchy"),
        ({"data": {"issued": "updated_at", "clean": {"spikes": 3}}}, "clean.spikes"),
    ],
)
def test_what_versions_cannot_serve_is_refused(keys, message):
    _, rows = make_versions()
    with pytest.raises(rollcast.InputError, match=message):
        rollcast.backtest({"models": ["d1"]} | keys, rows.drop_duplicates("time"))


def test_a_history_that_was_all_loaded_later_says_so():
    _, rows = make_versions()
    rows = rows.drop_duplicates("time").assign(updated_at=rows.updated_at.max())
    with pytest.raises(rollcast.InputError, match="no reading of 'load' was known before"):
        rollcast.backtest({"models": ["d1"], "data": {"issued": "updated_at"}}, rows)
