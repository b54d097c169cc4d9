"""Fill the tables that a dashboard needs beside the published forecasts. Their names add a suffix to that table's.

- ``_actuals`` has the load that followed, for each series and time that was forecast.
- ``_peaks`` has each forecast's daily peaks.
- ``_series`` has each series' unit.
- ``_nights`` has the status of each *origin*, the time at which a forecast starts.

A *night* is one run, and a *manifest* is a published forecast's description in the folder.
"""

from collections.abc import Iterable

import pandas as pd

from forecasting.database.table_writer import PEAKS_SUFFIX
from forecasting.live.completeness import find_lost_series_error, find_missing_model_error
from forecasting.live.night import Night
from forecasting.live.publishing.tables import (
    ACTUALS_SUFFIX,
    NIGHTS_SUFFIX,
    StudyTables,
    origin_condition,
    publication_condition,
)
from forecasting.store.actuals import iter_actuals
from forecasting.store.manifest import ForecastManifest
from forecasting.wording import make_printable

_SERIES_SUFFIX = "_series"
_NIGHT_COLUMN_TYPES = {
    "status": str,
    "revision": "Int64",
    "series": "Int64",
    "skipped": "Int64",
    "at_risk": "Int64",
    "message": str,
}


def has_dashboard_tables(tables: StudyTables) -> bool:
    """Return whether a run has made these tables before."""
    return all(
        tables.writer.list_columns(suffix) for suffix in (ACTUALS_SUFFIX, _SERIES_SUFFIX, NIGHTS_SUFFIX)
    )


def update_dashboard_tables(night: Night, tables: StudyTables, since: pd.Timestamp | None) -> None:
    """Write what the night's folder has gained since its newest origin was `since`, or with None all that it has."""
    revisions = [
        (origin, revision)
        for origin, revision in night.archive.list_revisions()
        if since is None or origin in night.origins or night.calendar.to_instant(origin) > since
    ]
    last_revisions = dict(revisions)
    for origin, revision in revisions:
        manifest = night.archive.find(origin, revision)
        if manifest:
            _copy_peaks(night, tables, manifest)
            if revision == last_revisions[origin]:
                _write_status(tables, _describe_night(night, manifest))

    latest = night.archive.latest()
    if latest:
        _write_units(tables, latest, night.fleet.positions)
    tables.upsert_actuals(iter_actuals(night.folder, seen_since=since))


def record_failure(tables: StudyTables, origin: pd.Timestamp, error: Exception) -> None:
    """Record that a run for `origin`, which has its time zone, failed before it could publish."""
    _write_status(tables, {"origin": origin, "status": "failed", "message": make_printable(error)})


def _describe_night(night: Night, manifest: ForecastManifest) -> dict[str, object]:
    study = night.request.written_study
    error = find_lost_series_error(manifest, study, night.archive)
    error = error or find_missing_model_error(manifest, study, night.archive)
    status = "provisional" if manifest.provisional else "final"
    return {
        "origin": pd.Timestamp(manifest.origin),
        "status": "incomplete" if error else status,
        "revision": manifest.revision,
        "issued_at": pd.Timestamp(manifest.issued_at),
        "series": manifest.series,
        "skipped": len(manifest.skipped),
        "at_risk": len({risk["series"] for risk in manifest.at_risk}),
        "message": make_printable(" ".join([str(error or ""), *manifest.notes]).strip()),
    }


def _write_status(tables: StudyTables, values: dict[str, object]) -> None:
    """Write one origin's row of the table of nights, in place of any that it had."""
    row = pd.DataFrame([values]).reindex(columns=["origin", "issued_at", *_NIGHT_COLUMN_TYPES])
    row = row.astype(_NIGHT_COLUMN_TYPES).assign(issued_at=pd.to_datetime(row.issued_at, utc=True))
    tables.replace_rows(NIGHTS_SUFFIX, row, origin_condition(row.origin))


def _write_units(tables: StudyTables, manifest: ForecastManifest, series: Iterable[str]) -> None:
    """Write the unit of each of `series`. One that tonight's data lacks keeps its row."""
    units = {}
    if tables.writer.list_columns(_SERIES_SUFFIX):
        units = dict(
            tables.writer.execute_for_study(tables.study, "SELECT series, unit", suffix=_SERIES_SUFFIX)
        )
    new_units = units | {name: manifest.find_unit(name) for name in series}
    if new_units != units:
        tables.replace_rows(
            _SERIES_SUFFIX, pd.DataFrame({"series": list(new_units), "unit": list(new_units.values())})
        )


def _copy_peaks(night: Night, tables: StudyTables, manifest: ForecastManifest) -> None:
    """Insert the daily peaks of a forecast, unless it has none or the table has them."""
    peaks = night.archive.peaks(manifest)
    if peaks is None or peaks.empty:
        return
    if tables.writer.list_columns(PEAKS_SUFFIX):
        # In several time zones one origin has several instants, and neighbouring origins can share some of them.
        first = peaks.iloc[0]
        condition = f"{origin_condition([pd.Timestamp(first.origin)])} {publication_condition(manifest)}"
        stored = tables.writer.execute_for_study(
            tables.study, "SELECT DISTINCT series", condition, PEAKS_SUFFIX
        )
        if (first.series,) in map(tuple, stored):
            return
    tables.writer.write_peaks(peaks.assign(**tables.label_publication(manifest)))
