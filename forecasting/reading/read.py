"""Reading of a study's data into series, all in this process. Data that is too big for that goes through `slices`.

Reading has two halves. Each table is first parsed into fragments, where a fragment is the rows of one column of one
series in one table. The fragments of all tables are then merged into one regular series for each name, which has a
value or NaN at every time step.

The terms that the code uses are these:

- The *spec* is the study file's ``[data]`` table. An *input* is a covariate, such as temperature.
- A *source* (`TableSource`) is a set of files, or a database query, with the settings to read it by (its `layout`).
  The load has one source, whose layout is the `DataSpec` itself. Inputs that lie elsewhere have their own.
- To *outline* a table is to detect the roles of its columns. `extract_columns` then parses them into `ParsedColumns`,
  which holds the fragments along with any errors that are put off until all tables are known. `merge_parsed_columns`
  joins several of these, keeps the tables that are likeliest to hold the load, and raises their errors.
- A `LoadSeries` is one finished series with its inputs, time zone and holidays. To *clean* it is to set doubtful values
  missing, by the rules in ``[data.clean]``.
- A file is *optional* if the user did not name it, and it was only found in a folder, a glob or an archive.
- `Queries` has a query for each source that is a database, keyed by the names of that source's `inputs`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import pandas as pd

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.columns.extract import extract_columns
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.columns.outline import outline_files, outline_table
from forecasting.reading.columns.parsed_columns import ParsedColumns, merge_parsed_columns
from forecasting.reading.columns.table_source import TableSource, list_table_sources
from forecasting.reading.merging.by_series import read_series_places, read_series_zones
from forecasting.reading.merging.clean import clean_and_resample
from forecasting.reading.merging.regular import ConflictingRowsError
from forecasting.reading.merging.series import SeriesBuilder
from forecasting.reading.queries import Queries, Query, build_queries
from forecasting.reading.sources.content import File
from forecasting.reading.sources.files import read_files
from forecasting.reading.sources.series_names import (
    FILE_KEY,
    choose_file_pattern,
    find_candidate_keys,
    series_name_from_path,
)
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables.table import table_from_frame
from forecasting.reading.timestamps.dates import AmbiguousDatesError
from forecasting.series.load_series import LoadSeries

FRAME_NAME = "the data frame"
"""Messages call a pandas object by this name, where they would give a file's."""

Frame: TypeAlias = pd.DataFrame | pd.Series
NameLister: TypeAlias = Callable[[], Collection[str]]
SeriesOrErrors = dict[str, LoadSeries | InputError]
"""This maps a series' name to the series, or to the reason that it can't be read."""


def read_series(spec: DataSpec, frame: Frame | None = None) -> list[LoadSeries]:
    """Read, clean and resample the load and its inputs. Missing values stay NaN.

    The load comes from `frame` if there is one, and else from the sources in `spec`.

    Raises
    ------
    InputError
        If any series can't be read. The message gives the file, the place and the remedy.
    """
    return [clean_and_resample(series, spec) for series in read_raw_series(spec, frame)]


def read_raw_series(spec: DataSpec, frame: Frame | None = None) -> list[LoadSeries]:
    """Read the series and their inputs, each regular on its files' own step, but not yet cleaned or resampled.

    Raises `InputError` if any series can't be read.
    """
    results, _ = read_series_or_errors(spec, frame)
    all_series = []
    for result in results.values():
        if isinstance(result, InputError):
            raise result
        all_series.append(result)
    return all_series


def read_series_or_errors(
    spec: DataSpec,
    frame: Frame | None = None,
    database_queries: Queries | None = None,
    list_known_names: NameLister = tuple,
) -> tuple[SeriesOrErrors, list[str]]:
    """Read the raw series, letting one of many fail without the others.

    A fault that is not confined to one series, such as a missing file, raises `InputError`.

    Parameters
    ----------
    database_queries
        The queries of the study's database sources, if the caller has built them. They keep what they have fetched.
    list_known_names
        Gives the series that the study or its earlier runs name. Series from files of their own keep these names.

    Returns
    -------
    results
        For each name, the series or the error that kept it from being read.
    empty_names
        The names of the series that were left out because they have no value at all.
    """
    if frame is None and not spec.source:
        raise InputError("No data is given. Use --data, or set data.source in the study file.")
    if database_queries is None:
        database_queries = build_queries(spec, has_frame=frame is not None)

    load_source, *input_sources = list_table_sources(spec)
    if frame is not None:
        outline = outline_table(table_from_frame(frame, FRAME_NAME), spec)
        load = extract_columns([outline], load_source, spec, skip_reasons=[])
    elif load_source.is_database:
        load = _parse_query(database_queries[load_source.inputs], spec)
    else:
        return _read_from_files(spec, database_queries, list_known_names)
    return _add_inputs_and_build(load, input_sources, spec, database_queries)


def _read_from_files(
    spec: DataSpec, database_queries: Queries, list_known_names: NameLister
) -> tuple[SeriesOrErrors, list[str]]:
    """Read load that is in files, and return what `read_series_or_errors` does.

    Files without a column of series names are first read as parts of one series. That fails for a folder with a file
    for each meter, since the files give different values for the same times. So after a failure, the files are read
    again with a part of each path as the series' name, if there is such a part.
    """
    skip_reasons: list[str] = []
    files = list(read_files(spec.source, pattern=spec.files, skip_reasons=skip_reasons))

    def read_with(spec: DataSpec) -> tuple[SeriesOrErrors, list[str]]:
        """Read the files as `spec` says. If they make just one series and it fails, raise its error for the retry."""
        load_source, *input_sources = list_table_sources(spec)
        load = parse_files(files, load_source, spec, list(skip_reasons))
        results, empty_names = _add_inputs_and_build(load, input_sources, spec, database_queries)
        if len(results) == 1:
            (only_result,) = results.values()
            if isinstance(only_result, InputError):
                raise only_result
        return results, empty_names

    try:
        return read_with(spec)
    except InputError:
        path_key = find_series_path_key(
            spec, [file.name for file in files], lambda index: [files[index]], list_known_names
        )
        if not path_key:
            raise
        return read_with(spec.replace(series_column=path_key))


def parse_files(
    files: Iterable[File],
    source: TableSource,
    spec: DataSpec,
    skip_reasons: list[str],
    date_order: str | None = None,
    join: bool = False,
) -> ParsedColumns[Fragment]:
    """Parse the tables in some files of `source` into fragments.

    An optional file of the load raises no error here if it can't be read. The result records the error, so that the
    merging of all results can decide whether it spoils one series or all. Any other file raises `InputError`.

    Parameters
    ----------
    skip_reasons
        A sentence for each file that was left out before. The result starts from a copy of these.
    date_order
        The order, "day first" or "month first", to assume in tables whose own dates can't tell it.
    join
        True joins tables with the same columns into one before they are parsed, which is faster for many small files.
    """
    files = list(files)

    def parse(chosen_files: Sequence[File]) -> ParsedColumns[Fragment]:
        """Parse these files together. Each attempt gets its own copy of the skip reasons, since it adds to them."""
        reasons = list(skip_reasons)
        return extract_columns(
            outline_files(chosen_files, source.layout, reasons, join), source, spec, reasons, date_order
        )

    def find_unreadable_files() -> dict[str, str]:
        """Parse each optional file alone, and return the error of each that fails, by its path."""
        errors = {}
        for file in files:
            if not file.is_optional:
                continue
            try:
                parse([file])
            except AmbiguousDatesError:
                continue  # The other files may tell the order of its dates.
            except InputError as error:
                errors[file.name] = str(error)
        return errors

    try:
        return parse(files)
    except InputError:
        is_load = isinstance(source.layout, DataSpec)
        error_by_path = find_unreadable_files() if is_load else {}
        if not error_by_path:
            raise

    # Parse the sound files, and record each bad one under the name of the series that it probably held.
    parsed = parse([file for file in files if file.name not in error_by_path])
    for path, reason in error_by_path.items():
        # This is None unless `series_column` names a part of the path, such as "file" or "folder".
        series_name = series_name_from_path(path, source.layout.series_column)
        if series_name:
            parsed.unreadable_series[series_name] = reason
        else:  # Paths are not known to name the series, so the file's name is only a guess.
            parsed.unreadable_files[str(series_name_from_path(path, FILE_KEY))] = reason
    return parsed


def find_series_path_key(
    spec: DataSpec,
    paths: Sequence[str],
    read_file: Callable[[int], Iterable[File]],
    list_known_names: NameLister,
) -> str | None:
    """Return the part of the files' paths that names their series, as a value for ``data.series_column``.

    That value is ``"file"``, ``"folder"``, or a key such as ``"meter"`` for folders like ``meter=12/``. A part is taken
    to name the series if a few files that differ in it alone contradict each other when they are read as one
    series. The result is None if there is no such part, or if the study sets ``series_column`` itself.

    Parameters
    ----------
    read_file
        Gives the content of the file at an index into `paths`, or of its members if it is an archive.
    list_known_names
        Gives the series that the study's other tables or its earlier runs name.
    """
    if spec.series_column is not None:
        return None
    # The trial reads no inputs, and drops the user's choice of series, whose names may be the very ones in the paths.
    load_only = spec.replace(inputs={}, series=())
    load_source = TableSource(sources=(), layout=spec, inputs=())
    for key, sample_indices in find_candidate_keys(paths):
        samples = []
        for index in sample_indices:
            try:
                parsed = parse_files(read_file(index), load_source, spec, skip_reasons=[])
            except InputError:
                continue
            if _is_sound_load(parsed):
                samples.append(parsed)
        if not samples:
            continue
        results, _ = _build_series(merge_parsed_columns(samples, input_parts=[]), load_only)
        # This error says that the rows give different values for the same times.
        if len(results) == 1 and isinstance(next(iter(results.values())), ConflictingRowsError):
            if key != FILE_KEY:
                return key
            named_in_spec = [*spec.series, *read_series_zones(spec), *read_series_places(spec)]
            return choose_file_pattern(paths, {*list_known_names(), *named_in_spec})
    return None


@contextmanager
def name_input_in_errors(source: TableSource) -> Iterator[None]:
    """Put the input's name before any `InputError` of the block, if `source` is an input's and not the load's."""
    try:
        yield
    except InputError as error:
        is_load = isinstance(source.layout, DataSpec)
        if is_load:
            raise
        # Inputs that share a source share its faults, so the first one stands for all.
        raise type(error)(f"Input {source.inputs[0]!r}: {error}") from None


def _add_inputs_and_build(
    load: ParsedColumns[Fragment],
    input_sources: Sequence[TableSource],
    spec: DataSpec,
    database_queries: Queries,
) -> tuple[SeriesOrErrors, list[str]]:
    """Parse the inputs that have sources of their own, and build the series from those and the parsed `load`."""
    # Merging raises the errors that parsing put off. Merge the load alone first, to fail before any input is read.
    load = merge_parsed_columns([load], input_parts=[])
    inputs = []
    for source in input_sources:
        with name_input_in_errors(source):
            if source.is_database:
                inputs.append(_parse_query(database_queries[source.inputs], spec))
            else:
                skip_reasons: list[str] = []
                files = read_files(source.sources, source.layout.files, skip_reasons)
                inputs.append(parse_files(files, source, spec, skip_reasons))
    return _build_series(merge_parsed_columns([load], inputs), spec)


def _parse_query(query: Query, spec: DataSpec) -> ParsedColumns[Fragment]:
    """Parse a query's rows into fragments. A small result has been fetched whole, and a big one comes in batches."""
    tables = [query.small_table] if query.small_table else query.read_tables(limits.SLICE_CELLS)
    outlines = [outline_table(table, query.source.layout) for table in tables]
    return extract_columns(outlines, query.source, spec, skip_reasons=[])


def _is_sound_load(parsed: ParsedColumns[Fragment]) -> bool:
    """Tell whether some tables hold load, and all of it was parsed without a problem."""
    # The rank is the strength of the evidence for load. Its confidence is 0 if no column looks like load.
    holds_load = bool(parsed.rank.confidence)
    has_bad_column = any(column.problem for column in parsed.column_info.values())
    return holds_load and not (parsed.deferred_error or parsed.unreadable_files or has_bad_column)


def _build_series(parsed: ParsedColumns[Fragment], spec: DataSpec) -> tuple[SeriesOrErrors, list[str]]:
    """Merge the fragments into series. Return each series or its error, and the names of those without any value.

    Raises `InputError` as soon as the series together are too long to hold in one process.
    """
    # Each entry names one series and its fragments. `build` yields the series, or its error, for one entry at a time.
    builder, entries = SeriesBuilder.from_parsed(parsed, spec)
    results = {}
    interval_count = 0
    for entry, result in zip(entries, builder.build(entries, parsed.fragments), strict=True):
        results[entry.name] = result
        if isinstance(result, LoadSeries):
            interval_count += len(result.values)
        if interval_count > limits.TOTAL_INTERVALS:
            raise InputError(
                f"The series have more than the limit of {limits.TOTAL_INTERVALS:,} intervals together. "
                "Choose some with --column or data.series."
            )
    return results, builder.empty_series
