"""Score the chances of passing a rating, which is an upper or a lower limit on a series' load.

A *case* is one chance that was forecast, for one interval or for one whole day. It *passed* if the load went beyond the
limit. It is a *warning* if its chance was at least the study's ``ratings.alert``. The Brier score (Brier, 1950) is the
mean of ``(chance - passed) ** 2``, where passing counts as 1.

A `ScoredForecasts` holds one series' rows with each model's columns, and its daily ``peaks``. Workers each fill a
`WarningScores`, and these are then merged.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import RATING_SIDES, RatingSide, ScoredForecasts
from forecasting.settings import DAY_MINUTES

_BIN_COUNT = 5
"""The table ``reliability`` divides the range of the chances into this many equal parts."""
_KEYS = ["model", "limit", "period"]
_SUMS = ["scored", "passed", "chance", "squared_error", "climate_squared_error", "hits", "warnings"]


class _Cases(NamedTuple):
    """The cases of one series, model, limit and `period`, which is ``day`` or ``interval``.

    Each array has a value for each case. `rows` are the forecast rows at which they start, and `excess` is how far the
    load went beyond the limit. It is negative if the load stayed within it, and NaN if it is unknown.
    """

    period: str
    rows: np.ndarray
    chances: np.ndarray
    excess: np.ndarray


class WarningScores:
    """Collects the sums from which the tables on warnings are made. A chance of `alert` or more is a warning."""

    def __init__(self, alert: float) -> None:
        self._alert = alert
        # The keys are the `_KEYS`, the days ahead and the bin of the chances. The values are the `_SUMS`.
        self._sums: dict[tuple[str, str, str, int, int], np.ndarray] = {}

    def add(self, scored: ScoredForecasts) -> None:
        """Add one series."""
        if not scored.role.ratings:
            return
        # The day that starts within 24 hours of the origin is 1 day ahead, even after a clock change.
        leads = scored.wall_times - scored.rows.origin.tz_localize(None).to_numpy()
        days_ahead = np.maximum(leads // np.timedelta64(DAY_MINUTES, "m"), 0) + 1
        for model, columns in scored.network_columns.items():
            for side in RATING_SIDES:
                if side.chance in columns:
                    for cases in _list_cases(scored, model, side):
                        self._add_cases((model, side.name, cases.period), cases, days_ahead[cases.rows])

    def merge(self, other: "WarningScores") -> None:
        """Add all the series that `other` has collected."""
        for key, sums in other._sums.items():
            self._sums[key] = self._sums.get(key, 0) + sums

    def build_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables ``warnings``, ``lead_warnings`` and ``reliability``, or none if no case was scored."""
        if not self._sums:
            return {}
        index = pd.MultiIndex.from_tuples(list(self._sums), names=[*_KEYS, "days_ahead", "bin"])
        sums = pd.DataFrame(list(self._sums.values()), index, _SUMS)

        bins = sums.groupby([*_KEYS, "bin"]).sum().reset_index()
        reliability = bins[_KEYS].assign(
            chance_from=bins.bin / _BIN_COUNT,
            chance_to=(bins.bin + 1) / _BIN_COUNT,
            mean_chance=bins.chance / bins.scored,
            share_passed=bins.passed / bins.scored,
            scored=bins.scored.astype(int),
        )
        return {
            "warnings": _summarise(sums.groupby(_KEYS).sum()),
            "lead_warnings": _summarise(sums.groupby([*_KEYS, "days_ahead"]).sum()),
            "reliability": reliability,
        }

    def _add_cases(self, key: tuple[str, str, str], cases: _Cases, days_ahead: np.ndarray) -> None:
        """Add up `cases` by their days ahead and by the bin of their chance."""
        is_scored = ~np.isnan(cases.chances + cases.excess)
        if not is_scored.any():
            return
        chances = cases.chances[is_scored]
        passed = cases.excess[is_scored] > 0
        is_warning = chances >= self._alert
        values = [
            np.ones(len(chances)),
            passed,
            chances,
            (chances - passed) ** 2,
            (passed.mean() - passed) ** 2,
            is_warning & passed,
            is_warning,
        ]
        bins = np.minimum(chances * _BIN_COUNT, _BIN_COUNT - 1).astype(int)
        groups, group_of_case = np.unique(days_ahead[is_scored] * _BIN_COUNT + bins, return_inverse=True)
        group_sums = np.column_stack([np.bincount(group_of_case, column) for column in values])
        for group, sums in zip(groups, group_sums, strict=True):
            days, chance_bin = divmod(int(group), _BIN_COUNT)
            group_key = (*key, days, chance_bin)
            self._sums[group_key] = self._sums.get(group_key, 0) + sums


def _list_cases(scored: ScoredForecasts, model: str, side: RatingSide) -> Iterator[_Cases]:
    """Yield a model's cases for one limit: those of the whole days, if there are any, and those of the intervals."""
    columns = scored.network_columns[model]
    excess = side.sign * (scored.rows.actual - columns[side.limit])
    peaks = scored.peaks
    if peaks is not None and model in peaks.heights:
        is_observed = peaks.actual_row >= 0
        # `reduceat` reduces from each index to the next, so every second result is that of a day's own rows.
        edges = np.column_stack([peaks.first_row, peaks.last_row + 1]).ravel()
        daily_excess = np.fmax.reduceat(np.append(excess, np.nan), edges)[::2]
        daily_excess = np.where(is_observed, daily_excess, np.nan)
        yield _Cases("day", peaks.first_row, peaks.heights[model][side.chance], daily_excess)
    yield _Cases("interval", np.arange(scored.n_rows), columns[side.chance], excess)


def _summarise(sums: pd.DataFrame) -> pd.DataFrame:
    """Turn the `_SUMS` of each row into scores.

    The skill is ``1 - Brier score / that of the climate``. The climate gives each series, with hindsight, the share of
    its own cases that passed.
    """
    scores = {
        "brier": sums.squared_error / sums.scored,
        "brier_skill": 1
        - sums.squared_error / sums.climate_squared_error.where(sums.climate_squared_error > 0),
    }
    counts = {
        "hits": sums.hits,
        "misses": sums.passed - sums.hits,
        "false_alarms": sums.warnings - sums.hits,
        "scored": sums.scored,
    }
    return pd.DataFrame(scores).join(pd.DataFrame(counts).astype(int)).reset_index()
