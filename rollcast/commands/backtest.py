"""`rollcast backtest`."""

import argparse
import logging
from typing import TYPE_CHECKING

from rollcast import options
from rollcast.launch import Launcher
from rollcast.terminal import Bar

if TYPE_CHECKING:
    from forecasting.engine.backlog import Size


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study(parser)
    options.add_period(parser)
    parser.add_argument("--out", metavar="URI", help="the run's folder, local or s3:// (default: runs/STUDY)")
    options.add_compute(parser)
    parser.add_argument("--dry-run", action="store_true", help="print the origins, fits and chunks, and stop")


def run(args: argparse.Namespace) -> None:
    with Launcher(args.workers, args.cluster, show=Bar()) as launcher:
        if not args.dry_run:
            launcher.warm_up()

        from forecasting.backtest.run import plan_backtest, require_fleet, require_forecasts
        from forecasting.report.text import summary_text
        from forecasting.store.folder import Folder
        from forecasting.store.places import default_out
        from forecasting.study.loading import load_study

        study = load_study(**options.study_choices(args))
        folder = Folder(args.out or default_out(study.name))
        asked = plan_backtest(study, folder, args.start, args.end)
        if args.dry_run:
            print(_size(study.name, asked.size()))
            return
        if not asked.is_done and asked.estimate and asked.estimate.useful_workers:
            logging.getLogger("rollcast").info(_size(study.name, asked.estimate.size))
        finished = launcher.backtest(asked, options.study_choices(args))
        print(summary_text(finished), flush=True)
        require_fleet(finished)
        require_forecasts(finished)


def _size(study: str, size: "Size") -> str:
    seconds = size.seconds_left
    cost = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:,.0f} min"
    return (
        f"{study}: {size.series:,} series, {size.origins:,} origins, {size.fits:,} fits, {size.chunks:,} chunks\n"
        f"Left to compute: {size.fits_left:,} fits in {size.chunks_left:,} chunks, about {cost} of CPU"
    )
