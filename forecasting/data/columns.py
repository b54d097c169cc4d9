"""Tell a table's columns apart: the time, the load and the name of the series."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd

from forecasting.data import words
from forecasting.data.numbers import is_numeric
from forecasting.data.spellings import is_stamp, parse_time, split_stamp, text_of
from forecasting.data.table import NoDataError, Table, distinct
from forecasting.data.zones import DAY
from forecasting.errors import InputError, suggest

PERIOD_NUMBER = re.compile(
    r"(?:he?|hour|sp|p)? ?(\d{1,4}(?:\.0+)?|\d(?:\.\d+)?e\+?0?[01]) ?([abx*]|dst)?", re.IGNORECASE
)
_HOUR_TITLE = re.compile(r"(?:he?|hr|hour)?[ _]?(\d{1,2}(?::\d\d(?::00)?)?)", re.IGNORECASE)


@dataclass(frozen=True)
class TimeColumns:
    """The columns that make up a stamp.

    `date` is one column, or the year, the month and the day. `minute` may also number the parts of an hour.
    """

    date: tuple[str, ...]
    time: str | None = None
    minute: str | None = None
    zone: str | None = None
    repeat: str | None = None

    @property
    def names(self) -> list[str]:
        """All of them."""
        return [name for name in (*self.date, self.time, self.minute, self.zone, self.repeat) if name]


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


def listed(names: Iterable[str], most: int = 20) -> str:
    """Names in quotes, as many as a message has room for."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def find_column(table: Table, wanted: str) -> str:
    """The column with this name, whatever its case and punctuation, and with or without its unit."""
    if wanted in table.columns:
        return wanted
    key = words.squeezed(wanted)
    for ending in ("$", r"[(\[]", r"(?<=[)\]])"):
        found = [name for name in table.columns if key and words.squeezed(re.split(ending, name)[0]) == key]
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(f"{table.name}: {wanted!r} could be {listed(found)}. Give the whole name.")
    near = suggest(wanted, table.columns)
    hint = f"{near} " if near.startswith("Did") else ""
    raise NoDataError(
        f"{table.name} has no column {wanted!r}. {hint}Its columns are {listed(table.columns)}."
    )


def _mostly(answers: Sequence[object]) -> bool:
    return 2 * sum(map(bool, answers)) > len(answers)


def _holds_stamps(table: Table, name: str) -> bool:
    if isinstance(table.columns[name], pd.DatetimeIndex):
        return True
    load = name in words.LOAD
    return _mostly([not (load and text.isdecimal()) and is_stamp(text) for text in table.samples[name]])


def _has_times(table: Table, name: str) -> bool:
    cells, texts = table.columns[name], table.samples[name]
    if isinstance(cells, pd.DatetimeIndex):
        wall = cells.dropna().tz_localize(None)
        return bool((wall != wall.normalize()).any())
    times = [parse_time(rest) for day, rest in map(split_stamp, texts) if day]
    if not times:  # Seconds since 1970, or a spreadsheet's day number.
        return not all(re.fullmatch(r"\d{5}", text) for text in texts)
    return any(time and time.seconds for time in times)


def _date_columns(table: Table) -> tuple[str, ...]:
    dated = [name for name in table.columns if _holds_stamps(table, name)]
    if len(dated) > 1:

        def merit(name: str) -> tuple[bool, ...]:
            varied = len(set(table.samples[name])) > 1
            exact = bool(re.search(r"\b(utc|gmt)\b", words.plain(name)))
            return name not in words.ISSUED, varied, _has_times(table, name), exact, name not in words.END

        return (max(dated, key=merit),)
    if dated:
        return (dated[0],)
    keys = {words.squeezed(name): name for name in table.columns}
    if {"year", "month", "day"} <= set(keys):
        return keys["year"], keys["month"], keys["day"]
    for name in table.columns:
        if name in words.TIME and _mostly(
            [re.fullmatch(r"\d{5}[\d.,]*", text) for text in table.samples[name]]
        ):
            return (name,)
    raise NoDataError(
        f"{table.name} has no column of dates among {listed(table.columns)}. Name it in data.time."
    )


def _time_column(table: Table, others: list[str]) -> str | None:
    texts = {name: table.samples[name] for name in others if name not in words.ZONE}
    clocks = [n for n, some in texts.items() if _mostly([":" in t and parse_time(_clock(t)) for t in some])]
    if clocks:
        return max(clocks, key=lambda name: name not in words.END)
    counts = [
        name
        for name, some in texts.items()
        if (name in words.HOUR or name in words.PERIOD)
        and name not in words.LOAD
        and _mostly([PERIOD_NUMBER.fullmatch(text) or parse_time(text) for text in some])
    ]
    return max(counts, key=lambda name: len(set(texts[name])), default=None)


def _clock(text: str) -> str:
    return split_stamp(text)[1]


def _counts_within_hours(table: Table, name: str) -> bool:
    texts = {text for text in distinct(table.columns[name])[1] if text.isdecimal()}
    return len(texts) in (2, 4, 6, 12) and texts == {str(number + 1) for number in range(len(texts))}


def time_columns(table: Table, given: Sequence[str]) -> TimeColumns:
    """The columns of the stamps: those `given`, else the likeliest."""
    named = [find_column(table, name) for name in given]
    date = tuple(named[:1]) or _date_columns(table)
    others = [name for name in table.columns if name not in date]
    time = named[1] if len(named) > 1 else None
    if time is None and (len(date) > 1 or not _has_times(table, date[0])):
        time = _time_column(table, others)

    def first(meaning: words.Meaning) -> str | None:
        return next((name for name in others if name in meaning), None)

    minute = first(words.MINUTE) if time else None
    if time and time in words.HOUR and minute is None:
        parts = [name for name in others if name != time and name in words.PERIOD]
        minute = next((name for name in parts if _counts_within_hours(table, name)), None)
    return TimeColumns(date, time, minute, first(words.ZONE), first(words.REPEAT))


def unfold_days(table: Table) -> Table:
    """A table with a row for each day and a column for each hour, as one with a row for each hour."""
    hours = {name: found[1] for name in table.columns if (found := _HOUR_TITLE.fullmatch(name))}
    if len(hours) < 24:
        return table
    others = {name: cells for name, cells in table.columns.items() if name not in hours}
    dates = [name for name in others if _holds_stamps(table, name)]
    whole_day = len(hours) <= 25 or all(":" in hour for hour in hours.values())
    if not whole_day or not dates or any(_has_times(table, name) for name in dates):
        return table
    rows = np.repeat(np.arange(len(table.lines)), len(hours))
    columns = {
        name: cells[rows]
        for name, cells in others.items()
        if not is_numeric(table, name) or name in words.SERIES
    }
    columns["hour"] = np.tile(np.array(list(hours.values()), dtype=object), len(table.lines))
    columns["load"] = np.column_stack([table.columns[name] for name in hours]).ravel()
    unfolded = replace(table, columns=columns, lines=table.lines[rows], open_line=None)
    return unfolded.take(np.array([bool(text_of(cell)) for cell in columns["load"]]))


def number_columns(table: Table, taken: Collection[str]) -> list[str]:
    """The columns that hold measurements."""
    return [
        name
        for name in table.columns
        if name not in taken
        and is_numeric(table, name)
        and not _holds_stamps(table, name)
        and not _counts_rows(table, name)
    ]


def _counts_rows(table: Table, name: str) -> bool:
    start = table.samples[name][:4] if name == "column 1" else []
    return all(map(str.isdecimal, start)) and set(np.diff(list(map(int, start)))) == {1}


def choose_load(table: Table, numeric: list[str], wanted: Sequence[str], usual: str | None) -> Choice:
    """The load among the `numeric` columns: those `wanted`, the format's `usual` one, or the likely one."""
    actual = [name for name in numeric if name not in words.FORECAST and name not in words.NOT_LOAD]
    named = [name for name in actual if name in words.LOAD]
    possible = [
        name for name in actual if name in named or not (name in words.WEATHER or name in words.SERIES)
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
        if name in words.LOAD
        and not (
            name in words.FORECAST or name in words.NOT_LOAD or name in numeric or is_numeric(table, name)
        )
        and all(len(text) < 5 and not text.isalpha() for text in texts)
    ]
    likely = named or [name for name in possible if name not in words.GENERATION]
    if not likely:
        kind = "only forecasts" if numeric and all(n in words.FORECAST for n in numeric) else "no load column"
        raise NoDataError(
            f"{table.name} seems to have {kind}: {listed(table.columns)}. Name one with --column."
        )
    doubt = (
        f"{table.name}: the load could be {listed(likely)}. Choose with --column, "
        "or take them all with --column '*'."
    )
    return Choice(Certainty.NAME if named else Certainty.NUMBERS, likely, doubt if len(likely) > 1 else None)


def forecast_rows(table: Table, taken: Collection[str]) -> np.ndarray:
    """The rows that a column such as ``Type`` marks as forecasts."""
    marked = np.zeros(len(table.lines), dtype=bool)
    for name, cells in table.columns.items():
        if name not in taken and cells.dtype.kind == "O":
            codes, texts = distinct(cells)
            if len(texts) <= 8 and (name not in words.SERIES or any(text in words.ACTUAL for text in texts)):
                marked |= np.array([len(text) < 40 and text in words.FORECAST_ROW for text in texts])[codes]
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
        if n not in taken and (n not in numeric or n in words.SERIES or n in words.NOT_LOAD)
    ]
    if not labels:
        return None
    rising = (stamps[1:] > stamps[:-1]).all()
    moments, seen = (np.arange(len(stamps)), stamps) if rising else pd.factorize(stamps)
    repeats = len(stamps) - len(seen)
    named = None
    for name in sorted(labels, key=lambda name: (name in numeric, name not in words.SERIES)):
        codes, names = pd.factorize(table.columns[name], use_na_sentinel=False)
        # Numbers that tell a day's rows apart are far likelier to be hours than series.
        hours = name in numeric and name not in words.SERIES and not (seen % DAY).any()
        if hours or len(names) > max(1, len(stamps) // 2):
            continue
        if (
            repeats > 0.1 * len(stamps)
            and len(stamps) - _count_distinct(codes * len(seen) + moments) < repeats / 10
        ):
            return name
        if name in words.SERIES and words.plain(name) not in ("id", "name"):
            named = named or name
    return named
