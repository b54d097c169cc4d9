"""Extract the load and the inputs from tables, as fragments.

A *fragment* is the rows of one column, for one series, in one table. This is the last step of reading that sees a table
as a whole: it chooses the tables and columns that hold load, parses them, and cuts them up by series.

An *input* is a covariate such as temperature. A *long* table has a column that names each row's series, whereas a
*wide* table has a column for each series. A `TableOutline` is a table whose time columns and numeric columns have been
recognised, and its `Records` are its rows of data with parsed timestamps.

A source's `layout` is its settings for reading: the study's `DataSpec` if its tables hold the load, and otherwise the
settings of an input. Big data is parsed in parts, so some errors are only recorded here, and are raised when the parts
are merged.

The result, `parsed`, keeps fragments under a `ColumnKey` of the input's name ("" for load), the series' name and the
column. A `LoadChoice` has a table's load `columns`, and an `ambiguity`, which is an error message, if those are only
candidates. Its `confidence` is the evidence of load, in rising order: only NUMBERS, a column's NAME, or a publisher's
known FORMAT. A table `is_optional` if the user did not name it, and it was only found in a folder or a workbook.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.reading.columns.fragments import Fragment, TableInfo, split_column
from forecasting.reading.columns.outline import TableOutline
from forecasting.reading.columns.parsed_columns import (
    WEEK,
    ColumnInfo,
    ColumnKey,
    LoadRank,
    ParsedColumns,
)
from forecasting.reading.columns.records import Records, find_series_column, read_records
from forecasting.reading.columns.roles import Confidence, LoadChoice, choose_load_columns
from forecasting.reading.columns.series_column import COLUMN_JOINER
from forecasting.reading.columns.table_source import TableSource
from forecasting.reading.columns.tariffs import find_tariff_sums
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables.table import FILE_INDEX_SHIFT, NoDataError, find_column
from forecasting.reading.tables.vocabulary import group_by_tariff_stem, normalise_name
from forecasting.reading.timestamps.day_coverage import TimeSpan
from forecasting.reading.timestamps.skipped_times import SkippedTimes
from forecasting.series.load_series import Repair
from forecasting.wording import format_quoted_list

# Files that often lie in a folder beside the load: those with `weather` or `holiday` in the last part of their path,
# and JSON metadata. A table from a JSON file may be named like `a.json, list 'items'`.
_COMPANION_FILE = re.compile(r"(weather|holiday)[^/]*$|\.json(, list .*)?$", re.IGNORECASE)


class _ChosenTable(NamedTuple):
    """A table to read, and its columns of load. An input's own table has none."""

    outline: TableOutline
    load: LoadChoice


def extract_columns(
    outlines: Sequence[TableOutline],
    source: TableSource,
    spec: DataSpec,
    skip_reasons: list[str],
    date_order: str | None = None,
) -> ParsedColumns[Fragment]:
    """Parse some tables of `source`, and return the fragments of the load and the inputs in them.

    Parameters
    ----------
    outlines : sequence of TableOutline
        The tables, with their time columns and numeric columns recognised.
    skip_reasons : list of str
        The reasons for files that were left out already. The result takes over this list, and adds to it.
    date_order : str, optional
        The order, such as "day first", to use for dates that these tables leave ambiguous.
    """
    parsed = ParsedColumns[Fragment](skip_reasons)
    layout = source.layout
    if isinstance(layout, DataSpec):  # These are the load's tables.
        chosen = _choose_load_tables(outlines, layout, parsed)
        zone = spec.stamp_timezone
    else:  # These tables hold only inputs, which all have the same settings. Every table is read.
        chosen = [_ChosenTable(outline, LoadChoice(Confidence.NUMBERS, [])) for outline in outlines]
        zone = spec.inputs[source.inputs[0]].timezone

    all_records = read_records(
        [table.outline for table in chosen],
        layout,
        zone=zone or spec.timezone,
        fallback_date_order=date_order,
        fallback_series_column=source.series_column,
    )
    for records, table in zip(all_records, chosen, strict=True):
        _add_table(parsed, records, table, source, spec)

    if isinstance(layout, DataSpec):
        _find_tariffs(parsed, chosen, spec)
    if not outlines:  # Without any table, every input that was expected here is missing.
        reason = skip_reasons[0] if skip_reasons else "it has no source. Set its source."
        parsed.missing_inputs = dict.fromkeys(source.inputs, reason)
    return parsed


def _choose_load_tables(
    outlines: Sequence[TableOutline], spec: DataSpec, parsed: ParsedColumns[Fragment]
) -> list[_ChosenTable]:
    """Choose the tables that hold load, and record their rank and the reasons against the others in `parsed`.

    A table that the user named must hold load. Of those that were only found, in a folder or a workbook, the ones of
    the highest rank are chosen. If a table's load column is ambiguous, the error is recorded and none is chosen.
    """
    # A column that is read as an input from these same tables can't be the load.
    input_columns = {
        normalise_name(input_spec.column or name)
        for name, input_spec in spec.inputs.items()
        if not (input_spec.source or input_spec.query or input_spec.table)
    }
    candidates = []
    known_format_errors: list[str] = []
    other_errors: list[str] = []
    for outline in outlines:
        numeric_columns = [
            name
            for name in outline.numeric_columns
            if normalise_name(name) not in input_columns and name != spec.series_column
        ]
        try:
            candidates.append(_ChosenTable(outline, _choose_columns(outline, numeric_columns, spec)))
        except NoDataError as error:
            if not outline.table.is_optional:
                raise
            # `format_load_column` is set if the table is in a publisher's known format.
            errors = known_format_errors if outline.format_load_column else other_errors
            errors.append(str(error))
    # The first reason becomes the error if nothing holds load, so the most telling ones go first.
    parsed.skip_reasons[:0] = [*known_format_errors, *other_errors]  # This inserts them at the front.

    parsed.rank = max(map(_rank_table, candidates), default=parsed.rank)
    chosen = []
    for candidate in candidates:
        table = candidate.outline.table
        if table.is_optional and _rank_table(candidate) < parsed.rank:
            parsed.skip_reasons.append(f"{table.name} is unlike the load's files")
        # Columns that are named as tariffs may yet be added up, which `_find_tariffs` decides from their values.
        elif candidate.load.ambiguity and not _are_named_as_tariffs(candidate.load.columns):
            parsed.deferred_error = candidate.load.ambiguity
            return []
        else:
            chosen.append(candidate)
    return chosen


def _rank_table(table: _ChosenTable) -> LoadRank:
    """Rank a table by the evidence that it holds load. Among tables with only numbers, companion files rank lower."""
    confidence = table.load.confidence
    is_likely_file = confidence > Confidence.NUMBERS or not _COMPANION_FILE.search(table.outline.table.name)
    return LoadRank(confidence, is_likely_file)


def _are_named_as_tariffs(columns: Sequence[str]) -> bool:
    """Tell whether the names of all `columns` differ only in a tariff, like ``Import day`` and ``Import night``."""
    tariff_groups = list(group_by_tariff_stem(columns).values())
    return tariff_groups == [columns]  # There is one group, and it has all the columns.


def _choose_columns(outline: TableOutline, numeric_columns: list[str], spec: DataSpec) -> LoadChoice:
    """Choose a table's load among `numeric_columns`, leaving out a column of numbers that name the series.

    Finding such a column takes a pass over all rows, so it is looked for only if the choice is ambiguous.
    """
    requested = _list_requested_columns(outline, spec)
    choice = choose_load_columns(outline.table, numeric_columns, requested, outline.format_load_column)
    if choice.ambiguity and spec.series_column is None:
        series_column = find_series_column(outline, spec)
        if series_column in numeric_columns:
            return _choose_columns(outline, [name for name in numeric_columns if name != series_column], spec)
    return choice


def _list_requested_columns(outline: TableOutline, spec: DataSpec) -> list[str]:
    """Return the columns that ``data.column`` names, and those of this table that are parts in ``data.sum``.

    ``data.sum`` maps the name of each sum to the columns or series that are added up for it. A part may be an empty
    column, such as a tariff that is not used in this file.
    """
    if not spec.sum:
        return list(spec.column)
    # `samples` has some non-empty cells of each column.
    empty_columns = [name for name, texts in outline.table.samples.items() if not texts]
    column_by_key = {normalise_name(name): name for name in (*empty_columns, *outline.numeric_columns)}
    part_keys = [normalise_name(part) for parts in spec.sum.values() for part in parts]
    part_columns = [column_by_key[key] for key in part_keys if key in column_by_key]
    if not part_columns:
        return list(spec.column)
    # A sum's own name in `data.column` stands for its parts.
    return [name for name in spec.column if name not in spec.sum] + part_columns


def _add_table(
    parsed: ParsedColumns[Fragment],
    records: Records,
    table: _ChosenTable,
    source: TableSource,
    spec: DataSpec,
) -> None:
    """Add to `parsed` the fragments of one table's load columns, and of the inputs that it holds."""
    naming_columns = (records.series_column or "").split(COLUMN_JOINER)  # "meter + register" is two columns.
    # A column of numbers that turned out to name the series is no load, unless no other column is left.
    load_columns = [name for name in table.load.columns if name not in naming_columns] or table.load.columns
    records = _report_unused_columns(records, table, [*naming_columns, *load_columns], spec)
    table_info = TableInfo.from_records(records, load_columns)

    parsed.pages += records.table.pages
    if records.timestamps.date_order:
        parsed.date_orders.add(records.timestamps.date_order)
    if load_columns:
        # The weeks that have load later help to tell a mistyped date from a meter that is back after an outage.
        parsed.weeks.update(pd.unique(records.timestamps.wall_time // WEEK).tolist())
        # Where files begin and end is evidence of whether timestamps mark interval starts or ends. A query may be cut
        # anywhere.
        if not source.is_database:
            for file, span in _find_time_spans(records):
                parsed.add_time_span(table_info.time_columns, file, span)

    spelling_counts = Counter(map(normalise_name, load_columns))
    for column in load_columns:
        if records.series_column and len(load_columns) == 1:
            # The only load column of a long table is one quantity, whatever each file calls it.
            key_column = ""
        elif spelling_counts[normalise_name(column)] == 1:
            # Columns of different files are one series if their names are alike.
            key_column = normalise_name(column)
        else:  # Two columns of this one table have names that are alike, and must stay apart.
            key_column = column
        load_key = ColumnKey(input="", series=None, column=key_column)
        _add_column(parsed, load_key, records, table_info, column, layout=source.layout)

    for name in source.inputs:
        try:
            column = find_column(records.outline.table, spec.inputs[name].column or name)
        except NoDataError as error:
            parsed.missing_inputs.setdefault(name, str(error))
        else:
            input_key = ColumnKey(input=name, series=None)
            _add_column(parsed, input_key, records, table_info, column, layout=source.layout)


def _report_unused_columns(
    records: Records, table: _ChosenTable, used_columns: list[str], spec: DataSpec
) -> Records:
    """Add a repair, which is a report for the user, of the numeric columns that ``--column '*'`` did not take."""
    # Index columns hold ids or row numbers, and `passed_over` has measurements whose names rule out load.
    index_columns = table.outline.index_columns if "*" in spec.column else []
    unused = [name for name in (*index_columns, *table.load.passed_over) if name not in used_columns]
    if not unused:
        return records
    detail = f"Columns that do not look like load were left out: {format_quoted_list(unused)}"
    return replace(records, repairs=[*records.repairs, Repair("columns_passed_over", len(unused), detail)])


def _find_time_spans(records: Records) -> list[tuple[str, TimeSpan]]:
    """Return the name, and the first and last timestamp, of each file that was joined into a table.

    Zone-aware datetimes give none. They come from a program, which may cut its data anywhere, and not from an export
    of whole days.
    """
    table = records.table
    date_cells = table.columns[records.outline.time_columns.date[0]]
    if getattr(date_cells, "tz", None):
        return []
    # Small files with the same columns may have been joined into one table. A line number's high bits give its file.
    file_numbers = table.line_numbers >> FILE_INDEX_SHIFT
    first_rows = np.flatnonzero(np.diff(file_numbers, prepend=-1))
    firsts = np.minimum.reduceat(records.timestamps.wall_time, first_rows).tolist()
    lasts = np.maximum.reduceat(records.timestamps.wall_time, first_rows).tolist()
    file_names = (table.name, *table.joined_files)
    return [
        (file_names[number], (first, last))
        for number, first, last in zip(file_numbers[first_rows], firsts, lasts, strict=True)
    ]


def _add_column(
    parsed: ParsedColumns[Fragment],
    key: ColumnKey,
    records: Records,
    table_info: TableInfo,
    column: str,
    layout: Layout,
) -> None:
    """Add each series' fragments of one column to `parsed`, under `key` with that series' name filled in."""
    for series_name, result in split_column(records, table_info, column, layout):
        series_key = ColumnKey(key.input, series_name, key.column)
        if isinstance(result, str):  # This is the reason why the series can't be read.
            info = ColumnInfo(column, problem=result, file=_only_file(table_info.files))
        else:
            value_count = int(np.count_nonzero(~np.isnan(result.values)))
            info = ColumnInfo(column, value_count, file=_only_file(result.files))
            parsed.fragments.setdefault(series_key, []).append(result)
            if records.table.is_optional and not key.input:
                skipped_times = parsed.skipped_times.setdefault(table_info.time_columns, SkippedTimes())
                skipped_times.add_file(result.timestamps.wall_time, result.values)
        parsed.add_column_info(series_key, info)


def _only_file(files: Sequence[str]) -> str | None:
    return files[0] if len(files) == 1 else None


def _find_tariffs(parsed: ParsedColumns[Fragment], chosen: list[_ChosenTable], spec: DataSpec) -> None:
    """Record which series are tariffs to add up. If none are, an ambiguous choice of columns becomes an error.

    Tariffs are the registers of one meter that take turns, such as day and night. They are looked for only if the user
    has not set ``data.sum``.
    """
    if spec.sum is None:
        loads = {
            parsed.name_series(key): fragments for key, fragments in parsed.fragments.items() if not key.input
        }
        parsed.tariff_sums = find_tariff_sums(loads, (*spec.series, *spec.column))
    if not parsed.deferred_error and not parsed.tariff_sums:
        parsed.deferred_error = next((table.load.ambiguity for table in chosen if table.load.ambiguity), None)
