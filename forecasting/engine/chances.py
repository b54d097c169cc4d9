"""The columns that a series gets from its ratings: the limits, the chance of passing them, and the load beyond them.

A rating is an upper or a lower limit on the load. An origin is the start of one forecast, and a step is one interval of
its horizon. A day's *extreme* is its peak for the upper limit, and its minimum for the lower. The wanted origins are
those that get quantiles, and the plan's earlier ones only provide past errors.

Each chance is read from the quantiles. A day's is then calibrated by `intervals.climatology`, and no interval's may be
higher than its day's.
"""

from typing import NamedTuple

import numpy as np

from forecasting.engine.covariates import count_delay_rows
from forecasting.engine.points import PointForecasts
from forecasting.evaluation.forecasts import RATING_SIDES
from forecasting.intervals.climatology import PeakClimatology, pool_chances, weigh_forecast
from forecasting.intervals.exceedance import estimate_chance_above, estimate_excess, mirror
from forecasting.intervals.forecast_distribution import find_actual_peaks
from forecasting.series.network_role import find_limits


class DailyExtremes(NamedTuple):
    """The forecast of the peak, or of the minimum, of each whole day in the horizons.

    Attributes
    ----------
    steps : numpy.ndarray of shape (wanted origins, days)
        The step of the horizon, from 0, at which it is most likely.
    quantiles : numpy.ndarray of shape (probabilities, wanted origins, days)
        The quantiles of the load there.
    """

    steps: np.ndarray
    quantiles: np.ndarray


class Chances(NamedTuple):
    """The columns by name, with a row for each wanted origin, and a column for each step or for each whole day."""

    by_interval: dict[str, np.ndarray]
    by_day: dict[str, np.ndarray]


class ChanceEstimator:
    """The comparison of one series' forecasts with its ratings.

    The quantiles that it is given are at the `probabilities`. `window_rows` is how many origins' errors tell a
    forecast's skill.
    """

    def __init__(self, points: PointForecasts, probabilities: np.ndarray, window_rows: int) -> None:
        self._points = points
        self._plan = points.plan
        self._rolling_origins = points.plan.prepared.rolling_origins
        self._probabilities = probabilities
        self._window_rows = window_rows
        self._wanted = points.plan.wanted_rows
        self._targets = points.plan.targets

    def estimate(self, name: str, quantiles: np.ndarray, extremes: list[DailyExtremes]) -> Chances:
        """Return the columns of the forecast `name`. They are NaN where the series has no limit.

        `quantiles` has the shape (probabilities, wanted origins, steps). `extremes` holds the daily peaks and the daily
        minima, or nothing if the horizon has no whole day.
        """
        clock = self._rolling_origins.clock
        limits = find_limits(self._plan.role.ratings, clock.wall(self._targets[self._wanted]))
        chances = Chances({}, {})
        for position, (side, limit) in enumerate(zip(RATING_SIDES, limits, strict=True)):
            upward = self._turn_upwards(quantiles, limit, side.sign)
            chance = estimate_chance_above(*upward)
            excess = estimate_excess(*upward)
            if extremes:
                daily_limit, daily_chance = self._estimate_days(
                    name, extremes[position], limit, chance, side.sign
                )
                self._cap_intervals(chance, excess, daily_chance)
                energy = np.nansum(self._split_into_days(excess), axis=2) * clock.step_minutes / 60
                energy[np.isnan(daily_chance)] = np.nan
                chances.by_day.update(
                    {side.limit: daily_limit, side.chance: daily_chance, side.energy: energy}
                )
            chances.by_interval.update({side.limit: limit, side.chance: chance, side.excess: excess})
        return chances

    def _estimate_days(
        self, name: str, extremes: DailyExtremes, limit: np.ndarray, chance: np.ndarray, sign: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each day's limit and its chance of being passed, given the `limit` and the `chance` of each step."""
        daily_limit = np.take_along_axis(limit, extremes.steps, 1)
        daily_chance = estimate_chance_above(*self._turn_upwards(extremes.quantiles, daily_limit, sign))
        # If the limit changes within a day, it may be likelier to be passed at another step than the extreme.
        likeliest_steps = np.nan_to_num(self._split_into_days(chance), nan=-1).argmax(2, keepdims=True)
        step_chance, step_limit = (
            np.take_along_axis(self._split_into_days(values), likeliest_steps, 2)[..., 0]
            for values in (chance, limit)
        )
        daily_limit = np.where((step_chance > daily_chance) | np.isnan(daily_limit), step_limit, daily_limit)
        daily_chance = np.fmax(daily_chance, step_chance)
        if np.isnan(daily_chance).all():
            return daily_limit, daily_chance

        outcomes = self._points.outcomes
        day_starts = self._split_into_days(self._targets)[..., 0]
        climatology = PeakClimatology.from_grid(
            self._plan.prepared.grid, self._plan.cutoffs, day_starts, sign
        )
        actual = find_actual_peaks(sign * self._split_into_days(outcomes.actual))
        forecast = (sign * self._split_into_days(self._points.forecasts[name].for_errors().values)).max(2)
        delay_rows = self._split_into_days(count_delay_rows(self._rolling_origins))[0, :, -1]
        weight = weigh_forecast(actual - forecast, actual - climatology.mean(), delay_rows, self._window_rows)

        # The history of a sum of meters lacks those that have lately joined, so the limit is moved by their load.
        offsets = np.take_along_axis(outcomes.offsets[self._wanted], extremes.steps, 1)
        # The same holds for an event that adds a constant all day. On a day with any other, the history is no guide.
        is_comparable = np.ones(daily_chance.shape, bool)
        adjusted = self._points.adjusted(name)
        if adjusted:
            changes = self._split_into_days((adjusted.after - adjusted.before)[self._wanted])
            keeps_gain = self._split_into_days(adjusted.gain[self._wanted] == 1).all(2)
            is_comparable = keeps_gain & np.isclose(changes, changes[..., :1]).all(2)
            offsets = offsets + changes[..., 0]
        past_limit = self._plan.pad_wanted_rows(sign * (daily_limit - offsets))
        frequency = climatology.frequency_above(past_limit)[self._wanted]
        pooled_chance = pool_chances(daily_chance, frequency, weight[self._wanted])
        return daily_limit, np.where(is_comparable, pooled_chance, daily_chance)

    def _cap_intervals(self, chance: np.ndarray, excess: np.ndarray, daily_chance: np.ndarray) -> None:
        """Lower each step's `chance` to that of its day, and its expected `excess` in proportion, in place."""
        cap = np.full(chance.shape, np.nan)
        cap[:, self._rolling_origins.whole_day_steps] = daily_chance.repeat(
            self._rolling_origins.clock.per_day, 1
        )
        is_higher = chance > cap
        excess[is_higher] *= cap[is_higher] / chance[is_higher]
        chance[is_higher] = cap[is_higher]

    def _split_into_days(self, values: np.ndarray) -> np.ndarray:
        """Turn the shape (origins, steps) into (origins, whole days, steps of a day)."""
        in_whole_days = values[:, self._rolling_origins.whole_day_steps]
        return in_whole_days.reshape(len(values), -1, self._rolling_origins.clock.per_day)

    def _turn_upwards(
        self, quantiles: np.ndarray, limit: np.ndarray, sign: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the quantiles, their probabilities and the limit, all negated if `sign` is negative.

        To pass the limit is then always to rise above it.
        """
        if sign > 0:
            return quantiles, self._probabilities, limit
        return *mirror(quantiles, self._probabilities), -limit
