"""List the series that some parsed columns hold, and build each of them from its fragments.

A *fragment* is the rows of one column, for one series, in one table. Listing needs only the fragments' summaries, so
for big data one process lists the series while workers build them.

A `ColumnKey` identifies the fragments of one load or one input across all tables. An *input* is a covariate such as
temperature. The key's `input` is "" for load, and its `series` is the name in a *long* table, which has a column of
series' names, or else None. A *sum* is a series that adds up several *parts*, such as a meter's day and night tariffs.
A `Repair` reports one kind of change to the user, with a count and a sentence.

`ParsedColumns` is what parsing all tables gave. Its `column_info` has the summary of each key, `skip_reasons` says why
files were left out, and `tariff_sums` has the sums that were detected. To build a series, its fragments are *placed*,
which turns their timestamps into intervals in real time, and then *regularised* into one value for each interval. The
`clock` is the market's time zone, and a series' `inferred_format` tells the user how its files were understood.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

from forecasting.errors import InputError, suggest
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.columns.parsed_columns import ColumnKey, ParsedColumns
from forecasting.reading.formats.pages import require_all_pages
from forecasting.reading.merging.by_series import read_series_zones
from forecasting.reading.merging.inputs import attach_input, read_input
from forecasting.reading.merging.interval_label import CoverageByTimeColumns
from forecasting.reading.merging.load import merge_load
from forecasting.reading.merging.market_clock import MarketClock, infer_market_clock
from forecasting.reading.merging.placement import PlacedFragment
from forecasting.reading.merging.public_holidays import infer_holidays, read_study_holidays
from forecasting.reading.merging.sums import add_series, assign_to_sums
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables import vocabulary
from forecasting.reading.timestamps.day_coverage import DayCoverage
from forecasting.reading.timestamps.skipped_times import SkippedTimes
from forecasting.series import zones
from forecasting.series.calendar import Holidays
from forecasting.series.load_series import InferredFormat, InputSeries, LoadSeries, Repair, merge_repairs
from forecasting.series.units import Unit, find_unit_name
from forecasting.wording import format_quoted_list, make_printable

_MAX_SKIP_REASONS_SHOWN = 8  # The report on files that were left out names at most this many.

_InputCache = dict[tuple[ColumnKey, str], tuple[InputSeries, list[Repair]]]
"""The inputs that have been read, with their repairs, by key and market zone. Many series may share one input."""


@dataclass(frozen=True)
class SeriesEntry:
    """The description of one series to build.

    Attributes
    ----------
    load_keys : dict
        The key of its load under its own name, or for a sum, the key of each part under that part's name.
    input_keys : dict
        The key of each input, by name. It is None for an input that the files lack, altogether or for this series.
    zone : str, optional
        The market's time zone, if ``data.timezones`` gives one for this series.
    value_count : int
        The number of values that its load has.
    problem : str, optional
        The reason why it can't be built, if that is known already.
    """

    name: str
    load_keys: dict[str, ColumnKey]
    input_keys: dict[str, ColumnKey | None]
    zone: str | None
    value_count: int
    problem: str | None

    @property
    def keys(self) -> list[ColumnKey]:
        """The keys of all the fragments that it is built from."""
        return [*self.load_keys.values(), *filter(None, self.input_keys.values())]


@dataclass(frozen=True)
class SeriesBuilder:
    """Builds series from their fragments, with the settings and the evidence that all series of a study share.

    Attributes
    ----------
    spec : DataSpec
        The study's data settings, without credentials, since a builder is sent to workers.
    holidays : Holidays, optional
        The holidays that the study names. Without them, each series gets those of its format or its zone.
    shared_repairs : list of Repair
        The files and the series that were left out, which every series reports.
    fleet_weeks : frozenset of int
        The weeks since 1970 in which any series has rows. It is empty if there is only one series. These weeks help to
        tell a meter that comes back after an outage from a mistyped date.
    empty_series : list of str
        The names of the series that were left out for having no value.
    day_coverage : mapping
        The times of day at which the load's files begin and end, for each tuple of time columns. They help to tell
        whether timestamps mark the starts or the ends of their intervals.
    """

    spec: DataSpec
    holidays: Holidays | None
    shared_repairs: list[Repair]
    fleet_weeks: frozenset[int]
    empty_series: list[str]
    day_coverage: CoverageByTimeColumns

    @classmethod
    def from_parsed(cls, parsed: ParsedColumns[Any], spec: DataSpec) -> tuple[Self, list[SeriesEntry]]:
        """Return a builder for the series in `parsed`, and the entries of the series to build with it."""
        require_all_pages(parsed.pages)
        entries = _list_series(parsed, spec)
        reasons = "; ".join(map(_shorten_reason, parsed.skip_reasons[:_MAX_SKIP_REASONS_SHOWN]))
        detail = f"Files or tables that gave no load were left out: {reasons}"
        # A repair with a count of 0 is dropped when a series' repairs are merged.
        repairs = [Repair("files_passed_over", len(parsed.skip_reasons), detail)]

        # Empty series are left out, unless the user chose series by name or all are empty. They then stay in the list,
        # and fail with an error when they are built.
        empty_series = sorted(entry.name for entry in entries if not entry.value_count and not entry.problem)
        named_columns = set(spec.column) - {"*"}  # The star asks for all columns.
        is_chosen_by_name = bool(spec.series or named_columns)
        if len(empty_series) < len(entries) and not is_chosen_by_name:
            entries = [entry for entry in entries if entry.value_count or entry.problem]
            detail = f"Series without any value were left out: {format_quoted_list(empty_series)}"
            repairs.append(Repair("empty_series", len(empty_series), detail))
        else:
            empty_series = []

        builder = cls(
            spec=spec.copy_for_workers(),
            holidays=read_study_holidays(spec),
            shared_repairs=repairs,
            fleet_weeks=frozenset(parsed.weeks if len(entries) > 1 else ()),
            empty_series=empty_series,
            day_coverage={
                columns: DayCoverage.from_spans(spans, parsed.skipped_times.get(columns, SkippedTimes()))
                for columns, spans in parsed.time_spans.items()
            },
        )
        return builder, entries

    def build(
        self, entries: Iterable[SeriesEntry], fragments: Mapping[ColumnKey, list[Fragment]]
    ) -> Iterator[LoadSeries | InputError]:
        """Yield for each entry its series, regular at its files' own step, or the error that prevents building it."""
        input_cache: _InputCache = {}
        for entry in entries:
            try:
                series = self._build_series(entry, fragments, input_cache)
            except InputError as error:
                yield error
            else:
                yield series

    def _build_series(
        self, entry: SeriesEntry, fragments: Mapping[ColumnKey, list[Fragment]], input_cache: _InputCache
    ) -> LoadSeries:
        """Build the load of one series, adding up its parts if it is a sum, and attach its inputs."""
        if entry.problem:
            raise InputError(entry.problem)
        # `stamp_timezone` is the zone that the timestamps are written in, which is the market's too unless one is set.
        user_zone = entry.zone or self.spec.timezone or self.spec.stamp_timezone
        load_fragments = [fragment for key in entry.load_keys.values() for fragment in fragments[key]]
        clock = infer_market_clock(load_fragments, user_zone)

        parts = [self._build_load(name, key, fragments[key], clock) for name, key in entry.load_keys.items()]
        is_sum = list(entry.load_keys) != [entry.name]
        if is_sum and self.spec.issued:
            raise InputError(
                f"{entry.name!r} is a sum of several series, which data.issued can't follow. Add them up in a query, "
                "or set data.sum = {}."
            )
        series = (
            replace(add_series(entry.name, parts), offset_minutes=parts[0].offset_minutes)
            if is_sum
            else parts[0]
        )

        for name, key in entry.input_keys.items():
            if key is None:  # A required input that is absent has raised an error already.
                note = f"The optional input {name!r} is not in the files, and is left out."
                notes = (*series.inferred_format.notes, note)
                series = replace(series, inferred_format=replace(series.inferred_format, notes=notes))
                continue
            if (key, clock.zone) not in input_cache:
                input_cache[key, clock.zone] = read_input(
                    name, fragments[key], clock, self.spec, self.day_coverage
                )
            input_series, repairs = input_cache[key, clock.zone]
            series = attach_input(series, name, input_series, repairs)
        return series

    def _build_load(
        self, name: str, key: ColumnKey, fragments: list[Fragment], clock: MarketClock
    ) -> LoadSeries:
        """Build a series without inputs from the fragments of one key."""
        try:
            load = merge_load(fragments, self.spec, clock, self.day_coverage, self.fleet_weeks)
        except InputError as error:
            # In a long table, the file and the line that the message gives do not show which series it is about.
            raise type(error)(f"Series {name!r}: {error}" if key.series else str(error)) from None

        placed = load.placed
        regular = load.regular
        holidays = self.holidays
        if holidays is None:
            # A guessed zone tells nothing of the country.
            known_zone = None if clock.is_guess else clock.zone
            holidays = infer_holidays(
                fragments[0].table_info.format, key.series, known_zone, fragments[0].column
            )
        fragment_repairs = [
            repair
            for placed_fragment in placed
            for repair in (*placed_fragment.fragment.repairs, *placed_fragment.repairs)
        ]
        return LoadSeries(
            name=name,
            values=regular.values.rename(name),
            step_minutes=regular.step_minutes,
            timezone=clock.zone,
            holidays=holidays,
            repairs=merge_repairs([*self.shared_repairs, *fragment_repairs, *regular.repairs]),
            inferred_format=_describe_format(placed, clock, self.spec),
            unit=self._find_unit(placed[0].fragment, regular.step_minutes, load.is_cumulative),
            versions=load.versions,
            offset_minutes=load.offset_minutes,
        )

    def _find_unit(self, fragment: Fragment, step_minutes: int, is_cumulative: bool) -> Unit:
        """Return the unit that the study gives, or else that which the load's column or its table names."""
        name = self.spec.unit or find_unit_name(fragment.column, fragment.table_info.unit)
        is_energy = name in vocabulary.ENERGY if name else bool(fragment.is_energy or is_cumulative)
        return Unit(name, energy_minutes=step_minutes if is_energy else 0)


def _list_series(parsed: ParsedColumns[Any], spec: DataSpec) -> list[SeriesEntry]:
    """List the series that the study keeps, each with the keys of its load and of its inputs.

    Raises `InputError` if ``data.series`` names an unknown series, or if no table has a required input.
    """
    name_by_key = {key: parsed.name_series(key) for key in parsed.column_info if not key.input}
    sum_by_part = assign_to_sums(name_by_key.values(), parsed.tariff_sums if spec.sum is None else spec.sum)
    # The parts of a sum are grouped under its name, and any other series stands alone under its key.
    groups: dict[str | ColumnKey, dict[str, ColumnKey]] = {}
    for key, name in name_by_key.items():
        groups.setdefault(sum_by_part.get(name, key), {})[name] = key

    # The user may ask for a series by its full name, by the name of its sum, or by its name in a long table.
    known_names = {
        *name_by_key.values(),
        *sum_by_part.values(),
        *(key.series for key in name_by_key if key.series),
    }
    requested_names = set(spec.series)
    unknown_names = requested_names - known_names
    if unknown_names:
        name = min(unknown_names)
        message = f"data.series: there is no series {name!r}. {suggest(name, known_names)}"
        raise InputError(make_printable(message[:1000]))

    keys_by_input = {name: [key for key in parsed.column_info if key.input == name] for name in spec.inputs}
    for name, keys in keys_by_input.items():
        if not keys and not spec.inputs[name].optional:
            raise InputError(f"Input {name!r}: {parsed.missing_inputs[name]}")

    zone_by_series = read_series_zones(spec)
    entries = []
    for load_keys in groups.values():
        first_part, first_key = next(iter(load_keys.items()))
        name = sum_by_part.get(first_part, first_part)
        if requested_names and not requested_names & {name, first_key.series}:
            continue
        load_info = [parsed.column_info[key] for key in load_keys.values()]
        load_problem = next((info.problem for info in load_info if info.problem), None)
        input_keys, input_problem = _match_inputs(parsed, keys_by_input, name, first_key.series, known_names)
        # An empty part, such as an unused tariff, is left out of its sum, unless all parts are empty.
        keys_with_values = {
            part: key for part, key in load_keys.items() if parsed.column_info[key].value_count
        }
        entry = SeriesEntry(
            name=name,
            load_keys=keys_with_values or load_keys,
            input_keys=input_keys,
            zone=zone_by_series.get(name) or zone_by_series.get(first_key.series or ""),
            value_count=sum(info.value_count for info in load_info),
            problem=load_problem or input_problem,
        )
        entries.append(entry)
    return entries


def _match_inputs(
    parsed: ParsedColumns[Any],
    keys_by_input: Mapping[str, list[ColumnKey]],
    series_name: str,
    name_in_table: str | None,
    known_names: Collection[str],
) -> tuple[dict[str, ColumnKey | None], str | None]:
    """Return the key of each input for one series, and the first reason, if any, why it can't have one of them.

    The series gets the input's rows that carry its `name_in_table` (its name in a long table), or else its full
    `series_name`, or else no name at all. An input whose rows all carry one name serves every series, if that name is
    not among the load's `known_names`: it is then the name of a weather station or the like.
    """
    input_keys: dict[str, ColumnKey | None] = dict.fromkeys(keys_by_input)
    problems = []
    for input_name, keys in keys_by_input.items():
        if not keys:
            continue
        serves_all_series = len(keys) == 1 and keys[0].series not in known_names
        if serves_all_series:
            candidates = keys
        else:
            candidates = [ColumnKey(input_name, name) for name in (name_in_table, series_name, None)]
        key = next((candidate for candidate in candidates if candidate in parsed.column_info), None)
        input_keys[input_name] = key

        if key is None:
            names = format_quoted_list(str(other.series) for other in keys)
            problems.append(
                f"Input {input_name!r} has rows for {names}, but none for {series_name!r}. "
                "Use the same names as in the load's file; or if these are stations, set its station_column."
            )
        elif parsed.column_info[key].problem:
            problems.append(f"Input {input_name!r}: {parsed.column_info[key].problem}")
    return input_keys, (problems[0] if problems else None)


def _shorten_reason(reason: str) -> str:
    """Cut an error message off before its remedy or its list of columns.

    The cut is at the end of the first sentence, or where quoted names start after a colon or after "among". So
    ``a.csv has no column of dates among 'x', 'y'. Name it in data.time.`` becomes ``a.csv has no column of dates``.
    """
    return re.split(r"\. [A-Z]|: '| among '", reason)[0]


def _describe_format(placed: Sequence[PlacedFragment], clock: MarketClock, spec: DataSpec) -> InferredFormat:
    """Describe for the user how the files of one series were understood."""
    first = placed[0].fragment
    first_label = placed[0].interval_label
    time_descriptions = [_describe_timestamps(placed_fragment, clock, spec) for placed_fragment in placed]
    notes = [
        note
        for placed_fragment in placed
        for note in (*placed_fragment.fragment.table_info.notes, placed_fragment.interval_label.note)
        if note
    ]

    # The label says whether timestamps mark interval starts or ends. It is given only if all files have the same, and
    # it was either stated for all or inferred for all. Only an inferred label has a `reason`.
    interval_label = None
    labels = [placed_fragment.interval_label for placed_fragment in placed]
    if len({(label.marks_end, bool(label.reason)) for label in labels}) == 1:
        interval_label = "end" if first_label.marks_end else "start"
    return InferredFormat(
        files=tuple(
            dict.fromkeys(file for placed_fragment in placed for file in placed_fragment.fragment.files)
        ),
        format=first.table_info.format.name if first.table_info.format else None,
        column=first.column,
        time="; ".join(dict.fromkeys(time_descriptions)),
        clock=clock.reason,
        other_columns=first.table_info.other_columns,
        notes=tuple(dict.fromkeys(notes)),
        stamps=interval_label,
        stamps_reason=first_label.reason,
    )


def _describe_timestamps(placed_fragment: PlacedFragment, clock: MarketClock, spec: DataSpec) -> str:
    """Describe one file's timestamps, as in ``'Date', 'Hour', day first, marking the end of each interval``."""
    fragment = placed_fragment.fragment
    marked_end = "end" if placed_fragment.interval_label.marks_end else "start"
    phrases = [
        format_quoted_list(fragment.table_info.time_columns),
        fragment.timestamps.date_order,
        f"marking the {marked_end} of each interval",
    ]
    zone = spec.stamp_timezone or fragment.zone
    if zone and zone != clock.zone:
        phrases.append(f"written in {zones.describe_zone(zone)}")
    return ", ".join(filter(None, phrases))
