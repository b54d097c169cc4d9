"""One real Prefect server, started by `rollcast serve` in a folder with the user's own `flows/` and `tasks.py`."""

import json
import re
import signal
import time
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import httpx
import pandas as pd
import pytest

from forecasting.store.run import Run
from tests.support.processes import (
    FITS,
    ROLLCAST,
    Started,
    free_port,
    is_alive,
    run,
    tool,
    users_folder,
    wait_until,
)
from tests.support.synthetic import make_series

SECRET = "not-to-be-seen-91c4"
ZONE = "Europe/Lisbon"
EAGER = {
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
    "PREFECT_WORKER_QUERY_SECONDS": "1",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
    "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
    "AWS_SECRET_ACCESS_KEY": SECRET,
}


class Served:
    def __init__(self, home, stack):
        self.home, self.port, self._stack = home, free_port(), stack
        self.url = f"http://127.0.0.1:{self.port}"
        self.environment = EAGER | {"PREFECT_API_URL": f"{self.url}/api"}
        self.start()

    def start(self):
        # The schedule is half a day away, so that it can't fire during the tests.
        self.hour = (datetime.now(ZoneInfo(ZONE)).hour + 12) % 24
        command = [
            *ROLLCAST,
            "serve",
            "town.toml",
            "--port",
            self.port,
            "--schedule",
            f"30 {self.hour} * * *",
        ]
        self.process = self._stack.enter_context(Started(command, self.home, **EAGER)).wait_for(
            "Serving until"
        )

    def ask(self, path, body=None, method=None):
        method = method or ("GET" if body is None else "POST")
        for _ in range(20):  # 503 says that the database is busy. Prefect's own clients retry too.
            response = httpx.request(method, f"{self.url}/api/{path}", json=body, timeout=60, trust_env=False)
            if response.status_code != 503:
                break
            time.sleep(0.5)
        return response.raise_for_status().content and response.json()

    def deployment(self, name):
        return self.ask(f"deployments/name/{name}")

    def runs(self, name):
        chosen = {
            "deployments": {"id": {"any_": [self.deployment(name)["id"]]}},
            "sort": "EXPECTED_START_TIME_ASC",
        }
        return self.ask("flow_runs/filter", chosen)

    def start_run(self, name, scheduled=None, **parameters):
        state = {"type": "SCHEDULED", "state_details": {"scheduled_time": scheduled}} if scheduled else None
        path = f"deployments/{self.deployment(name)['id']}/create_flow_run"
        return self.ask(path, {"parameters": parameters, "state": state})["id"]

    def trigger(self, name, *words):
        """Start a run with Prefect's own command."""
        run([tool("prefect"), "deployment", "run", name, *words], self.home, **self.environment)
        return next(one["id"] for one in self.runs(name) if not one["auto_scheduled"])

    def logs(self, run_id):
        return "\n".join(
            log["message"] for log in self.ask("logs/filter", {"logs": {"flow_run_id": {"any_": [run_id]}}})
        )

    def ended(self, run_id, expected="Completed"):
        def state():
            time.sleep(0.5)
            name = self.ask(f"flow_runs/{run_id}")["state_name"]
            return name if name in ("Completed", "Failed", "Crashed", "AwaitingRetry") else None

        assert wait_until(state, 300) == expected, self.logs(run_id) + self.process.stderr
        return self.ask(f"flow_runs/{run_id}")

    def events(self, name):
        return self.ask("events/filter", {"filter": {"event": {"name": [name]}}})["events"]


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    home = users_folder(tmp_path_factory.mktemp("served"))
    with (home / "town.toml").open("a") as study:
        study.write("\n[nightly]\nmax_mape = 0.01\n")
    with ExitStack() as stack:
        yield Served(home, stack)


def latest(folder):
    return json.loads((folder / "latest.json").read_text())


def test_the_deployments_are_described_scheduled_in_the_markets_zone_and_never_overlap(served):
    crons = {"backtest": [], "forecast": [f"30 {served.hour} * * *"], "retrain": ["15 0 1 * *"]}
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
    finished = served.ended(run_id)
    assert Run(served.home / "runs/town").record["fits"] == FITS
    (artifact,) = served.ask("artifacts/filter", {"artifacts": {"flow_run_id": {"any_": [run_id]}}})
    assert "| paced |" in artifact["data"]

    def tasks():
        found = served.ask("task_runs/filter", {"flow_runs": {"id": {"any_": [run_id]}}})
        names = {one["name"].partition("-")[0] for one in found}
        return {one["state_type"] for one in found} == {"COMPLETED"} and names >= {
            "read",
            "paced",
            "aggregate",
        }

    wait_until(tasks, 60)
    assert finished["empirical_policy"]["retries"] > 0
    assert (
        SECRET
        not in json.dumps(finished) + served.logs(run_id) + (served.home / "runs/town/run.json").read_text()
    )


def test_a_late_run_takes_its_scheduled_origin_publishes_once_and_reports_a_breach(served):
    out = served.home / "runs/town/nightly"
    page = (Path(__file__).parents[2] / "docs/operations.md").read_text()
    trigger = json.loads(re.search(r"```json\n(.*?)```", page, re.DOTALL)[1].replace("ss-ave", "paced"))
    served.ask("automations/", {"name": "alert", "trigger": trigger, "actions": [{"type": "do-nothing"}]})
    served.ended(served.start_run("forecast/town", "2021-04-10T00:30:00+01:00", since="2021-04-02"))
    first = latest(out)
    assert first["origin"] == "2021-04-10T00:00:00+01:00"
    assert len(list(out.glob("issued/*/*"))) == 9
    served.ended(served.start_run("forecast/town", "2021-04-10T01:30:00+01:00"))
    assert latest(out) == first

    breaches = wait_until(lambda: served.events("rollcast.forecast.breach"), 60)
    assert sorted(event["resource"]["rollcast.model"] for event in breaches) == ["d1", "paced"]
    assert breaches[0]["payload"]["rolling_mape"] > 0.01
    assert len(served.events("rollcast.forecast.published")) == 1
    assert len(wait_until(lambda: served.events("prefect.automation.triggered"), 60)) == 1


def test_a_doubt_about_the_newest_reading_is_an_event(served):
    load = make_series(33, zone=ZONE).values.rename("load").rename_axis("time")
    load.iloc[-1] /= 2
    load.to_csv(served.home / "half.csv")
    served.ended(served.start_run("forecast/town", data=["half.csv"], out=str(served.home / "half")))
    (event,) = wait_until(lambda: served.events("rollcast.forecast.doubt"), 60)
    assert event["payload"]["suspects"] == {"dip": 1}
    assert "newest readings are suspect" in event["payload"]["doubts"][0]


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
    (added,) = served.ask(path, [schedule])
    scheduled = wait_until(
        lambda: [one for one in served.runs("forecast/town") if one["parameters"]["out"] == str(out)]
    )
    fired = served.ended(scheduled[0]["id"])
    served.ask(f"{path}/{added['id']}", method="DELETE")
    assert fired["auto_scheduled"]
    assert (
        pd.Timestamp(latest(out)["origin"])
        == pd.Timestamp(fired["expected_start_time"]).tz_convert(ZONE).normalize()
    )


def test_rollcast_deploy_and_prefect_yaml_both_run_through_a_process_pool(served):
    home, environment = served.home, served.environment
    (home / "pooled.toml").write_text((home / "town.toml").read_text().replace('"town"', '"pooled"'))
    assert "retrain/pooled" in run([*ROLLCAST, "deploy", "pooled.toml"], home, **environment).stdout
    (home / "prefect.yaml").write_bytes((Path(__file__).parents[2] / "deployments/prefect.yaml").read_bytes())
    run([tool("prefect"), "--no-prompt", "deploy", "--all"], home, **environment)
    (home / "elsewhere").mkdir()
    with Started(
        [tool("prefect"), "worker", "start", "--pool", "rollcast"], home / "elsewhere", **environment
    ):
        served.ended(served.trigger("retrain/pooled"))
        served.ended(served.start_run("forecast/sample", models=["d1"]))
    assert Run(home / "runs/pooled/nightly/review").record["models"] == ["paced", "d1"]
    assert list(home.glob("runs/pooled/nightly/work/chunks/0/*"))
    assert latest(home / "runs/sample/nightly")["origin"].startswith("2015-01")


def test_a_command_with_the_api_url_is_a_flow_run_there_however_small(served):
    command = [*ROLLCAST, "forecast", "town.toml", "--origin", "2021-06-01", "--out", "by-hand"]
    failed = run(command, served.home, 1, **served.environment)
    assert failed.stderr.startswith("rollcast: the data is too old")
    (recorded,) = served.ask("flow_runs/filter", {"flow_runs": {"deployment_id": {"is_null_": True}}})
    assert (recorded["state_name"], recorded["parameters"]["study"]) == ("Failed", "town.toml")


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
    assert served.ask(f"flow_runs/{missed}")["state_type"] == "SCHEDULED"
