"""The ``[data]`` table of a study file: where the load is, and whatever its files can't tell by themselves.

A *study* is a TOML file that names the data and the models. `DataSpec` is its ``[data]`` table, and the other classes
are the tables inside that. The *market* is the grid area or site whose load is forecast, and its time zone decides
when a day starts. A *backtest* forecasts the past, and a *nightly run* makes one live forecast.

`Settings` is a frozen pydantic model, whose ``replace`` returns a changed copy. A key of the type `Names` takes one
string or a list of strings, and a `Duration` is text such as ``"15min"``. `is_path` is true of a local path, and false
of any URL. The docstrings of these classes generate ``docs/keys.md``, so they are written for users.
"""

import codecs
import glob
import os
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, Field, field_validator, model_validator

from forecasting.database import url
from forecasting.errors import suggest
from forecasting.files import is_database, is_path, redact
from forecasting.series.zones import parse_zone_name
from forecasting.settings import DAY_MINUTES, Duration, Names, Settings

_WEATHER_VARIABLE = re.compile(r"[a-z][A-Za-z0-9_]{0,60}")
"""The form of Open-Meteo's variable names, such as ``temperature_2m`` or ``temperature_850hPa``."""
_WEB_ADDRESS = re.compile(
    r"https?://"
    r"([^/\s]*@)?"  # Any user and password.
    r"([\w.-]+|\[[\w:]+\])"  # The host's name, or an IPv6 address in brackets.
    r"(:\d+)?"  # Any port.
    r"([/?]\S*)?"  # Any path or query.
)


def _check_encoding(name: str) -> str:
    """Return `name` if it is that of a text encoding. Python's other codecs, such as ``base64``, are refused."""
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, ValueError):
        raise ValueError(f"{name!r} is not an encoding. Write it like 'utf-8' or 'cp1252'.") from None
    return name


Zone = Annotated[str, AfterValidator(parse_zone_name)]
Latitude = Annotated[float, Field(ge=-90, le=90)]
Longitude = Annotated[float, Field(ge=-180, le=180)]
Place = tuple[Latitude, Longitude]


class Layout(Settings):
    """The keys that the load and each input share: where the data is, and how its tables are laid out.

    All but the location are worked out from the data unless they are set.

    Attributes
    ----------
    source
        Where the data is: one or more files, folders, globs or URLs, or the URL of one database. A relative path is
        first looked for beside the study file.
    query
        A SQL `SELECT` statement that gives the rows, if `source` is a database. Set this or `table`, not both.
    table
        The table or view to read, if `source` is a database. A database with only one table needs neither this nor
        `query`.
    files
        A glob that picks which files of a folder or an archive are read, such as `"PRICE_AND_DEMAND_*_NSW1.csv"`.
    time
        The column of timestamps, or a list of two columns: the date and the time of day. By default it is detected.
    series_column
        The column that says which series each row belongs to, in a table that holds several series one below the other.
        By default it is detected. Write `"meter + register"` to combine two columns, or `""` if there is no such
        column. To take the series' name from the file's path, write `"file"`, `"folder"`, or the key of partitioned
        folders, such as `"meter"` for `meter=12/`. A pattern such as `"North * 2024"` takes the part of the file's name
        that the star stands for.
    stamps
        Whether a timestamp marks the start or the end of its interval. By default this is worked out from the data.
    day_first
        Whether the day comes before the month in a date such as 01/02/2024. Set it if the file's own dates can't tell.
    decimal
        The decimal mark of the numbers. Set it if a number such as 1,234 could be read in two ways.
    encoding
        The character encoding of text files, such as `"cp1250"`. By default it is guessed, so set it if names look
        wrong.
    sheet
        The name of the sheet to read from a workbook, or of the list of records to read from JSON or XML. By default
        all are searched.
    days_after_title
        If the rows have only times of day, and a title has the date: how many days after that date the readings are.
        Write `-1` for a report on the day before. It is needed only where the title calls its date that of the report.
    """

    source: Names = ()
    query: str | None = Field(None, min_length=1)
    table: str | None = Field(None, min_length=1)
    files: str | None = None
    time: Names = Field((), max_length=2)
    series_column: str | None = None
    stamps: Literal["start", "end"] | None = None
    day_first: bool | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Annotated[str, AfterValidator(_check_encoding)] | None = None
    sheet: str | None = None
    days_after_title: int | None = Field(None, ge=-366, le=366)

    @field_validator("source")
    @classmethod
    def _check_source(cls, source: tuple[str, ...]) -> tuple[str, ...]:
        """Refuse an empty path, and a database that is one of several sources."""
        if not all(source):
            raise ValueError("a path is empty. Give a file, a folder, a glob or a URL.")
        if len(source) > 1 and any(map(is_database, source)):
            raise ValueError("a database must be the only source. Join its tables in the query.")
        return source

    @model_validator(mode="after")
    def _check_query_and_table(self) -> Self:
        """Refuse both keys together, and either of them with a source that is a file."""
        if self.query and self.table:
            raise ValueError("give a query or a table, not both.")
        if (self.query or self.table) and any(map(is_path, self.source)):
            raise ValueError(
                "a query or a table needs a database as its source, such as 'sqlite:///meters.db'."
            )
        return self


class InputSpec(Layout):
    """An input is a column that models may read beside the load, such as the temperature. By default it is taken from
    the load's own files. If its `source` is a relative path, rollcast also looks for it in the folder of the load's
    files.

    Attributes
    ----------
    source
        Where this input's data is, if not with the load: files, folders, globs or URLs, or the URL of one database.
    query
        A SQL `SELECT` statement that gives this input's rows. Without a `source`, it is run on the load's database.
    table
        The database table or view that holds this input. Without a `source`, it is read from the load's database.
    files
        A glob that picks this input's files from a folder or an archive. Without a `source`, it is looked for beside
        the load's files or in the load's archive.
    time
        The column of timestamps in this input's own table, or a list of two: the date and the time of day.
    series_column
        The column that says which load series each row of this input's own table is for, or `""` if all rows serve
        every series. By default it is detected.
    stamps
        Whether a timestamp in this input's own table marks the start or the end of its interval.
    day_first
        Whether the day comes before the month in the dates of this input's own files.
    decimal
        The decimal mark of the numbers in this input's own files.
    encoding
        The character encoding of this input's own text files, such as `"cp1250"`.
    sheet
        The sheet of a workbook, or the list of records in JSON or XML, that holds this input in its own files.
    days_after_title
        How many days after the date in the title of this input's own files its values are.
    column
        The column that holds this input. By default it is the column with the input's own name.
    timezone
        The time zone of this input's timestamps, for those that carry no UTC offset. By default it is the market's.
    availability
        When the values become known. Use `"past"` for values that are known only once their interval is over, and
        `"ahead"` for values that are known beforehand, such as forecasts. `"observed"` lets a measurement stand in for
        a forecast in a backtest, and the result tables then say so.
    optional
        Whether to go on without this input if the files lack its column.
    issued
        The column that says when each value was published, so that a forecast uses only what was known at the time. A
        column with an obvious name, such as `issue_time` or `published`, is detected. Write `""` to use none.
    station_column
        The column that names the weather station of each row. All stations are merged into one input by a weighted
        mean.
    weights
        The weight of each station in that mean, such as `{ JFK = 2, ALB = 1 }`, or `"equal"`. Stations that are not
        listed are left out. By default the weights are learned from earlier load.
    measured
        If this input is a forecast, the name of another input that holds the measurements of the same quantity. Each
        measurement replaces the forecast once its interval is over.
    """

    column: str | None = None
    timezone: Zone | None = None
    availability: Literal["past", "ahead", "observed"] = "past"
    optional: bool = False
    issued: str | None = None
    station_column: str | None = None
    weights: dict[str, Annotated[float, Field(ge=0)]] | Literal["equal"] | None = None
    measured: str | None = None

    @model_validator(mode="after")
    def _check_vintages_and_stations(self) -> Self:
        """Refuse `issued`, `station_column` or `weights` where they can't be used.

        Vintages (values issued at different times) and stations both need several rows for one time. The load's table
        has one row for each time and series, so it can hold neither.
        """
        if (self.issued or self.station_column) and not self.has_own_source:
            raise ValueError(
                "with issued or station_column, an input needs a table of its own. Give its source."
            )
        if self.weights is not None and not self.station_column:
            raise ValueError("weights apply to stations. Name the stations' column in station_column.")
        if isinstance(self.weights, dict) and not any(self.weights.values()):
            raise ValueError("give some station a weight above zero.")
        return self

    @property
    def has_own_source(self) -> bool:
        """True if the input has files or a database table of its own, and False if it is in the load's."""
        return bool(self.source or self.files or self.query or self.table)


class CleanSpec(Settings):
    """These rules decide which values count as missing. No rule alters a value, or judges one by later values.

    Attributes
    ----------
    duplicates
        What to do where several rows give different values for one interval: keep the `"first"` or the `"last"`, set
        the interval `"missing"`, or stop with an `"error"`. Files count in the order in which they are given, and then
        by name. `"auto"` keeps the last, but stops if the rows disagree at over 40% of the timestamps.
    zeros
        Which zeros in the load count as missing: none with `"keep"`, and all with `"missing"`. With `"unusual"`, a zero
        is dropped only if the load in the week before it stayed above a tenth of that week's peak.
    spikes
        A threshold for dropping spikes in the load. The usual range is from the 5th to the 95th percentile of the week
        before a value, and the value is dropped if it lies outside by more than this many times the range's width. By
        default this rule is off.
    screen
        Whether to detect suspect readings of the load and the inputs, such as spikes and stuck values, and to hide them
        from the models and the scores.
    """

    duplicates: Literal["auto", "first", "last", "missing", "error"] = "auto"
    zeros: Literal["keep", "unusual", "missing"] = "keep"
    spikes: float | None = Field(None, gt=0)
    screen: bool = True


class HolidaySpec(Settings):
    """These keys choose the public holidays. By default those of the operator's or the time zone's country apply.

    Attributes
    ----------
    country
        The ISO code of the country whose holidays apply, such as `"PT"`, or `""` for no country's.
    region
        The state or province of that country whose holidays apply too, such as `"ON"`.
    file
        A file that lists the dates of holidays. They are added to those of `country`, or used alone if that is not set.
    """

    country: str | None = None
    region: str | None = None
    file: str | None = None

    @model_validator(mode="after")
    def _check_region_has_country(self) -> Self:
        if self.region and not self.country:
            raise ValueError("a region needs its country, such as country = 'CA' with region = 'ON'.")
        return self


class WeatherSpec(Settings):
    """These keys fetch weather from Open-Meteo, as inputs for the models. Without this table, nothing is fetched.

    Attributes
    ----------
    latitude
        The latitude of the place to fetch weather for, in degrees north. South is negative.
    longitude
        The longitude of the place to fetch weather for, in degrees east. West is negative.
    places
        The latitude and longitude of each series that has a place of its own, such as `{ north = [41.1, -8.6] }`, or a
        CSV file with the header `series,latitude,longitude`. Places that round to the same tenth of a degree share one
        fetch.
    variables
        The hourly variables to fetch, by Open-Meteo's names. Each becomes an input of that name without a final `_2m`,
        so `temperature_2m` becomes `temperature`.
    availability
        With `"ahead"`, a backtest uses the weather forecasts that were known at the time. With `"observed"`, the
        weather that actually happened stands in for them, which suits years that have no archived forecasts.
    url
        The address of a server to use in place of Open-Meteo's. It must answer `/v1/archive` and `/v1/forecast` in the
        same way.
    archive
        The folder that keeps the fetched weather, local or `s3://`. By default a nightly run uses `weather/` in the
        folder that it publishes in, and other commands use rollcast's cache. The environment variable
        `ROLLCAST_WEATHER_ARCHIVE` names a folder to write to in its place.
    """

    latitude: Latitude | None = None
    longitude: Longitude | None = None
    places: dict[str, Place] | str = Field(default_factory=dict)
    variables: Names = Field(("temperature_2m",), min_length=1)
    availability: Literal["ahead", "observed"] = "ahead"
    url: str | None = None
    archive: str | None = Field(None, min_length=1)

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Require a place, and refuse variables or a URL that are not well formed."""
        has_half_a_place = (self.latitude is None) != (self.longitude is None)
        if has_half_a_place or not (self.default_place or self.places):
            raise ValueError("give a latitude and a longitude, or set places to give each series its own.")
        if not all(_WEATHER_VARIABLE.fullmatch(name) for name in self.variables):
            raise ValueError("write variables as Open-Meteo does, such as 'temperature_2m'.")
        if self.url is not None and not _WEB_ADDRESS.fullmatch(self.url):
            raise ValueError("url is not a web address. Write it like 'https://host:8080'.")
        return self

    @property
    def default_place(self) -> Place | None:
        """The latitude and longitude for each series that `places` does not list, if they are set."""
        if self.latitude is None or self.longitude is None:
            return None
        return self.latitude, self.longitude

    @property
    def variable_by_input(self) -> dict[str, str]:
        """A mapping from the name of each input to the Open-Meteo variable that it is made from."""
        return {variable.removesuffix("_2m"): variable for variable in self.variables}


class DataSpec(Layout):
    """These keys say where the load is, and how to read it. Usually only `source` and `timezone` are needed.

    Attributes
    ----------
    column
        The column that holds the load, a list of such columns, or `"*"` for all of them. Case, punctuation and a unit
        in brackets don't matter. By default it is detected.
    series
        The names of the series to keep, from a table that holds several series one below the other. By default all are
        kept.
    unit
        The unit of the load, such as `"MW"` or `"kWh"`, which pages show and results store. By default it is the one
        that the column's title names. With a unit of energy, each value is the energy of its interval. Any other load
        is taken to be a power.
    timezone
        The time zone of the market, such as `"Europe/Lisbon"` or `"UTC-5"`. Days and hours are counted on its clock.
    timezones
        The time zone of each series that is not in the market's, such as `{ west = "America/Denver" }`, or a CSV file
        with the header `series,timezone`.
    stamp_timezone
        The time zone in which timestamps without a UTC offset are written, if that is not the market's. An example is a
        file in UTC.
    step
        A longer step to average the load to, such as `"1h"`. It must divide a day, and be a multiple of the data's own
        step. By default the data's own step is kept. Irregular readings, such as a log of changes, need this key.
    issued
        The column that says when each version of a reading became known. Each origin of a backtest then sees the load
        as it was known at the time, and is scored on the final values. Without this key, a column such as `updated_at`
        only picks the newest version. Write `""` to use none.
    cumulative
        Whether the values are a meter's running total, so that their differences are the load. By default, values that
        keep rising are taken as such.
    sum
        Series to add up into one, such as `{ offtake = ["Day", "Night"] }`. By default, the tariff registers of a meter
        are added if only one of them runs at a time. Write `{}` to add none.
    """

    column: Names = ()
    series: Names = ()
    unit: str = Field("", max_length=20)
    timezone: Zone | None = None
    timezones: dict[str, Zone] | str = Field(default_factory=dict)
    stamp_timezone: Zone | None = None
    step: Duration | None = None
    issued: str | None = None
    cumulative: bool | None = None
    sum: dict[str, Annotated[Names, Field(min_length=1)]] | None = None
    # These four are TOML tables of their own, such as [data.clean]. Their classes document them.
    clean: CleanSpec = CleanSpec()
    holidays: HolidaySpec = HolidaySpec()
    inputs: dict[str, InputSpec] = Field(default_factory=dict)
    weather: WeatherSpec | None = None

    @field_validator("step")
    @classmethod
    def _check_step_divides_a_day(cls, step: Duration | None) -> Duration | None:
        """Refuse a step of zero, and one that does not fit a whole number of times into a day."""
        if step is not None and (not step.minutes or DAY_MINUTES % step.minutes):
            raise ValueError(f"{step} does not divide a day. Use a step such as '15min' or '1h'.")
        return step

    @model_validator(mode="after")
    def _check_rules_suit_versions(self) -> Self:
        """Refuse `issued` beside a rule that judges a reading by others, which may have been corrected later."""
        if self.issued and (self.clean.spikes or self.clean.zeros == "unusual"):
            raise ValueError(
                "with issued, drop clean.spikes and clean.zeros = 'unusual'. The screen finds such values."
            )
        return self

    @model_validator(mode="after")
    def _check_input_names(self) -> Self:
        """Refuse an input that is named like a fetched one, or whose `measured` names no other input."""
        fetched_names = self.weather.variable_by_input if self.weather else ()
        clashing_names = self.inputs.keys() & fetched_names
        if clashing_names:
            name = next(iter(clashing_names))
            raise ValueError(f"weather makes an input named {name!r} too. Give inputs.{name} another name.")

        for name, input_spec in self.inputs.items():
            other_names = self.inputs.keys() - {name}
            if input_spec.measured is not None and input_spec.measured not in other_names:
                raise ValueError(
                    f"inputs.{name}.measured names no other input. {suggest(input_spec.measured, other_names)}"
                )
        return self

    def copy_for_workers(self) -> Self:
        """Return a copy that is safe to send to workers.

        Workers are the other processes or machines of a run. In the copy, any credentials in the URLs of sources are
        replaced by ``***``. The keys that the main process applies itself are reset: the holidays, the time zones of
        single series, the choice of series and the weather.
        """
        inputs = {
            name: input_spec.replace(source=[redact(source) for source in input_spec.source])
            for name, input_spec in self.inputs.items()
        }
        return self.replace(
            source=[redact(source) for source in self.source],
            inputs=inputs,
            holidays=HolidaySpec(),
            timezones={},
            series=(),
            weather=None,
        )

    def resolve_paths(self, base: str | os.PathLike[str]) -> Self:
        """Return a copy whose relative local paths are absolute, if they exist under the folder `base`.

        `base` is the study file's folder. A path that matches nothing there stays relative, and so is looked for in the
        working directory. A database file and the weather archive are placed under `base` whether or not they exist.
        """
        folder = Path(base).absolute()
        changes: dict[str, Any] = {}
        if self.inputs:
            changes["inputs"] = {
                name: _resolve_sources(input_spec, folder) for name, input_spec in self.inputs.items()
            }
        if self.holidays.file:
            changes["holidays"] = self.holidays.replace(file=resolve_path(self.holidays.file, folder))
        if isinstance(self.timezones, str):  # Text is the path of a CSV file, and not the zones themselves.
            changes["timezones"] = resolve_path(self.timezones, folder)
        if self.weather:
            changes["weather"] = _resolve_weather_paths(self.weather, folder)
        return _resolve_sources(self, folder).replace(**changes)


_AnyLayout = TypeVar("_AnyLayout", bound=Layout)


def _resolve_sources(layout: _AnyLayout, folder: Path) -> _AnyLayout:
    """Return the load's or an input's settings with each path in `source` resolved against `folder`."""
    if not layout.source:
        return layout
    return layout.replace(source=[resolve_path(source, folder) for source in layout.source])


def _resolve_weather_paths(weather: WeatherSpec, folder: Path) -> WeatherSpec:
    """Return `weather` with its file of places, if it names one, and its local archive resolved against `folder`."""
    if isinstance(weather.places, str):
        weather = weather.replace(places=resolve_path(weather.places, folder))
    if weather.archive and "://" not in weather.archive:  # The archive need not exist yet.
        weather = weather.replace(archive=str(folder / os.path.expanduser(weather.archive)))
    return weather


def resolve_path(path: str, folder: Path) -> str:
    """Return a local path or glob under `folder` if it matches anything there, and else as it is.

    A URL is returned as it is, except that of a relative database file, which is always placed under `folder`.
    """
    if is_database(path):
        return url.resolve_database_file(path, folder)
    if "://" in path:
        return path
    exists = os.path.exists(folder / path) or any(glob.iglob(path, root_dir=folder, recursive=True))
    return str(folder / path) if exists else path
