"""Every registered model keeps the contract; causal ones pass the audit, and twins fail it."""

from datetime import date

import numpy as np
import pytest

from forecasting.checks.audit import audit_series
from forecasting.checks.conformance import check_model
from forecasting.engine import fit, model_calls
from forecasting.engine.pending import find_pending
from forecasting.fleet.skipped import SkipList
from forecasting.models.contract import Model
from forecasting.models.registry import catalog, read_family_catalogs, resolve_model
from forecasting.models.traits import Traits
from forecasting.store.cache import ChunkCache
from forecasting.store.chunks import read_chunk
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study
from tests.support.synthetic import make_series, plan_of

# The pretrained models need weights, and have these checks among their own tests.
NAMES = [name for name in catalog() if name not in read_family_catalogs()["pretrained"]]
INPUTS = {"heat": "past", "temperature": "ahead"}
CHEAP = {"epochs": 3, "generations": 10, "iterations": 10, "select": 99, "window": "28d", "min_window": "28d"}
REQUIRED = {
    "given": {"input": "temperature"},
    "sklearn": {"estimator": "sklearn.linear_model:Ridge"},
    "combination": {"of": ["d1", "d7"], "method": "weighted"},
}


def cheap(name):
    kind, _ = resolve_model(name, {})
    keys = [key for key in CHEAP if key in kind.model_fields and issubclass(kind, Model)]
    return {key: CHEAP[key] for key in keys if name not in ("d1", "d7")} | REQUIRED.get(name, {})


def study_of(name):
    return Study(models=[name], model={other: cheap(other) for other in catalog()}, intervals={"levels": []})


@pytest.mark.parametrize("name", [name for name in NAMES if issubclass(resolve_model(name, {})[0], Model)])
def test_keeps_the_contract(name):
    lineup = Lineup.from_study(study_of(name))
    assert check_model(lineup.entries[lineup.shown[0]].settings, INPUTS) is None


@pytest.mark.parametrize("name", NAMES)
def test_only_twins_move_when_the_future_changes(name):
    findings = audit_series(study_of(name), [make_series(75, inputs=INPUTS)], "2021-03-08", "2021-03-08", 1)
    assert (findings.forecasts == 24).all()
    assert ((findings.moved > 0) == name.endswith("-lookahead")).all()


def test_list_shows_every_study_and_model(cli):
    code, out, _ = cli("list")
    assert code == 0
    assert all(f"  {name} " in out for name in [*catalog(), "ontario", "sample"])


@pytest.mark.parametrize(
    "name",
    [
        "auto-ridge",
        "auto-boost",
        "ss-ave",
        "vss-min",
        "ss-auto",
        "vss-auto",
        "rbfn-anchored",
        "rbfn-lookahead",
    ],
)
def test_origins_that_share_a_call_get_the_bits_that_each_gets_alone(name, monkeypatch):
    plans = {}
    for seed in (0, 1):
        series = make_series(100, step=30, inputs=INPUTS, seed=seed, name=str(seed))
        series.values.iloc[-300:-290] = np.nan
        study = study_of(name).replace(every="12h")
        plans[series.name] = plan_of(series, study, start=date(2021, 4, 5))

    def compute():
        cache = ChunkCache()
        refs = find_pending(plans.values(), cache).chunks
        statistics = fit.fit_chunks(refs, plans, cache, SkipList(strict=True))
        assert not statistics.warnings, "no batch had to be run one by one"
        return [read_chunk(cache, ref.key) for ref in refs]

    with monkeypatch.context() as patch:
        if name.startswith("auto"):
            patch.delattr("forecasting.models.families.auto.model._FittedMember.forecast")
        else:
            patch.delattr(fit, "fit_model")
        together = compute()
    monkeypatch.setattr(model_calls, "traits_of", lambda _: Traits())
    for alone, expected in zip(compute(), together, strict=True):
        assert np.isfinite(alone.forecasts).all()
        assert np.array_equal(alone.forecasts, expected.forecasts)
        assert (alone.failures, alone.details, alone.fits) == (
            expected.failures,
            expected.details,
            expected.fits,
        )
