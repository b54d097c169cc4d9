"""What a live run is asked to do: the study, its newest data, the origins and the folder."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property

import pandas as pd

from forecasting.engine.plan import Plan
from forecasting.engine.work import Work
from forecasting.errands.stage import Runner
from forecasting.errors import InputError, TransientError
from forecasting.evaluation.forecasts import Label
from forecasting.files import is_path, redact
from forecasting.fleet.feed import Feed
from forecasting.fleet.groups import Fleet, Roster
from forecasting.live.lateness import Lateness
from forecasting.live.origins import Calendar, When, first_day, label
from forecasting.live.reach import night_span
from forecasting.reading.read import Frame
from forecasting.store.folder import Folder
from forecasting.store.issued import Archive, Issue
from forecasting.store.run import checksum
from forecasting.store.shelf import Store
from forecasting.study.schema import Study

ROSTER = "scores/_groups.json"
_SHAPING = ["data", "fill", "every", "at", "horizon", "gap", "window", "refit"]
_SHAPING += ["models", "model", "intervals", "on"]
_NEWER_INPUT_KEYS = ("issued", "station_column", "weights", "measured")

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Request:
    """What a live run is asked to do. `study` is without twins and sweeps.

    Attributes
    ----------
    origin : time, "now" or "due", optional
        By default the first origin after the data's end. ``now`` is the latest one that is due at
        the time `now`, and ``due`` the earlier of those two.
    since : time, optional
        Also issue each origin from here on that has no forecast yet.
    """

    study: Study
    folder: Folder
    feed: Feed
    origin: When | None
    since: When | None
    reissue: bool
    now: datetime
    _plans: dict[tuple[pd.Timestamp, bool], Plan] = field(default_factory=dict, repr=False, compare=False)
    _open: list["Night"] = field(default_factory=list, repr=False, compare=False)

    @cached_property
    def work_folder(self) -> Folder:
        """Chunks, fitted models and the lock. They lie apart, so that a backtest may share the folder."""
        return self.folder / "work"

    @cached_property
    def preview(self) -> "Night | None":
        """The night as things stand, if the data is small enough to tell here."""
        return None if self.feed.is_big else self._night(self.feed.held(Roster(self.folder, ROSTER)))

    @contextmanager
    def opened(self, runner: Runner) -> Iterator["Night"]:
        """The night itself, for a caller that holds the `work_folder`. It may be nested."""
        if self._open:
            yield self._open[0]
            return
        with self.feed.opened(Roster(self.folder, ROSTER), self.work_folder, runner) as fleet:
            night = self._night(fleet)
            if night.follows_data and night.origins[-1] < night.calendar.due(self.now):
                log.warning(
                    "The data ends early, so this forecast starts at %s, which lies in the past. "
                    "Bring the data up to date, or set gap if it always comes this late.",
                    label(night.origins[-1]),
                )
            self._open.append(night)
            try:
                yield night
            finally:
                self._open.clear()

    def plan(self, origin: pd.Timestamp, is_fleet: bool) -> Plan:
        """The last one is kept, since it remembers its series' plans."""
        if (origin, is_fleet) not in self._plans:
            self._plans.clear()
            self._plans[origin, is_fleet] = Plan(self.study, origin=origin, is_fleet=is_fleet)
        return self._plans[origin, is_fleet]

    def _night(self, fleet: Fleet) -> "Night":
        calendar = Calendar(self.study, fleet.facts)
        due = calendar.due(self.now)
        if self.origin == "now":
            last = due
        elif self.origin is None:
            last = calendar.after_data()
        elif self.origin == "due":
            last = min(calendar.after_data(), due)
        else:
            last = calendar.named(self.origin, "--origin")
        origins = [last] if self.since is None else calendar.since(self.since, last)
        return Night(
            self, fleet, calendar, origins, self.origin is None or (self.origin == "due" and last < due)
        )


@dataclass(frozen=True)
class Night:
    """A request with its newest data.

    Attributes
    ----------
    origins : list of pandas.Timestamp
        Wall times in order: the missed ones to fill in, then the one that was asked for.
    follows_data : bool
        The origin was chosen from the data, which therefore can't be too old for it.
    """

    request: Request
    fleet: Fleet
    calendar: Calendar
    origins: list[pd.Timestamp]
    follows_data: bool

    @property
    def study(self) -> Study:
        """The request's."""
        return self.request.study

    @property
    def folder(self) -> Folder:
        """Where it publishes."""
        return self.request.folder

    @cached_property
    def archive(self) -> Archive:
        """What is published."""
        return Archive(self.folder)

    @cached_property
    def setup(self) -> str:
        """Equal for two runs if the second is a repeat of the first."""
        study = self.study.described()
        data = study["data"]
        data["source"] = [one.name for one in self.fleet.facts]
        # At their defaults these are left out, so that what was issued before they existed is still a repeat.
        newer = [(data["clean"], "screen", True), (data, "timezones", {}), (data, "weather", None)]
        newer += [(data, "cumulative", None), (data, "sum", None)]
        newer += [(given, key, None) for given in data["inputs"].values() for key in _NEWER_INPUT_KEYS]
        newer += [
            (table, key, None) for table in (data, *data["inputs"].values()) for key in ("query", "table")
        ]
        newer += [(study, "on", []), (study["intervals"], "quantiles", [])]
        for table, key, default in newer:
            if table[key] == default:
                del table[key]
        sources = [
            os.path.abspath(name) if is_path(name) else redact(name) for name in self.study.data.source
        ]
        return checksum(
            json.dumps([sources, *(study[key] for key in _SHAPING if key in study)], sort_keys=True).encode()
        )

    def standing(self, origin: pd.Timestamp) -> Issue | None:
        """The forecast for `origin` that is out already and is to stay."""
        issue = self.archive.find(origin)
        if issue is None or self.request.reissue or not self.archive.is_intact(issue):
            return None
        is_improved = issue.provisional and issue.data_fingerprint != self.fleet.fingerprint
        is_replaced = origin == self.origins[-1] and (issue.setup != self.setup or is_improved)
        return None if is_replaced else issue

    def lateness(self, origin: pd.Timestamp) -> Lateness:
        """Of the series at `origin`."""
        return Lateness.of(self.calendar, origin, self.follows_data)

    def work(self, origin: pd.Timestamp) -> Work:
        """What `origin` needs. Raises `TransientError` if the data is too old for it."""
        lateness, latest = self.lateness(origin), self.archive.latest()
        if lateness.too_old:
            raise TransientError(
                f"the data is too old for the origin {label(origin)}: {lateness.too_old}, "
                f"and nightly.max_age is {self.study.nightly.max_age}. Nothing was published for it"
                + (f", and the forecast from {label(pd.Timestamp(latest.origin))} stays" if latest else "")
                + ". Bring the data up to date, and run again. If it always lags so, `rollcast init` proposes a gap."
            )
        kept = self.fleet.places.keys() - {one.series for one in lateness.skipped}
        groups = [group for group in (group.only(kept) for group in self.fleet.groups) if group.members]
        today = max(origin.date(), pd.Timestamp(latest.origin).date()) if latest else origin.date()
        plan, store = (
            self.request.plan(origin, self.fleet.is_several),
            Store.at(self.request.work_folder, today),
        )
        return Work.of(plan, groups, store, [*self.fleet.skipped, *lateness.skipped])

    def first_work(self) -> Work | None:
        """The work of the first origin to issue, if there is one that the data is fresh enough for."""
        origin = next((origin for origin in self.origins if not self.standing(origin)), None)
        return None if origin is None or self.lateness(origin).too_old else self.work(origin)


def prepare_night(
    study: Study,
    folder: Folder,
    origin: When | None = None,
    since: When | None = None,
    *,
    reissue: bool = False,
    now: datetime | None = None,
    frame: Frame | None = None,
) -> Request:
    """Refuse what can be refused before any work. Small data is read. Nothing is written."""
    Archive(folder).latest()  # Refuses a folder that is another program's, or a later release's.
    spec = study.data
    if spec.weather and not spec.weather.archive and not folder.is_local:  # A container's cache dies with it.
        spec = spec.replace(weather=spec.weather.replace(archive=f"{folder.uri}/weather"))
    now = now or datetime.now(UTC)
    feed = Feed(spec, frame, is_live=True, span=night_span(study, first_day(now, origin, since)))
    request = Request(study, folder, feed, origin, since, reissue, now)
    Plan(study), request.preview  # They raise what is wrong with the study, and with small data.
    return request


def live_study(study: Study, models_were_named: bool) -> Study:
    """`study` without its sweeps and its look-ahead twins. A twin that the caller named is refused."""
    twins = [name for name in study.models if Label(name).lookahead]
    if twins and (models_were_named or len(twins) == len(study.models)):
        raise InputError(
            f"{', '.join(twins)} can't forecast live: a twin reads the future. Choose other --models."
        )
    models = tuple(name for name in study.models if name not in twins)
    return study.replace(models=models, sweeps=False, tables=study.tables.replace(weather=False))
