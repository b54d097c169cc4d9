import pytest

from forecasting.engine.finish import Discarder
from forecasting.engine.scheduler import FIT_TASK_SECONDS, make_fit_tasks
from forecasting.engine.spec import RunSpec
from forecasting.engine.stages import RunContext, plan_partition
from forecasting.execution import progress
from forecasting.fleet.partitions import Fleet
from forecasting.store.blob import encode_blob
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import Folder
from forecasting.study.loading import load_study
from tests.support.synthetic import make_series


def pending_of(series, **settings):
    paced = {"use": "tests.support.paced_model:Paced", "window": "14d", **settings}
    study = {"models": ["d1", "paced"], "model": {"paced": paced}, "intervals": {"levels": []}}
    run = RunContext(RunSpec(load_study(study, has_frame=True)), None, Discarder)
    partitions = Fleet.from_series(series).partitions
    return {partition.number: plan_partition(run, partition).pending for partition in partitions}


def tasks_of(pending, workers, store=None):
    """Make fit tasks whose calls only return their partition's number and their chunks."""
    return make_fit_tasks(pending, workers, store, lambda number, refs: lambda: (number, refs))


@pytest.mark.parametrize(("count", "days"), [(1, 380), (40, 25), (70, 25)])
def test_one_long_series_and_many_short_ones_both_spread_over_the_workers(count, days):
    pending = pending_of([make_series(days, seed=seed, name=str(seed)) for seed in range(count)])
    tasks = tasks_of(pending, 8).tasks
    keys = {number: [] for number in pending}
    for task in tasks:
        number, refs = task.call()
        keys[number] += [ref.key for ref in refs]
    assert keys == {number: [ref.key for ref in missing.chunks] for number, missing in pending.items()}
    assert all(len(set(keys[number])) == missing.estimate.chunk_count for number, missing in pending.items())
    assert len(tasks) >= 8 * 3
    assert max(task.seconds for task in tasks) < 2 * FIT_TASK_SECONDS


def test_progress_moves_during_one_long_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "POLL_SECONDS", 0)
    pending = pending_of([make_series(25)], cost=600, refit="1mo")
    state = progress.Progress(tasks_of(pending, 1, CacheFolder(Folder(tmp_path))))
    state.start(0)
    assert state.measure() == (pytest.approx(0, abs=0.01), "fitting models")
    Folder(tmp_path).write(f"checkpoints/{pending[0].chunks[0].key}-0.npz", encode_blob({"done": 0.25}, {}))
    share, text = state.measure()
    assert share == pytest.approx(0.25, abs=0.01)
    assert text == "fitting models, about 5 s left"
    state.finish(0)
    assert state.measure()[0] == pytest.approx(1, abs=0.01)


def test_a_large_cluster_gets_longer_tasks_so_that_the_flow_keeps_up():
    pending = pending_of([make_series(380, seed=seed, name=str(seed)) for seed in range(12)], cost=4)
    first_on_few, first_on_many = (tasks_of(pending, workers).tasks[0].seconds for workers in (2, 100))
    assert first_on_few < FIT_TASK_SECONDS + 4 < 30 < first_on_many
