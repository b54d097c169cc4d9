"""The result of comparing two sides, A and B, and its findings in words. A *target* is a time that was forecast."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import pandas as pd

from forecasting.evaluation.significance import MIN_RELIABLE_DAYS, SIGNIFICANCE_LEVEL
from forecasting.report.formatting import METRIC_TITLES, format_number, format_p_value
from forecasting.report.terminal import (
    align_table,
    format_bullets,
    join_lines,
    join_paragraphs,
    wrap_paragraph,
)
from forecasting.wording import format_count, format_list

_GROUP_NOUNS = {
    "series": "series",
    "month": "months",
    "weekday": "weekdays",
    "hour": "hours of the day",
    "lead_day": "days ahead",
    "date": "days",
}
_MAX_GROUPS_NAMED = 3


@dataclass(frozen=True)
class Comparison:
    """Two runs or two models on the targets that they share. Printing it gives the findings.

    Attributes
    ----------
    a, b : str
        The model and the folder of each side.
    tables : mapping of str to pandas.DataFrame
        The scores of ``all`` targets, and by ``series``, ``month``, ``weekday``, ``hour``, ``lead_day`` and ``date``.
    p_value : float
        The p-value of the Diebold-Mariano test of equal accuracy, or NaN if there are too few days.
    differences : list of str
        A sentence for each thing that differs in their studies, data or targets.
    mape_misleads : bool
        Whether the load comes so near zero that percentage errors mislead.
    """

    a: str
    b: str
    tables: Mapping[str, pd.DataFrame]
    p_value: float
    differences: list[str]
    mape_misleads: bool

    @property
    def change(self) -> float:
        """The percentage by which B's mean absolute error exceeds A's. Each series counts alike, whatever its size."""
        return float(self.tables["all"].change.iloc[0])

    @property
    def better(self) -> str | None:
        """``"a"`` or ``"b"`` for the side with the lower error, or None if the difference may be chance."""
        if not self.p_value < SIGNIFICANCE_LEVEL:
            return None
        return "b" if self.change < 0 else "a"

    def __str__(self) -> str:
        differences = self.differences or ["Nothing, in their studies or their data."]
        return join_paragraphs(
            join_lines(wrap_paragraph(f"A: {self.a}"), wrap_paragraph(f"B: {self.b}")),
            wrap_paragraph(f"{self._describe_margin()} {self._describe_chance()}"),
            self._format_scores(),
            _format_list("Where B's error is lower or higher than A's", self._describe_places()),
            _format_list("What else differs", differences),
        )

    __repr__ = __str__

    def _describe_margin(self) -> str:
        dates = self.tables["date"].date
        series_count = len(self.tables["series"])
        scope = (
            f"on the {format_count(int(self.tables['all'].targets.iloc[0]), 'target')} that they share, "
            f"from {dates.iloc[0]:%Y-%m-%d} to {dates.iloc[-1]:%Y-%m-%d}"
        )
        if series_count > 1:
            scope += f", with each of {series_count:,} series counting alike"
        if self.change == 0:
            return f"A and B have the same error {scope}."
        if self.change < 0:
            return f"B is better: its mean absolute error is {-self.change:.1f}% lower than A's {scope}."
        margin = 100 - 100 / (1 + self.change / 100)
        return f"A is better: its mean absolute error is {margin:.1f}% lower than B's {scope}."

    def _describe_chance(self) -> str:
        days = format_count(len(self.tables["date"]), "day")
        if self.change == 0:
            return ""
        if math.isnan(self.p_value):
            return f"With {days}, it is too early to tell whether that is chance."
        test = f"Diebold-Mariano test on {days}, p-value {format_p_value(self.p_value)}"
        if self.better is None:
            return f"That may be chance ({test})."
        sentence = f"That is more than chance ({test})."
        if len(self.tables["date"]) < MIN_RELIABLE_DAYS:
            sentence += f" On fewer than {MIN_RELIABLE_DAYS} days, the test says so too readily."
        return sentence

    def _format_scores(self) -> str:
        scores = self.tables["all"].iloc[0]
        titles = {metric: METRIC_TITLES[metric] for metric in ("mae", "mape", "wape", "bias")}
        if len(self.tables["series"]) > 1:  # A backtest's tables have the mean of each series' WAPE instead.
            titles["wape"] = "Pooled WAPE %"
        if self.mape_misleads:
            del titles["mape"]
        for column in scores.filter(regex=r"^coverage_\d+_a$").index:
            metric = column.removesuffix("_a")
            titles[metric] = f"{metric.removeprefix('coverage_')}% covers"
        cells = {
            title: [format_number(scores[f"{metric}_{side}"]) for side in ("a", "b")]
            for metric, title in titles.items()
        }
        return align_table(pd.DataFrame(cells, index=["A", "B"]))

    def _describe_places(self) -> list[str]:
        """Return a sentence for each grouping, on the groups in which B gains and loses most."""
        sentences = []
        for by, noun in _GROUP_NOUNS.items():
            table = self.tables[by]
            changes = table.change.set_axis(table[by].astype(str)).sort_values(kind="stable")
            if len(changes) < 2 or not changes.any():
                continue
            lower = changes[changes < 0]
            higher = changes[changes > 0].iloc[::-1]
            sentence = f"Lower in {len(lower):,} of {len(changes):,} {noun}"
            if len(lower):
                sentence += f", most in {_name_groups(lower)}"
            if len(higher):
                sentence += f". Higher most in {_name_groups(higher)}"
            sentences.append(f"{sentence}.")
        return sentences


def _name_groups(changes: pd.Series) -> str:
    return format_list(
        f"{name} ({change:+.0f}%)" if math.isfinite(change) else name
        for name, change in changes.head(_MAX_GROUPS_NAMED).items()
    )


def _format_list(heading: str, sentences: list[str]) -> str:
    """Return `sentences` with a dash before each, under `heading`, or "" if there are none."""
    if not sentences:
        return ""
    return join_lines(heading, format_bullets(sentences))
