"""What is known of a publisher's files beyond their cells."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal


@dataclass(frozen=True)
class Format:
    """One publisher's file. Its patterns meet names in lower case without spaces or punctuation.

    Attributes
    ----------
    load : str, optional
        A pattern for the load's column.
    header : tuple of str
        Patterns for the other columns by which the format is recognised.
    timezone, written_in : str, optional
        The market's clock, and that of the stamps where it is another.
    day_first : bool, optional
        Used only when the file's dates can't tell.
    regions : mapping of str to str
        The holiday region of each series.
    area : callable, optional
        Tells the country from the name of a series or its column.
    rows : (str, str), optional
        A column, and the text in it that marks load among rows of other quantities.
    """

    name: str
    load: str | None = None
    header: tuple[str, ...] = ()
    timezone: str | None = None
    country: str | None = None
    region: str | None = None
    stamps: Literal["start", "end"] | None = None
    day_first: bool | None = None
    regions: Mapping[str, str] = field(default_factory=dict)
    written_in: str | None = None
    area: Callable[[str], str | None] | None = None
    rows: tuple[str, str] | None = None
