"""A built-in model's requests to the engine, and the types with which it forecasts many origins in one call.

A model declares its `Traits` by defining the method ``_traits(self) -> Traits``. The name is private because traits are
no part of the public interface. The *engine* is the code that fits and calls the models of a run.

An *origin* is the time at which the data of one forecast ends. A *view* is what a model gets there: a `History` of the
past, and an `Ahead` with what is known of the horizon. A *fit* is a `Fitted` model, and may serve many origins.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from forecasting.models.contract import Fitted, Model, TableRows, View


class Prediction(NamedTuple):
    """A model's result for one origin of a `Batch`.

    Attributes
    ----------
    values : numpy.ndarray
        The forecast, in the shape (steps,), or (outputs, steps) for a model that gives several forecasts at once.
    quantiles : numpy.ndarray, optional
        One array like `values` for each probability in `Batching.probabilities`, along the first axis.
    failures : tuple of str
        If the model was fitted in the batch and is an ensemble, the reason why each member that it lacks failed.
    details : mapping, optional
        If it was fitted in the batch, extra tables about that fit by name, such as a convergence curve. A table is a
        list of rows, each a dict from column name to value.
    """

    values: np.ndarray
    quantiles: np.ndarray | None = None
    failures: tuple[str, ...] = ()
    details: "Mapping[str, TableRows] | None" = None


class Batch(NamedTuple):
    """Origins that a model forecasts in one call. They may belong to different series.

    All views have the same step and horizon (their `Setup`), are equally long and end at the same time of day, so their
    arrays can be stacked. Each forecast must read its own view alone, and be the same in any batch.

    Attributes
    ----------
    views : sequence of View
        The history and the horizon of each origin.
    fits : sequence of Fitted, optional
        For each view, the fitted model that serves it. None asks the model to fit on each view and forecast from it.
    loaded : object
        What `Batching.load` returned in this process.
    """

    views: "Sequence[View]"
    fits: "Sequence[Fitted] | None"
    loaded: Any = None


def forecast_one_by_one(batch: Batch) -> list[Prediction]:
    """Call `Fitted.forecast` on each view of a batch that has its fits."""
    assert batch.fits is not None
    return [Prediction(fit.forecast(*view)) for fit, view in zip(batch.fits, batch.views, strict=True)]


@dataclass(frozen=True)
class Batching:
    """Describes how a model takes many origins in one call, to save on NumPy's calls or to fill an accelerator.

    Attributes
    ----------
    forecast : callable
        Returns a `Prediction` for each view of a `Batch`.
    max_slots : int
        A batch is full once its histories and horizons hold more slots (time steps) than this, which bounds its memory.
        With 0, it has one origin.
    can_fit : bool
        Whether `forecast` also takes a batch whose `fits` is None, and then fits each view itself. The engine uses this
        where a fit would serve one origin alone, and need not be stored.
    load : callable, optional
        Loads what all batches need, such as pretrained weights. It is called once in each process.
    probabilities : tuple of float
        If the model gives quantiles of its own, two or more probabilities in rising order.
    needs_calibration : bool
        Whether those quantiles are stretched to fit the model's recent errors.
    """

    forecast: Callable[[Batch], Sequence[Prediction]]
    max_slots: int = 40_000  # This is about 70 views of 23 days and a day's horizon, in hourly data.
    can_fit: bool = False
    load: Callable[[], Any] | None = None
    probabilities: tuple[float, ...] = ()
    needs_calibration: bool = True


@dataclass(frozen=True, kw_only=True)
class Traits:
    """A model's requests to the engine, which knows no model by its class.

    Attributes
    ----------
    level_adjusted : bool
        Show the model the load as if no level shift had happened. That is a lasting change of the readings, as when a
        feeder is switched or kW become W. The engine then converts each forecast to the level that holds at its origin,
        as ``offset + gain * forecast``.
    allows_late_inputs : bool
        Also show the model the load from before its inputs (covariates, such as temperature) began. The inputs are NaN
        there, and False in `History.supplied`, the mask of their real values. By default, its history starts only
        where the inputs do.
    min_input_days : int, optional
        If set, the model leaves out an input that has values on fewer days than this, or only one value. The engine
        then tells the user which inputs it can make no use of.
    refit_growth : float, optional
        Also refit the model whenever the history has grown by this factor, until such growth takes longer than the
        model's regular `refit` period. With 1.3 and a first fit on 21 days, it is refitted on about 28, 37 and 49
        days. So a new series is not left for months with a fit on three weeks.
    is_zero_shot : bool
        It learned from other series, and needs no fit on this one. A guarded combination starts with most weight on it.
    find_revision : callable, optional
        If the model has published weights, this fetches them where need be, and returns a text that stands for them in
        the keys of stored work. It raises `InputError` with the remedy if they can't be had.
    is_benchmark : bool
        Its values are given by definition, as last week's load is. They stay as they are if a study asks for means.
    batching : Batching
        How to call the model. By default, it is called for one origin at a time.
    """

    level_adjusted: bool = False
    allows_late_inputs: bool = False
    min_input_days: int | None = None
    refit_growth: float | None = None
    is_zero_shot: bool = False
    find_revision: Callable[[], str] | None = None
    is_benchmark: bool = False
    batching: Batching = Batching(forecast_one_by_one, max_slots=0)


def traits_of(model: "Model") -> Traits:
    """Return the traits that `model` declares, or the defaults if it declares none."""
    return model._traits() if hasattr(model, "_traits") else Traits()
