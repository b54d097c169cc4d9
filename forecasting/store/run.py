"""The results in a run's folder: `run.json`, `forecasts/` and `tables/`."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.errors import InputError
from forecasting.store.blob import check_version
from forecasting.store.folder import Folder
from forecasting.store.spreadsheet import from_csv

FORMAT_VERSION = 1
RECORD = "run.json"
REPORT = "report.html"
NOTES = "tables/notes.txt"


def to_parquet(frames: Iterator[pd.DataFrame]) -> bytes:
    """Frames of the same columns as one Parquet file, with a row group for each."""
    buffer = io.BytesIO()
    first = pa.Table.from_pandas(next(frames), preserve_index=False)
    schema = first.schema.with_metadata(
        {**first.schema.metadata, b"format_version": str(FORMAT_VERSION).encode()}
    )
    with pq.ParquetWriter(
        buffer, schema, compression="zstd", use_dictionary=["series", "model", "origin", "step"]
    ) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(frame, schema, preserve_index=False))
    return buffer.getvalue()


def read_record(folder: Folder) -> dict[str, Any] | None:
    """The folder's `run.json`, or None if it has none that can be read."""
    record = folder.read_json(RECORD)
    if not isinstance(record, dict) or "format_version" not in record:
        return None
    check_version(record, FORMAT_VERSION, f"{folder}/{RECORD}")
    return record


def write_record(folder: Folder, record: Mapping[str, Any]) -> None:
    """Write `run.json`."""
    folder.write(RECORD, json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2).encode())


class _Tables(Mapping[str, pd.DataFrame]):
    """A run's tables, each read when it is first asked for."""

    def __init__(self, names: list[str], read: Callable[[str], bytes]) -> None:
        self._read = read
        self._tables: dict[str, pd.DataFrame | None] = dict.fromkeys(names)

    def __getitem__(self, name: str) -> pd.DataFrame:
        if self._tables[name] is None:
            self._tables[name] = from_csv(self._read(f"tables/{name}.csv"))
        return self._tables[name]

    def __contains__(self, name: object) -> bool:
        return name in self._tables

    def __iter__(self) -> Iterator[str]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __repr__(self) -> str:
        return f"<tables: {', '.join(self)}>"


class Run:
    """A finished backtest, read from its folder.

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
                f"{self.folder} holds no run. Give a backtest's folder: its --out, or runs/STUDY."
            )
        if record["status"] != "complete":
            raise InputError(
                f"the run in {self.folder} is unfinished. Run its backtest again to complete it."
            )
        self.record = record

    @classmethod
    def being_written(cls, folder: Folder, record: dict[str, Any]) -> "Run":
        """The run that `record` will describe, for writing its report before it is marked complete."""
        run = cls.__new__(cls)
        run.folder, run.record = folder, record
        return run

    def __repr__(self) -> str:
        return f"Run({str(self.folder)!r})"

    @cached_property
    def tables(self) -> Mapping[str, pd.DataFrame]:
        """Every table by name, such as ``yearly_mape`` and ``summary``."""
        return _Tables(self.record["tables"], self._read)

    def forecasts(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> pd.DataFrame:
        """The rows of `forecasts/`, of all models and series or of those named."""
        parts = list(self.parts(models, series))
        if not parts:
            raise InputError(f"the run in {self.folder} has no series named {', '.join(series or ())}.")
        return pd.concat(parts, ignore_index=True)

    def parts(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """The same as `forecasts`, one series at a time."""
        filters = None if models is None else [("model", "in", list(models))]
        for about in self.record["series"]:
            if series is None or about["name"] in series:
                yield pq.read_table(pa.BufferReader(self._read(about["file"])), filters=filters).to_pandas()

    def is_intact(self) -> bool:
        """Whether every file is there as it was written."""
        files = self.record["files"]
        return all(checksum(self.folder.read(name) or b"") == files[name] for name in files)

    def _read(self, name: str) -> bytes:
        content = self.folder.read(name)
        if content is None or checksum(content) != self.record["files"][name]:
            raise InputError(
                f"{self.folder}/{name} is missing or changed. Run the backtest again to restore it."
            )
        return content


def checksum(content: bytes) -> str:
    """What `run.json` keeps of each file."""
    return hashlib.sha256(content).hexdigest()[:16]


def check_folder(folder: Folder) -> None:
    """Refuse, before any work, a folder whose `run.json` is another program's or a later release's."""
    content = folder.read(RECORD)
    if read_record(folder) is None and content and b'"format_version"' not in content:
        raise InputError(
            f"{folder}/{RECORD} is not rollcast's, and would be overwritten. Choose another --out."
        )
