"""Add up the errors of two sides, A and B, on the targets that they share, one series at a time.

A *target* is a time that was forecast, and an *origin* the start of a forecast. A *scaled* error is an absolute error
divided by its series' mean absolute error on both sides together. Sums of those weigh a small series like a large one.
"""

import numpy as np
import pandas as pd

from forecasting.evaluation.near_zero import NearZeroCounts
from forecasting.report.forecast_columns import find_interval_levels, keep_newest_forecasts

_SIDES = ("a", "b")
_GROUPINGS = ("series", "month", "weekday", "hour", "lead_day", "date")
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


class PairedErrors:
    """The sums of both sides' errors.

    Attributes
    ----------
    near_zero : NearZeroCounts
        The counts of the scored actual values.
    unmatched : dict of str to int
        For each side, the number of its forecast values that the other side lacks.
    unscored_count : int
        The number of shared targets that lack an actual value on either side.
    revised_count : int
        The number of targets whose actual values differ between the sides. Both are scored on those of B.
    has_other_origins : bool
        Whether some series shared no origin, so that the newest forecasts of each time were paired.
    horizon_days : int
        How many days ahead the furthest target lies.
    """

    def __init__(self) -> None:
        self.near_zero = NearZeroCounts()
        self.unmatched = dict.fromkeys(_SIDES, 0)
        self.unscored_count = 0
        self.revised_count = 0
        self._revised_load = 0.0
        self.has_other_origins = False
        self.horizon_days = 1
        self._sums = {by: pd.DataFrame() for by in _GROUPINGS if by != "series"}
        self._sums_by_series: dict[str, pd.Series] = {}

    def add(self, name: str, rows_a: pd.DataFrame, rows_b: pd.DataFrame) -> None:
        """Add the series `name`, given each side's rows of one model."""
        pairs = self._pair(rows_a.dropna(subset="forecast"), rows_b.dropna(subset="forecast"))
        is_scored = pairs.actual_a.notna() & pairs.actual_b.notna()
        self.unscored_count += int((~is_scored).sum())
        pairs = pairs[is_scored]
        if pairs.empty:
            return
        self.revised_count += int((~np.isclose(pairs.actual_a, pairs.actual_b)).sum())
        self._revised_load += (pairs.actual_a - pairs.actual_b).abs().sum()
        self.near_zero.add(pairs.actual_b.to_numpy())

        terms = _compute_terms(pairs, set(find_interval_levels(rows_a)) & set(find_interval_levels(rows_b)))
        times = pairs.time.dt.tz_localize(None)
        keys = {
            "month": times.dt.to_period("M"),
            "weekday": times.dt.day_of_week,
            "hour": times.dt.hour,
            "lead_day": (times - pairs.origin.dt.tz_localize(None)).dt.days + 1,
            "date": times.dt.normalize(),
        }
        self.horizon_days = max(self.horizon_days, int(keys["lead_day"].max()))
        self._sums_by_series[name] = terms.sum()
        for by, key in keys.items():
            self._sums[by] = terms.groupby(key).sum().add(self._sums[by], fill_value=0)

    @property
    def revised_share(self) -> float:
        """The differences between the sides' actual values, as a share of the load."""
        return self._revised_load / (sum(sums.load for sums in self._sums_by_series.values()) or 1)

    def tabulate(self) -> dict[str, pd.DataFrame]:
        """Return the scores of ``all`` targets, and a table of them by each of `_GROUPINGS`."""
        by_series = pd.DataFrame.from_dict(self._sums_by_series, orient="index")
        sums = {"all": by_series.sum().to_frame("all").T, "series": by_series, **self._sums}
        sums["weekday"] = sums["weekday"].rename(index=dict(enumerate(_WEEKDAYS)))
        sums["month"] = sums["month"].rename(index=str)
        return {by: _compute_scores(table).rename_axis(by).reset_index() for by, table in sums.items()}

    def find_daily_losses(self) -> pd.DataFrame:
        """Return each day's mean scaled error, with a column for each side."""
        days = self._sums["date"]
        return pd.DataFrame({side: days[f"scaled_{side}"] / days.targets for side in _SIDES})

    def _pair(self, rows_a: pd.DataFrame, rows_b: pd.DataFrame) -> pd.DataFrame:
        """Join the rows of the same origin and time, or if there are none the newest forecasts of the same time."""
        # A nightly folder has series of several zones in UTC, and a backtest has each in its own.
        timezone = rows_b.time.dt.tz if str(rows_a.time.dt.tz) == "UTC" else rows_a.time.dt.tz
        rows_a = rows_a.assign(
            time=rows_a.time.dt.tz_convert(timezone), origin=rows_a.origin.dt.tz_convert(timezone)
        )
        rows_b = rows_b.assign(
            time=rows_b.time.dt.tz_convert(timezone), origin=rows_b.origin.dt.tz_convert(timezone)
        )
        pairs = rows_a.merge(rows_b, on=["origin", "time"], suffixes=("_a", "_b"))
        if pairs.empty:
            newest_b = keep_newest_forecasts(rows_b).drop(columns="origin")
            pairs = keep_newest_forecasts(rows_a).merge(newest_b, on="time", suffixes=("_a", "_b"))
            self.has_other_origins |= not pairs.empty
        self.unmatched["a"] += len(rows_a) - len(pairs)
        self.unmatched["b"] += len(rows_b) - len(pairs)
        return pairs


def _compute_terms(pairs: pd.DataFrame, levels: set[int]) -> pd.DataFrame:
    """Return each target's terms of the sums that `_compute_scores` takes. `levels` are those of shared intervals."""
    actual = pairs.actual_b
    errors = {side: actual - pairs[f"forecast_{side}"] for side in _SIDES}
    scale = np.mean([error.abs().mean() for error in errors.values()]) or 1
    terms = {"targets": 1, "positive": actual > 0, "load": actual.abs()}
    for side, error in errors.items():
        terms[f"error_{side}"] = error
        terms[f"absolute_{side}"] = error.abs()
        terms[f"scaled_{side}"] = error.abs() / scale
        terms[f"relative_{side}"] = error.abs() / actual.where(actual > 0)
    for level in sorted(levels):
        has_bounds = pairs[f"lo_{level}_a"].notna() & pairs[f"lo_{level}_b"].notna()
        terms[f"bounded_{level}"] = has_bounds
        for side in _SIDES:
            is_inside = actual.between(pairs[f"lo_{level}_{side}"], pairs[f"hi_{level}_{side}"])
            terms[f"inside_{level}_{side}"] = has_bounds & is_inside
    return pd.DataFrame(terms).astype(float)


def _compute_scores(sums: pd.DataFrame) -> pd.DataFrame:
    """Return the scores of each group. ``change`` is the percentage by which B's scaled error exceeds A's."""
    ratios = {
        "mae": ("absolute", sums.targets),
        "mape": ("relative", sums.positive / 100),
        "wape": ("absolute", sums.load / 100),
        "bias": ("error", sums.targets),
    }
    for column in sums.filter(like="bounded_"):
        level = column.removeprefix("bounded_")
        ratios[f"coverage_{level}"] = (f"inside_{level}", sums[column] / 100)

    scores = {"targets": sums.targets.astype(int)}
    scores["change"] = (100 * (sums.scaled_b / sums.scaled_a - 1)).fillna(0)
    for metric, (term, denominator) in ratios.items():
        scores |= {f"{metric}_{side}": sums[f"{term}_{side}"] / denominator for side in _SIDES}
    return pd.DataFrame(scores)
