"""The forecasts of one series beside what happened: the input of every table."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd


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
        ``origin``, ``time``, ``step`` and ``actual``, which is NaN where nothing was observed.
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

    def long(self, model: str, bound_columns: list[str]) -> pd.DataFrame:
        """One model's rows, in the columns of a run's `forecasts/`."""
        frame = self.rows[["origin", "time", "step"]].assign(
            forecast=self.forecasts[model], actual=self.rows.actual
        )
        frame.insert(0, "model", model)
        frame.insert(0, "series", self.series)
        bounds = self.bounds.get(model, {})
        return frame.assign(**{column: bounds.get(column, float("nan")) for column in bound_columns})
