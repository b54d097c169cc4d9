import gc
import re
import sys
from pathlib import Path

import pytest

import rollcast
from tests.support.processes import run
from tests.support.synthetic import make_series

PAGE = (Path(__file__).parents[2] / "docs/python.md").read_text()
LOAD = make_series(zone="Europe/Lisbon").values


def test_every_public_name_exists_and_is_documented():
    for name in rollcast.__all__:
        assert getattr(rollcast, name)
        assert f"`{name}" in PAGE


def test_the_documented_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)), names)
    assert len(names["tomorrow"]) == 2 * 48
    assert not names["findings"].moved.any()


def test_a_frame_goes_in_and_frames_come_out_with_nothing_left_on_disk(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = rollcast.read(LOAD.to_frame("north").assign(south=LOAD * 2), column="*")
    assert (list(data), str(data.index.tz)) == (["north", "south"], "Europe/Lisbon")
    finished = rollcast.backtest(data=data, column="*", models="d1", start="2021-03-01")
    south = finished.forecasts(series=["south"]).set_index("time").forecast
    assert (south == data.south.shift(24)[south.index]).all()
    folder = Path(finished.folder.root)
    del finished
    gc.collect()
    assert not folder.exists()
    assert not list(tmp_path.iterdir())


def test_filled_data_is_a_warning():
    with pytest.warns(RuntimeWarning, match="filled"):
        assert len(rollcast.forecast(data=LOAD.iloc[:-2], models="d1")) == 24


def test_a_frame_in_the_place_of_the_study_is_explained():
    with pytest.raises(rollcast.InputError, match="data="):
        rollcast.backtest(LOAD)


@pytest.mark.processes
def test_a_users_own_tasks_module_stays_theirs_and_a_clash_is_explained(tmp_path):
    (tmp_path / "tasks.py").write_text("MINE = True")
    script = (
        "import rollcast; rollcast.forecast(models='d1'); import tasks; print(tasks.MINE);"
        "rollcast.forecast(models='d1', prefect=True)"
    )
    ended = run([sys.executable, "-c", script], tmp_path, 1)
    assert ended.stdout == "True\n"
    assert "is already imported as 'tasks'" in ended.stderr
