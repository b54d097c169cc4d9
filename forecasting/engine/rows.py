"""The mapping from forecast matrices on the wall clock to table rows in real time.

Models count slots, the steps of the wall clock, on which every day is equally long. In real time a day has 23 or 25
hours when the clocks change. So the slots of a skipped hour get no row, and those of a repeated hour get two. A cell
is the index of one origin and step in a flattened matrix of the shape (origins, steps).

An origin is the start of one forecast, a target is one interval that it covers, and a step is that target's place in
the horizon. A row is always a row of the table. The matrices also hold warm-up origins, but only the wanted origins,
which the run was asked for, get rows. The engine uses this to lay out its results once they have their quantiles.

A series' plan lists its evenly spaced `origins` as slots, marks the wanted ones in `is_wanted`, and gives in
`target_range` the period that was asked for. Its `rolling_origins` has the `horizon` and the spacing of the origins
(`every`), both in slots.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.engine.plan import SeriesPlan
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.evaluation.forecasts import ForecastRows, PeakRows
from forecasting.intervals.forecast_distribution import MIN_OBSERVED_SHARE
from forecasting.series.load_series import values_at

_SHORTEST_DAY_HOURS = 23
"""A day with this many hours of rows counts as whole, so that the day on which the clocks go forward has a peak."""


class Peaks(NamedTuple):
    """A model's forecast of the peak of each whole day in its horizons.

    Attributes
    ----------
    steps : numpy.ndarray of shape (origins, days)
        The step of the horizon, from 0, at which the peak is most likely.
    heights : dict of str to numpy.ndarray of shape (origins, days)
        The peak's height for each column, such as ``peak`` and ``lo_80``. With ratings (limits on the load),
        it also holds the day's ``minimum`` and the chances of passing them.
    minimum_steps : numpy.ndarray of shape (origins, days), optional
        With ratings, the step at which the minimum is most likely.
    """

    steps: np.ndarray
    heights: dict[str, np.ndarray]
    minimum_steps: np.ndarray | None = None


class _RowIndex(NamedTuple):
    """The origin, the target's time, the step in real time (from 1) and the matrix cell of each row."""

    origins: pd.DatetimeIndex
    times: pd.DatetimeIndex
    steps: np.ndarray
    cells: np.ndarray


class _DayRuns(NamedTuple):
    """The rows, split into runs of one origin and one day.

    Attributes
    ----------
    starts, lengths, is_whole_day : numpy.ndarray of shape (runs,)
        Each run's first row, its number of rows, and whether it covers a whole day.
    day_of_row : numpy.ndarray of shape (rows,)
        Each row's day within its horizon, where 0 is the first whole day.
    """

    starts: np.ndarray
    lengths: np.ndarray
    is_whole_day: np.ndarray
    day_of_row: np.ndarray


class RowLayout:
    """The rows of one series' forecast table, and their places in the plan's matrices of the shape (origins, steps).

    Attributes
    ----------
    rows : ForecastRows
        One row for each wanted origin and each real interval of its horizon, with the load that was observed there.
    """

    def __init__(self, plan: SeriesPlan) -> None:
        prepared = plan.prepared
        self._rolling_origins = prepared.rolling_origins
        index = _build_row_index(
            self._rolling_origins, int(plan.origins[0]), plan.is_wanted.tobytes(), plan.target_range
        )
        # `actual` is scored, and is NaN where the anomaly detection hid a reading. `readings` has it as it was read.
        actual = values_at(prepared.screened.actual, index.times)
        readings = values_at(prepared.screened.real_readings, index.times)
        offset_minutes = prepared.readings.real_offset_minutes
        times = index.times + pd.Timedelta(minutes=offset_minutes) if offset_minutes else index.times
        self.rows = ForecastRows(index.origins, times, index.steps, actual, readings)
        self._cells = index.cells
        self._origin_indices = index.cells // self._rolling_origins.horizon
        # The rows are sorted by origin. Prepending -1, which is no index, makes the very first row a change too.
        self._first_row_of_each_origin = np.flatnonzero(np.diff(self._origin_indices, prepend=-1))

    def select(self, matrix: np.ndarray) -> np.ndarray:
        """Return the value of `matrix` for each row."""
        return matrix.ravel()[self._cells]

    def count_origins(self, is_marked: np.ndarray) -> int:
        """Count the origins that have a row at which the matrix `is_marked` is True."""
        return len(np.unique(self._origin_indices[self.select(is_marked)]))

    def find_origins(self, is_marked: np.ndarray) -> list[pd.Timestamp]:
        """Return the wanted origins for which `is_marked`, of the shape (origins,), is True."""
        first_rows = self._first_row_of_each_origin
        marked_rows = first_rows[is_marked[self._origin_indices[first_rows]]]
        return [self.rows.origin[row] for row in marked_rows]

    def place_peaks(self, peaks: dict[str, Peaks]) -> PeakRows | None:
        """Find the rows of the actual peak and of each model's forecast of it, for each origin and whole day.

        `peaks` holds each model's forecast by its name. Return None if the rows hold no whole day. Call this only if
        the study's horizon has whole days at all.
        """
        horizon = self._rolling_origins.horizon
        run_starts, run_lengths, is_whole_day, day_of_row = self._split_into_days()
        if not is_whole_day.any():
            return None
        first_rows = run_starts[is_whole_day]
        last_rows = first_rows + run_lengths[is_whole_day] - 1
        origin_indices = self._origin_indices[first_rows]
        day_indices = day_of_row[first_rows]

        # A peak in a repeated hour goes to that hour's first row, and one in a skipped hour to the next row of its day.
        # The cells step back in a repeated hour. Their running maximum is sorted, and so can be searched.
        highest_cell_so_far = np.maximum.accumulate(self._cells)

        def find_rows(steps: np.ndarray) -> np.ndarray:
            cells = origin_indices * horizon + steps[origin_indices, day_indices]
            return np.minimum(highest_cell_so_far.searchsorted(cells), last_rows)

        heights = {
            name: {
                column: values[origin_indices, day_indices] for column, values in model_peaks.heights.items()
            }
            for name, model_peaks in peaks.items()
        }
        minimum_rows = {
            name: find_rows(model_peaks.minimum_steps)
            for name, model_peaks in peaks.items()
            if model_peaks.minimum_steps is not None
        }
        actual_minimum_rows = None
        if minimum_rows:
            actual_minimum_rows = _find_actual_peak_rows(-self.rows.actual, run_starts, run_lengths)[
                is_whole_day
            ]
        return PeakRows(
            first_row=first_rows,
            last_row=last_rows,
            actual_row=_find_actual_peak_rows(self.rows.actual, run_starts, run_lengths)[is_whole_day],
            forecast_row={name: find_rows(model_peaks.steps) for name, model_peaks in peaks.items()},
            heights=heights,
            actual_minimum_row=actual_minimum_rows,
            minimum_row=minimum_rows,
        )

    def _split_into_days(self) -> _DayRuns:
        """Split the rows into runs that each belong to one origin and one day of its horizon."""
        slots_per_day = self._rolling_origins.clock.per_day
        # This is the slice of the horizon that makes up whole days.
        day_steps = self._rolling_origins.whole_day_steps
        assert day_steps is not None

        # The steps before the first whole day count as day -1, and those after the last as one more day. If hourly
        # steps 14 to 37 make the only whole day, steps 0 to 13 are day -1, and all from 38 on are day 1.
        steps = self._cells % self._rolling_origins.horizon
        day_of_row = (np.clip(steps, day_steps.start - 1, day_steps.stop) - day_steps.start) // slots_per_day
        # The prepended values lie below all real ones, so row 0 starts a run.
        starts_origin = np.diff(self._origin_indices, prepend=-1) != 0
        starts_day = np.diff(day_of_row, prepend=-2) != 0
        run_starts = np.flatnonzero(starts_origin | starts_day)
        run_lengths = np.diff(run_starts, append=len(self._cells))

        # The ends of the horizon or of the test period may cut a day short.
        is_in_day_steps = (steps[run_starts] >= day_steps.start) & (steps[run_starts] < day_steps.stop)
        is_whole_day = is_in_day_steps & (run_lengths >= slots_per_day * _SHORTEST_DAY_HOURS // 24)
        return _DayRuns(run_starts, run_lengths, is_whole_day, day_of_row)


def _find_actual_peak_rows(actual: np.ndarray, run_starts: np.ndarray, run_lengths: np.ndarray) -> np.ndarray:
    """Return for each run of rows the first row with its highest `actual`, or -1 if too little of it was observed.

    The runs are consecutive and cover all rows. With too many readings missing, the true peak may be among those.
    """
    row_count = len(actual)
    # `reduceat` reduces each run, and `fmax` ignores NaN. A row that is not the highest counts as past the last row.
    is_highest = actual == np.repeat(np.fmax.reduceat(actual, run_starts), run_lengths)
    peak_rows = np.minimum.reduceat(np.where(is_highest, np.arange(row_count), row_count), run_starts)
    observed_counts = np.add.reduceat(~np.isnan(actual), run_starts, dtype=int)
    return np.where(observed_counts >= MIN_OBSERVED_SHARE * run_lengths, peak_rows, -1)


@lru_cache(maxsize=2)
def _build_row_index(
    rolling_origins: RollingOrigins, first_origin: int, is_wanted_bytes: bytes, target_range: tuple[int, int]
) -> _RowIndex:
    """List the rows of a plan. Most series of a run have the same rows, so the last results are cached.

    Parameters
    ----------
    first_origin : int
        The first of the plan's evenly spaced origins.
    is_wanted_bytes : bytes
        The plan's `is_wanted`, in a form that can be hashed.
    target_range : tuple of int
        The first target to keep, and the slot after the last.
    """
    clock = rolling_origins.clock
    origin_indices = np.flatnonzero(np.frombuffer(is_wanted_bytes, bool))
    if rolling_origins.has_several_a_day:
        # An origin in a skipped hour is dropped, unless it is the only one of its day.
        origin_indices = origin_indices[clock.exists(first_origin + origin_indices * rolling_origins.every)]
    origins = first_origin + origin_indices * rolling_origins.every

    # List all real intervals that the horizons may cover, with a day to spare, and the slot of each.
    start, stop = clock.instants([origins[0], origins[-1] + rolling_origins.horizon + clock.per_day])
    times = clock.intervals(start, stop)
    slots = clock.slots(times)

    # An origin's intervals run from its first instant to the first instant of the slot after its horizon.
    # Slots step back in a repeated hour, so their running maximum is searched: 4, 5, 4, 5, 6 becomes 4, 5, 5, 5, 6.
    highest_slot_so_far = np.maximum.accumulate(slots)
    first_intervals = highest_slot_so_far.searchsorted(origins)
    row_counts = highest_slot_so_far.searchsorted(rolling_origins.horizon_stops(origins)) - first_intervals

    # Give each origin a row for each of its intervals, and keep the rows whose targets were asked for. With
    # `row_counts` of [2, 3], `origin_of_row` is [0, 0, 1, 1, 1] and `real_steps` is [0, 1, 0, 1, 2].
    origin_of_row = np.repeat(np.arange(len(origins)), row_counts)
    first_rows = np.cumsum(row_counts) - row_counts
    real_steps = np.arange(len(origin_of_row)) - first_rows[origin_of_row]
    intervals = first_intervals[origin_of_row] + real_steps
    first_target, target_stop = target_range
    is_kept = (slots[intervals] >= first_target) & (slots[intervals] < target_stop)
    origin_of_row = origin_of_row[is_kept]
    intervals = intervals[is_kept]

    # After an origin inside the repeated hour, the clock falls back to slots before that origin, for which the matrix
    # has no cell. Those rows take the forecast of the origin's first step.
    wall_clock_steps = np.maximum(slots[intervals] - origins[origin_of_row], 0)
    return _RowIndex(
        origins=times[first_intervals[origin_of_row]],
        times=times[intervals],
        steps=(real_steps[is_kept] + 1).astype(np.int32),
        cells=origin_indices[origin_of_row] * rolling_origins.horizon + wall_clock_steps,
    )
