"""Counts, lists and users' text in messages."""

from collections.abc import Iterable

from forecasting.files import redact


def counted(count: int, one: str, many: str | None = None) -> str:
    """``1 fit`` or ``1,200 fits``."""
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def listed(names: Iterable[str], most: int = 6) -> str:
    """``a, b and c``, cut short after `most` names."""
    items = list(names)
    if len(items) > most:
        items = [*items[: most - 1], f"{len(items) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def printable(text: object) -> str:
    """Users' text on one line, without credentials, and with control characters spelled out for a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in redact(str(text)))


def quoted(names: Iterable[str], most: int = 20) -> str:
    """Names in quotes, as many as a message has room for."""
    shown = [repr(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")
