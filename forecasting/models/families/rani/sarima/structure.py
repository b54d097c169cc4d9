"""Which lags a SARIMA model has."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Annotated

import numpy as np
from pydantic import Field

from forecasting.models.contract import Storable
from forecasting.settings import Duration, Settings

Factors = tuple[tuple[int, ...], ...]


@dataclass(frozen=True, kw_only=True)
class Structure(Storable):
    """A product of AR factors and differences on the left, and of MA factors on the right.

    A factor is the rising lags of a polynomial ``1 - c1 B^l1 - c2 B^l2 ...``. Coefficients are listed in the
    order of their lags here, AR first.
    """

    ar: Factors = ()
    ma: Factors = ()
    differences: tuple[int, ...] = ()

    @cached_property
    def lags(self) -> np.ndarray:
        """The lag of each coefficient."""
        return np.array([lag for factor in self.ar + self.ma for lag in factor], dtype=np.int64)

    @cached_property
    def edges(self) -> np.ndarray:
        """Where each factor's coefficients start, and where the last one's end."""
        return np.array([0, *accumulate(map(len, self.ar + self.ma))], dtype=np.int64)

    @property
    def longest(self) -> int:
        """The longest lag, or 0."""
        return max((factor[-1] for factor in self.ar + self.ma), default=0)

    @cached_property
    def start(self) -> np.ndarray:
        """Starting values: zero, but an MA term at a seasonal difference's lag usually undoes much of it."""
        values = np.zeros(len(self.lags))
        for first, factor in zip(self.edges[len(self.ar) :], self.ma, strict=False):
            if factor[0] > 1 and factor[0] in self.differences:
                values[first] = 0.6
        return values

    @property
    def names(self) -> list[str]:
        """A name for each coefficient, such as ``ma2.24`` for lag 24 of the second MA factor."""
        sides = {"ar": self.ar, "ma": self.ma}
        return [
            f"{side}{n}.{lag}" for side in sides for n, factor in enumerate(sides[side], 1) for lag in factor
        ]

    def equation(self, coefficients: Iterable[float] | None = None) -> str:
        """The model in backshift notation, with its coefficients if they are given."""
        values = None if coefficients is None else iter(coefficients)

        def power(lag: int) -> str:
            return "B" if lag == 1 else f"B^{lag}"

        def term(lag: int, symbol: str) -> str:
            if values is None:
                return f" - {symbol}{power(lag)}"
            value = next(values)
            return f" {'-' if value >= 0 else '+'} {abs(value):.3f}{power(lag)}"

        ar, ma = (
            "".join(f"(1{''.join(term(lag, symbol) for lag in factor)})" for factor in factors)
            for factors, symbol in ((self.ar, "φ"), (self.ma, "θ"))
        )
        differences = "".join(f"(1 - {power(lag)})" for lag in self.differences)
        return f"{ar}{differences} y = {ma} e".replace("  ", " ").strip()


Lag = Annotated[int, Field(ge=1, le=100_000, strict=True)] | Duration


class Candidate(Settings):
    """A structure in a study file. A lag is a duration, or a count of the series' own steps."""

    ar: tuple[tuple[Lag, ...], ...] = ()
    ma: tuple[tuple[Lag, ...], ...] = ()
    differences: tuple[Lag, ...] = Field((), max_length=4)

    def structure(self, step_minutes: int) -> Structure:
        """The lags on a series with this step, each rounded to the nearest step."""

        def steps(lag: int | Duration) -> int:
            return lag if isinstance(lag, int) else max(1, round(lag.minutes / step_minutes))

        ar, ma = (
            tuple(tuple(sorted({*map(steps, lags)})) for lags in side if lags) for side in (self.ar, self.ma)
        )
        # At a coarse step, a factor can come to hold no lag but those of an earlier one.
        ar, ma = (
            tuple(f for k, f in enumerate(side) if not any({*f} <= {*e} for e in side[:k]))
            for side in (ar, ma)
        )
        return Structure(ar=ar, ma=ma, differences=tuple(map(steps, self.differences)))
