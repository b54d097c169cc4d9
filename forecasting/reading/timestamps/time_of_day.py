"""Add the time of day to parsed dates.

A file may write it as a clock time (``13:30``), as one number (``1330``), as an hour and a minute in two columns, or as
the number of an hour or a settlement period. A *mark* is the text after a time or in a column of zones: a UTC offset,
a zone's abbreviation or name, or a flag for the hour that repeats when the clocks go back.

Columns arrive factorised: `codes` has one element for each row, which is a position in a list of distinct values.
All times are in seconds, and `NO_TIME` stands for a row without a timestamp.

`Timestamps.wall_time` is the time on the file's own clock since 1970. `Timestamps.interval_label` is the result of
parsing: "start" or "end", for the end of its interval that a timestamp marks, or None if the times don't tell. A
`stated_label` is the same fact as the user or the column's name gave it beforehand.

A `WrittenTime` is one parsed clock time: its `seconds` since midnight, its `zone_mark`, and `is_interval`, which is
true for the start of a range. A test such as ``name in vocabulary.HOUR`` asks whether a name has that meaning, in any
of several languages.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.date_text import WrittenTime, parse_time, split_timestamp
from forecasting.reading.tables.table import Table, factorise_cells
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.reading.timestamps.time_columns import PERIOD_NUMBER, PERIODS_PER_DAY, TimeColumns
from forecasting.reading.timestamps.zone_marks import find_zone_of_mark, parse_utc_offset
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME

# The repeated hour comes twice. Files write its two passes as 2A and 2B, or only mark the second, as in 2*.
# ERCOT, the Texan grid operator, marks the second pass with DST, although daylight saving time has ended by then.
_FIRST_PASS_MARKS = ("", "A")
_SECOND_PASS_MARKS = ("DST", "*", "X", "B")
_MAX_UTC_OFFSET = 14 * HOUR_SECONDS  # No zone is further from UTC.
_MAX_HOUR_NUMBER = 25
_MIN_HIGHEST_HHMM = 1000  # Times written like 1330 reach 10:00, whereas no day has that many periods.


def add_time_column(
    timestamps: Timestamps, table: Table, columns: TimeColumns, zone: str | None, stated_label: str | None
) -> Timestamps:
    """Add the table's own column of times to the dates in `timestamps`, in place of any time that these have.

    `zone` settles what abbreviations mean. The column `columns.time` is read in the first of these ways that applies:

    1. As clock times, unless most of its cells are plain numbers.
    2. As hours, if `columns.minute` names a column of minutes. A mark such as the star in ``2*`` is then ignored.
    3. As times like 1330, if some number has four digits and none ends in 60 to 99.
    4. As numbered hours or periods.
    """
    assert columns.time
    codes, texts = factorise_cells(table.columns[columns.time])
    has_date = timestamps.wall_time != NO_TIME
    has_text = np.array([bool(text) for text in texts])[codes]
    filled_count = int(np.count_nonzero(has_text & has_date))
    timestamps = replace(
        timestamps, wall_time=np.where(has_date, timestamps.wall_time // DAY_SECONDS * DAY_SECONDS, NO_TIME)
    )

    numbers, is_repeated_hour = _parse_period_numbers(codes, texts)
    numbers[~has_date] = np.nan
    is_mostly_numbers = 2 * np.count_nonzero(~np.isnan(numbers)) > filled_count
    if not is_mostly_numbers:
        times = _parse_clock_times(codes, texts, filled_count)
        return add_times_of_day(timestamps, codes, times, table, zone)
    if columns.minute:
        return _add_hours_and_minutes(timestamps, numbers, table, columns.minute)
    is_large = numbers > _MAX_HOUR_NUMBER
    if is_large.any() and not (numbers[is_large] % 100).any() and (numbers[~is_large] > 0).any():
        numbers[is_large] //= 100  # Some days have the hours 1 to 24, and others 100 to 2400.
    is_hhmm = np.nanmax(numbers) >= _MIN_HIGHEST_HHMM and (np.nan_to_num(numbers) % 100 < 60).all()
    if is_hhmm:
        return _add_seconds_since_midnight(timestamps, numbers // 100 * HOUR_SECONDS + numbers % 100 * 60)
    timestamps = replace(timestamps, is_repeated_hour=is_repeated_hour)
    return _add_numbered_periods(timestamps, numbers, table, columns.time, stated_label)


def add_times_of_day(
    timestamps: Timestamps, codes: np.ndarray, times: list[WrittenTime | None], table: Table, zone: str | None
) -> Timestamps:
    """Add clock times, with their marks, to the midnights in `timestamps`.

    A row whose time is None loses its timestamp. Ranges such as ``13:00 - 13:15`` show that the timestamps are interval
    starts, and a 24:00 without any 00:00 shows that they are ends. A 24:00 beside a 00:00 shows nothing.
    """
    if _are_offsets_interval_ends(times):
        times = [WrittenTime(time.seconds, is_interval=True) if time else None for time in times]
    seconds = np.array([time.seconds if time else np.nan for time in times])
    timestamps = replace(timestamps, wall_time=_add_seconds(timestamps.wall_time, seconds[codes]))

    if any(time and time.is_interval for time in times):
        timestamps = replace(timestamps, interval_label="start")
    elif (seconds == DAY_SECONDS).any() and not (seconds[codes[timestamps.wall_time != NO_TIME]] == 0).any():
        timestamps = replace(timestamps, interval_label="end")
    marks = [time.zone_mark if time else "" for time in times]
    return apply_zone_marks(timestamps, codes, marks, table, zone)


def apply_zone_marks(
    timestamps: Timestamps, codes: np.ndarray, marks: list[str], table: Table, zone: str | None
) -> Timestamps:
    """Record what the upper-case `marks` say: each row's UTC offset, the repeated hour, or the file's zone.

    `zone` settles what abbreviations mean. Raises `InputError` for an unknown mark in a row that has a timestamp.
    """
    if not any(marks):
        return timestamps
    offset_by_mark = {mark: parse_utc_offset(mark, zone) for mark in set(marks)}

    file_zone = timestamps.zone
    for code in np.unique(codes[timestamps.wall_time != NO_TIME]):
        mark = marks[code]
        offset = offset_by_mark[mark]
        is_offset = offset is not None and abs(offset) <= _MAX_UTC_OFFSET
        if is_offset or mark in _FIRST_PASS_MARKS or mark in _SECOND_PASS_MARKS:
            continue
        file_zone = find_zone_of_mark(mark)
        if file_zone is None:
            raise InputError(
                f"{table.locate_row(int(np.argmax(codes == code)))}: {mark[:40]!r} is an unknown or "
                "ambiguous time zone. Give --timezone with a zone that uses it, or correct the timestamp."
            )

    utc_offset = np.array([offset_by_mark[mark] for mark in marks], dtype=np.float64)[codes]
    return replace(
        timestamps,
        utc_offset=np.where(np.isnan(utc_offset), timestamps.utc_offset, utc_offset),
        is_repeated_hour=timestamps.is_repeated_hour | np.isin(marks, _SECOND_PASS_MARKS)[codes],
        zone=file_zone,
    )


def _are_offsets_interval_ends(times: list[WrittenTime | None]) -> bool:
    """Tell whether what was parsed as a negative offset is the end of a range, as in ``00:00-01:00``.

    A real offset stays the same all day, so there are few distinct marks, and the "length" from time to mark varies.
    The end of a range moves with its start, so there are many distinct marks but few lengths.
    """
    dashed_times = [time for time in times if time and time.zone_mark.startswith("-")]
    lengths = set()
    for time in dashed_times:
        end_seconds = -(parse_utc_offset(time.zone_mark, None) or 0)
        lengths.add((end_seconds - time.seconds) % DAY_SECONDS)
    return len({time.zone_mark for time in dashed_times}) > max(1, len(lengths))


def _add_seconds(wall_time: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Add `seconds`, rounded to whole ones. The sum is `NO_TIME` where either term is unknown."""
    is_unknown = (wall_time == NO_TIME) | np.isnan(seconds)
    whole_seconds = np.where(is_unknown, 0, seconds).round().astype(np.int64)
    return np.where(is_unknown, NO_TIME, wall_time + whole_seconds)


def _add_seconds_since_midnight(timestamps: Timestamps, seconds: np.ndarray) -> Timestamps:
    """Add times written as numbers. Any 24:00 labels the timestamps as interval ends, even beside a 00:00."""
    interval_label = "end" if (seconds == DAY_SECONDS).any() else None
    return replace(
        timestamps, wall_time=_add_seconds(timestamps.wall_time, seconds), interval_label=interval_label
    )


def _parse_clock_times(codes: np.ndarray, texts: list[str], filled_count: int) -> list[WrittenTime | None]:
    """Parse each distinct text as a clock time. `filled_count` rows have both a date and some text here."""
    has_colon = np.array([":" in text for text in texts])
    # Among times with a colon, 122829.66 is a number in a summary row, and not 12:28:29.
    needs_colon = 2 * np.count_nonzero(has_colon[codes]) >= filled_count
    return [
        None if needs_colon and ":" not in text else parse_time(split_timestamp(text)[1]) for text in texts
    ]


def _parse_period_numbers(codes: np.ndarray, texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's hour or period number, or NaN, and whether it is marked as repeated, like ``2*``."""
    matches = [PERIOD_NUMBER.fullmatch(text) for text in texts]
    numbers = np.array([float(match["number"]) if match else np.nan for match in matches], dtype=np.float64)
    marks = [(match["mark"] or "").upper() if match else "" for match in matches]
    is_repeated_hour = np.array([mark in _SECOND_PASS_MARKS for mark in marks])
    return numbers[codes], is_repeated_hour[codes]


def _add_hours_and_minutes(
    timestamps: Timestamps, hours: np.ndarray, table: Table, minute_column: str
) -> Timestamps:
    """Add `hours`, and a column that holds either the minutes or the number of the hour's part, such as 1 to 4.

    Hours are taken to count from 1 if there is no hour 0, and either the parts are numbered or some time would fall
    after 24:00. A column counts as parts only if its numbers run from 1, so the highest is their count. For example:

    =======  ===============  ==============  =========  ===========================
    Hours    Second column    Hour 1 with     Becomes    Label
    =======  ===============  ==============  =========  ===========================
    0 to 23  minutes 0 to 45  minute 15       01:15      none, or "end" with a 24:00
    0 to 23  parts 1 to 4     part 2          01:15      none
    1 to 24  minutes 0 to 45  minute 15       00:15      "start"
    1 to 24  minutes to 60    minute 15       00:15      "end"
    1 to 24  parts 1 to 4     part 2          00:15      "start"
    =======  ===============  ==============  =========  ===========================
    """
    minutes_or_parts, _ = _parse_period_numbers(*factorise_cells(table.columns[minute_column]))
    are_parts = minute_column not in vocabulary.MINUTE
    if are_parts:
        parts_per_hour = np.nanmax(minutes_or_parts)
        seconds = hours * HOUR_SECONDS + (minutes_or_parts - 1) * HOUR_SECONDS / parts_per_hour
    else:
        seconds = hours * HOUR_SECONDS + minutes_or_parts * 60

    hours_count_from_one = np.nanmin(hours) >= 1 and (are_parts or (seconds > DAY_SECONDS).any())
    if not hours_count_from_one:
        return _add_seconds_since_midnight(timestamps, seconds)
    interval_label = "end" if not are_parts and np.nanmax(minutes_or_parts) == 60 else "start"
    wall_time = _add_seconds(timestamps.wall_time, seconds - HOUR_SECONDS)
    return replace(timestamps, wall_time=wall_time, interval_label=interval_label)


def _add_numbered_periods(
    timestamps: Timestamps, numbers: np.ndarray, table: Table, column: str, stated_label: str | None
) -> Timestamps:
    """Add numbered hours or periods. `numbers` has each row's number, or NaN.

    Number n gets the timestamp n periods after midnight, so hour 1 is always 01:00. Whether its interval starts or ends
    there follows from the first of these rules that applies:

    1. If `stated_label` is "end", it ends there.
    2. If some number is 0, as in hours 0 to 23, it starts there.
    3. If `stated_label` is "start", and the column is named like hours that stay below 24, it starts there. The count
       is taken to be from 0, in a file that lacks the row for hour 0.
    4. Otherwise the count is from 1, as in hours 1 to 24, and it ends there.
    """
    are_starting_hours = stated_label == "start" and column in vocabulary.HOUR and not (numbers >= 24).any()
    counts_from_zero = bool((numbers == 0).any()) or are_starting_hours
    shift = 1 if counts_from_zero else 0
    numbers_from_one = numbers + shift

    day_codes, days = pd.factorize(timestamps.wall_time, sort=True)
    highest_number = np.zeros(len(days))
    np.maximum.at(highest_number, day_codes, np.fmax(numbers_from_one, 0))
    periods_per_day = _infer_periods_per_day(highest_number, table, column)
    period_seconds = (DAY_SECONDS // periods_per_day).astype(np.int64)[day_codes]

    # No day has over 25 hours, so a row with a higher number loses its timestamp.
    numbers_from_one[numbers_from_one * period_seconds > DAY_SECONDS + HOUR_SECONDS] = np.nan
    return replace(
        timestamps,
        wall_time=_add_seconds(timestamps.wall_time, (numbers_from_one - shift) * period_seconds),
        period_seconds=period_seconds,
        day_start=timestamps.wall_time,
        interval_label="start" if counts_from_zero and stated_label != "end" else "end",
    )


def _infer_periods_per_day(highest_number: np.ndarray, table: Table, column: str) -> np.ndarray:
    """Return for each day how many periods make 24 hours, given the highest period number of each day in order.

    The length of a period may change within a file, and one day alone can mislead: half a day of half-hours counts to
    24. So a day is *settled* only if it counts to one of `PERIODS_PER_DAY` (24, 48, 96, 144 or 288), and a
    neighbouring day counts to the same. Any other day follows the last settled day before it, or else the first
    settled day.

    If no day is settled, the highest number of all must be that of a day of 23, 24 or 25 hours, or be at most 25 in a
    column that is named like hours. Otherwise this raises `InputError`.
    """
    is_complete = np.isin(highest_number, PERIODS_PER_DAY)
    equals_next = np.diff(highest_number) == 0
    is_settled = is_complete & (np.append(equals_next, False) | np.append(False, equals_next))
    if is_settled.any():
        settled_days = np.where(is_settled, np.arange(len(highest_number)), is_settled.argmax())
        day_to_follow = np.maximum.accumulate(settled_days)  # This carries the latest settled day forward.
        return highest_number[day_to_follow]

    max_number = highest_number.max()
    # This is the coarsest division whose day of 25 hours is long enough: 48 for a highest number from 26 to 50.
    periods = next((count for count in PERIODS_PER_DAY if max_number <= count * 25 / 24), None)
    if periods is not None:
        is_whole_day = max_number * 24 / periods in (23, 24, 25)
        is_named_hours = periods == 24 and column in vocabulary.HOUR
        if is_whole_day or is_named_hours:
            return np.full(len(highest_number), periods)
    raise InputError(
        f"{table.name}: column {column!r} counts to {max_number:g}, which does not tell how long a period is. "
        "Give at least one whole day, or times of day."
    )
