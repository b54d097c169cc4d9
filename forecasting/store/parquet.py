"""Reading and writing the Parquet files that hold forecasts, daily peaks and scores.

Their rows have a ``series``, a ``model`` and an ``origin``, which is the start of the forecast. Forecasts also have the
target ``time`` and its ``step`` in the horizon, peaks have the ``actual_time`` of the real peak, and copies of
published forecasts have ``issue``, the path of the original.
"""

import io
import json
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.store.folder import Folder
from forecasting.store.integrity import RESULTS_FORMAT_VERSION, check_version

# These columns have few distinct values, so Parquet's dictionary encoding suits them. A file need not have them all.
_DICTIONARY_COLUMNS = ["series", "model", "origin", "step", "issue"]
_TIME_COLUMNS = ("origin", "time", "actual_time", "minimum_time")


class ParquetContent(NamedTuple):
    """The rows of a Parquet file, and the metadata that `to_parquet` stored with them."""

    rows: pd.DataFrame
    metadata: Any


def to_parquet(parts: Iterable[pd.DataFrame | pa.Table], metadata: Any = None) -> bytes:
    """Encode one or more tables with the same columns as one Parquet file, with a row group for each.

    `metadata` may be any JSON value. It is stored in the file's schema under ``about``, beside the format version.
    """
    tables = map(_to_arrow, parts)
    first_table = next(tables)
    schema = first_table.schema.with_metadata(
        {"format_version": str(RESULTS_FORMAT_VERSION), "about": json.dumps(metadata)}
    )
    buffer = io.BytesIO()
    with pq.ParquetWriter(buffer, schema, compression="zstd", use_dictionary=_DICTIONARY_COLUMNS) as writer:
        writer.write_table(first_table)
        for table in tables:
            writer.write_table(table)
    return buffer.getvalue()


def from_parquet(
    content: bytes, series: Collection[str] | None = None, columns: Collection[str] | None = None
) -> pa.Table:
    """Decode the rows of a Parquet file, of all series or of those named. The format version is not checked.

    If `columns` are given, the result has those of them that the file has.
    """
    if columns is not None:
        columns = [name for name in pq.read_schema(pa.BufferReader(content)).names if name in columns]
    filters = None if series is None else [("series", "in", list(series))]
    return pq.read_table(pa.BufferReader(content), columns=columns, filters=filters, use_threads=False)


def read_parquet(
    folder: Folder, name: str, series: Collection[str] | None = None, columns: Collection[str] | None = None
) -> ParquetContent | None:
    """Read the file `name`, with the rows of all series or of those named. Return None if it is missing or damaged.

    Raises `InputError` if a later release wrote the file.
    """
    try:
        # A missing file is read as no bytes, which fails to decode as a damaged file does.
        table = from_parquet(folder.read(name) or b"", series, columns)
    except (pa.ArrowException, OSError):
        return None
    schema_metadata = table.schema.metadata or {}
    format_version = int(schema_metadata.get(b"format_version", 0))
    check_version({"format_version": format_version}, RESULTS_FORMAT_VERSION, f"{folder}/{name}")
    return ParquetContent(table.to_pandas(), json.loads(schema_metadata.get(b"about", "null")))


def convert_timezone(rows: pd.DataFrame, timezone: str) -> pd.DataFrame:
    """Return `rows` with whichever of the time columns they have converted to `timezone`. The times need a zone."""
    return rows.assign(**{name: rows[name].dt.tz_convert(timezone) for name in _TIME_COLUMNS if name in rows})


def _to_arrow(table: pd.DataFrame | pa.Table) -> pa.Table:
    return table if isinstance(table, pa.Table) else pa.Table.from_pandas(table, preserve_index=False)
