"""NEM12, the meter data file of Australia's market: a 200 record names a channel, and a 300 record has a day of it."""

import csv
import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.sources.files import File
from forecasting.reading.tables.documents import check_size
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.numbers import parse_numbers
from forecasting.reading.tables.spellings import text_of
from forecasting.reading.tables.table import Cells, NoDataError, Table, coded
from forecasting.settings import DAY_MINUTES

_FORMAT = Format("NEM12", "energy", timezone="Etc/GMT-10", country="AU", stamps="start", day_first=True)
_START = re.compile(r"""^[ "']*200[ "']*([,;|\t])(?=.*[A-Za-z]).*\n[\s,;|"']*300[ "']*\1""", re.M)
_IN_WH = {"wh": 1.0, "kwh": 1e3, "mwh": 1e6}
_NULL = "N"


@dataclass
class _Days:
    """The 300 records of one length of interval."""

    names: list[str] = field(default_factory=list)
    dates: list[str] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)


def tables(text: str, file: File) -> list[Table] | None:
    """A table for each length of interval, or None if the text is not NEM12. Reactive energy is left out."""
    if not (start := _START.search(text[:5000])):
        return None
    check_size(text, file.name)
    by_step: dict[int, _Days] = {}
    units: dict[str, float] = {}
    passed: dict[str, None] = {}
    name, unit, step, count, is_open = "", None, 0, 0, False
    days: _Days | None = None
    for line, written in enumerate(text.split("\n"), 1):
        try:
            kind, *cells = next(csv.reader([written], delimiter=start[1], skipinitialspace=True)) or [""]
            kind = text_of(kind)
            if kind in ("100", "900"):
                is_open = kind == "100"
            elif kind == "200":
                name, unit, step = _channel([*map(text_of, cells)])
                count, days = DAY_MINUTES // step, None
            elif kind == "300" and unit is None:
                passed[name] = None
            elif kind == "300" and unit:
                days = by_step.setdefault(step, _Days())
                days.cells += _values(cells, count)
                days.names.append(name)
                days.dates.append(text_of(cells[0]))
                days.lines.append(line)
                days.scales.append(unit / units.setdefault(name, unit))
            elif kind == "400" and days and text_of(cells[2]).upper() == _NULL:
                for at in range(max(int(text_of(cells[0])), 1), min(int(text_of(cells[1])), count) + 1):
                    days.cells[at - 1 - count] = ""
            elif kind not in ("400", "500") and kind[:1].isdigit() and name and len(cells) > 4:
                raise ValueError
        except (ValueError, IndexError, csv.Error):
            raise InputError(
                f"{file.name}, line {line}: this is no sound NEM12 record"
                f"{f' for {count} intervals a day' * bool(count)}. Get the file again, or delete the line."
            ) from None
    if is_open:
        raise InputError(
            f"{file.name} is cut short: it lacks NEM12's closing record. Get it again or, if it is whole, add the "
            "line 900."
        )
    if not by_step:
        raise NoDataError(f"{file.name} has no channel in Wh, kWh or MWh. Ask for the meter's active energy.")
    notes = (
        (f"{len(passed):,} channel(s) of other units than energy are left out, such as {min(passed)!r}.",)
        if passed
        else ()
    )
    return [_table(days, step, file, start[1], notes) for step, days in by_step.items()]


def _channel(cells: list[str]) -> tuple[str, float | None, int]:
    """Its name, its unit in Wh if it is one of energy, and its step in minutes."""
    step = int(cells[7])
    if step < 1 or DAY_MINUTES % step:
        raise ValueError
    return f"{cells[0]} {cells[3] or cells[2]}".strip(), _IN_WH.get(cells[6].lower()), step


def _values(cells: list[str], count: int) -> list[str]:
    """The day's quality follows its values, and so shows that there are as many as the channel says."""
    quality = text_of(cells[count + 1]).upper()
    if quality[:1].isdigit() or text_of(cells[count])[:1].isalpha():
        raise ValueError
    return [""] * count if quality == _NULL else cells[1 : count + 1]


def _table(days: _Days, step: int, file: File, separator: str, notes: tuple[str, ...]) -> Table:
    count = DAY_MINUTES // step
    rows, slots = np.divmod(np.arange(len(days.cells)), count)
    lines = np.array(days.lines)[rows]
    written = Table(
        file.name, {"energy": np.array(days.cells, dtype=object)}, lines, separator=separator, counted="line"
    )
    # The standard's mark is the dot, but a spreadsheet may have saved commas.
    decimal = "," if any("," in cell for cell in days.cells[:5000]) else "."
    columns: dict[str, Cells] = {
        "date": coded(rows, days.dates),
        "start": pd.Categorical.from_codes(
            slots, [f"{at // 60}:{at % 60:02}" for at in range(0, DAY_MINUTES, step)]
        ),
        "meter": coded(rows, days.names),
        "energy": parse_numbers(written, "energy", decimal) * np.array(days.scales)[rows],
    }
    return Table(file.name, columns, lines, file.optional, notes=notes, counted="line", format=_FORMAT)
