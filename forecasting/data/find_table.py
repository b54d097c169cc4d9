"""Find the table in a text file, a workbook or a Parquet file, judging the kind by the content."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, pairwise

import numpy as np
import pandas as pd

from forecasting.data import limits, words
from forecasting.data.decode import decode
from forecasting.data.numbers import is_numeric
from forecasting.data.sources import File, printable
from forecasting.data.spec import Layout
from forecasting.data.spellings import is_stamp, text_of
from forecasting.data.table import NoDataError, Table, column_names, from_frame
from forecasting.errors import InputError, suggest

_WORKBOOKS = (b"PK", b"\xd0\xcf\x11\xe0")
_SEPARATORS = "\t;|,"
_LOOKS = (16, 400)
_RUN = 6

Rows = Sequence[Sequence[object]]


def find_tables(file: File, layout: Layout) -> list[Table]:
    """The table of a file, or one for each sheet of a workbook that has one."""
    if file.content.startswith(b"PAR1"):
        return [_from_parquet(file)]
    if file.content.startswith(_WORKBOOKS) and b"\0" in file.content[:64]:
        return _from_workbook(file, layout)
    text, guessed = decode(file.content, file.name, layout.encoding)
    table = _from_text(text, file, layout)
    notes = (f"Names were read as {guessed} text; if they look wrong, set data.encoding.",) if guessed else ()
    return [replace(table, notes=notes)]


def _damaged(file: File, kind: str, error: BaseException) -> InputError:
    reason = printable(str(error).strip())[:120]
    return InputError(f"{file.name} is cut short or is not a sound {kind} ({reason}). Get or save it again.")


def _check_cells(count: int, name: str) -> None:
    if count > limits.TABLE_CELLS:
        raise InputError(f"{name} has more than the limit of {limits.TABLE_CELLS:,} cells. Split it up.")


def _from_parquet(file: File) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.BufferReader(file.content))
        _check_cells(parquet.metadata.num_rows * parquet.metadata.num_columns, file.name)
        frame = parquet.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise _damaged(file, "Parquet file", error) from None
    return from_frame(frame, file.name, file.optional)


def _from_workbook(file: File, layout: Layout) -> list[Table]:
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.content))
        names = [name for name in book.sheet_names if layout.sheet in (None, name)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the reader's Rust code is no `Exception`.
        raise _damaged(file, "workbook", error) from None
    if layout.sheet and not sheets:
        raise InputError(
            f"{file.name} has no sheet {layout.sheet!r}. {suggest(layout.sheet, book.sheet_names)}"
        )
    tables = []
    for sheet, rows in sheets.items():
        name = f"{file.name}, sheet {sheet!r}" if len(sheets) > 1 else file.name
        start = _dated_start(rows[: _LOOKS[-1]], 1) or _named_start(rows[: _LOOKS[-1]], layout)
        if start:
            header, first = start
            cells = np.array(rows[first:], dtype=object)
            tables.append(_table(name, rows[header] if header >= 0 else (), list(cells.T), first, None))
    if not tables:
        raise _no_table(file.name, sum(any(map(text_of, row)) for rows in sheets.values() for row in rows))
    return [replace(table, optional=file.optional or len(tables) > 1) for table in tables]


def _no_table(name: str, filled_rows: int) -> NoDataError:
    if filled_rows == 0:
        return NoDataError(f"{name} is empty. Get or save it again.")
    if filled_rows == 1:
        return NoDataError(f"{name} has a header but no rows of data. Get or save it again.")
    return NoDataError(
        f"{name} has no rows of data with a date, such as 2024-01-31 13:00, in its first {_LOOKS[-1]} lines. "
        "Give a table with a time column and a load column."
    )


def _candidates(text: str, look: int) -> Iterator[tuple[str, list[list[str]]]]:
    """The first lines, split by each separator that they hold. Spaces come last."""
    lines = [line[:1_000_000] for line in text[: look * 100_000].split("\n", look)[:look]]
    for separator in (*_SEPARATORS, "  ", " "):
        if separator == "," or any(separator in line for line in lines):
            split = lines if separator in _SEPARATORS else [_tabbed(line, separator) for line in lines]
            mark = separator if separator in _SEPARATORS else "\t"
            try:
                rows = [next(csv.reader([line], delimiter=mark, skipinitialspace=True), []) for line in split]
            except csv.Error:
                continue
            # A line that the separator does not split is a title, unless the table has one column.
            yield separator, [row if len(row) > 1 or separator == "," else [] for row in rows]


def _tabbed(text: str, spaces: str) -> str:
    return re.sub(f"{spaces} *", "\t", re.sub(r"(?m)^ +| +$", "", text))


def _from_text(text: str, file: File, layout: Layout) -> Table:
    if re.match(r"\s*(<[!?a-zA-Z]+[ >]|\{\s*\"|\[\s*[{\[]|%PDF)", text[:200]):
        raise NoDataError(f"{file.name} is a web page, XML, JSON or PDF, not a table. Export it as CSV.")
    quick, long = _LOOKS
    searches = (
        (quick, lambda rows: _dated_start(rows, _RUN)),
        (long, lambda rows: _dated_start(rows, _RUN)),
        (long, lambda rows: _named_start(rows, layout) if not _dated_start(rows, 1) else None),
        (long, lambda rows: _dated_start(rows, 1)),
    )
    for look, search in searches:
        for separator, rows in _candidates(text, look):
            if start := search(rows):
                header, first = start
                if separator not in _SEPARATORS:
                    text, separator = _tabbed(text, separator), "\t"
                return _split(text, file, separator, rows[header] if header >= 0 else [], first)
    raise _no_table(file.name, len([line for line in text[:100_000].split("\n") if line.strip()]))


def _dated_start(rows: Rows, least: int) -> tuple[int, int] | None:
    """The header's row (-1 if none) and the row after it, from the first long run of rows with a date."""
    filled = [i for i, row in enumerate(rows) if any(map(text_of, row))]
    dated = {i: next((c for c, cell in enumerate(rows[i][:40]) if is_stamp(cell)), None) for i in filled}
    runs = [list(run) for column, run in groupby(filled, dated.get) if column is not None]
    longest = max(map(len, runs), default=0)
    if longest < least:
        return None
    first = next(run[0] for run in runs if len(run) >= min(longest, _RUN))
    column = dated[first] or 0
    width = sum(bool(text_of(cell)) for cell in rows[first])
    above = [(i, [text_of(cell) for cell in rows[i]]) for i in reversed(filled) if i < first]
    headers = [
        (i, texts)
        for i, texts in above
        if dated[i] is None
        and len(texts) > max(column, min(width, 2) - 1)
        and 2 * sum(map(bool, texts)) >= width
        and not texts[column][:1].isdigit()
    ]
    if not headers:
        return -1, min([first, *(i for i, _ in above if dated[i] == column)])
    header, texts = headers[0]
    if len(headers) > 1:  # A row of units, a rule or a section's title may lie under the header.
        upper = headers[1][1]
        units = all(t in words.UNIT or t not in words.LOAD for t in texts) and any(
            t in words.UNIT for t in texts
        )
        fuller = sum(map(bool, upper)) > sum(map(bool, texts))
        unnamed = texts[column] not in words.TIME and upper[column] in words.TIME
        if not any(map(words.plain, texts)) or (unnamed and (units or fuller)):
            return headers[1][0], header + 1
    return header, header + 1


def _named_start(rows: Rows, layout: Layout) -> tuple[int, int] | None:
    """The same for stamps that are plain numbers, which only a column's name tells from values."""
    for i, (row, below) in enumerate(pairwise(rows)):
        for name, cell in zip(map(text_of, row), map(text_of, below), strict=False):
            if (
                (name in words.TIME or name in layout.time)
                and len(row) > 1
                and re.fullmatch(r"\d{4}[\d.,]*", cell)
            ):
                return i, i + 1
    return None


def _split(text: str, file: File, separator: str, header: Sequence[str], first: int) -> Table:
    body = text.split("\n", first)[-1].encode()
    raw = np.frombuffer(body, dtype=np.uint8)
    ends = np.append(np.flatnonzero(raw == ord("\n")), len(raw))
    width = max(
        len(header), 1 + np.diff(np.flatnonzero(raw == ord(separator)).searchsorted(ends), prepend=0).max()
    )
    _check_cells(width * len(ends), file.name)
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
            raise _damaged(file, "table", error) from None
        raise InputError(
            f"{file.name}, line {first + int(row[1])}: a quotation mark is never closed, so the file is cut "
            "short or damaged. Get or save it again."
        ) from None
    columns = list(frame.to_numpy().T)
    table = _table(file.name, header, columns, first, separator)
    if len(frame) < len(ends) - body.endswith(b"\n"):
        table = _with_true_lines(table, columns)
    if not body.endswith(b"\n"):
        _check_complete(text, table, separator)
        table = replace(table, open_line=int(table.lines[-1]))
    return replace(table, optional=file.optional)


def _with_true_lines(table: Table, columns: list[np.ndarray]) -> Table:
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
    lines = [re.sub(r"\d", "0", line) for line in text[-100_000:].split("\n")[-2:]]
    before, last = (next(csv.reader([line], delimiter=separator), [""]) for line in (lines[0], lines[-1]))
    if (
        len(last) < len(before)
        and last[0].strip()
        and before[0].startswith(last[0])
        and any(before[len(last) :])
    ):
        raise InputError(
            f"{table.place(-1)}: the file is cut short in this line. Get it again, or delete the line."
        )


def _table(
    name: str, header: Sequence[object], columns: list[np.ndarray], first: int, separator: str | None
) -> Table:
    titles = [text_of(cell) for cell in header]
    named = max((i + 1 for i, title in enumerate(titles) if title), default=0)
    kept = [i for i, cells in enumerate(columns) if (i < named and titles[i]) or (cells != "").any()]
    names = column_names([*header, *[""] * len(columns)])
    lines = np.arange(len(columns[0])) + first + 1
    table = Table(name, {names[i]: columns[i] for i in kept}, lines, separator=separator)
    for i in kept:
        # A number beyond the header is the other half of one that an unquoted separator split.
        if separator and 0 < len(titles) <= i and is_numeric(columns[i]):
            row = next(
                (r for r in np.flatnonzero(columns[i] != "") if any(map(is_stamp, table.texts(r)))), None
            )
            if row is not None:
                raise InputError(
                    f"{table.place(row)} has more cells than the header. "
                    f"If its numbers hold a {separator!r}, "
                    "put them in quotes or save the file with another separator."
                )
    return table
