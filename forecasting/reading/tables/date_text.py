"""Recognition and parsing of one date or one time of day, in the many ways that people write them.

Nothing here looks beyond one cell. Whether 01/02/2024 has its day first, and what a zone's letters mean, is decided
later from the whole column. The readers use this module to find a table's rows of data, and to parse those timestamps
that no faster method can.

`cell_to_text` gives any cell as trimmed text, and `to_plain_words` puts text in lower case without accents.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import lru_cache

from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.vocabulary import to_plain_words
from forecasting.series.zones import DAY_SECONDS

_MONTH_NAMES = (
    "january januar janvier enero janeiro gennaio januari janner",
    "february februar fevrier febrero fevereiro febbraio februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juni juin junio junho giugno",
    "july juli juillet julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dezembro dicembre",
)
"""Each month in English, German, French, Spanish, Portuguese, Italian and Dutch, without accents."""
_MONTH_BY_PREFIX = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # This starts both "juin" and "juillet".
}
"""The number of the month for each name, and for each abbreviation of three letters or more."""

_MONTH_WORD = r"[^\W\d_]{3,10}"  # Letters of any script. Whether they name a month is checked later.
_YEAR = r"(?:\d{4}|\d\d(?![\d:]))"  # Two digits before a colon are an hour.
_ORDINAL_SUFFIX = "(?:st|nd|rd|th)?"
_DATE_FORMS = (
    r"\d{4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,2}日?"  # 2024-01-31
    rf"|\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?{_YEAR}"  # 31.01.2024 or 1/31/24
    rf"|\d{{1,2}}{_ORDINAL_SUFFIX}[-/. ]*{_MONTH_WORD}[-/., ]*{_YEAR}"  # 31st January 2024
    rf"|{_MONTH_WORD}[-/. ]*\d{{1,2}}{_ORDINAL_SUFFIX}[-/, ]+{_YEAR}"  # Jan 31, 2024
    rf"|\d{{4}}[-/ ]{_MONTH_WORD}[-/ ]\d{{1,2}}"  # 2024-Jan-31
    r"|(?:19|20)\d\d[01]\d[0-3]\d"  # 20240131
)
_LEADING_DATE = re.compile(
    r"(?:[^\W\d_]{2,10}\.?,? +)??"  # A weekday, if the date can't be read without skipping a word.
    rf"({_DATE_FORMS})"
    r"(?:\.(?!\d))?(?: at |[\sT_,:]*)",  # A closing dot, and whatever leads on to the time.
    re.I,
)
"""A date at the start of a text. The group is the date itself, and the match ends where the time begins."""
_DATE_ANYWHERE = re.compile(rf"(?<![\w.])(?:{_DATE_FORMS})(?!\d)", re.I)
"""A date that is not a part of a longer word or number."""
_RANGE_SEPARATOR = r"\s*(?:[-\u2013\u2014/~]|to|bis)\s*"
"""The text between an interval's start and its end: a dash, a slash, a tilde, "to", or the German "bis"."""
_END_TIMESTAMP = re.compile(
    rf"{_RANGE_SEPARATOR}(?:{_DATE_FORMS})"
    r"(?:,? ?T?\d[\w:+ ()-]*)?$",  # Any time and zone after the date: " 14:00 (CET)" or "T14:00+01:00".
    re.I,
)
"""The second half of an interval such as ``31.01.2024 13:00 - 31.01.2024 14:00``."""
_TIME_INSIDE_DATE = re.compile(
    r"(.*?)"  # Group 1, the text before the time: "Wed Jan 31 ".
    r"(\d{1,2}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?"  # Group 2, the time: "13:00:00" or "1:00 pm",
    r"(?: [A-Z]{3,4}(?= \d{4}$))?)"  # with a zone's letters if only the year follows: " UTC".
    r",? (.+)"  # Group 3, the rest: "2024".
)
"""A time before or within its date, as in ``Wed Jan 31 13:00:00 UTC 2024``."""
_TIME = re.compile(
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"  # 13:00:00 or 1300
    r"\s*(?:h\b|uhr)?\s*(?:(?P<am_pm>[ap])\.? ?m\b\.?)?"  # A word for "o'clock", or AM or PM.
    r"\s*\(?(?P<zone_mark>"  # One of these, perhaps in brackets:
    r"(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?"  # an offset, such as +01:00 or UTC-5;
    r"|(?!to|bis)[a-z]{1,5}"  # letters such as CET, unless they lead to the end of an interval;
    r"|\*)?\)?"  # a star.
    r"(?:\[[\w/+-]+\])?"  # A zone's name as Java adds it: [Europe/Paris].
    rf"(?P<end_time>{_RANGE_SEPARATOR}\d[\d:.]* ?[a-z]*)?",  # The end of an interval: - 13:15.
    re.I,
)
_SMALL_NUMBER = re.compile(r"-?\d{1,7}(\.\d*)?")
"""A number with too few digits for a date such as 20240131."""

# These lengths, in characters, spare the slow patterns any text that can't be what they look for.
_MIN_TIMESTAMP_LENGTH = 6  # As in 1/1/24.
_MAX_TIMESTAMP_LENGTH = 90
_MAX_TITLE_LENGTH = 2000
_MAX_REORDERED_LENGTH = 59  # A timestamp whose time comes before or within its date.
_MAX_TIME_OF_DAY_LENGTH = 39
_MAX_SINGLE_TIME_LENGTH = 14  # As in 13:00:00+01:00. Only longer text is searched for a second timestamp.


@dataclass(frozen=True)
class WrittenDate:
    """A date as one cell gives it. It is not checked against the calendar, so it may be 31 February.

    Attributes
    ----------
    numbers
        The year, the month and the day if their order is known, and else the three numbers in the order written.
    is_order_known
        True if the order is known, because the month is a word or the date starts with a year of four digits.
    has_dots
        True if dots separate three numbers, which suggests that the day is first.
    """

    numbers: tuple[int, int, int]
    is_order_known: bool
    has_dots: bool = False


@dataclass(frozen=True)
class WrittenTime:
    """A time of day as one cell gives it.

    Attributes
    ----------
    seconds
        The seconds since midnight, from 0 to a whole day.
    zone_mark
        The UTC offset, the letters or the star after the time, in upper case, or "" if there is none. Some publishers
        put a star on the second pass of the hour that repeats when the clocks go back.
    is_interval
        True if an end follows, as in ``13:00 - 13:15``.
    """

    seconds: float
    zone_mark: str = ""
    is_interval: bool = False


def split_timestamp(text: str) -> tuple[str, str]:
    """Split a timestamp into the text of its date and the text of its time. Without a date, return ``("", text)``.

    In an interval of two timestamps, the second is replaced by ``" - 0"`` at the end of the time's text.
    """
    match = _LEADING_DATE.match(text)
    if not match and len(text) <= _MAX_REORDERED_LENGTH:
        match = _match_with_time_moved_last(text)
    if not match:
        return "", text
    time_text = match.string[match.end() :]
    if len(time_text) > _MAX_SINGLE_TIME_LENGTH:
        # Only the start of an interval is used. A short stand-in for its end still tells `parse_time` that it is one.
        time_text = _END_TIMESTAMP.sub(" - 0", time_text)
    return match[1], time_text


def _match_with_time_moved_last(text: str) -> re.Match[str] | None:
    """Match `_LEADING_DATE` after moving the time to the end, so that ``13:00 31.01.2024`` has its date first."""
    parts = _TIME_INSIDE_DATE.fullmatch(text)
    if not parts:
        return None
    before, time, after = parts.groups()
    return _LEADING_DATE.match(f"{before}{after} {time}")


def expand_two_digit_year(year: int) -> int:
    """Read a year of two digits as one from 1970 to 2069. Any other year is returned as it is."""
    if year > 99:
        return year
    return 1900 + year if year >= 70 else 2000 + year


def parse_written_date(text: str) -> WrittenDate | None:
    """Parse the date's text from `split_timestamp`. Return None if it is empty, or if its word is not a month."""
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 1:  # 20240131
        return WrittenDate((int(text[:4]), int(text[4:6]), int(text[6:])), is_order_known=True)
    if len(numbers) == 3:
        first, second, third = map(int, numbers)
        return WrittenDate((first, second, third), is_order_known=len(numbers[0]) == 4, has_dots="." in text)

    words = re.findall(r"[^\W\d]+", to_plain_words(text))
    month = next((_MONTH_BY_PREFIX[word] for word in words if word in _MONTH_BY_PREFIX), None)
    if month is None:
        return None
    # The month is a word, so there are two numbers. The year comes first only if it has four digits.
    if len(numbers[0]) == 4:
        year, day = numbers
    else:
        day, year = numbers
    return WrittenDate((expand_two_digit_year(int(year)), month, int(day)), is_order_known=True)


@lru_cache(maxsize=4096)
def parse_time(text: str) -> WrittenTime | None:
    """Parse a time of day from 00:00 to 24:00. Return None for any other text."""
    match = _TIME.fullmatch(text)
    if not match:
        return None
    hour = int(match["hour"])
    if match["am_pm"]:
        if hour > 12:
            return None
        hour %= 12  # 12 AM is hour 0.
        if match["am_pm"].lower() == "p":
            hour += 12

    minute = int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    seconds_since_midnight = hour * 3600 + minute * 60 + second
    if seconds_since_midnight > DAY_SECONDS:
        return None
    zone_mark = (match["zone_mark"] or "").upper()
    return WrittenTime(seconds_since_midnight, zone_mark, bool(match["end_time"]))


def parse_lone_time(text: str) -> datetime:
    """Parse a date, with a time of day or without, that no other cell helps to read. It must have no time zone.

    Raises `ValueError`, with the remedy, for anything else, and if the order of the day and the month is open.
    """
    time, zone_mark = parse_time_and_zone_mark(text)
    if zone_mark:
        raise ValueError(f"{text[:40]!r} has a time zone. Leave it out, since the series' own clock applies.")
    return time


def parse_time_and_zone_mark(text: str, day_first: bool | None = None) -> tuple[datetime, str]:
    """Parse a date, with a time of day or without. Return it without a zone, and any mark of its zone as written.

    `day_first` decides a date that could have the day or the month first. Raises `ValueError`, with the remedy, if that
    is left open, or if `text` is no date.
    """
    date_text, time_text = split_timestamp(text)
    written = parse_written_date(date_text) if date_text else None
    time = parse_time(time_text) if time_text else WrittenTime(0)
    if not (written and time):
        raise ValueError(f"{text[:40]!r} is not a date. Write it like 2024-12-25.")

    first, second, third = written.numbers
    orders = [(first, second, third)]
    if not written.is_order_known:
        year = expand_two_digit_year(third)
        orders = [(year, second, first)]
        if not written.has_dots:
            orders.append((year, first, second))
    dates = []
    for order in orders:
        with suppress(ValueError, OverflowError):
            dates.append(datetime(*order) + timedelta(seconds=time.seconds))
    if not dates or (len(set(dates)) > 1 and day_first is None):
        problem = "may have the day or the month first" if dates else "is not a date"
        raise ValueError(f"{text[:40]!r} {problem}. Write it like 2024-12-25.")
    return dates[0 if day_first else -1], time.zone_mark


def find_date_in_title(text: str) -> str | None:
    """Return the text of the first date anywhere in a title (a line above a table's header), or None without one."""
    for match in _DATE_ANYWHERE.finditer(text[:_MAX_TITLE_LENGTH]):
        if parse_written_date(match[0]):
            return match[0]
    return None


def is_time_of_day(cell: object) -> bool:
    """Tell whether a cell is a time of day, written with a colon and without a date."""
    text = cell_to_text(cell)
    return ":" in text and len(text) <= _MAX_TIME_OF_DAY_LENGTH and parse_time(text) is not None


def is_timestamp(cell: object) -> bool:
    """Tell whether a cell is a date, with or without a time."""
    text = cell_to_text(cell)
    # The cheap tests come first, which also keeps a table's many numbers out of the cache below.
    if not _MIN_TIMESTAMP_LENGTH <= len(text) <= _MAX_TIMESTAMP_LENGTH or _SMALL_NUMBER.fullmatch(text):
        return False
    return _parses_as_timestamp(text)


@lru_cache(maxsize=1024)
def _parses_as_timestamp(text: str) -> bool:
    """Tell whether a text starts with a date, and has nothing after it but perhaps a time of day."""
    date_text, time_text = split_timestamp(text)
    return parse_written_date(date_text) is not None and (not time_text or parse_time(time_text) is not None)
