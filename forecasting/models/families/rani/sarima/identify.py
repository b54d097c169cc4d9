"""Box and Jenkins' identification, made automatic.

ADF and KPSS pass the ways of differencing that leave a stationary series. For each, spikes in the ACF and PACF
of the residuals propose one sparse lag after another, and an information criterion accepts or drops them.
Several series that share a structure are judged together.
"""

import itertools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.linalg import cholesky, solve_triangular, toeplitz
from statsmodels.tsa.stattools import acf, adfuller, kpss

from forecasting.models.families.rani.sarima.estimate import Differenced, Estimate
from forecasting.models.families.rani.sarima.structure import Factors, Structure

_LEVEL = 0.05
_SEASONAL_UNIT_ROOT = 0.8
_TESTED_SERIES = 5
_MOST_DIFFERENCINGS = 4
_MOST_COEFFICIENTS = 12
_PROPOSALS = 3


def identify(
    values: np.ndarray, seasons: tuple[int, ...], keep: int, criterion: str = "bic"
) -> list[Structure]:
    """The best `keep` structures for `values` (time) or (time, series), whose `seasons` are in rising order.

    The best of each differencing come before any runner-up, since a mean gains from members that differ.
    """
    options = stationary_differences(values, seasons)
    common = len(values) - 1 - sum(seasons) - min(max(seasons, default=8), len(values) // 4)
    ranked = []
    for differences in options:
        scores = _Search(values, seasons, criterion, common).run(Structure(differences=differences))
        ranked += [(place, scores[s], s) for place, s in enumerate(sorted(scores, key=scores.__getitem__))]
    return [structure for *_, structure in sorted(ranked, key=lambda item: item[:2])[:keep]]


def stationary_differences(values: np.ndarray, seasons: tuple[int, ...]) -> list[tuple[int, ...]]:
    """The few products of differences that leave `values` stationary, the shortest first."""
    columns = values.reshape(len(values), -1).T
    columns = columns[:: -(-len(columns) // _TESTED_SERIES)]
    passed = []
    everything = (1, *seasons)
    for count in range(len(everything) + 1):
        for differences in itertools.combinations(everything, count):
            series = columns
            for lag in differences:
                series = series[:, lag:] - series[:, :-lag]
            if 2 * sum(_is_stationary(one, seasons) for one in series) > len(series):
                passed.append(differences)
    return passed[:_MOST_DIFFERENCINGS] or [everything]


def _is_stationary(series: np.ndarray, seasons: tuple[int, ...]) -> bool:
    if np.ptp(series) == 0:
        return True
    # Neither test sees a seasonal unit root. An ACF that does not fall at the season does.
    correlations = acf(series, nlags=max(seasons, default=1), adjusted=True)
    if any(correlations[season] > _SEASONAL_UNIT_ROOT for season in seasons if season < len(correlations)):
        return False
    lags = min(int(12 * (len(series) / 100) ** 0.25), len(series) // 15)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # KPSS warns whenever its p-value lies beyond its table.
        return adfuller(series, lags, autolag=None)[1] < _LEVEL and kpss(series, nlags="legacy")[1] > _LEVEL


def partial_correlations(correlations: np.ndarray) -> np.ndarray:
    """The PACF that goes with an ACF, both from lag 0. Its recursion in Python would take most of a search."""
    root = cholesky(toeplitz(correlations[:-1]).T, lower=True, overwrite_a=True, check_finite=False)
    return np.append(
        1, solve_triangular(root, correlations[1:], lower=True, check_finite=False) / root.diagonal()
    )


class _Search:
    """Stepwise selection of lags, for one way of differencing."""

    def __init__(self, values: np.ndarray, seasons: tuple[int, ...], criterion: str, common: int) -> None:
        self._values, self._seasons, self._criterion, self._common = values, seasons, criterion, common
        longest = min(max(2 * max(seasons, default=0), 14), common // 3)
        short = range(1, min(seasons[0], 25) if seasons else 15)
        self._lags = np.array([k for k in sorted({*short, *self._multiples(longest)}) if k <= longest])

    def run(self, structure: Structure) -> dict[Structure, float]:
        """Walk downhill from `structure`, and give the criterion of every structure that was tried.

        Terms are dropped or moved only where no new one helps.
        """
        sample = Differenced(self._values, structure.differences)
        fit = sample.estimate(structure)
        scores = {structure: self._score(fit)}
        while True:
            best = fit
            for moves in (self._additions, self._removals):
                for one in moves(fit):
                    if one not in scores:
                        tried = sample.estimate(one)
                        scores[one] = self._score(tried)
                        best = tried if scores[one] < scores[best.structure] else best
                if best is not fit:
                    break
            else:
                return scores
            fit = best

    def _score(self, fit: Estimate) -> float:
        # The best of many lags often passes BIC by chance, so it pays for the choice too (Chen and Chen, 2008).
        choice = math.log(2 * len(self._lags)) if self._criterion == "bic" and self._values.ndim == 1 else 0
        return float(fit.criterion(self._criterion, self._common).mean()) + choice * len(fit.coefficients)

    def _additions(self, fit: Estimate) -> Iterator[Structure]:
        structure = fit.structure
        if len(structure.lags) >= min(_MOST_COEFFICIENTS, len(self._values) // 12):
            return
        each = fit.residuals[-fit.observations :].reshape(fit.observations, -1).T
        columns = [one for one in each[:: -(-len(each) // _TESTED_SERIES)] if np.ptp(one) > 0]
        if not columns:
            return
        longest = int(self._lags[-1])
        whole = [acf(one, nlags=longest) for one in columns]
        spikes = {"ma": np.mean(whole, 0), "ar": np.mean([partial_correlations(one) for one in whole], 0)}
        for side, correlations in spikes.items():
            factors = getattr(structure, side)
            held = {lag for factor in factors for lag in factor}
            size = np.abs(correlations[self._lags])
            lags = [int(k) for k in self._lags[np.argsort(-size)] if k not in held][:_PROPOSALS]
            # A factor's next lag often shows no spike, because a term on the other side has absorbed it.
            lags += [next(k for k in itertools.count(s, s) if k not in held) for s in (1, *self._seasons)]
            for lag in lags:
                if lag <= longest:
                    grown = self._factors(held | {lag})
                    yield replace(structure, ar=grown) if side == "ar" else replace(structure, ma=grown)

    def _removals(self, fit: Estimate) -> Iterator[Structure]:
        """Each term dropped, and each term moved to the other side."""
        ar, ma = ({lag for factor in side for lag in factor} for side in (fit.structure.ar, fit.structure.ma))
        moves = [(ar - {k}, other) for k in sorted(ar) for other in (ma, ma | {k})]
        moves += [(other, ma - {k}) for k in sorted(ma) for other in (ar, ar | {k})]
        for left, right in moves:
            yield replace(fit.structure, ar=self._factors(left), ma=self._factors(right))

    def _multiples(self, longest: int) -> set[int]:
        ends = [*self._seasons[1:], longest + 1][: len(self._seasons)]
        return {
            k for season, end in zip(self._seasons, ends, strict=True) for k in range(season, end, season)
        }

    def _factors(self, lags: set[int]) -> Factors:
        """A factor for the short lags, and one for the multiples of each season."""
        by_season: dict[int, list[int]] = {season: [] for season in (1, *self._seasons)}
        for lag in sorted(lags):
            by_season[max(season for season in by_season if lag % season == 0)].append(lag)
        return tuple(tuple(factor) for factor in by_season.values() if factor)
