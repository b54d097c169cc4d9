"""The weights of a combination's members, learned from their recent out-of-sample errors.

A combination is a weighted mean of several models, its members. The caller, `Combination`, gives no weight to a
member without a forecast, divides the weights by their sum, and takes the plain mean if that sum is zero.

Forecasts come in the rows and columns of a `ResidualLayout`. A row holds the forecasts that start on one day, and a
column is one interval of one of those forecasts. A row always means such a day here, and each gets its own weights. A
moment matrix holds the mean products of the members' errors, like a covariance matrix whose errors are not centred.

A row's errors are known only some rows later. ``layout.known_windows(values, n)`` gives for each row its window: the
newest n rows of `values` that are known by then. It turns the shape (rows, ...) into (rows, ..., n), oldest first.

The constants were chosen on earlier periods of the data that `docs/accuracy.md` names.
"""

from typing import NamedTuple

import numpy as np

from forecasting.derived.residuals import ResidualLayout
from forecasting.series.averages import exponential_weights, mean_ignoring_nan

MIN_ERROR_ROWS = 7
"""A member gets a weight only once this many rows of its errors are known."""
VOLATILITY_ROWS = 7
"""The volatility of the load is measured over this many rows."""
_VOLATILITY_BANDWIDTH = 0.3
"""A row's similarity falls to 1/e where the logarithm of its volatility differs from the present one by this much."""
_MIN_SIMILARITY = 0.1
"""This is added to each similarity, so that every row of the window counts a little."""
_PRIOR_ROWS_SQUARED = 20
"""With n rows of errors, prior weights raise the shrinkage by this number over n squared: 0.4 for a week's."""
_SKILL_EXPONENT = 4
"""In a row's error sizes, a member with twice the best one's error counts 1 / 2 ** this."""
_MIN_ERROR_SHARE = 0.5
"""This share of a row's mean error size is added to that of each column, so that a tiny error can't dominate."""
_DIAGONAL_JITTER = 1e-9
"""This is added to the diagonal of each moment matrix, so that it can be solved even if a member has no error."""
_TINY = 1e-300
"""This is added to a divisor that may be zero."""


class WeightingOptions(NamedTuple):
    """The tuning of `learn_least_squares_weights`.

    Attributes
    ----------
    shrinkage : float
        The share by which the diagonal of the moment matrix is raised. This ridge penalty pulls the weights towards
        the inverse of each member's mean squared error, and steadies them where members are nearly alike.
    max_error_ratio : float
        A member gets no weight if its root mean squared error is more than this many times the best member's.
    half_life_share : float
        The age at which a row counts half, as a share of the window. With infinity, all rows count alike.
    aims_at_absolute_error : bool
        Whether each product of errors is divided by the size of the members' errors there, as in one step of
        iteratively reweighted least squares. Otherwise the weights minimise the squared error.
    sharpness : float
        The weights are raised to this power. Above 1, that shrinks the small ones, which a short window overstates.
    """

    shrinkage: float = 0.1
    max_error_ratio: float = np.inf
    half_life_share: float = np.inf
    aims_at_absolute_error: bool = False
    sharpness: float = 1.0


def learn_least_squares_weights(
    members: np.ndarray,
    actual: np.ndarray,
    layout: ResidualLayout,
    window_rows: int,
    options: WeightingOptions,
    prior: np.ndarray | None = None,
) -> np.ndarray:
    """Return the non-negative weights that would have given the least squared error in the window before each row.

    These are constrained least-squares weights: the optimal weights of Bates and Granger (The combination of
    forecasts, Operational Research Quarterly 20(4), 1969), restricted to be non-negative. They solve::

        minimise w' M w    subject to    w >= 0 and sum(w) = 1

    where ``M[i, j]`` is the mean product of the errors of the members i and j. The adjustments of M that `options`
    describes are this project's own.

    Parameters
    ----------
    members : numpy.ndarray of shape (members, rows, columns)
        The members' forecasts, with NaN where one has none.
    actual : numpy.ndarray of shape (rows, columns)
        The observed load, with NaN where there is no reading.
    layout : ResidualLayout
        Says how many rows later the errors of a row are known.
    window_rows : int
        How many rows of known errors are learned from.
    prior : numpy.ndarray of shape (members,), optional
        Weights with the sum 1. They hold until two members can be compared, and fade as more errors are known.

    Returns
    -------
    numpy.ndarray of shape (rows, members)
        A positive multiple of the solution w, so the caller must divide by the sum. Without a `prior`, all weights are
        zero in a row at which too few errors are known.
    """
    row_moments, has_errors = _error_moments_by_row(members, actual, options.aims_at_absolute_error)
    is_diagonal = np.eye(len(members), dtype=bool)

    # A member is established if enough rows of the window have its errors. A row of the window is complete if it has
    # errors of every established member. Only complete rows are used, so that members are compared on the same days.
    # The shapes are (rows, members, window_rows), (rows, members), (rows, window_rows) and (rows, 1).
    has_errors_in_window = layout.known_windows(has_errors, window_rows, fill_value=False)
    is_established = has_errors_in_window.sum(2) >= MIN_ERROR_ROWS
    is_complete_row = (has_errors_in_window | ~is_established[:, :, None]).all(1)
    row_counts = is_complete_row.sum(1, keepdims=True)

    # Sum the moments of each window into (rows, members, members), with less weight on older rows. Those that
    # involve a member that is not established are set to zero.
    age_weights = exponential_weights(window_rows, options.half_life_share * window_rows)
    row_weights = np.where(is_complete_row, age_weights, 0.0)
    windows = layout.known_windows(row_moments.reshape(len(row_moments), -1), window_rows, fill_value=0.0)
    moments = (windows @ row_weights[:, :, None]).reshape(row_moments.shape)
    pair_mask = is_established[:, :, None] & is_established[:, None]
    moments *= pair_mask

    # The diagonal holds squared errors, so the limit on the ratio of their roots is squared too.
    squared_errors = moments[:, is_diagonal]
    best_squared_error = np.where(is_established, squared_errors, np.inf).min(1, keepdims=True)
    is_near_best = squared_errors / options.max_error_ratio**2 <= best_squared_error

    # Scale each matrix to a trace of one, so that the jitter does not depend on the load's unit.
    trace = squared_errors.sum(1)
    moments /= np.where(trace > 0, trace, 1)[:, None, None]
    shrinkage = np.full(squared_errors.shape, options.shrinkage)
    if prior is not None:  # A member with a smaller prior weight gets a larger penalty.
        shrinkage += _PRIOR_ROWS_SQUARED / np.maximum(row_counts, 1) ** 2 / (len(prior) * prior)
    moments[:, is_diagonal] += shrinkage * moments[:, is_diagonal] + _DIAGONAL_JITTER
    has_enough_rows = row_counts >= MIN_ERROR_ROWS
    weights = _minimise_on_simplex(moments, is_established & is_near_best & has_enough_rows)
    weights **= options.sharpness
    if prior is None:
        return weights
    return np.where(has_enough_rows & (is_established.sum(1, keepdims=True) > 1), weights, prior)


def _error_moments_by_row(
    members: np.ndarray, actual: np.ndarray, aims_at_absolute_error: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean products of the members' errors in each row, and which members have errors in that row.

    The shapes are (rows, members, members) and (rows, members). `WeightingOptions` explains the last argument.
    """
    errors = (members - actual).transpose(1, 0, 2)
    has_error = ~np.isnan(errors)

    # Use only the columns in which every member has an error, apart from members that have none in the whole row.
    # Moments over different columns would not be those of any one sample, and their matrix might not be positive
    # semidefinite.
    is_absent_member = ~has_error.any(2, keepdims=True)
    is_shared_column = (has_error | is_absent_member).all(1, keepdims=True)
    is_used = is_shared_column & has_error
    errors = np.where(is_used, errors, 0)

    column_counts = np.maximum(is_used.sum(2).max(1), 1)
    if aims_at_absolute_error:
        errors = errors / np.sqrt(_estimate_error_sizes(errors, column_counts))
    moments = errors @ errors.transpose(0, 2, 1) / column_counts[:, None, None]
    return moments, is_used.any(2)


def _estimate_error_sizes(errors: np.ndarray, column_counts: np.ndarray) -> np.ndarray:
    """Return about how large the combination's error is in each column, in the shape (rows, 1, columns).

    That is the root mean square of the members' `errors`, in which the row's best members count most. A poor member's
    errors would otherwise excuse themselves. `errors` has the shape (rows, members, columns), and 0 where it has none.
    """
    totals = np.abs(errors).sum(2, keepdims=True)
    totals = np.where(totals > 0, totals, np.inf)
    with np.errstate(invalid="ignore"):
        skills = np.nan_to_num(totals.min(1, keepdims=True) / totals) ** _SKILL_EXPONENT
    sizes = np.sqrt((skills * errors**2).sum(1, keepdims=True) / (skills.sum(1, keepdims=True) + _TINY))
    mean_sizes = sizes.sum(2, keepdims=True) / column_counts[:, None, None]
    return sizes + _MIN_ERROR_SHARE * mean_sizes + _TINY


def _minimise_on_simplex(moments: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
    """Return for each matrix M the non-negative weights w that minimise ``w' M w / sum(w) ** 2``.

    That ratio does not depend on the scale of w, so w is optimal on the simplex once it is divided by its sum.

    1. Without the sign constraint, the weights solve ``M w = 1``, where 1 is a vector of ones.
    2. Members with a negative weight are dropped, and the system is solved again until no weight is negative. This is
       done for all matrices at once, which is fast.
    3. The result is the optimum unless a dropped member i has ``(M w)[i] < 1``, which breaks the Karush-Kuhn-Tucker
       conditions. Only those matrices go to non-negative least squares (Lawson and Hanson, Solving Least Squares
       Problems, 1974). With ``M = L L'``, it minimises ``|L' w - solve(L, 1)|``, which has the same solution.

    Parameters
    ----------
    moments : numpy.ndarray of shape (rows, members, members)
        A positive definite matrix M for each row.
    is_allowed : numpy.ndarray of shape (rows, members)
        False for the members that must get no weight. The result has the same shape.
    """
    # An excluded member takes its entries of M from the identity and has 0 on the right side, so its weight is 0.
    identity = np.eye(is_allowed.shape[1])
    is_active = is_allowed
    while True:
        active_moments = np.where(is_active[:, :, None] & is_active[:, None], moments, identity)
        weights = np.linalg.solve(active_moments, is_active[:, :, None].astype(float))
        is_negative = weights[:, :, 0] < 0
        if not is_negative.any():
            break
        is_active = is_active & ~is_negative

    is_wrongly_dropped = is_allowed & ~is_active & ((moments @ weights)[:, :, 0] < 1)
    for row in np.flatnonzero(is_wrongly_dropped.any(1)):
        from scipy.optimize import nnls

        allowed_moments = np.where(np.outer(is_allowed[row], is_allowed[row]), moments[row], identity)
        cholesky = np.linalg.cholesky(allowed_moments)
        right_side = np.linalg.solve(cholesky, is_allowed[row].astype(float))
        solution, _ = nnls(cholesky.T, right_side)
        weights[row, :, 0] = solution
    return np.where(is_allowed, weights[:, :, 0], 0.0)


def select_best_member(
    members: np.ndarray, actual: np.ndarray, layout: ResidualLayout, window_rows: int
) -> np.ndarray:
    """Return the weight 1 for the member with the least mean absolute error in the window before each row.

    The mean is weighted towards the rows that began with a load as volatile as it is now, since the best model for
    calm weeks need not be the best for changeable ones. This weighting is the project's own heuristic. A member
    is only chosen for a row in which it has a forecast.

    Parameters
    ----------
    members : numpy.ndarray of shape (members, rows, columns)
        The members' forecasts, with NaN where one has none.
    actual : numpy.ndarray of shape (rows, columns)
        The observed load, with NaN where there is no reading.
    layout : ResidualLayout
        Says how many rows later the errors of a row are known.
    window_rows : int
        How many rows of known errors are learned from.

    Returns
    -------
    numpy.ndarray of shape (rows, members)
        One for the chosen member and zero for the others. All are zero in a row at which too few errors are known.
    """
    # The shapes are (rows, 1, window_rows), (rows, members) and (rows, members, window_rows).
    similarity = _volatility_similarity(actual, layout, window_rows)[:, None]
    row_losses = mean_ignoring_nan(np.abs(members - actual), axis=2).T
    window_losses = layout.known_windows(row_losses, window_rows)
    is_known = ~np.isnan(window_losses)
    with np.errstate(invalid="ignore"):
        losses = (np.nan_to_num(window_losses) * similarity).sum(2) / np.where(is_known, similarity, 0).sum(2)

    has_forecast = ~np.isnan(members).all(2).T
    is_eligible = (is_known.sum(2) >= MIN_ERROR_ROWS) & has_forecast
    best_members = np.where(is_eligible, losses, np.inf).argmin(1)
    is_best = np.arange(len(members)) == best_members[:, None]
    return (is_best & is_eligible).astype(float)


def _volatility_similarity(actual: np.ndarray, layout: ResidualLayout, window_rows: int) -> np.ndarray:
    """Return how alike each row and the rows of its window are in volatility, in the shape (rows, window_rows).

    A row's volatility is the mean absolute change of the load from row to row, over the newest rows known at that row.
    The similarity is ``_MIN_SIMILARITY + exp(-(log(ratio of the volatilities) / _VOLATILITY_BANDWIDTH) ** 2)``. The
    second term is zero where a volatility is unknown or zero.
    """
    changes = mean_ignoring_nan(np.abs(np.diff(actual, axis=0, prepend=np.nan)), axis=1)
    volatility = mean_ignoring_nan(layout.known_windows(changes, VOLATILITY_ROWS), axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratios = np.log(layout.known_windows(volatility, window_rows) / volatility[:, None])
        kernel = np.exp(-((log_ratios / _VOLATILITY_BANDWIDTH) ** 2))
    return _MIN_SIMILARITY + np.nan_to_num(kernel)
