"""The manifest of a published forecast: the file ``issue.json``, which describes it and lists its other files.

A forecast is named by its *origin*, the start of its first interval. Publishing the same origin again adds a
*revision*. The *study* is the user's settings file. The *wall clock* is the local time of the data, without a zone.
"""

import dataclasses
import json
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from forecasting.errors import InputError
from forecasting.store.folder import Folder
from forecasting.store.integrity import RESULTS_FORMAT_VERSION, check_version


@dataclass(frozen=True, kw_only=True)
class ForecastManifest:
    """The description of a published forecast. Its fields are the keys of ``issue.json`` and of ``latest.json``.

    A field with a default may be absent from the file, as it is in the manifests of earlier releases.

    Attributes
    ----------
    origin : str
        The start of the forecast, as an ISO time with its offset.
    issued_at : str
        When it was published, as an ISO time in UTC.
    study : str
        The study's name.
    models : list of str
        The models that were asked for, in the study's order, and then any that were kept from the revision before.
    setup : str
        A hash of the study's settings that shape a forecast, and of which data it reads.
    data_fingerprint : str
        A hash of the data that it was made from.
    rollcast : str
        The version of rollcast that made it.
    fits : int
        The number of model fits that were made for it.
    provisional : bool
        Whether it lacked recent load, a covariate's values or a model's forecast, or had warnings about the newest
        readings. A run with other data then publishes this origin again.
    missing : list of str
        The models that have no forecast for some series or step.
    notes : list of str
        All that a reader should know, in sentences.
    doubts : list of str
        Those of the notes that warn about the newest readings: that they look wrong, or are at a new level.
    suspects : dict
        By kind of fault, such as ``spike``, the number of readings that anomaly detection hid from the models.
    fallbacks : dict
        By kind, the number of items in `marked`.
    marked : list of dict
        The ``series``, ``model`` and ``kind`` of each fallback, which is a forecast that was replaced or flagged
        because it was implausible or its series is very new.
    skipped : list of dict
        The ``series``, ``kind`` and ``reason`` of each series that was left out.
    late : list of str
        The series that were forecast although their data ended more than the study's ``nightly.max_age`` too early.
    doubted : list of str
        The series that have warnings about their newest readings.
    incomplete : list of str
        The series for which some model lacks values.
    series : int
        The number of series that were forecast. It is 0 in manifests of format 1.
    timezone : str, optional
        The time zone of the origins.
    step_minutes : int, optional
        The length of one interval of the data. With the zone, it lets a schedule be checked without reading the data.
    limits : dict
        The study's alert limits and their window, so that ``nightly.html`` can be rebuilt without the study.
    revision : int
        It counts from 1 for each origin.
    path : str
        The forecast's folder, relative to the archive's.
    files : dict
        By name, the checksum of each file in that folder.
    has_own_source : bool
        Whether it is known to be from the study's own source of load data, rather than from one that the caller named.
    has_fetched_weather : bool
        Whether the study fetches weather from Open-Meteo, which its page must then credit.
    unready : dict
        By series, the models that have not had enough of its history yet. All other models are owed for it.
    owed : dict
        The series that the next forecast must have too: those of this one, and those that were forecast before and
        have not retired. Each maps to the wall-clock time, in ISO format, up to which a forecast has had its data.
    parents : dict
        The parent of each series in the study's hierarchy.
    parent_meters : dict
        For each parent with readings of its own, the ``end`` of those, and their ``ratio`` to its children's sum.
    noticed_sums : list of str
        Without a hierarchy, the series that were found to be sums of others.
    alert : float, optional
        If the study has ratings (limits on the load), the chance of passing one from which a series is at risk.
    at_risk : list of dict
        The ``series``, ``model``, ``limit``, ``rating``, ``chance`` and ``time`` of each such risk, likeliest first.
    events_fingerprint : str
        A hash of the study's events that were known at the cutoff and start before the horizon ends, or "" if none do.
    unit : str
        The unit of most series, or "" if it is unknown.
    other_units : dict
        The unit of each series that has another.
    near_zero : list of str
        The series whose recent load came so near zero that percentage errors mislead.
    """

    origin: str
    issued_at: str
    study: str
    models: list[str]
    setup: str
    data_fingerprint: str
    rollcast: str
    fits: int
    provisional: bool
    missing: list[str]
    notes: list[str]
    doubts: list[str] = field(default_factory=list)
    suspects: dict[str, int] = field(default_factory=dict)
    fallbacks: dict[str, int] = field(default_factory=dict)
    marked: list[dict[str, str]] = field(default_factory=list)
    skipped: list[dict[str, str]] = field(default_factory=list)
    late: list[str] = field(default_factory=list)
    doubted: list[str] = field(default_factory=list)
    incomplete: list[str] = field(default_factory=list)
    series: int = 0
    timezone: str | None = None
    step_minutes: int | None = None
    limits: dict[str, float | None] = field(default_factory=dict)
    revision: int = 1
    path: str = ""
    files: dict[str, str] = field(default_factory=dict)
    has_own_source: bool = False
    has_fetched_weather: bool = False
    unready: dict[str, list[str]] = field(default_factory=dict)
    owed: dict[str, str] = field(default_factory=dict)
    parents: dict[str, str] = field(default_factory=dict)
    parent_meters: dict[str, dict[str, Any]] = field(default_factory=dict)
    noticed_sums: list[str] = field(default_factory=list)
    alert: float | None = None
    at_risk: list[dict[str, Any]] = field(default_factory=list)
    events_fingerprint: str = ""
    unit: str = ""
    other_units: dict[str, str] = field(default_factory=dict)
    near_zero: list[str] = field(default_factory=list)

    def find_unit(self, series_name: str) -> str:
        """Return the unit of a series, or "" if it is unknown."""
        return self.other_units.get(series_name, self.unit)

    @property
    def is_from_earlier_release(self) -> bool:
        """True if the release that wrote this listed no owed series, and kept no checksums of the scores."""
        return not self.owed

    @property
    def wall_origin(self) -> pd.Timestamp:
        """The origin on the wall clock, without a zone. Unlike `origin`, it may be a time that the clocks skipped.

        For a midnight that summer time skips, `origin` says 01:00 and this says 00:00. That is why it is read from the
        name of the forecast's folder, such as ``2014-12-01T0000-r2``.
        """
        folder_name = self.path.rpartition("/")[2]
        return pd.Timestamp(folder_name.partition("-r")[0])


def read_manifest(folder: Folder, name: str) -> ForecastManifest | None:
    """Return the manifest in the file `name`, or None if it is missing or damaged.

    Raises `InputError` if another program or a later release wrote the file.
    """
    record = folder.read_json(name)
    if record is None:
        return None
    if not isinstance(record, dict) or "format_version" not in record:
        raise InputError(f"{folder}/{name} is not rollcast's. Choose another --out.")
    check_version(record, RESULTS_FORMAT_VERSION, f"{folder}/{name}")

    # The file also has the format version, and may have keys that a later release added.
    known_keys = [manifest_field.name for manifest_field in dataclasses.fields(ForecastManifest)]
    try:
        return ForecastManifest(**{key: record[key] for key in known_keys if key in record})
    except TypeError:  # A required key is missing.
        return None


def write_manifest(folder: Folder, name: str, manifest: ForecastManifest) -> None:
    """Write `manifest` to the file `name`, with its format version."""
    record = {"format_version": RESULTS_FORMAT_VERSION, **dataclasses.asdict(manifest)}
    folder.write(name, json.dumps(record, indent=2).encode())
