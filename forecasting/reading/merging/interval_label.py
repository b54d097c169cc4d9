"""Decide the *interval label*: whether timestamps mark the start or the end of their intervals.

It is decided for each *fragment*, which is the rows of one series in one table, by the strongest evidence at hand.

The wrong label would shift the whole series by one step. `placement` first asks for the stated labels, and then infers
the rest. A `Layout` is the user's settings for reading, in which `stamps` is the label. *Numbered periods* are hours or
half-hours that a file counts, such as 1 to 24, in place of giving times. Wall times are seconds since 1970 on the
file's own clock.

A fragment's `table_info` describes its table: `time_columns` are the names of the timestamps' columns, and `format` is
the publisher's kind of file, if it is a known one. Its `timestamps.interval_label` is what the file itself shows, as by
a 24:00 or a column named ``Hour Ending``. A *step* is the length of a row's interval, and the *grid* is the multiples
of that step.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.spec import Layout
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.reading.timestamps.day_coverage import DayCoverage
from forecasting.reading.timestamps.instants import count_misfits, find_interval_starts
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME

CoverageByTimeColumns = Mapping[tuple[str, ...], DayCoverage]
"""This maps a tuple of time columns to the times of day at which the files with those columns begin and end."""

_ROWS_TO_EXAMINE = 100  # The times of day are tested on this many first rows.
# With a step of fewer seconds than this, a time such as 13:59 is too likely to be an ordinary one.
_MIN_STEP_FOR_LAST_MINUTE = 300


@dataclass(frozen=True)
class IntervalLabel:
    """The end of its interval that a timestamp marks, and how that is known.

    Attributes
    ----------
    marks_end : bool
        True for the end, and False for the start.
    reason : str, optional
        The evidence, if neither the user nor the file has stated the label.
    note : str, optional
        A sentence for the user, if the decision deserves a look.
    """

    marks_end: bool
    reason: str | None = None
    note: str | None = None


def find_stated_labels(fragments: Sequence[Fragment], layout: Layout) -> list[IntervalLabel | None]:
    """Return the label that is stated for each fragment, or None where it has to be inferred.

    Numbered periods decide first, since the user's setting was taken into account when they were parsed. Then come the
    user, the file, and its publisher's format. Failing those, a fragment follows the others with the same time columns,
    if these agree: a short file may lack the 24:00 that showed the label in the others. A fragment that starts at
    midnight does not follow, since that is how a file of interval starts begins.
    """
    labels = [_find_stated_label(fragment, layout) for fragment in fragments]
    labels_by_columns: dict[tuple[str, ...], set[str]] = {}
    for fragment, label in zip(fragments, labels, strict=True):
        if label:
            labels_by_columns.setdefault(fragment.table_info.time_columns, set()).add(label)

    for i, fragment in enumerate(fragments):
        shared_labels = labels_by_columns.get(fragment.table_info.time_columns, set())
        if labels[i] or len(shared_labels) != 1:
            continue
        starts_at_midnight = fragment.timestamps.wall_time.min() % DAY_SECONDS == 0
        if not starts_at_midnight:
            labels[i] = next(iter(shared_labels))
    return [IntervalLabel(marks_end=label == "end") if label else None for label in labels]


def _find_stated_label(fragment: Fragment, layout: Layout) -> str | None:
    """Return "start" or "end" as stated by numbered periods, the user, the file or its format, in that order."""
    timestamps = fragment.timestamps
    if timestamps.has_numbered_periods:
        return timestamps.interval_label
    if layout.stamps or timestamps.interval_label:
        return layout.stamps or timestamps.interval_label
    # A bare date names its own day, whatever the format's hours mark.
    row_count = len(fragment.lines)
    is_daily = row_count > 1 and not (timestamps.wall_time[:_ROWS_TO_EXAMINE] % DAY_SECONDS).any()
    known_format = fragment.table_info.format
    return known_format.interval_label if known_format and not is_daily else None


def infer_label(
    fragment: Fragment, snapped: Timestamps, steps: np.ndarray, zone: str, coverage: CoverageByTimeColumns
) -> tuple[IntervalLabel, np.ndarray]:
    """Infer the label from the data, and return it with the instant at which each row's interval then starts.

    The clock changes of `zone` are the strongest evidence, and then the times of day in the files. Without either, the
    timestamps are starts. `snapped` are the fragment's timestamps on their grid, and `steps` are in seconds.

    A *misfit* is a row whose start is a time that the clocks skip, or is the start of another row too. Rows with zero
    or no value don't count as misfits, since a file may pad the skipped hour with them.
    """
    label = _infer_from_times_of_day(fragment, snapped, steps, coverage)
    shared = coverage.get(fragment.table_info.time_columns)
    # A hole fits starts also if it is of ends that are written on the new clock, so only ends are taken from it.
    if shared and not label.marks_end and shared.skipped_times.infer_marks_end(zone):
        label = _label_as_ends("only then do the files of this layout fit the daylight saving changes")
    starts = find_interval_starts(snapped, steps, label.marks_end, zone)
    has_load = np.abs(fragment.values) > 0
    misfit_count = count_misfits(starts[has_load]) if has_load.any() else 0
    if not misfit_count:
        return label, starts

    # With the wrong label, a clock change shows as both a misfit and a gap. With the right one, both vanish.
    other_starts = find_interval_starts(snapped, steps, not label.marks_end, zone)
    other_fits_better = (
        count_misfits(other_starts[has_load]) < misfit_count
        and _count_gaps(other_starts, steps) < _count_gaps(starts, steps)
        and (other_starts != NO_TIME).all()
    )
    if not other_fits_better:
        return label, starts
    reason = "only then do they fit the daylight saving changes"
    other_label = IntervalLabel(marks_end=False, reason=reason) if label.marks_end else _label_as_ends(reason)
    return other_label, other_starts


def _infer_from_times_of_day(
    fragment: Fragment, snapped: Timestamps, steps: np.ndarray, coverage: CoverageByTimeColumns
) -> IntervalLabel:
    """Infer ends from times such as 13:59:59, or from files that run up to midnight. Otherwise infer starts.

    Ends are inferred only for time columns that have an entry in `coverage`. The load's files do, but a database or an
    input's own files don't. If the fragment looks like whole days of ends all the same, the label gets a note for the
    user.
    """
    whole_days_reason = "they run from one step after midnight to midnight"
    first_row = snapped.wall_time.argmin()
    step = int(steps[first_row])

    file_coverage = coverage.get(fragment.table_info.time_columns)
    if file_coverage:
        if step >= _MIN_STEP_FOR_LAST_MINUTE:
            # This is the time until the next point of the grid: 1 for 13:59:59, and 60 for 13:59.
            seconds_to_grid = -fragment.timestamps.wall_time[:_ROWS_TO_EXAMINE] % min(step, HOUR_SECONDS)
            if np.isin(seconds_to_grid, (1, 60)).all():
                return _label_as_ends("each is an interval's last second or minute")
        # Whole UTC days of starts look just like days of ends on a clock that is one step ahead of UTC: hourly
        # rows from 00:00 to 23:00 UTC are written 01:00+01:00 to 00:00+01:00.
        if file_coverage.suggests_interval_ends(step) and snapped.utc_offset[first_row] != step:
            return _label_as_ends(whole_days_reason)

    note = None
    if (
        step < DAY_SECONDS
        and snapped.wall_time[first_row] % DAY_SECONDS == step
        and snapped.wall_time.max() % DAY_SECONDS == 0
    ):
        note = (
            f"The timestamps are read as interval starts, though {whole_days_reason}. "
            "If they are interval ends, set --stamps or data.stamps."
        )
    return IntervalLabel(marks_end=False, reason="nothing in the data says otherwise", note=note)


def _label_as_ends(reason: str) -> IntervalLabel:
    note = (
        f"The timestamps are read as interval ends, since {reason}. "
        "To confirm or change that, set --stamps or data.stamps."
    )
    return IntervalLabel(marks_end=True, reason=reason, note=note)


def _count_gaps(starts: np.ndarray, steps: np.ndarray) -> int:
    """Count the places where successive `starts` are more than the longest step apart."""
    return int(np.count_nonzero(np.diff(np.unique(starts[starts != NO_TIME])) > steps.max()))
