"""What a local worker loads as it starts, while the flow still plans and the Prefect server starts."""

import gc
import logging

import prefect.task_engine  # noqa: F401

import tasks.compute  # noqa: F401
from flows.runtime.api import quiet_console


def dask_setup(worker: object) -> None:
    """Dask calls this in each worker's process."""
    quiet_console()
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    gc.freeze()  # Full collections would otherwise walk all of Prefect's modules between fits.
