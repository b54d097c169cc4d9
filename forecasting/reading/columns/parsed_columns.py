"""The result of parsing some tables: the fragments of each series and input, and what could not be read.

A *fragment* is the rows of one column, for one series, in one table. Big data is parsed in parts, and the parts'
results are merged here before any series is built.

An *input* is a covariate such as temperature. A *long* table has a column that names each row's series, whereas a
*wide* table has a column for each series. A folder may hold other files beside the load, so each part records how
strong its evidence of load is, and only the parts with the best *rank* are kept.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from forecasting.errors import InputError
from forecasting.reading.tables.table import Page
from forecasting.reading.timestamps.day_coverage import TimeSpan
from forecasting.reading.timestamps.skipped_times import SkippedTimes
from forecasting.series.zones import DAY_SECONDS

WEEK = 7 * DAY_SECONDS
"""The length of a week in seconds."""

FragmentT = TypeVar("FragmentT")
"""A fragment itself, or a reference to where a worker has stored it."""


class ColumnKey(NamedTuple):
    """Identifies the load of one series, or one input, across all the tables that hold a part of it.

    Attributes
    ----------
    input
        The name of the input, or "" for load.
    series
        The name of the series in a long table, which has a column of such names. It is None in a wide table.
    column
        The load column's name, normalised so that its spellings in different files agree. It is "" for an input, and
        for the only load column of a long table.
    """

    input: str
    series: str | None
    column: str = ""


class ColumnInfo(NamedTuple):
    """A summary of the fragments of one `ColumnKey`, which is at hand even when they are stored elsewhere.

    Attributes
    ----------
    column
        The column's name as the first table spells it.
    value_count
        The number of values that are not missing.
    problem
        The reason why it could not be read, if there is one.
    file
        The file that holds all of it, or None if it is spread over several.
    """

    column: str
    value_count: int = 0
    problem: str | None = None
    file: str | None = None


class LoadRank(NamedTuple):
    """The strength of the evidence that some tables hold load. Ranks compare as tuples, and the highest is read.

    Attributes
    ----------
    confidence
        A `roles.Confidence`: 1 if a table only has numbers, 2 if a column's name says load, and 3 for a publisher's
        known format. It is 0 if no table holds load.
    is_likely_file
        False if only its numbers suggest load, while the file is JSON or is named for weather or holidays.
    """

    confidence: int = 0
    is_likely_file: bool = False


@dataclass
class ParsedColumns(Generic[FragmentT]):
    """The fragments that some tables gave, and all that must be known of those tables to build the series.

    Errors are held as text and raised on merging, since tables that are parsed elsewhere may make them irrelevant.

    Attributes
    ----------
    skip_reasons : list of str
        The reason for each file or table that was left out.
    fragments, column_info : dict
        For each `ColumnKey`, its fragments, and a summary of them.
    rank : LoadRank
        The strength of the evidence that these tables hold load.
    deferred_error : str, optional
        The error to raise if these tables turn out to have the highest rank, such as that the load's column is unclear.
    missing_inputs : dict
        For each input whose column some table lacks, the error to raise if no table at all has it.
    unreadable_series : dict
        For each series that is named by the path of an unreadable file, the reason.
    unreadable_files : dict
        For each unreadable file whose path is not known to name a series, the reason, keyed by the file's own name.
    weeks : set of int
        The weeks since 1970 in which there are rows of load. They help to tell a late reading from a mistyped date.
    date_orders : set of str
        The orders, such as "day first", in which ambiguous dates were read. A part whose own dates can't tell is parsed
        again with the order of the others.
    time_spans : dict
        For each tuple of time columns, the first and last wall time of each file of load that has those columns. They
        help to tell whether timestamps mark the starts or the ends of their intervals.
    skipped_times : dict
        For each tuple of time columns, the holes in the files of a folder that have those columns.
    pages : list of Page
        The tables that say that they hold only some of a reply's rows.
    tariff_sums : dict
        The names of series that are tariffs of one meter, such as day and night, keyed by the name of their sum.
    """

    skip_reasons: list[str]
    fragments: dict[ColumnKey, list[FragmentT]] = field(default_factory=dict)
    column_info: dict[ColumnKey, ColumnInfo] = field(default_factory=dict)
    rank: LoadRank = field(default_factory=LoadRank)
    deferred_error: str | None = None
    missing_inputs: dict[str, str] = field(default_factory=dict)
    unreadable_series: dict[str, str] = field(default_factory=dict)
    unreadable_files: dict[str, str] = field(default_factory=dict)
    weeks: set[int] = field(default_factory=set)
    date_orders: set[str] = field(default_factory=set)
    time_spans: dict[tuple[str, ...], dict[str, TimeSpan]] = field(default_factory=dict)
    skipped_times: dict[tuple[str, ...], SkippedTimes] = field(default_factory=dict)
    pages: list[Page] = field(default_factory=list)
    tariff_sums: dict[str, tuple[str, ...]] = field(default_factory=dict)

    def name_series(self, key: ColumnKey) -> str:
        """Return the name of the series whose load is `key`: its column's, its name in a long table, or both."""
        column = self.column_info[key].column
        if key.series is None:  # This is a wide table.
            return column
        if key.column:  # This is a long table with several columns of load.
            return f"{key.series} {column}"
        return key.series or "(no name)"

    def add_time_span(self, time_columns: tuple[str, ...], file: str, span: TimeSpan) -> None:
        """Widen the recorded span of a file to cover `span`. A large file is read in several slices."""
        span_by_file = self.time_spans.setdefault(time_columns, {})
        first, last = span_by_file.get(file, span)
        span_by_file[file] = (min(first, span[0]), max(last, span[1]))

    def add_column_info(self, key: ColumnKey, info: ColumnInfo) -> None:
        """Add `info`, which describes some more rows, to the summary of `key`."""
        earlier = self.column_info.get(key, ColumnInfo(info.column, file=info.file))
        self.column_info[key] = ColumnInfo(
            column=earlier.column,
            value_count=earlier.value_count + info.value_count,
            problem=earlier.problem or info.problem,
            file=earlier.file if earlier.file == info.file else None,
        )


def merge_parsed_columns(
    load_parts: Sequence[ParsedColumns[FragmentT]], input_parts: Sequence[ParsedColumns[FragmentT]]
) -> ParsedColumns[FragmentT]:
    """Merge the highest-ranked results from the load's files with all results from the inputs' own files.

    Raises `InputError` if no table holds load, or if a part that counts has a deferred error. An unreadable file is an
    error too, unless it held just one series, which is then listed with the problem. That is assumed if the file's path
    names a series, or if every readable series has a file of its own.
    """
    best_rank = max(part.rank for part in load_parts)
    skip_reasons = [reason for part in load_parts for reason in part.skip_reasons]
    unreadable_series = {
        name: reason for part in load_parts for name, reason in part.unreadable_series.items()
    }
    unreadable_files = {name: reason for part in load_parts for name, reason in part.unreadable_files.items()}
    if not best_rank.confidence:
        raise _no_load_error([*unreadable_series.values(), *unreadable_files.values()], skip_reasons)

    total = ParsedColumns[FragmentT](skip_reasons, rank=best_rank)
    best_parts = [part for part in load_parts if part.rank == best_rank]
    for part in (*best_parts, *input_parts):
        if part.deferred_error:
            raise InputError(part.deferred_error)
        _add_part(total, part)

    # An unreadable file might hold any series' rows, unless the others show that each series has a file of its own.
    if unreadable_files and not _has_file_per_series(total):
        raise InputError(next(iter(unreadable_files.values())))
    for name, reason in (unreadable_series | unreadable_files).items():
        total.add_column_info(ColumnKey(input="", series=name), ColumnInfo(column="", problem=reason))
    return total


def _no_load_error(read_errors: list[str], skip_reasons: list[str]) -> InputError:
    """Build the error for data without load, from the first unreadable file, or else the first that was left out."""
    if read_errors:
        return InputError(read_errors[0])
    if len(skip_reasons) > 1:
        return InputError(f"{skip_reasons[0]} No other of the {len(skip_reasons)} files holds load either.")
    return InputError(skip_reasons[0])


def _add_part(total: ParsedColumns[FragmentT], part: ParsedColumns[FragmentT]) -> None:
    """Add the fragments of `part`, and what it knows about them, to `total`."""
    for key, info in part.column_info.items():
        total.add_column_info(key, info)
        total.fragments.setdefault(key, []).extend(part.fragments.get(key, ()))
    total.missing_inputs = part.missing_inputs | total.missing_inputs  # The earliest reason is kept.
    total.weeks |= part.weeks
    total.pages += part.pages
    for time_columns, skipped_times in part.skipped_times.items():
        total.skipped_times.setdefault(time_columns, SkippedTimes()).merge(skipped_times)
    for name, tariffs in part.tariff_sums.items():
        total.tariff_sums[name] = tuple(dict.fromkeys(total.tariff_sums.get(name, ()) + tariffs))
    for time_columns, span_by_file in part.time_spans.items():
        for file, span in span_by_file.items():
            total.add_time_span(time_columns, file, span)


def _has_file_per_series(parsed: ParsedColumns[FragmentT]) -> bool:
    """Tell whether there are several series, and each lies wholly in a file of its own."""
    files = [info.file for key, info in parsed.column_info.items() if not key.input]
    # A series that is spread over several files has None, and so leaves the set too small.
    return len(files) > 1 and len(set(filter(None, files))) == len(files)
