"""Launching a job (a backtest, a forecast or scenarios): choosing its executor, and starting the services it needs.

Most imports are inside functions. The Prefect server must be starting before the slow imports are made, and a small
job needs neither Prefect nor Dask.

An executor runs a job's tasks, in this process or on a Dask cluster. Tasks on a cluster always run inside a Prefect
flow, which needs a server. Kernels are the models' functions that Numba compiles, which is slow on first use.
"""

import sys
from collections.abc import Callable, Mapping
from contextlib import ExitStack, closing
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from rollcast._imports import OWN_PACKAGES, prefer_own_packages

if TYPE_CHECKING:
    from flows.runtime.executor import DaskExecutor
    from flows.runtime.server import PrefectServer
    from forecasting.backtest.run import BacktestRequest
    from forecasting.compiled.precompile import Precompiler
    from forecasting.execution.executor import Executor
    from forecasting.execution.progress import ProgressDisplay
    from forecasting.live.request import NightRequest
    from forecasting.planning.run import ScenarioRequest
    from forecasting.store.folder import Folder
    from forecasting.study.schema import Study

JobRequest = TypeVar("JobRequest", "BacktestRequest", "NightRequest", "ScenarioRequest")
JobResult = TypeVar("JobResult")


class Launcher(ExitStack):
    """A context manager that runs a job, and on exit stops any server, cluster or compiler that it started for it.

    If the user has a Prefect server, the job is one flow run there, whatever its size. Otherwise it runs in this
    process, and its executor starts a temporary server and a cluster when it meets work that needs them.

    Parameters
    ----------
    workers : int, optional
        The number of Dask workers to start, as ``--workers`` gives it.
    cluster : str, optional
        A Dask scheduler's address or a cluster's profile, as ``--cluster`` gives it.
    prefect : bool, optional
        True makes the job a flow run even if the user has no server. False keeps the job away from Prefect and Dask,
        unless `workers` or a `cluster` are given. None, as on the command line, leaves the choice to the rule above.
    show_progress : callable, optional
        A callback that displays the progress of a set of tasks.
    """

    def __init__(
        self,
        workers: int | None = None,
        cluster: str | None = None,
        prefect: bool | None = None,
        show_progress: "ProgressDisplay | None" = None,
    ) -> None:
        super().__init__()
        self._workers = workers
        self._cluster = cluster
        self._show_progress = show_progress
        self._temporary_server: PrefectServer | None = None
        self._precompiler: Precompiler | None = None
        self.is_cluster_requested = workers is not None or bool(cluster)
        self.may_use_prefect = prefect is not False or self.is_cluster_requested
        self._is_one_flow_run = bool(prefect) or (self.may_use_prefect and self._user_has_server)

    def warm_up(self, study: "Study", folder: "Folder | None" = None) -> None:
        """Start the server, the cluster and the compiler in the background, if the job is sure to need them.

        The caller can read the data and plan the work meanwhile. The server and the cluster are not started if
        `folder` holds a finished backtest, because the job may then have nothing left to compute.
        """
        from forecasting.store.run import RECORD_FILE
        from forecasting.study.lineup import Lineup

        if self._is_one_flow_run or self.is_cluster_requested:
            holds_finished_run = folder is not None and folder.read(RECORD_FILE)
            if not holds_finished_run:
                self.dask_executor.warm_up()

        # A `Lineup` lists the study's models, and making one imports them. Those that have kernels import
        # `forecasting.compiled`.
        Lineup.from_study(study)
        has_kernels = "forecasting.compiled" in sys.modules
        # Local workers share this machine's cache of compiled kernels. A cluster's workers may be elsewhere.
        if has_kernels and not self._cluster:
            from forecasting.compiled.precompile import Precompiler

            self._precompiler = self.enter_context(closing(Precompiler()))

    def run(
        self,
        job: "Callable[[JobRequest, Executor], JobResult]",
        request: JobRequest,
        flow_name: str,
        study_parameters: Mapping[str, Any],
    ) -> JobResult:
        """Run a job, and return its result.

        The request's folder stays locked until this launcher exits, so that the caller can read the results safely.

        Parameters
        ----------
        job : callable
            The library's function for the job, which takes the `request` and an executor.
        request : BacktestRequest, NightRequest or ScenarioRequest
            The checked description of the job: its ``study``, the ``work_folder`` that it
            writes to, and its other ``parameters``, such as its dates, under the names that the flow gives them.
        flow_name : str
            The Prefect flow that calls the same function. It is run in place of `job` if the job is one flow run.
        study_parameters : mapping
            The flow's parameters that identify the study. Prefect only records them.
        """
        from forecasting.store.lock import lock_folder

        self.enter_context(lock_folder(request.work_folder))
        if not self._is_one_flow_run:
            return self.run_directly(job, request)

        # Any temporary server starts here, and gets ready during the next steps.
        executor = self.dask_executor
        self.wait_for_kernels()

        from flows.runtime.flow_context import run_flow_in_process
        from rollcast import entrypoints

        self.connect_to_server()
        parameters = {
            **study_parameters,
            **request.parameters,
            "workers": self._workers,
            "cluster": self._cluster,
        }
        return run_flow_in_process(getattr(entrypoints, flow_name), request, executor, parameters)

    def run_directly(
        self, job: "Callable[[JobRequest, Executor], JobResult]", request: JobRequest
    ) -> JobResult:
        """Run a job in this process, outside any flow. Its executor starts a cluster if the work needs one."""
        from rollcast.on_demand import OnDemandExecutor

        return job(request, OnDemandExecutor(self, request.study, request.work_folder, self._show_progress))

    def wait_for_kernels(self) -> None:
        """Wait for the background compiler, so that the first tasks don't stall on compiling the same kernels."""
        if self._precompiler:
            self._precompiler.finish()
            self._precompiler = None

    @cached_property
    def dask_executor(self) -> "DaskExecutor":
        """The executor for flow runs. Making it starts a temporary server in the background, if the user has none."""
        prefer_own_packages(*OWN_PACKAGES)  # A user's own flows/ must not hide rollcast's.
        from flows.runtime.server import PrefectServer, prepare_environment

        prepare_environment()  # This turns Prefect's analytics off, so it comes before Prefect is imported.
        if not self._user_has_server:
            self._temporary_server = self.enter_context(closing(PrefectServer.start_temporary()))

        from flows.runtime.executor import DaskExecutor
        from flows.runtime.prefect_api import silence_console_logs

        restore_console_logs = silence_console_logs()
        self.callback(restore_console_logs)
        return self.enter_context(closing(DaskExecutor(self._workers, self._cluster, self._show_progress)))

    def connect_to_server(self) -> None:
        """Wait for the Prefect server, and send this process's flow runs to it."""
        from flows.runtime.prefect_api import use_configured_server, use_local_server

        if self._temporary_server:
            self._temporary_server.wait_until_ready()
            self.enter_context(use_local_server(self._temporary_server.api_url, is_temporary=True))
        else:
            self.enter_context(use_configured_server())

    @cached_property
    def _user_has_server(self) -> bool:
        """True if the user's Prefect settings name a server, or if the caller is itself inside a flow."""
        prefer_own_packages(*OWN_PACKAGES)
        from flows.runtime.prefect_settings import find_api_url_for_one_run

        # Inside a user's own flow, rollcast's flow becomes a subflow, and belongs on the same server.
        return _is_inside_a_flow() or bool(find_api_url_for_one_run())


def _is_inside_a_flow() -> bool:
    """Return whether the caller is running in a Prefect flow, without importing Prefect."""
    prefect_context = sys.modules.get("prefect.context")
    return bool(prefect_context and prefect_context.FlowRunContext.get())
