"""From one series' chunks to its forecasts in real time, with their combinations and intervals."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from forecasting.blending.combination import Combination
from forecasting.blending.distribution import LEAST_SEEN
from forecasting.blending.ledger import mean_of_known
from forecasting.engine.blender import Blender, Peaks
from forecasting.engine.chunks import Chunk
from forecasting.engine.plan import Plan, SeriesPlan
from forecasting.engine.timeline import Timeline
from forecasting.evaluation.forecasts import PeakRows, Rows, Scored
from forecasting.models.contract import Model
from forecasting.series.load_series import values_at
from forecasting.store.chunks import ChunkResult


def assemble(plan: Plan, part: SeriesPlan, result_of: Callable[[Chunk], ChunkResult]) -> Scored:
    """Gather the chunks of `part`, form the combinations and intervals, and keep what was asked for."""
    line, grid = part.timeline, part.grid
    rows, cells = _real_rows(part)
    gathered, blender = _Gathered(part, result_of), Blender(part, plan.study.intervals)
    made: dict[str, np.ndarray] = {}
    short_handed = {}
    owners = cells // line.horizon
    for name, entry in plan.lineup.entries.items():
        if isinstance(entry.settings, Combination):
            members = np.stack([made[member] for member in entry.members])
            ready = min(part.ready[member] for member in entry.members)
            made[name] = blender.combine(name, entry.settings, members, ready)
            lacking = (np.isnan(members).any(0) & ~np.isnan(made[name])).ravel()[cells] & (
                part.axis[owners] >= ready
            )
            if lacking.any():
                short_handed[name] = len(np.unique(owners[lacking]))
        else:
            made[name] = blender.take(name, entry.settings, gathered.forecasts(entry.settings)[entry.output])

    def wanted(matrices: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: matrix.ravel()[cells] for name, matrix in matrices.items()}

    bounds, peaks = {}, dict[str, Peaks]()
    for name in plan.with_intervals:
        columns, own = blender.bounds(name, made[name])
        bounds[name] = wanted(columns)
        peaks |= {name: own} if own else {}
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    fallbacks = [
        {"model": name, "origin": rows.origin[first], "kind": kind}
        for name in plan.lineup.shown
        for kind, at_origin in blender.marks[name].items()
        for first in firsts[at_origin[owners[firsts]]]
    ]
    screened = part.screened
    checks = {"suspects": screened.suspects} if screened.faults else {}
    checks |= {"lasting_changes": screened.changes} if len(screened.changed) else {}
    checks |= {"fallbacks": pd.DataFrame(fallbacks)} if fallbacks else {}
    before = np.where(grid.observed, grid.load, np.nan)[: part.targets[0] - grid.start]
    per_day = line.clock.per_day
    return Scored(
        part.series.name,
        part.series.step_minutes,
        rows,
        wanted({name: made[name] for name in plan.lineup.shown}),
        bounds,
        float(mean_of_known(np.abs(before[per_day:] - before[:-per_day]), 0)),
        gathered.failures,
        short_handed,
        gathered.details,
        checks,
        grid.calendar.holidays,
        _peak_rows(part, rows, cells, peaks) if peaks else None,
    )


class _Gathered:
    """Reads each model's chunks once, and keeps their failures and details."""

    def __init__(self, part: SeriesPlan, result_of: Callable[[Chunk], ChunkResult]) -> None:
        self._part, self._result_of = part, result_of
        self._forecasts: dict[Model, np.ndarray] = {}
        self.failures: list[dict[str, Any]] = []
        self.details: dict[str, list[dict[str, Any]]] = {}

    def forecasts(self, model: Model) -> np.ndarray:
        """By output, origin of the axis and step."""
        if model not in self._forecasts:
            axis, line = self._part.axis, self._part.timeline
            self._forecasts[model] = np.full((len(model.outputs) or 1, len(axis), line.horizon), np.nan)
            for chunk in self._part.chunks(model):
                result = self._result_of(chunk)
                at = (chunk.cutoffs + (line.gap - axis[0])) // line.every
                first = at.searchsorted(0)
                self._forecasts[model][:, at[first:]] = result.forecasts[:, first:]
                self.failures += self._named(chunk, result.failures)
                for table, rows in result.details.items():
                    self.details.setdefault(table, []).extend(self._named(chunk, rows))
        return self._forecasts[model]

    def _named(self, chunk: Chunk, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
        line = self._part.timeline
        return [
            {"model": chunk.job.name, "origin": line.clock.label(row["cutoff"] + line.gap)}
            | {key: value for key, value in row.items() if key != "cutoff"}
            for row in rows
        ]


def _real_rows(part: SeriesPlan) -> tuple[Rows, np.ndarray]:
    """A row for each wanted origin and real interval in its horizon, and its cell in the forecast matrices."""
    origin, time, step, cells = _layout(part.timeline, int(part.axis[0]), part.wanted.tobytes(), part.targets)
    actual, reading = (values_at(one.values, time) for one in (part.screened.series, part.series))
    return Rows(origin, time, step, actual, reading), cells


def _peak_rows(part: SeriesPlan, rows: Rows, cells: np.ndarray, peaks: dict[str, Peaks]) -> PeakRows | None:
    """For each origin and day that `rows` hold whole."""
    line, days = part.timeline, part.timeline.whole_days
    assert days
    per_day, (owners, steps) = line.clock.per_day, np.divmod(cells, line.horizon)
    day = (np.clip(steps, days.start - 1, days.stop) - days.start) // per_day
    firsts = np.flatnonzero(np.diff(owners, prepend=-1) | np.diff(day, prepend=-2))
    counts, highest = np.diff(firsts, append=len(cells)), np.fmax.reduceat(rows.actual, firsts)
    is_highest = rows.actual == np.repeat(highest, counts)
    actual_rows = np.minimum.reduceat(np.where(is_highest, np.arange(len(cells)), len(cells)), firsts)
    is_seen = np.add.reduceat(~np.isnan(rows.actual) * 1, firsts) >= LEAST_SEEN * counts
    kept = (steps[firsts] >= days.start) & (steps[firsts] < days.stop) & (counts >= per_day * 23 // 24)
    if not kept.any():
        return None
    at, reached = (owners[firsts[kept]], day[firsts[kept]]), np.maximum.accumulate(cells)
    last = (firsts + counts - 1)[kept]
    return PeakRows(
        firsts[kept],
        np.where(is_seen, actual_rows, -1)[kept],
        {
            name: np.minimum(reached.searchsorted(at[0] * line.horizon + own.steps[at]), last)
            for name, own in peaks.items()
        },
        {name: {column: values[at] for column, values in own.heights.items()} for name, own in peaks.items()},
    )


@lru_cache(maxsize=2)
def _layout(
    line: Timeline, first: int, wanted: bytes, targets: tuple[int, int]
) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex, np.ndarray, np.ndarray]:
    """It is the same for most series of a fleet. `first` is the axis' first origin."""
    clock, at = line.clock, np.flatnonzero(np.frombuffer(wanted, bool))
    at = at[clock.exists(first + at * line.every) | (line.every >= clock.per_day)]
    origins = first + at * line.every
    bounds = clock.instants([origins[0], origins[-1] + line.horizon + clock.per_day])
    times = clock.intervals(*bounds)
    slots = clock.slots(times)
    # An origin's intervals run from its first instant to the first instant of the slot after its horizon.
    reached = np.maximum.accumulate(slots)
    starts, stops = reached.searchsorted(origins), reached.searchsorted(line.ends(origins))
    owner = np.repeat(np.arange(len(origins)), stops - starts)
    steps = np.arange(len(owner)) - np.repeat(np.cumsum(stops - starts) - (stops - starts), stops - starts)
    real = starts[owner] + steps
    keep = (slots[real] >= targets[0]) & (slots[real] < targets[1])
    owner, steps, real = owner[keep], steps[keep], real[keep]
    # From an origin inside the repeated hour, the clock falls back before it. Its first forecast serves there.
    cells = at[owner] * line.horizon + np.maximum(slots[real] - origins[owner], 0)
    return times[starts[owner]], times[real], (steps + 1).astype(np.int32), cells
