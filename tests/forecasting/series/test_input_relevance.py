import numpy as np
import pandas as pd
import pytest

import rollcast
from tests.support.events import make_load

LOAD = make_load(75)
RNG = np.random.default_rng(0)
DAYS = pd.factorize(LOAD.index.date)[0]
TEMPERATURE = 10 + RNG.normal(0, 3, 76)[DAYS]
SUN = np.maximum(np.sin((LOAD.index.hour.to_numpy() - 6) / 12 * np.pi), 0) * RNG.uniform(100, 800, 76)[DAYS]


@pytest.mark.parametrize("solar_gain", [0, 0.4])
def test_auto_uses_sunshine_only_where_it_helps_and_says_so(solar_gain, no_page):
    table = pd.DataFrame(
        {"load": LOAD - 20 * TEMPERATURE - solar_gain * SUN, "heat": TEMPERATURE, "sun": SUN}
    )

    def run(*names):
        data = {"column": "load", "inputs": {name: {"availability": "ahead"} for name in names}}
        study = {"models": ["auto"], "data": data, "intervals": {"levels": []}, "tables": {"weather": False}}
        return rollcast.backtest(study, table[["load", *names]], start="2021-04-01").tables

    with_sun = run("heat", "sun")
    ratio = with_sun["summary"].mae.item() / run("heat")["summary"].mae.item()
    if solar_gain:
        assert ratio < 0.9
        assert "unused_inputs" not in with_sun
    else:
        assert ratio == pytest.approx(1)
        assert "no response to it" in with_sun["unused_inputs"].reason.item()
