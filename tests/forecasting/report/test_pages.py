import dataclasses
import re

import pytest

from forecasting.backtest import results
from forecasting.errors import InputError
from forecasting.report.backtest_page import render_report_page
from forecasting.report.sections import forecast_plot
from forecasting.report.text import render_summary_markdown
from forecasting.store.run import Run
from tests.support.results import HOSTILE, SKETCH, full_run, page_data, shifted
from tests.support.synthetic import backtest, make_series

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SERIES = make_series(days=18)
NO_LOAD = dataclasses.replace(SERIES, values=SERIES.values * 0)
INTERVALS = {"levels": [80]}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return full_run(tmp_path_factory.mktemp("deep") / "run", HOSTILE)


def titles(html):
    return re.findall(r"<h3>(.*?)</h3>", html)


def explorer(html):
    return next(chart["series"] for chart in page_data(html)["charts"] if "series" in chart)


def test_the_report_opens_with_the_conclusion_and_has_every_part(run):
    html = run.folder.read("report.html").decode()
    assert html.index(" is the most accurate model") < html.index("<table")
    assert set(titles(html)) >= {
        "Error by year",
        "Error by period",
        "Error by how far ahead",
        "Error by month",
        "Error by hour of the day",
        "Error by weekday",
        "Error by step of the horizon",
        "The worst days of the whole fleet",
        "Bias by month",
        "Error by factor",
        "Mean rank",
        "This run beside the published figures",
        "How much look-ahead lowers the error",
        "Wavelet components",
        "Convergence of the training",
        "Correlation of each input with the load",
        "Selected inputs",
        "../../own",
        "Every series",
        "Failed fits",
        "CPU time by model",
    }


def test_hostile_names_stay_text_and_inside_the_folder(run):
    html = render_report_page(run)
    assert HOSTILE[0] not in html and "&lt;script&gt;alert(1)&lt;/script&gt;" in html
    assert {series["name"] for series in explorer(html)} == set(HOSTILE)
    assert set(run.tables["series"].series) == set(HOSTILE) and b"\n'=1+1," in run.folder.read(
        "tables/series.csv"
    )
    assert run.folder.filesystem.ls(run.folder.root.rpartition("/")[0]) == [run.folder.root]
    assert all(re.fullmatch(r"(tables|forecasts|peaks)/[\w-]+\.\w+", name) for name in run.record["files"])


def test_the_plot_is_bounded_and_says_so(run, monkeypatch):
    monkeypatch.setattr(forecast_plot, "_MAX_VALUES", 2 * 8 * 500)
    monkeypatch.setattr(forecast_plot, "_MAX_TARGETS", 500)
    html = render_report_page(run)
    plotted = explorer(html)
    assert [(series["count"], len(series["models"])) for series in plotted] == [(500, 3)] * 2
    assert len(plotted[0]["models"][0]["bounds"]) == 2
    assert "plots 2 of 4 series" in html and "room for the first 3 models" in html


@pytest.mark.parametrize(
    ("series", "study", "words"),
    [
        (SERIES, {"models": ["d1", "d7"], "start": "2021-01-21"}, "too short to test"),
        (SERIES, {"models": ["f", "d1"], "model": {"f": {"use": SKETCH, "fails_every": 1}}}, "Not ranked"),
        (
            SERIES,
            {"models": ["f", "d1"], "model": {"f": {"use": SKETCH, "factor": 1e300}}},
            "d1 is the most accurate model",
        ),
        (
            SERIES,
            {"models": ["f-lookahead"], "model": {"f-lookahead": {"use": SKETCH, "lookahead": True}}},
            "No model could be ranked",
        ),
        (
            SERIES,
            {"models": ["Day", "NA"], "model": {"Day": {"use": "d1"}, "NA": {"use": "d1"}}},
            "Day and NA tie",
        ),
        (
            SERIES,
            {"models": ["d1@2"], "horizon": "3d", "gap": "6h"},
            "d1@2 has a mean absolute percentage error",
        ),
        (
            SERIES,
            {
                "models": ["d1"],
                "every": "7d",
                "horizon": "7d",
                "start": "2021-01-20",
                "tables": {"headline_lead": "1h"},
            },
            "No model could be ranked",
        ),
        (shifted(SERIES, -5000), {"models": ["d1", "d7"]}, "MAE ranks"),
        (NO_LOAD, {"models": ["d1", "d7"]}, "d1 and d7 tie"),
        (NO_LOAD, {"models": ["d1", "d7"]}, "has a mean absolute error (MAE) of 0"),
    ],
)
def test_awkward_runs_get_a_true_report(series, study, words):
    run = backtest(series, intervals=INTERVALS, **study)
    assert words in run.folder.read("report.html").decode()
    assert words in render_summary_markdown(run).replace("\\", "")


def test_many_years_and_a_long_horizon_get_their_means_plotted():
    html = render_report_page(
        backtest(make_series(days=800, step=720), models=["d1"], horizon="5d", every="7d", start="2021-01-11")
    )
    axes = [chart["traces"][0]["x"] for chart in page_data(html)["charts"] if "traces" in chart]
    assert [1, 2, 3, 4, 5] in axes and any(len(x) == 12 and x[0] == "Jan" for x in axes)


def test_a_run_is_not_complete_until_its_report_is_written(tmp_path, monkeypatch):
    backtest(SERIES, tmp_path, models=["d1"])
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(results, "write_report", lambda run: 1 / 0)
        backtest(SERIES, tmp_path, models=["d7"])
    assert not (tmp_path / "report.html").exists()
    with pytest.raises(InputError, match="unfinished"):
        Run(tmp_path)


def test_a_second_run_restores_a_deleted_report(tmp_path):
    backtest(SERIES, tmp_path, models=["d1"])
    (tmp_path / "report.html").unlink()
    backtest(SERIES, tmp_path, models=["d1"])
    assert "d1 has a mean absolute percentage error" in (tmp_path / "report.html").read_text(encoding="utf-8")
