"""Named columns of cells, each row knowing its place in the file."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.errors import InputError, suggest
from forecasting.reading import limits
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.spellings import name_of, text_of
from forecasting.wording import printable, quoted

Cells: TypeAlias = np.ndarray | pd.arrays.ArrowStringArray | pd.Categorical | pd.DatetimeIndex
"""Numbers, cells of mixed types, text or times. Mixed cells and text have the dtype kind "O"."""


FILE_SHIFT = 40
"""In a table of several files, a row's number has that of its file above so many bits."""
_SPREAD = np.arange(1, 17) * 0.618034 % 1


class NoDataError(InputError):
    """A file is sound, but holds no data of the kind wanted. In a folder it is passed over."""


@dataclass(frozen=True)
class Table:
    """The rows under a header.

    Attributes
    ----------
    lines : numpy.ndarray
        Each row's number as an editor or a spreadsheet shows it, and `counted` says as what.
    separator : str, optional
        None unless the table was text.
    open_line : int, optional
        The last line, if no line end follows it.
    later : tuple of str
        The files that were joined to the first.
    titles : tuple of str
        The rows above the header.
    format : Format, optional
        The publisher's format that made it from a file which is no plain table.
    """

    name: str
    columns: dict[str, Cells]
    lines: np.ndarray
    optional: bool = False
    separator: str | None = None
    open_line: int | None = None
    notes: tuple[str, ...] = ()
    later: tuple[str, ...] = ()
    counted: str = "row"
    titles: tuple[str, ...] = ()
    format: Format | None = None

    @cached_property
    def samples(self) -> dict[str, list[str]]:
        """The text of each column's first cells and of some from all over it, without the empty ones."""
        count = len(self.lines)
        rows = np.arange(count) if count <= 24 else np.append(np.arange(8), (_SPREAD * count).astype(int))
        return {
            name: [text for text in map(text_of, _listed(cells.take(rows))) if text]
            for name, cells in self.columns.items()
        }

    def place(self, row: int | np.integer) -> str:
        """The file and the line of a row."""
        return place_of((self.name, *self.later), self.counted, self.lines[row])

    def take(self, rows: np.ndarray) -> Self:
        """Some of the rows, by mask or position."""
        return replace(self, columns={n: c[rows] for n, c in self.columns.items()}, lines=self.lines[rows])

    def with_columns(self, columns: dict[str, Cells]) -> Self:
        """With more columns."""
        return replace(self, columns=self.columns | columns)

    def texts(self, row: int | np.integer) -> list[str]:
        """The cells of a row."""
        return [text_of(cells[row]) for cells in self.columns.values()]


def place_of(files: Sequence[str], counted: str, line: int) -> str:
    """One of `Table.lines` in words."""
    file, line = divmod(int(line), 1 << FILE_SHIFT)
    return f"{files[file]}, {counted} {line}"


def joined(tables: Iterable[Table]) -> list[Table]:
    """Each run of tables with the same columns as one, so that a file for each day costs no more than one in all."""

    def shape(table: Table) -> tuple[object, ...]:
        kinds = [(name, str(cells.dtype)) for name, cells in table.columns.items()]
        return table.separator, table.counted, table.format, table.optional, kinds

    whole = []
    for first, *later in (list(run) for _, run in groupby(tables, shape)):
        if later:
            run = [first, *later]
            first = replace(
                first,
                columns={name: _end_to_end([one.columns[name] for one in run]) for name in first.columns},
                lines=np.concatenate([one.lines + (place << FILE_SHIFT) for place, one in enumerate(run)]),
                open_line=None,
                later=tuple(one.name for one in later),
            )
        whole.append(first)
    return whole


def _end_to_end(parts: list[Cells]) -> Cells:
    if isinstance(parts[0], pd.arrays.ArrowStringArray):
        return pd.arrays.ArrowStringArray(pa.concat_arrays([pa.array(part) for part in parts]))
    if isinstance(parts[0], pd.Categorical):
        return pd.api.types.union_categoricals(parts)
    return parts[0].append(parts[1:]) if isinstance(parts[0], pd.DatetimeIndex) else np.concatenate(parts)


def distinct(cells: Cells, spell: Callable[[object], str] = text_of) -> tuple[np.ndarray, list[str]]:
    """A code for each cell, and the text that each code stands for."""
    codes, found = pd.factorize(cells, use_na_sentinel=False)
    return codes, [spell(cell) for cell in _listed(found)]


def _listed(cells: Cells) -> list[Any]:
    return list(cells) if isinstance(cells, pd.DatetimeIndex) else np.asarray(cells).tolist()


def coded(codes: np.ndarray, texts: Sequence[str]) -> pd.Categorical:
    """The column that `distinct` would give these for."""
    inner, found = pd.factorize(np.array(texts, dtype=object))
    return pd.Categorical.from_codes(inner[codes], found)


def column_names(header: Iterable[object]) -> list[str]:
    """A name of its own for each column, also where the header is empty or repeats itself."""
    names: dict[str, None] = {}
    for number, cell in enumerate(header, 1):
        name = name_of(cell) or f"column {number}"
        names[f"{name} ({number})" if name in names else name] = None
    return list(names)


def from_frame(frame: pd.DataFrame | pd.Series, name: str, optional: bool = False) -> Table:
    """A pandas object as a table. An index that is more than row numbers becomes columns."""
    if isinstance(frame, pd.Series):
        frame = frame.to_frame("load" if frame.name is None else frame.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{name} is a {type(frame).__name__}. Give a pandas DataFrame or Series.")
    if frame.empty:
        raise NoDataError(f"{name} has no rows. Check that it is the right one.")
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    given = [(level.name, level) for level in levels if level.name or level.dtype.kind not in "iu"]
    given = [(label or "time", level) for label, level in given if label not in frame.columns]
    given += frame.items()
    names = column_names(" ".join(map(str, n)) if isinstance(n, tuple) else n for n, _ in given)
    columns = {name: _cells(values) for name, (_, values) in zip(names, given, strict=True)}
    return Table(name, columns, np.arange(1, len(frame) + 1), optional)


def _cells(values: pd.Series | pd.Index) -> Cells:
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp()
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
    """The column with this name, whatever its case and punctuation, and with or without its unit or its path."""
    if wanted in table.columns:
        return wanted
    key = vocabulary.squeezed(wanted)
    for extra in ("$", r"[(\[].*", r"(?<=[)\]]).*", r"^.*\."):
        found = [
            name for name in table.columns if key and vocabulary.squeezed(re.sub(extra, "", name)) == key
        ]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{table.name}: {wanted!r} could be {quoted(found)}. Give the whole name.")
    near = suggest(wanted, table.columns)
    hint = f"{near} " if near.startswith("Did") else ""
    raise NoDataError(
        f"{table.name} has no column {wanted!r}. {hint}Its columns are {quoted(table.columns)}."
    )


def damaged(name: str, kind: str, error: BaseException) -> InputError:
    """The error for a file that its reader gave up on."""
    reason = printable(str(error).strip())[:120]
    return InputError(f"{name} is cut short or is not a sound {kind} ({reason}). Get or save it again.")


def check_cells(count: int, name: str) -> None:
    """Refuse a table over the limit."""
    if count > limits.TABLE_CELLS:
        raise InputError(f"{name} has more than the limit of {limits.TABLE_CELLS:,} cells. Split it up.")
