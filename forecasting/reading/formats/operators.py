"""Operators' plain tables, which are recognised by their header."""

import re

from forecasting.reading.formats import entsoe
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import Table
from forecasting.reading.tables.vocabulary import squeezed

_NEM = {"NSW1": "NSW", "QLD1": "QLD", "VIC1": "VIC", "SA1": "SA", "TAS1": "TAS"}

# The sign of an Etc zone is the opposite of its offset: Etc/GMT+5 is UTC-5.
FORMATS = (
    Format("IESO", "ontariodemand", ("date", "hour"), "Etc/GMT+5", "CA", "ON", "end"),
    Format("ISO New England", "sysload", ("date", "hour"), "Etc/GMT+5", "US", stamps="end", day_first=False),
    Format("AEMO", "totaldemand", ("settlementdate",), "Etc/GMT-10", "AU", None, "end", True, _NEM),
    Format("AEMO dashboard", "scheduleddemandmw", ("settlementdate",), "Etc/GMT-10", "AU", None, "end", True),
    Format("ERCOT", "ercot", ("hourend(ing)?",), "America/Chicago", "US", stamps="end", day_first=False),
    Format("IEX", "mcvmw", ("purchasebidmw", "sellbidmw"), "Asia/Kolkata", "IN", day_first=True),
    entsoe.EXPORT,
    Format(
        "EIA",
        "value",
        ("period", "respondent|subba"),
        None,
        "US",
        stamps="end",
        written_in="UTC",
        rows=("type", "D"),
    ),
    Format(
        "SPP",
        None,
        ("markethour", "csws", "okge"),
        "America/Chicago",
        "US",
        None,
        "end",
        False,
        written_in="UTC",
    ),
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


def recognise(table: Table) -> tuple[Format | None, str | None]:
    """The format that made this table or has its header, and its load column."""
    names = {squeezed(name): name for name in table.columns}

    def column(pattern: str) -> str | None:
        return next((names[key] for key in filter(re.compile(pattern).fullmatch, names)), None)

    for known in [table.format] if table.format else FORMATS:
        load = known.load and column(known.load)
        if table.format or ((load or not known.load) and all(map(column, known.header))):
            return known, load
    return None, None
