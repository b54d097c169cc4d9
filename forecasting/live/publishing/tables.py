"""One study's rows in the database's table of published forecasts, and in the companions of that table.

A companion's name adds a suffix to that of the table:

- ``_latest`` is a view of the newest forecast for each target.
- ``_peaks`` holds each forecast's daily peaks, and ``_hierarchy`` the parent of each series.
- ``_actuals``, ``_series`` and ``_nights`` serve dashboards, as `dashboard.py` describes.
- ``_scores`` holds the scores, and ``_incoming`` is a staging table for long lists of keys.
- ``_folders`` says which nightly folder each study's rows belong to.
- ``_replaced`` keeps the rows that had to leave the table, because that folder does not have their forecast.

Several *studies* (the users' settings files) may share these tables, so their rows have a column ``study``. A forecast
is named by its *origin*, the time at which it starts, and by its *revision*, which counts how often that origin was
published. Its *manifest* is its description in the folder.

A `TableWriter` acts on the table of forecasts, or on the one with a given ``suffix``. Its ``execute_for_study`` runs
``<command> FROM <table> WHERE study = <study> <rest>``. A *condition* is SQL for that rest, which starts with ``AND``.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd

from forecasting.database.table_writer import PEAKS_SUFFIX, TableWriter, timestamp_literal
from forecasting.live.monitoring.alerts import SCORE_KEYS
from forecasting.store.manifest import ForecastManifest
from forecasting.store.parquet import convert_timezone

ACTUALS_SUFFIX = "_actuals"
NIGHTS_SUFFIX = "_nights"

# An existing table without these columns holds something other than forecasts, and is refused.
_REQUIRED_COLUMNS = ["series", "model", "origin", "time", "forecast"]
# A table without these, such as one that its user made beforehand, holds no published forecast yet.
_PUBLICATION_COLUMNS = {"study", "origin", "revision", "issued_at"}
_NO_ORIGIN = pd.Timestamp("1800-01-01", tz="UTC")
_INDEX_COLUMNS_BY_SUFFIX = {"_by_revision": "origin, study, revision", "_by_time": 'series, "time"'}


def origin_condition(instants: Iterable[pd.Timestamp]) -> str:
    """Return the condition for the rows whose origin is one of `instants`, which are given with their zones."""
    return f"AND origin IN ({', '.join(map(timestamp_literal, instants))})"


def publication_condition(manifest: ForecastManifest) -> str:
    """Return the condition for the revision number of `manifest`, and for the time at which it was published.

    A folder that was begun anew numbers its revisions from 1 again, so the origin and the revision don't suffice.
    """
    issued_at = timestamp_literal(pd.Timestamp(manifest.issued_at))
    return f"AND revision = {manifest.revision:d} AND issued_at = {issued_at}"


@dataclass
class StudyTables:
    """Reads and changes the rows of the study named `study`, within the transaction of `writer`."""

    writer: TableWriter
    study: str

    def __post_init__(self) -> None:
        self._may_have_rows = set(self.writer.list_columns()) >= _PUBLICATION_COLUMNS

    def has_rows(self, condition: str = "") -> bool:
        """Return whether the table of forecasts has any row that meets `condition`."""
        if not self._may_have_rows:
            return False
        return bool(self.writer.execute_for_study(self.study, "SELECT 1", f"{condition} LIMIT 1"))

    def has_values_of(self, forecast: pd.DataFrame, condition: str) -> bool:
        """Return whether the rows that meet `condition` are as many as those of `forecast`, and have the same sums."""
        # The columns of floats are the point forecast, the bounds and the quantiles.
        sums = forecast.select_dtypes(float).sum()
        if not self._may_have_rows or not set(sums.index) <= set(self.writer.list_columns()):
            return False
        sum_list = ", ".join(
            f"coalesce(sum({self.writer.connection.quote_name(name)}), 0)" for name in sums.index
        )
        (totals,) = self.writer.execute_for_study(self.study, f"SELECT count(*), {sum_list}", condition)
        row_count, *table_sums = totals
        return row_count == len(forecast) and np.allclose(table_sums, sums, rtol=1e-9)

    def read_owner(self) -> str | None:
        """Return the location of the folder that the study's rows belong to, or None if none is on record."""
        if not self.writer.list_columns("_folders"):
            return None
        rows = self.writer.execute_for_study(self.study, "SELECT folder", suffix="_folders")
        return str(rows[0][0]) if rows else None

    def write_owner(self, location: str) -> None:
        """Record that the study's rows belong to the folder at `location`."""
        row = pd.DataFrame({"study": [self.study], "folder": [location]})
        is_new = self.writer.create_or_extend(row, required_columns=list(row), suffix="_folders")
        if is_new and self._may_have_rows:
            # An earlier release made the tables, and its view shows replaced revisions.
            _create_indexes(self.writer)
            _create_latest_view(self.writer)
        self.writer.execute_for_study(self.study, "DELETE", suffix="_folders")
        self.writer.append(row, "_folders")

    def label_publication(self, manifest: ForecastManifest) -> dict[str, object]:
        """Return the values of the columns that say which publication a row is from."""
        return {
            "revision": manifest.revision,
            "issued_at": pd.Timestamp(manifest.issued_at),
            "study": self.study,
        }

    def insert(
        self, manifest: ForecastManifest, forecast: pd.DataFrame, peaks: pd.DataFrame | None = None
    ) -> None:
        """Insert the rows of a `forecast` and of its `peaks`. Each table is made, or gets the columns that it lacks."""
        publication = self.label_publication(manifest)
        if peaks is not None:
            self.writer.write_peaks(peaks.assign(**publication))
        rows = forecast.assign(**publication)
        has_new_columns = self.writer.create_or_extend(rows, _REQUIRED_COLUMNS)
        if has_new_columns:  # This includes a new table. A view may not see columns that were added after it.
            _create_indexes(self.writer)
            _create_latest_view(self.writer)
        self.writer.append(rows)
        self._may_have_rows = True

    def set_aside(self, condition: str) -> bool:
        """Move the rows that meet `condition` into the table ``_replaced``, and return whether there were any.

        The daily peaks and the status of their forecasts are deleted.
        """
        if not self.has_rows(condition):
            return False
        writer = self.writer
        replaced_table = writer.quoted_name("_replaced")
        writer.connection.execute(
            f"CREATE TABLE IF NOT EXISTS {replaced_table} AS SELECT * FROM {writer.quoted_name()} WHERE 1 = 0"
        )
        columns = writer.list_columns()
        # Any columns that the table of forecasts has gained since then hold numbers, such as quantiles.
        writer.create_or_extend(pd.DataFrame(columns=columns, dtype=float), _REQUIRED_COLUMNS, "_replaced")

        column_list = ", ".join(map(writer.connection.quote_name, columns))
        writer.execute_for_study(
            self.study, f"INSERT INTO {replaced_table} ({column_list}) SELECT {column_list}", condition
        )
        writer.execute_for_study(self.study, "DELETE", condition)
        if writer.list_columns(PEAKS_SUFFIX):
            writer.execute_for_study(self.study, "DELETE", condition, suffix=PEAKS_SUFFIX)
        if writer.list_columns(NIGHTS_SUFFIX):
            published = f"SELECT origin FROM {writer.quoted_name()} AS kept WHERE kept.study = nights.study"
            nights = f"{writer.quoted_name(NIGHTS_SUFFIX)} AS nights"
            writer.connection.execute(
                f"DELETE FROM {nights} WHERE study = {writer.connection.placeholder} AND status <> 'failed' "
                f"AND origin NOT IN ({published})",
                self.study,
            )
        return True

    def replace_rows(self, suffix: str, rows: pd.DataFrame, condition: str = "") -> None:
        """Put `rows` in a companion table, in place of those that meet `condition`."""
        rows = rows.assign(study=self.study)
        self.writer.create_or_extend(rows, required_columns=list(rows), suffix=suffix)
        self.writer.execute_for_study(self.study, "DELETE", condition, suffix=suffix)
        self.writer.append(rows, suffix)

    def upsert_actuals(self, parts: Iterable[pd.DataFrame]) -> None:
        """Insert the ``actual`` load of each ``series`` and ``time`` in place of the earlier. NaN only deletes that."""
        writer = self.writer
        columns = pd.DataFrame({"series": [""], "time": _NO_ORIGIN, "actual": np.nan, "study": self.study})
        if writer.create_or_extend(columns, required_columns=list(columns), suffix=ACTUALS_SUFFIX):
            _create_indexes(writer, {"_actuals_key": 'series, "time"'}, ACTUALS_SUFFIX)
        for rows in parts:
            if rows.empty:
                continue
            with self._stage(rows.assign(model="", origin=rows.time)[SCORE_KEYS]) as staged:
                condition = f'AND (series, "time") IN (SELECT series, origin FROM {staged})'
                writer.execute_for_study(self.study, "DELETE", condition, suffix=ACTUALS_SUFFIX)
            writer.append(
                rows.dropna(subset="actual").assign(study=self.study)[list(columns)], ACTUALS_SUFFIX
            )

    def upsert_scores(self, scores: pd.DataFrame) -> None:
        """Insert `scores` in place of those of the same series, model and origin, which change as actuals arrive.

        The keys to delete pass through a staging table, so that one statement deletes them all, however many they are.
        """
        writer = self.writer
        rows = scores.assign(study=self.study)
        writer.create_or_extend(rows, required_columns=SCORE_KEYS, suffix="_scores")
        keys = ", ".join(SCORE_KEYS)
        with self._stage(rows[SCORE_KEYS]) as staging_table:
            writer.execute_for_study(
                self.study,
                "DELETE",
                f"AND ({keys}) IN (SELECT {keys} FROM {staging_table})",
                suffix="_scores",
            )
        writer.append(rows, suffix="_scores")

    @contextmanager
    def select_origin(self, forecast: pd.DataFrame, other_series: Collection[str]) -> Iterator[str]:
        """Yield the condition for all rows from the origin of `forecast`, whichever revision or folder they are from.

        Each series starts at the origin on its own clock, so in several time zones one origin has several instants. If
        origins are hours apart, these are also instants of the neighbouring origins. `other_series` must then name all
        the series that may have rows of those, which the condition leaves alone.
        """
        keys = forecast[["series", "origin"]].drop_duplicates()
        condition = origin_condition(keys.origin.unique())
        if not other_series:
            yield condition
            return
        # Each series is listed with its own instant, or with one that no row has.
        unmatched = pd.DataFrame(
            {"series": sorted(set(other_series) - set(keys.series)), "origin": _NO_ORIGIN}
        )
        keys = pd.concat([convert_timezone(keys, "UTC"), unmatched]).assign(model="")
        with self._stage(keys[SCORE_KEYS]) as staged:
            yield (
                f"{condition} AND ((series, origin) IN (SELECT series, origin FROM {staged}) "
                f"OR series NOT IN (SELECT series FROM {staged}))"
            )

    @contextmanager
    def _stage(self, keys: pd.DataFrame) -> Iterator[str]:
        """Hold `keys`, which are series, models and origins, in the staging table, and yield its quoted name."""
        self.writer.create_or_extend(keys, required_columns=SCORE_KEYS, suffix="_incoming")
        self.writer.append(keys, suffix="_incoming")
        staging_table = self.writer.quoted_name("_incoming")
        yield staging_table
        self.writer.connection.execute(f"DELETE FROM {staging_table}")


def _create_indexes(
    writer: TableWriter,
    columns_by_suffix: Mapping[str, str] = _INDEX_COLUMNS_BY_SUFFIX,
    table_suffix: str = "",
) -> None:
    """Index a table, by default that of the forecasts for look-ups by origin and by target time.

    DuckDB is left to the min-max indexes that it keeps by itself.
    """
    connection = writer.connection
    if connection.url.backend == "duckdb":
        return
    table_name = writer.name[-1]  # Without the schema that may come before it.
    for suffix, columns in columns_by_suffix.items():
        index_name = connection.quote_name(table_name + suffix)
        connection.execute(
            f"CREATE INDEX IF NOT EXISTS {index_name} ON {writer.quoted_name(table_suffix)} ({columns})"
        )


def _create_latest_view(writer: TableWriter) -> None:
    """Create the view that has, for each target, the row from the latest origin whose last revision has that target."""
    table = writer.quoted_name()
    view = writer.quoted_name("_latest")

    def is_last_revision(alias: str) -> str:
        # PostgreSQL takes a maximum from the index. With NOT EXISTS it would compare all pairs of an origin's rows.
        return (
            f"{alias}.revision = (SELECT max(revision) FROM {table} AS revised "
            f"WHERE revised.study = {alias}.study AND revised.origin = {alias}.origin)"
        )

    same_target = " AND ".join(
        f'later."{key}" = shown."{key}"' for key in ("study", "series", "model", "time")
    )
    select = (
        f"SELECT * FROM {table} AS shown WHERE {is_last_revision('shown')} AND NOT EXISTS "
        f"(SELECT 1 FROM {table} AS later WHERE {same_target} AND later.origin > shown.origin "
        f"AND {is_last_revision('later')})"
    )
    if writer.connection.url.backend == "sqlite":  # It can't replace a view.
        writer.connection.execute(f"DROP VIEW IF EXISTS {view}")
        writer.connection.execute(f"CREATE VIEW {view} AS {select}")
    else:
        writer.connection.execute(f"CREATE OR REPLACE VIEW {view} AS {select}")
