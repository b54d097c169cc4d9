"""SARIMA ensembles: on the series as it is (SS), or on one daily series for each time of day (VSS)."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import groupby
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from forecasting.errors import FitError, InputError
from forecasting.models.contract import (
    Ahead,
    Batch,
    Batching,
    Fitted,
    History,
    Model,
    Needs,
    Prediction,
    Rows,
    Setup,
    Traits,
    Window,
    forecast_one_by_one,
)
from forecasting.models.families.rani.sarima.estimate import (
    Differenced,
    Estimate,
    apply,
    least_observations,
    scored_observations,
)
from forecasting.models.families.rani.sarima.structure import Candidate, Structure
from forecasting.series.clock import Clock
from forecasting.settings import DAY_MINUTES, Duration

_SECONDS_PER_VALUE_AND_COEFFICIENT = 5e-9


class _Ensemble(Model):
    """Several SARIMA structures, each estimated on the same window.

    Attributes
    ----------
    segmented
        Model each time of day as a daily series of its own.
    criterion
        The information criterion that compares structures.
    """

    window: Window = Duration("140d")
    segmented: bool = False
    criterion: Literal["aic", "bic"] = "aic"

    def structures(self, history: History) -> tuple[Structure, ...]:
        """The candidates that a fit on `history` estimates."""
        raise NotImplementedError

    def seasons(self, clock: Clock) -> tuple[int, ...]:
        """The day and the week, in the sample's steps."""
        return (7,) if self.segmented or clock.per_day == 1 else (clock.per_day, 7 * clock.per_day)

    def sample(self, history: History) -> np.ndarray:
        """The training window: by time, or for a segmented model by day and time of day."""
        rolls = isinstance(self.window, Duration)
        start = history.clock.before(history.origin, Duration(self.window)) if rolls else history.start
        return self._shaped(history.load[max(0, start - history.start) :], history.clock)

    def fit(self, history: History, ahead: Ahead) -> Fitted:
        structures = self.structures(history)
        estimates, scores = self._estimated(self.sample(history), structures, 0)
        return FittedSarima(
            settings=self,
            structures=structures,
            coefficients=tuple(fit.coefficients for fit in estimates),
            scores=scores,
            failures=_failures(scores),
            origin=history.origin,
            newly_identified=self._identifies(history, ahead),
        )

    def _traits(self) -> Traits:
        return Traits(batching=Batching(self._forecast_batch, can_fit=True))

    def _forecast_batch(self, batch: Batch) -> list[Prediction]:
        """Estimate the samples of all views that have the same structures in one call of the kernel."""
        if batch.fits is not None:
            return forecast_one_by_one(batch)
        predictions = []
        for structures, group in groupby(batch.views, lambda view: self.structures(view[0])):
            views = list(group)
            samples = np.vstack([self.sample(history).T for history, _ in views]).T
            steps = views[0][1].steps
            width = samples.shape[1] // len(views)  # A segmented model has a column for each time of day.
            estimates, scores = self._estimated(samples, structures, -(-steps // width))
            forecasts = self.outputs_of(np.array([fit.forecasts for fit in estimates]), scores)
            for index, view in enumerate(views):
                columns = slice(index * width, (index + 1) * width)
                values = forecasts[..., columns].reshape(len(forecasts), -1)[:, :steps]
                details = _structure_rows(structures) if self._identifies(*view) else None
                predictions.append(
                    Prediction(values, failures=_failures(scores[:, columns]), details=details)
                )
        return predictions

    def outputs_of(self, each: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """By output, step and series, from the forecasts of `each` candidate."""
        usable = np.isfinite(scores)[:, None]
        mean = sum(np.where(usable, each, 0)) / usable.sum(0)
        return np.array(
            [each[scores.argmin(0), :, np.arange(each.shape[2])].T, mean] if self.outputs else [mean]
        )

    def _estimated(
        self, values: np.ndarray, structures: tuple[Structure, ...], steps: int
    ) -> tuple[list[Estimate], np.ndarray]:
        """And by candidate and series the criterion, which is infinite where a fit failed."""
        common = min(scored_observations(structure, len(values)) for structure in structures)
        samples = {lags: Differenced(values, lags) for lags in {one.differences for one in structures}}
        estimates = [samples[one.differences].estimate(one, steps) for one in structures]
        criterion = Estimate.short_criterion if self.segmented else Estimate.criterion
        scores = np.vstack([criterion(fit, self.criterion, common) for fit in estimates])
        usable = np.isfinite(scores) & np.reshape([fit.converged for fit in estimates], scores.shape)
        if not usable.any(0).all():
            raise FitError("no candidate converged")
        return estimates, np.where(usable, scores, np.inf)

    def _identifies(self, history: History, ahead: Ahead) -> bool:
        return False

    def _shaped(self, load: np.ndarray, clock: Clock) -> np.ndarray:
        return load[len(load) % clock.per_day :].reshape(-1, clock.per_day) if self.segmented else load

    def _step_minutes(self, clock: Clock) -> int:
        return DAY_MINUTES if self.segmented else clock.step_minutes

    def _check_window(self, clock: Clock, least: int) -> None:
        window = self.min_window or self.window
        minutes = window.minutes if isinstance(window, Duration) else 7 * DAY_MINUTES
        if minutes < least * self._step_minutes(clock):
            days = -(-least * self._step_minutes(clock) // DAY_MINUTES)
            key = "window" if window is self.window and isinstance(window, Duration) else "min_window"
            raise InputError(f"its lags need more history to fit on. Set its {key} to {days}d or more.")

    def _needs(self, clock: Clock, sizes: list[int], lead_in: int = 0, more_seconds: float = 0) -> Needs:
        values = clock.steps(self.window if isinstance(self.window, Duration) else "24mo")
        seconds = _SECONDS_PER_VALUE_AND_COEFFICIENT * values * sum(sizes) + 3e-5 * len(sizes) + more_seconds
        fits = len(sizes) * (clock.per_day if self.segmented else 1)
        return Needs(lead_in=lead_in, fits=fits, fit_seconds=seconds, forecast_seconds=2e-5 * len(sizes))


class Sarima(_Ensemble):
    """Estimates each of `candidates`. Its outputs are the one with the least `criterion`, and their mean.

    Attributes
    ----------
    candidates
        The structures, such as `[{ ma = [[1], ["1d"]], differences = [1, "1d"] }]`. `ar` and `ma` are lists of
        factors, each a list of lags. A lag is a duration or a count of steps; in a segmented model a step is a day.
    """

    outputs: ClassVar[tuple[str, ...]] = ("min", "ave")

    candidates: tuple[Candidate, ...] = Field(min_length=1)

    @property
    def version(self) -> int:  # type: ignore[override]
        return 2 if self.segmented else 1

    def structures(self, history: History) -> tuple[Structure, ...]:
        return _structures(self.candidates, self._step_minutes(history.clock))

    def needs(self, setup: Setup) -> Needs:
        structures = _structures(self.candidates, self._step_minutes(setup.clock))
        self._check_window(setup.clock, max(map(least_observations, structures)))
        return self._needs(setup.clock, [len(structure.lags) for structure in structures])


class IdentifiedSarima(_Ensemble):
    """The mean of candidates that are identified anew each month.

    Attributes
    ----------
    keep
        How many candidates to average.
    identify_on
        The span of data that they are identified from.
    """

    version: ClassVar[int] = 2
    criterion: Literal["aic", "bic"] = "bic"
    keep: int = Field(3, ge=1, le=12)
    identify_on: Duration = Duration("17w")

    def structures(self, history: History) -> tuple[Structure, ...]:
        clock = history.clock
        stop = int(clock.floor(history.origin, Duration("1mo"))) - history.start
        if stop < 21 * clock.per_day:
            stop = len(history.load)
        values = self._shaped(history.load[max(0, stop - clock.steps(self.identify_on)) : stop], clock)
        seasons = self.seasons(clock)
        return _identified(values.tobytes(), values.shape, seasons, self.keep, self.criterion)

    def needs(self, setup: Setup) -> Needs:
        clock = setup.clock
        self._check_window(clock, 21 * DAY_MINUTES // self._step_minutes(clock))
        if self.identify_on.minutes < 28 * DAY_MINUTES:
            raise InputError("identification needs a longer sample. Set identify_on to 28d or more.")
        reach = clock.steps(self.identify_on) + 31 * clock.per_day
        window = reach
        if isinstance(self.window, Duration):
            window = clock.steps(self.window) - 3 * clock.per_day * bool(self.window.months)
        sizes = [3 if self.segmented else 9] * self.keep
        return self._needs(
            clock,
            sizes,
            max(0, reach - window),
            more_seconds=(2e-5 if self.segmented else 1.5e-4) * clock.per_day,
        )

    def _identifies(self, history: History, ahead: Ahead) -> bool:
        return bool(history.origin - history.clock.floor(history.origin, Duration("1mo")) < ahead.setup.every)


@dataclass(frozen=True, kw_only=True)
class FittedSarima(Fitted):
    """`scores` holds each candidate's criterion for each series, and infinity where it failed."""

    settings: _Ensemble
    structures: tuple[Structure, ...]
    coefficients: tuple[np.ndarray, ...]
    scores: np.ndarray
    origin: int
    newly_identified: bool

    def forecast(self, history: History, ahead: Ahead) -> np.ndarray:
        values, series = self.settings.sample(history), self.scores.shape[1]
        steps = -(-ahead.steps // series)
        # A segmented sample's columns start at the origin's time of day, which need not be the fit's.
        order = (np.arange(series) + history.origin - self.origin) % series
        scores = self.scores[:, order]
        coefficients = [c.reshape(len(c), series)[:, order] for c in self.coefficients]
        members = zip(self.structures, coefficients, strict=True)
        each = np.array([apply(values, *one, steps).forecasts.reshape(steps, series) for one in members])
        forecasts = self.settings.outputs_of(each, scores)
        return forecasts.reshape(*forecasts.shape[: bool(self.settings.outputs)], -1)[..., : ahead.steps]

    def details(self) -> dict[str, Rows]:
        return _structure_rows(self.structures) if self.newly_identified else {}


def _structure_rows(structures: tuple[Structure, ...]) -> dict[str, Rows]:
    return {"structures": [{"rank": k, "equation": s.equation()} for k, s in enumerate(structures, 1)]}


def _failures(scores: np.ndarray) -> tuple[str, ...]:
    return tuple(f"candidate {k + 1} did not converge" for k in np.isinf(scores).nonzero()[0])


@lru_cache(maxsize=64)
def _structures(candidates: tuple[Candidate, ...], step_minutes: int) -> tuple[Structure, ...]:
    return tuple(candidate.structure(step_minutes) for candidate in candidates)


@lru_cache(maxsize=64)
def _identified(
    sample: bytes, shape: tuple[int, ...], seasons: tuple[int, ...], keep: int, criterion: str
) -> tuple[Structure, ...]:
    """All origins of a month share the sample, and so the result."""
    from forecasting.models.families.rani.sarima.identify import identify

    return tuple(identify(np.frombuffer(sample).reshape(shape), seasons, keep, criterion))
