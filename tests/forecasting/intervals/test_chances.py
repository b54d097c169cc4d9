"""Reading chances from quantiles, and calibrating them by the last year's peaks."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import gamma, norm

from forecasting.intervals.climatology import PeakClimatology, pool_chances, weigh_forecast
from forecasting.intervals.exceedance import PROBABILITIES, estimate_chance_above, estimate_excess
from forecasting.series.grid import Grid
from tests.support.synthetic import make_series


@pytest.mark.parametrize("distribution", [norm(10, 2), gamma(2)])
def test_the_chance_and_the_excess_are_those_of_the_distribution(distribution):
    limits = distribution.ppf([0.02, 0.3, 0.5, 0.85, 0.97])
    quantiles = np.repeat(distribution.ppf(PROBABILITIES)[:, None], len(limits), axis=1)
    chances = estimate_chance_above(quantiles, PROBABILITIES, limits)
    np.testing.assert_allclose(chances, distribution.sf(limits), atol=0.003)
    excess = [distribution.expect(lambda load, limit=limit: load - limit, lb=limit) for limit in limits]
    np.testing.assert_allclose(estimate_excess(quantiles, PROBABILITIES, limits), excess, rtol=0.06)


def test_a_constant_load_passes_only_a_lower_limit_than_itself():
    quantiles = np.full((len(PROBABILITIES), 3), 5.0)
    assert estimate_chance_above(quantiles, PROBABILITIES, np.array([4, 5, 6])).tolist() == [1, 0, 0]


def test_the_climatology_weighs_the_whole_days_before_the_cutoff_by_their_kind():
    series = make_series(400)
    grid = Grid.from_series(series, stop=0)
    origin = grid.clock.slot(pd.Timestamp("2022-02-05", tz="UTC"))  # A Saturday.
    climatology = PeakClimatology.from_grid(grid, np.array([origin - 6]), np.array([[origin]]), sign=1)

    peaks = series.values[:"2022-02-03"].resample("D").max().tail(364)
    weights = np.where(peaks.index.day_of_week >= 5, 1, 0.15)
    assert climatology.mean().item() == pytest.approx(np.average(peaks, weights=weights))
    limit = peaks.tail(3).max()
    frequency = climatology.frequency_above(np.array([[limit]]))
    assert frequency.item() == pytest.approx(np.average(peaks > limit, weights=weights))


def test_a_high_chance_is_lowered_unless_the_forecast_has_skill_or_is_certain():
    errors = np.random.default_rng(0).normal(0, 1, (100, 1))
    weights = weigh_forecast(errors * [0.01, 1] + 5, errors * [1, 1], np.array([1, 1]), window_rows=84)[-1]
    np.testing.assert_allclose(weights, [1, 0.3], atol=0.02)
    chances = pool_chances(
        np.array([0.05, 0.9, 1, 0.9]), np.array([0.1, 0.1, 0.1, np.nan]), weight=np.array(0.5)
    )
    np.testing.assert_allclose(chances, [0.05, 0.5, 1, 0.9])


def test_a_low_chance_is_raised_only_if_the_forecast_has_no_skill_and_never_from_nothing():
    chances = pool_chances(np.array([0.3, 0.3, 0.001]), np.array(0.6), weight=np.array([0.6, 0.3, 0.3]))
    np.testing.assert_allclose(chances, [0.3, 0.51, 0.003])
