"""The RBF network of Rani et al., and our variant that is anchored on the last observed value."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from forecasting.data.clock import Clock
from forecasting.errors import InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup, Window
from forecasting.models.rbfn.network import FITTED_SHARE, Networks
from forecasting.settings import DAY_MINUTES, Duration

_LAG_DAYS = np.array([1, 2, 3, 4, 5, 6, 7, 14, 21])
_LEAD_IN_DAYS = 22


class Rbfn(Model):
    """Forecasts a day at a time from the same time on earlier days, and feeds its forecasts back beyond that.

    Attributes
    ----------
    units : int, optional
        By default the paper's: 20 for a window up to 21 days, else 25.
    draws : int
        How many networks are averaged.
    anchored : bool
        Work on log load relative to the last value before each day, so that the network learns shapes alone.
    """

    window: Window = Duration("28d")
    units: int | None = Field(None, ge=1, le=500)
    spread: float = Field(3.5, gt=0)
    draws: int = Field(10, ge=1, le=1000)
    anchored: bool = False

    def needs(self, setup: Setup) -> Needs:
        per_day, units = setup.clock.per_day, self._units()
        days = self.window.minutes // DAY_MINUTES if isinstance(self.window, Duration) else 730
        if int(FITTED_SHARE * days * per_day) <= units:
            raise InputError(
                f"{days} days hold too few rows for {units} units. Lengthen its window, or set units."
            )
        lead_in = _LEAD_IN_DAYS * per_day
        seconds = 5e-4 + 1.2e-8 * self.draws * days * per_day * units
        return Needs(
            lead_in, lead_in, peek=5 * per_day, fits=self.draws, fit_seconds=seconds, forecast_seconds=3e-4
        )

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        clock = history.clock
        days = max(0, len(history.load) // clock.per_day - _LEAD_IN_DAYS)
        starts = len(history.load) - clock.per_day * np.arange(days, 0, -1)
        scale = 0.2 * float(np.abs(history.load).mean()) or 1.0
        load = self.transform(history.load, scale)
        future = self.transform(ahead.look_ahead().load, scale) if self.lookahead else None
        inputs, level = self.rows(load, future, starts, history.start, clock)
        first = len(load) - days * clock.per_day
        kept = history.observed[first:]
        target = (load[first:] - level)[kept]
        networks = Networks.train(
            inputs[kept], target, self._units(), self.spread, self.draws, history.rng(self.seed)
        )
        return FittedRbfn(settings=self, networks=networks, scale=scale)

    def transform(self, load: np.ndarray, scale: float) -> np.ndarray:
        """The anchored logarithm is an inverse hyperbolic sine, which also takes load that crosses zero."""
        return np.arcsinh(load / scale) if self.anchored else load

    def rows(
        self, load: np.ndarray, future: np.ndarray | None, starts: np.ndarray, first_slot: int, clock: Clock
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 14 inputs of each slot of the days at `starts`, and the level that its target is measured from.

        The moving averages end where the day starts. Given the `future`, they are centred on the target.
        """
        per_day = clock.per_day
        targets = (starts[:, None] + np.arange(per_day)).ravel()
        origins = np.repeat(starts, per_day)
        lags = _LAG_DAYS[:, None] * per_day
        inputs = np.empty((14, len(targets)))
        angle = np.pi * ((first_slot + targets) % per_day + 1) / per_day
        inputs[0], inputs[1] = np.sin(angle), np.cos(angle)
        inputs[2:11] = load[targets - lags]
        sums = np.concatenate([[0.0], np.cumsum(load if future is None else future)])
        for row, span in ((12, per_day), (13, 7 * per_day)):
            ends = origins if future is None else np.minimum(targets + (span + 1) // 2, len(future))
            inputs[row] = (sums[ends] - sums[ends - span]) / span
        level = load[origins - 1] if self.anchored else np.zeros(len(targets))
        if self.anchored:
            inputs[2:11] -= load[origins - 1 - lags]
            inputs[12:] -= level
        inputs[11] = inputs[2:9].mean(0)
        return inputs.T, level

    def _units(self) -> int:
        short = isinstance(self.window, Duration) and self.window.minutes <= 21 * DAY_MINUTES
        return self.units or (20 if short else 25)


@dataclass(frozen=True, kw_only=True)
class FittedRbfn(Fitted):
    settings: Rbfn
    networks: Networks
    scale: float

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        model = self.settings
        load = model.transform(history.load, self.scale)
        future = model.transform(ahead.look_ahead().load, self.scale) if model.lookahead else None
        while len(load) < len(history.load) + ahead.steps:
            inputs, level = model.rows(load, future, np.array([len(load)]), history.start, history.clock)
            load = np.concatenate([load, level + self.networks.predict(inputs)])
        forecast = load[len(history.load) :][: ahead.steps]
        return np.sinh(forecast) * self.scale if model.anchored else forecast
