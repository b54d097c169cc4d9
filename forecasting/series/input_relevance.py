"""Testing whether the load responds to a further input, such as sunshine, beyond its response to the main one.

An input that explains nothing only adds noise to a regression. The test is the F-test of nested linear regressions, on
the changes from one day to the next, for each quarter of the day. The constants are chosen defaults.
"""

import numpy as np

_PARTS_OF_DAY = 4
_MAX_P_VALUE = 0.002
"""The level of each part's test. It is low since there are several, and since the changes are not independent."""
_MIN_DAYS = 18
_MIN_SEASONAL_DAYS = 120
_MIN_ALIKE_CORRELATION = 0.7
"""An input whose changes follow the main one's this closely measures the same thing, and is kept."""
_MIN_PRODUCT_GAIN = 0.1
"""The product of two inputs must gain this much, since it also picks up a little of the main one's own effect."""
_CLIP_QUANTILE = 0.99


def is_irrelevant(values: np.ndarray, main_values: np.ndarray, load: np.ndarray, slots_per_day: int) -> bool:
    """Return whether the input `values` clearly tells nothing of `load` that the input `main_values` does not.

    All three have a value for each step of the wall clock, or NaN. The result is False if too few days have all.
    """
    part_count = _PARTS_OF_DAY if slots_per_day % _PARTS_OF_DAY == 0 else 1
    day_count = len(load) // slots_per_day
    by_part = (
        array[len(array) - day_count * slots_per_day :].reshape(day_count, part_count, -1).mean(2).T
        for array in (values, main_values, load)
    )
    days = np.arange(1, day_count)
    angles = 2 * np.pi * days / 365.25
    seasons = np.column_stack([np.ones(len(days)), np.sin(angles), np.cos(angles)])
    if day_count < _MIN_SEASONAL_DAYS:
        seasons = seasons[:, :1]

    was_tested = False
    for own, main, target in zip(*by_part, strict=True):
        own_changes, main_changes, load_changes = np.diff([own, main, target])
        is_known = ~np.isnan(own_changes + main_changes + load_changes)
        if is_known.sum() < _MIN_DAYS or not (own_changes[is_known].any() and main_changes[is_known].any()):
            continue
        was_tested = True
        if abs(np.corrcoef(own_changes[is_known], main_changes[is_known])[0, 1]) > _MIN_ALIKE_CORRELATION:
            return False
        # An effect may differ by season, and that of the main input by its level too, as heating gives way to cooling.
        is_weekday = days[:, None] % 7 == np.arange(7)
        others = np.column_stack([is_weekday, np.diff(main**2), main_changes[:, None] * seasons])[is_known]
        limit = np.quantile(np.abs(load_changes[is_known]), _CLIP_QUANTILE)
        changes = load_changes[is_known].clip(-limit, limit)
        if _adds_to_fit((own_changes[:, None] * seasons)[is_known], others, changes, min_gain=0):
            return False
        # The two may also act together, as heat and humidity do.
        if _adds_to_fit(np.diff(own * main)[is_known, None], others, changes, _MIN_PRODUCT_GAIN):
            return False
    return was_tested


def _adds_to_fit(terms: np.ndarray, others: np.ndarray, target: np.ndarray, min_gain: float) -> bool:
    """Return whether `terms` lower the squared error left by `others` beyond chance, and by `min_gain` of the rest."""
    from scipy.stats import f as f_distribution

    all_terms = np.column_stack([others, terms])
    error_without = _sum_squared_residuals(others, target)
    error_with = _sum_squared_residuals(all_terms, target)
    degrees = (terms.shape[1], len(target) - all_terms.shape[1])
    critical_gain = f_distribution.isf(_MAX_P_VALUE, *degrees) * degrees[0] / degrees[1]
    return error_without - error_with > max(critical_gain, min_gain) * error_with


def _sum_squared_residuals(terms: np.ndarray, target: np.ndarray) -> float:
    coefficients, *_ = np.linalg.lstsq(terms, target)
    return float(((target - terms @ coefficients) ** 2).sum())
