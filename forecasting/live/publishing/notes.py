"""The notes of a published forecast: what its reader should know about one series.

Each ``describe_`` function yields sentences without their full stop, and nothing if all is well. They read the plan of
a nightly run, which holds the series' data and has a single *origin*, the start of the forecast. Its times are *slots*,
or numbered steps of the wall clock, and its ``target_range`` is the origin and the slot after the horizon. The *cutoff*
is where the data that the forecast may use ends (exclusive), the study's ``gap`` before the origin.

An *input* is a covariate such as temperature. Models read it *ahead*, through the horizon, unless its availability is
"past". Anomaly detection (the *screen*) hides *suspect* readings, and confirms *level shifts*: lasting changes after
which the load is ``offset + gain * earlier load``. A gain of 0 is a dead or frozen meter. The *level-adjusted* load has
these shifts undone. ``auto`` is rollcast's default model.

The series is read from ``plan.prepared``, in these forms:

- ``readings``: the load (``values``) and the ``inputs`` as they were read, indexed by time.
- ``screened``: the screen's findings. Its ``series`` has NaN for suspect readings, and its ``faults`` list them.
- ``grid``: the screened series by slot from ``start`` on, with its ``clock``, which converts between slots and times.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
import pandas as pd

from forecasting.engine.plan import SeriesPlan
from forecasting.evaluation.forecasts import ScoredForecasts
from forecasting.events.suggestions import format_row
from forecasting.report.data_warnings import (
    describe_kind_counts,
    describe_shifted_level,
    describe_unused_input,
)
from forecasting.series.events import format_value
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.wording import format_count, format_list, make_printable

_NEWEST_READINGS_SPAN = pd.Timedelta(days=1)
_LEVEL_SHIFT_NOTE_SPAN = pd.Timedelta(days=7)  # For this long, a level shift gets a note every night.


def count_suspect_readings(plan: SeriesPlan, after: pd.Timestamp | None = None) -> Counter[str]:
    """Count the readings that the forecast would have used if anomaly detection had not hidden them.

    Readings count up to the cutoff, or to the end of the horizon for an input that models read ahead. With `after`,
    only the later ones count. The keys are kinds of fault: ``spike`` for the load, ``temperature.spike`` for an input.
    """
    prepared = plan.prepared
    _, horizon_stop = plan.target_range
    counts = Counter[str]()
    # The load is listed under the name "". `positions` index the readings, and `kinds` name the fault of each.
    for input_name, (positions, kinds) in prepared.screened.faults.items():
        is_read_ahead = (
            input_name in _find_inputs_read(plan) and prepared.grid.availability[input_name] != "past"
        )
        stop_time = _slot_time(plan, horizon_stop) if is_read_ahead else _cutoff_time(plan)
        values = prepared.readings.inputs[input_name].values if input_name else prepared.readings.values

        first = 0 if after is None else values.index.searchsorted(after, "right")
        stop = values.index.searchsorted(stop_time)
        counted_kinds = kinds[(positions >= first) & (positions < stop)].tolist()
        counts.update(f"{input_name}.{kind}" if input_name else kind for kind in counted_kinds)
    return counts


def describe_newest_readings(plan: SeriesPlan) -> Iterator[str]:
    """Warn of suspect readings in the last day of data or in the inputs ahead, and of an unconfirmed level shift."""
    screened = plan.prepared.screened
    # The two are one object unless the level has changed at some time or a rare flag was on.
    may_have_changed = screened.level_adjusted is not screened.series
    if not (screened.findings and (screened.faults or may_have_changed)):
        return
    times = plan.prepared.readings.values.index
    last_position = times.searchsorted(_cutoff_time(plan)) - 1  # The last reading before the cutoff.
    counts = count_suspect_readings(plan, after=times[last_position] - _NEWEST_READINGS_SPAN)
    if counts:
        yield (
            "Some of the newest readings are suspect, and were hidden from the models: "
            f"{describe_kind_counts(counts)}"
        )

    yield from _describe_new_level(screened, last_position)


def _describe_new_level(screened: ScreenedSeries, position: int) -> Iterator[str]:
    """Warn if the reading at `position` is at a level that is not confirmed yet, and say whether auto follows it."""
    from forecasting.series.screen.faults import (
        SHIFTED,
    )  # This imports Numba, which the screen has done already.

    findings = screened.findings
    assert findings
    run = findings.lengths.cumsum().searchsorted(position + 1)
    is_followed = (findings.likely_gains[run], findings.likely_offsets[run]) != (
        findings.gains[run],
        findings.offsets[run],
    )
    difference = "The newest readings are at a different level from the earlier ones"
    if is_followed:
        yield f"{difference}, and auto expects that level to last"
    elif findings.statuses[run] == SHIFTED:
        yield f"{difference}. If that lasts, auto will forecast at the new level"


def describe_level_shift(plan: SeriesPlan) -> Iterator[str]:
    """Report the last level shift for a week, and a dead or frozen meter for as long as it stays so."""
    screened = plan.prepared.screened
    if not len(screened.shift_positions):  # No shift was ever confirmed.
        return
    cutoff = _cutoff_time(plan)
    known_shifts = screened.level_shifts[screened.level_shifts.time < cutoff]  # By time of confirmation.
    if known_shifts.empty:
        return
    shift = known_shifts.iloc[-1]
    is_dead_or_frozen = shift.gain == 0
    if is_dead_or_frozen or cutoff - shift.time < _LEVEL_SHIFT_NOTE_SPAN:
        state = describe_shifted_level(shift.gain, shift.offset)  # The new level in words.
        yield f"A lasting change in the load was confirmed on {shift.time:%Y-%m-%d}: the load is {state}"


def describe_suggested_event(plan: SeriesPlan, scored: ScoredForecasts) -> Iterator[str]:
    """Offer the row of the events table that would explain the last level shift, for a week after it was confirmed."""
    if "suggested_events" not in scored.checks:
        return
    cutoff = _cutoff_time(plan).tz_localize(None)
    rows = scored.checks["suggested_events"]
    rows = rows[
        pd.to_datetime(rows.issued).between(cutoff - _LEVEL_SHIFT_NOTE_SPAN, cutoff, inclusive="left")
    ]
    if len(rows):
        row = make_printable(format_row(plan.name, rows.iloc[-1].to_dict()))
        yield f"No event explains that change. If you know its cause, add this row to the events: `{row}`"


def describe_events(scored: ScoredForecasts) -> Iterator[str]:
    """Say what each of the user's events that touches the horizon did. Those that only ignore readings do nothing."""
    if "events" not in scored.checks:
        return
    for event in scored.checks["events"].drop_duplicates("row").itertuples():
        if event.effect == "ignore":
            continue
        name = make_printable(
            f"event {event.note!r} ({event.row})" if event.note else f"event in {event.row}"
        )
        if not event.adjusted:
            yield f"The {name} was issued after this forecast's cutoff, and so does not count yet"
        elif event.effect != "learn":
            yield f"The forecast includes the {name}: {event.effect} {format_value(event.value)}"
        elif event.earlier_events:
            count = format_count(int(event.earlier_events), "earlier event")
            yield f"The forecast includes the {name}, with its effect learned from {count}"
        else:
            yield (
                f"The {name} has 0 earlier events with its label to learn from, so its effect is unknown until it has "
                "begun. State it with add, scale or set"
            )


def describe_unused_inputs(scored: ScoredForecasts) -> Iterator[str]:
    """Name each input that the default model can make no use of, and say why."""
    if "unused_inputs" in scored.checks:
        for row in scored.checks["unused_inputs"].itertuples():
            yield describe_unused_input(row.input, row.reason)


def describe_missing_inputs(plan: SeriesPlan) -> Iterator[str]:
    """Report weather that could not be fetched, and each input that models read ahead but that lacks values there."""
    yield from plan.prepared.readings.fetch_problems

    grid = plan.prepared.grid
    origin, horizon_stop = plan.target_range
    target_slots = np.arange(origin, horizon_stop)
    target_slots = target_slots[grid.clock.exists(target_slots)]  # Without any hour that the clocks skip.
    inputs_read_ahead = [name for name in _find_inputs_read(plan) if grid.availability[name] != "past"]
    for name in sorted(inputs_read_ahead):
        vintages = grid.vintages.get(name)
        # An input such as a weather forecast may have vintages: versions of its values, each with its time of issue.
        # Only those that were issued by the cutoff count.
        if vintages:
            known_slots = vintages.slice(origin, horizon_stop, _cutoff_slot(plan)).slots
        else:
            known_slots = grid.clock.slots(plan.prepared.readings.inputs[name].values.dropna().index)
        missing_count = int((~np.isin(target_slots, known_slots)).sum())
        if missing_count:
            yield (
                f"The input {name!r} has no value for {missing_count} of the {len(target_slots)} steps ahead. In "
                "their place, auto used the seasonal average, and other models used the input's earlier days. Add a "
                "forecast of this input to the data"
            )


def describe_observed_inputs(plan: SeriesPlan) -> Iterator[str]:
    """Name the inputs whose measurements stand in for forecasts, which makes the models look better than they are."""
    availability = plan.prepared.grid.availability
    names = sorted(name for name in _find_inputs_read(plan) if availability[name] == "observed")
    if names:
        yield (
            f"Observed weather stood in for forecasts of {format_list(names)}, wherever the data has it "
            '(availability = "observed"). With real weather forecasts, expect larger errors than the intervals show'
        )


def describe_unseen_holiday(plan: SeriesPlan) -> Iterator[str]:
    """Warn of a public holiday in the horizon, if the history has none from which a model could learn its effect."""
    grid = plan.prepared.grid
    slots_per_day = grid.clock.per_day
    origin, horizon_stop = plan.target_range
    # Days, the holidays among them, are numbered since 1970 as slots are.
    past_days = np.arange(grid.start // slots_per_day, origin // slots_per_day)
    target_days = np.arange(origin, horizon_stop) // slots_per_day
    holidays = grid.calendar.holidays
    if np.isin(target_days, holidays).any() and not np.isin(past_days, holidays).any():
        yield (
            "This forecast covers a public holiday, and the history has none to learn from, "
            "so the load may lie far outside the intervals"
        )


def describe_missing_intervals(scored: ScoredForecasts, models: list[str]) -> Iterator[str]:
    """Name those of `models` that have a point forecast, but no value at all for some quantile or interval bound.

    Intervals are learned from a model's past errors, so a series with little history has none yet. `scored` holds the
    run's ``forecasts`` by model, and their ``bounds`` by model and quantile.
    """
    models_without_intervals = []
    for model in models:
        has_forecast = not np.isnan(scored.forecasts[model]).all()
        quantiles = scored.bounds.get(model, {}).values()
        if has_forecast and any(np.isnan(quantile).all() for quantile in quantiles):
            models_without_intervals.append(model)
    if models_without_intervals:
        yield (
            f"There are no intervals yet for {format_list(models_without_intervals)}: "
            "they start once a week of errors is known"
        )


def describe_failed_fits(plan: SeriesPlan, scored: ScoredForecasts) -> Iterator[str]:
    """Report the fits that failed at this origin, or at an earlier origin whose fit this one was to use.

    ``scored.failures`` also lists the failures at the past origins from whose errors the intervals are learned. Those
    are left out.
    """
    rolling_origins = plan.prepared.rolling_origins
    origin, _ = plan.target_range
    # Failures are labelled by the origin of their fit.
    last_fit_origins = {
        int(schedule.fit_origins(np.array([origin]))[0])
        for schedule in plan.schedules.values()
        if schedule.first_origin <= origin
    }
    origin_labels = {rolling_origins.clock.label(slot) for slot in (origin, *last_fit_origins)}
    for failure in scored.failures:
        if failure["origin"] in origin_labels:
            yield f"A fit of {failure['model']} failed: {failure['reason']}".rstrip(".")


def _cutoff_slot(plan: SeriesPlan) -> int:
    origin, _ = plan.target_range
    return origin - plan.prepared.rolling_origins.gap


def _cutoff_time(plan: SeriesPlan) -> pd.Timestamp:
    return _slot_time(plan, _cutoff_slot(plan))


def _slot_time(plan: SeriesPlan, slot: int) -> pd.Timestamp:
    """Return the time, with its zone, at which `slot` starts."""
    (time,) = plan.prepared.rolling_origins.clock.instants(slot)
    return time


def _find_inputs_read(plan: SeriesPlan) -> set[str]:
    """Return the names of the inputs that any model reads.

    An input that is merged from several weather stations may have a derived input, their unweighted mean. A model that
    reads the derived input counts as reading the merged one, whose name the user knows.
    """
    inputs = plan.prepared.readings.inputs
    # Each model has a schedule of fits, whose `job.needs` says which data the model reads.
    names = (name for schedule in plan.schedules.values() for name in schedule.job.needs.inputs)
    return {inputs[name].unweighted_mean_of or name for name in names}
