import pandas as pd
import pytest

from forecasting.report.text import aligned, summary_markdown, summary_text
from tests.support.results import HOSTILE, full_run, shifted
from tests.support.synthetic import backtest, make_series


@pytest.fixture(scope="module")
def run():
    return full_run(names=HOSTILE[3:])


def test_the_summary_says_who_won_under_which_conditions_and_what_went_wrong(run):
    text = " ".join(summary_text(run).split())
    best = run.tables["ranking"].iloc[0]
    for words in (
        "Origin: every day at 00:00. Horizon: 1 day. Gap: none. Observed weather: temperature.",
        f"{best.model} is best, with MAPE {best.score:.2f}%",
        "Diebold-Mariano p",
        "such tests overstate the evidence",
        "95% covers",
        "2 fits failed, in flaky",
        "both at 2 origins",
        "report.html",
    ):
        assert words in text
    assert text.count("Observed weather stood in for a forecast") == 5
    assert "high-lookahead" not in text.partition("Look-ahead twins")[0]


def test_users_text_stays_text(run):
    assert "\x1b" not in summary_text(run) and "\r" not in summary_text(run)
    markdown = summary_markdown(run)
    assert "<" not in markdown and "](http://" not in markdown and "&lt;script&gt;" in markdown
    assert "| model | 2020 | 2021 | all |" in markdown


def test_twelve_years_fit_a_hundred_columns_and_more_go_on_below():
    def table(years):
        return pd.DataFrame(
            "3.14", ["rbfn-anchored", "wpd-components-lookahead"], [*range(2007, 2007 + years), "all"]
        )

    assert len(aligned(table(12)).splitlines()) == 3
    lines = aligned(table(30)).splitlines()
    assert max(map(len, lines)) <= 100 and "".join(lines).count("3.14") == 62


def test_net_load_is_explained():
    text = " ".join(summary_text(backtest(shifted(make_series(days=16), -1000), models=["d1", "d7"])).split())
    assert "where load was zero or negative" in text and "MAE ranks the models" in text
    assert "d7 is best, with MAE" in text and "too short to test" in text
