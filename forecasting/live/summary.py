"""The summary of a nightly run, which `rollcast forecast` prints and a Prefect flow leaves as an artifact.

A forecast's rows have a ``series``, a ``model``, a target ``time`` and the ``forecast``, with interval bounds such as
``lo_80`` and ``hi_80``. The *first model* is the one that the study lists first, and is described in more detail. The
*origin* is the start of the forecast, the *manifest* is its stored description, and a *breach* is a model whose recent
errors on a series are over an alert limit. ``d7`` is the naive forecast that repeats last week.

The run's ``result`` holds the forecast for the origin that was asked for, which is the last of ``night.origins``. Its
``night`` is the run itself, with the study (the user's settings), the series (``fleet``) and the published forecasts
(``archive``). Its ``current_scores`` have a row of recent errors for each series and model.
"""

from collections.abc import Iterable, Sequence

import pandas as pd

from forecasting.live.monitoring.alerts import describe_breach
from forecasting.live.monitoring.page import NIGHTLY_PAGE_FILE
from forecasting.live.publishing.changes import describe_changes
from forecasting.live.run import NightResult
from forecasting.live.schedule.origins import format_minute
from forecasting.report.data_warnings import describe_kind_counts
from forecasting.report.peaks import describe_peak, find_highest_peak
from forecasting.report.risk import Risk, describe_risk, summarise_risks
from forecasting.report.terminal import align_table, join_lines, wrap_paragraph
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.store.manifest import ForecastManifest
from forecasting.wording import format_count, make_printable

_MAX_TIMES_SHOWN = 50
_MAX_SERIES_SHOWN = 10
_MAX_BREACHES_SHOWN = 5

_SCORE_TITLES = {"rolling_mape": "MAPE %", "vs_d7": "error vs d7", "tracking_signal": "tracking signal"}
_SCORE_LEGEND = (
    "MAPE is the mean error in percent of the load. An error vs d7 below 1 beats repeating last week. The tracking "
    "signal grows while forecasts run low, and falls while they run high. By chance alone it rarely passes 20 in "
    "either direction."
)
_PEAK_LEGEND = "The peak can be above the forecast for that time, because another time may turn out higher."


def format_night_summary(result: NightResult) -> str:
    """Return the summary: the forecast of one series or the peaks of several, recent errors, notes, and file paths."""
    manifest = result.manifest
    paragraphs = [format_forecast(manifest, result.forecast, result.night.archive.peaks(manifest))]
    if len(result.current_scores):
        paragraphs.append(_format_recent_errors(result, result.forecast.series.nunique()))
    notes = [*manifest.notes, *_describe_data_and_alerts(result), *_describe_publication(result)]
    paragraphs.append(format_bullets(notes))
    paragraphs.append(_format_footer(result))
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def format_forecast(manifest: ForecastManifest, rows: pd.DataFrame, peaks: pd.DataFrame | None) -> str:
    """Return a heading, and a table with the forecast of one series or the highest values of several.

    `peaks` has the forecast of each day's highest load, if the forecast covers whole days.
    """
    series_count = rows.series.nunique()
    subject = f"{series_count:,} series" if series_count > 1 else rows.series.iloc[0]
    heading = f"{manifest.study}: forecast of {subject} from {format_minute(manifest.wall_origin)} ({rows.time.dt.tz})"
    paragraphs = [wrap_paragraph(heading)]
    if manifest.alert is not None:
        paragraphs.append(_format_risks(manifest.at_risk, manifest.alert))
    if series_count == 1:
        paragraphs.append(_format_table(_tabulate_forecast(rows), _MAX_TIMES_SHOWN))
        paragraphs.append(_describe_peak(rows, peaks))
    else:
        peak_table = _format_table(_tabulate_series_peaks(rows), _MAX_SERIES_SHOWN)
        paragraphs.append(f"Highest forecast value of each series\n{peak_table}")
    return "\n\n".join(paragraph for paragraph in paragraphs if paragraph)


def format_bullets(sentences: Iterable[str]) -> str:
    """Return `sentences` as a list for the terminal, each after a dash."""
    return "\n".join(wrap_paragraph(f"- {sentence}", "  ") for sentence in sentences)


def _format_risks(risks: Sequence[Risk], alert: float) -> str:
    """Return how many series are at risk of passing a rating, and a sentence on each of the likeliest."""
    sentences = [describe_risk(risk) for risk in risks[:_MAX_SERIES_SHOWN]]
    if len(risks) > _MAX_SERIES_SHOWN:
        sentences.append(f'issue.json lists {len(risks) - _MAX_SERIES_SHOWN:,} more under "at_risk".')
    return join_lines(wrap_paragraph(summarise_risks(risks, alert)), format_bullets(sentences))


def _tabulate_forecast(rows: pd.DataFrame) -> pd.DataFrame:
    """Return one series' forecasts by time and model, with the narrowest interval of the first model beside it."""
    table = rows.pivot(index="time", columns="model", values="forecast")[rows.model.unique()]
    first_model_rows = _select_first_model(rows).set_index("time")
    # The bounds come in pairs of lo and hi, from the narrowest interval to the widest. The first pair goes in right
    # after the first model's column.
    narrowest_bounds = first_model_rows.filter(regex=r"^(lo|hi)_").columns[:2]
    for position, bound in enumerate(narrowest_bounds, start=1):
        table.insert(position, f"({bound})", first_model_rows[bound])
    return table.set_axis(table.index.strftime("%Y-%m-%d %H:%M").rename("time"))


def _tabulate_series_peaks(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the highest forecast of each series and model. If not all can be shown, the largest series come first."""
    peaks = rows.groupby(["series", "model"], sort=False).forecast.max().unstack(sort=False)
    if len(peaks) > _MAX_SERIES_SHOWN:
        peaks = peaks.sort_values(peaks.columns[0], ascending=False)
    return peaks


def _describe_peak(forecast: pd.DataFrame, peaks: pd.DataFrame | None) -> str:
    """Return a sentence on the highest daily peak that the first model expects, or "" if it has none."""
    if peaks is None:
        return ""
    rows = _select_first_model(forecast).dropna(subset="forecast")
    if not len(rows):
        return ""
    return wrap_paragraph(f"{describe_peak(find_highest_peak(rows, peaks))} {_PEAK_LEGEND}")


def _select_first_model(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the first model that has any. Rows are in the study's order of models."""
    return rows[rows.model == rows.model.iloc[0]]


def _format_recent_errors(result: NightResult, series_count: int) -> str:
    """Return a table of each model's rolling scores, the best first, with a heading and a legend."""
    heading = f"Error of the published forecasts over the last {_describe_window(result.night.study.nightly.window)}"
    if series_count > 1:
        heading += " (median of all series)"
    medians = result.current_scores.groupby("model", sort=False)[list(_SCORE_TITLES)].median()
    medians = medians.sort_values("rolling_mape").rename(columns=_SCORE_TITLES)
    return "\n".join([heading, _format_numbers(medians, decimals=2), wrap_paragraph(_SCORE_LEGEND)])


def _describe_window(window: Duration) -> str:
    """Return the scoring window in whole days, which is how the rolling scores count it."""
    days = window.minutes // DAY_MINUTES
    return "day" if days == 1 else f"{days} days"


def _describe_data_and_alerts(result: NightResult) -> list[str]:
    """Return sentences on the models that are over an alert limit, and on the suspect readings of the whole history."""
    breaches = result.breaches
    limits = result.night.study.nightly
    sentences = [describe_breach(row, limits) for _, row in breaches.head(_MAX_BREACHES_SHOWN).iterrows()]
    if len(breaches) > _MAX_BREACHES_SHOWN:
        sentences.append(
            f"scores.csv lists {format_count(len(breaches) - _MAX_BREACHES_SHOWN, 'more alert')}."
        )
    if result.manifest.suspects:  # By kind of fault, the number of readings that anomaly detection hid.
        sentences.append(
            "Readings that look wrong are hidden from the models. "
            f"The whole history has {describe_kind_counts(result.manifest.suspects)}."
        )
    return sentences


def _describe_publication(result: NightResult) -> list[str]:
    """Return a sentence for each way in which this is not simply a new and final forecast for the latest origin.

    The forecast may be a repeat, a revision, provisional (made from late or doubtful data, or lacking a model), or
    older than the latest. The run may also have published earlier origins that were missed.
    """
    night = result.night
    manifest = result.manifest
    sentences = []
    if not result.is_new:
        repeat = f"This forecast was already published at {manifest.issued_at}, and was left as it is."
        if result.was_made_again:
            sentences.append(f"{repeat} Making it again gave the same values.")
        else:
            if manifest.data_fingerprint != night.fleet.fingerprint:  # The hashes of the data then and now.
                repeat += " The data has changed since, and --dry-run shows what difference that makes."
            sentences.append(f"{repeat} To replace it now, add --reissue.")
    elif manifest.revision > 1:
        sentences.append(
            f"This is revision {manifest.revision} of this forecast. The earlier ones are kept. "
            f"{_compare_with_revision_before(result)}".strip()
        )

    if manifest.provisional:
        sentences.append(
            "This forecast is provisional, because some data or a model's forecast was missing or suspect, as the "
            "notes above say. If newer data changes it, a run will revise it, without --reissue."
        )
    # With `follows_data`, the origin was chosen from the end of the data. It may then lie ahead of the due origin, the
    # latest whose data should have arrived by now, and be provisional only because it was asked for early.
    if manifest.provisional and night.follows_data:
        due_origin = night.calendar.origin_due_at(night.request.now)
        if night.origins[-1] > due_origin:
            sentences.append(
                f"This forecast is not due yet. For the one that is, from {format_minute(due_origin)}, "
                "add --origin now."
            )

    backfilled = [origin for origin in result.published_origins if origin != night.origins[-1]]
    if backfilled:
        sentences.append(f"This run also published {format_count(len(backfilled), 'earlier forecast')}.")
    if not result.is_latest:
        sentences.append(
            "A later forecast is already published, so latest.csv and latest.json were left as they are."
        )
    return sentences


def _compare_with_revision_before(result: NightResult) -> str:
    """Return sentences on how the new revision differs from the one before, or "" if that can't be read."""
    archive = result.night.archive
    before = archive.find(result.manifest.wall_origin, result.manifest.revision - 1)
    rows_before = archive.forecast(before) if before else None
    return "" if rows_before is None else " ".join(describe_changes(rows_before, result.forecast))


def _format_footer(result: NightResult) -> str:
    """Return the lines that count this run's fits, and say where its files are."""
    folder = result.night.folder
    lines = [
        f"This run made {format_count(result.fit_count, 'model fit')}.",
        make_printable(f"Forecast: {folder}/{result.manifest.path}/forecast.csv"),
        make_printable(f"Page: {folder}/{NIGHTLY_PAGE_FILE}"),
    ]
    return "\n".join(lines)


def _format_table(values: pd.DataFrame, max_rows: int) -> str:
    """Format the first rows of a table of load values, with fewer decimals the larger the values are."""
    typical_size = values.abs().median(axis=None)
    if typical_size >= 1000:
        decimals = 0
    elif typical_size >= 100:
        decimals = 1
    else:
        decimals = 3
    text = _format_numbers(values.head(max_rows), decimals)
    if len(values) > max_rows:
        text += f"\n... and {len(values) - max_rows:,} more rows"
    return text


def _format_numbers(values: pd.DataFrame, decimals: int) -> str:
    """Format a table in aligned columns, with a dash for each missing value."""
    return align_table(values.map(lambda value: "-" if pd.isna(value) else f"{value:.{decimals}f}"))
