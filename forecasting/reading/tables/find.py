"""Find the table in a text file, a workbook or a Parquet file, judging the kind by the content."""

import io
from dataclasses import replace

import numpy as np
import pyarrow as pa

from forecasting.errors import InputError, suggest
from forecasting.reading.sources.files import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables.decode import decode
from forecasting.reading.tables.delimited import from_text
from forecasting.reading.tables.header import LOOKS, dated_start, named_start, no_table, under_header
from forecasting.reading.tables.spellings import text_of
from forecasting.reading.tables.table import Table, check_cells, damaged, from_frame
from forecasting.wording import printable

_WORKBOOKS = (b"PK", b"\xd0\xcf\x11\xe0")


def find_tables(file: File, layout: Layout) -> list[Table]:
    """The table of a file, or one for each sheet of a workbook that has one."""
    if file.damage:
        raise InputError(file.damage)
    if file.content.startswith(b"PAR1"):
        return [_from_parquet(file)]
    if file.content.startswith(_WORKBOOKS) and b"\0" in file.content[:64]:
        return _from_workbook(file, layout)
    text, guessed = decode(file.content, file.name, layout.encoding)
    table = from_text(text, file, layout)
    notes = (f"Names were read as {guessed} text; if they look wrong, set data.encoding.",) if guessed else ()
    return [replace(table, notes=notes)]


def _from_parquet(file: File) -> Table:
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.BufferReader(file.content))
        check_cells(parquet.metadata.num_rows * parquet.metadata.num_columns, file.name)
        frame = parquet.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise damaged(file.name, "Parquet file", error) from None
    return from_frame(frame, file.name, file.optional)


def _from_workbook(file: File, layout: Layout) -> list[Table]:
    from python_calamine import CalamineWorkbook

    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(file.content))
        names = [name for name in book.sheet_names if layout.sheet in (None, name)]
        sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the reader's Rust code is no `Exception`.
        raise damaged(file.name, "workbook", error) from None
    if layout.sheet and not sheets:
        raise InputError(
            f"{file.name} has no sheet {layout.sheet!r}. "
            f"{suggest(layout.sheet, map(printable, book.sheet_names))}"
        )
    tables = []
    for sheet, rows in sheets.items():
        name = f"{file.name}, sheet {sheet!r}" if len(sheets) > 1 else file.name
        start = dated_start(rows[: LOOKS[-1]], 1) or named_start(rows[: LOOKS[-1]], layout)
        if start:
            header, first = start
            cells = np.array(rows[first:], dtype=object)
            tables.append(under_header(name, rows[header] if header >= 0 else (), list(cells.T), first, None))
    if not tables:
        raise no_table(file.name, sum(any(map(text_of, row)) for rows in sheets.values() for row in rows))
    return [replace(table, optional=file.optional or len(tables) > 1) for table in tables]
