"""Registering a study's deployments with Prefect, either to run in this process or to run on a work pool.

`serve` and `deploy` are the commands of those names. A *study* is the user's settings file, and its deployments run its
backtest, its nightly forecast, its monthly retrain and its scenarios. The *watch* is the periodic check that restarts
missed forecasts: a loop in `serve`, and one more deployment on a work pool. A `ScheduledStudy` is a study with the
command's flags, and makes the deployments. Its argument ``shares_disk`` says that the runs will see this machine's
files, so that local paths are made absolute for them.
"""

import asyncio
import logging
import os
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from json import JSONDecodeError
from typing import Any
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.client.schemas.filters import FlowRunFilter
from prefect.deployments.runner import DeploymentApplyError
from prefect.exceptions import ObjectAlreadyExists, ObjectNotFound, ObjectUnsupported
from prefect.runner import Runner
from prefect.settings import get_current_settings
from prefect.states import Crashed
from prefect.workers.process import ProcessWorker

from deployments.definitions import SERVED_FLOWS, WORK_POOL_FLOWS, ScheduledStudy
from flows.runtime.prefect_api import describe_api_failure, require_api
from flows.runtime.server import PrefectServer
from flows.watch import check_deployment
from forecasting.errors import MAX_HINT_CHARACTERS, InputError, RunError
from forecasting.files import redact
from forecasting.wording import make_printable

WATCH_INTERVAL_SECONDS = 60.0
"""The pause between two of `serve`'s checks for missing forecasts."""

log = logging.getLogger("rollcast")


def serve(
    scheduled_studies: Sequence[ScheduledStudy],
    own_server: PrefectServer | None,
    on_ready: Callable[[], None],
) -> None:
    """Register the deployments, and run their flows on this machine until interrupted.

    Parameters
    ----------
    own_server : PrefectServer, optional
        The Prefect server, if rollcast started it. If it dies, `RunError` is raised, so that a supervisor such as
        systemd restarts both.
    on_ready : callable
        A function that is called once the deployments are registered.
    """
    names = [study.name for study in scheduled_studies]
    max_runs = get_current_settings().runner.process_limit * len(names)  # No study should wait for another.
    deployments = [
        deployment
        for study in scheduled_studies
        for deployment in study.make_deployments(SERVED_FLOWS, shares_disk=True)
    ]

    async def register_and_run() -> None:
        """Run Prefect's runner, which starts the scheduled flow runs, beside the check for missing forecasts."""
        # The schedules are left unpaused, so runs that fall due while this is down are still there when it is back.
        runner = Runner(name=f"rollcast-{names[0]}", pause_on_shutdown=False, limit=max_runs)
        with _explain_registration_errors():
            deployment_ids = [await runner.aadd_deployment(deployment) for deployment in deployments]
            if own_server:
                await _mark_unfinished_runs_crashed(deployment_ids)
        on_ready()

        runner_task = asyncio.create_task(runner.start())
        watch_tasks = [asyncio.create_task(_watch_forever(name)) for name in names]
        while True:  # Wait for the runner to end, and look every second whether the server has died.
            ended_tasks, _ = await asyncio.wait([runner_task], timeout=1)
            if ended_tasks:
                break
            if own_server:
                own_server.raise_if_ended()
        for watch_task in watch_tasks:
            watch_task.cancel()
        runner_task.result()  # This raises the runner's error, if it had one.

    require_api()  # This raises an error with a remedy if the server does not answer.
    asyncio.run(register_and_run())


async def _mark_unfinished_runs_crashed(deployment_ids: list[UUID]) -> None:
    """Mark the runs that were under way when rollcast's own server last stopped as crashed.

    They died with it. A deployment allows one run at a time, so each would otherwise hold up the next run for minutes.
    A server that is not rollcast's own may have live runs of other machines, so this is not done there.
    """
    unfinished = FlowRunFilter.model_validate(
        {
            "deployment_id": {"any_": deployment_ids},
            "state": {"type": {"any_": ["PENDING", "RUNNING", "CANCELLING"]}},
        }
    )
    async with get_client() as client:
        for run in await client.read_flow_runs(flow_run_filter=unfinished):
            await client.set_flow_run_state(
                run.id, Crashed(message="rollcast serve ended during this run."), force=True
            )


async def _watch_forever(deployment_name: str) -> None:
    """Keep checking for missing forecasts and restarting them, and log the problems whenever they change."""
    # Failures from before this time are forgotten, so restarting `serve` tries every missing forecast afresh.
    started_at = datetime.now(UTC)
    previous_problems: list[str] = []
    while True:
        try:
            problems = await asyncio.to_thread(check_deployment, deployment_name, started_at)
        except Exception as error:
            # This loop must outlast any outage. A check that finds nothing missing emits a Prefect event, and users
            # alert on the absence of that event, so they still learn of this.
            problems = [redact(f"The forecasts can't be checked: {type(error).__name__}: {error}")]
        if problems != previous_problems:
            log.warning(
                "%s", "\n".join(problems) or f"No forecast is missing any more for {deployment_name}."
            )
        previous_problems = problems
        await asyncio.sleep(WATCH_INTERVAL_SECONDS)


def deploy(scheduled_study: ScheduledStudy, pool_name: str, image: str | None) -> str:
    """Register the deployments on a work pool, and return a description of them for the terminal.

    A missing pool is created as a process pool. With a container `image`, the user must make the pool first, since
    only they know its type. Raises `InputError` if that pool is missing, if no server is configured, if `image` is
    given for a process pool, or if the results would be written inside a container.
    """
    if not get_current_settings().api.url:
        raise InputError(
            "there is no Prefect server to deploy to. Set PREFECT_API_URL, or use `rollcast serve`, which starts one."
        )
    require_api()
    with _explain_registration_errors():
        pool_type = _find_or_create_pool(pool_name, may_create=not image)

    # A process pool's workers are taken to see this machine's files. All other pools run containers.
    shares_disk = pool_type == "process"
    if shares_disk and image:
        raise InputError(f"the work pool {pool_name!r} runs processes, not containers. Drop --image.")
    out = scheduled_study.make_parameters("forecast", shares_disk)["out"]  # The folder to publish in.
    # With a shared disk the path was made absolute. For a container, an absolute path is taken for a mounted volume.
    if "://" not in out and not os.path.isabs(out):
        raise InputError(
            f"{out} would vanish with each run's container. Give --out an s3:// folder or a volume."
        )

    deployments = scheduled_study.make_deployments(
        WORK_POOL_FLOWS,
        shares_disk,
        work_pool_name=pool_name,
        job_variables=_make_job_variables(pool_type, image),
    )
    with _explain_registration_errors():
        for deployment in deployments:
            deployment.apply()
    return scheduled_study.describe_deployments(WORK_POOL_FLOWS, shares_disk)


def _find_or_create_pool(pool_name: str, may_create: bool) -> str:
    """Return the type of a work pool, such as "process" or "docker".

    A missing pool is created as a process pool if `may_create` is true, and otherwise raises `InputError`.
    """
    with get_client(sync_client=True) as client:
        try:
            return client.read_work_pool(pool_name).type
        except ObjectNotFound:
            if not may_create:
                raise InputError(
                    f"there is no work pool {pool_name!r}. Make it: prefect work-pool create --type docker {pool_name}"
                ) from None
    _create_process_pool(pool_name)
    return "process"


def _create_process_pool(pool_name: str) -> None:
    """Create a work pool that runs processes, or raise `RunError` with the server's reason if it refuses."""
    template = ProcessWorker.get_default_base_job_template()
    pool = WorkPoolCreate(name=pool_name, type="process", base_job_template=template)
    try:
        with get_client(sync_client=True) as client:
            client.create_work_pool(pool)
    except ObjectAlreadyExists:
        return  # Another study was deployed at the same moment.
    except ObjectUnsupported as error:  # Prefect wraps the refusal if the account's plan is its cause.
        raise _make_refused_pool_error(pool_name, error.http_exc) from None
    except httpx.HTTPStatusError as error:
        if error.response.is_client_error:
            raise _make_refused_pool_error(pool_name, error) from None
        raise
    log.info("Made the process work pool %r.", pool_name)


def _make_refused_pool_error(pool_name: str, refusal: Any) -> RunError:
    """Build the error for a work pool that the server would not create. `refusal` is an ``HTTPStatusError``."""
    response = refusal.response
    try:
        reason = str(response.json()["detail"])
    except (ValueError, LookupError, TypeError):  # A proxy answers with a page of its own.
        reason = response.reason_phrase
    reason = textwrap.shorten(make_printable(reason), MAX_HINT_CHARACTERS).rstrip(".")
    return RunError(
        f"the Prefect server refused to create the work pool {pool_name!r} ({response.status_code}: {reason}). "
        "Prefect Cloud allows such a pool only on a paid plan, and only to a key that may create pools. Name an "
        "existing pool with --pool, deploy to a server of your own, or use `rollcast serve`, which needs no pool."
    )


def _make_job_variables(pool_type: str, image: str | None) -> dict[str, str]:
    """Return the settings that tell the pool's workers where to run a flow: in this folder, or in `image`.

    A container pool without an `image` keeps its own default.
    """
    if pool_type == "process":
        return {"working_dir": os.getcwd()}
    if not image:
        return {}
    variables = {"image": image}
    if pool_type == "docker" and "/" not in image:
        # A name without a registry was most likely built on this machine. By default a Docker worker would insist on
        # pulling it if it has no version tag.
        variables["image_pull_policy"] = "IfNotPresent"
    return variables


@contextmanager
def _explain_registration_errors() -> Iterator[None]:
    """Turn a Prefect server's refusal into a `RunError` that names the server and the remedy."""
    try:
        yield
    except (DeploymentApplyError, httpx.HTTPError, JSONDecodeError) as error:
        # Prefect parses any refusal as JSON, which a proxy's error page is not.
        reason = "its answer was not JSON" if isinstance(error, JSONDecodeError) else error
        raise RunError(
            f"{describe_api_failure(reason)}, so some deployments may be missing. Check that server, and run the "
            "command again."
        ) from None
