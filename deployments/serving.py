"""Running the deployments on this machine, and registering them on a work pool."""

import asyncio
import logging
import os
from collections.abc import Callable

from prefect import get_client, settings
from prefect.client.schemas.actions import WorkPoolCreate
from prefect.exceptions import ObjectNotFound
from prefect.runner import Runner
from prefect.workers.process import ProcessWorker

from deployments.definitions import Service
from flows.runtime.api import require_api
from flows.runtime.server import Server
from forecasting.errors import InputError

log = logging.getLogger("rollcast")


def serve(service: Service, server: Server | None, on_ready: Callable[[], None]) -> None:
    """Run the deployments until interrupted. If our own `server` dies, fail, so that a supervisor restarts both."""

    async def run() -> None:
        # Left unpaused, the runs that fall due while this is down are still there, late, when it is back.
        runner = Runner(name=f"rollcast-{service.name}", pause_on_shutdown=False)
        for deployment in service.deployments():
            await runner.aadd_deployment(deployment)
        on_ready()
        polling = asyncio.create_task(runner.start())
        while not (await asyncio.wait([polling], timeout=1))[0]:
            if server:
                server.check()
        polling.result()

    require_api()
    asyncio.run(run())


def deploy(service: Service, pool: str, image: str | None) -> str:
    """Register the deployments on `pool`, which is made as a process pool if it is missing. Describes them."""
    if not settings.PREFECT_API_URL.value():
        raise InputError(
            "there is no Prefect server to deploy to. Set PREFECT_API_URL, or use `rollcast serve`, which starts one."
        )
    require_api()
    is_process = _pool_type(pool, may_create=not image) == "process"
    if is_process and image:
        raise InputError(f"the work pool {pool!r} runs processes, not containers. Drop --image.")
    variables = {"working_dir": os.getcwd()} if is_process else {"image": image} if image else {}
    out = service.parameters("forecast", is_process)["out"]
    if "://" not in out and not os.path.isabs(out):
        raise InputError(
            f"{out} would vanish with each run's container. Give --out an s3:// folder or a volume."
        )
    for deployment in service.deployments(is_process, work_pool_name=pool, job_variables=variables):
        deployment.apply()
    return service.describe(is_process)


def _pool_type(pool: str, may_create: bool) -> str:
    with get_client(sync_client=True) as client:
        try:
            return client.read_work_pool(pool).type
        except ObjectNotFound:
            if not may_create:
                raise InputError(
                    f"there is no work pool {pool!r}. Make it: prefect work-pool create --type docker {pool}"
                ) from None
        template = ProcessWorker.get_default_base_job_template()
        client.create_work_pool(WorkPoolCreate(name=pool, type="process", base_job_template=template))
    log.info("Made the process work pool %r.", pool)
    return "process"
