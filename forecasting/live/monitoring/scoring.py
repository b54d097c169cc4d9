"""Scoring published forecasts, exactly as they were published, against the load that has arrived since.

A forecast is named by its *origin*, the time at which it starts, and each of its rows has a target time. Publishing an
origin again adds a *revision*, and only the last revision is scored. Every *night*, or nightly run, scores the recent
forecasts anew, since more of their actual load has arrived. Recent means within the *window*, which is the setting
``nightly.window`` of the user's *study*. Readings that anomaly detection (the *screen*) finds *suspect* don't count.

Scoring runs on workers, for one *partition*, or group of series, at a time. Each partition keeps two files under
``scores/``: its scores, and a copy of its own rows of the recent forecasts. So a worker need not read the forecasts of
all series (the *fleet*) every night. Whatever these two files lack is taken from the *archive* of published files.
The copy also keeps the actual load, so a score stays when the data no longer reaches back to its forecast.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.fleet.partitions import Partition
from forecasting.live.monitoring.alerts import SCORE_KEYS, add_rolling_scores
from forecasting.live.monitoring.score_files import (
    SCORES_FILE,
    partition_scores_file,
    read_rows,
    recent_forecasts_file,
)
from forecasting.live.night import Night
from forecasting.live.schedule.origins import format_minute, to_timedelta
from forecasting.series.grid import Grid
from forecasting.series.load_series import values_at
from forecasting.series.screen.screened import ScreenedSeries
from forecasting.series.seasonal_naive import repeated_positions
from forecasting.settings import Duration
from forecasting.store.actuals import keep_actuals
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive, revision_path
from forecasting.store.parquet import convert_timezone, read_parquet, to_parquet
from forecasting.study.schema import Study

_MAX_SCORES_FILE_ROWS = 500_000  # This keeps `SCORES_FILE` small. The partitions' files hold all scores.
_SCORE_RETENTION = pd.Timedelta(days=400)  # Older scores are dropped from every file.
_ACTUAL_COLUMNS = ["actual", "suspect", "ignored", "d7", "seen"]  # The columns that `_add_actuals` adds.


class ObservedLoad(NamedTuple):
    """A series' load in two forms.

    `screened` holds the load as it was read (``readings``), and with NaN for suspect readings (``series``). `grid` is
    the latter as a plain array (``load``) with a value for each step of its ``clock`` from ``start`` on. Its missing
    values are filled, as a naive forecast would read them.
    """

    screened: ScreenedSeries
    grid: Grid


class _RecentForecasts(NamedTuple):
    """A partition's rows of the forecasts to score.

    Attributes
    ----------
    rows : pandas.DataFrame, optional
        The rows, or None if no forecast could be read. The column ``issue`` holds the path of each row's forecast.
    paths : list of str
        The paths of the forecasts that `rows` covers, even if they have no row for this partition. They are stored with
        the partition's copy, so that no published file is read twice.
    damaged_origins : list of str
        The origins whose published files could not be read.
    """

    rows: pd.DataFrame | None
    paths: list[str]
    damaged_origins: list[str]


@dataclass(frozen=True)
class MonitorResult:
    """A partition's number, its newest `scores` if it has any, and the origins whose published files are damaged."""

    partition: int
    scores: pd.DataFrame | None = None
    damaged_origins: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Monitor:
    """Scores the published forecasts of any partition. It is kept small, since it is sent to the workers.

    Attributes
    ----------
    study : Study
        The study, without its credentials and the settings of its models, which scoring does not need.
    folder : Folder
        The folder of the published forecasts.
    timezone : str
        The time zone of the origins.
    published : dict
        By its path, the wall-clock origin (without a zone) and the revision number of each published forecast to score.
    new_path : str, optional
        The path that the forecast which this run is about to publish will get.
    retention_start : pandas.Timestamp
        The scores of origins before this time are dropped.
    window_start : pandas.Timestamp
        Forecasts from this time on are scored again, since they have targets within ``nightly.window``.
    newest_origin : pandas.Timestamp
        The origin of the newest forecast, which dates the readings that this run sees first.
    max_origins_returned : int
        How many origins of each series and model go into the file with the scores of all series.
    """

    study: Study
    folder: Folder
    timezone: str
    published: dict[str, tuple[pd.Timestamp, int]]
    new_path: str | None
    retention_start: pd.Timestamp
    window_start: pd.Timestamp
    newest_origin: pd.Timestamp
    max_origins_returned: int

    @classmethod
    def from_night(cls, night: Night, origin: pd.Timestamp, is_publishing: bool) -> Self:
        """Make a monitor for the last revision of each forecast in the window, and for that of `origin` itself.

        `origin` lies before the window if the run makes up for an old forecast that was missed. If the run
        `is_publishing` that origin for the first time, the monitor is to be given the new forecast's rows.
        """
        study = night.study
        rolling_origins = night.calendar.rolling_origins
        newest_origin = origin
        latest = night.archive.latest()
        if latest:
            newest_origin = max(origin, pd.Timestamp(latest.origin).tz_localize(None))
        # A forecast that starts up to its own length (the horizon, given in steps) before the window reaches into it.
        horizon = pd.Timedelta(minutes=rolling_origins.horizon * rolling_origins.clock.step_minutes)
        window_start = newest_origin - to_timedelta(study.nightly.window) - horizon

        last_revisions = night.archive.list_last_revisions(min(window_start, origin), newest_origin)
        if is_publishing:
            last_revisions.pop(origin, None)  # A run that was killed may have left some of its files.
        published = {
            revision_path(published_origin, revision): (published_origin, revision)
            for published_origin, revision in last_revisions.items()
            if published_origin >= window_start or published_origin == origin
        }

        # A forecast far in the future, from data with wrong dates, must not age all scores.
        retention_end = min(newest_origin, night.calendar.origin_due_at(night.request.now))
        # Series that tonight's data lacks count too, since their scores stay.
        series_count = len(night.fleet.partition_map.partition_by_series)
        rows_per_origin = series_count * len(study.models)
        return cls(
            study=study.redacted().replace(model={}),
            folder=night.folder,
            timezone=rolling_origins.clock.timezone,
            published=published,
            new_path=revision_path(origin, revision=1) if is_publishing else None,
            retention_start=night.calendar.to_instant(retention_end) - _SCORE_RETENTION,
            window_start=night.calendar.to_instant(window_start),
            newest_origin=night.calendar.to_instant(newest_origin),
            max_origins_returned=max(1, _MAX_SCORES_FILE_ROWS // rows_per_origin),
        )

    def load_and_score(self, partition: Partition) -> MonitorResult:
        """Load the series of a partition and score it, for when no new forecast is being made from them."""
        observed_loads = []
        for series in partition.load():
            if not series.role.is_published:
                continue
            screened = ScreenedSeries.from_series(series, screen=self.study.data.clean.screen)
            # With stop=0 the grid ends with the data, rather than running on into a horizon. `fill` names the method
            # for missing values.
            grid = Grid.from_series(screened.series, stop=0, fill=self.study.fill)
            observed_loads.append(ObservedLoad(screened, grid))
        return self.score_partition(partition.number, observed_loads)

    def score_partition(
        self, partition: int, observed_loads: Sequence[ObservedLoad], new_forecasts: Sequence[pa.Table] = ()
    ) -> MonitorResult:
        """Score a partition's recent forecasts against `observed_loads`, and write its two files.

        `new_forecasts` are the partition's rows of the forecast that is about to be published. The new scores replace
        the stored ones of the same series and origins, and all other stored scores are kept for 400 days. Nothing is
        written if there is no series or no forecast to score.
        """
        names = {observed.screened.series.name for observed in observed_loads}
        if not names:
            return MonitorResult(partition)
        recent = self._collect_recent_forecasts(partition, names, new_forecasts)
        if recent.rows is None:
            return MonitorResult(partition, None, recent.damaged_origins)

        rows = _add_actuals(recent.rows, observed_loads, self.study.gap, self.newest_origin)
        self.folder.write(recent_forecasts_file(partition), to_parquet([rows], metadata=recent.paths))

        scores = _score_each_forecast(rows)
        earlier_scores = self._read_earlier_scores(partition, set(rows.series.unique()))
        if earlier_scores:
            scores = _merge_scores(pd.concat(earlier_scores), scores, rows)
        # This adds the scores over the window, and the alerts on those.
        scores = add_rolling_scores(scores[scores.origin >= self.retention_start], self.study)
        self.folder.write(partition_scores_file(partition), to_parquet([scores]))
        return MonitorResult(
            partition, take_newest_scores(scores, self.max_origins_returned), recent.damaged_origins
        )

    def merge_partitions(self, results: Sequence[MonitorResult], partitions: Collection[int]) -> pd.DataFrame:
        """Return the newest scores of all series, sorted by series, model and origin.

        `results` are those of the partitions that this run has scored, and `partitions` are the numbers of all that the
        folder has seen. Series that tonight's data lacks keep their stored scores.
        """
        new_scores = {result.partition: result.scores for result in results if result.scores is not None}
        unscored_files = [partition_scores_file(number) for number in partitions if number not in new_scores]
        stored_scores = read_rows(self.folder, [*unscored_files, SCORES_FILE], self.timezone)
        frames = [*new_scores.values(), *stored_scores]

        # The first of these frames that has scores of a series has all of them.
        scored_names: set[str] = set()
        parts = []
        for frame in frames:
            parts.append(frame[~frame.series.isin(scored_names)])
            scored_names.update(frame.series.unique())
        scores = pd.concat(parts).sort_values(SCORE_KEYS)
        scores = scores[scores.origin >= self.retention_start]
        return take_newest_scores(scores, self.max_origins_returned).reset_index(drop=True)

    def _collect_recent_forecasts(
        self, partition: int, names: set[str], new_forecasts: Sequence[pa.Table]
    ) -> _RecentForecasts:
        """Gather the rows to score: from the partition's copy, from the published files, and from `new_forecasts`."""
        frames = []
        copied_paths = []
        copied_names = set()
        stored_copy = read_parquet(self.folder, recent_forecasts_file(partition))
        if stored_copy:
            # The copy lists its forecasts. Those that were revised or have left the window are dropped.
            copied_paths = [path for path in stored_copy.metadata if path in self.published]
            copied_names = set(stored_copy.rows.series.unique())
            is_kept = stored_copy.rows.issue.isin(copied_paths)
            frames.append(stored_copy.rows[is_kept])
            keep_actuals(self.folder, partition, stored_copy.rows[~is_kept])

        archive = ForecastArchive(self.folder)
        paths = []
        damaged_origins = []
        for path, (origin, revision) in self.published.items():
            # A series that tonight's data lacks stays in the copy, to be scored when it is back.
            names_to_read = names - copied_names if path in copied_paths else names | copied_names
            if names_to_read:
                manifest = archive.find(origin, revision)
                forecast = archive.forecast(manifest, names_to_read) if manifest else None
                if forecast is not None:
                    frames.append(forecast.assign(issue=path))
                elif path not in copied_paths:
                    damaged_origins.append(format_minute(origin))
                    continue
            paths.append(path)

        frames += [table.to_pandas().assign(issue=self.new_path) for table in new_forecasts]
        if self.new_path:
            paths.append(self.new_path)
        if not frames:
            return _RecentForecasts(None, paths, damaged_origins)
        rows = pd.concat([convert_timezone(frame, self.timezone) for frame in frames], ignore_index=True)
        return _RecentForecasts(rows, paths, damaged_origins)

    def _read_earlier_scores(self, partition: int, names: set[str]) -> list[pd.DataFrame]:
        """Read a partition's stored scores. For those of `names` that its file lacks, read the file of all series."""
        frames = read_rows(self.folder, [partition_scores_file(partition)], self.timezone)
        lacking_names = names.difference(*(frame.series.unique() for frame in frames))
        if lacking_names:
            frames += read_rows(self.folder, [SCORES_FILE], self.timezone, lacking_names)
        return frames


def take_newest_scores(scores: pd.DataFrame, origin_count: int = 1) -> pd.DataFrame:
    """Return the last `origin_count` rows of each series and model, from `scores` that are in the order of origins."""
    return scores.groupby(["series", "model"], sort=False).tail(origin_count)


def _add_actuals(
    rows: pd.DataFrame, observed_loads: Sequence[ObservedLoad], gap: Duration, newest_origin: pd.Timestamp
) -> pd.DataFrame:
    """Return forecast `rows` with five more columns.

    - ``actual``: the reading at the target time, or NaN if there is none or it is suspect.
    - ``suspect``: whether there is a reading, but the screen hid it.
    - ``ignored``: whether there is a reading, but an event says to ignore it.
    - ``d7``: the naive forecast from the same origin, which repeats last week. Alerts compare each model with it.
    - ``seen``: the `newest_origin` of the run that last changed ``actual``, in UTC.

    Rows that have these columns from an earlier night keep their values wherever the data no longer has the readings.
    `gap` is the study's time from the end of the usable data to the origin.
    """
    positions_by_series = rows.groupby("series").indices
    origins = pd.DatetimeIndex(rows["origin"])
    times = pd.DatetimeIndex(rows["time"])
    actual = np.full(len(rows), np.nan)
    reading = np.full(len(rows), np.nan)
    is_ignored = np.zeros(len(rows), bool)
    d7 = np.full(len(rows), np.nan)
    for screened, grid in observed_loads:
        positions = positions_by_series.get(screened.series.name)
        if positions is None:
            continue
        target_times = times[positions]
        if (
            screened.readings.real_offset_minutes
        ):  # Only the published times have the offset, and not the series.
            target_times -= pd.to_timedelta(target_times.minute % screened.series.step_minutes, "min")
        actual[positions] = values_at(screened.actual, target_times)
        reading[positions] = values_at(screened.all_readings, target_times)
        if screened.effects:
            is_ignored[positions] = np.isnan(values_at(screened.real_readings, target_times))
        d7[positions] = _forecast_weekly_naive(grid, origins[positions], target_times, gap)
        if (
            screened.has_events
        ):  # The grid lacks their effects, which would make any forecast look better than d7.
            underlying = grid.load.take(grid.clock.slots(target_times) - grid.start, mode="clip")
            d7[positions] += np.nan_to_num(actual[positions] - underlying)

    earlier = rows.reindex(columns=_ACTUAL_COLUMNS)
    has_reading = ~np.isnan(reading)
    actual = np.where(has_reading, actual, earlier.actual)
    is_unchanged = (actual == earlier.actual) | (np.isnan(actual) & earlier.actual.isna())
    return rows.assign(
        actual=actual,
        suspect=np.where(has_reading, np.isnan(actual) & ~is_ignored, earlier.suspect.eq(True)),
        ignored=np.where(has_reading, is_ignored, earlier.ignored.eq(True)),
        seen=pd.to_datetime(earlier.seen, utc=True)
        .dt.as_unit("us")
        .where(is_unchanged, newest_origin.tz_convert("UTC")),
        d7=np.where(np.isnan(d7), earlier.d7, d7),
    )


def _forecast_weekly_naive(
    grid: Grid, origins: pd.DatetimeIndex, target_times: pd.DatetimeIndex, gap: Duration
) -> np.ndarray:
    """Return for each target the load at the same time of the week, in the last week before its origin's cutoff.

    The cutoff, at which an origin's data ends, lies `gap` before it. The result is NaN where the series starts later.
    """
    # A slot numbers the steps of the wall clock. Leads count slots from the cutoff, and positions index `grid.load`.
    # A position is `cutoff - week + lead % week`: for hourly data, lead 5 and lead 173 both give `cutoff - 163`.
    clock = grid.clock
    slots_per_week = 7 * clock.per_day
    cutoffs = clock.slots(origins) - clock.steps(gap)
    leads = clock.slots(target_times) - cutoffs
    positions = repeated_positions(cutoffs - grid.start, leads, slots_per_week)
    return np.where(positions >= 0, grid.load.take(positions, mode="clip"), np.nan)


def _score_each_forecast(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the mean errors of each series, model and origin, and the number of ``points`` that have an actual.

    The errors are ``mae``, ``d7_mae`` (the MAE of ``d7``), ``bias`` (the mean of actual less forecast) and ``mape``.
    The last is in percent of the actual, so it leaves out the actuals that are not positive. A forecast with no actual
    yet gets no row.
    """
    errors = rows.actual - rows.forecast
    point_scores = rows[SCORE_KEYS].assign(
        mape=100 * errors.abs() / rows.actual.where(rows.actual > 0),
        bias=errors,
        mae=errors.abs(),
        d7_mae=(rows.actual - rows.d7).abs(),
    )
    by_forecast = point_scores[errors.notna()].groupby(SCORE_KEYS)
    return by_forecast.mean().assign(points=by_forecast.size()).reset_index()


def _merge_scores(earlier_scores: pd.DataFrame, new_scores: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """Return the `new_scores` of the forecast `rows` in place of the earlier ones, except where those rest on more.

    An earlier score stays if it has more points than `rows` has readings for that forecast, suspect ones included. A
    new score without ``d7_mae`` gets the earlier one's.
    """
    earlier = earlier_scores.set_index(SCORE_KEYS).reindex(columns=new_scores.columns.drop(SCORE_KEYS))
    new = new_scores.set_index(SCORE_KEYS)
    new["d7_mae"] = new.d7_mae.fillna(earlier.d7_mae.reindex(new.index))

    has_reading = (rows.actual.notna() | rows.suspect | rows.ignored) & rows.forecast.notna()
    reading_counts = rows[has_reading].groupby(SCORE_KEYS).size()
    kept = earlier[earlier.points > reading_counts.reindex(earlier.index, fill_value=0)]
    return pd.concat([kept, new[~new.index.isin(kept.index)]]).reset_index()
