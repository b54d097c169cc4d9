import numpy as np
import pytest

from forecasting.blending.intervals import Intervals
from forecasting.blending.ledger import Ledger

DAILY = Ledger(1440, 1)


@pytest.mark.parametrize("level", [80, 95])
def test_each_step_is_covered_while_its_errors_swell_and_shrink(level):
    season = 1.5 + np.sin(np.arange(3000) * 2 * np.pi / 365)
    actual = np.random.default_rng(0).standard_t(4, (3000, 4)) * season[:, None] * [1, 3, 10, 30]
    (widths,) = Intervals(levels=[level]).widths(np.abs(actual), DAILY)
    np.testing.assert_allclose(100 * (np.abs(actual) <= widths)[150:].mean(0), level, atol=1.5)


def test_bounds_are_nested_and_start_after_a_week_of_errors():
    actual = np.random.default_rng(0).normal(size=(100, 3))
    widths = Intervals(levels=[95, 50, 80]).widths(np.abs(actual), DAILY)
    assert np.isnan(widths).all((0, 2)).tolist() == [True] * 7 + [False] * 93
    assert (np.diff(widths[:, 7:], axis=0, prepend=0) >= 0).all()


@pytest.mark.parametrize("wild_days", [[10], [40, 41], [120, 121, 127]])
def test_a_few_wild_errors_do_not_own_the_widths(wild_days):
    errors = np.abs(np.random.default_rng(0).normal(size=(250, 5)))
    errors[wild_days] = 1e6
    assert np.nanmax(Intervals(levels=[95, 99]).widths(errors, DAILY)) < 10


@pytest.mark.parametrize("delay", [1, 4])
def test_a_row_reads_its_memory_and_no_error_that_is_not_yet_known(delay):
    intervals, ledger = Intervals(), Ledger(1440, delay)
    actual = np.random.default_rng(0).normal(size=(400, 3))
    masked = np.full_like(actual, np.nan)
    known = slice(350 - intervals.memory(ledger), 350 - delay + 1)
    masked[known] = actual[known]
    whole, part = (intervals.widths(np.abs(values), ledger)[0] for values in (actual, masked))
    np.testing.assert_array_equal(whole[350], part[350])
