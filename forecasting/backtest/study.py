"""The study file."""

import datetime as dt
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from forecasting.data.fill import FillRule
from forecasting.data.spec import DataSpec
from forecasting.evaluation.intervals import Intervals
from forecasting.evaluation.settings import Published, Tables
from forecasting.models.contract import Refit, Window
from forecasting.production.settings import Nightly
from forecasting.settings import DAY_MINUTES, Duration, Settings


class TestPeriod(Settings):
    """The inclusive target dates. Without them, the last year of the data, as far as the history allows.

    Attributes
    ----------
    share : float, optional
        In place of `start`: the last part of the data, such as 0.25.
    months : tuple of int
        Keep only the origins in these months.
    """

    start: dt.date | None = None
    end: dt.date | None = None
    share: float | None = Field(None, gt=0, lt=1)
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.start and self.share:
            raise ValueError("give either start or share")
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start {self.start} is after end {self.end}. Swap them")
        return self


class Study(Settings):
    """What to forecast, from which data, with which models. See docs/studies.md for every key."""

    format_version: Literal[1] = 1
    name: str = "study"
    about: str = ""
    data: DataSpec = DataSpec()
    fill: FillRule = "week"
    test: TestPeriod = TestPeriod()
    every: Duration | Literal["step"] = Duration("1d")
    at: dt.time = dt.time(0)
    horizon: Duration | Literal["step"] = Duration("1d")
    gap: Duration = Duration("0d")
    window: Window | None = None
    refit: Refit | None = None
    models: tuple[str, ...] = Field(("auto", "d1", "d7"), min_length=1)
    sweeps: bool = True
    model: dict[str, dict[str, Any]] = Field(default_factory=dict)
    intervals: Intervals = Intervals()
    tables: Tables = Tables()
    published: Published | None = None
    nightly: Nightly = Nightly()

    @field_validator("every")
    @classmethod
    def _keeps_the_time_of_day(cls, every: str) -> str:
        if isinstance(every, Duration) and (
            every.months or not every.minutes or (DAY_MINUTES % every.minutes and every.minutes % DAY_MINUTES)
        ):
            raise ValueError("use a span that divides a day, or a whole number of days")
        return every

    @field_validator("horizon")
    @classmethod
    def _is_a_usable_horizon(cls, horizon: str) -> str:
        if isinstance(horizon, Duration) and not 0 < horizon.minutes <= 366 * DAY_MINUTES:
            raise ValueError("use a span from one step to a year")
        return horizon
