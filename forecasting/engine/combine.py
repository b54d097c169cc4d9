"""The combine stage: read a series' point forecasts from the cache, and derive the combinations from them.

A combination is a forecast that is made from other forecasts, its members, such as their weighted mean. The cache holds
chunks, each with one model's forecasts over a span of origins. An origin is the time at which a forecast starts.
Its cutoff, the study's gap earlier, is where the data that it may read ends (exclusive).

All matrices here have the shape (origins, steps of the horizon). They cover all of the plan's origins, including the
warm-up origins, which only provide past errors to learn from. A level shift is a lasting change of the load, such as a
switched feeder. A level-adjusted model or combination works on the load without those, and its forecasts are moved back
to the real level here.

The stage works from three things:

- `spec.lineup` has an entry for each named model and combination. The `shown` ones were asked for, and the others are
  only members.
- The series' `SeriesPlan` lists its origins and each model's chunks. Its times are slots, the steps of the wall clock
  since 1970, and `plan.prepared` holds the load on a `grid` of those.
- Its `Outcomes` hold the actual load at each origin and step, the level shifts known at each origin, and the
  `plausibility` bounds, which are the load's range over the year before.
"""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from forecasting.derived.contract import IMPLAUSIBLE_KEPT, DerivedInputs
from forecasting.engine.chunks import Chunk
from forecasting.engine.outcomes import Outcomes
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.spec import RunSpec
from forecasting.ensembles.combination import Combination
from forecasting.intervals.expected_value import ExpectedValue, estimate_expected_value
from forecasting.models.contract import Model, TableRows
from forecasting.models.traits import traits_of
from forecasting.store.cache import ChunkCache
from forecasting.store.chunks import read_chunk


class ModelQuantiles(NamedTuple):
    """The quantiles that a model gave itself. `values` has the shape (probabilities, origins, steps)."""

    probabilities: tuple[float, ...]
    values: np.ndarray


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
    """

    values: np.ndarray
    fallbacks: dict[str, np.ndarray]
    level_adjusted: bool = False
    members: np.ndarray | None = None
    quantiles: ModelQuantiles | None = None

    def pair_with_actual(self, outcomes: Outcomes) -> tuple[np.ndarray, np.ndarray]:
        """Return the forecasts and the actual load whose differences are the errors to learn from."""
        if self.level_adjusted:
            return outcomes.level_shift.remove(self.values), outcomes.adjusted_actual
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
        origins have NaN. The variance is also NaN where the meter has stopped.
    reconciled : dict of str to numpy.ndarray of shape (origins, steps)
        The means once they add up over a hierarchy. The reconcile stage fills this in.
    """

    plan: SeriesPlan
    forecasts: dict[str, PointForecast]
    outcomes: Outcomes
    missing_members: dict[str, np.ndarray]
    records: FitRecords
    means: dict[str, ExpectedValue] = field(default_factory=dict)
    reconciled: dict[str, np.ndarray] = field(default_factory=dict)

    def published(self, name: str) -> np.ndarray:
        """Return the values of the column ``forecast``: reconciled, or else the mean, or else the model's own."""
        if name in self.reconciled:
            return self.reconciled[name]
        return self.means[name].mean if name in self.means else self.forecasts[name].values

    def shift(self, name: str) -> np.ndarray:
        """Return how far the load's distribution lies above that which the model's own errors give, at each step.

        That is the load of any children that have lately joined or left, and the change that reconciling made.
        """
        if name not in self.reconciled:
            return self.outcomes.offsets
        return self.outcomes.offsets + np.nan_to_num(self.reconciled[name] - self.means[name].mean)


def combine_series(plan: SeriesPlan, cache: ChunkCache, spec: RunSpec) -> PointForecasts:
    """Read the forecasts of each model from `cache`, and derive the combinations and any means from them."""
    lineup = spec.lineup
    outcomes = Outcomes.from_plan(plan)
    records = FitRecords()
    stored_by_model = {model: _join_chunks(plan, model, cache, records) for model in plan.chunks}

    forecasts = {}
    for name, model in lineup.models.items():
        forecasts[name] = _select_output(model, stored_by_model[model], lineup.entries[name].output, outcomes)

    missing_members = {}
    for name, combination in lineup.combinations.items():
        member_names = lineup.entries[name].members
        members = np.stack([forecasts[member].values for member in member_names])
        # True from the first origin at which the series has enough history for any member.
        has_members = plan.origins >= min(plan.first_origins[member] for member in member_names)
        forecasts[name] = _derive_combination(
            combination,
            members,
            plan,
            outcomes,
            has_members=has_members,
            keeps_members=name in spec.interval_models,
        )
        # Before that origin a combination may forecast a new series by a simple rule of its own, which needs no member.
        lacks_member = np.isnan(members).any(0) & ~np.isnan(forecasts[name].values) & has_members[:, None]
        if lacks_member.any():
            missing_members[name] = lacks_member

    means = {}
    if spec.study.forecasts_mean:
        for name in lineup.shown:
            is_benchmark = name in lineup.models and traits_of(lineup.models[name]).is_benchmark
            means[name] = _estimate_mean(forecasts[name], plan, outcomes, corrects_bias=not is_benchmark)
    return PointForecasts(
        plan=plan,
        forecasts={name: forecasts[name] for name in lineup.shown},
        outcomes=outcomes,
        missing_members=missing_members,
        records=records,
        means=means,
    )


def _estimate_mean(
    forecast: PointForecast, plan: SeriesPlan, outcomes: Outcomes, corrects_bias: bool
) -> ExpectedValue:
    """Return the expected load by one forecast, and the variance of its error, both learned from its past errors."""
    rolling_origins = plan.prepared.rolling_origins
    shape_by_row = (-1, rolling_origins.origins_per_row, rolling_origins.horizon)
    values, actual = forecast.pair_with_actual(outcomes)
    expected = estimate_expected_value(
        values.reshape(shape_by_row),
        actual.reshape(shape_by_row),
        layout=rolling_origins.residual_layout,
        first_row=plan.first_wanted_row,
        steps_per_hour=rolling_origins.clock.per_day / 24,
        corrects_bias=corrects_bias,
    )
    mean, variance = (
        plan.pad_wanted_rows(matrix.reshape(-1, rolling_origins.horizon)) for matrix in expected
    )
    level_shift = outcomes.level_shift
    if forecast.level_adjusted:
        mean = level_shift.restore(mean)
        variance = variance * level_shift.gain**2
    has_stopped = level_shift.gain == 0
    mean = np.where(has_stopped, forecast.values, mean)
    return ExpectedValue(
        np.maximum(mean + outcomes.offsets, outcomes.floor), np.where(has_stopped, np.nan, variance)
    )


def _join_chunks(plan: SeriesPlan, model: Model, cache: ChunkCache, records: FitRecords) -> np.ndarray:
    """Join the stored chunks of a model into one array, and add their failures, details and time to `records`.

    The result has the shape (layers, outputs, origins, steps). Layer 0 holds the point forecasts. A model that gives
    quantiles of its own has one more layer for each of their `probabilities`. The outputs are the named forecasts that
    one fit gives, usually one. Origins that no chunk covers are NaN.
    """
    rolling_origins = plan.prepared.rolling_origins
    layer_count = 1 + len(traits_of(model).batching.probabilities)
    output_count = max(len(model.outputs), 1)
    joined = np.full((layer_count, output_count, len(plan.origins), rolling_origins.horizon), np.nan)
    for chunk in plan.chunks[model]:
        result = read_chunk(cache, chunk.key)
        assert result, "the fit stage has stored every chunk"

        # Find each of the chunk's origins (cutoff + gap) among the plan's, which are `every` slots apart. A nightly
        # run's oldest chunk may begin before the plan's first origin. Those indices are negative, and are skipped.
        origin_indices = (chunk.cutoffs + (rolling_origins.gap - plan.origins[0])) // rolling_origins.every
        first_used = origin_indices.searchsorted(0)
        joined[0][:, origin_indices[first_used:]] = result.forecasts[:, first_used:]
        if result.quantiles is not None:
            joined[1:, :, origin_indices[first_used:]] = result.quantiles[:, :, first_used:]

        records.failures += [_label_row(row, chunk, plan) for row in result.failures]
        for table, rows in result.details.items():
            records.details.setdefault(table, []).extend(_label_row(row, chunk, plan) for row in rows)
        records.cpu_seconds[chunk.job.name] += result.seconds  # type: ignore[assignment]
    return joined


def _label_row(row: dict[str, Any], chunk: Chunk, plan: SeriesPlan) -> dict[str, Any]:
    """Return a chunk's failure or detail with its model's name and its origin's date in place of its cutoff."""
    rolling_origins = plan.prepared.rolling_origins
    origin = rolling_origins.clock.label(row["cutoff"] + rolling_origins.gap)
    other_columns = {column: value for column, value in row.items() if column != "cutoff"}
    return {"model": chunk.job.name, "origin": origin} | other_columns


def _select_output(model: Model, joined: np.ndarray, output_index: int, outcomes: Outcomes) -> PointForecast:
    """Take one output of a model from the result of `_join_chunks`, at the level that the load has at each origin."""
    traits = traits_of(model)
    layers = joined[:, output_index]
    if traits.level_adjusted:
        layers = outcomes.level_shift.restore(layers)
    values = layers[0]
    probabilities = traits.batching.probabilities
    quantiles = ModelQuantiles(probabilities, layers[1:]) if probabilities else None
    return PointForecast(values, _flag_implausible(values, outcomes), quantiles=quantiles)


def _derive_combination(
    combination: Combination,
    members: np.ndarray,
    plan: SeriesPlan,
    outcomes: Outcomes,
    *,
    has_members: np.ndarray,
    keeps_members: bool,
) -> PointForecast:
    """Give a combination the data that it declares, and return its forecasts.

    `members` has the shape (members, origins, steps). `has_members` is True at the origins that have enough history
    for at least one of them. With `keeps_members` the result holds the members too, for its intervals to use.
    """
    rolling_origins = plan.prepared.rolling_origins
    needs = combination.needs(rolling_origins.residual_layout)
    grid = plan.prepared.grid
    actual = outcomes.actual
    if needs.level_adjusted:
        members = outcomes.level_shift.remove(members)
        grid = plan.prepared.adjusted_grid
        actual = outcomes.adjusted_actual

    inputs = DerivedInputs(
        grid=grid,
        cutoffs=plan.cutoffs,
        leads=rolling_origins.leads,
        # Combinations learn from errors day by day, so all origins and steps of one day are laid side by side.
        actual=actual.reshape(len(actual) // rolling_origins.origins_per_row, -1),
        layout=rolling_origins.residual_layout,
        plausibility=outcomes.plausibility,
        has_members=has_members,
    )
    values, fallbacks = combination.derive(members, inputs)

    if needs.level_adjusted:
        values = outcomes.level_shift.restore(values)
    # A guarded combination replaces values far outside the load's past range itself, and reports that in `fallbacks`.
    # The floor is zero until the load has been negative, and minus infinity from then on.
    if needs.is_guarded:
        values = np.maximum(values, outcomes.floor - outcomes.offsets)
    else:
        fallbacks = _flag_implausible(values, outcomes)
    return PointForecast(
        values, fallbacks, level_adjusted=needs.level_adjusted, members=members if keeps_members else None
    )


def _flag_implausible(values: np.ndarray, outcomes: Outcomes) -> dict[str, np.ndarray]:
    """Return the `fallbacks` of a forecast that has no guard of its own.

    The origins at which `values` lie far outside the load's past range are only reported, and nothing is replaced. That
    range is of the load without level shifts, so those are removed for the comparison.
    """
    return {IMPLAUSIBLE_KEPT: outcomes.plausibility.is_implausible(outcomes.level_shift.remove(values))}
