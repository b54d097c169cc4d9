"""Spill files: the temporary files in which big data passes from one worker to another.

They hold *fragments* (one column of one series in one table) and finished series. Each is encoded as an *entry*, which
is a pair of a JSON header and a dict of arrays. A file is a sequence of separately compressed entries, so that a task
can read just its own. Spill files last no longer than their run, so their layout is not a stored format and may change
freely.

The encoders copy the fields of `Fragment` and `LoadSeries` without interpreting them, so a field that is added there
must be added here too. An *input* is a covariate such as temperature, and its *vintages* are the versions of its values
that were issued at different times. *Repairs* are the changes that reading made to the data, and the *inferred format*
is what reading concluded about the files. A fragment's *row keys* give the time of issue and the weather station of
each row of an input. A `Folder` is local or remote, and each read of a remote one is a request.
"""

import uuid
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.errors import TransientError
from forecasting.reading.columns.fragments import Fragment, TableInfo
from forecasting.reading.columns.row_keys import RowKeys
from forecasting.reading.timestamps.arrays import TIMESTAMP_ARRAY_FIELDS, Timestamps
from forecasting.series import zones
from forecasting.series.calendar import Holidays
from forecasting.series.load_series import InferredFormat, InputSeries, LoadSeries, Repair
from forecasting.series.network_role import Composition
from forecasting.series.units import Unit
from forecasting.series.vintages import Vintages
from forecasting.store.blob import StoredEntry, decode_entry, encode_entry
from forecasting.store.folder import Folder

_VINTAGE_FIELDS = ("times", "issued", "values")
_SUM_LOADS = ("actual", "with_events", "effects")
"""The attributes of a `Composition` that are series on the load's own index. The last two may be None."""


class ByteRange(NamedTuple):
    """The location of one entry: the bytes from `start` up to, but not including, `stop` of a spill file.

    `uncompressed_size` is kept because Arrow's decompression must be told it.
    """

    file: str
    start: int
    stop: int
    uncompressed_size: int


def write_entries(folder: Folder, entries: Iterable[StoredEntry]) -> list[ByteRange]:
    """Write `entries` end to end into a new file in `folder`, and return the byte range of each."""
    file = uuid.uuid4().hex
    byte_ranges = []
    compressed_entries = []
    start = 0
    for header, arrays in entries:
        entry_bytes = encode_entry(header, {name: _delta_encode(values) for name, values in arrays.items()})
        compressed = pa.compress(entry_bytes, asbytes=True)
        compressed_entries.append(compressed)
        byte_ranges.append(ByteRange(file, start, start + len(compressed), len(entry_bytes)))
        start += len(compressed)
    if byte_ranges:
        folder.write(file, b"".join(compressed_entries))
    return byte_ranges


def read_entries(folder: Folder, byte_ranges: Sequence[ByteRange]) -> list[StoredEntry]:
    """Return the entries at `byte_ranges`, in that order.

    Each file takes one request, which also fetches any bytes that lie between the wanted entries. Raises
    `TransientError` if a file is gone or too short, since another run would write it anew.
    """
    ranges_by_file: dict[str, list[ByteRange]] = {}
    for byte_range in byte_ranges:
        ranges_by_file.setdefault(byte_range.file, []).append(byte_range)

    entries: dict[ByteRange, StoredEntry] = {}
    # `map_files` calls the function for each file, and on a remote system for several at a time.
    for file_entries in folder.map_files(
        lambda file: _read_file(folder, ranges_by_file[file]), ranges_by_file
    ):
        entries.update(file_entries)
    return [entries[byte_range] for byte_range in byte_ranges]


def _read_file(folder: Folder, byte_ranges: Sequence[ByteRange]) -> dict[ByteRange, StoredEntry]:
    """Read the entries at `byte_ranges`, which all lie in one file, with a single request."""
    file = byte_ranges[0].file
    start = min(byte_range.start for byte_range in byte_ranges)
    stop = max(byte_range.stop for byte_range in byte_ranges)
    content = memoryview(folder.read(file, start, stop) or b"")
    if len(content) != stop - start:
        raise TransientError(f"{folder}/{file} was deleted while the run needed it. Run the command again.")

    entries = {}
    for byte_range in byte_ranges:
        compressed = content[byte_range.start - start : byte_range.stop - start]
        header, arrays = decode_entry(pa.decompress(compressed, byte_range.uncompressed_size, asbytes=True))
        entries[byte_range] = header, {name: _delta_decode(values) for name, values in arrays.items()}
    return entries


def _delta_encode(values: np.ndarray) -> np.ndarray:
    """Replace an int64 array by its first value and its differences. Other arrays are returned as they are.

    Timestamps and line numbers mostly count up evenly, so their differences compress to almost nothing.
    """
    if values.dtype != np.int64:
        return values
    return np.concatenate([values[:1], values[1:] - values[:-1]])


def _delta_decode(values: np.ndarray) -> np.ndarray:
    """Undo `_delta_encode`."""
    return values.cumsum() if values.dtype == np.int64 else values


def encode_fragment(fragment: Fragment) -> StoredEntry:
    """Encode a fragment without the description of its table, which many fragments share and the caller keeps."""
    timestamps = fragment.timestamps
    header: dict[str, Any] = {
        "column": fragment.column,
        # These are the fields of `Timestamps` that follow its arrays, in the order of its constructor.
        "timestamp_format": [timestamps.interval_label, timestamps.zone, timestamps.date_order],
        "repairs": [vars(repair) for repair in fragment.repairs],
    }
    arrays = {name: getattr(timestamps, name) for name in TIMESTAMP_ARRAY_FIELDS}
    arrays["lines"] = fragment.lines  # Each row's line number in its file, for messages.
    arrays["values"] = fragment.values

    for field, keys in (("row_keys", fragment.row_keys), ("versions", fragment.versions)):
        if keys:
            header[field] = {"names": keys.station_names, "is_by_day": keys.is_issued_by_day}
            arrays |= {f"{field} {name}": getattr(keys, name) for name in ("issued", "offset", "stations")}
    return header, arrays


def decode_fragment(entry: StoredEntry, table_info: TableInfo) -> Fragment:
    """Rebuild the fragment that `encode_fragment` was given."""
    header, arrays = entry
    timestamp_arrays = [arrays[name] for name in TIMESTAMP_ARRAY_FIELDS]
    timestamps = Timestamps(*timestamp_arrays, *header["timestamp_format"])  # type: ignore[arg-type]

    def decode_keys(field: str) -> RowKeys | None:
        if field not in header:
            return None
        return RowKeys(
            issued=arrays[f"{field} issued"],
            offset=arrays[f"{field} offset"],
            stations=arrays[f"{field} stations"],
            station_names=tuple(header[field]["names"]),
            is_issued_by_day=header[field]["is_by_day"],
        )

    return Fragment(
        table_info=table_info,
        column=header["column"],
        lines=arrays["lines"],
        timestamps=timestamps,
        values=arrays["values"],
        repairs=[Repair(**repair) for repair in header["repairs"]],
        row_keys=decode_keys("row_keys"),
        versions=decode_keys("versions"),
    )


def encode_series(series: LoadSeries) -> StoredEntry:
    """Encode a cleaned series with its inputs.

    An input's own step and notes are left out, as they only serve the reading that is over by now. So is the series'
    role in a network, which its partition holds.
    """
    header: dict[str, Any] = {
        "name": series.name,
        "step_minutes": series.step_minutes,
        "timezone": series.timezone,
        "inputs": {},
        "holidays": vars(series.holidays),
        "repairs": [vars(repair) for repair in series.repairs],
        "inferred_format": asdict(series.inferred_format),
        "fetch_failures": series.fetch_problems,
        "unit": series.unit,
        "offset_minutes": series.offset_minutes,
    }
    arrays = _encode_values(series.values, "load") | _encode_vintages(series.versions, "load")
    if series.composition:
        header["first_day"] = series.composition.first_day
        for name in _SUM_LOADS:
            load = getattr(series.composition, name)
            if load is not None:
                arrays[name] = load.to_numpy()
        arrays["offsets"] = series.composition.offsets

    for position, (name, input_series) in enumerate(series.inputs.items()):
        header["inputs"][name] = {
            "availability": input_series.availability,  # When its values become known.
            "measured": input_series.measured,  # For a forecast, the input that holds the measurements.
            "weights": input_series.weights,  # Of the weather stations that it was merged from.
            "unweighted_mean_of": input_series.unweighted_mean_of,  # The input whose stations it averages.
            "fetch_times": input_series.fetch_times,  # Of the vintages that nightly runs fetched.
        }
        prefix = f"input {position}"
        arrays |= _encode_values(input_series.values, prefix)
        arrays |= _encode_vintages(input_series.vintages, prefix)
    return header, arrays


def decode_series(entry: StoredEntry) -> LoadSeries:
    """Rebuild the series that `encode_series` was given."""
    header, arrays = entry
    timezone = header["timezone"]

    inputs = {}
    for position, (name, fields) in enumerate(header["inputs"].items()):
        prefix = f"input {position}"
        inputs[name] = InputSeries(
            values=_decode_values(arrays, prefix, name, timezone),
            availability=fields["availability"],
            vintages=_decode_vintages(arrays, prefix),
            measured=fields["measured"],
            weights=fields["weights"],
            unweighted_mean_of=fields["unweighted_mean_of"],
            fetch_times=tuple(fields["fetch_times"]),
        )

    values = _decode_values(arrays, "load", header["name"], timezone)
    composition = None
    if "actual" in arrays:
        loads = {
            name: pd.Series(arrays[name], values.index, name=header["name"])
            for name in _SUM_LOADS
            if name in arrays
        }
        composition = Composition(first_day=header["first_day"], offsets=arrays["offsets"], **loads)
    return LoadSeries(
        name=header["name"],
        values=values,
        step_minutes=header["step_minutes"],
        timezone=timezone,
        inputs=inputs,
        holidays=Holidays(**_restore_tuples(header["holidays"])),
        repairs=tuple(Repair(**repair) for repair in header["repairs"]),
        inferred_format=InferredFormat(**_restore_tuples(header["inferred_format"])),
        fetch_problems=tuple(header["fetch_failures"]),
        composition=composition,
        unit=Unit(*header["unit"]),
        versions=_decode_vintages(arrays, "load"),
        offset_minutes=header["offset_minutes"],
    )


def _encode_vintages(vintages: Vintages | None, prefix: str) -> dict[str, np.ndarray]:
    return (
        {f"{prefix} vintage {name}": getattr(vintages, name) for name in _VINTAGE_FIELDS} if vintages else {}
    )


def _decode_vintages(arrays: dict[str, np.ndarray], prefix: str) -> Vintages | None:
    if f"{prefix} vintage times" not in arrays:
        return None
    times, issued, values = (arrays[f"{prefix} vintage {name}"] for name in _VINTAGE_FIELDS)
    return Vintages(times, issued, values)


def _encode_values(values: pd.Series, prefix: str) -> dict[str, np.ndarray]:
    """Return the timestamps, in seconds since 1970, and the values as arrays whose names begin with `prefix`."""
    return {f"{prefix} times": zones.to_seconds(values.index), f"{prefix} values": values.to_numpy()}


def _decode_values(arrays: dict[str, np.ndarray], prefix: str, name: str, timezone: str) -> pd.Series:
    """Undo `_encode_values`, and return the values under `name`, with their index in `timezone`."""
    index = zones.to_index(arrays[f"{prefix} times"], timezone)
    return pd.Series(arrays[f"{prefix} values"], index, name=name, copy=False)


def _restore_tuples(fields: dict[str, Any]) -> dict[str, Any]:
    """Turn the lists that JSON made of a dataclass's tuples back into tuples."""
    return {name: tuple(value) if isinstance(value, list) else value for name, value in fields.items()}
