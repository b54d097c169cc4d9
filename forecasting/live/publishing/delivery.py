"""The record of the last *delivery*: an attempt to copy a folder's published forecasts to the study's database.

It lets ``rollcast status`` tell that the database is behind, without connecting to it.
"""

import json
from dataclasses import asdict, dataclass
from typing import Self

from forecasting.store.folder import Folder
from forecasting.store.integrity import RESULTS_FORMAT_VERSION

_DELIVERY_FILE = "delivery.json"


@dataclass(frozen=True)
class Delivery:
    """The outcome of a delivery. The fields are the keys of ``delivery.json``.

    Attributes
    ----------
    until : str
        The ISO time, in UTC, at which the newest forecast of the attempt was published. It is "" if none is on record.
    error : str, optional
        The message with which the attempt failed.
    is_refused : bool
        Whether it failed because the study's rows belong to another folder, which trying again does not change.
    dashboard_origin : str
        The folder's newest origin at the time when the dashboard's tables were filled, or "" if they were not.
    """

    until: str = ""
    error: str | None = None
    is_refused: bool = False
    dashboard_origin: str = ""

    @classmethod
    def read(cls, folder: Folder) -> Self:
        """Read the record in a nightly `folder`. A missing or damaged file counts as no attempt."""
        record = folder.read_json(_DELIVERY_FILE)
        if not isinstance(record, dict):
            return cls()
        return cls(
            record.get("until", ""),
            record.get("error"),
            record.get("is_refused", False),
            record.get("dashboard_origin", ""),
        )

    @property
    def has_succeeded(self) -> bool:
        """True if an attempt is on record, and it did not fail."""
        return bool(self.until) and not self.error

    def write(self, folder: Folder) -> None:
        """Store this record in a nightly `folder`."""
        record = {"format_version": RESULTS_FORMAT_VERSION, **asdict(self)}
        folder.write(_DELIVERY_FILE, json.dumps(record).encode())
