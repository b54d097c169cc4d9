"""Estimating and forecasting one SARIMA structure on one series, or on many side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from forecasting.errors import FitError
from forecasting.models.lanes import WIDTH, aligned_zeros
from forecasting.models.sarima.kernels import FIXED_SERIES, MAX_ITERATIONS, STATE_ROWS, run_sarima
from forecasting.models.sarima.structure import Structure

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
        variance = np.maximum(np.einsum("t...,t...->...", residuals, residuals) / count, np.finfo(float).tiny)
        penalty = 2 if name == "aic" else np.log(count)
        return count * (np.log(2 * np.pi * variance) + 1) + penalty * (len(self.coefficients) + 1)

    @property
    def aic(self) -> np.ndarray:
        """Akaike's criterion."""
        return self.criterion("aic")

    @property
    def bic(self) -> np.ndarray:
        """Schwarz's criterion."""
        return self.criterion("bic")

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
    start = np.repeat(structure.start[:, None], values.size // len(values), axis=1)
    return _run(values, structure, start, steps, MAX_ITERATIONS if len(start) else 0)


def apply(values: np.ndarray, structure: Structure, coefficients: np.ndarray, steps: int) -> Estimate:
    """The residuals and forecasts of `values` under `coefficients` that were estimated before."""
    columns = np.array(coefficients, dtype=np.float64, order="C").reshape(
        len(structure.lags), values.size // len(values)
    )
    return _run(values, structure, columns, steps, 0)


def _run(
    values: np.ndarray, structure: Structure, coefficients: np.ndarray, steps: int, iterations: int
) -> Estimate:
    size, series = coefficients.shape
    columns = np.array(values, dtype=np.float64, order="C").reshape(-1, series)
    level = None if structure.differences else columns.mean(0)
    if level is not None:
        columns -= level
    times, lanes = len(columns) - sum(structure.differences), 1 if series == 1 else WIDTH
    skip = times - scored_observations(structure, len(columns))
    longest = max((factor[-1] for factor in structure.ar + structure.ma), default=0)
    # Each series of the work array has zeros before it for the longest lag, and room after it for a forecast.
    padding = (longest * lanes // WIDTH + 4) * WIDTH
    stride = padding + ((times + steps) * lanes // WIDTH + 2) * WIDTH
    residuals, forecasts = np.empty((times, series)), np.empty((steps, series))
    converged = np.ones(series, dtype=np.bool_)
    data_size = stride * (FIXED_SERIES + (len(structure.edges) - 1 if iterations else 0))
    state_size, matrix_size = STATE_ROWS * (size + 1) * WIDTH, 2 * (size + 1) * size * WIDTH
    room = aligned_zeros(data_size + state_size + matrix_size + (longest + 1) * WIDTH * bool(iterations))
    small = room[data_size:]
    run_sarima(
        columns, structure.lags, structure.edges, len(structure.ar), structure.difference_terms, coefficients,
        skip, iterations, residuals, forecasts, converged, room, padding, stride,
        small[:state_size].reshape(STATE_ROWS, size + 1, WIDTH),
        small[state_size : state_size + matrix_size].reshape(2, size + 1, size, WIDTH),
        small[state_size + matrix_size :], np.empty(size + 1, dtype=np.int64),
    )  # fmt: skip
    if level is not None:
        forecasts += level
    if values.ndim == 1:
        return Estimate(structure, coefficients[:, 0], residuals[:, 0], forecasts[:, 0], converged[0])
    return Estimate(structure, coefficients, residuals, forecasts, converged)
