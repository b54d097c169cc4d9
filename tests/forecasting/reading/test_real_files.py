"""The operators' own files give the counts and means that were worked out apart from this code."""

from pathlib import Path

import pandas as pd
import pytest

import forecasting
from tests.support.load_files import read, read_one

FILES = [
    ("ieso", "2016", 8784, 15595.37, "2016-01-01 00:00-05:00", "2016-12-31 23:00-05:00"),
    ("portugal", None, 17544, 5599.28, "2015-01-01 00:00Z", "2016-12-31 23:00Z"),
    ("iex/*.csv", None, 35136, 6775.39, "2024-01-01 00:00+05:30", "2024-12-31 23:45+05:30"),
    ("iex/*.xlsx", None, 35040, 6866.09, "2025-01-01 00:00+05:30", "2025-12-31 23:45+05:30"),
    ("isone", None, 52608, 15093.07, "2004-01-01 00:00-05:00", "2009-12-31 23:00-05:00"),
    ("aemo/PRICE_*", "2017-03", 1488, 7947.20, "2017-03-01 00:00+10:00", "2017-03-31 23:30+10:00"),
    ("aemo/dashboard_*", None, 576, 7170.17, "2025-10-26 12:30+10:00", "2025-10-28 12:25+10:00"),
    ("ercot/native*2015*", None, 8760, 39668.54, "2015-01-01 00:00-06:00", "2015-12-31 23:00-06:00"),
    ("ercot/native*2016*", None, 8783, 40005.87, "2016-01-01 00:00-06:00", "2016-12-31 23:00-06:00"),
    ("ercot/native*2017*", None, 8760, 40783.11, "2017-01-01 00:00-06:00", "2017-12-31 23:00-06:00"),
    ("formats/PUB_*", None, 8784, 15595.37, "2016-01-01 00:00-05:00", "2016-12-31 23:00-05:00"),
    ("formats/*202110*", None, 8928, 5877.89, "2021-10-01 00:00+10:00", "2021-10-31 23:55+10:00"),
    ("formats/dashboard*", None, 288, 7673.14, "2025-10-27 12:30+10:00", "2025-10-28 12:25+10:00"),
    ("formats/Total Load*", None, 8760, 7095.29, "2015-01-01 00:00+01:00", "2015-12-31 23:00+01:00"),
    ("formats/PJME*", None, 145366, 32080.22, "2002-01-01 00:00-05:00", "2018-08-02 23:00-04:00"),
    ("formats/demanddata*", None, 17520, 30373.10, "2017-01-01 00:00Z", "2017-12-31 23:30Z"),
    ("formats/Realisierter*", None, 12638, 13682.99, "2025-01-01 00:00+01:00", "2025-05-13 00:00+02:00"),
    ("formats/20170312pal.csv", None, 276, 5649.16, "2017-03-12 00:00-05:00", "2017-03-12 23:55-04:00"),
    ("formats/20171105pal.csv", None, 300, 4843.88, "2017-11-05 00:00-04:00", "2017-11-05 23:55-05:00"),
]


@pytest.mark.real_data
@pytest.mark.parametrize(
    ("source", "period", "count", "mean", "first", "last"), FILES, ids=[f[0] for f in FILES]
)
def test_count_mean_and_span(real_data, source, period, count, mean, first, last):
    found = read(real_data / source)
    (series,) = [one for one in found if len(found) == 1 or one.name == "N.Y.C."]
    values = series.values.loc[period:period]
    assert values.count() == count
    assert values.mean() == pytest.approx(mean, abs=0.005)
    assert (values.index[0], values.index[-1]) == (pd.Timestamp(first), pd.Timestamp(last))


@pytest.mark.real_data
def test_the_blackout_is_kept(real_data):
    assert read_one(real_data / "ieso/PUB_Demand_2003.csv").values.min() < 3000


@pytest.mark.real_data
def test_two_weather_files_on_two_clocks_agree(real_data):
    station = {"source": "weather_houston_hobby*", "column": "Drybulb", "timezone": "UTC-6"}
    model = {"source": "weather_houston_nsrdb*", "column": "air_temperature", "timezone": "UTC"}
    inputs = read_one(real_data / "ercot", inputs={"a": station, "b": model}).inputs
    a, b = (inputs[name].values.diff() for name in "ab")
    assert abs(max(range(-8, 9), key=lambda lag: a.corr(b.shift(lag)))) <= 1


def test_the_samples_morning_follows_melbournes_clock():
    path = Path(forecasting.__file__).parent / "study/built_in/sample.csv.gz"
    series = read_one(path, timezone="Australia/Melbourne", inputs={"workday": {}})
    assert (series.values.count(), series.step_minutes, series.repairs) == (17520, 30, ())
    mornings = series.values[series.inputs["workday"].values == 1].between_time("02:00", "06:00")
    for month in ("2014-03", "2014-05", "2014-09", "2014-11"):
        load = mornings.loc[month]
        assert str(load.groupby(load.index.time).mean().idxmin()) in ("03:30:00", "04:00:00")
