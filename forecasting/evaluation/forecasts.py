"""The forecasts of one series beside its actual load, from which every score and forecast file is made.

A *step* is the time between two readings, such as 30 minutes. A row is one target (the step that is forecast) of one
origin (the time at which a forecast starts).

A reading is suspect if the screen, which is the anomaly detection, took it for a fault. A model's bounds are the ends
of its prediction intervals: ``lo_80`` and ``hi_80`` should enclose 80% of the actual values. The horizon is the span
that each forecast covers, and a *lead* is a length of time from the origin, such as ``1d``.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.intervals.settings import parse_probability
from forecasting.series.network_role import NetworkRole
from forecasting.series.zones import to_micros
from forecasting.settings import DAY_MINUTES, Duration

MICROS_PER_MINUTE = 60_000_000
ADJUSTMENT_COLUMN = "adjustment"
"""With events, the column of what they changed in the forecast."""
BASE_COLUMN = "base"
"""With a hierarchy, the column of the forecast before it was reconciled."""


class RatingSide(NamedTuple):
    """The upper or the lower limit on a series' load, and the names of the columns that belong to it.

    Attributes
    ----------
    name : str
        ``upper`` or ``lower``.
    sign : int
        1 if the load passes the limit by rising, and -1 if by falling.
    limit, chance : str
        The columns of the limit and of the probability of passing it, for an interval or for a whole day.
    excess, energy : str
        The columns of the expected load beyond the limit in an interval, and of its sum over a day's hours.
    """

    name: str
    sign: int
    limit: str
    chance: str
    excess: str
    energy: str


RATING_SIDES = (
    RatingSide("upper", 1, "upper_rating", "p_above", "excess_above", "energy_above"),
    RatingSide("lower", -1, "lower_rating", "p_below", "excess_below", "energy_below"),
)
RATING_COLUMNS = [name for side in RATING_SIDES for name in (side.limit, side.chance, side.excess)]
"""The columns that ratings add to a table of forecasts."""


@dataclass(frozen=True)
class ForecastLabel:
    """The name of one model's forecast in a run, and what that name tells about it.

    A sweep runs a model with several values of a setting. Each further value adds a tag to the model's name, as in
    ``ffnn@strategy=direct``.

    Attributes
    ----------
    swept_values : dict
        For each swept setting, the value that this forecast has, as text.
    """

    name: str
    swept_values: dict[str, str] = field(default_factory=dict)

    @property
    def base_name(self) -> str:
        """The name without the tag of a sweep."""
        return self.name.partition("@")[0]

    @property
    def is_headline(self) -> bool:
        """True unless the name has a sweep's tag. The main tables show these forecasts, even look-ahead twins."""
        return "@" not in self.name

    @property
    def is_lookahead(self) -> bool:
        """True for a look-ahead twin: a copy of a model that reads future data on purpose.

        A twin serves to explain a published figure that an honest forecast does not reach.
        """
        return self.base_name.endswith("-lookahead")


class ForecastRows(NamedTuple):
    """The columns that all models of a series share. Each has the shape (n_rows,), in order of origin and target.

    Attributes
    ----------
    origin, time : pandas.DatetimeIndex
        The start of the forecast, and the start of the target.
    step : numpy.ndarray
        The step number, which is the target's position in its forecast: 1 for the step that starts at the origin.
    actual : numpy.ndarray
        The load to score against, which is NaN where the reading is missing or suspect.
    reading : numpy.ndarray
        The load as it was read, even where it is suspect.
    """

    origin: pd.DatetimeIndex
    time: pd.DatetimeIndex
    step: np.ndarray
    actual: np.ndarray
    reading: np.ndarray


class PeakRows(NamedTuple):
    """The daily peaks. Each array has an element for each origin and each whole day of its horizon.

    Attributes
    ----------
    first_row, last_row : numpy.ndarray
        The indices, among the `ForecastRows`, of the day's first and last targets.
    actual_row : numpy.ndarray
        The index of the row with the highest actual load, or -1 if too little of the day was observed.
    forecast_row : dict
        For each model, the index of the row at which it expects the peak.
    heights : dict
        For each model, the load that it expects at the peak, by column: ``peak``, ``lo_80`` and so on. All models have
        the same columns, since one study sets the interval levels for them all. If the study has ratings (limits on the
        load), these include the day's ``minimum``, and the chances of passing the ratings.
    actual_minimum_row, minimum_row : optional
        With ratings, the same as `actual_row` and `forecast_row` for the day's lowest load.
    """

    first_row: np.ndarray
    last_row: np.ndarray
    actual_row: np.ndarray
    forecast_row: dict[str, np.ndarray]
    heights: dict[str, dict[str, np.ndarray]]
    actual_minimum_row: np.ndarray | None = None
    minimum_row: dict[str, np.ndarray] | None = None


@dataclass(frozen=True)
class ScoredForecasts:
    """The forecasts of all models for one series, with the actual load and a record of what went wrong.

    The rows follow elapsed time, and not the wall clock, so the day of a clock change has 23 or 25 hours.

    Attributes
    ----------
    series : str
        The name of the series.
    step_minutes : int
        The length of a step.
    rows : ForecastRows
        The origin, target and actual load of each row.
    forecasts : dict
        For each model, its point forecasts, of shape (n_rows,). They are NaN where a fit failed.
    bounds : dict
        For each model that has any, its interval bounds and quantiles by column: ``lo_80``, ``hi_80``, ``q_0.1`` and
        so on.
    mase_scale : float
        The denominator of the mean absolute scaled error (MASE): the mean absolute change of the load between the same
        times of successive days, before the test period.
    failures : list of dict
        The failed fits, with their ``model``, ``origin`` and ``reason``. ``lost`` says whether a forecast is missing
        as a result, and ``fits`` counts the estimations that failed with it: a model that averages five networks loses
        five if its whole fit fails, and one if a single network does.
    missing_member_counts : dict
        For each combination of models, the number of origins at which some of its members had no forecast.
    details : dict
        The records with which fitted models describe themselves, such as their coefficients, by the table's title.
    checks : dict
        Tables of problems, by name, unless they are empty. ``suspects`` lists the suspect readings, and
        ``lasting_changes`` the shifts in the load's level. ``fallbacks`` has the ``model``, ``origin`` and ``kind`` of
        each forecast that was implausible or had too little history. ``suggested_events`` has the rows that would
        explain the shifts, ``events`` the errors with and without each event, and ``unused_inputs`` the inputs that the
        default model can make no use of.
    holidays : numpy.ndarray
        The public holidays, as days since 1970.
    peaks : PeakRows, optional
        The daily peaks, if the run forecasts any.
    network_columns : dict
        For each model, the columns that a hierarchy, ratings and events add, such as ``base`` and ``p_above``.
    role : NetworkRole
        The series' ratings, and its place in a hierarchy.
    """

    series: str
    step_minutes: int
    rows: ForecastRows
    forecasts: dict[str, np.ndarray]
    bounds: dict[str, dict[str, np.ndarray]]
    mase_scale: float
    failures: list[dict[str, Any]] = field(default_factory=list)
    missing_member_counts: dict[str, int] = field(default_factory=dict)
    details: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    checks: dict[str, pd.DataFrame] = field(default_factory=dict)
    holidays: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    peaks: PeakRows | None = None
    network_columns: dict[str, dict[str, np.ndarray]] = field(default_factory=dict)
    role: NetworkRole = field(default_factory=NetworkRole)

    @property
    def n_rows(self) -> int:
        return len(self.rows.step)

    @cached_property
    def wall_times(self) -> np.ndarray:
        """Each row's target on the local wall clock, without a time zone."""
        return self.rows.time.tz_localize(None).to_numpy()

    @cached_property
    def dates(self) -> np.ndarray:
        """The local date of each row's target."""
        return self.wall_times.astype("datetime64[D]")

    @cached_property
    def interval_numbers(self) -> np.ndarray:
        """Each row's target as the number of steps elapsed since 1970, so that neighbours differ by 1.

        The name refers to intervals of time, and not to prediction intervals.
        """
        return to_micros(self.rows.time) // (MICROS_PER_MINUTE * self.step_minutes)

    @cached_property
    def pinball_losses(self) -> dict[str, np.ndarray]:
        """Each row's mean pinball loss, by model: over its quantiles, or over its bounds if it has no quantiles.

        For the quantile at probability p and the error e = actual - quantile, the loss is p e if e >= 0, and
        (p - 1) e otherwise (Koenker and Bassett, 1978).
        """
        losses = {}
        for model, columns in self.bounds.items():
            names = [name for name in columns if name.startswith("q_")] or list(columns)
            losses[model] = np.zeros(self.n_rows)
            for name in names:
                probability = parse_probability(name)  # This is 0.1 for "q_0.1" and for "lo_80".
                error = self.rows.actual - columns[name]
                losses[model] += np.where(error < 0, probability - 1, probability) * error / len(names)
        return losses

    def row_losses(self, model: str, metric: str) -> np.ndarray:
        """Return each row's loss by `metric`. That is its absolute error, unless `metric` is ``pinball`` or ``rmse``.

        For ``rmse`` it is the squared error. The loss is NaN where a value is missing. A model without bounds or
        quantiles has no pinball loss at all.
        """
        if metric == "pinball":
            return self.pinball_losses.get(model, np.full(self.n_rows, np.nan))
        errors = self.forecasts[model] - self.rows.actual
        return errors**2 if metric == "rmse" else np.abs(errors)

    def columns_of(self, model: str) -> dict[str, np.ndarray]:
        """Return all that a model has besides its point forecasts, by column: ``lo_80``, ``p_above`` and so on."""
        return self.bounds.get(model, {}) | self.network_columns.get(model, {})

    def within_lead(self, lead: Duration | None) -> Self:
        """Return a copy with only the rows whose target starts less than `lead` after their origin.

        The copy has no peaks, since their row indices would be wrong. With None, this returns the object itself.
        """
        if lead is None:
            return self
        is_kept = self._is_within(lead)

        def select_rows(columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
            return {name: column[is_kept] for name, column in columns.items()}

        return replace(
            self,
            rows=ForecastRows(*(column[is_kept] for column in self.rows)),
            forecasts=select_rows(self.forecasts),
            bounds={model: select_rows(columns) for model, columns in self.bounds.items()},
            network_columns={model: select_rows(columns) for model, columns in self.network_columns.items()},
            peaks=None,
        )

    def with_suspects(self) -> Self:
        """Return a copy that is scored against every reading, including the suspect ones.

        It is for scoring rows only. Its `peaks` still point to the highest loads that are not suspect.
        """
        return replace(self, rows=self.rows._replace(actual=self.rows.reading))

    def to_forecast_table(
        self, models: Sequence[str], optional_columns: Sequence[str], zone: str
    ) -> pa.Table:
        """Return the rows of `models`, one model after another, in the columns of a run's `forecasts/`.

        The times are in the time zone `zone`. A model that lacks one of the `optional_columns` has nulls there.
        """
        rows = self.rows
        n_models = len(models)
        timestamp_type = pa.timestamp("us", zone)
        columns = {
            **self._name_columns(models, rows_per_model=self.n_rows),
            "origin": pa.array(np.tile(to_micros(rows.origin), n_models), timestamp_type),
            "time": pa.array(np.tile(to_micros(rows.time), n_models), timestamp_type),
            "step": pa.array(np.tile(rows.step, n_models)),
            "forecast": _concatenate_to_arrow([self.forecasts[model] for model in models]),
            "actual": _concatenate_to_arrow([rows.actual] * n_models),
        }
        missing = np.full(self.n_rows, np.nan)
        for name in optional_columns:
            columns[name] = _concatenate_to_arrow(
                [self.columns_of(model).get(name, missing) for model in models]
            )
        return pa.table(columns)

    def to_peak_table(self, models: Sequence[str], zone: str) -> pa.Table | None:
        """Return the daily peaks of `models` in the columns of a run's `peaks/`, or None if they have none.

        ``time`` and ``peak`` are the forecast of a day's peak, and ``actual_time`` and ``actual`` are what happened.
        With ratings, ``minimum_time``, ``minimum`` and ``actual_minimum`` are the same for the day's lowest load.
        """
        peaks = self.peaks
        if peaks is None:
            return None
        models = [model for model in models if model in peaks.forecast_row]
        if not models:
            return None

        first_rows = np.tile(peaks.first_row, len(models))
        forecast_rows = np.concatenate([peaks.forecast_row[model] for model in models])
        actual_rows = np.tile(peaks.actual_row, len(models))
        is_unobserved = actual_rows < 0
        heights = {
            name: np.concatenate([peaks.heights[model][name] for model in models])
            for name in peaks.heights[models[0]]
        }

        times = to_micros(self.rows.time)
        timestamp_type = pa.timestamp("us", zone)
        columns = {
            **self._name_columns(models, rows_per_model=len(peaks.first_row)),
            "origin": pa.array(to_micros(self.rows.origin)[first_rows], timestamp_type),
            "date": pa.array(self.dates[first_rows]),
            "time": pa.array(times[forecast_rows], timestamp_type, mask=np.isnan(heights["peak"])),
            **{name: pa.array(values, from_pandas=True) for name, values in heights.items()},
            "actual": pa.array(self.rows.actual[actual_rows], mask=is_unobserved),
            "actual_time": pa.array(times[actual_rows], timestamp_type, mask=is_unobserved),
        }
        if peaks.minimum_row and peaks.actual_minimum_row is not None:
            minimum_rows = np.concatenate([peaks.minimum_row[model] for model in models])
            lacks_minimum = np.isnan(heights["minimum"])
            columns["minimum_time"] = pa.array(times[minimum_rows], timestamp_type, mask=lacks_minimum)
            actual_minima = self.rows.actual[np.tile(peaks.actual_minimum_row, len(models))]
            columns["actual_minimum"] = pa.array(actual_minima, mask=is_unobserved)
        return pa.table(columns)

    def _name_columns(self, models: Sequence[str], rows_per_model: int) -> dict[str, pa.Array]:
        """Return the columns ``series`` and ``model`` of a table that holds one model after another."""
        model_indices = np.arange(len(models)).repeat(rows_per_model)
        return {
            "series": pa.repeat(pa.scalar(self.series, pa.large_string()), len(model_indices)),
            "model": pa.array(models, pa.large_string()).take(model_indices),
        }

    def _is_within(self, lead: Duration) -> np.ndarray:
        """Mark the rows whose target starts less than `lead` after their origin.

        A lead of a day or more counts on the wall clock, so that ``1d`` is a whole day even across a clock change. A
        shorter lead counts in elapsed time.
        """
        if lead.minutes < DAY_MINUTES:
            return (self.rows.step - 1) * self.step_minutes < lead.minutes
        wall_clock_lead = self.rows.time.tz_localize(None) - self.rows.origin.tz_localize(None)
        return wall_clock_lead.to_numpy() < np.timedelta64(lead.minutes, "m")


def _concatenate_to_arrow(arrays: list[np.ndarray]) -> pa.Array:
    """Join `arrays` into one Arrow array, with nulls in place of NaN."""
    return pa.array(np.concatenate(arrays), from_pandas=True)
