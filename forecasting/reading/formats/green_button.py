"""Green Button: the Atom feed in which North American utilities give meter readings (NAESB REQ.21, ESPI)."""

import re
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.sources.files import File
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import Cells, NoDataError, Table
from forecasting.series.zones import HOUR

_FORMAT = Format("Green Button", "energywh|powerw", stamps="start")
_UNITS = {"72": "energy (Wh)", "38": "power (W)"}
_FLOWS = {"1": "delivered", "19": "received", "4": "net"}


def tables(root: Element, file: File) -> list[Table] | None:
    """A table for each length of interval, or None if the document is no such feed. Gas and water are left out."""
    if root.find(".//IntervalBlock") is None:
        return None
    entries = [(entry, [link.get("href", "") for link in entry.iter("link")]) for entry in root.iter("entry")]
    kinds = {href: kind for entry, _ in entries for kind in entry.iter("ReadingType") for href in _own(entry)}
    # A meter reading links its blocks to their type. Without links, a block has the type before it.
    linked = {
        href: kind
        for entry, hrefs in entries
        if entry.find(".//MeterReading") is not None
        for kind in [kinds[href] for href in hrefs if href in kinds][:1]
        for href in hrefs
    }
    latest, number = root.find(".//ReadingType"), 0
    rows: dict[tuple[str, int], list[tuple[str, str, int, float, int]]] = {}
    for entry, hrefs in entries or [(root, [])]:
        latest = next(entry.iter("ReadingType"), latest)
        parents = [*hrefs, *(href.rpartition("/IntervalBlock")[0] for href in hrefs)]
        kind = next((linked[href] for href in parents if href in linked), latest)
        said = {} if kind is None else {one.tag: (one.text or "").strip() for one in kind}
        column, flow = _UNITS.get(said.get("uom", "72")), _FLOWS.get(said.get("flowDirection", "1"), "other")
        point = re.search(r"UsagePoint/([^/]+)", " ".join(hrefs))
        for reading in entry.iter("IntervalReading"):
            number += 1
            start, length, value = _numbers(reading, said.get("powerOfTenMultiplier") or "0", file, number)
            if column:
                rows.setdefault((column, length), []).append(
                    (point[1] if point else "", flow, start, value, number)
                )
    if not rows:
        raise NoDataError(
            f"{file.name} has no readings of electricity. Download them again, with the intervals."
        )
    # Peak power and the totals of days or bills may stand beside the intervals' energy.
    best = min((column, length > HOUR) for column, length in rows)
    rows = {key: some for key, some in rows.items() if (key[0], key[1] > HOUR) == best}
    is_one_point = len({row[0] for some in rows.values() for row in some}) == 1
    found = []
    for points, flows, starts, values, numbers in (zip(*some, strict=True) for some in rows.values()):
        names = (
            flows if is_one_point else [f"{point} {flow}" for point, flow in zip(points, flows, strict=True)]
        )
        columns: dict[str, Cells] = {
            "start": pd.to_datetime(np.array(starts), unit="s", utc=True),
            "meter": np.array(names, dtype=object),
            best[0]: np.array(values),
        }
        found.append(
            Table(file.name, columns, np.array(numbers), file.optional, counted="reading", format=_FORMAT)
        )
    return found


def _own(entry: Element) -> list[str]:
    return [link.get("href", "") for link in entry.iter("link") if link.get("rel") == "self"]


def _numbers(reading: Element, power: str, file: File, number: int) -> tuple[int, int, float]:
    """Its start and its length in seconds, and its value."""
    try:
        start, length = (int(reading.findtext(f"timePeriod/{name}") or "") for name in ("start", "duration"))
        if not 0 <= start < 2**33:
            raise ValueError
        return start, length, float((reading.findtext("value") or "").strip() or "nan") * 10.0 ** int(power)
    except (ValueError, OverflowError):
        raise InputError(
            f"{file.name}, reading {number}: its start, duration, value or multiplier is not a sound number. "
            "Download the file again."
        ) from None
