"""Read what a study gives to single series, such as time zones and places, in the study file or in a CSV file.

A *place* is the latitude and longitude for which a series' weather is fetched. Each of the two settings is either a
mapping from series' names to values, or the path of a CSV file with a row for each series.

`DataSpec` is the study's ``[data]`` settings. A `NamePattern` is the set of column names that have one meaning, in
several languages, and is tested with ``in``.
"""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple, TypeVar

from forecasting.errors import InputError
from forecasting.reading.small_tables import read_small_files
from forecasting.reading.spec import DataSpec, Place
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_name
from forecasting.series.zones import parse_zone_name
from forecasting.wording import format_quoted_list, make_printable

_Value = TypeVar("_Value")

_ABSENT = -1
"""The position of a column that the header lacks."""
_MAX_TITLES_SHOWN = 4

log = logging.getLogger("rollcast")


class SeriesRow(NamedTuple):
    """A row of a file that is about one `series`. Its `cells` are those of the columns that were asked for.

    Its `location` is the file and the line, as messages name them.
    """

    series: str
    cells: list[str]
    file_name: str
    location: str

    def make_error(self, problem: str) -> InputError:
        """Return the error for a fault in this row."""
        return InputError(f"{self.location}: {problem}")


def read_series_zones(spec: DataSpec) -> dict[str, str]:
    """Return the time zone of each series that ``data.timezones`` lists."""
    if not isinstance(spec.timezones, str):
        return spec.timezones
    return _read_csv(spec, spec.timezones, {"timezone": vocabulary.ZONE}, parse_zone_name)


def read_series_places(spec: DataSpec) -> dict[str, Place]:
    """Return the latitude and longitude of each series that ``data.weather.places`` lists."""
    places = spec.weather.places if spec.weather else {}
    if not isinstance(places, str):
        return places
    columns = {"latitude": vocabulary.LATITUDE, "longitude": vocabulary.LONGITUDE}
    return _read_csv(spec, places, columns, parse_place)


def parse_place(*texts: str) -> Place:
    """Parse a latitude and a longitude in degrees. Raises `ValueError`, with the remedy, for anything else.

    A decimal comma and a typographic minus sign are accepted.
    """
    try:
        latitude, longitude = (float(text.replace(",", ".").replace("\N{MINUS SIGN}", "-")) for text in texts)
    except ValueError:  # NaN fails the test below, so every fault gets the same message.
        latitude = longitude = float("nan")
    if not (abs(latitude) <= 90 and abs(longitude) <= 180):
        raise ValueError(
            f"{','.join(texts)[:60]!r} is not a place. Give its latitude and longitude in degrees, like 40.7,-74.0."
        )
    return latitude, longitude


def read_series_rows(
    spec: DataSpec, path: str, columns: Mapping[str, vocabulary.NamePattern], needs_all_columns: bool = True
) -> Iterator[SeriesRow]:
    """Yield the rows of a small table about single series, which may lie beside the load.

    `columns` has the usual name of each column to read, and the names that are accepted for it. Unless the file
    `needs_all_columns`, one of them will do, and the others' cells are empty. Empty rows are passed over. Any fault
    raises `InputError`, with the file and the line.
    """
    for file in read_small_files(path, spec):
        for rows in file.readings:
            header = _read_header((cells for _, cells in rows), columns, needs_all_columns)
            if header:
                break
        else:
            raise InputError(f"{file.name} has no header such as series,{','.join(columns)}. Give it one.")

        titles, positions = header
        unread_titles = [title for i, title in enumerate(titles) if i not in positions and title.strip()]
        if unread_titles and _ABSENT in positions:
            log.warning(
                "%s: only the columns series, %s are read, so %s has no effect.",
                file.name,
                ", ".join(columns),
                make_printable(format_quoted_list(unread_titles, _MAX_TITLES_SHOWN)),
            )
        for location, row in rows:
            name, *cells = (cell_to_name(row[i]) if 0 <= i < len(row) else "" for i in positions)
            if not any(cells):
                continue
            if not name:
                raise InputError(f"{location}: it names no series. Fill that in.")
            yield SeriesRow(name, cells, file.name, location)


def _read_csv(
    spec: DataSpec, path: str, columns: Mapping[str, vocabulary.NamePattern], parse: Callable[..., _Value]
) -> dict[str, _Value]:
    """Read one value for each series. `parse` makes it from a row's `columns`, and raises `ValueError` if it can't."""
    value_by_series: dict[str, _Value] = {}
    for row in read_series_rows(spec, path, columns):
        try:
            value = parse(*row.cells)
        except ValueError as error:
            raise row.make_error(str(error)) from None
        if value_by_series.setdefault(row.series, value) != value:
            raise row.make_error(f"{row.series!r} has other values on an earlier line. Keep one of them.")
    return value_by_series


def _read_header(
    rows: Iterable[list[str]], columns: Mapping[str, vocabulary.NamePattern], needs_all_columns: bool
) -> tuple[list[str], list[int]] | None:
    """Consume `rows` up to the header. Return it, and the positions of the series' names and then of the `columns`.

    The header is the first row that names all of `columns`, or any unless it `needs_all_columns`, and has another
    cell. The series' names are in the other column that is called ``series``. Failing that, they are in the first
    other column, unless that has no name and a later one is named like a series. Returns None if no row is a header.
    """
    for row in rows:
        # The first column usually has the names, so it is the last to be tried for anything else.
        search_order = sorted(range(len(row)), key=lambda i: i == 0)
        positions = [
            next((i for i in search_order if row[i] in meaning), _ABSENT) for meaning in columns.values()
        ]
        others = [i for i in range(len(row)) if i not in positions]
        present_positions = [position for position in positions if position != _ABSENT]
        has_enough = len(present_positions) == len(columns) if needs_all_columns else bool(present_positions)
        shares_a_cell = len(set(present_positions)) < len(present_positions)
        if not others or not has_enough or shares_a_cell:
            continue

        named_series = [i for i in others if row[i].strip().lower() == "series"]
        if named_series:
            return row, [named_series[0], *positions]
        # A column without a name, before one that is named like a series, only numbers the rows.
        named_like_series = [i for i in others if row[i] in vocabulary.SERIES]
        if named_like_series and not row[others[0]].strip():
            return row, [named_like_series[0], *positions]
        return row, [others[0], *positions]
    return None
