"""Asking a model what it would have forecast with other weather, or without a holiday.

Only the time that is forecast is changed. The history, the fits and the weights of a combination stay as they were, so
the difference is what the model itself makes of that change. This works for any model, since it only calls `forecast`.

A series' *plan* holds its data and its *origins*, the starts of its forecasts. Here just one of those is wanted. Its
*cutoff* is where its data ends. An *input* is a covariate such as temperature, and a *slot* a step of the wall clock.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from forecasting.engine.chunks import Job
from forecasting.engine.combine import derive_points, join_chunks
from forecasting.engine.model_calls import SuccessfulFit, fit_model, forecast_once
from forecasting.engine.outcomes import Outcomes
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.points import FitRecords
from forecasting.models.contract import Fitted
from forecasting.store.cache import ChunkCache
from forecasting.store.fitted import read_fitted


class WhatIf:
    """The forecast of the entry `name` from the wanted origin of `plan`, whose chunks are all in `cache`.

    Attributes
    ----------
    cutoff : int
        The slot at which the forecast's data ends.
    inputs : dict of str to numpy.ndarray
        Each input that some model reads ahead of time, as known at the cutoff, from there to the horizon's end. It is
        NaN where it had no value.
    outcomes : Outcomes
        The series' level shifts and the effects of its rare flags.
    """

    def __init__(self, plan: SeriesPlan, cache: ChunkCache, name: str) -> None:
        self._plan = plan
        self._name = name
        self.origin_index = int(plan.is_wanted.argmax())
        self.cutoff = int(plan.cutoffs[self.origin_index])
        self.outcomes = Outcomes.from_plan(plan)
        self._stored = {model: join_chunks(plan, model, cache, FitRecords()) for model in plan.chunks}

        self._fits: list[tuple[Job, Fitted]] = []
        for model, schedule in plan.schedules.items():
            if np.isnan(self._stored[model][0, :, self.origin_index]).all():
                continue  # The series is too new for this model, or its fit failed.
            job = schedule.job
            (fit_origin,) = schedule.fit_origins(plan.origins[[self.origin_index]])
            fit_cutoff = int(fit_origin) - job.setup.gap
            fitted = read_fitted(cache, job.fit_key(fit_cutoff).key)
            if fitted is None:  # A fit that serves one origin alone is not stored.
                fit = fit_model(job, fit_cutoff, checkpoint=None)
                fitted = fit.fitted if isinstance(fit, SuccessfulFit) else None
            if fitted is not None:
                self._fits.append((job, fitted))

        self.inputs: dict[str, np.ndarray] = {}
        for job, _ in self._fits:
            _, ahead = job.view(job.forecast_start(self.cutoff), self.cutoff)
            self.inputs |= {
                name: np.where(ahead.supplied[name], values, np.nan) for name, values in ahead.inputs.items()
            }

    def forecast(self, inputs: Mapping[str, np.ndarray], has_holidays: bool = True) -> np.ndarray:
        """Return the forecast of each step of the horizon, before any reconciling and events.

        `inputs` take the place of some of the attribute of that name, wherever they are not NaN. Without
        `has_holidays`, no day from the origin on is a holiday.
        """
        plan = self._plan
        rolling_origins = plan.prepared.rolling_origins
        first_day = (self.cutoff + rolling_origins.gap) // rolling_origins.clock.per_day
        stored = dict(self._stored)
        for job, fitted in self._fits:
            history, ahead = job.view(job.forecast_start(self.cutoff), self.cutoff)
            is_new = {name: ~np.isnan(inputs[name]) for name in ahead.inputs if name in inputs}
            calendar = ahead._calendar
            if not has_holidays:
                calendar = calendar.end_holidays_on(first_day)
            if not is_new and calendar is ahead._calendar:
                continue
            ahead = replace(
                ahead,
                inputs={
                    **ahead.inputs,
                    **{name: np.where(is_new[name], inputs[name], ahead.inputs[name]) for name in is_new},
                },
                supplied={**ahead.supplied, **{name: ahead.supplied[name] | is_new[name] for name in is_new}},
                _calendar=calendar,
            )
            values = np.array(forecast_once(job, fitted, (history, ahead)).values, ndmin=2)
            stored[job.model] = stored[job.model].copy()
            stored[job.model][0, :, self.origin_index] = values[:, rolling_origins.gap :]
        points = derive_points(plan, stored, self.outcomes, plan.spec)
        return points.underlying(self._name)[self.origin_index]

    def find_flag_effect(self) -> np.ndarray:
        """Return what the rare flags, which are 0/1 inputs that are seldom on, add to each step of the forecast."""
        forecast = derive_points(self._plan, self._stored, self.outcomes, self._plan.spec).forecasts[
            self._name
        ]
        return (forecast.values - forecast.ordinary_values)[self.origin_index]
