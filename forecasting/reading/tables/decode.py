"""From bytes to text."""

import codecs
import io
import re

from forecasting.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gb18030", "cp949"]


def decode(
    content: bytes, name: str, encoding: str | None = None, declared: str | None = None
) -> tuple[str, str | None]:
    """The text with plain line ends, and the code page if that had to be guessed.

    What a file has `declared` counts only if it is not UTF-8, since editors save it anew and leave those words.
    """
    known = encoding or next((e for mark, e in _MARKS if content.startswith(mark)), None) or _wide(content)
    guessed = None
    try:
        text = content.decode(known or "utf-8")
    except UnicodeError as error:
        if known:
            raise InputError(
                f"{name} is cut short or is not {known} text ({error}). Save it again as UTF-8, "
                "or set data.encoding."
            ) from None
        _refuse_binary(content[:4096].decode("latin-1"), name)
        try:
            text = content.decode(declared or "ascii")
        except (UnicodeError, LookupError):
            guessed = _code_page(content)
            text = content.decode(guessed, errors="replace")
    _refuse_binary(text[:4096], name)
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"{name}, line {line}: the file is cut short or damaged here. Get or save it again.")
    if "\r" in text:
        text = io.IncrementalNewlineDecoder(None, translate=True).decode(text, final=True)
    return text.replace("\ufeff", "").replace("\u200b", "").removeprefix("ï»¿").rstrip("\x1a"), guessed


def _refuse_binary(start: str, name: str) -> None:
    if len(_CONTROL.findall(start)) > len(start) // 100:
        raise InputError(
            f"{name} is a binary file of an unknown kind. Give CSV, xlsx, xls, Parquet, JSON or XML."
        )


def _wide(content: bytes) -> str | None:
    """UTF-16 without a mark shows as a zero in every other byte."""
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.3 * len(start) and min(even, odd) < 0.05 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(content: bytes) -> str:
    mixed = content[:200_000].decode("utf-8", errors="replace")
    if 3 * mixed.count("\ufffd") < len(mixed) - len(mixed.encode("ascii", errors="ignore")):
        return "utf-8"  # With a stray byte.
    # A table has too few words for statistics to tell Western code pages apart, so a few accented
    # letters among plain ones are taken for Windows'.
    words = b"\n".join([line for line in content[:200_000].splitlines() if not line.isascii()][:50])
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
