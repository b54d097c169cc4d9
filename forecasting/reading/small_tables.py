"""Reading a small table that people keep by hand, such as a list of ratings, as rows of text.

The load's readers find a table by its times and its numbers. Such a table may have neither, and is found by the titles
in its header. `DataSpec` is the study's ``[data]`` settings, which say where else a file may lie and how it is encoded.
"""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from forecasting.errors import InputError
from forecasting.reading.formats.find import (
    PARQUET_SIGNATURE,
    find_tables,
    is_document,
    is_workbook,
    load_sheets,
)
from forecasting.reading.sources.content import File
from forecasting.reading.sources.files import locate_near_sources, read_files
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables.cell_text import cell_to_name
from forecasting.reading.tables.decode import decode_text
from forecasting.reading.tables.table import EmptyTableError, Table

Rows = Iterator[tuple[str, list[str]]]
"""Each row's place, such as ``events.csv, line 5``, and its cells. The header is among the rows."""
_AMBIGUOUS_NUMBER = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
"""A number such as 1,200, whose comma may separate thousands or decimals."""


class SmallFile(NamedTuple):
    """A file's `name`, and each way to read it as `Rows`: by sheet, by list of records, or by separator."""

    name: str
    readings: Iterable[Rows]


def read_small_files(path: str, spec: DataSpec) -> Iterator[SmallFile]:
    """Yield the files at `path`, which may be a glob or a folder, and may lie beside the load."""
    for file in read_files([locate_near_sources(path, spec.source)], pattern=None, skip_reasons=[]):
        yield SmallFile(file.name, _split_into_rows(file, spec.encoding))


def iter_table_rows(table: Table) -> Rows:
    """Yield the names of a table's columns as its header, and then its rows."""
    yield table.name, list(table.columns)
    for row in range(len(table.line_numbers)):
        yield table.locate_row(row), [cell_to_name(cells[row]) for cells in table.columns.values()]


def parse_lone_number(text: str) -> float:
    """Parse a finite number, which may have a decimal comma, or return NaN. Raises `ValueError` if it is ambiguous."""
    text = text.replace("\N{MINUS SIGN}", "-")
    if _AMBIGUOUS_NUMBER.fullmatch(text):
        raise ValueError(f"the comma in {text!r} may mark thousands or decimals. Write it like 1200 or 1.2.")
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return math.nan
    return number if math.isfinite(number) else math.nan


def _split_into_rows(file: File, encoding: str | None) -> Iterator[Rows]:
    if file.damage:
        raise InputError(file.damage)
    if is_workbook(file):
        for sheet in load_sheets(file, wanted_sheet=None).values():
            yield (
                (f"{file.name}, line {line}", list(map(cell_to_name, row)))
                for line, row in enumerate(sheet, 1)
            )
        return

    is_parquet = file.content.startswith(PARQUET_SIGNATURE)
    text = "" if is_parquet else decode_text(file.content, file.name, encoding)[0]
    if text.strip() == "[]":
        raise EmptyTableError(f"{file.name} has no rows. Check that it is the right one.")
    if is_parquet or is_document(text):
        yield from map(iter_table_rows, find_tables(file, Layout(encoding=encoding)))
    else:
        yield from (_split_text(text, separator, file.name) for separator in ",;\t|")


def _split_text(text: str, separator: str, file_name: str) -> Rows:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, strict=True)
    has_separator = False
    last_line = 0
    try:
        for row in reader:
            has_separator |= len(row) > 1
            last_line = reader.line_num
            yield f"{file_name}, line {last_line}", row
    except csv.Error as error:
        if has_separator:  # Otherwise the text is meant to be split at another one.
            raise InputError(
                f"{file_name}, line {last_line + 1}: {error}. Check that each quote is closed at the end of its cell."
            ) from None
