"""Summarise a run of scenarios in words, for its page, the terminal and a Prefect artifact.

The *1-in-10* peak is the one that a year exceeds with a chance of one in ten, and the *1-in-2* peak is the median. The
*headline year* is the first calendar year that is simulated whole, or else the one with the most days.
"""

import pandas as pd

from forecasting.report.formatting import choose_decimals, format_number, join_sentences, with_unit
from forecasting.report.markdown import escape_markdown, markdown_list, markdown_table
from forecasting.report.risk import format_chance
from forecasting.report.terminal import (
    align_table,
    format_bullets,
    join_lines,
    join_paragraphs,
    wrap_paragraph,
)
from forecasting.store.scenarios import PAGE_FILE, WORKBOOK_FILE, Scenarios
from forecasting.wording import make_printable

_WHOLE_YEAR_DAYS = 365
_MAX_TEXT_SERIES = 12
_LOAD_TITLES = {
    "peak_1_in_2": "1-in-2 peak",
    "peak_1_in_10": "1-in-10 peak",
    "minimum_1_in_10": "1-in-10 minimum",
}


class ScenarioFindings:
    """The tables of finished `scenarios`, arranged for reading.

    Attributes
    ----------
    series : pandas.DataFrame
        The table ``summary``, indexed by series, with the ``unit`` and the ``energy_unit`` of each.
    headline : pandas.DataFrame
        Each series' row of the table ``yearly`` for the headline year, indexed by series.
    lead : str, optional
        The series that stands for all: the only one, or the only top of a hierarchy.
    """

    def __init__(self, scenarios: Scenarios) -> None:
        self.scenarios = scenarios
        self.record = scenarios.record
        units = pd.DataFrame(self.record["series"]).set_index("name")[["unit", "energy_unit"]]
        self.series = scenarios.tables["summary"].drop(columns="unit").set_index("series").join(units)
        self.yearly = scenarios.tables["yearly"]
        headline_year = self.yearly.year[self.yearly.days.clip(upper=_WHOLE_YEAR_DAYS).idxmax()]
        self.headline = self.yearly[self.yearly.year == headline_year].set_index("series")
        tops = self.series.index[self.series.parent.isna()] if "parent" in self.series else self.series.index
        self.lead = tops[0] if len(tops) == 1 else None

    @property
    def headline_period(self) -> str:
        """The headline year in words, such as ``2027``, or its dates if it is only simulated in part."""
        year, days = self.headline[["year", "days"]].iloc[0]
        if days >= _WHOLE_YEAR_DAYS:
            return str(year)
        return f"{max(self.record['start'], f'{year}-01-01')} to {min(self.record['end'], f'{year}-12-31')}"

    def state_conclusion(self) -> str:
        """Return the sentence that opens the page."""
        if self.lead is None:
            return f"The load of {len(self.series):,} series was simulated to {self.record['end']}."
        row = self.headline.loc[self.lead]
        unit = self.series.unit[self.lead]
        subject = "the load" if len(self.series) == 1 else self.lead
        return (
            f"In {self.headline_period}, {subject} is as likely as not to peak above "
            f"{with_unit(row.peak_1_in_2, unit)}, and has a 1-in-10 chance of passing "
            f"{with_unit(row.peak_1_in_10, unit)}."
        )

    def state_evidence(self) -> str:
        """Return sentences on when the peak falls, on the energy, and on the ratings."""
        sentences = []
        if self.lead is not None:
            row = self.headline.loc[self.lead]
            time = pd.Timestamp(row.peak_1_in_10_time)
            unit = self.series.energy_unit[self.lead]
            sentences = [
                f"Such a peak most often falls in {time:%B}, at about {time:%H:%M}.",
                f"The expected energy is {with_unit(row.energy_mean, unit)}, and with a chance of 80% it lies between "
                f"{format_number(row['energy_q_0.1'])} and {format_number(row['energy_q_0.9'])}.",
            ]
        return join_sentences(*sentences, self._describe_ratings())

    def find_first_breaches(self) -> pd.Series:
        """Return the first year in which each series likely passes a rating, earliest first, for those that do."""
        return (
            self.series.filter(like="first_year_").min(axis=1).dropna().astype(int).sort_values(kind="stable")
        )

    def tabulate(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Return the main figures of some `rows` of the table ``yearly`` or ``monthly`` as text, with their index."""
        cells = {"Energy": _format_column(rows.energy_mean)}
        decimals = choose_decimals(rows.peak_1_in_2)
        for column, title in _LOAD_TITLES.items():
            cells[title] = rows[column].map(lambda value: format_number(value, decimals))
        cells["1-in-10 peak falls"] = pd.to_datetime(rows.peak_1_in_10_time).dt.strftime("%d %b %H:%M")
        for side in ("above", "below"):
            if f"p_{side}" in rows and rows[f"p_{side}"].notna().any():
                cells[f"Chance {side} rating"] = (
                    rows[f"p_{side}"].map(format_chance, na_action="ignore").fillna("-")
                )
                cells[f"Hours {side}"] = rows[f"hours_{side}"].map(lambda hours: format_number(hours, 1))
                cells[f"Energy {side}"] = _format_column(rows[f"energy_{side}"])
        return pd.DataFrame(cells)

    def tabulate_years(self, name: str) -> pd.DataFrame:
        """Return the main figures of each year of one series. A year that is simulated in part says so."""
        rows = self.yearly[self.yearly.series == name]
        labels = rows.year.where(
            rows.days >= _WHOLE_YEAR_DAYS, rows.year + " (" + rows.days.astype(str) + " days)"
        )
        return self.tabulate(rows.set_index(labels.rename("Year")))

    def _describe_ratings(self) -> str:
        if "p_above" not in self.yearly:
            return ""
        breaches = self.find_first_breaches()
        if breaches.empty:
            chances = self.yearly[["p_above", "p_below"]].max(axis=1).fillna(0)
            sentence = f"No rating is likely to be passed in any year to {self.record['end']}."
            if not chances.any():
                return sentence
            name, year = self.yearly.loc[chances.idxmax(), ["series", "year"]]
            return f"{sentence} The highest chance is {format_chance(chances.max())}, for {name} in {year}."
        if len(breaches) == 1:
            return f"{breaches.index[0]} is likely to pass its rating, first in {breaches.iloc[0]}."
        return (
            f"{len(breaches):,} series are likely to pass a rating. The first is {breaches.index[0]}, in "
            f"{breaches.iloc[0]}."
        )


def render_scenario_text(scenarios: Scenarios) -> str:
    """Return the conclusion, the main table, the assumptions, the warnings and the location of the files."""
    findings = ScenarioFindings(scenarios)
    record = scenarios.record
    title, cells = _build_main_table(findings)
    return join_paragraphs(
        join_lines(wrap_paragraph(findings.state_conclusion()), wrap_paragraph(findings.state_evidence())),
        join_lines(make_printable(title), align_table(cells)),
        _list_under("What was assumed", record["assumptions"]),
        _list_under("Take care", record["warnings"]),
        join_lines(
            make_printable(f"Page: {scenarios.folder}/{PAGE_FILE}"),
            make_printable(f"Tables: {scenarios.folder}/tables and {WORKBOOK_FILE}"),
        ),
    )


def render_scenario_markdown(scenarios: Scenarios) -> str:
    """Return the same summary as Markdown, with users' text escaped."""
    findings = ScenarioFindings(scenarios)
    record = scenarios.record
    title, cells = _build_main_table(findings)
    return join_paragraphs(
        f"## {escape_markdown(record['study']['name'])}",
        f"**{escape_markdown(findings.state_conclusion())}** {escape_markdown(findings.state_evidence())}",
        f"### {escape_markdown(title)}",
        markdown_table(cells),
        markdown_list([*record["warnings"], *record["assumptions"]]),
        escape_markdown(f"The page and the tables are in {scenarios.folder}."),
    )


def _build_main_table(findings: ScenarioFindings) -> tuple[str, pd.DataFrame]:
    """Return a title, and the years of a single series, or else the headline year of the first series."""
    if len(findings.series) == 1:
        name = findings.series.index[0]
        unit, energy_unit = findings.series.loc[name, ["unit", "energy_unit"]]
        return f"{name}, in {unit} and {energy_unit}" if unit else name, findings.tabulate_years(name)
    rows = findings.headline.head(_MAX_TEXT_SERIES).rename_axis("Series")
    extent = f", the first {len(rows)} series" if len(rows) < len(findings.headline) else ""
    return f"{findings.headline_period}{extent}", findings.tabulate(rows)


def _list_under(title: str, sentences: list[str]) -> str:
    return join_lines(title, format_bullets(sentences)) if sentences else ""


def _format_column(values: pd.Series) -> pd.Series:
    decimals = choose_decimals(values)
    return values.map(lambda value: format_number(value, decimals))
