"""The start of a nightly run: locking its folder, loading its data, and choosing the origins to publish.

A *night* is one such run, whatever its time of day. Both the forecast and the monthly retrain begin with `open_night`.
An *origin* is the start of a forecast's first interval. Here it is a time on the market's wall clock, without a zone.
An origin is *due* once the data for it should have arrived. To *backfill* is to publish earlier origins that were
missed. A *manifest* is the stored description of a published forecast. The *study* is the user's settings file, and its
*fleet* is all its series. The request's ``work_folder`` is the subfolder that holds the lock and the cached fits.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import pandas as pd

from forecasting.engine.spec import RunSpec
from forecasting.errors import TransientError
from forecasting.execution.executor import Executor
from forecasting.fleet.partitions import Fleet, PartitionMap
from forecasting.fleet.skipped import EMPTY, ENDED
from forecasting.live.monitoring.score_files import open_partition_map
from forecasting.live.network import add_nightly_network
from forecasting.live.request import NightRequest
from forecasting.live.schedule.lateness import Lateness
from forecasting.live.schedule.origins import OriginCalendar, format_minute
from forecasting.live.setup_hash import hash_setup
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import LockedForecastArchive
from forecasting.store.integrity import checksum
from forecasting.store.lock import lock_folder
from forecasting.store.manifest import ForecastManifest
from forecasting.study.schema import Study

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Night:
    """A nightly run with its data loaded and its folder locked.

    Attributes
    ----------
    request : NightRequest
        The study, the folder and the origins that the caller asked for.
    fleet : Fleet
        The series, with their newest data.
    archive : LockedForecastArchive
        The forecasts that are published in the folder.
    calendar : OriginCalendar
        It finds the study's origins on the clock of these series, and knows where each series ends.
    origins : list of pandas.Timestamp
        The origins to publish, oldest first: any earlier ones to backfill, and last the one that was asked for.
    follows_data : bool
        Whether the last origin was chosen from the end of the data, rather than by the user or the time of day. The
        data then can't be too old for that origin.
    confirm_lock : callable
        A check to call before publishing. It raises `RunError` if another run has taken the folder over.
    """

    request: NightRequest
    fleet: Fleet
    archive: LockedForecastArchive
    calendar: OriginCalendar
    origins: list[pd.Timestamp]
    follows_data: bool
    confirm_lock: Callable[[], None]

    @property
    def study(self) -> Study:
        """The study to run."""
        return self.request.study

    @property
    def folder(self) -> Folder:
        """The folder to publish in."""
        return self.request.folder

    @cached_property
    def series_names(self) -> set[str]:
        """The names of all series in the data, including those that are left out."""
        return self.fleet.names

    @cached_property
    def setup_hash(self) -> str:
        """A hash of the settings and the data source, which tells a repeat from a changed study.

        It covers the models that the study itself names, so ``--models`` does not change it.
        """
        setup_hash = hash_setup(self.study.replace(models=self.request.written_study.models))
        # The files of a hierarchy and of ratings are settings too, though the study has only their names.
        return setup_hash + self.fleet.network_fingerprint

    def hash_events(self, origin: pd.Timestamp) -> str:
        """Return a hash of the events that may touch the forecast from `origin`, or "" if there are none.

        It leaves out their notes and their order, those of unknown series, and all that were issued after the cutoff or
        start after the horizon. If the series have several time zones, it allows a day more on both.
        """
        rolling_origins = self.calendar.rolling_origins
        clock = rolling_origins.clock
        margin = clock.per_day if len({metadata.timezone for metadata in self.fleet.metadata}) > 1 else 0
        origin_slot = clock.slot(origin) + margin
        rows = []
        for event in self.fleet.events:
            start, _, known_from = event.place(clock)
            is_known = known_from <= origin_slot - rolling_origins.gap
            has_series = not event.series or event.series in self.series_names
            if has_series and is_known and start < origin_slot + rolling_origins.horizon:
                rows.append(
                    repr((event.series, event.start, event.end, event.effect, event.value, event.issued))
                )
        return checksum("".join(sorted(rows)).encode()) if rows else ""

    def _judge_lateness(self, origin: pd.Timestamp) -> Lateness:
        parent_names = self.fleet.hierarchy.tree.children if self.fleet.hierarchy else ()
        return Lateness.from_calendar(self.calendar, origin, self.follows_data, parent_names)

    def has_same_setup(self, manifest: ForecastManifest) -> bool:
        """Return whether the forecast of `manifest` was made with this run's settings, events and data source."""
        if manifest.is_from_earlier_release:
            # Its hash covered the series' names and the models that were run.
            return manifest.setup == hash_setup(self.study, list(self.fleet.positions))
        has_same_events = manifest.events_fingerprint == self.hash_events(manifest.wall_origin)
        return manifest.setup == self.setup_hash and has_same_events

    def find_forecast_to_keep(self, origin: pd.Timestamp) -> ForecastManifest | None:
        """Return the manifest of the forecast that is published for `origin`, or None if this run must make one.

        A published forecast is made again in five cases:

        - Its files are damaged.
        - The caller asked for that (``reissue``).
        - The study has changed, or one of the events that may touch the forecast.
        - This run has a model or a series that is new to the forecast, or the user has retired one of its series.
        - The data has changed, and the forecast was *provisional*: made from late, missing or suspect data, or lacking
          a model.

        The last three apply to the last origin alone, since a backfill is only meant to fill the holes.
        """
        manifest = self.archive.find(origin)
        if manifest is None or self.request.reissue or not self.archive.is_intact(manifest):
            return None
        if origin != self.origins[-1]:
            return manifest
        # A fingerprint is a hash of the data.
        may_improve = manifest.provisional and manifest.data_fingerprint != self.fleet.fingerprint
        if may_improve or not self.has_same_setup(manifest) or self._has_other_series_or_models(manifest):
            return None
        return manifest

    def _has_other_series_or_models(self, manifest: ForecastManifest) -> bool:
        """Return whether this run has a model or a series to add to a published forecast, or a series to retire."""
        if manifest.is_from_earlier_release:  # Its hash of the setup covers the models and the series.
            return False
        lateness = self._judge_lateness(manifest.wall_origin)
        # The data decides anew whether a series is empty or has ended. Only trying it would tell the other causes.
        still_skipped = [skip["series"] for skip in manifest.skipped if skip["kind"] not in (EMPTY, ENDED)]
        known_names = {*manifest.owed, *still_skipped, *(skip.series for skip in lateness.skipped)}

        has_new_series = not lateness.too_old_reason and not self.fleet.positions.keys() <= known_names
        has_new_model = not set(self.request.spec.lineup.shown) <= set(manifest.models)
        has_retired_series = any(name in manifest.owed for name in self.study.fleet.retired)
        return has_new_series or has_new_model or has_retired_series

    def would_replace_with_other_data(self, origin: pd.Timestamp) -> bool:
        """Return whether this run, unasked, would replace a forecast from the study's own data by one from other data.

        Such a run is most likely a trial whose user forgot ``--dry-run``.
        """
        if self.request.reissue or not self.request.has_other_source:
            return False
        manifest = self.archive.find(origin)
        return manifest is not None and manifest.has_own_source and not self.has_same_setup(manifest)

    def check_lateness(self, origin: pd.Timestamp) -> Lateness:
        """Return the series whose data ends early for `origin`, sorted into those to forecast and those to skip.

        Raises `TransientError`, which is retried, if every series ends more than ``nightly.max_age`` too early.
        """
        lateness = self._judge_lateness(origin)
        if not lateness.too_old_reason:
            return lateness

        consequence = "Nothing was published for it"
        latest = self.archive.latest()
        if latest:
            consequence += (
                f", and the forecast from {format_minute(pd.Timestamp(latest.origin))} remains the latest"
            )
        raise TransientError(
            f"the data is too old for the origin {format_minute(origin)}: {lateness.too_old_reason}, "
            f"and nightly.max_age is {self.study.nightly.max_age}. {consequence}. "
            "Bring the data up to date, and run again. If it always arrives this late, `rollcast init` proposes "
            "settings that allow for it."
        )

    def make_spec(self, origin: pd.Timestamp) -> RunSpec:
        """Return the instructions for forecasting from `origin`.

        A series that fails is skipped. If it is the only one, the run is ``strict`` and raises its error instead.
        """
        return replace(self.request.spec, origin=origin, strict=self.fleet.size == 1)

    def open_cache(self, origin: pd.Timestamp) -> CacheFolder:
        """Open the cache of earlier runs' fitted models and forecasts.

        The cache dates its entries, and drops those that have long gone unused. Its "today" is the day of `origin`, or
        of the latest published origin if that is later, so that a backfill doesn't make entries look old.
        """
        today = origin.date()
        latest = self.archive.latest()
        if latest:
            today = max(today, pd.Timestamp(latest.origin).date())
        return CacheFolder.open(self.request.cache_folder, today)


@contextmanager
def open_night(request: NightRequest, executor: Executor) -> Iterator[Night]:
    """Lock the folder, load the data and choose the origins. The lock is held for as long as the block lasts.

    The `executor` reads data that is too big for one process. After the block, a warning is logged if the last origin
    was chosen from the end of the data, and is older than the due one.
    """
    with lock_folder(request.work_folder) as confirm_lock:
        archive = LockedForecastArchive(request.folder)
        partition_map = open_partition_map(request.folder)
        if request.is_dry_run:  # A map without a folder is never stored.
            stored_partitions = partition_map.partition_by_series
            partition_map = PartitionMap()
            partition_map.restore(stored_partitions)
        else:
            archive.repair()
        with request.source.load(partition_map, request.work_folder, executor) as fleet:
            fleet = add_nightly_network(fleet, request, executor)
            calendar = OriginCalendar(request.study, fleet.metadata)
            due_origin = calendar.origin_due_at(request.now)
            last_origin = _choose_last_origin(request, calendar, due_origin)
            origins = [last_origin]
            if request.since is not None:
                origins = calendar.list_origins_since(request.since, last_origin)
            is_held_back_by_data = request.origin == "due" and last_origin < due_origin
            follows_data = request.origin is None or is_held_back_by_data

            yield Night(
                request=request,
                fleet=fleet,
                archive=archive,
                calendar=calendar,
                origins=origins,
                follows_data=follows_data,
                confirm_lock=confirm_lock,
            )

            if follows_data and origins[-1] < due_origin:
                log.warning(
                    "This forecast starts at %s, which is in the past, because the data ends early. "
                    "Bring the data up to date. If it always arrives this late, set gap in the study.",
                    format_minute(origins[-1]),
                )


def _choose_last_origin(
    request: NightRequest, calendar: OriginCalendar, due_origin: pd.Timestamp
) -> pd.Timestamp:
    """Return the origin that the request asks for. `due_origin` is the latest one whose data should have arrived.

    ``request.origin`` is one of these:

    - None: the origin that follows the end of the data, whatever the time is.
    - "now": `due_origin`, so the run fails if the data is late.
    - "due": the earlier of those two, so the run makes do with an older origin if the data is late.
    - A date or a time that the user gave.
    """
    if request.origin is None:
        return calendar.origin_after_data()
    if request.origin == "now":
        return due_origin
    if request.origin == "due":
        return min(calendar.origin_after_data(), due_origin)
    return calendar.parse_origin(request.origin, "--origin")
