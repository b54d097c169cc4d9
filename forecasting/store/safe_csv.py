"""Reading and writing CSV files in which a spreadsheet program can't mistake users' text for a formula.

Names of series and models come from users' files, and a spreadsheet would run one such as ``=cmd(...)``. So text that
starts like a formula is *escaped* with a leading apostrophe, which marks a cell as text. Reading removes that
apostrophe again.
"""

import io
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import IO, Any

import pandas as pd
import pyarrow as pa
from pandas.api.types import is_object_dtype

_FORMULA_START = re.compile(
    r"""
    '*            # Apostrophes match too: '=x is escaped as ''=x, or else reading would turn it into =x.
    \s*           # A spreadsheet may ignore spaces in front.
    [=+\-@\t\r]   # A formula starts with =, +, - or @, and a tab or a carriage return can hide such a start.
    """,
    re.VERBOSE,
)

# These columns of rollcast's result tables hold names and labels. They are read as text even where they look like
# numbers, as a series named 007 or the year 2014 does.
_TEXT_COLUMNS = (
    "series",
    "parent",
    "model",
    "against",
    "twin",
    "unique_id",
    "period",
    "year",
    "month",
    "date",
    "lead",
    "origin",
    "reason",
    "note",
    "observed_inputs",
    "weather",
)
_MAX_ROWS_FOR_PANDAS = 20_000  # Longer tables are written through Arrow, which is faster.


def to_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """Encode `table` as UTF-8 CSV without its index, with lines that end in a line feed."""
    if len(table) > _MAX_ROWS_FOR_PANDAS and header:  # `write_large_csv` always writes the header.
        buffer = io.BytesIO()
        # Text is left without quotes if it can be, as pandas leaves it.
        write_large_csv([table], buffer, quoting_styles=("none", "needed"))
        return buffer.getvalue()

    # pandas quotes a text only for the characters of its line ending, so with "\n" a text with "\r" would break its
    # row. The table is therefore written with "\r\n", and the line endings are replaced afterwards.
    text = _escape_table(table).to_csv(index=False, header=header, lineterminator="\r\n")
    # Split at the quotes, the parts at even positions lie outside them. Only there is "\r\n" a line's end.
    parts = text.split('"')
    parts[::2] = [unquoted.replace("\r\n", "\n") for unquoted in parts[::2]]
    return '"'.join(parts).encode(errors="replace")


def from_csv(content: bytes) -> pd.DataFrame:
    """Decode a table that `to_csv` wrote. Only an empty cell counts as missing."""
    dtypes = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(
        io.BytesIO(content), dtype=dtypes, keep_default_na=False, na_values=[""], low_memory=False
    )
    if b"'" not in content:  # Nothing was escaped, so the columns need no search.
        return table
    for name, column in table.items():
        if isinstance(column.dtype, pd.StringDtype) and column.str.startswith("'").any():
            table[name] = column.map(_unescape)
    return table.rename(columns=_unescape)


def write_large_csv(
    parts: Iterable[pd.DataFrame], stream: IO[bytes], quoting_styles: Iterable[str] = ("needed",)
) -> None:
    """Write frames with the same columns to `stream` as one CSV, through Arrow, which is many times faster than pandas.

    `quoting_styles` are Arrow's, and are tried in turn for each frame. "needed" quotes every text. "none" quotes no
    text, and is refused if any text needs quotes. So the last style must be "needed", or a frame may go unwritten.
    """
    from pyarrow import csv

    for part_number, part in enumerate(parts):
        if part_number == 0:
            header_line = to_csv(part.iloc[:0])
            stream.write(header_line)
        arrays = [_to_arrow_array(column) for _, column in _escape_table(part).items()]
        # The header is written above, so these names are mere placeholders.
        table = pa.Table.from_arrays(arrays, names=[str(position) for position in range(len(arrays))])
        for style in quoting_styles:
            # The buffer keeps the output of a refused style out of `stream`.
            with suppress(pa.ArrowInvalid), pa.BufferOutputStream() as buffer:
                csv.write_csv(table, buffer, csv.WriteOptions(include_header=False, quoting_style=style))
                stream.write(buffer.getvalue())
                break


def _to_arrow_array(column: pd.Series) -> pa.Array:
    """Convert a column for Arrow's CSV writer. Times, booleans and objects become text, as pandas writes them."""
    if column.dtype.kind == "M":  # NumPy's code for times, as "b" is for booleans.
        # Times repeat often, so each distinct one is formatted once.
        codes, timestamps = column.factorize()
        return pa.array([timestamp.isoformat(" ") for timestamp in timestamps], pa.string()).take(codes)
    if column.dtype.kind == "b" or column.dtype == object:
        return pa.array(column.astype(str).where(column.notna()), pa.string(), from_pandas=True)
    return pa.array(column, from_pandas=True)


def _escape_table(table: pd.DataFrame) -> pd.DataFrame:
    """Return `table` with every column name and cell escaped that starts like a formula."""
    escaped = table.rename(columns=_escape)
    for position, dtype in enumerate(table.dtypes):
        if is_object_dtype(dtype):
            escaped.isetitem(position, table.iloc[:, position].map(_escape))
        elif isinstance(dtype, pd.StringDtype | pd.CategoricalDtype):
            # Such columns repeat a few names, so each distinct text is checked once.
            column = table.iloc[:, position]
            replacements = {text: _escape(text) for text in column.dropna().unique()}
            if any(text != replacement for text, replacement in replacements.items()):
                escaped.isetitem(position, column.map(replacements))
    return escaped


def _escape(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA_START.match(value):
        return f"'{value}"
    return value


def _unescape(value: Any) -> Any:
    if isinstance(value, str) and value.startswith("'") and _FORMULA_START.match(value):
        return value[1:]
    return value
