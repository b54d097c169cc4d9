"""Tables of events, and load in which those events took place."""

import numpy as np
import pandas as pd

import rollcast
from tests.support.fleets import ZONE
from tests.support.synthetic import make_series

HEADER = "series,start,end,effect,value,issued,note"


def write_events(folder, *rows):
    """Write `rows`, each the text of a line, and return the study's table `events`."""
    path = folder / "events.csv"
    path.write_text("\n".join([HEADER, *rows, ""]))
    return {"source": str(path)}


def make_load(days=70, seed=0, step=60):
    """Return a load of about 1,000 from Monday 1 February 2021. The clocks change on 28 March."""
    return (
        make_series(days, step, start="2021-02-01", zone=ZONE, seed=seed)
        .values.rename_axis("time")
        .rename("load")
    )


def during(load, start, end="2100"):
    """Mark the times of `load`, or of forecast rows, from `start` up to `end` on the wall clock."""
    times = pd.DatetimeIndex(load.time) if "time" in getattr(load, "columns", ()) else load.index
    return np.asarray((times.tz_localize(None) >= start) & (times.tz_localize(None) < end))


def backtest_events(load, folder, *rows, start="2021-03-22", end=None, out=None, **keys):
    """Backtest `d7`, or the `models` among the study's further `keys`, with these rows of events."""
    study = {
        "models": ["d7"],
        "data": {"column": "*", "timezone": ZONE},
        "events": write_events(folder, *rows),
    }
    return rollcast.backtest(study | keys, load, start=start, end=end, out=out)
