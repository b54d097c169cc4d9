"""The forecasts of one series beside what happened: the input of every table."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from forecasting.settings import DAY_MINUTES, Duration

# What the last check did: it replaced a forecast, left a member out of it, or only noted a model that it doesn't guard.
SAFE_FORECAST, MEMBER_LEFT_OUT, FAR_OUT = "safe_forecast", "member_left_out", "far_out"


@dataclass(frozen=True)
class Label:
    """A forecast's name, and the value that it has for each setting that is swept."""

    name: str
    swept: dict[str, str] = field(default_factory=dict)

    @property
    def plain(self) -> str:
        """The name without a sweep's tag."""
        return self.name.partition("@")[0]

    @property
    def headline(self) -> bool:
        """Whether this is a model under its plain name."""
        return "@" not in self.name

    @property
    def lookahead(self) -> bool:
        """Whether this is a twin that sees past its origin."""
        return self.plain.endswith("-lookahead")


@dataclass(frozen=True)
class Scored:
    """Forecasts of one series in real time, so with 23 or 25 hours on the days of a clock change.

    Attributes
    ----------
    rows : pandas.DataFrame
        ``origin``, ``time``, ``step`` and the ``reading``. The ``actual`` is the same, unless that is suspect.
    forecasts : pandas.DataFrame
        A column per model, aligned with `rows`; NaN where a fit failed.
    bounds : dict of str to pandas.DataFrame
        By model, the columns ``lo_80``, ``hi_80`` and so on.
    naive_error : float
        The scale of MASE: the mean absolute change from one day to the next before the test period.
    failures : list of dict
        ``model``, ``origin``, ``reason`` and ``lost``, which says whether a forecast is missing for it.
    short_handed : dict of str to int
        By combination, the origins at which it went on without some member.
    details : dict
        The rows that fitted models gave for extra tables.
    checks : dict of str to pandas.DataFrame
        The screen's ``suspects`` and ``lasting_changes``, and the ``fallbacks`` by ``model``, ``origin`` and ``kind``.
    """

    series: str
    step_minutes: int
    rows: pd.DataFrame
    forecasts: pd.DataFrame
    bounds: dict[str, pd.DataFrame]
    naive_error: float
    failures: list[dict[str, Any]] = field(default_factory=list)
    short_handed: dict[str, int] = field(default_factory=dict)
    details: dict[str, list[dict[str, Any]]] = field(default_factory=dict)
    checks: dict[str, pd.DataFrame] = field(default_factory=dict)

    @cached_property
    def wall(self) -> np.ndarray:
        """Each row's target on the wall clock."""
        return self.rows.time.dt.tz_localize(None).to_numpy()

    @cached_property
    def ticks(self) -> np.ndarray:
        """Each row's target as a count of steps in real time."""
        minutes = self.rows.time.dt.tz_convert(None).to_numpy().astype("datetime64[m]")
        return minutes.astype(np.int64) // self.step_minutes

    def within(self, lead: Duration | None) -> Self:
        """The rows in the first `lead` of the horizon, or all of them."""
        if lead is None:
            return self
        keep = within_lead(self.rows, lead, self.step_minutes)
        bounds = {name: frame[keep] for name, frame in self.bounds.items()}
        return replace(self, rows=self.rows[keep], forecasts=self.forecasts[keep], bounds=bounds)

    def with_suspects(self) -> Self:
        """The same, as if every reading were trusted."""
        return replace(self, rows=self.rows.assign(actual=self.rows.reading))

    def long(self, model: str, bound_columns: list[str]) -> pd.DataFrame:
        """One model's rows, in the columns of a run's `forecasts/`."""
        frame = self.rows[["origin", "time", "step"]].assign(
            forecast=self.forecasts[model], actual=self.rows.actual
        )
        frame.insert(0, "model", model)
        frame.insert(0, "series", self.series)
        bounds = self.bounds.get(model, {})
        return frame.assign(**{column: bounds.get(column, float("nan")) for column in bound_columns})


def within_lead(rows: pd.DataFrame, lead: Duration, step_minutes: int) -> np.ndarray:
    """Which rows start within `lead` of their origin. Days count on the wall clock, and hours in real time."""
    if lead.minutes < DAY_MINUTES:
        return (rows.step.to_numpy() - 1) * step_minutes < lead.minutes
    elapsed = rows.time.dt.tz_localize(None) - rows.origin.dt.tz_localize(None)
    return elapsed.to_numpy() < np.timedelta64(lead.minutes, "m")
