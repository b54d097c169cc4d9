import os
import tempfile
from pathlib import Path

import pytest

os.environ.update(
    PREFECT_SERVER_ANALYTICS_ENABLED="false", DO_NOT_TRACK="1", AWS_EC2_METADATA_DISABLED="true"
)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
os.environ.pop("PREFECT_API_URL", None)
_prefect_home = tempfile.TemporaryDirectory(prefix="prefect-home-")  # Away from the developer's own profile.
os.environ["PREFECT_HOME"] = _prefect_home.name


def pytest_sessionstart():
    from forecasting.compiled.outer import announce

    announce()  # It speaks once, so no test's output depends on what the kernels' cache holds.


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


@pytest.fixture
def cli(capsys):
    """Run the command line in this process; gives the exit code, stdout and stderr."""
    from rollcast.cli import main

    def run(*words):
        code = main([str(word) for word in words])
        return code, *capsys.readouterr()

    return run
