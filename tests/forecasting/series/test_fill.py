import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from forecasting.series.fill import fill_gaps

VALUES = st.lists(st.one_of(st.floats(-1e3, 1e3), st.just(np.nan)), min_size=1, max_size=80)


@pytest.mark.parametrize("rule", ["week", "day", "last"])
@given(values=VALUES, cut=st.integers(0, 80))
@settings(max_examples=60, derandomize=True, database=None, deadline=None)
def test_a_filled_value_depends_on_earlier_ones_alone(rule, values, cut):
    values = np.array([1.0, *values])
    filled = fill_gaps(values, 3, rule)
    assert np.isfinite(filled).all()
    np.testing.assert_array_equal(filled[~np.isnan(values)], values[~np.isnan(values)])
    np.testing.assert_array_equal(fill_gaps(values[: cut + 1], 3, rule), filled[: cut + 1])


def test_a_long_gap_keeps_the_weekly_shape():
    whole = np.tile(np.arange(28.0), 5)
    holed = np.where((np.arange(140) >= 60) & (np.arange(140) < 130), np.nan, whole)
    np.testing.assert_array_equal(fill_gaps(holed, 4, "week"), whole)
