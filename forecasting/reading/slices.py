"""Data that is too big for one process, cut into slices that can each be read alone."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.columns.haul import Haul, Supply, gather
from forecasting.reading.columns.pieces import Piece
from forecasting.reading.columns.records import named, outline, outlines, series_label
from forecasting.reading.read import FRAME, Frame, gather_files, naming
from forecasting.reading.sources.files import File, Listed
from forecasting.reading.sources.naming import name_in_path
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables.find import find_tables
from forecasting.reading.tables.table import (
    NoDataError,
    Table,
    column_names,
    damaged,
    find_column,
    from_frame,
)

# A cell of a table weighs about as much as so many bytes of text, or of a compressed file.
_TEXT_BYTES, _PACKED_BYTES = 8, 1.5
_FILE_CELLS = 5000
_PACKED = re.compile(r"\.(parquet|pq|gz|bz2|xz|zip|xlsx)$", re.IGNORECASE)
_WIDE_COLUMNS = 200
_FEW_FILES = 8
# The flow looks at this part of a slice to learn a table's layout.
_LOOK_SHARE = 8


@dataclass(frozen=True)
class Slice(ABC):
    """Some tables of a supply. `files` are where they lie, if not in memory."""

    supply: Supply
    files: tuple[Listed, ...]

    @property
    def is_load(self) -> bool:
        """Whether it is of the load's files, and not of an input's own."""
        return isinstance(self.supply.layout, DataSpec)

    @abstractmethod
    def hauls(self, spec: DataSpec, order: str | None) -> Iterator[Haul[Piece]]:
        """Its pieces, in portions that fit in memory. `order` is that of dates which a portion leaves open."""


@dataclass(frozen=True)
class _Files(Slice):
    def hauls(self, spec: DataSpec, order: str | None) -> Iterator[Haul[Piece]]:
        passed: list[str] = []
        yield gather_files(
            (file for one in self.files for file in one.read(passed)), self.supply, spec, passed, order
        )


@dataclass(frozen=True)
class _Part(Slice):
    """Of one table. `first` rows or lines of it come before."""

    first: int

    @abstractmethod
    def tables(self, cells: int) -> Iterator[Table]:
        """Its rows, about so many cells at a time."""

    def hauls(self, spec: DataSpec, order: str | None) -> Iterator[Haul[Piece]]:
        layout = self.supply.layout
        for table in self.tables(limits.SLICE_CELLS):
            try:
                table = named(table, layout, name_in_path(table.name, layout.series_column))
                yield gather([outline(table, layout)], self.supply, spec, [], order)
            except NoDataError as error:  # Other parts may have what this one lacks.
                yield Haul([str(error)])

    def _of_frame(self, frame: Frame, before: int) -> Table:
        table = from_frame(frame, *((self.files[0].name, self.files[0].optional) if self.files else (FRAME,)))
        return replace(table, lines=table.lines + self.first + before)


@dataclass(frozen=True)
class _Rows(_Part):
    frame: Frame

    def tables(self, cells: int) -> Iterator[Table]:
        yield self._of_frame(self.frame, 0)


@dataclass(frozen=True)
class _RowGroups(_Part):
    groups: list[int] | None = None
    columns: list[str] | None = None

    def tables(self, cells: int) -> Iterator[Table]:
        with _parquet(self.files[0], self.supply.layout.series_column) as file:
            rows, before = max(1, cells // len(self.columns or file.schema_arrow)), 0
            for batch in file.iter_batches(rows, self.groups, self.columns, False, use_pandas_metadata=True):
                frame = (
                    pa.Table.from_batches([batch])
                    .replace_schema_metadata(file.schema_arrow.metadata)
                    .to_pandas()
                )
                yield self._of_frame(frame, before)
                before += len(frame)


@dataclass(frozen=True)
class _Lines(_Part):
    """From the byte `start` of the unpacked text to `stop`, under the file's `head`."""

    head: bytes = b""
    start: int = 0
    stop: int | None = None

    def tables(self, cells: int) -> Iterator[Table]:
        listed, before = self.files[0], self.first - self.head.count(b"\n")
        with listed.opened(compression="infer") as stream:
            stream.seek(self.start)
            for block in _blocks(
                stream, cells * _TEXT_BYTES, listed.name, self.stop and self.stop - self.start
            ):
                try:
                    (table,) = find_tables(
                        File(listed.name, self.head + block, listed.optional), self.supply.layout
                    )
                except InputError as error:
                    raise InputError(
                        re.sub(r"(?<=, line )\d+", partial(_moved, before), str(error))
                    ) from None
                yield replace(
                    table, lines=table.lines + before, open_line=table.open_line and table.open_line + before
                )
                before += block.count(b"\n")


def weight(file: Listed) -> float:
    """About how many cells a file holds."""
    if file.size > limits.SLICE_CELLS / 100 and _magic(file) == b"PAR1":
        with _parquet(file) as parquet:
            return parquet.metadata.num_rows * parquet.metadata.num_columns
    return _guessed_weight(file)


def total_weight(files: Sequence[Listed]) -> float:
    """The same of many. Where there are more than a few, none is opened."""
    return sum(map(weight if len(files) <= _FEW_FILES else _guessed_weight, files))


def slice_frame(frame: Frame, supply: Supply) -> list[Slice]:
    """A pandas object by rows."""
    rows = max(1, limits.SLICE_CELLS * len(frame) // frame.size)
    supply = _with_label(_Rows(supply, (), 0, frame.iloc[:rows]))
    return [
        _Rows(supply, (), first, frame.iloc[first : first + rows]) for first in range(0, len(frame), rows)
    ]


def slice_files(files: Sequence[Listed], supply: Supply) -> list[Slice]:
    """Small files in bundles, Parquet by row groups or by columns, and text by lines."""
    is_few = len(files) <= _FEW_FILES
    is_heavy = [
        (is_few or _guessed_weight(one) > limits.SLICE_CELLS) and weight(one) > limits.SLICE_CELLS
        for one in files
    ]
    if len(light := [one for one, heavy in zip(files, is_heavy, strict=True) if not heavy]) > 1:
        supply = _with_naming(light, supply)
    slices: list[Slice] = []
    room = 0.0
    for file, heavy in zip(files, is_heavy, strict=True):
        room -= _guessed_weight(file)
        if heavy and (parts := _cut(file, supply)):
            slices, room = [*slices, *parts], 0
        elif room > 0:
            slices[-1] = _Files(supply, (*slices[-1].files, file))
        else:
            slices, room = [*slices, _Files(supply, (file,))], limits.SLICE_CELLS - _guessed_weight(file)
    return slices or [_Files(supply, ())]


def _guessed_weight(file: Listed) -> float:
    return _FILE_CELLS + file.size / (_PACKED_BYTES if _PACKED.search(file.path) else _TEXT_BYTES)


def _magic(file: Listed, **options: str) -> bytes | None:
    """None for a file on the web, whose server may not give parts of it."""
    if file.source.startswith("http"):
        return None
    with file.opened(block_size=2**16, **options) as stream:
        return stream.read(4)


@contextmanager
def _parquet(file: Listed, label: str | None = None) -> Iterator[pq.ParquetFile]:
    with file.opened(cache_type="none") as stream:
        try:
            found = pq.ParquetFile(stream, pre_buffer=False)
            if label in found.schema_arrow.names:
                found = pq.ParquetFile(
                    stream, metadata=found.metadata, read_dictionary=[label], pre_buffer=False
                )
            yield found
        except pa.ArrowException as error:
            raise damaged(file.name, "Parquet file", error) from None


def _cut(file: Listed, supply: Supply) -> list[Slice]:
    """Nothing for a file that can only be read whole."""
    magic = _magic(file)
    if magic == b"PAR1":
        return _cut_parquet(file, supply)
    is_packed = bool(_PACKED.search(file.path))
    if magic and is_packed and not magic.startswith(b"PK"):
        magic = _magic(file, compression="infer")
    if (
        not magic
        or b"\0" in magic
        or magic.startswith((b"PK", b"PAR1", b"\xd0\xcf", b"\xff\xfe", b"\xfe\xff", b"\x1f\x8b"))
    ):
        return []
    try:
        first = int(next(_Lines(supply, (file,), 0).tables(limits.SLICE_CELLS // _LOOK_SHARE)).lines[0]) - 1
    except InputError:
        return []
    supply = _with_label(_Lines(supply, (file,), 0))
    with file.opened(compression="infer") as stream:
        head = b"".join(stream.readline() for _ in range(first))
        if is_packed:
            return [_Lines(supply, (file,), first, head, len(head))]
        slices, start = list[Slice](), len(head)
        # Of one size, since a short last slice could hold too few rows to tell their layout.
        size = file.size // math.ceil(file.size / (limits.SLICE_CELLS * _TEXT_BYTES))
        for block in _blocks(stream, size + 1, file.name):
            slices.append(_Lines(supply, (file,), first, head, start, start + len(block)))
            first, start = first + block.count(b"\n"), start + len(block)
    return slices


def _cut_parquet(file: Listed, supply: Supply) -> list[Slice]:
    with _parquet(file) as parquet:
        names, about = parquet.schema_arrow.names, parquet.metadata
        sizes = [about.row_group(at).num_rows for at in range(about.num_row_groups)]
    if len(names) > _WIDE_COLUMNS and isinstance(supply.layout, DataSpec):
        return _cut_wide(file, supply, supply.layout, names, sum(sizes))
    supply = _with_label(_RowGroups(supply, (file,), 0))
    firsts = np.cumsum([0, *sizes])[:-1]
    bundles = pd.Series(firsts).groupby(firsts * len(names) // limits.SLICE_CELLS).indices.values()
    return [_RowGroups(supply, (file,), int(firsts[groups[0]]), groups.tolist()) for groups in bundles]


def _cut_wide(file: Listed, supply: Supply, spec: DataSpec, names: list[str], rows: int) -> list[Slice]:
    """By columns. Each slice has the stamps, and the first has the inputs too."""
    ends = _RowGroups(supply, (file,), 0, columns=[*names[:20], *names[-20:]])
    found = outline(next(ends.tables(limits.SLICE_CELLS // _LOOK_SHARE)), spec)
    stored = dict(zip(column_names(names), names, strict=True))
    titles = Table(file.name, dict.fromkeys(stored, np.zeros(0)), np.zeros(0))
    shared = [stored[name] for name in (*found.time.names, series_label(found, spec)) if name in stored]
    inputs = []
    for name in supply.inputs:
        with suppress(NoDataError):
            inputs.append(stored[find_column(titles, spec.inputs[name].column or name)])
    is_named = bool(spec.column) and "*" not in spec.column
    load = [stored[find_column(titles, name)] for name in spec.column] if is_named else names
    load = [name for name in load if name not in (*shared, *inputs)]
    width, slices = max(2, limits.SLICE_CELLS // _LOOK_SHARE * 3 // rows), list[Slice]()
    for at in range(0, len(load), width):
        own = replace(supply, layout=spec.replace(column=load[at : at + width])) if is_named else supply
        slices.append(
            _RowGroups(own, (file,), 0, columns=[*shared, *load[at : at + width], *inputs * (not at)])
        )
    return slices


def _with_naming(files: list[Listed], supply: Supply) -> Supply:
    """With what names the series of small files: a column of the largest, or else a part of their paths."""
    layout = supply.layout
    with suppress(InputError):
        for found in outlines(max(files, key=lambda file: file.size).read([]), layout, []):
            if label := series_label(found, layout):
                return replace(supply, label=label)
    if isinstance(layout, DataSpec) and (
        key := naming(layout, [f.name for f in files], lambda at: files[at].read([]))
    ):
        return replace(supply, layout=layout.replace(series_column=key))
    return supply


def _with_label(start: _Part) -> Supply:
    """With the series' column named, if the table's start shows one: a later slice may hold one series alone."""
    layout: Layout = start.supply.layout
    with suppress(InputError):
        table = next(start.tables(limits.SLICE_CELLS // _LOOK_SHARE))
        if layout.series_column is None and (label := series_label(outline(table, layout), layout)):
            return replace(start.supply, layout=layout.replace(series_column=label))
    return start.supply


def _blocks(stream: IO[bytes], size: int, name: str, total: int | None = None) -> Iterator[bytes]:
    """Whole lines, about `size` bytes at a time and `total` in all."""
    while total != 0 and (block := stream.read(total or size)):
        if not block.endswith(b"\n") and total is None:
            block += stream.readline(limits.LINE_BYTES)
            if not block.endswith(b"\n") and stream.read(1):
                raise InputError(
                    f"{name} has a line of over {limits.LINE_BYTES >> 20} MB. Save it again as CSV."
                )
        total = total and 0
        yield block


def _moved(by: int, line: re.Match[str]) -> str:
    return str(int(line[0]) + by)
