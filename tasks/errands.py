"""The task that workers run."""

from collections.abc import Callable, Sequence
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
    """Errands in transit.

    They are sealed as bytes, so that Prefect does not walk their arrays and Dask's scheduler needs no user's model. The
    bytes only cross the cluster's own connections, and are never stored. In this process they are not.
    """

    def __init__(self, errands: Sequence[Errand[Any]], travels: bool = True) -> None:
        self.name, self._version = errands[0].name, forecasting.__version__
        calls = [errand.call for errand in errands]
        self._sealed = cloudpickle.dumps(calls) if travels else calls

    def open(self) -> list[Callable[[], Any]]:
        """What to call. A worker that joins late is checked here."""
        if self._version != forecasting.__version__:
            raise RunError(
                f"a worker has rollcast {forecasting.__version__}, and the flow has {self._version}. Install "
                "the same version on every worker."
            )
        search_working_folder()
        try:
            return self._sealed if isinstance(self._sealed, list) else cloudpickle.loads(self._sealed)
        except (ImportError, AttributeError, InputError) as error:
            raise RunError(
                f"a worker can't load a model: {error}. Install its module on every worker."
            ) from None


@task(name="errands", task_run_name="{parcel.name}", cache_policy=NO_CACHE, persist_result=False)
def run_errands(parcel: Parcel) -> Sealed:
    """Read slices or groups, compute chunks, or finish groups. Each is safe to repeat."""
    calls = parcel.open()
    with threadpool_limits(1):
        return Sealed([call() for call in calls])
