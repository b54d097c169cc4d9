"""The folder of a run of scenarios: ``quantiles/``, ``paths/``, ``tables/``, a workbook, a page and the record.

The *record*, ``scenarios.json``, is written last. These are the keys that are read here:

- ``status``: "complete" once all results are written.
- ``series``: a list with the ``name`` and the ``timezone`` of each series, in order.
- ``tables``: the names of the CSV files under ``tables/``. The quantiles are not among them, since they are read from
  their Parquet files.
- ``files``: for each data file, its ``checksum``, and the ``series`` that it holds if it is a Parquet file.
"""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, Self, TypedDict

import pandas as pd

from forecasting.errors import InputError, suggest
from forecasting.store.folder import Folder
from forecasting.store.integrity import checksum
from forecasting.store.parquet import convert_timezone, from_parquet
from forecasting.store.records import read_versioned_record, write_versioned_record
from forecasting.store.run import RECORD_FILE as BACKTEST_RECORD_FILE
from forecasting.store.run import LazyTables
from forecasting.store.safe_csv import from_csv

FORMAT_VERSION = 1
RECORD_FILE = "scenarios.json"
WORKBOOK_FILE = "scenarios.xlsx"
PAGE_FILE = "report.html"
_SUBFOLDERS = ("quantiles", "paths", "tables")


class StoredFile(TypedDict):
    """A data file's entry in the record."""

    checksum: str
    series: list[str]


class Scenarios:
    """The results of a finished run of scenarios in `folder`, which may be local or on S3.

    Attributes
    ----------
    record : dict
        The content of `scenarios.json`, with the ``assumptions`` and the ``warnings`` in words.
    """

    def __init__(self, folder: Folder | str | os.PathLike[str]) -> None:
        self.folder = folder if isinstance(folder, Folder) else Folder(folder)
        record = read_record(self.folder)
        if record is None or record.get("status") != "complete":
            raise InputError(
                f"{self.folder} holds no finished scenarios. Run `rollcast scenarios`, and give its --out, or "
                "runs/STUDY/scenarios."
            )
        self.record = record

    @classmethod
    def being_written(cls, folder: Folder, record: dict[str, Any]) -> Self:
        """Open results whose `record` is not stored yet, so that their page can be written first."""
        scenarios = cls.__new__(cls)
        scenarios.folder = folder
        scenarios.record = record
        return scenarios

    def __repr__(self) -> str:
        return f"Scenarios({str(self.folder)!r})"

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The tables by name, such as ``quantiles``, ``monthly``, ``yearly`` and ``normalised``."""
        readers = {name: partial(self._read_csv, name) for name in self.record["tables"]}
        return LazyTables({"quantiles": self.quantiles, **readers})

    def quantiles(self, series: str | Collection[str] | None = None) -> pd.DataFrame:
        """Return a row for each ``series`` and ``time``, with the ``forecast`` and its quantiles.

        Times are in the series' time zone, or in UTC if the series have different zones.
        """
        return self._read_intervals("quantiles/", series)

    def paths(self, series: str | Collection[str] | None = None) -> pd.DataFrame:
        """Return a row for each ``series`` and ``time``, with a column for each path, such as ``path_1``.

        The paths of one number have the same weather in all series. Raises `InputError` if none were kept.
        """
        if not any(name.startswith("paths/") for name in self.record["files"]):
            raise InputError(f"{self.folder} holds no paths. Run the scenarios again with --keep-paths.")
        return self._read_intervals("paths/", series)

    def _read_intervals(self, prefix: str, series: str | Collection[str] | None) -> pd.DataFrame:
        """Return the rows of the named `series`, or of all, from the Parquet files whose names start with `prefix`."""
        timezone_by_name = {entry["name"]: entry["timezone"] for entry in self.record["series"]}
        names = {series} if isinstance(series, str) else set(series or timezone_by_name)
        for name in names - timezone_by_name.keys():
            raise InputError(f"{self.folder} has no series {name!r}. {suggest(name, timezone_by_name)}")
        parts = [
            from_parquet(self._read_verified(file_name), names).to_pandas()
            for file_name, file in self.record["files"].items()
            if file_name.startswith(prefix) and not names.isdisjoint(file["series"])
        ]
        timezones = {timezone_by_name[name] for name in names}
        return convert_timezone(
            pd.concat(parts, ignore_index=True), timezones.pop() if len(timezones) == 1 else "UTC"
        )

    def _read_csv(self, name: str) -> pd.DataFrame:
        return from_csv(self._read_verified(f"tables/{name}.csv"))

    def _read_verified(self, name: str) -> bytes:
        content = self.folder.read(name)
        if content is None or checksum(content) != self.record["files"][name]["checksum"]:
            raise InputError(
                f"{self.folder}/{name} is missing or changed. Run the scenarios again to restore it."
            )
        return content


def read_record(folder: Folder) -> dict[str, Any] | None:
    """Return the folder's record, or None if it has none. Raise `InputError` if a later release wrote it."""
    return read_versioned_record(folder, RECORD_FILE, FORMAT_VERSION)


def write_record(folder: Folder, record: Mapping[str, Any]) -> None:
    """Write `record` with the format version."""
    write_versioned_record(folder, RECORD_FILE, FORMAT_VERSION, record)


def write_file(folder: Folder, name: str, content: bytes, series: Sequence[str] = ()) -> StoredFile:
    """Write a data file, and return its entry for the record."""
    folder.write(name, content)
    return {"checksum": checksum(content), "series": list(series)}


def refuse_other_results(folder: Folder) -> None:
    """Raise `InputError` if scenarios would overwrite anything in `folder` but earlier scenarios."""
    if read_record(folder) is not None and not folder.read(BACKTEST_RECORD_FILE):
        return
    has_files = any(
        folder.read(name) for name in (BACKTEST_RECORD_FILE, RECORD_FILE, WORKBOOK_FILE, PAGE_FILE)
    )
    if has_files or any(folder.list_files(subfolder) for subfolder in _SUBFOLDERS):
        raise InputError(
            f"{folder} holds other results, which the scenarios would overwrite. Choose another --out."
        )


def clear_folder(folder: Folder) -> None:
    """Mark the folder as unfinished, and delete the results of any earlier run."""
    write_record(folder, {"status": "writing"})
    for subfolder in _SUBFOLDERS:
        folder.remove_tree(subfolder)
    folder.remove(WORKBOOK_FILE)
    folder.remove(PAGE_FILE)
