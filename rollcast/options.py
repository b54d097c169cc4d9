"""Arguments that several commands share. This module imports nothing heavy."""

import argparse
from typing import Any


def add_reading(parser: argparse.ArgumentParser) -> None:
    """The flags that go wherever data is read."""
    parser.add_argument(
        "--column", action="append", metavar="NAME", help="the load column; repeat it for many series"
    )
    parser.add_argument("--timezone", metavar="ZONE", help="the market's time zone, such as Europe/Lisbon")
    parser.add_argument(
        "--stamps",
        choices=("start", "end"),
        help="which end of its interval a stamp marks (default: as the data shows)",
    )


def add_query(parser: argparse.ArgumentParser) -> None:
    """What to read where the data is a database's URL, and there is no study to say so."""
    parser.add_argument("--table", metavar="NAME", help="of a database (default: its only one)")
    parser.add_argument("--query", metavar="SQL", help="in place of --table")


def data_table(sources: list[str], args: argparse.Namespace) -> dict[str, Any]:
    """`[data]` as the flags of reading and of a query give it."""
    given = {name: getattr(args, name) for name in ("column", "timezone", "stamps", "table", "query")}
    return {"source": sources} | {name: value for name, value in given.items() if value}


def add_study(parser: argparse.ArgumentParser) -> None:
    """The study, its data and its models."""
    parser.add_argument(
        "study",
        nargs="?",
        metavar="STUDY",
        help="a built-in name or a TOML file (default: the sample, or default models with --data)",
    )
    parser.add_argument(
        "--data", action="append", metavar="PATH", help="a file, folder, glob or URL; may repeat"
    )
    add_reading(parser)
    parser.add_argument("--models", metavar="a,b", help="run only these models")


def add_period(parser: argparse.ArgumentParser) -> None:
    """The target dates."""
    parser.add_argument("--start", metavar="DATE", help="the first target date")
    parser.add_argument("--end", metavar="DATE", help="the last target date, inclusive")


def add_compute(parser: argparse.ArgumentParser) -> None:
    """Where the fits run."""
    parser.add_argument(
        "--workers",
        type=_at_least_one,
        metavar="N",
        help="Dask workers to start (default: one per core, and none for a small job)",
    )
    parser.add_argument(
        "--cluster",
        metavar="ADDRESS_OR_PROFILE",
        help="a Dask scheduler's address, a profile's file, or kubernetes, fargate or coiled",
    )


def add_service(parser: argparse.ArgumentParser) -> None:
    """A study that is to run on a schedule."""
    add_schedule(parser)
    add_compute(parser)


def add_schedule(parser: argparse.ArgumentParser) -> None:
    """A study, and where and when it publishes."""
    add_study(parser)
    parser.add_argument(
        "--out", metavar="URI", help="where to publish, local or s3:// (default: runs/STUDY/nightly)"
    )
    parser.add_argument(
        "--schedule",
        metavar="CRON",
        help="when to forecast, on the market's clock (default: half an hour after each cutoff)",
    )


def _at_least_one(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number of workers. Give 1 or more.")
    return int(text)


def study_choices(args: argparse.Namespace) -> dict[str, Any]:
    """What `add_study` parsed, as keyword arguments of `forecasting.study.loading.load_study`."""
    return {name: getattr(args, name) for name in ("study", "data", "column", "timezone", "stamps", "models")}


def service_choices(args: argparse.Namespace) -> dict[str, Any]:
    """What `add_service` parsed, as the flows' parameters."""
    return study_choices(args) | {name: getattr(args, name) for name in ("out", "workers", "cluster")}
