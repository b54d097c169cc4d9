"""Build the page of a run of scenarios, which a planner can hand on as one file.

The *1-in-10* peak is the one that a year exceeds with a chance of one in ten, and the *1-in-2* peak is the median. P10
and P90 are the quantiles at 10% and 90%. A panel that is `by_series` has a view for each plotted series.
"""

from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from forecasting.errors import InputError, suggest
from forecasting.report.blocks import (
    Chart,
    PageTable,
    Panel,
    Section,
    TextList,
    Tile,
    Trace,
    View,
    make_plot_command,
)
from forecasting.report.formatting import (
    MINUTE_FORMAT,
    choose_decimals,
    format_number,
    with_decimals,
    with_unit,
)
from forecasting.report.page import Page
from forecasting.report.scenario_text import ScenarioFindings
from forecasting.series.zones import zone_label
from forecasting.store.scenarios import PAGE_FILE, Scenarios
from forecasting.wording import format_list

_MAX_PLOTTED_SERIES = 40
_DAYS_AROUND_PEAK = 3
_HISTORY_MONTHS = 120
_SCENARIO_COLOUR = 0
_NORMALISED_COLOUR = 2


def write_scenario_page(scenarios: Scenarios, series: Sequence[str] = ()) -> None:
    """Write the page. It opens on any `series` that are named, and plots as many others as fit."""
    findings = ScenarioFindings(scenarios)
    record = scenarios.record
    plotted = _choose_series(findings, series)
    views = _SeriesViews(findings)

    def by_series(title: str, build: Callable[[str], View | None], note: str = "", **options: Any) -> Panel:
        built = {name: build(name) for name in plotted}
        return Panel(
            title, {name: view for name, view in built.items() if view}, note, by_series=True, **options
        )

    band_note = "The band holds eight years in ten. The past is shown as it was, and under normal weather."
    outlook = [
        by_series(
            "Each year", views.tabulate_years, "A 1-in-10 peak is exceeded with a chance of 10% in that year."
        ),
        by_series("Monthly peak", views.plot_peaks, band_note),
        by_series("Monthly energy", views.plot_energy, band_note),
        by_series("Each month", views.tabulate_months, folded=True),
    ]
    shape = [
        by_series(
            "The week of the peak",
            views.plot_peak_week,
            "Each interval has its own band. The year's peak lies higher, since it is the highest of many days.",
            half_width=True,
        ),
        by_series(
            "Load duration curve",
            views.plot_durations,
            f"The load that is reached for at least so many hours of {findings.headline_period}.",
            half_width=True,
        ),
    ]
    history_note = "Growth is the change of the energy under normal weather, against the year before."
    assumptions = Panel("What was assumed", {"": TextList(record["assumptions"])})
    page = Page(
        kind="Scenarios",
        title=record["study"]["name"],
        subtitle=f"The load from {record['start']} to {record['end']}, under the weather of past years",
        conclusion=findings.state_conclusion(),
        evidence=findings.state_evidence(),
        tiles=_build_tiles(findings),
        conditions={
            "History up to": record["history_end"],
            "Paths": f"{record['paths']:,}",
            "Time zone": format_list(
                dict.fromkeys(zone_label(entry["timezone"]) for entry in record["series"]), 3
            ),
        },
        cautions=record["warnings"],
        sections=[
            Section("Outlook", "Peaks and energy", outlook),
            Section("Fleet", "Every series", [_build_series_panel(findings, plotted)]),
            Section("Shape", "Within the year", shape),
            Section(
                "History",
                "The past under normal weather",
                [by_series("Each year", views.tabulate_history, history_note)],
            ),
            Section("Assumptions", "Assumptions", [assumptions]),
        ],
        series=plotted,
        has_fetched_weather=bool(record["study"]["data"]["weather"]),
    )
    scenarios.folder.write(PAGE_FILE, page.render().encode(errors="replace"))


def _choose_series(findings: ScenarioFindings, named: Sequence[str]) -> list[str]:
    """Return the `named` series, the lead, those that likely pass a rating, and then the others in their order."""
    for name in named:
        if name not in findings.series.index:
            raise InputError(f"--series: there is no series {name!r}. {suggest(name, findings.series.index)}")
    lead = [] if findings.lead is None else [findings.lead]
    names = dict.fromkeys([*named, *lead, *findings.find_first_breaches().index, *findings.series.index])
    return list(names)[: max(_MAX_PLOTTED_SERIES, len(named))]


def _build_tiles(findings: ScenarioFindings) -> list[Tile]:
    """Return the key figures of the series that stands for all, if there is one."""
    if findings.lead is None:
        return []
    row = findings.headline.loc[findings.lead]
    facts = findings.series.loc[findings.lead]
    period = findings.headline_period
    tiles = [
        Tile("1-in-2 peak", with_unit(row.peak_1_in_2, facts.unit), period),
        Tile("1-in-10 peak", with_unit(row.peak_1_in_10, facts.unit), period),
        Tile("Expected energy", format_number(row.energy_mean), f"{facts.energy_unit} in {period}".strip()),
    ]
    sources = {
        "given": "a year, as given",
        "history": "a year at first, from the history",
        "none": "too little history",
    }
    if facts.growth_source in sources:
        tiles.append(Tile("Growth", f"{facts.growth:+z.1%}", sources[facts.growth_source]))
    return tiles


def _build_series_panel(findings: ScenarioFindings, plotted: Sequence[str]) -> Panel:
    """Tabulate the headline year of every series, with those that likely pass a rating first."""
    if len(findings.series) == 1:
        return Panel("", {})
    breaches = findings.find_first_breaches()
    names = list(dict.fromkeys([*breaches.index, *findings.headline.index]))
    cells = findings.tabulate(findings.headline.loc[names].rename_axis("Series"))
    if len(breaches):
        cells.insert(0, "Likely past rating from", breaches.astype(str).reindex(cells.index).fillna("-"))
    caption = ""
    if len(plotted) < len(names):
        command = make_plot_command(str(findings.scenarios.folder))
        caption = (
            f"The page plots {len(plotted)} of {len(names):,} series. To plot another, run: {command}NAME"
        )
    return Panel(findings.headline_period, {"": _to_page_table(cells)}, caption=caption)


def _to_page_table(cells: pd.DataFrame) -> PageTable:
    """Make a table of formatted numbers, whose rows are named by their index."""
    table = PageTable.from_frame(cells.reset_index())
    table.is_numeric[1:] = [True] * (len(table.is_numeric) - 1)
    return table


class _SeriesViews:
    """The maker of each chart and table of one series. Every method takes the name of that series."""

    def __init__(self, findings: ScenarioFindings) -> None:
        self._findings = findings
        self._tables = findings.scenarios.tables

    def tabulate_years(self, name: str) -> PageTable:
        return self._add_units(_to_page_table(self._findings.tabulate_years(name)), name)

    def tabulate_months(self, name: str) -> PageTable:
        rows = self._select("monthly", name).set_index("month").rename_axis("Month")
        return self._add_units(_to_page_table(self._findings.tabulate(rows)), name)

    def tabulate_history(self, name: str) -> PageTable | None:
        rows = self._select("normalised_yearly", name)
        if rows.empty:
            return None
        titles = {
            "year": "Year",
            "energy": "Energy",
            "normalised_energy": "Normalised energy",
            "growth": "Growth",
            "peak": "Peak",
            "normalised_peak": "Normalised peak",
        }
        formats = dict.fromkeys(["Energy", "Normalised energy"], with_decimals(choose_decimals(rows.energy)))
        formats |= dict.fromkeys(["Peak", "Normalised peak"], with_decimals(choose_decimals(rows.peak)))
        formats["Growth"] = "{:+z.1%}".format
        return self._add_units(PageTable.from_frame(rows[list(titles)].rename(columns=titles), formats), name)

    def plot_peaks(self, name: str) -> Chart:
        rows = self._select("monthly", name)
        traces = self._plot_months(name, "peak", rows)
        if "limit_above" in rows and rows.limit_above.notna().any():
            traces.append(Trace("Upper rating", rows.month, rows.limit_above, colour="bad"))
        return Chart(traces, x_type="date", y_title=self._findings.series.unit[name])

    def plot_energy(self, name: str) -> Chart:
        rows = self._select("monthly", name)
        is_whole = rows.days == pd.to_datetime(rows.month).dt.days_in_month
        traces = self._plot_months(name, "energy", rows[is_whole])
        return Chart(traces, x_type="date", y_title=self._findings.series.energy_unit[name])

    def plot_peak_week(self, name: str) -> Chart:
        rows = self._findings.scenarios.quantiles(name)
        wall_times = rows.time.dt.tz_localize(None)
        peak_day = pd.Timestamp(self._findings.headline.peak_1_in_2_time[name]).normalize()
        rows = rows[(wall_times.dt.normalize() - peak_day).abs() <= pd.Timedelta(days=_DAYS_AROUND_PEAK)]
        times = rows.time.dt.strftime(MINUTE_FORMAT)
        traces = [
            Trace(
                f"{level}% interval",
                times,
                rows[f"hi_{level}"],
                low=rows[f"lo_{level}"],
                colour=_SCENARIO_COLOUR,
            )
            for level in sorted(set(self._findings.record["study"]["intervals"]["levels"]), reverse=True)
        ]
        traces.append(Trace("Forecast", times, rows.forecast, colour=_SCENARIO_COLOUR))
        return Chart(traces, x_type="date", y_title=self._findings.series.unit[name])

    def plot_durations(self, name: str) -> Chart:
        rows = self._select("duration", name)
        rows = rows[rows.year == self._findings.headline.year[name]]
        return Chart(
            _plot_band(rows.hours, rows, "q"), x_title="Hours", y_title=self._findings.series.unit[name]
        )

    def _plot_months(self, name: str, figure: str, rows: pd.DataFrame) -> list[Trace]:
        """Return the past and the coming values of a `figure`, which is "energy" or "peak"."""
        past = self._select("normalised", name).tail(_HISTORY_MONTHS)
        traces = [Trace("Actual", past.month, past[figure], colour="ink")]
        if past[f"normalised_{figure}"].notna().any():
            traces.append(
                Trace(
                    "Under normal weather",
                    past.month,
                    past[f"normalised_{figure}"],
                    colour=_NORMALISED_COLOUR,
                )
            )
        return [*traces, *_plot_band(rows.month, rows, f"{figure}_q")]

    def _add_units(self, table: PageTable, name: str) -> PageTable:
        unit, energy_unit = self._findings.series.loc[name, ["unit", "energy_unit"]]
        table.footnote = f"Load is in {unit}, and energy in {energy_unit}." if unit else ""
        return table

    def _select(self, table_name: str, name: str) -> pd.DataFrame:
        table = self._tables[table_name]
        return table[table.series == name]


def _plot_band(x: pd.Series, rows: pd.DataFrame, prefix: str) -> list[Trace]:
    """Return the median of the columns that start with `prefix`, in a band from P10 to P90."""
    return [
        Trace("P10 to P90", x, rows[f"{prefix}_0.9"], low=rows[f"{prefix}_0.1"], colour=_SCENARIO_COLOUR),
        Trace("Median", x, rows[f"{prefix}_0.5"], colour=_SCENARIO_COLOUR),
    ]
