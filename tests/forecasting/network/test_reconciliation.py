"""The reconciler's two passes over a tree, against the matrix formula and a general solver."""

import numpy as np
import pytest
from scipy.optimize import nnls

from forecasting.network.reconciliation import Reconciler
from forecasting.network.tree import Tree

FEEDER = Reconciler(Tree({"a": "F", "b": "F"}))


def make_problem(seed, spread):
    """Return a random forest with its summing matrix, and base forecasts and variances for six cells."""
    rng = np.random.default_rng(seed)
    tree = Tree({f"n{node}": f"n{rng.integers(node)}" for node in range(2, 30)})
    summing = np.array(
        [[node in (leaf, *tree.iter_ancestors(leaf)) for leaf in tree.leaves] for node in tree.depths], float
    )
    base = summing @ rng.uniform(0, 10, (len(tree.leaves), 6))
    return tree, summing, base * rng.lognormal(0, spread, base.shape), rng.lognormal(0, 1, base.shape)


def reconcile_feeder(base, variances):
    return FEEDER.reconcile(np.array(base, float)[:, None], np.array(variances, float)[:, None])[:, 0]


@pytest.mark.parametrize("seed", range(5))
def test_equals_weighted_least_squares(seed):
    tree, summing, base, variances = make_problem(seed, spread=0.2)
    reconciled = Reconciler(tree).reconcile(base, variances)
    for cell, scales in enumerate(variances.T**-0.5):
        leaves, *_ = np.linalg.lstsq(summing * scales[:, None], base[:, cell] * scales)
        np.testing.assert_allclose(reconciled[:, cell], summing @ leaves, rtol=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_equals_nonnegative_least_squares_where_load_cannot_be_negative(seed):
    tree, summing, base, variances = make_problem(seed, spread=0.8)
    reconciler = Reconciler(tree)
    assert reconciler.reconcile(base, variances).min() < 0
    reconciled = reconciler.reconcile(base, variances, np.ones(base.shape, bool))
    for cell, scales in enumerate(variances.T**-0.5):
        leaves, _ = nnls(summing * scales[:, None], base[:, cell] * scales)
        np.testing.assert_allclose(reconciled[:, cell], summing @ leaves, atol=1e-8)


def test_a_parent_without_a_forecast_gets_the_sum():
    assert reconcile_feeder([np.nan, 1, 2], [1, 1, 1]).tolist() == [3, 1, 2]


def test_a_leaf_without_a_forecast_moves_no_other():
    np.testing.assert_array_equal(reconcile_feeder([9, np.nan, 2], [1, 1, 1]), [9, np.nan, 2])


def test_forecasts_without_errors_still_add_up():
    assert reconcile_feeder([9, 1, 2], [0, 0, 0]).tolist() == [3, 1, 2]


def test_a_parent_that_errs_as_much_as_its_correlated_children_gets_half_the_weight():
    variances = FEEDER.allow_for_correlation(np.array([[4.0], [1], [1]]))
    assert reconcile_feeder([10, 4, 4], variances[:, 0]).tolist() == [9, 4.5, 4.5]
