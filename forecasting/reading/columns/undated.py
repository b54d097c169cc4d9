"""Check the rows that have no timestamp. Titles and notes are left out, but data with a mistyped date is an error.

`records` calls this after parsing a table's timestamps. A `Repair` reports one kind of change to the user, with a count
and a sentence. A test such as ``name in vocabulary.TIME`` asks whether a name has that meaning, in any of several
languages.

`table.row_texts` gives a row's cells as text. `time_columns.date` has the column or columns of the date, and
`time_columns.time` is the column of the time of day, or None.
"""

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.blocks import repeats_header
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.table import Table, factorise_cells
from forecasting.reading.timestamps.time_columns import TimeColumns
from forecasting.series.load_series import Repair
from forecasting.wording import format_quoted_list

# If undated rows outnumber the dated ones by more than this, the time columns must be the wrong ones.
_MAX_EXCESS_UNDATED_ROWS = 50


def drop_empty_rows(table: Table, rows: np.ndarray) -> np.ndarray:
    """Return those of the positions `rows` that have any text. A spreadsheet may save a million empty rows."""
    if not len(rows):
        return rows
    has_text = np.zeros(len(rows), dtype=bool)
    for cells in table.columns.values():
        codes, texts = factorise_cells(cells[rows])  # Cell i holds `texts[codes[i]]`.
        has_text |= np.array([bool(text) for text in texts])[codes]
    return rows[has_text]


def report_undated_rows(
    table: Table, time_columns: TimeColumns, is_dated: np.ndarray, undated_rows: np.ndarray
) -> list[Repair]:
    """Return a list with one repair for the rows without a timestamp, or an empty list if there are none.

    `is_dated` has an element for each row, and `undated_rows` are the positions of the others that are not empty.
    Raises `InputError` in four cases:

    1. No row is dated.
    2. An undated row above or directly below the last dated one looks like data with a mistyped date.
    3. Undated rows far outnumber the dated ones.
    4. An undated row above the last dated one looks like the header of a table with other columns.
    """
    dated_count = int(is_dated.sum())
    last_dated_row = len(is_dated) - 1 - int(is_dated[::-1].argmax())  # This finds the last True.
    header = [vocabulary.normalise_name(name) for name in table.columns]
    date_and_time_columns = [name for name in (*time_columns.date, time_columns.time) if name]

    for undated_count, row in enumerate(undated_rows, 1):
        texts = table.row_texts(row)
        time_texts = [cell_to_text(table.columns[name][row]) for name in date_and_time_columns]
        # Below the table, only the row that follows it directly can be data.
        is_mistyped = row <= last_dated_row + 1 and _looks_like_data(texts, time_texts)
        if row > last_dated_row and dated_count and _is_footer_record(texts, table.row_texts(last_dated_row)):
            is_mistyped = False
        if not dated_count or is_mistyped or undated_count > dated_count + _MAX_EXCESS_UNDATED_ROWS:
            raise InputError(
                f"{table.locate_row(row)}: {' '.join(time_texts)[:60]!r} in "
                f"{format_quoted_list(time_columns.names)} is not a date and "
                "time. Write it like 2024-01-31 13:00, or name the right columns in data.time."
            )
        if row < last_dated_row and _looks_like_header(texts) and not repeats_header(texts, header):
            raise InputError(
                f"{table.locate_row(row)} starts a second table with other columns. Give it a file of its own."
            )
    if not dated_count:
        raise InputError(f"{table.name} has a header but no rows of data. Give a file with readings.")
    if not len(undated_rows):
        return []

    example = " ".join(filter(None, table.row_texts(undated_rows[0])))[:50]
    detail = (
        f"Rows without a timestamp were left out, such as {example!r} in {table.locate_row(undated_rows[0])}"
    )
    return [Repair("other_rows", len(undated_rows), detail)]


def _looks_like_data(texts: list[str], time_texts: list[str]) -> bool:
    """Tell whether a row's time cells start with digits and it has other cells, of which none says "total" or such.

    `texts` are all the cells of the row, and `time_texts` are those in its columns of the date and the time.
    """
    starts_with_digits = all(text[:1].isdigit() for text in time_texts)
    has_other_cells = sum(map(bool, texts)) > len(time_texts)
    return starts_with_digits and has_other_cells and not any(text in vocabulary.SUMMARY for text in texts)


def _is_footer_record(texts: list[str], last_data_texts: list[str]) -> bool:
    """Tell whether a row is like ``FTR,576``: it starts with a word of its own, and has fewer cells than the data."""
    has_own_label = texts[0].isalpha() and texts[0] != last_data_texts[0]
    return has_own_label and sum(map(bool, texts)) < sum(map(bool, last_data_texts))


def _looks_like_header(texts: list[str]) -> bool:
    """Tell whether a row has a word in every cell, and one of them could name a time column.

    A cell that starts with a digit or a minus sign is taken for a number.
    """
    are_words = all(text and not text[0].isdigit() and text[0] != "-" for text in texts)
    return len(texts) > 1 and are_words and any(text in vocabulary.TIME for text in texts)
