"""Small runs that between them fill every part of the tables and the report."""

import base64
import dataclasses
import json
import re
import zlib
from dataclasses import dataclass

import numpy as np

from forecasting.errors import FitError
from forecasting.models.contract import Fitted, Model, Needs, Window
from tests.support.synthetic import backtest, make_series

HOSTILE = ["<script>alert(1)</script>", "=1+1", "../x", '<b>a</b>|[b](http://c.d)\r\n\x1b[2J"%{y}']


class Sketch(Model):
    """A model that forecasts last week's load times `factor`. Its look-ahead twin goes halfway to the truth."""

    window: Window = "7d"
    factor: float = 1.0
    fails_every: int = 0
    reads: tuple[str, ...] = ()
    tables: bool = False

    def needs(self, setup):
        return Needs(inputs=self.reads, peek=0)

    def fit(self, history, ahead):
        if self.fails_every and history.origin // history.clock.per_day % self.fails_every == 0:
            raise FitError(f"no luck: {HOSTILE[0]}")
        return FittedSketch(model=self)


@dataclass(frozen=True, kw_only=True)
class FittedSketch(Fitted):
    model: Sketch

    def forecast(self, history, ahead):
        values = self.model.factor * np.resize(history.load[-7 * history.clock.per_day :], ahead.steps)
        if self.model.lookahead:
            future = ahead.look_ahead()
            values = (values + np.resize(future.load[ahead.origin - future.start :], ahead.steps)) / 2
        return values

    def details(self):
        if not self.model.tables:
            return {}
        hours = [f"2021-01-04 0{hour}:00" for hour in range(4)]
        return {
            "components": [
                {"component": c, "time": t, "value": i} for c in "AD" for i, t in enumerate(hours)
            ],
            "convergence": [{"generation": n, "error": 1 / n} for n in range(1, 5)],
            "input_correlations": [{"input": "lag", "r": 0.9}, {"input": HOSTILE[0], "r": -0.2}],
            "selected_inputs": [{"input": "lag"}],
            "../../own": [{"=2+2": HOSTILE[1]}],
            "summary": [{"mine": 1}],
        }


SKETCH = "tests.support.results:Sketch"


def full_run(out=None, names=("load",)):
    """Backtest five weeks over New Year, with twins, sweeps, intervals, weather, failures, details and a paper."""
    series = [
        make_series(days=60, start="2020-11-23", name=name, seed=seed, inputs={"temperature": "observed"})
        for seed, name in enumerate(names)
    ]
    return backtest(
        series,
        out,
        about="A made-up market",
        models=["d1", "high", "flaky", "both", "high-lookahead"],
        model={
            "high": {
                "use": SKETCH,
                "factor": 1.01,
                "reads": ["temperature"],
                "sweep": {"factor": [1.01, 1.1, 1.2]},
            },
            "high-lookahead": {"use": "high", "lookahead": True, "tables": True, "refit": "14d"},
            "flaky": {"use": SKETCH, "factor": 1.03, "fails_every": 20},
            "both": {"use": "combination", "of": ["high", "flaky"]},
        },
        test={"start": "2020-12-18"},
        intervals={"levels": [80, 95], "models": ["high", "d1"]},
        tables={"periods": {"new year": ["2021-01-01", "2021-01-07"]}, "leads": ["6h", "1d"]},
        published={"source": "A paper", "mape": {"d1": 4, "absent": 1}, "periods": {"2021": {"d1": 5}}},
    )


def shifted(series, by):
    return dataclasses.replace(series, values=series.values + by)


def page_data(html):
    """Return the data that a page embeds for its charts."""
    return json.loads(zlib.decompress(base64.b64decode(re.search(r'id="packed-data"[^>]*>([^<]*)', html)[1])))
