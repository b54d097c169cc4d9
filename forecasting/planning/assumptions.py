"""The sentences that tell a planner what a run of scenarios assumed, and what to be careful of.

They are made from the table ``summary``, which has a row for each series. A parent in a hierarchy is the sum of its
children, so most sentences count only the other series.
"""

from collections.abc import Mapping, Sequence

import pandas as pd

from forecasting.fleet.partitions import Fleet
from forecasting.fleet.skipped import SkippedSeries, describe_skipped
from forecasting.models.families.scenarios.growth import FADING_YEARS
from forecasting.models.families.scenarios.sampling import Sampling
from forecasting.models.families.scenarios.seasons import MIN_SEASONAL_DAYS
from forecasting.planning.fitting import SeriesFit
from forecasting.planning.period import Period, to_date
from forecasting.wording import format_count, format_list

_MIN_WEATHER_YEARS = 10
_MAX_DAYS_WITHOUT_WEATHER = 60
_MAX_NAMES_SHOWN = 3


def list_assumptions(summary: pd.DataFrame, period: Period, sampling: Sampling, fleet: Fleet) -> list[str]:
    """Return a sentence or two for each assumption."""
    fitted = summary[summary.growth_source != "children"]
    sentences = [
        f"The model of the load was fitted on the readings from {fitted.first_date.min()} to {fitted.last_date.max()}, "
        "with most weight on the newest."
    ]
    if period.is_hindcast:
        sentences.append(
            f"The data goes on past {to_date(period.history_stop_day - 1)}, but nothing later than that was used."
        )
    years = _format_years(fitted.weather_years)
    shift = f"each shifted by up to {sampling.max_shift_days} days either way"
    if sampling.has_weather:
        names = format_list(dict.fromkeys(", ".join(filter(None, fitted.weather)).split(", ")))
        sentences.append(
            f"The weather ({names}) is that of {years} of the past, {shift}. All count alike, so the climate is taken "
            "not to change."
        )
    else:
        sentences.append(
            f"There is no weather, so the swings in {years} of past load stand in for it, {shift}."
        )
    sentences.append(
        f"Each of the {sampling.path_count:,} simulated paths also carries the model's errors of a past year, and an "
        "error of the trend that grows with time."
    )
    sentences += _describe_growth(fitted)
    sentences.append(
        "The study's events are taken as certain, on top of that growth."
        if fleet.events
        else "No new connection or closure is assumed beyond that growth. List any under [events]."
    )
    if fleet.hierarchy:
        sentences.append(
            "Each parent is the sum of its children under the same weather, so its peak is their coincident peak."
        )
    return sentences


def list_warnings(
    summary: pd.DataFrame, skipped: Sequence[SkippedSeries], fleet: Fleet, fits: Mapping[str, SeriesFit]
) -> list[str]:
    """Return a sentence or two for each reason to trust the results less. `fits` has the unpublished series too."""
    fitted = summary[summary.growth_source != "children"]
    has_weather = fitted.weather != ""
    sentences = []

    def warn(is_affected: pd.Series, sentence: str) -> None:
        rows = fitted[is_affected.fillna(False).astype(bool)]
        if len(rows):
            sentences.append(f"{_name_series(rows, fitted)}{sentence}")

    few = fitted.weather_years < _MIN_WEATHER_YEARS - 0.5
    warn(
        few & has_weather,
        f"The weather covers only {_format_years(fitted.weather_years[few & has_weather])}, and a 1-in-10 "
        "value needs ten or more. The spread was widened for that, but rare weather may be missing. Add older "
        "weather, which needs no load beside it.",
    )
    warn(
        ~has_weather,
        f"No weather was used, so the results rest on {_format_years(fitted.weather_years[~has_weather])} of "
        "load, and the history can't be normalised. Weather comes from [data.weather] or [data.inputs], and "
        f"counts only if it has {MIN_SEASONAL_DAYS} days in common with the load.",
    )
    warn(
        fitted.days_without_weather > _MAX_DAYS_WITHOUT_WEATHER,
        f"Up to {fitted.days_without_weather.fillna(0).max():,} days of the load have no weather. They count little "
        "in the fit, and their own swings stand in for their weather. Add weather for all dates of the load.",
    )
    warn(
        fitted.unseen_weather_days > 0,
        f"On up to {format_count(int(fitted.unseen_weather_days.fillna(0).max()), 'day')}, the past weather lies "
        "beyond any that the model has seen with load. Its response is extended there as a straight line, so the "
        "highest peaks are less certain than they look.",
    )
    warn(fitted.load_years < 1, "There is under a year of load, so some seasons are only guessed.")
    warn(
        fitted.level_shifts > 0,
        "The load has changed its level for good in the past. The last level is assumed to stay. That change is part "
        "of the normalised history, but not of the growth that is assumed.",
    )
    rest_parents = fleet.hierarchy.rest_parents if fleet.hierarchy else {}
    parents = [
        parent for rest, parent in rest_parents.items() if rest in fits and fits[rest].facts["load_years"] < 1
    ]
    if parents:
        sentences.append(
            f"For {format_list(map(repr, parents), _MAX_NAMES_SHOWN)}: The load that the children don't account for "
            "rests on under a year, since a child was added or has ended. Its seasons are only guessed."
        )
    if skipped:
        consequence = " Their parents do not include them." if fleet.hierarchy else ""
        sentences.append(f"{describe_skipped(skipped)}{consequence} The table 'skipped' says why.")
    return [*sentences, *fleet.event_notes]


def _describe_growth(fitted: pd.DataFrame) -> list[str]:
    """Return a sentence for each source of growth that some series has."""
    sentences = []
    for source, rows in fitted.groupby("growth_source"):
        rates = " to ".join(dict.fromkeys(f"{rate:+z.1%}" for rate in (rows.growth.min(), rows.growth.max())))
        sentence = {
            "given": f"The load grows by {rates} a year, as the study says.",
            "history": f"The load grows by {rates} a year at first, which comes from its history with the weather "
            f"taken out. That rate falls to a third in about {FADING_YEARS:g} years. Set scenarios.growth for another.",
            "none": "The load does not grow, since its history is too short to show a rate. Set scenarios.growth to "
            "give one.",
        }[str(source)]
        sentences.append(f"{_name_series(rows, fitted)}{sentence}")
    return sentences


def _format_years(years: pd.Series) -> str:
    """Write the range of some spans in whole `years`, as in ``3 years`` or ``3 to 8 years``."""
    most = max(round(years.max()), 1) if len(years) else 0
    least = round(years.min()) if len(years) else 0
    return format_count(most, "year") if least in (0, most) else f"{least} to {most} years"


def _name_series(rows: pd.DataFrame, all_rows: pd.DataFrame) -> str:
    """Return the names of `rows` to put before a sentence, or "" if that sentence holds for `all_rows`."""
    if len(rows) == len(all_rows):
        return ""
    return f"For {format_list(map(repr, rows.series), _MAX_NAMES_SHOWN)}: "
