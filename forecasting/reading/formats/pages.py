"""Replies of a web service that hold only one *page* of the rows that were asked for, as those of the EIA's API may."""

from collections.abc import Sequence
from typing import Any

from forecasting.errors import InputError
from forecasting.reading.tables.table import Page

_MAX_TOTAL_DRIFT = 0.01
"""Pages count as those of one request if their totals differ by at most this share, as rows arrive between them."""


def find_pages(document: Any, file_name: str) -> tuple[Page, ...]:
    """Return the page that a JSON `document` is, or nothing unless it says that more rows exist than it has."""
    response = document.get("response") if isinstance(document, dict) else None
    if not isinstance(response, dict) or not isinstance(response.get("data"), list):
        return ()
    total = str(response.get("total"))
    if not total.isdecimal() or int(total) <= len(response["data"]):
        return ()
    return (Page(file_name, len(response["data"]), int(total), str(response["data"][:1])),)


def require_all_pages(pages: Sequence[Page]) -> None:
    """Raise `InputError` unless the `pages` of each request together have all its rows."""
    for page in {page.total_count: page for page in pages}.values():
        siblings = [
            other for other in pages if abs(other.total_count / page.total_count - 1) <= _MAX_TOTAL_DRIFT
        ]
        row_count = sum(
            {other.first_row: other.row_count for other in siblings}.values()
        )  # A page may be there twice.
        if row_count < min(other.total_count for other in siblings):
            raise InputError(
                f"{page.file_name} is one page of a reply with {page.total_count:,} rows in total, of which only "
                f"{row_count:,} are given. Fetch the other pages, with the parameter offset, and give all the files."
            )
