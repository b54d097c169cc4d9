"""`check_model`: does a model keep the contract?"""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from forecasting.checks.audit import with_other_future
from forecasting.engine.chunks import Job
from forecasting.models.contract import Ahead, Fitted, History, Model, Setup
from forecasting.series.grid import Grid
from forecasting.series.load_series import Availability, LoadSeries
from forecasting.series.synthetic import make_series
from forecasting.store.cache import ChunkCache
from forecasting.store.fitted import read_fitted, write_fitted

_DAYS_AFTER = 10


def check_model(model: Model, inputs: Mapping[str, Availability] | None = None) -> None:
    """Fit and forecast on made-up hourly load, a day ahead, and check that `model` keeps the contract.

    It must give finite forecasts of the right shape, leave its input alone, repeat exactly, keep no state
    between calls, see nothing after the origin (unless it is a twin), and forecast the same once stored.

    Parameters
    ----------
    inputs : mapping, optional
        The inputs that it needs, with their availability, such as ``{"temperature": "ahead"}``.

    Raises
    ------
    AssertionError
        Naming the rule that it breaks, and the remedy.
    """
    if not isinstance(model, Model):
        raise AssertionError(f"{model!r} is not an instance of a subclass of rollcast.Model. Pass MyModel().")
    job = _job(model, make_series(1, inputs=inputs))
    days = (job.first_cutoff() - job.grid.start) // 24 + 14
    series = make_series(days + _DAYS_AFTER, inputs=inputs)
    job = _job(model, series)
    trial = _Trial(job, job.grid.start + 24 * days)

    fitted = trial.fit()
    expected = trial.forecast(fitted)

    def same(forecast: np.ndarray, fault: str) -> None:
        if not np.array_equal(forecast, expected):
            raise trial.breaks(fault)

    same(
        trial.forecast(trial.fit()),
        "is not repeatable: two fits on the same data forecast differently. Draw random numbers from "
        "history.rng(self.seed), and keep no state outside the fitted object",
    )
    trial.forecast(fitted, later=48)
    same(
        trial.forecast(fitted),
        "keeps state: a forecast changes the next one. Leave the fitted object as it is",
    )
    other = _Trial(_job(model, make_series(days + _DAYS_AFTER, seed=1, inputs=inputs)), trial.cutoff + 24)
    elsewhere = other.forecast(other.fit())
    kept = (
        "keeps state: a fit on other data changes its forecasts. Hold all that it learns in the fitted object"
    )
    same(trial.forecast(fitted), kept)
    same(trial.forecast(trial.fit()), kept)
    if not np.array_equal(other.forecast(other.fit()), elsewhere):
        raise trial.breaks(kept)
    cache = ChunkCache()
    if write_fitted(cache, "check", fitted, model, "") and (stored := read_fitted(cache, "check")):
        same(
            trial.forecast(stored), "forecasts differently once stored. Keep all it needs in dataclass fields"
        )
    if not model.lookahead:
        cutoff, stop = job.grid.clock.instants([trial.cutoff, trial.cutoff + 24])
        changed = _Trial(_job(model, with_other_future(series, cutoff, stop)), trial.cutoff)
        same(changed.forecast(changed.fit()), "sees past its origin. Read only what history and ahead hold")


def _job(model: Model, series: LoadSeries) -> Job:
    grid = Grid.from_series(series, 0)
    setup = Setup(grid.clock, 24, 0, 24, grid.availability)
    return Job(type(model).__name__, model, setup, model.needs(setup), grid)


@dataclasses.dataclass(frozen=True)
class _Trial:
    job: Job
    cutoff: int

    def fit(self) -> Fitted:
        fitted = self._call(self.job.model.fit, self.job.fit_start(self.cutoff), self.cutoff)
        if not isinstance(fitted, Fitted):
            raise self.breaks(
                f"returns {type(fitted).__name__} from fit. Return a subclass of rollcast.Fitted"
            )
        return fitted

    def forecast(self, fitted: Fitted, later: int = 0) -> np.ndarray:
        cutoff = self.cutoff + later
        values = np.array(
            self._call(fitted.forecast, self.job.forecast_start(cutoff), cutoff), dtype=float, ndmin=2
        )
        if values.shape != (len(self.job.model.outputs) or 1, self.job.setup.steps):
            raise self.breaks(f"forecasts the shape {values.shape}. Give ahead.steps values for each output")
        if not np.isfinite(values).all():
            raise self.breaks("forecasts NaN or infinity. Raise FitError where it has no forecast")
        return values

    def breaks(self, fault: str) -> AssertionError:
        return AssertionError(f"{self.job.name} {fault}.")

    def _call(self, method: Callable[[History, Ahead], Any], start: int, cutoff: int) -> Any:
        writes = "writes to its input. Work on a copy, such as history.load.copy()"
        data, settings = self._fingerprint(), self._settings()
        try:
            result = method(*self.job.view(start, cutoff))
        except ValueError as error:
            if "read-only" in str(error):
                raise self.breaks(writes) from error
            raise
        if self._fingerprint() != data:
            raise self.breaks(writes)
        if self._settings() != settings:
            raise self.breaks("keeps state in its settings. Hold all that it learns in the fitted object")
        return result

    def _fingerprint(self) -> str:
        """Of a new grid on the same arrays, since each remembers its own."""
        return replace(self.job.grid).fingerprint

    def _settings(self) -> str:
        return repr((vars(self.job.model), self.job.model.__pydantic_private__))
