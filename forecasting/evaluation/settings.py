"""The study file's tables `[tables]` and `[published]`."""

import datetime as dt
from typing import Literal, Self

from pydantic import Field, model_validator

from forecasting.settings import Duration, Settings


class Tables(Settings):
    """What the tables hold beyond the usual.

    Attributes
    ----------
    periods : dict
        Named spans of inclusive dates, such as seasons or weeks.
    leads : tuple of duration
        Score the first day, week and so on of the horizon apart.
    headline_lead : duration, optional
        All tables but those by step and by lead score only this first part of the horizon.
    wins : tuple of str
        The models that compete for each day. By default all causal ones under their plain names.
    rank_by : {"pinball"}, optional
        Rank by the mean pinball loss, and not by the forecasts' errors.
    weather : bool
        Also run ``auto`` without weather and with observed weather, to show what it is worth.
    """

    periods: dict[str, tuple[dt.date, dt.date]] = Field(default_factory=dict)
    leads: tuple[Duration, ...] = ()
    headline_lead: Duration | None = None
    wins: tuple[str, ...] = ()
    weather: bool = True
    rank_by: Literal["pinball"] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, (first, last) in self.periods.items():
            if name == "all":
                raise ValueError("the tables call the whole test period 'all'. Give this one another name")
            if first > last:
                raise ValueError(f"the period {name!r} starts on {first}, after its end {last}. Swap them")
        if any(lead is not None and not lead.minutes for lead in (*self.leads, self.headline_lead)):
            raise ValueError("a lead of zero holds no forecast. Give one step or more")
        return self


class Published(Settings):
    """A paper's MAPE by model: over the whole test period, and in years, months or named periods.

    Attributes
    ----------
    periods : dict
        By year (``2007``), month (``2025-01``), named period or lead (``7d``), the MAPE of each model.
    """

    source: str
    note: str = ""
    mape: dict[str, float] = Field(default_factory=dict)
    periods: dict[str, dict[str, float]] = Field(default_factory=dict)
