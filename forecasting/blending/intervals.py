"""Conformal intervals for any model, from its own past out-of-sample errors at the same step."""

from itertools import pairwise
from typing import Annotated

import numpy as np
from pydantic import Field

from forecasting.blending.ledger import Ledger
from forecasting.settings import Duration, Settings

_LEAST_ERRORS = 7
_LEAST_ROWS = 20
_ADAPTATION_SHARE = 2 / 3
_ADAPTATION_RATE = 0.04
# No width is more than so many times the largest error that is left without the top few: one in seven, or three.
_MOST_TIMES, _FEW_ERRORS = 2.5, 3
_BLOCK_VALUES = 2_000_000


class Intervals(Settings):
    """The study file's table `[intervals]`.

    Attributes
    ----------
    levels : tuple of int
        Coverages in percent. An empty list turns intervals off.
    models : tuple of str, optional
        By default every causal model under its plain name.
    window : duration
        The past errors that a width is a quantile of.
    """

    levels: tuple[Annotated[int, Field(ge=1, le=99)], ...] = (80, 95)
    models: tuple[str, ...] | None = None
    window: Duration = Duration("84d")

    @property
    def columns(self) -> list[str]:
        """The names of the bounds."""
        return [f"{side}_{level}" for level in sorted(set(self.levels)) for side in ("lo", "hi")]

    def memory(self, ledger: Ledger) -> int:
        """How many earlier rows one row reads."""
        return sum(self._spans(ledger)) + 2 * ledger.delay

    def widths(self, errors: np.ndarray, ledger: Ledger, first: int = 0) -> np.ndarray:
        """By level, the half width for each row and column of absolute `errors`.

        It is NaN until a few are known, and in the rows before the `first` that is asked for.
        """
        calibration, adaptation = self._spans(ledger)
        levels = sorted(set(self.levels))
        widths = np.full((len(levels), *errors.shape), np.nan)
        block = max(1, _BLOCK_VALUES // (len(errors) * calibration))
        for start in range(0, errors.shape[1], block):
            columns = slice(start, start + block)
            widths[:, first:, columns] = _widths(
                errors[:, columns], levels, ledger, calibration, adaptation, first
            )
        for narrower, wider in pairwise(widths):
            np.maximum(narrower, wider, out=wider)
        return widths

    def _spans(self, ledger: Ledger) -> tuple[int, int]:
        calibration = ledger.rows(self.window, _LEAST_ROWS)
        return calibration, round(calibration * _ADAPTATION_SHARE)


def _widths(
    errors: np.ndarray, levels: list[int], ledger: Ledger, calibration: int, adaptation: int, first: int
) -> np.ndarray:
    """Adaptive conformal inference (Gibbs and Candès, 2021), replayed over the last `adaptation` rows."""
    oldest = max(0, first - adaptation - ledger.delay)
    past, errors = ledger.recent(errors, calibration)[oldest:], errors[oldest:]
    count = (~np.isnan(past)).sum(2)
    # The least level whose interval would have held each error. With it a replay needs no quantile.
    needed = (past < errors[:, :, None]).sum(2) / (count + 1)
    needed[(count < _LEAST_ERRORS) | np.isnan(errors)] = np.nan
    replay = np.moveaxis(ledger.recent(needed, adaptation)[first - oldest :], 2, 0)
    past, count = np.sort(past[first - oldest :], axis=2), count[first - oldest :]
    few = np.minimum(count // _LEAST_ERRORS, _FEW_ERRORS)
    most = _MOST_TIMES * np.take_along_axis(past, np.maximum(count - few - 1, 0)[:, :, None], 2)[:, :, 0]
    target = np.array(levels)[:, None, None] / 100
    asked, misses = target + np.zeros(count.shape), 1 - target
    for then, rate in zip(replay, np.where(np.isnan(replay), 0, _ADAPTATION_RATE), strict=True):
        asked += rate * ((then >= asked) - misses)
    rank = np.clip(np.ceil(asked * (count + 1) - 1e-9), 1, np.maximum(count, 1)).astype(int) - 1
    widths = np.take_along_axis(past[None], rank[..., None], 3)[..., 0]
    return np.where(count >= _LEAST_ERRORS, np.minimum(widths, most), np.nan)
