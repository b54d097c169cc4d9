"""The interface that every database driver offers to the rest of rollcast, and the helpers that drivers share.

`drivers` implements it for each database system. It is used to read load from a query and to write forecasts into a
table. Rows travel as Arrow tables, in batches whose size is given in *cells*: rows times columns.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, ClassVar

import pyarrow as pa

from forecasting.database.url import DatabaseUrl
from forecasting.errors import InputError, RunError, TransientError

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement, Dialect

TableName = tuple[str, ...]
"""Either ``(table,)`` or ``(schema, table)``."""

MIN_LAST_BATCH_SHARE = 0.25
"""A last batch with fewer rows than this share of a full one is joined to the batch before it.

Each batch is parsed alone, and a few rows may not show which column is the time and which the load, or how dates are
written.
"""

_MAX_REASON_LENGTH = 300
"""The most characters of a driver's message that an error quotes."""
_SQL_MISTAKE = re.compile(
    r"(?i)syntax|unterminated|unrecognized token|ambiguous|does not exist|no such (column|table|function)"
    r"|unknown column|(parser|binder|catalog|conversion) error"
)
"""Phrases by which drivers report a mistake in a statement. The rest of such a message may hold any words."""
_QUOTED_NAME = re.compile(r"""(["'])[^"'\s]*\1""")
_STORAGE_REMEDIES = {
    r"no space|disk (is )?full|disk quota|disk i/o error": "Make room on the database's disk, or check that disk.",
    r"is locked|(set|obtain) lock|deadlock|lock (wait )?timeout": (
        "Another program holds a lock on the database. Try again once it has finished."
    ),
}
"""The remedy for each kind of passing trouble that any database can have, by the phrases that report it."""
_SERVER_REMEDIES = {
    r"too many (clients|conn)|shutting down|starting up|\brecovery\b|statement timeout": (
        "The server is busy or restarting. Try again later."
    ),
    r"connection (refused|reset|timed out)|timeout|\bterminat|closed the conn|no connection|translate host"
    r"|no route|unreachable|could not receive": "Check the host and port, and that the server is running.",
}
"""The remedy for each kind of passing trouble that only a server can have. The first match counts."""
_DRIVER_BOILERPLATE = re.compile(
    r"^[A-Z_]+: "  # A status at the start, such as "INVALID_ARGUMENT: ".
    r"|\[libpq\] |Failed to [\w ]+: |could not begin COPY: |(ERROR|FATAL): "  # PostgreSQL's prefixes.
    r"| (LINE \d+:|Query was:|SQLSTATE|Is the server running).*"  # A trailer, to the end of the message.
)
"""Prefixes and trailers of drivers' messages that tell a user nothing."""


class Connection(ABC):
    """A connection to a database that is always within a transaction. Changes are lost unless they are committed.

    A subclass connects in its constructor. It does so read-only, where its driver allows, unless `writes` is set.

    Attributes
    ----------
    url
        The database's address. Its `name` is the form without a password, which messages use.
    package_extra
        The extra of rollcast that installs the driver, as in ``pip install 'rollcast[postgres]'``.
    placeholder
        The text that marks where `execute` binds a value. rollcast binds at most one value in such a statement. More
        would need the driver's own marks, such as ``$1, $2`` or ``?, ?``.
    has_schemas
        False if the database has no schemas, so that a dot is just a part of a table's name.
    """

    package_extra: ClassVar[str | None] = None
    placeholder: ClassVar[str] = "$1"
    has_schemas: ClassVar[bool] = True

    def __init__(self, url: DatabaseUrl, writes: bool) -> None:
        self.url = url

    @abstractmethod
    def read_batches(self, select: str, cell_count: int) -> Iterator[pa.Table]:
        """Yield the rows of `select`, about `cell_count` cells at a time. An empty result yields one empty table."""

    @property
    def dialect(self) -> "Dialect":
        """The dialect of SQL that the database speaks. By default it is PostgreSQL's, which DuckDB understands too."""
        from sqlalchemy.dialects.postgresql.base import PGDialect

        return PGDialect(paramstyle="named")  # With this style, a percent sign is not doubled.

    def read_statement(self, statement: "ClauseElement", cell_count: int) -> Iterator[pa.Table]:
        """Yield the rows of a `statement` that was built with SQLAlchemy, as `read_batches` does."""
        return self.read_batches(compile_statement(statement, self.dialect), cell_count)

    def has_table(self, name: TableName) -> bool:
        """Tell whether a table exists that `list_tables` may lack, because it lies in another schema."""
        return False

    @abstractmethod
    def execute(self, statement: str, *values: Any) -> list[tuple[Any, ...]]:
        """Execute a statement with `values` bound to it, and return its rows if it gives any."""

    @abstractmethod
    def insert(self, table: TableName, rows: pa.Table) -> None:
        """Append `rows` to a table, matching the columns by name."""

    @abstractmethod
    def commit(self) -> None:
        """Commit the transaction, and begin the next."""

    @abstractmethod
    def close(self) -> None:
        """Close the connection without committing."""

    def list_tables(self) -> list[TableName]:
        """Return the sorted names of all tables and views, except the database system's own."""
        # TimescaleDB, an extension of PostgreSQL, keeps its internal tables in schemas that are named after it.
        is_system = (
            "table_schema IN ('information_schema', 'pg_catalog') OR table_schema LIKE '%timescaledb%'"
        )
        columns = "CAST(table_schema AS text), CAST(table_name AS text)"
        return self.execute(
            f"SELECT {columns} FROM information_schema.tables WHERE NOT ({is_system}) ORDER BY 1, 2"
        )

    def quote_name(self, *parts: str) -> str:
        """Quote a name for use in SQL, whatever it holds. Several parts are joined by dots."""
        return ".".join('"' + part.replace('"', '""') + '"' for part in parts)

    def list_columns(self, from_clause: str) -> list[str]:
        """Return the column names of a quoted table or a subquery, without fetching a row."""
        (empty_table,) = self.read_batches(f"SELECT * FROM {from_clause} WHERE 1 = 0", cell_count=1)
        return empty_table.column_names


def compile_statement(statement: "ClauseElement", dialect: "Dialect") -> str:
    """Return `statement` as plain SQL in this `dialect`, with its values written out."""
    sql = str(statement.compile(dialect=dialect, compile_kwargs={"literal_binds": True}))
    # For drivers whose placeholders start with a percent sign, SQLAlchemy doubles any other.
    return sql.replace("%%", "%") if dialect.paramstyle in ("format", "pyformat") else sql


def rebatch(reader: pa.RecordBatchReader, cell_count: int) -> Iterator[pa.Table]:
    """Regroup a driver's batches into tables of about `cell_count` cells. An empty result yields one empty table."""
    batch_rows = max(1, cell_count // max(1, len(reader.schema)))
    buffer = reader.schema.empty_table()
    for batch in reader:
        buffer = pa.concat_tables([buffer, pa.Table.from_batches([batch])])
        # A batch is cut off only if enough rows stay behind to make a last batch that is not too short.
        while len(buffer) >= batch_rows * (1 + MIN_LAST_BATCH_SHARE):
            yield buffer[:batch_rows]
            buffer = buffer[batch_rows:]
    yield buffer


@contextmanager
def translate_driver_errors(url: DatabaseUrl, remedy: str) -> Iterator[None]:
    """Turn whatever a driver raises into an error of one line that holds no password.

    Trouble that may pass becomes a `TransientError`, after which a scheduled run is tried again. All else becomes an
    `InputError` whose message ends with the advice `remedy`. Errors that are rollcast's already pass unchanged.
    """
    try:
        yield
    except (InputError, RunError):
        raise
    except Exception as error:  # Each driver has exceptions of its own.
        driver_error = getattr(error, "orig", None) or error  # SQLAlchemy wraps the driver's error.
        one_line = url.hide_secrets(str(driver_error))  # This also joins the message's lines.
        reason = _DRIVER_BOILERPLATE.sub("", one_line)
        reason = reason[:_MAX_REASON_LENGTH].rstrip(".? ")
        transient_remedy = _find_transient_remedy(reason, url)
        if transient_remedy:
            raise TransientError(f"{url.name}: {reason}. {transient_remedy}") from None
        raise InputError(f"{url.name}: {reason}. {remedy}") from None


def _find_transient_remedy(reason: str, url: DatabaseUrl) -> str | None:
    """Return the remedy if a driver's message `reason` reports trouble that may pass, and otherwise None."""
    # Names are left out, so that a column "timeout" is not taken for a timeout.
    wording = _QUOTED_NAME.sub("", reason)
    if _SQL_MISTAKE.search(wording):
        return None
    remedies = _STORAGE_REMEDIES if url.is_file else _STORAGE_REMEDIES | _SERVER_REMEDIES
    for phrases, remedy in remedies.items():
        if re.search(phrases, wording, re.IGNORECASE):
            return remedy
    return None
