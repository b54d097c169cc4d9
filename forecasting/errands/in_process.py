"""Running errands in this process, without Prefect or Dask."""

from threadpoolctl import threadpool_limits

from forecasting.errands.progress import Show, watching
from forecasting.errands.stage import Errand, R, Runner, Stage


class Here(Runner):
    """One after another, with the single thread that a worker has."""

    def __init__(self, show: Show | None = None) -> None:
        self._show = show

    def run(self, stage: Stage[R]) -> list[R]:
        results = []
        with watching(stage, self._show) as progress, threadpool_limits(1):
            for place, errand in enumerate(stage.errands):
                progress.start(place)
                results.append(self._call(errand))
                progress.finish(place)
        return results

    def _call(self, errand: Errand[R]) -> R:
        return errand.call()
