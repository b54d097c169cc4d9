"""Prepares a weather input for the members of `auto`, filling its gaps from the climatology of that date and time.

`auto` is the default model, and its members here are regressions. An *input* is a covariate such as temperature. Its
*climate* is its usual value at a date and time of day, and its *anomaly* is its distance from that. A model gets an
input's past in a `History`, and its forecast for the horizon in an `Ahead`. Both have filled its gaps from the day
before, and mark the real values in `supplied`. This module undoes that filling, since the climate is the better guess
over a long gap. The constants are this project's own heuristics.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.contract import Ahead, History, Storable
from forecasting.models.families.auto.days import YEAR_DAYS
from forecasting.models.families.auto.outliers import winsorise
from forecasting.models.inputs import supplied_values
from forecasting.series.input_relevance import is_irrelevant

# An input is used once it has this many days of values.
MIN_INPUT_DAYS = 14
# Its climate has an annual cycle once it has values on this many days of the year.
_MIN_SEASONAL_DAYS = 300
# Until then, the climate is the mean of this many recent days.
_RECENT_DAYS = 28
# In a gap, the last day's mean anomaly fades with this half-life.
_ANOMALY_HALF_LIFE_DAYS = 1.5
# The very last value's anomaly differs from that mean. The difference halves this many times a day, so every 4 hours.
_JOIN_HALVINGS_PER_DAY = 6


@dataclass(frozen=True, kw_only=True)
class Climate(Storable):
    """The climatology of one input: for each time of day, a mean and two annual harmonics, fitted by least squares.

    With much less than a year of values, it is only the mean of the last weeks at each time of day.

    Attributes
    ----------
    coefficients : numpy.ndarray of shape (5, slots per day)
        The mean, and then the sine's and the cosine's coefficient of each harmonic.
    """

    coefficients: np.ndarray

    @classmethod
    def fit(cls, values: np.ndarray, start: int, slots_per_day: int) -> Self:
        """Fit on `values`, which begin at the slot (step of the wall clock) `start` and are NaN where missing."""
        positions = np.flatnonzero(~np.isnan(values))
        # Ignoring leap days is close enough for counting how much of the year is covered.
        days_of_year = (start + positions) // slots_per_day % 365
        is_seasonal = len(np.unique(days_of_year)) >= _MIN_SEASONAL_DAYS
        if not is_seasonal:
            positions = positions[-_RECENT_DAYS * slots_per_day :]

        # Make a row for each day that has a value. That day's mean stands in for its missing ones. The two spare rows
        # allow for a partial day at either end. `winsorise` clips absurd values, such as a sensor's 9999.
        by_day = np.full((len(values) // slots_per_day + 2, slots_per_day), np.nan)
        slots_since_midnight = start % slots_per_day
        by_day.flat[slots_since_midnight + positions] = winsorise(values[positions])
        days = np.flatnonzero(~np.isnan(by_day).all(axis=1))
        by_day = by_day[days]
        by_day = np.where(np.isnan(by_day), np.nanmean(by_day, axis=1, keepdims=True), by_day)

        terms = _harmonic_terms(start // slots_per_day + days)
        if not is_seasonal:
            # Keep only the constant. Least squares gives a column of zeros a coefficient of zero.
            terms[:, 1:] *= 0
        coefficients, *_ = np.linalg.lstsq(terms, by_day)
        return cls(coefficients=coefficients)

    def fill_missing(self, values: np.ndarray, start: int) -> np.ndarray:
        """Fill the NaN in `values`, which begin at the slot `start`.

        A filled value is the climate, plus the anomaly before the gap, which fades. A gap at the very start gets the
        climate alone.
        """
        is_missing = np.isnan(values)
        if not is_missing.any():
            return values
        slots_per_day = self.coefficients.shape[1]
        days = np.arange(start // slots_per_day, (start + len(values)) // slots_per_day + 1)
        whole_days = (_harmonic_terms(days) @ self.coefficients).ravel()
        climate = whole_days[start % slots_per_day :][: len(values)]
        anomalies = np.where(is_missing, 0, values - climate)

        # For each position, find the last one with a value, and the mean anomaly of the 24 hours that end there.
        positions = np.arange(len(values))
        last_known = np.maximum.accumulate(np.where(is_missing, 0, positions))
        day_stop = last_known + 1
        day_start = np.maximum(day_stop - slots_per_day, 0)
        running_sums = np.append(0, np.cumsum(anomalies))
        running_counts = np.append(0, np.cumsum(~is_missing))
        n_known = np.maximum(running_counts[day_stop] - running_counts[day_start], 1)
        day_anomaly = (running_sums[day_stop] - running_sums[day_start]) / n_known

        # The last value's own anomaly gives way to the day's within hours, so that the filling joins the data.
        days_since = (positions - last_known) / slots_per_day
        slow_part = day_anomaly * 0.5 ** (days_since / _ANOMALY_HALF_LIFE_DAYS)
        fast_part = (anomalies[last_known] - day_anomaly) * 0.5 ** (_JOIN_HALVINGS_PER_DAY * days_since)
        return np.where(is_missing, climate + (slow_part + fast_part), values)


def _harmonic_terms(days: np.ndarray) -> np.ndarray:
    """Return a constant and the first two annual harmonics of each day number, in the shape (days, 5)."""
    angles = 2 * np.pi / YEAR_DAYS * days
    waves = [wave(harmonic * angles) for harmonic in (1, 2) for wave in (np.sin, np.cos)]
    return np.column_stack([np.ones(len(days)), *waves])


def select_usable_inputs(history: History, ahead: Ahead) -> dict[str, np.ndarray]:
    """Return the history of each input that is known ahead and can be learned from, with NaN where it has no value.

    It must have enough values, and those must not all be equal. The first such input is the main one. A further one
    is left out if the load shows no response to it.
    """
    usable_inputs = {}
    for name in ahead.inputs:
        values = supplied_values(history, name)
        known_values = values[~np.isnan(values)]
        if len(known_values) >= MIN_INPUT_DAYS * history.clock.per_day and np.ptp(known_values) > 0:
            usable_inputs[name] = values
    load = np.where(history.observed, history.load, np.nan)
    main_values = next(iter(usable_inputs.values()), load)
    return {
        name: values
        for name, values in usable_inputs.items()
        if values is main_values or not is_irrelevant(values, main_values, load, history.clock.per_day)
    }


def join_input(history: History, ahead: Ahead, name: str, climate: Climate | None) -> list[np.ndarray]:
    """Join an input's history to its horizon, in two versions: as it was forecast, and as it was first reported.

    An input may be revised. The first version has each past value as it was forecast beforehand, so that a fit learns
    how far to trust such forecasts. The second has it as it was known just afterwards. Both go on with the current
    forecast.

    Where a version has no value, that time's newest revision stands in, and where there is none, the `climate`.
    `climate` is None for a stored fit that has none. Both versions are then the input as the history and the horizon
    hold it.
    """
    if climate is None:
        values = np.concatenate([history.inputs[name], ahead.inputs[name]])
        return [values, values]

    newest = supplied_values(history, name)
    horizon = np.where(ahead.supplied[name], ahead.inputs[name], np.nan)
    versions = []
    for past in (history.as_forecast(name), history.as_first_seen(name)):
        joined = np.concatenate([np.where(np.isnan(past), newest, past), horizon])
        versions.append(climate.fill_missing(joined, history.start))
    return versions
