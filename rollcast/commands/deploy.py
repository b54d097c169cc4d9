"""``rollcast deploy`` registers a study's scheduled flows on a Prefect work pool.

A study names the data and the models, and its flows make the live forecasts and look after them. A work pool is a queue
on the user's Prefect server, from which workers on any machine take runs. So this command runs nothing itself, unlike
``rollcast serve``. A deployment is Prefect's record of a flow with its parameters and schedule.
"""

import argparse
import re

from forecasting.errors import InputError
from rollcast import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_deployment_options(parser)
    parser.add_argument(
        "--pool",
        default="rollcast",
        metavar="NAME",
        help="the Prefect work pool; if it does not exist, a process pool is created (default: rollcast)",
    )
    parser.add_argument(
        "--image", metavar="NAME", help="the container image to run in, if the work pool runs containers"
    )


def run(args: argparse.Namespace) -> None:
    """Register the deployments, and print them and the command that starts a worker."""
    # Prefect reserves the names that start with "prefect". Plain characters also keep the printed command safe to
    # paste.
    is_plain = re.fullmatch(r"\w[\w.-]*", args.pool)  # As in "my-pool.2", but not "-pool".
    if not is_plain or args.pool.lower().startswith("prefect"):
        raise InputError(
            f"--pool {args.pool!r}: use letters, digits, '-', '_' and '.', and don't begin with 'prefect', '-' or '.'."
        )

    from flows.runtime.server import prepare_environment

    prepare_environment()  # This turns Prefect's analytics off, so it comes before Prefect is imported.

    from deployments.definitions import schedule_studies
    from deployments.serving import deploy

    flags = options.get_deployment_flags(args)
    # This loads the studies and makes their schedules. The workers may be other machines, so the data need not be
    # readable here.
    for study in schedule_studies(flags, args.schedule, runs_here=False):
        print(deploy(study, args.pool, args.image))
    print(
        f"They run only while the work pool has a worker. To start one: prefect worker start --pool {args.pool}"
    )
