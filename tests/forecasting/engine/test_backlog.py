import pytest

from forecasting.engine.backlog import BATCH_SECONDS, batches
from forecasting.engine.plan import Plan
from forecasting.engine.work import Work
from forecasting.errands import progress
from forecasting.errands.stage import Runner
from forecasting.fleet.groups import Fleet, Roster
from forecasting.store.blob import pack
from forecasting.store.folder import Folder
from forecasting.store.shelf import Store
from forecasting.study.loading import load_study
from tests.support.synthetic import make_series


def work_of(series, folder, **settings):
    paced = {"use": "tests.support.paced_model:Paced", "window": "14d", **settings}
    study = {"models": ["d1", "paced"], "model": {"paced": paced}, "intervals": {"levels": []}}
    plan = Plan(load_study(study, has_frame=True))
    return Work.of(plan, Fleet.holding(series, Roster()).groups, Store(Folder(folder)))


def seconds(batch):
    return sum(pick.seconds for pick in batch[1])


@pytest.mark.parametrize(("count", "days"), [(1, 380), (40, 25)])
def test_one_long_series_and_many_short_ones_both_spread_over_the_workers(count, days, tmp_path):
    work = work_of([make_series(days, seed=seed, name=str(seed)) for seed in range(count)], tmp_path)
    found = list(batches(work.backlogs, 8))
    assert len({pick.key for _, picks in found for pick in picks}) == work.size.chunks
    assert len(found) >= 8 * 3
    assert max(map(seconds, found)) < 2 * BATCH_SECONDS


def test_progress_moves_during_one_long_fit(tmp_path, monkeypatch):
    class Watcher(Runner):
        def run(self, stage):
            self.state = progress.Progress(stage)
            return []

    monkeypatch.setattr(progress, "POLL_SECONDS", 0)
    work, watcher = work_of([make_series(25)], tmp_path, cost=600, refit="1mo"), Watcher()
    work.fit(watcher)
    watcher.state.start(0)
    assert watcher.state.measure() == (pytest.approx(0, abs=0.01), "fitting models")
    Folder(tmp_path).write(f"checkpoints/{work.backlogs[0].picks[0].key}-0.npz", pack({"done": 0.25}, {}))
    share, text = watcher.state.measure()
    assert share == pytest.approx(0.25, abs=0.01)
    assert text == "fitting models, about 5 s left"
    watcher.state.finish(0)
    assert watcher.state.measure()[0] == pytest.approx(1, abs=0.01)


def test_a_large_cluster_gets_longer_batches_so_that_the_flow_keeps_up(tmp_path):
    work = work_of([make_series(380, seed=seed, name=str(seed)) for seed in range(12)], tmp_path, cost=4)
    first_on_few, first_on_many = (seconds(next(batches(work.backlogs, n))) for n in (2, 100))
    assert first_on_few < BATCH_SECONDS + 4 < 30 < first_on_many
