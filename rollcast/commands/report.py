"""`rollcast report`."""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="RUN", help="the folder that `rollcast backtest` wrote")


def run(args: argparse.Namespace) -> None:
    from forecasting.report.backtest_page import write_report
    from forecasting.report.text import summary_text
    from forecasting.store.run import Run

    finished = Run(args.folder)
    write_report(finished)
    print(summary_text(finished))
