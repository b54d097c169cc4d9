"""Split text into a table, working out its separator."""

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
from forecasting.reading.sources.files import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables.header import Start, no_table, searches, under_header
from forecasting.reading.tables.spellings import is_stamp
from forecasting.reading.tables.table import Cells, Table, check_cells, damaged

_SEPARATORS = "\t;|,"


def _candidates(text: str, look: int) -> Iterator[tuple[str, list[list[str]]]]:
    """The first lines, split by each separator that they hold. Spaces come last."""
    lines = [line[:1_000_000] for line in text[: look * 100_000].split("\n", look)[:look]]
    for separator in (*_SEPARATORS, "  ", " "):
        if separator == "," or any(separator in line for line in lines):
            if separator in _SEPARATORS:
                rows = [_cells_of(line, separator) for line in lines]
            else:
                spaced = ["" if set(line) & set(_SEPARATORS) else line[:5000] for line in lines]
                rows = [_cells_of(_tabbed(line, separator), "\t") for line in spaced]
            # A line that the separator does not split is a title, unless the table has one column.
            yield separator, [row if len(row) > 1 or separator == "," else [] for row in rows]


def _tabbed(text: str, spaces: str) -> str:
    return re.sub(f"{spaces} *", "\t", re.sub(r"(?m)^ +| +$", "", text))


def from_text(text: str, file: File, layout: Layout) -> Table:
    """The table in `text`."""
    for look, search in searches(layout):
        for separator, rows in _candidates(text, look):
            if start := search(rows):
                if separator not in _SEPARATORS:
                    text, separator = _tabbed(text, separator), "\t"
                return _split(text, file, separator, rows, start)
    raise no_table(file.name, len([line for line in text[:100_000].split("\n") if line.strip()]))


def _split(text: str, file: File, separator: str, rows: list[list[str]], start: Start) -> Table:
    at, first = start
    *above, rest = text.split("\n", first)
    width, body = len(rows[at]) if at >= 0 else 0, rest.encode()
    del rest
    # A title need not hold the separator.
    rows = [row or [line] for row, line in zip(rows, above, strict=False)] + rows[first:]
    columns = _even_columns(body, separator)
    if columns is not None and len(columns) >= width:
        table = under_header(file.name, rows, start, columns, separator)
    else:
        columns = _ragged_columns(body, separator, width, file, first)
        table = under_header(file.name, rows, start, columns, separator)
        if len(table.lines) < _count_lines(body):
            table = _with_true_lines(table, columns)
    if any(
        re.fullmatch(r"\s*'.+'\s*", cell) and is_stamp(cell)
        for row in rows[first : first + 1]
        for cell in row
    ):
        table = table.with_columns({name: _unquoted(cells) for name, cells in table.columns.items()})
    if not body.endswith(b"\n"):
        _check_complete(text, table, separator)
        table = replace(table, open_line=int(table.lines[-1]))
    return replace(table, optional=file.optional)


def _unquoted(cells: Cells) -> Cells:
    """For a file that puts its text in apostrophes."""
    return pd.Series(cells, dtype=object).str.replace(r"^\s*'(.*)'\s*$", r"\1", regex=True).to_numpy()


def _count_lines(body: bytes) -> int:
    ends = int(np.count_nonzero(np.frombuffer(body, dtype=np.uint8) == ord("\n")))
    return ends + (not body.endswith(b"\n"))


def _even_columns(body: bytes, separator: str) -> list[Cells] | None:
    """The quick way, for lines that all have the same number of cells."""
    width = len(_cells_of(body[: body.find(b"\n")].decode(errors="replace"), separator))
    names = [str(i) for i in range(width)]
    open_quote = b'"' in body and body.count(b'"') % 2
    if not names or open_quote or width * _count_lines(body) > limits.TABLE_CELLS:
        return None
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(body),
            arrow_csv.ReadOptions(use_threads=False, column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != _count_lines(body):
        return None
    return [pd.arrays.ArrowStringArray(column) for column in table.combine_chunks().columns]


def _ragged_columns(body: bytes, separator: str, least: int, file: File, first: int) -> list[Cells]:
    raw = np.frombuffer(body, dtype=np.uint8)
    ends = np.append(np.flatnonzero(raw == ord("\n")), len(raw))
    marks = np.diff(np.flatnonzero(raw == ord(separator)).searchsorted(ends), prepend=0)
    width = max(least, 1 + int(marks.max()))
    check_cells(width * len(ends), file.name)
    try:
        frame = pd.read_csv(
            io.BytesIO((separator * (width - 1) + "_\n").encode() + body),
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
        row = re.search(r"EOF inside string starting at row (\d+)", str(error))
        if not row:
            raise damaged(file.name, "table", error) from None
        raise InputError(
            f"{file.name}, line {first + int(row[1])}: a quotation mark is never closed, so the file is cut "
            "short or damaged. Get or save it again."
        ) from None
    return list(frame.to_numpy().T)


def _with_true_lines(table: Table, columns: list[Cells]) -> Table:
    """Count the line ends inside quotes, and make sure that a stray quotation mark swallowed no rows."""
    inside = sum(np.array([cell.count("\n") for cell in cells]) for cells in columns)
    table = replace(table, lines=table.lines + np.cumsum(inside) - inside)
    for row in np.flatnonzero(inside):
        later = [line for cells in columns for line in cells[row].split("\n")[1:]]
        if any(is_stamp(cell) for line in later for cell in line.split(table.separator)):
            raise InputError(
                f"{table.place(row)}: a quotation mark here is not closed on its line. Remove it."
            )
    return table


def _check_complete(text: str, table: Table, separator: str) -> None:
    """Refuse a last line that starts like the one before it, but stops early."""
    before, last = (_cells_of(line, separator) or [""] for line in ["", *text[-100_000:].split("\n")][-2:])
    start, shape = (re.sub(r"\d", "0", cells[0].strip()) for cells in (last, before))
    alike = (start and shape.startswith(start)) or any(map(is_stamp, last[:-1]))
    if alike and any(before[len(last) :]):
        raise InputError(
            f"{table.place(-1)}: the file is cut short in this line. Get it again, or delete the line."
        )


def _cells_of(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []
