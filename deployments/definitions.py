"""The Prefect deployments of a study.

A *study* is the user's settings file, and ``rollcast serve`` and ``rollcast deploy`` register its deployments. There is
one each for its backtest, its nightly forecast, its monthly retrain and its scenarios. On a work pool a fifth runs the
*watch*: the periodic check that restarts missed forecasts and reports those that are overdue.

An *origin* is the time at which a forecast starts, and a *night* is one run of the forecast, whatever its time of day.
The *current* origin is the latest whose data should have arrived.
"""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any, Self

from prefect import Flow
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from flows.backtest import backtest
from flows.nightly import forecast, retrain
from flows.runtime.executor import check_cluster_flags
from flows.scenarios import scenarios
from flows.watch import watch
from forecasting import __version__
from forecasting.database.url import resolve_database_file
from forecasting.engine.pipeline import estimate_work
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.files import is_path, redact
from forecasting.fleet.source import FleetSource
from forecasting.live.request import find_lookback_window, to_live_study
from forecasting.live.schedule.cron import retrain_cron, watch_cron
from forecasting.live.schedule.lateness import Lateness
from forecasting.live.schedule.origins import OriginCalendar
from forecasting.live.schedule.run_schedule import RunSchedule
from forecasting.live.schedule.suggested_lag import SuggestedLag
from forecasting.store.default_paths import (
    default_backtest_folder,
    default_nightly_folder,
    default_scenarios_folder,
    safe_study_name,
)
from forecasting.study.lineup import Lineup
from forecasting.study.loading import STUDY_PARAMETERS, built_in_studies, load_study
from forecasting.study.schema import Study
from forecasting.weather.location import LiveFetch

SERVED_FLOWS: tuple[Flow[..., Any], ...] = (backtest, forecast, retrain, scenarios)
"""The flows that ``rollcast serve`` deploys. It runs the watch in its own process instead."""
WORK_POOL_FLOWS = (*SERVED_FLOWS, watch)
"""The flows that ``rollcast deploy`` registers on a work pool."""
_ENTRYPOINT_MODULE = "rollcast.entrypoints"
"""The module from which runs import the flows. Their own package, `flows`, could be hidden by a user's ``flows/``."""

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class ScheduledStudy:
    """A study that is to run on a schedule, from which its deployments are made.

    Several methods take `shares_disk`, which is true if the flow runs will see this machine's files. That holds for
    ``rollcast serve``, and for a work pool that runs processes rather than containers.

    Attributes
    ----------
    run_schedule : RunSchedule
        The study, its origins (``rolling_origins``), the time between them (``spacing``), and the cron lines of its
        forecast.
    flags : mapping
        The command's flags, each as the user gave it or None: ``study``, ``data``, ``column``, ``timezone``,
        ``stamps``, ``models``, ``out``, ``workers`` and ``cluster``. They become the flows' parameters. ``stamps``
        says whether a timestamp in the data marks the start or the end of its interval.
    """

    run_schedule: RunSchedule
    flags: Mapping[str, Any]

    @classmethod
    def from_flags(cls, flags: Mapping[str, Any], cron: str | None, runs_here: bool) -> Self:
        """Load the study, and raise `InputError` at once for anything that would otherwise fail at night.

        Parameters
        ----------
        cron : str, optional
            A cron line for the forecast, in place of the study's schedule.
        runs_here : bool
            True for ``rollcast serve``, which starts the runs itself, so the data and the cluster's settings are
            checked too. A work pool's workers may have data and packages that this process lacks. For them the data is
            read only if the study does not tell its time zone and the time between origins.
        """
        _refuse_credentials(flags)
        loaded_study = load_study(**{name: flags[name] for name in STUDY_PARAMETERS if name in flags})
        # This drops the models that only a backtest may run, or refuses them if --models names them.
        study = to_live_study(loaded_study, flags["models"])
        Lineup.from_study(study)  # This raises an error for an unknown or badly defined model.
        if cron:
            study = study.replace(nightly=study.nightly.replace(schedule=cron))

        if runs_here:
            run_schedule = RunSchedule.from_origins(study, _dry_run_next_night(study))
            check_cluster_flags(flags["workers"], flags["cluster"])
        else:
            run_schedule = RunSchedule.from_study(study)

        scheduled_study = cls(run_schedule, flags)
        scheduled_study.make_schedules()  # This raises an error for a cron line that Prefect refuses.
        return scheduled_study

    @property
    def study(self) -> Study:
        """The study as nightly runs use it, without the variants of its models that only a backtest runs."""
        return self.run_schedule.study

    @property
    def timezone(self) -> str:
        """The market's time zone, in which the cron lines are meant."""
        return self.run_schedule.rolling_origins.clock.timezone

    @property
    def name(self) -> str:
        """The name of the deployments, which follows the flow's name as in ``forecast/NAME``."""
        return safe_study_name(self.study.name)

    def make_cron_lines(self) -> dict[str, list[str]]:
        """Return the cron lines of each flow, by the flow's name."""
        minutes_between_origins = self.run_schedule.spacing // timedelta(minutes=1)
        return {
            "backtest": [],
            "forecast": list(self.run_schedule.crons),
            "retrain": [retrain_cron(self.study, minutes_between_origins)],
            "scenarios": [],
            "watch": [watch_cron(minutes_between_origins)],
        }

    def make_schedules(self) -> dict[str, list[Schedule]]:
        """Return each flow's cron lines as Prefect schedules in the market's time zone, by the flow's name.

        Raises `InputError` if Prefect refuses a line. It blames ``nightly.schedule``, as rollcast makes all others.
        """
        try:
            return {
                flow_name: [Cron(line, timezone=self.timezone) for line in lines]
                for flow_name, lines in self.make_cron_lines().items()
            }
        except ValueError:
            raise InputError(
                f"the schedule {self.study.nightly.schedule!r} is not a cron line. Write it like '30 0 * * *'."
            ) from None

    def make_parameters(self, flow_name: str, shares_disk: bool) -> dict[str, Any]:
        """Return the parameters of any flow but the watch.

        With `shares_disk`, local paths are made absolute, so that the runs don't depend on their working folder.
        ``--out`` is the folder of the nightly forecasts, so the backtest and the scenarios get subfolders of it.
        """
        parameters = {name: value for name, value in self.flags.items() if value is not None}
        if "models" in parameters:  # The flag is text with commas, and the flows take a list.
            parameters["models"] = [name.strip() for name in parameters["models"].split(",") if name.strip()]

        if flow_name == "scenarios":  # They have a model of their own.
            parameters.pop("models", None)

        default_folders = {"backtest": default_backtest_folder, "scenarios": default_scenarios_folder}
        if flow_name not in default_folders:
            parameters.setdefault("out", default_nightly_folder(self.study.name))
        elif "out" in parameters:
            parameters["out"] = f"{parameters['out'].rstrip('/')}/{flow_name}"
        else:
            parameters["out"] = default_folders[flow_name](self.study.name)

        if shares_disk:
            parameters["out"] = _make_absolute(parameters["out"])
            if "data" in parameters:
                parameters["data"] = [_make_absolute(source) for source in parameters["data"]]
            for name in ("study", "cluster"):  # These two may hold a name or an address instead of a path.
                value = parameters.get(name)
                if value and value not in built_in_studies() and os.path.isfile(value):
                    parameters[name] = _make_absolute(value)
        return parameters

    def make_deployments(
        self, flows: Sequence[Flow[..., Any]], shares_disk: bool, **work_pool_options: Any
    ) -> list[Any]:
        """Return a Prefect deployment of each flow, not yet registered, that allows one run at a time.

        A run whose time comes while another is going waits its turn. A run of the watch is cancelled instead, since the
        next one makes the same check. `work_pool_options` go to Prefect's ``Flow.to_deployment``.
        """
        deployments = []
        for flow in flows:
            if flow is watch:
                on_collision = ConcurrencyLimitStrategy.CANCEL_NEW
                parameters = {"name": self.name}
            else:
                on_collision = ConcurrencyLimitStrategy.ENQUEUE
                parameters = self.make_parameters(flow.name, shares_disk)
            deployment: Any = flow.to_deployment(
                self.name,
                schedules=self.make_schedules()[flow.name],
                concurrency_limit=ConcurrencyLimitConfig(limit=1, collision_strategy=on_collision),
                parameters=parameters,
                description=(flow.description or "").partition("\n")[0],
                tags=["rollcast"],
                version=__version__,
                entrypoint_type=EntrypointType.MODULE_PATH,
                **work_pool_options,
            )
            deployment.entrypoint = f"{_ENTRYPOINT_MODULE}.{flow.name}"
            deployments.append(deployment)
        return deployments

    def describe_deployments(self, flows: Sequence[Flow[..., Any]], shares_disk: bool) -> str:
        """Return text for the terminal that gives each deployment's name, its schedule and what it does."""
        lines = ["Registered these Prefect deployments:"]
        for flow in flows:
            cron_lines = self.make_cron_lines()[flow.name]
            when = f"cron {'; '.join(cron_lines)} ({self.timezone})" if cron_lines else "on demand"
            if flow is watch:
                action = "restarts missed forecasts"
            else:
                action = f"writes to {self.make_parameters(flow.name, shares_disk)['out']}"
            lines.append(f"  {flow.name}/{self.name}: {when}, {action}")
        return "\n".join(lines)


def schedule_studies(flags: Mapping[str, Any], cron: str | None, runs_here: bool) -> list[ScheduledStudy]:
    """Load each study in the list ``flags["study"]`` as `ScheduledStudy.from_flags` does.

    The other flags hold for all of them. If there are several, each publishes in a subfolder of any ``--out``.
    """
    locations = flags["study"] or [None]
    studies = [
        ScheduledStudy.from_flags({**flags, "study": location}, cron, runs_here) for location in locations
    ]
    names = [study.name for study in studies]
    for location, name in zip(locations, names, strict=True):
        if names.count(name) > 1:
            raise InputError(
                f"{location} is one of several studies named {name!r}. Give each its own, with the key name."
            )
    if len(studies) == 1 or not flags["out"]:
        return studies
    return [
        replace(study, flags={**study.flags, "out": f"{flags['out'].rstrip('/')}/{study.name}"})
        for study in studies
    ]


def _dry_run_next_night(study: Study) -> RollingOrigins:
    """Read the data and plan the next forecast, so that their errors show at once. Return the study's origins."""
    now = datetime.now(UTC)
    spec = RunSpec(study, is_live=True)
    # The days of history to read, if the source is a database.
    lookback = find_lookback_window(spec, now.date())
    network = study.read_network()
    source = FleetSource(
        study.data, live_fetch=LiveFetch(), lookback=lookback, list_known_names=study.list_named_series
    )
    with source.load_locally() as fleet:  # The fleet is all the series of the study.
        try:
            network.check_names({*fleet.names, *study.fleet.retired})
        except (
            InputError
        ) as error:  # A series that the data has only lost must not keep a server from restarting.
            log.warning(
                "Scheduled forecasts will fail, unless their folder has seen this series before. %s", error
            )
        calendar = OriginCalendar(study, fleet.metadata)  # It knows the origins, and where each series ends.
        # The origin just after the data's end can be planned however old the data is. A strict run raises a series'
        # error rather than skip the series, which is right if there is no other.
        next_night_spec = replace(spec, origin=calendar.origin_after_data(), strict=fleet.size == 1)
        estimate_work(next_night_spec, fleet, store=None)  # This plans the fits. Only its errors are wanted.

    _warn_if_data_is_late(calendar, delivered_at=source.last_modified, now=now)
    return calendar.rolling_origins


def _warn_if_data_is_late(calendar: OriginCalendar, delivered_at: datetime | None, now: datetime) -> None:
    """Log a warning if the data, whose files last changed at `delivered_at`, arrives too late for the schedule."""
    # For a source that is alive but slow, this is advice on the settings that allow for its delay.
    suggested_lag = SuggestedLag.from_last_delivery(calendar, delivered_at, now)
    if suggested_lag:
        log.warning("%s", suggested_lag)
        return

    # Otherwise the data is either fresh or long out of date. Judge it as a scheduled run would: by the current origin,
    # and not by one that is moved back to follow the data's end.
    current_origin = calendar.origin_due_at(now)
    lateness = Lateness.from_calendar(calendar, current_origin, follows_data=False)
    if lateness.too_old_reason:  # It is set if every series is too old.
        log.warning(
            "Scheduled forecasts will fail until the data is kept up to date: %s.", lateness.too_old_reason
        )


def _refuse_credentials(flags: Mapping[str, Any]) -> None:
    """Raise `InputError` if a flag holds a URL with credentials, which Prefect would store as a parameter."""
    for name, value in flags.items():
        items = value if isinstance(value, list) else [value]
        for item in items:
            # `redact` hides credentials, so it changes only a text that may hold one.
            if isinstance(item, str) and redact(item) != item:
                remedy = "Put the URL in the study file as data.source, or give" if name == "data" else "Give"
                raise InputError(
                    f"{redact(item)} may hold a credential, and Prefect stores and shows every parameter. "
                    f"{remedy} credentials through the environment."
                )


def _make_absolute(location: str) -> str:
    """Resolve a local path, or the path inside the URL of a database file, against the working folder.

    Any other URL, such as ``s3://bucket/key``, is returned as it is.
    """
    if is_path(location):
        return os.path.abspath(os.path.expanduser(location))
    return resolve_database_file(location, os.getcwd())
