"""The calendar and the weather of each forecast target, gathered to size its prediction intervals.

Errors tend to be larger on holidays and in unusual weather, so the stage that adds quantiles passes these to the
package `intervals`. They come from a series' plan, which lists its origins and holds its `grid`: the load, the inputs
and the holidays, slot by slot.

Times are counted in *slots*, the ticks of the market's wall clock since 1970, such as hours. An *origin* is the slot at
which a forecast starts, and `rolling_origins` describes their spacing and the `horizon`, the slots in each forecast.

- ``cutoff = origin - gap`` is where the data that a forecast may read ends (exclusive). The user sets the *gap*, since
  readings arrive late or the forecast is needed early.
- ``target = origin + step`` is one slot that is forecast. A *step* is its place in the horizon, from 0.
- ``lead = gap + step`` is the number of slots from the cutoff to the target.

The results group the origins into *rows*. A row holds the origins of one day, or a single origin if they are more than
a day apart. The same place in earlier rows thus has the same time of day and the same lead, and intervals are learned
from the errors there. A plan's origins always fill whole rows.
"""

import numpy as np

from forecasting.engine.plan import SeriesPlan
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.intervals.covariates import Covariates
from forecasting.rounding import divide_up
from forecasting.series.averages import mean_ignoring_nan
from forecasting.series.day_types import days_from_new_year, is_weekend
from forecasting.series.grid import Grid

_TURN_OF_YEAR_DAYS = (-10, 3)
"""The first and the last day of the turn of the year, counted from 1 January: 22 December to 4 January."""


def build_covariates(plan: SeriesPlan, naive_forecast: np.ndarray) -> Covariates:
    """Return what helps to predict the size of the error at each target of `plan`, and when that error becomes known.

    `naive_forecast` has the shape (origins, steps). It is the median of three forecasts, which repeat the last day, the
    last week and the week before. It is only passed on: a model's distance from it is one sign of a large error.

    The arrays of the result have the shape (rows, origins of a row, steps), except for `delay_rows`, which is the same
    for every row.
    """
    rolling_origins = plan.prepared.rolling_origins
    grid = plan.prepared.grid
    slots_per_day = rolling_origins.clock.per_day
    shape_by_row = (-1, rolling_origins.origins_per_row, rolling_origins.horizon)

    # Each day is classified once, and then looked up for each target.
    target_days = (plan.targets // slots_per_day).reshape(shape_by_row)
    first_day = target_days.min()
    day_types = _classify_days(np.arange(first_day, target_days.max() + 1), grid.calendar.holidays)

    # An input is a column such as temperature. Its availability is "ahead" (a forecast), "observed" (measurements that
    # stand in for a forecast) or "past" (known only up to the cutoff, and so without a value at the targets). Every
    # input of the first two sorts counts as weather here, even a price.
    weather_anomalies = [
        _input_anomalies(grid, name, plan.cutoffs, rolling_origins).reshape(shape_by_row)
        for name, availability in grid.availability.items()
        if availability != "past"
    ]
    # `rows_per_week` is the number of rows after which a weekday comes again. That is 1 if rows are whole weeks apart,
    # and otherwise 7, even if they are two days apart. `row_slots` is the distance between rows.
    are_rows_whole_weeks = rolling_origins.row_slots % (7 * slots_per_day) == 0
    return Covariates(
        delay_rows=count_delay_rows(rolling_origins),
        steps_per_hour=slots_per_day / 24,
        rows_per_week=1 if are_rows_whole_weeks else 7,
        day_types={
            day_type: is_of_type[target_days - first_day] for day_type, is_of_type in day_types.items()
        },
        naive_forecast=naive_forecast.reshape(shape_by_row),
        weather_anomalies=weather_anomalies,
    )


def mark_targets_with_input(plan: SeriesPlan) -> np.ndarray:
    """Return whether any input is known at the cutoff for each target, in the shape (origins, steps)."""
    grid = plan.prepared.grid
    rolling_origins = plan.prepared.rolling_origins
    has_input = np.zeros(plan.targets.shape, bool)
    for name, availability in grid.availability.items():
        if availability != "past":
            values = _input_as_known(
                grid, name, plan.cutoffs, 0, rolling_origins.gap + rolling_origins.horizon
            )
            has_input |= ~np.isnan(values[:, rolling_origins.gap :])
    return has_input


def count_delay_rows(rolling_origins: RollingOrigins) -> np.ndarray:
    """Return, for each target of a row, the smallest k such that its load is known at the first cutoff k rows later.

    An interval may learn only from errors that are known when it is made. So the newest error that row r may use, for
    the same origin of the row and the same step, is that of row ``r - k``.

    The result has the shape (origins of a row, steps). With one origin a day, no gap and hourly data, k is 1 for the
    first 24 steps, which have passed by the next day's cutoff, and 2 for the next 24.
    """
    # A row is `row_slots` long, and its origins are `every` slots apart.
    origin_offsets = np.arange(0, rolling_origins.row_slots, rolling_origins.every)
    # Count from the row's first cutoff to the end of the target, which is one slot after its start.
    slots_until_known = origin_offsets[:, None] + rolling_origins.leads + 1
    return divide_up(slots_until_known, rolling_origins.row_slots)


def _classify_days(days: np.ndarray, holidays: np.ndarray) -> dict[str, np.ndarray]:
    """Return for each type of day whether each of `days` is of that type. Days are counted from 1970-01-01.

    A holiday counts only as ``holiday``, and not as next to one or as the turn of the year. It may be a ``weekend``
    day.
    """
    is_holiday = np.isin(days, holidays)
    is_next_to_holiday = np.isin(days - 1, holidays) | np.isin(days + 1, holidays)
    new_year_offsets = days_from_new_year(days)
    first_offset, last_offset = _TURN_OF_YEAR_DAYS
    is_turn_of_year = (new_year_offsets >= first_offset) & (new_year_offsets <= last_offset)
    return {
        "holiday": is_holiday,
        "next_to_holiday": is_next_to_holiday & ~is_holiday,
        "turn_of_year": is_turn_of_year & ~is_holiday,
        "weekend": is_weekend(days),
    }


def _input_anomalies(
    grid: Grid, name: str, cutoffs: np.ndarray, rolling_origins: RollingOrigins
) -> np.ndarray:
    """Return how far the input `name` lies at each target from its mean in the week before the cutoff.

    The mean is that of the target's time of day. The result is an absolute difference, of the shape (origins, steps).
    """
    slots_per_day = grid.clock.per_day
    slots_per_week = 7 * slots_per_day
    values = _input_as_known(
        grid, name, cutoffs, slots_per_week, rolling_origins.gap + rolling_origins.horizon
    )

    # The columns of `values` are the week before the cutoff, then the gap, then the horizon. The days of that week
    # start at the cutoff's time of day, so a lead modulo a day gives the column of `mean_day`.
    last_week = values[:, :slots_per_week].reshape(len(values), 7, slots_per_day)
    mean_day = mean_ignoring_nan(last_week, axis=1)
    at_targets = values[:, slots_per_week + rolling_origins.gap :]
    return np.abs(at_targets - mean_day[:, rolling_origins.leads % slots_per_day])


def _input_as_known(
    grid: Grid, name: str, cutoffs: np.ndarray, slots_before: int, slots_after: int
) -> np.ndarray:
    """Return the input `name` around each cutoff, as it was known at that cutoff, with NaN where it had no value.

    The result has the shape (origins, slots_before + slots_after).
    """
    # An input that is revised, such as a weather forecast, has vintages: versions with the time of their issue.
    # `values_as_of` gives each slot the newest one that was issued by the cutoff. It requires that `slice` has first
    # dropped the vintages of all other slots.
    vintages = grid.vintages.get(name)
    if vintages:
        known_values = []
        for cutoff in cutoffs:
            start = cutoff - slots_before
            stop = cutoff + slots_after
            known_values.append(vintages.slice(start, stop, cutoff).values_as_of(start, stop, cutoff))
        return np.array(known_values)

    # Any other input is the same at every cutoff. `supplied` is False where its value was only filled in.
    indices = cutoffs[:, None] - grid.start + np.arange(-slots_before, slots_after)
    clipped_indices = np.clip(indices, 0, len(grid.inputs[name]) - 1)
    has_value = (indices == clipped_indices) & grid.supplied[name][clipped_indices]
    return np.where(has_value, grid.inputs[name][clipped_indices], np.nan)
