"""Where a flow's chunks run: in its own process while the work is small, else on a Dask cluster."""

import asyncio
import itertools
import logging
import queue
import time
import uuid
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, suppress
from typing import Any

from dask.system import CPU_COUNT
from distributed import KilledWorker
from prefect_dask import PrefectDaskClient

from flows.runtime.api import flush
from flows.runtime.cluster import cluster_class, local_cluster, remote_cluster
from flows.runtime.preflight import check_workers
from flows.runtime.profile import load_profile
from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally
from forecasting.engine.progress import Progress, Show, watching
from forecasting.errors import InputError, RunError
from forecasting.files import redact
from forecasting.store.folder import Folder
from tasks.chunks import Batch, run_batch

TASKS_PER_THREAD = 2
_POLL_SECONDS = 2.0
_LOCAL_WAIT_SECONDS = 300

log = logging.getLogger("rollcast")


class Pool:
    """The flags ``--workers`` and ``--cluster``, and the cluster once something needs it.

    Attributes
    ----------
    size : int
        The most worker threads that were seen.
    """

    def __init__(
        self, workers: int | None = None, cluster: str | None = None, show: Show | None = None
    ) -> None:
        self._profile = load_profile(cluster) if cluster else None
        if workers is not None and workers < 1:
            raise InputError(f"--workers is {workers}. Give 1 or more.")
        if self._profile and self._profile.address and workers:
            raise InputError(
                "--workers can't resize a cluster that is given by its address. Drop one of them."
            )
        if self._profile and self._profile.use:
            cluster_class(self._profile)
        self.size = 1
        self._workers, self._is_asked_for, self._show = workers, bool(workers or cluster), show
        self._stack = ExitStack()
        self._starting: Future[PrefectDaskClient] | None = None

    def warm_up(self, work: Work | None = None) -> None:
        """Start a local cluster in the background if it will be needed. One that costs money waits for the work."""
        if self._profile is None and (self._is_asked_for or (work and not work.is_small)):
            self._start(work)

    def compute(self, work: Work, folder: Folder) -> Tally:
        """Run what is left of `work` as Prefect tasks."""
        if not work.chunks_left:
            return Tally()
        if work.is_small and not self._is_asked_for and not self._starting:
            with watching(work, folder, self._show) as progress:
                for chunks in work.batches():
                    progress.finish(progress.start(chunks), run_batch(Batch(chunks, folder)))
            return progress.tally
        client = self._start(work).result()
        try:
            self._wait_for_a_worker(client)
            if self._profile:
                check_workers(client, work.plan, folder)
            with watching(work, folder, self._show) as progress:
                self._fan_out(client, work, folder, progress)
        except KilledWorker:
            raise RunError(
                "one batch of chunks killed several workers in a row, most likely by using up their memory. "
                "Finished work is kept: run the command again with fewer --workers, or larger ones."
            ) from None
        except (OSError, asyncio.CancelledError, CancelledError) as error:
            raise RunError(
                f"the connection to the Dask cluster was lost ({redact(str(error))}). Finished work is kept: run "
                "the command again."
            ) from None
        with suppress(OSError):
            client.run(_flush_worker, on_error="ignore")
        return progress.tally

    def close(self) -> None:
        """Close what was started."""
        if self._starting:
            self._starting.exception()
        self._stack.close()

    def _start(self, work: Work | None) -> Future[PrefectDaskClient]:
        if self._starting is None:
            if self._profile:
                cluster = remote_cluster(self._profile, self._workers)
            else:
                useful = min(CPU_COUNT, work.chunks_left) if work else CPU_COUNT
                cluster = local_cluster(self._workers or useful)
            thread = ThreadPoolExecutor(1)
            self._starting = thread.submit(self._stack.enter_context, cluster)
            thread.shutdown(wait=False)
        return self._starting

    def _wait_for_a_worker(self, client: PrefectDaskClient) -> None:
        """Return once there is one, and note how many threads there are."""
        limit = self._profile.wait.minutes * 60 if self._profile else _LOCAL_WAIT_SECONDS
        began, has_said = time.monotonic(), False
        while not (threads := sum(client.nthreads().values())):
            waited = time.monotonic() - began
            if waited > limit:
                raise RunError(
                    f"the Dask cluster has had no worker for {limit // 60} min. Start one, or raise the profile's "
                    "`wait`. Finished work is kept."
                )
            if waited > 5 and not has_said:
                log.warning("Waiting for a Dask worker.")
                has_said = True
            time.sleep(0.25)
        self.size = max(self.size, threads)

    def _fan_out(self, client: PrefectDaskClient, work: Work, folder: Folder, progress: Progress) -> None:
        """Keep a few tasks per thread in flight, and release each as it ends, so that none is ever run again."""
        planned = (
            self._workers or (self._profile and self._profile.adapt and self._profile.adapt.maximum) or 1
        )
        batches = work.batches(max(self.size, planned))
        flying: dict[Any, list[str]] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        counted = time.monotonic()
        try:
            while True:
                for chunks in itertools.islice(
                    batches, TASKS_PER_THREAD * max(self.size, planned) - len(flying)
                ):
                    key = f"chunks-{uuid.uuid4().hex}"
                    parameters = {"batch": Batch(chunks, folder)}
                    future = client.submit(run_batch, key=key, parameters=parameters, return_type="state")
                    flying[future] = progress.start(chunks)
                    future.add_done_callback(ended.put)
                if not flying:
                    return
                with suppress(queue.Empty):
                    future = ended.get(timeout=_POLL_SECONDS)
                    progress.finish(flying.pop(future), future.result().result())
                    future.release()
                if time.monotonic() - counted > _POLL_SECONDS:
                    self._wait_for_a_worker(client)
                    counted = time.monotonic()
        finally:
            for future in flying:
                future.release()


async def _flush_worker() -> None:
    await asyncio.to_thread(flush)
