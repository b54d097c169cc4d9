"""Resample irregular readings, such as a log of each change of state, to a regular step.

A reading holds until the next one, for at most a day. A *register* is a meter's running total, and a *fragment* is the
rows of one series in one table. Times are instants, in seconds since 1970.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.merging.registers import looks_cumulative
from forecasting.reading.spec import DataSpec
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.resampling import find_interval_edges
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME


def resample_irregular(fragments: Sequence[Fragment], spec: DataSpec, zone: str) -> tuple[Fragment, bool]:
    """Return one fragment at the study's step, or at most an hour, and whether its values are those of a register.

    A register gives its state at the start of each interval. Amounts of energy are added up. Any other value is a
    power, and gives its mean over time. `zone` is the market's.
    """
    assert spec.step
    step = math.gcd(60 * spec.step.minutes, HOUR_SECONDS)
    first = fragments[0]
    times = np.concatenate(
        [_find_instants(fragment, spec.stamp_timezone or fragment.zone or zone) for fragment in fragments]
    )
    values = np.concatenate([fragment.values for fragment in fragments])
    issued = np.concatenate(
        [part.versions.issued if part.versions else np.full(len(part.values), NO_TIME) for part in fragments]
    )
    rows = np.flatnonzero(times != NO_TIME)
    rows = rows[np.argsort(issued[rows], kind="stable")][
        ::-1
    ]  # Of several readings at one instant, the newest is kept.
    times, kept = np.unique(times[rows], return_index=True)
    values = values[rows[kept]]

    edges = find_interval_edges(times[0], times[-1], step, zone)
    held = times.searchsorted(edges, "right") - 1
    is_held = (held >= 0) & (edges - times[held] <= DAY_SECONDS) & (edges <= times[-1])
    states = np.where(is_held, values[held], np.nan)
    is_cumulative = looks_cumulative(states, step, first) if spec.cumulative is None else spec.cumulative
    if is_cumulative:
        method = "taking the register's state at each step"
        resampled = states[:-1]
    elif first.is_energy:
        method = "adding up those of each interval"
        sums = np.bincount(edges.searchsorted(times, "right") - 1, values, len(edges) - 1)
        resampled = np.where(is_held[:-1] & is_held[1:], sums, np.nan)
    else:
        method = "averaging them over time"
        # A timestamp that marks an end gives the power since the reading before.
        resampled = _average_over_time(times, np.roll(values, -1) if spec.stamps == "end" else values, edges)

    timestamps = replace(
        Timestamps.from_wall_time(edges[:-1]), utc_offset=np.zeros(len(resampled)), interval_label="start"
    )
    detail = f"Irregular readings were resampled to {step // 60} minutes, by {method}"
    repairs = [repair for fragment in fragments for repair in fragment.repairs]
    repairs.append(Repair("resampled", len(times), detail))
    lines = np.full(len(resampled), first.lines[0])
    return Fragment(first.table_info, first.column, lines, timestamps, resampled, repairs), is_cumulative


def _find_instants(fragment: Fragment, zone: str) -> np.ndarray:
    """Return the instant of each row. In an hour that the clocks repeat, rows after a step back are its second pass."""
    timestamps = fragment.timestamps
    earlier, later = zones.to_instants(timestamps.wall_time, zone)
    is_second_pass = timestamps.wall_time < np.maximum.accumulate(timestamps.wall_time)
    on_wall_clock = np.where(is_second_pass, later, earlier)
    return np.where(np.isnan(timestamps.utc_offset), on_wall_clock, timestamps.utc_where_known())


def _average_over_time(times: np.ndarray, values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return the mean of the held values in each interval, or NaN where they cover less than half of it."""
    durations = np.diff(times)
    is_known = ~np.isnan(values[:-1]) & (durations <= DAY_SECONDS)

    def integrate(rates: np.ndarray) -> np.ndarray:
        running_total = np.append(0, np.cumsum(np.where(is_known, rates * durations, 0)))
        return np.diff(np.interp(edges, times, running_total))

    known_seconds = integrate(np.ones(len(durations)))
    is_covered = (known_seconds >= np.diff(edges) / 2) & (edges[1:] <= times[-1])
    return integrate(values[:-1]) / np.where(is_covered, known_seconds, np.nan)
