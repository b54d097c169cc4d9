"""Find the tables in a file, judging its kind by the content."""

import io
import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from forecasting.errors import InputError, suggest
from forecasting.reading.formats import entsoe, green_button, nem12
from forecasting.reading.sources.files import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables import documents
from forecasting.reading.tables.decode import decode
from forecasting.reading.tables.delimited import from_text
from forecasting.reading.tables.header import no_table, searches, under_header
from forecasting.reading.tables.nested import from_document
from forecasting.reading.tables.spellings import date_in, text_of
from forecasting.reading.tables.table import NoDataError, Table, check_cells, damaged, from_frame
from forecasting.wording import printable

# Each gives a file's tables, or None if the file is not its publisher's.
_OF_TEXT = (nem12.tables,)
_OF_XML = (entsoe.tables, green_button.tables)

_WORKBOOKS = (b"PK", b"\xd0\xcf\x11\xe0")
_EARLY_EXCEL = {b"\x09\x00\x04\x00": 2, b"\x09\x02\x06\x00": 3, b"\x09\x04\x06\x00": 4}
# With the comments that JSON does not allow, so that they are named as its fault.
_JSON = re.compile(r"""\s*(?:(?://|/\*|```).*\n\s*)*(\{\s*["}]|\[\s*[{\[\]])""")
_XML = re.compile(r"\s*<(\?xml|!|[\w:.-]+(\s|/?>\s*<))")
_PAGE = re.compile(
    r"\s*%PDF|(?s:.*?)<(!doctype html|html|table[\s>]+<?(tr|thead|tbody|border)|\?mso-application)", re.I
)
_DECLARED = re.compile(
    rb"""\s*<\?xml[^>]{0,60}encoding=["'](iso-8859-(?:[1-9]|1[013-6])|windows-125[0-8])["']""", re.I
)


def find_tables(file: File, layout: Layout) -> list[Table]:
    """The table of a file, or one for each sheet, list of records or step that it has."""
    if file.damage:
        raise InputError(file.damage)
    if file.content.startswith(b"PAR1"):
        return [_from_parquet(file)]
    if file.content.startswith(_WORKBOOKS) and b"\0" in file.content[:64]:
        return _from_workbook(file, layout)
    if version := _EARLY_EXCEL.get(file.content[:4]):
        raise InputError(
            f"{file.name} is an Excel {version} file, which is too old to read. Save it as xlsx or CSV."
        )
    declared = _DECLARED.match(file.content)
    text, guessed = decode(
        file.content, file.name, layout.encoding, declared[1].decode() if declared else None
    )
    notes = (f"Names were read as {guessed} text; if they look wrong, set data.encoding.",) if guessed else ()
    return [replace(table, notes=table.notes + notes) for table in _from_text(text, file, layout)]


def _from_text(text: str, file: File, layout: Layout) -> list[Table]:
    start = text[:2000]
    if start.lstrip().startswith(("<", "%PDF")) and _PAGE.match(start):
        raise NoDataError(
            f"{file.name} is a web page, a PDF or a spreadsheet's XML. Save its table as CSV or xlsx."
        )
    if not _JSON.match(start) and not _XML.match(start):
        return next(filter(None, (read(text, file) for read in _OF_TEXT)), None) or [
            from_text(text, file, layout)
        ]
    try:
        documents.check_size(text, file.name)
        if _JSON.match(start):
            return from_document(documents.json_values(text, file.name), file, layout.sheet)
        root = documents.xml_root(text, file.name)
    except InputError as error:
        # Settings and the like may lie in a folder of data, in dialects that only their own programs read.
        if file.optional and not date_in(start) and not re.search(r"1\d{9}", start):
            raise NoDataError(str(error)) from None
        raise
    found = next(filter(None, (read(root, file) for read in _OF_XML)), None)
    return found or from_document([(1, documents.xml_value(root))], file, layout.sheet)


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
        if start := next(filter(None, (search(rows[:look]) for look, search in searches(layout))), None):
            tables.append(
                under_header(name, rows, start, list(np.array(rows[start[1] :], dtype=object).T), None)
            )
    if not tables:
        raise no_table(file.name, sum(any(map(text_of, row)) for rows in sheets.values() for row in rows))
    return [replace(table, optional=file.optional or len(tables) > 1) for table in tables]
