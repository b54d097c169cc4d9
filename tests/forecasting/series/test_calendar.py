import numpy as np
import pytest

from forecasting.series.calendar import Holidays, market_calendar


def dates(days):
    return np.array(days, dtype="datetime64[D]").astype(str).tolist()


def test_summer_time_is_marked_where_the_markets_clock_ignores_it():
    summer = dates(market_calendar(Holidays("CA", "ON"), "Etc/GMT+5", 2016, 2016).summer_time)
    assert (summer[0], summer[-1], len(summer)) == ("2016-03-13", "2016-11-05", 238)
    southern = dates(market_calendar(Holidays("AU", "VIC"), "Etc/GMT-10", 2014, 2014).summer_time)
    assert {"2014-04-05", "2014-10-05"} <= set(southern)
    assert not {"2014-04-06", "2014-10-04"} & set(southern)


@pytest.mark.parametrize(
    ("country", "zone"), [("PT", "Europe/Lisbon"), ("IN", "Asia/Kolkata"), (None, "UTC")]
)
def test_no_summer_time_elsewhere(country, zone):
    assert not len(market_calendar(Holidays(country), zone, 2016, 2016).summer_time)


def test_minor_holidays_are_apart_from_public_ones():
    calendar = market_calendar(Holidays("PT"), "Europe/Lisbon", 2016, 2016)
    assert "2016-02-09" in dates(calendar.minor_holidays)
    assert "2016-04-25" in dates(calendar.holidays)
    assert not set(calendar.holidays) & set(calendar.minor_holidays)
