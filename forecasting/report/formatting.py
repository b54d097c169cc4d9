"""Format numbers, durations and equations for people to read."""

import math
import re
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import partial
from typing import Any

from forecasting.settings import Duration
from forecasting.wording import format_count

Formatter = Callable[[Any], str]
"""A function that turns one value into text."""

METRIC_TITLES = {
    "mape": "MAPE %",
    "mae": "MAE",
    "wape": "WAPE %",
    "mase": "MASE",
    "pinball": "Pinball",
    "mse": "MSE",
    "rmse": "RMSE",
    "bias": "Bias",
    "tracking_signal": "Tracking signal",
    "r2": "R²",
    "goodness_of_fit": "Goodness of fit",
    "r": "r",
    "peak_mape": "Peak MAPE %",
    "direction": "Direction %",
    "agreement": "Agreement",
}
"""The heading of each metric's column, by its name in the stored tables."""

MINUTE_FORMAT = "%Y-%m-%d %H:%M"
"""The format of a wall-clock time in tables, and in the data of charts."""
MINUTE_LENGTH = len("2021-01-31 23:59")
"""How many characters of a stored timestamp give its wall-clock time to the minute."""

_SIGNIFICANT_DIGITS = 4
_MAX_DECIMALS = 8
_SCIENTIFIC_FROM = 1e12
"""Numbers of this size, such as the errors of a model that diverged, are written with an exponent."""
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
_DURATION_UNITS = {"min": "minute", "h": "hour", "d": "day", "mo": "month"}


def format_duration(duration: str) -> str:
    """Spell out a duration from a study file: ``6 hours`` for ``6h``, and ``1 step`` for ``step``."""
    if duration == "step":
        return "1 step"
    canonical = Duration(duration)  # This has one of the `_DURATION_UNITS`: "2w" becomes "14d".
    count, unit = re.findall(r"\d+|\D+", canonical)  # The digits, and then the letters.
    return format_count(int(count), _DURATION_UNITS[unit])


def format_time(time: datetime) -> str:
    """Write a time as in ``Tue 4 Jun 2024, 06:00``."""
    return f"{time:%a} {time.day} {time:%b %Y, %H:%M}"


def format_seconds(seconds: float) -> str:
    """Format a running time in seconds, in minutes from two minutes on, and in hours from two hours on."""
    if seconds < 10:
        return f"{seconds:.1f} s"
    if seconds < 2 * 60:
        return f"{seconds:.0f} s"
    if seconds < 2 * 3600:
        return f"{seconds / 60:.1f} min"
    return f"{seconds / 3600:.1f} h"


def choose_decimals(values: Iterable[float]) -> int:
    """Return the number of decimals that shows the median size of `values` with four significant digits.

    Zeros and values that are not finite are ignored. The result lies between 0 and `_MAX_DECIMALS`.
    """
    sizes = sorted(abs(value) for value in values if math.isfinite(value) and value != 0)
    if not sizes:
        return 0
    median_size = sizes[len(sizes) // 2]
    whole_digits = math.floor(math.log10(median_size)) + 1  # This is 2 for 12.34, and -1 for 0.01234.
    return min(max(_SIGNIFICANT_DIGITS - whole_digits, 0), _MAX_DECIMALS)


def choose_score_decimals(metric: str, scores: Iterable[float]) -> int:
    """Return the number of decimals for `scores`: two for MAPE, and for MAE as many as the load's unit calls for."""
    return 2 if metric == "mape" else choose_decimals(scores)


def format_number(value: float, decimals: int | None = None) -> str:
    """Format `value` with thousands separators, by default to four significant digits. NaN becomes a dash."""
    if math.isnan(value):
        return "-"
    if abs(value) >= _SCIENTIFIC_FROM:
        return f"{value:.2e}"
    if decimals is None:
        decimals = choose_decimals([value])
    return f"{value:z,.{decimals}f}"  # The z writes -0.00 as 0.00.


def with_unit(value: float, unit: str) -> str:
    """Format `value` to four significant digits, followed by `unit` if there is one."""
    return f"{format_number(value)} {unit}".rstrip()


def with_decimals(decimals: int) -> Formatter:
    """Return a formatter of numbers that always shows this many decimals."""
    return partial(format_number, decimals=decimals)


def format_p_value(p_value: float) -> str:
    return "<0.001" if p_value < 0.001 else format_number(p_value, 3)


def format_yes_no(value: bool) -> str:
    return "yes" if value else "no"


def typeset_equation(equation: object) -> str:
    """Give an equation in backshift notation raised powers and true minus signs, as in ``B²`` for ``B^2``.

    In that notation, B shifts a time series back by one step. No line may break at a minus sign.
    """
    raised = re.sub(r"\^(\d+)", lambda power: power[1].translate(_SUPERSCRIPTS), str(equation))
    return raised.replace(" - ", "\N{NO-BREAK SPACE}\N{MINUS SIGN}\N{NO-BREAK SPACE}")


def join_sentences(*sentences: str) -> str:
    """Join those of `sentences` that are not empty into a paragraph."""
    return " ".join(sentence for sentence in sentences if sentence)
