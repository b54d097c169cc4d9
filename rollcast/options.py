"""Command-line arguments that several commands share. This module imports nothing heavy, so ``--help`` is quick.

A study is a TOML file that names the data, the forecasts to make and the models. The ``add_`` functions declare
arguments, and the others turn the parsed values into what the library takes. "Nightly" means a live forecast.
"""

import argparse
from typing import Any


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read load data."""
    parser.add_argument(
        "--column",
        action="append",
        metavar="NAME",
        help="the column that holds the load; repeat the flag for several series, or give '*' for all columns",
    )
    parser.add_argument("--timezone", metavar="ZONE", help="the market's time zone, such as Europe/Lisbon")
    parser.add_argument(
        "--stamps",
        choices=("start", "end"),
        help="whether a timestamp marks the start or the end of its interval (default: inferred from the data)",
    )


def add_database_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say what to read from a database, for commands that take data without a study."""
    parser.add_argument(
        "--table", metavar="NAME", help="the table to read from a database (default: its only table)"
    )
    parser.add_argument("--query", metavar="SQL", help="a query to read from a database, in place of --table")


def add_study_options(parser: argparse.ArgumentParser, takes_several: bool = False) -> None:
    """Add the arguments that choose a study, and that override its data and its models."""
    add_data_options(parser, takes_several)
    parser.add_argument("--models", metavar="a,b", help="run only these models; `rollcast list` shows all")


def add_data_options(parser: argparse.ArgumentParser, takes_several: bool = False) -> None:
    """Add the arguments that choose a study, or a list if the command `takes_several`, and override its data."""
    parser.add_argument(
        "study",
        nargs="*" if takes_several else "?",
        metavar="STUDY",
        help="a study file (.toml) or the name of a built-in study. Without it, --data is run with the default "
        "models, and without both the study 'sample' is run",
    )
    parser.add_argument(
        "--data",
        action="append",
        metavar="PATH",
        help="a file, folder, glob or URL to read in place of the study's data; can be repeated",
    )
    add_reading_options(parser)


def add_period_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags for the dates to forecast."""
    parser.add_argument(
        "--start",
        metavar="DATE",
        help="the first date to forecast, such as 2024-01-31 (default: set by the study)",
    )
    parser.add_argument(
        "--end", metavar="DATE", help="the last date to forecast, inclusive (default: set by the study)"
    )


def add_cluster_options(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say where the models are fitted."""
    parser.add_argument(
        "--workers",
        type=_parse_worker_count,
        metavar="N",
        help="how many Dask workers to start (default: one per core, but a small job runs without workers)",
    )
    parser.add_argument(
        "--cluster",
        metavar="ADDRESS_OR_PROFILE",
        help="the Dask cluster to run on: a scheduler's address, a profile (a TOML file that says how to start a "
        "cluster), or one of the built-in profiles kubernetes, fargate and coiled",
    )


def add_nightly_out_option(parser: argparse.ArgumentParser) -> None:
    """Add the flag for the folder in which forecasts are published."""
    parser.add_argument(
        "--out",
        metavar="URI",
        help="the folder of the published forecasts, local or s3:// (default: runs/STUDY/nightly)",
    )


def add_schedule_options(parser: argparse.ArgumentParser, takes_several: bool = False) -> None:
    """Add the arguments that choose a study, and say where and when it publishes forecasts."""
    add_study_options(parser, takes_several)
    add_nightly_out_option(parser)
    parser.add_argument(
        "--schedule",
        metavar="CRON",
        help="when forecasts are made, as a cron line in the market's time zone, such as '30 8 * * *' for 08:30 "
        "(default: the study's nightly.schedule, or else up to half an hour after a forecast's data should have "
        "arrived, going by the study's gap and nightly.lag)",
    )


def add_deployment_options(parser: argparse.ArgumentParser) -> None:
    """Add all the arguments of one or more studies that are to run on a schedule."""
    add_schedule_options(parser, takes_several=True)
    add_cluster_options(parser)


def make_data_settings(sources: list[str], args: argparse.Namespace) -> dict[str, Any]:
    """Return the ``[data]`` table of a study that reads `sources` as the reading and database flags say.

    A flag that was not given is left out, so that its setting keeps the default.
    """
    settings: dict[str, Any] = {"source": sources}
    for name in ("column", "timezone", "stamps", "table", "query"):
        value = getattr(args, name)
        if value:
            settings[name] = value
    return settings


def get_study_flags(args: argparse.Namespace) -> dict[str, Any]:
    """Return the values of `add_study_options`, as keyword arguments of `forecasting.study.loading.load_study`."""
    return get_data_flags(args) | {"models": args.models}


def get_data_flags(args: argparse.Namespace) -> dict[str, Any]:
    """Return the values of `add_data_options`, as keyword arguments of `forecasting.study.loading.load_study`."""
    return {name: getattr(args, name) for name in ("study", "data", "column", "timezone", "stamps")}


def get_deployment_flags(args: argparse.Namespace) -> dict[str, Any]:
    """Return the values of `add_deployment_options` that become the flows' parameters: all but the schedule.

    A flow is a function that the scheduler Prefect runs. A deployment is Prefect's record of a flow that runs on a
    schedule, and holds the schedule apart from the parameters. Here ``study`` is a list, which may be empty.
    """
    return get_study_flags(args) | {"out": args.out, "workers": args.workers, "cluster": args.cluster}


def _parse_worker_count(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of workers. Give 1 or more.")
    return int(text)
