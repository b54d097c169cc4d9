"""Cut a table's column into *fragments*, each of which holds that column's rows for one series.

Fragments are sent between workers, so they keep no more of their table than later steps and error messages need.

They are cut from `Records`, which are a table's rows of data with their parsed timestamps. A *long* table has a column
that names each row's series, whereas a *wide* table has a column for each series. An *input* is a covariate such as
temperature. Many small files with the same columns may have been *joined* into one table. A `Repair` reports one kind
of change to the user, with a count and a sentence.

`records.outline` has the roles of the table's columns, such as its `time_columns`. `records.rows_by_series` has the
positions of each series' rows in a long table, and is empty for a wide one. `records.unreadable_series` has the reason
for each series whose timestamps could not be parsed. `table.samples` has some non-empty cells of each column, and
``name in vocabulary.ENERGY`` asks whether a name has that meaning.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise
from typing import Self

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.bad_series import isolate_bad_series
from forecasting.reading.columns.records import Records
from forecasting.reading.columns.row_keys import RowKeys
from forecasting.reading.columns.totals import find_total_rows
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables import vocabulary
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.numbers import parse_numbers, report_missing_marks
from forecasting.reading.tables.table import FILE_INDEX_SHIFT, describe_line
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.reading.timestamps.zone_marks import find_zone_of_mark
from forecasting.series.load_series import Repair

_MAX_OTHER_COLUMNS = 200  # These names travel with the fragments, and a wide table may have thousands.


@dataclass(frozen=True)
class TableInfo:
    """The description of a table, which all of its fragments share.

    Attributes
    ----------
    files : tuple of str
        The table's file, followed by any that were joined to it.
    row_noun : str
        The word for a row in messages, such as "line" or "row".
    format : Format, optional
        The publisher's format, if it is a known one.
    time_columns : tuple of str
        The names of the columns that make up the timestamps.
    other_columns : tuple of str
        Up to `_MAX_OTHER_COLUMNS` numeric columns that are not read as load, and so could be inputs.
    notes : tuple of str
        The assumptions that were made in reading the table, in words for the user.
    unit : str
        The first text in its column of units, or "" if it has none.
    """

    files: tuple[str, ...]
    row_noun: str
    format: Format | None
    time_columns: tuple[str, ...]
    other_columns: tuple[str, ...]
    notes: tuple[str, ...]
    unit: str

    @classmethod
    def from_records(cls, records: Records, load_columns: Collection[str]) -> Self:
        """Describe the table of `records`, of which `load_columns` are read as load."""
        table = records.table
        used_columns = {*load_columns, records.series_column}
        other_columns = [name for name in records.outline.numeric_columns if name not in used_columns]
        units = (
            texts[0] for name, texts in table.samples.items() if texts and name in vocabulary.UNIT_COLUMN
        )
        return cls(
            files=(table.name, *table.joined_files),
            row_noun=table.line_noun,
            format=records.outline.format,
            time_columns=tuple(records.outline.time_columns.names),
            other_columns=tuple(other_columns[:_MAX_OTHER_COLUMNS]),
            notes=table.notes,
            unit=next(units, ""),
        )


@dataclass(frozen=True)
class Fragment:
    """The rows of one column, for one series, in one table, in the order in which they were written.

    Attributes
    ----------
    table_info : TableInfo
        The table that they come from.
    column : str
        The name of the column.
    lines : numpy.ndarray of int, shape (n_rows,)
        Each row's number in its file. The bits from `FILE_INDEX_SHIFT` up are that file's position in
        `table_info.files`.
    timestamps : Timestamps
        Each row's timestamp.
    values : numpy.ndarray of float64, shape (n_rows,)
        Each row's value in the file's unit, or NaN if it is missing.
    repairs : list of Repair
        The changes that have been made to the rows so far.
    row_keys : RowKeys, optional
        When each row was published and which weather station it is from, for an input that says either.
    versions : RowKeys, optional
        When each row became known, if it is from a table of load that says so.
    """

    table_info: TableInfo
    column: str
    lines: np.ndarray
    timestamps: Timestamps
    values: np.ndarray
    repairs: list[Repair]
    row_keys: RowKeys | None = None
    versions: RowKeys | None = None

    def locate(self, row: int) -> str:
        """Return the file and the line of a row, for a message."""
        return describe_line(self.table_info.files, self.table_info.row_noun, self.lines[row])

    def take(self, rows: np.ndarray) -> Self:
        """Select the lines, timestamps and values of some rows, by position or mask.

        `row_keys` is not selected from, so it no longer matches the rows of the result and must not be used with them.
        """
        return replace(
            self,
            lines=self.lines[rows],
            timestamps=self.timestamps.take(rows),
            values=self.values[rows],
            versions=self.versions.take(rows) if self.versions else None,
        )

    @property
    def files(self) -> list[str]:
        """The files that hold its rows."""
        files = self.table_info.files
        if len(files) == 1:
            return list(files)
        return [files[number] for number in np.unique(self.lines >> FILE_INDEX_SHIFT)]

    @property
    def zone(self) -> str | None:
        """The time zone of its timestamps, if the file names one or its format implies one."""
        if self.timestamps.zone:
            return self.timestamps.zone
        known_format = self.table_info.format
        if known_format is None:
            return None
        # A publisher may write its timestamps in another zone than its market's, such as UTC.
        return known_format.timestamp_timezone or known_format.timezone

    @property
    def is_energy(self) -> bool | None:
        """True for energy, which adds up over time, False for power, and None if neither name nor unit tells."""
        for name in (self.column, self.table_info.unit):
            if name in vocabulary.ENERGY:
                return True
            if name in vocabulary.POWER:
                return False
        return None


def split_column(
    records: Records, table_info: TableInfo, column: str, layout: Layout
) -> Iterator[tuple[str | None, Fragment | str]]:
    """Parse a column's numbers, and yield each series' name with a fragment, or with the reason that it is unreadable.

    The name is None in a wide table. A series has several fragments if the table joins files that overlap in time.

    `layout` is the study's `DataSpec` if the table is the load's, and otherwise an input's settings. In the load's
    tables, rows that hold the sum of other rows are left out. Raises `InputError` if the numbers of a long table can't
    be parsed, and that is not the fault of just a few series.
    """
    table = records.table
    rows_by_series = records.rows_by_series
    problems = dict(records.unreadable_series)
    if "" in rows_by_series:  # Some rows have an empty cell where their series should be named.
        place = table.locate_row(rows_by_series[""][0])
        problems[""] = f"{place} names no series in column {records.series_column!r}. Fill it in."

    def parse_subset(rows: np.ndarray) -> np.ndarray:
        return parse_numbers(table.take(rows), column, layout.decimal)

    try:
        values = parse_numbers(table, column, layout.decimal)
    except InputError as error:
        if len(rows_by_series) < 2:  # The column is one series, so the error is that series' alone.
            yield next(iter(rows_by_series), None), str(error)
            return
        # This finds the few series whose own numbers fail, and otherwise raises `error` again.
        number_problems, good_rows = isolate_bad_series(error, rows_by_series, parse_subset)
        problems = number_problems | problems
        values = np.full(len(table.line_numbers), np.nan)
        values[good_rows] = parse_subset(good_rows)
    yield from problems.items()

    groups = rows_by_series.items() if records.series_column else [(None, np.arange(len(values)))]
    is_load_table = isinstance(layout, DataSpec)
    for series_name, series_rows in groups:
        if series_name in problems:
            continue
        for rows in _split_overlapping_files(records, series_rows):
            fragment = _make_fragment(records, table_info, column, values, rows, drops_totals=is_load_table)
            yield series_name, fragment


def rejoin_fragments(fragments: Sequence[Fragment]) -> list[Fragment]:
    """Join successive fragments of one file and column, which reading a large file in slices has cut apart.

    All `fragments` must be of one series. They are joined because the hour that repeats when the clocks go back, or a
    day of numbered periods, may lie across the cut, and can be interpreted only as a whole. Fragments of joined files
    stay apart, since they may have been split on purpose where files overlap. So do fragments with row keys, whose
    times repeat anyway.
    """
    result = []
    for _, group in groupby(fragments, lambda fragment: (fragment.table_info.files[0], fragment.column)):
        parts = list(group)
        first = parts[0]
        if len(parts) == 1 or len(first.table_info.files) > 1 or first.row_keys:
            result += parts
            continue
        versions = [part.versions for part in parts if part.versions]
        joined = Fragment(
            table_info=first.table_info,
            column=first.column,
            lines=np.concatenate([part.lines for part in parts]),
            timestamps=Timestamps.concatenate([part.timestamps for part in parts]),
            values=np.concatenate([part.values for part in parts]),
            repairs=[repair for part in parts for repair in part.repairs],
            versions=RowKeys.concatenate(versions) if len(versions) == len(parts) else None,
        )
        result.append(joined)
    return result


def _split_overlapping_files(records: Records, rows: np.ndarray) -> list[np.ndarray]:
    """Split `rows` wherever a joined file goes back in time.

    The order of rows tells the two passes of a repeated hour apart, and an overlap would look like a second pass.

    The repeated hour is the one that comes twice when the clocks go back. Rows with keys are not split, since they
    repeat their times for each issue or station, and their order is not used.
    """
    if not records.table.joined_files or records.row_keys:
        return [rows]
    starts_new_file = np.diff(records.table.line_numbers[rows] >> FILE_INDEX_SHIFT) != 0
    goes_back = np.diff(records.timestamps.wall_time[rows]) <= 0
    cuts = np.flatnonzero(starts_new_file & goes_back) + 1
    return [rows[start:stop] for start, stop in pairwise([0, *cuts, len(rows)])]


def _make_fragment(
    records: Records,
    table_info: TableInfo,
    column: str,
    column_values: np.ndarray,
    rows: np.ndarray,
    drops_totals: bool,
) -> Fragment:
    """Make the fragment of one series' `rows`. `column_values` holds the numbers of all rows of the table."""
    table = records.table
    repairs = list(records.repairs)
    if drops_totals:
        totals = find_total_rows(records.timestamps.wall_time[rows], column_values[rows])
        if len(totals):
            place = table.locate_row(rows[totals[0]])
            detail = f"Rows that hold the sum of other rows were left out, first in {place}"
            repairs.append(Repair("totals", len(totals), detail))
            rows = np.delete(rows, totals)

    timestamps = records.timestamps.take(rows)
    zone_column = records.outline.time_columns.zone
    if zone_column:  # Each series of a long table may name a zone of its own.
        zone_text = cell_to_text(table.columns[zone_column][rows[0]]).upper()
        # UTC is only an offset and names no market's zone. But where other rows do name zones, a series that says UTC
        # must not inherit theirs.
        if zone_text == "UTC" and timestamps.zone:
            series_zone: str | None = "UTC"
        else:
            series_zone = find_zone_of_mark(zone_text)  # This is None for a mere offset, such as +01:00.
        timestamps = replace(timestamps, zone=series_zone or timestamps.zone)

    values = column_values[rows]
    # Tell the user of cells such as N/A or -9999 that were read as missing.
    repairs += report_missing_marks(table, column, rows[np.isnan(values)])
    return Fragment(
        table_info=table_info,
        column=column,
        lines=table.line_numbers[rows],
        timestamps=timestamps,
        values=values,
        repairs=repairs,
        row_keys=records.row_keys.take(rows) if records.row_keys else None,
        versions=records.versions.take(rows) if records.versions else None,
    )
