"""The keys that tell apart the rows for one time: when each row was issued, and which station it is from.

An *input* is a covariate such as temperature. A weather forecast for one hour is issued many times, and a backtest may
use only the versions that had been issued by then. Measurements may come from several weather stations. `InputSpec`
holds the user's settings for one input. A test such as ``name in vocabulary.TIME`` asks whether a name has that
meaning, in any of several languages.

`hints` help to parse timestamps, as with the order of day and month. `table.samples` has some non-empty cells of each
column. `factorise_cells` returns a column's distinct `texts`, and `codes` with each row's position among them.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.spec import InputSpec
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_name
from forecasting.reading.tables.date_text import is_timestamp, split_timestamp
from forecasting.reading.tables.table import NoDataError, Table, factorise_cells, find_column
from forecasting.reading.timestamps.parse import TimestampHints, parse_timestamps
from forecasting.reading.timestamps.time_columns import (
    TimeColumns,
    has_times_of_day,
    holds_timestamps,
    may_hold_numeric_timestamps,
)
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME, to_instants

_MIN_UNIX_TIME_DIGITS = 10
_NULL_TEXTS = ("", "nan", "nat", "null", "none", "na")


@dataclass(frozen=True)
class RowKeys:
    """The time of issue and the station of each of some rows.

    Attributes
    ----------
    issued : numpy.ndarray of int64, shape (n_rows,)
        When the row became known, in seconds since 1970 on the file's clock, or `NO_TIME` if the file does not say.
    offset : numpy.ndarray of float64, shape (n_rows,)
        The UTC offset of that time in seconds, or NaN if the file gives none.
    stations : numpy.ndarray of int64, shape (n_rows,)
        The position of the row's station in `station_names`.
    station_names : tuple of str
        The names of the stations. A table without a column of them has one station, named "".
    is_issued_by_day : bool
        True if the file gives dates of issue without a time of day. `issued` is then the end of each such day,
        since a value may have been issued at any hour of it and must not count as known too early.
    """

    issued: np.ndarray
    offset: np.ndarray
    stations: np.ndarray
    station_names: tuple[str, ...]
    is_issued_by_day: bool

    @classmethod
    def from_table(
        cls, table: Table, issued_column: str | None, station_column: str | None, hints: TimestampHints
    ) -> Self:
        """Parse the keys from their columns, either of which may be absent.

        Raises `InputError` for a row without a station, or with a time of issue that is neither valid nor null.
        """
        stations, station_names = _parse_stations(table, station_column)
        if not issued_column:
            row_count = len(table.line_numbers)
            return cls(
                issued=np.full(row_count, NO_TIME),
                offset=np.full(row_count, np.nan),
                stations=stations,
                station_names=station_names,
                is_issued_by_day=False,
            )

        timestamps = parse_timestamps(table, TimeColumns((issued_column,)), hints)
        issued = timestamps.wall_time
        _check_unparsed_cells_are_null(table, issued_column, np.flatnonzero(issued == NO_TIME))
        is_issued_by_day = _has_only_dates(table, issued_column)
        if is_issued_by_day:
            issued = np.where(issued == NO_TIME, NO_TIME, issued + DAY_SECONDS)
        return cls(issued, timestamps.utc_offset, stations, station_names, is_issued_by_day)

    def find_issue_instants(self, zone: str) -> np.ndarray:
        """Return the instant at which each row was issued, or `NO_TIME`. Times without an offset are in `zone`.

        A wall time that the clocks repeat or skip gets the later instant, so that no value counts as known too early.
        """
        instants = self.issued - np.nan_to_num(self.offset).astype(np.int64)
        lacks_offset = np.isnan(self.offset) & (self.issued != NO_TIME)
        if lacks_offset.any():
            unique_times, positions = np.unique(self.issued[lacks_offset], return_inverse=True)
            # `to_instants` returns the earlier and the later instant of each wall time, or `NO_TIME` for a skipped one.
            _, later_instants = to_instants(unique_times, zone)
            _, instants_an_hour_on = to_instants(unique_times + HOUR_SECONDS, zone)
            unique_instants = np.where(later_instants == NO_TIME, instants_an_hour_on, later_instants)
            instants[lacks_offset] = unique_instants[positions]
        return np.where(self.issued == NO_TIME, NO_TIME, instants)

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Join the keys of successive parts of one table that has no stations."""
        return replace(
            parts[0],
            issued=np.concatenate([part.issued for part in parts]),
            offset=np.concatenate([part.offset for part in parts]),
            stations=np.concatenate([part.stations for part in parts]),
        )

    def take(self, rows: np.ndarray) -> Self:
        """Select rows by position or mask."""
        return replace(self, issued=self.issued[rows], offset=self.offset[rows], stations=self.stations[rows])


def find_key_columns(table: Table, spec: InputSpec) -> tuple[str | None, str | None]:
    """Return the columns of the time of issue and of the station, each None if the table has no such column.

    A column of stations is never guessed. Raises `NoDataError` if the user has named one that the table lacks.
    """
    station_column = find_column(table, spec.station_column) if spec.station_column else None
    return _find_issued_column(table, spec), station_column


def guess_version_column(table: Table, time_columns: Collection[str]) -> str | None:
    """Return the column of a table of load that says when each row was last changed, or None if it has none."""
    meanings = (
        vocabulary.PROCESSING_TIME,
        vocabulary.ISSUE_TIME,
        vocabulary.REVISION_TIME,
        vocabulary.STORAGE_TIME,
    )
    candidates = [
        name
        for name in table.columns
        if name not in time_columns
        and any(name in meaning for meaning in meanings)
        and (holds_timestamps(table, name) or _holds_unix_times(table, name))
    ]
    return min(candidates, key=lambda name: name not in vocabulary.REVISION_TIME, default=None)


def _holds_unix_times(table: Table, column: str) -> bool:
    """Tell whether a column holds Unix times. Its name must not suggest load, as that of exported energy may."""
    is_long = all(len(text) >= _MIN_UNIX_TIME_DIGITS for text in table.samples[column])
    return is_long and column in vocabulary.REVISION_TIME and may_hold_numeric_timestamps(table, column)


def _find_issued_column(table: Table, spec: InputSpec) -> str | None:
    """Return the column that says when each row was issued, or None.

    The setting `spec.issued` is a column's name, or "" to use no column, or None to look for a column of timestamps
    with a name like ``published``. A named column may be absent from this table. If no table of the input has it, as
    after a typing error, `merging.inputs` refuses the input.
    """
    if spec.issued == "":
        return None
    if spec.issued is not None:
        try:
            return find_column(table, spec.issued)
        except NoDataError:
            return None  # A file of measurements beside the files of forecasts need not have the column.

    # `spec.time` has the columns, if the user named any, that say which time each value is for.
    time_columns = [name for name in table.columns if name not in spec.time and _holds_times(table, name)]
    candidates = [name for name in time_columns if name in vocabulary.ISSUE_TIME]
    # Another column must be left to say which time each value is for.
    if candidates and (len(candidates) < len(time_columns) or spec.time):
        return candidates[0]
    return None


def _holds_times(table: Table, column: str) -> bool:
    """Tell whether a column holds dates, or numbers that its name confirms to be timestamps."""
    if holds_timestamps(table, column):
        return True
    is_named_like_time = column in vocabulary.ISSUE_TIME or column in vocabulary.TIME
    return is_named_like_time and may_hold_numeric_timestamps(table, column)


def _parse_stations(table: Table, column: str | None) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return a code for each row's station, and the name that each code stands for."""
    if not column:
        return np.zeros(len(table.line_numbers), np.int64), ("",)
    codes, names = factorise_cells(table.columns[column], cell_to_name)
    is_unnamed = np.array([not name for name in names], dtype=bool)[codes]
    if is_unnamed.any():
        place = table.locate_row(int(is_unnamed.argmax()))
        raise InputError(f"{place} names no station in column {column!r}. Fill it in.")
    return codes.astype(np.int64), tuple(names)


def _has_only_dates(table: Table, column: str) -> bool:
    """Tell whether a column's dates are written without any time, not even 00:00.

    A written 00:00 is taken for the real time of issue. So is midnight in a column of typed datetimes, which can't show
    whether a time was written.
    """
    if isinstance(table.columns[column], pd.DatetimeIndex):
        return False
    if has_times_of_day(table, column):  # Some time is not midnight.
        return False
    # All times are midnight, so it remains to see whether a sample of the cells spells that out.
    dates_and_times = [split_timestamp(text) for text in table.samples[column] if is_timestamp(text)]
    return not any(time_text for _, time_text in dates_and_times)


def _check_unparsed_cells_are_null(table: Table, column: str, unparsed_rows: np.ndarray) -> None:
    """Raise `InputError` unless the cells that gave no time of issue are empty, or say "null" or the like."""
    if not len(unparsed_rows):
        return
    codes, texts = factorise_cells(table.columns[column][unparsed_rows])
    for code, text in enumerate(texts):
        if text.lower() not in _NULL_TEXTS:
            row = int(unparsed_rows[np.argmax(codes == code)])
            raise InputError(
                f"{table.locate_row(row)}: {text[:40]!r} in {column!r} is not a time of issue. Write it like "
                "2024-01-31 13:00."
            )
