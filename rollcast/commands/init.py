"""``rollcast init`` reads the user's data, and writes a commented study file for it.

A study file is the TOML file that names the data, the forecasts to make and the models. `rollcast.study_template`
writes its text. The *fleet* is all the series in the data, and it is read in *partitions* of up to 64 series.
"""

import argparse
import os
import re
import shlex
import sys
from datetime import UTC, datetime
from pathlib import Path

from forecasting.errors import InputError
from rollcast import options

_ASKS_FOR_A_DATA_KEY = re.compile(r"\b(set|change) data\.", re.IGNORECASE)
"""Matches a reading error whose remedy is a key under ``[data]``, as in "Set data.step", which needs a study file."""
_WEATHER_NOTICE = (
    "That command fetches weather from Open-Meteo, unless you first set url under [data.weather].\n"
    "Open-Meteo's free service is for non-commercial use. For commercial use, set OPEN_METEO_API_KEY to the key of a\n"
    "subscription. rollcast fetches history, which needs the Professional plan or a higher one."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "data", nargs="+", metavar="DATA", help="the load data: files, folders, globs or URLs"
    )
    options.add_reading_options(parser)
    options.add_database_options(parser)
    parser.add_argument(
        "--weather",
        metavar="LAT,LON",
        help="make the study fetch weather for this place; south of the equator, write --weather=-33.9,151.2",
    )
    parser.add_argument(
        "--out",
        default="study.toml",
        metavar="FILE",
        help="the study file to write, or - for stdout (default: study.toml)",
    )
    parser.add_argument("--force", action="store_true", help="overwrite the study file if it exists")


def run(args: argparse.Namespace) -> None:
    """Read the data, and write a study that records how it was read.

    If the data can't be read without a key that has no flag, no file is written. A draft of a study is printed on
    stderr instead, to which the user can add the key that the error names.
    """
    from forecasting.fleet.skipped import FleetRules
    from forecasting.fleet.source import FleetSource
    from forecasting.live.schedule.origins import OriginCalendar
    from forecasting.live.schedule.suggested_lag import SuggestedLag
    from forecasting.reading.merging.by_series import parse_place
    from forecasting.reading.spec import DataSpec
    from forecasting.study.schema import Study
    from forecasting.wording import make_printable
    from rollcast.study_template import render_draft, render_study

    study_path = Path(args.out).expanduser()
    if os.path.lexists(study_path) and not args.force:
        raise InputError(
            f"{make_printable(args.out)} exists. Choose another name with --out, or add --force."
        )
    # The spec is the study's [data] table, made from the flags. Its errors are labelled with the command's name.
    spec = DataSpec.parse(options.make_data_settings(args.data, args), "init")
    try:
        coordinates = None if args.weather is None else parse_place(*args.weather.split(","))
    except ValueError as error:
        raise InputError(f"--weather: {error}") from None

    fleet_source = FleetSource(spec, is_quiet=True)
    locations = [_rewrite_location(location, study_path.absolute().parent) for location in spec.source]
    try:
        with fleet_source.load_locally() as fleet:
            # This raises an error if a larger share of the series is unreadable than a study allows by default.
            fleet.check_lost_share(FleetRules().max_lost)
            # The first partition's series stand for all, so that a large fleet need not be held in memory.
            # `positions` restores the order that they have in the data.
            sample = sorted(fleet.partitions[0].load(), key=lambda series: fleet.positions[series.name])
    except InputError as error:
        if _ASKS_FOR_A_DATA_KEY.search(str(error)):
            print(render_draft(locations, spec, coordinates), file=sys.stderr)
        raise
    # `clock` says how the time zone was found. It starts with "assumed" if nothing told it, and UTC was taken. Weather
    # could then be hours out of step with the load.
    is_timezone_unknown = sample[0].inferred_format.clock.startswith("assumed")
    if coordinates and is_timezone_unknown:
        raise InputError(
            "--weather needs the load's time zone, which the data doesn't tell. Give --timezone too."
        )

    # If the data is recent but arrived too late for the default schedule, suggest how long scheduled runs should wait
    # for it (the lag), and how long before each forecast it may end (the gap).
    calendar = OriginCalendar(Study(), fleet.metadata)  # The times at which a default study would forecast.
    suggested_lag = SuggestedLag.from_last_delivery(calendar, fleet_source.last_modified, datetime.now(UTC))
    if suggested_lag:
        print(suggested_lag, file=sys.stderr)

    parents = fleet.find_sums()
    text = render_study(
        locations,
        spec,
        sample=sample,
        series_count=len(fleet.metadata),
        suggested_lag=suggested_lag,
        coordinates=coordinates,
        parents=parents,
    )
    if args.out == "-":
        print(text, end="")
        return
    try:
        study_path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{make_printable(args.out)} can't be written: {error.strerror}. Change --out."
        ) from None
    print(make_printable(f"Wrote {study_path}. Next: rollcast inspect {shlex.quote(str(study_path))}"))
    if parents:
        print(
            "Some series are sums of others, so the study proposes a [hierarchy], in which the forecasts add up."
        )
    if coordinates:
        print(_WEATHER_NOTICE)


def _rewrite_location(location: str, study_folder: Path) -> str:
    """Return a data path or URL as a study file in `study_folder` should hold it, which is without credentials.

    A local path inside that folder is made relative, so that the study and its data can be moved together.

    If a URL has credentials, a warning on stderr says how to supply them. A database's password becomes
    ``${DB_PASSWORD}``, which is filled in from the environment when the study is used.
    """
    from forecasting.database.url import resolve_database_file
    from forecasting.files import is_database, is_path, redact

    if is_path(location):
        path = Path(os.path.abspath(os.path.expanduser(location)))
        if path.is_relative_to(study_folder):
            path = path.relative_to(study_folder)
        return path.as_posix()

    redacted = redact(location)
    if redacted != location:
        if is_database(location):
            remedy = "Set DB_PASSWORD in the environment"
            redacted = redacted.replace("***", "${DB_PASSWORD}")  # `redact` put the stars there.
        else:
            remedy = "Pass the full URL with --data to `rollcast backtest` or `rollcast forecast`"
        print(f"The URL's credentials were left out of the study. {remedy}.", file=sys.stderr)
        return redacted

    # The URL of a database file may hold a relative path, which a study in another folder would not find.
    if study_folder == Path.cwd():
        return location
    return resolve_database_file(location, Path.cwd())
