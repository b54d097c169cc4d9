"""``rollcast report`` writes the HTML page of a backtest or of a nightly folder again, from its stored results.

A nightly folder is one in which ``rollcast forecast`` publishes live forecasts. A page plots as many series as it has
room for, and this command is how a user gets the plots of others. Nothing is fitted again.
"""

import argparse


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument(
        "folder", metavar="RUN", help="the folder that `rollcast backtest`, `forecast` or `scenarios` wrote"
    )
    parser.add_argument(
        "--series",
        action="append",
        metavar="NAME",
        help="plot this series first, before those that most need attention; can be repeated",
    )


def run(args: argparse.Namespace) -> None:
    """Write the page. For a backtest, print its summary, and for any other folder the page's location."""
    from forecasting.live.monitoring.page import NIGHTLY_PAGE_FILE, write_page
    from forecasting.report.backtest_page import write_report
    from forecasting.report.scenario_page import write_scenario_page
    from forecasting.report.text import render_summary_text
    from forecasting.store import scenarios
    from forecasting.store.folder import Folder
    from forecasting.store.forecast_archive import ForecastArchive
    from forecasting.store.run import Run, read_record
    from forecasting.wording import make_printable

    folder = Folder(args.folder)
    series_to_plot = args.series or ()
    if scenarios.read_record(folder):
        write_scenario_page(scenarios.Scenarios(folder), series_to_plot)
        print(make_printable(f"Page: {folder}/{scenarios.PAGE_FILE}"))
        return

    # A finished backtest has a record, run.json. A nightly folder has none, but has a latest forecast.
    holds_backtest = read_record(folder) is not None
    archive = ForecastArchive(folder)  # The live forecasts that are published in the folder, if any.
    if not holds_backtest and archive.latest():
        write_page(archive, series_to_plot)
        print(make_printable(f"Page: {folder}/{NIGHTLY_PAGE_FILE}"))
        return

    finished_run = Run(folder)  # This raises the error if the folder holds neither.
    write_report(finished_run, series_to_plot)
    print(render_summary_text(finished_run))
