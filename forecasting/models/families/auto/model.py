"""The regression members of `auto`: ridge regressions for each hour and lead, and one set of boosted trees for all.

`auto` is the default model, a weighted combination of several *members*. The two here are fitted independently.

Times are slots (steps of the wall clock), as positions in a `PaddedFrame`, which holds a preprocessed history and its
horizon. An *origin* is the first slot whose load is unknown, a *target* is a slot to forecast, and its *lead* is
``target - origin``. A *row* is one pair of an origin and a target. A forecast has ``setup.steps`` slots from its
origin, of which the first ``setup.gap`` are not used. Origins are ``setup.every`` slots apart.

A *view* is the data of one forecast: a `History` with the past load and *inputs* (weather variables), and an `Ahead`
with the calendar and the inputs of the horizon. A fit gets the last `window` of history, and serves the forecasts until
its next `refit`. `needs` tells the *engine*, which runs the models, what data to provide.

Both members work on the *transformed load*, ``asinh(load / scale)``, which is like a logarithm that also takes zero.
The *normal load* is the part of it that the calendar, the weather and a slow trend explain, and the rest is the
*departure*. A `Baseline` holds the fitted transform and normal load. Both members learn the error of a *first guess*::

    guess = last known load + change of the normal load up to the target
            + 0.7 * last week's mean change of the departure between these two times of day

The constants are this project's own heuristics. All times in seconds are rough CPU estimates for sizing tasks.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
from pydantic import Field

from forecasting.errors import FitError, InputError
from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Refit, Setup, View, Window
from forecasting.models.families.auto.analogues import Analogues
from forecasting.models.families.auto.days import YEAR_DAYS
from forecasting.models.families.auto.features import FeatureBlock, FeatureBuilder, stack_features
from forecasting.models.families.auto.frame import FIRST_ROW_DAYS, LOOKBACK_DAYS, Baseline, PaddedFrame
from forecasting.models.families.auto.groups import RegressionGroups
from forecasting.models.families.auto.outliers import winsorise
from forecasting.models.families.auto.ridge import fit_robust_ridges
from forecasting.models.families.auto.traits import member_traits
from forecasting.models.inputs import choose_ahead_inputs
from forecasting.models.traits import Batch, Batching, Prediction, Traits
from forecasting.settings import DAY_MINUTES, Duration

if TYPE_CHECKING:
    import lightgbm

_MIN_HISTORY = Duration("21d")
# The estimate of a fit's time assumes a history of at most this length.
_TYPICAL_HISTORY_DAYS = 1500

# The weight of a ridge's training row halves with this age.
_HALF_LIFE_DAYS = 1500
# This share of the weight depends on the row's nearness to the coming season, by a von Mises curve over the year.
_SEASON_SHARE = 0.6
_SEASON_CONCENTRATION = 2  # A higher number makes the curve narrower.
_SEASON_PEAK_WEIGHT = 2.5  # The curve's height at its peak.
# It peaks at the time of year that is this many days after the fit, about halfway to the next monthly fit.
_SEASON_LEAD_DAYS = 14

# Features come in blocks that share a ridge penalty. These four blocks measure load: its recent values ("lags"), its
# recent departures and the changes of normal load ("departures"), the products of a few of those with days off and the
# season ("interactions"), and its height above its mean ("level"). So their penalties are multiplied by the square of
# `Baseline.unit`, the standard deviation of ``load[t] - load[t - 1 day]`` in transformed load.
_LOAD_PENALTIES = {"lags": 20, "departures": 4, "interactions": 20, "level": 20}
# These two blocks have no unit: the flags of weekdays and holidays, and the sines and cosines of the year.
_CALENDAR_PENALTIES = {"calendar": 1.0, "annual": 4.0}
# The median error that these penalties suit, as a multiple of `Baseline.unit`. A noisier ridge gets larger ones.
_USUAL_ERROR = 0.16
# If this many hours of the day have origins, each hour's ridge also learns from its neighbours' rows, at this weight.
_MIN_HOURS_FOR_NEIGHBOURS = 12
_NEIGHBOUR_WEIGHT = 0.3
# Otherwise the ridges are fitted this many at a time, which bounds the memory of their features.
_RIDGES_PER_CALL = 24

# The trees train on a random sample of at most this many rows, which bounds the time of a fit.
_MAX_TREE_ROWS = 10_000
# These settings make small, strongly randomised trees that are quick to fit. `alpha` is Huber's threshold.
_LIGHTGBM_PARAMETERS = {
    "objective": "huber",
    "alpha": 1.0,
    "learning_rate": 0.22,
    "num_leaves": 20,
    "max_bin": 31,
    "min_data_in_leaf": 30,
    "feature_fraction": 0.25,
    "lambda_l2": 10,
    "extra_trees": True,
    "bin_construct_sample_cnt": 2000,
    # These three make the trees repeatable.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbose": -1,
}


class _Member(Model):
    """The settings that the regression members share.

    Attributes
    ----------
    inputs
        The names of the inputs that the model uses as weather. By default it uses all that are known ahead.
    """

    version: ClassVar[int] = 6  # Raise it when forecasts change, so that stored ones are not reused.
    window: Window = Duration("6y")
    min_window: Duration | None = _MIN_HISTORY
    refit: Refit = Duration("1mo")
    lookahead: Literal[False] = False  # These models have no variant that reads the future on purpose.
    inputs: tuple[str, ...] | None = None

    def needs(self, setup: Setup) -> Needs:
        """Declare the inputs and the cost, and refuse a window that may be under three weeks."""
        spans = [span for span in (self.window, self.min_window) if isinstance(span, Duration)]
        if min((span.minutes for span in spans), default=0) < _MIN_HISTORY.minutes:
            raise InputError(
                f"it needs three weeks to fit on. Set its window and min_window to {_MIN_HISTORY} or more."
            )

        input_names = choose_ahead_inputs(setup, self.inputs)
        window_days = self.window.minutes / DAY_MINUTES if isinstance(self.window, Duration) else math.inf
        seconds_without_inputs = self._estimate_fit_seconds(setup, min(window_days, _TYPICAL_HISTORY_DAYS))
        return Needs(
            recent=LOOKBACK_DAYS * setup.clock.per_day,  # The slots of history that a forecast reads.
            inputs=input_names,
            fit_seconds=seconds_without_inputs * (1 + len(input_names) / 4),
            forecast_seconds=1e-4 + 3e-4 * len(input_names) + 3e-6 * setup.steps,
        )

    def _traits(self) -> Traits:
        """Ask the engine for many views in one call, and for what all members of `auto` need.

        That is the load with lasting changes of level undone, the history from before the inputs began, and extra
        refits while a series is new.
        """
        return member_traits(Batching(_forecast_batch))

    @abstractmethod
    def _estimate_fit_seconds(self, setup: Setup, history_days: float) -> float:
        """Estimate the CPU time of a fit without inputs."""


class AutoRidge(_Member):
    """A robust ridge regression for each hour of the origin and each lead, weighted to the coming season.

    Attributes
    ----------
    normal
        Whether the model first estimates the normal load, which the calendar, the weather and a slow trend explain, and
        then works with the difference between the recent load and that normal load. If this is false, the model uses no
        weather.
    """

    normal: bool = True

    def needs(self, setup: Setup) -> Needs:
        """Declare no inputs if `normal` is off. The setting `inputs` is still checked, and the cost is not lowered."""
        needs = super().needs(setup)
        return needs if self.normal else replace(needs, inputs=())

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        """Fit the preprocessing, the ridges and, if there is weather, the regression on similar days."""
        history = replace(history, load=winsorise(history.load))  # This clips only absurd values.
        baseline = Baseline.fit(history, ahead, with_normal=self.normal)
        frame = PaddedFrame((history, ahead), baseline)
        coefficients, intercepts = self._fit_ridges(frame, RegressionGroups(ahead.setup, history.origin))

        analogues = None
        weather_names = list(baseline.climates)  # Each input with enough values to be used has a climatology.
        if weather_names:
            # `supplied` is False where an input was only filled in. A history that is built by hand may lack these
            # masks, and then has weather wherever it has load.
            supplied = [history.supplied.get(name, history.observed) for name in weather_names]
            has_weather = frame.pad(np.any(supplied, axis=0))
            analogues = Analogues.fit(frame, ahead.setup, has_weather)
        return FittedRidges(
            baseline=baseline, coefficients=coefficients, intercepts=intercepts, analogues=analogues
        )

    def _fit_ridges(self, frame: PaddedFrame, groups: RegressionGroups) -> tuple[np.ndarray, np.ndarray]:
        """Fit a ridge for each group. Return the coefficients (groups, features) and the intercepts (groups,).

        A group holds the rows whose origins are in one hour of the day, and whose leads are similar.
        """
        if groups.n_hours >= _MIN_HOURS_FOR_NEIGHBOURS:
            # One call then fits one lead at every hour, so the neighbours of a ridge are the neighbouring hours.
            groups_per_call = groups.n_hours
            neighbour_weight = _NEIGHBOUR_WEIGHT
        else:
            groups_per_call = _RIDGES_PER_CALL
            neighbour_weight = 0.0

        unit = frame.baseline.unit
        block_penalties = _CALENDAR_PENALTIES | {
            name: penalty * unit**2 for name, penalty in _LOAD_PENALTIES.items()
        }
        builder = FeatureBuilder(frame)

        all_coefficients = []
        all_intercepts = []
        for first_group in range(0, groups.n_groups, groups_per_call):
            group_numbers = np.arange(first_group, min(first_group + groups_per_call, groups.n_groups))
            # The origins, targets and weights of the rows each have the shape (groups, rows).
            rows = groups.sample_rows(group_numbers, frame)
            guess, blocks = builder.ridge_features(rows.origins, rows.targets)
            block_sizes = [len(block) for block in blocks.values()]
            age_days = (frame.origin - rows.targets) / frame.slots_per_day
            age_weights = 0.5 ** (age_days / _HALF_LIFE_DAYS)
            coefficients, intercepts = fit_robust_ridges(
                x=_stack_blocks(blocks, rows.targets.shape),
                y=frame.load[rows.targets] - guess,
                weights=rows.weights * age_weights * self._season_weights(age_days),
                penalties=np.repeat([block_penalties[name] for name in blocks], block_sizes),
                usual_error=_USUAL_ERROR * unit,
                neighbour_weight=neighbour_weight,
            )
            all_coefficients.append(coefficients)
            all_intercepts.append(intercepts)
        return np.concatenate(all_coefficients), np.concatenate(all_intercepts)

    def _season_weights(self, age_days: np.ndarray) -> np.ndarray:
        """Weight rows by their nearness to the coming time of year. Without normal load, every weight is 1.

        A weight runs from about 0.4 in the opposite season to 1.9 in the coming one.
        """
        share = _SEASON_SHARE if self.normal else 0.0
        angle = 2 * np.pi * (age_days + _SEASON_LEAD_DAYS) / YEAR_DAYS
        nearness = np.exp(_SEASON_CONCENTRATION * (np.cos(angle) - 1))
        return 1 - share + _SEASON_PEAK_WEIGHT * share * nearness

    def _estimate_fit_seconds(self, setup: Setup, history_days: float) -> float:
        seconds_per_ridge = 5e-4 + 2e-6 * history_days
        return RegressionGroups(setup, origin=0).n_groups * seconds_per_ridge


class AutoBoost(_Member):
    """LightGBM's gradient-boosted trees on much the same features as the ridges, to catch effects that are not linear.

    Attributes
    ----------
    trees
        The number of boosted trees. The time of a fit grows with it.
    """

    window: Window = Duration("3y")
    refit: Refit = Duration("3mo")
    trees: int = Field(70, ge=1, le=10_000)

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        """Fit the preprocessing, and then the trees on a random sample of origins and leads."""
        import lightgbm  # It imports scikit-learn, which a process that only plans should not wait for.

        history = replace(history, load=winsorise(history.load))
        baseline = Baseline.fit(history, ahead, with_normal=True)
        frame = PaddedFrame((history, ahead), baseline)
        rng = history.rng(self.seed)

        origins, targets = _sample_tree_rows(frame, ahead.setup, rng)
        guess, x = _build_tree_matrix(frame, origins, targets)
        y = frame.load[targets] - guess
        # Huber's loss has a fixed threshold, so the errors to learn are scaled to a mean size of 1.
        mean_error = float(np.abs(y).mean())
        spread = mean_error if mean_error else 1.0

        parameters = _LIGHTGBM_PARAMETERS | {"seed": int(rng.integers(2**31))}
        dataset = lightgbm.Dataset(x, y / spread)
        booster = lightgbm.train(parameters, dataset, num_boost_round=self.trees, keep_training_booster=True)
        return FittedTrees(baseline=baseline, text=booster.model_to_string(), spread=spread)

    def _estimate_fit_seconds(self, setup: Setup, history_days: float) -> float:
        return 0.04 + 0.0013 * self.trees


@dataclass(frozen=True, kw_only=True)
class _FittedMember(Fitted):
    """The part that the fitted members share: their preprocessing, and forecasting from many views at once."""

    baseline: Baseline

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        return np.asarray(self.forecast_views([(history, ahead)])[0])

    def forecast_views(self, views: Sequence[View]) -> np.ndarray:
        """Forecast from each view of a batch. The result has the shape (views, steps)."""
        _, first_ahead = views[0]  # All views of a batch have the same setup.
        frame = PaddedFrame(list(views), self.baseline)
        return frame.inverse_transform(self._predict(frame, first_ahead.setup))

    @abstractmethod
    def _predict(self, frame: PaddedFrame, setup: Setup) -> np.ndarray:
        """Predict the transformed load from the frame's origin on, in the shape (views, steps)."""


@dataclass(frozen=True, kw_only=True)
class FittedRidges(_FittedMember):
    """A fitted `AutoRidge`.

    Attributes
    ----------
    coefficients : numpy.ndarray of shape (groups, features)
        The slopes of the ridge of each group of origins and leads.
    intercepts : numpy.ndarray of shape (groups,)
        The intercept of each ridge.
    analogues : Analogues, optional
        The regression on similar days, if the weather and the horizon allowed one.
    """

    coefficients: np.ndarray
    intercepts: np.ndarray
    analogues: Analogues | None = None

    def _predict(self, frame: PaddedFrame, setup: Setup) -> np.ndarray:
        """Correct the first guess of each step with its group's ridge, and mix in the similar days."""
        origins = np.array([frame.origin])
        leads = np.arange(setup.steps)
        guess, blocks = FeatureBuilder(frame).ridge_features(origins, origins + leads)
        x = _stack_blocks(blocks, guess.shape)

        time_of_day = frame.origin % frame.slots_per_day
        groups = RegressionGroups(setup, frame.origin).find_groups(time_of_day, leads)
        # `slopes` has the shape (features, steps), and `x` the shape (views, features, steps).
        slopes = self.coefficients[groups].T.copy()
        forecast = guess + (x * slopes).sum(axis=1) + self.intercepts[groups]
        return self.analogues.blend(forecast, frame, setup) if self.analogues else forecast


@dataclass(frozen=True, kw_only=True)
class FittedTrees(_FittedMember):
    """A fitted `AutoBoost`.

    Attributes
    ----------
    text : str
        The trees, in LightGBM's text format.
    spread : float
        The mean absolute error of the first guess in training. The trees predict that error in multiples of it.
    """

    text: str
    spread: float

    @cached_property
    def _booster(self) -> "lightgbm.Booster":
        import lightgbm

        return lightgbm.Booster(model_str=self.text)

    def _predict(self, frame: PaddedFrame, setup: Setup) -> np.ndarray:
        """Correct the first guess of each step with the trees."""
        origins = np.array([frame.origin])
        guess, x = _build_tree_matrix(frame, origins, origins + np.arange(setup.steps))
        corrections = np.reshape(self._booster.predict(x, num_threads=1), guess.shape)
        return guess + self.spread * corrections


def _forecast_batch(batch: Batch) -> list[Prediction]:
    """Forecast each of `batch.views` with its entry of `batch.fits`. Neighbours with the same fit share one call."""
    assert batch.fits is not None
    predictions: list[Prediction] = []
    fits_and_views = zip(batch.fits, batch.views, strict=True)
    for _, pairs in groupby(fits_and_views, key=lambda pair: id(pair[0])):
        fits, views = zip(*pairs, strict=True)
        predictions += [Prediction(values) for values in fits[0].forecast_views(views)]
    return predictions


def _stack_blocks(blocks: Mapping[str, FeatureBlock], shape: tuple[int, ...]) -> np.ndarray:
    """Stack the features of all `blocks`, for targets of `shape` (..., rows), into (..., features, rows)."""
    return stack_features([values for block in blocks.values() for values in block.values()], shape)


def _sample_tree_rows(
    frame: PaddedFrame, setup: Setup, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw distinct pairs of an origin and a target from the history, and return those whose target is observed.

    The result is the origins and the targets, each of shape (rows,). A target is observed if its load was not filled
    in, and lies before the frame's origin. Raises `FitError` if none is.
    """
    # Origins that are `every` slots apart fall on times of day that are this far apart, and the trees must serve all of
    # those times. The history's first days give no origins, since they are needed as lags.
    origin_spacing = math.gcd(setup.every, frame.slots_per_day)
    n_origins = (frame.origin - frame.start - FIRST_ROW_DAYS * frame.slots_per_day) // origin_spacing
    n_targets = setup.steps - setup.gap
    n_pairs = n_origins * n_targets
    pairs = rng.choice(n_pairs, min(n_pairs, _MAX_TREE_ROWS), replace=False)

    # A pair's number is ``origins_back * n_targets + steps_after_gap``. The newest past origin is 0 origins back.
    origins_back, steps_after_gap = np.divmod(pairs, n_targets)
    origins = frame.origin - (origins_back + 1) * origin_spacing
    targets = origins + setup.gap + steps_after_gap
    is_observed = frame.observed[targets]
    if not is_observed.any():
        raise FitError("its training window holds no observed load to learn from")
    return origins[is_observed], targets[is_observed]


def _build_tree_matrix(
    frame: PaddedFrame, origins: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first guesses, and the trees' features as a matrix with a row for each guess.

    The guesses have the shape (rows,), or (views, rows) for a batch. The matrix has the shape (guesses, features).
    """
    guess, features = FeatureBuilder(frame).tree_features(origins, targets)
    x = stack_features(features.values(), guess.shape)
    return guess, x.swapaxes(-1, -2).reshape(guess.size, -1)
