"""The task that workers run."""

from collections.abc import Sequence

import cloudpickle
from prefect import task
from prefect.cache_policies import NO_CACHE
from threadpoolctl import threadpool_limits

import forecasting
from forecasting.engine.chunks import Chunk
from forecasting.engine.fitting import Tally, run_chunks
from forecasting.errors import RunError
from forecasting.models.registry import search_working_folder
from forecasting.store.folder import Folder


class Batch:
    """Chunks in transit, with the data that they read and nothing else.

    They are sealed as bytes, so that Prefect does not walk their arrays and Dask's scheduler needs no user's
    model. The bytes only cross the cluster's own connections, and are never stored.
    """

    def __init__(self, chunks: Sequence[Chunk], folder: Folder) -> None:
        self.name = f"{chunks[0].job.name}-{chunks[0].key[:8]}"
        self._version = forecasting.__version__
        self._sealed = cloudpickle.dumps((list(chunks), folder))

    def open(self) -> tuple[list[Chunk], Folder]:
        """The chunks and their folder. A worker that joins late is checked here."""
        if self._version != forecasting.__version__:
            raise RunError(
                f"a worker has rollcast {forecasting.__version__}, and the flow has {self._version}. Install "
                "the same version on every worker."
            )
        search_working_folder()
        try:
            return cloudpickle.loads(self._sealed)
        except (ImportError, AttributeError) as error:
            raise RunError(
                f"a worker can't load a model: {error}. Install its module on every worker."
            ) from None


@task(name="run-chunks", task_run_name="{batch.name}", cache_policy=NO_CACHE, persist_result=False)
def run_batch(batch: Batch) -> Tally:
    """Compute and store the chunks of `batch`. Those already stored are skipped, so it is safe to repeat."""
    chunks, folder = batch.open()
    with threadpool_limits(1):
        return run_chunks(chunks, folder)
