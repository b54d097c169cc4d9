"""The request for a nightly run: the study, its data, the origins to publish and the folder to publish in.

A nightly (or *live*) run forecasts from the newest data, whatever the time of day. The *study* is the user's settings
file. An *origin* is the start of a forecast's first interval, and is *due* once the data for it should have arrived.
The command line, the Python API and the Prefect flows all make their request here.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property
from typing import Any

from forecasting.engine.lookback import count_lookback_days
from forecasting.engine.spec import RunSpec, make_live_twin_error
from forecasting.errors import InputError
from forecasting.evaluation.forecasts import ForecastLabel
from forecasting.fleet.source import FleetSource
from forecasting.live.monitoring.score_files import open_partition_map
from forecasting.live.schedule.origins import TimeLike, find_earliest_day
from forecasting.reading.queries import LookbackWindow
from forecasting.reading.read import Frame
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.store.folder import Folder, OverlayFolder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.study.loading import OneOrMoreTexts, load_study, parse_model_names
from forecasting.study.schema import Study
from forecasting.weather.location import LiveFetch
from forecasting.wording import format_list

RETRAIN_BACKTEST_DAYS = (91, 28, 7)
"""The lengths of the backtest that follows the monthly refit of the models (the *retrain*).

It covers the last so many days, and takes the first of these lengths that the history allows.
"""
_WORK_SUBFOLDER = "work"
_MAX_LIVE_GAP = Duration("1y")

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class NightRequest:
    """A request for a nightly run.

    Attributes
    ----------
    spec : RunSpec
        The study, checked and ready to run. It has no origin yet, since that may follow from the data.
    folder : Folder
        The folder to publish in.
    source : FleetSource
        The source from which the study's series (its *fleet*) are loaded.
    origin : time, "now" or "due", optional
        The origin to forecast from, or a rule that chooses it:

        - None: the first origin after the end of the data.
        - "now": the latest origin that is due at the time `now`, even if its data has not arrived.
        - "due": whichever of those two origins is earlier.
    since : time, optional
        If given, each origin from this time on that has no forecast yet is published too.
    reissue : bool
        Whether to publish a new revision even of an origin that has a forecast already.
    now : datetime.datetime
        The time that decides which origin is due. For a scheduled run it is the scheduled time.
    written_study : Study
        The study with the models and the columns that it names itself. The caller may have chosen others for `spec`.
        If the study names no columns, this has the caller's.
    has_other_source : bool
        Whether the caller named a source of load data in place of the study's own, as ``--data`` does.
    take_over : bool
        Whether to publish to the study's database even if its rows there belong to another folder.
    is_temporary : bool
        Whether `folder` is thrown away afterwards, so that no later run can use its fits.
    scratch_folder : Folder, optional
        For a dry run, the folder that takes all that the run writes. `folder` is then only read.
    """

    spec: RunSpec
    folder: Folder
    source: FleetSource
    origin: TimeLike | None
    since: TimeLike | None
    reissue: bool
    now: datetime
    written_study: Study
    has_other_source: bool = False
    take_over: bool = False
    is_temporary: bool = False
    scratch_folder: Folder | None = None

    @property
    def study(self) -> Study:
        """The study to run."""
        return self.spec.study

    @property
    def is_dry_run(self) -> bool:
        """True if the run only shows its forecast, and changes nothing in `folder` or in the database."""
        return self.scratch_folder is not None

    @cached_property
    def work_folder(self) -> Folder:
        """The folder that holds the cached work and the lock. It lies apart, so that a backtest may share `folder`."""
        return (self.scratch_folder or self.folder) / _WORK_SUBFOLDER

    @cached_property
    def cache_folder(self) -> Folder:
        """The folder in which to look up and store fits. A dry run also finds those of the real runs there."""
        if self.is_dry_run:
            return OverlayFolder(self.work_folder.uri, base=self.folder / _WORK_SUBFOLDER)
        return self.work_folder

    @property
    def parameters(self) -> dict[str, Any]:
        """The origins and the folder under the names of the Prefect flow's parameters, for Prefect to record."""
        return {
            "origin": self.origin,
            "since": self.since,
            "reissue": self.reissue,
            "take_over": self.take_over,
            "out": self.folder,
        }


def request_night(
    study: Study,
    folder: Folder,
    origin: TimeLike | None = None,
    since: TimeLike | None = None,
    *,
    models: str | Sequence[str] | None = None,
    column: OneOrMoreTexts = None,
    has_other_source: bool = False,
    reissue: bool = False,
    take_over: bool = False,
    now: datetime | None = None,
    frame: Frame | None = None,
    is_temporary: bool = False,
    scratch_folder: Folder | None = None,
) -> NightRequest:
    """Check the study and return the request. Nothing is published.

    Data that one process can hold is read at once, so that its faults raise `InputError` before anything is started.
    A pandas `frame` takes the place of the study's load data. `models` and `column` take the place of the study's own,
    but take nothing away from what `folder` already publishes. `NightRequest` describes the other arguments.
    """
    if is_temporary:  # Nothing is published, not even to the study's database.
        study = study.replace(nightly=study.nightly.replace(database=None))
    with_column = load_study(study, column=column, has_frame=frame is not None)
    written_study = study if study.data.column else with_column
    live_study = to_live_study(with_column, models)
    if models is not None:
        live_study = _add_published_models(live_study, study.models, folder)
    spec = RunSpec(live_study, is_live=True)
    live_study.read_network()  # This raises an error for a fault in the hierarchy, the ratings or the events.
    now = now or datetime.now(UTC)

    # The origins are not known before the data is read, so the earliest of the three times stands in for the first.
    lookback = find_lookback_window(spec, first_origin=find_earliest_day(now, origin, since))
    live_fetch = LiveFetch(
        lead_time=_find_lead_time(study),
        nightly_folder=None if is_temporary else folder,
        scratch_folder=scratch_folder,
    )

    def list_known_names() -> set[str]:
        return {*study.list_named_series(), *open_partition_map(folder).partition_by_series}

    source = FleetSource(
        live_study.data, frame, live_fetch=live_fetch, lookback=lookback, list_known_names=list_known_names
    )
    source.read_if_small()
    return NightRequest(
        spec=spec,
        folder=folder,
        source=source,
        origin=origin,
        since=since,
        reissue=reissue,
        now=now,
        written_study=written_study,
        has_other_source=has_other_source,
        take_over=take_over,
        is_temporary=is_temporary,
        scratch_folder=scratch_folder,
    )


def _find_lead_time(study: Study) -> timedelta:
    """Return how far beyond the present a forecast of `study` may reach, if its origin is at most a day early."""
    # A horizon may be given in steps of the data, which is not read yet. A step is a day at most.
    horizon = study.horizon.minutes if isinstance(study.horizon, Duration) else DAY_MINUTES
    return timedelta(minutes=DAY_MINUTES + study.gap.minutes + horizon)


def _add_published_models(live_study: Study, study_models: Sequence[str], folder: Folder) -> Study:
    """Put those of `study_models` that the latest forecast in `folder` has before the models of `live_study`.

    The folder's readers rely on these, so a run that tries another model must not take them away.
    """
    latest = ForecastArchive(folder).latest()
    published_models = [name for name in study_models if latest and name in latest.models]
    added_models = [name for name in published_models if name not in live_study.models]
    if not added_models:
        return live_study
    log.warning(
        "This run also forecasts with %s, which the study names and %s publishes. To stop publishing a model, take it "
        "out of the study.",
        format_list(added_models),
        folder,
    )
    return live_study.replace(models=tuple(dict.fromkeys([*published_models, *live_study.models])))


def find_lookback_window(spec: RunSpec, first_origin: date) -> LookbackWindow | None:
    """Return how much history a nightly run must read from a database, or None if it needs all of it.

    The days count back from `first_origin`. They are those that the models read before an origin, plus the longer of
    two periods whose origins need that history too: ``nightly.window``, over which earlier forecasts are scored, and
    the monthly retrain's backtest. Models that read 365 days and a window of 28 thus give 365 + 91 days.
    """
    model_days = count_lookback_days(spec)  # It is None if the history that the models read has no limit.
    if model_days is None:
        return None
    scored_days = math.ceil(spec.study.nightly.window.minutes / DAY_MINUTES)
    return LookbackWindow(model_days + max(scored_days, *RETRAIN_BACKTEST_DAYS), first_origin)


def to_live_study(study: Study, models: str | Sequence[str] | None = None) -> Study:
    """Return `study` without what only a backtest runs, such as its sweeps, its weather table and look-ahead twins.

    A sweep tries several values of a model's setting. The weather table compares the models' errors with and without
    weather data. A look-ahead twin is a version of a model that reads the future on purpose, to show how much such a
    leak flatters its score.

    `models` take the place of the study's own, as with ``--models``. Twins that the study file lists are dropped
    silently. Raises `InputError` if `models` names a twin, if all the study's models are twins, or if its ``gap`` is
    so long that the forecast would hide all others from ``latest.csv`` for over a year.
    """
    if study.gap.minutes > _MAX_LIVE_GAP.minutes:
        raise InputError(
            f"the study {study.name!r} has gap = {study.gap!r}, and a nightly run allows at most a year. The gap is "
            "the time from the end of the data to the start of the forecast. Check its unit."
        )
    names = study.models if models is None else parse_model_names(models)
    # `ForecastLabel` parses a model's name, whose suffix tells a twin.
    twins = [name for name in names if ForecastLabel(name).is_lookahead]
    if twins and (models is not None or len(twins) == len(names)):
        raise make_live_twin_error(twins)
    live_models = tuple(name for name in names if name not in twins)
    return study.replace(
        models=live_models,
        sweeps=False,
        tables=study.tables.replace(weather=False),
        data=study.data.replace(
            column=_drop_retired(study.data.column, study), series=_drop_retired(study.data.series, study)
        ),
    )


def _drop_retired(names: tuple[str, ...], study: Study) -> tuple[str, ...]:
    """Return the columns or series `names` without the retired ones, since reading fails if a named one is gone.

    If none would be left, all are returned, because no names would mean any series.
    """
    return tuple(name for name in names if name not in study.fleet.retired) or names
