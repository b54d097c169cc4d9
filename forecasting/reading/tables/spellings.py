"""How one date or one time of day may be written."""

import re
from dataclasses import dataclass
from functools import lru_cache

from forecasting.reading.tables.vocabulary import plain
from forecasting.series.zones import DAY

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
_MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
_WORD, _YEAR, _NTH = r"[^\W\d_]{3,10}", r"(?:\d{4}|\d\d(?![\d:]))", "(?:st|nd|rd|th)?"
_DATE_TEXT = (
    r"\d{4}[-/.年] ?\d{1,2}[-/.月] ?\d{1,2}日?"
    rf"|\d{{1,2}}[-/.] ?\d{{1,2}}[-/.] ?{_YEAR}"
    rf"|\d{{1,2}}{_NTH}[-/. ]*{_WORD}[-/., ]*{_YEAR}"
    rf"|{_WORD}[-/. ]*\d{{1,2}}{_NTH}[-/, ]+{_YEAR}"
    rf"|\d{{4}}[-/ ]{_WORD}[-/ ]\d{{1,2}}"
    r"|(?:19|20)\d\d[01]\d[0-3]\d"
)
_DATE = re.compile(rf"(?:[^\W\d_]{{2,10}}\.?,? +)??({_DATE_TEXT})(?:\.(?!\d))?(?: at |[\sT_,:]*)", re.I)
_UNTIL = r"\s*(?:[-\u2013\u2014/~]|to|bis)\s*"
_SECOND_STAMP = re.compile(rf"{_UNTIL}(?:{_DATE_TEXT})(?:,? ?T?\d[\w:+ ()-]*)?$", re.I)
_TIME_INSIDE = re.compile(r"(.*?)(\d{1,2}:\d\d(?::\d\d)?(?: ?[AaPp][Mm])?(?: [A-Z]{3,4}(?= \d{4}$))?),? (.+)")
_TIME = re.compile(
    r"(?P<hour>\d{1,2})(?:[:.h]?(?P<minute>[0-5]\d)(?:[:.]?(?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r"\s*(?:h\b|uhr)?\s*(?:(?P<half>[ap])\.? ?m\b\.?)?"
    r"\s*\(?(?P<mark>(?:utc|gmt)?[-+]\d{1,2}(?::?\d\d)?|(?!to|bis)[a-z]{1,5}|\*)?\)?(?:\[[\w/+-]+\])?"
    rf"(?P<until>{_UNTIL}\d[\d:.]* ?[a-z]*)?",
    re.I,
)
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
# How a spreadsheet is told to leave digits alone, and quotation marks that a space kept from being taken off.
_WRAPPED = re.compile(r"\s*=\"([^\"]*)\"\s*|\s*'(\d+)\s*|\s+\"([^\"]*)\"\s*")
_SMALL_NUMBER = re.compile(r"-?\d{1,7}(\.\d*)?")
_LINE_BREAK = re.compile(r"\s*[\r\n\t]\s*")


@dataclass(frozen=True)
class WrittenDate:
    """A date's three numbers: year, month, day when `settled`, else in the order written."""

    numbers: tuple[int, int, int]
    settled: bool
    dotted: bool = False


@dataclass(frozen=True)
class WrittenTime:
    """A time of day. `mark` is the offset or letters after it, and `interval` says that an end follows."""

    seconds: float
    mark: str = ""
    interval: bool = False


def text_of(cell: object) -> str:
    """A cell of any type as trimmed text, in which to look for a number or a stamp."""
    if isinstance(cell, str):
        return " ".join((cell if cell.isascii() else cell.translate(_FULL_WIDTH)).split()).strip("'\"=")
    if cell is None or cell != cell:
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def name_of(cell: object) -> str:
    """A cell as a name: as written, but on one line and without the spaces around it."""
    if not isinstance(cell, str):
        return text_of(cell)
    if wrapped := _WRAPPED.fullmatch(cell):
        cell = "".join(filter(None, wrapped.groups()))
    return cell.strip() if cell.isprintable() else _LINE_BREAK.sub(" ", cell.strip())


def split_stamp(text: str) -> tuple[str, str]:
    """The date and what follows it. The date is empty when `text` has none."""
    found = _DATE.match(text)
    if not found and len(text) < 60 and (inside := _TIME_INSIDE.fullmatch(text)):
        found = _DATE.match(f"{inside[1]}{inside[3]} {inside[2]}")
    if not found:
        return "", text
    rest = found.string[found.end() :]
    return found[1], _SECOND_STAMP.sub(" - 0", rest) if len(rest) > 14 else rest


def full_year(year: int) -> int:
    """A year of two digits as one from 1970 to 2069."""
    return year if year > 99 else year + (1900 if year >= 70 else 2000)


def parse_date(text: str) -> WrittenDate | None:
    """The date part that `split_stamp` found, whether or not such a day exists."""
    digits = re.findall(r"\d+", text)
    if len(digits) == 1:
        return WrittenDate((int(text[:4]), int(text[4:6]), int(text[6:])), True)
    if len(digits) == 3:
        return WrittenDate((int(digits[0]), int(digits[1]), int(digits[2])), len(digits[0]) == 4, "." in text)
    month = next((_MONTHS[w] for w in re.findall(r"[^\W\d]+", plain(text)) if w in _MONTHS), None)
    if month is None:
        return None
    day, year = reversed(digits) if len(digits[0]) == 4 else digits
    return WrittenDate((full_year(int(year)), month, int(day)), True)


@lru_cache(maxsize=4096)
def parse_time(text: str) -> WrittenTime | None:
    """A time from 00:00 to 24:00, or None."""
    found = _TIME.fullmatch(text)
    if not found:
        return None
    hour = int(found["hour"])
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found["half"].lower() == "p")
    seconds = hour * 3600 + int(found["minute"] or 0) * 60 + float((found["second"] or "0").replace(",", "."))
    mark = (found["mark"] or "").upper()
    return WrittenTime(seconds, mark, bool(found["until"])) if seconds <= DAY else None


def date_in(text: str) -> str | None:
    """The first date anywhere in a title."""
    found = (one[0] for one in re.finditer(rf"(?<![\w.])(?:{_DATE_TEXT})(?!\d)", text[:2000], re.I))
    return next(filter(parse_date, found), None)


def is_clock(cell: object) -> bool:
    """Whether a cell is a time of day with a colon, and nothing else."""
    text = text_of(cell)
    return ":" in text and len(text) < 40 and parse_time(text) is not None


def is_stamp(cell: object) -> bool:
    """Whether a cell is a date, with or without a time."""
    text = text_of(cell)
    return 6 <= len(text) <= 90 and not _SMALL_NUMBER.fullmatch(text) and _is_stamp(text)


@lru_cache(maxsize=1024)
def _is_stamp(text: str) -> bool:
    day, rest = split_stamp(text)
    return parse_date(day) is not None and (not rest or parse_time(rest) is not None)
