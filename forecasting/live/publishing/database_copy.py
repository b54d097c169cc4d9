"""Keeping the study's database equal to the folder of published forecasts.

The folder stays the source of truth. Each run copies whatever the database lacks, so one that failed is made up for by
the next. A study's rows belong to the folder that first published them, which is known by its location. A run in any
other folder, such as a trial, is refused unless it is told to take them over.

A forecast is named by its *origin*, the time at which it starts, and by its *revision*, which counts how often that
origin was published. Its *manifest* is its description in the folder. A *night* is the run that does the copying,
and its ``archive`` reads the folder. A *study* is the user's settings file.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import pandas as pd

from forecasting.database.table_writer import open_table_writer, timestamp_literal
from forecasting.errors import InputError, RunError
from forecasting.live.monitoring.score_files import SCORES_FILE
from forecasting.live.night import Night
from forecasting.live.publishing.dashboard import (
    has_dashboard_tables,
    record_failure,
    update_dashboard_tables,
)
from forecasting.live.publishing.delivery import Delivery
from forecasting.live.publishing.tables import StudyTables, origin_condition, publication_condition
from forecasting.live.schedule.origins import format_minute
from forecasting.store.folder import Folder
from forecasting.store.manifest import ForecastManifest
from forecasting.store.parquet import read_parquet
from forecasting.study.schema import Database
from forecasting.wording import format_list, make_printable

_MAX_ZONE_DIFFERENCE = pd.Timedelta(hours=26)

log = logging.getLogger("rollcast")


class _OtherFolderError(InputError):
    """The study's rows in the database belong to another folder."""


def copy_to_database(night: Night, manifest: ForecastManifest) -> None:
    """Copy the published forecasts that the database lacks, and the scores. Do nothing if the study has no database.

    `manifest` is that of this run's forecast. Each forecast is copied in a transaction of its own, and one whose file
    is damaged is passed over. A failure is not raised, but recorded in ``delivery.json``, by which both this run and
    ``rollcast status`` later tell that the database is behind.
    """
    database = night.study.nightly.database
    if not database:
        return
    latest = night.archive.latest() or manifest
    # This attempt covers every forecast that was published up to this time.
    until = max(manifest.issued_at, latest.issued_at)
    delivery = Delivery(until)
    try:
        with _open_tables(night, database) as tables:
            was_owner = _claim_rows(night, tables)
            # After a delivery that succeeded, only the origins of this run can differ from the folder's.
            earlier = Delivery.read(night.folder)
            is_in_step = was_owner and earlier.has_succeeded
            _copy_forecasts(night, tables, compares_all=not is_in_step)
            tables.writer.replace_hierarchy(night.study.name, latest.parents)
            stored_scores = read_parquet(night.folder, SCORES_FILE)
            if stored_scores:
                tables.upsert_scores(stored_scores.rows)
        if _copy_dashboard(night, database, earlier.dashboard_origin if is_in_step else ""):
            delivery = Delivery(until, dashboard_origin=latest.origin)
    except (InputError, RunError) as error:
        delivery = Delivery(until, str(error), is_refused=isinstance(error, _OtherFolderError))
    delivery.write(night.folder)


def record_failed_night(night: Night, origin: pd.Timestamp, error: Exception) -> None:
    """Tell the study's database that `origin` has no forecast because of `error`, if its rows are this folder's.

    A failure to do so is not raised, since it would hide `error`.
    """
    database = night.study.nightly.database
    if not database or night.archive.find(origin):
        return
    with suppress(InputError, RunError), _open_tables(night, database) as tables:
        if tables.read_owner() == _locate(night.folder):
            record_failure(tables, night.calendar.to_instant(origin), error)


@contextmanager
def _open_tables(night: Night, database: Database) -> Iterator[StudyTables]:
    """Open the study's tables, and commit at the block's end. Those made for a backtest's rows are refused."""
    with open_table_writer(database.url, database.table, kind="nightly forecasts") as writer:
        yield StudyTables(writer, night.study.name)


def _copy_dashboard(night: Night, database: Database, since: str) -> bool:
    """Update the dashboard's tables with what is newer than the ISO time `since`, and return whether that worked.

    A failure to make them at all is only logged, since users of an earlier release may have no right to add tables.
    """
    had_tables = True
    try:
        with _open_tables(night, database) as tables:
            had_tables = has_dashboard_tables(tables)
            update_dashboard_tables(night, tables, pd.Timestamp(since) if since and had_tables else None)
    except (InputError, RunError) as error:
        if had_tables:
            raise
        log.warning(
            "The forecast is in the database, but its tables for dashboards could not be made: %s", error
        )
        return False
    return True


def _locate(folder: Folder) -> str:
    """Return the location by which the database knows a folder."""
    return make_printable(os.path.realpath(folder.root) if folder.is_local else str(folder))


def _claim_rows(night: Night, tables: StudyTables) -> bool:
    """Make the night's folder the owner of the study's rows, and return whether it was that already.

    Raises `_OtherFolderError` if another folder owns them, unless the night is to take them over. An earlier release
    recorded no owner. Its rows belong to a folder that has any of their forecasts.
    """
    location = _locate(night.folder)
    owner = tables.read_owner()
    if owner == location:
        return True

    if not night.request.take_over and tables.has_rows():
        manifests = night.archive.iter_manifests_backwards()
        is_own = owner is None and any(_has_publication(tables, manifest) for manifest in manifests)
        if not is_own:
            raise _OtherFolderError(
                f"{tables.writer.connection.url.name}: the rows of the study {tables.study!r} in the table "
                f"{tables.writer.name[-1]!r} belong to {owner or 'another folder'}, and were left as they are. If this "
                "is another study, give it a name of its own with the key name. If it is a trial, use --dry-run. If "
                "this folder is to publish them from now on, run `rollcast forecast` once with --take-over."
            )
    tables.write_owner(location)
    return False


def _copy_forecasts(night: Night, tables: StudyTables, compares_all: bool) -> None:
    """Insert the folder's forecasts that the table lacks, and set aside the rows that would hide them.

    Those rows are from a folder that was taken over or begun anew, or from a forecast that was deleted. They have one
    of the folder's origins, or a later one. Rows of other, earlier origins stay, since old months may be deleted from
    the folder to save room.

    Telling a forecast from another with its origin and revision takes reading its files. That is done for the origins
    of this run, and with `compares_all` for every origin.
    """
    revisions = night.archive.list_revisions()
    last_revisions = dict(revisions)  # They are sorted, so the highest of each origin is kept.
    set_aside_origins = []
    for origin, revision in revisions:
        is_tonights = origin in night.origins
        # The archive's origins are local times without a zone.
        same_origin = origin_condition([night.calendar.to_instant(origin)])
        same_revision = f"{same_origin} AND revision = {revision:d}"
        if not (compares_all or is_tonights) and tables.has_rows(same_revision):
            continue
        manifest = night.archive.find(origin, revision)
        if manifest is None:
            continue

        is_last = revision == last_revisions[origin]
        has_later_revision = is_last and tables.has_rows(f"{same_origin} AND revision > {revision:d}")
        needs_values = is_tonights or has_later_revision or not _has_publication(tables, manifest)
        if needs_values and _copy_forecast(night, tables, manifest, is_last):
            set_aside_origins.append(format_minute(origin))
        tables.writer.connection.commit()

    newest_origin = max(last_revisions)
    if _set_aside_later_origins(night, tables, newest_origin):
        set_aside_origins.append(f"after {format_minute(newest_origin)}")
    if set_aside_origins:
        log.warning(
            "The database had forecasts that %s does not have (origins %s). They were moved to the table %r.",
            night.folder,
            format_list(dict.fromkeys(set_aside_origins)),
            f"{tables.writer.name[-1]}_replaced",
        )


def _has_publication(tables: StudyTables, manifest: ForecastManifest) -> bool:
    """Return whether the table has any row with the origin, the revision and the time of publication of `manifest`."""
    return tables.has_rows(
        f"{origin_condition([pd.Timestamp(manifest.origin)])} {publication_condition(manifest)}"
    )


def _copy_forecast(night: Night, tables: StudyTables, manifest: ForecastManifest, is_last: bool) -> bool:
    """Insert a forecast unless the table has its values, and return whether any other rows had to be set aside.

    Those are rows of the same origin and revision, and of later revisions if this `is_last` in the folder.
    """
    forecast = night.archive.forecast(manifest)
    if forecast is None:
        return False
    has_several_origins_a_day = night.calendar.rolling_origins.has_several_a_day
    other_series = night.fleet.partition_map.partition_by_series if has_several_origins_a_day else ()

    with tables.select_origin(forecast, other_series) as same_origin:
        has_set_aside = is_last and tables.set_aside(f"{same_origin} AND revision > {manifest.revision:d}")
        if not tables.has_values_of(forecast, f"{same_origin} {publication_condition(manifest)}"):
            has_set_aside |= tables.set_aside(f"{same_origin} AND revision = {manifest.revision:d}")
            # A network's daily chances are part of its forecast. Other peaks follow with the dashboard's tables.
            has_network = manifest.alert is not None or manifest.parents
            tables.insert(manifest, forecast, night.archive.peaks(manifest) if has_network else None)
    return has_set_aside


def _set_aside_later_origins(night: Night, tables: StudyTables, newest_origin: pd.Timestamp) -> bool:
    """Set aside the rows of origins after the folder's newest, and return whether there were any."""
    last_instant = night.calendar.to_instant(newest_origin)
    if not tables.has_rows(f"AND origin > {timestamp_literal(last_instant)}"):
        return False
    # The folder's own recent forecasts start later still, if they have series further west than tonight's data has.
    for manifest in night.archive.iter_manifests_backwards():
        if manifest.wall_origin < newest_origin - _MAX_ZONE_DIFFERENCE:
            break
        last_instant = max(last_instant, pd.Timestamp(manifest.origin))
    return tables.set_aside(f"AND origin > {timestamp_literal(last_instant)}")
