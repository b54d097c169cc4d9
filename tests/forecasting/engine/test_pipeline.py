"""The order of the stages, and how often each thing is prepared."""

import dataclasses
import pickle
from collections import Counter
from itertools import chain

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.engine import pipeline, stages
from forecasting.engine.finish import Collector
from forecasting.engine.fit import fit_chunks
from forecasting.engine.spec import RunSpec
from forecasting.execution.executor import SerialExecutor
from forecasting.fleet import partitions
from forecasting.fleet.partitions import Fleet
from forecasting.fleet.skipped import SkipList
from forecasting.fleet.source import FleetSource
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import Folder
from forecasting.study.schema import Study
from tests.support.fleets import force_slicing, make_wide_fleet, to_long_table
from tests.support.synthetic import make_series

PACED = {"use": "tests.support.paced_model:Paced", "window": "14d"}


class PicklingExecutor(SerialExecutor):
    """An executor that pickles each task and its result, as a cluster does, and records what it was told."""

    def __init__(self, unplanned):
        super().__init__()
        self.unplanned, self.titles, self.expected = unplanned, [], []

    def announce(self, seconds):
        self.expected.append(sum(seconds))

    def max_unannounced_seconds(self, task_count):
        return self.unplanned

    def run(self, task_set):
        self.titles += [task_set.title] if task_set.tasks else []
        return super().run(task_set)

    def _call(self, task):
        return pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(task.call))()))


def test_a_stage_that_joins_partitions_fits_between_the_forecasts_and_their_quantiles(monkeypatch):
    """Give one series the forecasts of a series from another partition. The intervals follow the new errors."""
    monkeypatch.setattr(partitions, "MAX_PARTITION_SERIES", 1)
    low = make_series(60, name="low")
    high = dataclasses.replace(low, name="high", values=low.values + 500)
    run = stages.RunContext(RunSpec(Study(models=["d7"], test={"start": "2021-02-25"})), None, Collector)
    points = {}
    for partition in Fleet.from_series([low, high]).partitions:
        planned = stages.plan_partition(run, partition)
        fit_chunks(planned.pending.chunks, planned.plans, planned.cache, planned.skipped)
        combined = stages.combine_each(planned.plans.values(), planned.cache, run.spec, planned.skipped)
        (series,) = pickle.loads(pickle.dumps(combined))
        points[series.plan.name] = series
    past_errors = points["high"].outcomes.actual - points["low"].forecasts["d7"].values
    assert np.nanmean(past_errors) == pytest.approx(500, abs=50)

    joined = dataclasses.replace(points["high"], forecasts=points["low"].forecasts)
    collector = Collector(0)
    stages.finish_each([points["low"], points["high"], joined], collector, run.spec, SkipList(strict=True))
    as_low, as_high, changed = collector.close()
    assert np.array_equal(changed.forecasts["d7"], as_low.forecasts["d7"])
    assert np.array_equal(changed.rows.actual, as_high.rows.actual)
    assert (changed.bounds["d7"]["hi_80"] > as_low.bounds["d7"]["hi_80"] + 300).all()


@pytest.mark.parametrize(
    ("is_sliced", "unplanned", "titles"),
    [
        (False, 0, ["fitting models", "forecasting each series"]),
        (True, 99, ["forecasting each series"]),
        (True, 1, ["forecasting each series", "fitting models", "forecasting each series"]),
    ],
)
def test_tasks_that_travel_give_the_same_forecasts_and_fit_each_chunk_once(
    tmp_path, monkeypatch, is_sliced, unplanned, titles
):
    spec = RunSpec(Study(models=["paced", "d1"], model={"paced": PACED}))
    rows = to_long_table(make_wide_fleet(5, 20))
    with FleetSource(spec.study.data, rows).load_locally() as fleet:
        expected = pipeline.run_pipeline(spec, fleet, None, SerialExecutor(), Collector)
    if is_sliced:
        force_slicing(monkeypatch, 1000, 3)
    executor = PicklingExecutor(unplanned)
    with FleetSource(spec.study.data, rows).load_locally() as fleet:
        result = pipeline.run_pipeline(spec, fleet, CacheFolder(Folder(tmp_path)), executor, Collector)

    assert executor.titles == titles
    assert (expected.estimate.seconds_left in map(pytest.approx, executor.expected)) == (unplanned < 99)
    assert (result.statistics.fit_count, result.statistics.chunk_count) == (
        5 * 7,
        expected.estimate.chunk_count,
    )
    for scored, alone in zip(chain(*result.outputs), expected.outputs[0], strict=True):
        assert scored.to_forecast_table(["paced", "d1"], ["lo_80"], "UTC") == alone.to_forecast_table(
            ["paced", "d1"], ["lo_80"], "UTC"
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class FittedLevel(rollcast.Fitted):
    level: float

    def forecast(self, history, ahead):
        return np.full(ahead.steps, self.level)

    def details(self):
        return {"levels": [{"level": self.level} if self.level < 5000 else None]}


class Level(rollcast.Model):
    """A model whose details have a bad row if the load is large."""

    window: str = "7d"

    def fit(self, history, ahead):
        return FittedLevel(level=float(history.load.mean()))


@pytest.mark.parametrize("min_seconds", [0, 99], ids=["spread", "in the partition's task"])
def test_a_series_whose_chunk_can_not_be_made_is_left_out_alone(monkeypatch, min_seconds):
    monkeypatch.setattr("forecasting.engine.scheduler._MIN_FIT_TASK_SECONDS", min_seconds)
    wide = make_wide_fleet(6, 12)
    wide["m3"] *= 100
    with pytest.warns(RuntimeWarning, match="Left out 1 series"):
        run = rollcast.backtest(
            {"models": ["level"], "model": {"level": {"use": Level}}}, to_long_table(wide)
        )
    assert [(row["series"], row["kind"]) for row in run.record["skipped"]] == [("m3", "failed")]
    assert set(run.forecasts().dropna(subset="forecast").series) == set(wide) - {"m3"}


def test_memory_holds_the_chunks_of_one_partition_and_a_bounded_number_of_forecasts(tmp_path, monkeypatch):
    monkeypatch.setattr(partitions, "MAX_PARTITION_SERIES", 3)
    spec = RunSpec(Study(models=["d1", "d7"]))
    held = []

    def combine_each(plans, cache, *others):
        loaded = [planned.cache for planned in contexts[-1].planned.values() if planned.cache._loaded_entries]
        held.append((len(plans), len(loaded)))
        return combine(plans, cache, *others)

    def run():
        with FleetSource(spec.study.data, to_long_table(make_wide_fleet(6, 20))).load_locally() as fleet:
            result = pipeline.run_pipeline(
                spec, fleet, CacheFolder(Folder(tmp_path)), SerialExecutor(), Collector
            )
        return [scored.to_forecast_table(["d1", "d7"], ["lo_80"], "UTC") for scored in chain(*result.outputs)]

    expected = run()
    contexts = []
    combine = stages.combine_each
    plan = stages.plan_partition
    monkeypatch.setattr(stages, "combine_each", combine_each)
    monkeypatch.setattr(pipeline, "plan_partition", lambda run, part: contexts.append(run) or plan(run, part))
    monkeypatch.setattr(stages, "_MAX_FORECAST_VALUES", 1)
    assert run() == expected
    assert held == [(1, 0)] * 6


@pytest.mark.parametrize("command", ["backtest", "forecast"])
def test_a_job_prepares_everything_once(cli, tmp_path, monkeypatch, command):
    """The model is heavy enough to be fitted in tasks of its own, and too light for a cluster."""
    make_wide_fleet(2, 26).to_csv(tmp_path / "load.csv")
    (tmp_path / "study.toml").write_text(
        'models = ["paced"]\ndata = { source = "load.csv", column = "*" }\n'
        'model.paced = { use = "tests.support.paced_model:Paced", window = "14d" }'
    )
    calls = Counter()

    def count(owner, name, key):
        function = getattr(owner, name)

        def counting(*args, **kwargs):
            calls[key(*args)] += 1
            return function(*args, **kwargs)

        monkeypatch.setattr(owner, name, counting)

    count(stages, "prepare_series", lambda series, _: f"prepare {series.name}")
    count(stages, "ChunkCache", lambda *_: "cache")
    count(stages, "find_pending", lambda *_: "pending")
    count(partitions.SeriesMetadata, "from_series", lambda series: f"metadata {series.name}")
    count(Folder, "read_json", lambda _, name: name.rpartition("/")[2])
    assert cli(command, tmp_path / "study.toml", "--out", tmp_path / "out")[0] == 0
    once = ["prepare m0", "prepare m1", "cache", "pending", "metadata m0", "metadata m1", "_groups.json"]
    once += ["latest.json"] if command == "forecast" else []
    assert {name: calls[name] for name in once} == dict.fromkeys(once, 1)


@pytest.mark.parametrize("job", [rollcast.backtest, rollcast.forecast])
def test_a_job_that_is_refused_at_the_plan_leaves_no_folder(tmp_path, job):
    with pytest.raises(rollcast.InputError, match=r"too little history for 'd7'.*or add earlier data"):
        job({"models": ["d7"]}, make_series(3).values, out=tmp_path / "runs/new")
    assert not list(tmp_path.iterdir())


def test_a_refused_backtest_leaves_the_earlier_run_whole(tmp_path):
    load = make_series(10).values
    before = rollcast.backtest({"models": ["d7"]}, load, out=tmp_path).forecasts()
    with pytest.raises(rollcast.InputError, match="choose --start and --end within that"):
        rollcast.backtest({"models": ["d7"]}, load, start="2030-01-01", out=tmp_path)
    pd.testing.assert_frame_equal(rollcast.Run(tmp_path).forecasts(), before)
