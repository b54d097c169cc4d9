"""Score forecasts overall and by year, month, step and so on, one series at a time.

A row is one forecast value: one target (an interval of time), as forecast from one origin (the start of a forecast). A
grouping divides the rows into groups that are scored apart. Most are by the target's local time. The others are:

- ``step``: the target's position in its forecast.
- ``lead``: for each length of time in the study's ``tables.leads``, such as ``1d``, the targets that start less than
  that long after their origin.
- ``period``: each range of dates that the study names.
- ``with_suspects``: all rows, including the readings that anomaly detection took for faults.

If a study sets a *headline lead*, such as ``1d``, its main scores cover only that first part of each forecast.

A `ScoredForecasts` holds one series' rows: the actual load, and each model's forecasts. `GroupedErrors` computes the
metrics of one model on one series, and `GroupedMeans` averages them over the series. A `Grouping` gives each row the
index of its group among the ``keys``, which are the groups' names.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from forecasting.evaluation.forecasts import ScoredForecasts
from forecasting.evaluation.grouped_means import GroupedMeans, Grouping, order_groups, to_long_format
from forecasting.evaluation.metrics import METRICS, GroupedErrors
from forecasting.evaluation.near_zero import NearZeroCounts
from forecasting.evaluation.quantile_scores import QuantileScores
from forecasting.evaluation.settings import TableSettings
from forecasting.series.day_types import weekday_of

_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")

_METRICS_BY_GROUPING = {
    "all": (*METRICS, "pinball"),
    "period": (*METRICS, "pinball"),
    "lead": (*METRICS, "pinball"),
    "series": ("mape", "mae", "wape", "mase", "pinball", "rmse"),
    "month": ("mape", "mae", "r2", "tracking_signal"),
    "year": ("mape", "mae", "pinball"),
    "week": ("mape", "mae"),
    "date": ("mape", "mae", "pinball", "mse"),
    "hour": ("mape", "mae"),
    "weekday": ("mape", "mae"),
    "step": ("mape", "mae"),
    "with_suspects": ("mape", "mae"),  # Like "all", but the suspect readings are scored too.
}
"""The metrics that the tables show for each grouping. ``pinball`` is the error of a model's quantiles."""


class PointScores:
    """Accumulates the scores of the `models`. Each is a mean over the series, weighted by their scored rows.

    Attributes
    ----------
    quantile_scores : QuantileScores
        The scores of the intervals, quantiles and peaks, which are collected in the same pass.
    near_zero : NearZeroCounts
        The counts of the actual values, which tell whether percentage errors mislead.
    """

    def __init__(self, models: Sequence[str], settings: TableSettings) -> None:
        self.quantile_scores = QuantileScores()
        self.near_zero = NearZeroCounts()
        self._models = models
        self._settings = settings
        self._means_by_grouping = {
            by: GroupedMeans(metrics, pd.Index(models)) for by, metrics in _METRICS_BY_GROUPING.items()
        }

    def add(self, scored: ScoredForecasts) -> None:
        """Add the scores of one series."""
        self.quantile_scores.add_peaks(scored)
        for grouping in self._group_rows(scored):
            self._add_grouping(grouping)
            self.quantile_scores.add(grouping)
            if grouping.by == "all":
                self.near_zero.add(grouping.scored.rows.actual)

    def merge(self, other: "PointScores") -> None:
        """Add all the series that `other` has collected."""
        for by, means in other._means_by_grouping.items():
            self._means_by_grouping[by].merge(means)
        self.quantile_scores.merge(other.quantile_scores)
        self.near_zero.merge(other.near_zero)

    def wide_table(self, by: str, metric: str) -> pd.DataFrame:
        """Return one metric, with a row for each group of the grouping `by` and a column for each model."""
        return order_groups(by, self._means_by_grouping[by].means(metric))

    def long_table(self, by: str) -> pd.DataFrame:
        """Return every metric of the grouping `by`, with a row for each group and model.

        The column ``scored`` counts the rows behind the scores, and ``mape_left_out`` those of them that MAPE omits.
        """
        means = self._means_by_grouping[by]
        columns = {metric: means.means(metric) for metric in means.metrics}
        columns["scored"] = means.weights("mae").astype(int)
        columns["mape_left_out"] = columns["scored"] - means.weights("mape").astype(int)
        return to_long_format(by, columns)

    def _add_grouping(self, grouping: Grouping) -> None:
        """Compute each model's metrics in each group, and add them to the means."""
        scored = grouping.scored
        means = self._means_by_grouping[grouping.by]
        scores_by_model = []
        for model in self._models:
            errors = GroupedErrors(
                scored.rows.actual,
                scored.forecasts[model],
                row_groups=grouping.row_groups,
                n_groups=len(grouping.keys),
                interval_numbers=scored.interval_numbers,
                day_numbers=scored.dates.view(np.int64),
                mase_scale=scored.mase_scale,
            )
            scores = []
            for metric in means.metrics:
                if metric == "pinball":
                    scores.append(grouping.average(scored.row_losses(model, "pinball")))
                else:
                    scores.append(errors.compute(metric))
            scores_by_model.append(scores)
        # The shape is (n_models, n_metrics, 2, n_groups): each score comes with its row count, which is its weight.
        means.add(grouping.keys, np.array(scores_by_model))

    def _group_rows(self, whole_horizon: ScoredForecasts) -> Iterator[Grouping]:
        """Yield each grouping of a series' rows. Only those by step and by lead go beyond the headline lead."""
        yield _group_by_value("step", whole_horizon, whole_horizon.rows.step)
        for lead in dict.fromkeys(self._settings.leads):
            yield _single_group("lead", whole_horizon.within_lead(lead), key=str(lead))

        scored = whole_horizon.within_lead(self._settings.headline_lead)
        yield _single_group("all", scored, key="all")
        yield _single_group("with_suspects", scored.with_suspects(), key="all")
        yield _single_group("series", scored, key=scored.series)

        dates = scored.dates
        weekdays = weekday_of(dates.astype(np.intp))  # Monday is 0.
        yield _group_by_value("year", scored, dates.astype("datetime64[Y]"))
        yield _group_by_value("month", scored, dates.astype("datetime64[M]"))
        yield _group_by_value("week", scored, dates - weekdays)  # A week is named for its Monday.
        yield _group_by_value("date", scored, dates)
        yield _group_by_value("hour", scored, (scored.wall_times - dates) // np.timedelta64(1, "h"))
        yield Grouping("weekday", scored, weekdays, list(_WEEKDAYS))

        # Periods may overlap, so each is a grouping of its own.
        for name, is_inside in mask_periods(scored, self._settings).items():
            yield Grouping("period", scored, np.where(is_inside, 0, -1), [name])  # -1 is no group.


def mask_periods(scored: ScoredForecasts, settings: TableSettings) -> dict[str, np.ndarray]:
    """Return, for each period that the study names, a mask of the rows in it. Both of its dates are included."""
    return {
        name: (scored.dates >= np.datetime64(first_date)) & (scored.dates <= np.datetime64(last_date))
        for name, (first_date, last_date) in settings.periods.items()
    }


def _single_group(by: str, scored: ScoredForecasts, key: str) -> Grouping:
    """Put all rows into one group, which is named `key`."""
    return Grouping(by, scored, np.zeros(scored.n_rows, dtype=np.intp), [key])


def _group_by_value(by: str, scored: ScoredForecasts, values: np.ndarray) -> Grouping:
    """Group the rows that have equal `values`. Dates become text in the keys."""
    keys, row_groups = np.unique(values, return_inverse=True)
    if keys.dtype.kind == "M":
        keys = keys.astype(str)
    return Grouping(by, scored, row_groups, keys.tolist())
