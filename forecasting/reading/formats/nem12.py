"""NEM12, the CSV format for interval meter data in Australia's National Electricity Market.

Each line is a record, and its first cell is the record's type:

- 100 opens the file, and 900 closes it.
- 200 starts a channel. It gives the connection's id (the National Metering Identifier, or NMI), the channel's suffix,
  the unit, and the step (the length of an interval). A channel is one quantity of one meter, such as ``E1`` for import.
- 300 is one day of that channel: the date, a value for each interval, and a flag for their quality.
- 400 gives another quality to a range of that day's intervals.
- 500 has details of a service order, and is ignored.

`read_tables` turns such a file into rollcast's `Table` objects (named columns of cells, with each row's line number for
messages), with each channel as a series. Only *active* energy, in Wh, kWh or MWh, is load. Other channels, such as
reactive energy in kVArh, are left out. `cell_to_text` strips a cell of spaces and quotation marks.
"""

import csv
import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading.sources.content import File
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.documents import check_document_size
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.numbers import parse_numbers
from forecasting.reading.tables.table import Cells, NoDataError, Table, categorical_from_codes
from forecasting.settings import DAY_MINUTES
from forecasting.wording import format_count

_FORMAT = Format(
    name="NEM12",
    load_pattern="energy",
    timezone="Etc/GMT-10",
    country="AU",
    interval_label="start",
    day_first=True,
)
"""Tells later steps what the file leaves unsaid. The market keeps UTC+10, written ``Etc/GMT-10``, all year."""
_FIRST_RECORDS = re.compile(
    r"""^[ "']*200[ "']*"""  # A line that starts with 200, perhaps in quotation marks.
    r"([,;|\t])"  # The separator, which is captured. It is a comma, unless a spreadsheet saved the file.
    r"(?=.*[A-Za-z]).*\n"  # The rest of the line. It must hold a letter, unlike a table of plain numbers.
    r"""[\s,;|"']*"""  # Any empty rows.
    r"""300[ "']*\1""",  # A line that starts with 300 and the same separator.
    re.M,
)
"""The sign that a text is NEM12: a channel's record, and then a day's."""
_PREVIEW_CHARS = 5000
"""Those two records must lie within so many characters of the file's start."""
_PREVIEW_CELLS = 5000
"""So many values are searched for a decimal comma."""
_MAX_NOTE_CELLS = 4
"""An unknown line that starts with a digit is a damaged record if more cells than this follow. It is a heuristic."""
_WATT_HOURS_BY_UNIT = {"wh": 1.0, "kwh": 1e3, "mwh": 1e6}
_NULL_QUALITY = "N"
"""The flag for intervals that have no data, whatever number stands in their cells."""
_ESTIMATE_QUALITY = "E"
"""The flag of a forward estimate, which is a retailer's forecast and no reading."""
_SUBSTITUTE_QUALITIES = ("S", "F")
"""The flags of a substitute and of a final substitute, which stand for a reading that was lost."""
_UPDATE_TIME_CELL = 4
"""The time of a day's last update is this many cells after its last value."""


class _Channel(NamedTuple):
    """The content of a 200 record. `unit_watt_hours` is the size of its unit, or None if that is not active energy."""

    name: str
    unit_watt_hours: float | None
    step_minutes: int

    @property
    def intervals_per_day(self) -> int:
        return DAY_MINUTES // self.step_minutes


@dataclass
class _Days:
    """The 300 records of all channels with one step. Each list has an item for each record, except the last two.

    Attributes
    ----------
    scales
        The factor that brings the day's values into the first unit that its channel had. A later 200 record may give
        the same channel in another unit.
    update_times
        When each day's values were last changed, as text.
    cells, qualities
        The text of all values, day after day, and the first letter of the flag of each.
    """

    channel_names: list[str] = field(default_factory=list)
    dates: list[str] = field(default_factory=list)
    line_numbers: list[int] = field(default_factory=list)
    scales: list[float] = field(default_factory=list)
    update_times: list[str] = field(default_factory=list)
    cells: list[str] = field(default_factory=list)
    qualities: list[str] = field(default_factory=list)


class _RecordReader:
    """The state of reading a file's records in order. A record that is not valid raises `ValueError` or `IndexError`.

    Attributes
    ----------
    days_by_step
        The days that have been read, by their step in minutes.
    channel
        The channel of the latest 200 record.
    skipped_channels
        The names of the channels that have days but are not active energy. Days before any channel count as "".
    lacks_closing_record
        True from a 100 record until its 900 record.
    """

    def __init__(self) -> None:
        self.days_by_step: dict[int, _Days] = {}
        self.channel: _Channel | None = None
        self.skipped_channels: set[str] = set()
        self.lacks_closing_record = False
        self._first_unit_by_channel: dict[str, float] = {}
        self._channel_has_day = False

    def read_record(self, record_type: str, cells: list[str], line_number: int) -> None:
        """Take in one record. `cells` are those after its type."""
        if record_type in ("100", "900"):
            self.lacks_closing_record = record_type == "100"
        elif record_type == "200":
            self.channel = _parse_channel(cells)
            self._channel_has_day = False
        elif record_type == "300":
            self._add_day(cells, line_number)
        elif record_type == "400":
            self._apply_quality(cells)
        elif record_type != "500":
            # Titles and notes are ignored, but a long line of an unknown numeric type is a damaged record.
            is_in_channel = self.channel is not None and bool(self.channel.name)
            if is_in_channel and record_type[:1].isdigit() and len(cells) > _MAX_NOTE_CELLS:
                raise ValueError

    def _add_day(self, cells: list[str], line_number: int) -> None:
        """Add a 300 record to the days of its channel's step, unless the channel is not active energy."""
        channel = self.channel
        if channel is None or channel.unit_watt_hours is None:
            self.skipped_channels.add(channel.name if channel else "")
            return
        first_unit = self._first_unit_by_channel.setdefault(channel.name, channel.unit_watt_hours)
        days = self.days_by_step.setdefault(channel.step_minutes, _Days())
        count = channel.intervals_per_day
        days.cells += _extract_day_values(cells, count)
        days.qualities += [cell_to_text(cells[count + 1])[:1].upper()] * count
        days.update_times.append("".join(map(cell_to_text, cells[count + _UPDATE_TIME_CELL :][:1])))
        days.channel_names.append(channel.name)
        days.dates.append(cell_to_text(cells[0]))
        days.line_numbers.append(line_number)
        days.scales.append(channel.unit_watt_hours / first_unit)
        self._channel_has_day = True

    def _apply_quality(self, cells: list[str]) -> None:
        """Give the flag of a 400 record to its intervals of the latest day.

        The `cells` are the first interval, the last interval (both included, and counted from 1) and the flag.
        """
        if self.channel is None or not self._channel_has_day:
            return
        interval_count = self.channel.intervals_per_day
        first_interval = max(int(cell_to_text(cells[0])), 1)
        last_interval = min(int(cell_to_text(cells[1])), interval_count)
        qualities = self.days_by_step[self.channel.step_minutes].qualities
        day_start = len(qualities) - interval_count
        for interval in range(first_interval, last_interval + 1):
            qualities[day_start + interval - 1] = cell_to_text(cells[2])[:1].upper()


def read_tables(text: str, file: File) -> list[Table] | None:
    """Return a table for each length of interval, or None if the text is not NEM12.

    A table's columns are ``date``, ``start`` (the time of day), ``meter`` (the channel's name), ``energy`` and
    ``updated``. Raises `InputError` if the file is damaged, and `NoDataError` if no channel is active energy.
    """
    first_records = _FIRST_RECORDS.search(text[:_PREVIEW_CHARS])
    if not first_records:
        return None
    separator = first_records[1]
    check_document_size(text, file.name)

    reader = _RecordReader()
    for line_number, line in enumerate(text.split("\n"), 1):
        try:
            record_type, *cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True)) or [""]
            reader.read_record(cell_to_text(record_type), cells, line_number)
        except (ValueError, IndexError, csv.Error):
            expectation = f" for {reader.channel.intervals_per_day} intervals a day" if reader.channel else ""
            raise InputError(
                f"{file.name}, line {line_number}: this is not a valid NEM12 record{expectation}. "
                "Get the file again, or delete the line."
            ) from None
    if reader.lacks_closing_record:
        raise InputError(
            f"{file.name} is cut short: it lacks NEM12's closing record. Get it again or, if it is whole, add the "
            "line 900."
        )
    if not reader.days_by_step:
        raise NoDataError(f"{file.name} has no channel in Wh, kWh or MWh. Ask for the meter's active energy.")

    notes: tuple[str, ...] = ()
    skipped = reader.skipped_channels
    if skipped:
        channels = format_count(len(skipped), "channel")
        notes = (f"Left out {channels} in other units than Wh, kWh or MWh, such as {min(skipped)!r}.",)
    return [
        _build_table(days, step_minutes, file, separator=separator, notes=notes)
        for step_minutes, days in reader.days_by_step.items()
    ]


def _parse_channel(cells: list[str]) -> _Channel:
    """Parse the cells of a 200 record. The channel is named by its NMI and its suffix.

    Without a suffix, the id of the meter's register (one of its counters) serves. A bad step raises `ValueError`.
    """
    nmi, _, register, suffix, _, _, unit, step = map(cell_to_text, cells[:8])
    step_minutes = int(step)
    if step_minutes < 1 or DAY_MINUTES % step_minutes:
        raise ValueError
    return _Channel(
        f"{nmi} {suffix or register}".strip(), _WATT_HOURS_BY_UNIT.get(unit.lower()), step_minutes
    )


def _extract_day_values(cells: list[str], interval_count: int) -> list[str]:
    """Return the values of a 300 record.

    The `cells` are the date, `interval_count` values, and then the quality flag. The flag starts with a letter, so its
    place shows whether the number of values is right. A wrong number raises `ValueError` or `IndexError`.
    """
    quality = cell_to_text(cells[interval_count + 1]).upper()
    has_too_many = quality[:1].isdigit()
    has_too_few = cell_to_text(cells[interval_count])[:1].isalpha()
    if has_too_many or has_too_few:
        raise ValueError
    return cells[1 : interval_count + 1]


def _build_table(days: _Days, step_minutes: int, file: File, separator: str, notes: tuple[str, ...]) -> Table:
    """Unfold the days of one step into a table with a row for each interval."""
    day_of_row, interval_of_row = np.divmod(np.arange(len(days.cells)), DAY_MINUTES // step_minutes)
    line_numbers = np.array(days.line_numbers)[day_of_row]

    # The values are parsed here, since they must be scaled to one unit. `parse_numbers` takes a table, so that its
    # errors can cite a line. It gives NaN for an empty cell.
    qualities = np.array(days.qualities)
    energy_cells = np.array(days.cells, dtype=object)
    energy_cells[np.isin(qualities, (_NULL_QUALITY, _ESTIMATE_QUALITY))] = ""
    estimate_count = days.qualities.count(_ESTIMATE_QUALITY)
    if estimate_count:
        notes += (
            f"Left out {format_count(estimate_count, 'forward estimate')}, flagged E, since they are no readings.",
        )
    substitute_count = sum(map(days.qualities.count, _SUBSTITUTE_QUALITIES))
    if substitute_count:
        notes += (f"Kept {format_count(substitute_count, 'substitute')} for lost readings, flagged S or F.",)
    raw_table = Table(
        file.name, {"energy": energy_cells}, line_numbers, separator=separator, line_noun="line"
    )
    # The standard's decimal mark is the dot, but a spreadsheet may have saved commas.
    decimal_mark = "," if any("," in cell for cell in days.cells[:_PREVIEW_CELLS]) else "."
    energy = parse_numbers(raw_table, "energy", decimal_mark) * np.array(days.scales)[day_of_row]

    start_times = [f"{minute // 60}:{minute % 60:02}" for minute in range(0, DAY_MINUTES, step_minutes)]
    # `categorical_from_codes` repeats each day's text for all the rows of that day.
    columns: dict[str, Cells] = {
        "date": categorical_from_codes(day_of_row, days.dates),
        "start": pd.Categorical.from_codes(interval_of_row, start_times),
        "meter": categorical_from_codes(day_of_row, days.channel_names),
        "energy": energy,
    }
    update_times = pd.to_datetime(days.update_times, format="%Y%m%d%H%M%S", errors="coerce")
    if update_times.notna().any():
        columns["updated"] = update_times[day_of_row]
    elif any(days.update_times):
        notes += (
            "The times of update can't be read, so of two versions of a day that in the later file stands.",
        )
    return Table(
        file.name,
        columns,
        line_numbers,
        is_optional=file.is_optional,
        notes=notes,
        line_noun="line",
        format=_FORMAT,
    )
