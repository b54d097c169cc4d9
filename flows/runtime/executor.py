"""The executor of a flow: tasks run in its own process while the work is small, and else on a Dask cluster."""

import asyncio
import itertools
import logging
import queue
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from dask.system import CPU_COUNT
from distributed import KilledWorker
from prefect_dask import PrefectDaskClient

from flows.runtime.api import flush
from flows.runtime.cluster import cluster_class, local_cluster, remote_cluster
from flows.runtime.preflight import check_workers
from flows.runtime.profile import load_profile
from flows.runtime.scaling import Scaler
from forecasting.errors import InputError, RunError, TransientError
from forecasting.execution.executor import CLUSTER_SECONDS, SerialExecutor, needs_cluster
from forecasting.execution.progress import Progress, Show, watching
from forecasting.execution.tasks import R, Task, TaskSet, pack_by_seconds
from forecasting.files import redact
from forecasting.store.folder import Folder
from forecasting.study.schema import Study
from tasks.compute import Payload, compute

TASKS_PER_THREAD = 2
_PREFECT_TASK_SECONDS = 10.0
"""Short tasks share one Prefect task, up to this length, since each costs a fifth of a second."""
_UNPLANNED_SECONDS = 30.0
"""Splitting a task's work means reading and planning its series again, which pays from about this length on."""
_POLL_SECONDS = 2.0
_LOCAL_WAIT_SECONDS = 300

log = logging.getLogger("rollcast")


class DaskExecutor(SerialExecutor):
    """Runs tasks as Prefect tasks, and starts or reaches a Dask cluster once some work needs one.

    `workers` and `cluster` are the flags of these names. It must be used inside a flow run.

    Attributes
    ----------
    workers : int
        The most worker threads that were seen or asked for.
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
        super().__init__(show)
        self._requested_workers = workers
        self._is_requested = bool(workers or cluster)
        self._local_workers = 0
        self._client: PrefectDaskClient | None = None
        self._scaler: Scaler | None = None
        self._unchecked: tuple[Study, Folder] | None = None
        self._stack = ExitStack()
        self._starting: Future[PrefectDaskClient] | None = None

    def warm_up(self, seconds: Sequence[float] = ()) -> None:
        """Start a local cluster in the background, if it was requested or work with these `seconds` needs one.

        A cluster that costs money is not started before `expect`.
        """
        if self._profile is None and (self._is_requested or needs_cluster(seconds, is_requested=False)):
            self._start(len(seconds))

    def serve(self, study: Study, folder: Folder) -> None:
        """Name the study and the folder that a remote cluster's workers are checked for, before their first task."""
        self._unchecked = study, folder

    def expect(self, seconds: Sequence[float]) -> None:
        if not needs_cluster(seconds, self._is_requested):
            return
        client = self._client = self._start(len(seconds)).result()
        with _cluster_errors():
            if self._profile is None and self._local_size(len(seconds)) > self._local_workers:
                self._local_workers = self._local_size(len(seconds))
                client.cluster.scale(self._local_workers)
            self._wait_for_a_worker(client)
            if self._profile and self._unchecked:
                check_workers(client, *self._unchecked)
                self._unchecked = None
        self.workers = max(self.workers, self._requested_workers or self._local_workers)
        if self._profile and self._profile.adapt and not (self._requested_workers or self._scaler):
            self._scaler = Scaler(client.cluster, self._profile.adapt)
            self.workers = max(self.workers, self._profile.adapt.maximum)

    def unplanned_seconds(self, task_count: int) -> float:
        return _UNPLANNED_SECONDS if self._client else CLUSTER_SECONDS / task_count

    def run(self, task_set: TaskSet[R]) -> list[R]:
        if self._client is None or not task_set.tasks:
            return super().run(task_set)
        with _cluster_errors(), watching(task_set, self._show) as progress:
            results = self._fan_out(self._client, task_set, progress)
        with suppress(OSError):
            self._client.run(_flush_worker, on_error="ignore")
        return results

    def close(self) -> None:
        """Close what was started."""
        if self._starting:
            self._starting.exception()
        self._stack.close()

    def _call(self, task: Task[R]) -> R:
        return compute(Payload([task], travels=False)).content[0]

    def _local_size(self, pieces: int) -> int:
        """Return the size of a local cluster for work in so many `pieces`, where 0 stands for an unknown number."""
        return self._requested_workers or min(CPU_COUNT, pieces or CPU_COUNT)

    def _start(self, pieces: int) -> Future[PrefectDaskClient]:
        if self._starting is None:
            if self._profile:
                cluster = remote_cluster(self._profile, self._requested_workers)
            else:
                self._local_workers = self._local_size(pieces)
                cluster = local_cluster(self._local_workers)
            thread = ThreadPoolExecutor(1)
            self._starting = thread.submit(self._stack.enter_context, cluster)
            thread.shutdown(wait=False)
        return self._starting

    def _wait_for_a_worker(self, client: PrefectDaskClient) -> list[int]:
        """The threads of each worker, once there is one."""
        limit = self._profile.wait.minutes * 60 if self._profile else _LOCAL_WAIT_SECONDS
        began, has_said = time.monotonic(), False
        while not (threads := list(client.nthreads().values())):
            waited = time.monotonic() - began
            if waited > limit:
                raise TransientError(
                    f"the Dask cluster has had no worker for {limit // 60} min. Start one, or raise the profile's "
                    "`wait`. Finished work is kept."
                )
            if waited > 5 and not has_said:
                log.warning("Waiting for a Dask worker.")
                has_said = True
            time.sleep(0.25)
        self.workers = max(self.workers, sum(threads))
        return threads

    def _fan_out(self, client: PrefectDaskClient, task_set: TaskSet[R], progress: Progress) -> list[R]:
        """Keep a few Prefect tasks per thread in flight, and release each as it ends, so that none is run again."""
        seconds = [task.seconds for task in task_set.tasks]
        waiting = pack_by_seconds(seconds, _PREFECT_TASK_SECONDS, workers=self.workers)
        flying: dict[Any, range] = {}
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        results: dict[int, R] = {}
        counted = time.monotonic()
        if self._scaler:
            self._scaler.begin(seconds)
        try:
            while True:
                for indices in itertools.islice(waiting, TASKS_PER_THREAD * self.workers - len(flying)):
                    future = client.submit(
                        compute,
                        key=f"compute-{uuid.uuid4().hex}",
                        parameters={"payload": Payload([task_set.tasks[index] for index in indices])},
                        return_type="state",
                    )
                    flying[future] = indices
                    for index in indices:
                        progress.start(index)
                    future.add_done_callback(ended.put)
                if not flying:
                    return [results[index] for index in sorted(results)]
                with suppress(queue.Empty):
                    future = ended.get(timeout=_POLL_SECONDS)
                    for index, result in zip(
                        flying.pop(future), future.result().result().content, strict=True
                    ):
                        results[index] = result
                        progress.finish(index)
                        if self._scaler:
                            self._scaler.finish(index)
                    future.release()
                if time.monotonic() - counted > _POLL_SECONDS:
                    threads = self._wait_for_a_worker(client)
                    counted = time.monotonic()
                    if self._scaler:
                        self._scaler.steer(threads)
        finally:
            for future in flying:
                future.release()


@contextmanager
def _cluster_errors() -> Iterator[None]:
    try:
        yield
    except KilledWorker:
        raise RunError(
            "one task killed several workers in a row, most likely by using up their memory. "
            "Finished work is kept: run the command again with fewer --workers, or larger ones."
        ) from None
    except (OSError, asyncio.CancelledError, CancelledError) as error:
        raise TransientError(
            f"the connection to the Dask cluster was lost ({redact(str(error))}). Finished work is kept: run "
            "the command again."
        ) from None


async def _flush_worker() -> None:
    await asyncio.to_thread(flush)
