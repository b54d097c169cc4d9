"""Explain the column headings of the score tables, for the key that the terminal and the pages show below them.

The definitions are written for users. They complete "<heading>: ...", so they have no capital and no full stop.

The *test period* is the range of dates that a backtest forecasts. A *suspect* reading is one that anomaly detection
took for a fault. The last three headings are those of live forecasts, which are monitored as their readings arrive.
"""

import re
from collections.abc import Iterable

from forecasting.evaluation.significance import SIGNIFICANCE_LEVEL

METRICS_IN_FULL = {
    "mape": "mean absolute percentage error (MAPE)",
    "mae": "mean absolute error (MAE)",
    "rmse": "root mean squared error (RMSE)",
    "pinball": "quantile error (pinball loss)",
}
"""How a sentence first names each metric that can rank models."""

_DEFINITIONS = {
    "MAPE %": "mean absolute percentage error",
    "MAE": "mean absolute error, in the load's unit",
    "WAPE %": "total absolute error, as a percentage of the total load",
    "MASE": "MAE divided by the MAE of repeating the day before, as measured before the test period",
    "Pinball": "pinball loss, the error of the quantiles or interval bounds, in the load's unit",
    "MSE": "mean squared error",
    "RMSE": "square root of the mean squared error",
    "Bias": "mean of actual minus forecast; above zero, the forecasts were too low",
    "Tracking signal": (
        "sum of actual minus forecast, divided by the mean absolute error; above zero, the forecasts were too low"
    ),
    "R²": "share of the load's variance that the forecasts explain; 1 is best",
    "Goodness of fit": "1 - (RMSE / the load's standard deviation); 1 is best",
    "r": "correlation of forecast and actual; 1 is best",
    "Peak MAPE %": "MAPE of each day's highest point forecast, against that day's highest load",
    "Direction %": "how often the forecast was right about whether the load would rise or fall from the step before",
    "Agreement": "Willmott's index of how closely the forecasts match the load, from 0 (not at all) to 1 (exactly)",
    "Relative MAE": (
        "MAE as a multiple of the best model's, on a typical series (a geometric mean over the series, without the "
        "extremes); this ranks the models"
    ),
    "Relative pinball": (
        "pinball loss as a multiple of the best model's, on a typical series (a geometric mean over the series, "
        "without the extremes); this ranks the models"
    ),
    "Relative RMSE": (
        "RMSE as a multiple of the best model's, on a typical series (a geometric mean over the series, without the "
        "extremes); this ranks the models"
    ),
    "Relative error": "the error that ranks the models, as a multiple of the best model's on that level",
    "Base RMSE": "RMSE of the forecasts before they were made to add up",
    "Brier score": "mean squared difference between the chance and what happened (1 or 0); lower is better",
    "Brier skill": (
        "share of the Brier score that is saved against knowing only how often each series passed its limit; 1 is best"
    ),
    "Hits": "number of warnings after which the limit was passed",
    "Misses": "number of times that the limit was passed without a warning",
    "False alarms": "number of warnings after which the limit was not passed",
    "Series won %": "percentage of the series on which the model has the lowest error",
    "MAPE with suspects": "MAPE if the readings that look faulty are scored too",
    "MAE with suspects": "MAE if the readings that look faulty are scored too",
    "Above best": "percentage by which the error is larger than the best model's",
    "p vs best": f"under {SIGNIFICANCE_LEVEL}, this p-value says that the best model's lead is unlikely to be chance",
    "Could be best": "yes if the model's difference from the best may be chance",
    "Not in MAPE": "number of values that MAPE leaves out, since the load was zero or negative",
    "Scored": "number of forecast values that were scored",
    "Suspect values": "number of values that were not scored, since the reading looked faulty",
    "Rolling MAPE %": "mean absolute percentage error over the monitoring window, which is 28 days by default",
    "Error vs usual": "the last week's mean absolute error, as a multiple of that of the twelve weeks before",
    "Error vs d7": "mean absolute error, as a multiple of that of repeating last week (d7); under 1 is better",
}
_COVERAGE_HEADING = re.compile(r"(\d+)% covers")
"""Matches a heading such as ``80% covers``, whose number is the level of a prediction interval."""


def define_headings(headings: Iterable[str]) -> dict[str, str]:
    """Return the meaning of each of `headings`, in their order. A heading that has no definition is left out."""
    definitions = {}
    for heading in headings:
        coverage = _COVERAGE_HEADING.fullmatch(heading)
        if coverage:
            level = coverage[1]
            definitions[heading] = (
                f"percentage of actual values inside the {level}% prediction interval; ideally {level}"
            )
        elif heading in _DEFINITIONS:
            definitions[heading] = _DEFINITIONS[heading]
    return definitions
