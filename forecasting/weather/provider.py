"""Providing the weather that a study's ``[data.weather]`` asks for.

Each series is given its place, the archive of that place is brought up to date from Open-Meteo, and the archived
weather is added to the series as inputs (covariates for the models). A *live* or *nightly* run forecasts the real
future, and a *backtest* replays the past.

A *place* is a latitude and a longitude. ``[data.weather]`` lists `places` by series, and may give a default place for
the rest. A *variable* is Open-Meteo's name of a quantity, such as ``temperature_2m``, which becomes the input
``temperature``. A `PlaceWeather` holds all of one place's weather, with its *notes* (caveats that apply to every run)
and its *fetch problems* (what failed in this run).

The archive has a file for each place and variable. Its rows have these columns:

- ``time``: the hour that the value is for, in seconds since 1970.
- ``issued``: when the value counts as known, in seconds since 1970. It is before ``time`` for a weather forecast.
- ``value``: the weather, in Open-Meteo's unit.
- ``source``: "history" for the weather that occurred, "earlier run" for a past weather forecast, or "night" for the
  then current weather forecast that a nightly run fetched.
"""

import logging
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from datetime import date, timedelta

import pandas as pd

from forecasting.errors import InputError, RunError, TransientError
from forecasting.reading.merging.by_series import read_series_places
from forecasting.reading.read import SeriesOrErrors
from forecasting.reading.spec import DataSpec, Place, WeatherSpec
from forecasting.series.load_series import LoadSeries
from forecasting.series.zones import HOUR_SECONDS
from forecasting.store.folder import Folder
from forecasting.weather.archive import ArchiveFile, WeatherSource, grid_cell_name
from forecasting.weather.fetching import (
    PartialForecastError,
    fetch_current_forecast,
    fetch_past_days,
    find_missing_days,
)
from forecasting.weather.location import LiveFetch, lock_archive_folder
from forecasting.weather.open_meteo import OpenMeteoClient, covers_preceding_hour
from forecasting.weather.place_weather import WEATHER_AFTER_LOAD, PlaceWeather, WeatherRows
from forecasting.wording import format_count

_TIMEZONE_MARGIN = timedelta(days=1)  # The service's days are those of UTC, and the load's may not be.
# If the service is down or its limit is reached, a backtest still goes on without this many days of weather.
_MAX_MISSING_DAYS = 14
# Weather that is missing this close to the end of the load may still come, so a nightly forecast waits for it.
_RECENT_PERIOD = timedelta(days=21)
# A fetch of more days than this is logged, since it may take a while.
_MAX_SILENT_FETCH_DAYS = 14
# The user is told that past weather forecasts are missing if they begin over this long after the first requested day.
_FORECASTS_GRACE_PERIOD = timedelta(days=17)
# The sources that can be fetched for past days, each with its name in the log.
_PAST_SOURCES: dict[WeatherSource, str] = {"history": "past weather", "earlier run": "past weather forecasts"}
_NO_PLACE_NOTE = "data.weather gives this series no place, so it has no weather"

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class WeatherProvider:
    """Gives series the weather that `spec` asks for, and does nothing if it asks for none.

    Attributes
    ----------
    spec : DataSpec
        The study's ``[data]`` table.
    live_fetch : LiveFetch, optional
        Is given if this is a nightly run. It then also fetches the current weather forecast, and if the service fails
        it goes on with what the archive has.
    history_years : int
        If this is not 0, the series get only the weather that occurred, and get it for at least this many years.
    """

    spec: DataSpec
    live_fetch: LiveFetch | None = None
    history_years: int = 0

    def add_weather(self, series_by_name: SeriesOrErrors) -> SeriesOrErrors:
        """Return each series with the weather of its place added, after fetching what the archive lacks.

        The series must not be cleaned yet, since that later step resamples their weather to the load's step. A name
        maps to an `InputError` if its series can't be used. The result keeps these errors, and adds one for each series
        whose time zone is unknown. `fetch_by_place` says what is raised.
        """
        usable = {name: series for name, series in series_by_name.items() if isinstance(series, LoadSeries)}
        if not usable:
            return series_by_name
        first_day = min(series.values.index[0].date() for series in usable.values())
        last_day = max(series.values.index[-1].date() for series in usable.values())

        with_weather = {
            name: weather.add_to_series(usable[name])
            for names, weather in self.fetch_by_place(usable, first_day, last_day)
            for name in names
        }
        return series_by_name | with_weather

    def fetch_by_place(
        self, series_names: Collection[str], first_day: date, last_day: date
    ) -> Iterator[tuple[list[str], PlaceWeather]]:
        """Yield the names of the series at each place, with that place's weather, after fetching what is missing.

        `first_day` and `last_day` are those of the load, inclusive. Series without a place come first, with no weather
        but a note. The archive stays locked until the last place is yielded.

        Raises `InputError` if no series has a place, or if the archive's folder can't be used. A backtest also raises
        it for a damaged archive or a refused request, and `TransientError` if too many days can't be fetched now.
        """
        weather_spec = self.spec.weather
        if not weather_spec:
            return
        series_places = read_series_places(self.spec)
        names_by_place = _group_by_grid_cell(series_names, series_places, weather_spec.default_place)
        if not names_by_place:
            example = next(iter(series_names))
            raise InputError(f"data.weather.places names none of the series, such as {example!r}. Add them.")
        unplaced = [
            name for name in series_names if name not in series_places and not weather_spec.default_place
        ]
        if unplaced:
            yield unplaced, PlaceWeather(weather_spec.availability, notes=(_NO_PLACE_NOTE,))

        first_day = min(first_day, last_day - timedelta(days=366 * self.history_years))
        with closing(OpenMeteoClient(weather_spec.url)) as client, ExitStack() as locks:
            updater = _ArchiveUpdater(
                spec=weather_spec,
                client=client,
                folder=lock_archive_folder(weather_spec, self.live_fetch, locks),
                first_day=first_day - _TIMEZONE_MARGIN,
                # The weather must also cover the forecasts that reach past the load.
                last_day=last_day + WEATHER_AFTER_LOAD + _TIMEZONE_MARGIN,
                is_live=self.live_fetch is not None,
                is_history_only=self.history_years > 0,
            )
            if self.live_fetch:
                # All places get their current forecast first, since their history may use up the service's limits.
                for place in names_by_place:
                    updater.fetch_current_forecasts(place, self.live_fetch.lead_time)
            for place, names in names_by_place.items():
                yield names, updater.load_weather(place)


def _group_by_grid_cell(
    series_names: Collection[str], series_places: Mapping[str, Place], default_place: Place | None
) -> dict[Place, list[str]]:
    """Group the series that share an archive file, under the place of the first. Those without a place are left out.

    Places share a file if they round to the same tenth of a degree, which is their *grid cell*.
    """
    first_place_in_cell: dict[str, Place] = {}
    names_by_place: dict[Place, list[str]] = {}
    for name in series_names:
        place = series_places.get(name, default_place)
        if place:
            shared_place = first_place_in_cell.setdefault(grid_cell_name(place), place)
            names_by_place.setdefault(shared_place, []).append(name)
    return names_by_place


@dataclass(frozen=True)
class _ArchiveUpdater:
    """Brings the locked archive in `folder` up to date from `first_day` to `last_day`, one place at a time."""

    spec: WeatherSpec
    client: OpenMeteoClient
    folder: Folder
    first_day: date
    last_day: date
    is_live: bool
    is_history_only: bool
    # Each failure of `fetch_current_forecasts`, by place and variable.
    _current_forecast_errors: dict[tuple[Place, str], Exception] = field(default_factory=dict)

    def fetch_current_forecasts(self, place: Place, lead_time: timedelta) -> None:
        """Archive the current forecast of each variable, which should reach `lead_time` ahead.

        A failure is kept for `load_weather` to report.
        """
        for variable in self.spec.variables:
            try:
                archive = ArchiveFile.open(self.folder, place, variable)
                try:
                    fetch_current_forecast(self.client, archive, variable, lead_time)
                finally:  # A forecast that lacks some hours is kept too.
                    archive.save()
            except (InputError, RunError) as error:
                self._current_forecast_errors[place, variable] = error

    def load_weather(self, place: Place) -> PlaceWeather:
        """Fetch the past days that the archive lacks for `place`, and return all its weather.

        In a nightly run, a variable whose archive file can't be read is left out and reported. A backtest raises.
        """
        rows_by_input = {}
        fetch_times: set[int] = set()
        notes = []
        problems = []
        for input_name, variable in self.spec.variable_by_input.items():
            try:
                archive = ArchiveFile.open(self.folder, place, variable)
            except InputError as error:
                if not self.is_live:
                    raise
                problems.append(f"The forecast was made without {input_name}: {error}".rstrip("."))
                continue

            problem = self._fetch_missing_days(archive, variable)
            # If every request was answered, any days that are still missing came as nulls.
            empty_days = [] if problem else self._find_empty_days(archive)
            if empty_days:
                text = _describe_empty_days(empty_days, variable)
                # A few old days may never come, and must not make every forecast provisional.
                is_recent = empty_days[-1] >= self.last_day - WEATHER_AFTER_LOAD - _RECENT_PERIOD
                if is_recent or len(empty_days) > _MAX_MISSING_DAYS:
                    problem = text
                else:
                    notes.append(text)
            rows = archive.rows
            if self.is_history_only:
                first_second = pd.Timestamp(self.first_day).timestamp()
                rows = rows[(rows.source == "history") & (rows.time >= first_second)]
            current_forecast_error = self._current_forecast_errors.get((place, variable))
            if current_forecast_error:  # This matters more than a problem with past days.
                problem = _describe_failed_fetch(current_forecast_error, rows, input_name)
            if problem:
                problems.append(problem)

            if len(rows):
                times = rows.time.to_numpy()
                if covers_preceding_hour(variable):  # An input's timestamp marks the start of its interval.
                    times = times - HOUR_SECONDS
                rows_by_input[input_name] = WeatherRows(times, rows.issued.to_numpy(), rows.value.to_numpy())
                # A run may use only what was issued by the end of its load, but fetches later. It backdates the rows
                # with these issue times to that end.
                fetch_times.update(_nightly_issue_times(rows).unique().tolist())
                notes += self._note_missing_past_forecasts(rows)

        return PlaceWeather(
            availability=self.spec.availability,
            rows_by_input=rows_by_input,
            fetch_times=tuple(sorted(fetch_times)),
            # Several variables often give the same sentence, which is kept once.
            notes=tuple(dict.fromkeys(notes)),
            fetch_problems=tuple(dict.fromkeys(problems)),
            is_history_only=self.is_history_only,
        )

    def _fetch_missing_days(self, archive: ArchiveFile, variable: str) -> str | None:
        """Fetch and save the past days that `archive` lacks. Return a sentence on what went wrong, if anything did.

        A failed request never stops a nightly run, though a failure to save the archive does. A backtest raises
        `InputError` if the service refuses its history. It raises `TransientError` if the service is down or its limit
        is reached, and over `_MAX_MISSING_DAYS` of one source are still missing.
        """
        problem = None
        for source, source_in_words in _PAST_SOURCES.items():
            if self.is_history_only and source != "history":
                continue
            days = find_missing_days(archive, source, self.first_day, self.last_day)
            if len(days) > _MAX_SILENT_FETCH_DAYS:
                log.info(
                    "Fetching %d days of %s at %g, %g (%s).",
                    len(days),
                    variable,
                    *archive.place,
                    source_in_words,
                )
            try:
                fetch_past_days(self.client, archive, variable, source, days)
            except InputError as error:
                problem = f"Some past weather could not be fetched: {error}"
                # A server need not have past forecasts of every variable, so only a refusal of history is fatal.
                if source == "history" and not self.is_live:
                    raise InputError(f"data.weather: {error}. Check its place, variables and url.") from None
            except TransientError as error:
                problem = f"Some past weather could not be fetched: {error}"
                still_missing = find_missing_days(archive, source, self.first_day, self.last_day)
                if len(still_missing) > _MAX_MISSING_DAYS and not self.is_live:
                    raise TransientError(
                        f"{problem}. What was fetched is kept: run the command again later."
                    ) from None
            finally:
                archive.save()
        return problem

    def _find_empty_days(self, archive: ArchiveFile) -> list[date]:
        """Return the days whose past weather or past forecasts `archive` lacks, in ascending order.

        Past forecasts begin late for many places and variables, and some servers keep none. So only the gaps after the
        first day that has them count here. `_note_missing_past_forecasts` reports the days before.
        """
        days = set(find_missing_days(archive, "history", self.first_day, self.last_day))
        forecast_times = _past_forecast_times(archive.rows[archive.rows.source == "earlier run"])
        if len(forecast_times) and not self.is_history_only:
            second_forecast_day = _to_date(forecast_times.min()) + timedelta(days=1)
            first_day = max(self.first_day, second_forecast_day)
            days.update(find_missing_days(archive, "earlier run", first_day, self.last_day))
        return sorted(days)

    def _note_missing_past_forecasts(self, rows: pd.DataFrame) -> list[str]:
        """Return a note if a backtest needs past weather forecasts, and these begin well after its load or never.

        It needs them if the availability is "ahead". With "observed", the weather that occurred stands in for them.
        """
        if self.is_live or self.is_history_only or self.spec.availability != "ahead":
            return []
        forecast_times = _past_forecast_times(rows)
        period = "these dates"
        if len(forecast_times):
            first_forecast_day = _to_date(forecast_times.min())
            if first_forecast_day <= self.first_day + _FORECASTS_GRACE_PERIOD:
                return []
            period = f"the dates before {first_forecast_day}"
        return [
            f"There are no archived weather forecasts for {period}, so auto uses the seasonal average in their place, "
            "and other models use earlier days. "
            'To use the weather that was later observed instead, set data.weather.availability = "observed"'
        ]


def _describe_empty_days(days: list[date], variable: str) -> str:
    """Say that the service answered with nulls for these `days`, which are in ascending order."""
    return (
        f"The weather service lacks past weather or its forecasts ({variable}) for {format_count(len(days), 'day')} "
        f"from {days[0]} to {days[-1]}. Each run asks for them again"
    )


def _describe_failed_fetch(error: Exception, rows: pd.DataFrame, input_name: str) -> str:
    """Say that the current weather forecast could not be fetched, and which of the archive's `rows` stand in for it."""
    issue_times = _nightly_issue_times(rows)
    if isinstance(error, PartialForecastError):
        return f"The new weather forecast has gaps: {error}. Any older weather forecast stands in for those hours"
    if len(issue_times):
        consequence = f"uses the weather forecast of {_to_date(issue_times.max())}"
    elif len(rows):
        consequence = "uses the weather that was fetched before"
    else:
        consequence = f"was made without {input_name}"
    return f"No new weather could be fetched: {error}. The forecast {consequence}"


def _past_forecast_times(rows: pd.DataFrame) -> pd.Series:
    """Return the time of each of an archive's `rows` that was issued before that time, and so is a forecast."""
    return rows.time[rows.issued < rows.time]


def _nightly_issue_times(rows: pd.DataFrame) -> pd.Series:
    """Return the issue time of each of an archive's `rows` that a nightly run fetched as its current forecast."""
    return rows.issued[rows.source == "night"]


def _to_date(seconds: int) -> date:
    """Return the UTC date of a time in seconds since 1970."""
    return pd.Timestamp(seconds, unit="s").date()
