"""Rank models on a fleet (a study's many series) so that no single series decides, however large or faulty it is.

On each series, a model's error is divided by the median of all models' errors. The fleet's score is a trimmed
geometric mean of these ratios, scaled so that the best model has 1. The limits on the ratios and the trimming are this
project's own choices. The module also sums the fleet's load and forecasts.

A row is one forecast value: one interval of time, as forecast from one origin (the start of a forecast). If horizons
overlap, several rows have the same time. Workers each fill a `FleetScores`, and these are then merged.

A `ScoredForecasts` holds one series' rows: each model's ``forecasts``, the load (``rows.actual``), and the local
``wall_times`` and ``dates``. Its ``row_losses`` are a model's error in each row.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import ScoredForecasts
from forecasting.series.averages import median_ignoring_nan

RELATIVE_PREFIX = "relative_"
"""Starts the name of the score that ranks a fleet's models, as in ``relative_mae``."""

_TRIMMED_SHARE = 0.05
"""The share of the series that is left out at each end of a model's ratios."""
_MAX_SERIES_RATIO = 10.0
"""On a whole series, an error counts as at most this many times larger or smaller than the median model's."""
_MAX_DAILY_RATIO = 2.0
"""The corresponding limit on one day of a series."""
_MIN_SHARE_OF_ROWS = 0.5
"""To be compared on a series, a model needs this share of the scored rows of the model that has the most."""
_MAX_PENDING_BLOCKS = 16
"""`_SumsByTime` adds its blocks up when it holds more than this, which bounds its memory."""


class FleetScores:
    """Collects the relative errors of the `models`, one series at a time.

    Parameters
    ----------
    models : sequence of str
        The models to compare, none of which reads future data.
    metric : str
        The loss of a row: ``mae`` for the absolute error, ``rmse`` for the squared error, or ``pinball`` for the error
        of the quantiles. Ratios of squared errors are given as their roots.

    Attributes
    ----------
    score_name : str
        The name of the fleet's score, such as ``relative_mae``.
    """

    def __init__(self, models: Sequence[str], metric: str = "mae") -> None:
        self.score_name = RELATIVE_PREFIX + metric
        self._models = list(models)
        self._metric = metric
        self._mean_losses_by_series: dict[str, np.ndarray] = {}
        self._daily_sums = _SumsByTime()  # Columns: each model's log ratio, then each model's series count.
        self._load_sums = _SumsByTime()  # Columns: the series count, the actual load, each model's forecast.

    def add(self, scored: ScoredForecasts) -> None:
        """Add one series. The models are compared on the rows that all of them have.

        A model with too few rows gets NaN for this series, so that it does not shrink the others' common rows.
        """
        if not self._models:
            return
        # The shape is (n_rows, n_models), with NaN where the forecast or the actual load is missing.
        losses = np.stack([scored.row_losses(model, self._metric) for model in self._models], axis=1)
        row_counts = (~np.isnan(losses)).sum(axis=0)
        is_compared = row_counts >= _MIN_SHARE_OF_ROWS * row_counts.max()
        common_rows = np.flatnonzero(~np.isnan(losses[:, is_compared]).any(axis=1))
        if not len(common_rows):
            return
        losses = np.where(is_compared, losses[common_rows], np.nan)
        exponent = 0.5 if self._metric == "rmse" else 1
        self._mean_losses_by_series[scored.series] = losses.mean(axis=0) ** exponent

        dates, daily_losses = _sum_by_key(scored.dates[common_rows], losses)
        log_ratios = _log_ratios_to_median(daily_losses**exponent, _MAX_DAILY_RATIO)
        has_ratio = ~np.isnan(log_ratios)  # Summed over the series, this counts those that have a ratio.
        self._daily_sums.add(dates, np.hstack([np.nan_to_num(log_ratios), has_ratio]))
        if scored.role.is_total:
            self._add_to_total(scored, common_rows)

    def merge(self, other: "FleetScores") -> None:
        """Add all the series that `other` has collected."""
        self._mean_losses_by_series |= other._mean_losses_by_series
        self._daily_sums.merge(other._daily_sums)
        self._load_sums.merge(other._load_sums)

    def rank(self, models: Sequence[str], series_names: Collection[str] | None = None) -> pd.DataFrame:
        """Return the table ``series_wins``: the score of each of `models`, best first, and the series that it wins.

        A series counts if all these models were compared on it, and they were not all perfect. A tie counts as a win
        for every model in it. ``share`` is ``series_won`` as a percentage of ``series_scored``. With
        `series_names`, only those series count.
        """
        by_series = self._mean_losses_by_series
        names = by_series if series_names is None else [name for name in series_names if name in by_series]
        losses = pd.DataFrame([by_series[name] for name in names], columns=self._models, dtype=float)
        losses = losses[list(models)].dropna()
        losses = losses[losses.max(axis=1) > 0]
        n_series = len(losses)

        log_ratios = np.sort(_log_ratios_to_median(losses.to_numpy(), _MAX_SERIES_RATIO), axis=0)
        # Rounding up trims a small fleet too, but at least one series always remains. So 2 series lose none, 3 to 20
        # lose one at each end, and 100 lose five.
        n_trimmed = min(math.ceil(_TRIMMED_SHARE * n_series), max(0, n_series - 1) // 2)
        trimmed = pd.DataFrame(log_ratios[n_trimmed : n_series - n_trimmed], columns=losses.columns)
        mean_log_ratios = trimmed.mean().fillna(0)  # Without any series, all models tie.

        series_won = losses.eq(losses.min(axis=1), axis=0).sum()
        table = pd.DataFrame(
            {
                self.score_name: np.exp(mean_log_ratios - mean_log_ratios.min()),
                "series_won": series_won,
                "series_scored": n_series,
                "share": 100 * series_won / (n_series or np.nan),
            }
        )
        return table.rename_axis("model").reset_index().sort_values(self.score_name, kind="stable")

    def daily_losses(self) -> pd.DataFrame:
        """Return, for each date (row) and model (column), the geometric mean of the error ratio over the series.

        The significance tests of a fleet use these in place of daily errors, which its largest series would dominate.
        """
        dates, sums = self._daily_sums.totals(n_columns=2 * len(self._models))
        log_ratio_sums, series_counts = np.hsplit(sums, 2)
        geometric_means = np.exp(log_ratio_sums / np.where(series_counts > 0, series_counts, np.nan))
        return pd.DataFrame(geometric_means, dates.astype(str), self._models)

    def total_load(self) -> pd.DataFrame:
        """Return the table ``total``: at each wall-clock time, the summed load and forecasts of the scored series.

        No load counts twice: a hierarchy gives only its tops, and a series that is the sum of others is left out.
        """
        times, sums = self._load_sums.totals(n_columns=2 + len(self._models))
        table = pd.DataFrame(sums[:, 1:], columns=["actual", *self._models])
        # Duplicates are allowed since a user's model may be named like one of these two columns.
        table.insert(0, "series_scored", sums[:, 0].astype(int), allow_duplicates=True)
        table.insert(0, "time", times.astype("datetime64[m]").astype(str))
        return table

    def _add_to_total(self, scored: ScoredForecasts, rows: np.ndarray) -> None:
        """Add the load and forecasts in `rows` to the total. Where horizons overlap, the newest forecast counts."""
        newest_first = rows[::-1]  # The rows are in order of origin.
        _, first_of_each_time = np.unique(scored.wall_times[newest_first], return_index=True)
        rows = newest_first[first_of_each_time]
        forecasts = [scored.forecasts[model][rows] for model in self._models]
        values = np.column_stack([np.ones(len(rows)), scored.rows.actual[rows], *forecasts])
        self._load_sums.add(scored.wall_times[rows], values)


class _SumsByTime:
    """Adds up rows of numbers that have the same time. They arrive in blocks, such as one for each series."""

    def __init__(self) -> None:
        self._blocks: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, times: np.ndarray, values: np.ndarray) -> None:
        """Add `values` of shape (n_rows, n_columns) at `times` of shape (n_rows,)."""
        self._blocks.append((times, values))
        if len(self._blocks) > _MAX_PENDING_BLOCKS:
            self._blocks = [self.totals(n_columns=values.shape[1])]

    def merge(self, other: "_SumsByTime") -> None:
        for times, values in other._blocks:
            self.add(times, values)

    def totals(self, n_columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct times in order, and their sums, of shape (n_times, n_columns)."""
        if not self._blocks:
            return np.zeros(0, "datetime64[D]"), np.zeros((0, n_columns))
        times, values = zip(*self._blocks, strict=True)
        return _sum_by_key(np.concatenate(times), np.concatenate(values))


def _sum_by_key(keys: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct `keys` in order, and for each the sum of the rows of `values` that have it."""
    order = np.argsort(keys, kind="stable")
    distinct_keys, first_rows = np.unique(keys[order], return_index=True)
    return distinct_keys, np.add.reduceat(values[order], first_rows)


def _log_ratios_to_median(losses: np.ndarray, max_ratio: float) -> np.ndarray:
    """Return log(loss / the median loss of its row), clipped to plus or minus log(`max_ratio`).

    `losses` has the shape (n_rows, n_models). A row in which no model has a loss above zero becomes NaN, since it can't
    tell the models apart. The median is taken of the logarithms, and ignores NaN.
    """
    largest_loss = np.fmax.reduce(losses, axis=1, initial=0, keepdims=True)
    nan_without_loss = np.where(largest_loss > 0, 0, np.nan)
    # The clip keeps the logarithm finite for a perfect model, and for one that diverged.
    log_losses = np.log(np.clip(losses, 1e-300, 1e100) + nan_without_loss)
    log_median = median_ignoring_nan(log_losses.T)[:, None] if log_losses.size else 0
    return np.clip(log_losses - log_median, -np.log(max_ratio), np.log(max_ratio))
