"""A Prefect server on loopback that ends with this process. This module imports nothing heavy."""

import os
import subprocess
import sys
import tempfile
import time
import urllib.request
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Self

from forecasting.errors import RunError
from forecasting.files import cache_folder

_NO_ANALYTICS = {"PREFECT_SERVER_ANALYTICS_ENABLED": "false", "DO_NOT_TRACK": "1"}
_START_SECONDS = 300


def prepare_environment() -> None:
    """Turn analytics off, and keep loopback away from any proxy, here and in the processes started from here."""
    for name, value in _NO_ANALYTICS.items():
        os.environ.setdefault(name, value)
    for name in ("NO_PROXY", "no_proxy"):
        hosts = os.environ.get(name) or os.environ.get(name.swapcase(), "")
        if "127.0.0.1" not in hosts and hosts != "*":
            os.environ[name] = f"{hosts},127.0.0.1".lstrip(",")


class Server:
    """Starts at once, in the background. `wait` blocks until it answers at `api_url`."""

    def __init__(self, arguments: list[str], environment: Mapping[str, str]) -> None:
        self._log = tempfile.TemporaryFile()  # noqa: SIM115 - closed by `close`
        self._process = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("server_main.py")), *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
            env={**environment, **_NO_ANALYTICS},
            start_new_session=True,  # Ctrl-C must reach the flow first, which reports its end to the server.
        )
        assert self._process.stdout
        with self._process.stdout as told:
            port = told.readline().decode().strip()
        if not port:
            self._process.wait()
            self.check()
        self.url = f"http://127.0.0.1:{port}"
        self.api_url = f"{self.url}/api"

    @classmethod
    def temporary(cls) -> Self:
        """For one run: a free port, an empty database, no UI and no services."""
        environment = {key: value for key, value in os.environ.items() if not key.startswith("PREFECT_")}
        environment |= {
            "PREFECT_SERVER_UI_ENABLED": "false",
            "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
            "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
            "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED": "false",
            "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
        }
        return cls(["0", str(cache_folder().absolute() / "prefect")], environment)

    @classmethod
    def lasting(cls, port: int) -> Self:
        """With the UI and the scheduler, on the database that the user's Prefect settings name."""
        defaults = {
            "PREFECT_SERVER_UI_API_URL": "/api",
            "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
            # Prefect unpacks its UI into its own install, which may be read-only.
            "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(cache_folder().absolute() / "prefect" / "ui"),
            # Any web page could otherwise create deployments here, through the user's browser.
            "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": f"http://127.0.0.1:{port}",
            # Kept in memory, the lease of a run that dies with the machine would never free its deployment.
            "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": "prefect.server.concurrency.lease_storage.filesystem",
        }
        return cls([str(port)], defaults | dict(os.environ))

    def wait(self) -> None:
        """Return when the server answers."""
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        deadline = time.monotonic() + _START_SECONDS
        while time.monotonic() < deadline:
            self.check()
            with suppress(OSError), direct.open(f"{self.api_url}/health", timeout=5):
                return
            time.sleep(0.1)
        raise RunError(f"the Prefect server did not answer within {_START_SECONDS} s. Run the command again.")

    def check(self) -> None:
        """Raise `RunError` if the server has ended."""
        if self._process.poll() is not None:
            self._log.seek(0)
            lines = self._log.read().decode(errors="replace").strip().splitlines()
            raise RunError(f"the Prefect server ended: {' '.join(lines[-2:]) or 'it was killed'}")

    def close(self) -> None:
        """Stop the server, and wait for it."""
        assert self._process.stdin
        self._process.stdin.close()
        try:
            self._process.wait(30)
        except subprocess.TimeoutExpired:
            self._process.kill()
        self._log.close()
