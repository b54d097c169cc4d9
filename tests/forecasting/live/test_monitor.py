import numpy as np
import pandas as pd
import pytest

from forecasting.live.monitor import rolling_scores
from forecasting.study.schema import Study


@pytest.mark.parametrize("every", ["1d", "6h"])
def test_rolling_scores_match_their_definition(every):
    rng = np.random.default_rng(0)
    origins = pd.date_range("2021-03-10", "2021-04-20", freq=every.replace("d", "D"), tz="Europe/Lisbon")
    index = pd.MultiIndex.from_product([["a", "b"], ["x", "y"], origins], names=["series", "model", "origin"])
    scores = index.to_frame(index=False).sample(frac=0.8, random_state=0)
    size = len(scores)
    scores = scores.assign(
        points=rng.integers(1, 25, size), mape=rng.uniform(1, 9, size), bias=rng.normal(1, 2, size)
    )
    limits = {"window": "10d", "max_mape": 5.5, "max_tracking_signal": 6}
    found = rolling_scores(scores, Study(every=every, nightly=limits))

    assert 0 < found.breach.sum() < size
    for row in found.sample(60, random_state=1).itertuples():
        past = scores[
            (scores.series == row.series) & (scores.model == row.model) & (scores.origin <= row.origin)
        ]
        past = past[past.origin.dt.date > row.origin.date() - pd.Timedelta(days=10)]
        daily = (past.bias * past.points).groupby(past.origin.dt.date).sum()
        mape, signal = np.average(past.mape, weights=past.points), daily.sum() / daily.abs().mean()
        assert (row.rolling_mape, row.tracking_signal) == pytest.approx((mape, signal))
        assert row.breach == (len(daily) >= 7 and (mape > 5.5 or abs(signal) > 6))


def test_load_without_a_percentage_error_is_still_tracked():
    origins = pd.date_range("2021-03-01", periods=25, tz="UTC")
    scores = pd.DataFrame(
        {"series": "net", "model": "m", "origin": origins, "points": 24, "mape": np.nan, "bias": -1.0}
    )
    last = rolling_scores(scores, Study()).iloc[-1]
    assert np.isnan(last.rolling_mape)
    assert (last.tracking_signal, last.breach) == (-25, True)
