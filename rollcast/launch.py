"""Run a job in this process while that is quickest, and else as a Prefect flow on Dask.

Imports are late throughout: the server must be under way before the slow ones, and a small job needs none.
"""

import sys
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import cached_property
from typing import TYPE_CHECKING, Any

from rollcast._imports import PACKAGES, prefer_installed

if TYPE_CHECKING:
    from flows.runtime.pool import Pool
    from flows.runtime.server import Server
    from forecasting.backtest.run import Backtest
    from forecasting.compiled.ahead import Compiling
    from forecasting.errands.progress import Show
    from forecasting.live.request import Request
    from forecasting.live.run import Outcome
    from forecasting.store.folder import Folder
    from forecasting.store.run import Run
    from forecasting.study.schema import Study

# So many are read before a cluster could start, and the night may then turn out to need none.
_FEW_SLICES = 5


class Launcher(ExitStack):
    """Starts the server and the cluster as soon as it is known that they are needed, and stops them on exit.

    Parameters
    ----------
    prefect : bool, optional
        Whether to run a flow. By default yes if Prefect's settings name a server, or if the work turns out to be large.
        With `workers` or a `cluster`, always.
    """

    def __init__(
        self,
        workers: int | None = None,
        cluster: str | None = None,
        prefect: bool | None = None,
        show: "Show | None" = None,
    ) -> None:
        super().__init__()
        self._workers, self._cluster, self._prefect, self._show = workers, cluster, prefect, show
        self._server: Server | None = None
        self._pool: Pool | None = None
        self._compiling: Compiling | None = None
        if workers is not None or cluster or (prefect is None and self._api):
            self._prefect = True

    @cached_property
    def _api(self) -> str | None:
        prefer_installed(*PACKAGES)
        from flows.runtime.settings import api_for_one_run

        return api_for_one_run()

    def warm_up(self, study: "Study", folder: "Folder | None" = None) -> None:
        """Start in the background what is sure to be needed, so that planning goes on meanwhile.

        The server and the cluster are not, if the run's `folder` may hold this very run already.
        """
        from forecasting.store.run import RECORD
        from forecasting.study.lineup import Lineup

        if self._prefect and not (folder and folder.read(RECORD)):
            self._start().warm_up()
        Lineup.of(study)  # It imports the models, and so their kernels.
        if not self._cluster and "forecasting.compiled" in sys.modules:
            from forecasting.compiled.ahead import Compiling

            self._compiling = self.enter_context(closing(Compiling()))

    def backtest(self, asked: "Backtest", choices: Mapping[str, Any]) -> "Run":
        """Compute and write a planned backtest. `choices` are the flow's parameters that chose the study."""
        from forecasting.backtest.run import run_backtest
        from forecasting.errands.in_process import Here
        from forecasting.errands.stage import ANY_NUMBER
        from forecasting.store.lock import exclusive

        self.enter_context(exclusive(asked.folder))  # Until the caller has read the results.
        work = None if asked.is_done else asked.estimate
        useful = ANY_NUMBER if asked.feed.is_big else work.useful_workers if work else 0
        has_work = bool(useful or (work and work.size.chunks_left))
        # A finished run is only read again, which is not worth the wait for a server that keeps nothing.
        if self._wants_flow(useful) and (has_work or self._api or _is_inside_a_flow()):
            shown = {**choices, "start": asked.start, "end": asked.end, "out": asked.folder}
            return self._run_flow("backtest", useful, asked, shown, has_work)
        self._compile(has_work)
        return run_backtest(asked, Here(self._show))

    def forecast(self, request: "Request", choices: Mapping[str, Any]) -> "Outcome":
        """Issue a prepared live forecast."""
        from forecasting.errands.in_process import Here
        from forecasting.errands.stage import ANY_NUMBER
        from forecasting.live.run import run_night
        from forecasting.store.lock import exclusive

        night = request.preview
        if night is None and self._prefect is None and request.feed.slices <= _FEW_SLICES:
            self.enter_context(exclusive(request.work_folder))
            night = self.enter_context(request.opened(Here(self._show)))
        work = night and night.first_work()
        useful = ANY_NUMBER if night is None else work.useful_workers if work else 0
        if self._wants_flow(useful):
            origin = night.origins[-1] if night else request.origin
            shown = {**choices, "origin": origin, "since": request.since, "reissue": request.reissue}
            return self._run_flow("forecast", useful, request, shown | {"out": request.folder})
        self._compile(bool(work and work.size.chunks_left))
        return run_night(request, Here(self._show))

    def _wants_flow(self, useful: int) -> bool:
        return bool(useful) if self._prefect is None else self._prefect

    def _compile(self, has_work: bool) -> None:
        """Before the work begins, so that its progress is even."""
        if self._compiling and has_work:
            self._compiling.finish()

    def _run_flow(
        self, name: str, useful: int, prepared: Any, parameters: Mapping[str, Any], has_work: bool = True
    ) -> Any:
        pool = self._start()
        if has_work:
            pool.warm_up(useful)
        self._compile(has_work)

        from flows.runtime import api
        from flows.runtime.handover import run_prepared
        from rollcast import entrypoints

        if self._server:
            self._server.wait()
            self.enter_context(api.connected(self._server.api_url, is_temporary=True))
        else:
            self.enter_context(api.shared_with_workers())
        shown = {**parameters, "workers": self._workers, "cluster": self._cluster}
        return run_prepared(getattr(entrypoints, name), prepared, pool, shown)

    def _start(self) -> "Pool":
        if self._pool is None:
            prefer_installed(*PACKAGES)
            from flows.runtime.server import Server, prepare_environment

            prepare_environment()
            if not self._api and not _is_inside_a_flow():
                self._server = self.enter_context(closing(Server.temporary()))

            from flows.runtime.api import quiet_console
            from flows.runtime.pool import Pool

            self.callback(quiet_console())
            self._pool = self.enter_context(closing(Pool(self._workers, self._cluster, self._show)))
        return self._pool


def _is_inside_a_flow() -> bool:
    """Called from a user's own flow, ours is its subflow, and belongs on its server."""
    context = sys.modules.get("prefect.context")
    return bool(context and context.FlowRunContext.get())
