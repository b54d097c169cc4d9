"""Find where a table starts among rows of cells, under titles and empty rows."""

import re
from collections.abc import Callable, Sequence
from itertools import groupby

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.spec import Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.numbers import is_numeric
from forecasting.reading.tables.spellings import is_clock, is_stamp, text_of
from forecasting.reading.tables.table import Cells, NoDataError, Table, column_names

LOOKS = (16, 400)
"""How many rows are searched: at first, and at most."""
RUN = 6
"""So many dated rows on end are data, and not titles."""

Rows = Sequence[Sequence[object]]
Start = tuple[int, int]
"""The header's row (-1 if none) and the first row of data."""


def searches(layout: Layout) -> list[tuple[int, Callable[[Rows], Start | None]]]:
    """The ways to find a table, the surest first, each with the number of rows that it looks at."""
    quick, long = LOOKS
    return [
        (quick, lambda rows: dated_start(rows, RUN)),
        (long, lambda rows: dated_start(rows, RUN)),
        (long, lambda rows: _undated(rows, _named_start(rows, layout))),
        (long, lambda rows: _undated(rows, dated_start(rows, RUN, is_clock))),
        (long, lambda rows: dated_start(rows, 1)),
    ]


def _undated(rows: Rows, start: Start | None) -> Start | None:
    """`start`, unless a row from there on has a date, which would tell more."""
    return None if start is None or dated_start(rows[start[1] :], 1) else start


def dated_start(rows: Rows, least: int, is_dated: Callable[[object], bool] = is_stamp) -> Start | None:
    """From the first long run of rows with a date."""
    filled = [i for i, row in enumerate(rows) if any(map(text_of, row))]
    dated = {i: next((c for c, cell in enumerate(rows[i][:40]) if is_dated(cell)), None) for i in filled}
    runs = [list(run) for column, run in groupby(filled, dated.get) if column is not None]
    longest = max(map(len, runs), default=0)
    if longest < least:
        return None
    first = next(run[0] for run in runs if len(run) >= min(longest, RUN))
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
    # Names may be numbers, but a first row whose stamp is garbled looks just like that.
    headers = [(i, texts) for i, texts in headers if not _like_data(texts, column)] or headers
    if not headers:
        return -1, min([first, *(i for i, _ in above if dated[i] == column)])
    header, texts = headers[0]
    if len(headers) > 1:  # A row of units, a rule or a section's title may lie under the header.
        upper = headers[1][1]
        units = all(t in vocabulary.UNIT or t not in vocabulary.LOAD for t in texts) and any(
            t in vocabulary.UNIT for t in texts
        )
        fuller = sum(map(bool, upper)) > sum(map(bool, texts))
        unnamed = texts[column] not in vocabulary.TIME and upper[column] in vocabulary.TIME
        if not any(map(vocabulary.plain, texts)) or (unnamed and (units or fuller)):
            return headers[1][0], header + 1
    return header, header + 1


def _like_data(texts: list[str], column: int) -> bool:
    numbers = sum(re.fullmatch(r"-?\d[\d.,]*", text) is not None for text in texts)
    return bool(texts[column]) and texts[column] not in vocabulary.TIME and 2 * numbers >= len(texts)


def _named_start(rows: Rows, layout: Layout) -> Start | None:
    """For stamps that are plain numbers, which only a column's name tells from values."""
    for i, row in enumerate(rows[:-1]):
        first = (
            i + 1 + (i + 2 < len(rows) and not re.search(r"\d", "".join(map(text_of, rows[i + 1]))))
        )  # Past a row of units.
        for name, cell in zip(map(text_of, row), map(text_of, rows[first]), strict=False):
            is_time = name in vocabulary.TIME or name in layout.time
            digits = r"\d\d(\d\d[.,0]*)?" if name in vocabulary.DATE_PARTS[0] else r"\d{4}[\d.,]*( \d+:.*)?"
            if len(row) > 1 and re.fullmatch(digits, cell) and (is_time or name in vocabulary.DATE_PARTS[0]):
                return i, first
    return None


def under_header(name: str, rows: Rows, start: Start, columns: list[Cells], separator: str | None) -> Table:
    """The `columns` below the first `rows`, named by their header. Empty ones without a name are dropped."""
    at, first = start
    header = rows[at] if at >= 0 else ()
    above = (" ".join(filter(None, map(text_of, row))) for row in rows[: first if at < 0 else at])
    titles = [text_of(cell) for cell in header]
    named = max((i + 1 for i, title in enumerate(titles) if title), default=0)
    kept = [i for i, cells in enumerate(columns) if (i < named and titles[i]) or (cells != "").any()]
    names = column_names([*header, *[""] * len(columns)])
    lines = np.arange(len(columns[0])) + first + 1
    table = Table(
        name,
        {names[i]: columns[i] for i in kept},
        lines,
        separator=separator,
        counted="line" if separator else "row",
        titles=tuple(filter(None, above)),
    )
    for i in kept:
        # A number beyond the header is the other half of one that an unquoted separator split.
        if separator and 0 < len(titles) <= i and is_numeric(table, names[i]):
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


def no_table(name: str, filled_rows: int) -> NoDataError:
    """The error for a file in which no table starts."""
    if filled_rows == 0:
        return NoDataError(f"{name} is empty. Get or save it again.")
    if filled_rows == 1:
        return NoDataError(f"{name} has a header but no rows of data. Get or save it again.")
    return NoDataError(
        f"{name} has no rows of data with a date, such as 2024-01-31 13:00, in its first {LOOKS[-1]} lines. "
        "Give a table with a time column and a load column. If its stamps are plain numbers, name them in data.time."
    )
