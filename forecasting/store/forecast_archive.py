"""The archive of published forecasts.

Nightly runs add to it, and read it to score earlier forecasts. A forecast is named by its *origin*, the start of its
first interval. It lies in a folder of its own under ``issued/``, and its values never change. Publishing the same
origin again adds a *revision* in another folder. A forecast counts as published once its *manifest*, ``issue.json``, is
there, which is written last. A folder without one is unfinished or has lost that file, and counts as a damaged
forecast.

``issued/`` alone says what is published. ``latest.json`` and ``latest.csv`` are copies of the newest forecast's files
for users to read, and are made again whenever they differ from those. The *wall clock* is the local time of the data,
without a zone.
"""

import dataclasses
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import pandas as pd

from forecasting.store.folder import Folder
from forecasting.store.integrity import RESULTS_FORMAT_VERSION, checksum, checksum_of_file
from forecasting.store.manifest import ForecastManifest, read_manifest, write_manifest
from forecasting.store.parquet import from_parquet, to_parquet
from forecasting.store.records import write_versioned_record
from forecasting.store.safe_csv import from_csv, to_csv

_LATEST_MANIFEST = "latest.json"
_LATEST_CSV = "latest.csv"
_INPUTS_FILE = "inputs.parquet"
_STUDY_FILE = "settings.json"
# The path of a forecast's file under issued/, such as 2014-12/2014-12-01T0000-r2/issue.json.
_FORECAST_FILE_PATH = re.compile(
    r"""
    (?:\d{4}-\d\d/)?                   # The month, which is absent when that month's own folder is listed.
    (?P<origin>\d{4}-\d\d-\d\dT\d{4})  # The date, T, and the hour and minute.
    (?:-r(?P<revision>\d+))?           # A first revision has no suffix.
    /(?:issue\.json|forecast\.csv|forecast\.parquet)
    """,
    re.VERBOSE,
)


class ForecastArchive:
    """Reads the forecasts that are published in `folder`. Origins are wall-clock times without a zone."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def latest(self) -> ForecastManifest | None:
        """Return the manifest of the latest origin's last revision, or None if nothing is published.

        A forecast whose manifest is damaged is passed over.
        """
        return next(self.iter_manifests_backwards(), None)

    def newest_origin(self) -> pd.Timestamp | None:
        """Return the latest origin that is published, even if its files are damaged, or None if there is none."""
        return next((origin for origin, _ in self._iter_revisions_backwards()), None)

    def iter_manifests_backwards(self, until: pd.Timestamp | None = None) -> Iterator[ForecastManifest]:
        """Yield the readable manifests of the origins up to `until`, inclusive, from the newest revision backwards."""
        for origin, revision in self._iter_revisions_backwards(until):
            manifest = self.find(origin, revision)
            if manifest:
                yield manifest

    def list_last_revisions(self, first: pd.Timestamp, last: pd.Timestamp) -> dict[pd.Timestamp, int]:
        """Return the number of the last revision of each published origin from `first` to `last`, inclusive.

        The origins come oldest first.
        """
        last_revisions = {}
        for month in pd.period_range(first, last, freq="M"):
            for origin, revision in self._list_revisions_in(f"issued/{month}"):
                if first <= origin <= last:
                    last_revisions[origin] = revision  # Revisions are sorted, so the highest is kept.
        return last_revisions

    def list_revisions(self) -> list[tuple[pd.Timestamp, int]]:
        """Return the origin and the revision number of every published forecast, oldest first."""
        return self._list_revisions_in("issued")

    def find(self, origin: pd.Timestamp, revision: int | None = None) -> ForecastManifest | None:
        """Return the manifest of a revision of `origin`, by default the last, or None if it is missing or damaged."""
        if not revision:
            revision = self.last_revision(origin)
        if not revision:
            return None
        return read_manifest(self.folder, f"{revision_path(origin, revision)}/issue.json")

    def forecast(
        self, manifest: ForecastManifest, series: Collection[str] | None = None
    ) -> pd.DataFrame | None:
        """Return a forecast's rows, of all series or of those named, or None if its file is missing or changed."""
        content = self._read_verified(manifest, "forecast.parquet")
        return None if content is None else from_parquet(content, series).to_pandas()

    def read_last_forecast(
        self, until: pd.Timestamp, since: pd.Timestamp | None = None
    ) -> tuple[ForecastManifest, pd.DataFrame] | None:
        """Return the manifest and the rows of the newest readable forecast from `since` to `until`, if there is one."""
        for manifest in self.iter_manifests_backwards(until):
            if since is not None and manifest.wall_origin < since:
                break
            rows = self.forecast(manifest)
            if rows is not None:
                return manifest, rows
        return None

    def peaks(self, manifest: ForecastManifest) -> pd.DataFrame | None:
        """Return a forecast's ``peaks.csv``, the highest load expected on each day, or None if it has no intact one.

        Its times are text, on the market's wall clock.
        """
        if "peaks.csv" not in manifest.files:
            return None
        content = self._read_verified(manifest, "peaks.csv")
        return None if content is None else from_csv(content)

    def inputs(self, manifest: ForecastManifest, series: Collection[str]) -> pd.DataFrame | None:
        """Return the weather and other inputs that a forecast had for these `series`, or None if it has no intact file.

        There is a row for each ``series``, ``input`` and ``time``, with the ``value``.
        """
        content = self._read_verified(manifest, _INPUTS_FILE) if _INPUTS_FILE in manifest.files else None
        return None if content is None else from_parquet(content, series).to_pandas()

    def read_study(self) -> dict[str, Any]:
        """Return the settings of the study that last published here, or none if they are not on record."""
        record = self.folder.read_json(_STUDY_FILE)
        return record.get("study", {}) if isinstance(record, dict) else {}

    def is_intact(self, manifest: ForecastManifest) -> bool:
        """Return whether every file of a forecast is there as it was written."""
        return all(
            checksum_of_file(self.folder, f"{manifest.path}/{name}") == written
            for name, written in manifest.files.items()
        )

    def list_stale_copies(self, manifest: ForecastManifest) -> list[str]:
        """Return those of ``latest.csv`` and ``latest.json`` that are no true copies of the forecast of `manifest`."""
        stale_names = []
        if checksum_of_file(self.folder, _LATEST_CSV) != manifest.files["forecast.csv"]:
            stale_names.append(_LATEST_CSV)
        if self._read_latest_copy() != manifest:
            stale_names.append(_LATEST_MANIFEST)
        return stale_names

    def last_revision(self, origin: pd.Timestamp) -> int:
        """Return the number of the last revision of `origin`, or 0 if it has none."""
        return self.list_last_revisions(origin, origin).get(origin, 0)

    def next_revision(self, origin: pd.Timestamp) -> int:
        """Return the number for a new revision of `origin`. It takes the place of a last one that has no manifest."""
        last_revision = self.last_revision(origin)
        if last_revision and not self.has_manifest_file(origin, last_revision):
            return last_revision
        return last_revision + 1

    def has_manifest_file(self, origin: pd.Timestamp, revision: int) -> bool:
        """Return whether a revision of `origin` has the file ``issue.json``, be it sound or damaged."""
        return self.folder.read_change_token(f"{revision_path(origin, revision)}/issue.json") is not None

    def _read_latest_copy(self) -> ForecastManifest | None:
        return read_manifest(self.folder, _LATEST_MANIFEST)

    def _iter_revisions_backwards(
        self, until: pd.Timestamp | None = None
    ) -> Iterator[tuple[pd.Timestamp, int]]:
        """Yield the origin and the revision number of the forecasts up to `until`, newest first.

        One month is listed at a time, so that finding the newest costs the same however old the archive is.
        """
        for month in reversed(self.folder.list_folders("issued")):
            if until is not None and month > f"{until:%Y-%m}":
                continue
            for origin, revision in reversed(self._list_revisions_in(f"issued/{month}")):
                if until is None or origin <= until:
                    yield origin, revision

    def _list_revisions_in(self, subfolder: str) -> list[tuple[pd.Timestamp, int]]:
        """Return the origin and the revision number of each forecast under `subfolder`, sorted. No file is read."""
        revisions = set()
        for name in self.folder.list_files(subfolder):
            match = _FORECAST_FILE_PATH.fullmatch(name)
            if match:
                revisions.add((pd.Timestamp(match["origin"]), int(match["revision"] or 1)))
        return sorted(revisions)

    def _read_verified(self, manifest: ForecastManifest, name: str) -> bytes | None:
        """Return the content of one of a forecast's files, or None if it is missing or fails its checksum."""
        content = self.folder.read(f"{manifest.path}/{name}")
        if content is None or checksum(content) != manifest.files.get(name):
            return None
        return content


class LockedForecastArchive(ForecastArchive):
    """The archive as seen by the run that holds its lock, which alone may change it.

    Construction raises `InputError` if another program or a later release wrote ``latest.json``.
    """

    def __init__(self, folder: Folder) -> None:
        super().__init__(folder)
        # No other run can publish, so these two need not be read for each use.
        self._latest_copy = super()._read_latest_copy()
        self._latest = super().latest()

    def latest(self) -> ForecastManifest | None:
        return self._latest

    def repair(self) -> None:
        """Write the newest ``issue.json``, ``latest.json`` and ``latest.csv`` again where they are lost or damaged.

        ``issue.json`` is restored from ``latest.json``, if the forecast's other files are intact. That forecast would
        otherwise not count as published, and ``latest.csv`` would go back to an earlier one.
        """
        copy = self._latest_copy
        if copy and self.find(copy.wall_origin, copy.revision) is None and self.is_intact(copy):
            self._write_manifest(copy)
        self.update_copies()

    def add(
        self,
        manifest: ForecastManifest,
        forecast: pd.DataFrame,
        peaks: pd.DataFrame | None = None,
        inputs: pd.DataFrame | None = None,
    ) -> None:
        """Write `forecast`, its `peaks` and its `inputs` under the manifest's ``path``, and then `manifest`.

        ``latest.csv`` and ``latest.json`` do not change until `update_copies` is called.
        """
        contents = {"forecast.parquet": to_parquet([forecast]), "forecast.csv": to_csv(forecast)}
        if peaks is not None:
            contents["peaks.csv"] = to_csv(peaks)
        if inputs is not None:
            contents[_INPUTS_FILE] = to_parquet([inputs])
        for name, content in contents.items():
            self.folder.write(f"{manifest.path}/{name}", content)

        checksums = {name: checksum(content) for name, content in contents.items()}
        self._write_manifest(dataclasses.replace(manifest, files=checksums))

    def write_study(self, settings: Mapping[str, Any]) -> None:
        """Record the `settings` of the study, for comparisons with other runs. Unchanged ones are not written again."""
        if self.read_study() != settings:
            write_versioned_record(self.folder, _STUDY_FILE, RESULTS_FORMAT_VERSION, {"study": settings})

    def confirm(self, published: ForecastManifest, final: ForecastManifest) -> None:
        """Make a provisional forecast final, once a run with all its data has given the same values.

        The `published` forecast keeps its files, its revision and its time of publication. The rest of its manifest,
        such as its notes, becomes that of the `final` run.
        """
        confirmed = dataclasses.replace(
            final,
            issued_at=published.issued_at,
            revision=published.revision,
            path=published.path,
            files=published.files,
        )
        self._write_manifest(confirmed)

    def update_copies(self) -> None:
        """Make ``latest.csv`` and ``latest.json`` copies of the newest forecast's files.

        A file that is already right is not written again, so a repeated run changes nothing. While the newest
        forecast is damaged, both stay as they are, rather than go back to an earlier one.
        """
        newest_origin = self.newest_origin()
        manifest = None if newest_origin is None else self.find(newest_origin)
        if manifest is None:
            return
        stale_names = self.list_stale_copies(manifest)
        if _LATEST_CSV in stale_names:
            content = self._read_verified(manifest, "forecast.csv")
            if content is None:
                return
            self.folder.write(_LATEST_CSV, content)
        if _LATEST_MANIFEST in stale_names:
            write_manifest(self.folder, _LATEST_MANIFEST, manifest)
            self._latest_copy = manifest

    def _read_latest_copy(self) -> ForecastManifest | None:
        return self._latest_copy

    def _write_manifest(self, manifest: ForecastManifest) -> None:
        write_manifest(self.folder, f"{manifest.path}/issue.json", manifest)
        self._latest = super().latest()


def revision_path(origin: pd.Timestamp, revision: int) -> str:
    """Return the folder of a published forecast, such as ``issued/2014-12/2014-12-01T0000-r2``."""
    suffix = f"-r{revision}" if revision > 1 else ""
    return f"issued/{origin:%Y-%m/%Y-%m-%dT%H%M}{suffix}"
