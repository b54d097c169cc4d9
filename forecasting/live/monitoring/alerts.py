"""Rolling scores of the published forecasts, and the alert limits on them.

Each nightly run scores the earlier forecasts against the load that has arrived since, and adds the rolling scores here.
A forecast is named by its *origin*, the time at which it starts. The *window* is the study's ``nightly.window``, by
default 28 days. A model that exceeds a limit for some series is *in breach*.

``d7`` is the naive forecast that repeats the load of a week earlier, and ``d1`` repeats that of a day earlier. The
limits on the two error ratios, and the periods that they compare, are this project's own heuristics.
"""

import numpy as np
import pandas as pd

from forecasting.settings import DAY_MINUTES
from forecasting.study.schema import Nightly, Study

SCORE_KEYS = ["series", "model", "origin"]
"""The columns that identify a row of scores."""

_MIN_SCORED_DAYS = 7  # Fewer days say too little for an alert.
_RECENT_DAYS = 7  # The recent error is that of so many days.
_USUAL_DAYS = 84  # The usual error is that of so many days before the recent ones.
_MAX_VS_USUAL = 2.5  # The limit on the recent error, as a multiple of the usual error.
_MAX_VS_D7 = 1.5  # The limit on the window's error, as a multiple of d7's.
_BENCHMARK_MODELS = ("d1", "d7")  # They are there to be beaten, so losing to d7 raises no alert.
_NEGLIGIBLE_SHARE = 1e-9  # A denominator below this share of its numerator counts as zero.
# Each pair of series and model numbers its days this far from the next pair's, so that no window spans two pairs.
_DAYS_BETWEEN_GROUPS = 1_000_000


def add_rolling_scores(scores: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Return the scores of single forecasts, sorted by their keys, with rolling scores and alerts added.

    Parameters
    ----------
    scores : pandas.DataFrame
        A row for each series, model and origin, with the number of scored ``points`` (forecast values that have
        an actual) and their ``mape``, ``bias`` (the mean of actual less forecast), ``mae`` and ``d7_mae`` (the MAE of
        ``d7`` at the same times). Only forecasts with scored points have a row, so ``points`` is positive and ``bias``
        is never NaN. Scores from an earlier release may lack ``mae`` and ``d7_mae``, which then count as NaN.
    study : Study
        Its ``[nightly]`` table gives the window and the limits.

    Returns
    -------
    pandas.DataFrame
        Each row keeps the columns named above, and loses any others. It gains these, which cover its series and model
        up to its origin:

        - ``rolling_mape``: the MAPE of the window.
        - ``tracking_signal``: the summed error of the window, divided by its mean absolute daily error.
        - ``vs_usual``: the MAE of the last week, divided by that of the twelve weeks before.
        - ``vs_d7``: the MAE of the window, divided by that of ``d7``.
        - ``breach``: whether a score exceeds a limit that applies (see `compare_with_limits`), and enough days are
          scored to tell.
    """
    leading_columns = [*SCORE_KEYS, "points", "mape", "bias"]
    scores = scores.reindex(columns=[*leading_columns, "mae", "d7_mae"])
    scores = scores.sort_values(SCORE_KEYS, ignore_index=True)
    windows = _TrailingWindows(scores)
    window_days = study.nightly.window.minutes // DAY_MINUTES
    scored_days = windows.sum(windows.starts_day, window_days)  # How many days of each window have scores.

    # To be comparable with d7's, this MAE leaves out the origins for which d7 has no forecast.
    mae_beside_d7 = windows.mean(scores.mae.where(scores.d7_mae.notna()), window_days)
    with_rolling = scores[leading_columns].assign(
        rolling_mape=windows.mean(scores.mape, window_days),
        tracking_signal=_compute_tracking_signal(scores, windows, window_days, scored_days),
        breach=False,  # A placeholder, which fixes the column's position in the stored file.
        mae=scores.mae,
        d7_mae=scores.d7_mae,
        vs_usual=_compare_with_usual_error(scores, windows),
        vs_d7=_divide_or_nan(mae_beside_d7, windows.mean(scores.d7_mae, window_days)),
    )

    # A window may not allow seven scored days: with origins that are 7 days apart, 28 days hold 4. Then those suffice.
    possible_days = window_days // study.days_apart
    has_enough_days = scored_days >= min(_MIN_SCORED_DAYS, possible_days)
    is_over_a_limit = compare_with_limits(with_rolling, study.nightly).any(axis=1)
    return with_rolling.assign(breach=has_enough_days & is_over_a_limit)


def compare_with_limits(scores: pd.DataFrame, limits: Nightly) -> pd.DataFrame:
    """Return whether each row of rolling scores exceeds each limit, in a column for each score that has a limit.

    `limits` is the study's ``[nightly]`` table. If it sets ``max_mape``, that takes the place of the limits on
    ``vs_usual`` and ``vs_d7``. The limit on the tracking signal always applies, in both directions.
    """
    if limits.max_mape is None:
        is_over = {
            "vs_usual": scores.vs_usual > _MAX_VS_USUAL,
            "vs_d7": (scores.vs_d7 > _MAX_VS_D7) & ~scores.model.isin(_BENCHMARK_MODELS),
        }
    else:
        is_over = {"rolling_mape": scores.rolling_mape > limits.max_mape}
    is_over["tracking_signal"] = scores.tracking_signal.abs() > limits.max_tracking_signal
    return pd.DataFrame(is_over)


def describe_limits(limits: Nightly) -> str:
    """Return sentences that say over which days the rolling scores are taken, and which limits make a breach."""
    error_limits = (
        f"an error over {_MAX_VS_D7} times that of d7, an error in the last {_RECENT_DAYS} days over {_MAX_VS_USUAL} "
        f"times that of the {_USUAL_DAYS} days before,"
    )
    if limits.max_mape is not None:
        error_limits = f"a rolling MAPE over {limits.max_mape:g}%"
    return (
        f"Rolling scores cover the last {limits.window.minutes // DAY_MINUTES} days. A breach is {error_limits} or a "
        f"tracking signal beyond +/-{limits.max_tracking_signal:g}, once {_MIN_SCORED_DAYS} days are scored."
    )


def describe_breach(row: pd.Series, limits: Nightly) -> str:
    """Return a sentence that says which limits a row of rolling scores exceeds."""
    is_over = compare_with_limits(pd.DataFrame([row]), limits).iloc[0]
    direction = "low" if row.tracking_signal > 0 else "high"
    window_days = limits.window.minutes // DAY_MINUTES
    # All four texts are made, also for an unset `max_mape`, and only those of the exceeded limits are used.
    reason_by_score = {
        "rolling_mape": (
            f"its {window_days}-day error (MAPE) is {row.rolling_mape:.2f}% (limit {limits.max_mape or 0:g}%)"
        ),
        "vs_usual": f"its error in the last week is {row.vs_usual:.1f} times its usual one (limit {_MAX_VS_USUAL})",
        "vs_d7": (
            f"its {window_days}-day error is {row.vs_d7:.1f} times that of d7, which repeats last week "
            f"(limit {_MAX_VS_D7})"
        ),
        "tracking_signal": (
            f"its forecasts are persistently too {direction} "
            f"(tracking signal {row.tracking_signal:.1f}, limit +/-{limits.max_tracking_signal:g})"
        ),
    }
    reasons = " and ".join(reason_by_score[score] for score in is_over.index[is_over])
    return f"{row.model} on {row.series!r} is past an alert limit: {reasons}."


class _TrailingWindows:
    """Sums and means over the last so many days up to each row of `scores`, within that row's series and model.

    `scores` must be sorted by series, model and origin. All results have one value for each row.

    Attributes
    ----------
    day_keys : numpy.ndarray
        An ascending day number for each row. Those of different series or models are never within a window of each
        other.
    starts_day : pandas.Series
        1 for the first row of each day, and 0 for the others.
    """

    def __init__(self, scores: pd.DataFrame) -> None:
        self._points = scores.points
        self._groups = scores.groupby(["series", "model"]).ngroup().to_numpy()
        # Each origin's local date, as days since 1970.
        days = scores.origin.dt.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
        self.day_keys = self._groups * _DAYS_BETWEEN_GROUPS + days
        self.starts_day = pd.Series(np.diff(self.day_keys, prepend=-1) != 0).astype(int)

    def sum(self, values: pd.Series, days: int) -> np.ndarray:
        """Sum `values`, which must hold no NaN, over the `days` calendar days that end with each row's own day.

        Later rows of that day don't count. Each sum is the difference of two cumulative sums.
        """
        sum_through_row = values.groupby(self._groups).cumsum().to_numpy()
        sum_before_row = sum_through_row - values.to_numpy()
        # With 7 days, the window of a row on day 100 starts at the first row after day 93.
        first_row_of_window = self.day_keys.searchsorted(self.day_keys - days, side="right")
        return sum_through_row - sum_before_row[first_row_of_window]

    def mean(self, values: pd.Series, days: int, skip_last_days: int = 0) -> np.ndarray:
        """Average `values` over the last `days` except the last `skip_last_days`, weighted by their scored points.

        NaN values are ignored. The result is NaN where the window has no others.
        """
        weights = self._points.where(values.notna(), 0)
        weighted_values = values.fillna(0) * weights
        total = self.sum(weighted_values, days)
        total_weight = self.sum(weights, days)
        if skip_last_days:
            total = total - self.sum(weighted_values, skip_last_days)
            total_weight = total_weight - self.sum(weights, skip_last_days)
        return total / np.where(total_weight > 0, total_weight, np.nan)


def _compute_tracking_signal(
    scores: pd.DataFrame, windows: _TrailingWindows, window_days: int, scored_days: np.ndarray
) -> np.ndarray:
    """Return the tracking signal of each row: the cumulative error divided by the mean absolute deviation.

    With ``e_d`` as the sum of actual less forecast on day ``d``, it is ``sum(e_d) / mean(|e_d|)`` over the window. It
    is positive when forecasts run low. Days are its unit because the errors within one are far from independent.
    `scored_days` is the number of days with scores in each row's window.
    """
    errors = scores.bias * scores.points  # The summed error of each forecast.
    # A day may have several origins, and so several rows. Each row's increment is the change that it makes to the day's
    # running |e_d|. Summing the increments of a window thus gives sum(|e_d|), and dividing by the days gives the mean.
    # For errors of 5 and -8 on one day, the running |e_d| is 5 and then 3, so the increments are 5 and -2.
    absolute_day_error = errors.groupby(windows.day_keys).cumsum().abs()
    increments = absolute_day_error - absolute_day_error.groupby(windows.day_keys).shift(fill_value=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return scored_days * windows.sum(errors, window_days) / windows.sum(increments, window_days)


def _compare_with_usual_error(scores: pd.DataFrame, windows: _TrailingWindows) -> np.ndarray:
    """Divide the last week's MAE by that of the twelve weeks before, or give NaN if those have few scored days."""
    total_days = _RECENT_DAYS + _USUAL_DAYS
    recent_mae = windows.mean(scores.mae, _RECENT_DAYS)
    usual_mae = windows.mean(scores.mae, total_days, skip_last_days=_RECENT_DAYS)

    # A day counts as scored if its first row has an MAE. Only rows from an earlier release lack one.
    starts_day_with_mae = windows.starts_day.where(scores.mae.notna(), 0)
    usual_day_count = windows.sum(starts_day_with_mae, total_days) - windows.sum(
        starts_day_with_mae, _RECENT_DAYS
    )
    return np.where(usual_day_count >= _MIN_SCORED_DAYS, _divide_or_nan(recent_mae, usual_mae), np.nan)


def _divide_or_nan(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, with NaN where the denominator is zero up to rounding."""
    return numerator / np.where(denominator > _NEGLIGIBLE_SHARE * numerator, denominator, np.nan)
