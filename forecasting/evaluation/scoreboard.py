"""Scores by year, month, step and so on, pooled one series at a time."""

from collections.abc import Mapping, Sequence
from datetime import date

import numpy as np
import pandas as pd

from forecasting.evaluation.metrics import METRICS, Errors
from forecasting.evaluation.scored import Scored
from forecasting.settings import Duration

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

_EVERY = tuple(METRICS)
_FEW = ("mape", "mae")
_METRICS_BY = {
    "all": _EVERY,
    "period": _EVERY,
    "lead": _EVERY,
    "series": ("mape", "mae", "wape", "mase"),
    "month": ("mape", "mae", "r2", "tracking_signal"),
    **dict.fromkeys(("year", "date", "hour", "weekday", "step"), _FEW),
}

Grouping = tuple[str, np.ndarray, list]


class Scoreboard:
    """Each score is the mean over the series, weighted by their scored rows."""

    def __init__(self, periods: Mapping[str, tuple[date, date]], leads: Sequence[Duration]) -> None:
        self._periods, self._leads = periods, leads
        self._sums: dict[tuple[str, str], tuple[pd.DataFrame, pd.DataFrame]] = {}

    def add(self, scored: Scored) -> None:
        """Pool one series."""
        actual = scored.rows.actual.to_numpy()
        wall = scored.rows.time.dt.tz_localize(None).to_numpy()
        day = _day_runs(scored, wall)
        forecasts = {name: column.to_numpy() for name, column in scored.forecasts.items()}
        for by, group, keys in self._groupings(scored, wall):
            found: dict[str, dict[str, tuple[np.ndarray, np.ndarray]]] = {}
            for name, forecast in forecasts.items():
                errors = Errors(actual, forecast, group, len(keys), day, scored.naive_error)
                for metric in _METRICS_BY[by]:
                    found.setdefault(metric, {})[name] = errors.measure(metric)
            for metric, by_model in found.items():
                values, rows = (
                    pd.DataFrame({m: pair[i] for m, pair in by_model.items()}, keys) for i in (0, 1)
                )
                rows = rows.where(values.notna(), 0)
                self._pool((by, metric), values.fillna(0) * rows, rows)

    def table(self, by: str, metric: str) -> pd.DataFrame:
        """A row for each group and a column for each model."""
        total, rows = self._sums[by, metric]
        order = {"period": list(self._periods), "lead": list(self._leads), "weekday": list(WEEKDAYS)}.get(by)
        table = total / rows.where(rows > 0)
        return (table.reindex(order) if order else table.sort_index()).rename_axis(by)

    def rows(self, by: str, metric: str) -> pd.DataFrame:
        """The number of rows behind each cell of `table`."""
        return self._sums[by, metric][1].astype(int)

    def _pool(self, key: tuple[str, str], total: pd.DataFrame, rows: pd.DataFrame) -> None:
        if key in self._sums:
            total, rows = (
                self._sums[key][0].add(total, fill_value=0),
                self._sums[key][1].add(rows, fill_value=0),
            )
        self._sums[key] = total, rows

    def _groupings(self, scored: Scored, wall: np.ndarray) -> list[Grouping]:
        days, step = wall.astype("datetime64[D]"), scored.rows.step.to_numpy()
        everything = np.zeros(len(wall), dtype=np.intp)

        def by_value(by: str, values: np.ndarray) -> Grouping:
            keys, group = np.unique(values, return_inverse=True)
            return by, group, (keys.astype(str) if keys.dtype.kind == "M" else keys).tolist()

        groupings = [
            ("all", everything, ["all"]),
            ("series", everything, [scored.series]),
            by_value("year", days.astype("datetime64[Y]")),
            by_value("month", days.astype("datetime64[M]")),
            by_value("date", days),
            by_value("hour", (wall - days) // np.timedelta64(1, "h")),
            by_value("step", step),
            ("weekday", (days.astype(np.intp) + 3) % 7, list(WEEKDAYS)),
        ]
        for name, (first, last) in self._periods.items():
            inside = (days >= np.datetime64(first)) & (days <= np.datetime64(last))
            groupings.append(("period", np.where(inside, 0, -1), [name]))
        elapsed = wall - scored.rows.origin.dt.tz_localize(None).to_numpy()
        for lead in self._leads:
            groupings.append(
                ("lead", np.where(elapsed < np.timedelta64(lead.minutes, "m"), 0, -1), [str(lead)])
            )
        return groupings


def _day_runs(scored: Scored, wall: np.ndarray) -> np.ndarray:
    """Numbers each run of rows that moves forward through one day."""
    days, times = wall.astype("datetime64[D]"), scored.rows.time.dt.tz_convert(None).to_numpy()
    return np.cumsum(np.concatenate([[False], (days[1:] != days[:-1]) | (times[1:] <= times[:-1])]))
