"""`rollcast backtest`."""

import argparse

from rollcast import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_study(parser)
    options.add_period(parser)
    parser.add_argument("--out", metavar="URI", help="the run's folder, local or s3:// (default: runs/STUDY)")
    parser.add_argument("--dry-run", action="store_true", help="print the origins, fits and chunks, and stop")


def run(args: argparse.Namespace) -> None:
    from forecasting.backtest.local import plan_backtest, run_here
    from forecasting.report.text import summary_text
    from forecasting.store.folder import Folder
    from forecasting.studies import load_study

    study = load_study(**options.study_choices(args))
    folder = Folder(args.out or f"runs/{study.name}")
    work = plan_backtest(study, folder, args.start, args.end)
    if args.dry_run:
        print(
            f"{work.origins:,} origins, {work.fits:,} fits, {work.chunks:,} chunks, {work.seconds_left:.0f} s"
        )
    else:
        print(summary_text(run_here(work, folder)))
