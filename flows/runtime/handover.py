"""How a caller in this process gives a flow what can't be a parameter.

The command line plans before it knows whether it needs a flow at all, and starts the cluster meanwhile. Data in
memory and URLs with credentials come this way too, since Prefect stores and shows every parameter.
"""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from contextvars import ContextVar
from typing import Any

from prefect import Flow

from flows.runtime.api import logging_to_run
from flows.runtime.pool import Pool
from forecasting.files import redact

_handed: ContextVar[tuple[Any, Pool] | None] = ContextVar("handed", default=None)


def run_prepared(flow: Flow[..., Any], prepared: Any, pool: Pool, parameters: Mapping[str, Any]) -> Any:
    """Run `flow` once on what is `prepared`. The `parameters` are for the record, without their credentials."""
    token = _handed.set((prepared, pool))
    try:
        shown = {name: _shown(value) for name, value in parameters.items() if value is not None}
        return flow.with_options(retries=0, validate_parameters=False)(**shown)
    finally:
        _handed.reset(token)


@contextmanager
def flow_runtime(workers: int | None, cluster: str | None) -> Iterator[tuple[Any, Pool]]:
    """Inside a flow: what its caller prepared, or None, and the pool to compute on."""
    with logging_to_run():
        if handed := _handed.get():
            yield handed
        else:
            with closing(Pool(workers, cluster)) as pool:
                pool.warm_up()
                yield None, pool


def _shown(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_shown(item) for item in value]
    return value if isinstance(value, int) else redact(str(value))
