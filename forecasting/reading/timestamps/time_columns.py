"""Find the columns of a table that make up its timestamps, from their names and a sample of their cells.

The rules are this project's own heuristics. `table.samples` holds the text of up to 24 non-empty cells of each column,
from the first 8 rows and then from all over. A test such as ``name in vocabulary.HOUR`` asks whether a name has that
meaning, in any of several languages. `PROCESSING_TIME` matches names such as ``created`` or ``exported``, which say
when a row was written and not when its reading was taken.

A *timestamp* is a date with or without a *time of day*. `split_timestamp` cuts a cell into the texts of these two, and
gives an empty date if it finds none. `parse_time` returns a `WrittenTime`, whose `seconds` count from midnight, or
None.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from forecasting.reading.spec import Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.date_text import (
    WrittenTime,
    is_time_of_day,
    is_timestamp,
    parse_time,
    split_timestamp,
)
from forecasting.reading.tables.table import NoDataError, Table, factorise_cells, find_column
from forecasting.wording import format_quoted_list

PERIODS_PER_DAY = (24, 48, 96, 144, 288)
"""The numbers of periods into which files divide a day: those of 60, 30, 15, 10 and 5 minutes."""

PERIOD_NUMBER = re.compile(
    r"(?:he?|hour|sp|p)? ?"  # A prefix: H, HE (hour ending), Hour, SP (settlement period) or P.
    r"(?P<number>\d{1,4}(?:\.0+)?"  # The number, as 13 or 13.0,
    r"|\d(?:\.\d+)?e\+?0?[01])"  # or in a spreadsheet's scientific notation, as 1.3E+01.
    r" ?(?P<mark>[abx*]|dst)?",  # A mark for a pass of the hour that repeats when the clocks go back.
    re.IGNORECASE,
)
"""A numbered hour or period, such as ``13``, ``SP 47`` or ``HE 2*``."""

_NUMERIC_TIMESTAMP = re.compile(
    r"([2-7]\d{4}"  # A spreadsheet's day number, such as 45322,
    r"|\d{9,10}(\d{3}){0,3})"  # or Unix time in s, ms, µs or ns, such as 1706659200.
    r"([.,]\d+)?"  # Either may have a fraction.
    r"|\d{2,4}(19|20)\d\d( \d+:.*)?"  # Or a date without separators, such as 31012024 or 31012024 13:00.
)
# Counts of distinct timestamps above this share of the best are a tie: local time, say, has repeats that UTC lacks.
_MIN_SHARE_FOR_TIE = 0.9
_ROWS_TO_COMPARE = 1000  # Candidate timestamp columns are compared on this many first rows, to save time.


@dataclass(frozen=True)
class TimeColumns:
    """The names of the columns that make up a table's timestamps.

    Attributes
    ----------
    date : tuple of str
        One column of dates or of whole timestamps, or the three columns of the year, the month and the day.
    time : str, optional
        The column of times of day, or of numbered hours or periods.
    minute : str, optional
        The column of minutes, or one that numbers the parts of each hour.
    zone : str, optional
        The column of UTC offsets or time zones.
    repeated_hour : str, optional
        The column that flags the second pass of the hour which repeats when the clocks go back.
    is_time_guessed : bool
        Whether only its numbers, and not its name, suggest that `time` counts the hours.
    """

    date: tuple[str, ...]
    time: str | None = None
    minute: str | None = None
    zone: str | None = None
    repeated_hour: str | None = None
    is_time_guessed: bool = False

    @property
    def names(self) -> list[str]:
        """The names of all of these columns that the table has."""
        return [name for name in (*self.date, self.time, self.minute, self.zone, self.repeated_hour) if name]


class NoDateColumnError(NoDataError):
    """A table's rows have times of day but no dates. Its title or its header may still give the date."""


def find_time_columns(table: Table, layout: Layout) -> TimeColumns:
    """Find the columns of the timestamps.

    The user's setting `layout.time` is empty, or the date's column, or that and the time of day's column.

    Raises `NoDataError` if the table has no dates, or its subclass `NoDateColumnError` if it has only times of day.
    """
    named_columns = [find_column(table, name) for name in layout.time]
    date = tuple(named_columns[:1]) or _find_date_columns(table)
    other_columns = [name for name in table.columns if name not in date]

    is_time_guessed = False
    time = named_columns[1] if len(named_columns) > 1 else None
    if time is None and (len(date) > 1 or not has_times_of_day(table, date[0])):
        time = _find_time_of_day_column(table, other_columns)
        if time is None and _has_repeated_dates(table, date):
            time = next((name for name in other_columns if _counts_periods(table, name, layout)), None)
            is_time_guessed = time is not None
    return TimeColumns(
        date=date,
        time=time,
        minute=_find_minute_column(table, other_columns, time) if time else None,
        zone=_first_with_meaning(other_columns, vocabulary.ZONE),
        repeated_hour=_first_with_meaning(other_columns, vocabulary.REPEATED_HOUR_FLAG),
        is_time_guessed=is_time_guessed,
    )


def holds_timestamps(table: Table, column: str) -> bool:
    """Tell whether most sampled cells of a column are dates, with or without a time."""
    if isinstance(table.columns[column], pd.DatetimeIndex):
        return True
    texts = table.samples[column]
    yes_count = 0
    no_count = 0
    # Parsing is slow, so the loop stops as soon as the majority is certain.
    for text in texts:
        # In a column that is named like load, 20240131 is a reading.
        if is_timestamp(text) and not (text.isdecimal() and column in vocabulary.LOAD):
            yes_count += 1
            if 2 * yes_count > len(texts):
                return True
        else:
            no_count += 1
            if 2 * no_count >= len(texts):
                return False
    return False


def may_hold_numeric_timestamps(table: Table, column: str) -> bool:
    """Tell whether a column's numbers could be a spreadsheet's days, Unix time or dates without separators.

    Measurements can look the same, so only the column's name can confirm it.
    """
    return _is_mostly_true([_NUMERIC_TIMESTAMP.fullmatch(text) for text in table.samples[column]])


def has_times_of_day(table: Table, column: str) -> bool:
    """Tell whether a column of timestamps gives times of day, so that no other column is needed for them.

    Written dates and pandas datetimes do so if some are not at midnight. Plain numbers do so unless all have the 5 to 8
    digits of a whole day, as 45322 and 31012024 have. Unix time therefore always does, even at midnight.
    """
    cells = table.columns[column]
    texts = table.samples[column]
    if isinstance(cells, pd.DatetimeIndex):
        # The first rows usually answer it, which spares a pass over the whole column.
        return _has_time_after_midnight(cells[:100]) or _has_time_after_midnight(cells)
    times = [parse_time(time) for date, time in map(split_timestamp, texts) if date]
    if not times:
        return not all(re.fullmatch(r"\d{5,8}", text) for text in texts)
    return any(time and time.seconds for time in times)


def find_year_month_day(table: Table) -> tuple[str, ...]:
    """Return the columns of the year, the month and the day, or an empty tuple unless the table has all three."""
    columns = [next((name for name in table.columns if name in part), "") for part in vocabulary.DATE_PARTS]
    return tuple(columns) if all(columns) else ()


def _is_mostly_true(answers: Sequence[object]) -> bool:
    return 2 * sum(map(bool, answers)) > len(answers)


def _first_with_meaning(columns: list[str], meaning: vocabulary.NamePattern) -> str | None:
    return next((name for name in columns if name in meaning), None)


def _has_time_after_midnight(index: pd.DatetimeIndex) -> bool:
    wall_time = index.dropna().tz_localize(None)
    return bool((wall_time != wall_time.normalize()).any())


def _parse_time_part(text: str) -> WrittenTime | None:
    """Parse the time of day in `text`, whether or not a date comes before it."""
    _, time = split_timestamp(text)
    return parse_time(time)


def _find_date_columns(table: Table) -> tuple[str, ...]:
    """Return the column of dates, or the columns of the year, the month and the day.

    In order of preference, these are a column of written dates, the three columns of a date's parts, a column of
    numbers that is named like a time, and a processing time. Raises as `find_time_columns` does.
    """
    candidates = [name for name in table.columns if holds_timestamps(table, name)]
    if any(name not in vocabulary.PROCESSING_TIME for name in candidates):
        return (_choose_date_column(table, candidates),)

    year_month_day = find_year_month_day(table)
    if year_month_day:
        return year_month_day

    numeric_candidates = [
        name
        for name in table.columns
        if name in vocabulary.TIME
        and name not in vocabulary.PROCESSING_TIME
        and may_hold_numeric_timestamps(table, name)
    ]
    if numeric_candidates:
        # Of an interval's start and its end, the start is preferred.
        return (max(numeric_candidates, key=lambda name: name not in vocabulary.END),)

    # A date of revision or export is the timestamp only if nothing else can be.
    if candidates:
        return (_choose_date_column(table, candidates),)

    message = f"{table.name} has no column of dates among {format_quoted_list(table.columns)}. Name it in data.time."
    if any(_is_mostly_true([is_time_of_day(text) for text in texts]) for texts in table.samples.values()):
        raise NoDateColumnError(message)
    raise NoDataError(message)


def _choose_date_column(table: Table, candidates: list[str]) -> str:
    """Choose among columns of timestamps the one that says when each reading was taken.

    The candidates are narrowed down in turn, by `_drop_processing_times`, by `_prefer_whole_minutes`, and to those that
    tell about the most rows apart. `_rank_date_column` chooses among the rest, mainly by their names.
    """
    if len(candidates) == 1:
        return candidates[0]
    other_columns = [name for name in table.columns if name not in candidates]
    time_of_day_column = _find_time_of_day_column(table, other_columns)
    distinct_count = {
        name: _count_distinct_timestamps(table, name, time_of_day_column) for name in candidates
    }

    candidates = _drop_processing_times(table, distinct_count)
    candidates = _prefer_whole_minutes(table, candidates, distinct_count, time_of_day_column)
    max_count = max(distinct_count[name] for name in candidates)
    finalists = [name for name in candidates if distinct_count[name] >= _MIN_SHARE_FOR_TIE * max_count]
    return max(finalists, key=lambda name: _rank_date_column(table, name))


def _drop_processing_times(table: Table, distinct_count: dict[str, int]) -> list[str]:
    """Return the columns in `distinct_count`, without those that only say when a row was written.

    A column with a name like ``created`` may be the reading's timestamp after all. It stays if it has over twice as
    many distinct values as any ordinary column, and either lies on whole minutes or no ordinary column exists.
    One like ``updated`` never stays beside a column with times of day, since readings may have many versions.
    """
    best_ordinary_count = max(
        (count for name, count in distinct_count.items() if name not in vocabulary.PROCESSING_TIME), default=0
    )

    has_own_times = any(
        count > 2 and name not in vocabulary.PROCESSING_TIME and has_times_of_day(table, name)
        for name, count in distinct_count.items()
    )

    def is_eligible(name: str) -> bool:
        if name not in vocabulary.PROCESSING_TIME:
            return True
        if distinct_count[name] <= 2 * best_ordinary_count or (
            name in vocabulary.REVISION_TIME and has_own_times
        ):
            return False
        return _is_on_whole_minutes(table, name) or best_ordinary_count == 0

    return [name for name in distinct_count if is_eligible(name)]


def _prefer_whole_minutes(
    table: Table, candidates: list[str], distinct_count: dict[str, int], time_of_day_column: str | None
) -> list[str]:
    """Return the `candidates` that lie on whole minutes, as the intervals of readings do, or all of them if none does.

    A constant column does not count, and nor do dates without any time of day. Those lie on whole minutes too, but must
    not win over a meter's timestamps that are a few seconds off.
    """
    on_whole_minutes = [
        name
        for name in candidates
        if _is_on_whole_minutes(table, name)
        and distinct_count[name] > 1
        and (time_of_day_column or has_times_of_day(table, name))
    ]
    return on_whole_minutes or candidates


def _count_distinct_timestamps(table: Table, date_column: str, time_of_day_column: str | None) -> int:
    """Count the distinct timestamps in the first rows. Bare dates are counted together with `time_of_day_column`."""
    columns = [date_column]
    if time_of_day_column and not has_times_of_day(table, date_column):
        columns.append(time_of_day_column)
    codes = [pd.factorize(table.columns[name][:_ROWS_TO_COMPARE])[0] for name in columns]
    return len(set(zip(*codes, strict=True)))


def _is_on_whole_minutes(table: Table, column: str) -> bool:
    """Tell whether most sampled timestamps lie within a second of a whole minute, or have no time of day."""
    times = [_parse_time_part(text) for text in table.samples[column]]
    # Adding a second turns the seconds 59, 0 and 1 into 0, 1 and 2.
    return _is_mostly_true([not time or (time.seconds + 1) % 60 <= 2 for time in times])


def _rank_date_column(table: Table, column: str) -> tuple[int, ...]:
    """Return a sort key that is highest for the column most fit to be the timestamp.

    UTC comes first, since it has no skipped or repeated hours. Then come a name like a time's, having times of day, not
    being an interval's end, being an interval's start, and a short name.
    """
    words = vocabulary.to_plain_words(column).split()
    has_times = has_times_of_day(table, column)
    is_utc = has_times and ("utc" in words or "gmt" in words)
    is_start = column in vocabulary.START
    is_end = column in vocabulary.END
    is_named_like_time = is_start or is_end or column in vocabulary.TIME
    # The shorter name is the reading's own: `Date` beside `Date of invoice`.
    return is_utc, is_named_like_time, has_times, not is_end, is_start, -len(words)


def _find_time_of_day_column(table: Table, columns: list[str]) -> str | None:
    """Find among `columns` one of bare clock times, else one of numbered hours or periods, else one of timestamps."""
    samples = {name: table.samples[name] for name in columns if name not in vocabulary.ZONE}
    clock_columns = [
        name
        for name, texts in samples.items()
        if _is_mostly_true([":" in text and _parse_time_part(text) for text in texts])
    ]
    # Ordinary columns are tried first, then those that are named as ends of intervals, and processing times last.
    clock_columns.sort(key=lambda name: (name in vocabulary.PROCESSING_TIME, name in vocabulary.END))
    for name in clock_columns:
        if not holds_timestamps(table, name):
            return name

    period_columns = [
        name
        for name, texts in samples.items()
        if (name in vocabulary.HOUR or name in vocabulary.PERIOD)
        and name not in vocabulary.LOAD
        and _is_mostly_true([PERIOD_NUMBER.fullmatch(text) or parse_time(text) for text in texts])
    ]
    if period_columns:  # Of an hour and a half-hour period, the finer has more distinct values.
        return max(period_columns, key=lambda name: len(set(samples[name])))

    # A spreadsheet may store the time of day 13:00 with a dummy date, as 1899-12-30 13:00.
    return next((name for name in clock_columns if name not in vocabulary.PROCESSING_TIME), None)


def _counts_periods(table: Table, column: str, layout: Layout) -> bool:
    """Tell whether a column's numbers count a day's hours or periods, such as 1 to 24, and are not ids of series."""
    is_named_as_series = column in vocabulary.SERIES and vocabulary.to_plain_words(column) != "id"
    if is_named_as_series or column == layout.series_column:
        return False
    if not all(
        text.isdecimal() and int(text) <= max(PERIODS_PER_DAY) + 12 for text in table.samples[column][:5]
    ):
        return False
    _, texts = factorise_cells(table.columns[column])
    numbers = sorted(int(text) for text in texts if text.isdecimal())
    is_whole_day = any(count <= len(numbers) <= count * 25 / 24 for count in PERIODS_PER_DAY)
    return is_whole_day and numbers[0] <= 1 and numbers[-1] - numbers[0] == len(numbers) - 1


def _has_repeated_dates(table: Table, date_columns: Sequence[str]) -> bool:
    """Tell whether there are at least twice as many rows as dates."""
    codes = pd.DataFrame({name: pd.factorize(table.columns[name])[0] for name in date_columns})
    return 2 * len(codes.drop_duplicates()) <= len(codes)


def _find_minute_column(table: Table, columns: list[str], time_of_day_column: str) -> str | None:
    """Find among `columns` one of minutes, or beside a column of hours one that numbers the parts of each hour."""
    minute_column = _first_with_meaning(columns, vocabulary.MINUTE)
    if minute_column is not None or time_of_day_column not in vocabulary.HOUR:
        return minute_column
    for name in columns:
        if name != time_of_day_column and name in vocabulary.PERIOD and _holds_parts_of_hours(table, name):
            return name
    return None


def _holds_parts_of_hours(table: Table, column: str) -> bool:
    """Tell whether the whole numbers in a column count the parts of an hour.

    They must be exactly 1 to 2 (half-hours), 1 to 4 (quarters), 1 to 6 (10 minutes) or 1 to 12 (5 minutes).
    """
    _, texts = factorise_cells(table.columns[column])
    numbers = {text for text in texts if text.isdecimal()}
    return len(numbers) in (2, 4, 6, 12) and numbers == {str(n) for n in range(1, len(numbers) + 1)}
