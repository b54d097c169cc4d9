"""The text of the commented study file that ``rollcast init`` writes.

A study file names the data, the forecasts to make and the models. Keys that the user may want are written as comments,
each of which becomes a valid line once its ``# `` is removed.

A `DataSpec` is a study's ``[data]`` table, and a `LoadSeries` is one series as it was read. Reading involves guesses,
which a series records in its ``inferred_format``: the load's ``column``, any ``parts`` that were added up to make it,
and in words how the timestamps were read (``time``) and how the time zone was found (``clock``). The guesses for
``stamps``, ``cumulative`` and ``sum`` are set as keys and marked "assumed", so that later data is read in the same way.
A guessed time zone or country stays a comment, since a key would hide that it is a guess.
"""

import re
from collections.abc import Iterator, Mapping, Sequence

from forecasting.errors import InputError
from forecasting.live.schedule.suggested_lag import SuggestedLag
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables import vocabulary
from forecasting.series.calendar import Holidays
from forecasting.series.load_series import LoadSeries
from forecasting.wording import format_count, make_printable

Coordinates = tuple[float, float]
"""A latitude and a longitude."""

_EXAMPLE_COORDINATES = (38.7, -9.1)
_EXAMPLE_COUNTRY = "PT"
_SURROGATES = range(0xD800, 0xE000)
"""The code points with which Python stands in for the bytes of a path that are not valid Unicode."""


def render_study(
    locations: Sequence[str],
    spec: DataSpec,
    *,
    sample: Sequence[LoadSeries],
    series_count: int,
    suggested_lag: SuggestedLag | None,
    coordinates: Coordinates | None,
    parents: Mapping[str, str],
) -> str:
    """Return the text of a study file for data that has been read.

    Parameters
    ----------
    locations : sequence of str
        The data's paths or URLs, as the file is to hold them.
    spec : DataSpec
        The settings that the command's flags gave.
    sample : sequence of LoadSeries
        All the data's series, or the first ones of many. The dates, the step and the holidays come from the very first.
    series_count : int
        The number of series in the data.
    suggested_lag : SuggestedLag, optional
        If the data arrives too late for the defaults, the gap (from the end of the data to the start of a forecast) and
        the lag (from the end of the data until it arrives) to propose.
    coordinates : tuple of float, optional
        The place to fetch weather for.
    parents : mapping
        For each series that was found to be a part of another, the name of that sum.
    """
    first_series = sample[0]
    lines = [
        *_top_lines(first_series, series_count, suggested_lag),
        *_test_lines(first_series),
        *_source_lines(locations, spec),
        *_reading_lines(spec, sample, series_count),
        *_cleaning_lines(),
        *_holiday_lines(first_series.holidays),
        *_input_lines(first_series.inferred_format.other_columns),
        *_weather_lines(coordinates),
        *_hierarchy_lines(parents),
    ]
    return "\n".join(lines) + "\n"


def render_draft(locations: Sequence[str], spec: DataSpec, coordinates: Coordinates | None) -> str:
    """Return a study that holds only the command's flags, for data that can't be read until a further key is set.

    The command prints this just before the error message that names the key.
    """
    lines = [
        "# This data needs a key that has no flag. Save these lines as study.toml, add under [data] the",
        "# key that the error message below names, and run `rollcast inspect study.toml`.",
        *_source_lines(locations, spec),
    ]
    columns = [column for column in spec.column if column]
    if columns:
        lines.append(f"column = {_toml_string_or_list(columns)}")
    if spec.timezone:
        lines.append(f"timezone = {_toml_string(spec.timezone)}")
    if spec.stamps:
        lines.append(f"stamps = {_toml_string(spec.stamps)}")
    if coordinates:
        lines.extend(_weather_lines(coordinates))
    return "\n".join(lines) + "\n"


def _top_lines(series: LoadSeries, series_count: int, suggested_lag: SuggestedLag | None) -> Iterator[str]:
    """Yield the opening comment, and the keys that come before any table."""
    first, last = series.values.index[[0, -1]]
    subject = "," if series_count == 1 else ". The first runs"
    step = format_count(series.step_minutes, "minute")
    yield f"# {series_count:,} series{subject} from {first:%Y-%m-%d} to {last:%Y-%m-%d}, every {step}."
    yield "# `rollcast inspect THIS_FILE` checks the data, and `rollcast backtest THIS_FILE` runs the study."
    yield "# Results go to a folder in runs/ that is named after this file, so a renamed copy gets its own."
    yield 'models = ["auto", "d1", "d7"]  # d1 and d7 repeat yesterday and last week; `rollcast list` shows all'
    yield 'every = "1d"  # how often a forecast is made'
    yield 'horizon = "1d"  # how long a period each forecast covers'
    if suggested_lag:
        yield "# If the data always arrives as late as it did this time, use the next two lines."
        yield f'# gap = "{suggested_lag.gap}"  # how long after the end of the data a forecast begins'
        yield f'# nightly.lag = "{suggested_lag.lag}"  # how long a scheduled run waits for the data'
    else:
        yield '# gap = "12h"  # set this if the newest data is this old when the forecast period begins'


def _test_lines(series: LoadSeries) -> Iterator[str]:
    """Yield the ``[test]`` table, with the last quarter of the data as an example."""
    first, last = series.values.index[[0, -1]]
    example_start = last - (last - first) / 4
    yield "\n[test]  # The dates that a backtest forecasts. By default the last year, as far as the history allows."
    yield f"# start = {example_start:%Y-%m-%d}"
    yield f"# end = {last:%Y-%m-%d}  # inclusive"


def _source_lines(locations: Sequence[str], spec: DataSpec) -> Iterator[str]:
    """Yield the start of the ``[data]`` table, which says where the data is."""
    yield "\n[data]"
    yield f"source = {_toml_string_or_list(locations)}"
    if spec.table:
        yield f"table = {_toml_string(spec.table)}"
    if spec.query:
        yield f"query = {_toml_string(spec.query)}"


def _reading_lines(spec: DataSpec, sample: Sequence[LoadSeries], series_count: int) -> Iterator[str]:
    """Yield the keys of ``[data]`` that record how the data was read, so that later data is read in the same way."""
    series = sample[0]
    inferred = series.inferred_format

    load_columns = {member.inferred_format.column for member in sample}
    # If several columns were added up, `column` is only the first of these parts, and setting it would lose the rest.
    is_sum_of_columns = inferred.column in inferred.parts
    if spec.column:
        yield f"column = {_toml_string_or_list(spec.column)}"
    elif len(load_columns) == 1 and not is_sum_of_columns:
        yield f"column = {_toml_string(inferred.column)}"
    # Series that have a column each are chosen with `column`. Those that are named otherwise are chosen with `series`.
    is_named_for_its_column = series.name == inferred.column
    if not is_named_for_its_column and len(sample) > 1:
        yield f"# series = [{_toml_string(series.name)}]  # use only these series"

    # A time zone is only set if the user gave it, since setting a guess would hide that it is one.
    timezone_line = f"timezone = {_toml_string(series.timezone)}  # {make_printable(inferred.clock)}"
    yield _comment_out_unless(bool(spec.timezone), timezone_line)

    yield f"# The timestamps were read from {make_printable(inferred.time)}."
    interval_labels = {member.inferred_format.stamps for member in sample}
    if inferred.stamps and len(interval_labels) == 1:
        yield '# stamps says whether a timestamp marks the "start" or the "end" of its interval.'
        stamps_line = f"stamps = {_toml_string(inferred.stamps)}"
        # There is a reason only for a guess. Without one, either the user or the data itself said which it is.
        if inferred.stamps_reason:
            yield f"{stamps_line}  # assumed: {inferred.stamps_reason}"
        else:
            yield _comment_out_unless(bool(spec.stamps), stamps_line)

    # A register is a meter's running total, which reading converts to load. The key applies to every series, so it is
    # set only if most of them are registers.
    registers = [member for member in sample if any(repair.kind == "register" for repair in member.repairs)]
    if len(registers) > len(sample) / 2:
        yield "cumulative = true  # assumed: the values only rise, as a meter's running total does"
    yield from _sum_lines(sample, series_count)

    if series.step_minutes < 60:
        yield '# step = "1h"  # average the data to this step'


def _sum_lines(sample: Sequence[LoadSeries], series_count: int) -> list[str]:
    """Return a ``sum`` key for each series that was added up from parts, such as a meter's day and night tariffs."""
    lines = [
        f"sum.{_toml_string(series.name)} = {_toml_string_or_list(series.inferred_format.parts)}"
        "  # assumed: only one of these has load at a time, so they are added"
        for series in sample
        if series.inferred_format.parts
    ]
    if lines and series_count > len(sample):
        # Once a study has any `sum` key, no parts are added up automatically. The series beyond the sample would get no
        # key, and so would stay in parts. So only an example is given, as a comment.
        return [f"# {lines[0]}"]
    return lines


def _cleaning_lines() -> Iterator[str]:
    yield "\n[data.clean]  # These rules hide readings, and never change one."
    yield "# screen = false  # trust every reading; otherwise those that look wrong are hidden and not scored"
    yield '# zeros = "unusual"  # drop zeros where the load is normally well above zero; "missing" drops all'
    yield "# spikes = 3  # drop a value that lies over 3 ranges outside last week's range (5th to 95th percentile)"


def _holiday_lines(holidays: Holidays) -> Iterator[str]:
    """Yield the ``[data.holidays]`` table. Its keys are comments, since setting a guess would hide that it is one."""
    if holidays.country:
        yield "\n[data.holidays]  # By default, the public holidays of the country below are used."
    else:
        yield "\n[data.holidays]  # No holidays are used until you set a country or a file."
    yield f"# country = {_toml_string(holidays.country or _EXAMPLE_COUNTRY)}"
    if holidays.region:
        yield f"# region = {_toml_string(holidays.region)}"
    yield '# file = "holidays.csv"  # a file with one column of dates'


def _input_lines(other_columns: Sequence[str]) -> Iterator[str]:
    """Yield a commented input for each column that is named like weather, or one example if there is none."""
    yield "\n# An input is a further series that models may use. Its availability says when its values are known:"
    yield '# only afterwards ("past"), or ahead of time ("ahead"). "observed" lets measured weather stand in for a'
    yield "# weather forecast, and the results then say so."

    # `vocabulary.WEATHER` is a pattern, which "contains" any name like "Temp" or "Humidity". An input's name must be a
    # bare TOML key, so "Dew Point" becomes dew_point.
    column_by_input_name = {
        re.sub(r"[^a-z0-9]+", "_", vocabulary.to_plain_words(column)): column
        for column in other_columns
        if column in vocabulary.WEATHER
    }
    for input_name, column in column_by_input_name.items():
        yield f"\n# [data.inputs.{input_name}]"
        yield f"# column = {_toml_string(column)}"
        yield '# availability = "observed"'
    if not column_by_input_name:
        yield "\n# [data.inputs.temperature]"
        yield '# source = "weather.csv"'
        yield '# column = "temperature"'
        yield '# availability = "observed"'


def _weather_lines(coordinates: Coordinates | None) -> Iterator[str]:
    """Yield the ``[data.weather]`` table, which is only a commented example if there are no `coordinates`."""
    latitude, longitude = coordinates or _EXAMPLE_COORDINATES
    yield "\n# Weather data by Open-Meteo.com, CC BY 4.0. Its free service is for non-commercial use."
    yield "# For commercial use, set OPEN_METEO_API_KEY. Fetching history then needs its Professional plan."
    for line in (
        "[data.weather]  # Add the key url to use a server of your own.",
        f"latitude = {latitude}",
        f"longitude = {longitude}",
        'variables = ["temperature_2m", "shortwave_radiation"]  # The sun matters where roofs have solar panels.',
        'archive = "weather"  # the folder that keeps past weather, and each night\'s weather forecast',
    ):
        yield _comment_out_unless(bool(coordinates), line)


def _hierarchy_lines(parents: Mapping[str, str]) -> Iterator[str]:
    """Yield the hierarchy that the data suggests, if any. It changes every forecast, so it is only a comment."""
    if not parents:
        return
    yield '\n# Some series are sums of others. To make their forecasts add up, remove each "# " from the lines below.'
    yield "# [hierarchy.parents]"
    for child, parent in parents.items():
        yield f"# {_toml_string(child)} = {_toml_string(parent)}"


def _comment_out_unless(is_active: bool, line: str) -> str:
    return line if is_active else f"# {line}"


def _toml_string_or_list(texts: Sequence[str]) -> str:
    """Write one text as a TOML string, and several as a TOML array."""
    if len(texts) == 1:
        return _toml_string(texts[0])
    return "[" + ", ".join(_toml_string(text) for text in texts) + "]"


def _toml_string(text: str) -> str:
    """Write `text` as a TOML string that stays on one line."""
    return '"' + "".join(_escape_character(character) for character in text) + '"'


def _escape_character(character: str) -> str:
    """Return a character as it must be written inside a TOML string."""
    if character in '"\\':
        return "\\" + character
    if character.isprintable():
        return character
    if ord(character) in _SURROGATES:
        raise InputError(
            "a path, a name or a query is not valid Unicode, so a study file can't hold it. Change it."
        )
    return f"\\U{ord(character):08x}"
