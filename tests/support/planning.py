"""Made-up load with a known response to a made-up climate, for the tests of scenarios."""

from functools import cache

import numpy as np
import pandas as pd

ZONE = "Europe/Berlin"
HOLIDAY_DROP = 150
PAST_TEMPERATURE = {
    "column": "load",
    "timezone": ZONE,
    "holidays": {"country": "DE"},
    "inputs": {"temperature": {}},
}


@cache
def make_temperature(first_year=2008, last_year=2023, seed=0):
    """Return hourly temperatures with seasons, days, and warm and cold spells."""
    times = pd.date_range(
        f"{first_year}", f"{last_year + 1}", freq="h", tz=ZONE, inclusive="left", name="time"
    )
    shocks = np.random.default_rng(seed).normal(0, 45, len(times))
    spells = pd.Series(shocks).ewm(halflife=72, adjust=False).mean().to_numpy() - shocks[0] * 0.5 ** (
        np.arange(len(times)) / 72
    )
    seasons = 12 - 11 * np.cos(2 * np.pi * (times.day_of_year.to_numpy() - 20) / 365.25)
    return pd.Series(seasons - 4 * np.cos(2 * np.pi * (times.hour.to_numpy() - 3) / 24) + spells, times)


def true_load(times, temperature, heating=10, cooling=30):
    """Return the load without noise or growth. It is lower on weekends, and on 3 October, a German holiday."""
    is_holiday = (times.month == 10) & (times.day == 3)
    usual = 1000 - 200 * np.cos(2 * np.pi * (times.hour.to_numpy() - 3) / 24)
    usual -= np.where((times.day_of_week >= 5) | is_holiday, HOLIDAY_DROP, 0)
    temperature = np.asarray(temperature)
    return usual + heating * np.maximum(12 - temperature, 0) + cooling * np.maximum(temperature - 18, 0)


def make_table(load_years=4, growth=0.0, seed=1, noise=15, **response):
    """Return `time`, `temperature` from 2008, and `load` for the last years up to 2023, whose level is 1 at the end."""
    import holidays

    temperature = make_temperature()
    times = temperature.index
    load = true_load(times, temperature, **response)
    other_holidays = set(holidays.country_holidays("DE", years=range(2008, 2024)))
    is_other = pd.Index(times.date).isin(other_holidays) & (times.day_of_week < 5) & (times.month != 10)
    load = load - HOLIDAY_DROP * is_other + np.random.default_rng(seed).normal(0, noise, len(times))
    load *= (1 + growth) ** ((times - times[-1]) / pd.Timedelta(days=365.25)).to_numpy()
    load[times.year < 2024 - load_years] = np.nan
    return pd.DataFrame({"time": times, "load": load, "temperature": temperature.to_numpy()})


def make_network(**series):
    """Return a long table of the series, each made by `make_table` from its arguments, with five years of weather."""
    tables = [
        make_table(**{"load_years": 2, "seed": seed} | arguments).assign(series=name)
        for seed, (name, arguments) in enumerate(series.items())
    ]
    return pd.concat(tables).query("time >= '2019-01-01 00:00+01:00'")
