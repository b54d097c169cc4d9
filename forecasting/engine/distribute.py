"""The distribute stage: add quantiles and daily peaks to a series' point forecasts, and lay all out as table rows.

The stage is named for the predictive distribution, which it estimates from each forecast's past errors. It starts from
matrices of the shape (origins, steps) on the wall clock, where an origin is the start of one forecast and a step is one
place in its horizon. Its output is a table, with a row for each origin and each step in real time, where a day may have
23 or 25 hours. `RowLayout` picks a matrix's value for each of those rows.

The stage's input, `points`, holds the point forecasts by name and the series' `plan`, with its data and its origins.
Only the wanted origins, which the run was asked for, get rows. A rating is a limit on the series' load. The
origins that did not know some event yet have `unaware` point forecasts, whose results replace those of `points`.
"""

from collections import Counter
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from forecasting.engine.event_scores import score_events
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.points import PointForecasts
from forecasting.engine.quantiles import QuantileEstimator
from forecasting.engine.rows import Peaks, RowLayout
from forecasting.engine.spec import RunSpec
from forecasting.engine.unused_inputs import list_unused_inputs
from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, BASE_COLUMN, ScoredForecasts
from forecasting.events.suggestions import suggest_events
from forecasting.series.averages import mean_ignoring_nan


@dataclass(frozen=True)
class SeriesForecasts:
    """The result of the distribute stage for one series, which the finish stage scores or publishes.

    Attributes
    ----------
    scored : ScoredForecasts
        The forecasts, quantiles and peaks beside the actual load, ready to be scored.
    cpu_seconds : Counter
        The time that each model's fits and forecasts took.
    """

    plan: SeriesPlan
    scored: ScoredForecasts
    cpu_seconds: Counter[str]


class _Matrices(NamedTuple):
    """All that is worked out for one model. Each array has a first axis for the origins of a plan.

    `columns` holds those of the forecast table by name, and `fallbacks` says by kind which origins had one.
    """

    columns: dict[str, np.ndarray]
    peaks: Peaks | None
    fallbacks: dict[str, np.ndarray]


def distribute_series(points: PointForecasts, spec: RunSpec) -> SeriesForecasts:
    """Add quantiles, peaks and the chances of passing a rating, and keep the period that was asked for."""
    plan = points.plan
    layout = RowLayout(plan)
    matrices = _estimate_matrices(points, spec)
    for unaware in points.unaware:
        own_positions = np.flatnonzero(unaware.plan.is_wanted)
        positions = plan.origins.searchsorted(unaware.plan.origins[own_positions])
        matrices = _replace_origins(matrices, _estimate_matrices(unaware, spec), positions, own_positions)

    forecasts = {}
    bounds = {}
    network_columns = {}
    for name, (columns, _, _) in matrices.items():
        rows = {column: layout.select(matrix) for column, matrix in columns.items()}
        forecasts[name] = rows.pop("forecast")
        model_bounds = {column: rows.pop(column) for column in spec.study.intervals.columns if column in rows}
        if model_bounds:
            bounds[name] = model_bounds
        network_columns[name] = rows
    peaks = {name: model.peaks for name, model in matrices.items() if model.peaks is not None}

    # For each combination of models, the number of origins at which one of those models had no forecast.
    missing_member_counts = {
        name: layout.count_origins(matrix) for name, matrix in points.missing_members.items()
    }
    failures = list(points.records.failures)
    cpu_seconds = points.records.cpu_seconds.copy()
    for unaware in points.unaware:
        failures += [failure for failure in unaware.records.failures if failure not in failures]
        cpu_seconds.update(unaware.records.cpu_seconds)
    scored = ScoredForecasts(
        series=plan.name,
        step_minutes=plan.prepared.readings.step_minutes,
        rows=layout.rows,
        forecasts=forecasts,
        bounds=bounds,
        mase_scale=_compute_mase_scale(plan),
        failures=failures,
        missing_member_counts={name: count for name, count in missing_member_counts.items() if count},
        details=points.records.details,
        checks=_collect_check_tables(points, matrices, layout),
        holidays=plan.prepared.grid.calendar.holidays,
        peaks=layout.place_peaks(peaks) if peaks else None,
        network_columns=network_columns,
        role=plan.role,
    )
    return SeriesForecasts(plan, scored, cpu_seconds)


def _estimate_matrices(points: PointForecasts, spec: RunSpec) -> dict[str, _Matrices]:
    """Return the matrices of each shown model, by its name."""
    study = spec.study
    estimator = QuantileEstimator(points, study.intervals, has_ratings=study.ratings is not None)
    matrices = {}
    for name, forecast in points.forecasts.items():
        columns = {"forecast": points.published(name)}
        if study.events:
            columns[ADJUSTMENT_COLUMN] = columns["forecast"] - points.underlying(name)
        if study.hierarchy:
            columns[BASE_COLUMN] = points.means[name].mean + columns.get(ADJUSTMENT_COLUMN, 0)
        peaks = None
        if name in spec.interval_models:
            estimates = estimator.estimate(name)
            columns |= estimates.bounds | estimates.chances
            peaks = estimates.peaks
        matrices[name] = _Matrices(columns, peaks, forecast.fallbacks)
    return matrices


def _replace_origins(old: Any, new: Any, positions: np.ndarray, new_positions: np.ndarray) -> Any:
    """Return a copy of `old` whose origins at `positions` are those of `new` at `new_positions`.

    Both are arrays, or have the same structure of dicts and named tuples around arrays and None.
    """
    replace_part = partial(_replace_origins, positions=positions, new_positions=new_positions)
    if isinstance(old, dict):
        return {key: replace_part(old[key], new[key]) for key in old}
    if isinstance(old, tuple):
        return type(old)(*map(replace_part, old, new))
    if old is None:
        return None
    replaced = old.copy()
    replaced[positions] = new[new_positions]
    return replaced


def _compute_mase_scale(plan: SeriesPlan) -> float:
    """Return the divisor of the mean absolute scaled error: the mean absolute change of the load over one day.

    That is the error of repeating yesterday. Only real readings before the period that is scored count, so that the
    divisor owes nothing to it. The grid has a value for each step of the wall clock (slot), and `observed` is False
    where that was filled in.
    """
    grid = plan.prepared.grid
    slots_per_day = grid.clock.per_day
    first_target = plan.target_range[0]
    load = np.where(grid.observed, grid.load, np.nan)[: first_target - grid.start]
    return float(mean_ignoring_nan(np.abs(load[slots_per_day:] - load[:-slots_per_day]), axis=0))


def _collect_check_tables(
    points: PointForecasts, matrices: dict[str, _Matrices], layout: RowLayout
) -> dict[str, pd.DataFrame]:
    """Return the tables of `ScoredForecasts.checks` that have rows."""
    plan = points.plan
    screened = plan.prepared.screened
    tables = {}
    if screened.faults:
        tables["suspects"] = screened.suspects
    if len(screened.shift_positions):
        tables["lasting_changes"] = screened.level_shifts
    rows_by_table = {
        "suggested_events": suggest_events(screened),
        "events": score_events(points, {name: model.columns for name, model in matrices.items()}, layout),
        "unused_inputs": list_unused_inputs(plan),
        "fallbacks": [
            {"model": name, "origin": origin, "kind": kind}
            for name, model in matrices.items()
            for kind, is_marked in model.fallbacks.items()
            for origin in layout.find_origins(is_marked)
        ],
    }
    tables |= {name: pd.DataFrame(rows) for name, rows in rows_by_table.items() if rows}
    if "events" in tables:
        tables["events"] = tables["events"].astype({"earlier_events": "Int64"})
    return tables
