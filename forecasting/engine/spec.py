"""What a run asks of every series. A study that can't serve the request is refused here, before any data is used."""

from dataclasses import dataclass, field, fields
from datetime import date
from functools import cached_property
from typing import Any

import pandas as pd

from forecasting.engine.chunks import identity
from forecasting.errors import InputError
from forecasting.reading.stations.weights import MARGIN_DAYS
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study


@dataclass(frozen=True)
class RunSpec:
    """A study, and the origins to run it on. Making one raises what is wrong with the study.

    Attributes
    ----------
    start, end : datetime.date, optional
        Inclusive target dates in place of the study's. They choose among forecasts, and change none.
    origin : pandas.Timestamp, optional
        Forecast from this one origin, which may lie past the data, and keep the fitted models for the next.
    is_live : bool
        Whether the forecast is for real use. Then look-ahead twins are refused, and every model gets intervals.
    chunk_span : Duration, optional
        In place of the span that each model's cost suggests.
    strict : bool
        Stop with an error where a series would get fewer origins or models than were asked for, or be left out.
        Jobs set it when the fleet has only one series, because no others could go on without it.
    identities : dict
        The `identity` of each model. It is taken in the flow, since a worker has no source text of a script's classes.
    """

    study: Study
    start: date | None = None
    end: date | None = None
    origin: pd.Timestamp | None = None
    is_live: bool = False
    chunk_span: Duration | None = None
    strict: bool = False
    identities: dict[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        twins = [label.name for label in self.lineup.labels if label.lookahead]
        if self.is_live and twins:
            raise InputError(
                f"{', '.join(twins)} can't forecast live: a twin reads the future. Choose --models."
            )
        _refuse_long_reach(self.study)
        self.with_intervals  # noqa: B018 - raises if intervals.models names no model
        for name, model in self.lineup.models.items():
            if name not in self.identities:
                self.identities[name] = identity(model)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker gets no credential, and resolves the models' names itself."""
        others = [getattr(self, attribute.name) for attribute in fields(self)[1:]]
        return RunSpec, (self.study.redacted(), *others)

    @cached_property
    def lineup(self) -> Lineup:
        """The models and combinations that the study names."""
        return Lineup.of(self.study)

    @cached_property
    def with_intervals(self) -> list[str]:
        """The names of the shown forecasts that get intervals."""
        intervals = self.study.intervals
        try:
            chosen = self.lineup.matching(intervals.models or ())
        except InputError as error:
            raise InputError(f"intervals.models: {error}") from None
        if intervals.models is None or self.is_live:
            chosen += [label.name for label in self.lineup.labels if label.headline and not label.lookahead]
        return [name for name in self.lineup.shown if name in chosen and intervals.columns]


def _refuse_long_reach(study: Study) -> None:
    reach = study.gap.minutes + getattr(study.horizon, "minutes", 0)
    for name, given in study.data.inputs.items():
        is_learned = given.station_column and given.weights is None and not given.issued
        if is_learned and given.availability != "past" and reach > MARGIN_DAYS * DAY_MINUTES:
            raise InputError(
                f"over {MARGIN_DAYS} days ahead, learned weights could carry load from after the origin into the input "
                f"{name!r}. Give it weights, or name its issue times in `issued`."
            )
