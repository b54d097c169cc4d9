"""The lookback of a run: how far into the past it reads, by what its models, combinations and intervals declare.

The plan stage, which chooses a series' origins, takes the length of its warm-up from here. A nightly (live) run takes
the span of history that it asks a database for.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the time at which a forecast
starts. Its cutoff, the study's gap earlier, is where the data that it may read ends (exclusive). The wanted origins are
those that a run was asked for. Warm-up origins come before them, and are forecast only to provide the past errors that
combinations' weights and prediction intervals learn from. Past errors are learned from in rows (see `ResidualLayout`).
A row holds the origins of one day, or a single origin if origins are more than a day apart.

An entry is one named forecast of the study: a model, or a combination of other entries, which are its members.
`spec.lineup` lists the entries, and `spec.interval_models` names those that get intervals. `RollingOrigins` is the
study's origins, gap and horizon in slots.
"""

import math

from forecasting.derived.contract import DerivedNeeds
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.intervals import climatology, expected_value
from forecasting.models.contract import Model
from forecasting.models.traits import traits_of
from forecasting.network.sums import TRANSITION_DAYS
from forecasting.series import learned_effects
from forecasting.series.clock import Clock
from forecasting.series.load_series import Availability
from forecasting.settings import Duration
from forecasting.study.schema import Study

_CHUNK_ALIGNMENT_DAYS = 62
"""Two more months of 31 days are read, so that a nightly run finds the forecasts that earlier nights have stored.

Those are stored in chunks that begin with a calendar month, under a hash of their data. If the first origin needed is
20 March, the oldest chunk begins on 1 March, and may have been stored as part of one that began on 1 February. The run
must read the data of both to compute their hashes.
"""
_SCREEN_WARMUP_DAYS = 60
"""The anomaly detection (the screen) needs this long to learn what is usual, before the first value that counts."""


def count_warmup_rows(spec: RunSpec, rolling_origins: RollingOrigins) -> dict[str, int]:
    """Return for each entry's name how many rows of warm-up origins it needs before the wanted origins.

    Intervals learn from an entry's earlier errors, and a combination's weights from those of its members. So the rows
    add up: if a combination's intervals read 140 earlier rows and its weights 57, its members need 197. An entry from
    which nothing learns needs none.
    """
    lineup = spec.lineup
    warmup_rows = dict.fromkeys(lineup.entries, 0)
    for name in spec.interval_models:
        source = lineup.find_error_source(name, rolling_origins.residual_layout)
        # A model's own quantiles only need calibrating, which takes fewer errors.
        is_calibration = name in lineup.models and bool(traits_of(lineup.models[name]).batching.probabilities)
        rows = _interval_needs(spec.study, rolling_origins, is_calibration).earlier_rows
        warmup_rows[source] = max(warmup_rows[source], rows)
    if spec.study.forecasts_mean:
        # Means and intervals learn from the same errors, so their rows don't add up.
        mean_rows = expected_value.list_needs(rolling_origins.residual_layout).earlier_rows
        for name in lineup.shown:
            warmup_rows[name] = max(warmup_rows[name], mean_rows)
    # Members come before their combinations, so in reverse each count is final before it is passed on.
    for name, combination in reversed(lineup.combinations.items()):
        member_rows = warmup_rows[name] + combination.needs(rolling_origins.residual_layout).earlier_rows
        for member in lineup.entries[name].members:
            warmup_rows[member] = max(warmup_rows[member], member_rows)
        long_range = lineup.entries[name].long_range
        if long_range:  # Its weights are fixed, so it needs only the rows of the combination itself.
            warmup_rows[long_range] = max(warmup_rows[long_range], warmup_rows[name])
    return warmup_rows


def count_lookback_days(spec: RunSpec) -> int | None:
    """Return how many days of data before an origin its forecasts depend on, or None if they depend on all.

    This follows from the study alone, so it is known before any data is read.
    """
    study = spec.study
    # An input (a covariate such as temperature) with a `station_column` is a weighted mean of weather stations. Unless
    # the study gives those weights, they are learned from the whole past.
    if any(source.station_column and source.weights is None for source in study.data.inputs.values()):
        return None
    rolling_origins = RollingOrigins.from_study(study, _coarsest_clock(study))
    slots_per_day = rolling_origins.clock.per_day

    # For each entry, the slots of data that one origin reads before its cutoff. Combinations and intervals declare the
    # days of load that they read themselves as `load_days`.
    lookback_slots = {}
    for name, model in spec.lineup.models.items():
        model_slots = _model_lookback_slots(model, study, rolling_origins)
        if model_slots is None:
            return None
        lookback_slots[name] = model_slots
    for name, combination in spec.lineup.combinations.items():
        lookback_slots[name] = combination.needs(rolling_origins.residual_layout).load_days * slots_per_day
    for name in spec.interval_models:
        load_days = _interval_needs(study, rolling_origins).load_days
        if study.ratings:
            load_days = max(load_days, climatology.WINDOW_DAYS + 1)
        lookback_slots[name] = max(lookback_slots[name], load_days * slots_per_day)

    if study.events:  # An effect that is learned reads the earlier events, and the weeks before each.
        learning_slots = (
            learned_effects.MEMORY_DAYS + 7 * learned_effects.BASELINE_WEEKS + 1
        ) * slots_per_day
        lookback_slots = {name: max(slots, learning_slots) for name, slots in lookback_slots.items()}

    # Each entry reads that far back from its oldest warm-up origin.
    warmup_rows = count_warmup_rows(spec, rolling_origins)
    row_slots = rolling_origins.row_slots
    max_slots = max(warmup_rows[name] * row_slots + slots for name, slots in lookback_slots.items())
    # The warm-up starts with a whole row, whose first origin may be up to a row earlier. The gap is added because the
    # result counts from the origin, and the entries count from the cutoff.
    days = math.ceil((max_slots + row_slots + rolling_origins.gap) / slots_per_day)
    if study.hierarchy:  # What models see of a parent depends on which children joined or left in this time.
        days += TRANSITION_DAYS
    return days + _CHUNK_ALIGNMENT_DAYS + _SCREEN_WARMUP_DAYS


def _interval_needs(
    study: Study, rolling_origins: RollingOrigins, is_calibration: bool = False
) -> DerivedNeeds:
    """Return how many earlier rows of errors (`earlier_rows`) and days of load (`load_days`) the intervals read."""
    max_lead_days = (rolling_origins.gap + rolling_origins.horizon) / rolling_origins.clock.per_day
    return study.intervals.needs(rolling_origins.residual_layout, max_lead_days, is_calibration)


def _coarsest_clock(study: Study) -> Clock:
    """Return a clock with the longest step, up to an hour, that the study's durations allow its data.

    The data's own step is not known yet, but it must divide those durations. The longest step gives a safe bound: a
    model that reads the last 24 steps reaches a day back in hourly data, and less far in finer data.
    """
    # `every` is the spacing of the origins, and `at` their time of day. A span may be "step", which suits any clock.
    spans = (study.every, study.horizon, study.gap)
    span_minutes = [span.minutes for span in spans if isinstance(span, Duration)]
    return Clock(math.gcd(60, study.at.minute, *span_minutes))


def _model_lookback_slots(model: Model, study: Study, rolling_origins: RollingOrigins) -> int | None:
    """Return how many slots before a cutoff a forecast and the fit behind it may read, or None if there is no limit.

    There is no limit with an expanding window, or with fits on fixed dates, which may lie any time back. None is also
    the safe answer if the model's needs can't be found out before the data is read.
    """
    has_rolling_window = isinstance(model.window, Duration)
    has_regular_refits = model.refit == "always" or isinstance(model.refit, Duration)
    if not (has_rolling_window and has_regular_refits):
        return None

    clock = rolling_origins.clock
    # These inputs are fetched from a weather service, and the others are read with the study's data.
    weather_inputs = study.data.weather.variable_by_input if study.data.weather else {}
    # No input has been read yet, so each is declared as known ahead. No model refuses that, whereas some refuse an
    # input that is known only for the past.
    inputs: dict[str, Availability] = dict.fromkeys([*study.data.inputs, *weather_inputs], "ahead")
    try:
        needs = model.needs(rolling_origins.make_setup(inputs))
    except InputError:
        return None  # The model refuses this clock, but may still suit the data's own step.

    def count_slots(span: object) -> int:
        """Return the slots in a duration, and zero for any other value of a setting, such as None or ``"always"``."""
        return math.ceil(span.minutes / clock.step_minutes) if isinstance(span, Duration) else 0

    # `lead_in` is the slots before the training window that its lags reach into. The fit may be a whole refit period
    # old. `recent` is the slots that a forecast reads, and is None if it reads as many as a fit.
    training_slots = max(count_slots(model.window) + needs.lead_in, count_slots(model.min_window))
    max_fit_age = count_slots(model.refit)
    return max(training_slots + max_fit_age, needs.recent or 0)
