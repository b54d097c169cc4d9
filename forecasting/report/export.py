"""Export stored forecasts for other programs: as CSV, as a workbook, in Nixtla's columns, or into a database.

The forecasts are read one series and a few models at a time, so that a large run need not fit in memory.

A forecast's origin is its start, and a target is one step of time that it covers, in the column ``time``. The *long*
format has a row for each series, model, origin and target. The *wide* format has columns for each model instead. Nixtla
makes forecasting libraries, whose tools for evaluation read a wide format of their own. A prediction interval's level
is the percentage of actual values that it should hold: the level 80 has the bounds ``lo_80`` and ``hi_80``.

A *run* is a backtest or a nightly folder, and its *study* is the user's settings file.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import IO

import numpy as np
import pandas as pd

from forecasting.database.table_writer import PEAKS_SUFFIX, open_table_writer
from forecasting.errors import InputError, suggest, suggest_briefly
from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, BASE_COLUMN, RATING_COLUMNS
from forecasting.report.findings import Findings
from forecasting.report.notes import describe_run, describe_table
from forecasting.series.zones import zone_label
from forecasting.settings import Duration
from forecasting.store.safe_csv import write_large_csv
from forecasting.store.stored_forecasts import BacktestForecasts, StoredForecasts
from forecasting.store.workbook import Workbook

NameFilter = Sequence[str] | None
"""The names of the models or series to export. None, or an empty sequence, stands for all."""

_MODELS_PER_READ = 8
_SHARED_COLUMNS = ("series", "origin", "time", "step", "actual")
"""The first columns of the wide format, which are the same for every model.

``step`` is the number of the target within its forecast, from 1, and ``actual`` is the load that was observed.
"""


def export_to_stream(
    run: StoredForecasts, stream: IO[bytes], format: str, models: NameFilter = None, series: NameFilter = None
) -> None:
    """Write the forecasts of `models` and `series` to a stream.

    `format` is ``csv`` for the long format, ``xlsx`` for a workbook with the wide format and the run's scores, or
    ``nixtla`` for CSV in Nixtla's wide format.
    """
    models, series = select_models_and_series(run, models, series)
    if format == "xlsx":
        _write_workbook(run, stream, models, series)
    elif format == "nixtla":
        write_large_csv(_read_nixtla_format(run, models, series), stream)
    elif format == "csv":
        write_large_csv(_read_long_format(run, models, series), stream)
    else:
        raise InputError(f"there is no format {format!r}. {suggest(format, ('csv', 'xlsx', 'nixtla'))}")


def export_to_database(
    run: StoredForecasts, url: str, table: str, models: NameFilter = None, series: NameFilter = None
) -> int:
    """Write the forecasts of `models` and `series` into a database table, and return the number of rows.

    The rows are in the long format, with the study's name in a column ``study``, so that studies can share a table.
    In one transaction, they replace all earlier rows with that name, also those of other runs, models and series.
    A run with a hierarchy or ratings also fills the companion tables ``_hierarchy`` and ``_peaks``.
    """
    study_name = run.study_name
    n_written = 0
    # "backtests" marks what the table holds, so that live forecasts can't be written into the same one.
    with open_table_writer(url, table, "backtests") as writer:
        models, series = select_models_and_series(run, models, series)
        for forecasts in _read_long_format(run, models, series):
            rows = forecasts.assign(study=study_name)
            # The first rows tell which columns the table needs. A table that exists without the required columns holds
            # something else, and is refused.
            if n_written == 0:
                required_columns = ["series", "model", "origin", "time", "forecast", "actual"]
                writer.create_or_extend(rows, required_columns)
                writer.execute_for_study(study_name, "DELETE")  # This deletes only this study's rows.
            writer.append(rows)
            n_written += len(rows)

        writer.replace_hierarchy(study_name, run.parents)
        if writer.list_columns(PEAKS_SUFFIX):
            writer.execute_for_study(study_name, "DELETE", suffix=PEAKS_SUFFIX)
        peaks = _read_network_peaks(run, models, series)
        if peaks is not None:
            writer.write_peaks(peaks.assign(study=study_name))
    return n_written


def select_models_and_series(
    run: StoredForecasts, models: NameFilter, series: NameFilter
) -> tuple[list[str], list[str]]:
    """Return the models and the series to export, in the run's order. Raises `InputError` for an unknown name."""
    return (
        _select_names(run, "model", models, run.models),
        _select_names(run, "series", series, run.series),
    )


def _select_names(run: StoredForecasts, noun: str, requested: NameFilter, available: list[str]) -> list[str]:
    """Return the `requested` names in the order of `available`. An error calls an unknown one a `noun`."""
    if not requested:
        return list(available)
    for name in requested:
        if name not in available:
            hint = suggest_briefly(name, available)
            raise InputError(f"the run in {run.folder} has no {noun} {name!r}. {hint}")
    return [name for name in available if name in requested]


def _read_long_format(run: StoredForecasts, models: list[str], series: list[str]) -> Iterator[pd.DataFrame]:
    """Yield the forecasts in the long format, for one series and a few models at a time.

    The columns are `_SHARED_COLUMNS`, ``model`` and ``forecast``, and any bounds (``lo_80``) and quantiles (``q_0.1``).
    """
    for name in series:
        for first in range(0, len(models), _MODELS_PER_READ):
            yield run.forecasts(models[first : first + _MODELS_PER_READ], name)


def _read_network_peaks(run: StoredForecasts, models: list[str], series: list[str]) -> pd.DataFrame | None:
    """Return the daily peaks, with each day's chances of passing a rating, if the run has a hierarchy or ratings."""
    return run.peaks(models, series) if run.parents or run.study.get("ratings") else None


def _read_wide_format(
    run: StoredForecasts, models: list[str], series: list[str], other_columns: Sequence[str]
) -> Iterator[pd.DataFrame]:
    """Yield a frame for each series, with a row for each origin and target, and columns for each model.

    Those of `other_columns` that the run has are given for each model too, under names such as ``d1-base``.
    """
    levels_by_model, probabilistic_models = _find_uncertainty(run)
    for name in series:
        # In a nightly folder, a model may lack some origins.
        rows = pd.concat(_read_long_format(run, models, [name]))
        shared = (
            rows[list(_SHARED_COLUMNS)].drop_duplicates(["origin", "time"]).sort_values(["origin", "time"])
        )
        keys = pd.MultiIndex.from_frame(shared[["origin", "time"]])
        columns = dict(shared.set_axis(keys).items())
        for model in models:
            model_rows = rows[rows.model == model].set_index(["origin", "time"]).reindex(keys)
            columns[model] = model_rows.forecast
            columns |= _interval_columns(model, model_rows, levels_by_model.get(model, []))
            if model in probabilistic_models:  # The other models have the quantile columns too, but empty.
                columns |= _quantile_columns(model, model_rows)
            columns |= {f"{model}-{column}": model_rows[column] for column in other_columns if column in rows}
        yield pd.DataFrame(columns).reset_index(drop=True)


def _find_uncertainty(run: StoredForecasts) -> tuple[dict[str, list[int]], Collection[str]]:
    """Return the levels of each model's intervals in rising order, and the models that have intervals or quantiles."""
    if isinstance(run, BacktestForecasts):
        intervals = run.run.tables.get("intervals")  # It has a row for each model and level.
        levels_by_model = {} if intervals is None else intervals.groupby("model")["level"].agg(list).to_dict()
        return levels_by_model, Findings(run.run).probabilistic_models
    levels = sorted(
        int(name.removeprefix("lo_"))
        for name in run.forecasts(run.models, run.series[0]).filter(regex="^lo_")
    )
    return dict.fromkeys(run.models, levels), run.models


def _interval_columns(model: str, rows: pd.DataFrame, levels: list[int]) -> dict[str, pd.Series]:
    """Return a model's bounds under Nixtla's names and in its order, from the lowest bound to the highest.

    `levels` must be in rising order. A model named ``d1`` gets ``d1-lo-95``, ``d1-lo-80``, ``d1-hi-80``, ``d1-hi-95``.
    """
    lower_bounds = {f"{model}-lo-{level}": rows[f"lo_{level}"] for level in reversed(levels)}
    upper_bounds = {f"{model}-hi-{level}": rows[f"hi_{level}"] for level in levels}
    return lower_bounds | upper_bounds


def _quantile_columns(model: str, rows: pd.DataFrame) -> dict[str, pd.Series]:
    """Return a model's quantiles under Nixtla's names: ``q_0.1`` becomes ``d1-q-10`` for a model named ``d1``."""
    percents = {name: 100 * float(name.removeprefix("q_")) for name in rows if name.startswith("q_")}
    return {f"{model}-q-{percent:g}": rows[name] for name, percent in percents.items()}


def _read_nixtla_format(run: StoredForecasts, models: list[str], series: list[str]) -> Iterator[pd.DataFrame]:
    """Yield a frame for each series, in the columns that Nixtla's ``cross_validation`` returns.

    Nixtla's ``cutoff`` is the timestamp of the last value that a forecast knew, one step before the data ends. The
    study's ``gap`` is the time from the end of the data to the origin. With hourly data, an origin at midnight and a
    gap of 12 hours, the data ends at 12:00 and the ``cutoff`` is 11:00. Times are in UTC, since the series may have
    different zones.
    """
    if not run.study:
        raise InputError(
            f"{run.folder} has no record of its study's gap until its next forecast. Choose another --format."
        )
    gap = pd.Timedelta(minutes=Duration(run.study["gap"]).minutes)
    for name, rows in zip(series, _read_wide_format(run, models, series, [BASE_COLUMN]), strict=True):
        data_end = _subtract_on_wall_clock(rows.origin, gap) if gap else rows.origin
        key_columns = {
            "unique_id": rows.series,
            "ds": rows.time.dt.tz_convert("UTC"),
            "cutoff": data_end.dt.tz_convert("UTC") - pd.Timedelta(minutes=run.find_step_minutes(name)),
            "y": rows.actual,
        }
        model_columns = rows.iloc[:, len(_SHARED_COLUMNS) :]
        yield pd.concat([pd.DataFrame(key_columns), model_columns], axis=1)


def _subtract_on_wall_clock(times: pd.Series, duration: pd.Timedelta) -> pd.Series:
    """Go back by `duration` on the local clock, which is how the backtest counted the study's gap.

    A gap of 12 hours before midnight thus ends the data at 12:00, even on the day of a clock change.
    If a clock change repeats the resulting time, its first occurrence is taken. If one skips it, the first time after
    the change is taken. The backtest's clock turns such times into instants in the same way.
    """
    wall_times = times.dt.tz_localize(None) - duration
    # pandas reads True as summer time, which comes first when the clocks go back.
    is_first_pass = np.ones(len(times), dtype=bool)
    return wall_times.dt.tz_localize(times.dt.tz, ambiguous=is_first_pass, nonexistent="shift_forward")


def _write_workbook(run: StoredForecasts, stream: IO[bytes], models: list[str], series: list[str]) -> None:
    """Write an Excel workbook with the forecasts in the wide format, and for a backtest its notes and its scores.

    `models` and `series` limit only the forecasts. The notes, the scores and the list of time zones describe the whole
    run. Each table comes with a sentence or two that explain it.
    """
    findings = Findings(run.run) if isinstance(run, BacktestForecasts) else None
    zones = sorted(map(zone_label, run.timezones))
    clock = f"the clock of {zones[0]}"
    if len(zones) > 1:
        clock = f"each series' own clock (the run has {', '.join(zones)})"
    # The caption warns if observed weather stood in for a forecast. `whole_horizon` leaves out its other caveat, that
    # only the start of each forecast is scored, since this sheet holds every step.
    caveat = (
        findings.caption(whole_horizon=True) if findings else "Each origin has its last published revision."
    )
    note = f"Times are interval starts on {clock}. {caveat}"
    with Workbook(stream) as workbook:
        if findings:
            workbook.add_lines("notes", describe_run(findings))
        rows = _read_wide_format(run, models, series, [ADJUSTMENT_COLUMN, BASE_COLUMN, *RATING_COLUMNS])
        workbook.add_table("forecasts", map(_to_wall_clock, rows), note)
        peaks = _read_network_peaks(run, models, series)
        if peaks is not None:
            times = {name: peaks[name].dt.tz_localize(None) for name in peaks.select_dtypes("datetimetz")}
            workbook.add_table(
                "days", [peaks.assign(**times)], f"Each day's peak. Times are in {peaks.time.dt.tz}."
            )
        if findings:
            for name, table in findings.run.tables.items():
                workbook.add_table(name, [table], describe_table(findings, name))


def _to_wall_clock(rows: pd.DataFrame) -> pd.DataFrame:
    """Drop the time zone, since Excel has none. A new column ``utc_offset`` tells a repeated hour's passes apart."""
    wall_times = rows.time.dt.tz_localize(None)
    offset_hours = (wall_times - rows.time.dt.tz_convert(None)) / pd.Timedelta(hours=1)
    rows = rows.assign(origin=rows.origin.dt.tz_localize(None), time=wall_times)
    # No model may be named like a shared column, but one may be named "utc_offset".
    rows.insert(_SHARED_COLUMNS.index("time") + 1, "utc_offset", offset_hours, allow_duplicates=True)
    return rows
