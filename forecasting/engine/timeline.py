"""A study's origins on one series' clock."""

from dataclasses import dataclass
from datetime import date
from functools import cache
from typing import Self

import numpy as np
import pandas as pd

from forecasting.blending.ledger import Ledger
from forecasting.errors import InputError
from forecasting.series.clock import Clock
from forecasting.settings import Duration
from forecasting.study.schema import Study


@dataclass(frozen=True)
class Timeline:
    """Spans in slots. An origin is the slot of the first target; the data ends `gap` slots before it."""

    clock: Clock
    every: int
    at: int
    horizon: int
    gap: int

    @classmethod
    def of(cls, study: Study, clock: Clock) -> Self:
        """The study's durations on this clock."""
        spans = {"every": study.every, "at": f"{study.at.hour * 60 + study.at.minute}min"}
        steps = {}
        for key, span in (spans | {"horizon": study.horizon, "gap": study.gap}).items():
            try:
                steps[key] = 1 if span == "step" else clock.steps(span)
            except InputError as error:
                raise InputError(f"study {study.name!r}, {key}: {error}") from None
        return cls(clock, **steps)

    def floor(self, slot: int) -> int:
        """The last origin at or before `slot`."""
        return int(self.clock.floor(slot - self.at, self._span(self.every))) + self.at

    def ceil(self, slot: int) -> int:
        """The first origin at or after `slot`."""
        return self.floor(slot + self.every - 1)

    def origin_at(self, instant: pd.Timestamp) -> int:
        """The slot of `instant`, or the origin that falls on it because the clocks skipped its own time."""
        slot = self.clock.slot(instant)
        return self.floor(slot) if self.clock.instants(self.floor(slot))[0] == instant else slot

    def after(self, day: date) -> int:
        """The first slot after `day`."""
        return self.clock.slot(day) + self.clock.per_day

    @property
    def row(self) -> int:
        """Slots from one row of the ledger to the next."""
        return max(self.every, self.clock.per_day)

    @property
    def ledger(self) -> Ledger:
        """How forecasts are laid out for learning from past errors."""
        last_target = self.row - self.every + self.horizon + self.gap
        return Ledger(self.row * self.clock.step_minutes, -(-last_target // self.row))

    def whole_rows(self, first: int, last: int) -> np.ndarray:
        """The origins of every row of the ledger from the one that holds `first` to the one that holds `last`."""
        start, end = self.clock.floor(np.array([first, last]) - self.at, self._span(self.row)) + self.at
        return np.arange(start, end + self.row, self.every)

    def _span(self, slots: int) -> Duration:
        return _minutes(slots * self.clock.step_minutes)


@cache
def _minutes(count: int) -> Duration:
    return Duration(f"{count}min")
