"""The load stage, which turns a study's data into a *fleet*: all its series, grouped into partitions.

A *partition* is a group of series that later stages process together. The data is the load and its *inputs*, which are
covariates such as temperature. It comes from *sources*, each of which is a set of files or a database query. Its size
is measured in *cells*: rows times columns.

Small data is read in this process and kept in memory. Big data is cut into *slices* that each fit in memory, and
workers shuffle those into the partitions by way of temporary files.

A `TableSource` has its paths or URLs in `sources`, the user's settings for reading in `layout`, and the names of the
inputs that it holds in `inputs`. A `Fleet` has its `partitions`, a summary of each readable series in `metadata`, and a
record of each series that is left out in `skipped`. A `PartitionMap` keeps a series in one partition from run to run.
"""

import logging
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import cached_property

from forecasting.errors import DataError, InputError, RunError
from forecasting.execution.executor import Executor, SerialExecutor
from forecasting.fleet.partitions import Fleet, PartitionMap
from forecasting.fleet.shuffle import clean_or_error, list_unread_series, shuffle_into_partitions
from forecasting.fleet.skipped import SkippedSeries, make_no_series_error
from forecasting.reading import limits
from forecasting.reading.columns.table_source import TableSource, list_table_sources
from forecasting.reading.merging.clean import ResampledInputs
from forecasting.reading.queries import LookbackWindow, Queries, build_queries
from forecasting.reading.read import Frame, NameLister, name_input_in_errors, read_series_or_errors
from forecasting.reading.slices.cutting import estimate_total_cells, slice_files, slice_frame, slice_query
from forecasting.reading.slices.kinds import Slice
from forecasting.reading.sources.files import ListedFile, list_files
from forecasting.reading.spec import DataSpec
from forecasting.series.load_series import LoadSeries
from forecasting.store.folder import Folder, temporary_folder
from forecasting.weather.location import LiveFetch
from forecasting.weather.provider import WeatherProvider
from forecasting.wording import format_count, make_printable

_SPILL_FOLDER = ".rollcast-scratch"
"""The subfolder of a run's folder that holds big data's temporary files."""
_MAX_LOGGED_NOTES = 5
"""Only so many different notes on reading are logged. One more line then counts the rest."""
_SECONDS_PER_SLICE = 4.0
"""The rough CPU time to read a slice, sort its rows by series and clean those series. It only sizes the cluster."""
_BIG_QUERY_SLICES = 2
"""The slices that a big query is counted as. All that is known of its size is that it is too much to read at once."""

log = logging.getLogger("rollcast")


class FleetSource:
    """A study's data, ready to be loaded as a fleet. Nothing is read until it is needed.

    Parameters
    ----------
    spec : DataSpec
        The study's ``[data]`` table.
    data : pandas object or list of LoadSeries, optional
        Load data to use in place of the source that `spec` names. A list of series is taken to be clean already.
    is_quiet : bool
        Do not log what had to be assumed while reading.
    live_fetch : LiveFetch, optional
        Is given if the data is for a live (nightly) forecast, so that the current weather forecast is fetched too.
    lookback : LookbackWindow, optional
        How far back to read from a database. Files are always read whole.
    weather_years : int
        If this is not 0, only the weather that occurred is fetched, and for at least this many years.
    list_known_names : callable
        Gives the series that the study or its earlier runs name. Series from files of their own keep these names.
    """

    def __init__(
        self,
        spec: DataSpec,
        data: Frame | list[LoadSeries] | None = None,
        is_quiet: bool = False,
        live_fetch: LiveFetch | None = None,
        lookback: LookbackWindow | None = None,
        weather_years: int = 0,
        list_known_names: NameLister = tuple,
    ) -> None:
        self._spec = spec
        self._data = data
        self._should_log_notes = not is_quiet
        self._weather = WeatherProvider(spec, live_fetch, weather_years)
        self._lookback = lookback
        self._list_known_names = list_known_names

    @cached_property
    def is_big(self) -> bool:
        """True if the data is too much for one slice."""
        return self._estimated_slice_count > 1

    @property
    def last_modified(self) -> datetime | None:
        """The time at which the load's files last changed, or None if their file system does not tell.

        This is meant for load that is read from `spec`. With `data` in memory, it describes the first input's files.
        """
        if not self._files_by_source:
            return None
        _, load_files = self._files_by_source[0]
        modified_times = [file.modified_at for file in load_files if file.modified_at]
        return datetime.fromtimestamp(max(modified_times), UTC) if modified_times else None

    def read_if_small(self) -> None:
        """Read small data now, so that a fault in it is raised before anything is locked or started."""
        if not self.is_big:
            _ = self._small_data  # The property reads the data, and keeps it.

    @contextmanager
    def load(self, partition_map: PartitionMap, folder: Folder, executor: Executor) -> Iterator[Fleet]:
        """Run the load stage: yield the series as a fleet, in the partitions that `partition_map` assigns.

        The caller must hold the lock of `folder`, the run's output folder. Big data is read by the `executor`, and lies
        in that folder for as long as the block lasts. A series that can't be read is listed as skipped in the fleet.
        An `InputError` is raised only if the fault spoils all the data, or if no series is left.
        """
        if not self.is_big:
            series, skipped = self._small_data
            fleet = Fleet.from_series(series, partition_map, skipped)
            _require_readable_series(fleet)
            self._log_notes_once(fleet)
            yield fleet
            return

        folder.remove_tree(_SPILL_FOLDER)  # A run that was killed may have left its files.
        # Told how much work is coming, the executor may start or enlarge a cluster.
        executor.announce([_SECONDS_PER_SLICE] * int(self._estimated_slice_count))
        try:
            spill_folder = folder / _SPILL_FOLDER / uuid.uuid4().hex
            with _as_data_error():
                fleet = shuffle_into_partitions(
                    self._cut_into_slices(), self._weather, partition_map, spill_folder, executor
                )
                _require_readable_series(fleet)
            self._log_notes_once(fleet)
            yield fleet
        finally:
            with suppress(RunError):  # Files that can't be removed now are removed by the next big run.
                folder.remove_tree(_SPILL_FOLDER)

    @contextmanager
    def load_locally(self, partition_map: PartitionMap | None = None) -> Iterator[Fleet]:
        """Load the fleet in this process, with a temporary folder in place of a run's folder."""
        with (
            temporary_folder() as folder,
            self.load(partition_map or PartitionMap(), folder, SerialExecutor()) as fleet,
        ):
            yield fleet

    @cached_property
    def _estimated_slice_count(self) -> float:
        """The size of the data, as a multiple of the cells that one slice holds.

        To measure a database query, this fetches its first rows. A small result is then kept, and not fetched again.
        """
        if isinstance(self._data, list):  # Finished series need no reading, however large they are.
            return 0
        cell_count = 0 if self._data is None else self._data.size
        for query in self._database_queries.values():
            with _as_data_error(), name_input_in_errors(query.source):
                table = query.small_table  # The whole result, or None if that is big.
            if table is not None:
                row_count = table.line_numbers.size
                cell_count += row_count * len(table.columns)
            else:
                cell_count += _BIG_QUERY_SLICES * limits.SLICE_CELLS
        file_cell_count = sum(estimate_total_cells(files) for _, files in self._files_by_source)
        return (cell_count + file_cell_count) / limits.SLICE_CELLS

    @cached_property
    def _database_queries(self) -> Queries:
        """The query of each source that is a database, keyed by that source's `inputs`."""
        with _as_data_error():
            return build_queries(self._spec, has_frame=self._data is not None, window=self._lookback)

    @cached_property
    def _files_by_source(self) -> list[tuple[TableSource, list[ListedFile]]]:
        """Each source with its files, of which a database has none.

        The load's source comes first, but is left out if data in memory takes its place. The inputs' own follow.
        """
        sources = list_table_sources(self._spec)
        if self._data is not None:
            sources = sources[1:]
        files_by_source = []
        for source in sources:
            with _as_data_error(), name_input_in_errors(source):
                locations = () if source.is_database else source.sources
                files = list_files(locations, pattern=source.layout.files, skip_reasons=[])
                files_by_source.append((source, files))
        return files_by_source

    @cached_property
    def _small_data(self) -> tuple[list[LoadSeries], list[SkippedSeries]]:
        """The cleaned series and the records of those that are left out, all read in this process."""
        if isinstance(self._data, list):
            return self._data, []
        with _as_data_error():
            raw_series, empty_names = read_series_or_errors(
                self._spec, self._data, self._database_queries, self._list_known_names
            )
        # Each outcome is a series, cleaned by the rules in [data.clean] and resampled, or the error that spoiled it.
        shared_inputs: ResampledInputs = {}
        outcomes = {
            name: clean_or_error(series, self._spec, shared_inputs)
            for name, series in self._weather.add_weather(raw_series).items()
        }
        readable = [outcome for outcome in outcomes.values() if isinstance(outcome, LoadSeries)]
        return readable, list_unread_series(outcomes, empty_names)

    def _cut_into_slices(self) -> list[Slice]:
        """Return the slices of the pandas object, if there is one, and of every source's files or query."""
        slices: list[Slice] = []
        if self._data is not None:
            load_source = list_table_sources(self._spec)[0]
            slices += slice_frame(self._data, load_source)
        for source, files in self._files_by_source:
            with name_input_in_errors(source):
                if source.is_database:
                    slices += slice_query(self._database_queries[source.inputs])
                else:
                    slices += slice_files(files, source, self._list_known_names)
        return slices

    def _log_notes_once(self, fleet: Fleet) -> None:
        """Warn of what had to be assumed while reading. A note that many series share is logged once."""
        if not self._should_log_notes:
            return
        self._should_log_notes = False

        names_by_note: dict[str, list[str]] = {}
        for metadata in fleet.metadata:
            for note in metadata.notes:
                names_by_note.setdefault(note, []).append(metadata.name)

        for note, names in list(names_by_note.items())[:_MAX_LOGGED_NOTES]:
            if len(names) == len(fleet.metadata):
                message = note
            elif len(names) == 1:
                message = f"{names[0]!r}: {note}"
            else:
                message = f"{names[0]!r} and {len(names) - 1:,} more series: {note}"
            log.warning("%s", make_printable(message))
        if len(names_by_note) > _MAX_LOGGED_NOTES:
            unlogged_count = len(names_by_note) - _MAX_LOGGED_NOTES
            log.warning("`rollcast inspect` shows %s.", format_count(unlogged_count, "more such note"))


def _require_readable_series(fleet: Fleet) -> None:
    """Raise an error if not a single series could be read. If the data has only one, the error is just its reason."""
    if fleet.metadata:
        return
    if fleet.size > 1:  # The size counts the unreadable series too.
        raise make_no_series_error(fleet.skipped)
    raise DataError(fleet.skipped[0].reason)


@contextmanager
def _as_data_error() -> Iterator[None]:
    """Raise an `InputError` again as a `DataError`, which tells a nightly run that the next delivery may fix it."""
    try:
        yield
    except InputError as error:
        raise DataError(str(error)) from None
