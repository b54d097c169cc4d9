"""The weather scenarios as a model, which backtests and nightly runs use like any other.

A slot is one step of the wall clock since 1970, and the origin is the first slot after the history.
"""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup
from forecasting.models.families.scenarios.regression import DailyHistory, LoadModel, fit_regression
from forecasting.models.families.scenarios.sampling import Sampling, count_years
from forecasting.models.families.scenarios.simulation import simulate_paths, take_quantiles
from forecasting.models.inputs import supplied_values
from forecasting.models.traits import Batch, Batching, Prediction, Traits
from forecasting.series.calendar import Calendar

_PROBABILITIES = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99)
_FIT_SECONDS_PER_DAILY_SLOT = 0.008
_SECONDS_PER_VALUE = 2e-8


class WeatherScenarios(Model):
    """A regression on the calendar, the weather and a trend, which is run on the weather of each past year.

    It reads no weather forecast and no recent load, so it suits horizons of weeks or months. Its quantiles are those
    of the simulated paths, and its forecast is their median.

    Attributes
    ----------
    inputs
        The inputs that are weather. By default all are, except flags and forecasts of the load itself. They need only
        be known for the past.
    paths
        The number of paths to simulate.
    """

    inputs: tuple[str, ...] | None = None
    paths: int = Field(300, ge=20, le=5000)

    def needs(self, setup: Setup) -> Needs:
        """Declare the weather. A forecast reads no history, since the fit holds all that it needs."""
        return Needs(
            recent=1,
            inputs=tuple(setup.inputs) if self.inputs is None else setup.require(*self.inputs),
            fit_seconds=_FIT_SECONDS_PER_DAILY_SLOT * setup.clock.per_day,
            forecast_seconds=_SECONDS_PER_VALUE * self.paths * setup.steps,
        )

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        """Fit the regression on the days of `history`."""
        slots_per_day = history.clock.per_day
        days = _list_days(history.slots, slots_per_day)

        def split_into_days(values: np.ndarray) -> np.ndarray:
            table = np.full((len(days), slots_per_day), np.nan)
            table.flat[history.slots - days[0] * slots_per_day] = values
            return table

        regression = fit_regression(
            DailyHistory(
                first_day=int(days[0]),
                load=split_into_days(np.where(history.observed, history.load, np.nan)),
                inputs={name: split_into_days(supplied_values(history, name)) for name in history.inputs},
                calendar=_collect_calendar(days, ahead),
            )
        )
        return FittedScenarios(
            model=regression.model,
            has_weather=bool(regression.input_names),
            path_count=self.paths,
            seed=self.seed,
        )

    def _traits(self) -> Traits:
        """Ask for the load with its lasting changes of level undone, and declare the quantiles."""
        batching = Batching(
            _forecast_batch, max_slots=0, probabilities=_PROBABILITIES, needs_calibration=False
        )
        return Traits(level_adjusted=True, allows_late_inputs=True, batching=batching)


@dataclass(frozen=True, kw_only=True)
class FittedScenarios(Fitted):
    """A fitted regression, ready to be simulated."""

    model: LoadModel
    has_weather: bool
    path_count: int
    seed: int

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        """Return the median of the paths."""
        return self.predict(ahead).values

    def predict(self, ahead: Ahead) -> Prediction:
        """Return the median and the quantiles of the paths."""
        model = self.model
        stop_day = model.last_load_day + 1
        sampling = Sampling(
            stop_day=stop_day,
            weather_years=count_years(stop_day - model.first_weather_day),
            error_years=count_years(stop_day - model.first_error_day),
            has_weather=self.has_weather,
            path_count=self.path_count,
            seed=self.seed,
        )
        slots_per_day = ahead.setup.clock.per_day
        days = _list_days(ahead.slots, slots_per_day)
        paths = simulate_paths(model, sampling, days, _collect_calendar(days, ahead))
        quantiles = take_quantiles(paths.reshape(len(paths), -1), np.array(_PROBABILITIES))
        quantiles = quantiles[:, ahead.slots - days[0] * slots_per_day]
        return Prediction(quantiles[_PROBABILITIES.index(0.5)], quantiles)


def _forecast_batch(batch: Batch) -> list[Prediction]:
    predictions = []
    for fitted, (_, ahead) in zip(batch.fits or (), batch.views, strict=True):
        assert isinstance(fitted, FittedScenarios)
        predictions.append(fitted.predict(ahead))
    return predictions


def _list_days(slots: np.ndarray, slots_per_day: int) -> np.ndarray:
    """Return the days that the consecutive `slots` touch, counted from 1970."""
    return np.arange(slots[0] // slots_per_day, slots[-1] // slots_per_day + 1)


def _collect_calendar(days: np.ndarray, ahead: Ahead) -> Calendar:
    """Return the special days among the consecutive `days`, and on either side of them."""
    days = np.arange(days[0] - 1, days[-1] + 2)
    slots = days * ahead.setup.clock.per_day
    return Calendar(
        holidays=days[ahead.is_holiday(slots)],
        minor_holidays=days[ahead.is_holiday(slots, minor=True)],
        summer_time=days[ahead.is_summer_time(slots)],
    )
