"""Estimating the size of data in cells (rows times columns), and cutting it into slices that one task each can read.

A run's first stage calls this for data that is too big for one process. A *slice* has about `limits.SLICE_CELLS` cells.
It is a `FileBundle` of small files, or a `TableSlice`: some rows or columns of one big table, in a pandas object, a
query, a Parquet file or a text file. Its `rows_before` lets messages give a row's number in the whole table.

A slice carries its *source* (`TableSource`), whose `layout` is the user's settings for reading: the `DataSpec` for the
load, and other settings for a covariate (an *input*) that has files of its own. The source's `inputs` names the inputs
to read from it. To *outline* a table is to detect which columns hold the time, the series' names and the values.

A slice may hold just one of many series, and then can't tell by itself which column names them. So that column is
*pinned* here: it is found in a preview of the data, and written into the source that each slice carries.
"""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.columns.outline import outline_files, outline_table
from forecasting.reading.columns.records import find_series_column
from forecasting.reading.columns.table_source import TableSource
from forecasting.reading.formats.find import PARQUET_SIGNATURE
from forecasting.reading.queries import Query
from forecasting.reading.read import Frame, NameLister, find_series_path_key
from forecasting.reading.slices.kinds import (
    TEXT_BYTES_PER_CELL,
    FileBundle,
    FrameSlice,
    ParquetSlice,
    QuerySlice,
    Slice,
    TableSlice,
    TextSlice,
    open_parquet,
    read_line_blocks,
)
from forecasting.reading.sources.files import ListedFile
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables.table import NoDataError, Table, find_column, make_column_names

_COMPRESSED_NAME = re.compile(r"\.(parquet|pq|gz|bz2|xz|zip|xlsx)$", re.IGNORECASE)
_COMPRESSED_BYTES_PER_CELL = 1.5
"""A rough size of one cell in a compressed file."""
_FILE_CELLS = 5000
"""Opening a file costs about as much as reading so many cells."""
_MAX_FILES_TO_OPEN = 8
"""Up to so many files are opened to count their cells. Opening thousands would take long."""
_PREVIEWS_PER_SLICE = 8
"""A *preview* is a table's first rows, which show its columns' roles. It has an eighth of a slice's cells."""
_WIDE_COLUMNS = 200
"""A Parquet file of load with more columns than this is cut by columns, and not by rows.

Each column of such a table is a series, so a slice then holds whole series, rather than a few rows of each.
"""
_EDGE_COLUMNS = 20
"""The time columns of such a file are looked for among so many columns at each end."""
_WIDE_SLICE_PREVIEWS = 3
"""A slice of such a file is as large as so many previews, and so is 3/8 of a usual slice. This is a heuristic."""

_ZIP_SIGNATURE = b"PK"
_NOT_PLAIN_TEXT = (_ZIP_SIGNATURE, PARQUET_SIGNATURE, b"\xd0\xcf", b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b")
"""The first bytes of zip, Parquet, xls, UTF-16 in both byte orders, and gzip. None can be cut at a newline byte."""


def estimate_total_cells(files: Sequence[ListedFile]) -> float:
    """Estimate how many cells the files hold together. If there are more than a few, none is opened."""
    estimate = _estimate_cells if len(files) <= _MAX_FILES_TO_OPEN else _guess_cells_from_size
    return sum(map(estimate, files))


def slice_frame(frame: Frame, source: TableSource) -> list[Slice]:
    """Cut a pandas object into slices of consecutive rows."""
    slice_rows = max(1, limits.SLICE_CELLS * len(frame) // frame.size)  # The size is rows times columns.
    source = _pin_series_column(FrameSlice(source, files=(), rows_before=0, frame=frame.iloc[:slice_rows]))
    return [
        FrameSlice(source, files=(), rows_before=start, frame=frame.iloc[start : start + slice_rows])
        for start in range(0, len(frame), slice_rows)
    ]


def slice_query(query: Query) -> list[Slice]:
    """Return a query as one slice, since several statements could see different states of the database."""
    source = _pin_series_column(QuerySlice(query.source, files=(), rows_before=0, query=query))
    return [QuerySlice(source, files=(), rows_before=0, query=query)]


def slice_files(
    files: Sequence[ListedFile], source: TableSource, list_known_names: NameLister = tuple
) -> list[Slice]:
    """Cut files into slices, in order: small files in bundles, Parquet by row groups or columns, and text by lines.

    There is always at least one slice, so that a source without files gets its error when it is read.
    """
    cell_counts = []
    for file in files:
        guess = _guess_cells_from_size(file)
        # A Parquet file may hold far more than its size suggests, so even among many files, any file that is
        # guessed to be larger than a preview is opened.
        is_worth_opening = (
            len(files) <= _MAX_FILES_TO_OPEN or guess > limits.SLICE_CELLS / _PREVIEWS_PER_SLICE
        )
        cell_counts.append(_estimate_cells(file) if is_worth_opening else guess)

    small_files = [
        file for file, cells in zip(files, cell_counts, strict=True) if cells <= limits.SLICE_CELLS
    ]
    if len(small_files) > 1:
        source = _pin_series_names(small_files, source, list_known_names)

    slices: list[Slice] = []
    free_cells = 0.0  # The room that is left in the last slice, if that is a bundle.
    for file, cells in zip(files, cell_counts, strict=True):
        file_slices = _cut_file(file, source) if cells > limits.SLICE_CELLS else []
        if file_slices:
            slices += file_slices
            free_cells = 0
        elif cells < free_cells:  # The file fits into the last bundle.
            slices[-1] = FileBundle(source, (*slices[-1].files, file))
            free_cells -= cells
        else:  # The file starts a new bundle. A big file that can't be cut fills that bundle alone.
            slices.append(FileBundle(source, (file,)))
            free_cells = limits.SLICE_CELLS - cells
    return slices or [FileBundle(source, ())]


def _estimate_cells(file: ListedFile) -> float:
    """Return a file's number of cells: from its footer if it is Parquet and not tiny, and else from its size."""
    # Even at 100 cells to the byte, a tiny file would fit into one slice, so it is not worth opening.
    is_tiny = file.size_bytes <= limits.SLICE_CELLS / 100
    if not is_tiny and _read_signature(file) == PARQUET_SIGNATURE:
        with open_parquet(file) as parquet:
            return parquet.metadata.num_rows * parquet.metadata.num_columns
    return _guess_cells_from_size(file)


def _guess_cells_from_size(file: ListedFile) -> float:
    """Guess a file's cells without opening it. The cost of opening is added, to limit the files in a bundle."""
    bytes_per_cell = _COMPRESSED_BYTES_PER_CELL if _COMPRESSED_NAME.search(file.path) else TEXT_BYTES_PER_CELL
    return _FILE_CELLS + file.size_bytes / bytes_per_cell


def _read_signature(file: ListedFile, **open_options: str) -> bytes | None:
    """Return a file's first four bytes, or None for a file on a web server, which is only ever read whole."""
    if file.is_http:
        return None
    # A small block keeps a remote file system from fetching megabytes for four bytes.
    with file.open(block_size=2**16, **open_options) as stream:
        return stream.read(4)


def _read_preview(table_slice: TableSlice) -> Table:
    """Read the first rows of a slice, enough to show the roles of the table's columns."""
    return next(table_slice.read_tables(limits.SLICE_CELLS // _PREVIEWS_PER_SLICE))


def _cut_file(file: ListedFile, source: TableSource) -> list[Slice]:
    """Cut a big file into slices. Return an empty list for a file that can only be read whole."""
    signature = _read_signature(file)
    if signature == PARQUET_SIGNATURE:
        return _cut_parquet(file, source)
    is_compressed = bool(_COMPRESSED_NAME.search(file.path))
    if signature and is_compressed and not signature.startswith(_ZIP_SIGNATURE):
        signature = _read_signature(file, compression="infer")  # Look at the start of the unpacked content.
    # A zero byte means binary data, or UTF-16 without a byte order mark.
    if not signature or b"\0" in signature or signature.startswith(_NOT_PLAIN_TEXT):
        return []
    return _cut_text(file, source, is_compressed)


def _cut_text(file: ListedFile, source: TableSource, is_compressed: bool) -> list[Slice]:
    """Cut delimited text or JSON Lines into slices of whole lines. Return an empty list for any other text."""
    whole_file = TextSlice(source, (file,), rows_before=0)
    try:
        preview = _read_preview(whole_file)
    except InputError:  # The first lines are no table by themselves, as in one long JSON document.
        return []
    # In a publisher's own format (such as NEM12, for Australian meters) and in a JSON or XML document, a line can't be
    # read without the lines before it. A document's rows are numbered as records, and not as lines.
    has_own_format = preview.format is not None
    is_document = preview.line_noun != "line"
    if has_own_format or is_document:
        return []
    lines_before = int(preview.line_numbers[0]) - 1  # The titles and the header above the first row of data.
    source = _pin_series_column(whole_file)

    with file.open(compression="infer") as stream:
        # Each slice gets a copy of these lines, so that it reads as a file of its own.
        head = b"".join(stream.readline() for _ in range(lines_before))
        start = len(head)
        if is_compressed:  # A compressed stream can't be entered in the middle, so one task reads all of it.
            return [TextSlice(source, (file,), lines_before, head=head, start_byte=start)]

        # The slices are of one size, since a short last one could hold too few rows to tell the columns' roles.
        slice_count = math.ceil(file.size_bytes / (limits.SLICE_CELLS * TEXT_BYTES_PER_CELL))
        slices: list[Slice] = []
        for block in read_line_blocks(stream, file.size_bytes // slice_count + 1, file.name):
            stop = start + len(block)
            slices.append(
                TextSlice(source, (file,), lines_before, head=head, start_byte=start, stop_byte=stop)
            )
            lines_before += block.count(b"\n")
            start = stop
    return slices


def _cut_parquet(file: ListedFile, source: TableSource) -> list[Slice]:
    """Cut a Parquet file into runs of row groups, or by columns if it is a wide table of load."""
    with open_parquet(file) as parquet:
        names = parquet.schema_arrow.names
        metadata = parquet.metadata
        group_sizes = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
    # Only the load's source has the `DataSpec` as its layout.
    if len(names) > _WIDE_COLUMNS and isinstance(source.layout, DataSpec):
        return _cut_wide_parquet(file, source, spec=source.layout, names=names, row_count=sum(group_sizes))

    source = _pin_series_column(ParquetSlice(source, (file,), rows_before=0))
    first_rows = np.cumsum([0, *group_sizes])[:-1]
    # Count the cells from the file's start. A row group goes into the slice that its first cell falls into. With
    # slices of 100 cells and 2 columns, groups that start at the rows 0, 30 and 60 go into the slices 0, 0 and 1.
    slice_numbers = first_rows * len(names) // limits.SLICE_CELLS
    groups_by_slice = pd.Series(first_rows).groupby(slice_numbers).indices
    return [
        ParquetSlice(source, (file,), rows_before=int(first_rows[groups[0]]), row_groups=groups.tolist())
        for groups in groups_by_slice.values()
    ]


def _cut_wide_parquet(
    file: ListedFile, source: TableSource, spec: DataSpec, names: list[str], row_count: int
) -> list[Slice]:
    """Cut a Parquet file with the columns `names` into slices of a few load columns each.

    Every slice also has the time columns and any column of series names. Only the first slice has the columns of the
    inputs, since all series share them and they need be read only once.
    """
    edge_columns = [*names[:_EDGE_COLUMNS], *names[-_EDGE_COLUMNS:]]
    preview = outline_table(
        _read_preview(ParquetSlice(source, (file,), rows_before=0, columns=edge_columns)), spec
    )

    # Reading tidies the names of columns, but Parquet must be asked for them as they are stored.
    stored_names = dict(zip(make_column_names(names), names, strict=True))
    # `find_column` matches a user's name loosely against a table's columns, so give it a table without rows.
    header_only = Table(file.name, columns=dict.fromkeys(stored_names, np.zeros(0)), line_numbers=np.zeros(0))
    key_names = (*preview.time_columns.names, find_series_column(preview, spec))
    key_columns = [stored_names[name] for name in key_names if name in stored_names]
    input_columns = []
    for name in source.inputs:
        with suppress(NoDataError):  # A missing input is reported when the slices are parsed.
            input_columns.append(stored_names[find_column(header_only, spec.inputs[name].column or name)])

    # The user's `column` lists the load columns, or is "*" for all, or is empty if they are to be detected.
    is_load_named = bool(spec.column) and "*" not in spec.column
    candidates = (
        [stored_names[find_column(header_only, name)] for name in spec.column] if is_load_named else names
    )
    load_columns = [name for name in candidates if name not in (*key_columns, *input_columns)]

    cells_per_slice = limits.SLICE_CELLS // _PREVIEWS_PER_SLICE * _WIDE_SLICE_PREVIEWS
    width = max(2, cells_per_slice // row_count)  # The number of load columns in a slice.
    slices: list[Slice] = []
    for start in range(0, len(load_columns), width):
        slice_load = load_columns[start : start + width]
        # A slice must not ask for named columns that only other slices have.
        slice_source = replace(source, layout=spec.replace(column=slice_load)) if is_load_named else source
        columns = [*key_columns, *slice_load]
        if start == 0:
            columns += input_columns
        slices.append(ParquetSlice(slice_source, (file,), rows_before=0, columns=columns))
    return slices


def _pin_series_names(
    small_files: list[ListedFile], source: TableSource, list_known_names: NameLister
) -> TableSource:
    """Return `source` with a record of where the series' names are in many small files, if that can be found.

    1. If the largest file has a column of names, it goes into ``source.series_column``. That is only a hint, used for
       files that are too short to show such a column, since the files need not all have the same columns.
    2. Otherwise, if a part of the paths names the load's series, as in ``meter=12/``, that part goes into
       ``source.layout.series_column``. That is the user's own setting, and so binds every file.
    """
    layout = source.layout
    largest_file = max(small_files, key=lambda file: file.size_bytes)
    with suppress(InputError):  # The error is raised when the file's slice is read.
        for table_outline in outline_files(largest_file.read(skip_reasons=[]), layout, skip_reasons=[]):
            series_column = find_series_column(table_outline, layout)
            if series_column:
                return replace(source, series_column=series_column)

    if isinstance(layout, DataSpec):
        paths = [file.name for file in small_files]
        path_key = find_series_path_key(
            layout, paths, lambda index: small_files[index].read(skip_reasons=[]), list_known_names
        )
        if path_key:
            return replace(source, layout=layout.replace(series_column=path_key))
    return source


def _pin_series_column(first_slice: TableSlice) -> TableSource:
    """Return the slice's source with the column of series names that its first rows show, as if the user had set it.

    The source is unchanged if those rows show no such column, or if the user did set it (``""`` means there is none).
    """
    source = first_slice.source
    layout = source.layout
    with suppress(InputError):  # The error is raised when the slice itself is read.
        preview = _read_preview(first_slice)
        if layout.series_column is None:
            series_column = find_series_column(outline_table(preview, layout), layout)
            if series_column:
                return replace(source, layout=layout.replace(series_column=series_column))
    return source
