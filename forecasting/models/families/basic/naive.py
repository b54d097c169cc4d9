"""Benchmark models: the load of a day or a week earlier, and a forecast that the data already holds.

As for any model, `needs` declares the data to read, and `fit` returns the object that forecasts. Its `history` is the
last `window` of load, unless `needs` asks for another number of `recent` slots (steps of the wall clock). `ahead` holds
the slots to forecast, and the *inputs* (other columns of the data) that are known for them. The seconds in `needs`
are rough CPU times for sizing tasks, and ``fits=0`` says that the model has no parameters to estimate.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup, Window
from forecasting.models.traits import Batch, Batching, Prediction, Traits
from forecasting.series.seasonal_naive import seasonal_naive
from forecasting.settings import DAY_MINUTES, Duration


class SeasonalNaive(Model):
    """The seasonal naive forecast, which repeats the last season of the history. Its `window` is that season."""

    window: Window = Duration("1d")

    def needs(self, setup: Setup) -> Needs:
        """Declare the cost, and refuse a window without a fixed length: an expanding one, or one in months."""
        if not isinstance(self.window, Duration) or self.window.months:
            raise InputError(
                f"its window is the season that it repeats, so it can't be '{self.window}'. Give it in days or hours."
            )
        return Needs(fits=0, fit_seconds=0, forecast_seconds=3e-5)

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        return RepeatSeason()

    def _traits(self) -> Traits:
        """Ask the engine, which runs the models, to get many forecasts at a time from `_forecast_batch`.

        With `can_fit`, it does not call `fit` for each, which would cost more than the forecasts do.
        """
        return Traits(is_benchmark=True, batching=Batching(self._forecast_batch, can_fit=True))

    def _forecast_batch(self, batch: Batch) -> list[Prediction]:
        """Forecast from each of `batch.views`, which are the history and the horizon of each forecast."""
        fitted = RepeatSeason()
        return [Prediction(fitted.forecast(history, ahead)) for history, ahead in batch.views]


@dataclass(frozen=True, kw_only=True)
class RepeatSeason(Fitted):
    """The fitted form of `SeasonalNaive`. It has no parameters, since the history that it gets is one season long."""

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        season = len(history.load)
        return seasonal_naive(history.load, cutoff=season, leads=np.arange(ahead.steps), season=season)


class GivenForecast(Model):
    """Scores a column of the data, such as an operator's own forecast, as a model.

    Attributes
    ----------
    input
        The name of the input that holds the forecast. That input must be known ahead.
    correct
        Removes the forecast's recent bias. Each value is multiplied by the median ratio of load to forecast at its time
        of day, over this span before the cutoff, such as `"28d"`. By default the forecast is scored as it is.
    """

    input: str
    window: Window = Duration("1d")
    correct: Duration | None = None

    def needs(self, setup: Setup) -> Needs:
        """Declare the input, and the whole days of history that the correction reads.

        Raises `InputError` if the input is not declared as known ahead, or if `correct` is under a day.
        """
        recent_slots = None
        if self.correct:
            if self.correct.minutes < DAY_MINUTES:
                raise InputError(
                    "it corrects each time of day separately, so correct must be at least a day. "
                    "Set it to several days, such as '28d'."
                )
            whole_days = self.correct.minutes // DAY_MINUTES
            recent_slots = whole_days * setup.clock.per_day
        return Needs(
            inputs=setup.require(self.input, ahead=True),
            recent=recent_slots,
            fits=0,
            fit_seconds=0,
            forecast_seconds=5e-4 if self.correct else 3e-5,
        )

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        return CopyInput(name=self.input, is_corrected=bool(self.correct))

    def _traits(self) -> Traits:
        """Ask the engine, which runs the models, not to correct this forecast if a study asks for means."""
        return Traits(is_benchmark=True)


@dataclass(frozen=True, kw_only=True)
class CopyInput(Fitted):
    """The fitted form of `GivenForecast`. It forecasts the input `name`, and NaN where that has no value.

    With `is_corrected`, the input's recent bias at each time of day is removed.
    """

    name: str
    is_corrected: bool = False

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        # Where `supplied` is False, the engine has filled the input, and its own filling should not be scored.
        forecast = np.where(ahead.supplied[self.name], ahead.inputs[self.name], np.nan)
        if not self.is_corrected:
            return forecast
        times_of_day = ahead.slots % history.clock.per_day
        return forecast * self._bias_ratios(history)[times_of_day]

    def _bias_ratios(self, history: History) -> np.ndarray:
        """Return the median ratio of load to forecast for each time of day, or 1 where the history has none."""
        slots_per_day = history.clock.per_day
        # These are the values that earlier forecasts were given, without later revisions.
        past_forecasts = history.as_forecast(self.name)
        # A ratio needs a load that was `observed` rather than filled in, and a forecast of the same sign. That test
        # also drops zeros and NaN.
        has_same_sign = history.load * past_forecasts > 0
        positions = np.flatnonzero(history.observed & has_same_sign)

        ratios = pd.Series(history.load[positions] / past_forecasts[positions])
        medians = ratios.groupby((history.start + positions) % slots_per_day).median()
        return medians.reindex(range(slots_per_day), fill_value=1.0).to_numpy()
