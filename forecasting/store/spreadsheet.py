"""CSV that a spreadsheet can't mistake for formulas."""

import io
import re
from typing import Any

import pandas as pd

# An apostrophe in front marks a cell as text. One that was there already gets another, so that reading is exact.
_NEEDS_MARK = re.compile(r"'*\s*[=+\-@\t\r]")
_TEXT_COLUMNS = (
    "series",
    "model",
    "against",
    "twin",
    "period",
    "year",
    "month",
    "date",
    "lead",
    "reason",
    "observed_inputs",
    "unique_id",
)


def to_csv(table: pd.DataFrame, header: bool = True) -> bytes:
    """`table` as UTF-8 CSV without its index."""
    marked = table.rename(columns=_mark)
    for name, column in marked.items():
        if column.dtype == object or isinstance(column.dtype, pd.StringDtype | pd.CategoricalDtype):
            marked[name] = column.map({text: _mark(text) for text in column.unique()})
    return marked.to_csv(index=False, header=header, lineterminator="\n").encode()


def from_csv(content: bytes) -> pd.DataFrame:
    """The table that `to_csv` was given."""
    types = dict.fromkeys(_TEXT_COLUMNS, str)
    table = pd.read_csv(io.BytesIO(content), dtype=types, keep_default_na=False, na_values=[""])
    for name, column in table.items():
        if isinstance(column.dtype, pd.StringDtype):
            table[name] = column.map(_unmark)
    return table.rename(columns=_unmark)


def _mark(value: Any) -> Any:
    return f"'{value}" if isinstance(value, str) and _NEEDS_MARK.match(value) else value


def _unmark(value: Any) -> Any:
    return (
        value[1:] if isinstance(value, str) and value.startswith("'") and _NEEDS_MARK.match(value) else value
    )
