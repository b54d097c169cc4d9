"""Reading and writing a *record*: the JSON file that describes a folder of results, and carries a format version."""

import json
from collections.abc import Mapping
from typing import Any

from forecasting.store.folder import Folder
from forecasting.store.integrity import check_version


def read_versioned_record(folder: Folder, name: str, format_version: int) -> dict[str, Any] | None:
    """Return the record `name`, or None if it is missing, damaged or not rollcast's.

    Raises `InputError` if its version is later than `format_version`.
    """
    record = folder.read_json(name)
    if not isinstance(record, dict) or "format_version" not in record:
        return None
    check_version(record, format_version, f"{folder}/{name}")
    return record


def write_versioned_record(folder: Folder, name: str, format_version: int, record: Mapping[str, Any]) -> None:
    """Write `record` as the file `name`, with its `format_version`."""
    folder.write(name, json.dumps({"format_version": format_version, **record}, indent=2).encode())
