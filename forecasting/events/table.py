"""Reading a study's events, from files or from a database. `DataSpec` is the study's ``[data]`` table."""

import logging
import math
import re
from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from typing import cast, get_args

from forecasting.errors import InputError, suggest
from forecasting.events.settings import EventSettings
from forecasting.files import is_database, redact
from forecasting.reading import limits
from forecasting.reading.columns.table_source import TableSource
from forecasting.reading.queries import Query
from forecasting.reading.small_tables import (
    Rows,
    SmallFile,
    iter_table_rows,
    parse_lone_number,
    read_small_files,
)
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_name
from forecasting.reading.tables.date_text import parse_time_and_zone_mark
from forecasting.reading.tables.table import EmptyTableError
from forecasting.reading.tables.vocabulary import NamePattern
from forecasting.reading.timestamps.zone_marks import parse_utc_offset
from forecasting.series.events import Effect, Event
from forecasting.wording import format_quoted_list, make_printable

COLUMNS = {
    "series": vocabulary.SERIES,
    "start": NamePattern(whole="(?:start|begin|from)(?: ?(?:date|time|at))?"),
    "end": NamePattern(whole="(?:end|stop|to|until)(?: ?(?:date|time|at))?"),
    "effect": NamePattern(whole="effect"),
    "value": NamePattern(whole="value(?: [kmg]?(?:w|wh|va))?"),
    "issued": NamePattern(whole="issued?(?: ?(?:date|time|at|on))?"),
    "note": NamePattern(whole="(?:note|comment)s?"),
}
"""The columns of the table, each with the other titles that are accepted for it."""
_REQUIRED_COLUMNS = {"start", "effect"}
_MAX_TITLES_SHOWN = 4
_DOTTED_DATE = re.compile(r"\d+\.\d+\.\d+")
_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+")
_DOTTED_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")

log = logging.getLogger("rollcast")


def read_events(settings: EventSettings, spec: DataSpec) -> tuple[Event, ...]:
    """Return the events in the order of the table's rows. A fault raises `InputError`, with the file and the line."""
    events = []
    for file in _open_tables(settings, spec):
        located_cells = _read_cells(file)
        _refuse_ambiguous_dots(located_cells)
        for location, cells in located_cells:
            try:
                events.append(_parse_event(cells, location, spec))
            except ValueError as error:
                raise InputError(make_printable(f"{location}: {error}")) from None
    _refuse_repeats(events)
    return tuple(events)


def _refuse_repeats(events: list[Event]) -> None:
    """Raise `InputError` if a row whose effect would count twice is there twice, as after pasting it again."""
    locations: dict[tuple[object, ...], str] = {}
    for event in events:
        key = (event.series, event.start, event.end, event.effect, event.value, event.note)
        if key in locations and event.effect not in ("set", "ignore"):
            raise InputError(
                f"{event.location} repeats {locations[key]}, so its effect would count twice. Delete one of them, or "
                "give them different notes if both hold."
            )
        locations[key] = event.location


def _open_tables(settings: EventSettings, spec: DataSpec) -> Iterator[SmallFile]:
    if not is_database(settings.source):
        yield from read_small_files(settings.source, spec)
        return
    layout = Layout(source=(settings.source,), table=settings.table, query=settings.query)
    query = Query(TableSource(layout.source, layout, inputs=()))
    try:
        for table in query.read_tables(limits.SLICE_CELLS):
            yield SmallFile(table.name, [iter_table_rows(table)])
    except EmptyTableError:
        return  # Nothing is planned yet.
    except InputError as error:
        raise type(error)(f"events.source: {error}") from None


def _read_cells(file: SmallFile) -> list[tuple[str, dict[str, str]]]:
    """Return the place of each row that is not empty, and its cells by the names of `COLUMNS`.

    All sheets that have a header are read.
    """
    located_cells: list[tuple[str, dict[str, str]]] = []
    has_header = False
    try:
        for rows in file.readings:
            positions, header_length = _find_header(rows, file.name)
            has_header |= bool(positions)
            located_cells += _name_cells(rows, positions, header_length)
    except EmptyTableError:
        return []  # Nothing is planned yet.
    if not has_header:
        raise InputError(f"{file.name} has no header such as {','.join(COLUMNS)}. Give it one.")
    return located_cells


def _name_cells(
    rows: Rows, positions: dict[str, int], header_length: int
) -> Iterator[tuple[str, dict[str, str]]]:
    for location, row in rows:
        if any(cell.strip() for cell in row[header_length:]):
            raise InputError(
                f"{location}: it has more cells than the header. Put a cell in quotes if it holds the separator."
            )
        cells = dict.fromkeys(COLUMNS, "")
        cells |= {name: cell_to_name(row[index]) for name, index in positions.items() if index < len(row)}
        if any(cells.values()):
            yield location, cells


def _refuse_ambiguous_dots(located_cells: list[tuple[str, dict[str, str]]]) -> None:
    """Raise `InputError` for an amount such as 2.000, in a table with decimal commas or with dates like 24.12.2024."""
    if not any(
        _DOTTED_DATE.match(cells["start"]) or _DECIMAL_COMMA.fullmatch(cells["value"])
        for _, cells in located_cells
    ):
        return
    for location, cells in located_cells:
        if cells["effect"].lower() in ("add", "set") and _DOTTED_THOUSANDS.fullmatch(cells["value"]):
            raise InputError(
                f"{location}: the dot in {cells['value']!r} may mark thousands or decimals. Write it like 1200 or 1.2."
            )


def _find_header(rows: Rows, file_name: str) -> tuple[dict[str, int], int]:
    """Consume `rows` up to the header. Return the position of each column that it has, if any, and its length."""
    for _, row in rows:
        titles = [title.strip().lower() for title in row]
        matches = {
            name: [i for i, title in enumerate(titles) if title == name or title in other_titles]
            for name, other_titles in COLUMNS.items()
        }
        if "series" in titles:  # Other columns may describe the series too.
            matches["series"] = [titles.index("series")]
        if not all(matches[name] for name in _REQUIRED_COLUMNS):
            continue
        for name, indices in matches.items():
            if len(indices) > 1 and name != "note":
                raise InputError(
                    make_printable(
                        f"{file_name}: the columns {format_quoted_list([row[i] for i in indices])} could each be the "
                        f"{name}. Give one column that title, with all of the {name} in it, and remove the others."
                    )
                )
        positions = {name: indices[0] for name, indices in matches.items() if indices}
        if "value" in positions and titles[positions["value"]] != "value":
            log.warning(
                "%s: the values are taken to be in the load's unit, and are not converted.", file_name
            )
        unread_titles = [
            title for i, title in enumerate(row) if i not in positions.values() and title.strip()
        ]
        _check_unread_titles(unread_titles, positions, file_name)
        return positions, len(row)
    return {}, 0


def _check_unread_titles(titles: list[str], positions: dict[str, int], file_name: str) -> None:
    """Warn of the columns that are not read, if they may be misspelt ones. For the series' names, raise instead."""
    absent_names = [name for name in COLUMNS if name not in positions and name != "note"]
    if not (titles and absent_names):
        return
    message = make_printable(
        f"{file_name} has no column {format_quoted_list(absent_names)}, and its column "
        f"{format_quoted_list(titles, _MAX_TITLES_SHOWN)} is not read."
    )
    if "series" in absent_names:
        raise InputError(
            f"{message} Rename that, or add an empty column series if each row is for all series."
        )
    log.warning("%s", message)


def _parse_event(cells: dict[str, str], location: str, spec: DataSpec) -> Event:
    """Make an event of a row's cells. Raises `ValueError` with the remedy."""
    effect = cells["effect"].lower()
    if effect not in get_args(Effect):
        raise ValueError(f"{cells['effect'][:40]!r} is no effect. {suggest(effect, get_args(Effect))}")
    start, end, issued = (_parse_time(cells[name], name, spec) for name in ("start", "end", "issued"))
    if start is None:
        raise ValueError("it has no start. Give the date or the time at which the event begins.")
    if issued and ":" not in cells["issued"] and issued.date() == start.date():
        issued = start  # A trip in the afternoon was not known at midnight.
    if end and (end.tzinfo is None) != (start.tzinfo is None):
        raise ValueError("only one of start and end has a time zone. Write both in the same way.")
    if end and end <= start:
        raise ValueError(
            "its end is not after its start. The end is the first time at which the event no longer holds, so one day "
            "ends on the next."
        )
    if effect == "learn" and not (end and cells["value"]):
        raise ValueError(
            "learn needs an end, and as its value a label that the earlier such events have too."
        )

    return Event(
        series=cells["series"],
        start=start,
        end=end,
        effect=cast(Effect, effect),
        amount=math.nan if effect in ("learn", "ignore") else _parse_amount(cells["value"], effect),
        label=cells["value"].casefold() if effect == "learn" else "",
        issued=issued,
        note=redact(cells["note"]),
        location=location.rpartition("/")[2],  # Notes and tables need no folder.
    )


def _parse_amount(text: str, effect: str) -> float:
    """Parse the value of a row with the `effect` add, scale or set. Raises `ValueError` with the remedy."""
    amount = parse_lone_number(text)
    if effect == "scale" and not amount >= 0:
        raise ValueError(f"{text[:40]!r} is no factor to scale by. Write 0.3 for 30% of the usual load.")
    if math.isnan(amount):
        raise ValueError(f"{text[:40]!r} is no value to {effect}. Write a plain number in the load's unit.")
    return amount


def _parse_time(text: str, column: str, spec: DataSpec) -> datetime | None:
    """Parse a cell of the `column` start, end or issued, which may be empty. Raises `ValueError` with the remedy."""
    # Databases write an open end in these two ways.
    if not text or (column == "end" and text.startswith(("9999", "infinity"))):
        return None
    try:
        time, zone_mark = parse_time_and_zone_mark(text, spec.day_first)
    except ValueError as error:
        raise ValueError(f"its {column} {error}") from None
    if not zone_mark:
        return time
    offset_seconds = parse_utc_offset(zone_mark, zone=None)
    if offset_seconds is None:
        raise ValueError(
            f"its {column} {text[:40]!r} has an unknown time zone. Write an offset such as +01:00."
        )
    return time.replace(tzinfo=timezone(timedelta(seconds=offset_seconds)))
