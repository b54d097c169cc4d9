"""Reading data that is too big for one process, as a map-reduce shuffle.

The data comes as *slices*: parts of the files that each fit in memory, and may each hold rows of any series.

1. Map: a task parses one slice into *fragments* (one column of one series in one table), and writes them to a
   temporary spill file.
2. Reduce: a task reads the fragments of one *partition* (a group of series), builds and cleans those series, and writes
   them to another spill file.

Only metadata and byte ranges pass through the flow, which is the process that hands out the tasks. A run's first stage
calls `shuffle_into_partitions` for big data, and uses `clean_or_error` and `list_unread_series` for small data too. An
`Executor` runs a set of tasks on the workers and returns their results in order. A `Task` is a name, a function and its
estimated CPU seconds. The `PartitionMap` records each series' partition, so that it stays the same from run to run.

A *source* is a set of files, or a query, that holds the load or some *inputs* (covariates such as temperature). Parsing
gives `ParsedColumns`: the fragments by their `ColumnKey`, with summaries of them. A key's `input` is the input's name,
or "" for load. Its `series` is None if the table has no column of series names, so such an input serves all series.
A `SeriesBuilder` merges fragments into regular series. To *clean* a series is to set its doubtful values missing.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

from forecasting.errors import InputError
from forecasting.execution.executor import Executor, SerialExecutor
from forecasting.execution.tasks import Task, TaskSet
from forecasting.files import redact
from forecasting.fleet.partitions import Fleet, Partition, PartitionMap, SeriesMetadata
from forecasting.fleet.skipped import EMPTY, UNREADABLE, SkippedSeries
from forecasting.fleet.spill import (
    ByteRange,
    decode_fragment,
    encode_fragment,
    encode_series,
    read_entries,
    write_entries,
)
from forecasting.reading.columns.fragments import Fragment, TableInfo, rejoin_fragments
from forecasting.reading.columns.parsed_columns import ColumnKey, ParsedColumns, merge_parsed_columns
from forecasting.reading.merging.clean import ResampledInputs, clean_and_resample
from forecasting.reading.merging.series import SeriesBuilder, SeriesEntry
from forecasting.reading.read import name_input_in_errors
from forecasting.reading.slices.kinds import Slice
from forecasting.reading.spec import DataSpec
from forecasting.reading.timestamps.dates import AmbiguousDatesError
from forecasting.series.load_series import LoadSeries
from forecasting.store.folder import Folder
from forecasting.weather.place_weather import PlaceWeather
from forecasting.weather.provider import WeatherProvider

_VALUES_PER_SECOND = 3_000_000
"""The rough speed of a reduce task in load values per CPU second. It only serves to estimate the task's size."""
_MAP_TASK_SECONDS = 1
"""The CPU time that each map task is listed with. Slices are of similar size, so their tasks count alike."""
_EPOCH = date(1970, 1, 1)


class SpilledFragment(NamedTuple):
    """A fragment that lies in a spill file, with the description of its table, which is not stored there."""

    table_info: TableInfo
    byte_range: ByteRange


_SliceResult = list[ParsedColumns[SpilledFragment]] | AmbiguousDatesError | None
"""The result of a map task.

It is the slice's parsed columns; or an error if the slice alone can't tell whether its dates are day first; or None
from a worker that can't reach the slice's file.
"""


class _ReduceResult(NamedTuple):
    """The result of a reduce task. Both dicts are keyed by the series' names.

    Attributes
    ----------
    outcomes : dict
        The metadata of each series, or the error that made it unreadable.
    byte_ranges : dict
        The location of each readable series.
    """

    outcomes: dict[str, SeriesMetadata | InputError]
    byte_ranges: dict[str, ByteRange]


def shuffle_into_partitions(
    slices: Sequence[Slice],
    weather: WeatherProvider,
    partition_map: PartitionMap,
    spill_folder: Folder,
    executor: Executor,
) -> Fleet:
    """Read `slices` on the `executor`, and return the fleet (all their series), whose values lie in `spill_folder`.

    `weather` fetches any weather that the study asks for, and also carries the study's ``[data]`` settings. New series
    are added to `partition_map`, which is not saved here. A series that can't be read is listed as skipped, while a
    fault that spoils all series raises `InputError`.
    """
    spec = weather.spec
    parsed_by_slice = _parse_slices(slices, spec, partition_map, spill_folder, executor)
    parsed = _merge_slices(slices, parsed_by_slice)

    # A `SeriesEntry` describes one series to build: its name, its number of values, and the keys of its fragments.
    builder, entries = SeriesBuilder.from_parsed(parsed, spec)
    entry_by_name = {entry.name: entry for entry in entries}
    names_by_partition = partition_map.assign({entry.name: entry.value_count for entry in entries})
    weather_ranges = _spill_weather(weather, entry_by_name, parsed.weeks, spill_folder)

    tasks = []
    for number, names in names_by_partition.items():
        members = [entry_by_name[name] for name in names]
        build = partial(
            _build_partition,
            builder=builder,
            entries=members,
            spilled={key: parsed.fragments.get(key, []) for entry in members for key in entry.keys},
            weather_ranges={name: weather_ranges[name] for name in names} if weather_ranges else {},
            spill_folder=spill_folder,
        )
        seconds = sum(entry.value_count for entry in members) / _VALUES_PER_SECOND
        tasks.append(Task(f"read-{number}", build, seconds))
    # Announcing work lets the executor start or enlarge a cluster. The caller has announced an estimate, but could not
    # know the size of a database query's result.
    executor.announce([task.seconds for task in tasks])
    results = executor.run(TaskSet(tasks, "reading the series"))

    outcomes: dict[str, SeriesMetadata | InputError] = {}
    partitions = []
    for number, result in zip(names_by_partition, results, strict=True):
        outcomes |= result.outcomes
        if result.byte_ranges:
            partitions.append(Partition(number, result.byte_ranges, spill_folder))
    outcomes = {name: outcomes[name] for name in entry_by_name}  # Back in the data's order.
    metadata = [outcome for outcome in outcomes.values() if isinstance(outcome, SeriesMetadata)]
    return Fleet(metadata, partitions, list_unread_series(outcomes, builder.empty_series), partition_map)


def clean_or_error(
    series: LoadSeries | InputError, spec: DataSpec, shared_inputs: ResampledInputs | None = None
) -> LoadSeries | InputError:
    """Clean and resample a raw series as `spec` says, or pass on the error that stands in its place.

    An error is returned rather than raised, so that it costs one series only.
    """
    if not isinstance(series, LoadSeries):
        return series
    try:
        return clean_and_resample(series, spec, shared_inputs)
    except InputError as error:
        return error


def list_unread_series(outcomes: Mapping[str, object], empty_names: Sequence[str]) -> list[SkippedSeries]:
    """Return a record of each series whose outcome is an `InputError`, and then of each series without values.

    `outcomes` has the result of reading each series, by its name.
    """
    unreadable = [
        SkippedSeries(name, UNREADABLE, str(outcome))
        for name, outcome in outcomes.items()
        if isinstance(outcome, InputError)
    ]
    empty = [SkippedSeries(name, EMPTY, "It has no value.") for name in empty_names]
    return unreadable + empty


def _parse_slices(
    slices: Sequence[Slice],
    spec: DataSpec,
    partition_map: PartitionMap,
    spill_folder: Folder,
    executor: Executor,
) -> list[list[ParsedColumns[SpilledFragment]]]:
    """Run the map stage, and return the parsed columns of each slice.

    A slice may hold only dates such as 01/02/2021, which leave the order of day and month open. It is parsed again
    with the order that the other slices of its source show, if they all agree. Otherwise its `AmbiguousDatesError` is
    raised.
    """
    parse = partial(
        _parse_slice,
        spec=spec.copy_for_workers(),  # The copy holds no credentials.
        partition_by_series=partition_map.partition_by_series,
        spill_folder=spill_folder,
    )

    def run_tasks(indices: list[int], date_order: str | None, on_workers: bool) -> dict[int, _SliceResult]:
        """Parse the slices at `indices` on the workers or in this process, and return the results by index."""
        tasks = [
            Task(f"cut-{i}", partial(parse, slices[i], date_order, on_workers), _MAP_TASK_SECONDS)
            for i in indices
        ]
        chosen_executor = executor if on_workers else SerialExecutor()
        task_results = chosen_executor.run(TaskSet(tasks, "sorting the rows by series"))
        return dict(zip(indices, task_results, strict=True))

    def parse_where_reachable(indices: list[int], date_order: str | None) -> dict[int, _SliceResult]:
        """Parse the slices on the workers where possible, and in this process those that no worker could read."""
        sendable = [i for i in indices if _can_send_to_worker(slices[i])]
        from_workers = run_tasks(sendable, date_order, on_workers=True)
        remaining = [i for i in indices if from_workers.get(i) is None]
        return from_workers | run_tasks(remaining, date_order, on_workers=False)

    results = parse_where_reachable(list(range(len(slices))), date_order=None)

    for sources, date_orders in _collect_date_orders(slices, results).items():
        if len(date_orders) == 1:
            ambiguous = [
                i
                for i, result in results.items()
                if isinstance(result, AmbiguousDatesError) and slices[i].source.sources == sources
            ]
            results |= parse_where_reachable(ambiguous, date_orders.pop())

    for result in results.values():
        if isinstance(result, AmbiguousDatesError):
            raise result
    return [results[i] for i in range(len(slices))]  # type: ignore[misc]


def _collect_date_orders(
    slices: Sequence[Slice], results: Mapping[int, _SliceResult]
) -> dict[tuple[str, ...], set[str]]:
    """Return the orders of day and month that the parsed slices showed, by the paths or URLs of their source."""
    date_orders: dict[tuple[str, ...], set[str]] = {}
    for index, result in results.items():
        if isinstance(result, list):
            for parsed in result:
                date_orders.setdefault(slices[index].source.sources, set()).update(parsed.date_orders)
    return date_orders


def _can_send_to_worker(data_slice: Slice) -> bool:
    """Return False for a slice that the flow must read itself, since workers are given no credentials.

    That is a slice with credentials in a URL, or one without files: a database query, or data in the flow's memory.
    """
    if not data_slice.files:
        return False
    source_text = repr(data_slice.source)
    has_credentials = redact(source_text) != source_text  # `redact` masks the secrets in any URL.
    return not has_credentials


def _parse_slice(
    data_slice: Slice,
    date_order: str | None,
    on_worker: bool,
    spec: DataSpec,
    partition_by_series: Mapping[str, int],
    spill_folder: Folder,
) -> _SliceResult:
    """Parse one slice and spill its fragments. This is the map task, and `_SliceResult` explains what it returns.

    `date_order`, such as "day first", is assumed for dates that leave their order open.
    """
    if on_worker and not data_slice.files[0].is_visible_here():
        return None
    spilled_batches = []
    try:
        with name_input_in_errors(data_slice.source):
            for parsed in data_slice.parse(spec, date_order):
                spilled_batches.append(_spill_fragments(parsed, partition_by_series, spill_folder))
    except AmbiguousDatesError as error:
        return error
    return spilled_batches


def _spill_fragments(
    parsed: ParsedColumns[Fragment], partition_by_series: Mapping[str, int], spill_folder: Folder
) -> ParsedColumns[SpilledFragment]:
    """Write the fragments to one spill file, and return a copy of `parsed` that holds their locations instead.

    The fragments are sorted by partition, so that each partition can read one contiguous range. New series follow in
    the order of their names, in which they will get their partitions. Inputs that all series share come last.
    """

    def sort_key(key: ColumnKey) -> tuple[bool, float, str]:
        name = parsed.name_series(key)  # The name under which the series of this key will be known.
        is_shared_input = key.series is None and bool(key.input)
        return is_shared_input, partition_by_series.get(name, math.inf), name

    fragments = [
        (key, fragment)
        for key in sorted(parsed.fragments, key=sort_key)
        for fragment in parsed.fragments[key]
    ]
    byte_ranges = write_entries(spill_folder, (encode_fragment(fragment) for _, fragment in fragments))

    spilled: dict[ColumnKey, list[SpilledFragment]] = {}
    for (key, fragment), byte_range in zip(fragments, byte_ranges, strict=True):
        spilled.setdefault(key, []).append(SpilledFragment(fragment.table_info, byte_range))
    return replace(parsed, fragments=spilled)  # type: ignore[arg-type,return-value]


def _merge_slices(
    slices: Sequence[Slice], parsed_by_slice: Sequence[list[ParsedColumns[SpilledFragment]]]
) -> ParsedColumns[SpilledFragment]:
    """Merge the parsed columns of all slices, telling those of the load's files from those of the inputs' own."""
    from_load_files = []
    from_input_files = []
    for data_slice, batches in zip(slices, parsed_by_slice, strict=True):
        if data_slice.is_load:
            from_load_files.extend(batches)
        else:
            from_input_files.extend(batches)
    return merge_parsed_columns(from_load_files, from_input_files)


def _spill_weather(
    weather: WeatherProvider, series_names: Collection[str], weeks: set[int], spill_folder: Folder
) -> dict[str, ByteRange]:
    """Fetch and spill the weather of each geographic place, and return for each series the byte range of its weather.

    The result is empty if the study asks for no weather.

    `weeks` are the numbers of the weeks that have load, counted from 1 January 1970. The flow fetches for all
    partitions, because the weather service's rate limits apply to all requests together.
    """
    if not weather.spec.weather:
        return {}
    first_day = _EPOCH + timedelta(weeks=min(weeks))
    last_day = _EPOCH + timedelta(weeks=max(weeks) + 1)
    range_by_series: dict[str, ByteRange] = {}
    for names_at_place, place_weather in weather.fetch_by_place(series_names, first_day, last_day):
        (byte_range,) = write_entries(spill_folder, [place_weather.to_entry()])
        range_by_series |= dict.fromkeys(names_at_place, byte_range)
    return range_by_series


def _build_partition(
    builder: SeriesBuilder,
    entries: list[SeriesEntry],
    spilled: Mapping[ColumnKey, list[SpilledFragment]],
    weather_ranges: Mapping[str, ByteRange],
    spill_folder: Folder,
) -> _ReduceResult:
    """Build, clean and spill the series of one partition, which `entries` describe. This is the reduce task.

    `spilled` locates the fragments of those series, and `weather_ranges` the weather of each, if there is any.
    """
    fragments = _read_fragments(spilled, spill_folder)
    weather_by_series = _read_weather(weather_ranges, spill_folder)

    cleaned: dict[str, LoadSeries | InputError] = {}
    shared_inputs: ResampledInputs = {}
    for entry, raw_series in zip(entries, builder.build(entries, fragments), strict=True):
        if weather_by_series:
            raw_series = weather_by_series[entry.name].add_to_series(raw_series)
        cleaned[entry.name] = clean_or_error(raw_series, builder.spec, shared_inputs)

    readable = {name: series for name, series in cleaned.items() if isinstance(series, LoadSeries)}
    byte_ranges = write_entries(spill_folder, map(encode_series, readable.values()))
    outcomes = {
        name: SeriesMetadata.from_series(series) if isinstance(series, LoadSeries) else series
        for name, series in cleaned.items()
    }
    return _ReduceResult(outcomes, dict(zip(readable, byte_ranges, strict=True)))


def _read_fragments(
    spilled: Mapping[ColumnKey, list[SpilledFragment]], spill_folder: Folder
) -> dict[ColumnKey, list[Fragment]]:
    """Read spilled fragments back, and rejoin those that were cut out of one table by different slices."""
    load_keys = [key for key in spilled if not key.input]
    input_keys = [key for key in spilled if key.input]
    fragments: dict[ColumnKey, list[Fragment]] = {}
    # An input that all series share lies far from any one partition's load. A single request for both would also
    # fetch everything in between.
    for keys in (load_keys, input_keys):
        wanted = [(key, location) for key in keys for location in spilled[key]]
        byte_ranges = [location.byte_range for _, location in wanted]
        for (key, location), encoded in zip(wanted, read_entries(spill_folder, byte_ranges), strict=True):
            fragments.setdefault(key, []).append(decode_fragment(encoded, location.table_info))
    return {key: rejoin_fragments(key_fragments) for key, key_fragments in fragments.items()}


def _read_weather(weather_ranges: Mapping[str, ByteRange], spill_folder: Folder) -> dict[str, PlaceWeather]:
    """Return the spilled weather of each series. A place that several series share is read once."""
    distinct_ranges = list(set(weather_ranges.values()))
    encoded = read_entries(spill_folder, distinct_ranges)
    weather_by_range = dict(zip(distinct_ranges, map(PlaceWeather.from_entry, encoded), strict=True))
    return {name: weather_by_range[byte_range] for name, byte_range in weather_ranges.items()}
