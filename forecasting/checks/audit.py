"""The look-ahead audit, which tests whether a study's forecasts use data that was not known when they were made.

An origin is the time at which a forecast starts. Its cutoff, the study's gap earlier, is where the data that it
may read ends (exclusive). The audit makes each forecast twice: once on the real data, and once on a copy in which
everything that is not known at the cutoff has other values. A forecast, bound or quantile that differs between the two
has looked ahead. `rollcast audit` calls this.

An input is a covariate such as temperature. Its availability is "past" (known only up to the cutoff), "ahead" (a
forecast) or "observed" (measurements that stand in for a forecast). Models may read the last two to the end of the
horizon. A vintage is one issued version of an input's value. `Vintages` holds their `values`, the `times` that they are
for, and when they were `issued`. Both times are in seconds since 1970.

An event is a row of the study's table of what is known, such as a shutdown. It counts from when it was issued.

A bound is one end of a prediction interval, or a quantile. The engine counts time in slots, the steps of the wall
clock, and `clock.instants` converts those to timestamps.
"""

import dataclasses
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from datetime import date, timedelta

import numpy as np
import pandas as pd

from forecasting.engine.finish import Collector
from forecasting.engine.pipeline import run_pipeline
from forecasting.engine.plan import SeriesPlan, plan_series
from forecasting.engine.prepare import prepare_series
from forecasting.engine.rolling_origins import RollingOrigins
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.evaluation.forecasts import ForecastLabel, ScoredForecasts
from forecasting.execution.executor import SerialExecutor
from forecasting.fleet.network import add_network
from forecasting.fleet.partitions import Fleet
from forecasting.fleet.shuffle import clean_or_error
from forecasting.network.files import NetworkTables
from forecasting.network.tree import Tree
from forecasting.reading.merging.clean import clean_and_resample
from forecasting.reading.merging.interpolation import MAX_SPAN_SECONDS
from forecasting.reading.read import read_series_or_errors
from forecasting.series.clock import Clock
from forecasting.series.events import Event
from forecasting.series.load_series import InputSeries, LoadSeries
from forecasting.series.vintages import Vintages
from forecasting.series.zones import HOUR_SECONDS, to_seconds
from forecasting.settings import parse_date
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import temporary_folder
from forecasting.study.schema import Study
from forecasting.weather.provider import WeatherProvider

_HOLE_STEPS = 3
"""The number of readings that are removed just before the cutoff, to test how missing readings are filled."""
_REVISED_HISTORY_SECONDS = 7 * 86400
"""How far before the cutoff an input's values get a revision that is issued too late to be used."""
_MAX_RELATIVES = 24
"""A series of a hierarchy is audited with at most this many others of the data, since each is forecast twice."""

log = logging.getLogger("rollcast")


def audit(
    study: Study,
    frame: pd.DataFrame | pd.Series | None = None,
    start: str | date | None = None,
    end: str | date | None = None,
    origins: int = 3,
) -> pd.DataFrame:
    """Read the study's data, or `frame` in its place, and audit it. See `audit_series` for the result.

    `origins` is how many origins to audit. Series that can't be read are left out, and if all are, the first one's
    error is raised.
    """
    # Each name gives its series, or the error that reading it raised. Weather is fetched only if the study asks for it.
    series_or_errors, empty_names = read_series_or_errors(
        study.data, frame, list_known_names=study.list_named_series
    )
    with_weather = list(WeatherProvider(study.data).add_weather(series_or_errors).values())
    raw_series = [series for series in with_weather if isinstance(series, LoadSeries)]
    if not raw_series:
        first_error = with_weather[0]
        raise InputError(str(first_error))
    return audit_series(
        study, raw_series, start, end, origins, unread_names=[*series_or_errors, *empty_names]
    )


def audit_series(
    study: Study,
    raw_series: Sequence[LoadSeries],
    start: str | date | None,
    end: str | date | None,
    origin_count: int,
    unread_names: Collection[str] = (),
) -> pd.DataFrame:
    """Audit `origin_count` origins, each of one series, and return a row for each origin and model.

    Audit k of n, counted from 0, takes the series at k/n of the list, and the origin at k/n of its test period, which
    `start` and `end` may override. So the first origin is always audited, and the end of the period is not. The series
    must not be cleaned yet, since cleaning could look ahead too. `unread_names` are the data's other series.

    A series of a hierarchy is audited together with its nearest relatives and their parents, since reconciling passes
    each one's forecast on to the others. All of them get rows. The columns are:

    - ``series``, ``origin`` and ``model``: what was audited.
    - ``lookahead``: whether the model is a twin, a variant that looks ahead on purpose. This is its label, not a
      finding.
    - ``forecasts``: the number of targets (time steps of the horizon) that have a forecast. With none, the audit has
      shown nothing.
    - ``moved``: the number of targets whose forecast or any bound differs, or is missing in only one of the two runs.
    - ``largest_change``: the largest absolute difference, among the values that both runs gave.
    - ``mape``: the mean absolute percentage error on the real data, where the load is positive. Beside a twin's, it
      shows what looking ahead is worth.
    """
    if origin_count < 1:
        raise InputError(f"--origins {origin_count} audits nothing. Give 1 or more.")
    # As in a backtest, a lone series is strict: too little history is an error, and does not just shorten the period.
    spec = RunSpec(study, parse_date(start, "--start"), parse_date(end, "--end"), strict=len(raw_series) == 1)
    network = study.read_network()
    network.check_names({*(series.name for series in raw_series), *unread_names})
    rows = []
    with temporary_folder() as folder:
        # Training and test data meet at the first origin, so a leak is most likely there.
        for number, fraction in enumerate(np.linspace(0, 1, origin_count, endpoint=False)):
            first_candidate = int(fraction * len(raw_series))
            # If no series from there on is usable, the search goes on from the start of the list.
            series, plan = _first_usable_series(spec, [*raw_series[first_candidate:], *raw_series])
            test_origins = plan.origins[plan.is_wanted]  # The plan's other origins only provide past errors.
            origin = int(test_origins[int(fraction * len(test_origins))])

            origin_label = plan.prepared.rolling_origins.clock.label(origin)
            log.info("Auditing origin %d of %d: %s", number + 1, origin_count, origin_label)
            # Every second audit lacks its last readings, so that both complete and filled data are tested. A lone audit
            # lacks them too.
            makes_hole = number % 2 == 1 or origin_count == 1
            real, perturbed = _forecast_twice(
                spec,
                [series, *_find_relatives(series.name, raw_series, network.tree)],
                network,
                plan.prepared.rolling_origins,
                origin,
                CacheFolder(folder),
                makes_hole=makes_hole,
            )
            for name, real_forecasts in real.items():
                rows += _compare(real_forecasts, perturbed.get(name), origin_label, spec.lineup.labels)
    return pd.DataFrame(rows)


def _find_relatives(name: str, raw_series: Sequence[LoadSeries], tree: Tree) -> list[LoadSeries]:
    """Return the series whose data can reach the forecast of `name` through the hierarchy, or the nearest of many.

    Its measured ancestors come first. Then come its descendants, its siblings with theirs, its cousins, and so on.
    """
    if name not in tree:
        return []
    ancestors = list(tree.iter_ancestors(name))
    distances = {ancestor: distance for distance, ancestor in enumerate([name, *ancestors], start=1)}
    for node in tree.depths:  # Each node comes after its parent.
        if node not in distances and tree.parents.get(node) in distances:
            distances[node] = distances[tree.parents[node]]
    distances |= dict.fromkeys(ancestors, 0)
    relatives = [series for series in raw_series if series.name in distances and series.name != name]
    return sorted(relatives, key=lambda series: distances[series.name])[:_MAX_RELATIVES]


def _forecast_twice(
    spec: RunSpec,
    raw_series: Sequence[LoadSeries],
    network: NetworkTables,
    rolling_origins: RollingOrigins,
    origin: int,
    cache_folder: CacheFolder,
    *,
    makes_hole: bool,
) -> tuple[dict[str, ScoredForecasts], dict[str, ScoredForecasts]]:
    """Return the forecasts from the slot `origin` on the real `raw_series`, and those on copies whose future differs.

    Both results are by the series' names, and include any parents. `rolling_origins` gives the gap and the horizon in
    slots. With `makes_hole`, the first series lacks the last readings before the cutoff in both runs.
    """
    cutoff = origin - rolling_origins.gap
    hole_start, cutoff_time, origin_time, horizon_end = rolling_origins.clock.instants(
        [cutoff - _HOLE_STEPS, cutoff, origin, origin + rolling_origins.horizon]
    )
    if makes_hole:
        raw_series = [_with_missing_readings(raw_series[0], hole_start, cutoff_time), *raw_series[1:]]

    origin_spec = dataclasses.replace(
        spec, origin=origin_time, strict=spec.strict and not network.tree.parents
    )
    real = _forecast(origin_spec, raw_series, network, cache_folder)
    # The perturbed run gets no cache. A stored forecast would hide a leak of data that its cache key does not cover.
    known_until = cutoff_time + pd.Timedelta(minutes=spec.study.nightly.lag.minutes)
    perturbed_series = [
        plant_late_corrections(perturb_future(series, cutoff_time, horizon_end), cutoff_time, known_until)
        for series in raw_series
    ]
    if spec.study.events:
        events = perturb_events(network.events, cutoff_time, rolling_origins.clock)
        network = dataclasses.replace(network, events=events)
    return real, _forecast(origin_spec, perturbed_series, network, cache_folder=None)


def _first_usable_series(spec: RunSpec, raw_series: Sequence[LoadSeries]) -> tuple[LoadSeries, SeriesPlan]:
    """Return the first series that a backtest would not leave out, with its plan, which lists its origins.

    If there is no such series, the `InputError` of the last one is raised.
    """

    def plan(series: LoadSeries) -> SeriesPlan:
        cleaned = clean_and_resample(series, spec.study.data)
        return plan_series(prepare_series(cleaned, spec), spec)

    for series in raw_series[:-1]:
        with suppress(InputError):
            return series, plan(series)
    return raw_series[-1], plan(raw_series[-1])


def perturb_future(series: LoadSeries, cutoff: pd.Timestamp, horizon_end: pd.Timestamp) -> LoadSeries:
    """Return a copy of `series` in which every value that a forecast from `cutoff` may not read is different.

    The load and the inputs that are only known for the past change from `cutoff` on. Inputs that are known ahead
    change from `horizon_end` on. Each value rises by a random two to six standard deviations of its series, so that
    level and shape both change by far more than rounding could hide. Missing values stay missing.
    """
    rng = np.random.default_rng(0)

    def perturb(values: pd.Series, since: pd.Timestamp) -> pd.Series:
        standard_deviation = values.std() or 1.0  # A constant series must change too.
        changes = standard_deviation * rng.uniform(2, 6, len(values))
        return values + np.where(values.index >= since, changes, 0.0)

    inputs = {}
    for name, input_series in series.inputs.items():
        availability = input_series.availability
        ahead_end = horizon_end
        if _is_coarse(
            input_series
        ):  # Its next value is known ahead too, and the last steps are interpolated to it.
            ahead_end += pd.Timedelta(seconds=MAX_SPAN_SECONDS)
        values = perturb(input_series.values, since=cutoff if availability == "past" else ahead_end)
        vintages = input_series.vintages
        if vintages:
            vintages = _perturb_vintages(vintages, availability, cutoff, ahead_end)
        inputs[name] = dataclasses.replace(input_series, values=values, vintages=vintages)
    return dataclasses.replace(series, values=perturb(series.values, since=cutoff), inputs=inputs)


def _is_coarse(input_series: InputSeries) -> bool:
    """Tell whether some values of an input lie a few hours apart."""
    rows = input_series.vintages
    distances = np.diff(
        rows.times[np.lexsort((rows.times, rows.issued))]
        if rows
        else to_seconds(input_series.values.dropna().index)
    )
    return bool(((distances > HOUR_SECONDS) & (distances <= MAX_SPAN_SECONDS)).any())


def plant_late_corrections(series: LoadSeries, cutoff: pd.Timestamp, known_until: pd.Timestamp) -> LoadSeries:
    """Correct each reading of the week before `cutoff` just after `known_until`, if the load has versions.

    The versions that were issued after that time anyway are changed too.
    """
    versions = series.versions
    if versions is None:
        return series
    change = 3 * (series.values.std() or 1.0)
    last_second = int(known_until.timestamp())
    times = to_seconds(series.values.index)
    is_recent = (times >= cutoff.timestamp() - _REVISED_HISTORY_SECONDS) & (times < cutoff.timestamp())
    is_corrected = is_recent & series.values.notna().to_numpy()
    values = series.values + change * is_corrected
    planted = Vintages(
        times=np.append(versions.times, times[is_corrected]),
        issued=np.append(versions.issued, np.full(is_corrected.sum(), last_second + 1)),
        values=np.append(versions.values + change * (versions.issued > last_second), values[is_corrected]),
    )
    return dataclasses.replace(series, values=values, versions=planted.sort_rows())


def perturb_events(events: Sequence[Event], cutoff: pd.Timestamp, clock: Clock) -> tuple[Event, ...]:
    """Return `events` with other rows in place of those that are not known at `cutoff`.

    So that there is always something to leak, the new rows are there even if no row was unknown. They are issued a
    second too late, and are for all series. One doubles the load from a week before the cutoff on, and the other
    ignores a day of it.
    """
    known_events = [event for event in events if event.place(clock).known_from <= clock.slot(cutoff)]
    wall_cutoff = cutoff.tz_localize(None).to_pydatetime()
    issued = wall_cutoff + timedelta(seconds=1)
    start = wall_cutoff - timedelta(seconds=_REVISED_HISTORY_SECONDS)
    return (
        *known_events,
        Event("", start, None, "scale", amount=2.0, issued=issued),
        Event("", start, start + timedelta(days=1), "ignore", issued=issued),
    )


def _perturb_vintages(
    vintages: Vintages, availability: str, cutoff: pd.Timestamp, horizon_end: pd.Timestamp
) -> Vintages:
    """Change those versions of an input's values that are not known at `cutoff`.

    Values without issue times, and "observed" ones, change by the time that they are for, as in `perturb_future`.

    Otherwise every value that is issued after the cutoff changes. The values from a week before the cutoff to the end
    of the horizon also get one more version, issued a second too late, so that there is always something to leak.

    A change is only one standard deviation. Anomaly detection would hide a larger one, and the leak with it.
    """
    cutoff_seconds = int(cutoff.timestamp())
    end_seconds = int(horizon_end.timestamp())
    change = vintages.values.std() or 1.0
    if not vintages.is_dated or availability == "observed":
        since = cutoff_seconds if availability == "past" else end_seconds
        changes = np.where(vintages.times >= since, change, 0.0)
        return dataclasses.replace(vintages, values=vintages.values + changes)

    is_near = (vintages.times >= cutoff_seconds - _REVISED_HISTORY_SECONDS) & (vintages.times < end_seconds)
    near_rows = np.flatnonzero(is_near)
    extended = vintages.take(np.concatenate([np.arange(len(vintages.times)), near_rows]))
    issue_times = np.concatenate([vintages.issued, np.full(len(near_rows), cutoff_seconds + 1)])
    changes = np.where(issue_times > cutoff_seconds, change, 0.0)
    return dataclasses.replace(extended, issued=issue_times, values=extended.values + changes).sort_rows()


def _with_missing_readings(series: LoadSeries, start: pd.Timestamp, stop: pd.Timestamp) -> LoadSeries:
    """Remove the readings from `start` up to, but not including, `stop`.

    Code that interpolated over a hole which ends at the cutoff would read the value after it, and so leak.
    """
    times = series.values.index
    versions = series.versions
    if versions:
        versions = versions.take((versions.times < start.timestamp()) | (versions.times >= stop.timestamp()))
    return dataclasses.replace(
        series, values=series.values.mask((times >= start) & (times < stop)), versions=versions
    )


def _forecast(
    spec: RunSpec, raw_series: Sequence[LoadSeries], network: NetworkTables, cache_folder: CacheFolder | None
) -> dict[str, ScoredForecasts]:
    """Run every stage on some raw series and their parents. Return the forecasts beside the actual load, by series."""
    cleaned = [clean_or_error(series, spec.study.data) for series in raw_series]
    fleet = Fleet.from_series([series for series in cleaned if isinstance(series, LoadSeries)])
    # The hierarchy's other series are left out on purpose, so their names are no fault.
    options = dataclasses.replace(spec.study.network_options, earlier_names=network.locations)
    fleet = add_network(fleet, network, options, SerialExecutor())
    # A fleet is the series of a run. `Collector` returns a list of forecasts for each group (partition) of them.
    outputs = run_pipeline(spec, fleet, cache_folder, SerialExecutor(), Collector).outputs
    return {forecasts.series: forecasts for partition_output in outputs for forecasts in partition_output}


def _compare(
    real: ScoredForecasts, perturbed: ScoredForecasts | None, origin: str, labels: Sequence[ForecastLabel]
) -> list[dict[str, object]]:
    """Compare the two runs at one origin, and return a row for each model with the columns of `audit_series`.

    `labels` gives each model's name, and whether it looks ahead on purpose. `perturbed` is None if that run left the
    series out, which counts as a change.
    """
    rows: list[dict[str, object]] = []
    positive_actual = pd.Series(real.rows.actual).where(real.rows.actual > 0)
    for label in labels:
        before = _forecast_and_bounds(real, label.name)
        after = _forecast_and_bounds(perturbed, label.name) if perturbed else np.full_like(before, np.nan)
        has_moved = (before != after) & ~(np.isnan(before) & np.isnan(after))
        point_forecast = real.forecasts[label.name]
        rows.append(
            {
                "series": real.series,
                "origin": origin,
                "model": label.name,
                "lookahead": label.is_lookahead,
                "forecasts": int((~np.isnan(point_forecast)).sum()),
                "moved": int(has_moved.any(axis=1).sum()),
                "largest_change": float(np.nan_to_num(np.abs(before - after)).max(initial=0)),
                "mape": 100 * (point_forecast / positive_actual - 1).abs().mean(),
            }
        )
    return rows


def _forecast_and_bounds(forecasts: ScoredForecasts, model: str) -> np.ndarray:
    """Return a model's point forecast beside its bounds, chances and the like, in the shape (targets, columns)."""
    return np.column_stack([forecasts.forecasts[model], *forecasts.columns_of(model).values()])
