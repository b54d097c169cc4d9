"""Writing Excel workbooks of any size, in which users' text is never taken for a formula.

``rollcast export`` writes a backtest's results with this. Columns are told apart by NumPy's one-letter ``dtype.kind``:
"M" is a time, "f" a float, "i" and "u" an integer, "b" a boolean, and "O" text or any other object.
"""

from collections.abc import Iterable
from typing import IO, Any, Self

import numpy as np
import pandas as pd

MAX_SHEET_ROWS = 1_048_576
"""The number of rows in an Excel sheet."""

_MAX_SHEET_NAME_LENGTH = 31  # Excel's limit.
_MAX_SHEETS_PER_NAME = 9999
_NUMBER_SUFFIX_LENGTH = 5  # A space and up to four digits.

_NOTE_ROW = 0
_HEADER_ROW = 1
_FIRST_DATA_ROW = 2
_BLOCK_ROWS = 20_000  # Rows are converted to Python objects this many at a time, to save memory.

# Column widths, in characters.
_SENTENCE_WIDTH = 120
_TIME_OR_TEXT_WIDTH = 17
_NUMBER_WIDTH = 11
_MAX_TITLE_WIDTH = 40
_TITLE_PADDING = 2

_EXCEL_EPOCH = pd.Timestamp("1899-12-30")  # Excel stores a time as the days since this one.


class Workbook:
    """An xlsx file that is written to `stream` row by row, and is complete once its ``with`` block ends.

    Text is stored as text, never as a formula, a link or a number.
    """

    def __init__(self, stream: IO[bytes]) -> None:
        import xlsxwriter

        # With constant_memory, each row leaves memory when the next begins, so rows must be written from the top down.
        # With use_zip64, the file may exceed 4 GB.
        self._book = xlsxwriter.Workbook(stream, {"constant_memory": True, "use_zip64": True})
        self._header_format = self._book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F8"})
        self._note_format = self._book.add_format({"italic": True, "font_color": "#667085"})
        self._time_format = self._book.add_format({"num_format": "yyyy-mm-dd hh:mm"})
        self._decimal_format = self._book.add_format({"num_format": "#,##0.000"})
        self._used_names: set[str] = set()  # In lower case, since Excel ignores case in sheet names.

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._book.close()

    def add_lines(self, name: str, lines: Iterable[str]) -> None:
        """Add a sheet with one line of text in each row."""
        sheet = self._add_sheet(name)
        sheet.set_column(0, 0, _SENTENCE_WIDTH, self._book.add_format({"text_wrap": True}))
        for row, line in enumerate(lines):
            sheet.write_string(row, 0, line)

    def add_table(self, name: str, parts: Iterable[pd.DataFrame], note: str) -> None:
        """Add a sheet with a `note` in its first row, and below it a table made of frames with the same columns.

        Past Excel's last row, the table goes on in the sheets ``name 2``, ``name 3`` and so on. Times must have no
        time zone.
        """
        sheet = None
        next_row = MAX_SHEET_ROWS  # As if a sheet were full, so that the loop adds the first one.
        for part in parts:
            rows_written = 0
            while rows_written < len(part) or sheet is None:  # An empty table still gets its sheet.
                if next_row == MAX_SHEET_ROWS:
                    sheet = self._add_table_sheet(name, part, note)
                    next_row = _FIRST_DATA_ROW
                block_rows = min(MAX_SHEET_ROWS - next_row, _BLOCK_ROWS)
                block = part.iloc[rows_written : rows_written + block_rows]
                _write_rows(sheet, next_row, block)
                rows_written += len(block)
                next_row += len(block)

    def _add_sheet(self, name: str) -> Any:
        """Add an empty sheet. Its name is cut to Excel's limit, and is numbered if it is taken."""
        sheet_name = name[:_MAX_SHEET_NAME_LENGTH]
        stem = name[: _MAX_SHEET_NAME_LENGTH - _NUMBER_SUFFIX_LENGTH]
        numbers = iter(range(2, _MAX_SHEETS_PER_NAME + 1))
        while sheet_name.lower() in self._used_names:
            sheet_name = f"{stem} {next(numbers)}"
        self._used_names.add(sheet_name.lower())
        return self._book.add_worksheet(sheet_name)

    def _add_table_sheet(self, name: str, table: pd.DataFrame, note: str) -> Any:
        """Add a sheet with the note, the column titles and the column formats of `table`, but none of its rows."""
        sheet = self._add_sheet(name)
        sheet.write_string(_NOTE_ROW, 0, note.strip(), self._note_format)
        format_by_dtype_kind = {"M": self._time_format, "f": self._decimal_format}
        for position, (title, column) in enumerate(table.items()):
            value_width = _TIME_OR_TEXT_WIDTH if column.dtype.kind in "MO" else _NUMBER_WIDTH
            title_width = min(len(str(title)) + _TITLE_PADDING, _MAX_TITLE_WIDTH)
            cell_format = format_by_dtype_kind.get(column.dtype.kind)
            sheet.set_column(position, position, max(value_width, title_width), cell_format)
            sheet.write_string(_HEADER_ROW, position, str(title), self._header_format)
        sheet.freeze_panes(_FIRST_DATA_ROW, 1)  # The titles and the first column stay in view.
        return sheet


def _write_rows(sheet: Any, first_row: int, rows: pd.DataFrame) -> None:
    """Write `rows` to a sheet from `first_row` down. Missing and infinite values leave their cells empty."""
    # Each column gets the writer of its type, since xlsxwriter's general `write` takes text such as "=x" for a formula.
    cell_writers = []
    columns = []
    for _, column in rows.items():
        if column.dtype.kind == "M":
            column = (column - _EXCEL_EPOCH) / pd.Timedelta(days=1)
        if column.dtype.kind in "iuf":
            cell_writers.append(sheet.write_number)
            has_value = np.isfinite(column.astype(float))
        elif column.dtype.kind == "b":
            cell_writers.append(sheet.write_boolean)
            has_value = column.notna()
        else:
            cell_writers.append(sheet.write_string)
            has_value = column.notna()
            column = column.astype(str)
        columns.append(column.astype(object).where(has_value, None).tolist())

    for row, values in enumerate(zip(*columns, strict=True), first_row):
        for position, value in enumerate(values):
            if value is not None:
                cell_writers[position](row, position, value)
