"""Write text and tables as Markdown for a Prefect artifact, so that users' text is never read as markup."""

import re
from collections.abc import Iterable

import pandas as pd

from forecasting.wording import make_printable

_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*_\[\]|~#!$@]   # Formatting, images, formulae and e-mail addresses.
    | :(?=//)           # The colon of https://, which would start a link.
    | (?<=www)\.        # The dot of www., likewise.
    | ^[-+]             # A bullet at the start of the text.
    """,
    re.IGNORECASE | re.VERBOSE,
)
"""The characters that Markdown would read as formatting, or as part of a link."""


def markdown_table(cells: pd.DataFrame) -> str:
    """Format a frame of strings, whose index names its rows, as a Markdown table that is aligned to the right."""
    rows = [[cells.index.name or "model", *cells], *cells.itertuples()]
    header, *body = [f"| {' | '.join(map(escape_markdown, row))} |" for row in rows]
    alignment = "|:--|" + "--:|" * cells.shape[1]
    return "\n".join([header, alignment, *body])


def markdown_list(sentences: Iterable[str]) -> str:
    """Format `sentences` as a Markdown list with bullets."""
    return "\n".join(f"- {escape_markdown(sentence)}" for sentence in sentences)


def escape_markdown(text: object) -> str:
    """Escape `text`, so that Markdown shows it as it is, and makes no link or HTML of it."""
    without_html = make_printable(text).replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return _MARKDOWN_SYNTAX.sub(r"\\\g<0>", without_html)  # This puts a backslash before each match.
