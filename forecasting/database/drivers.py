"""The database drivers, and `connect`, which picks one for a URL.

PostgreSQL is reached through ADBC (Arrow Database Connectivity), DuckDB through its own package, and SQLite and all
others through SQLAlchemy. Each driver is imported only when it connects, since most are optional.

Each class implements `Connection`, which is always within a transaction:

- `read_batches` yields a query's result as Arrow tables of about `cell_count` cells (rows times columns). A very short
  last batch is joined to the one before, since each is parsed alone and a few rows may not show their dates' format.
- `execute` runs a statement and returns its rows. The class's `placeholder` marks a bound value, by default ``$1``.
- `insert` appends rows to a table, which is named as ``(table,)`` or, if the class `has_schemas`, ``(schema, table)``.
- `commit` saves the changes and begins the next transaction. `close` discards any changes that were not committed.

A class's `package_extra` names the extra that installs its driver, as in ``pip install 'rollcast[postgres]'``. Its
`DatabaseUrl` has the URL's parts in `parsed`, the database system in `backend`, and a `name` without the password.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, urlencode

import pyarrow as pa
import pyarrow.compute as pc

from forecasting.database.connection import (
    MIN_LAST_BATCH_SHARE,
    Connection,
    TableName,
    rebatch,
    translate_driver_errors,
)
from forecasting.database.url import DatabaseUrl
from forecasting.errors import InputError

if TYPE_CHECKING:
    from sqlalchemy import Dialect

_TIMEOUT_SECONDS = 15
"""How long to wait for a PostgreSQL server to accept the connection, or for the lock on a SQLite file."""
_MYSQL_TIMESTAMP_CODES = (7, 17)
"""The codes of the type TIMESTAMP in MySQL's protocol."""
_DUCKDB_FETCH_ROWS = 100_000
"""The rows that DuckDB hands over at a time. `rebatch` then regroups them to the size that the caller asked for."""


class _PostgresConnection(Connection):
    """A connection to PostgreSQL through ADBC, which moves Arrow data without a Python object for each row."""

    package_extra = "postgres"

    def __init__(self, url: DatabaseUrl, writes: bool) -> None:
        from adbc_driver_postgresql import dbapi

        super().__init__(url, writes)
        options = {
            "connect_timeout": _TIMEOUT_SECONDS,
            "application_name": "rollcast",
            "dbname": url.parsed.database,
            "host": url.parsed.host,
            "port": url.parsed.port,
            "user": url.parsed.username,
            "password": url.parsed.password,
            **url.parsed.query,
        }
        # Options without a value are left out, so that libpq falls back on its environment and ~/.pgpass.
        options = {key: value for key, value in options.items() if value}
        self._connection = dbapi.connect(f"postgresql://?{urlencode(options, quote_via=quote)}")
        if not writes:  # This guards only the first transaction, which is enough since readers never commit.
            self.execute("SET TRANSACTION READ ONLY")

    def read_batches(self, select: str, cell_count: int) -> Iterator[pa.Table]:
        with self._connection.cursor() as cursor:
            schema = cursor.adbc_execute_schema(select)  # This gives the columns' types, and fetches no row.
            cursor.execute(self._cast_binary_to_text(select, schema))
            yield from rebatch(cursor.fetch_record_batch(), cell_count)

    def _cast_binary_to_text(self, select: str, schema: pa.Schema) -> str:
        """Wrap `select` so that types which Arrow lacks, such as uuid and enumerations, come as text, not bytes."""
        if not any(_is_binary(field.type) for field in schema):
            return select
        columns = []
        for field in schema:
            name = self.quote_name(field.name)
            columns.append(f"CAST({name} AS text) AS {name}" if _is_binary(field.type) else name)
        return f"SELECT {', '.join(columns)} FROM ({select}) AS typed"

    def list_tables(self) -> list[TableName]:
        materialized_views = self.execute(
            "SELECT CAST(schemaname AS text), CAST(matviewname AS text) FROM pg_matviews"
        )
        return sorted([*super().list_tables(), *materialized_views])

    def execute(self, statement: str, *values: Any) -> list[tuple[Any, ...]]:
        with self._connection.cursor() as cursor:
            cursor.execute(statement, values or None)
            return cursor.fetchall() if cursor.description else []

    def insert(self, table: TableName, rows: pa.Table) -> None:
        schema_name = table[0] if len(table) > 1 else None
        with self._connection.cursor() as cursor:
            cursor.adbc_ingest(table[-1], rows, mode="append", db_schema_name=schema_name)

    def commit(self) -> None:
        self._connection.commit()

    def close(self) -> None:
        self._connection.close()


class _DuckDBConnection(Connection):
    """A connection to a DuckDB file. It never downloads an extension of DuckDB by itself."""

    package_extra = "duckdb"

    def __init__(self, url: DatabaseUrl, writes: bool) -> None:
        import duckdb

        super().__init__(url, writes)
        config: dict[str, Any] = {"autoinstall_known_extensions": False}
        self._connection: Any = duckdb.connect(
            _checked_path(url, writes), read_only=not writes, config=config
        )
        self._connection.execute("SET TimeZone = 'UTC'")  # Results must not depend on this machine's zone.
        self._connection.begin()

    def read_batches(self, select: str, cell_count: int) -> Iterator[pa.Table]:
        yield from rebatch(self._connection.sql(select).to_arrow_reader(_DUCKDB_FETCH_ROWS), cell_count)

    def execute(self, statement: str, *values: Any) -> list[tuple[Any, ...]]:
        return self._connection.execute(statement, values).fetchall()

    def insert(self, table: TableName, rows: pa.Table) -> None:
        self._connection.register("rollcast_rows", rows)  # SQL can then read the Arrow table by that name.
        self.execute(f"INSERT INTO {self.quote_name(*table)} BY NAME SELECT * FROM rollcast_rows")

    def commit(self) -> None:
        self._connection.commit()
        self._connection.begin()

    def close(self) -> None:
        self._connection.close()


class _SQLAlchemyConnection(Connection):
    """A connection to any database that SQLAlchemy knows. Only its subclass for SQLite is ever written to."""

    def __init__(self, url: DatabaseUrl, writes: bool, **engine_options: Any) -> None:
        import sqlalchemy

        super().__init__(url, writes)
        engine = sqlalchemy.create_engine(url.parsed, poolclass=sqlalchemy.NullPool, **engine_options)
        self._connection = engine.connect()
        self._is_mysql = url.backend in ("mysql", "mariadb")
        if self._is_mysql:  # A TIMESTAMP is an instant, which the server gives on the session's clock.
            self._connection.exec_driver_sql("SET time_zone = '+00:00'")

    @property
    def dialect(self) -> "Dialect":
        return self._connection.dialect

    def read_batches(self, select: str, cell_count: int) -> Iterator[pa.Table]:
        """Yield each batch once the next has been fetched, so that a short last one can be joined to it."""
        # Without parameters, the driver takes no "%" or "?" in the user's query for a placeholder.
        options = {"stream_results": True, "no_parameters": True}
        with self._connection.exec_driver_sql(select, execution_options=options) as result:
            names = list(result.keys())
            instant_names = (
                [
                    name
                    for name, type_code, *_ in result.cursor.description
                    if type_code in _MYSQL_TIMESTAMP_CODES
                ]
                if self._is_mysql
                else []
            )
            batch_rows = max(1, cell_count // len(names))
            pending = result.fetchmany(batch_rows)
            while pending and (rows := result.fetchmany(batch_rows)):
                if len(rows) < batch_rows * MIN_LAST_BATCH_SHARE:
                    pending = [*pending, *rows]
                else:
                    yield _rows_to_arrow(pending, names, instant_names)
                    pending = rows
            yield _rows_to_arrow(pending, names, instant_names)

    def execute(self, statement: str, *values: Any) -> list[tuple[Any, ...]]:
        result = self._connection.exec_driver_sql(statement, values)
        return list(map(tuple, result)) if result.returns_rows else []

    def list_tables(self) -> list[TableName]:
        from sqlalchemy import inspect

        inspector = inspect(self._connection)
        names = [*inspector.get_table_names(), *inspector.get_view_names()]
        with suppress(NotImplementedError):
            names += inspector.get_materialized_view_names()
        return [(name,) for name in sorted(set(names))]

    def has_table(self, name: TableName) -> bool:
        from sqlalchemy import inspect

        schema, table = name
        return self.has_schemas and inspect(self._connection).has_table(table, schema)

    def insert(self, table: TableName, rows: pa.Table) -> None:
        """Append `rows` to a table. Timestamps are written as text, since SQLite has no type for them."""
        columns = [
            _format_timestamps(column) if pa.types.is_timestamp(column.type) else column
            for column in rows.columns
        ]
        values = list(zip(*(column.to_pylist() for column in columns), strict=True))
        if not values:
            return
        names = ", ".join(map(self.quote_name, rows.column_names))
        placeholders = ", ".join([self.placeholder] * len(columns))
        statement = f"INSERT INTO {self.quote_name(*table)} ({names}) VALUES ({placeholders})"
        self._connection.exec_driver_sql(statement, values)

    def quote_name(self, *parts: str) -> str:
        return ".".join(map(self._connection.dialect.identifier_preparer.quote_identifier, parts))

    def commit(self) -> None:
        self._connection.commit()

    def close(self) -> None:
        self._connection.close()


class _SQLiteConnection(_SQLAlchemyConnection):
    """A connection to a SQLite file, which is opened read-only unless it is to be written."""

    placeholder = "?"
    has_schemas = False

    def __init__(self, url: DatabaseUrl, writes: bool) -> None:
        import sqlite3

        mode = "rwc" if writes else "ro"  # Read, write and create, or read only.
        uri = f"file:{quote(_checked_path(url, writes))}?mode={mode}"
        super().__init__(
            url, writes, creator=lambda: sqlite3.connect(uri, timeout=_TIMEOUT_SECONDS, uri=True)
        )
        # sqlite3 begins a transaction by itself only when rows change, so a CREATE could not be rolled back.
        self.execute("BEGIN")

    def commit(self) -> None:
        super().commit()
        self.execute("BEGIN")


WRITABLE_DRIVERS: dict[str, type[Connection]] = {
    "postgresql": _PostgresConnection,
    "duckdb": _DuckDBConnection,
    "sqlite": _SQLiteConnection,
}
"""The driver of each database system that rollcast can write to. Any other system can only be read."""


@contextmanager
def connect(url_text: str, remedy: str, writes: bool = False) -> Iterator[Connection]:
    """Open a connection for the length of the block, and turn its driver's errors into rollcast's.

    Parameters
    ----------
    url_text
        A SQLAlchemy URL, in which ``${NAME}`` stands for an environment variable.
    remedy
        The advice that ends the message if the database refuses a statement in the block.
    writes
        False makes the connection read-only in PostgreSQL, DuckDB and SQLite. Other systems get no such guard.

    Raises
    ------
    TransientError
        For trouble that may pass, such as an unreachable server or a lock.
    InputError
        For any other failure, such as a bad URL, a missing driver or a refused statement.
    """
    url = DatabaseUrl.from_text(url_text)
    if writes and url.backend not in WRITABLE_DRIVERS:
        raise InputError(f"{url.name}: rollcast writes to PostgreSQL, SQLite and DuckDB. Give one of those.")
    driver = WRITABLE_DRIVERS.get(url.backend, _SQLAlchemyConnection)

    connect_remedy = (
        "Check the file, and your rights to it."
        if url.is_file
        else "Check the URL, and its user and password."
    )
    with translate_driver_errors(url, connect_remedy):
        try:
            connection = driver(url, writes)
        except ImportError as error:
            extra = driver.package_extra
            package = f"'rollcast[{extra}]'" if extra else f"the package that has {error.name}"
            raise InputError(f"{url.name}: its driver is missing. With pip, install {package}.") from None

    try:
        with translate_driver_errors(url, remedy):
            yield connection
    finally:
        with suppress(Exception):  # The server may be gone.
            connection.close()


def _checked_path(url: DatabaseUrl, writes: bool) -> str:
    """Return the path of a database file. For reading the file must exist, and for writing its folder must."""
    path = url.file_path
    if writes and not os.path.exists(os.path.dirname(path)):
        raise InputError(f"{url.name}: there is no such folder. Check the path.")
    if not writes and not os.path.exists(path):
        raise InputError(f"{url.name}: there is no such file. Check the path.")
    return path


def _is_binary(data_type: pa.DataType) -> bool:
    """Tell whether an Arrow type is bytes, or an extension type that is stored as bytes."""
    storage_type = getattr(data_type, "storage_type", data_type)
    return pa.types.is_binary(storage_type) or pa.types.is_fixed_size_binary(storage_type)


def _format_timestamps(timestamps: pa.ChunkedArray) -> pa.ChunkedArray:
    """Write timestamps as text in UTC, so that the text sorts as the times do."""
    return pc.strftime(timestamps.cast(pa.timestamp("s", "UTC")), "%Y-%m-%d %H:%M:%S+00:00")


def _rows_to_arrow(rows: Sequence[Any], names: list[str], instant_names: list[str]) -> pa.Table:
    """Turn SQLAlchemy's rows into an Arrow table with the columns `names`, of which `instant_names` are in UTC."""
    columns = zip(*rows, strict=True) if rows else [()] * len(names)
    arrays = [_cells_to_arrow(cells) for cells in columns]
    for position, name in enumerate(names):
        if name in instant_names and pa.types.is_timestamp(arrays[position].type):
            arrays[position] = pc.assume_timezone(arrays[position], "UTC")
    return pa.table(arrays, names)


def _cells_to_arrow(cells: tuple[Any, ...]) -> pa.Array:
    """Turn one column's values into an Arrow array, as text if no single Arrow type holds them all."""
    try:
        return pa.array(cells)
    except (pa.ArrowException, OverflowError):  # SQLite lets a column mix numbers and text.
        return pa.array([None if cell is None else str(cell) for cell in cells])
