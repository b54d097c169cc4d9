"""The *rest* of a measured parent: its own readings less the sum of its children, such as losses or unmetered load.

The rest is forecast as one more child, which is not published. A parent that equals the sum of its children to rounding
has no rest, so that its published forecasts add up exactly. The constants are chosen defaults, and are not fitted.

A sum's *like-for-like* load has no step where a child joins or leaves, and its *offsets* turn that into the real load.
A meter that retires under a measured parent thus passes into the rest on the very day on which it leaves the sum.
"""

import numpy as np
import pandas as pd

from forecasting.network.sums import LoadSum, Timeline, make_sum_series, screen_on_timeline
from forecasting.series.load_series import LoadSeries

_ROUNDING_SHARE = 1e-3
"""A difference of at most this share of the parent's load is put down to rounding."""
_MIN_SHARES_EQUAL = {28: 0.9, 1: 0.5}
"""For a number of the latest days, the share of readings that must equal the sum for a parent to have no rest."""


def build_rest(name: str, parent: LoadSeries, children: LoadSum, timeline: Timeline) -> LoadSeries | None:
    """Return the series `name` of what `parent` measures beyond the sum `children`, or None if there never is any."""
    trusted, is_dead = screen_on_timeline(parent, timeline)
    measured = np.where(is_dead, np.nan, trusted)
    actual = measured - children.actual
    like_for_like = measured - children.like_for_like

    is_sum = _equals_sum(actual, measured, timeline.rules.clock.per_day)
    # Multiplying keeps the gaps, which assigning zero would close.
    actual *= ~is_sum
    like_for_like *= ~is_sum
    if not np.nan_to_num(like_for_like).any():
        return None

    was_sum = is_sum[np.maximum(timeline.midnights - 1, 0)]
    offsets = np.where(was_sum[:, None, None], 0, -children.offsets)
    return make_sum_series(name, timeline, like_for_like, actual=actual, offsets=offsets)


def _equals_sum(difference: np.ndarray, measured: np.ndarray, slots_per_day: int) -> np.ndarray:
    """Return for each interval whether the parent has lately equalled its children's sum, by the readings so far.

    Intervals at which the `difference` is unknown are passed over, and keep the verdict of the last one before them.
    """
    is_known = ~np.isnan(difference)
    is_equal = pd.Series(np.abs(difference[is_known]) <= _ROUNDING_SHARE * np.abs(measured[is_known]))
    verdicts = np.ones(len(is_equal), bool)
    for days, min_share in _MIN_SHARES_EQUAL.items():
        verdicts &= is_equal.rolling(days * slots_per_day, min_periods=1).mean().to_numpy() >= min_share
    # Element k is the verdict after k known differences.
    return np.append(False, verdicts)[is_known.cumsum()]
