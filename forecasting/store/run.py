"""The results in a run's folder: `run.json`, `forecasts/`, `peaks/` and `tables/`."""

import hashlib
import io
import json
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from functools import cached_property
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.errors import InputError
from forecasting.store.blob import check_version
from forecasting.store.folder import Folder
from forecasting.store.spreadsheet import from_csv

FORMAT_VERSION = 2
RECORD = "run.json"
REPORT = "report.html"
PEAKS = "peaks/"
NOTES = "tables/notes.txt"


def to_parquet(parts: Iterable[pd.DataFrame | pa.Table], about: Any = None) -> bytes:
    """Tables of the same columns as one Parquet file, with a row group for each, and plain values `about` them."""
    buffer = io.BytesIO()
    tables = (p if isinstance(p, pa.Table) else pa.Table.from_pandas(p, preserve_index=False) for p in parts)
    first = next(tables)
    schema = first.schema.with_metadata({"format_version": str(FORMAT_VERSION), "about": json.dumps(about)})
    with pq.ParquetWriter(
        buffer, schema, compression="zstd", use_dictionary=["series", "model", "origin", "step", "issue"]
    ) as writer:
        for table in chain([first], tables):
            writer.write_table(table)
    return buffer.getvalue()


def read_parquet(
    folder: Folder, name: str, series: Collection[str] | None = None
) -> tuple[pd.DataFrame, Any] | None:
    """What `to_parquet` was given, of all series or of some; None if the file is missing or damaged."""
    try:
        table = read_rows(folder.read(name) or b"", series)
    except (pa.ArrowException, OSError):
        return None
    said = table.schema.metadata or {}
    check_version({"format_version": int(said.get(b"format_version", 0))}, FORMAT_VERSION, f"{folder}/{name}")
    return table.to_pandas(), json.loads(said.get(b"about", "null"))


def read_rows(content: bytes, series: Collection[str] | None = None) -> pa.Table:
    """A Parquet file's rows of all series or of some."""
    filters = None if series is None else [("series", "in", list(series))]
    return pq.read_table(pa.BufferReader(content), filters=filters, use_threads=False)


def in_zone(rows: pd.DataFrame, zone: str) -> pd.DataFrame:
    """`rows` with their origins and targets on the clock of `zone`."""
    return rows.assign(
        **{name: rows[name].dt.tz_convert(zone) for name in ("origin", "time", "actual_time") if name in rows}
    )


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
        """The rows of `forecasts/`, of all models and series or of those named. Several zones give UTC."""
        parts = list(self.parts(models, series))
        if not parts:
            raise InputError(f"the run in {self.folder} has no series named {', '.join(series or ())}.")
        if len({str(part.time.dt.tz) for part in parts}) > 1:
            parts = [in_zone(part, "UTC") for part in parts]
        return pd.concat(parts, ignore_index=True)

    def parts(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> Iterator[pd.DataFrame]:
        """The same as `forecasts`, one series at a time."""
        filters = None if models is None else [("model", "in", list(models))]
        places, series = self._places, [series] if isinstance(series, str) else series
        for at in (
            range(len(places)) if series is None else sorted({places[n] for n in series if n in places})
        ):
            content = self._read(self.record["series"][at]["file"])
            yield pq.read_table(pa.BufferReader(content), filters=filters).to_pandas()

    def peaks(
        self, models: Collection[str] | None = None, series: Collection[str] | None = None
    ) -> pd.DataFrame:
        """The rows of `peaks/`: each whole day's peak as forecast and as it came. Several zones give UTC."""
        names = [series] if isinstance(series, str) else series
        parts = [
            read_rows(self._read(name), names) for name in self.record["files"] if name.startswith(PEAKS)
        ]
        if not parts:
            raise InputError(
                f"the run in {self.folder} has no peaks. Run a study with intervals, origins a day or more apart, "
                "and a horizon of a day or more."
            )
        rows = pa.concat_tables(parts).to_pandas(date_as_object=False)
        rows = (
            rows if models is None else rows[rows.model.isin([models] if isinstance(models, str) else models)]
        )
        rows = rows.iloc[rows.series.map(self._places).argsort(kind="stable")].reset_index(drop=True)
        zones = {self.record["series"][self._places[name]]["timezone"] for name in rows.series.unique()}
        return in_zone(rows, zones.pop() if len(zones) == 1 else "UTC")

    @cached_property
    def _places(self) -> dict[str, int]:
        return {about["name"]: place for place, about in enumerate(self.record["series"])}

    def is_intact(self) -> bool:
        """Whether every file is there as it was written."""
        files = self.record["files"]
        return all(
            self.folder.each(lambda name: checksum(self.folder.read(name) or b"") == files[name], files)
        )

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
