"""The headline claims of the Ontario and Portugal studies, on as much of the real data as a test can afford."""

import pytest

import rollcast
from forecasting.study.loading import load_study

pytestmark = pytest.mark.real_data


def test_the_benchmarks_equal_table_4_in_every_year():
    yearly = rollcast.backtest("ontario", models="d1,d7").tables["yearly_mape"].set_index("year")
    for year, published in load_study("ontario").published.periods.items():
        assert yearly.loc[year, ["d1", "d7"]].tolist() == pytest.approx(
            [published["d1"], published["d7"]], abs=0.01
        )


def test_ontario_2012_is_near_the_paper():
    models = "ss-ave,vss-ave,com-anchored,com-lookahead"
    run = rollcast.backtest("ontario", models=models, start="2012-01-01", end="2012-12-31")
    mape, paper = (
        run.tables["summary"].set_index("model").mape,
        load_study("ontario").published.periods["2012"],
    )
    assert run.record["fits_failed"] < run.record["fits"] / 1000
    for name in ("ss-ave", "vss-ave", "com-lookahead"):
        assert mape[name] == pytest.approx(paper[name], abs=0.15)
    assert mape["com-anchored"] < mape["ss-ave"]


def test_auto_beats_the_papers_best_on_portugal():
    mape = rollcast.backtest("portugal", models="auto").tables["summary"].mape.item()
    assert mape < min(load_study("portugal").published.mape.values())
