"""``rollcast scenarios`` simulates the load of the coming months or years under the weather of each past year.

The `Launcher` decides whether the work runs in this process or on a Dask cluster, and starts any Prefect server.
"""

import argparse

from rollcast import options
from rollcast.launch import Launcher
from rollcast.terminal import ProgressBar


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_data_options(parser)
    parser.add_argument(
        "--start",
        metavar="DATE",
        help="the first date to simulate; data from then on is not used (default: the first month after the data)",
    )
    parser.add_argument(
        "--end",
        metavar="DATE",
        help="the last date to simulate, up to ten years ahead (default: the end of the first whole calendar year)",
    )
    parser.add_argument(
        "--growth",
        type=float,
        metavar="RATE",
        help="the yearly growth, such as 0.02 for 2%% (default: the study's scenarios.growth, or else the history's)",
    )
    parser.add_argument(
        "--keep-paths",
        action="store_true",
        help="also write every simulated path, about 10 MB for an hourly year",
    )
    parser.add_argument(
        "--out",
        metavar="URI",
        help="the folder for the results, local or s3:// (default: runs/STUDY/scenarios)",
    )
    options.add_cluster_options(parser)


def run(args: argparse.Namespace) -> None:
    """Run the scenarios and print their summary. `RunError` is raised after it if too many series were left out."""
    with Launcher(args.workers, args.cluster, show_progress=ProgressBar()) as launcher:
        from forecasting.planning.run import request_scenarios, require_enough_series, run_scenarios
        from forecasting.report.scenario_text import render_scenario_text
        from forecasting.store.default_paths import default_scenarios_folder
        from forecasting.store.folder import Folder
        from forecasting.study.loading import load_study

        study_flags = options.get_data_flags(args)
        study = load_study(**study_flags)
        folder = Folder(args.out or default_scenarios_folder(study.name))
        request = request_scenarios(
            study, folder, args.start, args.end, growth=args.growth, keeps_paths=args.keep_paths
        )
        scenarios = launcher.run(
            run_scenarios,
            request,
            flow_name="scenarios",
            study_parameters=study_flags | {"growth": args.growth},
        )
        print(render_scenario_text(scenarios), flush=True)
        require_enough_series(scenarios)
