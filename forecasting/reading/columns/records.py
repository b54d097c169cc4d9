"""Parse a table in full, and keep its *records*: the rows that are data, each with a timestamp and a series.

Titles, notes, summaries and forecasts among the rows are left out, and each such removal is reported to the user as a
`Repair`. The values are not parsed here: `fragments` does that next, one column at a time.

A table arrives as a `TableOutline`, with its time columns and numeric columns recognised. A *long* table has a column
that names each row's series, whereas a *wide* table has a column for each series. Two columns may name the series
together, and are then written ``"meter + register"``, with `COLUMN_JOINER` between them.

A `Layout` is the user's settings for reading: the study's `DataSpec` if the table holds the load, or else the settings
of an *input*, which is a covariate such as temperature. An input's table may have several rows for one time, from
several weather stations or from several *vintages*, which are versions that were issued at different times.

`Timestamps.wall_time` is each row's time on the file's clock, in seconds since 1970, or `NO_TIME` in a row without one.
`TimestampHints` are facts from outside the table that help to parse it. In them, `interval_label` (the setting
`stamps`) says whether timestamps mark the starts or the ends of intervals. An outline's `format` is the publisher's
kind of file, if it is a known one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.columns.bad_series import group_rows_by_name, isolate_bad_series
from forecasting.reading.columns.blocks import BLOCK_COLUMN, name_stacked_tables
from forecasting.reading.columns.outline import TableOutline
from forecasting.reading.columns.roles import mark_forecast_rows
from forecasting.reading.columns.row_keys import RowKeys
from forecasting.reading.columns.row_kinds import find_rows_of_other_kinds
from forecasting.reading.columns.series_column import (
    COLUMN_JOINER,
    add_joined_column,
    has_unexplained_channels,
    infer_series_column,
    resolve_series_column,
)
from forecasting.reading.columns.totals import find_long_span_rows
from forecasting.reading.columns.undated import drop_empty_rows, report_undated_rows
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.table import Table
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.reading.timestamps.dates import AmbiguousDatesError, to_date_order
from forecasting.reading.timestamps.day_rows import TITLE_DATE_COLUMN
from forecasting.reading.timestamps.parse import TimestampHints, parse_timestamps
from forecasting.series.load_series import Repair
from forecasting.series.zones import DAY_SECONDS, NO_TIME

# This is longer than any data, so that adding a multiple of it keeps the times of different vintages apart.
_VINTAGE_SPACING = 10**6 * DAY_SECONDS


@dataclass(frozen=True)
class Records:
    """The rows of one table that are data.

    Attributes
    ----------
    outline : TableOutline
        The table as it was before any row was left out, with the roles of its columns.
    table, timestamps : Table, Timestamps
        The rows that were kept, and their timestamps.
    series_column : str, optional
        The column that names the series of each row, if it is a long table.
    repairs : list of Repair
        The kinds of rows that were left out.
    unreadable_series : dict
        For each series whose timestamps could not be parsed, the reason.
    row_keys : RowKeys, optional
        Each row's time of issue and station, for an input that has either.
    versions : RowKeys, optional
        When each row became known, for a table of load that says so.
    """

    outline: TableOutline
    table: Table
    timestamps: Timestamps
    series_column: str | None
    repairs: list[Repair]
    unreadable_series: dict[str, str] = field(default_factory=dict)
    row_keys: RowKeys | None = None
    versions: RowKeys | None = None

    @cached_property
    def rows_by_series(self) -> dict[str, np.ndarray]:
        """The positions of each series' rows in a long table. It is empty for a wide table."""
        if self.series_column is None:
            return {}
        return group_rows_by_name(self.table.columns[self.series_column])


def read_records(
    table_outlines: Sequence[TableOutline],
    layout: Layout,
    zone: str | None,
    fallback_date_order: str | None = None,
    fallback_series_column: str | None = None,
) -> list[Records]:
    """Parse each table in full, and return the records in the same order.

    A table may be too short to show two things, and then borrows them from the other tables with the same header:

    - Whether the day or the month comes first in its dates. If no other table shows it, `fallback_date_order` applies.
      Raises `AmbiguousDatesError` if there is no fallback either, or if the other tables disagree.
    - Which column names its series. If no other table shows one, `fallback_series_column` applies.

    `zone` is the user's time zone, which settles what an abbreviation such as CST after a time means.
    """
    records_by_position: dict[int, Records] = {}
    ambiguous_tables: dict[int, AmbiguousDatesError] = {}
    orders_by_header: dict[tuple[str, ...], set[str]] = {}
    for position, table_outline in enumerate(table_outlines):
        try:
            records = _read_table(table_outline, layout, zone, fallback_date_order=None)
        except AmbiguousDatesError as error:
            ambiguous_tables[position] = error
            continue
        records_by_position[position] = records
        if records.timestamps.date_order:
            for titles in (_header(table_outline), tuple(table_outline.time_columns.names)):
                orders_by_header.setdefault(titles, set()).add(records.timestamps.date_order)

    fallback_orders = {fallback_date_order} if fallback_date_order else set()
    for position, ambiguity in ambiguous_tables.items():
        table_outline = table_outlines[position]
        # A publisher's files may each have their meter's name for the title of the load.
        orders = orders_by_header.get(_header(table_outline)) or orders_by_header.get(
            tuple(table_outline.time_columns.names), fallback_orders
        )
        if len(orders) != 1:
            raise ambiguity
        records_by_position[position] = _read_table(table_outline, layout, zone, next(iter(orders)))

    column_by_header = _choose_series_columns(list(records_by_position.values()))
    all_records = []
    for position in range(len(table_outlines)):
        records = records_by_position[position]
        series_column = column_by_header.get(_header(records.outline), fallback_series_column)
        all_records.append(_adopt_series_column(records, series_column))
    return all_records


def find_series_column(
    table_outline: TableOutline, layout: Layout, wall_time: np.ndarray | None = None
) -> str | None:
    """Return the column that names each row's series, or None if the table is wide.

    Two columns that do so together are given as ``"a + b"``. `wall_time` holds each row's parsed timestamp. Without
    it, timestamps are told apart by how they are written.
    """
    table = table_outline.table
    if layout.series_column == "":  # The user says that the table is wide. None leaves it to be detected.
        return None
    if layout.series_column is not None:
        return resolve_series_column(table, layout.series_column)
    if table_outline.station_column:  # The stations already explain why timestamps repeat.
        return None

    time_columns = table_outline.time_columns.names
    time_keys = _number_written_times(table, time_columns) if wall_time is None else wall_time
    if table_outline.issued_column:  # The vintages of one time are not repeats of it.
        vintage_codes, _ = pd.factorize(table.columns[table_outline.issued_column])
        time_keys = time_keys + _VINTAGE_SPACING * vintage_codes
        time_columns = [*time_columns, table_outline.issued_column]
    if table_outline.version_column:
        time_columns = [*time_columns, table_outline.version_column]
    return infer_series_column(
        table,
        time_keys,
        time_columns=time_columns,
        numeric_columns=set(table_outline.numeric_columns),
        allows_pair=_may_split_duplicates(layout),
        has_versions=bool(table_outline.version_column),
    )


def _header(table_outline: TableOutline) -> tuple[str, ...]:
    return tuple(table_outline.table.columns)


def _holds_load(layout: Layout) -> bool:
    """Tell whether `layout` is for the load's tables, and not for an input's own."""
    return isinstance(layout, DataSpec)


def _may_split_duplicates(layout: Layout) -> bool:
    """Tell whether rows with one timestamp may be of different series or kinds, though the user has not said so.

    This is tried only for load. If the user has set ``data.clean.duplicates``, such rows are duplicates in one series.
    """
    return isinstance(layout, DataSpec) and layout.clean.duplicates == "auto"


def _number_written_times(table: Table, time_columns: list[str]) -> np.ndarray:
    """Return a number for each row, which is equal for rows that have the same cells in `time_columns`."""
    # Each column adds a digit to the number, in the base of its count of distinct cells.
    numbers = np.ones(len(table.line_numbers), np.int64)
    for name in time_columns:
        codes, cells = pd.factorize(table.columns[name], use_na_sentinel=False)
        numbers = numbers * len(cells) + codes
    return numbers


def _choose_series_columns(all_records: list[Records]) -> dict[tuple[str, ...], str | None]:
    """Choose one series column for each header, from those that its tables showed.

    A pair such as ``"meter + register"`` wins over a single column, since a table with only one register can't show
    that both are needed. Otherwise the last table wins.
    """
    long_tables = [records for records in all_records if records.series_column]
    # The pairs are sorted to the end, where they overwrite the earlier entries for their header.
    long_tables.sort(key=lambda records: COLUMN_JOINER in str(records.series_column))
    return {_header(records.outline): records.series_column for records in long_tables}


def _adopt_series_column(records: Records, series_column: str | None) -> Records:
    """Give a table the `series_column` that was chosen for its header.

    The records are returned unchanged if the table lacks that column, or has found a different series column of its
    own. Its own ``meter`` does give way to ``"meter + register"``.
    """
    parts = (series_column or "").split(COLUMN_JOINER)
    if records.series_column is not None and records.series_column not in parts:
        return records
    table = add_joined_column(records.table, series_column)  # This makes "a + b" a real column of the table.
    if series_column not in table.columns:
        return records
    return replace(records, table=table, series_column=series_column)


def _read_table(
    table_outline: TableOutline, layout: Layout, zone: str | None, fallback_date_order: str | None
) -> Records:
    """Parse one table. If it fails for only a few series of a long table, they are recorded and the rest is read.

    Any `InputError` starts the search for such series, and is raised again if no few are to blame. Ambiguous dates are
    no series' fault, so that error goes straight to the caller.
    """
    known_format = table_outline.format
    hints = TimestampHints(
        date_order=to_date_order(layout.day_first),
        fallback_date_order=fallback_date_order
        or to_date_order(known_format.day_first if known_format else None),
        zone=zone or (known_format.timezone if known_format else None),
        interval_label=layout.stamps,
    )
    try:
        return _parse_rows(table_outline, layout, hints)
    except AmbiguousDatesError:
        raise
    except InputError as error:
        series_column = find_series_column(table_outline, layout)
        if series_column is None:
            raise

        def parse_subset(rows: np.ndarray) -> Records:
            subset = replace(table_outline, table=table_outline.table.take(rows))
            return _parse_rows(subset, layout.replace(series_column=series_column), hints)

        names = add_joined_column(table_outline.table, series_column).columns[series_column]
        unreadable_series, good_rows = isolate_bad_series(error, group_rows_by_name(names), parse_subset)
        return replace(parse_subset(good_rows), unreadable_series=unreadable_series)


def _parse_rows(table_outline: TableOutline, layout: Layout, hints: TimestampHints) -> Records:
    """Parse the timestamps of all rows, find the series column, and leave out the rows that are no readings."""
    records = _keep_dated_observations(table_outline, layout, hints)
    if _holds_load(layout):
        records = _drop_long_spans(records, hints)

    outline_of_kept_rows = replace(table_outline, table=records.table)
    series_column = find_series_column(outline_of_kept_rows, layout, records.timestamps.wall_time)
    table = add_joined_column(records.table, series_column)
    records = replace(records, table=table, series_column=series_column)
    if _may_split_duplicates(layout):
        records = _drop_other_kinds(records, hints.zone)

    # The times of issue are written like the other dates, but are moments and mark no end of an interval.
    date_order = records.timestamps.date_order or hints.fallback_date_order
    issued_hints = replace(hints, fallback_date_order=date_order, interval_label=None)
    is_stated = isinstance(layout, DataSpec) and bool(layout.issued)
    if table_outline.version_column and (
        is_stated or not has_unexplained_channels(records.table, records.timestamps.wall_time, series_column)
    ):
        try:
            versions = RowKeys.from_table(records.table, table_outline.version_column, None, issued_hints)
            records = replace(records, versions=versions)
        except InputError:
            if is_stated:  # A column that was only guessed need not be sound.
                raise
    if table_outline.issued_column or table_outline.station_column:
        row_keys = RowKeys.from_table(
            records.table, table_outline.issued_column, table_outline.station_column, issued_hints
        )
        records = replace(records, row_keys=row_keys)
    return records


def _keep_dated_observations(table_outline: TableOutline, layout: Layout, hints: TimestampHints) -> Records:
    """Parse the timestamps, and leave out the rows that have none or that are marked as forecasts.

    Forecast rows are kept in an input's table that has times of issue, or that has no other rows. Load with only
    forecast rows raises `InputError`. If the file holds several tables one below the other, a column is added with the
    name of each row's table. The result has no series column yet.
    """
    table = table_outline.table
    timestamps = parse_timestamps(table, table_outline.time_columns, hints)
    is_kept = timestamps.wall_time != NO_TIME
    if layout.days_after_title and TITLE_DATE_COLUMN in table_outline.time_columns.date:
        timestamps = timestamps.add_days(layout.days_after_title)
    undated_rows = drop_empty_rows(table, np.flatnonzero(~is_kept))
    repairs = report_undated_rows(table, table_outline.time_columns, is_kept, undated_rows)

    # The captions between stacked tables name their series, so they are read before they are left out.
    is_one_file = not table.joined_files
    if _may_split_duplicates(layout) and is_one_file:
        block_names = name_stacked_tables(table, undated_rows, timestamps.wall_time)
        if block_names is not None:
            table = table.with_columns({BLOCK_COLUMN: block_names})

    time_and_value_columns = [*table_outline.time_columns.names, *table_outline.numeric_columns]
    is_forecast = mark_forecast_rows(table, ignored_columns=time_and_value_columns) & is_kept
    if is_forecast.any() and not table_outline.issued_column:
        is_observed = is_kept & ~is_forecast
        if is_observed.any():
            place = table.locate_row(int(is_forecast.argmax()))
            detail = f"Rows that are marked as forecasts were left out, first in {place}"
            repairs.append(Repair("forecast_rows", int(is_forecast.sum()), detail))
            is_kept = is_observed
        elif _holds_load(layout):  # An input may well be a forecast throughout, but load may not.
            raise InputError(f"{table.name} has only rows that are marked as forecasts. Give observed load.")

    if not is_kept.all():
        table = table.take(is_kept)
        timestamps = timestamps.take(is_kept)
    return Records(table_outline, table, timestamps, series_column=None, repairs=repairs)


def _drop_long_spans(records: Records, hints: TimestampHints) -> Records:
    """Leave out the rows that, by a column of end times, cover a day or more among short intervals."""
    table = records.table
    known_columns = {*records.outline.time_columns.names, *records.outline.numeric_columns}
    other_columns = (name for name in table.columns if name not in known_columns)
    hints = replace(hints, date_order=records.timestamps.date_order)
    rows = find_long_span_rows(table, records.timestamps, other_columns, hints)
    if not len(rows):
        return records
    detail = f"Rows that cover a day or more were taken for totals and left out, first in {table.locate_row(rows[0])}"
    kept_rows = np.delete(np.arange(len(table.line_numbers)), rows)
    return _keep_rows(records, kept_rows, Repair("totals", len(rows), detail))


def _drop_other_kinds(records: Records, zone: str | None) -> Records:
    """Leave out the rows that some column marks as totals, or as another quantity than the series' readings.

    An example is a few rows of type ``Export`` that have the same timestamps as the many of type ``Import``.
    """
    table = records.table
    other_kinds = find_rows_of_other_kinds(
        table,
        records.timestamps,
        series_column=records.series_column,
        time_columns=records.outline.time_columns.names,
        numeric_columns=set(records.outline.numeric_columns),
        zone=zone,
    )
    if other_kinds is None:
        return records
    is_other, column = other_kinds
    first_row = int(is_other.argmax())
    mark = cell_to_text(table.columns[column][first_row])[:40]
    suggested_column = COLUMN_JOINER.join(filter(None, [records.series_column, column]))
    detail = (
        f"Rows marked {mark!r} in column {column!r} are not readings of this series and were left out, first in "
        f"{table.locate_row(first_row)}. To read them as a series of their own, set "
        f"data.series_column = {suggested_column!r}"
    )
    return _keep_rows(records, ~is_other, Repair("other_kinds", int(is_other.sum()), detail))


def _keep_rows(records: Records, rows: np.ndarray, repair: Repair) -> Records:
    """Keep only `rows`, given by position or mask, and add the `repair` that accounts for the others."""
    return replace(
        records,
        table=records.table.take(rows),
        timestamps=records.timestamps.take(rows),
        repairs=[*records.repairs, repair],
    )
