"""The history of a load under normal weather, by month and by year, and the growth that remains.

*Normal* weather is the average of all past weather years. A month's normalised energy is its energy less the effect of
its own weather, plus the normal effect. Its normalised peak is the median of the peaks that it would have had with the
weather of each year, shifted by some days. Each such choice of weather is a *path*.

Tables have the shape (days, slots of a day), where a slot is one step of the wall clock. Days are counted from 1970.
"""

import math

import numpy as np
import pandas as pd

from forecasting.models.families.scenarios.features import mark_days_off
from forecasting.models.families.scenarios.regression import DailyHistory, Regression
from forecasting.models.families.scenarios.sampling import Sampling, count_years
from forecasting.models.families.scenarios.seasons import YEAR_DAYS, seasonal_normal
from forecasting.planning.history import split_into_days
from forecasting.planning.levels import find_gains
from forecasting.series.averages import mean_ignoring_nan
from forecasting.series.clock import Clock
from forecasting.series.screen.screened import ScreenedSeries

_MIN_OBSERVED_SHARE = 0.8
"""A month with fewer of its readings than this has no figures."""
_MONTHS_IN_YEAR = 12
_MIN_PATHS = 40


def normalise_history(
    screened: ScreenedSeries, history: DailyHistory, regression: Regression, energy_per_value: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each month of the history, and one for each calendar year that has all its months.

    `energy_per_value` is the energy of one slot at a load of 1. Missing readings count as the month's mean. The
    normalised columns are empty for a month that lacks weather.
    """
    clock = Clock(screened.series.step_minutes, screened.series.timezone)
    all_days = history.first_day + np.arange(len(history.load))
    load = split_into_days(screened.actual, clock, range(all_days[0], all_days[-1] + 1))
    rows = slice(int((~np.isnan(load)).any(1).argmax()), None)
    days = all_days[rows]
    load = load[rows]

    # The three responses are of a working day now, of what a day off adds, and of the change in a year.
    gains = find_gains(screened, days)
    years = np.maximum(days, all_days[regression.is_training][0]) - regression.model.last_load_day
    factors = gains * np.stack([np.ones(len(days)), mark_days_off(days, history.calendar), years / YEAR_DAYS])

    def find_effect(responses: np.ndarray) -> np.ndarray:
        return np.einsum("rd,rds->ds", factors, responses)

    without_weather = np.where(
        regression.has_weather[rows, None], load - find_effect(regression.responses[:, rows]), np.nan
    )
    normalised = without_weather
    peaks_by_path = np.full((len(days), 1), np.nan)
    if regression.input_names:
        normal = np.stack(
            [seasonal_normal(response, all_days, regression.has_weather) for response in regression.responses]
        )
        normalised = without_weather + find_effect(normal[:, rows])
        peaks_by_path = np.column_stack(
            [
                np.fmax.reduce(without_weather + find_effect(regression.responses[:, weather_rows]), axis=1)
                for weather_rows in _sample_weather_rows(days, all_days, regression.has_weather)
            ]
        )

    dates = pd.DatetimeIndex(days.astype("datetime64[D]"))
    daily = pd.DataFrame(
        {
            "energy": mean_ignoring_nan(load, axis=1),
            "normalised_energy": mean_ignoring_nan(normalised, axis=1),
            "peak": np.fmax.reduce(load, axis=1),
        },
        index=dates.to_period("M"),
    )
    return _summarise(daily, pd.DataFrame(peaks_by_path, daily.index), energy_per_value * clock.per_day)


def _sample_weather_rows(days: np.ndarray, all_days: np.ndarray, has_weather: np.ndarray) -> np.ndarray:
    """Return the rows of `all_days` whose weather each of some paths has on `days`, in the shape (paths, days)."""
    stop_day = int(all_days[-1]) + 1
    year_count = count_years(stop_day - all_days[has_weather][0])
    path_count = year_count * math.ceil(_MIN_PATHS / year_count)
    sampling = Sampling(stop_day, year_count, year_count, has_weather=True, path_count=path_count)
    return sampling.weather.find_rows(days, int(all_days[0]), has_weather)


def _summarise(
    daily: pd.DataFrame, peaks_by_path: pd.DataFrame, energy_per_day: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the monthly and the yearly table, from each day's mean loads and peaks, which are indexed by month."""
    by_month = daily.groupby(level=0)
    monthly = by_month.agg({"energy": "mean", "normalised_energy": "mean", "peak": "max"})
    monthly_peaks = peaks_by_path.groupby(level=0).max()
    days_in_month = pd.Series(monthly.index.days_in_month, monthly.index)
    monthly = monthly.where(by_month.count().ge(_MIN_OBSERVED_SHARE * days_in_month, axis=0))
    energy_columns = ["energy", "normalised_energy"]
    monthly[energy_columns] = monthly[energy_columns].mul(energy_per_day * days_in_month, axis=0)
    monthly["normalised_peak"] = monthly_peaks.median(axis=1).where(monthly.normalised_energy.notna())
    monthly["growth"] = _find_growth(monthly.normalised_energy / days_in_month, _MONTHS_IN_YEAR)

    years = monthly.index.year
    yearly = monthly[energy_columns].groupby(years).sum(min_count=_MONTHS_IN_YEAR)
    yearly["peak"] = monthly.peak.groupby(years).max()
    yearly["normalised_peak"] = (
        monthly_peaks.groupby(years).max().median(axis=1).where(yearly.normalised_energy.notna())
    )
    yearly["growth"] = _find_growth(yearly.normalised_energy / days_in_month.groupby(years).sum(), 1)
    return _label(monthly, "month"), _label(yearly, "year")


def _find_growth(mean_load: pd.Series, periods_in_year: int) -> pd.Series:
    """Return the change of each period's `mean_load` in a year, as a share of the size that it had."""
    return mean_load.diff(periods_in_year) / mean_load.shift(periods_in_year).abs().replace(0, np.nan)


def _label(table: pd.DataFrame, period_name: str) -> pd.DataFrame:
    """Return the rows that have an energy, with their index as a first column of text."""
    table = table[table.energy.notna()]
    return table.set_axis(table.index.astype(str)).rename_axis(period_name).reset_index()
