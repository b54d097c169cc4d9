"""The command as users run it, with real workers, in a folder that holds their own `flows/` and `tasks.py`."""

import os
import re
import signal
import sys
from collections import Counter
from pathlib import Path

import psutil
import pytest

from forecasting.errors import InputError
from forecasting.store.blob import read_blob
from forecasting.store.cache import ChunkCache, Store
from forecasting.store.folder import Folder
from forecasting.store.run import Run
from tests.support.fleets import SLICED, write_fleet
from tests.support.processes import (
    FITS,
    ROLLCAST,
    Started,
    assert_same_forecasts,
    free_port,
    is_alive,
    run,
    tool,
    wait_until,
)

BACKTEST = [*ROLLCAST, "backtest", "town.toml", "--out", "out"]


def stored_fits(folder):
    segments = (
        read_blob(Folder(folder), str(file.relative_to(folder))) for file in folder.glob("chunks/*/*.npz")
    )
    cache = ChunkCache(Store(Folder(folder)))
    return sum(
        cache.get(name)[0]["fits"] for name in {one[0] for header, _ in segments for one in header["entries"]}
    )


def test_with_nothing_configured_it_starts_a_server_and_workers_on_loopback_and_leaves_none(
    home, control, expected
):
    control.hold_after(10)
    command = [tool("rollcast"), "backtest", "town.toml"]
    with Started(command, home, **control.environment) as backtest:
        worker = psutil.Process(control.held()[0])
        children = backtest.process.children(recursive=True)
        listening = {
            connection.laddr.ip
            for process in (backtest.process, *children)
            for connection in process.net_connections()
            if connection.status == psutil.CONN_LISTEN
        }
        assert listening == {"127.0.0.1"}
        assert worker in children
        assert sum("server_main.py" in " ".join(child.cmdline()) for child in children) == 1
        assert worker.environ()["DO_NOT_TRACK"] == worker.environ()["OPENBLAS_NUM_THREADS"] == "1"
        control.release()
        backtest.wait()
    wait_until(lambda: not any(map(is_alive, children)), 10)
    assert "MAPE" in backtest.stdout
    assert all(re.search(r"\d fits", line) for line in backtest.stderr.splitlines()), backtest.stderr
    assert_same_forecasts(home / "runs/town", expected)
    assert Run(home / "runs/town").record["fits"] == FITS

    run(command, home)
    record = Run(home / "runs/town").record
    assert (record["fits"], record["chunks_computed"]) == (0, 0)


@pytest.mark.parametrize(
    ("sent", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_signal_leaves_no_process_and_the_rerun_fits_only_the_rest(home, control, expected, sent, code):
    control.hold_after(40)
    with Started([*BACKTEST, "--workers", 1], home, **control.environment) as backtest:
        control.held()
        children = backtest.process.children(recursive=True)
        (os.killpg if sent == signal.SIGINT else os.kill)(backtest.process.pid, sent)
        backtest.wait(code)
    wait_until(lambda: not any(map(is_alive, children)), 20)
    assert "Traceback" not in backtest.stderr
    with pytest.raises(InputError, match="holds no run"):
        Run(home / "out")
    finished = stored_fits(home / "out")
    assert 30 < finished <= 40

    run(BACKTEST, home)
    assert Run(home / "out").record["fits"] == FITS - finished
    assert_same_forecasts(home / "out", expected)


def test_a_killed_worker_costs_only_its_unfinished_chunk(home, api, control, expected):
    control.hold_after(35)
    with Started([*BACKTEST, "--workers", 2], home, **api, **control.environment) as backtest:
        worker = psutil.Process(control.held(2)[0])
        assert worker in backtest.process.children(recursive=True)
        worker.kill()
        control.release()
        backtest.wait()
    assert_same_forecasts(home / "out", expected)
    counts = Counter(origin for origin, _ in control.fits())
    assert len(counts) == FITS
    assert sum(counts.values()) - FITS < 7


def test_a_second_run_on_one_folder_waits_and_fits_nothing(home, api, control, expected):
    control.hold_after(20)
    command, environment = [*BACKTEST, "--workers", 1], api | control.environment
    with Started(command, home, **environment) as first:
        control.held()
        with Started(command, home, **environment) as second:
            second.wait_for("Waiting for another run")
            control.release()
            first.wait()
            second.wait()
    assert len(control.fits()) == FITS
    assert "MAPE" in first.stdout
    assert_same_forecasts(home / "out", expected)


def test_a_full_disk_under_a_worker_fails_clearly_and_the_rerun_completes(home, api, control, expected):
    control.hold_after(30)
    with Started([*BACKTEST, "--workers", 1], home, **api, **control.environment) as backtest:
        # From here on the worker's writes fail half way, as they do when a disk fills up.
        psutil.Process(control.held()[0]).rlimit(psutil.RLIMIT_FSIZE, (1200, 1200))
        control.release()
        backtest.wait(1)
    assert "can't write chunks/" in backtest.stderr
    assert "Traceback" not in backtest.stderr
    assert not list((home / "out").rglob("*.partial"))
    finished = stored_fits(home / "out")

    run(BACKTEST, home)
    assert Run(home / "out").record["fits"] == FITS - finished < FITS
    assert_same_forecasts(home / "out", expected)


def test_an_api_that_does_not_answer_is_named(home):
    url = f"http://user:hunter2@127.0.0.1:{free_port()}/api"
    failed = run(BACKTEST, home, 1, PREFECT_API_URL=url)
    assert "can't use the Prefect API" in failed.stderr
    assert "hunter2" not in failed.stderr
    assert "Traceback" not in failed.stderr


def test_the_documented_model_runs_through_the_cluster(home, api):
    page = (Path(__file__).parents[2] / "docs/own-models.md").read_text()
    for kind, name in (("python", "my_model.py"), ("toml", "mine.toml")):
        (home / name).write_text(re.search(rf"```{kind}\n(.*?)```", page, re.DOTALL)[1])
    data = ["--data", "load.csv", "--column", "load", "--timezone", "Europe/Lisbon"]
    period = ["--start", "2021-04-01", "--end", "2021-04-10"]
    run([*ROLLCAST, "backtest", "mine.toml", *data, *period, "--workers", 2, "--out", "out"], home, **api)
    finished = Run(home / "out")
    assert finished.record["fits"] > 0
    assert finished.record["fits_failed"] == 0
    assert finished.forecasts().forecast.notna().all()


SCRIPT = """
import dataclasses
import numpy as np
import rollcast

@dataclasses.dataclass(frozen=True, kw_only=True)
class Level(rollcast.Fitted):
    level: float

    def forecast(self, history, ahead):
        return np.full(ahead.steps, self.level)

class Mean(rollcast.Model):
    def fit(self, history, ahead):
        return Level(level=history.load.mean())

print("once")
study = {"models": ["mean"], "model": {"mean": {"use": Mean}}}
data = rollcast.read("load.csv", timezone="Europe/Lisbon")
there = rollcast.forecast(study, data, workers=1)
assert there.equals(rollcast.forecast(study, data)) and there.forecast.notna().all()
record = rollcast.backtest(study, data, workers=1).record
assert record["fits"] == record["fits_total"], "a worker's keys are the flow's"
"""


def test_a_script_without_a_main_guard_runs_its_own_class_on_workers(home, api):
    (home / "script.py").write_text(SCRIPT)
    assert run([sys.executable, "script.py"], home, **api).stdout == "once\n"


@pytest.mark.parametrize("victim", ["worker", "flow"])
def test_a_fleet_that_is_read_in_slices_survives_a_kill(home, api, control, victim):
    expected = write_fleet(home)
    control.hold_after(25)
    command = [*SLICED, "backtest", "fleet.toml", "--out", "out", "--workers", 2]
    with Started(command, home, **api, **control.environment) as backtest:
        worker = psutil.Process(control.held(2)[0])
        assert worker in backtest.process.children(recursive=True)
        (worker if victim == "worker" else backtest.process).kill()
        control.release()
        backtest.wait(0 if victim == "worker" else -9)
    if victim == "flow":
        run(command, home, **api)
    assert_same_forecasts(home / "out", expected)
    assert not (home / "out/.rollcast-scratch").exists()
