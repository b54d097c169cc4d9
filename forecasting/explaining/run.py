"""Explaining a forecast from end to end: make it again, take it apart, and compare it with the one before.

The forecast is made as in a dry run of the *night*, the run that publishes. So it reuses the fits and the weather in
the nightly folder, if there are any, and changes nothing there. The *origin* is the start of the forecast.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from forecasting.engine.pipeline import run_pipeline
from forecasting.errors import InputError, suggest_briefly
from forecasting.execution.executor import SerialExecutor
from forecasting.explaining.parts import PartFinder, SeriesParts
from forecasting.fleet.partitions import Fleet
from forecasting.fleet.skipped import SkippedSeries
from forecasting.intervals.settings import Intervals
from forecasting.live.night import Night, open_night
from forecasting.live.request import request_night, to_live_study
from forecasting.live.schedule.origins import TimeLike, format_minute
from forecasting.reading.read import Frame
from forecasting.report.explanation import PART_PREFIX, Explanation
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
            wall_origin = night.origins[-1]
            parts, skipped = _take_apart(night, wall_origin, model, names)
            for name in names:
                if name not in parts and (series or not parts):
                    reason = next((skip.reason for skip in skipped if skip.series == name), "Its fit failed.")
                    raise InputError(
                        f"{model} has no forecast of {name!r} from {format_minute(wall_origin)}. {reason}"
                    )
            try:
                earlier_parts, _ = _take_apart(night, _find_origin_before(night, wall_origin), model, names)
            except InputError:  # The series was too new then.
                earlier_parts = {}
            published = _read_published(night, wall_origin, model, names)
            return [
                Explanation(
                    study=study.name,
                    rows=_add_changes(parts[name].rows, earlier_parts.get(name)),
                    inputs=parts[name].inputs,
                    unit=night.fleet.find_unit(name).name,
                    differs_from_published=_differs(parts[name].rows, published),
                    has_fetched_weather=study.data.weather is not None,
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
    """Return the parts of each of the series `names` that has a forecast from `origin`, and the skipped series."""
    fleet = night.fleet
    if not fleet.hierarchy:  # Otherwise every series takes part in reconciling.
        partitions = [partition.select(names) for partition in fleet.partitions]
        fleet = replace(fleet, partitions=[partition for partition in partitions if partition.members])
        if not fleet.partitions:
            return {}, list(fleet.skipped)
    store = night.open_cache(origin)
    open_finder = partial(PartFinder, model, set(names), store)
    result = run_pipeline(night.make_spec(origin), fleet, store, SerialExecutor(), open_finder)
    return {parts.rows.series[0]: parts for output in result.outputs for parts in output}, result.skipped


def _find_origin_before(night: Night, origin: pd.Timestamp) -> pd.Timestamp:
    rolling_origins = night.calendar.rolling_origins
    clock = rolling_origins.clock
    return pd.Timestamp(clock.wall(rolling_origins.floor(clock.slot(origin) - 1)).item())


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
    for name in rows.filter(regex=f"^{PART_PREFIX}"):
        changes[f"change_{name.removeprefix(PART_PREFIX)}"] = rows[name] - before.get(
            name, 0 * before.forecast
        )
    return rows.assign(**changes)


def _read_published(
    night: Night, origin: pd.Timestamp, model: str, names: Collection[str]
) -> pd.DataFrame | None:
    manifest = night.archive.find(origin)
    rows = night.archive.forecast(manifest, names) if manifest else None
    return None if rows is None else rows[rows.model == model]


def _differs(rows: pd.DataFrame, published: pd.DataFrame | None) -> bool:
    """Return whether a forecast that was published for the same series and times has other values than `rows`."""
    if published is None:
        return False
    published = published[published.series == rows.series[0]]
    earlier = published.forecast.set_axis(published.time.dt.tz_convert(rows.time.dt.tz)).reindex(rows.time)
    differences = np.abs(rows.forecast.to_numpy() - earlier.to_numpy())
    return bool((differences > _MAX_PUBLISHED_DIFFERENCE * rows.forecast.abs().mean()).any())
