"""``rollcast serve`` runs the scheduled flows of some studies here, and starts a Prefect server if there is none.

The flows make the live forecasts and look after them. A deployment is Prefect's record of a flow with its parameters
and schedule. Unlike ``rollcast deploy``, this needs no separate worker, but runs happen only while it is running.
"""

import argparse
import os
import socket
from contextlib import ExitStack, closing, suppress

from forecasting.errors import InputError
from rollcast import options


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    options.add_deployment_options(parser)
    parser.add_argument(
        "--port", type=int, default=4200, help="the port of Prefect's API and UI on 127.0.0.1 (default: 4200)"
    )


def run(args: argparse.Namespace) -> None:
    """Check the studies, register their deployments, and run them until Ctrl-C or SIGTERM."""
    from flows.runtime.server import PrefectServer, prepare_environment

    prepare_environment()  # This turns Prefect's analytics off, so it comes before Prefect is imported.

    from deployments.definitions import SERVED_FLOWS, schedule_studies
    from deployments.serving import serve
    from flows.runtime.prefect_api import use_local_server
    from flows.runtime.prefect_settings import find_configured_api_url
    from forecasting.files import redact
    from forecasting.store.folder import Folder

    flags = options.get_deployment_flags(args)
    # This loads the studies and makes their schedules. With `runs_here`, it also checks the data and the cluster.
    studies = schedule_studies(flags, args.schedule, runs_here=True)
    # A folder that can't be written should fail now, and not at the first scheduled forecast. `shares_disk` says that
    # the runs will see this machine's files, so local paths are made absolute for them.
    for study in studies:
        Folder(study.make_parameters("forecast", shares_disk=True)["out"]).check_writable()

    with ExitStack() as stack:
        # This is any server that the command starts itself. A persistent one keeps its history afterwards.
        own_server = None
        api_url = find_configured_api_url()
        if not api_url or _is_saved_but_not_running(api_url, args.port):
            _require_free_port(args.port)
            own_server = stack.enter_context(closing(PrefectServer.start_persistent(args.port)))
            own_server.wait_until_ready()
            api_url = own_server.api_url
            stack.enter_context(use_local_server(api_url))  # This points Prefect's client at it.

        lines = [study.describe_deployments(SERVED_FLOWS, shares_disk=True) for study in studies]
        if own_server:
            lines.append(f"Prefect UI: {own_server.url}")
            lines.append(
                "That server stops with this command, so it can't alert you when this command dies. "
                "For that, run `rollcast status` from cron."
            )
        lines.append(
            f"To start a forecast now: PREFECT_API_URL={redact(api_url)} "
            f"prefect deployment run forecast/{studies[0].name}"
        )
        lines.append("Serving until Ctrl-C.")

        with suppress(KeyboardInterrupt):  # An interrupt is the normal way to stop serving.
            serve(studies, own_server, on_ready=lambda: print("\n".join(lines), flush=True))


def _is_saved_but_not_running(api_url: str, port: int) -> bool:
    """Return whether `api_url` comes from saved settings and names the local `port`, on which nothing is listening.

    ``prefect server start`` offers to save such an address. It should not keep this command from starting a server.
    """
    local_urls = (f"http://127.0.0.1:{port}/api", f"http://localhost:{port}/api")
    return api_url in local_urls and "PREFECT_API_URL" not in os.environ and _is_port_free(port)


def _require_free_port(port: int) -> None:
    if not _is_port_free(port):
        raise InputError(
            f"port {port} is taken, or not allowed. Choose another --port; or, if that is a Prefect "
            f"server, use it: PREFECT_API_URL=http://127.0.0.1:{port}/api"
        )


def _is_port_free(port: int) -> bool:
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except (OSError, OverflowError):  # The second is raised for a number that is no port, such as 70000.
        return False
    return True
