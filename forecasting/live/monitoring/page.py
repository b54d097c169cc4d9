"""Writing ``nightly.html``, which shows the latest forecast and how the recent ones did.

The page is made from the published folder alone, so `rollcast report` can rebuild it without the study or its data.
This module gathers what the page shows, and `NightlyPage` draws it.

The *archive* is that folder, and the *manifest* is a published forecast's description, ``issue.json``. A *fleet* is
more than one series. Scores are stored by *partition*, or group of series, and have these columns:

- ``rolling_mape``: the recent mean error, in percent of the load.
- ``vs_usual``: the last week's error over that of the weeks before.
- ``vs_d7``: the error over that of the naive forecast which repeats last week.
- ``tracking_signal``: the summed error over the mean absolute one, which shows a lasting bias.
- ``breach``: whether any of these is over its alert limit.
"""

from collections.abc import Sequence

import pandas as pd

from forecasting.errors import InputError
from forecasting.fleet.partitions import PartitionMap
from forecasting.live.monitoring.alerts import describe_breach, describe_limits
from forecasting.live.monitoring.score_files import (
    SCORES_FILE,
    open_partition_map,
    partition_scores_file,
    read_rows,
    recent_forecasts_file,
)
from forecasting.live.monitoring.scoring import take_newest_scores
from forecasting.network.tree import Tree
from forecasting.report.attention import (
    AT_RISK,
    IN_BREACH,
    INCOMPLETE,
    LATE,
    SUSPECT,
    WORSE_THAN_D7,
    FleetHealth,
)
from forecasting.report.nightly_page import NightlyPage, order_models
from forecasting.report.nightly_tables import SCORE_TITLES
from forecasting.report.peaks import find_peaks
from forecasting.store.folder import Folder
from forecasting.store.forecast_archive import ForecastArchive
from forecasting.store.manifest import ForecastManifest
from forecasting.store.parquet import read_parquet
from forecasting.study.schema import Nightly

NIGHTLY_PAGE_FILE = "nightly.html"

_MAX_ALERTS_SHOWN = 5
_MAX_PLOTTED_ROWS = 15_000
"""The page plots as many series as have this many rows in the forecast, but at least `_MIN_PLOTTED_SERIES`."""
_MIN_PLOTTED_SERIES = 12
_ROLLING_SCORES = ("rolling_mape", "vs_usual", "vs_d7", "tracking_signal")
_SCORE_COLUMNS = ["series", "model", "origin", "breach", *SCORE_TITLES]


def write_page(
    archive: ForecastArchive,
    series: Sequence[str] = (),
    current_scores: pd.DataFrame | None = None,
    limits: Nightly | None = None,
    partition_map: PartitionMap | None = None,
) -> None:
    """Write the page of the latest forecast in `archive`. Raises `InputError` if that forecast is damaged.

    The last three arguments spare a nightly run from reading again what it has in memory. By default they are read
    from the folder.

    Parameters
    ----------
    series : sequence of str
        The series to plot first, before those that need attention most.
    current_scores : pandas.DataFrame, optional
        The newest row of scores of each series and model.
    limits : Nightly, optional
        The study's ``[nightly]`` table, for its alert limits. The manifest has a copy of them.
    partition_map : PartitionMap, optional
        The partition, or group of series, in whose files each series' scores are stored.
    """
    folder = archive.folder
    manifest = archive.latest()
    forecast = None if manifest is None else archive.forecast(manifest)
    if manifest is None or forecast is None:
        raise InputError(f"the latest forecast in {folder} is damaged. Publish it again with --reissue.")
    # `parse` takes the file's name only for its error message.
    limits = limits or Nightly.parse(manifest.limits, "issue.json")
    if current_scores is None:
        current_scores = _read_newest_scores(folder)
    # The table is empty before any forecast is scored, and may lack columns if an earlier release wrote it.
    current_scores = current_scores.reindex(columns=_SCORE_COLUMNS).astype({"breach": bool})

    current_scores = current_scores[current_scores.model.isin(manifest.models)]
    peaks = find_peaks(forecast, archive.peaks(manifest))
    near_zero = {*manifest.near_zero, *forecast.series[forecast.forecast < 0].unique()}
    health = _flag_series(manifest, forecast, peaks, current_scores, near_zero)

    first_plotted = [*(risk["series"] for risk in manifest.at_risk[:1]), *Tree(manifest.parents).tops[:1]]
    candidates = health.choose_series_to_plot(series, where=f"the forecast in {folder}", first=first_plotted)
    fitting_count = _MAX_PLOTTED_ROWS * forecast.series.nunique() // len(forecast)
    plotted = candidates[: max(fitting_count, _MIN_PLOTTED_SERIES, len(series))]
    timezone = str(forecast.time.dt.tz)
    recent, scores = _read_history(
        folder, partition_map or open_partition_map(folder), plotted, timezone, manifest.path
    )
    inputs = archive.inputs(manifest, plotted)

    breaches = current_scores[current_scores.breach].sort_values("vs_usual", ascending=False, kind="stable")
    page = NightlyPage(
        manifest=manifest,
        forecast=forecast,
        peaks=peaks,
        inputs=pd.DataFrame() if inputs is None else inputs,
        scores=scores.reindex(columns=_SCORE_COLUMNS),
        recent=recent,
        health=health,
        plotted=plotted,
        near_zero=near_zero,
        breaches=[describe_breach(row, limits) for _, row in breaches.head(_MAX_ALERTS_SHOWN).iterrows()],
        limits=describe_limits(limits),
        folder=str(folder),
    )
    folder.write(NIGHTLY_PAGE_FILE, page.render().encode(errors="replace"))


def _read_history(
    folder: Folder, partition_map: PartitionMap, series: Sequence[str], timezone: str, latest_path: str
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the recent forecasts of `series` with their actual load, and all their scores. Either may be empty.

    The latest forecast, which lies at `latest_path` in the folder, is left out of the first.
    """
    partition_by_series = partition_map.partition_by_series
    partitions = sorted({partition_by_series[name] for name in series if name in partition_by_series})

    recent_files = [recent_forecasts_file(partition) for partition in partitions]
    forecasts = _read_series_rows(folder, recent_files, series, timezone)
    if len(forecasts):
        forecasts = forecasts[forecasts.issue != latest_path]  # `issue` is the path of each row's forecast.

    # A folder of the older format 1 has no partitions, and keeps all its scores in one file.
    score_files = [partition_scores_file(partition) for partition in partitions] or [SCORES_FILE]
    return forecasts, _read_series_rows(folder, score_files, series, timezone)


def _read_newest_scores(folder: Folder) -> pd.DataFrame:
    """Return the last stored row of scores of each series and model, or an empty table if there are none."""
    stored = read_parquet(folder, SCORES_FILE)
    return take_newest_scores(stored.rows) if stored else pd.DataFrame()


def _flag_series(
    manifest: ForecastManifest,
    forecast: pd.DataFrame,
    peaks: pd.DataFrame,
    current_scores: pd.DataFrame,
    near_zero: set[str],
) -> FleetHealth:
    """Work out which series need attention and why, and make the table of their figures.

    A *flag* is a reason for attention. `FleetHealth` adds those for skipped series and for replaced or implausible
    forecasts, and sorts the series by urgency. The table has one row for each series, so it goes by one model: the
    study's first. A breach of any model counts, though. The series `near_zero` get no percentage error.
    """
    first_model = order_models(manifest, forecast)[0]
    scores = current_scores[current_scores.model == first_model]
    scores = scores.set_index("series").reindex(forecast.series.unique())
    scores["rolling_mape"] = scores.rolling_mape.mask(scores.index.isin(near_zero))
    series_by_flag = {
        SUSPECT: manifest.doubted,  # Their newest readings look wrong, or have changed level.
        INCOMPLETE: manifest.incomplete,
        LATE: manifest.late,  # They were forecast from data older than nightly.max_age.
        WORSE_THAN_D7: scores.index[scores.vs_d7.astype(float).round(2) > 1],  # The table shows two decimals.
        IN_BREACH: current_scores.series[current_scores.breach],
    }

    if manifest.alert is not None:
        series_by_flag[AT_RISK] = [risk["series"] for risk in manifest.at_risk]

    table = scores[list(_ROLLING_SCORES)].rename(columns=SCORE_TITLES)
    table.insert(
        0, "Peak", peaks.peak[peaks.index.get_level_values("model") == first_model].droplevel("model")
    )
    table = table.sort_values([SCORE_TITLES["vs_usual"], "Peak"], ascending=False, kind="stable")
    if manifest.at_risk:
        chances = pd.DataFrame(manifest.at_risk).groupby("series").chance.max()
        table = table.iloc[(-chances.reindex(table.index)).fillna(0).argsort(kind="stable")]
    fallbacks = [(fallback["series"], fallback["kind"]) for fallback in manifest.marked]
    return FleetHealth.from_flags(table, series_by_flag, manifest.skipped, fallbacks)


def _read_series_rows(folder: Folder, files: list[str], series: Sequence[str], timezone: str) -> pd.DataFrame:
    """Read the rows of `series` from Parquet `files`, with times in `timezone`. Unreadable files are passed over."""
    frames = read_rows(folder, files, timezone, series)
    return pd.concat(frames, ignore_index=True) if frames else pd.DataFrame()
