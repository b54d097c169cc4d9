"""From bytes to text."""

import io
import re
from itertools import islice

from forecasting.errors import InputError

_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"]
# Only common code pages are tried, since a table has too few words to tell many apart. The first is the default.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "cp949", "gb18030", "cp1250", "cp850", "mac_roman"]
_TELLING_BYTES = re.compile(rb"[\x80-\xff]{2}|[\x81\x8d\x8f\x90\x9d]")
"""Two bytes in a row that are not ASCII, or one that the default code page lacks."""
_SAMPLE_LINES = 200
_SAMPLE_BYTES = 2000


def decode(
    content: bytes, name: str, encoding: str | None = None, declared: str | None = None
) -> tuple[str, str | None]:
    """Return the text of the file `name` with plain line ends, and the code page if one had to be guessed.

    A code page that the file has `declared` does not rule out Unicode, since an editor may have saved it anew.
    """
    chosen = encoding or _guess(content, [declared] if declared else _CODE_PAGES)
    if chosen is None:
        raise InputError(
            f"{name} is a binary file of an unknown kind. Give CSV, xlsx, xls, Parquet, JSON or XML."
        )
    try:
        text = io.TextIOWrapper(io.BytesIO(content), chosen, "strict" if encoding else "replace").read()
    except UnicodeError as error:
        raise InputError(
            f"{name} is cut short or is not {chosen} text ({error}). Save it again as UTF-8, or set data.encoding."
        ) from None
    if "\0" in text or text.endswith("\ufffd"):
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(f"{name}, line {line}: the file is cut short or damaged here. Get or save it again.")
    # Files that were joined or saved twice hold these marks, which belong to no cell.
    text = text.replace("\ufeff", "").replace("\u200b", "").removeprefix("ï»¿").rstrip("\x1a")
    is_guess = chosen in _CODE_PAGES and not (encoding or declared or content.isascii())
    return text, chosen if is_guess else None


def _guess(content: bytes, code_pages: list[str]) -> str | None:
    import chardet

    return chardet.detect(
        _sample(content),
        include_encodings=[*_UNICODE, *code_pages],
        empty_input_encoding=code_pages[0],
        no_match_encoding=code_pages[0],
        compat_names=False,
    )["encoding"]


def _sample(content: bytes) -> bytes:
    """Return the cells that tell encodings apart, for chardet to guess from.

    Shown whole rows or lone accents, chardet reads one Western name in ten as another script. Content with zero
    bytes, such as UTF-16, can't be cut into cells before it is decoded.
    """
    if 0 in content[:_SAMPLE_BYTES]:
        return content[:_SAMPLE_BYTES]
    lines = islice((line for line in io.BytesIO(content) if not line.isascii()), _SAMPLE_LINES)
    cells = dict.fromkeys(re.split(rb'[,;\t\r\n"<>]', b"".join(lines)))
    return b" ".join(cell for cell in cells if _TELLING_BYTES.search(cell))[:_SAMPLE_BYTES]
