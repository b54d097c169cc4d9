"""The covariates of a series' forecast errors: all that may explain their size, and is the same for every model.

`ScaleFeatures` and `ErrorDistribution` use them to size a forecast's prediction intervals.

Arrays have the shape (rows, origins, steps) unless they say otherwise. An origin is the start of one forecast, a step
is one time step of its horizon, and a row holds the origins of one day. With one forecast a day, the shape is thus
(days, 1, steps). A target is one step of one origin, and its actual is the load that was observed there. The cutoff is
where the data of an origin ends, and an input is a column such as temperature.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from forecasting.series.averages import moving_mean

MIN_KERNEL_STEPS = 0.5
"""The standard deviation of a smoothing kernel is at least this many steps, so it still smooths daily data a little."""
_MAX_KERNEL_HORIZONS = 4
"""A kernel's standard deviation is at most this many times the horizon, where it is already almost flat."""
_KERNEL_RADIUS = 2.5
"""A kernel is cut off just beyond this many standard deviations."""


@dataclass(frozen=True)
class Covariates:
    """The timing, the calendar and the weather of a series' forecast targets.

    Attributes
    ----------
    delay_rows : numpy.ndarray of shape (origins, steps)
        For each origin of a row and each step, how many rows later its actual is known. For daily forecasts from
        midnight, this is 1 for the first day of the horizon, 2 for the second, and so on.
    steps_per_hour : float
        The number of steps in an hour.
    rows_per_week : int
        The number of rows after which the same weekday comes again: 7, or 1 if rows are whole weeks apart.
    day_types : dict of str to numpy.ndarray
        For each type of day, such as ``holiday``, True for the targets that fall on one.
    naive_forecast : numpy.ndarray
        A forecast that only repeats recent days.
    weather_anomalies : list of numpy.ndarray
        For each input that is known ahead, its absolute difference from its mean at that time of day in the week
        before the cutoff. Both are taken as they were known at the cutoff.
    """

    delay_rows: np.ndarray
    steps_per_hour: float
    rows_per_week: int
    day_types: dict[str, np.ndarray]
    naive_forecast: np.ndarray
    weather_anomalies: list[np.ndarray]

    def newest_known(self, values: np.ndarray) -> np.ndarray:
        """Delay `values`, such as errors, so that each row holds only what is known when its forecasts are made.

        Each target gets the value of the same origin and step from `delay_rows` rows earlier, or NaN if there is none.
        """
        return delay_columns(values, self.delay_rows)

    def smooth(self, values: np.ndarray, hours: float) -> np.ndarray:
        """Smooth `values` along the steps with a Gaussian kernel whose standard deviation is `hours`, ignoring NaN."""
        std_steps = max(hours * self.steps_per_hour, MIN_KERNEL_STEPS)
        std_steps = min(std_steps, _MAX_KERNEL_HORIZONS * values.shape[2])
        return moving_mean(values, gaussian_kernel(std_steps), axis=2)


def delay_columns(values: np.ndarray, delay_rows: np.ndarray) -> np.ndarray:
    """Move each column of `values` down by its own number of rows, and fill the top with NaN.

    A column is one place within a row, along all axes but the first. `delay_rows` has the shape of one row of
    `values`, and is at least 1. With a delay of 2, the column [a, b, c] becomes [NaN, NaN, a].
    """
    delayed = np.full(values.shape, np.nan)
    for delay in range(delay_rows.min(), min(delay_rows.max() + 1, len(values))):
        np.copyto(delayed[delay:], values[:-delay], where=delay_rows == delay)
    return delayed


@lru_cache(maxsize=32)
def gaussian_kernel(std_steps: float) -> np.ndarray:
    """Return the weights ``exp(-0.5 * (offset / std_steps) ** 2)``, an odd number of them with 1 in the middle.

    They are not divided by their sum, since `moving_mean` does that over the values that are not NaN.
    """
    radius = int(_KERNEL_RADIUS * std_steps + 1)
    offsets = np.arange(-radius, radius + 1)
    return np.exp(-0.5 * (offsets / std_steps) ** 2)
