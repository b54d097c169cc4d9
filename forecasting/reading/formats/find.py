"""The entry to all file readers: it tells a file's kind from its content, never its name, and returns its tables.

A `Table` is named columns of raw cells, whose meaning later steps work out. The `layout` holds the user's settings for
reading, such as ``encoding`` and ``sheet``. A file or table is *optional* if the user did not name it, as when it was
only found in a folder. The caller skips an optional file that raises `NoDataError`, but not one that raises any other
`InputError`, so that no damaged data goes unnoticed.
"""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from forecasting.errors import InputError, suggest
from forecasting.reading.formats import entsoe, green_button, nem12
from forecasting.reading.formats.pages import find_pages
from forecasting.reading.sources.content import File
from forecasting.reading.spec import Layout
from forecasting.reading.tables import documents
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.date_text import find_date_in_title
from forecasting.reading.tables.decode import decode_text
from forecasting.reading.tables.delimited import parse_delimited
from forecasting.reading.tables.header import TableStart, build_table, list_start_searches, no_table_error
from forecasting.reading.tables.nested import find_document_tables
from forecasting.reading.tables.table import (
    NoDataError,
    Table,
    check_cell_count,
    damaged_file_error,
    table_from_frame,
)
from forecasting.wording import make_printable

# The readers of publishers' formats. Each returns a file's tables, or None if the file is not in its format.
# NEM12 is Australia's format for meters, Green Button is North America's, and ENTSO-E publishes Europe's grid data.
_TEXT_READERS = (nem12.read_tables,)
_XML_READERS = (entsoe.read_tables, green_button.read_tables)

PARQUET_SIGNATURE = b"PAR1"
_WORKBOOK_SIGNATURES = (b"PK", b"\xd0\xcf\x11\xe0")
"""The first bytes of a zip file, such as xlsx, and of the container that xls uses."""
_OLD_EXCEL_VERSION_BY_SIGNATURE = {b"\x09\x00\x04\x00": 2, b"\x09\x02\x06\x00": 3, b"\x09\x04\x06\x00": 4}
"""The first bytes of the Excel formats that the workbook reader does not know."""

_PREVIEW_CHARS = 2000
"""The kind of a text is told from so many characters at its start."""
_JSON_START = re.compile(
    r"\s*(?:(?://|/\*|```).*\n\s*)*"  # Any lines that start with //, /* or ```.
    r'(\{\s*["}]'  # Then an object, which starts {" or {}.
    r"|\[\s*[{\[\]])"  # Or a list, which starts [{, [[ or [].
)
"""The start of a JSON object or a list of records.

Comments and Markdown code fences may come first. They are not valid JSON, but such a file should get the JSON parser's
error rather than be tried as CSV.
"""
_XML_START = re.compile(r"\s*<(\?xml|!|[\w:.-]+(\s|/?>\s*<))")
"""The start of XML: ``<?xml``, ``<!--``, ``<feed id=`` or ``<feed><entry``, but not a CSV header ``<DATE>,<MW>``."""
_UNREADABLE_PAGE = re.compile(
    r"\s*%PDF"  # A PDF.
    r"|(?s:.*?)<("  # Or, anywhere, one of these tags:
    r"!doctype html|html"  # a web page;
    r"|table[\s>]+<?(tr|thead|tbody|border)"  # a bare HTML table, such as <table><tr> or <table border=1>;
    r"|\?mso-application)",  # the XML that Microsoft Office saves.
    re.I,
)
_EDIFACT_START = re.compile(r"\s*(UNA.{6}\s*)?UN[BH]\+")
"""The start of a message in the format in which European utilities exchange readings."""
_DECLARED_ENCODING = re.compile(
    rb"""\s*<\?xml[^>]{0,60}encoding=["'](iso-8859-(?:[1-9]|1[013-6])|windows-125[0-8])["']""", re.I
)
"""An XML declaration that names a code page from ISO-8859-1 to -16 (there is no 12) or Windows-1250 to -1258."""
_UNIX_TIME = re.compile(r"1\d{9}")
"""Ten digits that could be a time from 2001 to 2033, in seconds since 1970."""


def find_tables(file: File, layout: Layout) -> list[Table]:
    """Return a file's table, or one table for each sheet, list of records or length of interval that it has.

    Raises `NoDataError` if the file is sound but holds no table, and `InputError` if it is damaged or unreadable.
    """
    if file.damage:  # This is the error message for a file that could not be unpacked.
        raise InputError(file.damage)
    if file.content.startswith(PARQUET_SIGNATURE):
        return [_read_parquet(file)]
    if is_workbook(file):
        return _read_workbook(file, layout)
    old_excel_version = _OLD_EXCEL_VERSION_BY_SIGNATURE.get(file.content[:4])
    if old_excel_version:
        raise InputError(
            f"{file.name} is an Excel {old_excel_version} file, which is too old to read. Save it as xlsx or CSV."
        )

    declaration = _DECLARED_ENCODING.match(file.content)
    declared_encoding = declaration[1].decode() if declaration else None
    text, guessed_code_page = decode_text(file.content, file.name, layout.encoding, declared_encoding)
    tables = _read_text(text, file, layout)
    if not guessed_code_page:
        return tables
    note = f"Names were read as {guessed_code_page} text; if they look wrong, set data.encoding."
    return [replace(table, notes=(*table.notes, note)) for table in tables]


def is_workbook(file: File) -> bool:
    """Return whether `file` is a spreadsheet's workbook, such as xlsx."""
    # Text may start with "PK" too, but only a workbook has a zero byte near its start. Other zip files were unpacked.
    return file.content.startswith(_WORKBOOK_SIGNATURES) and b"\0" in file.content[:64]


def is_document(text: str) -> bool:
    """Return whether `text` starts as JSON or XML does."""
    preview = text[:_PREVIEW_CHARS]
    return bool(_JSON_START.match(preview) or _XML_START.match(preview))


def _read_text(text: str, file: File, layout: Layout) -> list[Table]:
    """Return the tables in text, which may be JSON, XML, a publisher's format or delimited."""
    preview = text[:_PREVIEW_CHARS]
    if preview.lstrip().startswith(("<", "%PDF")) and _UNREADABLE_PAGE.match(preview):
        raise NoDataError(
            f"{file.name} is a web page, a PDF or a spreadsheet's XML. Save its table as CSV or xlsx."
        )
    if _EDIFACT_START.match(preview):
        raise NoDataError(
            f"{file.name} is an EDIFACT message, such as MSCONS, which can't be read. Export it as CSV."
        )
    if is_document(text):
        return _read_document(text, file, layout)
    for read_tables in _TEXT_READERS:
        tables = read_tables(text, file)
        if tables:
            return tables
    return [parse_delimited(text, file, layout)]


def _read_document(text: str, file: File, layout: Layout) -> list[Table]:
    """Return the tables in JSON or XML."""
    preview = text[:_PREVIEW_CHARS]
    try:
        documents.check_document_size(text, file.name)
        if _JSON_START.match(preview):
            values = list(documents.parse_json(text, file.name))
            first_table, *other_tables = find_document_tables(values, file, layout)
            pages = tuple(page for _, value in values for page in find_pages(value, file.name))
            return [replace(first_table, pages=pages), *other_tables]
        root = documents.parse_xml(text, file.name)
    except InputError as error:
        # A folder of data may also hold other programs' settings, which need not be valid JSON or XML. So an optional
        # document that can't be parsed is skipped, unless its start shows a time and so suggests damaged data.
        if file.is_optional and not find_date_in_title(preview) and not _UNIX_TIME.search(preview):
            raise NoDataError(str(error)) from None
        raise

    for read_tables in _XML_READERS:
        tables = read_tables(root, file)
        if tables:
            return tables
    # Any other XML is searched for records as if it were JSON, with a single top-level value that starts on line 1.
    return find_document_tables([(1, documents.xml_to_json_value(root))], file, layout)


def _read_parquet(file: File) -> Table:
    """Read a whole Parquet file, once its footer has shown that it has no more cells than a table may."""
    import pyarrow.parquet as pq

    try:
        parquet = pq.ParquetFile(pa.BufferReader(file.content))
        check_cell_count(parquet.metadata.num_rows * parquet.metadata.num_columns, file.name)
        frame = parquet.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise damaged_file_error(file.name, "Parquet file", error) from None
    return table_from_frame(frame, file.name, file.is_optional)


def _read_workbook(file: File, layout: Layout) -> list[Table]:
    """Return a table for each sheet that has one. If there are several, each is optional, as not all need be load.

    `build_table` names the columns after the header row, and keeps the rows above it as the table's titles.
    """
    rows_by_sheet = load_sheets(file, layout.sheet)
    tables = []
    for sheet, rows in rows_by_sheet.items():
        start = _find_table_start(rows, layout)
        if start:
            name = f"{file.name}, sheet {sheet!r}" if len(rows_by_sheet) > 1 else file.name
            columns = list(np.array(rows[start.first_data_row :], dtype=object).T)
            tables.append(build_table(name, rows, start, columns, separator=None))
    if not tables:
        lines = (" ".join(map(cell_to_text, row)) for rows in rows_by_sheet.values() for row in rows)
        raise no_table_error(file.name, [line for line in lines if line.strip()])
    return [replace(table, is_optional=file.is_optional or len(tables) > 1) for table in tables]


def load_sheets(file: File, wanted_sheet: str | None) -> dict[str, list[list[Any]]]:
    """Return the rows of the wanted sheet or of all. Empty rows stay, so that row numbers are the spreadsheet's."""
    from python_calamine import CalamineWorkbook

    try:
        workbook = CalamineWorkbook.from_filelike(io.BytesIO(file.content))
        rows_by_sheet = {
            name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in workbook.sheet_names
            if wanted_sheet in (None, name)
        }
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the reader's Rust code is no `Exception`.
        raise damaged_file_error(file.name, "workbook", error) from None
    if wanted_sheet and not rows_by_sheet:
        hint = suggest(wanted_sheet, map(make_printable, workbook.sheet_names))
        raise InputError(f"{file.name} has no sheet {wanted_sheet!r}. {hint}")
    return rows_by_sheet


def _find_table_start(rows: list[list[Any]], layout: Layout) -> TableStart | None:
    """Return the positions of a sheet's header and first row of data, below any titles, or None if it has no table.

    Each search looks at the top rows for one sign of data, such as a run of dates. The surest search comes first.
    """
    for search in list_start_searches(layout):
        start = search.find_start(rows[: search.row_count])
        if start:
            return start
    return None
