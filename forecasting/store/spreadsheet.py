"""CSV and xlsx in which a spreadsheet can't mistake users' text for formulas."""

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api.types import is_object_dtype

SHEET_ROWS = 1_048_576

# An apostrophe in front marks a cell as text. One that was there already gets another, so that reading is exact.
_NEEDS_MARK = re.compile(r"'*\s*[=+\-@\t\r]")
_TEXT_COLUMNS = (
    *("series", "model", "against", "twin", "unique_id"),
    *("period", "year", "month", "date", "lead", "origin", "reason", "observed_inputs", "weather"),
)
_EXCEL_EPOCH = pd.Timestamp("1899-12-30")
_BLOCK_ROWS = _LARGE_ROWS = 20_000


def to_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """`table` as UTF-8 CSV without its index."""
    if len(table) > _LARGE_ROWS and header:
        buffer = io.BytesIO()
        write_large_csv([table], buffer, ("none", "needed"))
        return buffer.getvalue()
    # With both characters as the line's end, a text that holds either one is quoted.
    text = _marked(table).to_csv(index=False, header=header, lineterminator="\r\n")
    parts = text.split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts).encode(errors="replace")


def from_csv(content: bytes) -> pd.DataFrame:
    """The table that `to_csv` was given."""
    types = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(
        io.BytesIO(content), dtype=types, keep_default_na=False, na_values=[""], low_memory=False
    )
    if b"'" not in content:
        return table
    for name, column in table.items():
        if isinstance(column.dtype, pd.StringDtype) and column.str.startswith("'").any():
            table[name] = column.map(_unmark)
    return table.rename(columns=_unmark)


def write_large_csv(
    parts: Iterable[pd.DataFrame], into: IO[bytes], quoting: Iterable[str] = ("needed",)
) -> None:
    """Frames of the same columns as one CSV, through Arrow, which is many times faster than pandas."""
    from pyarrow import csv

    for place, part in enumerate(parts):
        if not place:
            into.write(to_csv(part.iloc[:0]))
        columns = []
        for _, column in _marked(part).items():
            if column.dtype.kind == "M":
                codes, stamps = column.factorize()
                columns.append(pa.array([stamp.isoformat(" ") for stamp in stamps], pa.string()).take(codes))
            elif column.dtype.kind == "b" or column.dtype == object:
                columns.append(
                    pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)
                )
            else:
                columns.append(pa.array(column, from_pandas=True))
        table = pa.Table.from_arrays(columns, [str(place) for place in range(len(columns))])
        # Arrow quotes every text or none, and refuses the latter if one needs it.
        for style in quoting:
            with suppress(pa.ArrowInvalid), pa.BufferOutputStream() as text:
                csv.write_csv(table, text, csv.WriteOptions(include_header=False, quoting_style=style))
                into.write(text.getvalue())
                break


class Workbook:
    """An xlsx file, written row by row. Text is stored as text, never as a formula, a link or a number."""

    def __init__(self, into: IO[bytes]) -> None:
        import xlsxwriter

        self._book = xlsxwriter.Workbook(into, {"constant_memory": True, "use_zip64": True})
        self._head = self._book.add_format({"bold": True, "bottom": 1, "bg_color": "#EEF2F8"})
        self._note = self._book.add_format({"italic": True, "font_color": "#667085"})
        self._stamp = self._book.add_format({"num_format": "yyyy-mm-dd hh:mm"})
        self._decimal = self._book.add_format({"num_format": "#,##0.000"})
        self._names: set[str] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._book.close()

    def add_lines(self, name: str, lines: Iterable[str]) -> None:
        """A sheet of sentences."""
        sheet = self._sheet(name)
        sheet.set_column(0, 0, 120, self._book.add_format({"text_wrap": True}))
        for row, line in enumerate(lines):
            sheet.write_string(row, 0, line)

    def add_table(self, name: str, parts: Iterable[pd.DataFrame], note: str) -> None:
        """A note, then a table. Past Excel's last row it goes on in the sheets ``name 2``, ``name 3``..."""
        sheet, row = None, SHEET_ROWS
        for part in parts:
            done = 0
            while done < len(part) or sheet is None:
                if row == SHEET_ROWS:
                    sheet, row = self._start(name, part, note), 2
                block = part.iloc[done : done + min(SHEET_ROWS - row, _BLOCK_ROWS)]
                _write_rows(sheet, row, block)
                done, row = done + len(block), row + len(block)

    def _sheet(self, name: str) -> Any:
        names = (name[:31] if count == 1 else f"{name[:26]} {count}" for count in range(1, 10_000))
        free = next(one for one in names if one.lower() not in self._names)
        self._names.add(free.lower())
        return self._book.add_worksheet(free)

    def _start(self, name: str, part: pd.DataFrame, note: str) -> Any:
        sheet = self._sheet(name)
        sheet.write_string(0, 0, note.strip(), self._note)
        for place, (title, column) in enumerate(part.items()):
            style = {"M": self._stamp, "f": self._decimal}.get(column.dtype.kind)
            width = 17 if column.dtype.kind in "MO" else 11
            sheet.set_column(place, place, max(width, min(len(str(title)) + 2, 40)), style)
            sheet.write_string(1, place, str(title), self._head)
        sheet.freeze_panes(2, 1)
        return sheet


def _write_rows(sheet: Any, first: int, rows: pd.DataFrame) -> None:
    writers, columns = [], []
    for _, column in rows.items():
        if column.dtype.kind == "M":
            column = (column - _EXCEL_EPOCH) / pd.Timedelta(days=1)
        if column.dtype.kind in "iuf":
            writer, known = sheet.write_number, np.isfinite(column)
        elif column.dtype.kind == "b":
            writer, known = sheet.write_boolean, column.notna()
        else:
            writer, known, column = sheet.write_string, column.notna(), column.astype(str)
        writers.append(writer)
        columns.append(column.astype(object).where(known, None).tolist())
    for row, values in enumerate(zip(*columns, strict=True), first):
        for place, value in enumerate(values):
            if value is not None:
                writers[place](row, place, value)


def _marked(table: pd.DataFrame) -> pd.DataFrame:
    marked = table.rename(columns=_mark)
    for place, dtype in enumerate(table.dtypes):
        if is_object_dtype(dtype):
            marked.isetitem(place, table.iloc[:, place].map(_mark))
        elif isinstance(dtype, pd.StringDtype | pd.CategoricalDtype):
            column = table.iloc[:, place]
            changes = {text: _mark(text) for text in column.dropna().unique()}
            if any(text != change for text, change in changes.items()):
                marked.isetitem(place, column.map(changes))
    return marked


def _mark(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _NEEDS_MARK.match(value) else value


def _unmark(value: Any) -> Any:
    return (
        value[1:] if isinstance(value, str) and value.startswith("'") and _NEEDS_MARK.match(value) else value
    )
