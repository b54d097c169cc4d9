"""Formats counts, lists and users' text for messages."""

from collections.abc import Iterable

from forecasting.files import redact


def format_count(count: int, singular: str, plural: str | None = None) -> str:
    """Write a count with its noun, as in ``1 fit`` or ``1,200 fits``. The default `plural` adds an s."""
    if count == 1:
        return f"{count:,} {singular}"
    return f"{count:,} {plural or singular + 's'}"


def format_list(names: Iterable[str], max_items: int = 6) -> str:
    """Join names as ``a, b and c``. A list of more than `max_items` names ends as in ``a, b and 9 more``.

    The count takes the last of the `max_items` places, so it is never "1 more". No names give an empty text.
    """
    items = list(names)
    if len(items) > max_items:
        shown = items[: max_items - 1]
        items = [*shown, f"{len(items) - len(shown):,} more"]
    all_but_last = ", ".join(items[:-1])
    last = items[-1] if items else ""
    return " and ".join(part for part in (all_but_last, last) if part)


def make_printable(text: object) -> str:
    """Make a user's text safe for a terminal: remove credentials, and escape line breaks and control characters."""
    return "".join(map(_escape_if_unprintable, redact(str(text))))


def _escape_if_unprintable(character: str) -> str:
    """Return a printable character as it is, and any other as Python would escape it in a string."""
    return character if character.isprintable() else character.encode("unicode_escape").decode()


def format_quoted_list(names: Iterable[str], max_items: int = 20) -> str:
    """Join up to `max_items` names in quotes with commas, and say how many more there are."""
    quoted_names = [repr(name) for name in names]
    text = ", ".join(quoted_names[:max_items])
    if len(quoted_names) > max_items:
        text += f" and {len(quoted_names) - max_items} more"
    return text


def format_cpu_time(seconds: float) -> str:
    """Write a duration in seconds, or from two minutes on in minutes."""
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
