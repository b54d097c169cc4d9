"""Find the *series column* of a long table, which names the series that each row belongs to.

The evidence is that timestamps repeat in the table as a whole, but hardly repeat within each value of that column.
Two columns may name the series together, such as a meter and its register. They are written ``"meter + register"``.

A table without such a column is *wide*: each of its columns of values is a series. A *repeat* is a row with the
timestamp of an earlier row. The thresholds are heuristics. A test such as ``name in vocabulary.SERIES`` asks whether a
name has that meaning, in any of several languages. `table.samples` holds the text of up to 24 cells of each column.

A column *explains* a repeat if the two rows have different values in it. *Serial* columns hold long whole numbers,
which may be meters' serial numbers. `factorise_cells` returns a column's distinct `texts`, and `codes` with each row's
position among them.
"""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_name
from forecasting.reading.tables.table import Table, categorical_from_codes, factorise_cells, find_column
from forecasting.reading.timestamps.time_columns import holds_timestamps
from forecasting.series.zones import DAY_SECONDS

COLUMN_JOINER = " + "
"""The text between the names of two columns that name the series together."""

MAX_ROW_KINDS = 12
"""A column that tells kinds of rows apart, such as import from export, is taken to have at most this many values."""

# Up to this share of the rows, repeated timestamps are taken for duplicates in one series.
_MAX_REPEAT_SHARE = 0.1
_VAGUE_NAMES = ("id", "name")  # These may name a row as well as a series, so the name alone is no evidence.
# A serial number, such as 10234 or 10234.0. Numbers of under four digits may as well count the minutes.
_SERIAL_NUMBER = re.compile(r"\d{4,}(\.0)?")
_MAX_REPEATS_LEFT_BY_VERSIONS = 0.9
"""Among versions of readings, a column names the series if it leaves less than this share of the repeats."""


class _Split(NamedTuple):
    """The outcome of splitting a table's rows by one column.

    `row_keys` has a number for each row, which is equal for rows with the same timestamp and the same value in
    `column`. `repeat_count` rows have the key of an earlier row.
    """

    column: str
    row_keys: np.ndarray
    repeat_count: int


def resolve_series_column(table: Table, user_name: str) -> str:
    """Return the table's own spelling of the column, or the joined columns, that the user named."""
    parts = [user_name] if user_name in table.columns else user_name.split(COLUMN_JOINER)
    return COLUMN_JOINER.join(find_column(table, part) for part in parts)


def add_joined_column(table: Table, series_column: str | None) -> Table:
    """Add a column such as ``"a + b"``, whose cells join those of ``a`` and ``b`` with a space.

    The table is returned as it is if it has that column already, or lacks one of its parts.
    """
    if series_column is None or series_column in table.columns:
        return table
    parts = series_column.split(COLUMN_JOINER)
    if not set(parts) <= set(table.columns):
        return table

    codes, texts = factorise_cells(table.columns[parts[0]], cell_to_name)
    for part in parts[1:]:
        part_codes, part_texts = factorise_cells(table.columns[part], cell_to_name)
        # Each pair of codes is packed into one number, so that only the distinct pairs need a text.
        codes, pairs = pd.factorize(codes * len(part_texts) + part_codes)
        code_pairs = (divmod(pair, len(part_texts)) for pair in pairs)
        texts = [f"{texts[code]} {part_texts[part_code]}".strip() for code, part_code in code_pairs]
    return table.with_columns({series_column: categorical_from_codes(codes, texts)})


def infer_series_column(
    table: Table,
    time_keys: np.ndarray,
    time_columns: Collection[str],
    numeric_columns: Collection[str],
    allows_pair: bool,
    has_versions: bool = False,
) -> str | None:
    """Infer the series column of a table, or return None if it seems to be wide.

    The first of these that exists is taken:

    1. If many timestamps repeat, the first column that explains over nine tenths of the repeats.
    2. With `allows_pair`, two columns. The first is the column of rule 3, or else the one that leaves the fewest
       repeats. It must leave many, and the second must explain over nine tenths of those.
    3. The first column with a name like ``meter`` or ``region``, even if no timestamp repeats.
    4. In a table that `has_versions` of its readings, which repeat too, the column that leaves the fewest repeats.

    Parameters
    ----------
    time_keys : numpy.ndarray of int64, shape (n_rows,)
        A number for each row, usually its wall time in seconds, which is equal for rows with the same timestamp.
    allows_pair : bool
        True if two columns may name the series together.
    """
    candidates = list_category_columns(table, time_columns, numeric_columns)
    serial_columns = [name for name in _list_serial_columns(table, numeric_columns) if name not in candidates]
    if has_versions:
        candidates = [name for name in candidates if not _marks_corrections(table, name)]
    if not candidates and not serial_columns:
        return None

    row_count = len(time_keys)
    if (time_keys[1:] > time_keys[:-1]).all():  # Rising times are distinct, which spares factorising them.
        time_codes = np.arange(row_count)
        unique_times = time_keys
    else:
        time_codes, unique_times = pd.factorize(time_keys)
    repeat_count = row_count - len(unique_times)
    max_duplicates = _MAX_REPEAT_SHARE * row_count
    has_many_repeats = repeat_count > max_duplicates
    if serial_columns and has_many_repeats:
        # There are about as many meters as rows of one timestamp, whereas a measurement has far more values.
        max_meter_count = 2 * np.bincount(time_codes).max()
        candidates += [
            name for name in serial_columns if len(pd.unique(table.columns[name])) <= max_meter_count
        ]

    named_column = None
    best_split = _Split("", time_codes, repeat_count)  # No column has split the rows yet.
    for name in candidates:
        codes, values = pd.factorize(table.columns[name], use_na_sentinel=False)
        has_too_many_values = len(values) > max(1, row_count // 2)  # A series has two rows or more.
        if _may_hold_hours(table, name, numeric_columns, unique_times) or has_too_many_values:
            continue
        is_named_like_series = (
            name in vocabulary.SERIES and vocabulary.to_plain_words(name) not in _VAGUE_NAMES
        )
        if has_many_repeats:
            row_keys = codes * len(unique_times) + time_codes
            split = _Split(name, row_keys, count_repeats(row_keys))
            if split.repeat_count < min(repeat_count / 10, max_duplicates):
                return name
            # This chooses the first column of a pair. Once a column is named like a series, it stays the choice.
            if not named_column and (is_named_like_series or split.repeat_count < best_split.repeat_count):
                best_split = split
        if not named_column and is_named_like_series:
            named_column = name

    if allows_pair and best_split.column and best_split.repeat_count > max_duplicates:
        named_column = _find_column_pair(table, best_split, candidates) or named_column
    explains_some_repeats = (
        has_versions and best_split.repeat_count < _MAX_REPEATS_LEFT_BY_VERSIONS * repeat_count
    )
    return named_column or (best_split.column if explains_some_repeats else None)


def _marks_corrections(table: Table, column: str) -> bool:
    """Tell whether a column only tells a reading from its correction: by a time, a number or a word like "final"."""
    if column in vocabulary.SERIES:
        return False
    is_status = all(text in vocabulary.READING_STATUS for text in table.samples[column])
    is_time = column in vocabulary.PROCESSING_TIME and holds_timestamps(table, column)
    return is_status or is_time or column in vocabulary.VERSION_NUMBER


def has_unexplained_channels(table: Table, wall_time: np.ndarray, series_column: str | None) -> bool:
    """Tell whether a column of a few small numbers, such as channels, sets apart the rows of one series and time."""
    keys = pd.factorize(wall_time)[0]
    if series_column:
        keys = pd.factorize(keys + len(keys) * pd.factorize(table.columns[series_column])[0])[0]
    repeat_count = count_repeats(keys)
    if not repeat_count:
        return False
    max_values = 2 * np.bincount(keys).max()
    for name, texts in table.samples.items():
        if name == series_column or name in vocabulary.VERSION_NUMBER or len(set(texts)) > max_values:
            continue
        if name not in vocabulary.CORRECTION and texts and all(map(str.isdecimal, texts)):
            codes, _ = pd.factorize(table.columns[name], use_na_sentinel=False)
            if count_repeats(keys + len(keys) * codes) < repeat_count / 10:
                return True
    return False


def list_category_columns(
    table: Table, time_columns: Collection[str], numeric_columns: Collection[str]
) -> list[str]:
    """List the columns that could name a series or a kind of row, with the likeliest first.

    These are the columns that hold no measurements, and then those of `numeric_columns` whose names say that they are
    ids or otherwise not load. In each group, names like ``meter`` come first.
    """
    meanings = (vocabulary.SERIES, vocabulary.NOT_LOAD, vocabulary.IDENTIFIER)
    columns = [
        name
        for name in table.columns
        if name not in time_columns
        and (name not in numeric_columns or any(name in meaning for meaning in meanings))
    ]
    return sorted(columns, key=lambda name: (name in numeric_columns, name not in vocabulary.SERIES))


def iter_kind_columns(
    table: Table, columns: list[str], max_kinds: int
) -> Iterator[tuple[str, np.ndarray, list[str]]]:
    """Yield the name, the codes and the texts of those `columns` that sort the rows into two to `max_kinds` kinds.

    The kind of row ``i`` is ``texts[codes[i]]``. Columns of times, of the calendar and of floats are left out. So are
    those that tell a reading from its correction, by a name such as ``status`` or a text such as ``estimated``, since
    both rows belong to one series.
    """
    for name in columns:
        if (
            name in vocabulary.CORRECTION
            or name in vocabulary.PROCESSING_TIME
            or holds_timestamps(table, name)
        ):
            continue
        _, _, day_names = vocabulary.DATE_PARTS  # These are the names for a year, a month and a day.
        is_day_of_month = name in day_names
        if name in vocabulary.CALENDAR or is_day_of_month or table.columns[name].dtype.kind == "f":
            continue
        if len(set(table.samples[name])) > max_kinds:
            continue
        codes, texts = factorise_cells(table.columns[name], cell_to_name)
        # A column of statuses has few values, so its first texts are enough to recognise it.
        if 1 < len(texts) <= max_kinds and not any(
            text in vocabulary.CORRECTION for text in texts[:MAX_ROW_KINDS]
        ):
            yield name, codes, texts


def count_repeats(numbers: np.ndarray) -> int:
    """Count the elements that equal an earlier one."""
    return int(np.count_nonzero(np.diff(np.sort(numbers)) == 0))


def _may_hold_hours(
    table: Table, column: str, numeric_columns: Collection[str], unique_times: np.ndarray
) -> bool:
    """Tell whether a column has numbers, in a table whose `unique_times` are all midnights.

    Numbers that tell a day's rows apart are far likelier to be hours than series, unless the column's name says series.
    """
    has_small_numbers = all(text.isdecimal() and len(text) < 5 for text in table.samples[column])
    if column in vocabulary.SERIES or not (has_small_numbers or column in numeric_columns):
        return False
    return not (unique_times % DAY_SECONDS).any()


def _find_column_pair(table: Table, split: _Split, candidates: list[str]) -> str | None:
    """Join the column of `split` with the first candidate that explains nine tenths of the repeats that it leaves."""
    other_columns = [name for name in candidates if name != split.column]
    max_kinds = len(split.row_keys) // 2  # A series has two rows or more.
    for name, codes, _ in iter_kind_columns(table, other_columns, max_kinds):
        pair_keys = split.row_keys * (codes.max() + 1) + codes
        if count_repeats(pair_keys) < split.repeat_count / 10:
            pair_in_table_order = sorted([split.column, name], key=list(table.columns).index)
            return COLUMN_JOINER.join(pair_in_table_order)
    return None


def _list_serial_columns(table: Table, numeric_columns: Collection[str]) -> list[str]:
    """List the numeric columns that could hold meters' serial numbers, provided that another could hold the load."""
    not_serial = (
        vocabulary.LOAD,
        vocabulary.ENERGY,
        vocabulary.POWER,
        vocabulary.CORRECTION,
        vocabulary.PROCESSING_TIME,
    )
    serial_columns = [
        name
        for name, texts in table.samples.items()
        if name in numeric_columns
        and all(map(_SERIAL_NUMBER.fullmatch, texts))
        and not any(name in meaning for meaning in not_serial)
    ]
    if not serial_columns:
        return []
    not_load = (vocabulary.WEATHER, vocabulary.NOT_LOAD, vocabulary.FORECAST)
    possible_load_count = sum(not any(name in meaning for meaning in not_load) for name in numeric_columns)
    return serial_columns if possible_load_count > 1 else []
