"""Green Button, the Atom XML in which North American utilities give meter readings (NAESB REQ.21, also called ESPI).

A file is a flat list of entries that refer to each other by links. An ``IntervalBlock`` entry holds the readings. A
``MeterReading`` entry links its blocks to a ``ReadingType`` entry, which gives their unit, their power of ten and the
direction of flow. A *usage point* is one meter's connection.

Its caller tries `read_tables` on any XML file. It gives rollcast's `Table` objects, which are named columns of cells
with a number for each row that messages cite. A table takes its name from its `File`, and also whether it is
*optional*, which means that the user did not name the file and it may be skipped if it holds no load.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.sources.content import File
from forecasting.reading.sources.series_names import MIN_FILES
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import Cells, NoDataError, Table
from forecasting.series.zones import HOUR_SECONDS

_FORMAT = Format(name="Green Button", load_pattern="energywh|powerw", interval_label="start")
"""Tells later steps that "energy (Wh)" or "power (W)" is the load, and that timestamps are the intervals' starts."""
_DEFAULT_UNIT_CODE = "72"
"""Readings whose type gives no unit of measure (``uom``) are taken to be in Wh."""
_COLUMN_BY_UNIT_CODE = {"72": "energy (Wh)", "38": "power (W)"}
"""The units of electricity. Readings in any other unit, such as those of gas and water, are left out."""
_DEFAULT_FLOW_CODE = "1"
"""Readings whose type gives no direction are taken to be delivered."""
_FLOW_BY_CODE = {"1": "delivered", "19": "received", "4": "net"}
"""The directions of flow, as the utility sees them: delivered to the customer, received from them, or the balance."""
_MAX_START_SECONDS = 2**33
"""A start from here on, in the year 2242, is taken for damage."""


class _Entry(NamedTuple):
    """An Atom entry, with the addresses of all its links."""

    element: Element
    links: list[str]


class _Reading(NamedTuple):
    """An ``IntervalReading``. Its `start` is in seconds since 1970, and its `number` counts from 1 in the file."""

    usage_point: str
    flow: str
    start: int
    value: float
    number: int


class _ReadingKind(NamedTuple):
    """The quantity and the length of interval that the readings of one table share."""

    column: str
    duration_seconds: int


def read_tables(root: Element, file: File) -> list[Table] | None:
    """Return a table for each length of interval, or None if the XML is not Green Button's.

    Only the most useful readings are kept: energy if there is any, and else power. Of those, intervals of over an hour
    are kept only if there are no shorter ones.

    A table's columns are ``start`` (in UTC), ``meter`` (the series' name), and ``energy (Wh)`` or ``power (W)``. Raises
    `NoDataError` if no reading is of electricity, and `InputError` if a reading is damaged.
    """
    if root.find(".//IntervalBlock") is None:
        return None
    readings_by_kind = _collect_readings(root, file.name)
    if not readings_by_kind:
        raise NoDataError(
            f"{file.name} has no readings of electricity. Download them again, with the intervals."
        )

    # Peak power and the totals of days or bills may stand beside the intervals' energy, and are then left out.
    best_rank = min(map(_rank_kind, readings_by_kind))
    best_readings = {
        kind: readings for kind, readings in readings_by_kind.items() if _rank_kind(kind) == best_rank
    }
    usage_points = {reading.usage_point for readings in best_readings.values() for reading in readings}
    return [
        _build_table(readings, kind.column, file, has_one_usage_point=len(usage_points) == 1)
        for kind, readings in best_readings.items()
    ]


def _rank_kind(kind: _ReadingKind) -> tuple[str, bool]:
    """Return a key by which the most useful readings sort first.

    Energy comes before power, since "energy (Wh)" is before "power (W)" in the alphabet. Within each, intervals of up
    to an hour come before longer ones.
    """
    return kind.column, kind.duration_seconds > HOUR_SECONDS


def _collect_readings(root: Element, file_name: str) -> dict[_ReadingKind, list[_Reading]]:
    """Parse all readings, and return those of electricity by their kind."""
    readings_by_kind: dict[_ReadingKind, list[_Reading]] = {}
    reading_number = 0
    for entry, reading_type in _pair_entries_with_types(root):
        settings = (
            {} if reading_type is None else {child.tag: (child.text or "").strip() for child in reading_type}
        )
        column = _COLUMN_BY_UNIT_CODE.get(settings.get("uom", _DEFAULT_UNIT_CODE))
        flow = _FLOW_BY_CODE.get(settings.get("flowDirection", _DEFAULT_FLOW_CODE), "other")
        power_of_ten = settings.get("powerOfTenMultiplier") or "0"
        usage_point_link = re.search(r"UsagePoint/([^/]+)", " ".join(entry.links))
        usage_point = usage_point_link[1] if usage_point_link else ""

        for element in entry.element.iter("IntervalReading"):
            reading_number += 1
            start, duration_seconds, value = _parse_reading(element, power_of_ten, file_name, reading_number)
            if column:
                reading = _Reading(usage_point, flow, start=start, value=value, number=reading_number)
                readings_by_kind.setdefault(_ReadingKind(column, duration_seconds), []).append(reading)
    return readings_by_kind


def _pair_entries_with_types(root: Element) -> Iterator[tuple[_Entry, Element | None]]:
    """Yield each entry with the ``ReadingType`` of its readings, if the file has any.

    The type is the first of these that exists:

    1. the type that a ``MeterReading`` entry links to, along with this entry;
    2. the latest type in the file up to and including this entry;
    3. the first type in the file.
    """
    entries = [
        _Entry(element, [link.get("href", "") for link in element.iter("link")])
        for element in root.iter("entry")
    ]
    type_by_link = _link_types(entries)
    if not entries:  # The blocks may come without any Atom entries around them.
        entries = [_Entry(root, [])]

    latest_type = root.find(".//ReadingType")
    for entry in entries:
        latest_type = next(entry.element.iter("ReadingType"), latest_type)
        # A block's own address is that of its MeterReading entry, followed by "/IntervalBlock" and a number.
        parent_links = [link.rpartition("/IntervalBlock")[0] for link in entry.links]
        linked_types = (type_by_link[link] for link in (*entry.links, *parent_links) if link in type_by_link)
        yield entry, next(linked_types, latest_type)


def _link_types(entries: list[_Entry]) -> dict[str, Element]:
    """Return, for each address that a ``MeterReading`` entry links to, the ``ReadingType`` that it links to as well."""
    type_by_address = {}  # An entry's own address is its link with rel="self".
    for entry in entries:
        for reading_type in entry.element.iter("ReadingType"):
            for link in entry.element.iter("link"):
                if link.get("rel") == "self":
                    type_by_address[link.get("href", "")] = reading_type

    type_by_link: dict[str, Element] = {}
    for entry in entries:
        reading_types = [type_by_address[link] for link in entry.links if link in type_by_address]
        if reading_types and entry.element.find(".//MeterReading") is not None:
            type_by_link |= dict.fromkeys(entry.links, reading_types[0])
    return type_by_link


def _parse_reading(
    reading: Element, power_of_ten: str, file_name: str, number: int
) -> tuple[int, int, float]:
    """Return a reading's start in seconds since 1970, its duration in seconds, and its value, or NaN if it has none.

    The value is the written number times ``10 ** power_of_ten``. `file_name` and `number` only serve the `InputError`
    that a damaged reading raises.
    """
    try:
        start = int(reading.findtext("timePeriod/start") or "")
        duration_seconds = int(reading.findtext("timePeriod/duration") or "")
        if not 0 <= start < _MAX_START_SECONDS:
            raise ValueError
        value_text = (reading.findtext("value") or "").strip()
        return start, duration_seconds, float(value_text or "nan") * 10.0 ** int(power_of_ten)
    except (ValueError, OverflowError):
        raise InputError(
            f"{file_name}, reading {number}: its start, duration, value or multiplier is not a valid number. "
            "Download the file again."
        ) from None


def tell_meters_apart(tables: list[Table]) -> list[Table]:
    """Put the meter's id before the series' names in `tables`, if they are files of different single meters.

    A folder with one file for each meter, all for the same time, is left as it is. Its series are named by the files.
    """
    own_tables = [table for table in tables if table.meter_id]
    meter_count = len({table.meter_id for table in own_tables})
    if meter_count < 2:
        return tables
    starts = [table.columns["start"] for table in own_tables]
    overlap = min(times.max() for times in starts) >= max(times.min() for times in starts)
    flows = {flow for table in own_tables for flow in table.samples["meter"]}
    if overlap and len(flows) == 1 and meter_count == len(own_tables) >= MIN_FILES:
        return tables
    return [
        table.with_columns({"meter": f"{table.meter_id} " + table.columns["meter"]})
        if table.meter_id
        else table
        for table in tables
    ]


def _build_table(readings: list[_Reading], value_column: str, file: File, has_one_usage_point: bool) -> Table:
    """Make a table in which a series is named like "delivered", or like "12 delivered" among several usage points."""
    usage_points, flows, starts, values, numbers = zip(*readings, strict=True)
    if has_one_usage_point:
        names = list(flows)
    else:
        names = [f"{usage_point} {flow}" for usage_point, flow in zip(usage_points, flows, strict=True)]
    columns: dict[str, Cells] = {
        "start": pd.to_datetime(np.array(starts), unit="s", utc=True),
        "meter": np.array(names, dtype=object),
        value_column: np.array(values),
    }
    return Table(
        name=file.name,
        columns=columns,
        line_numbers=np.array(numbers),
        is_optional=file.is_optional,
        line_noun="reading",
        format=_FORMAT,
        meter_id=usage_points[0] if has_one_usage_point else "",
    )
