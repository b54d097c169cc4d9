"""The member of `auto` that suits noisy and new series: a median of similar days, corrected by a small network.

`auto` is the default model, a weighted combination of several members. The others are fitted on each series, which
takes weeks of load and chases its noise. This one is never fitted. `day_features` describes its profile and its
corrections. A perceptron with two hidden layers weighs the corrections, as the gate of a mixture of experts does::

    forecast = usual profile + scale * sum(network(context, corrections) * corrections)

The network's weights lie in ``similar_days.npz``. `benchmarks/train_similar_days.py` makes them from public load, and
says which. The design is this project's own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar, Literal

import numpy as np

from forecasting.errors import InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Refit, Setup, View, Window
from forecasting.models.families.auto.day_features import (
    DAY_COUNT,
    FILLED_WEIGHT,
    DayFeatures,
    RecentDays,
    arrange_in_days,
    build_day_features,
)
from forecasting.models.traits import Batch, Batching, Prediction, Traits
from forecasting.series.day_types import is_day_off
from forecasting.series.new_series import winsorise_new_series
from forecasting.settings import DAY_MINUTES, Duration

WEIGHTS_FILE = Path(__file__).with_suffix(".npz")
_LAYER_COUNT = 3
_MAX_SKIPPED_DAYS = 7
"""The network was trained to forecast this far ahead."""
_MAX_JUMP_RATIO = 2
_MIN_JUMPS_COMPARED = 24
_UNSCREENED_DAYS = 8
"""Anomaly detection lets most spikes pass in this many days at the start of a series."""


class AutoSimilarDays(Model):
    """A weighted median of the last six weeks' similar days, with corrections that were learned from other series."""

    version: ClassVar[int] = 1  # Raise it when the features or the weights change.
    window: Window = Duration(f"{DAY_COUNT}d")
    min_window: Duration | None = Duration("1d")
    refit: Refit = "always"
    lookahead: Literal[False] = False

    def needs(self, setup: Setup) -> Needs:
        """Declare the cost, and refuse a window that may be under a day."""
        if any(
            isinstance(span, Duration) and span.minutes < DAY_MINUTES
            for span in (self.window, self.min_window)
        ):
            raise InputError("it needs a day of load. Set its window and min_window to 1d or more.")
        return Needs(fit_seconds=0.0, forecast_seconds=1e-4 + 4e-6 * (setup.clock.per_day + setup.steps))

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        """Return the model as it is, since it learns nothing from one series."""
        return FittedSimilarDays()

    def _traits(self) -> Traits:
        """Ask for many origins in one call, and for the load with its lasting changes of level undone."""
        return Traits(
            level_adjusted=True, is_zero_shot=True, batching=Batching(_forecast_batch, can_fit=True)
        )


@dataclass(frozen=True, kw_only=True)
class FittedSimilarDays(Fitted):
    """`AutoSimilarDays`, ready to forecast. It holds nothing."""

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        """Forecast the steps of `ahead`."""
        return _forecast_views([(history, ahead)])[0]


def make_network_inputs(features: DayFeatures) -> np.ndarray:
    """Return the context and the corrections side by side, with large corrections compressed."""
    return np.concatenate([features.context, 0.7 * np.arcsinh(features.corrections)], axis=-1)


def _forecast_batch(batch: Batch) -> list[Prediction]:
    return [Prediction(values) for values in _forecast_views(batch.views)]


def _forecast_views(views: Sequence[View]) -> np.ndarray:
    """Return the forecasts, in the shape (views, steps), from histories that are equally long."""
    slots_per_day = views[0][0].clock.per_day
    load = np.array([history.load for history, _ in views])
    if load.shape[1] < DAY_COUNT * slots_per_day:  # The history then starts with the series.
        unscreened = slice(_UNSCREENED_DAYS * slots_per_day)
        load[:, unscreened] = [winsorise_new_series(values)[unscreened] for values in load]
    weights = np.where([history.observed for history, _ in views], 1.0, FILLED_WEIGHT)
    is_off = np.array([_mark_days_off(history, ahead) for history, ahead in views])

    # The network leans on the last reading, so it waits for another to confirm a jump such as the load never made.
    jumps = np.abs(np.diff(load))
    if jumps.shape[1] > _MIN_JUMPS_COMPARED:
        weights[jumps[:, -1] > _MAX_JUMP_RATIO * jumps[:, :-1].max(1), -1] = FILLED_WEIGHT

    # Where the newest readings are missing, the forecast starts from the last one, and so reaches further ahead.
    missing_counts = (weights[:, ::-1] == 1).argmax(1)
    missing_counts[missing_counts > min(_MAX_SKIPPED_DAYS * slots_per_day, load.shape[1] - slots_per_day)] = 0
    forecasts = np.empty((len(views), views[0][1].steps))
    for count in np.unique(missing_counts):
        rows = missing_counts == count
        stop = load.shape[1] - count
        days = RecentDays(
            *(arrange_in_days(values[rows, :stop], slots_per_day) for values in (load, weights, is_off))
        )
        forecasts[rows] = _apply_network(build_day_features(days, is_off[rows, stop:]))[:, count:]
    return forecasts


def _apply_network(features: DayFeatures) -> np.ndarray:
    """Return the forecasts that the network makes of `features`, in the shape (origins, steps)."""
    *hidden_layers, (output_weights, output_biases) = _load_layers()
    activations = make_network_inputs(features)
    for layer_weights, biases in hidden_layers:
        activations = np.maximum(activations @ layer_weights + biases, 0)
    gates = activations @ output_weights + output_biases
    return features.usual + features.scale * (gates * features.corrections).sum(-1)


def _mark_days_off(history: History, ahead: Ahead) -> np.ndarray:
    """Return whether each slot of the history and of the horizon is on a weekend or a holiday."""
    slots_per_day = history.clock.per_day
    stop = ahead.origin + ahead.steps
    days = np.arange(history.start // slots_per_day, (stop - 1) // slots_per_day + 1)
    is_off = is_day_off(days, ahead.is_holiday(days * slots_per_day)).repeat(slots_per_day)
    return is_off[history.start % slots_per_day :][: stop - history.start]


@cache
def _load_layers() -> list[tuple[np.ndarray, np.ndarray]]:
    """Return each layer's weights, of the shape (inputs, outputs), and its biases."""
    with np.load(WEIGHTS_FILE) as arrays:
        return [
            (arrays[f"weights_{i}"].astype(float), arrays[f"biases_{i}"].astype(float))
            for i in range(_LAYER_COUNT)
        ]
