"""The three deployments of a study: its backtest, its nightly forecast and its monthly retrain."""

import logging
import os
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, Self

from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from deployments.schedules import forecast_crons, retrain_cron
from flows.backtest import backtest
from flows.nightly import forecast, retrain
from flows.runtime.pool import Pool
from forecasting import __version__
from forecasting.engine.plan import Plan
from forecasting.engine.visits import planned
from forecasting.errors import InputError
from forecasting.files import redact
from forecasting.fleet.feed import Feed
from forecasting.fleet.groups import Fleet
from forecasting.fleet.skipped import none_left
from forecasting.live.lateness import Lateness
from forecasting.live.origins import Calendar
from forecasting.live.request import live_study
from forecasting.settings import Duration
from forecasting.store.places import default_nightly_out, default_out, plain_name
from forecasting.study.lineup import Lineup
from forecasting.study.loading import built_in, load_study
from forecasting.study.schema import Study

ENTRYPOINTS = "rollcast.entrypoints"

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Service:
    """A study as it is to be run on a schedule.

    Attributes
    ----------
    choices : mapping
        The flows' parameters: ``study``, ``data``, ``column``, ``timezone``, ``models``, ``out``, ``workers`` and
        ``cluster``, each as the user gave it.
    """

    study: Study
    choices: Mapping[str, Any]
    zone: str
    every_minutes: int

    @classmethod
    def of(cls, choices: Mapping[str, Any], schedule: str | None, runs_here: bool) -> Self:
        """Check now what would otherwise fail at night. Data that may lie elsewhere is read only if need be."""
        _refuse_credentials(choices)
        picked = {name: choices[name] for name in ("study", "data", "column", "timezone", "models")}
        study = live_study(load_study(**picked), choices["models"] is not None)
        Lineup.of(study)
        if schedule:
            study = study.replace(nightly=study.nightly.replace(schedule=schedule))
        if (
            not runs_here
            and study.data.timezone
            and not study.data.timezones
            and isinstance(study.every, Duration)
        ):
            service = cls(study, choices, study.data.timezone, study.every.minutes)
        else:
            with Feed(study.data).alone() as fleet:
                calendar = Calendar(study, fleet.facts)
                _rehearse(calendar, fleet)
            clock = calendar.line.clock
            service = cls(study, choices, clock.timezone, calendar.line.every * clock.step_minutes)
        if runs_here:
            Pool(choices["workers"], choices["cluster"])
        service.schedules()
        return service

    @property
    def name(self) -> str:
        """What follows the flow's name, as in ``forecast/NAME``."""
        return plain_name(self.study.name)

    def crons(self) -> dict[str, list[str]]:
        """The cron lines of each flow."""
        return {
            "backtest": [],
            "forecast": forecast_crons(self.study, self.every_minutes),
            "retrain": [retrain_cron(self.study, self.every_minutes)],
        }

    def schedules(self) -> dict[str, list[Schedule]]:
        """The same in the market's zone."""
        try:
            return {
                flow: [Cron(line, timezone=self.zone) for line in lines]
                for flow, lines in self.crons().items()
            }
        except ValueError:
            raise InputError(
                f"the schedule {self.study.nightly.schedule!r} is not a cron line. Write it like '30 0 * * *'."
            ) from None

    def parameters(self, flow: str, is_this_disk: bool) -> dict[str, Any]:
        """A flow's parameters. Where runs see this disk, paths no longer depend on the working folder."""
        given = {name: value for name, value in self.choices.items() if value is not None}
        if "models" in given:
            given["models"] = [name.strip() for name in given["models"].split(",") if name.strip()]
        if flow != "backtest":
            given.setdefault("out", default_nightly_out(self.study.name))
        else:
            given["out"] = (
                f"{given['out'].rstrip('/')}/backtest" if "out" in given else default_out(self.study.name)
            )
        if is_this_disk:
            given["out"] = _absolute(given["out"])
            if "data" in given:
                given["data"] = [_absolute(source) for source in given["data"]]
            for name in ("study", "cluster"):
                if name in given and given[name] not in built_in() and os.path.isfile(given[name]):
                    given[name] = _absolute(given[name])
        return given

    def deployments(self, is_this_disk: bool = True, **placement: Any) -> list[RunnerDeployment]:
        """One run of each at a time; a run that falls due meanwhile waits its turn."""
        made = []
        flows: tuple[Flow[..., Any], ...] = (backtest, forecast, retrain)
        for flow in flows:
            deployment = RunnerDeployment.from_flow(
                flow,
                self.name,
                schedules=self.schedules()[flow.name],
                concurrency_limit=1,
                parameters=self.parameters(flow.name, is_this_disk),
                description=(flow.description or "").partition("\n")[0],
                tags=["rollcast"],
                version=__version__,
                entrypoint_type=EntrypointType.MODULE_PATH,
                **placement,
            )
            deployment.entrypoint = f"{ENTRYPOINTS}.{flow.name}"
            made.append(deployment)
        return made

    def describe(self, is_this_disk: bool = True) -> str:
        """Each deployment's name, schedule and folder, and how to start one."""
        lines = []
        for flow, crons in self.crons().items():
            when = f"cron {'; '.join(crons)} ({self.zone})" if crons else "on demand"
            lines.append(f"{flow}/{self.name}: {when}, into {self.parameters(flow, is_this_disk)['out']}")
        return "\n".join(lines)


def _rehearse(calendar: Calendar, fleet: Fleet) -> None:
    plan = Plan(calendar.study, origin=calendar.after_data(), is_fleet=fleet.is_several)
    if not any(planned(plan, group)[0] for group in fleet.groups):
        raise none_left(planned(plan, fleet.groups[0])[1])
    if too_old := Lateness.of(calendar, calendar.due(datetime.now(UTC)), follows_data=False).too_old:
        log.warning("Scheduled forecasts will fail until the data is kept up to date: %s.", too_old)


def _refuse_credentials(choices: Mapping[str, Any]) -> None:
    for value in choices.values():
        for text in value if isinstance(value, list) else [value]:
            if isinstance(text, str) and redact(text) != text:
                raise InputError(
                    f"{redact(text)} may hold a credential, and Prefect stores and shows every parameter. Put "
                    "the URL in the study file as data.source, or give credentials through the environment."
                )


def _absolute(location: str) -> str:
    return location if "://" in location else os.path.abspath(os.path.expanduser(location))
