"""Place the rows of one series in real time: find each row's step, and the instant at which its interval starts.

The rows arrive as *fragments*, one for each table, with their timestamps as written. Times and steps are in seconds,
and `NO_TIME` stands for a time that does not exist.

A *wall time* is what the file's clock shows, and an *instant* is the real time in UTC. The *step* is the length of a
row's interval, and the *interval label* says whether a timestamp marks the start or the end of that interval. A
`Repair` reports one kind of change to the user, with a count and a sentence. The thresholds are heuristics. After this,
`regular` merges the placed fragments into one series.

The *grid* is the multiples of the step, and to *snap* a timestamp is to move it onto the grid. One that moves by more
than `SNAP_TOLERANCE`, a tenth of a step, lies *between steps*. *Numbered periods* are hours or half-hours that a file
counts, such as 1 to 24, in place of giving times. A fragment's `lines` has each row's line number, and `locate` gives a
row's file and line for a message. `zones.to_instants` returns two instants for a wall time, which differ only in the
hour that repeats when the clocks go back.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.merging.interval_label import (
    CoverageByTimeColumns,
    IntervalLabel,
    find_stated_labels,
    infer_label,
)
from forecasting.reading.merging.market_clock import MarketClock
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.timestamps.arrays import Timestamps
from forecasting.reading.timestamps.instants import (
    detect_clock_change,
    find_interval_starts,
    mark_padding_rows,
)
from forecasting.reading.timestamps.steps import SNAP_TOLERANCE, infer_steps, snap_to_grid
from forecasting.reading.timestamps.zone_marks import name_constant_zone
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.zones import DAY_SECONDS, HOUR_SECONDS, NO_TIME

_MIN_ROWS_FOR_STEP = 4  # A fragment with fewer rows takes its step from the other fragments.
_MAX_SHARE_BETWEEN_STEPS = 0.2  # Load is refused if more of its timestamps than this lie well off the grid.

# A column may have a longer step than its rows if it has this many values, which fill at most this share of the rows.
# The share is a little over the half that a value in every second row fills.
_MIN_VALUES_FOR_LONGER_STEP = 12
_MAX_FILLED_SHARE_FOR_LONGER_STEP = 0.55


class IrregularTimesError(InputError):
    """The timestamps follow no regular step."""


@dataclass(frozen=True)
class PlacedFragment:
    """A fragment whose rows have been placed in real time.

    Attributes
    ----------
    starts : numpy.ndarray of int64, shape (n_rows,)
        The instant at which each row's interval starts, in seconds since 1970, or `NO_TIME` if it has no interval.
    steps : numpy.ndarray of int64, shape (n_rows,)
        The length of that interval in seconds.
    snap_distances : numpy.ndarray of int64, shape (n_rows,)
        The seconds by which each timestamp was moved to lie on the grid of its step.
    interval_label : IntervalLabel
        Whether the timestamps were taken for the starts or the ends of their intervals.
    repairs : list of Repair
        The repairs that placing made. The fragment keeps those that were made before.
    zone : str
        The zone of its timestamps that have no offset.
    """

    fragment: Fragment
    starts: np.ndarray
    steps: np.ndarray
    snap_distances: np.ndarray
    interval_label: IntervalLabel
    repairs: list[Repair]
    zone: str

    def find_issue_instants(self) -> np.ndarray:
        """Return the instant at which each row became known, or `NO_TIME` if its table does not say."""
        versions = self.fragment.versions
        return versions.find_issue_instants(self.zone) if versions else np.full(len(self.starts), NO_TIME)

    def check_regular(self) -> None:
        """Raise `InputError` if many timestamps lie between steps, which is usual for weather but not for load."""
        is_between = self.snap_distances > SNAP_TOLERANCE * self.steps
        if is_between.mean() > _MAX_SHARE_BETWEEN_STEPS:
            raise IrregularTimesError(
                f"{self.fragment.locate(int(is_between.argmax()))}: {is_between.mean():.0%} of the timestamps, from "
                f"this one on, lie between steps of {self.steps[0] // 60} minutes. Check data.time, or have them "
                'resampled by setting data.step, such as "1h".'
            )


def place_fragments(
    fragments: Sequence[Fragment],
    layout: Layout,
    clock: MarketClock,
    timestamp_zone: str | None,
    coverage: CoverageByTimeColumns,
) -> list[PlacedFragment]:
    """Place each fragment of one series or input in real time.

    `timestamp_zone` is the zone that the user gave for timestamps without an offset. By default they are in the zone
    that their file names, or else the market's. `coverage` has the times of day at which the files begin and end, which
    help to tell interval starts from ends. `layout` is the user's settings: the study's `DataSpec` for the load's own
    tables, and otherwise those of an input such as temperature.

    Raises `InputError` if a fragment shows no step, if it shows a clock change though no zone is known, or if it does
    not seem to follow the clock changes of its zone.
    """
    labels = find_stated_labels(fragments, layout)
    steps_by_fragment = [
        _infer_fragment_steps(fragment, marks_end=bool(label and label.marks_end))
        for fragment, label in zip(fragments, labels, strict=True)
    ]
    latest_step = _find_latest_step(fragments, steps_by_fragment)
    is_load_table = isinstance(layout, DataSpec)
    has_stated_zone = isinstance(layout, DataSpec) and bool(layout.stamp_timezone)

    placed = []
    for fragment, label, steps in zip(fragments, labels, steps_by_fragment, strict=True):
        is_too_short = (
            len(fragment.lines) < _MIN_ROWS_FOR_STEP and not fragment.timestamps.has_numbered_periods
        )
        if is_too_short and latest_step is not None:
            steps = np.full(len(fragment.lines), latest_step)
        if steps is None:
            raise _no_step_error(fragment)
        if clock.is_assumed:  # Nothing gave a zone, so UTC stands in for a clock that never changes.
            _check_no_clock_change(fragment, steps)

        zone = timestamp_zone or fragment.zone or clock.zone
        is_daily = steps[0] == DAY_SECONDS and not (fragment.timestamps.wall_time % DAY_SECONDS).any()
        if is_daily:  # A date names the market's day, whatever offset or zone it is written with.
            fragment = replace(fragment, timestamps=Timestamps.from_wall_time(fragment.timestamps.wall_time))
            zone = clock.zone
        # A file that numbers its hours may fill up a day of 23 hours with a blank 24th.
        is_padding = mark_padding_rows(fragment.timestamps, fragment.values, zone)
        if is_padding.any():
            fragment = fragment.take(~is_padding)
            steps = steps[~is_padding]

        part = _place_fragment(fragment, steps, label, zone, coverage)
        # Setting data.stamp_timezone is how the user overrules this check. So do like files that follow the clock.
        shared = coverage.get(fragment.table_info.time_columns)
        if not has_stated_zone and not (shared and shared.skipped_times.infer_marks_end(zone) is not None):
            _check_follows_zone(part, zone, is_load_table)
        placed.append(part)
    return _lengthen_sparse_steps(placed)


def _infer_fragment_steps(fragment: Fragment, marks_end: bool) -> np.ndarray | None:
    """Return the step of each row, or None if the timestamps follow none."""
    if fragment.timestamps.has_numbered_periods:
        return fragment.timestamps.period_seconds
    return infer_steps(fragment.timestamps.utc_where_known(), marks_end)


def _find_latest_step(
    fragments: Sequence[Fragment], steps_by_fragment: list[np.ndarray | None]
) -> int | None:
    """Return the step for fragments that are too short to show their own, or None if there is no such step.

    It is the final step of the last fragment that is long enough, since a short file is likely to continue that one.
    Failing that, it is the final step of all fragments' timestamps together.
    """
    for steps in reversed(steps_by_fragment):
        if steps is not None and len(steps) >= _MIN_ROWS_FOR_STEP:
            return int(steps[-1])
    steps = infer_steps(
        np.concatenate([fragment.timestamps.wall_time for fragment in fragments]), marks_end=False
    )
    return None if steps is None else int(steps[-1])


def _no_step_error(fragment: Fragment) -> InputError:
    """Build the error for a fragment whose timestamps show no usable step."""
    gaps = np.diff(np.unique(fragment.timestamps.wall_time))
    if not len(gaps):
        return InputError(
            f"{fragment.locate(0)} has the only timestamp, so there is no step. Give more rows, or check data.time."
        )
    typical_gap = np.timedelta64(int(np.median(gaps)), "s").item()
    return IrregularTimesError(
        f"{fragment.files[0]}: the timestamps are typically {typical_gap} apart, which is no step of whole minutes "
        'that divides a day. To resample a load, set data.step, such as "1h".'
    )


def _check_no_clock_change(fragment: Fragment, steps: np.ndarray) -> None:
    """Raise `InputError` if timestamps whose zone is unknown show a change of daylight saving time."""
    change = detect_clock_change(fragment.timestamps, steps)
    if change:
        raise InputError(
            f"{fragment.locate(change.row)}: the timestamps show a clock change near "
            f"{zones.format_wall_time(fragment.timestamps.wall_time[change.row])}, but name no zone. "
            f"Give the market's, such as --timezone {change.zone}; or --timezone UTC if its clocks never change."
        )


def _place_fragment(
    fragment: Fragment,
    steps: np.ndarray,
    label: IntervalLabel | None,
    zone: str,
    coverage: CoverageByTimeColumns,
) -> PlacedFragment:
    """Snap a fragment's timestamps to their grid and convert them to instants, inferring the `label` if it is None."""
    wall_time, snap_distances = snap_to_grid(
        fragment.timestamps.wall_time, steps, marks_end=bool(label and label.marks_end)
    )
    snapped = replace(fragment.timestamps, wall_time=wall_time)
    if label:
        starts = find_interval_starts(snapped, steps, label.marks_end, zone)
    else:
        label, starts = infer_label(fragment, snapped, steps, zone, coverage)
        # The steps were inferred for starts. With ends, the row at a change of step has the other step.
        step_changes = np.ptp(steps) > 0
        if label.marks_end and step_changes:
            steps_for_ends = _infer_fragment_steps(fragment, marks_end=True)
            if steps_for_ends is not None:
                return _place_fragment(fragment, steps_for_ends, label, zone, coverage)
    return PlacedFragment(
        fragment=fragment,
        starts=starts,
        steps=steps,
        snap_distances=snap_distances,
        interval_label=label,
        repairs=_report_placement(fragment, starts, steps, snap_distances, zone),
        zone=zone,
    )


def _lengthen_sparse_steps(placed: list[PlacedFragment]) -> list[PlacedFragment]:
    """Give a longer step to a column that is filled only in every n-th row, like hourly load on 15-minute rows.

    The longer step is the median distance between the values. It must be a multiple of the rows' step and divide a day,
    and nearly all distances must be multiples of it. The empty rows then lose their intervals. Otherwise `placed` is
    returned unchanged.
    """
    filled_masks = [~np.isnan(part.fragment.values) & (part.starts != NO_TIME) for part in placed]
    filled_count = sum(map(np.count_nonzero, filled_masks))
    row_count = sum(map(len, filled_masks))
    if not _MIN_VALUES_FOR_LONGER_STEP <= filled_count <= _MAX_FILLED_SHARE_FOR_LONGER_STEP * row_count:
        return placed

    filled_starts = [part.starts[is_filled] for part, is_filled in zip(placed, filled_masks, strict=True)]
    gaps = np.diff(np.unique(np.concatenate(filled_starts)))
    value_step = int(np.median(gaps)) if len(gaps) else 0
    row_step = max(int(part.steps.max()) for part in placed)
    if value_step <= row_step or value_step % row_step or DAY_SECONDS % value_step:
        return placed
    # A step of over an hour is allowed more odd distances, since it is an hour off where the clocks change.
    max_odd_share = 0.02 if value_step <= HOUR_SECONDS else 0.1
    if np.mean(gaps % value_step != 0) > max_odd_share:
        return placed

    return [
        replace(
            part, starts=np.where(is_filled, part.starts, NO_TIME), steps=np.full(len(is_filled), value_step)
        )
        for part, is_filled in zip(placed, filled_masks, strict=True)
    ]


def _check_follows_zone(part: PlacedFragment, zone: str, is_load_table: bool) -> None:
    """Raise `InputError` if a file has values in an hour that `zone` skips, and shows none of that zone's changes.

    Such a file probably keeps another clock, such as standard time all year. A file does show a change if it repeats an
    hour, or if its rows or its non-zero values skip one. `is_load_table` only chooses the setting that the error names.
    """
    fragment = part.fragment
    wall_time = fragment.timestamps.wall_time
    exists = part.starts != NO_TIME
    has_load = np.abs(fragment.values) > 0
    skipped_rows = np.flatnonzero(~exists & has_load)
    if not len(skipped_rows):
        return
    # The two passes of a repeated hour have one wall time but two instants.
    repeats_an_hour = len(np.unique(part.starts[exists])) > len(np.unique(wall_time[exists]))
    if repeats_an_hour or _skips_an_hour(wall_time, zone) or _skips_an_hour(wall_time[has_load], zone):
        return

    # Standard time has the smaller of the zone's offsets, two days before and two days after the change.
    row = skipped_rows[0]
    times_around = wall_time[row] + np.array([-2 * DAY_SECONDS, 2 * DAY_SECONDS])
    instants_around, _ = zones.to_instants(times_around, zone)
    standard_offset = (times_around - instants_around).min()
    standard_zone = name_constant_zone(standard_offset)

    key = "data.stamp_timezone" if is_load_table else "the input's timezone"
    if_standard = (
        f'If it keeps standard time all year, set {key} = "{standard_zone}". ' if standard_zone else ""
    )
    if_local = f'set {key} = "{zone}", which leaves such values out' if is_load_table else "delete such rows"
    raise InputError(
        f"{fragment.locate(row)} has a value at {zones.format_wall_time(wall_time[row])}, which the "
        f"clocks of {zone} skip, "
        f"and nothing shows that the file follows them. {if_standard}If it does follow them, {if_local}."
    )


def _skips_an_hour(wall_time: np.ndarray, zone: str) -> bool:
    """Tell whether the timestamps lack at least half of an hour that `zone` skips, but have the times around it."""
    wall_time = np.unique(wall_time)
    gaps = np.diff(wall_time)
    step = int(np.median(gaps)) if len(gaps) else HOUR_SECONDS
    # Some clocks change by only half an hour. The middle of a hole lies in the skipped time, or for interval ends
    # possibly a second after it.
    missing_seconds = gaps - step
    holes = np.flatnonzero((missing_seconds >= HOUR_SECONDS / 2) & (missing_seconds <= HOUR_SECONDS))
    middles = wall_time[holes] + gaps[holes] // 2
    instants, _ = zones.to_instants(np.r_[middles, middles - 1], zone)
    return bool((instants == NO_TIME).any())


def _report_placement(
    fragment: Fragment, starts: np.ndarray, steps: np.ndarray, snap_distances: np.ndarray, zone: str
) -> list[Repair]:
    """Return a repair for each kind of row that placing leaves out, reorders or moves."""
    exists = starts != NO_TIME
    goes_back = np.zeros(len(starts), dtype=bool)
    goes_back[np.flatnonzero(exists)[1:]] = np.diff(starts[exists]) < 0
    is_between = snap_distances > SNAP_TOLERANCE * steps

    repairs = []

    def report(kind: str, is_affected: np.ndarray, text: str) -> None:
        if is_affected.any():
            location = fragment.locate(int(is_affected.argmax()))
            repairs.append(Repair(kind, int(is_affected.sum()), f"{text}, first in {location}"))

    report(
        "skipped_hour",
        ~exists & ~np.isnan(fragment.values),
        f"Values at times that the clocks of {zone} skip for daylight saving were left out",
    )
    report("unsorted", goes_back, "Rows that were out of time order were sorted")
    report(
        "off_grid",
        (snap_distances > 0) & ~is_between,
        "Timestamps that were slightly early or late were rounded to the nearest step",
    )
    report(
        "between_steps",
        is_between,
        "Rows with a timestamp between two steps were used only where their interval has no better row",
    )
    return repairs
