"""Making a nightly forecast from the workers' drafts, and adding it to the archive if it is new.

Each *draft* holds the rows and the notes of one partition, which is a group of series. A *night* is one nightly run.
The *origin* is the start of the forecast, and publishing it again adds a *revision*. The *manifest*, ``issue.json``,
describes a published forecast, and the *archive* is the folder of all of them.
"""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import pandas as pd
import pyarrow as pa

from forecasting.engine.pipeline import run_pipeline
from forecasting.errors import RunError
from forecasting.execution.executor import Executor
from forecasting.live.monitoring.scoring import Monitor, MonitorResult
from forecasting.live.night import Night
from forecasting.live.owed import OwedSeries
from forecasting.live.publishing.changes import are_equal
from forecasting.live.publishing.description import build_manifest
from forecasting.live.publishing.drafts import NO_FORECAST_REASON, Draft, Drafter
from forecasting.live.publishing.revisions import find_kept_forecasts
from forecasting.live.schedule.origins import format_minute
from forecasting.store.manifest import ForecastManifest

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class NewForecast:
    """A whole forecast that is ready to be published.

    Attributes
    ----------
    manifest : ForecastManifest
        Its description, without the checksums of its files.
    rows : pandas.DataFrame
        The rows for ``forecast.parquet``: one for each ``series``, ``model`` and target ``time``.
    peaks : pandas.DataFrame, optional
        The rows for ``peaks.csv``, which forecasts each day's highest load. Only a forecast of whole days has any.
    inputs : pandas.DataFrame, optional
        The rows for ``inputs.parquet``, if the study has inputs that are known ahead.
    partition_scores : list of MonitorResult, optional
        The scores that the workers made along with the forecast, or None if some partition lacks them.
    """

    manifest: ForecastManifest
    rows: pd.DataFrame
    peaks: pd.DataFrame | None
    inputs: pd.DataFrame | None
    partition_scores: list[MonitorResult] | None


def make_forecast(
    night: Night, origin: pd.Timestamp, executor: Executor, monitor: Monitor | None
) -> NewForecast:
    """Forecast from `origin`, and merge the result with whatever must be kept of its published revision.

    With a `monitor`, the workers also score their partitions, and write those scores. Raises `TransientError` if the
    data is too old for the origin, and `RunError` if no model has a forecast for any series.
    """
    lateness = night.check_lateness(origin)  # Its `skipped` series are too old to forecast.
    spec = night.make_spec(origin)
    fleet = night.fleet.exclude(lateness.skipped)
    # The pipeline fits and forecasts, and passes each partition's forecasts to a `Drafter` of its own.
    make_drafter = partial(Drafter, spec, night.calendar.rolling_origins.clock.timezone, monitor)
    result = run_pipeline(spec, fleet, night.open_cache(origin), executor, make_drafter)
    drafts = result.outputs
    rows, peaks = _merge_drafts(drafts, origin)

    owed = OwedSeries.from_night(night, origin)
    kept = find_kept_forecasts(night, owed, rows)
    if kept:
        rows = kept.merge_into_forecast(rows)
        peaks = kept.merge_into_peaks(peaks)

    # The series are in the order that they have in the data. Any that it no longer has come last.
    series_order = [*night.fleet.positions, *owed.data_ends]
    model_order = [*spec.lineup.shown, *rows.model.unique()]
    rows = _sort_rows(rows, series_order, model_order)
    if peaks is not None:
        peaks = _sort_rows(peaks, series_order, model_order)

    manifest = build_manifest(night, rows, peaks, result=result, lateness=lateness, owed=owed, kept=kept)
    partition_scores = [draft.monitor_result for draft in drafts if draft.monitor_result]
    input_tables = [table for draft in drafts for table in draft.input_tables]
    inputs = pa.concat_tables(input_tables).to_pandas() if input_tables else None
    return NewForecast(
        manifest, rows, peaks, inputs, partition_scores if len(partition_scores) == len(drafts) else None
    )


def publish(night: Night, forecast: NewForecast) -> bool:
    """Add `forecast` to the archive unless its values are published already, and return whether it was added.

    A published forecast with the same values stops being provisional if `forecast` is not. Otherwise the notes of
    `forecast` are logged, except those that the published one has too, since nothing else shows them.
    """
    published = find_equal_forecast(night, forecast)
    if published is None:
        night.archive.add(forecast.manifest, forecast.rows, forecast.peaks, forecast.inputs)
        night.archive.write_study(night.request.written_study.described())
        return True
    if published.provisional and not forecast.manifest.provisional:
        night.archive.confirm(published, forecast.manifest)
    else:
        for note in forecast.manifest.notes:
            if note not in published.notes:
                log.warning("%s", note)
    return False


def find_equal_forecast(night: Night, forecast: NewForecast) -> ForecastManifest | None:
    """Return the manifest of the origin's last revision if that makes `forecast` needless, and None otherwise.

    It does so if it is intact and has the same values, unless the user asked for a new revision with ``--reissue``.
    """
    published = night.archive.find(forecast.manifest.wall_origin)
    if published is None or night.request.reissue or not night.archive.is_intact(published):
        return None
    return published if are_equal(night.archive.forecast(published), forecast.rows) else None


def _merge_drafts(drafts: Sequence[Draft], origin: pd.Timestamp) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """Return the forecast rows of all `drafts`, and any peaks. Raise `RunError` if there is no forecast row."""
    forecast_tables = [table for draft in drafts for table in draft.forecast_tables]
    if not forecast_tables:
        # The pipeline raises if it skips every series itself. So some series reached a draft, and was skipped there.
        first_skipped = next(skipped for draft in drafts for skipped in draft.skipped)
        # Its reason is a fixed sentence, followed by one for each fit that failed.
        failed_fits = first_skipped.reason.removeprefix(f"{NO_FORECAST_REASON}.").lstrip()
        raise RunError(
            f"no model has a forecast for {format_minute(origin)}, so nothing was published. {failed_fits}".strip()
        )
    peak_tables = [table for draft in drafts for table in draft.peak_tables]
    peaks = pa.concat_tables(peak_tables).to_pandas() if peak_tables else None
    return pa.concat_tables(forecast_tables).to_pandas(), peaks


def _sort_rows(rows: pd.DataFrame, series_order: Iterable[str], model_order: Iterable[str]) -> pd.DataFrame:
    """Sort `rows` by series and then by model, each in the order of first mention. The times keep their order."""
    orders = {"series": series_order, "model": model_order}

    def rank(names: pd.Series) -> pd.Categorical:
        return pd.Categorical(names, categories=list(dict.fromkeys(orders[str(names.name)])), ordered=True)

    return rows.sort_values(list(orders), key=rank, ignore_index=True)
