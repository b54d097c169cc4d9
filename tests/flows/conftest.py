from contextlib import closing

import pytest

import rollcast
from flows.runtime.server import Server
from tests.support.processes import Control, users_folder


@pytest.fixture(scope="session")
def api():
    """The setting that points a command at one shared server, which spares each its own start."""
    with closing(Server.temporary()) as server:
        server.wait()
        yield {"PREFECT_API_URL": server.api_url}


@pytest.fixture
def home(tmp_path):
    return users_folder(tmp_path / "home")


@pytest.fixture
def control(tmp_path):
    return Control(tmp_path / "control")


@pytest.fixture(scope="session")
def expected(tmp_path_factory):
    """The forecasts of the shared study, computed without Prefect or Dask."""
    study = users_folder(tmp_path_factory.mktemp("expected")) / "town.toml"
    study.write_text(study.read_text().replace("paced_model:", "tests.support.paced_model:"))
    return rollcast.backtest(study).forecasts()
