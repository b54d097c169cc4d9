"""Defines and validates the keys of a study file. The docstrings of these classes are the text of `docs/keys.md`.

A study file is the TOML file that configures a run, and each class here is one of its tables. A key that holds a
further table, such as `data`, is described by that table's class. The docstrings use these terms:

- The origin is the time at which a forecast starts. The cutoff, `gap` earlier, is where its data ends.
- A backtest forecasts past origins and scores them. A nightly run publishes a live forecast, at any time of day.
- A sweep runs a model again with other values of a setting, and each such run is a variant.
- `auto` is the default model. `d1` repeats yesterday's load, and `d7` that of a week ago.
- A series is one load, such as a meter's, and a fleet is all the series of a study.
- An interval is one time step of the data, but "intervals" on their own are prediction intervals.
"""

import datetime as dt
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from forecasting.database.table_writer import check_table_name
from forecasting.database.url import resolve_database_file
from forecasting.evaluation.settings import PublishedFigures, TableSettings
from forecasting.events.settings import EventSettings
from forecasting.events.table import read_events
from forecasting.files import is_database, redact
from forecasting.fleet.network import NetworkOptions
from forecasting.fleet.skipped import FleetRules
from forecasting.intervals.settings import Intervals
from forecasting.models.contract import Refit, Window
from forecasting.network.files import NetworkTables
from forecasting.network.settings import HierarchySettings, RatingSettings
from forecasting.reading.spec import DataSpec, resolve_path
from forecasting.series.day_types import WEEKDAYS
from forecasting.series.fill import FillRule
from forecasting.settings import (
    DAY_MINUTES,
    LONGEST_MONTH_DAYS,
    Duration,
    Settings,
    TimeLimit,
    at_most_years,
    check_depth,
    map_strings,
)
from forecasting.study.scenario_settings import ScenarioSettings

_WEEK_DAYS = 7
_SHORTEST_MONTH_DAYS = 28
_SHORTEST_WEEKDAY_NAME = 3
"""A weekday may be shortened to this many letters, as in ``wed``."""
_MAX_OFFSET_YEARS = 10
"""The longest `gap`, `every` or `nightly.lag`. A longer one is most likely a mistyped unit."""
_WITHHELD = "withheld"
"""The name of a file in the copy of a study that workers get."""


class TestPeriod(Settings):
    """These keys choose the dates that a backtest forecasts. The default is at most the last year of the data.

    Attributes
    ----------
    start
        The first date to forecast.
    end
        The last date to forecast.
    share
        Test on this share of the data, counted back from its end, such as 0.25. Use it in place of `start`.
    months
        Keep only the origins in these months of the year, such as `[6, 7]`.
    """

    start: dt.date | None = None
    end: dt.date | None = None
    share: float | None = Field(None, gt=0, lt=1)
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = ()

    @model_validator(mode="after")
    def _check_dates(self) -> Self:
        if self.start and self.share:
            raise ValueError("give either start or share, since each sets where the test period begins")
        if self.start and self.end and self.start > self.end:
            raise ValueError(f"start {self.start} is after end {self.end}. Swap them")
        return self


class Database(Settings):
    """These keys name a database that gets a copy of every published forecast.

    Attributes
    ----------
    url
        The database's URL, as SQLAlchemy writes it. Write a password as `${NAME}` to take it from the environment.
    table
        The name of the table of forecasts, or `schema.name`. The names of the other tables start with it.
    """

    url: str
    table: Annotated[str, AfterValidator(check_table_name)] = "forecasts"

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        if not is_database(url):
            raise ValueError(
                "write it like 'postgresql://user:${PASSWORD}@host/name' or 'sqlite:///forecasts.db'"
            )
        return url


class Nightly(Settings):
    """These keys say when live forecasts are published, and when their errors raise an alert.

    Attributes
    ----------
    max_age
        If the data of every series ends more than this long before the cutoff, the run fails and publishes nothing.
        Otherwise the missing readings are filled by the `fill` rule, and the forecast carries a note. A series that is
        later than this is listed as late, but is still forecast until it passes `fleet.max_late`. The limit does not
        apply when rollcast chooses the origin from the end of the data.
    lag
        How long after a cutoff the readings up to that cutoff arrive. A forecast is not due until they have.
    schedule
        When `serve` and `deploy` run the forecast, as a cron line in the data's time zone. `--schedule` overrides it.
        By default a run starts 30 minutes after each forecast is due. If origins are under two hours apart, it
        starts a quarter of their spacing after.
    grace
        How long after its scheduled time a forecast counts as missing. The default is one hour, or half the time
        between origins if that is less.
    window
        How far back the rolling error of the published forecasts looks.
    max_mape
        Raise an alert when a model's rolling mean absolute percentage error is above this many percent. If it is not
        set, a model's error is compared with its own earlier error and with that of `d7`.
    max_tracking_signal
        Raise an alert when forecasts keep running too high or too low, so that the absolute tracking signal is above
        this. The tracking signal is the sum of the daily errors divided by their mean absolute size. Chance alone
        rarely reaches the default, which is about three standard deviations.
    """

    max_age: TimeLimit = Duration("6h")
    lag: Annotated[Duration, at_most_years(_MAX_OFFSET_YEARS)] = Duration("0d")
    schedule: str | None = None
    grace: TimeLimit | None = None
    window: Duration = Duration("28d")
    max_mape: float | None = Field(None, gt=0)
    max_tracking_signal: float = Field(20.0, gt=0)
    database: Database | None = None

    @field_validator("window")
    @classmethod
    def _check_window(cls, window: Duration) -> Duration:
        if not DAY_MINUTES <= window.minutes <= Duration("1y").minutes:
            raise ValueError(f"use a span from a day to a year, not {window}")
        return window


def _parse_origin_days(value: Any) -> tuple[int | str, ...]:
    """Convert the key `on`, which is one day or a list of days, to a tuple without repeats."""
    days = value if isinstance(value, list | tuple) else [value]
    return tuple(dict.fromkeys(map(_parse_origin_day, days)))


def _parse_origin_day(day: Any) -> int | str:
    """Return the full name of a weekday that may be abbreviated, or a day of the month that every month has."""
    if isinstance(day, str) and len(day) >= _SHORTEST_WEEKDAY_NAME:
        for weekday in WEEKDAYS:
            if weekday.startswith(day.lower()):
                return weekday
    if type(day) is int and 1 <= day <= _SHORTEST_MONTH_DAYS:  # `isinstance` would let True pass as 1.
        return day
    raise ValueError(f"{day!r} is no day. Give weekdays such as 'wed', or days of the month from 1 to 28")


class Study(Settings):
    """A study says what to forecast, from which data and with which models.

    Attributes
    ----------
    format_version
        The version of the study file format.
    name
        The name of the study, which also names its default output folder. A study file that sets no name is named
        after the file.
    about
        The title of the report.
    fill
        How missing readings are filled before the models see them. `"week"` repeats the load of a week earlier, `"day"`
        that of a day earlier, and `"last"` the last reading.
    every
        The time from one forecast origin to the next. Use a duration that divides a day, a whole number of days, or
        `"step"` for every interval of the data. `"7d"` gives Mondays, and `"1mo"` the first of each month.
    on
        Forecast only on these weekdays or days of the month, such as `"wed"`, `["mon", "fri"]` or `[1, 15]`. With this
        key or with `every = "1mo"`, the models still run on the other days too, because intervals and learned weights
        need those errors. These extra forecasts are neither scored nor published.
    at
        The time of day of the first origin of each day, in the data's time zone.
    horizon
        How far past its origin each forecast reaches, up to `"1y"`. `"step"` is one interval of the data. A month is a
        calendar month if the origins are days of the month, and otherwise 31 days.
    gap
        The time from the end of the data that the models may see to the origin, measured on the wall clock. It is at
        most ten years in a backtest, and one year in a nightly run.
    point
        What the column `forecast` aims at. `"mean"` is the expected load, which adds up over time and over series, and
        ranks the models by their squared error. `"median"` is each model's own forecast, which is mostly near the
        median, and so falls short of the energy of a spiky load. The default is `"median"`, or `"mean"` with a
        hierarchy.
    window
        The training window of every model whose definition does not set `window`.
    refit
        The refit schedule of every model whose definition does not set `refit`.
    models
        The names of the models to run and show.
    sweeps
        Whether to also run every variant that the `sweep` of a listed model defines. `--models` turns this off.
    model
        A table `[model.NAME]` changes the settings of a built-in model, or defines a new model.
    """

    format_version: Literal[1] = 1
    name: str = "study"
    about: str = ""
    data: DataSpec = DataSpec()  # Where the load and its covariates are, and how to read them.
    fill: FillRule = "week"
    test: TestPeriod = TestPeriod()
    every: Duration | Literal["step"] = Duration("1d")
    on: Annotated[tuple[int | str, ...], BeforeValidator(_parse_origin_days)] = ()
    at: dt.time = dt.time(0)
    horizon: Duration | Literal["step"] = Duration("1d")
    gap: Annotated[Duration, at_most_years(_MAX_OFFSET_YEARS)] = Duration("0d")
    point: Literal["median", "mean"] | None = None
    window: Window | None = None
    refit: Refit | None = None
    models: tuple[str, ...] = Field(("auto", "d1", "d7"), min_length=1)
    sweeps: bool = True
    model: dict[str, dict[str, Any]] = Field(default_factory=dict)
    intervals: Intervals = Intervals()
    tables: TableSettings = TableSettings()  # The scores in a backtest's tables.
    published: PublishedFigures | None = None  # A paper's errors, to show beside the backtest's.
    nightly: Nightly = Nightly()
    fleet: FleetRules = FleetRules()  # When one series of many is left out.
    hierarchy: HierarchySettings | None = None
    ratings: RatingSettings | None = None
    events: EventSettings | None = None
    scenarios: ScenarioSettings = ScenarioSettings()

    @model_validator(mode="before")
    @classmethod
    def _refuse_deep_nesting(cls, table: Any) -> Any:
        """Check a study that is made in Python as a file is checked, since a model's table may hold any values."""
        check_depth(table)
        return table

    @field_validator("every")
    @classmethod
    def _check_every(cls, every: str) -> str:
        """Allow only a spacing under which origins fall at the same times on every day that has any."""
        if not isinstance(every, Duration):
            return every  # This is "step".
        minutes = every.minutes
        # A month counts as 31 days here, so it passes. Only a single month is supported, as the first of each month.
        fits_days = minutes > 0 and (DAY_MINUTES % minutes == 0 or minutes % DAY_MINUTES == 0)
        if not fits_days or every.months > 1:
            raise ValueError("use a span that divides a day, a whole number of days, or '1mo'")
        if minutes > Duration(f"{_MAX_OFFSET_YEARS}y").minutes:
            raise ValueError(f"give a span of at most {_MAX_OFFSET_YEARS} years")
        return every

    @field_validator("horizon")
    @classmethod
    def _check_horizon(cls, horizon: str) -> str:
        """Allow ``"step"``, or a span above zero and of at most a year."""
        if isinstance(horizon, Duration) and not 0 < horizon.minutes <= Duration("1y").minutes:
            raise ValueError("use a span from one step to a year")
        return horizon

    @model_validator(mode="after")
    def _check_on_against_every(self) -> Self:
        """Allow `on` with origins more than a day apart only as weekdays of a week, or as days of a month.

        With another spacing, such as every third day, the two keys would contradict each other.
        """
        if not self.on or not isinstance(self.every, Duration) or self.every.minutes <= DAY_MINUTES:
            return self
        is_monthly = self.every.months > 0 and all(isinstance(day, int) for day in self.on)
        is_weekly = self.every == Duration("1w") and all(isinstance(day, str) for day in self.on)
        if not is_monthly and not is_weekly:
            raise ValueError(f"on = {list(self.on)} does not go with every = '{self.every}'. Leave every out")
        return self

    @model_validator(mode="after")
    def _check_ranking_has_quantiles(self) -> Self:
        """Refuse to rank by the pinball loss, the only value of `rank_by`, if there are no quantiles to score."""
        if self.tables.rank_by and not self.intervals.columns:
            raise ValueError(
                "ranking by pinball loss needs quantiles. Set intervals.quantiles, such as [0.1, 0.5, 0.9]"
            )
        return self

    @model_validator(mode="after")
    def _check_hierarchy_has_means(self) -> Self:
        if self.hierarchy and self.point == "median":
            raise ValueError(
                "the forecasts of a hierarchy are means, since medians don't add up. Leave point out"
            )
        return self

    @property
    def forecasts_mean(self) -> bool:
        """True if the point forecasts are to be expected values."""
        return self.point == "mean" or self.hierarchy is not None

    @property
    def origin_days(self) -> tuple[int | str, ...]:
        """The weekdays and days of the month that have origins. It is empty if origins are simply evenly spaced.

        A weekday is its full name, and a day of the month a number. Monthly origins are on the 1st unless `on` is set.
        """
        if self.on:
            return self.on
        is_monthly = isinstance(self.every, Duration) and self.every.months > 0
        return (1,) if is_monthly else ()

    @property
    def days_apart(self) -> float:
        """The average number of days from one day that has origins to the next.

        This is approximate, and at least 1. Each weekday adds 1/7 to the share of days with origins, and each day of
        the month 1/31, so two weekdays give 3.5. The monitoring of live forecasts uses it to know how many scored days
        to expect.
        """
        if self.origin_days:
            periods = [_WEEK_DAYS if isinstance(day, str) else LONGEST_MONTH_DAYS for day in self.origin_days]
            share_of_days = sum(1 / period for period in periods)
            return max(1, 1 / share_of_days)
        if self.every == "step":
            return 1
        return max(1, self.every.minutes // DAY_MINUTES)

    def redacted(self) -> Self:
        """Return a copy that holds no credentials, to send to workers. They don't publish to the nightly database.

        Nor do they read the hierarchy, the ratings or the events. Each series brings its own part of them.
        """
        return self.replace(
            data=self.data.copy_for_workers(),
            nightly=self.nightly.replace(database=None),
            hierarchy=self.hierarchy and HierarchySettings(parents=_WITHHELD),
            ratings=self.ratings and self.ratings.replace(upper={}, lower={}, file=_WITHHELD),
            events=self.events and EventSettings(source=_WITHHELD),
        )

    def resolved(self, folder: Path) -> Self:
        """Return a copy in which relative paths are resolved against `folder`, where the study file lies."""
        nightly = self.nightly
        database = nightly.database
        if database:
            nightly = nightly.replace(
                database=database.replace(url=resolve_database_file(database.url, folder))
            )
        hierarchy = self.hierarchy
        if hierarchy and isinstance(hierarchy.parents, str):
            hierarchy = hierarchy.replace(parents=resolve_path(hierarchy.parents, folder))
        ratings = self.ratings
        if ratings and ratings.file:
            ratings = ratings.replace(file=resolve_path(ratings.file, folder))
        events = self.events and self.events.replace(source=resolve_path(self.events.source, folder))
        model = dict(self.model)
        for name, table in self.model.items():
            # A checkpoint that is no folder there is a name on Hugging Face, or a folder somewhere else.
            checkpoint = table.get("checkpoint")
            if isinstance(checkpoint, str) and checkpoint and (folder / checkpoint).is_dir():
                model[name] = {**table, "checkpoint": str(folder / checkpoint)}
        return self.replace(
            model=model,
            data=self.data.resolve_paths(folder),
            nightly=nightly,
            hierarchy=hierarchy,
            ratings=ratings,
            events=events,
        )

    def read_network(self) -> NetworkTables:
        """Read the hierarchy, the ratings and the events. A fault raises `InputError`."""
        tables = NetworkTables.read(self.hierarchy, self.ratings, self.data)
        return replace(tables, events=read_events(self.events, self.data)) if self.events else tables

    def list_named_series(self) -> set[str]:
        """Return the series that the tables other than ``[data]`` name. A fault in those raises `InputError`."""
        network = self.read_network()
        growth = self.scenarios.growth
        named_growth = growth if isinstance(growth, dict) else {}
        return {
            *network.locations,
            *(event.series for event in network.events),
            *self.fleet.retired,
            *named_growth,
        }

    @model_validator(mode="after")
    def _check_versions_suit_hierarchy(self) -> Self:
        """Refuse a hierarchy beside ``data.issued``, since its parents would be summed from the final readings."""
        if self.data.issued and self.hierarchy:
            raise ValueError(
                "data.issued can't be used with a hierarchy. Without that key, the newest readings are used."
            )
        return self

    @property
    def lead_minutes(self) -> int:
        """The time from the end of a forecast's data to the end of its horizon. One step counts as a day."""
        horizon_minutes = self.horizon.minutes if isinstance(self.horizon, Duration) else DAY_MINUTES
        return self.gap.minutes + horizon_minutes

    @property
    def network_options(self) -> NetworkOptions:
        """The settings by which the parents of a hierarchy are built."""
        # A nightly run goes on forecasting a series until it has passed all three of these limits.
        limits = (self.fleet.retire_after, self.fleet.max_late, self.nightly.max_age)
        return NetworkOptions(
            screen=self.data.clean.screen,
            fill=self.fill,
            retire_minutes=max(limit.minutes for limit in limits),
            lead_minutes=self.lead_minutes + DAY_MINUTES,
        )

    def described(self) -> dict[str, Any]:
        """Return the study as values that JSON can store, without the credentials that its URLs may hold.

        A run's record keeps this. A value that JSON can't hold, as in a model's table, is given as its `repr`.
        """
        return map_strings(redact, self.model_dump(mode="json", fallback=repr))
