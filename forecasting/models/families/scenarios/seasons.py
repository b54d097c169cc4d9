"""The yearly cycle: Fourier terms of the date, and the seasonal average of a table that has a row for each day.

Days are counted from 1970-01-01.
"""

import numpy as np

YEAR_DAYS = 365.25
MIN_SEASONAL_DAYS = 300
"""With fewer days than this, some season is unknown, and a yearly cycle can't be estimated."""
_NORMAL_HARMONICS = 4


def fourier_terms(days: np.ndarray, harmonics: int) -> np.ndarray:
    """Return the sine and the cosine of each harmonic of the year, in the shape (days, 2 * harmonics)."""
    angles = 2 * np.pi / YEAR_DAYS * days[:, None] * np.arange(1, harmonics + 1)
    return np.stack([np.sin(angles), np.cos(angles)], axis=2).reshape(len(days), -1)


def seasonal_normal(table: np.ndarray, days: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Return the usual value of each column of `table` on each of `days`, learned from the rows that are known.

    It is a least-squares fit of a few harmonics of the year, or a plain mean if under a year is known. `table` and the
    result have the shape (days, columns).
    """
    harmonics = _NORMAL_HARMONICS if is_known.sum() >= MIN_SEASONAL_DAYS else 0
    terms = np.column_stack([np.ones(len(days)), fourier_terms(days, harmonics)])
    known_terms = terms[is_known]
    coefficients, *_ = np.linalg.lstsq(known_terms.T @ known_terms, known_terms.T @ table[is_known])
    return terms @ coefficients
