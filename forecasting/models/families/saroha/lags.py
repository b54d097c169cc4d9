"""Which past values a model reads: Saroha et al.'s lags, or a choice from the autocorrelations."""

import numpy as np

PACKET_LAGS = (
    (*range(1, 11),),
    (*range(1, 20),),
    (*range(1, 13), 25),
    (*range(1, 11), 21, 25, 28),
    (*range(1, 14),),
    (*range(1, 8),),
    (*range(1, 9),),
    (*range(1, 10),),
)
"""The paper's Table 2: the lags of each packet of level 3."""


def paper_lags(per_day: int) -> tuple[int, ...]:
    """The last four steps, and those around one to four days back. For hourly data, the paper's 17."""
    around = {0: (1, 2, 3, 4), 1: (-2, -1, 0, 1, 2), 2: (-1, 0, 1), 3: (-1, 0, 1), 4: (0, 1)}
    lags = {days * per_day + shift for days, shifts in around.items() for shift in shifts}
    return tuple(sorted(lag for lag in lags if lag > 0))


def choose_lags(values: np.ndarray, longest: int, most: int) -> tuple[int, ...]:
    """Of the lags whose ACF and PACF are both significant at 5%, the `most` with the largest PACF.

    Lag 1 is always among them, and none is longer than `longest` or half of `values`.
    """
    from statsmodels.tsa.stattools import acovf, levinson_durbin

    longest = min(longest, len(values) // 2)
    if longest < 2 or not np.ptp(values):
        return (1,)
    covariances = acovf(values, fft=True, nlag=longest)
    with np.errstate(divide="ignore", invalid="ignore"):
        partial = np.abs(levinson_durbin(covariances, longest, isacov=True)[2][1:])
    band = 1.96 / np.sqrt(len(values))
    strength = np.where((partial > band) & (np.abs(covariances[1:]) > band * covariances[0]), partial, 0)
    strength[0] = np.inf
    return tuple(sorted(int(i) + 1 for i in np.argsort(-strength, kind="stable")[:most] if strength[i]))
