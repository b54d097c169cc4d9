"""Computing chunks in this process, without Prefect or Dask."""

from threadpoolctl import threadpool_limits

from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally, run_chunks
from forecasting.engine.progress import Show, watching
from forecasting.store.folder import Folder


def compute_here(work: Work, folder: Folder, show: Show | None = None) -> Tally:
    """Compute what is left of `work`, chunk by chunk."""
    with watching(work, folder, show) as progress, threadpool_limits(1):
        for chunk in (chunk for batch in work.batches() for chunk in batch):
            progress.finish(progress.start([chunk]), run_chunks([chunk], folder))
    return progress.tally
