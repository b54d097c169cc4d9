"""From cells to numbers: decimal marks, digit groups and the marks for a missing value."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from forecasting.errors import InputError
from forecasting.reading.tables.spellings import text_of
from forecasting.reading.tables.table import Cells, Table, distinct
from forecasting.series.load_series import Repair

_DIGIT = re.compile(r"\d")
_NO_VALUE = re.compile(r"#.*|\D*")
_DRESSED = re.compile(
    r"(\()?([-+]?) ?([.,]?\d[\d.,' ]*?(?:e[-+]?\d+)?)(-)?\)? ?([kmg]?wh?|°[cf]?|%)?", re.IGNORECASE
)
_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_WITH_MARK = {
    mark: re.compile(
        rf"(?:\d*|[1-9]\d{{0,2}}(?:[{group}' ]\d\d)*(?:[{group}' ]\d{{3}})+)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_SENTINELS = (-999.0, -999.9, -999.99, -9999.0, -9999.9, -99999.0, -999999.0)


def is_numeric(table: Table, column: str) -> bool:
    """Whether a column holds numbers, judged from a sample."""
    cells = table.columns[column]
    if cells.dtype.kind != "O":
        return cells.dtype.kind in "fiub"
    texts = [text for text in table.samples[column] if _DIGIT.search(text)]
    texts = texts or [text for text in distinct(cells)[1][:200] if _DIGIT.search(text)]
    return sum(map(_is_number, texts)) > 0.6 * len(texts)


def _is_number(text: str) -> bool:
    """A code such as 1.8.0 is none."""
    if text.replace(".", "", 1).isdecimal():
        return True
    found = _DRESSED.fullmatch(text.translate(_TIDY))
    return found is not None and (text.count(".") < 2 or _WITH_MARK[","].fullmatch(found[3]) is not None)


def parse_numbers(table: Table, column: str, decimal: str | None) -> np.ndarray:
    """A column as float64, with NaN for each mark of a missing value."""
    cells = table.columns[column]
    if cells.dtype.kind not in "fiubO":
        raise InputError(f"{table.name}: column {column!r} holds times, not numbers. Choose another column.")
    # Where a dot may group digits, text can't be taken at face value.
    plain = cells.dtype.kind != "O" or (decimal != "," and table.separator != ";")
    values = _cast(cells) if plain else None
    if values is None:
        values = _parse_text(table, column, decimal)
    values[np.isinf(values)] = np.nan
    coded = np.isin(values, _SENTINELS)
    if coded.any():  # Such a number is real once the series has been that far below zero.
        values[coded & ~(np.fmin.accumulate(np.where(coded, np.nan, values)) < values / 2)] = np.nan
    _check_last(table, column, values)
    return values


def missing_marks(table: Table, column: str, missing: np.ndarray) -> list[Repair]:
    """Of the rows whose values are `missing`, those that hold a mark for that, and are not just empty."""
    cells = table.columns[column]
    written = np.asarray(cells[missing]) if len(missing) else ()
    if not (marks := [row for row, cell in zip(missing, written, strict=True) if text_of(cell)]):
        return []
    marked = marks[0]
    detail = f"read as missing, such as {text_of(cells[marked])[:40]!r} in {table.place(marked)}"
    return [Repair("missing_marks", len(marks), detail)]


def _cast(cells: Cells) -> np.ndarray | None:
    try:
        if isinstance(cells, np.ndarray | pd.Categorical):
            return np.asarray(cells).astype(np.float64)
        text = pa.array(cells)
        return np.array(pc.cast(pc.if_else(pc.equal(text, ""), None, text), pa.float64()))
    except (ValueError, TypeError):
        return None


def _parse_text(table: Table, column: str, decimal: str | None) -> np.ndarray:
    codes, cells = pd.factorize(np.asarray(table.columns[column]), use_na_sentinel=False)

    def refuse(code: int, reason: str) -> InputError:
        place = table.place(int(np.argmax(codes == code)))
        return InputError(f"{place}: {text_of(cells[code])[:40]!r} in column {column!r} {reason}")

    values = np.full(len(cells), np.nan)
    bodies: dict[int, str] = {}
    units: set[str] = set()
    for code, cell in enumerate(cells):
        text = text_of(cell).translate(_TIDY)
        if _NO_VALUE.fullmatch(text) and not isinstance(cell, bool):
            continue
        if not isinstance(cell, str) and hasattr(cell, "__float__"):
            values[code] = float(cell)
            continue
        found = _DRESSED.fullmatch(text) if len(text) < 64 else None
        if not found:
            raise refuse(code, "is not a number. Correct it, or leave the cell empty.")
        if found[5]:
            units.add(found[5].lower())
        if len(units) > 1:
            raise refuse(code, "is in another unit than the rows before it. Use one unit.")
        values[code] = -1.0 if found[1] or found[2] == "-" or found[4] else 1.0
        bodies[code] = found[3]
    mark = decimal or _decimal_mark(table, list(bodies.values()))
    if mark is None:
        code = next(code for code, body in bodies.items() if "." in body or "," in body)
        raise refuse(code, 'could have decimals or thousands. Set data.decimal = "." or "," in a study file.')
    bare = str.maketrans({mark: ".", ",."[mark == ","]: None, "'": None, " ": None})
    for code, body in bodies.items():
        if not _WITH_MARK[mark].fullmatch(body):
            raise refuse(
                code, f"is not a number with the decimal mark {mark!r}. Correct it, or set data.decimal."
            )
        values[code] *= float(body.translate(bare))
    return values[codes]


def _proven_mark(bodies: list[str]) -> str | None:
    """The mark under which more of the numbers make sense."""
    dot, comma = (sum(_WITH_MARK[mark].fullmatch(body) is not None for body in bodies) for mark in ".,")
    return None if dot == comma else ".,"[comma > dot]


def _decimal_mark(table: Table, bodies: list[str]) -> str | None:
    marked = [body for body in bodies if "." in body or "," in body]
    if not marked:
        return "."
    if mark := _proven_mark(marked):
        return mark
    # Every number now looks like 1,234 or 1.234. Whole hundreds beside them make it a group mark.
    seen = "." if "." in marked[0] else ","
    if any(len(body) == 3 and body.isdecimal() for body in bodies) and any(b[1] == seen for b in marked):
        return ",."[seen == ","]
    others = [
        text for n, some in table.samples.items() if table.columns[n].dtype.kind == "O" for text in some
    ]
    numbers = [found[3] for text in others if table.separator and (found := _DRESSED.fullmatch(text))]
    if mark := _proven_mark(numbers):
        return mark
    return "." if table.separator == "," or (seen == "." and table.separator != ";") else None


def _check_last(table: Table, column: str, values: np.ndarray) -> None:
    """A file without a final line end may have lost digits of its last number."""
    before = np.abs(values[-49:-1])
    before = before[~np.isnan(before)]
    at_the_end = table.open_line == table.lines[-1] and column == list(table.columns)[-1]
    if at_the_end and len(before) > 2 and 0 < abs(values[-1]) < before.min() / 4:
        raise InputError(
            f"{table.place(len(values) - 1)}: the file seems cut short in the number {values[-1]:g}. "
            "Get it again or, if the number is right, end the line."
        )
