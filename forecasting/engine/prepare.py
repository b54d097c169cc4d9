"""The prepare stage: turn a series as it was read into the data that models may see.

The effects of the user's events, such as a shutdown, are taken out of the load first.
The screen, an anomaly detector, then hides suspect readings and finds level shifts: lasting changes of the load, such
as a switched feeder. Last, the series goes onto a grid of slots, the steps of the wall clock, with its gaps filled.

An origin is the start of a forecast's first interval. Its cutoff, the study's `gap` earlier, is where the data that it
may read ends. An input is a covariate such as temperature, and its vintages are the versions that were issued.
"""

from dataclasses import dataclass, replace

import numpy as np

from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.fleet.skipped import NothingToForecastError
from forecasting.series.clock import Clock
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.series.zones import to_index, to_seconds
from forecasting.settings import Duration


@dataclass(frozen=True)
class PreparedSeries:
    """A series with its suspect readings hidden and its missing values filled.

    Attributes
    ----------
    readings : LoadSeries
        The series as it was read.
    screened : ScreenedSeries
        The findings of the screen. Its `series` lacks the suspect readings, and `level_adjusted` the level shifts too.
    grid : Grid
        The screened series on the wall clock. It runs on past the data, to the end of the last horizon.
    adjusted_grid : Grid
        The same series with its level shifts removed. It is `grid` itself if there are none.
    rolling_origins : RollingOrigins
        The study's origins, gap and horizon on this series' clock.
    data_stop : int
        The slot after the last reading. In a hierarchy that is the last reading of any series, since a series that
        ends early is forecast for as long as its parent counts on it.
    """

    readings: LoadSeries
    screened: ScreenedSeries
    grid: Grid
    adjusted_grid: Grid
    rolling_origins: RollingOrigins
    data_stop: int


def prepare_series(series: LoadSeries, spec: RunSpec) -> PreparedSeries:
    """Screen `series` for suspect readings and level shifts, and put it on the wall-clock grid."""
    study = spec.study
    rolling_origins = RollingOrigins.from_study(study, Clock(series.step_minutes, series.timezone))
    data_stop = rolling_origins.clock.slot(series.values.index[-1]) + 1
    data_stop = max(data_stop, series.role.hierarchy_stop or data_stop)
    last_origin = data_stop
    if spec.origin is not None:  # The run is for this one origin, which may lie past the data.
        last_origin = max(data_stop, rolling_origins.origin_at(spec.origin))
        cutoff = rolling_origins.origin_at(spec.origin) - rolling_origins.gap
        series = keep_known_readings(_drop_missed_events(series, cutoff), cutoff, study.nightly.lag)
    # The grid must hold the inputs that are known ahead for the last horizon. It has one spacing of origins (`every`)
    # to spare.
    grid_stop = last_origin + rolling_origins.horizon + rolling_origins.every

    visible_series = series
    if spec.is_live:
        visible_series = _backdate_fetched_weather(series, rolling_origins, study.nightly.lag)
    screened = ScreenedSeries.from_series(visible_series, study.data.clean.screen)
    if screened.level_adjusted.values.isna().all():
        reason = f"series {series.name!r} has no reading to learn from, since its events hide them all."
        raise NothingToForecastError(
            f"{reason} Give the rows with the effects ignore, set and learn a later start or an end.", reason
        )

    grid = Grid.from_series(screened.series, grid_stop, study.fill)
    adjusted_grid = grid
    # Without level shifts, both are the very same object. Later stages rely on that to share their work.
    if screened.level_adjusted is not screened.series:
        adjusted_grid = Grid.from_series(screened.level_adjusted, grid_stop, study.fill)
    return PreparedSeries(
        readings=series,
        screened=screened,
        grid=grid,
        adjusted_grid=adjusted_grid,
        rolling_origins=rolling_origins,
        data_stop=data_stop,
    )


def find_known_times(series: LoadSeries, cutoffs: np.ndarray, lag: Duration) -> tuple[np.ndarray, np.ndarray]:
    """Return each of the slots `cutoffs` in seconds since 1970, and the time up to which its run knows the readings.

    A run waits for its data for `lag` after its cutoff.
    """
    cutoff_times = to_seconds(Clock(series.step_minutes, series.timezone).instants(cutoffs))
    return cutoff_times, cutoff_times + 60 * (lag.minutes + series.offset_minutes)


def keep_known_readings(series: LoadSeries, cutoff: int, lag: Duration) -> LoadSeries:
    """Return `series` as the run with this `cutoff` knows it. Raise `NothingToForecastError` if it knows no reading."""
    if series.versions is None:
        return series
    (cutoff_time,), (known_until,) = find_known_times(series, np.array([cutoff]), lag)
    first_issued = series.versions.issued.min()
    if series.versions.times[0] < cutoff_time and known_until < first_issued:
        first_time = to_index(np.array([first_issued]), series.timezone)[0]
        reason = (
            f"by data.issued, no reading of {series.name!r} was known before {first_time:%Y-%m-%d %H:%M}."
        )
        raise NothingToForecastError(f"{reason} Start the forecasts later, or take that key out.", reason)
    return series.as_known(cutoff_time, known_until)


def _drop_missed_events(series: LoadSeries, cutoff: int) -> LoadSeries:
    """Return `series` without the events that had begun by `cutoff`, but were issued only after it."""
    clock = Clock(series.step_minutes, series.timezone)
    events = tuple(
        event for event in series.role.events if not event.place(clock).is_missed_at(np.array(cutoff))
    )
    return replace(series, role=replace(series.role, events=events)) if series.role.events else series


def _backdate_fetched_weather(
    series: LoadSeries, rolling_origins: RollingOrigins, lag: Duration
) -> LoadSeries:
    """Move the time of issue of the weather that each nightly run fetched back to that run's cutoff.

    A model sees only what was issued by its cutoff. A nightly (live) run waits for the readings, which take `lag` to
    arrive, so it fetches its weather after its cutoff. Without this it could never use what it has just fetched.

    For example, with a cutoff at midnight and a lag of 2 hours, weather that was fetched at 02:30 counts as issued at
    midnight. An input's `fetch_times` are the sorted times at which nightly runs fetched it, and only the vintages that
    were issued at one of those move.
    """
    clock = rolling_origins.clock
    gap = rolling_origins.gap
    lag_seconds = 60 * lag.minutes
    backdated_inputs = {}
    for name, input_series in series.inputs.items():
        vintages = input_series.vintages
        if not (vintages and input_series.fetch_times):
            continue

        # Times of issue, of fetches and of cutoffs are in seconds since 1970 here.
        fetch_times = np.array(input_series.fetch_times)
        # At a fetch, readings had arrived up to `lag` earlier. The run's cutoff is the last one by that time.
        latest_data_slots = clock.slots(to_index(fetch_times - lag_seconds, series.timezone))
        # `floor` gives the last origin at or before a slot, so the gap is added first and taken off again.
        cutoff_slots = [rolling_origins.floor(slot + gap) - gap for slot in latest_data_slots]
        cutoff_times = to_seconds(clock.instants(cutoff_slots))

        issued = vintages.issued.copy()
        is_fetched = np.isin(issued, fetch_times)
        issued[is_fetched] = cutoff_times[fetch_times.searchsorted(issued[is_fetched])]
        backdated_inputs[name] = replace(input_series, vintages=replace(vintages, issued=issued).sort_rows())
    if not backdated_inputs:
        return series
    return replace(series, inputs=series.inputs | backdated_inputs)
