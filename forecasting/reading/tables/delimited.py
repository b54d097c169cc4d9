"""Parsing of CSV and other delimited text into a table, working out the separator from the text itself.

A file may have *titles*: lines of free text above its header. The searches in `header` look at the first rows for the
table's *start*, which is the position of its header and of its first row of data, and they know data by its dates. The
right separator is taken to be the first that lets a search succeed.

The result is a `Table`, which holds named columns (`Cells`, here arrays of text that later steps parse) and each row's
line number. Its `locate_row` gives a place for messages, such as ``load.csv, line 12``. Every line of the text ends in
a plain newline, since the caller has converted other line ends while decoding it.
"""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as arrow_csv

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.sources.content import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables.date_text import is_timestamp
from forecasting.reading.tables.header import TableStart, build_table, list_start_searches, no_table_error
from forecasting.reading.tables.table import Cells, Table, check_cell_count, damaged_file_error

_SEPARATORS = ("\t", ";", "|", ",")
"""The separators in the order in which they are tried. The comma is last, since it also occurs in numbers."""
_SPACE_SEPARATORS = ("  ", " ")
"""After those, runs of at least two spaces are tried, which leave a date and its time together, and then any run."""

# These bound the work of looking at a file's first or last lines. The table itself is always parsed whole.
_PREVIEW_CHARS_PER_LINE = 100_000
"""A look at the first n lines takes in n times so many characters, and a look at the file's end takes in so many."""
_MAX_LINE_CHARS = 1_000_000
"""Within that allowance, any one line is cut to this length for the search."""
_MAX_SPACED_LINE_CHARS = 5000
"""A line is cut to this length before it is split at spaces, which takes slower pattern matching."""


def parse_delimited(text: str, file: File, layout: Layout) -> Table:
    """Parse the table in `text`, using the first separator with which the start of a table can be found.

    `layout` holds the user's settings, whose names of time columns help the search. The surest search is tried with
    every separator before the next search is. Raises `NoDataError` if all fail, and `InputError` for a damaged table.
    """
    for search in list_start_searches(layout):
        for separator, top_rows in _split_first_lines(text, search.row_count):
            start = search.find_start(top_rows)
            if not start:
                continue
            if separator in _SPACE_SEPARATORS:
                return _parse_table(_spaces_to_tabs(text, separator), file, "\t", top_rows, start)
            return _parse_table(text, file, separator, top_rows, start)
    filled_lines = [line for line in text[:_PREVIEW_CHARS_PER_LINE].split("\n") if line.strip()]
    raise no_table_error(file.name, filled_lines)


def _split_first_lines(text: str, line_count: int) -> Iterator[tuple[str, list[list[str]]]]:
    """Yield each separator that the first lines hold, with the cells of those lines when they are split by it."""
    preview = text[: line_count * _PREVIEW_CHARS_PER_LINE]
    lines = [line[:_MAX_LINE_CHARS] for line in preview.split("\n", line_count)[:line_count]]
    for separator in (*_SEPARATORS, *_SPACE_SEPARATORS):
        if separator == ",":  # The comma is always tried, and so also serves a table of one column.
            yield separator, [_split_line(line, separator) for line in lines]
        elif any(separator in line for line in lines):
            split = _split_at_spaces if separator in _SPACE_SEPARATORS else _split_line
            rows = [split(line, separator) for line in lines]
            # A line that the separator does not split is a title, and is hidden from the search.
            yield separator, [row if len(row) > 1 else [] for row in rows]


def _split_line(line: str, separator: str) -> list[str]:
    """Return the cells of one line, minding quotation marks. A line that can't be split has none."""
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _split_at_spaces(line: str, spaces: str) -> list[str]:
    """Return the cells of a line that is laid out with spaces, or none if it holds any of `_SEPARATORS`."""
    if any(separator in line for separator in _SEPARATORS):
        return []
    return _split_line(_spaces_to_tabs(line[:_MAX_SPACED_LINE_CHARS], spaces), "\t")


def _spaces_to_tabs(text: str, spaces: str) -> str:
    """Trim each line, and put a tab in place of each run of spaces that is at least as long as `spaces`."""
    trimmed = re.sub(r"(?m)^ +| +$", "", text)
    return re.sub(f"{spaces} *", "\t", trimmed)


def _parse_table(
    text: str, file: File, separator: str, top_rows: list[list[str]], start: TableStart
) -> Table:
    """Parse all of `text`, given its first rows as cells and the start that was found in them.

    The *body* is the text from the first row of data on. The steps are:

    1. Read the body as *regular* columns, which is fast. If that fails, or gives fewer columns than the header has,
       read it as *ragged* columns, whose rows may differ in width or span several lines.
    2. Name the columns after the header, with `build_table`.
    3. Take the apostrophes off all cells, if the file quotes its text with them.
    4. If the last line has no line end, check that it was not cut short.

    The table is optional (it may be skipped if it holds no load) if its `file` is.
    """
    first_data_row = start.first_data_row
    header_width = 0 if start.header_row is None else len(top_rows[start.header_row])
    *lines_above, body_text = text.split("\n", first_data_row)
    body = body_text.encode()
    del body_text  # It may be hundreds of megabytes.

    # Put back the titles that were hidden from the search because they hold no separator.
    rows_above = [row or [line] for row, line in zip(top_rows, lines_above, strict=False)]
    top_rows = rows_above + top_rows[first_data_row:]

    columns = _read_regular_columns(body, separator)
    if columns is not None and len(columns) >= header_width:
        table = build_table(file.name, top_rows, start, columns, separator)
    else:
        columns = _read_ragged_columns(
            body, separator, min_width=header_width, file_name=file.name, lines_before=first_data_row
        )
        table = build_table(file.name, top_rows, start, columns, separator)
        if len(table.line_numbers) < _count_lines(body):  # Some row spans several lines.
            table = _account_for_multiline_cells(table, columns)

    if any(map(_is_timestamp_in_apostrophes, top_rows[first_data_row])):
        table = table.with_columns({name: _strip_apostrophes(cells) for name, cells in table.columns.items()})
    if not body.endswith(b"\n"):
        # The file may be cut short. Its last line is checked here for lost cells, and recorded in the table so that
        # the parser of numbers can check it for lost digits.
        _check_last_line(text, table, separator)
        table = replace(table, unterminated_line=int(table.line_numbers[-1]))
    return replace(table, is_optional=file.is_optional)


def _is_timestamp_in_apostrophes(cell: str) -> bool:
    """Tell whether a cell shows that its file quotes text with apostrophes, which the CSV readers leave on."""
    return re.fullmatch(r"\s*'.+'\s*", cell) is not None and is_timestamp(cell)


def _strip_apostrophes(cells: Cells) -> Cells:
    """Take the apostrophes off each cell that is quoted like ``'text'``."""
    return pd.Series(cells, dtype=object).str.replace(r"^\s*'(.*)'\s*$", r"\1", regex=True).to_numpy()


def _count_lines(body: bytes) -> int:
    """Count the lines, including a last one that has no line end."""
    line_end_count = int(np.count_nonzero(np.frombuffer(body, dtype=np.uint8) == ord("\n")))
    return line_end_count if body.endswith(b"\n") else line_end_count + 1


def _read_regular_columns(body: bytes, separator: str) -> list[Cells] | None:
    """Read the columns as text with Arrow, which is fast.

    Return None unless each line is one row and all rows have the same width. A table with too many cells, or with an
    odd number of quotation marks, gives None too. `_read_ragged_columns` then reads it or raises the proper error.
    """
    first_line = body[: body.find(b"\n")].decode(errors="replace")
    width = len(_split_line(first_line, separator))
    has_unclosed_quote = b'"' in body and body.count(b'"') % 2 == 1
    if not width or has_unclosed_quote:
        return None
    line_count = _count_lines(body)
    if width * line_count > limits.TABLE_CELLS:
        return None

    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != line_count:
        return None
    return [pd.arrays.ArrowStringArray(column) for column in table.combine_chunks().columns]


def _read_ragged_columns(
    body: bytes, separator: str, min_width: int, file_name: str, lines_before: int
) -> list[Cells]:
    """Read the columns as text with pandas, which allows rows of any width and pads the short ones with empty cells.

    At least `min_width` columns are returned. `lines_before` is the number of lines above `body`, for messages. Raises
    `InputError` if the table has too many cells or can't be parsed.
    """
    # Find the widest line by counting separators. Quoted ones count too, which at worst adds empty columns.
    byte_values = np.frombuffer(body, dtype=np.uint8)
    line_ends = np.append(np.flatnonzero(byte_values == ord("\n")), len(byte_values))
    # For each line's end, the number of separators in the whole body before it.
    separators_so_far = np.flatnonzero(byte_values == ord(separator)).searchsorted(line_ends)
    separators_per_line = np.diff(separators_so_far, prepend=0)
    width = max(min_width, 1 + int(separators_per_line.max()))
    check_cell_count(width * len(line_ends), file_name)

    dummy_header = separator * (width - 1) + "_\n"  # It tells pandas the full width before any row does.
    try:
        frame = pd.read_csv(
            io.BytesIO(dummy_header.encode() + body),
            sep=separator,
            header=0,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        unclosed = re.search(r"EOF inside string starting at row (\d+)", str(error))
        if not unclosed:
            raise damaged_file_error(file_name, "table", error) from None
        raise InputError(
            f"{file_name}, line {lines_before + int(unclosed[1])}: a quotation mark is never closed, so the file is "
            "cut short or damaged. Get or save it again."
        ) from None
    return list(frame.to_numpy().T)


def _account_for_multiline_cells(table: Table, columns: list[Cells]) -> Table:
    """Correct the line numbers for line breaks inside quoted cells.

    Raises `InputError` if such a cell holds further timestamps, since a stray quotation mark has then swallowed rows.
    """
    breaks_by_column = (np.array([cell.count("\n") for cell in cells]) for cells in columns)
    breaks_per_row = sum(breaks_by_column)
    # Each row moves down by the line breaks in all the rows before it: breaks of [0, 2, 0] move the rows by [0, 0, 2].
    breaks_before_row = np.cumsum(breaks_per_row) - breaks_per_row
    table = replace(table, line_numbers=table.line_numbers + breaks_before_row)
    for row in np.flatnonzero(breaks_per_row):
        inner_lines = [line for cells in columns for line in cells[row].split("\n")[1:]]
        if any(is_timestamp(cell) for line in inner_lines for cell in line.split(table.separator)):
            raise InputError(
                f"{table.locate_row(row)}: a quotation mark here is not closed on its line. Remove it."
            )
    return table


def _check_last_line(text: str, table: Table, separator: str) -> None:
    """Refuse a last line that starts like a row of data, but lacks cells that the line before it has."""
    # The empty text stands in for the previous line if there is only one.
    *_, previous_line, last_line = ["", *text[-_PREVIEW_CHARS_PER_LINE:].split("\n")]
    previous_cells = _split_line(previous_line, separator) or [""]
    last_cells = _split_line(last_line, separator) or [""]

    # A footer such as "End of report" is short too, but is no row of data. To know a timestamp that is cut short, all
    # digits are made zeros: "2024-01-3" gives "0000-00-0", which is the start of the previous line's "0000-00-00".
    last_shape = re.sub(r"\d", "0", last_cells[0].strip())
    previous_shape = re.sub(r"\d", "0", previous_cells[0].strip())
    starts_alike = bool(last_shape) and previous_shape.startswith(last_shape)
    is_data_row = starts_alike or any(map(is_timestamp, last_cells[:-1]))
    lacks_filled_cells = any(previous_cells[len(last_cells) :])
    if is_data_row and lacks_filled_cells:
        raise InputError(
            f"{table.locate_row(-1)}: the file is cut short in this line. Get it again, or delete the line."
        )
