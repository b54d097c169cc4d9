"""Writing of forecasts into a database table, and into the companion tables that are named after it.

A companion's name is the main table's with a suffix: ``forecasts_format`` and ``forecasts_scores`` go with
``forecasts``. The ``_format`` table records what the main table holds and in which format version.

Nightly runs use this to publish their forecasts, and ``rollcast export`` to write a backtest's. Several *studies* (a
study is one configuration of data and models) may share a table, so their rows are told apart by a column ``study``.

A `Connection` runs SQL within a transaction. Its `placeholder` marks a bound value in a statement, and its
``url.name`` is the database's URL without the password, for messages.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa

from forecasting.database.connection import Connection, TableName
from forecasting.database.drivers import connect
from forecasting.errors import InputError

FORMAT_VERSION = 1
"""The version of the tables' layout. A table that records a later version is not written to."""
_FORMAT_SUFFIX = "_format"
PEAKS_SUFFIX = "_peaks"
_HIERARCHY_SUFFIX = "_hierarchy"
_PEAK_TIME_COLUMNS = ("origin", "time", "minimum_time", "actual_time")
_PEAK_OTHER_COLUMNS = ("series", "model", "date", "study", "revision", "issued_at")
_MAX_NAME_BYTES = 50
"""PostgreSQL cuts a name at 63 bytes, and the companion tables need room for their suffixes."""


class _ColumnType(NamedTuple):
    """The type of a column, as SQL declares it and as Arrow sends it."""

    sql: str
    arrow: pa.DataType


_TYPE_BY_DTYPE_KIND = {
    "M": _ColumnType("TIMESTAMP WITH TIME ZONE", pa.timestamp("us", "UTC")),
    "f": _ColumnType("DOUBLE PRECISION", pa.float64()),
    "i": _ColumnType("BIGINT", pa.int64()),
    "b": _ColumnType("BOOLEAN", pa.bool_()),
}
"""The column type for each NumPy dtype kind: datetime, float, integer and boolean. Any other is written as text."""
_TEXT_TYPE = _ColumnType("TEXT", pa.string())


def check_table_name(table: str) -> str:
    """Return `table`, a name such as ``forecasts`` or ``schema.forecasts``, if all databases accept it as it is.

    Raises `ValueError` if it is too long, holds a control character, or has nothing before or after its first dot.
    """
    has_empty_part = not all(table.split(".", 1))
    if not table.isprintable() or has_empty_part or len(table.encode()) > _MAX_NAME_BYTES:
        raise ValueError(
            f"give the table a name of 1 to {_MAX_NAME_BYTES} bytes, such as 'forecasts' or 'schema.table'."
        )
    return table


@dataclass(frozen=True)
class TableWriter:
    """A writer of the table `name` and its companions, within one connection.

    `name` is ``(schema, table)``, or ``(table,)`` in a database without schemas. Each method takes a `suffix`, such
    as ``"_scores"``, that picks a companion. Without a suffix, the method acts on the main table.
    """

    connection: Connection
    name: TableName

    def quoted_name(self, suffix: str = "") -> str:
        """Return the table's name, quoted for use in SQL."""
        return self.connection.quote_name(*self._name_with(suffix))

    def list_columns(self, suffix: str = "") -> list[str]:
        """Return the table's column names, or an empty list if there is no such table."""
        wanted = self._fold_case(self._name_with(suffix))
        exists = any(self._fold_case(name) == wanted for name in self.connection.list_tables())
        return self.connection.list_columns(self.quoted_name(suffix)) if exists else []

    def create_or_extend(self, rows: pd.DataFrame, required_columns: Sequence[str], suffix: str = "") -> bool:
        """Create the table for `rows`, or add the columns that it lacks. Return whether either was needed.

        Raises `InputError` if the table exists without one of the `required_columns`, since it is then not rollcast's.
        """
        existing_columns = self.list_columns(suffix)
        missing_columns = [name for name in required_columns if name not in existing_columns]
        if existing_columns and missing_columns:
            raise InputError(
                f"{self.connection.url.name}: the table {self._name_with(suffix)[-1]!r} has no column "
                f"{missing_columns[0]!r}, so it holds something else. Choose another table."
            )

        definitions = [
            f"{self.connection.quote_name(name)} {_column_type(rows[name]).sql}"
            for name in rows
            if name not in existing_columns
        ]
        if existing_columns:
            for definition in definitions:
                self.connection.execute(f"ALTER TABLE {self.quoted_name(suffix)} ADD COLUMN {definition}")
        else:
            self.connection.execute(f"CREATE TABLE {self.quoted_name(suffix)} ({', '.join(definitions)})")
        return bool(definitions)

    def append(self, rows: pd.DataFrame, suffix: str = "") -> None:
        """Add `rows` to the table. NaN becomes NULL."""
        arrays = {name: pa.array(rows[name]).cast(_column_type(rows[name]).arrow) for name in rows}
        self.connection.insert(self._name_with(suffix), pa.table(arrays))

    def write_peaks(self, peaks: pd.DataFrame) -> None:
        """Add daily `peaks` to their companion table, which is made or extended as need be.

        They may come from a CSV file, so their times may be text, and an empty column may have any type.
        """
        times = {name: pd.to_datetime(peaks[name], utc=True) for name in _PEAK_TIME_COLUMNS if name in peaks}
        numbers = [name for name in peaks if name not in (*_PEAK_TIME_COLUMNS, *_PEAK_OTHER_COLUMNS)]
        rows = peaks.assign(**times, date=peaks.date.astype(str)).astype(dict.fromkeys(numbers, float))
        self.create_or_extend(
            rows, required_columns=["series", "model", "origin", "peak"], suffix=PEAKS_SUFFIX
        )
        self.append(rows, PEAKS_SUFFIX)

    def replace_hierarchy(self, study: str, parents: Mapping[str, str]) -> None:
        """Make the companion table of hierarchies hold these `parents` for `study`. Without any, no table is made."""
        if self.list_columns(_HIERARCHY_SUFFIX) or parents:
            rows = pd.DataFrame({"series": list(parents), "parent": list(parents.values())}, dtype=str)
            rows = rows.assign(study=study)
            self.create_or_extend(rows, required_columns=list(rows), suffix=_HIERARCHY_SUFFIX)
            self.execute_for_study(study, "DELETE", suffix=_HIERARCHY_SUFFIX)
            if parents:
                self.append(rows, _HIERARCHY_SUFFIX)

    def execute_for_study(
        self, study: str, command: str, rest: str = "", suffix: str = ""
    ) -> list[tuple[Any, ...]]:
        """Execute ``<command> FROM <table> WHERE study = <study> <rest>``, and return its rows.

        `command` is SQL such as ``DELETE`` or ``SELECT 1``, and `rest` such as ``AND revision = 2``. Both go into the
        statement as they are. Only `study` is bound as a value.
        """
        statement = (
            f"{command} FROM {self.quoted_name(suffix)} WHERE study = {self.connection.placeholder} {rest}"
        )
        return self.connection.execute(statement, study)

    def _name_with(self, suffix: str) -> TableName:
        """Return the name of the companion with this suffix, which lies in the main table's schema."""
        return (*self.name[:-1], self.name[-1] + suffix)

    def _fold_case(self, name: TableName) -> TableName:
        """Return a name as the database compares it. Only PostgreSQL tells quoted names apart by case."""
        if self.connection.url.backend == "postgresql":
            return tuple(name)
        return tuple(part.lower() for part in name)


@contextmanager
def open_table_writer(url: str, table: str, kind: str) -> Iterator[TableWriter]:
    """Open a writer of `table`, and commit at the end of the block unless that raises an error.

    `kind` says what the table holds, such as ``"backtests"``. The first writer records it, and a later writer of
    another kind is refused.
    """
    with connect(url, remedy="Check the table's name, and your rights to it.", writes=True) as connection:
        writer = TableWriter(connection, _qualify_name(connection, table))
        _record_or_check_format(writer, table, kind)
        yield writer
        connection.commit()


def timestamp_literal(time: pd.Timestamp) -> str:
    """Return a time as a SQL literal in UTC. SQLite holds times as this very text, so the two compare equal."""
    return f"'{time.tz_convert('UTC'):%Y-%m-%d %H:%M:%S}+00:00'"


def _qualify_name(connection: Connection, table: str) -> TableName:
    """Split ``schema.table`` in two. A table without a schema gets the current one, if the database has schemas."""
    if not connection.has_schemas:
        return (table,)
    if "." in table:
        return tuple(table.split(".", 1))
    current_schema = connection.execute("SELECT CAST(current_schema() AS text)")[0][0]
    # The result is NULL if no schema on the search path exists. "public" is PostgreSQL's default schema.
    return (current_schema or "public", table)


def _record_or_check_format(writer: TableWriter, table: str, kind: str) -> None:
    """Write the ``_format`` table if it is new. Raise `InputError` if it records another kind or a later version."""
    format_row = pd.DataFrame({"format_version": [FORMAT_VERSION], "kind": kind})
    is_new = writer.create_or_extend(format_row, required_columns=list(format_row), suffix=_FORMAT_SUFFIX)
    if is_new:
        writer.append(format_row, _FORMAT_SUFFIX)

    stored_rows = writer.connection.execute(
        f"SELECT format_version, kind FROM {writer.quoted_name(_FORMAT_SUFFIX)}"
    )
    for stored_version, stored_kind in stored_rows:
        if stored_version > FORMAT_VERSION or stored_kind != kind:
            raise InputError(
                f"{writer.connection.url.name}: {table!r} holds {stored_kind} in format {stored_version}, "
                f"and this rollcast would write {kind} in format {FORMAT_VERSION}. Choose another table."
            )


def _column_type(column: pd.Series) -> _ColumnType:
    return _TYPE_BY_DTYPE_KIND.get(column.dtype.kind, _TEXT_TYPE)
