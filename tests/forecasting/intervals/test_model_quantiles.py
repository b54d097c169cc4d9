import numpy as np
import pytest
from scipy.special import ndtri

from forecasting.derived.residuals import ResidualLayout
from forecasting.intervals.model_quantiles import calibrate_quantiles

PROBABILITIES = (0.05, 0.5, 0.95)


@pytest.mark.parametrize("stated_spread", [0.6, 1, 1.6])
def test_quantiles_that_are_too_narrow_or_too_wide_come_near_their_coverage(stated_spread):
    actual = np.random.default_rng(0).normal(size=(200, 1, 24))
    stated = np.add.outer(stated_spread * ndtri(PROBABILITIES), np.zeros(actual.shape))

    def calibrate(actual):
        layout = ResidualLayout(1440, 1)
        return calibrate_quantiles(
            stated, PROBABILITIES, np.array([0.1, 0.9]), actual=actual, layout=layout, window_rows=28
        )

    low, high = calibrate(actual)
    assert ((actual > low) & (actual < high))[28:].mean() == pytest.approx(0.8, abs=0.06)
    changed = np.concatenate([actual[:100], 9 * actual[100:]])
    np.testing.assert_array_equal(calibrate(changed)[:, :101], [low[:101], high[:101]])
