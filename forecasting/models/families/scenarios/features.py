"""The calendar and trend features of the scenario regression.

The regression is a ridge with a penalty of 1, so each feature is divided by the square root of the penalty that it
should have. A larger penalty means a smaller effect a priori. The penalties were chosen by backtests, as
`docs/accuracy.md` describes. Days are counted from 1970-01-01, and every result has a row for each day.
"""

import numpy as np

from forecasting.models.families.scenarios.seasons import YEAR_DAYS, fourier_terms
from forecasting.series.calendar import Calendar
from forecasting.series.day_types import days_from_new_year, is_day_off, is_weekend, weekday_of

_DAY_TYPE_PENALTY = 0.3
_SUMMER_TIME_PENALTY = 3.0
_SEASON_PENALTY = 2.0
"""This is the penalty of the first harmonic of the year. It rises with the square of the harmonic."""
_SEASON_HARMONICS = 7
_DAY_OFF_HARMONICS = 2
_OWN_WEEKDAYS = (0, 3, 4, 5, 6)
"""These weekdays, from 0 for Monday, have an effect of their own. Tuesday and Wednesday are the reference."""
_TURN_OF_YEAR_DAYS = np.arange(-8, 2)
"""The days of the break at the turn of the year, counted from 1 January. Each has an effect of its own."""

_SLOPE_PENALTY = 30.0
_SEASONAL_SLOPE_PENALTY = 1000.0
_LEVEL_STEP_DAYS = 91
_LEVEL_STEP_PENALTY = 50.0
_LEVEL_STEP_PENALTY_WITHOUT_WEATHER = 1000.0
"""Without weather the level must move slowly, or it would take a cold winter for growth."""


def mark_days_off(days: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return whether each of `days` is on a weekend or a public holiday."""
    return is_day_off(days, np.isin(days, calendar.holidays))


def mark_special_days(days: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Return whether each of `days` is a public holiday, or in the break at the turn of the year."""
    return np.isin(days, calendar.holidays) | np.isin(days_from_new_year(days), _TURN_OF_YEAR_DAYS)


def build_calendar_features(days: np.ndarray, calendar: Calendar, has_seasons: bool) -> np.ndarray:
    """Return the type of each day and, if the history `has_seasons`, its place in the year."""
    is_holiday = np.isin(days, calendar.holidays)
    is_off = mark_days_off(days, calendar)
    new_year_offsets = days_from_new_year(days)
    day_types = [
        *((weekday_of(days) == weekday) & ~is_holiday for weekday in _OWN_WEEKDAYS),
        is_holiday,
        is_holiday & is_weekend(days),
        np.isin(days, calendar.minor_holidays) & ~is_off,
        np.isin(days - 1, calendar.holidays) & ~is_off,
        np.isin(days + 1, calendar.holidays) & ~is_off,
        np.isin(new_year_offsets, _TURN_OF_YEAR_DAYS) & ~is_off,
        *(new_year_offsets == offset for offset in _TURN_OF_YEAR_DAYS),
    ]
    harmonics = np.arange(1, _SEASON_HARMONICS + 1).repeat(2)
    seasons = has_seasons * fourier_terms(days, _SEASON_HARMONICS) / (np.sqrt(_SEASON_PENALTY) * harmonics)
    return np.column_stack(
        [
            np.column_stack(day_types) / np.sqrt(_DAY_TYPE_PENALTY),
            np.isin(days, calendar.summer_time) / np.sqrt(_SUMMER_TIME_PENALTY),
            seasons,
            is_off[:, None] * seasons[:, : 2 * _DAY_OFF_HARMONICS],
        ]
    )


def build_trend_features(days: np.ndarray, has_seasons: bool, has_weather: bool) -> np.ndarray:
    """Return features for the changes of level over the consecutive `days`. All are zero on the last day.

    They are a straight line, a slow change of the seasons, and a ramp for each quarter. With a ridge penalty on the
    ramps, the level is a random walk with drift, as in a local level model.
    """
    ages = days[-1] - days
    years = -ages / YEAR_DAYS
    ramp_starts = np.arange(0, ages[0], _LEVEL_STEP_DAYS)
    ramps = np.clip((ages[:, None] - ramp_starts) / _LEVEL_STEP_DAYS, 0, 1)
    ramp_penalty = _LEVEL_STEP_PENALTY if has_weather else _LEVEL_STEP_PENALTY_WITHOUT_WEATHER
    seasonal_slopes = has_seasons * years[:, None] * fourier_terms(days, harmonics=2)
    return np.column_stack(
        [
            years / np.sqrt(_SLOPE_PENALTY),
            seasonal_slopes / np.sqrt(_SEASONAL_SLOPE_PENALTY),
            ramps / np.sqrt(ramp_penalty),
        ]
    )
