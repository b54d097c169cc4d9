"""A series as plain arrays, with one value for each slot and no gaps.

A *slot* is the number of a step on the market's wall clock since 1970, with equally many in every day. An *input* is a
covariate such as temperature, and a *vintage* is one issued version of an input's value.

The engine, which runs the models, builds a `Grid` for each series and slices from it what a model may see for one
forecast. `fill_gaps` reads earlier values alone, so filling the whole grid first leaks nothing into a slice.
"""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from forecasting.series.calendar import Calendar, market_calendar
from forecasting.series.clock import Clock, is_first_occurrence
from forecasting.series.day_types import is_day_off
from forecasting.series.fill import FillRule, fill_gaps
from forecasting.series.load_series import Availability, InputSeries, LoadSeries
from forecasting.series.vintages import ALWAYS_KNOWN, GridVintages

HOLIDAY_MARGIN_DAYS = 14
"""A slice of a grid keeps the calendar for this many days on either side, for features such as "before a holiday"."""


@dataclass(frozen=True)
class Grid:
    """The load and the inputs of one series, slot by slot, with gaps filled.

    Attributes
    ----------
    start : int
        The slot of the first value of every array.
    load : numpy.ndarray of shape (slots,)
        The load.
    observed : numpy.ndarray of shape (slots,)
        False where `load` was filled.
    inputs : mapping of str to numpy.ndarray
        Each input, which is NaN before its first value. In a slice, an input that is known ahead goes on past `load`.
    supplied : mapping of str to numpy.ndarray
        False where an input was filled.
    availability : mapping of str to Availability
        When models get each input: "past" only up to the end of the load, and any other value beyond it too. Those are
        "ahead" for a forecast, and "observed" (unrelated to the mask above) for measurements that stand in for one.
    vintages : mapping of str to GridVintages
        Every version of the inputs that are revised over time. A whole grid's `inputs` has their newest issued values,
        without the measurements that replace a forecast. A slice's has them as known at its end, measurements included.
    """

    clock: Clock
    start: int
    load: np.ndarray
    observed: np.ndarray
    inputs: Mapping[str, np.ndarray]
    supplied: Mapping[str, np.ndarray]
    availability: Mapping[str, Availability]
    calendar: Calendar
    vintages: Mapping[str, GridVintages]

    @classmethod
    def from_series(cls, series: LoadSeries, stop: int, fill: FillRule = "week") -> Self:
        """Build the grid from the first observation of `series` to its last, or to the slot `stop` if that is later.

        `stop` is exclusive. Inputs are cut off at the grid's end, so a later `stop` makes room for those that are known
        past the load. The load is then filled up to there, like any gap. `fill` says whether a gap in the load repeats
        the last "week", the last "day" or the "last" value. A gap in an input always repeats the last day.
        """
        clock = Clock(series.step_minutes, series.timezone)
        slots = clock.index_slots(series.values)
        start = int(slots[series.values.notna().argmax() :].min())  # Events may hide the first readings.
        stop = max(stop, int(slots.max()) + 1)
        raw_load = place_on_grid(series.values, clock, start, stop)

        raw_inputs = {
            name: place_on_grid(input_series.values, clock, start, stop)
            for name, input_series in series.inputs.items()
        }
        vintages = {}
        for name, input_series in series.inputs.items():
            # An input is revised if it has issue times, or if it is a forecast and `measured` names another input that
            # holds the later measurements of the same thing.
            if input_series.vintages or input_series.measured:
                measurements = raw_inputs.get(input_series.measured or "")
                vintages[name] = _collect_vintages(input_series, raw_inputs[name], measurements, clock, start)

        # The calendar gets a year more on either side, to cover the horizon and the margins of any slice.
        first_year = int(clock.label(start)[:4])
        last_year = int(clock.label(stop)[:4])
        return cls(
            clock=clock,
            start=start,
            load=fill_gaps(raw_load, clock.per_day, fill),
            observed=~np.isnan(raw_load),
            inputs={name: _fill_input(values, clock) for name, values in raw_inputs.items()},
            supplied={name: ~np.isnan(values) for name, values in raw_inputs.items()},
            availability={name: input_series.availability for name, input_series in series.inputs.items()},
            calendar=market_calendar(series.holidays, series.timezone, first_year - 1, last_year + 1),
            vintages=vintages,
        )

    @property
    def stop(self) -> int:
        """The slot after the last load value."""
        return self.start + len(self.load)

    def is_on_day_off(self, slots: np.ndarray) -> np.ndarray:
        """Return whether each of `slots` lies on a weekend or a public holiday."""
        days = slots // self.clock.per_day
        return is_day_off(days, np.isin(days, self.calendar.holidays))

    def slice(self, start: int, stop: int, steps_ahead: int, input_names: Collection[str]) -> "Grid":
        """Return the slots from `start` up to `stop`, read-only and as they were known at `stop`.

        The result has only the inputs in `input_names`. Those that are known ahead go on for `steps_ahead` slots
        past `stop`. `start` and the exclusive `stop` are first clipped to the grid's own.
        """
        start = max(start, self.start)
        stop = min(stop, self.stop)

        inputs = {}
        supplied = {}
        vintages = {}
        for name in input_names:
            input_stop = stop if self.availability[name] == "past" else stop + steps_ahead
            if name in self.vintages:
                # The `cutoff` is the slot as of which the input is known. Later revisions are left out.
                vintages[name] = self.vintages[name].slice(start, input_stop, cutoff=stop)
                known_values = vintages[name].values_as_of(start, input_stop, cutoffs=stop)
                inputs[name] = _read_only(_fill_input(known_values, self.clock))
                supplied[name] = _read_only(~np.isnan(known_values))
            else:
                input_positions = slice(start - self.start, input_stop - self.start)
                inputs[name] = _read_only(self.inputs[name][input_positions])
                supplied[name] = _read_only(self.supplied[name][input_positions])

        positions = slice(start - self.start, stop - self.start)
        slots_per_day = self.clock.per_day
        first_day = start // slots_per_day - HOLIDAY_MARGIN_DAYS
        last_day = (stop + steps_ahead) // slots_per_day + HOLIDAY_MARGIN_DAYS
        return Grid(
            clock=self.clock,
            start=start,
            load=_read_only(self.load[positions]),
            observed=_read_only(self.observed[positions]),
            inputs=inputs,
            supplied=supplied,
            availability={name: self.availability[name] for name in input_names},
            calendar=self.calendar.slice_days(first_day, last_day + 1),
            vintages=vintages,
        )

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the data here, by which stored results are keyed. Changing how it is made would discard them all.

        The time zone is left out, since slots are wall times already.
        """
        arrays = [self.load, self.observed, self.calendar.holidays]
        for name in sorted(self.inputs):
            arrays += [self.inputs[name], self.supplied[name]]
        for _, vintages in sorted(self.vintages.items()):
            arrays += [vintages.slots, vintages.known_from, vintages.values]

        header = (self.clock.step_minutes, self.start, sorted(self.availability.items()))
        digest = hashlib.sha256(repr(header).encode())
        for array in arrays:
            digest.update(len(array).to_bytes(8, "little"))
            digest.update(np.ascontiguousarray(array).data)
        # The last two arrays have no length in front to separate them. Both hold day numbers since 1970, so the second
        # is negated: a day that moves from one array to the other then changes the hash.
        negated_summer_days = -self.calendar.summer_time
        digest.update(self.calendar.minor_holidays.tobytes() + negated_summer_days.tobytes())
        return digest.hexdigest()


def place_on_grid(values: pd.Series, clock: Clock, start: int, stop: int) -> np.ndarray:
    """Return the value of each slot from `start` up to `stop`, with NaN where `values` has none."""
    slots = clock.index_slots(values)
    # When the clocks go back, an hour's slots occur twice. The first pass is kept, since the second would be in the
    # future of a forecast that is made between the two.
    is_kept = (slots >= start) & (slots < stop) & is_first_occurrence(slots)
    on_grid = np.full(stop - start, np.nan)
    on_grid[slots[is_kept] - start] = values.to_numpy(dtype=np.float64)[is_kept]
    return on_grid


def _fill_input(values: np.ndarray, clock: Clock) -> np.ndarray:
    """Fill an input's gaps from the day before. Inputs are mostly weather, which has no weekly cycle."""
    return fill_gaps(values, clock.per_day, "day")


def _collect_vintages(
    input_series: InputSeries, values: np.ndarray, measurements: np.ndarray | None, clock: Clock, start: int
) -> GridVintages:
    """Collect every version of an input, each with the slot from which it is known.

    `values` is the input on the grid that begins at the slot `start`. `measurements`, if any, is what came to pass,
    on the same grid. A measurement replaces the forecasts of its slot once that slot is over. If the input has no issue
    times, its `values` count as known from the start.
    """
    if input_series.vintages:
        forecasts = GridVintages.from_vintages(input_series.vintages, clock, start, start + len(values))
        slots = forecasts.slots
        known_from = forecasts.known_from
        versions = forecasts.values
    else:
        positions = np.flatnonzero(~np.isnan(values))
        slots = start + positions
        known_from = np.full(len(positions), ALWAYS_KNOWN)
        versions = values[positions]

    if measurements is not None:
        positions = np.flatnonzero(~np.isnan(measurements))
        slots = np.concatenate([slots, start + positions])
        known_from = np.concatenate([known_from, start + positions + 1])
        versions = np.concatenate([versions, measurements[positions]])
    return GridVintages.from_rows(slots, known_from, versions)


def _read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array
