"""The model `chronos`: Amazon's pretrained transformer for time series, which forecasts a series without a fit.

Times are counted in slots, the steps of the wall clock. A *view* is the data of one forecast: a `History` with the past
load and inputs, and an `Ahead` with the calendar and the inputs of the horizon. The network calls the history its
*context*, and the inputs *covariates*.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from pydantic import Field

from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Refit, Setup, View, Window
from forecasting.models.families.pretrained.checkpoints import find_checkpoint
from forecasting.models.inputs import choose_ahead_inputs, supplied_values
from forecasting.models.traits import Batch, Batching, Prediction, Traits
from forecasting.settings import Duration

if TYPE_CHECKING:
    from forecasting.models.families.pretrained.network import Network

_PROBABILITIES = (0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99)
_MAX_CONTEXT_SLOTS = 8192
"""Chronos-2 reads no more than this."""
_SECONDS_PER_SLOT = 6e-5
"""The CPU time for one slot of the load or of a covariate, on a processor that has bfloat16."""
_MIN_COSTED_SLOTS = 600
"""A shorter context takes no less time than this one."""
_MAX_BATCH_SLOTS = 500_000
_HOLIDAY_MEMORY_DAYS = 7
"""Holidays double the cost. So they are a covariate only if one lies in the horizon, or this many days before it."""


class Chronos(Model):
    """Amazon's pretrained network Chronos, which needs no fit. It may have been trained on any public load.

    Attributes
    ----------
    checkpoint
        The name of a Chronos-2 or Chronos-3 network on Hugging Face, or a folder that holds one. A relative path is
        first looked for beside the study file.
    inputs
        The names of the inputs that the network reads. By default it reads all that are known ahead. Each costs as much
        time as the load does.
    """

    checkpoint: str = Field("amazon/chronos-2", min_length=1)
    inputs: tuple[str, ...] | None = None
    window: Window = Duration("2048h")
    min_window: Duration | None = Duration("1d")
    refit: Refit = "always"
    lookahead: Literal[False] = False

    def needs(self, setup: Setup) -> Needs:
        """Declare the inputs and the cost."""
        names = choose_ahead_inputs(setup, self.inputs)
        context_slots = _MAX_CONTEXT_SLOTS
        if isinstance(self.window, Duration):
            context_slots = min(context_slots, self.window.minutes // setup.clock.step_minutes)
        seconds = _SECONDS_PER_SLOT * (max(context_slots, _MIN_COSTED_SLOTS) + setup.steps) * (1 + len(names))
        return Needs(inputs=names, fit_seconds=0.0, forecast_seconds=seconds)

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        """Return the network as it is, since it learns nothing from one series."""
        return FittedChronos(checkpoint=self.checkpoint)

    def _traits(self) -> Traits:
        """Ask for many origins in one call, and for the load with its lasting changes of level undone."""
        batching = Batching(
            _forecast_batch,
            max_slots=_MAX_BATCH_SLOTS,
            can_fit=True,
            load=lambda: _load(self.checkpoint),
            probabilities=_PROBABILITIES,
        )
        return Traits(
            level_adjusted=True,
            allows_late_inputs=True,
            is_zero_shot=True,
            find_revision=lambda: find_checkpoint(self.checkpoint).revision,
            batching=batching,
        )


@dataclass(frozen=True, kw_only=True)
class FittedChronos(Fitted):
    """The network of `checkpoint`, ready to forecast."""

    checkpoint: str

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        """Return the median of each step."""
        return _forecast_views([(history, ahead)], _load(self.checkpoint))[0].values


def _load(checkpoint: str) -> "Network":
    local_checkpoint = find_checkpoint(checkpoint)
    from forecasting.models.families.pretrained.network import load_network  # This imports PyTorch.

    return load_network(local_checkpoint)


def _forecast_batch(batch: Batch) -> list[Prediction]:
    return _forecast_views(batch.views, batch.loaded)


def _forecast_views(views: Sequence[View], network: "Network") -> list[Prediction]:
    """Forecast the views, which share their horizon, in one call for each set of covariates."""
    tasks = [_make_task(*view) for view in views]
    positions_by_covariates = defaultdict(list)
    for position, task in enumerate(tasks):
        positions_by_covariates[tuple(task["past_covariates"])].append(position)

    steps = views[0][1].steps
    quantiles = np.empty((len(views), len(_PROBABILITIES), steps))
    for positions in positions_by_covariates.values():
        quantiles[positions] = network.predict(
            [tasks[position] for position in positions], steps, _PROBABILITIES
        )
    for (history, _), values in zip(views, quantiles, strict=True):
        if history.load.min() >= 0:
            values.clip(min=0, out=values)
    return [Prediction(values[_PROBABILITIES.index(0.5)], values) for values in quantiles]


def _make_task(history: History, ahead: Ahead) -> dict[str, Any]:
    """Return a view as the network takes it. It handles NaN itself, so values that were filled in become NaN again."""
    context = slice(-_MAX_CONTEXT_SLOTS, None)
    is_observed = history.observed[context]
    load = np.where(is_observed | ~is_observed.any(), history.load[context], np.nan)

    past = {}
    future = {}
    for name, values in ahead.inputs.items():
        past_values = supplied_values(history, name)[context]
        # Nothing can be learned from a constant.
        if np.fmin.reduce(past_values) < np.fmax.reduce(past_values):
            past[f"input {name}"] = past_values
            future[f"input {name}"] = np.where(ahead.supplied[name], values, np.nan)

    past_holidays = ahead.is_holiday(history.slots[context])
    future_holidays = ahead.is_holiday(ahead.slots)
    had_holiday_lately = past_holidays[-_HOLIDAY_MEMORY_DAYS * history.clock.per_day :].any()
    if past_holidays.any() and (had_holiday_lately or future_holidays.any()):
        past["holiday"] = past_holidays.astype(float)
        future["holiday"] = future_holidays.astype(float)
    return {"target": load, "past_covariates": past, "future_covariates": future}
