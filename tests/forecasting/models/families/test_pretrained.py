"""The model `chronos`, on tiny networks with random weights, and on Chronos-2 itself where it has been downloaded."""

import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pandas as pd
import pytest

import rollcast
from forecasting.checks.conformance import check_model
from forecasting.models.families.pretrained import checkpoints
from forecasting.models.families.pretrained.model import Chronos
from tests.support.events import during, make_load

needs_extra = pytest.mark.skipif(not find_spec("chronos"), reason="the extra chronos is not installed")
LOAD = make_load(70)


def save_tiny_network(folder, generation, seed=0):
    import chronos
    import torch

    torch.manual_seed(seed)
    patches = dict.fromkeys(["input_patch_size", "input_patch_stride", "output_patch_size"], 16)
    forecasting = patches | {
        "context_length": 8192,
        "max_output_patches": 8,
        "use_reg_token": True,
        "quantiles": [0.01, *(number / 10 for number in range(1, 10)), 0.99],
    }
    keys = {
        "d_model": 16,
        "d_kv": 8,
        "d_ff": 16,
        "num_layers": 1,
        "num_heads": 2,
        "chronos_config": forecasting,
    }
    if generation == 2:
        config = chronos.chronos2.config.Chronos2CoreConfig(chronos_pipeline_class="Chronos2Pipeline", **keys)
        chronos.Chronos2Model(config).save_pretrained(folder)
    else:
        chronos.Chronos3Model(chronos.Chronos3Config(**keys)).save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return save_tiny_network(tmp_path_factory.mktemp("tiny"), 2)


def study_of(checkpoint, *models, **keys):
    return {"models": list(models), "model": {"chronos": {"checkpoint": checkpoint, "window": "14d"}}} | keys


def test_without_the_extra_the_error_says_what_to_install_before_any_work(monkeypatch, tmp_path):
    monkeypatch.setattr(checkpoints, "find_spec", lambda name: None)
    with pytest.raises(rollcast.InputError, match=r"model 'chronos'.*pip install 'rollcast\[chronos\]'"):
        rollcast.backtest({"models": ["auto-pretrained"]}, LOAD, out=tmp_path / "run")
    assert not list(tmp_path.rglob("*.*"))


@pytest.mark.processes
def test_other_models_import_nothing_of_the_extra():
    script = (
        "import sys, rollcast.cli; from forecasting.engine.spec import RunSpec; RunSpec(rollcast.Study()); "
        "rollcast.cli.main(['list']); assert not {'torch', 'chronos', 'huggingface_hub'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


@needs_extra
def test_weights_that_cannot_be_had_are_refused_with_the_remedy(tmp_path):
    for checkpoint, words in [("nobody/nothing", "hf download"), (str(tmp_path), "lacks the config.json")]:
        with pytest.raises(rollcast.InputError, match=words):
            rollcast.backtest(study_of(checkpoint, "chronos"), LOAD)


@needs_extra
@pytest.mark.parametrize("generation", [2, 3])
def test_both_generations_keep_the_contract_and_read_no_later_origin(generation, tmp_path, no_page):
    checkpoint = save_tiny_network(tmp_path, generation)
    assert check_model(Chronos(checkpoint=checkpoint, window="14d"), {"temperature": "ahead"}) is None
    study = study_of(checkpoint, "chronos", intervals={"levels": []})
    whole = rollcast.backtest(study, LOAD, start="2021-04-07").forecasts()
    alone = rollcast.backtest(study, LOAD[during(LOAD, "2021", "2021-04-08")], start="2021-04-07").forecasts()
    assert whole.forecast[:24].tolist() == alone.forecast.tolist()


@needs_extra
def test_other_weights_in_the_same_folder_are_computed_anew(tmp_path, no_page):
    forecasts = []
    for seed in (0, 1):
        study = study_of(
            save_tiny_network(tmp_path / "weights", 2, seed), "chronos", intervals={"levels": []}
        )
        forecasts.append(
            rollcast.backtest(study, LOAD, start="2021-04-10", out=tmp_path / "run").forecasts().forecast
        )
    assert (forecasts[0] - forecasts[1]).abs().mean() > 1


@needs_extra
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_night_equals_the_backtest_and_the_ranking_warns_of_public_data(tiny, tmp_path):
    study = study_of(tiny, "auto", "chronos", "auto-pretrained", ratings={"upper": {"load": 1200}})
    run = rollcast.backtest(study, LOAD, start="2021-04-01", out=tmp_path)
    night = rollcast.forecast(study, LOAD[during(LOAD, "2021", "2021-04-09")])
    rows = run.forecasts()
    columns = ["forecast", "lo_95", "hi_80", "p_above"]
    np.testing.assert_allclose(
        night[columns], rows[rows.origin == night.origin[0]][columns], rtol=1e-9, atol=1e-12
    )
    assert night[columns].notna().all(axis=None)

    ranking = run.tables["ranking"].set_index("model")
    assert ranking.pretrained.to_dict() == {"auto": False, "chronos": True, "auto-pretrained": True}
    assert ranking.score["auto-pretrained"] < 1.01 * ranking.score["auto"], "a useless member gets no weight"
    assert "may have seen this load" in (tmp_path / "report.html").read_text()


@needs_extra
def test_a_first_night_makes_few_costly_forecasts_and_a_dry_run_tells_the_cost(
    tiny, tmp_path, cli, monkeypatch
):
    from forecasting.models.families.pretrained.network import Network

    task_counts = []
    predict = Network.predict
    monkeypatch.setattr(
        Network,
        "predict",
        lambda self, tasks, *rest: task_counts.append(len(tasks)) or predict(self, tasks, *rest),
    )
    make_load(250).to_csv(tmp_path / "load.csv")
    (tmp_path / "weights").symlink_to(tiny)
    (tmp_path / "site.toml").write_text(
        'models = ["auto-pretrained"]\nmodel.chronos.checkpoint = "weights"\ndata.source = "load.csv"\n'
    )
    code, output, errors = cli("forecast", tmp_path / "site.toml", "--dry-run", "--out", tmp_path / "out")
    assert code == 0, errors
    assert "of CPU on a fast core" in " ".join(output.split())
    assert 28 < sum(task_counts) < 66


@needs_extra
def test_chronos_2_forecasts_a_new_series_well_and_reads_its_weather(no_page):
    from huggingface_hub import try_to_load_from_cache

    if not isinstance(try_to_load_from_cache("amazon/chronos-2", "model.safetensors"), str):
        pytest.skip("amazon/chronos-2 has not been downloaded")
    load = make_load(20)
    heat = np.random.default_rng(0).normal(0, 5, 20).repeat(24)
    table = pd.DataFrame({"load": load + 30 * heat, "heat": heat})
    study = {
        "models": ["chronos", "blind", "auto-pretrained"],
        "model": {"blind": {"use": "chronos", "inputs": []}},
        "data": {"column": "load", "inputs": {"heat": {"availability": "ahead"}}},
        "tables": {"weather": False},
    }
    run = rollcast.backtest(study, table, start="2021-02-15")
    errors = run.tables["summary"].set_index("model").mae
    assert errors["chronos"] < 0.6 * errors["blind"]
    assert errors["auto-pretrained"] < errors["blind"]
    assert set(run.tables["fallbacks"].kind) == {"young_series"}
