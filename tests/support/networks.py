"""A small network of meters under feeders, and checks of its forecasts."""

import pandas as pd

import rollcast
from tests.support.fleets import ZONE, make_wide_fleet

PARENTS = {"m0": "F1", "m1": "F1", "m2": "F2", "m3": "F2", "F1": "total", "F2": "total", "m4": "total"}
"""The tree is not balanced: m4 hangs directly under the top."""


def make_meters(days=45):
    """Return the load of the five meters from 10 March 2021. The clocks change on 28 March."""
    return make_wide_fleet(5, days)


def backtest_network(load, parents=PARENTS, start="2021-04-01", out=None, **keys):
    """Backtest `d7`, or the `models` among the study's further `keys`, on the columns of `load`."""
    study = {"models": ["d7"], "data": {"column": "*", "timezone": ZONE}}
    if parents:
        study["hierarchy"] = {"parents": parents}
    return rollcast.backtest(study | keys, load, start=start, out=out)


def by_series(rows, column="forecast"):
    """Return one column of forecast rows as a table with a column for each series."""
    rows = rows.astype({"series": str, "model": str})
    return rows.pivot(index=["model", "origin", "time"], columns="series", values=column)


def assert_adds_up(rows, parents=PARENTS):
    forecasts = by_series(rows)
    for parent, children in pd.Series(parents).groupby(list(parents.values())):
        assert forecasts[parent].notna().all()
        summed = forecasts.reindex(columns=children.index).sum(axis=1)
        pd.testing.assert_series_equal(forecasts[parent], summed, check_names=False, rtol=1e-6)
