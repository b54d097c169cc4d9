"""The benchmarks: the same time a day or a week earlier, and a forecast that the data already holds."""

from dataclasses import dataclass

import numpy as np

from forecasting.errors import InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup, Window
from forecasting.settings import Duration


class SeasonalNaive(Model):
    """Repeats the last `window` of the history."""

    window: Window = Duration("1d")

    def needs(self, setup: Setup) -> Needs:
        if not isinstance(self.window, Duration) or self.window.months:
            raise InputError("its window is the season that it repeats. Give it in days or hours.")
        return Needs(fits=0, fit_seconds=0, forecast_seconds=3e-5)

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        return RepeatSeason()


@dataclass(frozen=True, kw_only=True)
class RepeatSeason(Fitted):
    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        return history.load[np.arange(ahead.steps) % len(history.load)]


class GivenForecast(Model):
    """Scores the input named `input`, such as an operator's own forecast, as a model."""

    input: str
    window: Window = Duration("1d")

    def needs(self, setup: Setup) -> Needs:
        return Needs(
            inputs=setup.require(self.input, ahead=True), fits=0, fit_seconds=0, forecast_seconds=3e-5
        )

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        return CopyInput(name=self.input)


@dataclass(frozen=True, kw_only=True)
class CopyInput(Fitted):
    name: str

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        return np.where(ahead.supplied[self.name], ahead.inputs[self.name], np.nan)
