import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.events import during, make_load

LOAD = make_load(130)
SPANS = [("2021-03-01", "2021-03-08"), ("2021-04-19", "2021-05-24")]


def score(load, **inputs):
    """Return the mean absolute error of `auto` from 12 April, and the share of the readings that were scored."""
    keys = {"column": "load", "inputs": {name: {"availability": "ahead"} for name in inputs}}
    study = {"models": ["auto"], "data": keys, "intervals": {"levels": []}, "tables": {"weather": False}}
    rows = rollcast.backtest(study, pd.DataFrame({"load": load, **inputs}), start="2021-04-12").forecasts()
    return (rows.forecast - rows.actual).abs().mean(), rows.actual.notna().mean()


@pytest.mark.parametrize("factor", [1, 0.7])
def test_auto_keeps_following_the_load_while_a_flag_stays_on_for_weeks(factor, no_page):
    load = LOAD * (1 + 0.15 * np.sin(np.arange(len(LOAD)) / (24 * 12)))
    is_on = np.any([during(load, *span) for span in SPANS], axis=0)
    flagged_load = load * np.where(is_on, factor, 1)
    flagged_load["2021-05-05 03:00"] = 1e6
    error, scored_share = score(flagged_load, closed=is_on * 1.0)
    assert error < 1.25 * score(load)[0]
    assert 0.99 < scored_share < 1
