"""The growth of a load with the weather taken out, and the uncertainty of that trend.

The history gives up to five yearly changes ``g``, each from one year of 365 days to the next. They are taken as a
steady rate plus noise of the standard deviation ``s``. With a normal prior of the standard deviation ``tau`` on that
rate, the m changes give the usual conjugate estimate::

    rate = mean(g) * tau**2 / (tau**2 + s**2 / m)

So steady growth is continued almost in full, and erratic growth hardly at all. The rate then fades, as in a damped
trend. All rates and changes are logarithms of ratios.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from forecasting.models.contract import Storable
from forecasting.series.averages import mean_ignoring_nan

FADING_YEARS = 5.0
"""Growth that comes from the history falls to 1/e of its rate in this many years."""
MAX_CHANGES = 5

_YEAR_DAYS = 365
_MIN_DAYS_OF_YEAR = 240
"""A year's level is known only if it has load on this many days."""
_RATE_PRIOR = 0.02
"""This is ``tau``."""
_NOISE_PRIOR = 0.025
"""This guess of ``s`` counts as much as one degree of freedom of the changes."""
_CHANGE_LIMITS = (-0.5, 1.0)
"""A yearly change is taken to be at most a halving or a doubling."""
_PRESENT_UNCERTAINTY_YEARS = 0.75
"""The present level is only estimated, and is as uncertain as it would become in this many years."""


@dataclass(frozen=True, kw_only=True)
class Growth(Storable):
    """The trend of a load from the end of its history on.

    Attributes
    ----------
    rate : float
        The growth in the first year.
    is_damped : bool
        Whether that growth fades. A rate that the user gave does not.
    change_count : int
        The number of yearly changes that the history has.
    noise_factors : numpy.ndarray of shape (MAX_CHANGES + 1,)
        A vector whose length is ``s``. It holds the prior's part, and then each year's departure from the mean change,
        newest first. All series multiply it by the same random numbers, so their trends are as correlated as their
        past changes were. This is a wild bootstrap.
    rate_error_ratio : float
        The standard error of the rate, divided by ``s``.
    """

    rate: float
    is_damped: bool = True
    change_count: int
    noise_factors: np.ndarray
    rate_error_ratio: float

    @classmethod
    def estimate(cls, levels: np.ndarray, sizes: np.ndarray) -> Self:
        """Estimate the growth from two values for each day, oldest first, which are NaN on days without load.

        `levels` is the mean load less what the calendar and the weather explain, and `sizes` the mean absolute load.
        """
        with np.errstate(all="ignore"):
            ratios = -np.diff(_average_years(levels)) / _average_years(sizes)[1:]
        changes = np.log1p(np.clip(ratios, *_CHANGE_LIMITS))
        change_count = int((~np.isnan(changes)).sum())
        mean_change = float(np.nan_to_num(mean_ignoring_nan(changes, axis=0)))

        departures = np.nan_to_num(changes - mean_change)
        noise_factors = np.append(_NOISE_PRIOR, departures) / np.sqrt(max(change_count, 1))
        noise = float(np.linalg.norm(noise_factors))
        rate_variance = 1 / (1 / _RATE_PRIOR**2 + change_count / noise**2)
        return cls(
            rate=rate_variance * change_count * mean_change / noise**2,
            change_count=change_count,
            noise_factors=noise_factors,
            rate_error_ratio=float(np.sqrt(rate_variance)) / noise,
        )

    def simulate(self, years: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """Return the level, as a share of the present one, in the shape (paths, times).

        `years` holds the times since the end of the history. `normals` holds standard normal numbers in the shape
        (2, paths, MAX_CHANGES + 1). The first layer lets the level wander, and the second is the error of the rate.
        """
        growing_years = -FADING_YEARS * np.expm1(-years / FADING_YEARS) if self.is_damped else years
        level_noise, rate_noise = (normals @ self.noise_factors)[:, :, None]
        wander = level_noise * np.sqrt(years + _PRESENT_UNCERTAINTY_YEARS)
        return np.exp(self.rate * growing_years + wander + self.rate_error_ratio * rate_noise * years)


def _average_years(daily_values: np.ndarray) -> np.ndarray:
    """Return the mean of each of the last ``MAX_CHANGES + 1`` years, newest first, or NaN for one with too few days."""
    by_year = np.full((MAX_CHANGES + 1, _YEAR_DAYS), np.nan)
    newest_first = daily_values[::-1][: by_year.size]
    by_year.flat[: len(newest_first)] = newest_first
    has_enough_days = (~np.isnan(by_year)).sum(1) >= _MIN_DAYS_OF_YEAR
    return np.where(has_enough_days, mean_ignoring_nan(by_year, axis=1), np.nan)
