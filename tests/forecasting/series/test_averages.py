import numpy as np
import pandas as pd
import pytest

from forecasting.series.averages import moving_mean


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_moving_mean_is_that_of_pandas_whatever_the_gaps(axis):
    values = np.random.default_rng(0).normal(size=(9, 6, 7))
    values[:4] = np.nan
    values[5:, 2:4, 3] = np.nan

    def with_pandas(line):
        return pd.Series(line).rolling(5, min_periods=1, center=True, win_type="triang").mean()

    means = moving_mean(values, np.array([1.0, 2, 3, 2, 1]), axis, 0)
    np.testing.assert_allclose(means, np.apply_along_axis(with_pandas, axis, values))
