"""The plan stage: find a series' origins, and the chunks that each model must compute for them.

Times are counted in slots, the steps of the market's wall clock since 1970. An origin is the time at which a forecast
starts. Its cutoff, the study's gap earlier, is where the data that it may read ends (exclusive). A target is one slot
that is forecast. A chunk is one model's stored forecasts for one series over a span of origins.

The wanted origins are those that a run was asked for. Warm-up origins come before them, and are forecast only to
provide the past errors that combinations' weights and prediction intervals learn from. Past errors are learned from in
rows (see `ResidualLayout`). A row holds the origins of one day, or a single origin if origins are more than a day
apart.

`spec.lineup` lists the run's models by name. `rolling_origins` is the study's sequence of origins, which are `every`
slots apart, and a row is `row_slots` long. A grid holds the load and the inputs (covariates such as temperature), slot
by slot. A live or nightly run makes one forecast for real use.

An event is a row of the study's table of what is known, and changes the history that models see. One that was issued
after it had begun must not do so for the origins in between. Those origins get an *unaware* plan, made without it. So
do the origins before a reading, or its correction, became known.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from forecasting.engine.chunks import Chunk, Job
from forecasting.engine.lookback import count_warmup_rows
from forecasting.engine.origins import (
    Readiness,
    choose_backtest_origins,
    choose_single_origin,
    drop_retired_origins,
    find_first_test_origin,
)
from forecasting.engine.prepare import PreparedSeries, find_known_times, keep_known_readings, prepare_series
from forecasting.engine.refit_schedule import RefitSchedule
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.models.contract import Model
from forecasting.models.traits import traits_of
from forecasting.series.grid import Grid
from forecasting.series.network_role import NetworkRole
from forecasting.settings import Duration

_MONTH = Duration("1mo")


@dataclass(frozen=True)
class SeriesPlan:
    """The work for one series. All times are slots.

    Attributes
    ----------
    prepared : PreparedSeries
        The series' data, with faulty readings hidden and gaps filled.
    spec : RunSpec
        The study and the origins that the run was asked for.
    origins : numpy.ndarray of shape (origins,)
        Evenly spaced origins. They hold those that were asked for, and before them the warm-up origins, whose errors
        learned weights and intervals need. They are the first axis of the later stages' matrices.
    is_wanted : numpy.ndarray of shape (origins,)
        True for each of the `origins` that was asked for.
    target_range : tuple of int
        The first target to keep, and the slot after the last.
    first_origins : dict of str to int
        For the name of each model and combination, the first origin that the series has enough history for.
    schedules : dict of Model to RefitSchedule
        The times at which each model is fitted.
    unaware_plans : tuple of SeriesPlan
        A plan for each group of wanted origins that did not know the same things yet. Their results replace this one's.
    is_unaware : bool
        Whether this is such a plan.
    """

    prepared: PreparedSeries
    spec: RunSpec
    origins: np.ndarray
    is_wanted: np.ndarray
    target_range: tuple[int, int]
    first_origins: dict[str, int]
    schedules: dict[Model, RefitSchedule]
    unaware_plans: tuple["SeriesPlan", ...] = ()
    is_unaware: bool = False

    @cached_property
    def chunks(self) -> dict[Model, list[Chunk]]:
        """Each model's chunks, in the order of time. The stages after combine don't need them."""
        return _split_into_chunks(self)

    @property
    def all_chunks(self) -> list[list[Chunk]]:
        """The chunks of each model of this plan, and then of each of its `unaware_plans`."""
        return [chunks for plan in (self, *self.unaware_plans) for chunks in plan.chunks.values()]

    @property
    def name(self) -> str:
        """The name of the series."""
        return self.prepared.readings.name

    @property
    def role(self) -> NetworkRole:
        """The series' ratings, and its place in a hierarchy."""
        return self.prepared.readings.role

    @property
    def first_wanted_row(self) -> int:
        """The row of the first origin that was asked for. The rows before it only provide past errors."""
        return int(self.is_wanted.argmax()) // self.prepared.rolling_origins.origins_per_row

    @property
    def wanted_rows(self) -> slice:
        """The positions in `origins` from the start of `first_wanted_row` on. These origins get quantiles."""
        return slice(self.first_wanted_row * self.prepared.rolling_origins.origins_per_row, None)

    def pad_wanted_rows(self, matrix: np.ndarray) -> np.ndarray:
        """Extend a matrix with a line for each origin of `wanted_rows` to all `origins`, with NaN."""
        padded = np.full((len(self.origins), matrix.shape[1]), np.nan)
        padded[len(padded) - len(matrix) :] = matrix
        return padded

    @property
    def cutoffs(self) -> np.ndarray:
        """The slot at which the data ends, for each of the `origins`."""
        return self.origins - self.prepared.rolling_origins.gap

    @property
    def targets(self) -> np.ndarray:
        """The slot of each step of each of the `origins`, in the shape (origins, steps)."""
        return self.origins[:, None] + np.arange(self.prepared.rolling_origins.horizon)


def plan_series(prepared: PreparedSeries, spec: RunSpec) -> SeriesPlan:
    """Find the origins of a series, and the times at which each model is fitted.

    Raise `InputError` if a model can't serve the series, or if its history allows none of the origins.

    A backtest wants the origins of its test period, and a run with `spec.origin` only that one.
    """
    rolling_origins = prepared.rolling_origins
    schedules = _make_refit_schedules(prepared, spec)
    readiness = Readiness.from_schedules(prepared, spec, schedules)  # The first origins with enough history.
    if spec.origin is None:
        wanted, target_range = choose_backtest_origins(spec, readiness)
    else:
        wanted, target_range = choose_single_origin(rolling_origins.origin_at(spec.origin), readiness)
    wanted = drop_retired_origins(wanted, prepared)

    plan = SeriesPlan(
        prepared,
        spec,
        *_add_warmup_origins(wanted, spec, prepared),
        target_range=target_range,
        first_origins=readiness.first_origins,
        schedules=schedules,
    )
    return replace(plan, unaware_plans=tuple(_plan_unaware_origins(plan)))


def _add_warmup_origins(
    wanted: np.ndarray, spec: RunSpec, prepared: PreparedSeries
) -> tuple[np.ndarray, np.ndarray]:
    """Return a plan's `origins` and `is_wanted`, given the `wanted` origins. None lies long before the data."""
    rolling_origins = prepared.rolling_origins
    warmup_rows = max(count_warmup_rows(spec, rolling_origins).values())
    # An origin whose whole horizon lies before the data has neither a forecast nor an actual value.
    first_useful_origin = prepared.grid.start - rolling_origins.horizon - rolling_origins.row_slots
    rows_with_data = max(0, (wanted[0] - first_useful_origin) // rolling_origins.row_slots)
    first_warmup_origin = wanted[0] - min(warmup_rows, rows_with_data) * rolling_origins.row_slots
    origins = rolling_origins.origins_of_whole_rows(first_warmup_origin, wanted[-1])
    is_wanted = np.zeros(len(origins), bool)
    is_wanted[(wanted - origins[0]) // rolling_origins.every] = True
    return origins, is_wanted


def _plan_unaware_origins(plan: SeriesPlan) -> Iterator[SeriesPlan]:
    """Yield a plan for each group of the wanted origins that don't know the same events and versions of readings."""
    readings = plan.prepared.readings
    events = plan.role.events
    versions = readings.versions
    if not events and versions is None:
        return
    spec = plan.spec
    lag = spec.study.nightly.lag
    rolling_origins = plan.prepared.rolling_origins
    wanted = plan.origins[plan.is_wanted]
    cutoffs = wanted - rolling_origins.gap
    # This has a row for each event, and a column for each wanted origin.
    is_missed = np.array(
        [event.place(rolling_origins.clock).is_missed_at(cutoffs) for event in events], bool
    ).reshape(len(events), len(wanted))
    cutoff_times, known_times = find_known_times(readings, cutoffs, lag)

    positions_by_unknown: dict[tuple[bytes, bytes], list[int]] = {}
    for position, missed in enumerate(is_missed.T):
        late_rows = np.zeros(0, int)
        if versions:
            late_rows = np.flatnonzero(
                (versions.times < cutoff_times[position]) & (versions.issued > known_times[position])
            )
        if missed.any() or len(late_rows):
            positions_by_unknown.setdefault((missed.tobytes(), late_rows.tobytes()), []).append(position)

    for positions in positions_by_unknown.values():
        role = replace(plan.role, events=tuple(compress(events, ~is_missed[:, positions[0]])))
        prepared = prepare_series(
            keep_known_readings(replace(readings, role=role), cutoffs[positions[-1]], lag), spec
        )
        schedules = _make_refit_schedules(prepared, spec)
        yield SeriesPlan(
            prepared,
            spec,
            *_add_warmup_origins(wanted[positions], spec, prepared),
            target_range=plan.target_range,
            first_origins=Readiness.from_schedules(prepared, spec, schedules).first_origins,
            schedules=schedules,
            is_unaware=True,
        )


def _split_into_chunks(plan: SeriesPlan) -> dict[Model, list[Chunk]]:
    """Cut each model's work into chunks."""
    spec = plan.spec
    origins = plan.origins
    rolling_origins = plan.prepared.rolling_origins
    # One fit can give several named forecasts, such as `ss-min` and `ss-ave`. Its model needs their longest warm-up.
    warmup_rows = dict.fromkeys(plan.schedules, 0)
    warmup_rows_by_name = count_warmup_rows(spec, rolling_origins)
    for name, model in spec.lineup.models.items():
        warmup_rows[model] = max(warmup_rows[model], warmup_rows_by_name[name])

    chunks = {}
    last_wanted = origins[plan.is_wanted][-1]
    for model, schedule in plan.schedules.items():
        is_needed = _mark_warmup_origins(plan.is_wanted, warmup_rows[model], rolling_origins)
        # The last row may go on past the last wanted origin, and nothing needs those later origins.
        needed = origins[is_needed & (origins >= schedule.first_origin) & (origins <= last_wanted)]
        # A live run's warm-up moves forward each night. Chunks that began with it would never be found again.
        # Unaware plans can likewise share their chunks only if those begin with a month.
        if (spec.is_live or plan.is_unaware) and warmup_rows[model] and len(needed):
            chunks[model] = _split_from_month_start(schedule, needed, spec)
        else:
            # A run for a single origin stores its fits, and continues the chunks of the run before it.
            chunks[model] = schedule.split_into_chunks(
                needed, spec.chunk_span, is_incremental=spec.origin is not None
            )
    return chunks


def _make_refit_schedules(prepared: PreparedSeries, spec: RunSpec) -> dict[Model, RefitSchedule]:
    """Return the refit schedule of each distinct model. Raise `InputError` for one that can't serve the series."""
    rolling_origins = prepared.rolling_origins
    # The setup tells a model the clock, the gap, the horizon, and which inputs are known ahead.
    setup = rolling_origins.make_setup(prepared.grid.availability)
    first_test_origin = find_first_test_origin(
        spec.study.test, rolling_origins, prepared.grid.start, prepared.data_stop
    )
    schedules = {}
    for name, model in spec.lineup.models.items():
        if model in schedules:  # Names with equal settings share their fits.
            continue
        try:
            needs = model.needs(setup)
            setup.require(*needs.inputs)  # This raises if the data lacks an input that the model reads.
            job = Job(
                name=spec.lineup.entries[name].job_name,
                model=model,
                setup=setup,
                needs=needs,
                grid=_cut_visible_grid(prepared, model, needs.inputs),
                identity=spec.identities[name],  # The model's code and settings, for cache keys.
            )
            schedules[model] = RefitSchedule(job, rolling_origins, first_test_origin)
        except InputError as error:
            raise InputError(f"series {prepared.readings.name!r}, model {name!r}: {error}") from None
    return schedules


def _cut_visible_grid(prepared: PreparedSeries, model: Model, inputs: tuple[str, ...]) -> Grid:
    """Return all of the series that `model` may read at any origin, with only the `inputs` that it names.

    A model with the trait `level_adjusted` gets the load without its lasting changes of level. The data starts only
    where all of the inputs have begun, unless the model `allows_late_inputs`.
    """
    traits = traits_of(model)
    input_starts = [_find_input_start(prepared.grid, name) for name in inputs]
    grid = prepared.adjusted_grid if traits.level_adjusted else prepared.grid
    start = prepared.grid.start
    if not traits.allows_late_inputs:
        start = max([start, *input_starts])
    return grid.slice(start, prepared.grid.stop, steps_ahead=0, input_names=inputs)


def _find_input_start(grid: Grid, name: str) -> int:
    """Return the first slot at which the input `name` is not just filled in. Raise `InputError` if there is none."""
    if not grid.supplied[name].any():
        raise InputError(
            f"the input {name!r} has no value while there is load. Check its file and its time zone."
        )
    return grid.start + int(grid.supplied[name].argmax())


def _mark_warmup_origins(
    is_wanted: np.ndarray, warmup_rows: int, rolling_origins: RollingOrigins
) -> np.ndarray:
    """Return `is_wanted`, with True also for all origins of a wanted row and of the `warmup_rows` rows before it."""
    if not warmup_rows:
        return is_wanted
    origins_per_row = rolling_origins.origins_per_row
    is_wanted_row = is_wanted.reshape(-1, origins_per_row).any(1)
    # For each row, count the wanted rows among itself and the `warmup_rows` rows after it.
    # With 2 warm-up rows, [0, 0, 0, 1, 0] gives [0, 1, 1, 1, 0].
    wanted_rows_ahead = np.convolve(is_wanted_row, np.ones(warmup_rows + 1))[warmup_rows:]
    return np.repeat(wanted_rows_ahead > 0, origins_per_row)


def _split_from_month_start(schedule: RefitSchedule, needed: np.ndarray, spec: RunSpec) -> list[Chunk]:
    """Cut a nightly run's chunks so that they begin with a month, and so keep their keys from night to night.

    `needed` holds the origins that the model must forecast. The chunks cover all origins from the start of the first
    one's month to the last one.

    A chunk is stored under a key, a hash of its origins and its data. When the warm-up moves into the next month, the
    oldest chunk may lose its first origins, and so get a new key: a week's chunk from 29 January to 4 February then
    starts on 1 February. Its attribute `longer` is then the chunk as it was with last month's start, whose stored
    forecasts can be copied.
    """
    rolling_origins = schedule.rolling_origins

    def split(month_start: int, last_origin: int) -> list[Chunk]:
        """Return the chunks from `month_start`, or from the model's first origin, to `last_origin` inclusive."""
        # The warm-up has origins on all days, even if the study wants only some weekdays.
        first_origin = max(rolling_origins.on_all_days.ceil(month_start), schedule.first_origin)
        origins = np.arange(first_origin, last_origin + 1, rolling_origins.every)
        return schedule.split_into_chunks(origins, spec.chunk_span, is_incremental=True)

    first_month = int(rolling_origins.clock.floor(needed[0], _MONTH))
    month_before = int(rolling_origins.clock.floor(first_month - 1, _MONTH))
    oldest, *newer = split(first_month, int(needed[-1]))
    # Split as last month's runs did, up to the oldest chunk's last origin. The last of those chunks holds its origins.
    longer = split(month_before, int(oldest.cutoffs[-1]) + rolling_origins.gap)[-1]
    if len(longer.cutoffs) > len(oldest.cutoffs):
        oldest = replace(oldest, longer=longer)
    return [oldest, *newer]
