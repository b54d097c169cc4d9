"""The last step of a run of scenarios: writing its tables, its workbook, its page and its record."""

import io
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from typing import Any

import pandas as pd

from forecasting import __version__
from forecasting.fleet.partitions import Fleet
from forecasting.fleet.skipped import SkippedSeries
from forecasting.models.families.scenarios.sampling import Sampling
from forecasting.planning.assumptions import list_assumptions, list_warnings
from forecasting.planning.fitting import SeriesFit
from forecasting.planning.period import Period, to_date
from forecasting.planning.simulating import SimulationResult
from forecasting.report.scenario_page import write_scenario_page
from forecasting.store.folder import Folder
from forecasting.store.safe_csv import to_csv
from forecasting.store.scenarios import WORKBOOK_FILE, Scenarios, write_file, write_record
from forecasting.store.workbook import Workbook
from forecasting.study.schema import Study

_LIKELY = 0.5
"""A breach of a rating is likely in a year if it has at least this chance."""
_MAX_CSV_INTERVALS = 1_000_000
"""Longer quantiles would not open in a spreadsheet, and are kept as Parquet alone."""
_MAX_SHEET_INTERVALS = 20_000
"""Longer quantiles would take more time to put into the workbook than to simulate."""
_SUMMARY_COLUMNS = (
    "first_date",
    "last_date",
    "load_years",
    "weather",
    "weather_years",
    "days_without_weather",
    "unseen_weather_days",
    "level_shifts",
    "fit_wape",
    "growth",
    "growth_source",
)
_NORMALISED_COLUMNS = ("energy", "normalised_energy", "peak", "normalised_peak", "growth")
_SHEET_NOTES = {
    "summary": "What each series' scenarios rest on. A growth of 0.02 is 2% a year.",
    "yearly": "q_0.9 is the value that nine years in ten stay below. A year of under 365 days is only a part.",
    "monthly": "q_0.9 is the value that the month stays below in nine years out of ten.",
    "duration": "The load that is reached for at least this share of the year.",
    "normalised": "Each past month, as it was and under normal weather. Growth is against a year before.",
    "normalised_yearly": "Each past year, as it was and under normal weather.",
    "skipped": "The series that were left out.",
    "quantiles": "The load of each interval, by the time of its start on the wall clock.",
}


@dataclass(frozen=True)
class ScenarioResults:
    """All that a run has worked out. `names` are the series that it publishes, and `fits` has the unpublished too."""

    study: Study
    fleet: Fleet
    period: Period
    sampling: Sampling
    names: Sequence[str]
    fits: Mapping[str, SeriesFit]
    simulations: Sequence[SimulationResult]
    skipped: Sequence[SkippedSeries]


def write_results(folder: Folder, results: ScenarioResults) -> Scenarios:
    """Write the tables and the page. The record comes last, so that a folder with one is complete."""
    tables = _merge_tables(results)
    files = {name: file for simulation in results.simulations for name, file in simulation.files.items()}
    for name, table in tables.items():
        files[f"tables/{name}.csv"] = write_file(folder, f"tables/{name}.csv", to_csv(table))

    period = results.period
    fits = [results.fits[name] for name in results.names]
    record: dict[str, Any] = {
        "status": "complete",
        "version": __version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "study": results.study.described(),
        "start": str(to_date(period.first_day)),
        "end": str(to_date(period.stop_day - 1)),
        "history_end": str(to_date(period.history_stop_day - 1)),
        "paths": results.sampling.path_count,
        "series": [
            {
                "name": fit.name,
                "timezone": fit.clock.timezone,
                "unit": fit.unit.name,
                "energy_unit": fit.unit.energy_name,
            }
            for fit in fits
        ],
        "skipped": [asdict(skip) for skip in results.skipped],
        "assumptions": list_assumptions(tables["summary"], period, results.sampling, results.fleet),
        "warnings": list_warnings(tables["summary"], results.skipped, results.fleet, results.fits),
        "tables": list(tables),
        "files": files,
    }
    scenarios = Scenarios.being_written(folder, record)
    interval_count = (period.stop_day - period.first_day) * sum(fit.clock.per_day for fit in fits)
    if interval_count <= _MAX_CSV_INTERVALS:
        rows = scenarios.quantiles()
        single_precision = dict.fromkeys(rows.select_dtypes(float), "float32")  # This halves the file's size.
        folder.write("tables/quantiles.csv", to_csv(rows.astype(single_precision)))
    if interval_count <= _MAX_SHEET_INTERVALS:
        tables["quantiles"] = pd.concat(
            rows.assign(time=rows.time.dt.tz_localize(None))
            for rows in (scenarios.quantiles(fit.name) for fit in fits)
        )
    _write_workbook(folder, tables, [*record["warnings"], *record["assumptions"]])
    write_scenario_page(scenarios)
    write_record(folder, record)
    return Scenarios(folder)


def _merge_tables(results: ScenarioResults) -> dict[str, pd.DataFrame]:
    """Return every table but the quantiles, by name."""
    simulated = {
        name: pd.concat([simulation.tables[name] for simulation in results.simulations], ignore_index=True)
        for name in ("yearly", "monthly", "duration")
    }
    fits = [results.fits[name] for name in results.names]
    tables = {
        "summary": _tabulate_summary(fits, simulated["yearly"], results.fleet),
        **simulated,
        "normalised": _stack_series({fit.name: fit.normalised for fit in fits}, "month"),
        "normalised_yearly": _stack_series({fit.name: fit.normalised_yearly for fit in fits}, "year"),
    }
    if results.skipped:
        tables["skipped"] = pd.DataFrame(map(asdict, results.skipped))
    return tables


def _stack_series(tables: Mapping[str, pd.DataFrame | None], period_name: str) -> pd.DataFrame:
    """Join the normalised history of each series, under a first column with the series' names."""
    columns = ["series", period_name, *_NORMALISED_COLUMNS]
    parts = [
        table.assign(series=name)[columns]
        for name, table in tables.items()
        if table is not None and len(table)
    ]
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=columns)


def _tabulate_summary(fits: Sequence[SeriesFit], yearly: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """Return a row for each series, with what it rests on and the first year in which it likely passes a rating."""
    summary = pd.DataFrame([fit.facts for fit in fits], columns=_SUMMARY_COLUMNS)
    summary = summary.astype(
        dict.fromkeys(["days_without_weather", "unseen_weather_days", "level_shifts"], "Int64")
    )
    summary["growth_source"] = summary.growth_source.fillna("children")
    summary.insert(0, "series", [fit.name for fit in fits])
    summary.insert(1, "unit", [fit.unit.name for fit in fits])
    if fleet.hierarchy:
        summary.insert(1, "parent", summary.series.map(fleet.hierarchy.tree.parents))
    for side in ("above", "below"):
        if f"p_{side}" in yearly:
            first_years = yearly[yearly[f"p_{side}"] >= _LIKELY].groupby("series").year.first()
            summary[f"first_year_{side}"] = summary.series.map(first_years.astype(int)).astype("Int64")
    return summary


def _write_workbook(folder: Folder, tables: Mapping[str, pd.DataFrame], notes: Sequence[str]) -> None:
    """Write a sheet with the `notes`, and one for each table."""
    stream = io.BytesIO()
    with Workbook(stream) as workbook:
        workbook.add_lines("assumptions", notes)
        for name, table in tables.items():
            workbook.add_table(name, [table], _SHEET_NOTES[name])
    folder.write(WORKBOOK_FILE, stream.getvalue())
