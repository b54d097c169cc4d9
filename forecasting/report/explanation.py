"""The explanation of one series' forecast, and the three sentences that sum it up.

A forecast's *parts* add up to it. Each is a column whose name starts with ``part_``. An *input* is a covariate such as
temperature, and the *origin* is the start of the forecast. All figures in the sentences are means over its times.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.report.formatting import choose_decimals, format_number, format_time, with_unit
from forecasting.series.averages import mean_ignoring_nan
from forecasting.wording import format_list

PART_PREFIX = "part_"
CALENDAR_PART = "part_calendar"
HOLIDAYS_PART = "part_holidays"
REVISIONS_PART = "part_revisions"
_PART_TITLES = {
    "calendar": "the usual load for that day and hour",
    "holidays": "holidays",
    "level": "the recent level",
    "events": "events",
    "reconciling": "making the totals add up",
    "revisions": "changes to the data or the study",
}
_MIN_SHARE_NAMED = 0.001
"""A part that is below this share of the forecast's size is too small to be named in a sentence."""
_MAX_CAUSES_NAMED = 3


def name_input_part(input_name: str) -> str:
    """Return the column of an input's part. It gets a suffix if another part has that name."""
    return f"{PART_PREFIX}{input_name}{'_input' if input_name in _PART_TITLES else ''}"


def describe_part(column: str) -> str:
    """Return a part's name within a sentence, given its column, which starts with ``part_`` or ``change_``."""
    _, _, name = column.partition("_")
    return _PART_TITLES.get(name, name)


class InputValues(NamedTuple):
    """An input at each time of a forecast: as the model had it, as it usually is, and as it came to pass if known."""

    expected: np.ndarray
    usual: np.ndarray
    observed: np.ndarray | None
    availability: str


@dataclass(frozen=True)
class Explanation:
    """The explanation of one model's forecast of one series. `docs/explaining.md` lists the columns of its `rows`."""

    study: str
    rows: pd.DataFrame
    inputs: Mapping[str, InputValues]
    unit: str
    has_fetched_weather: bool

    @property
    def series(self) -> str:
        return str(self.rows.series.iloc[0])

    @property
    def model(self) -> str:
        return str(self.rows.model.iloc[0])

    @property
    def origin(self) -> pd.Timestamp:
        return self.rows.origin.iloc[0]

    @property
    def parts(self) -> pd.DataFrame:
        """The columns of the parts."""
        return self.rows.filter(regex=f"^{PART_PREFIX}")

    @property
    def differs_from_published(self) -> bool:
        """True if the forecast can no longer be made as it was published."""
        return REVISIONS_PART in self.rows

    @property
    def changes(self) -> pd.DataFrame:
        """The columns with the change of each part since the origin before. There are none without that forecast."""
        return self.rows.filter(regex="^change_")

    def describe_parts(self) -> str:
        """Return the sentence on what makes up the forecast."""
        means = self.parts[self.rows.forecast.notna()].mean()
        sentence = (
            f"From {format_time(self.origin)}, {self.model} forecasts a mean of "
            f"{with_unit(self.rows.forecast.mean(), self.unit)} for {self.series}: the usual "
            f"{self.format_load(means.pop(CALENDAR_PART))} for that day and hour"
        )
        terms = [
            f"{'plus' if value > 0 else 'less'} {self.format_load(abs(value))} for {describe_part(column)}"
            for column, value in self._rank(means).items()
        ]
        return f"{', '.join([sentence, *terms])}."

    def describe_error(self) -> str:
        """Return the sentence on the error, and on how much of it came from the weather forecast."""
        rows = self.rows[self.rows.error.notna()]
        if rows.empty:
            return "The load that followed is not known yet, so there is no error to explain."
        is_partial = len(rows) < self.rows.forecast.count()
        subject = f"In the {len(rows):,} intervals with readings, the load" if is_partial else "The load"
        error = rows.error.mean()
        sentence = (
            f"{subject} came in {self._format_amount(error)} {'above' if error >= 0 else 'below'} that on average, "
            f"with a mean absolute error of {self.format_load(rows.error.abs().mean())}"
        )
        if rows.weather_error.isna().all():
            return f"{sentence}; {self._explain_lack_of_weather_error()}."
        weather_error = rows.weather_error.fillna(0)
        misses = [
            f"{name} was {format_number(abs(miss), 1 if abs(miss) >= 1 else 2)} {'higher' if miss >= 0 else 'lower'}"
            for name, miss in self._find_weather_misses().items()
        ]
        return (
            f"{sentence}; {format_list(misses, _MAX_CAUSES_NAMED)} than forecast, which accounts for "
            f"{self._format_amount(weather_error.mean())} {'more' if weather_error.mean() >= 0 else 'less'} load, and "
            f"with the true weather that absolute error would have been "
            f"{self.format_load((rows.error - weather_error).abs().mean())}."
        )

    def describe_change(self) -> str:
        """Return the sentence on why the forecast moved since the origin before."""
        if self.changes.empty or self.rows.change.isna().all():
            return "There is no earlier forecast to compare it with."
        rows = self.rows[self.rows.change.notna()]
        are_same_times = rows.previous_time.eq(rows.time).all()
        reference = "for the same times" if are_same_times else "for the period before"
        change = rows.change.mean()
        amount = f"{self._format_amount(change)} {'higher' if change >= 0 else 'lower'} than"
        if self.format_load(change) == self.format_load(0):
            amount = "on average the same as"
        sentence = f"It is {amount} the forecast from {format_time(rows.previous_origin.iloc[0])} {reference}"
        causes = [
            f"{'+' if value > 0 else '-'}{self.format_load(abs(value))} from {describe_part(column)}"
            for column, value in self._rank(self.changes.loc[rows.index].mean())
            .head(_MAX_CAUSES_NAMED)
            .items()
        ]
        return f"{sentence}: {format_list(causes)}." if causes else f"{sentence}."

    def list_cautions(self) -> list[str]:
        """Return a sentence for each limit of this explanation."""
        cautions = []
        if self.differs_from_published:
            cautions.append(
                "The data, the study or rollcast has changed since this forecast was published. The parts are those of "
                "the forecast as it is made now, and one more part has the difference."
            )
        if not self.inputs and not self.rows[HOLIDAYS_PART].any():
            cautions.append(
                f"{self.model} has no weather forecast here, so whatever it carries over from the weather of the last "
                "days counts as the recent level."
            )
        return cautions

    def format_load(self, value: float) -> str:
        """Format a load or a part of one, with as many decimals as the forecast needs."""
        return format_number(value, choose_decimals(self.rows.forecast))

    def _format_amount(self, value: float) -> str:
        return f"{self.format_load(abs(value))} {self.unit}".rstrip()

    def _rank(self, means: pd.Series) -> pd.Series:
        """Return those of `means` that are worth naming, with the largest first."""
        is_named = means.abs() > _MIN_SHARE_NAMED * self.rows.forecast.abs().mean()
        return means[is_named].sort_values(key=abs, ascending=False)

    def _find_weather_misses(self) -> dict[str, float]:
        """Return the mean of what came to pass less what was forecast, for each input of which both are known."""
        misses = {
            name: float(mean_ignoring_nan(values.observed - values.expected, axis=0))
            for name, values in self.inputs.items()
            if values.observed is not None
        }
        return {name: miss for name, miss in misses.items() if not np.isnan(miss)} or {"the weather": 0.0}

    def _explain_lack_of_weather_error(self) -> str:
        if not self.inputs:
            return f"{self.model} reads no weather forecast, so none of that came from one"
        if all(values.availability == "observed" for values in self.inputs.values()):
            return f"{self.model} was given the weather that happened, so none of that came from a weather forecast"
        return "the weather that happened is not in the data, so the share of the weather forecast is unknown"
