"""The table ``unused_inputs``, which names the inputs that the default model `auto` can make no use of, and says why.

An *input* is a covariate such as temperature. A *rare flag* is a 0/1 input that is seldom on, whose effect is learned
from the earlier times that it was. The table describes the run's last forecast, and so the most data that it had.
"""

import numpy as np

from forecasting.engine.plan import SeriesPlan
from forecasting.engine.refit_schedule import RefitSchedule
from forecasting.models.traits import traits_of
from forecasting.series.flags import count_flag_values
from forecasting.series.input_relevance import is_irrelevant
from forecasting.wording import format_count

_MAX_STRAY_SHARE = 0.05
"""A regression learns little from a flag that is on for at most this share of the time."""


def list_unused_inputs(plan: SeriesPlan) -> list[dict[str, str]]:
    """Return the ``input`` and the ``reason``, which completes the words "auto makes no use of it, because"."""
    inputs = plan.prepared.readings.inputs
    schedules = [schedule for model, schedule in plan.schedules.items() if traits_of(model).min_input_days]
    if not (inputs and schedules):
        return []
    origin = int(plan.origins[plan.is_wanted][-1])
    read_names = {name for schedule in plan.schedules.values() for name in schedule.job.needs.inputs}
    measurement_names = {input_series.measured for input_series in inputs.values()}

    reasons = {}
    for name, input_series in inputs.items():
        readers = [schedule for schedule in schedules if name in schedule.job.needs.inputs]
        if input_series.unweighted_mean_of or name in measurement_names:
            continue
        if name not in read_names and input_series.availability == "past":
            reasons[name] = 'it is known only for the past. If it is known ahead, set availability = "ahead"'
        elif readers and name in plan.prepared.screened.rare_flags:
            reasons[name] = _explain_flag(plan, name, origin - plan.prepared.rolling_origins.gap)
        elif readers:
            member_reasons = [_explain_input(schedule, name, origin) for schedule in readers]
            reasons[name] = member_reasons[0] if all(member_reasons) else ""
    return [{"input": name, "reason": reason} for name, reason in reasons.items() if reason]


def _explain_flag(plan: SeriesPlan, name: str, cutoff: int) -> str:
    """Return why the rare flag `name` has no effect at `cutoff`, or "" if it has one or is an ordinary input too."""
    grid = plan.prepared.adjusted_grid
    is_ordinary = np.mean(grid.inputs[name][: cutoff - grid.start] == 1) > _MAX_STRAY_SHARE
    learner = plan.prepared.screened.rare_flags[name].learner
    if is_ordinary or learner.learn(cutoff).is_clear:
        return ""
    count = learner.count_events(cutoff)
    if not count:
        return "it has never been 1 with readings to learn from. State its effect under [events]"
    return f"the load was no different on the {format_count(count, 'occasion')} on which it was 1"


def _explain_input(schedule: RefitSchedule, name: str, origin: int) -> str:
    """Return why the fit that serves `origin` could not learn from the input `name`, or "" if it could."""
    if origin < schedule.first_origin:
        return ""  # The series is too new for any fit, which is reported anyway.
    job = schedule.job
    cutoff = int(schedule.fit_origins(np.array([origin]))[0]) - schedule.rolling_origins.gap
    grid = job.grid.slice(job.fit_start(cutoff), cutoff, steps_ahead=0, input_names=job.needs.inputs)
    values = grid.inputs[name][grid.supplied[name]]
    min_days = traits_of(job.model).min_input_days or 0
    if len(values) < min_days * grid.clock.per_day:
        return f"it had under {min_days} days of values at the last fit"
    if not np.ptp(values):
        return f"it was always {values[0]:g} up to the last fit"
    if (
        name in grid.vintages
        and count_flag_values(values) == len(values)
        and values.mean() < _MAX_STRAY_SHARE
    ):
        return "it is seldom 1, and is revised. List its days under [events], with the effect learn"
    main_name = job.needs.inputs[0]
    if name == main_name:
        return ""
    own, main = (np.where(grid.supplied[key], grid.inputs[key], np.nan) for key in (name, main_name))
    if is_irrelevant(own, main, np.where(grid.observed, grid.load, np.nan), grid.clock.per_day):
        return f"the load showed no response to it, beyond that to {main_name!r}"
    return ""
