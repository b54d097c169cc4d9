"""Reading of a database's table or query into the same `Table` objects that files are read into.

A `Table` is rows in memory, as named columns of raw cells. A table in the database is called a *database table* here.

A *source* (`TableSource`) says where some data is: its `sources` is a tuple of locations, which for a database is just
its URL. Its `layout` holds the user's settings such as ``query`` and ``table``, and its `inputs` names the *inputs*
(covariates, such as temperature) to read from it. Sizes are in *cells*, which are rows times columns. A *slice* is as
much data as one process reads at once.

A nightly run needs only recent history, so it passes a `LookbackWindow`, which becomes a ``WHERE`` clause.
"""

import re
from collections.abc import Generator
from contextlib import AbstractContextManager, closing
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd
import pyarrow as pa

from forecasting.database.connection import Connection, TableName
from forecasting.database.drivers import connect
from forecasting.errors import MAX_HINT_CHARACTERS, InputError, suggest
from forecasting.reading import limits
from forecasting.reading.columns.outline import outline_table
from forecasting.reading.columns.table_source import TableSource, list_table_sources
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables.table import Table, table_from_frame
from forecasting.wording import format_quoted_list, make_printable

if TYPE_CHECKING:
    from sqlalchemy import ClauseElement

    from forecasting.database.statements import Statements

_PREVIEW_ROWS = 1000
"""So many rows are fetched to find out which column holds the time."""
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
"""Values that start like this sort as their times do, even if the database holds them as text."""


class _TimeColumn(NamedTuple):
    name: str
    is_text: bool


@dataclass(frozen=True)
class LookbackWindow:
    """The history to read. It starts `days` before the date `until`, or before the newest row if that is earlier.

    `until` only anchors the start: rows after it are read too. Counting from the newest row gives data that has stopped
    arriving its full length of history.
    """

    days: int
    until: date


@dataclass(frozen=True)
class Query:
    """The rows of one database source.

    With a `window`, the rows before its start are not fetched. That needs a single time column that the database can
    compare with a date. Without such a column, all rows are fetched.
    """

    source: TableSource
    window: LookbackWindow | None = None

    @cached_property
    def small_table(self) -> Table | None:
        """The whole result as one table, or None if it has more than about half a slice's cells.

        A database can't tell a result's size beforehand, so callers use this to choose between reading in one process
        and in slices. A small result is kept, so that it is fetched only once. Finding out takes at most two batches of
        half a slice each.
        """
        with closing(self.read_tables(limits.SLICE_CELLS // 2)) as tables:
            first_table = next(tables)
            has_more = next(tables, None) is not None
            return None if has_more else first_table

    @cached_property
    def first_day(self) -> date | None:
        """The first day to fetch, or None to fetch all rows.

        It is the window's start, rounded down to the 1st of its month. Successive nightly runs thus see a history that
        starts on the same day for a month at a time, and is up to a month longer than they asked for.
        """
        if not (self.window and self._time_column):
            return None
        with self._connect() as connection:
            statement = self._build_statements(connection).select_newest(self._time_column.name)
            (result,) = connection.read_statement(statement, cell_count=1)

        newest_time = result.column(0)[0].as_py()  # A timestamp, a date or text, or None in an empty table.
        last_day = str(self.window.until)
        newest_day = _ISO_DATE.match(str(newest_time))
        if newest_day:
            last_day = min(last_day, newest_day.group())  # ISO dates compare as text.
        try:
            return (date.fromisoformat(last_day) - timedelta(days=self.window.days)).replace(day=1)
        except (ValueError, OverflowError):  # The text is no real date, or the start lies before the year 1.
            return None

    def read_tables(self, cell_count: int) -> Generator[Table, None, None]:
        """Yield the rows, about `cell_count` cells at a time.

        All come from one statement, and so from one state of the database.
        """
        return self._read_since(self.first_day, cell_count)

    @cached_property
    def _time_column(self) -> _TimeColumn | None:
        """The column of the timestamps or their dates, if the database can compare it with a date. Else None."""
        with self._connect() as connection:
            statements = self._build_statements(connection)
            if not statements.can_filter:
                return None
            with closing(
                self._read(connection, statements.select_first(_PREVIEW_ROWS), limits.SLICE_CELLS)
            ) as tables:
                first_rows = next(tables)
        # `outline_table` works out from these first rows which columns hold the time, the names and the values.
        preview = outline_table(first_rows, self.source.layout)
        # The date is in one column, or in three for year, month and day.
        name, *other_date_columns = preview.time_columns.date
        sorts_as_time = all(map(_ISO_DATE.match, preview.table.samples[name]))
        # The database may lack the column. Data with a row for each day and a column for each time of day is reshaped
        # by `outline_table` into a row for each interval, under new column names.
        if other_date_columns or not sorts_as_time or name not in first_rows.columns:
            return None
        return _TimeColumn(name, is_text=not isinstance(first_rows.columns[name], pd.DatetimeIndex))

    def _read_since(self, first_day: date | None, cell_count: int) -> Generator[Table, None, None]:
        """Yield the rows from `first_day` on, or all rows."""
        with self._connect() as connection:
            statements = self._build_statements(connection)
            statement = statements.select_all()
            if first_day and self._time_column:
                name, is_text = self._time_column
                statement = statements.select_since(name, str(first_day) if is_text else first_day)
            yield from self._read(connection, statement, cell_count)

    def _read(
        self, connection: Connection, statement: "ClauseElement", cell_count: int
    ) -> Generator[Table, None, None]:
        """Yield the rows of `statement`. Row numbers run on from one table to the next."""
        name = ", ".join(filter(None, [connection.url.name, self.source.layout.table]))
        rows_before = 0
        for batch in connection.read_statement(statement, cell_count):
            table = table_from_frame(_batch_to_frame(batch), name)
            yield replace(table, line_numbers=table.line_numbers + rows_before)
            rows_before += len(batch)

    def _connect(self) -> AbstractContextManager[Connection]:
        url = self.source.sources[0]
        return connect(url, remedy="Check the query or the table, and your rights to it.")

    def _build_statements(self, connection: Connection) -> "Statements":
        from forecasting.database.statements import Statements  # SQLAlchemy is slow to import.

        layout = self.source.layout
        return Statements(layout.query or _find_table(connection, layout.table), connection.dialect)


Queries = dict[tuple[str, ...], Query]
"""The query of each database source, keyed by the names of the inputs that the source holds.

No input is in two sources, so the keys differ. The load's key is ``()`` if its table holds no input.
"""


def build_queries(spec: DataSpec, has_frame: bool, window: LookbackWindow | None = None) -> Queries:
    """Build a query for each of a study's sources that is a database.

    Parameters
    ----------
    has_frame
        True if the load is given as a pandas object, and so needs no query.
    window
        How far back the load is needed. The inputs are then read from no later a day than the load is.
    """
    load_source, *input_sources = list_table_sources(spec)
    query_by_inputs: Queries = {}
    first_load_day = None
    if load_source.is_database and not has_frame:
        load_query = Query(load_source, window)
        query_by_inputs[load_source.inputs] = load_query
        first_load_day = load_query.first_day

    for source in input_sources:
        if not source.is_database:
            continue
        # An input from several weather stations is read whole. The weight of each station in their mean, and its usual
        # difference from the others, are learned from all its past. The inputs of one source share their
        # `station_column`, so the first speaks for all.
        has_stations = bool(spec.inputs[source.inputs[0]].station_column)
        input_window = None
        if first_load_day and not has_stations:
            # The load starts on the 1st of a month. A day before that is rounded down to the 1st of the month before.
            input_window = LookbackWindow(days=1, until=first_load_day)
        query_by_inputs[source.inputs] = Query(source, input_window)
    return query_by_inputs


def _find_table(connection: Connection, wanted: str | None) -> TableName:
    """Return the one database table that is named `wanted`, as ``(table,)`` or ``(schema, table)``.

    `wanted` may include the schema, as in ``public.readings``.

    Case is ignored unless some table matches exactly. If `wanted` is None, every table matches, so the database must
    have just one. Raises `InputError` if no table matches, or more than one.
    """
    tables = connection.list_tables()
    matches = [table for table in tables if wanted in (None, ".".join(table), table[-1])]
    if wanted and not matches:
        matches = [
            table for table in tables if wanted.lower() in (".".join(table).lower(), table[-1].lower())
        ]
    if len(matches) == 1:
        return matches[0]
    in_other_schema = tuple((wanted or "").split(".", 1))
    if not matches and len(in_other_schema) == 2 and connection.has_table(in_other_schema):
        return in_other_schema

    database = connection.url.name
    if not tables:
        raise InputError(f"{database} has no table that this user may read. Check the URL.")
    if matches:
        names = format_quoted_list(".".join(table) if wanted else table[-1] for table in matches)
        raise InputError(
            f"{database} has the tables {names}. In the study file, name one in `table` or give a `query`, "
            "under [data] or under the input that reads it."
        )
    hint = suggest(str(wanted), {table[-1] for table in tables})[:MAX_HINT_CHARACTERS]
    raise InputError(make_printable(f"{database} has no table {wanted!r}. {hint}"))


def _batch_to_frame(batch: pa.Table) -> pd.DataFrame:
    """Convert a batch of rows to pandas.

    Decimals become text, since they may be ids that a float would round. Text becomes categorical, which spares a
    Python object for each row. A driver's own extension types are reduced to the plain types that they are stored as.
    """
    columns = []
    for column in batch.columns:
        if isinstance(column.type, pa.BaseExtensionType):
            column = pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type)
        if pa.types.is_decimal(column.type) or pa.types.is_dictionary(column.type):
            column = column.cast(pa.string())
        if pa.types.is_string(column.type):
            column = column.dictionary_encode()
        columns.append(column)
    return pa.table(columns, batch.column_names).to_pandas(date_as_object=False)
