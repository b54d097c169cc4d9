"""Scoring published forecasts, as they were issued, against the actuals that have arrived since."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.live.limits import KEYS, rolling_scores
from forecasting.live.origins import label
from forecasting.live.request import Night
from forecasting.series.grid import Grid
from forecasting.series.screen.screened import Screened
from forecasting.settings import Duration
from forecasting.store.blob import check_version
from forecasting.store.run import FORMAT_VERSION, to_parquet
from forecasting.store.spreadsheet import to_csv

SCORES = "scores.parquet"
KEPT = pd.Timedelta(days=400)

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Watch:
    """How the published forecasts have fared.

    Attributes
    ----------
    scores : pandas.DataFrame
        By series, model and origin: ``points`` scored, ``mape``, ``bias`` (the mean of actual less forecast),
        ``mae``, ``d7_mae``, and the columns that `rolling_scores` adds.
    recent : pandas.DataFrame
        The forecasts of the window, with their actuals, and whether a reading was ``suspect``.
    """

    scores: pd.DataFrame
    recent: pd.DataFrame

    @property
    def current(self) -> pd.DataFrame:
        """The last row of each series and model that has a forecast in the window."""
        last = self.scores.groupby(["series", "model"], sort=False).tail(1)
        return last[last.origin >= self.recent.origin.min()]


def monitor(night: Night, newest: pd.Timestamp, just_issued: Collection[pd.Timestamp]) -> Watch:
    """Score the window before the `newest` origin, and whatever was just issued, and store the scores."""
    study, line = night.study, night.calendar.line
    span = pd.Timedelta(minutes=study.nightly.window.minutes + line.horizon * line.clock.step_minutes)
    frames = []
    for origin, revision in night.archive.between(min([newest - span, *just_issued]), newest).items():
        if origin >= newest - span or origin in just_issued:
            issue = night.archive.find(origin, revision)
            forecast = issue and night.archive.forecast(issue)
            if forecast is None:
                log.warning("The forecast from %s is damaged, and is not scored.", label(origin))
            else:
                frames.append(night.calendar.in_zone(forecast))
    rows = _with_actuals(pd.concat(frames, ignore_index=True), night)
    scores = _by_origin(rows)
    if (earlier := _stored_scores(night)) is not None:
        scores = pd.concat([earlier[~earlier.origin.isin(scores.origin)], scores])
    start = night.calendar.instant(newest)
    scores = rolling_scores(scores[scores.origin >= start - KEPT], study)
    night.folder.write(SCORES, to_parquet(iter([scores])))
    night.folder.write("scores.csv", to_csv(scores))
    return Watch(scores, rows[rows.origin >= start - span].reset_index(drop=True))


def _with_actuals(rows: pd.DataFrame, night: Night) -> pd.DataFrame:
    """With the trusted ``actual``, whether the reading is ``suspect``, and what ``d7`` would have forecast."""
    study, where = night.study, rows.groupby("series").indices
    actual, reading, d7 = np.full((3, len(rows)), np.nan)
    for series in night.calendar.series:
        if (at := where.get(series.name)) is not None:
            trusted, own = Screened.of(series, study.data.clean.screen).series, rows.iloc[at]
            actual[at], reading[at] = trusted.values.reindex(own.time), series.values.reindex(own.time)
            d7[at] = _last_known_week(Grid.from_series(trusted, 0, study.fill), own, study.gap)
    rows.insert(rows.columns.get_loc("forecast") + 1, "actual", actual)
    return rows.assign(suspect=np.isnan(actual) & ~np.isnan(reading), d7=d7)


def _last_known_week(grid: Grid, rows: pd.DataFrame, gap: Duration) -> np.ndarray:
    clock, week = grid.clock, 7 * grid.clock.per_day
    cutoffs = clock.slots(pd.DatetimeIndex(rows.origin)) - clock.steps(gap)
    slots = cutoffs - week + (clock.slots(pd.DatetimeIndex(rows.time)) - cutoffs) % week
    return pd.Series(grid.load).reindex(slots - grid.start).to_numpy()


def _by_origin(rows: pd.DataFrame) -> pd.DataFrame:
    error = rows.actual - rows.forecast
    percent = 100 * error.abs() / rows.actual.where(rows.actual > 0)
    scored = rows[KEYS].assign(
        mape=percent, bias=error, mae=error.abs(), d7_mae=(rows.actual - rows.d7).abs()
    )
    groups = scored[error.notna()].groupby(KEYS)
    return groups.mean().assign(points=groups.size()).reset_index()


def _stored_scores(night: Night) -> pd.DataFrame | None:
    try:
        table = pq.read_table(pa.BufferReader(night.folder.read(SCORES) or b""))
    except (pa.ArrowException, OSError):
        return None
    version = int((table.schema.metadata or {}).get(b"format_version", 0))
    check_version({"format_version": version}, FORMAT_VERSION, f"{night.folder}/{SCORES}")
    return night.calendar.in_zone(table.to_pandas())
