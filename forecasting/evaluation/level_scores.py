"""Score the series of a hierarchy one by one and level by level, and find which child drives its parent's error.

A hierarchy is a tree of series. A series' *depth* is its number of ancestors, and the series of one depth are a
*level*. The *base* forecast is the one before reconciling. Workers each fill a `LevelScores`, and these are merged.

A `ScoredForecasts` holds one series' rows: each model's ``forecasts``, its other columns such as ``base`` and
``lo_80``, the load (``rows.actual``), and the local ``dates``.
"""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import BASE_COLUMN, ScoredForecasts
from forecasting.network.tree import Tree
from forecasting.series.averages import mean_ignoring_nan

Ranker = Callable[[Collection[str]], pd.Series]
"""Takes the names of some series, and returns each ranked model's error on them as a multiple of the best one's."""

_COVERAGE_PREFIX = "coverage_"


class LevelScores:
    """Collects the errors of the `models` on each series of a hierarchy."""

    def __init__(self, models: Sequence[str]) -> None:
        self._models = list(models)
        self._rows: list[dict[str, Any]] = []
        # For each series, the days since 1970 that it has rows on, and its mean errors in the shape (models, days).
        self._daily_errors: dict[str, tuple[np.ndarray, np.ndarray]] = {}

    def add(self, scored: ScoredForecasts) -> None:
        """Add one series, unless it is outside the hierarchy."""
        if scored.role.depth is None:
            return
        actual = scored.rows.actual
        days, day_of_row = np.unique(scored.dates.view(np.int64), return_inverse=True)
        daily_errors = np.zeros((len(self._models), len(days)), np.float32)
        for position, model in enumerate(self._models):
            errors = actual - scored.forecasts[model]
            is_scored = ~np.isnan(errors)
            counts = np.bincount(day_of_row, is_scored)
            daily_errors[position] = np.bincount(day_of_row, np.nan_to_num(errors)) / np.maximum(counts, 1)

            columns = scored.columns_of(model)
            row = {
                "series": scored.series,
                "depth": scored.role.depth,
                "model": model,
                "mean_load": _mean(actual),
                "rmse": np.sqrt(_mean(errors**2)),
                "base_rmse": np.sqrt(_mean((actual - columns[BASE_COLUMN])[is_scored] ** 2)),
                "mae": _mean(np.abs(errors)),
                "bias": _mean(errors),
            }
            for level in (name.removeprefix("lo_") for name in columns if name.startswith("lo_")):
                distance = np.maximum(columns[f"lo_{level}"] - actual, actual - columns[f"hi_{level}"])
                row[_COVERAGE_PREFIX + level] = 100 * _mean(
                    np.where(np.isnan(distance), np.nan, distance <= 0)
                )
            self._rows.append(row | {"scored": int(is_scored.sum())})
        self._daily_errors[scored.series] = days, daily_errors

    def merge(self, other: "LevelScores") -> None:
        """Add all the series that `other` has collected."""
        self._rows += other._rows
        self._daily_errors |= other._daily_errors

    def build_tables(self, tree: Tree, rank: Ranker) -> dict[str, pd.DataFrame]:
        """Return the tables ``hierarchy`` and ``levels``, or none if no series of the `tree` was scored.

        The first has a row for each series and model. The second has one for each depth and model, with the means of
        the series' scores, each weighted by its number of ``scored`` values.
        """
        if not self._rows:
            return {}
        by_series = pd.DataFrame(self._rows)
        by_series.insert(1, "parent", by_series.series.map(tree.parents))
        shares = {name: self._find_error_shares(name, tree.parents.get(name)) for name in self._daily_errors}
        by_series["share_of_error"] = np.concatenate([shares[name] for name in by_series.series.unique()])
        levels = [self._score_level(rows, rank) for _, rows in by_series.groupby("depth")]
        return {"hierarchy": by_series, "levels": pd.concat(levels)}

    def _find_error_shares(self, name: str, parent: str | None) -> np.ndarray:
        """Return for each model the percentage of its parent's daily error that a series accounts for.

        That is the slope of its daily errors on the parent's, ``sum(child * parent) / sum(parent ** 2)``. Where the
        errors add up, the shares of a parent's children add up to 100.
        """
        if parent is None or parent not in self._daily_errors:
            return np.full(len(self._models), np.nan)
        days, errors = self._daily_errors[name]
        parent_days, parent_errors = self._daily_errors[parent]
        _, own_places, parent_places = np.intersect1d(days, parent_days, return_indices=True)
        products = (errors[:, own_places].astype(float) * parent_errors[:, parent_places]).sum(1)
        squares = (parent_errors.astype(float) ** 2).sum(1)
        return 100 * products / np.where(squares > 0, squares, np.nan)

    def _score_level(self, rows: pd.DataFrame, rank: Ranker) -> pd.DataFrame:
        """Return a row for each model, best first, given one level's `rows` of the table ``hierarchy``."""
        metrics = ["rmse", "base_rmse", "mae", "bias", *rows.filter(like=_COVERAGE_PREFIX)]
        weights = rows[metrics].notna().mul(rows.scored, axis=0)
        table = (rows[metrics] * weights).groupby(rows.model).sum() / weights.groupby(rows.model).sum()
        table["scored"] = rows.groupby("model").scored.sum()

        relative_errors = rank(rows.series.unique()).reindex(self._models)
        table = table.reindex(self._models).rename_axis("model")
        table.insert(0, "series_count", rows.series.nunique())
        table.insert(1, "rank", relative_errors.rank(method="min").astype("Int64"))
        table.insert(2, "relative_error", relative_errors)
        table = table.sort_values("relative_error", kind="stable").reset_index()
        table.insert(0, "depth", rows.depth.iloc[0])
        return table


def _mean(values: np.ndarray) -> float:
    return float(mean_ignoring_nan(values, axis=0))
