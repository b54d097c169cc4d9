"""Reshape tables that do not yet have one dated row for each interval.

There are three such layouts: a row for each day with a column for each interval, a column for each day with a row for
each time of day, and a single day whose date is only in the title above the table.

`columns.outline` applies these to each table that it reads. The new columns get names such as ``hour``, ``end``
or ``repeated hour``, from which `time_columns` and `parse` then recognise their meaning as in any other file. The
*repeated hour* is the one that comes twice, in a first and a second *pass*, when the clocks go back.

A test such as ``name in vocabulary.END`` asks whether a name has that meaning, in any of several languages.
`table.samples` holds the text of up to 24 non-empty cells of each column, from the first 8 rows and then from all over.
`PERIODS_PER_DAY` lists the usual numbers of intervals in a day: 24, 48, 96, 144 and 288.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.date_text import find_date_in_title, is_time_of_day, is_timestamp, parse_time
from forecasting.reading.tables.numbers import is_numeric
from forecasting.reading.tables.table import (
    Cells,
    NoDataError,
    Table,
    categorical_from_codes,
    factorise_cells,
)
from forecasting.reading.timestamps.time_columns import (
    PERIODS_PER_DAY,
    find_year_month_day,
    has_times_of_day,
    holds_timestamps,
)
from forecasting.series.zones import DAY_SECONDS

TITLE_DATE_COLUMN = "date in the title"
_LABEL_WORDS = 4  # So many words before a date in a title are its label.
# The name of an interval's column: a time or a number between words, such as `HE 2*` or `00:00-00:15 kWh`.
_INTERVAL_NAME = re.compile(
    r"(?P<before>\D*?)[ _.-]*"  # Words such as `HE`.
    r"(?P<time>\d{1,2}[:.h]\d\d(?::00)?(?: ?[ap]m)?"  # A time such as `13:30`, `13h30` or `1:30 pm`,
    r"|\d{1,2} ?[ap]m|\d{1,4})"  # or `1 pm`, or a number such as `13` or `1330`.
    r"(?P<until> ?(?:[-\u2013~]|to|bis) ?\d[\d:.h]*(?: ?[ap]m)?)?"  # The end of a range, such as `-13:45`.
    r" ?(?P<mark>[abx*]\b|\*|dst)?"  # `a` flags the repeated hour's first pass, and any other mark its second.
    r"(?P<after>\D*?)"  # Words such as `kWh`.
    r"(?P<duplicate> \(\d+\))?",  # The `(2)` that reading the header appends to a name that comes twice.
    re.IGNORECASE,
)
# The words that may stand beside the number of an interval. With others, as in `meter 1` to `meter 24`, the columns
# are series. The pattern matches any sequence of words and abbreviations for an hour, a period or a value, in several
# languages, and of units such as kWh.
_INTERVAL_WORDS = vocabulary.NamePattern(
    whole=r"(?:(?:h[ebhr]?|hours?|ending|beginning|p|sp|qh?|t|v|val(?:ues?)?|readings?|periods?|interval|int|block"
    r"|slot|column|stunde|std|hora|heure|ora|uur|godz(?:ina)?|hod(?:ina)?|timme|tunti|saat|period[oe]|intervall?o?"
    r"|時|时|\u1109\u1175|час|[kmg]? ?(?:wh?|varh?)) ?)*"
)
# Columns such as `T1` to `T24` may be hours, but may as well be 24 transformers.
_WORDS_THAT_MAY_NAME_SERIES = ("t", "p", "q", "v", "block", "slot")
_MIN_INTERVAL_COLUMNS = 24  # The coarsest intervals that are recognised are hours.
_MAX_COLUMNS = 1500  # A wider table is taken to have a column for each series, and its names are not parsed.


class _ColumnInterval(NamedTuple):
    """The interval of one column: its time of day as a row would spell it, and whether it is an hour's second pass."""

    time: str
    is_repeated_hour: bool


class _DayColumns(NamedTuple):
    """A set of columns that together hold one quantity for a whole day.

    `time_column` is the name to give the column of their times, and `intervals` is keyed by the columns' names.
    """

    time_column: str
    intervals: dict[str, _ColumnInterval]


def melt_day_rows(table: Table, requested_columns: Sequence[str]) -> Table:
    """Turn a table with a row for each day and a column for each interval into one with a row for each interval.

    The values go into a column named ``load``. If there are several sets of columns, such as ``kWh 1`` to ``kWh 24``
    and ``kvarh 1`` to ``kvarh 24``, each set with the same intervals as the first becomes a column named by its words.

    Any other table is returned unchanged. So is a table in which the user takes the columns for series: that is, if
    `requested_columns` (from ``data.column``) names an interval's column, or holds ``*`` for all columns while the
    names are like ``T1``.
    """
    if not _MIN_INTERVAL_COLUMNS < len(table.columns) <= _MAX_COLUMNS:
        return table
    column_sets = _find_day_columns(table)
    if not column_sets:
        return table
    words, first_set = next(iter(column_sets.items()))
    interval_columns = {name for column_set in column_sets.values() for name in column_set.intervals}
    if interval_columns & set(requested_columns):
        return table
    if "*" in requested_columns and words in _WORDS_THAT_MAY_NAME_SERIES:
        return table
    other_columns = [name for name in table.columns if name not in interval_columns]
    if not _has_bare_dates(table, other_columns):
        return table

    intervals = list(first_set.intervals.values())
    quantities: dict[str, Cells] = {}
    for set_words, column_set in column_sets.items():
        if list(column_set.intervals.values()) == intervals:
            cells = np.column_stack([np.asarray(table.columns[name]) for name in column_set.intervals])
            quantities[set_words if len(column_sets) > 1 else "load"] = cells.ravel()

    # Each new row comes from the day in `source_rows`, and the interval at the position in `interval_codes`. For two
    # days of three intervals, these would be [0, 0, 0, 1, 1, 1] and [0, 1, 2, 0, 1, 2].
    source_rows, interval_codes = np.divmod(
        np.arange(len(table.line_numbers) * len(intervals)), len(intervals)
    )
    columns: dict[str, Cells] = {
        name: table.columns[name][source_rows] for name in other_columns if _describes_row(table, name)
    }
    # Numbered hours count as interval ends, unless a name such as "hour beginning" passes on that they are starts.
    time_column = f"{first_set.time_column} beginning" if words in vocabulary.START else first_set.time_column
    columns[time_column] = categorical_from_codes(interval_codes, [interval.time for interval in intervals])
    is_repeated_hour = np.array([interval.is_repeated_hour for interval in intervals])
    if is_repeated_hour.any():
        columns["repeated hour"] = categorical_from_codes(
            is_repeated_hour[interval_codes].astype(int), ["N", "Y"]
        )

    melted = replace(
        table,
        columns=columns | quantities,
        line_numbers=table.line_numbers[source_rows],
        unterminated_line=None,  # This marks a last line that may be cut off, which is no longer one row.
    )
    return _drop_unused_intervals(melted, next(iter(quantities.values())), interval_codes, is_repeated_hour)


def _has_bare_dates(table: Table, columns: list[str]) -> bool:
    """Tell whether the rows have a date, and no time of day, in `columns`.

    A column with a name like ``exported`` only says when the row was written, and does not count.
    """
    date_columns = [
        name for name in columns if holds_timestamps(table, name) and name not in vocabulary.PROCESSING_TIME
    ]
    if any(has_times_of_day(table, name) for name in date_columns):
        return False
    return bool(date_columns or find_year_month_day(table))


def _describes_row(table: Table, column: str) -> bool:
    """Tell whether a column applies to every interval of its day, as a date or a meter's name does.

    Such a column is repeated in the new rows. A daily total, or the time of the day's peak, is dropped.
    """
    is_date_or_name = (
        not is_numeric(table, column)
        or column in find_year_month_day(table)
        or column in vocabulary.SERIES
        or column in vocabulary.IDENTIFIER
    )
    return is_date_or_name and not is_time_of_day(next(iter(table.samples[column]), ""))


def _drop_unused_intervals(
    melted: Table, values: Cells, interval_codes: np.ndarray, is_repeated_hour: np.ndarray
) -> Table:
    """Drop the rows without a value, and the zeros from columns that only a day of 25 hours needs.

    On all other days those extra columns are empty or zero. If an extra column has values but no mark of the repeated
    hour, the table gets a note on how it was read. `values` and `interval_codes` have an element for each row of
    `melted`, and `is_repeated_hour` has an element for each interval.
    """
    numbers = np.cumsum(~is_repeated_hour)  # The intervals count from 1, and a second pass is not counted.
    periods_per_day = max(count for count in PERIODS_PER_DAY if count <= numbers[-1])
    is_extra = is_repeated_hour | (numbers > periods_per_day)

    codes, texts = factorise_cells(values)
    is_empty = np.array([not text for text in texts])[codes]
    is_zero_or_empty = np.array([not re.search("[1-9]", text) for text in texts])[codes]
    is_unmarked_extra = (is_extra & ~is_repeated_hour)[interval_codes]
    if not is_zero_or_empty[is_unmarked_extra].all():
        note = (
            "On a day of 25 hours, the columns are taken to be in time order, so the last one is the day's last hour. "
            "If it holds the repeated hour instead, name it with that hour's number and a star, as in H2*."
        )
        melted = replace(melted, notes=(*melted.notes, note))
    return melted.take(~is_empty & ~(is_zero_or_empty & is_extra[interval_codes]))


def add_dates_from_headings(table: Table, days_after_title: int | None) -> Table:
    """Give a column of dates to a table that has only times of day, from its columns' names or from its title.

    `table.titles` are the lines of text above the header. Raises `NoDataError` if no column is named by a date and the
    titles do not hold exactly one. A date that is labelled as that of the report is used only if the user has set
    `days_after_title`, and otherwise raises `InputError`.
    """
    day_columns = [name for name in table.columns if is_timestamp(name)]
    if day_columns:
        return _melt_day_columns(table, day_columns)

    dates = list(dict.fromkeys(filter(None, map(find_date_in_title, table.titles))))
    if len(dates) > 1:  # A title such as `Exported 2024-02-05` does not give the day of the readings.
        titles = [title for title in table.titles if title not in vocabulary.PROCESSING_TIME]
        dates = list(filter(None, map(find_date_in_title, titles)))
    if len(set(dates)) != 1:
        raise NoDataError(
            f"{table.name}: the rows have times of day but no date, and {'several dates are' if dates else 'none is'} "
            "above them. Add a column of dates."
        )
    date_cells = pd.Categorical.from_codes([0] * len(table.line_numbers), dates[:1])
    title = next(title for title in table.titles if find_date_in_title(title) == dates[0])
    label = " ".join(title.partition(dates[0])[0].split()[-_LABEL_WORDS:])
    if days_after_title is None and label in vocabulary.REPORT_DATE:
        raise InputError(
            f"{table.name}: the rows have no date, and the title {title[:100]!r} gives only that of the report. Set "
            "data.days_after_title = -1 if the readings are of the day before, or to 0 if they are of that day."
        )
    note = "The date of the readings was taken from a title. If they are of another day, set data.days_after_title."
    notes = (*table.notes, note) if days_after_title is None else table.notes
    return replace(table.with_columns({TITLE_DATE_COLUMN: date_cells}), notes=notes)


def _melt_day_columns(table: Table, day_columns: list[str]) -> Table:
    """Stack columns that are each named by a date into one column of load and one of dates.

    Columns of text, such as the time of day, are repeated for each day. Other numeric columns belong to no single day,
    and are dropped.
    """
    day_codes, source_rows = np.divmod(
        np.arange(len(day_columns) * len(table.line_numbers)), len(table.line_numbers)
    )
    columns = {
        name: cells[source_rows]
        for name, cells in table.columns.items()
        if name not in day_columns and not is_numeric(table, name)
    }
    columns["date in the header"] = categorical_from_codes(day_codes, day_columns)
    columns["load"] = np.concatenate([table.columns[name] for name in day_columns])
    return replace(
        table, columns=columns, line_numbers=table.line_numbers[source_rows], unterminated_line=None
    )


def _find_day_columns(table: Table) -> dict[str, _DayColumns]:
    """Find the sets of numeric columns whose names make up a day, keyed by the words that those names share.

    For example, ``HE1`` to ``HE24`` get the key "he", and ``00:00`` to ``23:45`` get the key "".
    """
    matches_by_words: dict[str, dict[str, re.Match[str]]] = {}
    for name in table.columns:
        is_unnamed = name.startswith("column ")  # A column without a header is called `column 3` or the like.
        if is_unnamed and (not is_numeric(table, name) or holds_timestamps(table, name)):
            continue
        # Elia, the Belgian grid operator, marks the repeated hour with a quotation mark.
        match = _INTERVAL_NAME.fullmatch(cell_to_text(re.sub('(?<=\\d)"$', "*", name)))
        if match:
            words = vocabulary.to_plain_words(f"{match['before']} {match['after']}")
            matches_by_words.setdefault(words, {})[name] = match

    column_sets = {}
    for words, matches in matches_by_words.items():
        if len(matches) < _MIN_INTERVAL_COLUMNS:
            continue
        column_set = _parse_interval_names(words, matches)
        # Columns of flags may stand between those of values, under the same names or under others.
        if column_set and is_numeric(table, next(iter(column_set.intervals))):
            column_sets[words] = column_set
    return column_sets


def _parse_interval_names(words: str, matches: dict[str, re.Match[str]]) -> _DayColumns | None:
    """Interpret the names of columns that share `words`, or return None if they do not make up a day.

    `matches` holds the match of `_INTERVAL_NAME` for each column's name. A name that comes twice is the repeated hour.
    """
    written_times = [match["time"] for match in matches.values()]
    is_repeated_hour = [
        bool(match["duplicate"]) or (match["mark"] or "a").lower() != "a" for match in matches.values()
    ]
    are_ranges = all(match["until"] for match in matches.values())
    are_numbers = all(time.isdecimal() for time in written_times)
    # Numbers of four digits are times such as 1330.
    if are_numbers and not are_ranges and max(map(int, written_times)) < 1000:
        parsed = _parse_numbered_intervals(words, [int(time) for time in written_times], is_repeated_hour)
    else:
        parsed = _parse_timed_intervals(words, written_times, is_repeated_hour, are_ranges)
    if parsed is None:
        return None

    time_column, times = parsed
    intervals = map(_ColumnInterval, times, is_repeated_hour)
    return _DayColumns(time_column, dict(zip(matches, intervals, strict=True)))


def _parse_numbered_intervals(
    words: str, numbers: list[int], is_repeated_hour: list[bool]
) -> tuple[str, list[str]] | None:
    """Return a name for a column of these `numbers`, and their texts, or None unless they count through a day.

    The numbers must count up without a hole from 0 or 1, and any `words` beside them must be words for an interval.
    """
    first_pass = [
        number for number, is_repeat in zip(numbers, is_repeated_hour, strict=True) if not is_repeat
    ]
    # The columns may cover an extra hour, for the day on which the clocks go back. So 48 to 50 columns are half-hours.
    periods = next((count for count in PERIODS_PER_DAY if 0 <= len(first_pass) - count <= count // 24), None)
    first = min(numbers)
    if not periods or sorted(first_pass) != list(range(first, first + len(first_pass))):
        return None
    # A table without a header has columns named `column 1` and so on, of which the first hold the date. With the
    # shift, `column 3` to `column 26` become hours 1 to 24.
    shift = first - 1 if words == "column" else 0
    if first - shift > 1 or (words and words not in _INTERVAL_WORDS):
        return None
    time_column = "hour" if periods == 24 else "period"
    return time_column, [str(number - shift) for number in numbers]


def _parse_timed_intervals(
    words: str, written_times: list[str], is_repeated_hour: list[bool], are_ranges: bool
) -> tuple[str, list[str]] | None:
    """Return a name for a column of these times, and the times as ``H:MM``, or None unless they cover a day."""
    seconds = [int(time.seconds) for time in map(parse_time, written_times) if time]
    first_pass = [i for i, is_repeat in enumerate(is_repeated_hour) if not is_repeat]
    if len(seconds) < len(written_times) or len(first_pass) < _MIN_INTERVAL_COLUMNS:
        return None
    if len({second % DAY_SECONDS for second in seconds}) not in PERIODS_PER_DAY:
        return None

    # Where the first column comes after midnight, a last one of 00:00 or 23:59 means 24:00.
    last = first_pass[-1]
    # The first interval's end is on a multiple of five minutes, such as 00:15. Columns from 00:14 do end at 23:59.
    opens_at_first_end = seconds[0] != 0 and seconds[0] % (5 * 60) == 0
    if not are_ranges and opens_at_first_end and seconds[last] in (0, DAY_SECONDS - 60):
        seconds[last] = DAY_SECONDS

    # The column's name tells the parser which end of its interval a time marks. A range is given by its start.
    if are_ranges:
        time_column = "start"
    elif words in vocabulary.END:
        time_column = "end"
    else:
        time_column = "time"
    return time_column, [f"{second // 3600}:{second // 60 % 60:02}" for second in seconds]
