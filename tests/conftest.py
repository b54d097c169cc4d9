import gc
import os
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from forecasting.files import cache_folder
from tests.support.certificates import write_certificate

os.environ.update(
    PREFECT_SERVER_ANALYTICS_ENABLED="false", DO_NOT_TRACK="1", AWS_EC2_METADATA_DISABLED="true"
)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ["HF_HUB_OFFLINE"] = "1"  # No test downloads weights. `.ci/run` fetches them beforehand.
# Dask's own watching takes several percent of a core in each of its processes.
os.environ.update(
    DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED="False",
    DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL="500ms",
    DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL="5s",
)
os.environ.pop("PREFECT_API_URL", None)
_startup = str(Path(__file__).parent / "support/startup")
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [_startup, os.environ.get("PYTHONPATH")]))
# A test that moves ROLLCAST_CACHE would otherwise compile the kernels again.
os.environ.setdefault("NUMBA_CACHE_DIR", str(cache_folder() / "kernels"))
_prefect_home = tempfile.TemporaryDirectory(prefix="prefect-home-")  # Away from the developer's own profile.
os.environ["PREFECT_HOME"] = _prefect_home.name
# Every HTTP client loads its trusted certificates, which takes 0.1 s for the usual ones. Loopback needs none.
_certificate = Path(_prefect_home.name, "trusted.pem")
write_certificate(_certificate)
os.environ.update(dict.fromkeys(("SSL_CERT_FILE", "AWS_CA_BUNDLE"), str(_certificate)))

# These start first, in this order, so that neither of the two test processes is left with a long file at the end.
LONGEST_FILES = ["test_served", "test_local_cluster", "test_drill", "test_remote_cluster", "test_databases"]


def pytest_sessionstart():
    gc.set_threshold(100_000)  # At the usual 700, collections take 6% of the tests' time.
    from forecasting.compiled.jit import announce_compilation

    announce_compilation()  # It speaks once, so no test's output depends on what the kernels' cache holds.


def pytest_collection_modifyitems(items):
    ranks = {name: rank for rank, name in enumerate(LONGEST_FILES)}
    items.sort(key=lambda item: ranks.get(item.path.stem, len(ranks)))


def pytest_collection_finish():
    gc.freeze()  # Every full collection would otherwise walk all modules that the tests have imported.


def pytest_runtest_setup(item):
    if item.get_closest_marker("real_data") and not os.environ.get("ROLLCAST_DATA"):
        pytest.skip("ROLLCAST_DATA is not set")


@pytest.fixture(scope="session")
def real_data():
    return Path(os.environ["ROLLCAST_DATA"])


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    from tests.support.s3 import s3_server

    with s3_server(tmp_path_factory.mktemp("s3")) as relay:
        yield relay


@pytest.fixture(scope="module")
def api():
    """The setting that points a command at a Prefect server, which the tests of a file share.

    The server does not last longer, because it takes 3% of a core even when it is idle.
    """
    from flows.runtime.server import PrefectServer

    with closing(PrefectServer.start_temporary()) as server:
        server.wait_until_ready()
        yield {"PREFECT_API_URL": server.api_url}


@pytest.fixture
def cli(capsys, monkeypatch):
    """Run the command line in this process; gives the exit code, stdout and stderr."""
    from rollcast.cli import main

    monkeypatch.setattr(sys, "path", list(sys.path))  # A command adds its working folder.

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def no_page(monkeypatch):
    """Nightly runs skip their page, which takes much of a small run's time."""
    monkeypatch.setattr("forecasting.live.run.write_page", lambda *_, **__: None)


@pytest.fixture
def flow_cli(cli, api, forked_workers, monkeypatch):
    """The same, as flow runs on the shared server."""
    from prefect import settings

    monkeypatch.setenv("PREFECT_API_URL", api["PREFECT_API_URL"])
    with settings.temporary_settings({settings.PREFECT_API_URL: api["PREFECT_API_URL"]}):
        yield cli


@pytest.fixture(scope="session")
def fork_server():
    """A process that has done a worker's seconds of imports. It starts before any test moves to a user's folder."""
    import multiprocessing.forkserver

    multiprocessing.set_forkserver_preload(["flows.runtime.worker", "prefect_dask", "scipy.ndimage"])
    multiprocessing.forkserver.ensure_running()


@pytest.fixture
def forked_workers(fork_server):
    """Dask workers of this process are forked from the `fork_server`. Other processes spawn theirs, as users' do."""
    import dask.config

    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


@pytest.fixture
def meteo(monkeypatch, tmp_path):
    """A stand-in for the weather service, whose clock is also the client's."""
    import pandas as pd

    from forecasting.weather import fetching, open_meteo
    from tests.support.open_meteo import open_meteo as stand_in

    monkeypatch.setenv("ROLLCAST_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(open_meteo, "FIRST_WAIT_SECONDS", 0.01)
    monkeypatch.setattr(open_meteo, "MINUTE_SECONDS", 0.2)
    with stand_in() as server:
        server.now = pd.Timestamp("2024-09-10 00:30", tz="UTC")
        monkeypatch.setattr(fetching, "now", lambda: server.now.to_pydatetime())
        yield server
