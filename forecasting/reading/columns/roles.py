"""Tell a table's columns apart: the load, and the name of the series."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd

from forecasting.reading.stamps.time_columns import holds_stamps
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.numbers import is_numeric
from forecasting.reading.tables.table import NoDataError, Table, distinct, find_column
from forecasting.series.zones import DAY
from forecasting.wording import quoted


class Certainty(IntEnum):
    """How sure it is that a table holds load. Of a folder, only the surest tables are read."""

    NUMBERS = 1
    NAME = 2
    FORMAT = 3


@dataclass(frozen=True)
class Choice:
    """The load's columns, or the `doubt` to raise if this table is to be read."""

    certainty: Certainty
    columns: Sequence[str]
    doubt: str | None = None


def number_columns(table: Table, taken: Collection[str]) -> list[str]:
    """The columns that hold measurements."""
    return [
        name
        for name in table.columns
        if name not in taken
        and is_numeric(table, name)
        and not holds_stamps(table, name)
        and not _counts_rows(table, name)
    ]


def _counts_rows(table: Table, name: str) -> bool:
    start = table.samples[name][:4] if name == "column 1" else []
    return all(map(str.isdecimal, start)) and set(np.diff(list(map(int, start)))) == {1}


def choose_load(table: Table, numeric: list[str], wanted: Sequence[str], usual: str | None) -> Choice:
    """The load among the `numeric` columns: those `wanted`, the format's `usual` one, or the likely one."""
    actual = [name for name in numeric if name not in vocabulary.FORECAST and name not in vocabulary.NOT_LOAD]
    named = [name for name in actual if name in vocabulary.LOAD]
    possible = [
        name
        for name in actual
        if name in named or not (name in vocabulary.WEATHER or name in vocabulary.SERIES)
    ]
    if wanted:
        found = [n for name in wanted for n in (possible if name == "*" else [find_column(table, name)])]
        if found:
            certainty = Certainty.FORMAT if usual and "*" in wanted else Certainty.NAME
            return Choice(certainty, list(dict.fromkeys(found)))
    if usual:
        return Choice(Certainty.FORMAT, [usual])
    # A load column without values must not hand its place to a neighbour.
    named = named or [
        name
        for name, texts in table.samples.items()
        if name in vocabulary.LOAD
        and not (
            name in vocabulary.FORECAST
            or name in vocabulary.NOT_LOAD
            or name in numeric
            or is_numeric(table, name)
        )
        and all(len(text) < 5 and not text.isalpha() for text in texts)
    ]
    likely = named or [name for name in possible if name not in vocabulary.GENERATION]
    if not likely:
        forecasts = numeric and all(name in vocabulary.FORECAST for name in numeric)
        kind = "only forecasts" if forecasts else "no load column"
        raise NoDataError(
            f"{table.name} seems to have {kind}: {quoted(table.columns)}. Name one with --column."
        )
    doubt = (
        f"{table.name}: the load could be {quoted(likely)}. Choose with --column, "
        "or take them all with --column '*'."
    )
    return Choice(Certainty.NAME if named else Certainty.NUMBERS, likely, doubt if len(likely) > 1 else None)


def forecast_rows(table: Table, taken: Collection[str]) -> np.ndarray:
    """The rows that a column such as ``Type`` marks as forecasts."""
    marked = np.zeros(len(table.lines), dtype=bool)
    for name, cells in table.columns.items():
        if name not in taken and cells.dtype.kind == "O":
            codes, texts = distinct(cells)
            if len(texts) <= 8 and (
                name not in vocabulary.SERIES or any(text in vocabulary.ACTUAL for text in texts)
            ):
                marked |= np.array([len(text) < 40 and text in vocabulary.FORECAST_ROW for text in texts])[
                    codes
                ]
    return marked


def _count_distinct(numbers: np.ndarray) -> int:
    return 1 + int(np.count_nonzero(np.diff(np.sort(numbers))))


def series_column(
    table: Table, stamps: np.ndarray, taken: Collection[str], numeric: Collection[str]
) -> str | None:
    """The column that names each row's series, if the table is a long one."""
    labels = [
        n
        for n in table.columns
        if n not in taken and (n not in numeric or n in vocabulary.SERIES or n in vocabulary.NOT_LOAD)
    ]
    if not labels:
        return None
    rising = (stamps[1:] > stamps[:-1]).all()
    moments, seen = (np.arange(len(stamps)), stamps) if rising else pd.factorize(stamps)
    repeats = len(stamps) - len(seen)
    named = None
    for name in sorted(labels, key=lambda name: (name in numeric, name not in vocabulary.SERIES)):
        codes, names = pd.factorize(table.columns[name], use_na_sentinel=False)
        # Numbers that tell a day's rows apart are far likelier to be hours than series.
        hours = name in numeric and name not in vocabulary.SERIES and not (seen % DAY).any()
        if hours or len(names) > max(1, len(stamps) // 2):
            continue
        if (
            repeats > 0.1 * len(stamps)
            and len(stamps) - _count_distinct(codes * len(seen) + moments) < repeats / 10
        ):
            return name
        if name in vocabulary.SERIES and vocabulary.plain(name) not in ("id", "name"):
            named = named or name
    return named
