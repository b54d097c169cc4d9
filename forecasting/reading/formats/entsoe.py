"""ENTSO-E's transparency platform: the table that its pages export, and the documents of its API."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.sources.files import File
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import Cells, NoDataError, Table, coded
from forecasting.wording import printable

_COUNTRIES = (
    "AL AT BA BE BG CH CY CZ DE DK EE ES FI FR GB GE GR HR HU IE IT LT LU LV MD ME MK MT NL NO PL PT RO RS SE SI SK "
    "TR UA XK"
)
# The areas whose codes don't start with their country's.
_AREAS = {
    **dict.fromkeys(("10Y1001A1001A83F", "10Y1001A1001A82H", "10Y1001A1001A63L"), "DE"),
    **dict.fromkeys(("10Y1001A1001A44P", "10Y1001A1001A45N", "10Y1001A1001A46L", "10Y1001A1001A47J"), "SE"),
    "10Y1001A1001A65H": "DK", "10Y1001A1001A48H": "NO", "10Y1001A1001A39I": "EE", "10Y1001A1001A59C": "IE",
    "10YCA-BULGARIA-R": "BG", "10YCS-SERBIATSOV": "RS", "UK": "GB",
}  # fmt: skip
_LOAD, _REALISED, _HELD = "A65", "A16", "A03"


def country_of(name: str) -> str | None:
    """From ``Denmark (DK)``, ``BZN|DK1`` or an area's code, such as ``10YDK-1--------W``."""
    codes = [name, *re.findall(r"(?:(?:BZN|CTA|CTY)\||^10Y|\()([A-Z]{2})(?![A-Z])", name)]
    return next((found for code in codes if (found := _AREAS.get(code, code)) in _COUNTRIES.split()), None)


EXPORT = Format(
    "ENTSO-E", "actualtotalload.*", ("(time|mtu).*",), stamps="start", day_first=True, area=country_of
)
_API = Format("ENTSO-E API", "load", stamps="start", area=country_of)


def tables(root: Element, file: File) -> list[Table] | None:
    """A table for each resolution, or None if the document is not ENTSO-E's."""
    if not root.tag.endswith("_MarketDocument"):
        return None
    column = "load" if _text(root, "type") == _LOAD else "quantity"
    if _text(root, "process.processType") not in (_REALISED, ""):
        column += " forecast"
    by_step: dict[int, list[tuple[str, np.ndarray, np.ndarray, np.ndarray]]] = {}
    points = intervals = 0
    for area, is_held, period in _periods(root):
        place = f"{file.name}, point {points + 1}"
        start, step, count = _interval(period, place)
        if (intervals := intervals + count) > limits.SERIES_INTERVALS:
            raise InputError(
                f"{place}: the periods span over {limits.SERIES_INTERVALS:,} intervals. Check their dates."
            )
        values, numbers = np.full(count, "", dtype=object), np.zeros(count, np.int64)
        for point in period.iterfind("Point"):
            points, position = points + 1, _text(point, "position")
            if (
                not (re.fullmatch("[0-9]{1,9}", position) and 1 <= int(position) <= count)
                or numbers[int(position) - 1]
            ):
                raise InputError(
                    f"{file.name}, point {points}: the position {position[:20]!r} is repeated, or not one of its "
                    f"period's {count}. Get the document again."
                )
            values[int(position) - 1] = _text(point, "quantity") or _text(point, "price.amount")
            numbers[int(position) - 1] = points
        latest = np.maximum.accumulate(np.where(numbers > 0, np.arange(count), 0))
        rows = (start + step * np.arange(count), values[latest] if is_held else values, numbers[latest])
        by_step.setdefault(step, []).append((area, *rows))
    if not points:
        reason = printable(root.findtext("Reason/text") or "it has no points")[:200]
        raise NoDataError(f"{file.name} holds no data ({reason}). Ask for another area or period.")
    found = []
    for areas, times, values_, lines in (zip(*periods, strict=True) for periods in by_step.values()):
        columns: dict[str, Cells] = {
            "start": pd.to_datetime(np.concatenate(times), unit="s", utc=True),
            "area": coded(np.repeat(np.arange(len(areas)), list(map(len, times))), areas),
            "price" if root.find(".//price.amount") is not None else column: np.concatenate(values_),
        }
        found.append(
            Table(file.name, columns, np.concatenate(lines), file.optional, counted="point", format=_API)
        )
    return found


def _text(element: Element, path: str) -> str:
    return (element.findtext(path) or "").strip()


def _periods(root: Element) -> Iterator[tuple[str, bool, Element]]:
    """With its series' name, and whether a point that is left out repeats the one before it."""
    for series in root.iterfind("TimeSeries"):
        areas = [(one.text or "").strip() for one in series if one.tag.endswith("_Domain.mRID")]
        name = " ".join(filter(None, [*dict.fromkeys(areas), _text(series, "MktPSRType/psrType")]))
        for period in series.iterfind("Period"):
            yield name or "load", _text(series, "curveType") == _HELD, period


def _interval(period: Element, place: str) -> tuple[int, int, int]:
    """Its start and its step in seconds, and its number of steps."""
    resolution = re.fullmatch(r"PT([1-9][0-9]{0,2})([MH])", _text(period, "resolution"))
    if not resolution:
        raise InputError(
            f"{place}: the resolution {_text(period, 'resolution')[:20]!r} is not one of minutes or hours. "
            "Ask for a document of actual load."
        )
    step = int(resolution[1]) * (60 if resolution[2] == "M" else 3600)
    try:
        times = [datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end")]
        start, end = (int(time.replace(tzinfo=time.tzinfo or UTC).timestamp()) for time in times)
    except ValueError:
        start = end = 0
    if end - start < step:
        raise InputError(f"{place}: its period has no sound start and end. Get the document again.")
    return start, step, (end - start) // step
