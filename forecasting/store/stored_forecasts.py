"""One view of the forecasts of a backtest and of a nightly folder, for the commands that take either.

A nightly folder counts with the last revision of each origin that it has published, beside the load that followed.
"""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from forecasting.errors import InputError
from forecasting.store.actuals import iter_actuals
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.store.manifest import ForecastManifest
from forecasting.store.parquet import convert_timezone
from forecasting.store.run import Run, read_record

_MAX_BATCH_ROWS = 3_000_000
"""A nightly folder is read for as many series at a time as have about this many rows."""

log = logging.getLogger("rollcast")


class StoredForecasts(ABC):
    """The forecasts in a `folder`.

    Attributes
    ----------
    study_name : str
        The name of the study that made them.
    study : dict
        Its settings. This is empty for a nightly folder that only an earlier release has written to.
    models, series : list of str
        The names, in the study's and the data's order.
    parents : dict of str to str
        The parent of each series in a hierarchy.
    timezones : set of str
        The time zones in which the series' rows are given.
    observed_inputs : sequence of str
        The inputs whose measurements stood in for a forecast.
    data_fingerprint, version : str
        A hash of the data, and rollcast's version. They are "" for a nightly folder, where they change over time.
    """

    folder: Folder
    study_name: str
    study: dict[str, Any]
    models: list[str]
    series: list[str]
    parents: dict[str, str]
    timezones: set[str]
    observed_inputs: Sequence[str] = ()
    data_fingerprint = ""
    version = ""

    @abstractmethod
    def forecasts(self, models: Sequence[str], name: str) -> pd.DataFrame:
        """Return the rows of these `models` for one series, in the columns of a backtest's forecasts."""

    @abstractmethod
    def peaks(self, models: Sequence[str], series: Sequence[str]) -> pd.DataFrame | None:
        """Return the forecasts of each day's peak, or None if there are none."""

    @abstractmethod
    def find_step_minutes(self, name: str) -> int:
        """Return the length of one interval of a series."""

    @abstractmethod
    def find_unit(self, name: str) -> str:
        """Return the unit of a series, or "" if it is unknown."""


class BacktestForecasts(StoredForecasts):
    """The forecasts of a finished `run`."""

    def __init__(self, run: Run) -> None:
        self.run = run
        self.folder = run.folder
        self.study = run.record["study"]
        self.study_name = self.study["name"]
        self.models = run.record["models"]
        self._entries = {entry["name"]: entry for entry in run.record["series"]}
        self.series = list(self._entries)
        self.timezones = {entry["timezone"] for entry in self._entries.values()}
        self.parents = run.record.get("parents", {})
        self.observed_inputs = run.record["observed_inputs"]
        self.data_fingerprint = run.record["data_fingerprint"]
        self.version = run.record["versions"]["rollcast"]

    def forecasts(self, models: Sequence[str], name: str) -> pd.DataFrame:
        return self.run.forecasts(models, [name])

    def peaks(self, models: Sequence[str], series: Sequence[str]) -> pd.DataFrame | None:
        rows = self.run.peaks(models, series) if "peaks" in self.run.tables else None
        return rows if rows is not None and len(rows) else None

    def find_step_minutes(self, name: str) -> int:
        return int(self._entries[name]["step_minutes"])

    def find_unit(self, name: str) -> str:
        return str(self._entries[name].get("unit", ""))


class NightlyForecasts(StoredForecasts):
    """The forecasts in `archive`, which has at least one. Damaged ones are left out with a warning."""

    def __init__(self, archive: ForecastArchive) -> None:
        self._archive = archive
        self.folder = archive.folder
        self._manifests: list[ForecastManifest] = []
        names: dict[str, None] = {}
        self._row_count = 0
        for origin, revision in reversed(dict(archive.list_revisions()).items()):
            manifest = archive.find(origin, revision)
            rows = archive.forecast(manifest) if manifest else None
            if manifest is None or rows is None:
                log.warning("The forecast from %s in %s is damaged, and is left out.", origin, self.folder)
                continue
            self._manifests.insert(0, manifest)
            names |= dict.fromkeys(rows.series.unique())
            self._row_count += len(rows)
            if len(self._manifests) == 1:  # This is the latest forecast.
                self.timezones = {str(rows.time.dt.tz)}
        if not self._manifests:
            raise InputError(
                f"every forecast in {self.folder} is damaged. Publish them again with --reissue."
            )

        self._latest = self._manifests[-1]
        self.study_name = self._latest.study
        self.study = archive.read_study()
        self.models = list(
            dict.fromkeys(model for manifest in reversed(self._manifests) for model in manifest.models)
        )
        self.series = list(names)
        self.parents = self._latest.parents
        self._batch: dict[str, pd.DataFrame] = {}

    def forecasts(self, models: Sequence[str], name: str) -> pd.DataFrame:
        if name not in self._batch:
            self._batch = self._read_batch(self._positions[name])
        rows = self._batch[name]
        return pd.concat([rows[rows.model == model] for model in models], ignore_index=True)

    def peaks(self, models: Sequence[str], series: Sequence[str]) -> pd.DataFrame | None:
        tables = [rows for rows in map(self._archive.peaks, self._manifests) if rows is not None]
        if not tables:
            return None
        rows = pd.concat(
            [rows[rows.model.isin(models) & rows.series.isin(series)] for rows in tables], ignore_index=True
        )
        times = {
            name: pd.to_datetime(rows[name], utc=True)
            for name in ("origin", "time", "minimum_time")
            if name in rows
        }
        return convert_timezone(rows.assign(**times), *self.timezones) if len(rows) else None

    def find_step_minutes(self, name: str) -> int:
        times = np.unique(self.forecasts(self.models, name).time.dt.tz_convert(None))
        if len(times) < 2:
            return self._latest.step_minutes or 0
        return int(np.diff(times).min() / np.timedelta64(1, "m"))

    def find_unit(self, name: str) -> str:
        return self._latest.find_unit(name)

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.series)}

    def _read_batch(self, first_position: int) -> dict[str, pd.DataFrame]:
        """Return the rows of each series from that position on, as far as they fit in memory."""
        batch_size = max(1, _MAX_BATCH_ROWS * len(self.series) // self._row_count)
        names = self.series[first_position : first_position + batch_size]
        parts = [
            rows
            for rows in (self._archive.forecast(manifest, names) for manifest in self._manifests)
            if rows is not None
        ]
        (timezone,) = self.timezones
        rows = pd.concat([convert_timezone(part, timezone) for part in parts], ignore_index=True)

        actual = np.full(len(rows), np.nan)
        actuals = list(iter_actuals(self.folder, names))
        if actuals:
            known = convert_timezone(pd.concat(actuals), timezone).drop_duplicates(
                ["series", "time"], keep="last"
            )
            actual = rows[["series", "time"]].merge(known, how="left").actual.to_numpy()
        rows.insert(rows.columns.get_loc("forecast") + 1, "actual", actual)
        return {str(name): series_rows for name, series_rows in rows.groupby("series")}


def open_forecasts(location: Run | str | os.PathLike[str]) -> StoredForecasts:
    """Open a backtest or a nightly folder. Raise `InputError` if `location` is neither, or is unfinished."""
    if isinstance(location, Run):
        return BacktestForecasts(location)
    folder = Folder(location)
    if read_record(folder) is not None:
        return BacktestForecasts(Run(folder))
    archive = ForecastArchive(folder)
    if archive.newest_origin() is None:
        raise InputError(
            f"{folder} holds no run of a backtest, and no published forecast. Give the --out of either, such as "
            "runs/STUDY or runs/STUDY/nightly."
        )
    return NightlyForecasts(archive)
