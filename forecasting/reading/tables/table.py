"""The `Table` that every kind of source is read into: named columns of raw cells, with each row's place in its file.

The readers of files, databases and pandas objects all make tables. Later steps work out which columns hold the time,
the series' names and the load, and parse them. This module also has the helpers that those steps share: for joining
tables, naming and finding columns, and the common errors.

`cell_to_text` gives any cell as trimmed text, or "" if it is empty. `cell_to_name` changes less, for names that users
see. `normalise_name` puts a name in lower case, without spaces or punctuation.
"""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.errors import InputError, suggest
from forecasting.reading import limits
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_name, cell_to_text
from forecasting.reading.tables.format import Format
from forecasting.wording import format_quoted_list, make_printable

Cells: TypeAlias = np.ndarray | pd.arrays.ArrowStringArray | pd.Categorical | pd.DatetimeIndex
"""One column: numbers, cells of mixed types, text or times. Mixed cells and text have the dtype kind "O"."""

FILE_INDEX_SHIFT = 40
"""In a table that joins several files, a row's line number also holds its file's index, shifted by so many bits.

The stored number is ``(file_index << FILE_INDEX_SHIFT) + line``, so that one array says where each row came from.
"""

_SAMPLE_HEAD_ROWS = 8
"""A table's sample starts with so many of its first rows."""
_SAMPLE_POSITIONS = np.arange(1, 17) * 0.618034 % 1
"""Where the other rows of a sample lie, as shares of the table. Multiples of the golden ratio spread evenly, and don't
keep step with a daily cycle or with series that take turns."""

_IGNORABLE_NAME_PARTS = (
    "$",  # Nothing, so that the whole name is compared first.
    r"[(\[].*",  # A unit in brackets, and all after it: "Load [MW] - DE" becomes "Load ".
    r"(?<=[)\]]).*",  # Only what follows such a unit: "Load [MW] - DE" becomes "Load [MW]".
    r"^.*\.",  # The path of a nested field, such as "usage." in "usage.kwh".
)
"""Patterns for the parts of a column's name that a user may leave out, in the order in which they are tried."""
_MAX_REASON_LENGTH = 120
"""The most characters of a library's error that a message quotes."""


class NoDataError(InputError):
    """A file is sound, but holds no data of the kind wanted. If it was only found in a folder, it is skipped."""


class EmptyTableError(NoDataError):
    """A table has no rows."""


class Page(NamedTuple):
    """A file with `row_count` of the `total_count` rows that a web service had for a request, and its first as text."""

    file_name: str
    row_count: int
    total_count: int
    first_row: str


@dataclass(frozen=True)
class Table:
    """The rows under one header, with their cells as the file gave them.

    Attributes
    ----------
    name
        The file, sheet or database, as messages call it.
    columns
        The cells of each column, each of shape (n_rows,).
    line_numbers
        Each row's number as an editor or a spreadsheet shows it, of shape (n_rows,). In a table that joins several
        files, the high bits hold the file's index: see `FILE_INDEX_SHIFT`.
    is_optional
        True if the user did not name this very table, so that it may be skipped if it holds no load.
    separator
        The character between cells, or None if the table was not delimited text.
    unterminated_line
        The number of the last line if no line end follows it, which may mean that the file was cut short.
    notes
        Sentences for the user on what was assumed in reading it.
    joined_files
        The names of the files that were joined to the first.
    line_noun
        The word for what the line numbers count, such as ``"line"``, ``"row"`` or ``"record"``.
    titles
        The text of each row above the header.
    format
        A publisher's conventions, such as its time zone, if a reader for that publisher's files built the table, as for
        the meter formats NEM12 and Green Button. It is None for an ordinary table, whose publisher may still be
        recognised later by its header.
    pages
        The pages of a web service's reply that the table holds, if that reply has others too.
    meter_id
        The id of the file's only meter, if its format gives one that the series' names leave out.
    """

    name: str
    columns: dict[str, Cells]
    line_numbers: np.ndarray
    is_optional: bool = False
    separator: str | None = None
    unterminated_line: int | None = None
    notes: tuple[str, ...] = ()
    joined_files: tuple[str, ...] = ()
    line_noun: str = "row"
    titles: tuple[str, ...] = ()
    format: Format | None = None
    pages: tuple[Page, ...] = ()
    meter_id: str = ""

    @cached_property
    def samples(self) -> dict[str, list[str]]:
        """The text of up to 24 cells of each column, from its start and from all over it, without the empty ones.

        The columns' roles are guessed from these samples, which is much faster than looking at every row.
        """
        row_count = len(self.line_numbers)
        if row_count <= _SAMPLE_HEAD_ROWS + len(_SAMPLE_POSITIONS):
            rows = np.arange(row_count)
        else:
            rows = np.append(np.arange(_SAMPLE_HEAD_ROWS), (_SAMPLE_POSITIONS * row_count).astype(int))
        return {
            name: [text for text in map(cell_to_text, _to_list(cells.take(rows))) if text]
            for name, cells in self.columns.items()
        }

    def locate_row(self, row: int | np.integer) -> str:
        """Say where the row at this position came from, as in ``load.csv, line 12``."""
        return describe_line((self.name, *self.joined_files), self.line_noun, self.line_numbers[row])

    def take(self, rows: np.ndarray) -> Self:
        """Return a table of some of the rows, chosen by a mask or by their positions."""
        columns = {name: cells[rows] for name, cells in self.columns.items()}
        return replace(self, columns=columns, line_numbers=self.line_numbers[rows])

    def with_columns(self, columns: dict[str, Cells]) -> Self:
        """Return a table with these columns added, or put in place of those with the same names."""
        return replace(self, columns=self.columns | columns)

    def row_texts(self, row: int | np.integer) -> list[str]:
        """Return the text of each cell in the row at this position."""
        return [cell_to_text(cells[row]) for cells in self.columns.values()]


def describe_line(file_names: Sequence[str], line_noun: str, line_number: int) -> str:
    """Put one of a table's line numbers into words, as in ``load.csv, line 12``, given the table's files."""
    file_index, line_in_file = divmod(int(line_number), 1 << FILE_INDEX_SHIFT)
    return f"{file_names[file_index]}, {line_noun} {line_in_file}"


def join_similar_tables(tables: Iterable[Table]) -> list[Table]:
    """Join each run of consecutive tables that have the same columns and came from the same kind of file.

    Parsing has a fixed cost for each table, so a thousand daily files are then parsed about as fast as one long file.
    """
    return [_concatenate_tables(list(run)) for _, run in groupby(tables, _join_key)]


def _join_key(table: Table) -> tuple[object, ...]:
    """Return all that two tables must have in common to be joined."""
    column_types = [(name, str(cells.dtype)) for name, cells in table.columns.items()]
    return table.separator, table.line_noun, table.format, table.is_optional, column_types


def _concatenate_tables(tables: list[Table]) -> Table:
    """Put tables with the same columns one below the other. The result has the first one's titles and notes."""
    first, *later_tables = tables
    if not later_tables:
        return first
    return replace(
        first,
        columns={
            name: _concatenate_cells([table.columns[name] for table in tables]) for name in first.columns
        },
        line_numbers=np.concatenate(
            [table.line_numbers + (index << FILE_INDEX_SHIFT) for index, table in enumerate(tables)]
        ),
        unterminated_line=None,  # The first file's last line is not the joined table's.
        joined_files=tuple(table.name for table in later_tables),
        pages=tuple(page for table in tables for page in table.pages),
    )


def _concatenate_cells(parts: list[Cells]) -> Cells:
    """Put columns of one type end to end."""
    if isinstance(parts[0], pd.arrays.ArrowStringArray):
        return pd.arrays.ArrowStringArray(pa.concat_arrays([pa.array(part) for part in parts]))
    if isinstance(parts[0], pd.Categorical):
        return pd.api.types.union_categoricals(parts)
    if isinstance(parts[0], pd.DatetimeIndex):
        return parts[0].append(parts[1:])
    return np.concatenate(parts)


def factorise_cells(
    cells: Cells, to_text: Callable[[object], str] = cell_to_text
) -> tuple[np.ndarray, list[str]]:
    """Factorise a column, so that each distinct cell need be looked at only once.

    Returns
    -------
    codes
        For each cell, an index into `texts`. The shape is (n_rows,).
    texts
        The result of `to_text` for each distinct cell. Two cells that differ may give the same text.
    """
    codes, distinct_cells = pd.factorize(cells, use_na_sentinel=False)
    return codes, [to_text(cell) for cell in _to_list(distinct_cells)]


def categorical_from_codes(codes: np.ndarray, texts: Sequence[str]) -> pd.Categorical:
    """Build the column whose cell in row ``i`` is ``texts[codes[i]]``. The `texts` may repeat."""
    category_codes, categories = pd.factorize(np.array(texts, dtype=object))
    return pd.Categorical.from_codes(category_codes[codes], categories)


def _to_list(cells: Cells) -> list[Any]:
    """Return the cells as Python objects. Times stay pandas timestamps, which keep their zone."""
    return list(cells) if isinstance(cells, pd.DatetimeIndex) else np.asarray(cells).tolist()


def make_column_names(header: Iterable[object]) -> list[str]:
    """Name each column after its header cell. An empty cell gives ``column 3``, and a repeated one ``load (3)``.

    The number in both is the column's position, counted from 1.
    """
    names: dict[str, None] = {}  # An ordered set.
    for number, cell in enumerate(header, 1):
        name = cell_to_name(cell) or f"column {number}"
        if name in names:
            name = f"{name} ({number})"
        names[name] = None
    return list(names)


def table_from_frame(frame: pd.DataFrame | pd.Series, name: str, is_optional: bool = False) -> Table:
    """Convert a pandas object to a table. An index that is more than row numbers becomes its first columns.

    The levels of a column's label are joined by spaces, and columns of lists or records are left out. Raises
    `NoDataError` if there are no rows or no columns.
    """
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("load" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} is a {type(frame).__name__}. Give a pandas DataFrame or Series.")
    if frame.empty:
        raise EmptyTableError(f"{name} has no rows. Check that it is the right one.")

    labelled_columns = [
        *_index_columns(frame),
        *((label, values) for label, values in frame.items() if not _is_nested(values)),
    ]
    header = [
        " ".join(map(str, label)) if isinstance(label, tuple) else label for label, _ in labelled_columns
    ]
    all_cells = [_pandas_to_cells(values) for _, values in labelled_columns]
    columns = dict(zip(make_column_names(header), all_cells, strict=True))
    return Table(name, columns, np.arange(1, len(frame) + 1), is_optional)


def _is_nested(values: pd.Series) -> bool:
    """Tell whether a column holds lists or records, which are neither times, names nor load."""
    if values.dtype.kind != "O" or isinstance(values.dtype, pd.CategoricalDtype | pd.StringDtype):
        return False
    return any(isinstance(cell, np.ndarray | list | dict) for cell in values.dropna().iloc[:1])


def _index_columns(frame: pd.DataFrame) -> list[tuple[Hashable, pd.Index]]:
    """Return the label and the values of each level of the index that is neither row numbers nor also a column.

    Integers without a name are taken for row numbers. Any other level without a name is taken for the time.
    """
    columns = []
    for level_number in range(frame.index.nlevels):
        level = frame.index.get_level_values(level_number)
        is_row_numbers = not level.name and level.dtype.kind in "iu"
        if not is_row_numbers and level.name not in frame.columns:
            columns.append((level.name or "time", level))
    return columns


def _pandas_to_cells(values: pd.Series | pd.Index) -> Cells:
    """Convert a pandas column of any dtype to one of the few kinds that `Cells` allows."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp()
    # NumPy's dtype kinds: M is datetime, i and u are integers, f is float and b is boolean.
    if values.dtype.kind == "M":
        return pd.DatetimeIndex(values)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.dtype.categories.inferred_type == "string":
        return values.array
    if values.dtype.kind in "iu" and not values.hasnans:
        return values.to_numpy(dtype=np.int64)
    if values.dtype.kind in "fiub":
        return values.to_numpy(dtype=np.float64, na_value=np.nan)
    return values.astype(object).to_numpy(dtype=object, na_value=None)


def find_column(table: Table, wanted: str) -> str:
    """Return the name of the column that the user means by `wanted`.

    Case and punctuation don't matter, and a unit in brackets or the path of a nested field may be left out. Raises
    `NoDataError` if no column fits, and `InputError` if several fit equally well.
    """
    if wanted in table.columns:
        return wanted
    key = vocabulary.normalise_name(wanted)
    for ignorable in _IGNORABLE_NAME_PARTS:
        matches = [
            name
            for name in table.columns
            if key and vocabulary.normalise_name(re.sub(ignorable, "", name)) == key
        ]
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise InputError(
                f"{table.name}: {wanted!r} could be {format_quoted_list(matches)}. Give the whole name."
            )

    # Only a near miss is worth adding, since the message lists the columns anyway.
    suggestion = suggest(wanted, table.columns)
    is_near_miss = suggestion.startswith("Did")  # It says "Did you mean ...?", or lists all names.
    hint = f"{suggestion} " if is_near_miss else ""
    raise NoDataError(
        f"{table.name} has no column {wanted!r}. {hint}Its columns are {format_quoted_list(table.columns)}."
    )


def damaged_file_error(file_name: str, kind: str, cause: BaseException) -> InputError:
    """Build the error for a file that the reader of its `kind`, such as ``"workbook"``, gave up on."""
    reason = make_printable(str(cause).strip())[:_MAX_REASON_LENGTH]
    return InputError(f"{file_name} is cut short or is not a valid {kind} ({reason}). Get or save it again.")


def check_cell_count(cell_count: int, name: str) -> None:
    """Raise `InputError` if the table `name` would have more cells than the limit."""
    if cell_count > limits.TABLE_CELLS:
        raise InputError(f"{name} has more than the limit of {limits.TABLE_CELLS:,} cells. Split it up.")
