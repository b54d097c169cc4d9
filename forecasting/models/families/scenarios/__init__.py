"""Weather scenarios: a regression of the load on the calendar, the weather and a trend, run on past years' weather."""
