"""Conversion of one cell, of whatever type its file gave it, into text.

`cell_to_text` tidies freely, for cells that are parsed as numbers or times. `cell_to_name` changes as little as it can,
since users see a name and type it.
"""

import re
from uuid import UUID

import numpy as np

_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
"""A table for `str.translate` from the wide digits, letters and punctuation of East Asian text.

Unicode keeps these in the order of ASCII, at a fixed distance of 0xFEE0 from it.
"""
_WRAPPED_NAME = re.compile(
    r"\s*=\"([^\"]*)\"\s*"  # ="007", which keeps a spreadsheet from turning digits into a number.
    r"|\s*'(\d+)\s*"  # '007, which does the same.
    r"|\s+\"([^\"]*)\"\s*"  # A space and then "name". The space kept the CSV reader from removing the quotes.
)
_DOTNET_DATE = re.compile(r"\s*\"?\\?/Date\((\d{1,13})(?:[+-]\d{4})?\)\\?/\"?\s*")
"""A time as Microsoft's .NET writes it, such as ``/Date(1676246400000)/``, in milliseconds since 1970 in UTC."""
_UUID_BYTES = 16
_LINE_BREAK_OR_TAB = re.compile(r"\s*[\r\n\t]\s*")


def cell_to_text(cell: object) -> str:
    """Return a cell as tidy text, in which to look for a number or a timestamp.

    Runs of white space become one space, and quotation marks and equals signs around the text are dropped, as in a
    spreadsheet's ``="007"``. A missing value gives ``""``, a whole float has no decimals, and a duration, which is how
    a spreadsheet may hold a time, gives ``HH:MM:SS``. A time from .NET is given in ISO format.
    """
    if isinstance(cell, str):
        dotnet_date = _DOTNET_DATE.fullmatch(cell) if "Date(" in cell else None
        if dotnet_date:
            return f"{np.datetime64(int(dotnet_date[1]) // 1000, 's')}Z"
        text = cell if cell.isascii() else cell.translate(_FULL_WIDTH_TO_ASCII)
        return " ".join(text.split()).strip("'\"=")
    if isinstance(cell, bytes):
        return _bytes_to_text(cell)
    if cell is None or cell != cell:  # Only NaN and NaT differ from themselves.
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def cell_to_name(cell: object) -> str:
    """Return a cell as the name of a column or a series: as written, but on one line and without outer spaces.

    A line break or a tab becomes one space, together with any spaces around it. A wrapper that only protects the text,
    as in ``="007"``, is taken off.
    """
    if not isinstance(cell, str):
        return cell_to_text(cell)
    wrapped = _WRAPPED_NAME.fullmatch(cell)
    # The pattern has a group for each kind of wrapper, and only the one that matched holds text.
    name = "".join(filter(None, wrapped.groups())) if wrapped else cell
    if name.isprintable():  # A shortcut: printable text has no line break or tab to replace.
        return name.strip()
    return _LINE_BREAK_OR_TAB.sub(" ", name.strip())


def _bytes_to_text(value: bytes) -> str:
    """Write a binary id as the text that it holds, or else as a UUID or in hexadecimal digits."""
    if value.isascii() and value.decode().isprintable():
        return value.decode()
    return str(UUID(bytes=value)) if len(value) == _UUID_BYTES else value.hex()
