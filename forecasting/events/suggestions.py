"""Suggesting the row of the events table that would explain each lasting change that anomaly detection has found.

After such a *level shift* the load is ``offset + gain * the load as it was at first``. A gain of 0 is a meter that is
dead, or frozen at the offset. A shift is *accepted* some time after it began.
"""

import csv
import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from forecasting.events.table import COLUMNS
from forecasting.series.events import format_value
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.settings import DAY_MINUTES


class _Level(NamedTuple):
    gain: float
    offset: float


def suggest_events(screened: ScreenedSeries) -> list[dict[str, Any]]:
    """Return a row for each level shift, with all columns of the events table but ``series``.

    A return to an earlier level ends the rows since then, and gets none of its own. Nor does a change of sign, which is
    a fault of the export. A row counts as issued when its shift was accepted. A parent in a hierarchy gets no rows,
    since a change that a child has too would count twice.
    """
    if screened.readings.composition:
        return []
    times = screened.readings.values.index
    rows = []
    # The levels that have led to the present one, each with the row that left it.
    path: list[tuple[_Level, dict[str, Any]]] = []
    level = _Level(1.0, 0.0)
    for position, gain, offset in zip(
        screened.shift_positions, screened.gains, screened.offsets, strict=True
    ):
        new_level = _Level(gain, offset)
        start = f"{times[_find_onset(screened, position)]:%Y-%m-%d %H:%M}"
        earlier_levels = [earlier_level for earlier_level, _ in path]
        if new_level in earlier_levels:
            kept_count = earlier_levels.index(new_level)
            for _, row in path[kept_count:]:
                row["end"] = start
            del path[kept_count:]
        else:
            effect, value = _describe_change(level, new_level, screened, position)
            issued = f"{times[position]:%Y-%m-%d %H:%M}"
            row = {"start": start, "end": "", "effect": effect, "value": value, "issued": issued, "note": ""}
            path.append((level, row))
            if effect:
                rows.append(row)
        level = new_level
    return rows


def format_row(series: str, row: Mapping[str, Any]) -> str:
    """Return a suggested `row` for `series` as a line of a CSV file, without its line break."""
    line = io.StringIO()
    cells = {**row, "series": series, "value": format_value(row["value"])}
    csv.writer(line, lineterminator="").writerow(cells[column] for column in COLUMNS)
    return line.getvalue()


def _find_onset(screened: ScreenedSeries, position: int) -> int:
    """Return the position of the first reading of the deviation that was accepted as a shift at `position`.

    That is the earliest one that is not trusted, and is linked to `position` by such readings at most 12 hours apart.
    """
    assert screened.findings
    readings_per_day = DAY_MINUTES // screened.readings.step_minutes
    previous_shift = screened.shift_positions[screened.shift_positions < position].max(initial=-1)
    deviating = np.flatnonzero(screened.findings.expand(screened.findings.statuses)[:position])
    chain = np.append(deviating[deviating > previous_shift], position)
    breaks = np.flatnonzero(np.diff(chain) > max(readings_per_day // 2, 1))
    return int(chain[breaks[-1] + 1 if len(breaks) else 0])


def _describe_change(
    old: _Level, new: _Level, screened: ScreenedSeries, position: int
) -> tuple[str, float | str]:
    """Return the effect and the value that lead from the `old` level to the `new`, or two empty texts if none does.

    The row acts after the events that are in force at `position`. So a factor would scale their amounts too, and an
    amount must have their factors.
    """
    if new.gain == 0:
        return ("ignore", "") if new.offset else ("set", 0.0)
    if old.gain * new.gain <= 0:
        return "", ""
    stated_gain = screened.effects.gain[position] if screened.effects else 1.0
    stated_offset = screened.effects.offset[position] if screened.effects else 0.0
    if old.offset == new.offset == stated_offset == 0:
        return "scale", _round(new.gain / old.gain)
    usual_load = screened.level_adjusted.values.iloc[:position].mean()
    return "add", _round(stated_gain * ((new.gain - old.gain) * usual_load + new.offset - old.offset))


def _round(amount: float) -> float:
    """Round to three significant digits, which is all that the estimate of a shift is good for."""
    return float(f"{amount:.3g}")
