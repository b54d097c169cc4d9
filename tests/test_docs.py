"""The docs' commands and examples run, and their links lead somewhere.

A block whose first line is a comment with a file name is written to that file. Commands that need a server, a
cluster or an operator's files are only parsed here, and those of a page in `OWN_TESTS` too: other tests run them.
"""

import re
import shlex
import tomllib
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

from forecasting.study import reference
from forecasting.study.loading import built_in_studies
from forecasting.study.schema import Study
from rollcast.cli import build_parser, main
from tests.support.fleets import make_wide_fleet, to_long_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
PARSED_ONLY = {"serve", "deploy", "status", "download", "--workers", *built_in_studies()} - {"sample"}
OWN_TESTS = {
    "README": "tests/test_readme.py",
    "python": "tests/rollcast/test_api.py",
    "weather": "tests/forecasting/weather/test_provider.py",
    "databases": "tests/forecasting/database/test_databases.py",
    "events": "tests/forecasting/events/test_nights.py",
    "networks": "tests/forecasting/network/test_nights.py",
}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    """A user's folder, with the sample as their own file, a fleet, and a run of the sample."""
    folder = tmp_path_factory.mktemp("docs")
    load = pd.read_csv(ROOT / "forecasting/study/built_in/sample.csv.gz")
    load.assign(forecast=load.demand.shift(48)).to_csv(folder / "load.csv", index=False)
    to_long_table(make_wide_fleet(3, 12).rename(columns={"m0": "Feeder 12"})).to_parquet(
        folder / "meters.parquet"
    )
    assert main(["backtest", "--models", "d1,d7,ss-ave", "--out", str(folder / "runs/sample")]) == 0
    return folder


@each_page
def test_examples_run(page, home, cli, monkeypatch):
    monkeypatch.chdir(home)
    monkeypatch.syspath_prepend(home)
    (home / "study.toml").unlink(missing_ok=True)
    has_own_test = page.stem in OWN_TESTS
    if has_own_test:
        assert page.name in (ROOT / OWN_TESTS[page.stem]).read_text()
    script = []
    for kind, text in blocks(page):
        if named := re.match(r"# (\w+\.(?:toml|py))\n", text):
            (home / named[1]).write_text(text)
        elif kind == "python" and not has_own_test:
            script.append(text)
        if kind == "toml" and "use" not in (table := tomllib.loads(text)):
            assert Study.parse(table, page.name)
        for line in text.splitlines() if kind in ("sh", "console") else ():
            program, *words = shlex.split(line.removeprefix("$ "), comments=True) or [""]
            if Path(program).name != "rollcast":
                continue
            assert build_parser(words[0]).parse_args(words)
            # The guide to fleets has one block with weather, which test_provider.py runs against a stand-in.
            if not (has_own_test or PARSED_ONLY & set(words) or "--weather" in text):
                code, _, errors = cli(*words)
                assert code == 0, f"{line}\n{errors}"
    exec("\n".join(script), {})


@each_page
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings], anchor


def test_the_reference_of_keys_is_that_of_the_settings():
    assert (ROOT / "docs/keys.md").read_text() == reference.render_page(), "Run `make docs`."


def test_no_two_keys_share_a_description():
    rows = [line.strip("| ").split(" | ") for line in reference.render_page().splitlines()]
    descriptions = [cell for row in rows if len(row) > 1 for cell in row[1:] if cell.endswith(".")]
    assert len(descriptions) > 150
    assert [text for text, count in Counter(descriptions).items() if count > 1] == []


def test_every_source_file_that_the_architecture_names_exists():
    packages = ("rollcast", "flows", "forecasting", "tests")
    sources = [path.as_posix() for package in packages for path in (ROOT / package).rglob("*.py")]
    named = re.findall(r"`([\w/]+\.py)`", (ROOT / "docs/architecture.md").read_text())
    assert named
    assert [name for name in named if not any(path.endswith(f"/{name}") for path in sources)] == []


def test_the_custom_model_is_short():
    example = next(text for kind, text in blocks(ROOT / "docs/own-models.md") if kind == "python")
    assert len(example.splitlines()) < 30
