"""A parent's weather is the mean of its children's, weighted by their load."""

from dataclasses import replace

import numpy as np
import pandas as pd

from forecasting.network.parent_inputs import InputMean
from forecasting.network.sums import SumRules, Timeline
from forecasting.series.clock import Clock
from forecasting.series.vintages import Vintages
from forecasting.series.zones import to_seconds
from tests.support.synthetic import make_series

SERIES = make_series(70, inputs={"temperature": "ahead"})
TEMPERATURE = SERIES.inputs["temperature"]
CLOCK = Clock(60, "UTC")


def average(*children):
    """Return the parent's temperature. Each child is a multiple of the load, and its input."""
    first_slot, last_slot = CLOCK.slots(SERIES.values.index[[0, -1]])
    timeline = Timeline(SumRules(CLOCK, last_slot + 1, 168, screen=False, fill="week"), first_slot // 24)
    mean = InputMean(timeline, lead_seconds=86400)
    for size, temperature in children:
        mean.add(replace(SERIES, values=size * SERIES.values, inputs={"temperature": temperature}))
    return mean.build()["temperature"]


def test_an_input_that_all_share_is_passed_on():
    assert average((1, TEMPERATURE), (3, TEMPERATURE)) is TEMPERATURE


def test_the_weights_apply_once_a_month_of_load_is_known_to_every_forecast():
    warmer = replace(TEMPERATURE, values=TEMPERATURE.values + 4)
    difference = average((1, TEMPERATURE), (3, warmer)).values - TEMPERATURE.values
    np.testing.assert_allclose(difference[:"2021-02-01"], 2)
    np.testing.assert_allclose(difference["2021-02-02":], 3)


def test_a_revision_reaches_the_parent_no_sooner_than_it_was_issued():
    time, early, late = to_seconds(pd.to_datetime(["2021-03-03", "2021-03-01", "2021-03-02"], utc=True))
    once = Vintages(np.array([time]), np.array([early]), np.array([10.0]))
    twice = Vintages(np.array([time, time]), np.array([early, late]), np.array([10.0, 14.0]))
    mean = average((1, replace(TEMPERATURE, vintages=once)), (3, replace(TEMPERATURE, vintages=twice)))
    assert mean.vintages.issued.tolist() == [early, late]
    np.testing.assert_allclose(mean.vintages.values, [10, 13])
