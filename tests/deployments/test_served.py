"""One real Prefect server, started by `rollcast serve` in a folder with the user's own `flows/` and `tasks.py`."""

import json
import re
import signal
import sqlite3
import threading
from contextlib import ExitStack, closing
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import pandas as pd
import pytest
from prefect import settings

from forecasting.store.run import Run
from tests.support.processes import (
    FITS,
    ROLLCAST,
    BackgroundProcess,
    free_port,
    is_alive,
    run,
    tool,
    users_folder,
    wait_until,
)
from tests.support.served import SECRET, ServeProcess
from tests.support.synthetic import make_series

pytestmark = pytest.mark.processes

ZONE = "Europe/Lisbon"
# Half a day away, so that it can't fire during the tests.
SCHEDULE = f"30 {(datetime.now(ZoneInfo(ZONE)).hour + 12) % 24} * * *"


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    home = users_folder(tmp_path_factory.mktemp("served"))
    with (home / "town.toml").open("a") as study:
        study.write("\n[nightly]\nmax_mape = 0.01\n")
    (home / "village.toml").write_text((home / "town.toml").read_text().replace("town", "village"))
    with ExitStack() as stack:
        yield ServeProcess(
            home, stack, [*ROLLCAST, "serve", "town.toml", "village.toml", "--schedule", SCHEDULE]
        )


@pytest.fixture
def served_cli(served, cli, monkeypatch):
    """Runs a command in this process, in the served folder and with its server."""
    url = served.environment["PREFECT_API_URL"]
    monkeypatch.chdir(served.home)
    monkeypatch.setenv("PREFECT_API_URL", url)
    with settings.temporary_settings({settings.PREFECT_API_URL: url}):
        yield cli


def latest(folder):
    return json.loads((folder / "latest.json").read_text())


def test_the_deployments_are_described_scheduled_in_the_markets_zone_and_never_overlap(served):
    crons = {"backtest": [], "forecast": [SCHEDULE], "retrain": ["15 0 1 * *"], "scenarios": []}
    for flow, expected in crons.items():
        deployment = served.deployment(f"{flow}/town")
        schedules = [one["schedule"] for one in deployment["schedules"]]
        assert [(one["cron"], one["timezone"]) for one in schedules] == [(cron, ZONE) for cron in expected]
        assert deployment["global_concurrency_limit"]["limit"] == 1
        for name, parameter in deployment["parameter_openapi_schema"]["properties"].items():
            assert parameter["description"] and parameter.keys() & {"type", "anyOf"}, name
    assert "<html" in httpx.get(served.url, follow_redirects=True, trust_env=False).text
    assert "will fail until the data is kept up to date" in served.process.stderr


def test_a_served_backtest_runs_on_dask_and_leaves_its_table_and_task_runs(served):
    run_id = served.trigger("backtest/town", "--param", "workers=1")
    finished = served.wait_for_run(run_id)
    assert Run(served.home / "runs/town").record["fits"] == FITS
    (artifact,) = served.request_api("artifacts/filter", {"artifacts": {"flow_run_id": {"any_": [run_id]}}})
    assert "| paced |" in artifact["data"]
    assert artifact["key"] == "town-backtest"
    assert finished["name"].startswith("town")

    def tasks():
        found = served.request_api("task_runs/filter", {"flow_runs": {"id": {"any_": [run_id]}}})
        names = {one["name"].partition("-")[0] for one in found}
        return {one["state_type"] for one in found} == {"COMPLETED"} and names >= {
            "read",
            "paced",
            "aggregate",
        }

    wait_until(tasks, 60)
    assert (
        SECRET
        not in json.dumps(finished) + served.logs(run_id) + (served.home / "runs/town/run.json").read_text()
    )


def test_a_late_run_takes_its_scheduled_origin_publishes_once_and_reports_a_breach(served):
    out = served.home / "runs/town/nightly"
    page = (Path(__file__).parents[2] / "docs/nights.md").read_text()
    trigger = json.loads(re.findall(r"```json\n(.*?)```", page, re.DOTALL)[-1].replace("ss-ave", "paced"))
    served.request_api(
        "automations/", {"name": "alert", "trigger": trigger, "actions": [{"type": "do-nothing"}]}
    )
    served.wait_for_run(served.start_run("forecast/town", "2021-04-10T00:30:00+01:00", since="2021-04-02"))
    first = latest(out)
    assert first["origin"] == "2021-04-10T00:00:00+01:00"
    assert len(list(out.glob("issued/*/*"))) == 9
    served.wait_for_run(served.start_run("forecast/town", "2021-04-10T01:30:00+01:00"))
    assert latest(out) == first

    breaches = wait_until(lambda: served.events("rollcast.forecast.breach"), 60)
    assert sorted(event["resource"]["rollcast.model"] for event in breaches) == ["d1", "paced"]
    assert breaches[0]["payload"]["rolling_mape"] > 0.01
    assert len(served.events("rollcast.forecast.published")) == 1
    assert len(wait_until(lambda: served.events("prefect.automation.triggered"), 60)) == 1


def test_a_suspect_newest_reading_and_a_risk_are_events(served):
    load = make_series(33, zone=ZONE).values.rename("load").rename_axis("time")
    load.iloc[-1] /= 2
    load.to_csv(served.home / "half.csv")
    study = (served.home / "town.toml").read_text()
    study = study.replace("screen = false", "screen = true") + "\n[ratings]\nupper = 500\n"
    (served.home / "half.toml").write_text(study)
    parameters = {"study": "half.toml", "data": ["half.csv"], "out": str(served.home / "half")}
    served.wait_for_run(served.start_run("forecast/town", **parameters))
    (event,) = wait_until(lambda: served.events("rollcast.forecast.doubt"), 60)
    assert event["payload"]["suspects"] == {"dip": 1}
    assert "newest readings are suspect" in event["payload"]["doubts"][0]
    (event,) = wait_until(lambda: served.events("rollcast.forecast.risk"), 60)
    assert event["resource"]["rollcast.series"] == "load"
    assert (event["payload"]["rating"], event["payload"]["chance"]) == (500, 1)


def test_a_scheduled_run_fires_and_issues_the_origin_of_its_time(served):
    start = pd.Timestamp.now(ZONE).date() - timedelta(days=30)
    fresh = make_series(33, start=start, zone=ZONE).values.rename("load").rename_axis("time")
    fresh.to_csv(served.home / "fresh.csv")
    out = served.home / "fired"
    schedule = {
        "schedule": {"interval": 10, "timezone": ZONE},
        "parameters": {"data": ["fresh.csv"], "out": str(out)},
    }
    path = f"deployments/{served.deployment('forecast/town')['id']}/schedules"
    (added,) = served.request_api(path, [schedule])
    scheduled = wait_until(
        lambda: [one for one in served.runs("forecast/town") if one["parameters"]["out"] == str(out)]
    )
    fired = served.wait_for_run(scheduled[0]["id"])
    served.request_api(f"{path}/{added['id']}", method="DELETE")
    assert fired["auto_scheduled"]
    assert (
        pd.Timestamp(latest(out)["origin"])
        == pd.Timestamp(fired["expected_start_time"]).tz_convert(ZONE).normalize()
    )


def test_rollcast_deploy_and_prefect_yaml_both_run_through_a_process_pool(served, served_cli):
    home, environment = served.home, served.environment
    (home / "pooled.toml").write_text(
        (home / "town.toml").read_text().replace('"town"', '"pooled"') + 'grace = "0h"'
    )
    assert "retrain/pooled" in served_cli("deploy", "pooled.toml")[1]
    (home / "prefect.yaml").write_bytes((Path(__file__).parents[2] / "deployments/prefect.yaml").read_bytes())
    run([tool("prefect"), "--no-prompt", "deploy", "--all"], home, **environment)
    (home / "elsewhere").mkdir()
    with BackgroundProcess(
        [tool("prefect"), "worker", "start", "--pool", "rollcast"], home / "elsewhere", **environment
    ):
        served.wait_for_run(served.start_run("retrain/pooled"))
        served.wait_for_run(served.start_run("forecast/sample", models=["d1"]))
        served.wait_for_run(served.start_run("scenarios/sample", end="2015-01-31"))
        served.wait_for_run(served.start_run("watch/pooled"), "Failed")
    (restarted,) = [one for one in served.runs("forecast/pooled") if one["parameters"].get("origin")]
    assert pd.Timestamp(restarted["parameters"]["origin"]) > pd.Timestamp.now() - pd.Timedelta("2D")
    assert Run(home / "runs/pooled/nightly/review").record["models"] == ["paced", "d1"]
    assert (home / "runs/sample/scenarios/tables/yearly.csv").exists()
    assert list(home.glob("runs/pooled/nightly/work/chunks/0/*"))
    assert latest(home / "runs/sample/nightly")["origin"].startswith("2015-01")


def test_a_command_with_the_api_url_is_a_flow_run_there_however_small(served, served_cli):
    code, _, error = served_cli("forecast", "town.toml", "--origin", "2021-06-01", "--out", "by-hand")
    assert (code, error.startswith("rollcast: the data is too old")) == (1, True), error
    (recorded,) = served.request_api("flow_runs/filter", {"flow_runs": {"deployment_id": {"is_null_": True}}})
    assert (recorded["state_name"], recorded["parameters"]["study"]) == ("Failed", "town.toml")


def test_a_second_study_is_served_too_and_its_run_and_artifact_bear_its_name(served):
    served.trigger("forecast/village", "--param", 'models=["d7"]')
    # The watch starts runs of this deployment too, for today, so this one is told by its parameters.
    (run_id,) = (one["id"] for one in served.runs("forecast/village") if one["parameters"].get("models"))
    finished = served.wait_for_run(run_id)
    origin = latest(served.home / "runs/village/nightly")["origin"]
    assert finished["name"] == f"village {origin[:10]} 00:00"
    (artifact,) = served.request_api("artifacts/filter", {"artifacts": {"flow_run_id": {"any_": [run_id]}}})
    assert artifact["key"] == "village-forecast"
    assert "| time | d7 |" in artifact["data"]


def test_it_stops_without_leaving_a_process_and_its_state_survives_a_restart(served):
    before = served.deployment("forecast/town")["id"]
    missed = served.start_run("backtest/town", "2999-01-01T00:00:00Z")
    children = served.process.process.children(recursive=True)
    served.process.process.send_signal(signal.SIGTERM)
    served.process.wait()
    wait_until(lambda: not any(map(is_alive, children)), 20)

    served.start()
    deployment = served.deployment("forecast/town")
    assert (deployment["id"], deployment["paused"]) == (before, False)
    assert served.request_api(f"flow_runs/{missed}")["state_type"] == "SCHEDULED"


def test_a_deployment_waits_for_another_writer_of_the_database(served):
    flow_id = served.deployment("forecast/town")["flow_id"]
    path = served.home / ".prefect/prefect.db"
    with closing(sqlite3.connect(path, timeout=60, check_same_thread=False)) as writer:
        writer.execute("begin immediate")
        release = threading.Timer(1, writer.commit)
        release.start()
        try:
            made = served.request_api("deployments/", {"name": "patient", "flow_id": flow_id})
        finally:
            release.join()
    assert served.deployment("forecast/patient")["id"] == made["id"]


def test_a_docker_pool_uses_an_image_that_was_built_here(served, served_cli):
    variables = {"properties": {"image": {"type": "string"}, "image_pull_policy": {"type": "string"}}}
    template = {
        "job_configuration": {name: f"{{{{ {name} }}}}" for name in variables["properties"]},
        "variables": variables,
    }
    served.request_api("work_pools/", {"name": "boxes", "type": "docker", "base_job_template": template})
    (served.home / "boxed.toml").write_text(
        (served.home / "town.toml").read_text().replace('"town"', '"boxed"')
    )
    assert (
        served_cli("deploy", "boxed.toml", "--pool", "boxes", "--image", "rollcast", "--out", "/state")[0]
        == 0
    )
    assert served.deployment("forecast/boxed")["job_variables"] == {
        "image": "rollcast",
        "image_pull_policy": "IfNotPresent",
    }


def test_the_server_of_a_saved_profile_is_used_and_passed_over_when_it_is_down(served, tmp_path):
    def forecast(url):
        (home / ".prefect/profiles.toml").write_text(
            f'active = "own"\n[profiles.own]\nPREFECT_API_URL = "{url}/api"'
        )
        return run([*ROLLCAST, "forecast", "town.toml", "--out", home / "saved"], home)

    home = users_folder(tmp_path)
    (home / ".prefect").mkdir()
    forecast(served.url)
    runs = served.request_api("flow_runs/filter", {"flow_runs": {"deployment_id": {"is_null_": True}}})
    assert [one["state_name"] for one in runs if one["parameters"]["out"] == str(home / "saved")] == [
        "Completed"
    ]
    with BackgroundProcess([*ROLLCAST, "serve", "--models", "d1", "--port", served.port], home) as second:
        assert "Prefect UI" not in second.wait_for("Serving until").stdout
    assert served.deployment("forecast/sample")["parameters"]["models"] == ["d1"]
    assert "goes on without it" in forecast(f"http://127.0.0.1:{free_port()}").stderr
