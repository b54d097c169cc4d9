"""A SARIMA fit and its forecast against statsforecast's ARIMA with the method CSS, on one core.

The samples end at evenly spaced midnights of Ontario's 2007-18. The sums of squares are over the same
observations: those that both sides' likelihoods hold. Ours go through in one call, as the origins of a study do.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.timing import ask_peer, multiply_adds_per_second, ontario, seconds
from forecasting.models.families.rani.sarima import estimate as estimation
from forecasting.models.families.rani.sarima.structure import Structure
from tests.support import arma

DAYS = (24, 48, 72, 96, 120, 144)
MA_DAYS = (1, 2, 5, 7, 9, 12)


@dataclass(frozen=True)
class Case:
    """One model as each side writes it. A segmented one is 24 daily series, each forecast a step ahead."""

    structure: Structure
    peer: dict[str, Any]
    days: int
    origins: int
    segmented: bool = False


def usual(order: tuple[int, ...], seasonal: tuple[int, ...], period: int, *more: Any) -> Case:
    """A model without sparse lags."""
    peer = {"order": order, "seasonal_order": seasonal, "season_length": period}
    return Case(arma.seasonal(order, seasonal, period), peer, *more)


CASES = {
    "(1,1,1)(1,1,1) at 24, 140 days": usual((1, 1, 1), (1, 1, 1), 24, 140, 24),
    "VSS (1,1,1)(0,1,1) at 7, 126 days": usual((1, 1, 1), (0, 1, 1), 7, 126, 12, True),
    "VSS (2,1,1)(1,1,1) at 7, 126 days": usual((2, 1, 1), (1, 1, 1), 7, 126, 12, True),
    "Rani's equation 20, 140 days": Case(
        Structure(ar=((1,), DAYS), ma=((1,), tuple(24 * day for day in MA_DAYS)), differences=(1, 24)),
        usual((1, 1, 1), (6, 1, 12), 24, 0, 0).peer
        | {"fixed": {f"sma{day}": 0.0 for day in range(1, 13) if day not in MA_DAYS}},
        140,
        3,
    ),
}


def compare(name: str, case: Case, load: np.ndarray, limit: float) -> None:
    """Print one case."""
    days = load.reshape(-1, 24)
    ends = np.linspace(len(days) - 4383, len(days) - 1, case.origins).astype(int)
    samples = [
        days[end - case.days : end] if case.segmented else days[end - case.days : end].ravel() for end in ends
    ]
    steps = 1 if case.segmented else 24

    fits, together = [estimation.estimate(one, case.structure) for one in samples], np.column_stack(samples)
    (spent,) = seconds(lambda: estimation.estimate(together, case.structure, steps), turns=9)
    columns = [column.tolist() for sample in samples for column in sample.reshape(len(sample), -1).T]
    peer = ask_peer("arima_css.py", {"model": case.peer, "samples": columns, "steps": steps})
    peer_spent, last = sum(one["seconds"] for one in peer), fits[0].observations
    squares = np.concatenate([np.atleast_1d((fit.residuals[-last:] ** 2).sum(0)) for fit in fits])
    ratios = squares / [np.sum(np.square(one["residuals"][-last:])) for one in peer]
    invertible = np.array([one["invertible"] for one in peer])
    estimating = peer_spent - sum(one["starting"] for one in peer)
    print(
        f"{name}: {peer_spent / spent:,.0f} times as fast ({1e3 * spent / len(peer):.4f} ms against "
        f"{1e3 * peer_spent / len(peer):,.1f} ms), and {estimating / spent:,.0f} times without its starting "
        f"covariance. Sum of squares {ratios.mean():.4f} of the peer's; at worst "
        f"{ratios[invertible].max(initial=0):.4f} where its fit is invertible ({invertible.sum()} of {len(peer)}). "
        f"{multiply_adds(samples, case.structure) / spent / limit:.0%} of the core's multiply-add rate."
    )


def multiply_adds(samples: list[np.ndarray], structure: Structure) -> float:
    """A lower bound on the useful work: the filters and the gradient at each step, and one normal matrix."""
    size, most, steps = len(structure.lags), estimation.MAX_ITERATIONS, 0
    try:
        for estimation.MAX_ITERATIONS in range(1, 100):
            steps += sum(np.sum(~estimation.estimate(sample, structure).converged) for sample in samples)
    finally:
        estimation.MAX_ITERATIONS = most
    fits = sum(sample.size // len(sample) for sample in samples)
    return len(samples[0]) * ((steps + fits) * (3 * size + 1) + fits * size * (size + 1) / 2)


def main() -> None:
    """Print the ratios."""
    load, limit = ontario().values.ffill().to_numpy(), multiply_adds_per_second()
    for name, case in CASES.items():
        compare(name, case, load, limit)


if __name__ == "__main__":
    main()
