"""Which differences between models are real: Diebold-Mariano, the model confidence set and Friedman."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np
import pandas as pd

SIZE = 0.05
FEW_DAYS = 60
"""On fewer days than this, the tests are not to be relied on."""
LEAST_SHARE = 0.9
"""A model is ranked when it has this share of the forecasts of the model with the most."""

_LEAST_DAYS_FOR_A_PAIR = 10
_LEAST_DAYS_FOR_A_SET = 28
_RESAMPLES = 1000
_SAME = 1e-9
_LARGEST_LOSS = 1e100
"""A model that diverged is cut to this, so that its variance stays finite."""


def diebold_mariano(losses: pd.DataFrame, horizon_days: int = 1) -> pd.DataFrame:
    """Test each pair of columns of daily `losses` on the days that both have.

    The variance is the mean of the lowest frequencies' periodogram, and the critical values allow for how few those
    are (Coroneo and Iacone, 2020). The statistic is negative where `model` has the lower loss, and the p-value is
    two-sided.
    """
    rows, losses = [], losses.clip(upper=_LARGEST_LOSS)
    for model, against in combinations(losses, 2):
        first, second = losses[model].to_numpy(), losses[against].to_numpy()
        both = ~np.isnan(first + second)
        first, second = first[both], second[both]
        difference = (first - second).mean() if both.any() else np.nan
        rows.append((model, against, len(first), difference, *_test_pair(first, second, horizon_days)))
    return pd.DataFrame(rows, columns=["model", "against", "days", "difference", "statistic", "p_value"])


def _test_pair(first: np.ndarray, second: np.ndarray, horizon_days: int) -> tuple[float, float]:
    if len(first) < max(_LEAST_DAYS_FOR_A_PAIR, 2 * horizon_days):
        return np.nan, np.nan
    if _same(first, second):
        return 0.0, 1.0
    from scipy.special import stdtr

    differences, days = first - second, len(first)
    # Errors of a long horizon overlap, which leaves the spectrum flat only very near zero.
    frequencies = max(1, min(int(np.cbrt(days + 0.5)), days // (4 * horizon_days)))
    spread = np.sqrt(np.mean(np.abs(np.fft.rfft(differences)[1 : frequencies + 1]) ** 2)) / days
    with np.errstate(divide="ignore"):
        statistic = differences.mean() / spread
    return float(statistic), float(2 * stdtr(2 * frequencies, -abs(statistic)))


def confidence_set(losses: pd.DataFrame, horizon_days: int = 1) -> pd.Series:
    """Each model's p-value in the model confidence set, on the days that all have; NaN on too few days."""
    values = losses.dropna().clip(upper=_LARGEST_LOSS).to_numpy().T
    if values.shape[1] < max(_LEAST_DAYS_FOR_A_SET, 2 * horizon_days) or len(values) < 2:
        return pd.Series(np.nan, losses.columns)
    # Copies have no variance between them. One stands for all, and they share its p-value.
    stands_for = [next(i for i, other in enumerate(values) if _same(own, other)) for own in values]
    distinct = sorted(set(stands_for))
    if len(distinct) == 1:
        return pd.Series(1.0, losses.columns)
    from arch.bootstrap import MCS

    block = max(horizon_days, int(np.ceil(np.cbrt(values.shape[1]))))
    test = MCS(pd.DataFrame(values[distinct].T, columns=distinct), SIZE, _RESAMPLES, block, seed=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        test.compute()
    return pd.Series(test.pvalues["Pvalue"].loc[stands_for].to_numpy(), losses.columns)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() <= _SAME * np.abs(first).max())


class Friedman:
    """The Friedman test on the absolute errors of each row. It keeps rank sums, so series can stream by."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[tuple[str, ...], np.ndarray]] = {}

    def add(self, errors: Mapping[str, np.ndarray], periods: Mapping[str, np.ndarray]) -> None:
        """Rank the models' `errors` within each row that all have, for each period's mask of rows."""
        counts = {name: np.count_nonzero(~np.isnan(own)) for name, own in errors.items()}
        models = tuple(name for name, count in counts.items() if count >= LEAST_SHARE * max(counts.values()))
        if len(models) < 2:
            return
        values = np.stack([errors[name] for name in models], axis=1)
        # A rank less the mean rank: half of how many are below, less how many are above.
        ranks = sum((values > other[:, None]) * 0.5 - (values < other[:, None]) * 0.5 for other in values.T)
        complete = ~np.isnan(values).any(axis=1)
        for name, inside in periods.items():
            part = np.asarray(ranks)[inside & complete]
            self._add_sums(name, models, np.array([len(part), (part**2).sum(), *part.sum(0)]))

    def merge(self, other: "Friedman") -> None:
        """Take in the series of `other`."""
        for period, by_models in other._sums.items():
            for models, sums in by_models.items():
                self._add_sums(period, models, sums)

    def _add_sums(self, period: str, models: tuple[str, ...], sums: np.ndarray) -> None:
        by_models = self._sums.setdefault(period, {})
        by_models[models] = by_models.get(models, 0) + sums

    def table(self) -> pd.DataFrame:
        """A row for each period and model. The statistic is corrected for ties."""
        from scipy.special import chdtrc

        rows = []
        for period, by_models in self._sums.items():
            models, (count, spread, *sums) = max(by_models.items(), key=lambda item: item[1][0])
            freedom = len(models) - 1
            statistic = freedom * np.square(sums).sum() / spread if spread else 0.0
            test = (int(count), statistic, chdtrc(freedom, statistic))
            if count:
                ranks = np.array(sums) / count + (len(models) + 1) / 2
                rows += [(period, model, rank, *test) for model, rank in zip(models, ranks, strict=True)]
        return pd.DataFrame(rows, columns=["period", "model", "mean_rank", "scored", "statistic", "p_value"])
