"""How far back a night reads. It is worked out from the study alone, before any data is asked for."""

from datetime import date

from forecasting.blending import earlier_years
from forecasting.blending.combination import Combination
from forecasting.blending.guard import GuardedCombination
from forecasting.errors import InputError
from forecasting.models.contract import Model, Setup
from forecasting.reading.queries import Span
from forecasting.series.clock import Clock
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study

# For the monthly review of a quarter, and for the screen to settle before the first value that counts.
_REVIEW_DAYS, _SCREEN_DAYS, _GUARD_DAYS = 92, 60, 366


def night_span(study: Study, first_origin: date) -> Span | None:
    """None if the study needs all of the data."""
    if any(given.station_column and given.weights is None for given in study.data.inputs.values()):
        return None
    days: dict[str, float] = {}
    for name, entry in Lineup.of(study).entries.items():
        settings = entry.settings
        if isinstance(settings, Combination):
            days[name] = max(days[member] for member in entry.members) + _days(settings.window)
            days[name] = max(days[name], _GUARD_DAYS * isinstance(settings, GuardedCombination))
        elif (own := _model_days(settings, study)) is None:
            return None
        else:
            days[name] = own
    errors = 2 * _days(study.intervals.window) * bool(study.intervals.columns)
    if errors and _days(study.gap) + _days(study.horizon) > earlier_years.LEAST_REACH_DAYS:
        days[""] = (earlier_years.YEARS + 2) * 366 + 31
    spans = _days(study.gap) + 3 * (_days(study.horizon) + _days(study.every))
    watched = max(_REVIEW_DAYS, _days(study.nightly.window))
    return Span(round(max(days.values()) + errors + spans + watched + _SCREEN_DAYS), first_origin)


def _model_days(model: Model, study: Study) -> float | None:
    if not isinstance(model.window, Duration) or not (
        model.refit == "always" or isinstance(model.refit, Duration)
    ):
        return None
    # The step is not known yet. A model that counts its lags in steps reaches no further at a finer one.
    inputs = dict.fromkeys(
        [*study.data.inputs, *(study.data.weather.inputs if study.data.weather else ())], "ahead"
    )
    try:
        needs = model.needs(Setup(Clock(60), 24, 0, 24, inputs))  # type: ignore[arg-type]
    except InputError:
        return None
    own = max(_days(model.window) + needs.lead_in / 24, (needs.recent or 0) / 24, _days(model.min_window))
    return own + _days(model.refit)


def _days(span: object) -> float:
    return span.minutes / DAY_MINUTES * (1.02 if span.months else 1) if isinstance(span, Duration) else 0
