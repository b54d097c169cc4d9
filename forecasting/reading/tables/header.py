"""Finding where a table starts in a text file or a sheet, below any titles and empty rows.

The data is found first, as a run of rows that have a date in the same column. The header is then the nearest row above
that looks like one. These rules are this project's own heuristics.

A *title* is a row of free text above the header. The readers of delimited text and of workbooks try each search of
`list_start_searches` until one finds the start, and then call `build_table`. Row positions count from 0. A test such as
``text in vocabulary.TIME`` asks whether the text is a name for a time, in any of several languages. `LOAD` and `YEAR`
work alike, and `UNIT` is a bare unit such as ``kWh``. `cell_to_text` gives any cell as trimmed text, or "" if it is
empty. A `Table` holds named columns (`Cells`, an array each) and each row's line number, for messages.
"""

import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.spec import Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.date_text import is_time_of_day, is_timestamp
from forecasting.reading.tables.numbers import is_numeric
from forecasting.reading.tables.table import Cells, NoDataError, Table, make_column_names
from forecasting.wording import make_printable

_QUICK_SEARCH_ROWS = 16
"""Most tables start within so many rows, so these are searched first, to save time."""
_MAX_QUOTED_CHARACTERS = 80
_MAX_SEARCH_ROWS = 400
"""A table that starts further down than this is not found."""
_MAX_SEARCH_COLUMNS = 40
"""A row's date is looked for in so many of its first cells."""
_SURE_RUN_ROWS = 6
"""So many consecutive rows with a date are data, and not titles."""

_NUMBER = re.compile(r"-?\d[\d.,]*")
_NUMERIC_YEAR = re.compile(r"\d\d(\d\d[.,0]*)?")
"""A year of two or four digits, such as 24, 2024 or 2024.0."""
_NUMERIC_TIMESTAMP = re.compile(r"\d{4}[\d.,]*( \d+:.*)?")
"""Unix time (1706706000), a spreadsheet's day number (45322.5) or a date without separators (20240131 13:00)."""

Rows = Sequence[Sequence[object]]


class TableStart(NamedTuple):
    """The positions of a table's header and of its first row of data. `header_row` is None if it has no header."""

    header_row: int | None
    first_data_row: int


class StartSearch(NamedTuple):
    """A way to find a table: `find_start` is to be given the first `row_count` rows."""

    row_count: int
    find_start: Callable[[Rows], TableStart | None]


def list_start_searches(layout: Layout) -> list[StartSearch]:
    """Return the ways to find a table, in the order in which to try them, with the surest first.

    1. A long run of rows with dates, first near the top and then further down.
    2. A column of plain numbers that is named as a time, or that the user named in ``data.time``. `layout` holds the
       user's settings for reading, and has that key as its `time`.
    3. A long run of rows with only a time of day.
    4. Any row with a date, for a very short table.
    """
    return [
        StartSearch(_QUICK_SEARCH_ROWS, partial(_find_by_dates, min_run=_SURE_RUN_ROWS)),
        StartSearch(_MAX_SEARCH_ROWS, partial(_find_by_dates, min_run=_SURE_RUN_ROWS)),
        StartSearch(_MAX_SEARCH_ROWS, partial(_find_by_column_name, time_names=layout.time)),
        StartSearch(_MAX_SEARCH_ROWS, _find_by_times_of_day),
        StartSearch(_MAX_SEARCH_ROWS, partial(_find_by_dates, min_run=1)),
    ]


def _find_by_dates(
    rows: Rows, min_run: int, is_date: Callable[[object], bool] = is_timestamp
) -> TableStart | None:
    """Find a table by a run of at least `min_run` rows whose first date is in one column. Empty rows don't break it.

    The data is located by the first run of `_SURE_RUN_ROWS` rows, or by the longest run if no run is that long. If a
    header is found above that run, the data starts right below the header. `is_date` tells whether a cell is a date.
    """
    # Rows are known by their positions here. `date_columns` has None for a row without a date.
    filled_rows = [index for index, row in enumerate(rows) if any(map(cell_to_text, row))]
    date_columns = {index: _first_date_column(rows[index], is_date) for index in filled_rows}
    neighbours_by_column = groupby(filled_rows, key=date_columns.get)
    runs = [list(run) for column, run in neighbours_by_column if column is not None]
    longest_run = max(map(len, runs), default=0)
    if longest_run < min_run:
        return None
    sufficient_length = min(longest_run, _SURE_RUN_ROWS)
    first_row = next(run[0] for run in runs if len(run) >= sufficient_length)
    date_column = date_columns[first_row] or 0  # It is never None here. The "or" is for the type checker.

    rows_above = [index for index in reversed(filled_rows) if index < first_row]
    undated_rows = {
        index: [cell_to_text(cell) for cell in rows[index]]
        for index in rows_above
        if date_columns[index] is None
    }
    data_width = sum(bool(cell_to_text(cell)) for cell in rows[first_row])
    start = _choose_header(undated_rows, date_column, data_width)
    if start:
        return start
    # Without a header, any earlier row with a date in the same column is data too.
    earlier_data_rows = [index for index in rows_above if date_columns[index] == date_column]
    return TableStart(None, min([first_row, *earlier_data_rows]))


def _first_date_column(row: Sequence[object], is_date: Callable[[object], bool]) -> int | None:
    """Return the position of a row's first date, or None if it has none."""
    return next((column for column, cell in enumerate(row[:_MAX_SEARCH_COLUMNS]) if is_date(cell)), None)


def _choose_header(
    texts_by_row: dict[int, list[str]], date_column: int, data_width: int
) -> TableStart | None:
    """Choose the header among the rows above the data, or return None if none could be one.

    Parameters
    ----------
    texts_by_row
        The cells of each row above the data that has no date, by the row's position, with the nearest row first.
    date_column
        The position of the column in which the data has its dates.
    data_width
        The number of filled cells in the first row of data.
    """
    candidates = [
        row for row, texts in texts_by_row.items() if _could_be_header(texts, date_column, data_width)
    ]
    # A header may consist of numbers, such as meters' ids, but so does a row of data whose timestamp is garbled. So
    # such a row is chosen only if there is no other candidate.
    unlike_data = [row for row in candidates if not _looks_like_data(texts_by_row[row], date_column)]
    if unlike_data:
        candidates = unlike_data
    if not candidates:
        return None

    nearest = candidates[0]
    if len(candidates) > 1 and _is_subheader(texts_by_row[nearest], texts_by_row[candidates[1]], date_column):
        return TableStart(header_row=candidates[1], first_data_row=nearest + 1)
    return TableStart(header_row=nearest, first_data_row=nearest + 1)


def _could_be_header(texts: list[str], date_column: int, data_width: int) -> bool:
    """Tell whether a row could name the data's columns.

    It must reach as far as the date column, and its cell there must not start with a digit. It must have two cells,
    unless the data has just one, and fill at least half as many cells as the data's `data_width`.
    """
    if len(texts) <= date_column or len(texts) < min(data_width, 2):
        return False
    return 2 * _count_filled(texts) >= data_width and not texts[date_column][:1].isdigit()


def _looks_like_data(texts: list[str], date_column: int) -> bool:
    """Tell whether at least half of a row is numbers, and its cell in the date column is text that names no time."""
    number_count = sum(_NUMBER.fullmatch(text) is not None for text in texts)
    date_cell = texts[date_column]
    return bool(date_cell) and date_cell not in vocabulary.TIME and 2 * number_count >= len(texts)


def _is_subheader(texts: list[str], upper_texts: list[str], date_column: int) -> bool:
    """Tell whether the row `texts` merely lies between the data and the real header, which is `upper_texts`.

    Below the header ``Time, Load``, three kinds of row are such subheaders:

    1. A row without letters or digits, such as ``-----, -----``.
    2. A row of units that does not name the load, such as ``-, kWh``.
    3. A row that fills fewer cells, such as the section's title ``January,``.

    The last two count only if the upper row calls the date column a time, and the lower row does not.
    """
    has_words = any(map(vocabulary.to_plain_words, texts))
    if not has_words:
        return True
    only_upper_names_time = (
        texts[date_column] not in vocabulary.TIME and upper_texts[date_column] in vocabulary.TIME
    )
    has_unit = any(text in vocabulary.UNIT for text in texts)
    names_load = any(text in vocabulary.LOAD and text not in vocabulary.UNIT for text in texts)
    is_row_of_units = has_unit and not names_load
    return only_upper_names_time and (is_row_of_units or _count_filled(upper_texts) > _count_filled(texts))


def _count_filled(texts: list[str]) -> int:
    return sum(map(bool, texts))


def _find_by_column_name(rows: Rows, time_names: tuple[str, ...]) -> TableStart | None:
    """Find a table whose timestamps are plain numbers, which only the name of their column tells from values.

    `time_names` are the columns that the user named in ``data.time``.
    """
    for header_row, header in enumerate(rows[:-1]):
        if len(header) < 2:
            continue
        first_data_row = header_row + 1
        next_has_digit = re.search(r"\d", "".join(map(cell_to_text, rows[first_data_row])))
        if not next_has_digit and first_data_row + 1 < len(rows):
            first_data_row += 1  # Skip a row of units.
        names_and_texts = zip(
            map(cell_to_text, header), map(cell_to_text, rows[first_data_row]), strict=False
        )
        if any(is_numeric_time(name, text, time_names) for name, text in names_and_texts):
            return _unless_dates_follow(rows, TableStart(header_row, first_data_row))
    return None


def is_numeric_time(name: str, text: str, time_names: tuple[str, ...]) -> bool:
    """Tell whether a column is named as a year or a time, and its cell `text` is a number that could be one."""
    if name in vocabulary.YEAR:
        return _NUMERIC_YEAR.fullmatch(text) is not None
    names_time = name in vocabulary.TIME or name in time_names
    return names_time and _NUMERIC_TIMESTAMP.fullmatch(text) is not None


def _find_by_times_of_day(rows: Rows) -> TableStart | None:
    """Find a table whose rows have only a time of day, because its date stands in a title or a header."""
    start = _find_by_dates(rows, _SURE_RUN_ROWS, is_date=is_time_of_day)
    return _unless_dates_follow(rows, start) if start else None


def _unless_dates_follow(rows: Rows, start: TableStart) -> TableStart | None:
    """Return `start`, or None if some row from there on has a date.

    A written date is a better sign of data than a number or a time of day, which a title may hold too. So the last
    search, which accepts a single row with a date, is left to find the table.
    """
    return None if _find_by_dates(rows[start.first_data_row :], min_run=1) else start


def build_table(
    name: str, top_rows: Rows, start: TableStart, columns: list[Cells], separator: str | None
) -> Table:
    """Make a table of `columns`, named by their header. A column that has neither a name nor any value is dropped.

    Raises `InputError` if delimited text has numbers beyond its header's last cell.

    Parameters
    ----------
    top_rows
        The file's first rows, in which `start` was found.
    columns
        The cells from the first row of data on.
    separator
        The character between cells, or None for a sheet.
    """
    if start.header_row is None or (
        separator and _is_title_record(top_rows, start.header_row, start.first_data_row)
    ):
        header: Sequence[object] = ()
        title_rows = top_rows[: start.first_data_row]
    else:
        header = top_rows[start.header_row]
        title_rows = top_rows[: start.header_row]
    titles = (" ".join(filter(None, map(cell_to_text, row))) for row in title_rows)

    named_indices = {index for index, cell in enumerate(header) if cell_to_text(cell)}
    kept_indices = [
        index for index, cells in enumerate(columns) if index in named_indices or (cells != "").any()
    ]
    padding = [""] * len(columns)  # The rows may be longer than the header.
    names = make_column_names([*header, *padding])
    table = Table(
        name=name,
        columns={names[index]: columns[index] for index in kept_indices},
        line_numbers=np.arange(len(columns[0])) + start.first_data_row + 1,
        separator=separator,
        line_noun="line" if separator else "row",
        titles=tuple(filter(None, titles)),
    )

    if separator and header:
        for index in kept_indices:
            if index >= len(header):
                _check_surplus_column(table, names[index])
    return table


def _is_title_record(top_rows: Rows, header_row: int, first_data_row: int) -> bool:
    """Tell whether the supposed header is a title, like ``HDR,SYSTEM DEMAND``: too short, with no word for a time."""
    header = top_rows[header_row]
    first_row = top_rows[first_data_row]
    starts_with_label = bool(first_row) and not re.search(r"\d", cell_to_text(first_row[0]))
    names_time = any(cell_to_text(cell) in vocabulary.TIME for cell in header)
    names_no_value = not any(map(is_timestamp, first_row[: len(header) - 1]))
    return (
        starts_with_label
        and names_no_value
        and not names_time
        and any(map(cell_to_text, first_row[len(header) :]))
    )


def _check_surplus_column(table: Table, column: str) -> None:
    """Refuse a column of numbers beyond the header's last cell, if a row of data (one with a timestamp) fills it.

    Such a column arises when ``1,234`` is written without quotes in a comma-separated file. Reading on would silently
    give the value 1. Surplus text, and numbers in a footer, do no harm.
    """
    if not is_numeric(table, column):
        return
    for row in np.flatnonzero(table.columns[column] != ""):
        is_data_row = any(map(is_timestamp, table.row_texts(row)))
        if is_data_row:
            raise InputError(
                f"{table.locate_row(row)} has more cells than the header. If its numbers hold a {table.separator!r}, "
                "put them in quotes or save the file with another separator."
            )


def no_table_error(file_name: str, filled_lines: Sequence[str]) -> NoDataError:
    """Build the error for a file in which no table was found, which quotes one of its lines that are not empty."""
    if not filled_lines:
        return NoDataError(f"{file_name} is empty. Get or save it again.")
    # The last line may be a footer, and the first ones are titles.
    example = make_printable(repr(filled_lines[len(filled_lines) // 2].strip()[:_MAX_QUOTED_CHARACTERS]))
    is_header = len(filled_lines) == 1 and len(re.findall(r"\d", filled_lines[0])) < len(filled_lines[0]) / 4
    if is_header:
        return NoDataError(
            f"{file_name} has a header but no rows of data: {example}. Give a file with readings."
        )
    return NoDataError(
        f"{file_name} has no rows of data with a date, such as 2024-01-31 13:00, in its first {_MAX_SEARCH_ROWS} "
        f"lines. One of them reads {example}. Give a table with a time column and a load column. If its timestamps "
        "are plain numbers, name their column in data.time."
    )
