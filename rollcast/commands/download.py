"""`rollcast download`: fetch a built-in study's files from the operator."""

import argparse
import os
import sys
from datetime import date
from pathlib import Path

from forecasting.errors import InputError, suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The study, the dates and the folder."""
    parser.add_argument("study", metavar="STUDY", help="ontario (IESO) or nsw (AEMO)")
    parser.add_argument("--start", metavar="DATE", help="the first date (default: the study's)")
    parser.add_argument("--end", metavar="DATE", help="the last date, or 'today' (default: the study's)")
    parser.add_argument("--region", metavar="NAME", help="another of AEMO's regions, such as QLD1")
    parser.add_argument(
        "--out", metavar="FOLDER", help="where the files go (default: where the built-in study looks)"
    )
    parser.add_argument(
        "--base-url",
        metavar="URL",
        help="a mirror of the operator's folder (default: ROLLCAST_DOWNLOAD_URL, else the operator)",
    )


def run(args: argparse.Namespace) -> None:
    """Print each file's fate to stderr, and the folder to stdout."""
    from forecasting.files import cache_folder
    from forecasting.reading.sources.download import FEEDS, download
    from forecasting.wording import printable

    feed = FEEDS.get(args.study)
    if feed is None:
        raise InputError(
            f"there is no download for {args.study!r}. {suggest(args.study, FEEDS)} "
            "Other studies' files are exported by hand from the publisher's site."
        )
    region = args.region.upper() if args.region else next(iter(feed.regions), None)
    if region and region not in feed.regions:
        raise InputError(f"{args.study} has no region {region!r}. {suggest(region, feed.regions)}")
    start = _day(args.start, "--start") or feed.start
    end = _day(args.end, "--end") or (feed.end if start <= feed.end else date.today())
    if start > min(end, date.today()) or end < feed.since:
        raise InputError(f"there are no files from {start} to {end}. They run from {feed.since} to today.")
    if args.out and "://" in args.out:
        raise InputError("--out must be a local folder. Copy the files from there.")
    folder = Path(args.out).expanduser() if args.out else cache_folder() / "data" / feed.folder
    base_url = args.base_url or os.environ.get("ROLLCAST_DOWNLOAD_URL") or feed.base_url
    for path, outcome in download(feed, folder, start, end, region, base_url):
        print(f"{path.name}: {outcome}", file=sys.stderr)
    print(printable(str(folder)))


def _day(text: str | None, flag: str) -> date | None:
    from forecasting.settings import parse_date

    return date.today() if text == "today" else parse_date(text, flag)
