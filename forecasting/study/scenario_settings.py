"""The table ``[scenarios]`` of a study file. The docstring of its class is a part of `docs/keys.md`."""

from typing import Annotated

from pydantic import AfterValidator, Field

from forecasting.settings import Names, Settings

DEFAULT_FETCHED_YEARS = 20
_MAX_RATE = 0.5


def _check_rates(growth: float | dict[str, float]) -> float | dict[str, float]:
    for rate in growth.values() if isinstance(growth, dict) else [growth]:
        if not abs(rate) <= _MAX_RATE:
            raise ValueError(
                f"{rate:g} is no yearly rate from -{_MAX_RATE} to {_MAX_RATE}. Give a share, such as 0.02 for 2% a year"
            )
    return growth


class ScenarioSettings(Settings):
    """These keys say what `rollcast scenarios` assumes. They change no backtest and no nightly forecast.

    Attributes
    ----------
    growth
        The yearly growth of the load from the end of the data on, such as `0.02` for 2%, or a rate for each of some
        series, such as `{ north = 0.03 }`. A parent's rate holds for the series below it that have none. By default
        the growth of each series comes from its history, and fades over the years.
    weather_years
        How many of the last years of weather to use. By default all that the inputs have are used, and 20 are fetched
        for `[data.weather]`.
    inputs
        The inputs that are weather. By default all are, except flags and forecasts of the load itself. An empty list
        runs the load on its own past years.
    paths
        The number of futures to simulate.
    """

    growth: Annotated[float | dict[str, float], AfterValidator(_check_rates)] | None = None
    weather_years: int | None = Field(None, ge=1, le=85)
    inputs: Names | None = None
    paths: int = Field(400, ge=20, le=5000)
