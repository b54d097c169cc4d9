import pandas as pd
import pytest

from forecasting.network import sums
from forecasting.series import grid
from tests.support.fleets import make_wide_fleet
from tests.support.synthetic import make_series

MODELS = """
[model.scaled]
use = "tests.support.faulty:LeakyScaler"
window = "7d"
[model.d1-lookahead]
use = "tests.support.faulty:Peeks"
window = "7d"
lookahead = true
[model.mix]
use = "combination"
method = "select"
of = ["d1", "d7"]
"""


@pytest.fixture
def audit(cli, tmp_path):
    make_series(60).values.rename_axis("time").rename("load").to_csv(tmp_path / "load.csv")
    (tmp_path / "study.toml").write_text(f'data.source = "load.csv"\ntest.start = 2021-02-15\n{MODELS}')
    return lambda models: cli("audit", tmp_path / "study.toml", "--models", models)


def test_passes_causal_models_and_flags_twins(audit):
    code, out, _ = audit("d1,mix,d1-lookahead")
    assert code == 0
    assert "looks ahead, as its name says" in out
    assert "How much look-ahead lowers the error" in out
    assert "LEAKS" not in out


def test_catches_a_leak_in_a_scaler(audit):
    code, out, _ = audit("d1,scaled")
    assert code == 1
    assert "FAILED: the forecasts of scaled changed" in out


def test_catches_a_leak_in_gap_filling(audit, monkeypatch):
    monkeypatch.setattr(grid, "fill_gaps", lambda values, *_: pd.Series(values).interpolate().to_numpy())
    code, out, _ = audit("d1")
    assert code == 1
    assert "FAILED: the forecasts of d1 changed" in out


@pytest.fixture
def audit_feeder(cli, tmp_path):
    """Audit the first of two meters under a feeder. The other has a hole across the audited origin."""
    load = make_wide_fleet(2, 40, "2021-01-04")
    load.loc["2021-02-04 20:00":"2021-02-05 04:00", "m1"] = None
    load.to_csv(tmp_path / "load.csv")
    (tmp_path / "study.toml").write_text(
        'data = { source = "load.csv", column = "*" }\ntest.start = 2021-02-05\n'
        'hierarchy.parents = { m0 = "F", m1 = "F" }\nratings.upper = 330'
    )
    return lambda models: cli("audit", tmp_path / "study.toml", "--models", models, "--origins", 1)


def test_passes_a_hierarchy_with_ratings(audit_feeder):
    code, out, _ = audit_feeder("auto,d1")
    assert (code, "LEAKS" in out) == (0, False)


def test_catches_a_leak_through_a_sibling(audit_feeder, monkeypatch):
    fill = sums.fill_load

    def interpolate_sibling(load, rules):
        is_sibling = load[0] > 150
        return pd.Series(load).interpolate().to_numpy() if is_sibling else fill(load, rules)

    monkeypatch.setattr(sums, "fill_load", interpolate_sibling)
    code, out, _ = audit_feeder("d1")
    assert code == 1
    assert "FAILED: the forecasts of d1 changed" in out
