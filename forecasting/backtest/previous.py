"""Keep the results that a backtest replaces, in the subfolder ``previous``, so that the two can be compared.

A run's *record* is its ``run.json``, whose ``files`` lists its forecasts and tables.
"""

import logging
import shlex
from collections.abc import Mapping
from typing import Any

from forecasting.store.folder import Folder
from forecasting.store.run import NOTES_FILE, RECORD_FILE, REPORT_FILE, read_record, write_record

log = logging.getLogger("rollcast")


def list_result_files(record: Mapping[str, Any]) -> list[str]:
    """Return the paths of a run's results within its folder, without that of the record."""
    # The names come from a stored file, which must not be able to reach anything outside the folder.
    return [name for name in (REPORT_FILE, NOTES_FILE, *record.get("files", ())) if ".." not in name]


def keep_as_previous(folder: Folder, record: Mapping[str, Any]) -> None:
    """Move the results that a complete `record` lists to the subfolder, in place of those kept before, and say so.

    A run that the user made in that subfolder is left alone, and nothing is kept then.
    """
    previous = folder / "previous"
    kept_record = read_record(previous) or {}
    if previous.read(RECORD_FILE) and not kept_record.get("is_replaced"):
        log.warning(
            "This backtest replaces the one in %s, which is not kept: %s is in use.", folder, previous
        )
        return

    files = list_result_files(record)
    stale_files = list_result_files(kept_record)
    # The record lists all that may be there, so that the next run can clear it away if this one is killed.
    write_record(
        previous,
        {"status": "writing", "is_replaced": True, "files": dict.fromkeys([*stale_files, *files], "")},
    )
    previous.map_files(previous.remove, stale_files)
    folder.map_files(lambda name: folder.move(name, f"previous/{name}"), files)
    write_record(previous, {**record, "is_replaced": True})
    log.info(
        "The earlier results in %s are replaced, and kept in its subfolder previous. To see what changed: "
        "rollcast compare %s %s",
        folder,
        shlex.quote(str(previous)),
        shlex.quote(str(folder)),
    )
