"""Recognise a table's format and the roles of its columns from its header and a sample, before all rows are parsed.

The result is an *outline*, from which `extract` chooses the tables and columns to parse. A `layout` is the settings for
reading: the study's `DataSpec` for the load's tables, or an `InputSpec` for those of an input (a covariate such as
temperature). A file or table is *optional* if the user did not name it, and it was only found in a folder or a
workbook.

A *format* is a publisher's known kind of file, such as a grid operator's. In a `layout`, `time` and `column` are the
columns of the timestamps and of the load, if the user named them. `series_column` names each row's series, or else says
how a file's path names it.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from forecasting.reading.columns.roles import classify_numeric_columns
from forecasting.reading.columns.row_keys import find_key_columns, guess_version_column
from forecasting.reading.formats.find import find_tables
from forecasting.reading.formats.green_button import tell_meters_apart
from forecasting.reading.formats.operators import recognise_format
from forecasting.reading.sources.content import File
from forecasting.reading.sources.series_names import series_name_from_path
from forecasting.reading.spec import DataSpec, InputSpec, Layout
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import (
    NoDataError,
    Table,
    factorise_cells,
    find_column,
    join_similar_tables,
)
from forecasting.reading.timestamps.day_rows import add_dates_from_headings, melt_day_rows
from forecasting.reading.timestamps.time_columns import NoDateColumnError, TimeColumns, find_time_columns

# Each table has a fixed cost to parse, so more than this many are joined where possible.
_MAX_SEPARATE_TABLES = 100


@dataclass(frozen=True)
class TableOutline:
    """A table, and what its header and a sample of its rows tell about it.

    Attributes
    ----------
    table : Table
        The table, reshaped if need be so that it has one dated row for each interval.
    time_columns : TimeColumns
        The columns that make up its timestamps.
    numeric_columns : list of str
        The columns that hold measurements.
    index_columns : list of str
        The columns whose numbers only identify or count the rows.
    format : Format, optional
        The publisher's format, if it is a known one.
    format_load_column : str, optional
        The column in which that format keeps the load.
    issued_column, station_column : str, optional
        In an input's table, the columns that say when each row was issued, and which station it is from.
    version_column : str, optional
        In a table of load, the column that says when each version of a reading became known.
    """

    table: Table
    time_columns: TimeColumns
    numeric_columns: list[str]
    index_columns: list[str]
    format: Format | None
    format_load_column: str | None
    issued_column: str | None = None
    station_column: str | None = None
    version_column: str | None = None


def outline_table(table: Table, layout: Layout) -> TableOutline:
    """Recognise the format of a table and the roles of its columns. Raises `NoDataError` if it has no dates."""
    requested_load_columns = layout.column if isinstance(layout, DataSpec) else ()
    # A table with a row for each day and a column for each hour is reshaped, unless the user takes those for series.
    table = melt_day_rows(table, requested_load_columns)
    issued_column = None
    station_column = None
    if isinstance(layout, InputSpec):
        issued_column, station_column = find_key_columns(table, layout)
    version_column = None
    if isinstance(layout, DataSpec) and layout.issued:
        with suppress(NoDataError):  # A file of old readings may lack it. If all do, that is an error later.
            version_column = find_column(table, layout.issued)

    try:
        # The time at which a row was issued must not be mistaken for the time that its value is for.
        time_columns = find_time_columns(_without_column(table, issued_column or version_column), layout)
    except NoDateColumnError:  # The rows have only times of day.
        table = add_dates_from_headings(table, layout.days_after_title)
        time_columns = find_time_columns(table, layout)
    if time_columns.is_time_guessed:
        note = (
            f"The numbers in {time_columns.time!r} were taken for the hours or periods of each day. If they name "
            "series, give that column as data.series_column."
        )
        table = replace(table, notes=(*table.notes, note))
    if isinstance(layout, DataSpec) and layout.issued is None and layout.clean.duplicates == "auto":
        version_column = guess_version_column(table, time_columns.names)

    known_format, format_load_column = recognise_format(table)
    if known_format and known_format.load_row_marker:
        marker_column, load_mark = known_format.load_row_marker
        table = _keep_load_rows(table, marker_column, load_mark)
    numeric_columns, index_columns = classify_numeric_columns(
        _without_column(table, version_column), time_columns.names
    )
    return TableOutline(
        table=table,
        time_columns=time_columns,
        numeric_columns=numeric_columns,
        index_columns=index_columns,
        format=known_format,
        format_load_column=format_load_column,
        issued_column=issued_column,
        station_column=station_column,
        version_column=version_column,
    )


def outline_files(
    files: Iterable[File], layout: Layout, skip_reasons: list[str], join: bool = False
) -> list[TableOutline]:
    """Outline every table in `files`.

    An optional file or table without data is left out, and the reason is appended to `skip_reasons`. Any other raises
    `NoDataError`. Successive tables with the same columns are joined into one, for speed, if there are many or if
    `join` is set. They are not joined if the series are named by the files' paths, as with ``series_column = "file"``.
    """
    tables = []
    series_name = None
    for file in files:
        series_name = series_name_from_path(file.name, layout.series_column)
        try:
            tables += [add_name_from_path(table, layout, series_name) for table in find_tables(file, layout)]
        except NoDataError as error:
            if not file.is_optional:
                raise
            skip_reasons.append(str(error))
    paths_name_series = series_name is not None  # The last file stands for all.
    if layout.series_column is None:
        tables = tell_meters_apart(tables)
    if (join or len(tables) > _MAX_SEPARATE_TABLES) and not paths_name_series:
        tables = join_similar_tables(tables)

    table_outlines = []
    for table in tables:
        try:
            table_outlines.append(outline_table(table, layout))
        except NoDataError as error:
            if not table.is_optional:
                raise
            skip_reasons.append(str(error))
    return table_outlines


def add_name_from_path(table: Table, layout: Layout, series_name: str | None) -> Table:
    """Add a column named `layout.series_column`, with the `series_name` that the file's path gives in every row.

    The table is returned unchanged if the path gives no name, or if the table has a real column of that name.
    """
    if series_name is None or layout.series_column is None or layout.series_column in table.columns:
        return table
    cells = pd.Categorical.from_codes(np.zeros(len(table.line_numbers), np.int8), [series_name])
    return table.with_columns({layout.series_column: cells})


def _without_column(table: Table, column: str | None) -> Table:
    if not column:
        return table
    return replace(table, columns={name: cells for name, cells in table.columns.items() if name != column})


def _keep_load_rows(table: Table, column: str, load_mark: str) -> Table:
    """Keep the rows that have `load_mark` in `column`. If none has, as in a file of forecasts, all are kept.

    Some publishers mix load with other quantities in one table. The table gets a note for the user if rows are left
    out.
    """
    # Row i holds `texts[codes[i]]`. A table without the column gives no texts.
    codes, texts = factorise_cells(table.columns.get(column, np.zeros(0)))
    if load_mark not in texts or len(texts) == 1:
        return table
    note = f"Only the rows of {column} {load_mark!r} are load. The others are left out."
    return replace(table.take(codes == texts.index(load_mark)), notes=(*table.notes, note))
