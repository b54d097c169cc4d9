"""Estimating and forecasting one SARIMA structure on one series, or on many side by side."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecasting.errors import FitError
from forecasting.models.families.rani.sarima.kernels import run_sarima
from forecasting.models.families.rani.sarima.structure import Structure

MAX_ITERATIONS = 1000
SPARE_OBSERVATIONS = 3


@dataclass(frozen=True)
class Estimate:
    """A stationary and invertible fit. For several series, each result has a last axis over them.

    The likelihood is Gaussian and conditional: every filter starts from rest, and the first residuals are
    left out. A model without differences is fitted about the sample's mean.

    Attributes
    ----------
    residuals : numpy.ndarray
        One for each observation that differencing leaves.
    forecasts : numpy.ndarray
        As many steps as were asked for.
    """

    structure: Structure
    coefficients: np.ndarray
    residuals: np.ndarray
    forecasts: np.ndarray
    converged: np.ndarray

    @property
    def observations(self) -> int:
        """How many of the last residuals the likelihood holds."""
        return scored_observations(self.structure, len(self.residuals) + sum(self.structure.differences))

    def criterion(self, name: str, last: int | None = None) -> np.ndarray:
        """``aic`` or ``bic`` on the `last` observations. Models compare only on the same ones."""
        residuals = self.residuals[-(last or self.observations) :]
        count = len(residuals)
        variance = np.vecdot(residuals.T, residuals.T) / count + 1e-300
        penalty = 2 if name == "aic" else math.log(count)
        return count * np.log(variance) + (
            count * (math.log(2 * math.pi) + 1) + penalty * (len(self.coefficients) + 1)
        )

    @cached_property
    def standard_errors(self) -> np.ndarray:
        """Of one series' coefficients, from the Gauss-Newton information matrix."""
        from scipy.signal import lfilter

        structure, count = self.structure, len(self.residuals)
        jacobian = np.zeros((count, len(structure.lags)))
        for first, last in zip(structure.edges[:-1], structure.edges[1:], strict=True):
            polynomial = np.zeros(structure.lags[last - 1] + 1)
            polynomial[0], polynomial[structure.lags[first:last]] = 1, -self.coefficients[first:last]
            filtered = lfilter([1.0], polynomial, self.residuals)
            for k, lag in enumerate(structure.lags[first:last], first):
                jacobian[lag:, k] = filtered[:-lag]
        jacobian, residuals = jacobian[-self.observations :], self.residuals[-self.observations :]
        return np.sqrt(np.mean(residuals**2) * np.linalg.pinv(jacobian.T @ jacobian).diagonal())

    def equation(self) -> str:
        """One series' fitted equation."""
        return self.structure.equation(self.coefficients)


def least_observations(structure: Structure) -> int:
    """The shortest series that `structure` can be fitted on."""
    return sum(structure.differences) + 2 * len(structure.lags) + SPARE_OBSERVATIONS


def scored_observations(structure: Structure, count: int) -> int:
    """How many of `count` observations enter the likelihood.

    It is conditional on those that differencing uses up, and on those that the AR factors reach back over,
    but on no more than half of what differencing leaves.
    """
    left = count - sum(structure.differences)
    return left - min(sum(factor[-1] for factor in structure.ar), left // 2)


def estimate(values: np.ndarray, structure: Structure, steps: int = 0) -> Estimate:
    """Fit `structure` to `values` (time) or (time, series), and forecast `steps` on."""
    if len(values) < least_observations(structure):
        raise FitError(f"{len(values)} observations are too few for {structure.equation()}")
    return _run(values, structure, structure.start, steps, MAX_ITERATIONS if len(structure.lags) else 0)


def apply(values: np.ndarray, structure: Structure, coefficients: np.ndarray, steps: int) -> Estimate:
    """The residuals and forecasts of `values` under `coefficients` that were estimated before."""
    return _run(values, structure, coefficients, steps, 0)


def _run(
    values: np.ndarray, structure: Structure, start: np.ndarray, steps: int, iterations: int
) -> Estimate:
    # Copies, so that the kernel meets one type of array.
    columns, start = (
        np.array(a if a.ndim == 2 else a[:, None], np.float64, order="C") for a in (values, start)
    )
    if not structure.differences:
        level = columns.mean(0)
        columns -= level
    coefficients, residuals, forecasts, unfinished = run_sarima(
        columns, structure.lags, structure.edges, len(structure.ar), structure.difference_terms, start,
        scored_observations(structure, len(columns)), iterations, steps,
    )  # fmt: skip
    if not structure.differences:
        forecasts += level
    if values.ndim == 1:
        return Estimate(structure, coefficients[:, 0], residuals[:, 0], forecasts[:, 0], unfinished[0] == 0)
    return Estimate(structure, coefficients, residuals, forecasts, unfinished == 0)
