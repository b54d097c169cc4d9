"""Scoring published forecasts, as they were issued, against the actuals that have arrived since."""

import logging
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from forecasting.live.origins import label
from forecasting.live.request import Night
from forecasting.settings import DAY_MINUTES
from forecasting.store.blob import check_version
from forecasting.store.run import FORMAT_VERSION, to_parquet
from forecasting.store.spreadsheet import to_csv
from forecasting.study.schema import Study

SCORES = "scores.parquet"
KEPT = pd.Timedelta(days=400)
_LEAST_DAYS = 7
_KEYS = ["series", "model", "origin"]
_MEASURED = ["points", "mape", "bias"]

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class Watch:
    """How the published forecasts have fared.

    Attributes
    ----------
    scores : pandas.DataFrame
        By series, model and origin: ``points`` scored, ``mape``, ``bias`` (the mean of actual less forecast),
        and over the window that ends there, ``rolling_mape``, ``tracking_signal`` and ``breach``.
    recent : pandas.DataFrame
        The forecasts of the window, with their actuals.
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


def rolling_scores(scores: pd.DataFrame, study: Study) -> pd.DataFrame:
    """Add the rolling MAPE, the tracking signal and the breaches to the scores by origin.

    The tracking signal is the window's summed error over its mean absolute daily error. Days are its unit
    because the errors within one are far from independent.
    """
    scores = scores[[*_KEYS, *_MEASURED]].sort_values(_KEYS, ignore_index=True)
    limits = study.nightly
    window = limits.window.minutes // DAY_MINUTES
    pair = scores.groupby(["series", "model"]).ngroup().to_numpy()
    date = scores.origin.dt.tz_localize(None).to_numpy().astype("datetime64[D]").astype(np.int64)
    day = pair * 1_000_000 + date  # Sorted, with the days of two series never within a window of each other.
    first = day.searchsorted(day - window, side="right")

    def in_window(values: pd.Series) -> np.ndarray:
        upto = values.groupby(pair).cumsum().to_numpy()
        return upto - (upto - values.to_numpy())[first]

    error = scores.bias * scores.points
    absolute = error.groupby(day).cumsum().abs()
    days = in_window(pd.Series(np.diff(day, prepend=-1) != 0).astype(int))
    weight = scores.points.where(scores.mape.notna(), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        mape = in_window(scores.mape.fillna(0) * weight) / in_window(weight)
        signal = days * in_window(error) / in_window(absolute - absolute.groupby(day).shift(fill_value=0))
    days_apart = 1 if study.every == "step" else max(1, study.every.minutes // DAY_MINUTES)
    is_enough = days >= min(_LEAST_DAYS, window // days_apart)
    breach = is_enough & ((mape > limits.max_mape) | (np.abs(signal) > limits.max_tracking_signal))
    return scores.assign(rolling_mape=mape, tracking_signal=signal, breach=breach)


def _with_actuals(rows: pd.DataFrame, night: Night) -> pd.DataFrame:
    actual, where = np.full(len(rows), np.nan), rows.groupby("series").indices
    for series in night.calendar.series:
        if series.name in where:
            actual[where[series.name]] = series.values.reindex(rows.time.iloc[where[series.name]])
    rows.insert(rows.columns.get_loc("forecast") + 1, "actual", actual)
    return rows


def _by_origin(rows: pd.DataFrame) -> pd.DataFrame:
    error = rows.actual - rows.forecast
    scored = rows[_KEYS].assign(error=error, percent=100 * error.abs() / rows.actual.where(rows.actual > 0))
    groups = scored[error.notna()].groupby(_KEYS, as_index=False)
    return groups.agg(points=("error", "size"), mape=("percent", "mean"), bias=("error", "mean"))


def _stored_scores(night: Night) -> pd.DataFrame | None:
    try:
        table = pq.read_table(pa.BufferReader(night.folder.read(SCORES) or b""))
    except (pa.ArrowException, OSError):
        return None
    version = int((table.schema.metadata or {}).get(b"format_version", 0))
    check_version({"format_version": version}, FORMAT_VERSION, f"{night.folder}/{SCORES}")
    return night.calendar.in_zone(table.to_pandas())
