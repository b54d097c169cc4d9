"""Reading and writing tables in each database. All tests of the PostgreSQL server are here, since one stops it."""

import logging
import os
import pickle
import re
import shlex
import shutil
import sqlite3
import sys
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import duckdb
import pandas as pd
import pytest

import rollcast
from forecasting.database import drivers
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError, RunError, TransientError
from forecasting.live.request import request_night
from forecasting.live.schedule.run_schedule import RunSchedule
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.study.loading import load_study
from tests.support.fleets import ZONE, as_text, force_slicing, make_wide_fleet, to_long_table
from tests.support.postgres import PASSWORD, Postgres

ODD = "x'); DROP TABLE readings; --"
WIDE = make_wide_fleet(3, 240).rename(columns={"m1": ODD})
LONG = to_long_table(WIDE)
AUTUMN = LONG[LONG.time >= "2021-09-25"]
TYPES = {"meter": "text", "time": "timestamptz", "load": "numeric(12, 2)"}


class Database:
    """A test database, which the tests reach with another driver than rollcast's wherever there is one."""

    def __init__(self, kind, folder):
        self.kind, self.url = kind, f"{kind}:///{folder}/meters.db"
        if kind == "postgresql":
            self.server = Postgres(os.environ["ROLLCAST_POSTGRES"])
            self.name, self.url = self.server.new_database()

    def connect(self):
        if self.kind == "postgresql":
            return self.server.connect(self.name)
        path = self.url.partition(":///")[2]
        return duckdb.connect(path) if self.kind == "duckdb" else sqlite3.connect(path, isolation_level=None)

    def run(self, statement):
        with closing(self.connect()) as connection:
            cursor = connection.execute(statement)
            if cursor.description:
                names = [one[0] for one in cursor.description]
                return (
                    cursor.df() if self.kind == "duckdb" else pd.DataFrame(cursor.fetchall(), columns=names)
                )
        return None

    def count(self, table="forecasts"):
        return self.run(f"SELECT count(*) FROM {table}").iloc[0, 0]

    def fill(self, rows=AUTUMN, table="readings", **types):
        columns = ", ".join(f'"{name}" {(TYPES | types).get(name, "float8")}' for name in rows)
        texts = as_text(rows)
        with closing(self.connect()) as connection:
            connection.execute(f"CREATE TABLE {table} ({columns})")
            if self.kind == "duckdb":  # It takes seconds to parse so many literals.
                connection.register("texts", texts.astype(object))
                connection.execute(f"INSERT INTO {table} SELECT * FROM texts")
            else:
                quoted = [[cell.replace("'", "''") for cell in row] for row in texts.to_numpy()]
                values = ", ".join("('" + "', '".join(row) + "')" for row in quoted)
                connection.execute(f"INSERT INTO {table} VALUES {values}")

    def study(self, **more):
        data = {"source": self.url, "table": "readings", "timezone": ZONE}
        return {
            "name": "town",
            "models": ["d1", "d7"],
            "data": data,
            "nightly": {"database": {"url": self.url}},
        } | more


POSTGRES = pytest.param("postgresql", marks=pytest.mark.processes)


@pytest.fixture(params=["sqlite", "duckdb", POSTGRES])
def db(request, tmp_path, monkeypatch):
    if request.param == "postgresql" and not os.environ.get("ROLLCAST_POSTGRES"):
        pytest.skip("there is no PostgreSQL server. .ci/run starts one.")
    monkeypatch.setenv("DB_PASSWORD", PASSWORD)
    return Database(request.param, tmp_path)


postgres_only = pytest.mark.parametrize("db", [POSTGRES], indirect=True)
sqlite_only = pytest.mark.parametrize("db", ["sqlite"], indirect=True)


def read(db, **data):
    return rollcast.read(study={"data": {"source": db.url, "timezone": ZONE} | data})


def night(db, out, day, **more):
    return rollcast.forecast(db.study(**more.pop("study", {})), origin=f"2021-10-{day}", out=out, **more)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    """The forecasts of a backtest on a file."""
    as_text(LONG).to_csv(path := tmp_path_factory.mktemp("file") / "load.csv", index=False)
    return rollcast.backtest({"models": ["d1", "d7"]}, path, timezone=ZONE, start="2021-03-20").forecasts()


def test_forecasts_equal_those_from_a_file_across_both_clock_changes(db, expected, monkeypatch):
    db.fill(LONG)
    pd.testing.assert_frame_equal(rollcast.backtest(db.study(), start="2021-03-20").forecasts(), expected)
    force_slicing(monkeypatch, 9000)
    pd.testing.assert_frame_equal(rollcast.backtest(db.study(), start="2021-03-20").forecasts(), expected)
    offsets = expected.time.dt.tz_localize(None) - expected.time.dt.tz_convert(None)
    assert offsets.ne(offsets.shift()).sum() > 2


def test_timestamps_without_a_zone_are_on_the_markets_clock(db):
    db.fill(LONG.assign(time=LONG.time.dt.tz_localize(None)), time="timestamp")
    pd.testing.assert_frame_equal(read(db), WIDE, check_freq=False, check_index_type=False, check_like=True)


def test_a_query_and_inputs(db):
    db.fill(LONG)
    db.fill(
        WIDE.m0.rename("temperature").reset_index().assign(issued=lambda t: t.time - pd.Timedelta("2D")),
        "met",
        issued="timestamptz",
    )
    data = {
        "query": "SELECT time, load, 2 * load AS price FROM readings WHERE meter LIKE '%0' -- the first\n;",
        "inputs": {"price": {}, "temperature": {"table": "met"}},
    }
    study = {"models": ["auto-ridge"], "data": {"source": db.url, "timezone": ZONE} | data}
    run = rollcast.backtest(study, start="2021-11-01")
    assert run.record["input_kinds"] == {"temperature": "as issued"}
    assert run.tables["summary"].mape[0] < 0.5


@postgres_only
def test_types_that_arrow_lacks(db):
    db.fill(LONG[LONG.meter != ODD])
    ids = "CAST(md5(meter) AS uuid) AS meter, CAST(time AT TIME ZONE 'UTC' AS date) AS date"
    query = f"SELECT {ids}, CAST(time AT TIME ZONE 'UTC' AS time) AS time, load FROM readings"
    found = read(db, query=query, stamp_timezone="UTC")
    assert [len(name) for name in found] == [36, 36]
    assert found.iloc[:, 0].tolist() == WIDE.m0.tolist()


def test_a_source_is_only_read(db):
    db.fill(LONG[:200])
    db.run("CREATE SEQUENCE counter" if db.kind != "sqlite" else "SELECT 1")
    for query in (
        "DELETE FROM readings RETURNING *",
        "SELECT 1) a; COMMIT; DELETE FROM readings; SELECT * FROM (SELECT 1",
        "SELECT time, nextval('counter') AS load FROM readings",
    ):
        with pytest.raises(InputError):
            read(db, query=query)
    assert db.count("readings") == 200


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"table": "reading"}, "no table 'reading'. Did you mean 'readings'"),
        ({"table": "readings; DROP TABLE other"}, "no table"),
        ({}, "has the tables 'other', 'readings'"),
        ({"table": "other"}, "has no rows"),
        ({"table": "readings", "column": "lode"}, "no column 'lode'"),
        ({"query": "SELECT time, lode FROM readings"}, "lode.*Check the query"),
        ({"query": "SELECT * FROM reading"}, "reading.*Check the query"),
    ],
)
def test_a_wrong_name_gets_one_line(db, data, message):
    db.fill(LONG[:200])
    db.run("CREATE TABLE other (a text)")
    with pytest.raises(InputError, match=message) as raised:
        read(db, **data)
    assert "\n" not in str(raised.value)


@postgres_only
def test_a_wrong_port_or_password_gets_one_line_without_it(db, cli, monkeypatch):
    code, _, errors = cli("inspect", db.url.replace("${DB_PASSWORD}", "not@it/either"))
    assert (code, errors.count("\n")) == (2, 1)
    assert "password authentication failed" in errors
    assert "either" not in errors
    db.server.stop()
    try:
        with pytest.raises(TransientError, match=r"refused.*Check the host"):
            read(db)
    finally:
        db.server.start()
    monkeypatch.delenv("DB_PASSWORD")
    assert "no DB_PASSWORD" in cli("inspect", db.url)[2]


@postgres_only
def test_the_drivers_own_password_file_serves(db, tmp_path, monkeypatch):
    db.fill(LONG[:200])
    (tmp_path / "pgpass").write_text("*:*:*:ada:" + PASSWORD.replace(":", "\\:"))
    (tmp_path / "pgpass").chmod(0o600)
    monkeypatch.setenv("PGPASSFILE", str(tmp_path / "pgpass"))
    assert len(read(db, source=db.url.replace(":${DB_PASSWORD}", ""))) == 200


@postgres_only
def test_a_password_in_the_study_reaches_no_file_log_or_worker(db, tmp_path, caplog, cli):
    db.fill()
    caplog.set_level(logging.DEBUG)
    db.url = db.url.replace("${DB_PASSWORD}", PASSWORD)
    night(db, tmp_path / "night", 20)
    rollcast.backtest(db.study(), start="2021-11-01", out=tmp_path / "run")
    said = cli("init", db.url, "--table", "readings", "--out", tmp_path / "study.toml")
    assert cli("inspect", tmp_path / "study.toml")[0] == 0
    stored = b"".join(file.read_bytes() for file in tmp_path.rglob("*") if file.is_file())
    assert (
        b"w:rd"
        not in stored + pickle.dumps(RunSpec(load_study(db.study()))) + f"{caplog.text}{said}".encode()
    )


@pytest.mark.parametrize(
    ("kind", "module", "extra"), [("postgresql", "adbc_driver_postgresql", "postgres"), ("duckdb",) * 3]
)
def test_a_missing_driver_names_its_extra(monkeypatch, kind, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"install 'rollcast\[{extra}\]'"):
        rollcast.read(f"{kind}:///meters")


def test_a_missing_file_is_not_made(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        rollcast.read(f"sqlite:///{tmp_path}/meters.db")
    assert not list(tmp_path.iterdir())


def test_a_night_queries_its_lookback_window_and_sees_revised_values(db, tmp_path):
    rows = to_long_table(make_wide_fleet(1, 900, "2019-06-01"))
    db.fill(rows)
    rows.to_csv(tmp_path / "load.csv", index=False)
    study = {"models": ["d7", "ss-ave"], "window": "28d"}
    with request_night(load_study(db.study(**study)), Folder(tmp_path)).source.load_locally() as fleet:
        (series,) = fleet.iter_series()
    assert 300 < len(series.values) / 24 < 450
    expected = night(db, None, 20, study=study, data=tmp_path / "load.csv")
    pd.testing.assert_frame_equal(night(db, None, 20, study=study), expected)
    db.run("UPDATE readings SET load = load + 1 WHERE time >= '2021-10-10'")
    revised = night(db, None, 20, study=study)
    assert (revised.forecast - expected.forecast)[:24].tolist() == pytest.approx([1] * 24)


def test_each_revision_goes_into_the_table_once(db, tmp_path):
    db.fill()
    study = {"horizon": "2d"}
    first = night(db, tmp_path / "out", 20, study=study)
    night(db, tmp_path / "out", 20, study=study)
    rows = db.run("SELECT * FROM forecasts")
    rows = rows.assign(
        **{key: pd.to_datetime(rows[key], utc=True).dt.tz_convert(ZONE) for key in ("origin", "time")}
    )
    assert list(rows) == [*first, "revision", "issued_at", "study"]
    pd.testing.assert_frame_equal(rows[list(first)], first, check_dtype=False)
    night(db, tmp_path / "out", 21, study=study)
    night(db, tmp_path / "out", 21, study=study | {"intervals": {"levels": [50]}})
    assert db.count() == 3 * len(first)
    latest = db.run(
        "SELECT revision, count(*) AS n, count(lo_50) AS bounded FROM forecasts_latest GROUP BY 1 ORDER BY 1"
    )
    assert latest.to_numpy().tolist() == [[1, len(first) / 2, 0], [2, len(first), len(first)]]
    scores = pd.read_parquet(tmp_path / "out/scores.parquet")
    assert sorted(db.run("SELECT mae FROM forecasts_scores").mae) == sorted(scores.mae)


def test_a_network_extends_the_tables_that_are_there(db, tmp_path, no_page):
    db.fill()
    first = night(db, tmp_path / "out", 20)
    network = {"hierarchy": {"parents": {"m0": "F", ODD: "F"}}, "ratings": {"upper": {"F": 1}}}
    night(db, tmp_path / "out", 21, study=network)
    assert db.count("forecasts_latest WHERE base IS NULL") == len(first)
    assert db.count("forecasts_latest WHERE p_above > 0.99") == 2 * 24
    assert db.count("forecasts_peaks WHERE p_above > 0.99") == 2
    assert set(db.run("SELECT series FROM forecasts_hierarchy").series) == {"m0", ODD}


def read_view(db):
    return sorted(
        db.run("SELECT forecast FROM forecasts_latest WHERE origin > '2021-10-20 12:00:00+00:00'").forecast
    )


def test_another_folder_is_refused_until_it_takes_over(db, tmp_path, no_page):
    db.fill()
    production = night(db, tmp_path / "production", 21)
    shutil.copytree(tmp_path / "production", tmp_path / "copy")
    trial = {"models": ["d1"]}
    for folder in ("trial", "copy"):
        with pytest.raises(
            RunError, match=r"belong to .*production.*key name.*--dry-run.*--take-over"
        ) as error:
            night(db, tmp_path / folder, 21, study=trial)
        assert not isinstance(error.value, TransientError)
    assert (read_view(db), db.count()) == (sorted(production.forecast), len(production))

    successor = night(db, tmp_path / "trial", 21, study=trial, take_over=True)
    assert read_view(db) == sorted(successor.forecast)
    assert db.count("forecasts_replaced") == len(production)
    with pytest.raises(RunError, match=r"belong to .*trial"):
        night(db, tmp_path / "production", 22)
    night(db, tmp_path / "production", 22, study={"name": "other"})


def test_a_folder_that_is_begun_anew_sets_aside_the_rows_that_would_hide_its_own(
    db, tmp_path, caplog, no_page
):
    db.fill()
    out = tmp_path / "out"
    each = len(night(db, out, 20))
    for day in (21, 21, 22):
        night(db, out, day, reissue=True)
    for levels in ([], [50]):
        shutil.rmtree(out)
        anew = night(db, out, 21, study={"models": ["d1"], "intervals": {"levels": levels}})
    assert read_view(db) == sorted(anew.forecast)
    assert (db.count(), db.count("forecasts_replaced")) == (each + len(anew), 3 * each + len(anew))
    assert "moved to the table 'forecasts_replaced'" in caplog.text


@pytest.mark.parametrize("every", ["1d", "1h"])
def test_series_in_several_time_zones_are_in_the_table_once(db, tmp_path, no_page, every):
    """With hourly origins, one instant is an origin of both Lisbon's and Madrid's clock."""
    out = tmp_path / "out"
    data = {"column": "*", "timezone": ZONE, "timezones": {"m0": "Europe/Madrid"}}
    study = db.study(models=["d1"], intervals={"levels": []}, every=every) | {"data": data}
    load = WIDE["2021-10-15":"2021-10-22"]
    first = pd.Timestamp("2021-10-20")
    second = first + pd.Timedelta(every.replace("d", "D"))

    def assert_table_equals_folder():
        published = pd.concat(map(pd.read_parquet, out.glob("issued/*/*/forecast.parquet")))
        assert sorted(db.run("SELECT forecast FROM forecasts").forecast) == sorted(published.forecast)

    for origin in (first, second, second, first):
        rollcast.forecast(study, load, origin=origin, out=out)
    rollcast.forecast(study, load[["m0"]], origin=second, out=out)  # The western series are absent.
    assert_table_equals_folder()
    shutil.rmtree(out)
    rollcast.forecast(study, load + 1, origin=first, out=out)
    rollcast.forecast(study, load + 1, origin=second, out=out)
    assert_table_equals_folder()


def test_the_view_drops_what_a_revision_has_dropped(db, tmp_path, no_page):
    db.fill()
    night(db, tmp_path / "out", 21, study={"models": ["d1", "d7"]})
    revision = night(db, tmp_path / "out", 21, study={"models": ["d1"]})
    assert read_view(db) == sorted(revision.forecast)


def test_an_earlier_releases_rows_belong_to_the_folder_that_has_their_forecasts(db, tmp_path, no_page):
    db.fill()
    night(db, tmp_path / "production", 20, study={"models": ["d1", "d7"]})
    db.run("DROP TABLE forecasts_folders")
    db.run("DROP VIEW forecasts_latest")
    db.run("CREATE VIEW forecasts_latest AS SELECT * FROM forecasts")
    with pytest.raises(RunError, match="belong to another folder"):
        night(db, tmp_path / "trial", 21)
    revision = night(db, tmp_path / "production", 20, study={"models": ["d1"]})
    assert db.count("forecasts_latest") == len(revision)
    assert db.run("SELECT folder FROM forecasts_folders").folder.tolist() == [str(tmp_path / "production")]


def test_a_tables_name_is_never_sql(db, tmp_path):
    db.fill()
    name = 'a"; DROP TABLE readings; -- ?%s$1'
    rows = night(
        db, tmp_path / "out", 20, study={"name": ODD, "nightly": {"database": {"url": db.url, "table": name}}}
    )
    assert db.count('"' + name.replace('"', '""') + '"') == len(rows)
    assert db.count("readings") == len(AUTUMN)


def test_a_table_that_is_not_rollcasts_is_left_as_it_is(db, tmp_path):
    db.fill()
    with pytest.raises(RunError, match="holds something else"):
        night(db, tmp_path / "out", 20, study={"nightly": {"database": {"url": db.url, "table": "readings"}}})
    assert list(read(db, query="SELECT * FROM readings")) == list(read(db))


def test_a_failure_within_a_write_leaves_nothing_and_the_next_night_catches_up(db, tmp_path, monkeypatch):
    db.fill()
    out, driver = tmp_path / "out", drivers.WRITABLE_DRIVERS[db.kind]
    each, insert = len(night(db, out, 20)), driver.insert

    def breaking(connection, table, rows):
        insert(connection, table, rows[:50])
        if db.kind != "postgresql":
            raise OSError("disk is full")
        db.server.stop()
        insert(connection, table, rows[50:])

    with monkeypatch.context() as patch:
        patch.setattr(driver, "insert", breaking)
        try:
            with pytest.raises(TransientError, match=r"published in .* but did not reach the database"):
                night(db, out, 21)
        finally:
            if db.kind == "postgresql":
                db.server.start()
    archive, now = ForecastArchive(Folder(out)), datetime(2021, 10, 21, 12, tzinfo=UTC)
    assert archive.latest().origin.startswith("2021-10-21")
    assert (
        "database" in RunSchedule.from_study(load_study(db.study())).find_due_origins(archive, now)[0].reason
    )
    assert db.count() == each
    night(db, out, 22)
    assert db.count() == 3 * each
    assert not RunSchedule.from_study(load_study(db.study())).find_due_origins(archive, now.replace(day=22))


@sqlite_only
def test_a_later_format_is_refused(db, tmp_path):
    db.fill()
    night(db, tmp_path / "out", 20)
    db.run("UPDATE forecasts_format SET format_version = 2")
    with pytest.raises(RunError, match="in format 2"):
        night(db, tmp_path / "out", 21)


def test_an_export_replaces_that_studys_rows(db, tmp_path, cli):
    db.fill()
    rows = rollcast.backtest(db.study(), start="2021-11-01", out=tmp_path / "run").forecasts()
    for _ in range(2):
        assert cli("export", tmp_path / "run", "--out", db.url)[0] == 0
    assert db.run("SELECT sum(actual) FROM backtests").iloc[0, 0] == pytest.approx(rows.actual.sum())
    night(db, tmp_path / "out", 20)
    assert (
        "holds nightly forecasts"
        in cli("export", tmp_path / "run", "--out", db.url, "--table", "forecasts")[2]
    )


def test_the_pages_commands_run(db, tmp_path, cli, monkeypatch):
    db.fill(LONG[LONG.time < "2021-04-10"])
    monkeypatch.chdir(tmp_path)
    page = (Path(__file__).parents[3] / "docs/databases.md").read_text()
    page = page.replace("postgresql://ada:${DB_PASSWORD}@db.example/grid", db.url)
    for kind, text in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if kind == "toml":
            Path("grid.toml").write_text(text)
        for line in text.splitlines() if kind == "sh" else ():
            if line.startswith("rollcast"):
                code, _, errors = cli(*shlex.split(line, comments=True)[1:])
                assert code == 0, errors
        if kind == "sql":
            assert len(db.run(text)) == (1 if "forecasts_nights" in text else 24)
    assert db.count("backtests")


@postgres_only
def test_arrays_and_materialized_views(db):
    db.fill(LONG)
    expected = read(db)
    db.run(
        "CREATE MATERIALIZED VIEW tagged AS SELECT *, ARRAY[1, 2] AS tags, ARRAY['a'] AS words FROM readings"
    )
    pd.testing.assert_frame_equal(read(db, table="tagged"), expected)


@pytest.mark.parametrize("db", ["duckdb"], indirect=True)
def test_structures_maps_and_binary_ids(db):
    db.fill(LONG)
    nested = "{'a': 1} AS details, MAP {'b': 2} AS labels, [1, 2] AS tags"
    load = read(
        db, query=f"SELECT '\\xAE'::BLOB || encode(meter) AS meter, time, load, {nested} FROM readings"
    )
    assert list(load) == [f"ae{name.encode().hex()}" for name in read(db)]
