"""The RBF network of Rani et al., and our variant that is anchored on the last observed value."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from pydantic import Field

from forecasting.errors import InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup, Window
from forecasting.models.families.rani.rbfn.network import FITTED_SHARE, Networks
from forecasting.series.clock import Clock
from forecasting.settings import DAY_MINUTES, Duration

_LAG_DAYS = np.array([1, 2, 3, 4, 5, 6, 7, 14, 21])[:, None]
_LEAD_IN_DAYS = 22


class Rbfn(Model):
    """Forecasts a day at a time from the same time on earlier days, and feeds its forecasts back beyond that.

    Attributes
    ----------
    units : int, optional
        By default the paper's: 20 for a window up to 21 days, else 25.
    draws : int
        How many networks are averaged.
    """

    window: Window = Duration("28d")
    units: int | None = Field(None, ge=1, le=500)
    spread: float = Field(3.5, gt=0)
    draws: int = Field(10, ge=1, le=1000)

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
        """The load as the network sees it."""
        return load

    def restore(self, values: np.ndarray, scale: float) -> np.ndarray:
        """The inverse of `transform`."""
        return values

    def rows(
        self, load: np.ndarray, future: np.ndarray | None, starts: np.ndarray, first_slot: int, clock: Clock
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """The inputs of each slot of the days at `starts`, and the level that its target is measured from.

        These are the paper's 14. The moving averages end where the day starts; given the `future`, they are
        centred on the target.
        """
        targets, origins = _day_slots(starts, clock)
        earlier = load[targets - _LAG_DAYS * clock.per_day]
        sums = np.concatenate([[0.0], np.cumsum(load if future is None else future)])
        averages = []
        for span in (clock.per_day, 7 * clock.per_day):
            ends = origins if future is None else np.minimum(targets + (span + 1) // 2, len(future))
            averages.append((sums[ends] - sums[ends - span]) / span)
        inputs = [*_time_of_day(first_slot + targets, clock), *earlier, earlier[:7].mean(0), *averages]
        return np.array(inputs).T, 0.0

    def _units(self) -> int:
        short = isinstance(self.window, Duration) and self.window.minutes <= 21 * DAY_MINUTES
        return self.units or (20 if short else 25)


class AnchoredRbfn(Rbfn):
    """The same network on log load relative to the last value before each day, so that it learns shapes alone.

    The logarithm is an inverse hyperbolic sine, which also takes load that crosses zero.
    """

    lookahead: Literal[False] = False

    def transform(self, load: np.ndarray, scale: float) -> np.ndarray:
        return np.arcsinh(load / scale)

    def restore(self, values: np.ndarray, scale: float) -> np.ndarray:
        return np.sinh(values) * scale

    def rows(
        self, load: np.ndarray, future: np.ndarray | None, starts: np.ndarray, first_slot: int, clock: Clock
    ) -> tuple[np.ndarray, np.ndarray | float]:
        targets, origins = _day_slots(starts, clock)
        lags, level = _LAG_DAYS * clock.per_day, load[origins - 1]
        earlier = load[targets - lags]
        shapes = earlier - load[origins - 1 - lags]
        weekday = clock.weekday(first_slot + targets)
        inputs = [
            *_time_of_day(first_slot + targets, clock),
            *(shapes[0], shapes[:7].mean(0), shapes[6:].mean(0)),
            *(earlier[0] - level, earlier[:7].mean(0) - level),
            *(weekday == day for day in (0, 5, 6)),
        ]
        return np.array(inputs).T, level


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
        return model.restore(load[len(history.load) :][: ahead.steps], self.scale)


def _day_slots(starts: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Each slot of the days at `starts`, and the start of its day."""
    return (starts[:, None] + np.arange(clock.per_day)).ravel(), np.repeat(starts, clock.per_day)


def _time_of_day(slots: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    angle = np.pi * (slots % clock.per_day + 1) / clock.per_day
    return np.sin(angle), np.cos(angle)
