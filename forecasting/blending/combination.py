"""Combinations of forecasts. A member that failed at an origin is left out there."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from forecasting.blending.ledger import Ledger, mean_of_known
from forecasting.settings import Duration, Settings

_LEARNED = ("weighted", "select")
_LEAST_ROWS = 7
_VOLATILITY_ROWS = 7
_SHRINKAGE = 0.1


class Combination(Settings):
    """A combination of the models named in `of`.

    Attributes
    ----------
    method : str
        ``mean``, ``median``, ``trimmed`` (without the share `trim` at each end, one member at least),
        ``weighted`` (the positive weights with the least squared error lately), or ``select`` (the member
        with the least error lately, counting most the days that began as volatile as this one).
    window : duration
        The past out-of-sample errors that ``weighted`` and ``select`` learn from. Until there is a week of
        them, both give the mean.
    """

    of: tuple[str, ...] = Field(min_length=1)
    method: Literal["mean", "median", "trimmed", "weighted", "select"] = "mean"
    trim: float = Field(0.2, gt=0, lt=0.5)
    window: Duration = Duration("56d")

    @model_validator(mode="after")
    def _window_has_a_use(self) -> Self:
        if "window" in self.model_fields_set and self.method not in _LEARNED:
            raise ValueError(f"a {self.method} learns nothing, so it has no window. Set its members' windows")
        return self

    def memory(self, ledger: Ledger) -> int:
        """How many earlier rows of its members one row reads."""
        if self.method not in _LEARNED:
            return 0
        rows = ledger.rows(self.window, _LEAST_ROWS) + ledger.delay
        return rows + (_VOLATILITY_ROWS + ledger.delay + 1 if self.method == "select" else 0)

    def combine(self, members: np.ndarray, actual: np.ndarray, ledger: Ledger) -> np.ndarray:
        """Combine `members` (member, row, column), given the `actual` values (row, column)."""
        if self.method == "mean":
            return mean_of_known(members, 0)
        count = (~np.isnan(members)).sum(0)
        if self.method in ("median", "trimmed"):
            cut = np.maximum(count - 1, 0) // 2
            if self.method == "trimmed":
                cut = np.minimum(cut, np.maximum(1, (count * self.trim) // 1))
            rank = np.arange(len(members))[:, None, None]
            is_kept = (rank >= cut) & (rank < count - cut)
            return mean_of_known(np.where(is_kept, np.sort(members, 0), np.nan), 0)
        rows = ledger.rows(self.window, _LEAST_ROWS)
        learn = _least_squares_weights if self.method == "weighted" else _best_lately
        weights = learn(members, actual, ledger, rows).T[:, :, None] * ~np.isnan(members)
        total = weights.sum(0)
        with np.errstate(invalid="ignore"):
            weighted = (weights * np.nan_to_num(members)).sum(0) / total
        return np.where(total > 0, weighted, mean_of_known(members, 0))


def _least_squares_weights(members: np.ndarray, actual: np.ndarray, ledger: Ledger, rows: int) -> np.ndarray:
    from scipy.optimize import nnls

    errors = members - actual
    # Only where all of a day's members have an error, or their moments would not be those of any sample.
    present = ~np.isnan(errors)
    errors[:, (~present & present.any(2, keepdims=True)).any(0)] = np.nan
    count = len(members)
    products = np.stack([mean_of_known(errors * error, 2).T for error in errors], axis=1)
    lately = np.ascontiguousarray(ledger.recent(products, rows))
    known, own = ~np.isnan(lately), np.eye(count, dtype=bool)
    proven = known[:, own].sum(2) >= _LEAST_ROWS
    pairs = (proven[:, :, None] & proven[:, None])[..., None]
    days = (known | ~pairs).all((1, 2))
    moments = np.where(pairs & days[:, None, None], lately, 0).sum(3)
    trace = moments[:, own].sum(1)
    moments /= np.where(trace > 0, trace, 1)[:, None, None]
    moments[:, own] += _SHRINKAGE * moments[:, own] + 1e-9
    # Minimising w'Mw over the simplex is, up to scale, non-negative least squares on M's Cholesky factor.
    usable = np.flatnonzero(proven.any(1) & (days.sum(1) >= _LEAST_ROWS))
    roots, weights = np.linalg.cholesky(moments[usable]), np.zeros((len(actual), count))
    aims = np.linalg.solve(roots, proven[usable, :, None].astype(float))[:, :, 0]
    for row, root, aim in zip(usable, roots, aims, strict=True):
        weights[row] = nnls(root.T, aim)[0]
    return weights


def _best_lately(members: np.ndarray, actual: np.ndarray, ledger: Ledger, rows: int) -> np.ndarray:
    change = mean_of_known(np.abs(np.diff(actual, axis=0, prepend=np.nan)), 1)
    volatility = mean_of_known(ledger.recent(change, _VOLATILITY_ROWS), 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        distance = np.log(ledger.recent(volatility, rows) / volatility[:, None])
        likeness = 0.1 + np.nan_to_num(np.exp(-((distance / 0.3) ** 2)))
    losses = ledger.recent(mean_of_known(np.abs(members - actual), 2).T, rows)
    known = ~np.isnan(losses)
    usable = (known.sum(2) >= _LEAST_ROWS) & ~np.isnan(members).all(2).T
    with np.errstate(invalid="ignore"):
        loss = (np.nan_to_num(losses) * likeness[:, None]).sum(2) / (known * likeness[:, None]).sum(2)
    best = np.where(usable, loss, np.inf).argmin(1)
    return (np.arange(len(members)) == best[:, None]) * usable.astype(float)
