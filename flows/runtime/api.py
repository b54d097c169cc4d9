"""This process as a client of a Prefect server."""

import logging
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import httpx
from prefect import get_client, get_run_logger, settings
from prefect.events.worker import EventsWorker
from prefect.logging.configuration import setup_logging
from prefect.logging.handlers import APILogWorker, PrefectConsoleHandler
from prefect.settings import get_current_settings

from forecasting.errors import TransientError
from forecasting.files import file_name, redact
from forecasting.messages import messages_to

_FLUSH_SECONDS = 10


@contextmanager
def connected(api_url: str, is_temporary: bool = False) -> Iterator[None]:
    """Send all that Prefect does to a server on this machine, and flush it before that server stops."""
    updates: dict[Any, Any] = {settings.PREFECT_API_URL: api_url, settings.PREFECT_API_KEY: None}
    if is_temporary:
        updates |= {settings.PREFECT_LOGGING_TO_API_ENABLED: False, settings.PREFECT_API_AUTH_STRING: None}
    with settings.temporary_settings(updates):
        try:
            yield
        finally:
            flush()


@contextmanager
def shared_with_workers() -> Iterator[None]:
    """Use the configured server. If that is Prefect's ephemeral one, name it, or each worker starts its own."""
    require_api()
    api_url = get_current_settings().api.url or str(get_client(sync_client=True).api_url)
    with settings.temporary_settings({settings.PREFECT_API_URL: api_url}):
        try:
            yield
        finally:
            flush()


def api_problem() -> str | None:
    """Why the configured Prefect API can't be used from this process, if it can't."""
    try:
        once = settings.temporary_settings({settings.PREFECT_CLIENT_MAX_RETRIES: 0})
        with once, get_client(sync_client=True) as client:
            client.read_flows(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError) as error:
        return api_failure(error)
    return None


def api_failure(cause: Exception | str) -> str:
    """A clause that names the configured Prefect API and what went wrong there, without credentials."""
    reason = str(cause).partition("\n")[0].rstrip(".") or type(cause).__name__
    return redact(f"can't use the Prefect API at {get_current_settings().api.url} ({reason})")


def require_api() -> None:
    """Raise `TransientError` unless the configured Prefect API answers."""
    if problem := api_problem():
        raise TransientError(
            f"{problem}. Start that server, or mend PREFECT_API_URL and its credentials, in the environment or in "
            "your Prefect profile."
        )


def flush() -> None:
    """Send the events and logs that are still queued. Task runs' states travel as events."""

    def drain() -> None:
        for service in (EventsWorker, APILogWorker):
            service.drain_all(timeout=_FLUSH_SECONDS, at_exit=False)

    # In a thread with an event loop, as in Dask's or a notebook's, these calls would only return coroutines.
    with ThreadPoolExecutor(1) as thread:
        thread.submit(drain).result()


def study_resource(study: str) -> dict[str, str]:
    """What a study's events are about."""
    return {"prefect.resource.id": f"rollcast.study.{file_name(study)}", "rollcast.study": study}


def quiet_console() -> Callable[[], None]:
    """Keep Prefect's logs off the terminal unless PREFECT_LOGGING_LEVEL is set, until the result is called."""
    setup_logging()
    loggers = map(logging.getLogger, (None, "prefect", "prefect.flow_runs", "prefect.task_runs"))
    consoles = {h for logger in loggers for h in logger.handlers if isinstance(h, PrefectConsoleHandler)}

    def is_wanted(record: logging.LogRecord) -> bool:
        return "PREFECT_LOGGING_LEVEL" in os.environ

    def undo() -> None:
        for console in consoles:
            console.removeFilter(is_wanted)

    for console in consoles:
        console.addFilter(is_wanted)
    return undo


@contextmanager
def logging_to_run() -> Iterator[None]:
    """Copy the library's messages into the flow run's log."""
    run_logger = get_run_logger()

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            run_logger.log(record.levelno, record.getMessage())

    with messages_to(Forward()):
        yield
