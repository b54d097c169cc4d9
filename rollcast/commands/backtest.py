"""``rollcast backtest`` forecasts a past period origin by origin, and scores the models.

An origin is the start of one forecast, which may use only the data that was known by then. The `Launcher` decides
whether the work runs in this process or on a Dask cluster, and starts any Prefect server that is needed.
"""

import argparse

from forecasting.wording import format_cpu_time
from rollcast import options
from rollcast.launch import Launcher
from rollcast.terminal import ProgressBar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_study_options(parser)
    options.add_period_options(parser)
    parser.add_argument(
        "--out", metavar="URI", help="the folder for the results, local or s3:// (default: runs/STUDY)"
    )
    options.add_cluster_options(parser)
    parser.add_argument(
        "--dry-run", action="store_true", help="print how much work the backtest would be, and stop"
    )


def run(args: argparse.Namespace) -> None:
    """Run the backtest and print its summary. With ``--dry-run``, only print a rough estimate of the work that is left.

    `RunError` is raised after the summary if too many series were left out, or if a model gave no forecast at all.
    """
    with Launcher(args.workers, args.cluster, show_progress=ProgressBar()) as launcher:
        from forecasting.store.default_paths import default_backtest_folder
        from forecasting.store.folder import Folder
        from forecasting.study.loading import load_study

        study_flags = options.get_study_flags(args)
        study = load_study(**study_flags)
        folder = Folder(args.out or default_backtest_folder(study.name))
        if not args.dry_run:
            launcher.warm_up(study, folder)

        # These slow imports come after the warm-up, so that the server and the workers start meanwhile.
        from forecasting.backtest.run import (
            estimate_backtest,
            request_backtest,
            require_enough_series,
            require_forecasts,
            run_backtest,
        )
        from forecasting.report.text import render_summary_text

        # This checks the study, the dates and the folder, and writes nothing.
        request = request_backtest(study, folder, args.start, args.end)
        if args.dry_run:
            estimate = estimate_backtest(request)  # `seconds_left` omits what the folder already holds.
            cpu_time = format_cpu_time(estimate.seconds_left)
            print(f"{study.name}: {estimate}, about {cpu_time} of CPU on a fast core")
            return

        # This calls `run_backtest` with an executor: directly, or inside the Prefect flow named "backtest".
        finished_run = launcher.run(run_backtest, request, flow_name="backtest", study_parameters=study_flags)
        print(render_summary_text(finished_run), flush=True)
        require_enough_series(finished_run)
        require_forecasts(finished_run)
