"""What a live run is asked to do: the study, its newest data, the origins and the folder."""

import json
import logging
import os
from dataclasses import dataclass, field
from datetime import UTC, datetime
from functools import cached_property

import pandas as pd

from forecasting.engine.backlog import Work
from forecasting.engine.plan import Plan
from forecasting.errors import InputError, RunError
from forecasting.evaluation.forecasts import Label
from forecasting.files import redact
from forecasting.live.origins import Calendar, When, label
from forecasting.reading.read import read_aloud
from forecasting.store.chunks import stored_keys
from forecasting.store.fitted import stored_fitted_keys
from forecasting.store.folder import Folder
from forecasting.store.issued import Archive, Issue
from forecasting.store.run import checksum
from forecasting.study.schema import Study

_SHAPING = ["data", "fill", "every", "at", "horizon", "gap", "window", "refit"]
_SHAPING += ["models", "model", "intervals"]

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Night:
    """One live run.

    Attributes
    ----------
    origins : list of pandas.Timestamp
        Wall times in order: the missed ones to fill in, then the one that was asked for.
    follows_data : bool
        The origin was chosen from the data, which therefore can't be too old for it.
    """

    calendar: Calendar
    folder: Folder
    origins: list[pd.Timestamp]
    follows_data: bool = False
    reissue: bool = False
    _planned: dict[pd.Timestamp, Work] = field(default_factory=dict, repr=False, compare=False)

    @property
    def study(self) -> Study:
        """Without twins and sweeps."""
        return self.calendar.study

    @cached_property
    def archive(self) -> Archive:
        """What is published."""
        return Archive(self.folder)

    @cached_property
    def work_folder(self) -> Folder:
        """Chunks, fitted models and the lock. They lie apart, so that a backtest may share the folder."""
        return self.folder / "work"

    @cached_property
    def setup(self) -> str:
        """Equal for two runs if the second is a repeat of the first."""
        study = self.study.described()
        study["data"]["source"] = [series.name for series in self.calendar.series]
        if study["data"]["clean"]["screen"]:
            del study["data"]["clean"][
                "screen"
            ]  # So that what was issued without this key is still a repeat.
        sources = [
            redact(name) if "://" in name else os.path.abspath(name) for name in self.study.data.source
        ]
        return checksum(json.dumps([sources, *(study[key] for key in _SHAPING)], sort_keys=True).encode())

    @cached_property
    def fingerprint(self) -> str:
        """A hash of all the data that was read."""
        return checksum("".join(one.fingerprint() for one in self.calendar.series).encode())

    def standing(self, origin: pd.Timestamp) -> Issue | None:
        """The forecast for `origin` that is out already and is to stay."""
        issue = self.archive.find(origin)
        if issue is None or self.reissue or not self.archive.is_intact(issue):
            return None
        is_improved = issue.provisional and issue.data_fingerprint != self.fingerprint
        is_replaced = origin == self.origins[-1] and (issue.setup != self.setup or is_improved)
        return None if is_replaced else issue

    def work(self, origin: pd.Timestamp) -> Work:
        """What `origin` needs. Raises `RunError` if the data is too old for it."""
        if origin not in self._planned:
            self._require_fresh(origin)
            plan = Plan(self.study, self.calendar.series, origin=origin)
            self._planned.clear()
            self._planned[origin] = Work.of(
                plan, stored_keys(self.work_folder), stored_fitted_keys(self.work_folder)
            )
        return self._planned[origin]

    def first_work(self) -> Work | None:
        """The work of the first origin to issue, if there is one that the data is fresh enough for."""
        origin = next((origin for origin in self.origins if not self.standing(origin)), None)
        return None if origin is None or self._stale(origin) else self.work(origin)

    def _stale(self, origin: pd.Timestamp) -> dict[str, pd.Timedelta]:
        stale = self.calendar.stale(origin)
        if self.follows_data and len(stale) == len(self.calendar.series):
            limit = min(stale.values()) + pd.Timedelta(minutes=self.study.nightly.max_age.minutes)
            return {name: age for name, age in stale.items() if age > limit}
        return stale

    def _require_fresh(self, origin: pd.Timestamp) -> None:
        if stale := self._stale(origin):
            latest = self.archive.latest()
            raise RunError(
                f"the data is too old for the origin {label(origin)}: {describe_ages(self.calendar, origin, stale)}, "
                f"and nightly.max_age is {self.study.nightly.max_age}. Nothing was published for it"
                + (f", and the forecast from {label(pd.Timestamp(latest.origin))} stays" if latest else "")
                + ". Bring the data up to date, and run again."
            )


def prepare_night(
    study: Study,
    folder: Folder,
    origin: When | None = None,
    since: When | None = None,
    *,
    reissue: bool = False,
    now: datetime | None = None,
    frame: pd.DataFrame | pd.Series | None = None,
) -> Night:
    """Read the newest data and choose the origins. Nothing is written.

    Parameters
    ----------
    origin : time, "now" or "due", optional
        By default the first origin after the data's end. ``now`` is the latest one whose cutoff has passed, and
        ``due`` the earlier of those two.
    since : time, optional
        Also issue each origin from here on that has no forecast yet.
    now : datetime, optional
        In place of the clock, such as a run's scheduled time.
    """
    Archive(folder).latest()  # Refuses a folder that is another program's, or a later release's.
    calendar, now = Calendar(study, read_aloud(study.data, frame)), now or datetime.now(UTC)
    if origin == "now":
        last = calendar.due(now)
    elif origin is None:
        last = calendar.after_data()
    elif origin == "due":
        last = min(calendar.after_data(), calendar.due(now))
    else:
        last = calendar.named(origin, "--origin")
    follows_data = origin is None or (origin == "due" and last < calendar.due(now))
    if follows_data and last < calendar.due(now):
        log.warning("The first origin after the data's end, %s, lies in the past.", label(last))
    origins = [last] if since is None else calendar.since(since, last)
    return Night(calendar, folder, origins, follows_data, reissue)


def live_study(study: Study, models_were_named: bool) -> Study:
    """`study` without its sweeps and its look-ahead twins. A twin that the caller named is refused."""
    twins = [name for name in study.models if Label(name).lookahead]
    if twins and (models_were_named or len(twins) == len(study.models)):
        raise InputError(
            f"{', '.join(twins)} can't forecast live: a twin reads the future. Choose other --models."
        )
    return study.replace(models=tuple(name for name in study.models if name not in twins), sweeps=False)


def describe_ages(calendar: Calendar, origin: pd.Timestamp, ages: dict[str, pd.Timedelta]) -> str:
    """Where the oldest of these series ends, and how many others end early."""
    name = max(ages, key=lambda name: ages[name])
    cutoff, hours = calendar.cutoff(origin), ages[name] / pd.Timedelta(hours=1)
    span = f"{hours:.3g} h" if hours < 72 else f"{hours / 24:,.0f} days"
    others = f" ({len(ages) - 1} more series end early too)" if len(ages) > 1 else ""
    return (
        f"{name!r} ends at {label(cutoff - ages[name])}, {span} before the cutoff at {label(cutoff)}{others}"
    )
