import numpy as np
import pytest

from forecasting.blending.intervals import Intervals
from forecasting.blending.ledger import Ledger

DAILY = Ledger(1440, 1)


def coverage(bounds, actual, level):
    return 100 * ((bounds[f"lo_{level}"] <= actual) & (actual <= bounds[f"hi_{level}"]))[150:].mean(0)


@pytest.mark.parametrize("level", [80, 95])
def test_each_step_is_covered_while_its_errors_swell_and_shrink(level):
    season = 1.5 + np.sin(np.arange(3000) * 2 * np.pi / 365)
    actual = np.random.default_rng(0).standard_t(4, (3000, 4)) * season[:, None] * [1, 3, 10, 30]
    bounds = Intervals().bounds(np.zeros_like(actual), actual, DAILY)
    np.testing.assert_allclose(coverage(bounds, actual, level), level, atol=1.5)


def test_bounds_are_nested_and_start_after_a_week_of_errors():
    actual = np.random.default_rng(0).normal(size=(100, 3))
    bounds = Intervals(levels=[95, 50, 80]).bounds(np.zeros_like(actual), actual, DAILY)
    assert np.isnan(bounds["hi_80"]).all(1).tolist() == [True] * 7 + [False] * 93
    ordered = [bounds[name][7:] for name in ("lo_95", "lo_80", "lo_50", "hi_50", "hi_80", "hi_95")]
    assert (np.diff(ordered, axis=0) >= 0).all()


@pytest.mark.parametrize("delay", [1, 4])
def test_a_row_reads_its_memory_and_no_error_that_is_not_yet_known(delay):
    intervals, ledger = Intervals(), Ledger(1440, delay)
    actual = np.random.default_rng(0).normal(size=(400, 3))
    masked = np.full_like(actual, np.nan)
    known = slice(350 - intervals.memory(ledger), 350 - delay + 1)
    masked[known] = actual[known]
    whole, part = (
        intervals.bounds(np.zeros_like(actual), values, ledger)["hi_80"] for values in (actual, masked)
    )
    np.testing.assert_array_equal(whole[350], part[350])
