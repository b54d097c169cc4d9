"""The specification of a run: a study, and the origins at which every series is to be forecast.

A study that can't serve the request is refused here, before any data is used. An origin is the time at which a forecast
starts, and its cutoff, the study's gap earlier, is where the data that it may read ends. A target is one time step that
is forecast. A look-ahead twin is a variant of a model that may read data from after its cutoff, to show what such a
leak would be worth. A sweep runs a model again with other values of a setting, under names such as ``ss@63``. A
combination is made from other forecasts, its members.
"""

from dataclasses import dataclass, field, fields
from datetime import date
from functools import cached_property
from typing import Any

import pandas as pd

from forecasting.engine.chunks import serialise_model
from forecasting.errors import InputError
from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, BASE_COLUMN, RATING_COLUMNS
from forecasting.reading.stations.weights import WEIGHTS_MARGIN_DAYS
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study


@dataclass(frozen=True)
class RunSpec:
    """A study, and the origins to run it on. Making one raises `InputError` if anything is wrong with the study.

    Attributes
    ----------
    start, end : datetime.date, optional
        The first and the last target date, in place of the study's. They choose among forecasts, and change none.
    origin : pandas.Timestamp, optional
        If set, the run forecasts from this one origin, which may lie past the data, and keeps its fitted models for
        the next.
    is_live : bool
        Whether the forecast is for real use. Then look-ahead twins are refused, and the study's key `intervals.models`
        can't keep prediction intervals from a model (see `interval_models`).
    chunk_span : Duration, optional
        The calendar period of the origins that are cached together, in place of the one that a model's cost suggests.
    strict : bool
        Whether to stop with an error where a series would get fewer origins or models than were asked for, or be left
        out. Callers set it when there is only one series, because no others could go on without it.
    identities : dict of str to str
        For each model's name, the text that stands for its code and settings in the keys of cached work. It is filled
        in where the spec is first made and then sent along, since a worker does not have the source text of the
        classes in a user's script.
    hierarchy_start : int, optional
        The first target, as a step of the wall clock since 1970, of every series in a hierarchy. The pipeline sets it
        for a backtest without a start date, in which each series would otherwise choose its own.
    """

    study: Study
    start: date | None = None
    end: date | None = None
    origin: pd.Timestamp | None = None
    is_live: bool = False
    chunk_span: Duration | None = None
    strict: bool = False
    identities: dict[str, str] = field(default_factory=dict, repr=False)
    hierarchy_start: int | None = None

    def __post_init__(self) -> None:
        twins = [label.name for label in self.lineup.labels if label.is_lookahead]
        if self.is_live and twins:
            raise make_live_twin_error(twins)
        _check_station_weights_are_causal(self.study)
        self._resolve_interval_models()  # This raises if `intervals.models` names a model that does not exist.

        for name, model in self.lineup.models.items():
            if name not in self.identities:
                try:
                    self.identities[name] = serialise_model(model)
                except InputError as error:
                    raise InputError(f"model {name!r}: {error}") from None

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the spec without credentials and without the line-up, which a worker resolves for itself."""
        other_values = [
            getattr(self, attribute.name) for attribute in fields(self) if attribute.name != "study"
        ]
        return RunSpec, (self.study.redacted(), *other_values)

    @cached_property
    def lineup(self) -> Lineup:
        """The models and combinations that the study needs. The `shown` ones were asked for, the others are members."""
        return Lineup.from_study(self.study)

    @cached_property
    def interval_models(self) -> list[str]:
        """The names of the shown forecasts that get intervals, quantiles and the chances of passing a rating.

        - If the study asks for none of these, there are none.
        - Otherwise those that the key `intervals.models` names get them.
        - If that key is not set, or the run is live, so does every shown forecast that is no twin and no variant of a
          sweep.
        """
        intervals = self.study.intervals
        if not (intervals.columns or self.study.ratings):
            return []
        names = self._resolve_interval_models()
        if intervals.models is None or self.is_live:
            # A label describes one shown forecast. `is_headline` says that it is no variant of a sweep.
            names += [
                label.name for label in self.lineup.labels if label.is_headline and not label.is_lookahead
            ]
        return [name for name in self.lineup.shown if name in names]

    @property
    def optional_columns(self) -> list[str]:
        """The columns of the forecast table that the study's keys add, such as ``lo_80``, ``base`` and ``p_above``."""
        columns = list(self.study.intervals.columns)
        if self.study.events:
            columns.append(ADJUSTMENT_COLUMN)
        if self.study.hierarchy:
            columns.append(BASE_COLUMN)
        if self.study.ratings:
            columns += RATING_COLUMNS
        return columns

    def _resolve_interval_models(self) -> list[str]:
        """Return the names of the shown forecasts that the key `intervals.models` stands for."""
        try:
            return self.lineup.matching(self.study.intervals.models or ())
        except InputError as error:
            raise InputError(f"intervals.models: {error}") from None


def make_live_twin_error(twins: list[str]) -> InputError:
    """Return the error for a request that the look-ahead twins with these names make a live forecast."""
    return InputError(
        f"{', '.join(twins)} can't forecast live: a look-ahead twin reads the future, so it only runs in a "
        "backtest. Choose other --models."
    )


def _check_station_weights_are_causal(study: Study) -> None:
    """Refuse a horizon so long that the learned weights of weather stations would leak load into a forecast.

    The weights for a given time are learned only from load that is at least `WEIGHTS_MARGIN_DAYS` older. For a
    target further ahead than that, some of this load could lie after the cutoff.
    """
    # A horizon that is no `Duration` is one step of the data, which is too short to matter.
    horizon_minutes = study.horizon.minutes if isinstance(study.horizon, Duration) else 0
    if study.gap.minutes + horizon_minutes <= WEIGHTS_MARGIN_DAYS * DAY_MINUTES:
        return
    for name, source in study.data.inputs.items():
        # An input, such as temperature, with a `station_column` is a weighted mean of several stations. It can't leak
        # if its weights are given, if its values count only from their time of issue (`issued`), or if it is known only
        # for the past, and so is never read beyond the cutoff.
        has_learned_weights = source.station_column and source.weights is None and not source.issued
        if has_learned_weights and source.availability != "past":
            raise InputError(
                f"the input {name!r} can't be used over {WEIGHTS_MARGIN_DAYS} days ahead: the weights of "
                "its stations are learned from the load, and could carry load from after the origin into the "
                "forecast. Give it weights, or name its issue times in `issued`."
            )
