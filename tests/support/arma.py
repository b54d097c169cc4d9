"""SARIMA by SciPy's dense filters, as an independent implementation."""

from functools import reduce

import numpy as np
from scipy.signal import lfilter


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
