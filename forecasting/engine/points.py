"""A series' point forecasts, as the combine stage makes them and as the later stages read them.

A combination is a forecast that is made from other forecasts, its members. An origin is the time at which a forecast
starts. All matrices have the shape (origins of the series' plan, steps of the horizon).

A model forecasts the *underlying* load, which lacks the effects of the user's events. Those are put in last, after any
reconciling. A level-adjusted model also forecasts the load without its rare flags, which are 0/1 inputs that are seldom
on. Their effect is part of its `values`.
"""

from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from forecasting.engine.effects import EventEffect, combine_effects, find_event_effects
from forecasting.engine.outcomes import Outcomes
from forecasting.engine.plan import SeriesPlan
from forecasting.ensembles.long_range import LongRange
from forecasting.events.adjustment import AdjustedForecast, Adjustment
from forecasting.intervals.expected_value import ExpectedValue
from forecasting.models.contract import TableRows


class ModelQuantiles(NamedTuple):
    """The quantiles that a model gave itself. `values` has the shape (probabilities, origins, steps)."""

    probabilities: tuple[float, ...]
    values: np.ndarray
    needs_calibration: bool = True


@dataclass(frozen=True)
class PointForecast:
    """The forecasts of one model or combination for one series.

    Attributes
    ----------
    values : numpy.ndarray of shape (origins, steps)
        The forecasts in the load's unit. They are NaN where a fit failed or the history is too short.
    fallbacks : dict of str to numpy.ndarray of shape (origins,)
        For each kind of fallback, True at the origins that had it. `derived.contract` lists the kinds, such as a member
        that was left out, or a forecast that was kept though it lies far outside the load's past range.
    level_adjusted : bool
        Whether its errors are to be measured with the load's level shifts (lasting changes) removed.
    members : numpy.ndarray of shape (members, origins, steps), optional
        The forecasts that a combination was derived from, without level shifts if `level_adjusted`. They are kept only
        if it gets prediction intervals, which widen where the members disagree.
    quantiles : ModelQuantiles, optional
        The model's own quantiles, if it gives any.
    unflagged : numpy.ndarray of shape (origins, steps), optional
        If `values` has the effect of rare flags, the forecasts without it.
    stand_in : numpy.ndarray of shape (origins, steps), optional
        Other forecasts, whose past errors size the intervals in place of these. `members` then belongs to them.
    long_range : LongRange, optional
        The quantiles of the model that a combination leans on far ahead, without level shifts if `level_adjusted`.
    """

    values: np.ndarray
    fallbacks: dict[str, np.ndarray]
    level_adjusted: bool = False
    members: np.ndarray | None = None
    quantiles: ModelQuantiles | None = None
    unflagged: np.ndarray | None = None
    stand_in: np.ndarray | None = None
    long_range: LongRange | None = None

    @property
    def ordinary_values(self) -> np.ndarray:
        """The forecasts without the effect of any rare flags."""
        return self.values if self.unflagged is None else self.unflagged

    def with_flags(self, outcomes: Outcomes) -> "PointForecast":
        """Return a forecast of the level-adjusted load with the effect of any rare flags."""
        if outcomes.flags is None:
            return self
        flagged = outcomes.flags.apply(self.values)
        quantiles = self.quantiles
        if quantiles:
            quantiles = quantiles._replace(
                values=flagged.move_quantiles(quantiles.values, np.array(quantiles.probabilities))
            )
        return replace(self, values=flagged.after, quantiles=quantiles, unflagged=self.values)

    def for_errors(self) -> "PointForecast":
        """Return the forecast whose past errors size this one's intervals."""
        return self if self.stand_in is None else replace(self, values=self.stand_in, unflagged=None)

    def pair_with_actual(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """Return the forecasts and the actual load whose differences are the errors to learn from."""
        if self.level_adjusted:
            return outcomes.level_shift.remove(self.ordinary_values), outcomes.adjusted_actual
        return self.values, outcomes.actual


@dataclass
class FitRecords:
    """The records that a series' chunks hold besides their forecasts.

    Attributes
    ----------
    failures : list of dict
        A row for each fit or forecast that failed, with its ``model``, ``origin`` and ``reason``.
    details : dict of str to list of dict
        The rows that fitted models gave for extra tables, by table name. Each has its ``model`` and ``origin``.
    cpu_seconds : Counter
        The time that each model's chunks took, whether this run or an earlier one computed them.
    """

    failures: TableRows = field(default_factory=list)
    details: dict[str, TableRows] = field(default_factory=dict)
    cpu_seconds: Counter[str] = field(default_factory=Counter)


@dataclass(frozen=True)
class PointForecasts:
    """The result of the combine stage for one series.

    Attributes
    ----------
    forecasts : dict of str to PointForecast
        The forecasts that the user asked for, by name, without those that are only members. The errors of each are
        ``outcomes.actual - forecast.values``.
    missing_members : dict of str to numpy.ndarray of shape (origins, steps)
        For each combination that ever went on without one of its members, True where it did.
    means : dict of str to ExpectedValue
        If the study asks for means, the expected load by each forecast, in the shape (origins, steps). The warm-up
        origins have NaN. The variance is also NaN where a parent's children know better than its own forecast.
    reconciled : dict of str to numpy.ndarray of shape (origins, steps)
        The means once they add up over a hierarchy. The reconcile stage fills this in.
    passed_up : dict of str to AdjustedForecast
        Those means with the effects of the events in the whole hierarchy, if any. The reconcile stage fills this in.
    unaware : tuple of PointForecasts
        The result for each of the plan's `unaware_plans`.
    """

    plan: SeriesPlan
    forecasts: dict[str, PointForecast]
    outcomes: Outcomes
    missing_members: dict[str, np.ndarray]
    records: FitRecords
    means: dict[str, ExpectedValue] = field(default_factory=dict)
    reconciled: dict[str, np.ndarray] = field(default_factory=dict)
    passed_up: dict[str, AdjustedForecast] = field(default_factory=dict)
    unaware: tuple["PointForecasts", ...] = ()

    @cached_property
    def event_effects(self) -> list[EventEffect]:
        """The effect of each of the series' own events that touches a target."""
        return find_event_effects(self.plan)

    @cached_property
    def own_adjustment(self) -> Adjustment | None:
        """What those effects do together, if the series has events."""
        return combine_effects(self.event_effects, self.plan) if self.plan.role.events else None

    def underlying(self, name: str) -> np.ndarray:
        """Return the forecast without events: reconciled, or else the mean, or else the model's own."""
        if name in self.reconciled:
            return self.reconciled[name]
        return self.means[name].mean if name in self.means else self.forecasts[name].values

    def adjusted(self, name: str) -> AdjustedForecast | None:
        """Return the forecast before and after events, or None if there are none."""
        if name in self.passed_up:
            return self.passed_up[name]
        return self.own_adjustment.apply(self.underlying(name)) if self.own_adjustment else None

    def published(self, name: str) -> np.ndarray:
        """Return the values of the column ``forecast``."""
        adjusted = self.adjusted(name)
        return adjusted.after if adjusted else self.underlying(name)

    def shift(self, name: str) -> np.ndarray:
        """Return how far the load's distribution lies above that which the model's own errors give, at each step.

        That is the load of any children that have lately joined or left, and the change that reconciling made.
        """
        if name not in self.reconciled:
            return self.outcomes.offsets
        return self.outcomes.offsets + np.nan_to_num(self.reconciled[name] - self.means[name].mean)
