"""The distribute stage: add quantiles and daily peaks to a series' point forecasts, and lay all out as table rows.

The stage is named for the predictive distribution, which it estimates from each forecast's past errors. It starts from
matrices of the shape (origins, steps) on the wall clock, where an origin is the start of one forecast and a step is one
place in its horizon. Its output is a table, with a row for each origin and each step in real time, where a day may have
23 or 25 hours. `RowLayout` picks a matrix's value for each of those rows.

The stage's input, `points`, holds the point forecasts by name and the series' `plan`, with its data and its origins.
Only the wanted origins, which the run was asked for, get rows. A rating is a limit on the series' load.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.derived.averages import mean_ignoring_nan
from forecasting.engine.combine import PointForecasts
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.quantiles import QuantileEstimator
from forecasting.engine.rows import RowLayout
from forecasting.engine.spec import RunSpec
from forecasting.evaluation.forecasts import BASE_COLUMN, ScoredForecasts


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


def distribute_series(points: PointForecasts, spec: RunSpec) -> SeriesForecasts:
    """Add quantiles, peaks and the chances of passing a rating, and keep the period that was asked for."""
    plan = points.plan
    layout = RowLayout(plan)
    estimator = QuantileEstimator(points, spec.study.intervals, has_ratings=spec.study.ratings is not None)
    bounds = {}
    peaks = {}
    network_columns: dict[str, dict[str, np.ndarray]] = {name: {} for name in points.forecasts}
    if spec.study.hierarchy:
        for name, expected in points.means.items():
            network_columns[name][BASE_COLUMN] = layout.select(expected.mean)
    for name in spec.interval_models:
        estimates = estimator.estimate(name)
        if estimates.bounds:
            bounds[name] = {column: layout.select(matrix) for column, matrix in estimates.bounds.items()}
        network_columns[name] |= {
            column: layout.select(matrix) for column, matrix in estimates.chances.items()
        }
        if estimates.peaks is not None:
            peaks[name] = estimates.peaks

    # For each combination of models, the number of origins at which one of those models had no forecast.
    missing_member_counts = {
        name: layout.count_origins(matrix) for name, matrix in points.missing_members.items()
    }
    scored = ScoredForecasts(
        series=plan.name,
        step_minutes=plan.prepared.readings.step_minutes,
        rows=layout.rows,
        forecasts={name: layout.select(points.published(name)) for name in points.forecasts},
        bounds=bounds,
        mase_scale=_compute_mase_scale(plan),
        failures=points.records.failures,
        missing_member_counts={name: count for name, count in missing_member_counts.items() if count},
        details=points.records.details,
        checks=_collect_check_tables(points, layout),
        holidays=plan.prepared.grid.calendar.holidays,
        peaks=layout.place_peaks(peaks) if peaks else None,
        network_columns=network_columns,
        role=plan.role,
    )
    return SeriesForecasts(plan, scored, points.records.cpu_seconds)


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


def _collect_check_tables(points: PointForecasts, layout: RowLayout) -> dict[str, pd.DataFrame]:
    """Return those of the tables ``suspects``, ``lasting_changes`` and ``fallbacks`` that have rows.

    They list the readings that the anomaly detection (the screen) hid, the level shifts that it found, and the wanted
    origins at which a forecast lay far outside the load's past range, left out a member, or was replaced by a simpler
    one.
    """
    screened = points.plan.prepared.screened
    tables = {}
    if screened.faults:
        tables["suspects"] = screened.suspects
    if len(screened.shift_positions):
        tables["lasting_changes"] = screened.level_shifts
    fallbacks = [
        {"model": name, "origin": origin, "kind": kind}
        for name, forecast in points.forecasts.items()
        for kind, is_marked in forecast.fallbacks.items()
        for origin in layout.find_origins(is_marked)
    ]
    if fallbacks:
        tables["fallbacks"] = pd.DataFrame(fallbacks)
    return tables
