"""Reading the results of a backtest from its folder: ``forecasts/``, ``peaks/``, ``tables/`` and ``run.json``.

``run.json`` is the run's *record*. It says whether the run is complete, and holds the checksums of its data files.
These are the keys that are read here:

- ``status``: "complete" once all results are written.
- ``series``: a list with the ``name``, the ``timezone`` and the forecasts' ``file`` of each series, in order.
- ``tables``: the names of the CSV files under ``tables/``.
- ``files``: the checksum of each data file, by its path.

A *study* is the user's settings file, and a forecast's *origin* is the time at which it starts.
"""

import os
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.errors import InputError
from forecasting.store.folder import Folder
from forecasting.store.integrity import RESULTS_FORMAT_VERSION, checksum
from forecasting.store.parquet import convert_timezone, from_parquet
from forecasting.store.records import read_versioned_record, write_versioned_record
from forecasting.store.safe_csv import from_csv

RECORD_FILE = "run.json"
# Other files in a run's folder. The report and the notes on the tables are named here for the code that writes them.
REPORT_FILE = "report.html"
NOTES_FILE = "tables/notes.txt"
PEAKS_FOLDER = "peaks/"


class Run:
    """A finished backtest, read from its folder.

    Opening it raises `InputError` if the folder holds no run, or an unfinished one.

    Attributes
    ----------
    record : dict
        The content of `run.json`.
    """

    def __init__(self, folder: Folder | str | os.PathLike[str]) -> None:
        self.folder = folder if isinstance(folder, Folder) else Folder(folder)
        record = read_record(self.folder)
        if record is None:
            raise InputError(
                f"{self.folder} holds no run of a backtest. Give a backtest's folder: its --out, or runs/STUDY."
            )
        if record["status"] != "complete":
            raise InputError(
                f"the run in {self.folder} is unfinished. Run its backtest again to complete it."
            )
        self.record = record

    @classmethod
    def being_written(cls, folder: Folder, record: dict[str, Any]) -> "Run":
        """Open a run whose `record` is not stored yet, so that its report can be written before it is complete."""
        run = cls.__new__(cls)  # This bypasses `__init__`, which would refuse the unfinished folder.
        run.folder = folder
        run.record = record
        return run

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """The run's tables by name, such as ``yearly_mape`` and ``summary``."""
        return LazyTables({name: partial(self._read_table, name) for name in self.record["tables"]})

    def forecasts(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> pd.DataFrame:
        """Return the rows of `forecasts/`, of all models and series or of those named.

        There is a row for each ``series``, ``model``, ``origin`` and target ``time``, with the ``forecast``, the
        ``actual`` load and any interval bounds. Times are in the series' time zone, or in UTC if the series have
        different zones. Unknown names are ignored, but `InputError` is raised if no series is left.
        """
        frames = list(self.parts(models, series))
        if not frames:
            raise InputError(f"the run in {self.folder} has no series named {', '.join(series or ())}.")
        timezones = {str(frame.time.dt.tz) for frame in frames}
        if len(timezones) > 1:
            frames = [convert_timezone(frame, "UTC") for frame in frames]
        return pd.concat(frames, ignore_index=True)

    def parts(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """Yield the rows that `forecasts` returns one series at a time, each in its own time zone."""
        filters = None if models is None else [("model", "in", list(models))]
        names = self._series_positions if series is None else _as_collection(series)
        positions = {self._series_positions[name] for name in names if name in self._series_positions}
        for position in sorted(positions):
            content = self._read_verified(self.record["series"][position]["file"])
            yield pq.read_table(pa.BufferReader(content), filters=filters).to_pandas()

    def peaks(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> pd.DataFrame:
        """Return each whole day's forecast and actual peak, of all models and series or of those named.

        A peak is the day's highest load. Times are in the series' time zone, or in UTC if the series have different
        zones. Raises `InputError` if the run forecast no peaks.
        """
        series_names = None if series is None else _as_collection(series)
        peak_files = [name for name in self.record["files"] if name.startswith(PEAKS_FOLDER)]
        if not peak_files:
            raise InputError(
                f"the run in {self.folder} has no peaks. Run a study with intervals, origins a day or more apart, "
                "and a horizon of a day or more."
            )
        tables = [from_parquet(self._read_verified(name), series_names) for name in peak_files]
        rows = pa.concat_tables(tables).to_pandas(date_as_object=False)
        if models is not None:
            rows = rows[rows.model.isin(_as_collection(models))]

        # Each file holds a group of series, so the rows are put back in the record's order of series.
        positions = self._series_positions
        rows = rows.iloc[rows.series.map(positions).argsort(kind="stable")].reset_index(drop=True)
        timezones = {self.record["series"][positions[name]]["timezone"] for name in rows.series.unique()}
        return convert_timezone(rows, timezones.pop() if len(timezones) == 1 else "UTC")

    def is_intact(self) -> bool:
        """Return whether every file that the record lists is there as it was written."""
        checksums = self.record["files"]

        def is_unchanged(name: str) -> bool:
            return checksum(self.folder.read(name) or b"") == checksums[name]

        return all(self.folder.map_files(is_unchanged, checksums))

    @cached_property
    def _series_positions(self) -> dict[str, int]:
        """The position of each series in the record's list, by name."""
        return {series["name"]: position for position, series in enumerate(self.record["series"])}

    def _read_table(self, name: str) -> pd.DataFrame:
        return from_csv(self._read_verified(f"tables/{name}.csv"))

    def _read_verified(self, name: str) -> bytes:
        """Return a file's content, or raise `InputError` if it is missing or fails its checksum."""
        content = self.folder.read(name)
        if content is None or checksum(content) != self.record["files"][name]:
            raise InputError(
                f"{self.folder}/{name} is missing or changed. Run the backtest again to restore it."
            )
        return content


class LazyTables(Mapping[str, pd.DataFrame]):
    """Tables by name. Each is read when it is first asked for, by its function in `readers`."""

    def __init__(self, readers: Mapping[str, Callable[[], pd.DataFrame]]) -> None:
        self._readers = readers
        self._tables: dict[str, pd.DataFrame | None] = dict.fromkeys(readers)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if self._tables[name] is None:
            self._tables[name] = self._readers[name]()
        return self._tables[name]

    def __contains__(self, name: object) -> bool:  # `Mapping`'s own version would read the table.
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


def read_record(folder: Folder) -> dict[str, Any] | None:
    """Return the content of the folder's `run.json`, or None if that is missing, damaged or not rollcast's.

    Raises `InputError` if a later release wrote the file.
    """
    return read_versioned_record(folder, RECORD_FILE, RESULTS_FORMAT_VERSION)


def write_record(folder: Folder, record: Mapping[str, Any]) -> None:
    """Write `record` as the folder's `run.json`, with the format version."""
    write_versioned_record(folder, RECORD_FILE, RESULTS_FORMAT_VERSION, record)


def refuse_foreign_record(folder: Folder) -> None:
    """Raise `InputError` if a backtest would overwrite a `run.json` that another program or a later release wrote."""
    content = folder.read(RECORD_FILE)
    # A damaged record that still names its format version is rollcast's own, and may be replaced.
    if read_record(folder) is None and content and b'"format_version"' not in content:
        raise InputError(
            f"{folder}/{RECORD_FILE} is not rollcast's, and would be overwritten. Choose another --out."
        )
    if content is None and folder.read("scenarios.json"):
        raise InputError(
            f"{folder} holds scenarios, whose tables a backtest would overwrite. Choose another --out."
        )


def _as_collection(names: Collection[str]) -> Collection[str]:
    """Wrap a single name in a list, so that it is not taken for a collection of letters."""
    return [names] if isinstance(names, str) else names
