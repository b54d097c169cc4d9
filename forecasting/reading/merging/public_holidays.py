"""Decide which public holidays go with a series: those that the study names, or else those of its operator or zone.

The `holidays` package is slow to import, so it is imported only when a country has to be looked up.

The *operator* is the publisher of a known file `Format`, such as a grid operator. `Holidays` holds a country's code, a
region's code and a tuple of extra ISO dates, any of which may be absent.

`parse_timestamps` gives each row's `wall_time` in seconds since 1970, or `NO_TIME` if the row has no date.
`factorise_cells` returns a column's distinct `texts`, and `codes` with each row's position among them.
"""

from functools import cache

import numpy as np

from forecasting.errors import InputError, suggest
from forecasting.reading.formats.find import find_tables
from forecasting.reading.sources.files import locate_near_sources, read_files
from forecasting.reading.spec import DataSpec, Layout
from forecasting.reading.tables.cell_text import cell_to_text
from forecasting.reading.tables.format import Format
from forecasting.reading.tables.table import Table, factorise_cells
from forecasting.reading.tables.vocabulary import normalise_name
from forecasting.reading.timestamps.dates import to_date_order
from forecasting.reading.timestamps.parse import TimestampHints, parse_timestamps
from forecasting.reading.timestamps.time_columns import find_time_columns
from forecasting.series.calendar import Holidays
from forecasting.series.regions import find_country_and_region
from forecasting.series.zones import NO_TIME

_FALSE_TEXTS = ("0", "false", "no", "n")
_TRUE_TEXTS = ("1", "true", "yes", "y")


def read_study_holidays(spec: DataSpec) -> Holidays | None:
    """Return the holidays that ``data.holidays`` names, or None if the study leaves them to the data.

    The dates in its file are added to the holidays of its country. A country of "" asks for no country's holidays,
    whereas None leaves the key unset.
    """
    settings = spec.holidays
    if settings.country is None and settings.file is None:
        return None
    country, region = _resolve_codes(settings.country, settings.region) if settings.country else (None, None)
    dates: set[str] = set()
    if settings.file:
        path = locate_near_sources(settings.file, spec.source)
        for file in read_files([path], pattern=None, skip_reasons=[]):
            default_settings = Layout()  # The load's sheet, separator and so on don't apply to this file.
            for table in find_tables(file, default_settings):
                dates |= _read_dates(table, spec.day_first)
    return Holidays(country, region, tuple(sorted(dates)))


def infer_holidays(
    known_format: Format | None, series_name: str | None, zone: str | None, column: str = ""
) -> Holidays:
    """Return the holidays of a series for which the study names none. The first of these that is known decides:

    1. The country in the name of the series or of its `column`, for a format that covers several countries.
    2. The operator's country, with the region of this series, such as an Australian state, or else its usual region.
    3. The country of `zone`.

    A long table has a column that names each row's series, and `series_name` is None in any other. `zone` is the
    market's time zone, or None if that was only guessed.
    """
    if known_format and known_format.country_from_name:
        find_country = known_format.country_from_name
        area_country = find_country(series_name or "") or find_country(column)
        if area_country in _list_supported_countries():
            return Holidays(area_country)
    # A format that fixes no time zone is not tied to one market, so its country applies only if no zone is known.
    if known_format and known_format.country and (known_format.timezone or not zone):
        region = known_format.region_by_series.get((series_name or "").upper(), known_format.region)
        return Holidays(known_format.country, region)

    country, region = find_country_and_region(zone or "")
    if country and country in _list_supported_countries():
        return Holidays(country, region)
    return Holidays()


@cache
def _list_supported_countries() -> set[str]:
    """Return the two-letter ISO codes of the countries whose holidays are known."""
    from holidays.registry import COUNTRIES

    # Each entry of the registry holds a country's name, its two-letter code, and then its other codes.
    return {names[1] for names in COUNTRIES.values()}


def _resolve_codes(country: str, region: str | None) -> tuple[str, str | None]:
    """Return the codes of a country and a region that the user gave by name or code, or raise `InputError`."""
    import holidays
    from holidays.registry import COUNTRIES

    # Each entry of the registry holds a country's name, its two-letter code, and then its other codes.
    country_codes = {normalise_name(name): names[1] for names in COUNTRIES.values() for name in names}
    country_code = country_codes.get(normalise_name(country))
    if country_code is None:
        raise InputError(f"data.holidays.country: {country!r} is not known. Give an ISO code such as 'PT'.")

    calendar = holidays.country_holidays(country_code)
    if not region:
        return country_code, None
    region_codes = {normalise_name(code): code for code in calendar.subdivisions}
    region_codes |= {normalise_name(alias): code for alias, code in calendar.subdivisions_aliases.items()}
    if normalise_name(region) not in region_codes:
        raise InputError(
            f"data.holidays.region: {country_code} has no {region!r}. {suggest(region, calendar.subdivisions)}"
        )
    return country_code, region_codes[normalise_name(region)]


def _read_dates(table: Table, day_first: bool | None) -> set[str]:
    """Return the ISO dates in a list of holidays, or in a calendar that has a yes-or-no column named for holidays.

    A row without a date is passed over as a caption, unless it starts with a digit, which raises `InputError`.
    `day_first` is the load's setting, and is used only if this file's own dates can't tell their order.
    """
    time_columns = find_time_columns(table, Layout())
    hints = TimestampHints(fallback_date_order=to_date_order(day_first))
    wall_time = parse_timestamps(table, time_columns, hints).wall_time
    for row in np.flatnonzero(wall_time == NO_TIME):
        text = cell_to_text(table.columns[time_columns.date[0]][row])
        if text[:1].isdigit():
            raise InputError(
                f"{table.locate_row(row)}: {text[:40]!r} is not a date. Write it like 2024-12-25."
            )

    is_holiday = wall_time != NO_TIME
    for name, cells in table.columns.items():
        if "holiday" not in normalise_name(name):
            continue
        codes, texts = factorise_cells(cells)
        flags = [text.lower() for text in texts]
        # A column without any yes or no only holds the holidays' names. In one that has them, any text but a no or a
        # blank marks a holiday.
        if any(flag in _FALSE_TEXTS or flag in _TRUE_TEXTS for flag in flags):
            is_holiday &= ~np.isin(flags, [*_FALSE_TEXTS, ""])[codes]
    days = wall_time[is_holiday].view("datetime64[s]").astype("datetime64[D]")
    return set(np.unique(days).astype(str).tolist())
