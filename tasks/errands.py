"""The task that workers run."""

from collections.abc import Callable
from typing import Any

import cloudpickle
from prefect import task
from prefect.cache_policies import NO_CACHE
from threadpoolctl import threadpool_limits

import forecasting
from forecasting.errands.stage import Errand
from forecasting.errors import InputError, RunError
from forecasting.models.registry import search_working_folder
from tasks.steps import Sealed


class Parcel:
    """An errand in transit.

    It is sealed as bytes, so that Prefect does not walk its arrays and Dask's scheduler needs no user's model. The
    bytes only cross the cluster's own connections, and are never stored. One that stays in this process is not.
    """

    def __init__(self, errand: Errand[Any], travels: bool = True) -> None:
        self.name, self._version = errand.name, forecasting.__version__
        self._sealed = cloudpickle.dumps(errand.call) if travels else errand.call

    def open(self) -> Callable[[], Any]:
        """What to call. A worker that joins late is checked here."""
        if self._version != forecasting.__version__:
            raise RunError(
                f"a worker has rollcast {forecasting.__version__}, and the flow has {self._version}. Install "
                "the same version on every worker."
            )
        search_working_folder()
        try:
            return self._sealed if callable(self._sealed) else cloudpickle.loads(self._sealed)
        except (ImportError, AttributeError, InputError) as error:
            raise RunError(
                f"a worker can't load a model: {error}. Install its module on every worker."
            ) from None


@task(name="errand", task_run_name="{parcel.name}", cache_policy=NO_CACHE, persist_result=False)
def run_errand(parcel: Parcel) -> Sealed:
    """Read a slice or a group, compute chunks, or finish a group. Each is safe to repeat."""
    call = parcel.open()
    with threadpool_limits(1):
        return Sealed(call())
