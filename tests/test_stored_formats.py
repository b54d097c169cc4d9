"""What a release stored still opens. Each folder of `fixtures/` was written by one, and is never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.engine.plan import Plan
from forecasting.fleet.feed import Feed
from forecasting.store.blob import read_blob
from forecasting.store.chunks import read_chunk
from forecasting.store.fitted import read_fitted
from forecasting.store.folder import Folder
from forecasting.store.issued import Archive
from forecasting.store.shelf import Shelf, Store
from forecasting.study.loading import load_study

pytestmark = pytest.mark.filterwarnings("ignore:Left out")

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("format-*"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def stored_keys(folder, kind):
    """Of format 1's files, and of the entries in packs."""
    names = {name.removesuffix(".npz") for name in folder.names("") if name.endswith(".npz")}
    names |= {entry[0] for name in names for entry in read_blob(folder, f"{name}.npz")[0].get("entries", ())}
    return [name.partition("/")[2] for name in names if name.startswith(kind) and name.count("/") == 1]


def test_a_run_opens_whole_and_gives_its_report_and_export(stored, cli):
    run = rollcast.Run(stored / "run")
    rows = run.forecasts()
    mape = 100 * (rows.forecast / rows.actual - 1).abs().groupby(rows.model).mean()
    assert run.is_intact()
    assert set(run.tables) == set(run.record["tables"])
    np.testing.assert_allclose(run.tables["yearly_mape"].iloc[-1][mape.index].astype(float), mape)
    assert cli("report", stored / "run")[0] == cli("export", stored / "run")[0] == 0
    assert len(pd.read_csv(stored / "run/forecasts.csv")) == len(rows)


@pytest.mark.parametrize("name", ["run", "nightly/work"])
def test_every_chunk_opens(stored, name):
    folder = Folder(stored / name)
    chunks = [read_chunk(Shelf(Store.at(folder)), key) for key in stored_keys(folder, "chunks")]
    assert chunks
    assert all(np.isfinite(chunk.forecasts).all() for chunk in chunks)


def test_every_fitted_model_opens_and_forecasts_what_was_published(stored):
    archive, folder = Archive(Folder(stored / "nightly")), Folder(stored / "nightly/work")
    issue, study = archive.latest(), load_study(stored / "study.toml")
    shelf, plan = Shelf(Store.at(folder)), Plan(study, origin=pd.Timestamp(issue.origin), is_fleet=True)
    assert all(read_fitted(shelf, key) for key in stored_keys(folder, "fitted"))
    with Feed(study.data).alone() as fleet:
        series = {one.name: one for one in fleet.series()}
    for (name, model), published in archive.forecast(issue).groupby(["series", "model"]).forecast:
        part, forecasts = plan.of(series[name]), []
        chunks = {type(model).__name__: part.chunks(model)[-1] for model in part.schedules}
        for key in stored_keys(folder, "fitted"):
            chunk = chunks[shelf.get(f"fitted/{key}")[0]["model"]]
            arguments = chunk.job.view(
                chunk.job.forecast_start(int(chunk.cutoffs[-1])), int(chunk.cutoffs[-1])
            )
            forecasts += list(np.atleast_2d(read_fitted(shelf, key).forecast(*arguments)))
        assert any(np.allclose(forecast, published, rtol=1e-4) for forecast in forecasts), model


def test_the_next_night_goes_on_and_scores_the_earlier_ones(stored):
    archive = Archive(Folder(stored / "nightly"))
    before = archive.latest()
    origin = pd.Timestamp(before.origin) + pd.Timedelta(days=1)
    rollcast.forecast(stored / "study.toml", origin=origin, out=stored / "nightly")
    assert pd.Timestamp(archive.latest().origin) == origin
    assert archive.is_intact(before)
    scores = pd.read_parquet(stored / "nightly/scores.parquet")
    expected = len(before.models) * archive.forecast(before).series.nunique()
    assert scores[scores.origin < origin].groupby("origin").mape.count().tolist() == [expected] * 2


def test_a_backtest_reuses_the_stored_chunks(stored):
    before = rollcast.Run(stored / "run")
    rows = before.forecasts()
    again = rollcast.backtest(stored / "study.toml", models=before.record["models"], out=stored / "run")
    assert (again.record["chunks_computed"], again.record["chunks_reused"]) == (
        0,
        len(stored_keys(before.folder, "chunks")),
    )
    # Bounds are in no chunk. A new run makes them by today's method.
    now, bounds = again.forecasts()[rows.columns], rows.filter(regex="^(lo|hi)_").columns
    pd.testing.assert_frame_equal(now.drop(columns=bounds), rows.drop(columns=bounds), check_exact=True)
    pd.testing.assert_frame_equal(now[bounds].isna(), rows[bounds].isna())


def test_a_newer_format_is_refused(stored, cli):
    record = stored / "run/run.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"format_version": 999}))
    code, _, message = cli("report", stored / "run")
    assert code == 2
    assert "Upgrade rollcast" in message
