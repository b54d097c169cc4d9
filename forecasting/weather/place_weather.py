"""The weather of one place, and adding it to a load series as inputs (covariates for the models).

`provider` builds a `PlaceWeather` from the archive of fetched weather. Each hour has several *vintages* there: versions
of its value that were issued at different times. A *nightly run* is a live load forecast. *Cleaning* is
the later step of reading that puts a series and its inputs on one regular step.
"""

from dataclasses import dataclass, field, replace
from datetime import timedelta
from typing import NamedTuple, Self

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.merging.vintages import vintages_to_series
from forecasting.series.load_series import Availability, InputSeries, LoadSeries
from forecasting.series.vintages import Vintages
from forecasting.store.blob import StoredEntry

WEATHER_AFTER_LOAD = timedelta(days=17)
"""How far past the end of its load a series gets weather. That covers a 16-day weather forecast."""

_STEP_MINUTES = 60  # The archived weather is hourly.


class WeatherRows(NamedTuple):
    """The archived values of one weather variable, as three arrays of the same length.

    `times` is the hour that each value is for, and `issued` is when it became known. Both are seconds since 1970. The
    rows are sorted by these two.
    """

    times: np.ndarray
    issued: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class PlaceWeather:
    """The hourly weather of one place.

    Attributes
    ----------
    availability : str
        "ahead" if each load forecast gets the weather forecasts that were known when it was made. "observed" if the
        weather that later occurred stands in for them.
    rows_by_input : dict
        The values of each variable, under the name that it gets as an input.
    fetch_times : tuple of int
        The issue times, in seconds since 1970, of the weather forecasts that nightly runs fetched themselves. A run
        may use only what was issued by the end of its load, but fetches later. So it backdates these to that end.
    notes : tuple of str
        Caveats about any use of this weather, as sentences without their full stop.
    fetch_problems : tuple of str
        The things that could not be fetched or read in this run, as sentences without their full stop.
    is_history_only : bool
        Whether the rows are only of the weather that occurred. A series then gets them all, even those from before its
        load, without times of issue.
    """

    availability: Availability
    rows_by_input: dict[str, WeatherRows] = field(default_factory=dict)
    fetch_times: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()
    fetch_problems: tuple[str, ...] = ()
    is_history_only: bool = False
    # The series of one time zone share their inputs of that kind, which may be long. This has them by name and zone.
    _histories: dict[tuple[str, str], InputSeries] = field(default_factory=dict, repr=False, compare=False)

    def add_to_series(self, series: LoadSeries | InputError) -> LoadSeries | InputError:
        """Return `series` with this weather added to its inputs, its notes and its `fetch_problems`.

        The series must not be cleaned yet, since cleaning is what resamples the hourly weather to the load's step. A
        variable replaces an input of the same name.

        Errors are returned rather than raised, so that one bad series doesn't stop the others. If `series` is already
        an `InputError`, it is returned as it is. The result is a new `InputError` if the series' time zone is unknown,
        since its load could then be hours off the weather.
        """
        if isinstance(series, InputError):
            return series
        # `inferred_format` holds the conclusions of reading. Its `clock` says in words how the time zone was found, and
        # starts like this if nothing showed it.
        is_zone_unknown = series.inferred_format.clock.startswith("assumed")
        if is_zone_unknown:
            return InputError(
                f"The weather can't be joined to {series.name!r}, whose time zone is unknown. Give it with --timezone."
            )

        inputs = dict(series.inputs)
        for name, rows in self.rows_by_input.items():
            make_input = self._make_history if self.is_history_only else self._make_input
            weather_input = make_input(name, rows, series)
            if weather_input is not None:
                inputs[name] = weather_input

        weather_notes = [f"{text}." for text in (*self.fetch_problems, *self.notes)]
        inferred_format = replace(
            series.inferred_format, notes=(*series.inferred_format.notes, *weather_notes)
        )
        return replace(
            series, inputs=inputs, inferred_format=inferred_format, fetch_problems=self.fetch_problems
        )

    def to_entry(self) -> StoredEntry:
        """Convert this weather to a header of plain values and a dict of arrays, for handing to a worker process.

        An array's key is the position of its field in `WeatherRows` and the input's name, such as ``2 temperature``.
        """
        header = {
            "availability": self.availability,
            "rows": list(self.rows_by_input),
            "fetches": self.fetch_times,
            "notes": self.notes,
            "shortages": self.fetch_problems,
            "is_history_only": self.is_history_only,
        }
        arrays = {
            f"{position} {name}": array
            for name, rows in self.rows_by_input.items()
            for position, array in enumerate(rows)
        }
        return header, arrays

    @classmethod
    def from_entry(cls, entry: StoredEntry) -> Self:
        """Rebuild the weather from the header and arrays that `to_entry` made."""
        header, arrays = entry
        rows_by_input = {
            name: WeatherRows(arrays[f"0 {name}"], arrays[f"1 {name}"], arrays[f"2 {name}"])
            for name in header["rows"]
        }
        return cls(
            availability=header["availability"],
            rows_by_input=rows_by_input,
            fetch_times=tuple(header["fetches"]),
            notes=tuple(header["notes"]),
            fetch_problems=tuple(header["shortages"]),
            is_history_only=header["is_history_only"],
        )

    def _make_history(self, name: str, rows: WeatherRows, series: LoadSeries) -> InputSeries:
        """Return all that occurred of one variable, as an input of `series`."""
        key = (name, series.timezone)
        if key not in self._histories:
            values = vintages_to_series(Vintages(*rows).keep_newest(), _STEP_MINUTES, series.timezone)
            self._histories[key] = InputSeries(values.rename(name), "past", _STEP_MINUTES)
        return self._histories[key]

    def _make_input(self, name: str, rows: WeatherRows, series: LoadSeries) -> InputSeries | None:
        """Return one variable as an input of `series`, or None if it has no value before the load ends."""
        load_start = series.values.index[0]
        load_end = series.values.index[-1]
        # The archive may hold other periods for other studies, and those must not shape this series' results.
        # The period includes the hour in which the load starts.
        start_seconds = load_start.timestamp() - 60 * _STEP_MINUTES
        stop_seconds = (load_end + WEATHER_AFTER_LOAD).timestamp()
        in_period = np.flatnonzero((rows.times > start_seconds) & (rows.times < stop_seconds))
        if not len(in_period):
            return None

        # Cleaning expects each row of a raw input to name its weather station. Here all have the same, unnamed one.
        single_station = np.zeros(len(rows.times), np.int64)
        all_vintages = Vintages(
            rows.times, rows.issued, rows.values, stations=single_station, station_names=("",)
        )
        vintages = all_vintages.take(in_period)
        # An input's `values` are the last issued value of each hour, as a pandas series with NaN in its gaps.
        newest_vintages = vintages.keep_newest()
        newest_values = vintages_to_series(newest_vintages, _STEP_MINUTES, series.timezone).rename(name)
        if newest_values.index[0] > load_end:
            return None
        return InputSeries(
            values=newest_values,
            availability=self.availability,
            step_minutes=_STEP_MINUTES,
            vintages=vintages,
            fetch_times=self.fetch_times,
        )
