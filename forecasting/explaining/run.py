"""Explaining a forecast from end to end: make it again, take it apart, and compare it with the one before.

The forecast is made as in a dry run of the *night*, the run that publishes. So it reuses the fits and the weather in
the nightly folder, if there are any, and changes nothing there. The *origin* is the start of the forecast.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.engine.finish import Collector
from forecasting.engine.pipeline import run_pipeline
from forecasting.errors import InputError, suggest_briefly
from forecasting.execution.executor import SerialExecutor
from forecasting.explaining.parts import PartFinder, SeriesParts
from forecasting.explaining.weather import find_true_weather, restore_inputs
from forecasting.fleet.partitions import Fleet
from forecasting.fleet.skipped import SkippedSeries
from forecasting.intervals.settings import Intervals
from forecasting.live.night import Night, open_night
from forecasting.live.request import request_night, to_live_study
from forecasting.live.schedule.origins import TimeLike, format_minute
from forecasting.reading.read import Frame
from forecasting.report.explanation import PART_PREFIX, REVISIONS_PART, Explanation
from forecasting.series.load_series import LoadSeries, values_at
from forecasting.series.weather_inputs import apply_weather_scenario
from forecasting.store.folder import Folder, temporary_folder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.study.lineup import Lineup
from forecasting.study.schema import Study

_MAX_PUBLISHED_DIFFERENCE = 1e-4
"""A forecast that is made again counts as the published one if they differ by at most this share of its size."""


def explain_forecasts(
    study: Study,
    nightly_folder: Folder,
    origin: TimeLike | None,
    series: Sequence[str],
    *,
    model: str | None = None,
    frame: Frame | None = None,
    needs_one_series: bool = False,
) -> list[Explanation]:
    """Explain the forecast of `model` from `origin`, for each of `series`, or without any for all.

    By default the model is the study's first. The origin is the latest that `nightly_folder` has published, or else
    the first after the data. If the caller `needs_one_series`, the default is the only one, or the top of a hierarchy.
    """
    model = Lineup.from_study(to_live_study(study, model)).shown[0]
    # Point forecasts are the same without intervals, and need far fewer earlier ones.
    study = study.replace(models=(model,), intervals=Intervals(levels=()), ratings=None, tables={})
    latest = ForecastArchive(nightly_folder).latest()
    if origin is None and latest:
        origin = latest.wall_origin
    with temporary_folder() as scratch_folder:
        request = request_night(study, nightly_folder, origin, frame=frame, scratch_folder=scratch_folder)
        with open_night(request, SerialExecutor()) as night:
            names = _choose_series(night.fleet, series, needs_one_series)
            return _explain(night, model, names, needs_all=bool(series))


def _explain(night: Night, model: str, names: list[str], needs_all: bool) -> list[Explanation]:
    """Explain the night's forecast. A series without one is left out, unless the caller `needs_all` or none is left."""
    origin = night.origins[-1]
    parts, skipped = _take_apart(night, origin, model, names)
    for name in names:
        if name not in parts and (needs_all or not parts):
            reason = next((skip.reason for skip in skipped if skip.series == name), "Its fit failed.")
            raise InputError(f"{model} has no forecast of {name!r} from {format_minute(origin)}. {reason}")
    try:
        earlier_parts, _ = _take_apart(night, _find_origin_before(night, origin), model, names)
    except InputError:  # The series was too new then.
        earlier_parts = {}
    parts = _add_errors(night, origin, model, parts)
    return [
        Explanation(
            study=night.study.name,
            rows=_add_changes(parts[name].rows, earlier_parts.get(name)),
            inputs=parts[name].inputs,
            unit=night.fleet.find_unit(name).name,
            has_fetched_weather=night.study.data.weather is not None,
        )
        for name in names
        if name in parts
    ]


def _choose_series(fleet: Fleet, requested: Sequence[str], needs_one_series: bool) -> list[str]:
    for name in requested:
        if name not in fleet.names:
            raise InputError(f"the data has no series {name!r}. {suggest_briefly(name, fleet.names)}")
    if requested:
        return list(dict.fromkeys(requested))
    names = list(fleet.positions)
    if needs_one_series and len(names) > 1:
        tops = fleet.hierarchy.tree.tops if fleet.hierarchy else []
        if len(tops) != 1:
            raise InputError(
                f"the data has {len(names):,} series. Choose one with --series, such as {names[0]!r}."
            )
        return tops
    return names


def _take_apart(
    night: Night, origin: pd.Timestamp, model: str, names: Collection[str]
) -> tuple[dict[str, SeriesParts], list[SkippedSeries]]:
    """Return the parts of each of the series `names` that has a forecast from `origin`, and the skipped series.

    If the forecast was published, it is made again from the weather that it had, and the parts add up to its values.
    """
    manifest = night.archive.find(origin)
    stored_inputs = night.archive.inputs(manifest, night.fleet.names) if manifest else None
    fleet = _vary_fleet(night.fleet, names, partial(restore_inputs, stored_inputs=stored_inputs))
    if not fleet.partitions:
        return {}, list(fleet.skipped)
    store = night.open_cache(origin)
    open_finder = partial(PartFinder, model, set(names), store)
    result = run_pipeline(night.make_spec(origin), fleet, store, SerialExecutor(), open_finder)
    published = night.archive.forecast(manifest, names) if manifest else None
    parts_by_series = {
        parts.rows.series[0]: replace(parts, rows=_match_published(parts.rows, published))
        for output in result.outputs
        for parts in output
    }
    return parts_by_series, result.skipped


def _vary_fleet(fleet: Fleet, names: Collection[str], change: Callable[[LoadSeries], LoadSeries]) -> Fleet:
    """Return the series `names` after `change`. In a hierarchy all are kept, since each takes part in reconciling."""
    partitions = (
        fleet.partitions if fleet.hierarchy else [partition.select(names) for partition in fleet.partitions]
    )
    changed = [
        replace(
            partition, members={series.name: change(series) for series in partition.load()}, spill_folder=None
        )
        for partition in partitions
        if partition.members
    ]
    return replace(fleet, partitions=changed)


def _match_published(rows: pd.DataFrame, published: pd.DataFrame | None) -> pd.DataFrame:
    """Return `rows` with the values that were published for them, and any difference as one more part."""
    if published is None:
        return rows
    published = published[(published.series == rows.series[0]) & (published.model == rows.model[0])]
    values = published.forecast.set_axis(published.time.dt.tz_convert(rows.time.dt.tz)).reindex(rows.time)
    differences = np.nan_to_num(values.to_numpy() - rows.forecast.to_numpy())
    if not (np.abs(differences) > _MAX_PUBLISHED_DIFFERENCE * rows.forecast.abs().mean()).any():
        return rows
    rows = rows.assign(forecast=rows.forecast + differences)
    rows.insert(rows.columns.get_loc("actual"), REVISIONS_PART, differences)
    return rows


def _add_errors(
    night: Night, origin: pd.Timestamp, model: str, parts: dict[str, SeriesParts]
) -> dict[str, SeriesParts]:
    """Add the ``error``, and the ``weather_error``, from a second forecast with the true weather."""
    manifest = night.archive.find(origin)
    stored_inputs = night.archive.inputs(manifest, parts) if manifest else None
    true_inputs: dict[str, dict[str, np.ndarray]] = {}

    def use_true_weather(series: LoadSeries) -> LoadSeries:
        if series.name in parts:
            times = pd.DatetimeIndex(parts[series.name].rows.time) - pd.Timedelta(
                minutes=series.real_offset_minutes
            )
            at_times = {
                name: values_at(values, times)
                for name, values in find_true_weather(series, stored_inputs).items()
            }
            true_inputs[series.name] = {
                name: values
                for name, values in at_times.items()
                if name in parts[series.name].inputs and not np.isnan(values).all()
            }
        return apply_weather_scenario(series, "as observed")

    fleet = _vary_fleet(night.fleet, parts, use_true_weather)
    true_forecasts = {}
    if any(true_inputs.values()):
        result = run_pipeline(
            night.make_spec(origin), fleet, night.open_cache(origin), SerialExecutor(), Collector
        )
        true_forecasts = {
            scored.series: scored.forecasts[model] for output in result.outputs for scored in output
        }

    with_errors = {}
    for name, series_parts in parts.items():
        rows = series_parts.rows
        observed = true_inputs[name]
        weather_error = np.full(len(rows), np.nan)
        if observed and name in true_forecasts:
            is_observed = ~np.isnan(list(observed.values())).all(0)
            weather_error[is_observed] = (true_forecasts[name] - rows.forecast + rows.get(REVISIONS_PART, 0))[
                is_observed
            ]
        with_errors[name] = SeriesParts(
            rows.assign(error=rows.actual - rows.forecast, weather_error=weather_error),
            {key: values._replace(observed=observed.get(key)) for key, values in series_parts.inputs.items()},
        )
    return with_errors


def _find_origin_before(night: Night, origin: pd.Timestamp) -> pd.Timestamp:
    rolling_origins = night.calendar.rolling_origins
    clock = rolling_origins.clock
    slot = rolling_origins.floor(clock.slot(origin) - 1)
    while not clock.exists(np.array([slot]))[0]:  # The clocks skip it.
        slot = rolling_origins.floor(slot - 1)
    return pd.Timestamp(clock.wall(slot).item())


def _add_changes(rows: pd.DataFrame, earlier: SeriesParts | None) -> pd.DataFrame:
    """Add to `rows` the time and the value of the `earlier` forecast that each is compared with, and the changes since.

    If the two forecasts share any time, the same times are compared. Otherwise each time is compared with the one that
    lies as far after the earlier origin, such as the same hour of the day before.
    """
    if earlier is None:
        return rows
    before = earlier.rows.set_index(earlier.rows.time)
    keys = rows.time
    if not rows.time.isin(before.index).any():
        keys = rows.time.dt.tz_localize(None) - rows.origin.dt.tz_localize(None)
        before.index = before.time.dt.tz_localize(None) - before.origin.dt.tz_localize(None)
    before = before[~before.index.duplicated()].reindex(keys).reset_index(drop=True)

    changes = {
        "previous_origin": earlier.rows.origin[0],
        "previous_time": before.time,
        "previous_forecast": before.forecast,
        "change": rows.forecast - before.forecast,
    }
    for name in dict.fromkeys([*rows, *before]):
        if name.startswith(PART_PREFIX):
            change = rows.get(name, 0) - before.get(name, 0 * before.forecast)
            changes[f"change_{name.removeprefix(PART_PREFIX)}"] = change
    return rows.assign(**changes)
