"""SARIMA by SciPy's dense filters, as an independent implementation."""

from functools import reduce

import numpy as np
from scipy.signal import lfilter

from forecasting.models.families.rani.sarima.structure import Structure


def polynomials(structure, coefficients):
    """The AR, MA and differencing polynomials, multiplied out."""
    values = iter(coefficients)

    def product(factors, weight):
        dense = [np.bincount([0, *lags], [1, *(-weight() for _ in lags)]) for lags in factors]
        return reduce(np.convolve, dense, np.ones(1))

    ar, ma = (product(side, lambda: next(values)) for side in (structure.ar, structure.ma))
    return ar, ma, product([[lag] for lag in structure.differences], lambda: 1)


def simulate(structure, coefficients, count, seed=0):
    ar, ma, difference = polynomials(structure, coefficients)
    noise = np.random.default_rng(seed).normal(size=count + 500)
    return lfilter([1], difference, lfilter(ma, ar, noise)[500:])


def seasonal(order, seasonal_order, period):
    """The usual (p, d, q)(P, D, Q) model."""
    (p, d, q), (sp, sd, sq) = order, seasonal_order

    def factors(short, long):
        both = (range(1, short + 1), range(period, long * period + 1, period))
        return tuple(tuple(lags) for lags in both if lags)

    return Structure(ar=factors(p, sp), ma=factors(q, sq), differences=(1,) * d + (period,) * sd)
