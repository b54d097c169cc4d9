"""Read an input, such as temperature, onto the clock of a load series, and attach it to that series.

The input arrives as *fragments*, each the rows of its column in one table.

Its *availability* is "past" if a value is known only once its interval is over, "ahead" for a forecast, or "observed"
for a measurement that stands in for a forecast. Its rows may have `row_keys`, which say when each was issued and which
weather station it is from. It is then read as *vintages*: every issued version of every value. A *conflict* is two rows
that give different values for one time, with nothing to tell them apart. A `Repair` reports one kind of change to the
user, with a count and a sentence.

To *place* fragments is to convert their timestamps into intervals in real time. `regularise` then merges them into one
value for each interval, and settles conflicts by a `duplicates_rule`: "last" keeps the last row, "missing" keeps none,
and "auto" is like "last" but raises an error if conflicts abound. `clock` is the market's time zone.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.merging.interpolation import is_continuous, use_finest_step
from forecasting.reading.merging.interval_label import CoverageByTimeColumns
from forecasting.reading.merging.market_clock import MarketClock
from forecasting.reading.merging.placement import PlacedFragment, place_fragments
from forecasting.reading.merging.regular import CONFLICT_EXAMPLE_LEAD, RegularSeries, regularise
from forecasting.reading.merging.vintages import read_vintages, vintages_to_series
from forecasting.reading.spec import DataSpec, InputSpec
from forecasting.series.load_series import InputSeries, LoadSeries, Repair, merge_repairs
from forecasting.series.zones import NO_TIME
from forecasting.wording import format_count

# Conflicts at more than this share of an input's times are taken for a missing column of issue times or of stations,
# and not for a few corrections. The threshold is a heuristic.
_MAX_CONFLICT_SHARE = 0.02


def read_input(
    name: str, fragments: list[Fragment], clock: MarketClock, spec: DataSpec, coverage: CoverageByTimeColumns
) -> tuple[InputSeries, list[Repair]]:
    """Return an input on the market's clock and at its own step, with its repairs.

    The kind of each repair starts with the input's name, as in ``temperature.gaps``. `coverage` holds the times of day
    at which the load's files begin and end. With it, an input in those files comes to the same conclusion as the load
    on whether timestamps mark the starts or the ends of their intervals.

    Unless the user has set the availability, an input counts as "ahead" if any value was issued by the time that it is
    for.
    """
    input_spec = spec.inputs[name]
    # An input in the load's own files shares their timestamps, and so the zone that those are written in.
    timestamp_zone = input_spec.timezone or (None if input_spec.has_own_source else spec.stamp_timezone)
    _check_joinable(name, fragments, input_spec, clock, timestamp_zone)

    availability = input_spec.availability
    vintages = None
    is_smooth = is_continuous(name, np.concatenate([fragment.values for fragment in fragments]))
    if any(fragment.row_keys for fragment in fragments):
        vintages, step_minutes, repairs = read_vintages(
            fragments, input_spec, clock, timestamp_zone, is_smooth
        )
        values = vintages_to_series(vintages.keep_newest(), step_minutes, clock.zone)
        # `is_dated` is true if the rows have times of issue, and false if they differ only by station.
        has_forecasts = vintages.is_dated and (vintages.issued <= vintages.times).any()
        is_availability_given = "availability" in input_spec.model_fields_set
        if has_forecasts and not is_availability_given:
            availability = "ahead"
    else:
        if input_spec.has_own_source:  # The load's settings and `coverage` say nothing about other files.
            placed = place_fragments(fragments, input_spec, clock, timestamp_zone, coverage={})
        else:
            placed = place_fragments(fragments, spec, clock, timestamp_zone, coverage)
        if availability != "past" and is_smooth:
            placed = use_finest_step(placed, clock.zone)
        values, step_minutes, repairs = _regularise_input(name, placed, clock, availability)
        repairs += [repair for part in placed for repair in part.repairs]

    has_issue_times = bool(vintages and vintages.is_dated)
    notes = _check_conflicts(name, merge_repairs(repairs), int(values.count()), availability, has_issue_times)
    if any(fragment.row_keys and fragment.row_keys.is_issued_by_day for fragment in fragments):
        notes.append(
            f"Input {name!r} has dates of issue but no times, so each value counts as known from the end of that day."
        )
    repairs.append(Repair("gaps", int(values.isna().sum()), "Intervals without a value were left missing"))

    input_series = InputSeries(
        values=values.rename(name),
        availability=availability,
        step_minutes=step_minutes,
        vintages=vintages,
        measured=input_spec.measured,  # For a forecast, this may name the input that has the measurements.
        notes=tuple(notes),
    )
    named_repairs = [
        Repair(f"{name}.{repair.kind}", repair.count, f"Input {name!r}: {repair.detail}")
        for repair in merge_repairs(repairs)
    ]
    return input_series, named_repairs


def attach_input(
    series: LoadSeries, name: str, input_series: InputSeries, repairs: list[Repair]
) -> LoadSeries:
    """Return `series` with one more input, and with that input's repairs and notes.

    Raises `InputError` if the input and the load have no time in common.
    """
    first, last = input_series.values.index[[0, -1]]
    if last < series.values.index[0] or first > series.values.index[-1]:
        raise InputError(
            f"Input {name!r} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, which the load of "
            f"{series.name!r} does not reach. Give files for the same dates."
        )
    return replace(
        series,
        inputs=series.inputs | {name: input_series},
        repairs=(*series.repairs, *repairs),
        inferred_format=replace(
            series.inferred_format, notes=(*series.inferred_format.notes, *input_series.notes)
        ),
    )


def _check_joinable(
    name: str, fragments: list[Fragment], spec: InputSpec, clock: MarketClock, timestamp_zone: str | None
) -> None:
    """Raise `InputError` if only the input has a time zone, or if it lacks the times of issue that the user named.

    `clock.is_assumed` means that nothing gave the load's zone, so its offset from an input's zone is unknown.
    """
    if clock.is_assumed and spec.has_own_source and (timestamp_zone or any(map(_has_zone, fragments))):
        raise InputError(
            f"Input {name!r} has a time zone but the load has none, so they can't be joined. "
            "Give the load's with --timezone."
        )
    if spec.issued and not any(map(_has_issue_times, fragments)):
        raise InputError(
            f"Input {name!r}: {fragments[0].files[0]} has no column {spec.issued!r} with times in it. Check `issued`."
        )


def _has_zone(fragment: Fragment) -> bool:
    return fragment.zone is not None or not np.isnan(fragment.timestamps.utc_offset).all()


def _has_issue_times(fragment: Fragment) -> bool:
    return bool(fragment.row_keys and (fragment.row_keys.issued != NO_TIME).any())


def _regularise_input(
    name: str, placed: list[PlacedFragment], clock: MarketClock, availability: str
) -> RegularSeries:
    """Merge the fragments of an input that has no times of issue into one value for each interval.

    In a measurement the last row wins, as a correction, unless conflicts abound. Conflicts in a forecast raise
    `InputError` if there are many, and otherwise leave their intervals missing.
    """
    # Finer values are added up only if the column's name or unit says energy. Any others are averaged.
    is_energy = bool(placed[0].fragment.is_energy)
    if availability != "ahead":
        return regularise(placed, clock.zone, duplicates_rule="auto", is_energy=is_energy)

    # This first pass only counts the conflicts. Unlike "auto", the rule "last" raises no error of its own.
    regular = regularise(placed, clock.zone, duplicates_rule="last", is_energy=is_energy)
    value_count = int(regular.values.count())
    conflict_notes = _check_conflicts(name, regular.repairs, value_count, availability, has_issue_times=False)
    if conflict_notes:
        # Of two forecasts for one time, either may have been made later than a backtest could have known it. So
        # neither is kept.
        return regularise(placed, clock.zone, duplicates_rule="missing", is_energy=is_energy)
    return regular


def _check_conflicts(
    name: str, repairs: Sequence[Repair], value_count: int, availability: str, has_issue_times: bool
) -> list[str]:
    """Return a list with a note for the user if `repairs` report conflicts, and otherwise an empty list.

    Raises `InputError` if there are many, compared with the input's `value_count`, and the input is a forecast or has
    times of issue. Models read such an input ahead of time, so the wrong row could leak the future.
    """
    conflicts = next((repair for repair in repairs if repair.kind == "conflicts"), None)
    if conflicts is None:
        return []
    summary = f"Input {name!r} has conflicting values for {format_count(conflicts.count, 'time')}."

    if (availability == "ahead" or has_issue_times) and conflicts.count > _MAX_CONFLICT_SHARE * value_count:
        remedy = "If they are of several stations, name their column in `station_column`."
        if not has_issue_times:
            remedy = f"If they are revisions, name the column of their issue times in `issued`. {remedy}"
        # The repair also says which row was kept, but a refused input keeps none.
        _, _, example = conflicts.detail.partition(CONFLICT_EXAMPLE_LEAD)
        raise InputError(f"{summary} {CONFLICT_EXAMPLE_LEAD}{example}. {remedy}")

    problem = f"{summary} {conflicts.detail}."
    if has_issue_times:
        return [problem]
    return [f"{problem} If they are revisions, give their issue times in `issued`."]
