"""Lay out paragraphs and tables for a terminal, in lines of `LINE_WIDTH` characters.

Users' text, such as a series' name, may be among them. So `wrap_paragraph` and `align_table` pass all text through
`make_printable`, which removes the credentials from URLs, and writes control characters and line breaks as escapes.
"""

import textwrap
from collections.abc import Iterable

import pandas as pd

from forecasting.wording import make_printable

LINE_WIDTH = 100
"""The width is fixed, and not that of the real terminal, so the output is the same in a log or a pipe."""


def wrap_paragraph(text: str, indent: str = "") -> str:
    """Break `text` into lines of at most `LINE_WIDTH`. Each line but the first starts with `indent`.

    No line breaks at a hyphen, so dates and models' names stay whole.
    """
    return textwrap.fill(make_printable(text), LINE_WIDTH, subsequent_indent=indent, break_on_hyphens=False)


def format_bullets(sentences: Iterable[str]) -> str:
    """Return `sentences` as a list, each after a dash."""
    return "\n".join(wrap_paragraph(f"- {sentence}", "  ") for sentence in sentences)


def align_table(cells: pd.DataFrame) -> str:
    """Lay out a frame of strings as a table, with its index on the left.

    The columns are aligned to the right, two spaces apart, or one if the table would otherwise exceed `LINE_WIDTH`.
    Columns that still don't fit go into a further block below, which repeats the index.
    """
    row_names = [make_printable(name) for name in (cells.index.name or "", *cells.index)]
    columns = [[make_printable(cell) for cell in (heading, *column)] for heading, column in cells.items()]
    name_width = max(map(len, row_names))
    widths = [max(map(len, column)) for column in columns]
    fits_with_double_spaces = name_width + sum(widths) + 2 * len(widths) <= LINE_WIDTH
    spacing = 2 if fits_with_double_spaces else 1

    blocks: list[list[str]] = []  # The lines of each block.
    for column, width in zip(columns, widths, strict=True):
        # All the lines of a block are equally long, so its first line gives its width.
        if not blocks or len(blocks[-1][0]) + spacing + width > LINE_WIDTH:
            blocks.append([name.ljust(name_width) for name in row_names])
        blocks[-1] = [
            line + cell.rjust(spacing + width) for line, cell in zip(blocks[-1], column, strict=True)
        ]
    return "\n\n".join("\n".join(line.rstrip() for line in lines) for lines in blocks)


def join_lines(*lines: str) -> str:
    """Join those of `lines` that are not empty."""
    return "\n".join(line for line in lines if line)


def join_paragraphs(*paragraphs: str) -> str:
    """Join those of `paragraphs` that are not empty, with a blank line between them."""
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)
