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
        from forecasting.store.folder import Folder
        from forecasting.store.places import default_out
        from forecasting.study.loading import load_study

        study = load_study(**options.study_choices(args))
        folder = Folder(args.out or default_out(study.name))
        if not args.dry_run:
            launcher.warm_up(study, folder)

        from forecasting.backtest.run import plan_backtest, require_fleet, require_forecasts
        from forecasting.report.text import summary_text

        asked = plan_backtest(study, folder, args.start, args.end)
        if args.dry_run:
            size = asked.size()
            cost = (
                f"{size.seconds_left:.0f} s"
                if size.seconds_left < 120
                else f"{size.seconds_left / 60:,.0f} min"
            )
            print(f"{_size(study.name, size)}, about {cost} of CPU on a fast core")
            return
        if not asked.is_done and asked.estimate and asked.estimate.useful_workers:
            logging.getLogger("rollcast").info(_size(study.name, asked.estimate.size))
        finished = launcher.backtest(asked, options.study_choices(args))
        print(summary_text(finished), flush=True)
        require_fleet(finished)
        require_forecasts(finished)


def _size(study: str, size: "Size") -> str:
    return (
        f"{study}: {size.series:,} series, {size.origins:,} origins, {size.fits:,} fits, {size.chunks:,} chunks\n"
        f"Left to compute: {size.fits_left:,} fits in {size.chunks_left:,} chunks"
    )
