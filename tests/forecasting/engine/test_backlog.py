import pickle

import pytest

from forecasting.engine import progress
from forecasting.engine.backlog import BATCH_SECONDS, Work
from forecasting.engine.fitting import Tally
from forecasting.engine.plan import Plan
from forecasting.store.blob import pack
from forecasting.store.folder import Folder
from forecasting.study.loading import load_study
from tests.support.synthetic import make_series


def plan(series, **settings):
    paced = {"use": "tests.support.paced_model:Paced", "window": "14d", **settings}
    study = {"models": ["d1", "paced"], "model": {"paced": paced}, "intervals": {"levels": []}}
    return Plan(load_study(study, has_frame=True), series)


@pytest.mark.parametrize(("count", "days"), [(1, 380), (40, 25)])
def test_one_long_series_and_many_short_ones_both_spread_over_the_workers(count, days):
    whole = plan([make_series(days, seed=seed, name=str(seed)) for seed in range(count)])
    keys = [chunk.key for chunk in whole.chunks()]
    work = Work.of(whole, keys[::5])
    batches = list(work.batches(8))
    assert sorted(chunk.key for batch in batches for chunk in batch) == sorted(set(keys) - set(keys[::5]))
    assert len(batches) >= 8 * 3
    assert max(sum(chunk.seconds for chunk in batch) for batch in batches) < 2 * BATCH_SECONDS


def test_a_chunk_carries_only_the_data_that_it_reads():
    chunks = [chunk for chunk in plan([make_series(2000)]).chunks() if chunk.fits]
    assert max(len(pickle.dumps(chunk)) for chunk in chunks) < (14 + 7) * 24 * 9 + 3000


def test_progress_moves_during_one_long_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(progress, "CHECKPOINT_SECONDS", 0)
    work, folder = Work.of(plan([make_series(25)], cost=600, refit="1mo"), ()), Folder(tmp_path)
    long = next(work.batches())
    state = progress.Progress(work, folder)
    keys = state.start(long)
    assert state.measure()[0] == 0
    folder.write(f"checkpoints/{keys[0]}-0.npz", pack({"done": 0.25}, {}))
    share, text = state.measure()
    assert share == pytest.approx(0.25, abs=0.01)
    assert "fits/s" in text
    state.finish(keys, Tally(fits=1))
    assert state.measure()[0] == pytest.approx(1, abs=0.01)


def test_a_large_cluster_gets_longer_batches_so_that_the_flow_keeps_up():
    work = Work.of(plan([make_series(380, seed=seed, name=str(seed)) for seed in range(12)], cost=4), ())
    first_on_few, first_on_many = (sum(chunk.seconds for chunk in next(work.batches(n))) for n in (2, 100))
    assert first_on_few < BATCH_SECONDS + 4 < 30 < first_on_many
