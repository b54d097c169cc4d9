"""A correction for the days after the load has moved to another level, such as when people leave a home or come back.

The members of the default model `auto` average over the last weeks. So they lean towards the level that the load has
left, for as long as those weeks hold it. This rule moves the forecast towards the days at the present level. It is the
project's own heuristic. Its constants were chosen on half of Energex's substations with jumps in level, and on some of
London's homes and Cambridge's buildings.

Times are counted in slots, the steps of the market's wall clock since 1970. The cutoff is the first slot whose load a
forecast may not read, and a lead is the number of slots from it to a target. A *day* here is a block of 24 hours,
counted back from the cutoff, and its *age* is 0 for the last. Its *level* is its mean load, less the usual mean of a
working day or of a day off. A grid holds the `load` of each slot from the slot `start` on, with gaps filled.
"""

import numpy as np

from forecasting.series.averages import mean_ignoring_nan, median_ignoring_nan
from forecasting.series.grid import Grid

_WINDOW_DAYS = 56
_MIN_HISTORY_DAYS = 21
_MIN_OBSERVED_SHARE = 0.5
"""A day has a level only if this share of it was observed."""
_FAR_CHANGES = 4.0
"""Two levels are far apart if they differ by this many of the median changes from one day to the next,"""
_FAR_SHARE = 0.4
"""and also by this share of the usual load."""
_MIN_FORMER_DAYS = 4
"""The load must have been at the former level for this many days in a row."""
_MAX_PRESENT_DAYS = 10
"""After this many days at the present level, the members have caught up."""
_MIN_RETURN_DAYS = 7
"""One day at the present level is enough if it had this many before. A level that is new must have lasted two days."""
_MIN_LEAN_SHARE = 0.2
"""The last days' forecasts must have erred by this share of the way from the present level to the former one."""
ERROR_DAYS = 3
"""The number of those days."""
_HALF_LIFE_DAYS = 7
"""A day's weight halves with this age, and so does the correction with this many days ahead."""
_SMOOTHING_HOURS = 2


def follow_present_level(
    forecasts: np.ndarray, grid: Grid, cutoffs: np.ndarray, leads: np.ndarray
) -> np.ndarray:
    """Return `forecasts`, of the shape (origins, steps), without their lean towards a level that the load has left.

    `cutoffs` has the shape (origins,), and `leads` the shape (steps,). Forecasts of less than a day are left alone,
    since the last readings already steer those.
    """
    slots_per_day = grid.clock.per_day
    if len(leads) < slots_per_day:
        return forecasts
    levels, usual_loads = _measure_levels(grid, cutoffs)
    noise = median_ignoring_nan(np.abs(np.diff(levels)).T)
    distances = levels - levels[:, :1]
    is_far = np.abs(distances) > np.maximum(_FAR_CHANGES * noise, _FAR_SHARE * usual_loads)[:, None]
    has_history = (~np.isnan(levels)).sum(1) >= _MIN_HISTORY_DAYS
    last_errors = _find_last_errors(forecasts, grid, cutoffs, leads)

    corrected = forecasts.copy()
    for index in np.flatnonzero(has_history & (is_far.sum(1) >= _MIN_FORMER_DAYS)):
        former_distance = _find_former_level(distances[index], is_far[index])
        # A member that reads the weather may be right to expect the former level. Only its error shows a lean.
        if former_distance and last_errors[index] / former_distance >= _MIN_LEAN_SHARE:
            is_alike = np.abs(distances[index]) < abs(former_distance) / 2
            targets = cutoffs[index] + leads
            differences = _average_days(grid, int(cutoffs[index]), targets, is_alike) - forecasts[index]
            correction = _keep_lean(differences, former_distance, noise[index], slots_per_day)
            corrected[index] += correction * 0.5 ** (leads // slots_per_day / _HALF_LIFE_DAYS)
    return corrected


def _measure_levels(grid: Grid, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the level of each day by cutoff and age, or NaN where it has none, and each cutoff's usual daily load."""
    slots_per_day = grid.clock.per_day
    stops = cutoffs[:, None] - grid.start - slots_per_day * np.arange(_WINDOW_DAYS)
    is_inside = (stops >= slots_per_day) & (stops <= len(grid.load))

    def average(values: np.ndarray) -> np.ndarray:
        sums = np.append(0, np.cumsum(values))
        return (sums.take(stops, mode="clip") - sums.take(stops - slots_per_day, mode="clip")) / slots_per_day

    has_level = is_inside & (average(grid.observed) >= _MIN_OBSERVED_SHARE)
    means = np.where(has_level, average(grid.load), np.nan)
    is_off = grid.is_on_day_off(grid.start + stops - (slots_per_day + 1) // 2)
    usual_off = median_ignoring_nan(np.where(is_off, means, np.nan).T)
    usual_working = median_ignoring_nan(np.where(is_off, np.nan, means).T)
    levels = means - np.where(is_off, usual_off[:, None], usual_working[:, None])
    return levels, median_ignoring_nan(np.abs(means).T)


def _find_last_errors(
    forecasts: np.ndarray, grid: Grid, cutoffs: np.ndarray, leads: np.ndarray
) -> np.ndarray:
    """Return for each cutoff how far the forecasts of the last days lay above the load, on average."""
    first_day_leads = leads[: grid.clock.per_day]
    actual = grid.load.take(cutoffs[:, None] + first_day_leads - grid.start, mode="clip")
    errors = (forecasts[:, : len(first_day_leads)] - actual).mean(1)
    # For each of the last days, this is the number of forecasts whose first day had passed by its end.
    day_ends = cutoffs - grid.clock.per_day * np.arange(ERROR_DAYS)[:, None]
    known_counts = (cutoffs + first_day_leads[-1]).searchsorted(day_ends)
    return mean_ignoring_nan(np.append(np.nan, errors)[known_counts], axis=0)


def _find_former_level(distances: np.ndarray, is_far: np.ndarray) -> float:
    """Return how far the former level lies above the present one, or 0 unless the load has lately left one.

    Both arrays have a value for each age: the distance of that day's level from the last day's, and whether it is far.
    """
    present_days = int(is_far.argmax())
    former = slice(present_days, present_days + _MIN_FORMER_DAYS)
    if present_days > _MAX_PRESENT_DAYS or not is_far[former].all() or np.ptp(np.sign(distances[former])):
        return 0.0
    former_distance = float(np.median(distances[former]))
    is_alike = np.abs(distances) < abs(former_distance) / 2
    has_lasted = is_alike[1]
    is_return = is_alike[present_days:].sum() >= _MIN_RETURN_DAYS
    return former_distance if has_lasted or is_return else 0.0


def _average_days(grid: Grid, cutoff: int, targets: np.ndarray, is_alike: np.ndarray) -> np.ndarray:
    """Return for each target the weighted mean of its time of day, on the days of its type whose age `is_alike`.

    The two types are working days and days off. The result is NaN where no such day is known.
    """
    slots_per_day = grid.clock.per_day
    ages = np.flatnonzero(is_alike)[:, None]
    earlier_slots = cutoff + (targets - cutoff) % slots_per_day - (ages + 1) * slots_per_day
    has_same_type = grid.is_on_day_off(earlier_slots) == grid.is_on_day_off(targets)
    weights = has_same_type * 0.5 ** (ages / _HALF_LIFE_DAYS)
    with np.errstate(invalid="ignore"):
        return (weights * grid.load[earlier_slots - grid.start]).sum(0) / weights.sum(0)


def _keep_lean(
    differences: np.ndarray, former_distance: float, noise: float, slots_per_day: int
) -> np.ndarray:
    """Return the part of the smoothed `differences` from the forecast that undoes a lean towards the former level.

    In each day of the horizon, that is what their mean has beyond `noise`, if it points away from the former level.
    """
    from scipy.ndimage import gaussian_filter1d

    differences = np.nan_to_num(differences)
    days = np.arange(len(differences)) // slots_per_day
    leans = -np.sign(former_distance) * np.bincount(days, differences) / np.bincount(days)
    shares = np.divide(leans - noise, leans, out=np.zeros(len(leans)), where=leans > noise)
    smoothed = gaussian_filter1d(differences, _SMOOTHING_HOURS * slots_per_day / 24, mode="nearest")
    return shares[days] * smoothed
