"""The contract between the engine and derived forecasts, which are made from other forecasts and not by a fit.

There are two kinds. Each declares its `DerivedNeeds`, from which the engine plans how far back to go.

- A *combination* merges the forecasts of several models, its members. The engine calls it like this::

      needs = combination.needs(layout)               # DerivedNeeds
      result = combination.derive(members, inputs)    # DerivedForecast, from DerivedInputs

  `members` has the shape (members, origins, steps), with NaN where a member has no forecast.
- *Prediction intervals* surround any forecast. They use only `DerivedNeeds` from this module, and get their data
  through `ForecastDistribution.estimate`.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the time at which a forecast
starts, and its cutoff is the first slot whose load it may not read. A target is one slot that is forecast, and a step
is its place in the horizon.

Past errors are arranged in rows. A row holds the origins of one day, or one origin if they are more than a day apart.
Its columns are all steps of its first origin, then all steps of its second, and so on.

A forecast is implausible if it lies far outside the load's past range, by the margins in `plausibility.py`. A
*fallback* is any event of the kinds below, which is reported to the user. Only the first uses the *fallback forecast*.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from forecasting.derived.plausibility import PlausibilityBounds
from forecasting.derived.residuals import ResidualLayout
from forecasting.series.grid import Grid

# The kinds of fallback. These strings are stored in the column `kind` of the table `fallbacks`.
FALLBACK_FORECAST = "safe_forecast"
"""No plausible member of a combination was left, so the fallback forecast, which repeats recent days, was used."""
MEMBER_LEFT_OUT = "member_left_out"
"""A combination left out a member that was implausible or far from the others, and went on without it."""
COLD_START = "young_series"
"""The series was too new for any member of a combination to be fitted, so the forecast rests on its few days alone."""
IMPLAUSIBLE_KEPT = "far_out"
"""A forecast was implausible but was kept, because only a guarded combination (`is_guarded`) replaces one."""


@dataclass(frozen=True, kw_only=True)
class DerivedNeeds:
    """The declaration of what a derived forecast reads, so that the engine need not know its class.

    Attributes
    ----------
    earlier_rows : int
        How many rows (days with origins) before its own it learns from. Its members must be forecast on those rows too.
    load_days : int
        How many days of load before the cutoff it reads itself.
    level_adjusted : bool
        Whether it gets the members and the load with their level shifts (lasting changes, such as a switched feeder)
        removed. The engine then moves the result to the level that holds at its origin, and also estimates its
        quantiles without the level shifts.
    cold_start_days : int, optional
        If set, it has a forecast of its own from this many days of load on, even before any member has one.
    is_guarded : bool
        Whether it replaces implausible values itself, and reports that. The engine then only keeps it from going below
        zero where the load never has.
    borrows_errors : bool
        Whether its intervals are sized by the past errors of its first member, in place of its own.
    """

    earlier_rows: int = 0
    load_days: int = 0
    level_adjusted: bool = False
    cold_start_days: int | None = None
    is_guarded: bool = False
    borrows_errors: bool = False


@dataclass(frozen=True)
class DerivedInputs:
    """The data that a derived forecast may learn from. Each origin may only use what precedes its cutoff.

    Attributes
    ----------
    grid : Grid
        The whole series, with a value filled in wherever a reading is missing.
    cutoffs : numpy.ndarray of shape (origins,)
        The slot at which the data of each origin ends (exclusive).
    leads : numpy.ndarray of shape (steps,)
        The slots from a cutoff to each of its targets.
    actual : numpy.ndarray of shape (rows, columns)
        The observed load at each target, arranged as `layout` says. It is NaN where there is no reading.
    layout : ResidualLayout
        The arrangement of origins into rows, which says when each error becomes known.
    plausibility : PlausibilityBounds
        The range of the load before each origin, and the fallback forecast.
    has_members : numpy.ndarray of shape (origins,)
        True where the history is long enough for at least one member that is not zero-shot.
    is_zero_shot : numpy.ndarray of shape (members,), optional
        True for the members that need no fit on the series.
    """

    grid: Grid
    cutoffs: np.ndarray
    leads: np.ndarray
    actual: np.ndarray
    layout: ResidualLayout
    plausibility: PlausibilityBounds
    has_members: np.ndarray
    is_zero_shot: np.ndarray | None = None


class DerivedForecast(NamedTuple):
    """The result of a derived forecast.

    Attributes
    ----------
    values : numpy.ndarray of shape (origins, steps)
        The forecasts, in the load's unit.
    fallbacks : dict of str to numpy.ndarray of shape (origins,)
        For each kind of fallback, True at the origins that needed it.
    """

    values: np.ndarray
    fallbacks: dict[str, np.ndarray]
