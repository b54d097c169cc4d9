"""Forecast combinations: the mean, median or trimmed mean of several models, or a mean with learned weights.

The models in a combination are its members. A member that has no forecast at an origin is left out there.

An origin is the start of one forecast, and a step is one interval of its horizon. To learn from past errors, forecasts
are arranged as a `ResidualLayout` says: a row holds the origins of one day, and has a column for each pair of origin
and step. A row's errors are known only `delay_rows` rows later, and `layout.count_rows` converts a span of time to
rows.

The engine calls `needs` to learn how many `earlier_rows` the members must also forecast, and then `derive`. The
subclass `GuardedCombination`, behind the default model, adds checks and a correction of bias.
"""

from typing import ClassVar, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from forecasting.derived.contract import DerivedForecast, DerivedInputs, DerivedNeeds
from forecasting.derived.residuals import ResidualLayout
from forecasting.ensembles.weights import (
    MIN_ERROR_ROWS,
    VOLATILITY_ROWS,
    WeightingOptions,
    learn_least_squares_weights,
    select_best_member,
)
from forecasting.series.averages import mean_ignoring_nan
from forecasting.settings import Duration, Settings

_LEARNING_METHODS = ("weighted", "select")
"""These methods learn from the members' past errors. The others need only the forecasts for the same origin."""


class Combination(Settings):
    """A forecast that combines those of other models. Where one of them has no forecast, the others are used.

    Attributes
    ----------
    of
        The names of the models to combine, which are called its members.
    method
        How the members are combined. `"weighted"` gives them the non-negative weights that had the least squared error
        recently. `"select"` uses only the member with the least recent absolute error, giving more weight to days on
        which the load was as volatile as it is now.
    trim
        The share of the members that the method `"trimmed"` drops at each end before it takes the mean. Of three or
        more members, it drops at least the lowest and the highest.
    window
        The span of past out-of-sample errors that the methods `"weighted"` and `"select"` learn from. Both give the
        plain mean until a week of errors is known.
    long_range
        The name of a model with quantiles of its own, to lean on far ahead, wherever no input is known for the time
        that is forecast. It runs only in a study that has inputs or weather, and forecasts over a week ahead.
    """

    of: tuple[str, ...] = Field(min_length=1)
    method: Literal["mean", "median", "trimmed", "weighted", "select"] = "mean"
    trim: float = Field(0.2, gt=0, lt=0.5)
    window: Duration = Duration("56d")
    long_range: str = ""
    # The tuning of the method "weighted". It is no key of a study, and only a subclass changes it.
    _weighting: ClassVar[WeightingOptions] = WeightingOptions()

    @model_validator(mode="after")
    def _refuse_unused_window(self) -> Self:
        """Refuse a `window` that would do nothing, since the user most likely meant the members' training windows."""
        if "window" in self.model_fields_set and self.method not in _LEARNING_METHODS:
            raise ValueError(
                f"the method {self.method!r} learns nothing from past errors, so it has no window. "
                "Set its members' windows"
            )
        return self

    def needs(self, layout: ResidualLayout) -> DerivedNeeds:
        """Declare what this combination reads besides its members' forecasts for the same origin."""
        if self.method not in _LEARNING_METHODS:
            return DerivedNeeds()
        # The window of errors has at least `MIN_ERROR_ROWS`, and ends `delay_rows` before the row that it serves.
        earlier_rows = layout.count_rows(self.window, MIN_ERROR_ROWS) + layout.delay_rows
        if self.method == "select":
            # This method compares the load's volatility between rows. The oldest row of the window needs its own
            # volatility, from `VOLATILITY_ROWS` known changes before it, and the first change needs one more row.
            earlier_rows += VOLATILITY_ROWS + layout.delay_rows + 1
        return DerivedNeeds(earlier_rows=earlier_rows)

    def derive(self, members: np.ndarray, inputs: DerivedInputs) -> DerivedForecast:
        """Combine the forecasts `members`, of the shape (members, origins, steps), into one of (origins, steps).

        Of `inputs`, this reads the `layout`, the `actual` load in the shape (rows, columns), and `is_zero_shot`.
        """
        members_by_row = members.reshape(len(members), *inputs.actual.shape)
        combined = self.combine(members_by_row, inputs.actual, inputs.layout, inputs.is_zero_shot)
        # Only a subclass ever replaces a forecast by a simpler one, and so has fallbacks to report.
        return DerivedForecast(combined.reshape(members.shape[1:]), fallbacks={})

    def combine(
        self,
        members: np.ndarray,
        actual: np.ndarray,
        layout: ResidualLayout,
        is_zero_shot: np.ndarray | None = None,
    ) -> np.ndarray:
        """Combine forecasts that are arranged in the rows and columns of `layout`.

        Parameters
        ----------
        members : numpy.ndarray of shape (members, rows, columns)
            The members' forecasts, with NaN where one has none.
        actual : numpy.ndarray of shape (rows, columns)
            The observed load, with NaN where there is no reading.
        is_zero_shot : numpy.ndarray of shape (members,), optional
            True for the members that were not fitted on this series. By default all were.

        Returns
        -------
        numpy.ndarray of shape (rows, columns)
            The combined forecast, which is NaN only where no member has one.
        """
        if self.method == "mean":
            return mean_ignoring_nan(members, axis=0)
        if self.method in _LEARNING_METHODS:
            if is_zero_shot is None:
                is_zero_shot = np.zeros(len(members), bool)
            return self._learned_mean(members, actual, layout, is_zero_shot)
        return self._trimmed_mean(members)

    def _trimmed_mean(self, members: np.ndarray) -> np.ndarray:
        """Return the mean without the lowest and the highest members. The median drops all but the middle ones."""
        member_count = (~np.isnan(members)).sum(0)
        # `drop_count` members are dropped at each end, counted among those with a forecast for that step:
        #
        #     members                1  2  3  4  5  10
        #     median                 0  0  1  1  2  4     as many as leave one or two
        #     trimmed, trim = 0.2    0  0  1  1  1  2     floor(members * trim), at least 1, at most the median's
        drop_count = np.maximum(member_count - 1, 0) // 2
        if self.method == "trimmed":
            drop_count = np.minimum(drop_count, np.maximum(1, (member_count * self.trim) // 1))
        # NaN sorts last, so the ranks below `member_count` are real forecasts.
        ranks = np.arange(len(members))[:, None, None]
        is_kept = (ranks >= drop_count) & (ranks < member_count - drop_count)
        return mean_ignoring_nan(np.where(is_kept, np.sort(members, 0), np.nan), axis=0)

    def _learned_mean(
        self, members: np.ndarray, actual: np.ndarray, layout: ResidualLayout, is_zero_shot: np.ndarray
    ) -> np.ndarray:
        """Return the mean with learned weights, or the plain mean where no member with a weight has a forecast."""
        window_rows = layout.count_rows(self.window, MIN_ERROR_ROWS)
        if self.method == "weighted":
            prior = self._choose_prior(is_zero_shot)
            row_weights = learn_least_squares_weights(
                members, actual, layout, window_rows, self._weighting, prior
            )
        else:
            row_weights = select_best_member(members, actual, layout, window_rows)

        # `row_weights` has the shape (rows, members), and `weights` that of `members`. A member without a forecast gets
        # no weight, and dividing by the total gives its share to the others.
        weights = np.where(np.isnan(members), 0.0, row_weights.T[:, :, None])
        total_weight = weights.sum(0)
        corrected = members.copy()
        with np.errstate(invalid="ignore"):
            if not is_zero_shot.all():  # A bias comes from a fit that ages.
                corrected[~is_zero_shot] = self._correct_bias(
                    members[~is_zero_shot], actual, layout, window_rows
                )
            weighted_mean = (weights * np.nan_to_num(corrected)).sum(0) / total_weight
        return np.where(total_weight > 0, weighted_mean, mean_ignoring_nan(members, axis=0))

    def _choose_prior(self, is_zero_shot: np.ndarray) -> np.ndarray | None:
        """Return the weights to start from, if any. Only a subclass has them."""
        return None

    def _correct_bias(
        self, members: np.ndarray, actual: np.ndarray, layout: ResidualLayout, window_rows: int
    ) -> np.ndarray:
        """Return the forecasts that the learned weights are applied to. Only a subclass changes them."""
        return members
