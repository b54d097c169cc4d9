"""Which forecasts share a regression.

The windows of successive fits overlap but share no sums, since each has its own scale, normal load and robust weights.
"""

import math

import numpy as np

from forecasting.models.contract import Setup
from forecasting.models.families.auto.frame import FIRST_ROW_DAYS, Frame

_ENOUGH_ROWS = 600
_FILLED_ANCHOR_WEIGHT = 0.5


class Groups:
    """Origins in one hour of the day share, and so do leads in one hour, but for those of the first.

    From the third day on, the same hour of several days shares too. So the cost hardly grows with a finer
    step or a longer horizon. A group's number is ``lead group * hours + hour``.

    Attributes
    ----------
    hours : int
        The hours of the day that have origins.
    """

    def __init__(self, setup: Setup, origin: int) -> None:
        per_day, self._gap = setup.clock.per_day, setup.gap
        self._hour, spacing = max(1, per_day // 24), math.gcd(setup.every, per_day)
        self._phases = np.arange(origin % spacing, per_day, spacing)
        self._hour_of = np.unique(self._phases // self._hour, return_inverse=True)[1]
        leads = np.arange(setup.gap, setup.steps)
        day, within = np.divmod(leads, per_day)
        shared = np.frexp(day)[1] * per_day + within // self._hour * self._hour
        self._lead_of = np.unique(np.where(leads < self._hour, leads, shared), return_inverse=True)[1]
        self.hours = int(self._hour_of[-1]) + 1
        self.count = self.hours * (int(self._lead_of.max()) + 1)

    def of(self, phase: int, leads: np.ndarray) -> np.ndarray:
        """The group of each lead from an origin at this slot of the day."""
        hour = self._hour_of[self._phases.searchsorted(phase)]
        return self._lead_of[np.maximum(leads - self._gap, 0)] * self.hours + hour

    def sample(self, groups: np.ndarray, frame: Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Origins, targets and weights by group and row. Each day gives a group one of its members, or a few."""
        first = frame.first + FIRST_ROW_DAYS * frame.per_day
        days = np.arange(first // frame.per_day, frame.origin // frame.per_day + 1)
        members = np.bincount(self._lead_of).max() * np.bincount(self._hour_of).max()
        repeats = int(np.clip(_ENOUGH_ROWS // len(days), 1, members))
        rows = len(days) * repeats
        origins, targets = np.empty((2, len(groups), rows), dtype=np.int64)
        for k, group in enumerate(groups):
            leads = self._gap + np.flatnonzero(self._lead_of == group // self.hours)
            phases = self._phases[self._hour_of == group % self.hours]
            count = len(leads) * len(phases)
            member = np.random.default_rng(group).integers(count, size=rows) if count > 1 else 0
            origins[k] = np.repeat(days, repeats) * frame.per_day + phases[member % len(phases)]
            targets[k] = origins[k] + leads[member // len(phases)]
        inside = (origins >= first) & (targets < frame.origin)
        origins = np.where((origins >= first) & (origins < frame.origin), origins, first)
        targets = np.where(inside, targets, origins)
        anchored = np.where(frame.observed[origins - 1], 1, _FILLED_ANCHOR_WEIGHT)
        return origins, targets, (inside & frame.observed[targets]) * anchored / repeats
