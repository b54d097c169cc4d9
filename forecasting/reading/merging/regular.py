"""Merge the fragments of one series into a regular series, which has one value for each interval.

A *fragment* is the rows of that series in one table. The fragments may overlap, disagree, and differ in their step.
Times and steps are in seconds unless a name says otherwise.

The fragments arrive *placed*: each row has the instant at which its interval starts (or `NO_TIME` if it has none), the
*step* that is the interval's length, and the *snap distance* by which its timestamp was moved onto the grid of that
step. The *fleet* is all series of the study. A `Repair` reports one kind of change to the user, with a count and a
sentence.

`find_interval_edges` gives the bounds of a step's intervals on a zone's clock. `average_over_intervals` returns the
mean of the readings in each such interval, and whether they cover all of it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.columns.parsed_columns import WEEK
from forecasting.reading.merging.placement import PlacedFragment
from forecasting.reading.tables.table import FILE_INDEX_SHIFT
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.resampling import average_over_intervals, find_interval_edges
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME

CONFLICT_EXAMPLE_LEAD = "For example, "
"""In the text of a "conflicts" repair, these words come before the example, which an error may quote by itself."""

# A few rows that lie further than this from the rest are taken for mistyped dates.
_STRAY_GAP = 60 * DAY_SECONDS
# Under the rule "auto", rows that disagree at more than this share of the intervals are taken for several series.
_MAX_CONFLICT_SHARE = 0.4
_CONFLICT_OUTCOMES = {"first": "the first was kept", "missing": "that time was set to missing"}


class ConflictingRowsError(InputError):
    """So many rows give different values for the same time that they must belong to several series."""


class RegularSeries(NamedTuple):
    """A series from its first value to its last, with NaN in its gaps, and the repairs that were made to get it."""

    values: pd.Series
    step_minutes: int
    repairs: list[Repair]


@dataclass(frozen=True)
class _PooledRows:
    """The rows of several placed fragments, end to end. The arrays are those of `PlacedFragment`, and the values."""

    placed: Sequence[PlacedFragment]
    zone: str
    starts: np.ndarray
    steps: np.ndarray
    snap_distances: np.ndarray
    values: np.ndarray

    @classmethod
    def from_fragments(cls, placed: Sequence[PlacedFragment], zone: str) -> Self:
        """Join the fragments' rows. Messages give their times in `zone`."""
        return cls(
            placed=placed,
            zone=zone,
            starts=np.concatenate([part.starts for part in placed]),
            steps=np.concatenate([part.steps for part in placed]),
            snap_distances=np.concatenate([part.snap_distances for part in placed]),
            values=np.concatenate([part.fragment.values for part in placed]),
        )

    def locate(self, row: int) -> str:
        """Return the file and the line of a row."""
        first_rows = np.cumsum([0, *(len(part.starts) for part in self.placed)])
        fragment_number = int(first_rows.searchsorted(row, "right")) - 1
        return self.placed[fragment_number].fragment.locate(row - first_rows[fragment_number])

    def format_time(self, row: int) -> str:
        """Return the start of a row's interval as the market's clock shows it."""
        return zones.format_wall_time(zones.to_wall(self.starts[[row]], self.zone)[0])


def regularise(
    placed: Sequence[PlacedFragment],
    zone: str,
    duplicates_rule: str,
    fleet_weeks: Collection[int] = (),
    is_energy: bool | None = False,
    has_stated_versions: bool = False,
) -> RegularSeries:
    """Merge placed fragments into one value for each interval of the market's `zone`.

    Where the step changes, the coarsest step is used throughout. Raises `InputError` if there is no value, if a few
    rows lie far from the rest, if the series is too long, or if its steps can't be combined.

    Parameters
    ----------
    duplicates_rule : {"auto", "first", "last", "missing", "error"}
        The way to settle rows that disagree about one interval: keep the first or the last, set the interval missing,
        or raise `InputError`. "auto" keeps the last, but raises `ConflictingRowsError` if many intervals disagree.
    fleet_weeks : collection of int
        The weeks since 1970 in which any series of the fleet has rows. A few last rows after a long pause are not
        taken for mistyped dates if the fleet has data just before them.
    is_energy : bool or None
        True to add finer values up, False to average them, and None to tell from the level of the values.
    has_stated_versions : bool
        Whether the user has said that the rows have versions. See `_drop_old_versions`.
    """
    pool = _PooledRows.from_fragments(placed, zone)
    first = placed[0].fragment
    rows = np.flatnonzero(~np.isnan(pool.values) & (pool.starts != NO_TIME))
    if not len(rows):
        raise InputError(f"{first.files[0]}: column {first.column!r} has no values. Choose another.")
    rows = rows[np.argsort(pool.starts[rows], kind="stable")]
    step = int(pool.steps[rows].max())
    _check_time_span(pool, rows, step, fleet_weeks)

    repairs: list[Repair] = []
    if any(part.fragment.versions for part in placed):
        rows, repairs = _drop_old_versions(pool, rows, has_stated_versions)
    finer_rows = rows[pool.steps[rows] != step]
    if len(finer_rows):
        pool, repair = _scale_finer_values(pool, rows, step, is_energy)
        repairs.append(repair)

    edges = find_interval_edges(pool.starts[rows[0]], pool.starts[rows[-1]], step, zone)
    values = np.full(len(edges) - 1, np.nan)
    # The coarsest step goes last and overwrites, since where files overlap its value is the publisher's own mean.
    for row_step in [*np.unique(pool.steps[finer_rows]), step]:
        unique_rows, duplicate_repairs = _drop_duplicates(
            pool, rows[pool.steps[rows] == row_step], duplicates_rule
        )
        repairs += duplicate_repairs
        mean, is_complete = average_over_intervals(
            edges, pool.starts[unique_rows], pool.steps[unique_rows], pool.values[unique_rows]
        )
        if row_step == step:
            # A whole reading counts even for a day of 25 hours, which is longer than its step.
            is_complete = ~np.isnan(mean)
        values[is_complete] = mean[is_complete]
        detail = "Intervals that lack some of their finer readings were set to missing"
        repairs.append(Repair("partial", int((~is_complete & ~np.isnan(mean)).sum()), detail))

    repairs += _report_shifted_rows(pool, rows, step, edges)
    series = pd.Series(values, zones.to_index(edges[:-1], zone))
    return RegularSeries(trim_missing_ends(series, first.column), step // 60, repairs)


def _drop_old_versions(
    pool: _PooledRows, rows: np.ndarray, are_stated: bool
) -> tuple[np.ndarray, list[Repair]]:
    """Sort `rows` by their start and then by when they became known, and drop those that a later version replaces.

    If the column of versions was only guessed, a version replaces only those of its own file, unless that has a
    publisher's format. Files that disagree throughout must still be found out, since they hold different meters.
    """
    if (np.diff(pool.starts[rows]) > 0).all():
        return rows, []
    issued = np.concatenate([part.find_issue_instants() for part in pool.placed])
    rows = rows[np.lexsort((issued[rows], pool.starts[rows]))]
    keys = [pool.starts[rows], pool.steps[rows], pool.snap_distances[rows]]
    if not (are_stated or pool.placed[0].fragment.table_info.format):
        files = [
            np.array(part.fragment.table_info.files, object)[part.fragment.lines >> FILE_INDEX_SHIFT]
            for part in pool.placed
        ]
        keys.append(np.concatenate(files)[rows])
    is_old = issued[rows] < pd.Series(issued[rows]).groupby(keys).transform("max").to_numpy()
    if not is_old.any():
        return rows, []
    detail = (
        f"Rows were replaced by a later version of the same reading, first in {pool.locate(rows[is_old][0])}"
    )
    if not are_stated:
        detail += ". For backtests that see only the versions of their time, name that column in data.issued"
    return rows[~is_old], [Repair("old_versions", int(is_old.sum()), detail)]


def trim_missing_ends(values: pd.Series, name: str) -> pd.Series:
    """Cut off the missing values at both ends. Raises `InputError`, naming the series `name`, if all are missing."""
    known = np.flatnonzero(~np.isnan(values.to_numpy()))
    if not len(known):
        raise InputError(f"No value of {name!r} is left. Give more data, or check data.step and data.clean.")
    if known[0] == 0 and known[-1] == len(values) - 1:
        return values
    return values.iloc[known[0] : known[-1] + 1]


def _check_time_span(pool: _PooledRows, rows: np.ndarray, step: int, fleet_weeks: Collection[int]) -> None:
    """Raise `InputError` if a few of the sorted `rows` lie far from the rest, or if all span too many intervals.

    A few means at most a day's worth, and also at most a tenth of the rows or a single row. Last rows are accepted if
    the fleet has data in both weeks before them, since a meter may just have come back after a long outage.
    """
    starts = pool.starts[rows]
    gaps = np.diff(starts)
    for gap in np.flatnonzero(gaps > _STRAY_GAP):
        count_before = gap + 1
        count_after = len(rows) - count_before
        are_strays_last = count_after < count_before
        stray_count = min(count_before, count_after)
        are_few = stray_count * step <= DAY_SECONDS and (stray_count <= len(rows) / 10 or stray_count == 1)

        week_after_gap = starts[gap + 1] // WEEK
        rejoins_fleet = (
            are_strays_last and week_after_gap - 1 in fleet_weeks and week_after_gap - 2 in fleet_weeks
        )
        if are_few and not rejoins_fleet:
            row = rows[gap + 1] if are_strays_last else rows[gap]
            raise InputError(
                f"{pool.locate(row)}: the timestamp {pool.format_time(row)} lies "
                f"{gaps[gap] // DAY_SECONDS:,} days from the rest of the data. Correct it, or delete the row."
            )

    if (starts[-1] - starts[0]) // step > limits.SERIES_INTERVALS:
        raise InputError(
            f"From {pool.format_time(rows[0])} ({pool.locate(rows[0])}) to {pool.format_time(rows[-1])} "
            f"({pool.locate(rows[-1])}) there are more than the limit of {limits.SERIES_INTERVALS:,} intervals. "
            "Check these timestamps, or give less data."
        )


def _scale_finer_values(
    pool: _PooledRows, rows: np.ndarray, step: int, is_energy: bool | None
) -> tuple[_PooledRows, Repair]:
    """Prepare those of the sorted `rows` that are finer than `step` to be averaged, and report the change of step.

    Energy is scaled up to the coarse step, so that the mean of the finer values is their sum. Raises `InputError` if
    `step` is over an hour, or is no multiple of a finer step.
    """
    is_coarse = pool.steps[rows] == step
    finer_rows = rows[~is_coarse]
    location = pool.locate(finer_rows[0])
    finer_minutes = pool.steps[finer_rows[0]] // 60
    if step > HOUR_SECONDS or (step % pool.steps[finer_rows]).any():
        raise InputError(
            f"{location}: the step is {finer_minutes} minutes here and {step // 60} elsewhere, so the values of "
            f"{pool.placed[0].fragment.column!r} can't be made one series. Give files of one step."
        )

    if is_energy is None:
        is_energy = _grows_with_step(pool, rows[is_coarse], finer_rows)
    if is_energy:
        pool = replace(pool, values=pool.values * (step / pool.steps))
    detail = (
        f"Readings of {finer_minutes} minutes were {'added up' if is_energy else 'averaged'} to {step // 60} minutes, "
        f"the step of the rest of the data, first in {location}"
    )
    return pool, Repair("step_change", len(finer_rows), detail)


def _grows_with_step(pool: _PooledRows, coarse_rows: np.ndarray, finer_rows: np.ndarray) -> bool:
    """Tell whether the values are energy, by comparing their mean size over a week on each side of the change of step.

    The ratio of the sizes is about that of the steps for energy, and about 1 for power. The geometric mean of the two
    is the threshold. So hourly values count as energy if they are over twice as large as the quarter-hourly ones.
    """
    change_time = max(pool.starts[coarse_rows[0]], pool.starts[finer_rows[0]])

    def measure_near_change(rows: np.ndarray) -> tuple[float, float]:
        distance = np.abs(pool.starts[rows] - change_time)
        near_rows = rows[distance <= distance.min() + WEEK]
        return np.abs(pool.values[near_rows]).mean(), pool.steps[near_rows].mean()

    coarse_size, coarse_step = measure_near_change(coarse_rows)
    finer_size, finer_step = measure_near_change(finer_rows)
    return bool(coarse_size > finer_size * np.sqrt(coarse_step / finer_step))


def _find_group_starts(times: np.ndarray) -> np.ndarray:
    """Return the position at which each run of equal values begins in the sorted `times`."""
    return np.flatnonzero(np.diff(times, prepend=times[0] - 1))


def _drop_duplicates(pool: _PooledRows, rows: np.ndarray, rule: str) -> tuple[np.ndarray, list[Repair]]:
    """Keep one of the sorted `rows` for each interval: the nearest to the grid, and among those as `rule` says.

    Rows of one interval are a *group*, and within a group they are in the order of the files. With the rule "missing",
    a group whose values disagree keeps no row. Returns the kept rows, and repairs for the others.
    """
    # `firsts` and `lasts` are the positions in `rows` at which each group begins and ends.
    firsts = _find_group_starts(pool.starts[rows])
    if len(firsts) == len(rows):
        return rows, []

    repairs = []
    distances = pool.snap_distances[rows]
    group_sizes = np.diff(firsts, append=len(rows))
    min_distances = np.repeat(np.minimum.reduceat(distances, firsts), group_sizes)
    extra_rows = rows[distances > min_distances]
    rows = rows[distances == min_distances]
    if len(extra_rows):
        detail = (
            "Rows were left out because another row's timestamp fits their interval better, "
            f"first in {pool.locate(extra_rows[0])}"
        )
        repairs.append(Repair("extra_rows", len(extra_rows), detail))

    firsts = _find_group_starts(pool.starts[rows])
    lasts = np.append(firsts[1:], len(rows)) - 1
    lowest = np.minimum.reduceat(pool.values[rows], firsts)
    highest = np.maximum.reduceat(pool.values[rows], firsts)
    is_conflict = ~np.isclose(lowest, highest, rtol=1e-9, atol=0)
    copied_groups = np.flatnonzero((lasts > firsts) & ~is_conflict)
    if len(copied_groups):
        location = pool.locate(rows[lasts[copied_groups[0]]])
        detail = f"Rows that repeat another row's time and value were left out, first in {location}"
        repairs.append(Repair("duplicates", int((lasts - firsts)[copied_groups].sum()), detail))

    if is_conflict.any():
        first_conflict = is_conflict.argmax()
        example_rows = rows[firsts[first_conflict] : lasts[first_conflict] + 1]
        repairs.append(_report_conflicts(pool, example_rows, is_conflict, rule))
    if rule == "first":
        return rows[firsts], repairs
    if rule == "missing" and is_conflict.any():
        return rows[firsts[~is_conflict]], repairs
    return rows[lasts], repairs


def _report_conflicts(
    pool: _PooledRows, example_rows: np.ndarray, is_conflict: np.ndarray, rule: str
) -> Repair:
    """Return the repair for intervals whose rows disagree, or raise `InputError` if `rule` does not allow them.

    `is_conflict` has an element for each interval, and `example_rows` are the rows of the first that is in conflict.
    """
    row = example_rows[0]
    other_row = example_rows[np.argmax(pool.values[example_rows] != pool.values[row])]
    example = (
        f"{pool.format_time(row)} is {pool.values[row]:g} in {pool.locate(row)} "
        f"and {pool.values[other_row]:g} in {pool.locate(other_row)}"
    )
    if rule == "error":
        raise InputError(f"{example}. Delete one, or change data.clean.duplicates.")
    if rule == "auto" and is_conflict.mean() > _MAX_CONFLICT_SHARE:
        raise ConflictingRowsError(
            f"{example}, and {is_conflict.mean():.0%} of the timestamps have such conflicting values. If these are "
            "several series, set data.series_column, data.files or data.sheet; if part of the time is in another "
            'column, data.time; if later rows correct earlier ones, data.clean.duplicates = "last".'
        )
    outcome = _CONFLICT_OUTCOMES.get(rule, "the last was kept")
    detail = f"Where rows give different values for one time, {outcome}. {CONFLICT_EXAMPLE_LEAD}{example}"
    return Repair("conflicts", int(is_conflict.sum()), detail)


def _report_shifted_rows(pool: _PooledRows, rows: np.ndarray, step: int, edges: np.ndarray) -> list[Repair]:
    """Report the rows of a whole step that do not start on one of the intervals' `edges`, as at half past the hour."""
    starts = pool.starts[rows]
    if np.array_equal(starts, edges[:-1]):
        return []
    is_on_edge = edges[edges.searchsorted(starts)] == starts
    shifted_rows = rows[(pool.steps[rows] == step) & ~is_on_edge]
    if not len(shifted_rows):
        return []
    detail = (
        f"Readings that start partway through an interval of the clock in {pool.zone} were counted for that interval, "
        f"first in {pool.locate(shifted_rows[0])}"
    )
    return [Repair("shifted", len(shifted_rows), detail)]
