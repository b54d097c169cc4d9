"""Operators' formats: what their files don't say about themselves."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

from forecasting.reading.tables.vocabulary import squeezed


@dataclass(frozen=True)
class Format:
    """One operator's file.

    Attributes
    ----------
    load : str
        A pattern for the load's column. Like those in `header`, it meets names in lower case without spaces
        or punctuation.
    header : tuple of str
        Patterns for the other columns by which the format is recognised.
    timezone : str, optional
        The clock of its stamps.
    day_first : bool, optional
        Used only when the file's dates can't tell.
    regions : mapping of str to str
        The holiday region of each series.
    """

    name: str
    load: str
    header: tuple[str, ...]
    timezone: str | None
    country: str | None = None
    region: str | None = None
    stamps: Literal["start", "end"] | None = None
    day_first: bool | None = None
    regions: Mapping[str, str] = field(default_factory=dict)


_NEM = {"NSW1": "NSW", "QLD1": "QLD", "VIC1": "VIC", "SA1": "SA", "TAS1": "TAS"}

# The sign of an Etc zone is the opposite of its offset: Etc/GMT+5 is UTC-5.
FORMATS = (
    Format("IESO", "ontariodemand", ("date", "hour"), "Etc/GMT+5", "CA", "ON", "end"),
    Format("ISO New England", "sysload", ("date", "hour"), "Etc/GMT+5", "US", stamps="end", day_first=False),
    Format("AEMO", "totaldemand", ("settlementdate",), "Etc/GMT-10", "AU", None, "end", True, _NEM),
    Format("AEMO dashboard", "scheduleddemandmw", ("settlementdate",), "Etc/GMT-10", "AU", None, "end", True),
    Format("ERCOT", "ercot", ("hourend(ing)?",), "America/Chicago", "US", stamps="end", day_first=False),
    Format("IEX", "mcvmw", ("purchasebidmw", "sellbidmw"), "Asia/Kolkata", "IN", day_first=True),
    Format("ENTSO-E", "actualtotalload.*", ("(time|mtu).*",), None, stamps="start", day_first=True),
    Format(
        "PJM",
        "(pjm[ew]|pjmload|aep|comed|dayton|deok|dom|duq|ekpc|fe|ni)mw",
        ("datetime",),
        "America/New_York",
        "US",
        stamps="end",
        day_first=False,
    ),
    Format(
        "National Grid",
        "nd",
        ("settlementdate", "settlementperiod"),
        "Europe/London",
        "GB",
        "ENG",
        None,
        True,
    ),
    Format("SMARD", "(gesamt)?netzlastmwh.*", ("datumvon|anfang",), "Europe/Berlin", "DE", day_first=True),
    Format(
        "NYISO",
        "(integrated)?load",
        ("timestamp", "timezone", "ptid"),
        "America/New_York",
        "US",
        day_first=False,
    ),
)


def recognise(columns: Iterable[str]) -> tuple[Format, str] | None:
    """The format that has this header, and its load column."""
    names = {squeezed(name): name for name in columns}
    for known in FORMATS:
        load = next((name for key, name in names.items() if re.fullmatch(known.load, key)), None)
        if load and all(any(re.fullmatch(pattern, key) for key in names) for pattern in known.header):
            area = re.search(r"(?:BZN|CTA|CTY)\|([A-Z]{2})(?![A-Z])|\(([A-Z]{2})\)$", load)
            return (replace(known, country=area[1] or area[2]) if area and not known.country else known), load
    return None
