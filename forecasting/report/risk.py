"""Find the series of a published forecast that are at risk of passing a rating, and describe them.

A rating is an upper or a lower limit on a series' load. A series is *at risk* if its chance of passing one is at least
the study's ``ratings.alert``. That is the chance for a whole day where the forecast has one, and otherwise that for a
single interval. It comes from the study's first model that gives the series any.

A *risk* is a dict, as the forecast's description stores it:

- ``series`` and ``model`` name the forecast.
- ``limit`` is ``upper`` or ``lower``, and ``rating`` is its value.
- ``chance`` is the highest in the forecast, from 0 to 1.
- ``time`` is when the load is most likely to pass the limit on that day, in ISO format.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from forecasting.evaluation.forecasts import RATING_SIDES, RatingSide
from forecasting.report.blocks import PageTable, Panel
from forecasting.report.formatting import format_number
from forecasting.wording import format_count

Risk = Mapping[str, Any]

_TIME_COLUMNS = {"upper": "time", "lower": "minimum_time"}
"""The column of the daily peaks that has the time of the extreme which matters to each limit."""


def find_risks(forecast: pd.DataFrame, peaks: pd.DataFrame | None, alert: float) -> list[dict[str, Any]]:
    """Return a risk for each series and limit whose chance reaches `alert`, with the likeliest first.

    `forecast` and its daily `peaks` have the models of each series in the study's order.
    """
    risks = []
    for side in RATING_SIDES:
        columns = ["series", "model", "time", side.limit, side.chance]
        intervals = forecast[columns].dropna(subset=side.chance)
        intervals = intervals.merge(intervals.drop_duplicates("series")[["series", "model"]])
        candidates = intervals
        if peaks is not None and side.chance in peaks:
            # Peaks that are kept from an earlier revision have their times as text.
            times = pd.to_datetime(peaks[_TIME_COLUMNS[side.name]], utc=True).dt.tz_convert(
                forecast.time.dt.tz
            )
            days = peaks.assign(time=times)[columns]
            candidates = pd.concat([_time_days(days, intervals, side), intervals])
        candidates = candidates[candidates[side.chance] >= alert]
        highest = candidates.sort_values(side.chance, ascending=False, kind="stable").drop_duplicates(
            "series"
        )
        for series, model, time, rating, chance in highest.itertuples(index=False):
            risks.append(
                {
                    "series": series,
                    "model": model,
                    "limit": side.name,
                    "rating": rating,
                    "chance": round(chance, 4),
                    "time": pd.Timestamp(time).isoformat(),
                }
            )
    return sorted(risks, key=lambda risk: -risk["chance"])


def _time_days(days: pd.DataFrame, intervals: pd.DataFrame, side: RatingSide) -> pd.DataFrame:
    """Return the `days` of those models that have `intervals`, each with a time at which its limit holds.

    That is the time of the day's extreme, or of the likeliest interval if another limit holds then.
    """
    keys = ["series", "model", side.limit]
    likeliest = intervals.sort_values(side.chance, ascending=False, kind="stable").drop_duplicates(keys)
    days = days.merge(likeliest[[*keys, "time"]], on=keys, suffixes=("", "_likeliest"))
    holds_at_extreme = days.merge(intervals, "left", [*keys, "time"], indicator=True)["_merge"] == "both"
    return days.assign(time=days.time.where(holds_at_extreme, days.pop("time_likeliest")))


def describe_risk(risk: Risk) -> str:
    """Describe one risk in a sentence."""
    verb = "rising above" if risk["limit"] == "upper" else "falling below"
    return (
        f"{risk['series']} has a chance of {format_chance(risk['chance'])} of {verb} its rating "
        f"of {risk['rating']:,g}, most likely on {_format_time(risk)}."
    )


def summarise_risks(risks: Sequence[Risk], alert: float) -> str:
    """Say in a sentence how many series are at risk, or that none is."""
    count = len({risk["series"] for risk in risks})
    threshold = f"a chance of {100 * alert:g}% or more of passing a rating"
    if not count:
        return f"No series has {threshold}."
    return f"{format_count(count, 'series', 'series')} {'has' if count == 1 else 'have'} {threshold}."


def format_chance(chance: float) -> str:
    """Write a probability in whole percent, without ever rounding it to a certainty."""
    return "over 99%" if chance > 0.99 else f"{chance:.0%}"


def build_risk_panel(risks: Sequence[Risk]) -> Panel:
    """Tabulate the risks, with a bar for each chance. Without any, the panel has no view and is left out."""
    if not risks:
        return Panel("Series at risk", {})
    frame = pd.DataFrame(
        {
            "Series": [risk["series"] for risk in risks],
            "Chance": [risk["chance"] for risk in risks],
            "Limit": [risk["limit"] for risk in risks],
            "Rating": [risk["rating"] for risk in risks],
            "Most likely": [_format_time(risk) for risk in risks],
        }
    )
    table = PageTable.from_frame(frame, {"Chance": format_chance, "Rating": format_number})
    table.add_bars(column=1, values=frame.Chance, full_scale=1)
    note = "The chance is that of passing the rating at some time of the series' worst day."
    return Panel("Series at risk", {"": table}, note=note)


def _format_time(risk: Risk) -> str:
    time = pd.Timestamp(risk["time"])
    return f"{time:%a} {time.day} {time:%b} at {time:%H:%M}"
