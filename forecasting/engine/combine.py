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

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from forecasting.derived.contract import IMPLAUSIBLE_KEPT, DerivedInputs
from forecasting.engine.chunks import Chunk
from forecasting.engine.covariates import mark_targets_with_input
from forecasting.engine.outcomes import Outcomes
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.points import FitRecords, ModelQuantiles, PointForecast, PointForecasts
from forecasting.engine.spec import RunSpec
from forecasting.ensembles.combination import Combination
from forecasting.ensembles.long_range import LongRange, blend, weigh_long_range
from forecasting.intervals.expected_value import ExpectedValue, estimate_expected_value
from forecasting.models.contract import Model
from forecasting.models.traits import traits_of
from forecasting.store.cache import ChunkCache
from forecasting.store.chunks import read_chunk

_RECENT_DAYS = 28
"""A model leans on the load of about this many days before its cutoff."""


def combine_series(plan: SeriesPlan, cache: ChunkCache, spec: RunSpec) -> PointForecasts:
    """Read the forecasts of each model from `cache`, and derive the combinations and any means from them."""
    records = FitRecords()
    stored_by_model = {model: join_chunks(plan, model, cache, records) for model in plan.chunks}
    return replace(
        derive_points(plan, stored_by_model, Outcomes.from_plan(plan), spec),
        records=records,
        unaware=tuple(combine_series(unaware_plan, cache, spec) for unaware_plan in plan.unaware_plans),
    )


def derive_points(
    plan: SeriesPlan, stored_by_model: Mapping[Model, np.ndarray], outcomes: Outcomes, spec: RunSpec
) -> PointForecasts:
    """Derive the combinations and any means from each model's forecasts, which are as `join_chunks` gives them."""
    lineup = spec.lineup
    forecasts = {}
    for name, model in lineup.models.items():
        forecasts[name] = _select_output(model, stored_by_model[model], lineup.entries[name].output, outcomes)

    layout = plan.prepared.rolling_origins.residual_layout
    names_with_errors = {lineup.find_error_source(name, layout) for name in spec.interval_models}
    missing_members = {}
    for name, combination in lineup.combinations.items():
        member_names = lineup.entries[name].members
        members = [forecasts[member] for member in member_names]
        is_zero_shot = np.array(
            [
                member in lineup.models and traits_of(lineup.models[member]).is_zero_shot
                for member in member_names
            ]
        )
        # True from the first origin at which the series has enough history for any member that is fitted on it.
        fitted_names = list(compress(member_names, ~is_zero_shot)) or member_names
        has_members = plan.origins >= min(plan.first_origins[member] for member in fitted_names)
        long_range_name = lineup.entries[name].long_range
        forecasts[name] = _derive_combination(
            combination,
            members,
            forecasts[long_range_name] if long_range_name else None,
            plan,
            outcomes,
            has_members=has_members,
            is_zero_shot=is_zero_shot,
            keeps_members=name in names_with_errors,
        )
        # Before that origin a combination may forecast a new series by a simple rule of its own, which needs no member.
        is_missing = np.any([np.isnan(member.values) for member in members], axis=0)
        lacks_member = is_missing & ~np.isnan(forecasts[name].values) & has_members[:, None]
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
        records=FitRecords(),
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
        if outcomes.flags:
            mean = outcomes.flags.apply(mean).after
            variance = np.maximum(variance * outcomes.flags.gain**2, outcomes.flags.spread**2)
    has_stopped = level_shift.gain == 0
    mean = np.where(has_stopped, forecast.values, mean)
    is_outdated = has_stopped | _is_misled_by_late_events(plan)[:, None]
    return ExpectedValue(
        np.maximum(mean + outcomes.offsets, outcomes.floor), np.where(is_outdated, np.nan, variance)
    )


def _is_misled_by_late_events(plan: SeriesPlan) -> np.ndarray:
    """Return whether each origin of a parent knows an event below it, whose effect its own recent history still has.

    A parent's history is not rewritten for the time before an event was issued. Its children's is.
    """
    clock = plan.prepared.rolling_origins.clock
    is_misled = np.zeros(len(plan.origins), bool)
    for event in plan.role.late_events_below:
        _, stop, known_from = event.place(clock)
        forgotten_at = min(stop, known_from) + _RECENT_DAYS * clock.per_day
        is_misled |= (plan.cutoffs >= known_from) & (plan.cutoffs < forgotten_at)
    return is_misled


def join_chunks(plan: SeriesPlan, model: Model, cache: ChunkCache, records: FitRecords) -> np.ndarray:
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
    """Take one output of a model from the result of `join_chunks`, at the level that the load has at each origin."""
    traits = traits_of(model)
    layers = joined[:, output_index]
    if traits.level_adjusted:
        layers = outcomes.level_shift.restore(layers)
    values = layers[0]
    probabilities = traits.batching.probabilities
    quantiles = None
    if probabilities:
        quantiles = ModelQuantiles(probabilities, layers[1:], traits.batching.needs_calibration)
    forecast = PointForecast(values, _flag_implausible(values, outcomes), quantiles=quantiles)
    return forecast.with_flags(outcomes) if traits.level_adjusted else forecast


def _derive_combination(
    combination: Combination,
    member_forecasts: list[PointForecast],
    long_range_forecast: PointForecast | None,
    plan: SeriesPlan,
    outcomes: Outcomes,
    *,
    has_members: np.ndarray,
    is_zero_shot: np.ndarray,
    keeps_members: bool,
) -> PointForecast:
    """Give a combination the data that it declares, and return its forecasts.

    `has_members` is True at the origins that have enough history for at least one of the members that are fitted.
    `is_zero_shot` marks the others. With `keeps_members` the result holds the members too, for its intervals to use.
    """
    rolling_origins = plan.prepared.rolling_origins
    needs = combination.needs(rolling_origins.residual_layout)
    grid = plan.prepared.grid
    actual = outcomes.actual
    members = np.stack([member.values for member in member_forecasts])
    if needs.level_adjusted:
        members = outcomes.level_shift.remove(
            np.stack([member.ordinary_values for member in member_forecasts])
        )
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
        is_zero_shot=is_zero_shot,
    )
    values, fallbacks = combination.derive(members, inputs)
    long_range = None
    if long_range_forecast:
        values, long_range = _lean_on_long_range(
            values, long_range_forecast, plan, outcomes, needs.level_adjusted
        )

    if needs.level_adjusted:
        values = outcomes.level_shift.restore(values)
    # A guarded combination replaces values far outside the load's past range itself, and reports that in `fallbacks`.
    # The floor is zero until the load has been negative, and minus infinity from then on.
    if needs.is_guarded:
        values = np.maximum(values, outcomes.floor - outcomes.offsets)
    else:
        fallbacks = _flag_implausible(values, outcomes)
    forecast = PointForecast(
        values,
        fallbacks,
        level_adjusted=needs.level_adjusted,
        members=members if keeps_members else None,
        long_range=long_range,
    )
    if needs.borrows_errors:
        first = member_forecasts[0]
        fallbacks = {
            kind: is_marked | first.fallbacks.get(kind, False) for kind, is_marked in fallbacks.items()
        }
        forecast = replace(
            forecast, fallbacks=fallbacks, members=first.members, stand_in=first.ordinary_values
        )
    return forecast.with_flags(outcomes) if needs.level_adjusted else forecast


def _lean_on_long_range(
    values: np.ndarray, forecast: PointForecast, plan: SeriesPlan, outcomes: Outcomes, level_adjusted: bool
) -> tuple[np.ndarray, LongRange]:
    """Return a combination's `values` blended with its long-range `forecast`, and what to blend into its quantiles."""
    assert forecast.quantiles
    far_values = forecast.ordinary_values
    quantiles = forecast.quantiles.values
    if level_adjusted:
        far_values = outcomes.level_shift.remove(far_values)
        quantiles = outcomes.level_shift.remove(quantiles)
    rolling_origins = plan.prepared.rolling_origins
    weights = weigh_long_range(
        rolling_origins.leads / rolling_origins.clock.per_day, mark_targets_with_input(plan)
    )
    return blend(values, far_values, weights), LongRange(forecast.quantiles.probabilities, quantiles, weights)


def _flag_implausible(values: np.ndarray, outcomes: Outcomes) -> dict[str, np.ndarray]:
    """Return the `fallbacks` of a forecast that has no guard of its own.

    The origins at which `values` lie far outside the load's past range are only reported, and nothing is replaced. That
    range is of the load without level shifts, so those are removed for the comparison.
    """
    return {IMPLAUSIBLE_KEPT: outcomes.plausibility.is_implausible(outcomes.level_shift.remove(values))}
