"""Reading from databases that rollcast does not write to: MariaDB for real, and others as compiled statements."""

import getpass
import shutil
import subprocess
import uuid
from datetime import date

import numpy as np
import pandas as pd
import pytest
import sqlalchemy as sa
from sqlalchemy.dialects import mssql, mysql, oracle

import rollcast
from forecasting.database.connection import compile_statement
from forecasting.database.statements import Statements
from forecasting.reading.queries import LookbackWindow, build_queries
from forecasting.reading.spec import DataSpec
from tests.support.processes import free_port, wait_until


def compile_all(source, dialect):
    statements = Statements(source, dialect)
    built = [
        statements.select_all(),
        statements.select_first(5),
        statements.select_since("read_at", date(2024, 1, 1)),
        statements.select_newest("read_at"),
    ]
    return [" ".join(compile_statement(statement, dialect).split()) for statement in built]


def test_names_that_sqlalchemy_lower_cased_are_not_quoted_on_oracle():
    everything, first, since, newest = compile_all(("grid", "readings"), oracle.dialect())
    assert everything == "SELECT * FROM grid.readings"
    assert first.endswith("FETCH FIRST 5 ROWS ONLY")
    assert "WHERE read_at >= TO_DATE('2024-01-01'" in since
    assert "max(read_at)" in newest
    assert compile_all(("Mixed",), oracle.dialect())[0] == 'SELECT * FROM "Mixed"'
    assert (
        compile_all("SELECT 1 FROM dual;", oracle.dialect())[0] == "SELECT * FROM (SELECT 1 FROM dual ) asked"
    )


def test_snowflake_gets_unquoted_names_too():
    class Snowflake(sa.engine.default.DefaultDialect):
        """The two attributes of snowflake-sqlalchemy's dialect that decide on quoting and escaping."""

        requires_name_normalize = True
        default_paramstyle = "pyformat"

    assert (
        compile_all(("readings",), Snowflake())[2] == "SELECT * FROM readings WHERE read_at >= '2024-01-01'"
    )


@pytest.mark.parametrize(
    "query", ["SELECT * FROM r ORDER BY t", "WITH q AS (SELECT * FROM r) SELECT * FROM q"]
)
def test_a_query_that_sql_server_cannot_wrap_runs_as_it_is(query):
    statements = Statements(query, mssql.dialect())
    assert not statements.can_filter
    assert compile_statement(statements.select_all(), statements.dialect).strip() == query
    assert (
        compile_all("SELECT * FROM r", mssql.dialect())[1]
        == "SELECT TOP 5 * FROM (SELECT * FROM r ) AS asked"
    )


@pytest.mark.parametrize("dialect", [mysql.dialect(), oracle.dialect(), mssql.dialect()])
def test_a_users_query_is_sent_as_it_is_written(dialect):
    query = "SELECT a::text, '10:30 :x' FROM r WHERE n LIKE '5%' OR n LIKE '%%'"
    assert query in compile_all(query, dialect)[0]


@pytest.fixture(scope="module")
def mariadb(tmp_path_factory):
    """The URL of a server whose own clock is not UTC."""
    server = shutil.which("mariadbd") or shutil.which("mariadbd", path="/usr/sbin")
    if not server:
        pytest.skip("MariaDB is not installed")
    folder = tmp_path_factory.mktemp("mariadb")
    port = free_port()
    options = ["--no-defaults", f"--datadir={folder}", f"--user={getpass.getuser()}", "--skip-grant-tables"]
    options += ["--bind-address=127.0.0.1", f"--port={port}", "--socket=s", "--default-time-zone=+05:00"]
    process = subprocess.Popen([server, *options], stderr=subprocess.DEVNULL)
    url = f"mariadb+pymysql://root@127.0.0.1:{port}"

    def is_ready():
        try:
            with sa.create_engine(url, poolclass=sa.NullPool).begin() as connection:
                connection.exec_driver_sql("CREATE DATABASE grid")
                connection.exec_driver_sql("CREATE DATABASE other")
        except sa.exc.OperationalError:
            return False
        return True

    try:
        wait_until(is_ready, 60)
        yield url
    finally:
        process.kill()
        process.wait()


@pytest.mark.processes
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_mariadb_gives_instants_binary_ids_and_tables_of_other_schemas(mariadb):
    times = pd.date_range("2024-01-01", periods=100 * 24, freq="h", tz="UTC")
    values = 100 + 20 * np.sin(np.arange(len(times)) / 3.8)
    meter = uuid.UUID(int=2**127 + 5)
    with sa.create_engine(f"{mariadb}/grid", poolclass=sa.NullPool).begin() as connection:
        connection.exec_driver_sql(
            "CREATE TABLE readings (meter BINARY(16), time TIMESTAMP, `load` DOUBLE, tags JSON)"
        )
        rows = [
            (meter.bytes, int(time.timestamp()), float(value))
            for time, value in zip(times, values, strict=True)
        ]
        connection.exec_driver_sql("INSERT INTO readings VALUES (%s, FROM_UNIXTIME(%s), %s, '[1]')", rows)

    query = "SELECT meter, time, `load` FROM grid.readings WHERE tags LIKE '%1%'"
    for keys in ({"table": "grid.readings"}, {"query": query}):
        data = {"source": f"{mariadb}/other", "timezone": "Europe/Berlin"} | keys
        load = rollcast.read(study={"data": data})
        assert list(load) == [str(meter)]
        assert load.index[0] == times[0]
        np.testing.assert_allclose(load.squeeze(), values)
        (recent,) = build_queries(
            DataSpec.parse(data, "test"), False, LookbackWindow(20, date(2024, 4, 9))
        ).values()
        assert len(recent.small_table.line_numbers) == 40 * 24
        assert len(rollcast.forecast({"models": ["d7"], "data": data})) == 24
