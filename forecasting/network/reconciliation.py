"""Reconciling the forecasts of a hierarchy, so that each parent's equals the sum of its children's.

The method is weighted least squares with variance scaling (Hyndman, Lee and Wang, Fast computation of reconciled
forecasts for hierarchical and grouped time series, Computational Statistics and Data Analysis 97, 2016)::

    reconciled = S (S' W^-1 S)^-1 S' W^-1 base

``base`` holds the forecast of each node, ``S`` sums the leaves into all nodes, and ``W`` is diagonal, with the
variances of the nodes' errors. On a tree no matrix is needed, and time and memory grow in step with the nodes:

1. Upwards, each parent's own forecast and the sum of its children's are averaged by the inverses of their variances.
2. Downwards, each parent's difference from that sum is shared among its children in proportion to their variances.

Arrays have the shape (nodes, cells). A *cell* is one value that all nodes forecast, such as one model's forecast for
one time from one origin. Cells don't affect each other. A *leaf* has no children, and a *top* has no parent.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from forecasting.network.tree import Tree

_MAX_ROUNDS = 20
"""Negative forecasts are fixed at zero in at most this many rounds. Two or three usually find them all."""


class _Level(NamedTuple):
    """The nodes of one depth, with their parents.

    Attributes
    ----------
    children, parents : numpy.ndarray
        The rows of the level's nodes, and the rows of the nodes one level up that have children.
    parent_of_child : numpy.ndarray of shape (children,)
        Each child's parent, as a position in `parents`.
    adder : scipy.sparse.csr_array of shape (parents, children)
        The matrix that adds the children up.
    """

    children: np.ndarray
    parents: np.ndarray
    parent_of_child: np.ndarray
    adder: csr_array


class Reconciler:
    """Reconciles forecasts on one tree. The rows of all arrays are its nodes, in the order of ``tree.depths``."""

    def __init__(self, tree: Tree) -> None:
        rows = {name: row for row, name in enumerate(tree.depths)}
        parent_rows = np.array([rows[tree.parents.get(name, name)] for name in rows])
        depths = np.array(list(tree.depths.values()))
        self._is_leaf = np.array([name not in tree.children for name in rows])[:, None]
        self._levels = []  # From the top down.
        for depth in range(1, depths.max() + 1):
            children = np.flatnonzero(depths == depth)
            parents, parent_of_child = np.unique(parent_rows[children], return_inverse=True)
            adder = csr_array((np.ones(len(children)), (parent_of_child, np.arange(len(children)))))
            self._levels.append(_Level(children, parents, parent_of_child, adder))

    def reconcile(
        self, base: np.ndarray, variances: np.ndarray, is_nonnegative: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the coherent forecasts that are nearest to `base`, weighted by the inverses of `variances`.

        A variance of zero keeps a forecast as it is. NaN in `base` stands for a load that exists but has no forecast.
        Such a parent gets the sum of its children. Such a leaf stays NaN, and takes up its parent's whole difference
        from the other children, so that these are not blamed for it.

        The forecasts that `is_nonnegative` marks don't go below zero. Any that would is fixed at zero, and the others
        are reconciled again. This is an active-set method that never releases a constraint.
        """
        reconciled = self._solve(base, variances)
        if is_nonnegative is None:
            return reconciled

        cells = np.arange(base.shape[1])
        is_fixed = np.zeros(base.shape, bool)
        for _ in range(_MAX_ROUNDS):
            is_negative = (reconciled[:, cells] < 0) & is_nonnegative[:, cells] & ~is_fixed
            # A parent may be negative only because a leaf is, so in each cell the leaves are fixed first.
            is_negative &= self._is_leaf | ~(is_negative & self._is_leaf).any(0)
            needs_round = is_negative.any(0)
            if not needs_round.any():
                break
            cells = cells[needs_round]
            is_fixed = (is_fixed | is_negative)[:, needs_round]
            reconciled[:, cells] = self._solve(
                np.where(is_fixed, 0, base[:, cells]), np.where(is_fixed, 0, variances[:, cells])
            )
        # Only rounding is left below zero.
        return np.where(is_nonnegative, np.maximum(reconciled, 0), reconciled)

    def allow_for_correlation(self, variances: np.ndarray) -> np.ndarray:
        """Return `variances` with those of the parents lowered, because their children's errors go together.

        A diagonal ``W`` takes the variance of a sum for the sum of the variances. But siblings share their weather, so
        their summed forecast errs about as much as the parent's own, and would be trusted far too much. Its true
        variance lies between that of independent errors and that of perfectly correlated ones. It is taken to be the
        parent's own variance, clipped to that range. The parent's variance is then scaled so that the two forecasts are
        averaged with the right weights. This rule is the project's own.
        """
        scaled = variances.copy()
        # These describe each node's forecast once its descendants are averaged in: its variance as the least squares
        # will count it, and its true variance.
        counted = variances.copy()
        true = variances.copy()
        for level in reversed(self._levels):
            parent_variances = variances[level.parents]
            counted_sum = level.adder @ counted[level.children]
            if_independent = level.adder @ true[level.children]
            if_correlated = (level.adder @ np.sqrt(true[level.children])) ** 2
            true_sum = np.clip(parent_variances, if_independent, if_correlated)

            with np.errstate(invalid="ignore", divide="ignore"):
                ratio = np.nan_to_num(counted_sum / true_sum, nan=1)
            scaled[level.parents] = parent_variances * np.where(ratio > 0, ratio, 1)
            counted[level.parents] = _average_by_variance(0, scaled[level.parents], 0, counted_sum)[1]
            # Both forecasts miss for the same reasons, so their mean is little better than the better one.
            true[level.parents] = np.minimum(parent_variances, true_sum)
        return scaled

    def _solve(self, base: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the weighted least-squares solution, by one pass upwards and one downwards."""
        is_unknown = np.isnan(base)
        estimates = np.where(is_unknown, 0, base)
        estimate_variances = np.where(is_unknown, np.inf, variances)

        sums_by_level = []
        for level in reversed(self._levels):
            sums = level.adder @ estimates[level.children]
            sum_variances = level.adder @ estimate_variances[level.children]
            estimates[level.parents], estimate_variances[level.parents] = _average_by_variance(
                estimates[level.parents], estimate_variances[level.parents], sums, sum_variances
            )
            sums_by_level.append((sums, sum_variances))

        for level, (sums, sum_variances) in zip(self._levels, reversed(sums_by_level), strict=True):
            with np.errstate(invalid="ignore", divide="ignore"):
                difference_per_variance = (estimates[level.parents] - sums) / sum_variances
                shares = difference_per_variance[level.parent_of_child] * estimate_variances[level.children]
            estimates[level.children] += np.where(np.isfinite(shares), shares, 0)
        return np.where(np.isinf(estimate_variances), np.nan, estimates)


def _average_by_variance(
    own: np.ndarray | float, own_variance: np.ndarray, sums: np.ndarray | float, sum_variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse-variance weighted mean of a parent's `own` forecast and its children's, and its variance.

    If both variances are zero the children count, so that the result still adds up.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        own_weight = np.nan_to_num(1 / (1 + own_variance / sum_variance))
        variance = 1 / (1 / own_variance + 1 / sum_variance)
    return sums + own_weight * (own - sums), variance
