"""The RBF network of Rani et al., and our variant that is anchored on the last observed value."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, Literal

import numpy as np
from pydantic import Field

from forecasting.errors import InputError
from forecasting.models.contract import (
    Ahead,
    Batch,
    Batching,
    Fitted,
    History,
    Model,
    Needs,
    Prediction,
    Setup,
    Traits,
    View,
    Window,
    forecast_one_by_one,
)
from forecasting.models.families.rani.rbfn.network import FITTED_SHARE, Networks
from forecasting.series.clock import Clock
from forecasting.settings import DAY_MINUTES, Duration

_LAG_DAYS = np.array([1, 2, 3, 4, 5, 6, 7, 14, 21])[:, None]
_LEAD_IN_DAYS = 22


class Rbfn(Model):
    """Forecasts a day at a time from the same time on earlier days, and feeds its forecasts back beyond that.

    Attributes
    ----------
    units
        The number of hidden units. By default it is the paper's: 20 for a window up to 21 days, else 25.
    spread
        The width of the Gaussian units, in scaled inputs.
    draws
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
        seconds = 2e-4 + 5e-9 * self.draws * days * per_day * units
        return Needs(
            lead_in, lead_in, peek=5 * per_day, fits=self.draws, fit_seconds=seconds, forecast_seconds=1e-4
        )

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        return self._fits([(history, ahead)])[0]

    def _traits(self) -> Traits:
        return Traits(batching=Batching(self._forecast_batch, can_fit=True))

    def _forecast_batch(self, batch: Batch) -> list[Prediction]:
        if batch.fits is not None:
            return forecast_one_by_one(batch)
        predictions: list[Prediction] = []
        for _, group in groupby(batch.views, self._future_length):
            views = list(group)
            predictions += map(Prediction, self.forecasts(self._fits(views), views))
        return predictions

    def _future_length(self, view: View) -> int:
        """Near the end of the data a twin sees less of the future, so those views can't be stacked with others."""
        return len(view[1].look_ahead().load) if self.lookahead else 0

    def forecasts(self, fits: Sequence["FittedRbfn"], views: Sequence[View]) -> np.ndarray:
        """Of each fit from its view."""
        clock, steps, scales = views[0][0].clock, views[0][1].steps, np.array([[fit.scale] for fit in fits])
        early = max(0, len(views[0][0].load) - _LEAD_IN_DAYS * clock.per_day)
        load, future, first_slots = self._arrays(views, scales, early)
        known = load.shape[1]
        while load.shape[1] < known + steps:
            inputs, level = self.rows(load, future, np.array(load.shape[1:]), first_slots, clock)
            outputs = np.array([fit.networks.predict(own) for fit, own in zip(fits, inputs, strict=True)])
            load = np.hstack([load, level + outputs])
        return self.restore(load[:, known : known + steps], scales)

    def _fits(self, views: Sequence[View]) -> list["FittedRbfn"]:
        clock, count = views[0][0].clock, len(views[0][0].load)
        days = max(0, count // clock.per_day - _LEAD_IN_DAYS)
        starts, first = count - clock.per_day * np.arange(days, 0, -1), count - days * clock.per_day
        scales = [0.2 * float(np.abs(history.load).mean()) or 1.0 for history, _ in views]
        load, future, first_slots = self._arrays(views, np.array(scales)[:, None], 0)
        inputs, level = self.rows(load, future, starts, first_slots, clock)
        fits, size = [], (self._units(), self.spread, self.draws)
        for (history, _), x, y, scale in zip(views, inputs, load[:, first:] - level, scales, strict=True):
            kept = slice(None) if history.observed[first:].all() else history.observed[first:]
            networks = Networks.train(x[kept], y[kept], *size, history.rng(self.seed))
            fits.append(FittedRbfn(settings=self, networks=networks, scale=scale))
        return fits

    def _arrays(
        self, views: Sequence[View], scales: np.ndarray, early: int
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """By view, the load and a twin's future without their `early` values, and the slot that these start at."""
        load, future = self.transform(np.array([history.load[early:] for history, _ in views]), scales), None
        if self.lookahead:
            future = self.transform(np.array([ahead.look_ahead().load[early:] for _, ahead in views]), scales)
        return load, future, np.array([[history.start + early] for history, _ in views])

    def transform(self, load: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The load as the network sees it."""
        return load

    def restore(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The inverse of `transform`."""
        return values

    def rows(
        self,
        load: np.ndarray,
        future: np.ndarray | None,
        starts: np.ndarray,
        first_slots: np.ndarray,
        clock: Clock,
    ) -> tuple[np.ndarray, np.ndarray | float]:
        """By view, the inputs of each slot of the days at `starts`, and the level that its target is measured from.

        These are the paper's 14. The moving averages end where the day starts; given the `future`, they are
        centred on the target.
        """
        targets, origins = _day_slots(starts, clock)
        earlier = load.take(targets - _LAG_DAYS * clock.per_day, 1).swapaxes(0, 1)
        sums = np.hstack([np.zeros((len(load), 1)), np.cumsum(load if future is None else future, 1)])
        averages = []
        for span in (clock.per_day, 7 * clock.per_day):
            ends = origins if future is None else np.minimum(targets + (span + 1) // 2, future.shape[1])
            averages.append((sums.take(ends, 1) - sums.take(ends - span, 1)) / span)
        return _by_row(
            [*_time_of_day(first_slots[0] + targets, clock), *earlier, sum(earlier[:7]) / 7, *averages]
        ), 0.0

    def _units(self) -> int:
        short = isinstance(self.window, Duration) and self.window.minutes <= 21 * DAY_MINUTES
        return self.units or (20 if short else 25)


class AnchoredRbfn(Rbfn):
    """The same network on log load relative to the last value before each day, so that it learns shapes alone.

    The logarithm is an inverse hyperbolic sine, which also takes load that crosses zero.
    """

    lookahead: Literal[False] = False

    def transform(self, load: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.arcsinh(load / scale)

    def restore(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.sinh(values) * scale

    def rows(
        self,
        load: np.ndarray,
        future: np.ndarray | None,
        starts: np.ndarray,
        first_slots: np.ndarray,
        clock: Clock,
    ) -> tuple[np.ndarray, np.ndarray | float]:
        targets, origins = _day_slots(starts, clock)
        lags, level = _LAG_DAYS * clock.per_day, load.take(origins - 1, 1)
        earlier, before = (load.take(slots - lags, 1).swapaxes(0, 1) for slots in (targets, origins - 1))
        shapes, weekday = earlier - before, clock.weekday(first_slots + targets)
        inputs = [
            *_time_of_day(first_slots[0] + targets, clock),
            *(shapes[0], sum(shapes[:7]) / 7, sum(shapes[6:]) / 3),
            *(earlier[0] - level, sum(earlier[:7]) / 7 - level),
            *(weekday == day for day in (0, 5, 6)),
        ]
        return _by_row(inputs), level


@dataclass(frozen=True, kw_only=True)
class FittedRbfn(Fitted):
    settings: Rbfn
    networks: Networks
    scale: float

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        return np.asarray(self.settings.forecasts([self], [(history, ahead)])[0])


def _by_row(inputs: list[Any]) -> np.ndarray:
    """By view, row and input."""
    return np.stack(np.broadcast_arrays(*inputs), 1).swapaxes(1, 2)


def _day_slots(starts: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """Each slot of the days at `starts`, and the start of its day."""
    return (starts[:, None] + np.arange(clock.per_day)).ravel(), np.repeat(starts, clock.per_day)


def _time_of_day(slots: np.ndarray, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    angles, times = np.pi * np.arange(1, clock.per_day + 1) / clock.per_day, slots % clock.per_day
    return np.sin(angles)[times], np.cos(angles)[times]
