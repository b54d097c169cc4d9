"""The columns that a series gets from its ratings: the limits, the chance of passing them, and the load beyond them.

A rating is an upper or a lower limit on the load. An origin is the start of one forecast, and a step is one interval of
its horizon. A day's *extreme* is its peak for the upper limit, and its minimum for the lower.
"""

from typing import NamedTuple

import numpy as np

from forecasting.engine.plan import SeriesPlan
from forecasting.evaluation.forecasts import RATING_SIDES
from forecasting.intervals.exceedance import estimate_chance_above, estimate_excess, mirror
from forecasting.series.network_role import find_limits


class DailyExtremes(NamedTuple):
    """The forecast of the peak, or of the minimum, of each whole day in the horizons.

    Attributes
    ----------
    steps : numpy.ndarray of shape (origins, days)
        The step of the horizon, from 0, at which it is most likely.
    quantiles : numpy.ndarray of shape (probabilities, origins, days)
        The quantiles of the load there.
    """

    steps: np.ndarray
    quantiles: np.ndarray


class Chances(NamedTuple):
    """The columns by name: of the shape (origins, steps) for the intervals, and (origins, days) for the whole days."""

    by_interval: dict[str, np.ndarray]
    by_day: dict[str, np.ndarray]


def estimate_chances(
    plan: SeriesPlan,
    origins: np.ndarray,
    probabilities: np.ndarray,
    quantiles: np.ndarray,
    extremes: tuple[DailyExtremes, DailyExtremes] | None,
) -> Chances:
    """Compare the distribution of a series' load with its ratings. All columns are NaN where it has no limit.

    Parameters
    ----------
    origins : numpy.ndarray of shape (origins,)
        The origins as slots, which are the steps of the wall clock since 1970.
    quantiles : numpy.ndarray of shape (probabilities, origins, steps)
        The quantiles of the load at each step.
    extremes : tuple, optional
        The daily peaks and the daily minima, if the horizon has whole days.
    """
    rolling_origins = plan.prepared.rolling_origins
    clock = rolling_origins.clock
    targets = origins[:, None] + np.arange(rolling_origins.horizon)
    limits = find_limits(plan.role.ratings, clock.wall(targets))

    def split_into_days(values: np.ndarray) -> np.ndarray:
        return values[:, rolling_origins.whole_day_steps].reshape(len(values), -1, clock.per_day)

    chances = Chances({}, {})
    for position, (side, limit) in enumerate(zip(RATING_SIDES, limits, strict=True)):
        upward = _turn_upwards(quantiles, probabilities, limit, side.sign)
        chance = estimate_chance_above(*upward)
        excess = estimate_excess(*upward)
        chances.by_interval.update({side.limit: limit, side.chance: chance, side.excess: excess})
        if extremes is None:
            continue

        steps, daily_quantiles = extremes[position]
        daily_limit = np.take_along_axis(limit, steps, 1)
        daily_chance = estimate_chance_above(
            *_turn_upwards(daily_quantiles, probabilities, daily_limit, side.sign)
        )
        # A day is at least as likely to pass the limit as any of its intervals.
        daily_chance = np.fmax(daily_chance, np.fmax.reduce(split_into_days(chance), axis=2))
        energy = np.nansum(split_into_days(excess), axis=2) * clock.step_minutes / 60
        energy[np.isnan(daily_chance)] = np.nan
        chances.by_day.update({side.limit: daily_limit, side.chance: daily_chance, side.energy: energy})
    return chances


def _turn_upwards(
    quantiles: np.ndarray, probabilities: np.ndarray, limit: np.ndarray, sign: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the other arguments, negated if `sign` is negative, so that to pass the limit is to rise above it."""
    if sign > 0:
        return quantiles, probabilities, limit
    return *mirror(quantiles, probabilities), -limit
