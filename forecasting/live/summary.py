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
from typing import TypeAlias

import pandas as pd

from forecasting.live.monitoring.alerts import describe_breach
from forecasting.live.monitoring.page import NIGHTLY_PAGE_FILE
from forecasting.live.publishing.changes import describe_changes
from forecasting.live.run import NightResult
from forecasting.live.schedule.origins import format_minute
from forecasting.report.data_warnings import describe_kind_counts
from forecasting.report.markdown import escape_markdown, markdown_list, markdown_table
from forecasting.report.peaks import describe_peak, find_peaks
from forecasting.report.risk import Risk, describe_risk, summarise_risks
from forecasting.report.terminal import (
    align_table,
    format_bullets,
    join_paragraphs,
    wrap_paragraph,
)
from forecasting.settings import DAY_MINUTES, Duration
from forecasting.store.manifest import ForecastManifest
from forecasting.wording import format_count, make_printable

_MAX_TIMES_SHOWN = 50
_MAX_SERIES_SHOWN = 10
_MAX_BREACHES_SHOWN = 5

_SCORE_TITLES = {"rolling_mape": "MAPE %", "vs_d7": "error vs d7", "tracking_signal": "tracking signal"}
_SCORE_LEGEND = (
    "An error vs d7 below 1 beats repeating last week. The tracking signal grows while forecasts run low, and falls "
    "while they run high. By chance alone it rarely passes 20 in either direction."
)
_PEAK_LEGEND = "The peak can be above the forecast for that time, because another time may turn out higher."


Block: TypeAlias = str | list[str] | pd.DataFrame
"""A part of the summary: a paragraph, the sentences of a list with bullets, or a table of text."""


def format_night_summary(result: NightResult) -> str:
    """Return the summary for the terminal: the forecast, recent errors, notes, and file paths."""
    return join_paragraphs(_format_text(_summarise(result)), _format_footer(result))


def format_night_markdown(result: NightResult) -> str:
    """Return the summary as Markdown, with users' text escaped."""
    paragraphs = []
    for block in [*_summarise(result), _format_footer(result).splitlines()]:
        if isinstance(block, pd.DataFrame):
            paragraphs.append(markdown_table(block))
        elif isinstance(block, list):
            paragraphs.append(markdown_list(block))
        else:
            paragraphs.append(escape_markdown(block))
    return f"## {join_paragraphs(*paragraphs)}"


def format_forecast(manifest: ForecastManifest, rows: pd.DataFrame, peaks: pd.DataFrame | None) -> str:
    """Return a heading, and a table with the forecast of one series or the peaks of several, for the terminal.

    `peaks` has the forecast of each day's highest load, if the forecast covers whole days.
    """
    return _format_text(_summarise_forecast(manifest, rows, peaks))


def _format_text(blocks: Iterable[Block]) -> str:
    paragraphs = []
    for block in blocks:
        if isinstance(block, pd.DataFrame):
            paragraphs.append(align_table(block))
        elif isinstance(block, list):
            paragraphs.append(format_bullets(block))
        else:
            paragraphs.append(wrap_paragraph(block))
    return join_paragraphs(*paragraphs)


def _summarise(result: NightResult) -> list[Block]:
    manifest = result.manifest
    blocks = _summarise_forecast(manifest, result.forecast, result.night.archive.peaks(manifest))
    if len(result.current_scores):
        blocks += _summarise_recent_errors(result, result.forecast.series.nunique())
    return [*blocks, [*manifest.notes, *_describe_data_and_alerts(result), *_describe_publication(result)]]


def _summarise_forecast(
    manifest: ForecastManifest, rows: pd.DataFrame, peaks: pd.DataFrame | None
) -> list[Block]:
    series_count = rows.series.nunique()
    subject = f"{series_count:,} series" if series_count > 1 else rows.series.iloc[0]
    if manifest.unit and not manifest.other_units:
        subject += f" in {manifest.unit}"
    blocks: list[Block] = [
        f"{manifest.study}: forecast of {subject} from {format_minute(manifest.wall_origin)} ({rows.time.dt.tz})"
    ]
    if manifest.alert is not None:
        blocks += [summarise_risks(manifest.at_risk, manifest.alert), _describe_risks(manifest.at_risk)]
    if series_count == 1:
        return [
            *blocks,
            *_show_first_rows(_tabulate_forecast(rows), _MAX_TIMES_SHOWN),
            _describe_peak(rows, peaks),
        ]
    return [
        *blocks,
        "The peak of each series",
        *_show_first_rows(_tabulate_series_peaks(rows, peaks), _MAX_SERIES_SHOWN),
    ]


def _describe_risks(risks: Sequence[Risk]) -> list[str]:
    """Return a sentence on each of the series that are likeliest to pass a rating."""
    sentences = [describe_risk(risk) for risk in risks[:_MAX_SERIES_SHOWN]]
    if len(risks) > _MAX_SERIES_SHOWN:
        sentences.append(f'issue.json lists {len(risks) - _MAX_SERIES_SHOWN:,} more under "at_risk".')
    return sentences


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


def _tabulate_series_peaks(rows: pd.DataFrame, peaks: pd.DataFrame | None) -> pd.DataFrame:
    """Return the peak of each series and model. If not all can be shown, the largest series come first."""
    table = find_peaks(rows, peaks).peak.unstack(sort=False)
    if len(table) > _MAX_SERIES_SHOWN:
        table = table.sort_values(table.columns[0], ascending=False)
    return table


def _describe_peak(forecast: pd.DataFrame, peaks: pd.DataFrame | None) -> str:
    """Return a sentence on the highest daily peak that the first model expects, or "" if it has none."""
    if peaks is None:
        return ""
    rows = _select_first_model(forecast).dropna(subset="forecast")
    if not len(rows):
        return ""
    return f"{describe_peak(find_peaks(rows, peaks).reset_index().iloc[0])} {_PEAK_LEGEND}"


def _select_first_model(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of the first model that has any. Rows are in the study's order of models."""
    return rows[rows.model == rows.model.iloc[0]]


def _summarise_recent_errors(result: NightResult, series_count: int) -> list[Block]:
    """Return a table of each model's rolling scores, the best first, with a heading and a legend."""
    heading = f"Error of the published forecasts over the last {_describe_window(result.night.study.nightly.window)}"
    if series_count > 1:
        heading += " (median of all series)"
    medians = result.current_scores.groupby("model", sort=False)[list(_SCORE_TITLES)].median()
    medians = medians.sort_values("rolling_mape")
    legend = f"MAPE is the mean error in percent of the load. {_SCORE_LEGEND}"
    if result.manifest.near_zero:
        medians = medians.drop(columns="rolling_mape").sort_values("vs_d7")
        legend = f"Percentage errors are left out, since some load comes near zero. {_SCORE_LEGEND}"
    return [heading, _format_numbers(medians.rename(columns=_SCORE_TITLES), decimals=2), legend]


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


def _show_first_rows(values: pd.DataFrame, max_rows: int) -> list[Block]:
    """Format the first rows of a table of load values, with fewer decimals the larger the values are."""
    typical_size = values.abs().median(axis=None)
    if typical_size >= 1000:
        decimals = 0
    elif typical_size >= 100:
        decimals = 1
    else:
        decimals = 3
    remark = f"... and {len(values) - max_rows:,} more rows" if len(values) > max_rows else ""
    return [_format_numbers(values.head(max_rows), decimals), remark]


def _format_numbers(values: pd.DataFrame, decimals: int) -> pd.DataFrame:
    """Turn a table of numbers into text, with a dash for each missing value."""
    return values.map(lambda value: "-" if pd.isna(value) else f"{value:.{decimals}f}")
