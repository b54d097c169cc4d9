"""`rollcast serve` with its own Prefect server, and that server's API."""

import shutil
from importlib.metadata import version

import httpx

from forecasting.files import cache_folder
from tests.support.processes import Started, free_port, run, tool, wait_until

SECRET = "not-to-be-seen-91c4"
EAGER = {
    "PREFECT_RUNNER_POLL_FREQUENCY": "1",
    "PREFECT_WORKER_QUERY_SECONDS": "1",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "2",
    "PREFECT_SERVER_SERVICES_SCHEDULER_MAX_RUNS": "3",
    "PREFECT_SERVER_DEPLOYMENTS_CONCURRENCY_SLOT_WAIT_SECONDS": "1",
    "AWS_SECRET_ACCESS_KEY": SECRET,
}


def add_empty_database(home):
    """Spare a server its 10 s of migrations, if an earlier temporary server has left an empty database."""
    empty = cache_folder() / f"prefect/prefect-{version('prefect')}.db"
    if empty.exists():
        (home / ".prefect").mkdir()
        shutil.copy(empty, home / ".prefect/prefect.db")


class Served:
    def __init__(self, home, stack, command, **environment):
        self.home, self.port, self._stack = home, free_port(), stack
        self.url = f"http://127.0.0.1:{self.port}"
        self.environment = EAGER | {"PREFECT_API_URL": f"{self.url}/api"}
        self._command, self._own = [*command, "--port", self.port], EAGER | environment
        self._client = stack.enter_context(httpx.Client(timeout=60, trust_env=False))
        self.start()

    def start(self):
        self.process = self._stack.enter_context(Started(self._command, self.home, **self._own))
        self.process.wait_for("Serving until")

    def ask(self, path, body=None, method=None):
        method = method or ("GET" if body is None else "POST")
        response = self._client.request(method, f"{self.url}/api/{path}", json=body)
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
            name = self.ask(f"flow_runs/{run_id}")["state_name"]
            return name if name in ("Completed", "Failed", "Crashed") else None

        assert wait_until(state, 300) == expected, self.logs(run_id) + self.process.stderr
        return self.ask(f"flow_runs/{run_id}")

    def events(self, name):
        return self.ask("events/filter", {"filter": {"event": {"name": [name]}}})["events"]
