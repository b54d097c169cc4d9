"""Read and resample an input that has several values for one time, from different times of issue or stations.

The values of one time that were issued at different moments are its *vintages*, as with successive weather forecasts.
They arrive as *fragments*, each the rows of one column in one table. An *input* is a covariate such as temperature.

A fragment's `row_keys` give each row's weather station, its time of issue (`issued`) and that time's UTC `offset`. They
are None if its table has neither column. Times in a fragment are *wall times*, as the file's clock shows them. All
other times here are *instants* in UTC. Both are seconds since 1970, and `NO_TIME` is one that is not given or does not
exist. To *place* a fragment is to find the instant at which each row's interval starts, and that interval's length,
which is its *step*. On the way, timestamps that are slightly off are *snapped* to the nearest multiple of the step.

The result is `Vintages`, which has parallel arrays with an element for each value. Its rows are *sorted* if they are in
order of time and then of issue. A `Repair` reports one kind of change to the user, with a count and a sentence.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.reading import limits
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.merging.interpolation import use_finest_step
from forecasting.reading.merging.market_clock import MarketClock
from forecasting.reading.merging.placement import PlacedFragment, place_fragments
from forecasting.reading.merging.regular import CONFLICT_EXAMPLE_LEAD
from forecasting.reading.spec import InputSpec
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.resampling import average_over_intervals, find_interval_edges
from forecasting.series.vintages import ALWAYS_KNOWN, Vintages
from forecasting.series.zones import DAY_SECONDS, NO_TIME


class InputVintages(NamedTuple):
    """The rows of an input at the finest step that it has, and the repairs that were made to get them."""

    vintages: Vintages
    step_minutes: int
    repairs: list[Repair]


def read_vintages(
    fragments: Sequence[Fragment],
    spec: InputSpec,
    clock: MarketClock,
    timestamp_zone: str | None,
    is_smooth: bool,
) -> InputVintages:
    """Merge an input's fragments into one row for each time, time of issue and station.

    `timestamp_zone` is the zone that the user gave for timestamps without an offset. If only some rows have a time of
    issue, the others are taken for measurements, which are known once their interval is over. If no row has one, the
    rows differ only by station and all get `ALWAYS_KNOWN`, a time of issue before all others. The input's setting
    `availability` then says alone when they are known. An input that `is_smooth` is later interpolated, so its
    coarse rows are not repeated.

    Raises `InputError` if there is no value, or if the times span too many intervals.
    """
    station_names = sorted(
        {
            name
            for fragment in fragments
            for name in (fragment.row_keys.station_names if fragment.row_keys else [""])
        }
    )
    frame, placement_repairs = _tabulate_rows(
        fragments, station_names, spec, clock, timestamp_zone, is_smooth
    )
    first = fragments[0]
    if frame.empty:
        raise InputError(f"{first.files[0]}: column {first.column!r} has no values. Choose another.")
    if np.ptp(frame.time) // frame.length.min() > limits.SERIES_INTERVALS:
        first_time, last_time = zones.to_wall(np.array([frame.time.min(), frame.time.max()]), clock.zone)
        raise InputError(
            f"{first.files[0]}: from {zones.format_wall_time(first_time)} to {zones.format_wall_time(last_time)} "
            f"there are more than the limit of {limits.SERIES_INTERVALS:,} intervals. "
            "Check these timestamps, or give less data."
        )

    repairs = []
    is_undated = frame.issued == NO_TIME
    if is_undated.all():
        frame["issued"] = ALWAYS_KNOWN
    elif is_undated.any():
        frame.loc[is_undated, "issued"] = frame.time + frame.length
        detail = "Rows without a time of issue were taken for measurements, known once their interval is over"
        repairs.append(Repair("undated", int(is_undated.sum()), detail))

    # The availability "ahead" means that the values are forecasts.
    may_leak = is_undated.all() and spec.availability == "ahead"
    frame, conflict_repairs = _drop_duplicates(frame, fragments, may_leak)

    # Stations without any value are dropped, and the others are numbered anew.
    used_stations, stations = np.unique(frame.station, return_inverse=True)
    vintages = Vintages(
        times=frame.time.to_numpy(),
        issued=frame.issued.to_numpy(),
        values=frame.value.to_numpy(),
        stations=stations,
        station_names=tuple(station_names[station] for station in used_stations),
    )
    step_seconds = int(frame.length.min())
    if (frame.length != step_seconds).any():
        vintages = _upsample(vintages, frame.length.to_numpy(), step_seconds, clock.zone)
    return InputVintages(
        vintages.sort_rows(), step_seconds // 60, [*repairs, *conflict_repairs, *placement_repairs]
    )


def resample_vintages(
    vintages: Vintages, from_minutes: int, to_minutes: int, zone: str, needs_all: bool = False
) -> Vintages:
    """Bring sorted rows, whose stations have been merged, to another step.

    At the same step, each time is only moved back to the start of its interval on the clock of `zone`, as from 13:30 to
    13:00 for hourly values. A coarser value is repeated.

    Finer values are averaged, and some may be missing, unless it `needs_all`. It is taken anew for
    each time of issue, over the newest value that each finer step had by then. So if only the second half of an hour is
    revised, the hour gets a new vintage: the mean of the old first half and the new second half.
    """
    if from_minutes > to_minutes:
        lengths = np.full(len(vintages.times), 60 * from_minutes)
        return _upsample(vintages, lengths, 60 * to_minutes, zone).sort_rows()

    edges = find_interval_edges(vintages.times[0], vintages.times[-1], 60 * to_minutes, zone)
    starts = edges[edges.searchsorted(vintages.times, "right") - 1]
    if from_minutes == to_minutes:
        return replace(vintages, times=starts)

    # This has a row for each interval and time of issue, and a column for each finer step within the interval.
    seconds_into_interval = vintages.times - starts
    frame = pd.Series(vintages.values, index=[starts, vintages.issued, seconds_into_interval]).unstack()
    newest_so_far = frame.groupby(level=0).ffill()  # Within an interval, a value stands until it is revised.
    mean = newest_so_far.mean(axis=1)
    times = mean.index.get_level_values(0).to_numpy()
    issued = mean.index.get_level_values(1).to_numpy()
    resampled = Vintages(times, issued, mean.to_numpy())
    if not needs_all:
        return resampled
    covered_seconds = 60 * from_minutes * newest_so_far.count(axis=1).to_numpy()
    return resampled.take(covered_seconds >= np.diff(edges)[edges.searchsorted(times)])


def vintages_to_series(vintages: Vintages, step_minutes: int, zone: str) -> pd.Series:
    """Convert sorted rows that have one value for each time into a regular series, with NaN in its gaps."""
    step_seconds = 60 * step_minutes
    edges = find_interval_edges(vintages.times[0], vintages.times[-1], step_seconds, zone)
    values, _ = average_over_intervals(
        edges, vintages.times, np.full(len(vintages.times), step_seconds), vintages.values
    )
    return pd.Series(values, zones.to_index(edges[:-1], zone))


def _tabulate_rows(
    fragments: Sequence[Fragment],
    station_names: list[str],
    spec: InputSpec,
    clock: MarketClock,
    timestamp_zone: str | None,
    is_smooth: bool,
) -> tuple[pd.DataFrame, list[Repair]]:
    """Put all rows that have a time and a value into one frame, and return it with the repairs of their timestamps.

    The columns are:

    - ``time`` and ``length``: the instant at which the row's interval starts, and its length in seconds.
    - ``snap_distance``: the seconds by which its timestamp was moved in snapping.
    - ``value``, and ``station``, which is a position in the sorted `station_names`.
    - ``issued``: the instant of issue, or `NO_TIME`.
    - ``fragment`` and ``row``: the positions that it came from, for messages.
    """
    # A timestamp repeats here for each vintage and station, which would be mistaken for the hour that repeats when the
    # clocks go back. So each distinct timestamp is placed once, and the result is copied to its rows.
    unique_parts = [_keep_unique_timestamps(fragment) for fragment in fragments]
    # `coverage` would tell interval starts from ends by where the load's files begin and end. It does not apply here.
    placed = place_fragments([part for part, _ in unique_parts], spec, clock, timestamp_zone, coverage={})
    if is_smooth and len({int(step) for part in placed for step in np.unique(part.steps)}) > 1:
        placed = use_finest_step(placed, clock.zone)

    frames = []
    for number, fragment in enumerate(fragments):
        _, positions = unique_parts[number]
        row_keys = fragment.row_keys
        if row_keys:
            stations = np.searchsorted(station_names, row_keys.station_names)[row_keys.stations]
            issued = row_keys.find_issue_instants(timestamp_zone or fragment.zone or clock.zone)
        else:
            stations = np.zeros_like(positions)
            issued = np.full(len(positions), NO_TIME)
        columns = _select_placement(placed[number], positions) | {
            "value": fragment.values,
            "station": stations,
            "issued": issued,
            "fragment": np.full(len(positions), number),
            "row": np.arange(len(positions)),
        }
        frames.append(pd.DataFrame(columns))
    frame = pd.concat(frames, ignore_index=True)
    repairs = [repair for part in placed for repair in part.repairs]
    return frame[frame.time != NO_TIME].dropna(), repairs


def _select_placement(placed: PlacedFragment, positions: np.ndarray) -> dict[str, np.ndarray]:
    """Return the frame's columns that come from placing, given each row's position among the distinct timestamps."""
    return {
        "time": placed.starts[positions],
        "length": placed.steps[positions],
        "snap_distance": placed.snap_distances[positions],
    }


def _keep_unique_timestamps(fragment: Fragment) -> tuple[Fragment, np.ndarray]:
    """Return a fragment with each timestamp once and in order, and each original row's position in that fragment."""
    # These numbers only sort the rows and tell them apart: UTC where the file gives an offset, and otherwise wall time.
    # A row that is flagged as the second pass of a repeated hour gets an extra second, to differ from the first pass.
    times = fragment.timestamps.utc_where_known() + fragment.timestamps.is_repeated_hour
    _, first_rows, positions = np.unique(times, return_index=True, return_inverse=True)
    return fragment.take(first_rows), positions


def _drop_duplicates(
    frame: pd.DataFrame, fragments: Sequence[Fragment], may_leak: bool
) -> tuple[pd.DataFrame, list[Repair]]:
    """Keep one row for each time, time of issue and station: the least snapped, and among those the last.

    With `may_leak`, the rows are forecasts without times of issue. Rows that give different values for one time and
    station are then all dropped, since any of them may have been made later than a backtest could have known it. But if
    that would leave no row, all are kept: `inputs.read_input` then refuses the input for its conflicts, which tells the
    user more than that it has no values.
    """
    key = ["time", "issued", "station"]
    if not frame.duplicated(key).any():
        return frame, []
    is_nearest = frame.snap_distance == frame.groupby(key).snap_distance.transform("min")
    frame = frame[is_nearest].drop_duplicates([*key, "value"], keep="last")
    conflicts = frame[frame.duplicated(key, keep=False)].sort_values(key, kind="stable")
    if conflicts.empty:
        return frame, []

    example = " and ".join(
        f"{row.value:g} in {fragments[row.fragment].locate(row.row)}"
        for row in conflicts.head(2).itertuples()
    )
    outcome = "that time was set to missing" if may_leak else "the last was kept"
    detail = f"Where rows give different values for one time, {outcome}. {CONFLICT_EXAMPLE_LEAD}{example}"
    resolved = frame.drop_duplicates(key, keep=False if may_leak else "last")
    return (frame if resolved.empty else resolved), [Repair("conflicts", conflicts.time.nunique(), detail)]


def _upsample(vintages: Vintages, lengths: np.ndarray, step_seconds: int, zone: str) -> Vintages:
    """Repeat each row for every interval of `step_seconds` that starts within the row's own length in seconds."""
    ends = vintages.times + lengths
    is_daily = lengths == DAY_SECONDS
    if is_daily.any():  # A day may have 23 or 25 hours.
        day_starts, positions = np.unique(vintages.times[is_daily], return_inverse=True)
        next_day_starts, _ = zones.to_instants(zones.to_wall(day_starts, zone) + DAY_SECONDS, zone)
        day_ends = np.where(next_day_starts == NO_TIME, day_starts + DAY_SECONDS, next_day_starts)
        ends[is_daily] = day_ends[positions]

    edges = find_interval_edges(vintages.times.min(), ends.max(), step_seconds, zone)
    first_interval = edges.searchsorted(vintages.times)
    stop_interval = edges.searchsorted(ends)
    rows = np.repeat(np.arange(len(ends)), stop_interval - first_interval)
    # If `rows` is [0, 0, 0, 1, 1], this is [0, 1, 2, 0, 1].
    copy_number = np.arange(len(rows)) - rows.searchsorted(rows)
    return replace(vintages.take(rows), times=edges[first_interval[rows] + copy_number])
