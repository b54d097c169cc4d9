"""Scores by year, month, step and so on, pooled one series at a time."""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import Scored
from forecasting.evaluation.metrics import METRICS, Errors, interval_scores
from forecasting.evaluation.settings import Tables

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

_EVERY = tuple(METRICS)
_METRICS_BY = {
    **dict.fromkeys(("all", "period", "lead"), _EVERY),
    "series": ("mape", "mae", "wape", "mase"),
    "month": ("mape", "mae", "r2", "tracking_signal"),
    **dict.fromkeys(("year", "date", "hour", "weekday", "step", "readings"), ("mape", "mae")),
}
_INTERVAL_SCORES = ("coverage", "width", "pinball")
_INTERVALS_BY = ("all", "year", "step")
_IN_GIVEN_ORDER = ("period", "lead", "weekday", "series")

_NEAR_ZERO = 0.1
_MOST_LEFT_OUT = 0.01
_MOST_WEIGHT_NEAR_ZERO = 0.1


class Grouping(NamedTuple):
    """Rows of `scored` in groups: each row's place among `keys`, or -1 for none."""

    by: str
    scored: Scored
    group: np.ndarray
    keys: list


class _Pool:
    """Weighted means by key, measure and column."""

    def __init__(self, measures: Sequence[str], columns: pd.Index) -> None:
        self.measures, self._columns = measures, columns
        self._places: dict[Hashable, int] = {}
        self._sums = np.zeros((2, len(measures), len(columns), 0))

    def add(self, keys: list, found: np.ndarray) -> None:
        """Pool `found`: by column and measure, the values and the weights of `keys`."""
        values, weights = found.transpose(2, 1, 0, 3)
        self._add_sums(keys, np.where(~np.isnan(values), [values * weights, weights], 0))

    def merge(self, other: "_Pool") -> None:
        """Pool what `other` has."""
        self._add_sums(list(other._places), other._sums)

    def _add_sums(self, keys: list, sums: np.ndarray) -> None:
        at = [self._places.setdefault(key, len(self._places)) for key in keys]
        if more := len(self._places) - self._sums.shape[3]:
            self._sums = np.concatenate([self._sums, np.zeros((*self._sums.shape[:3], more))], 3)
        self._sums[..., at] += sums

    def frames(self, measure: str) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The means and their weights, with a row for each key."""
        total, weight = self._sums[:, self.measures.index(measure)]
        mean = total / np.where(weight > 0, weight, np.nan)
        keys = list(self._places)
        return pd.DataFrame(mean.T, keys, self._columns), pd.DataFrame(weight.T, keys, self._columns)


class Scoreboard:
    """Each score is the mean over the series, weighted by their scored rows.

    Attributes
    ----------
    observed, not_positive : int
        The rows with an actual value, and those of them that MAPE leaves out.
    """

    def __init__(self, models: Sequence[str], options: Tables) -> None:
        self._models, self._options = models, options
        self._points = {by: _Pool(metrics, pd.Index(models)) for by, metrics in _METRICS_BY.items()}
        self._intervals: dict[str, _Pool] = {}
        self.observed = self.not_positive = 0
        self._weight = self._weight_near_zero = 0.0

    def add(self, scored: Scored) -> None:
        """Pool one series."""
        for grouping in self._groupings(scored):
            self._add_points(grouping)
            if grouping.by in _INTERVALS_BY and scored.bounds:
                self._add_intervals(grouping)
            if grouping.by == "all":
                actual = grouping.scored.rows.actual
                self._weigh(actual[~np.isnan(actual)])

    def merge(self, other: "Scoreboard") -> None:
        """Pool the series of `other`."""
        for mine, theirs in ((self._points, other._points), (self._intervals, other._intervals)):
            for by, pool in theirs.items():
                if mine.setdefault(by, pool) is not pool:
                    mine[by].merge(pool)
        self.observed += other.observed
        self.not_positive += other.not_positive
        self._weight += other._weight
        self._weight_near_zero += other._weight_near_zero

    @property
    def mape_misleads(self) -> bool:
        """Whether MAPE leaves out over 1% of the rows, or load near zero has over a tenth of its weight."""
        return bool(
            self.not_positive > _MOST_LEFT_OUT * self.observed
            or self._weight_near_zero > _MOST_WEIGHT_NEAR_ZERO * self._weight
        )

    def table(self, by: str, metric: str) -> pd.DataFrame:
        """A row for each group and a column for each model."""
        return _ordered(by, self._points[by].frames(metric)[0])

    def long(self, by: str) -> pd.DataFrame:
        """A row for each group and model, with every metric of that grouping and the rows behind them."""
        pool = self._points[by]
        frames = {metric: pool.frames(metric)[0] for metric in pool.measures}
        frames["scored"] = pool.frames("mae")[1].astype(int)
        frames["mape_left_out"] = frames["scored"] - pool.frames("mape")[1].astype(int)
        return _stacked(by, frames)

    def intervals(self, by: str) -> pd.DataFrame | None:
        """A row for each group, model and level, if any model has intervals."""
        if (pool := self._intervals.get(by)) is None:
            return None
        frames = {score: pool.frames(score)[0] for score in _INTERVAL_SCORES}
        return _stacked(by, frames | {"scored": pool.frames("width")[1].astype(int)})

    def _add_points(self, grouping: Grouping) -> None:
        by, scored, group, keys = grouping
        actual, day = scored.rows.actual, scored.days.view(np.int64)
        found = []
        for model in self._models:
            errors = Errors(
                actual, scored.forecasts[model], group, len(keys), scored.ticks, day, scored.naive_error
            )
            found.append([errors.measure(metric) for metric in _METRICS_BY[by]])
        self._points[by].add(keys, np.array(found))

    def _add_intervals(self, grouping: Grouping) -> None:
        by, scored, group, keys = grouping
        actual = scored.rows.actual
        found = {}
        for model, bounds in scored.bounds.items():
            for level in (int(name[3:]) for name in bounds if name.startswith("lo_")):
                low, high = bounds[f"lo_{level}"], bounds[f"hi_{level}"]
                known = ~np.isnan(actual + low + high)
                scores = interval_scores(actual[known], low[known], high[known], level)
                rows = np.bincount(group[known], None, len(keys))
                sums = (np.bincount(group[known], scores[name], len(keys)) for name in _INTERVAL_SCORES)
                found[model, level] = [(total / np.maximum(rows, 1), rows) for total in sums]
        if by not in self._intervals:
            columns = pd.MultiIndex.from_tuples(list(found), names=["model", "level"])
            self._intervals[by] = _Pool(_INTERVAL_SCORES, columns)
        self._intervals[by].add(keys, np.array(list(found.values())))

    def _weigh(self, actual: np.ndarray) -> None:
        self.observed += len(actual)
        self.not_positive += int((actual <= 0).sum())
        if len(actual):
            weight = np.abs(actual).mean() / actual[actual > 0]
            self._weight += weight.sum()
            self._weight_near_zero += weight[weight > 1 / _NEAR_ZERO].sum()

    def _groupings(self, whole: Scored) -> Iterator[Grouping]:
        def one(by: str, scored: Scored, key: str) -> Grouping:
            return Grouping(by, scored, np.zeros(len(scored.rows.step), dtype=np.intp), [key])

        def by_value(by: str, scored: Scored, values: np.ndarray) -> Grouping:
            keys, group = np.unique(values, return_inverse=True)
            return Grouping(
                by, scored, group, (keys.astype(str) if keys.dtype.kind == "M" else keys).tolist()
            )

        yield by_value("step", whole, whole.rows.step)
        for lead in dict.fromkeys(self._options.leads):
            yield one("lead", whole.within(lead), str(lead))
        scored = whole.within(self._options.headline_lead)
        days = scored.days
        yield one("all", scored, "all")
        yield one("readings", scored.with_suspects(), "all")
        yield one("series", scored, scored.series)
        yield by_value("year", scored, days.astype("datetime64[Y]"))
        yield by_value("month", scored, days.astype("datetime64[M]"))
        yield by_value("date", scored, days)
        yield by_value("hour", scored, (scored.wall - days) // np.timedelta64(1, "h"))
        yield Grouping("weekday", scored, (days.astype(np.intp) + 3) % 7, list(WEEKDAYS))
        for name, inside in in_periods(scored, self._options).items():
            yield Grouping("period", scored, np.where(inside, 0, -1), [name])


def in_periods(scored: Scored, options: Tables) -> dict[str, np.ndarray]:
    """For each named period, which rows have their target in it."""
    days = scored.days
    return {
        name: (days >= np.datetime64(first)) & (days <= np.datetime64(last))
        for name, (first, last) in options.periods.items()
    }


def _ordered(by: str, frame: pd.DataFrame) -> pd.DataFrame:
    return (frame if by in _IN_GIVEN_ORDER else frame.sort_index()).rename_axis(by)


def _stacked(by: str, frames: dict[str, pd.DataFrame]) -> pd.DataFrame:
    frames = {name: _ordered(by, frame) for name, frame in frames.items()}
    keys, columns = next(iter(frames.values())).axes
    table = {by: keys.repeat(len(columns))}
    for level, name in enumerate(columns.names):
        table[name or "model"] = np.tile(columns.get_level_values(level), len(keys))
    return pd.DataFrame(table | {name: frame.to_numpy().ravel() for name, frame in frames.items()})
