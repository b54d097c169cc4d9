"""From bytes to text."""

import io
from itertools import islice

from forecasting.errors import InputError

# One code page for each script, since a table has too few words to tell apart two of the same letters.
_CODE_PAGES = ["cp1252", "cp1251", "cp1253", "cp932", "cp949", "gb18030"]
_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", *_CODE_PAGES]


def decode(content: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """Return the text of the file `name` with plain line ends, and the code page if one had to be guessed."""
    chosen = encoding or _guess(content)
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
    return text, chosen if not encoding and chosen in _CODE_PAGES else None


def _guess(content: bytes) -> str | None:
    """Ask chardet. It is not shown the lines of plain ASCII, since their digits would drown the few words."""
    import chardet

    lines = (line for line in io.BytesIO(content) if not line.isascii() or 0 in line)
    sample = b"".join(islice(lines, 1000))[:2000]
    return chardet.detect(sample, include_encodings=_ENCODINGS, compat_names=False)["encoding"]
