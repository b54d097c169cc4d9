"""Writing a backtest's results: the tables, the report, and the record ``run.json``.

The scores arrive separately for each *partition*, which is a group of series that one task handled, and are merged
here. The record says "writing" until all else is in place, so no partial result looks complete.

A backtest forecasts a past period and scores the forecasts. Its series are the *fleet*. A *chunk* is one model's cached
forecasts for one series over a span of time, and the record counts how many were computed and how many reused. The
record's ``files`` gives the checksum of each result file by its path in the run's folder.

`fleet.metadata` summarises each series that could be read, and `fleet.positions` gives its place in the data by its
name. `spec` is the study with the dates to forecast. A `Run` reads a folder of results.
"""

import json
import time
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from threadpoolctl import threadpool_limits

import forecasting
from forecasting.backtest.previous import keep_as_previous, list_result_files
from forecasting.backtest.scoring import BacktestScores, forecast_file
from forecasting.engine.fit import FitStatistics
from forecasting.engine.pipeline import FleetResult
from forecasting.engine.spec import RunSpec
from forecasting.fleet.partitions import Fleet
from forecasting.report.backtest_page import write_report
from forecasting.report.findings import Findings
from forecasting.report.notes import render_notes_text
from forecasting.store.folder import Folder
from forecasting.store.integrity import checksum
from forecasting.store.run import NOTES_FILE, REPORT_FILE, Run, read_record, write_record
from forecasting.store.safe_csv import to_csv

# The record gives the versions of these packages.
_PACKAGES = ("numpy", "pandas", "numba", "scipy", "scikit-learn", "lightgbm", "holidays", "prefect", "dask")


class RunTimings(NamedTuple):
    """The start times and the worker count of a run, which go into its record.

    Attributes
    ----------
    started_at : float
        When the run started, in seconds since 1970.
    aggregation_started_at : float
        When the run started to score its partitions, in seconds since 1970.
    worker_count : int
        The number of workers that it had.
    """

    started_at: float
    aggregation_started_at: float
    worker_count: int


def hash_run_identity(spec: RunSpec, fleet: Fleet) -> str:
    """Return a hash of the code, the settings and the data, which two runs share only if their results are the same.

    A repeated command uses it to find that its results are there already. Each series' `identity` stands for its data,
    and `spec.identities` for the models' settings and for the code of the user's own models.
    """
    data = [
        [metadata.identity for metadata in fleet.metadata],
        repr(fleet.skipped),
        fleet.network_fingerprint,
        repr(fleet.events),
    ]
    settings = [spec.study.described(), str(spec.start), str(spec.end), spec.chunk_span]
    return checksum(json.dumps([_hash_source_code(), settings, data, spec.identities]).encode())


def holds_complete_run(folder: Folder, identity: str) -> bool:
    """Return whether `folder` holds the complete and undamaged results of the run with this `identity` hash."""
    record = read_record(folder) or {}
    return (
        record.get("status") == "complete" and record.get("identity") == identity and Run(folder).is_intact()
    )


def start_writing(folder: Folder, fleet: Fleet, keeps_previous: bool) -> None:
    """Mark the run in `folder` as unfinished, and clear its results away, or with `keeps_previous` aside."""
    earlier_record = read_record(folder) or {}
    earlier_files = earlier_record.get("files", {})
    planned_files = [forecast_file(metadata.name) for metadata in fleet.metadata]
    # The record lists the earlier and the planned files, so that the next run can still clear them away if this one
    # is killed. The planned files have no checksum yet.
    write_record(folder, {"status": "writing", "files": earlier_files | dict.fromkeys(planned_files, "")})

    if keeps_previous and earlier_record.get("status") == "complete":
        keep_as_previous(folder, earlier_record)
    folder.map_files(folder.remove, set(list_result_files(earlier_record)) - set(planned_files))


def write_results(
    spec: RunSpec,
    fleet: Fleet,
    folder: Folder,
    result: FleetResult[BacktestScores] | None,
    timings: RunTimings,
) -> Run:
    """Write the tables, the report and `run.json`, and return the finished run.

    `result` has each partition's scores (`outputs`), the size of the whole work (`estimate`), and the part that this
    run computed (`statistics`). If it is None, the folder holds this very run already. Then only the record's counts
    and timings are updated, and the notes and the report are written if they are missing.
    """
    with threadpool_limits(1):  # Numerical libraries get one thread, as they do in every task.
        if result:
            record = _write_tables(spec, fleet, folder, result)
            statistics = result.statistics
            chunk_count = result.estimate.chunk_count
        else:
            record = read_record(folder) or {}
            statistics = FitStatistics()
            chunk_count = record["chunks_computed"] + record["chunks_reused"]

        # The report reads the run as if it were complete, while the stored record does not say so yet.
        run = Run.being_written(folder, record | _describe_completion(statistics, chunk_count, timings))
        # `start_writing` has deleted any earlier run's notes and report, so a file that exists is this run's.
        if folder.read(NOTES_FILE) is None:  # The notes say in plain text what the tables show.
            folder.write(NOTES_FILE, render_notes_text(Findings(run)).encode())
        if folder.read(REPORT_FILE) is None:
            write_report(run)

    # The timings are taken again, so that they include the report.
    write_record(folder, record | _describe_completion(statistics, chunk_count, timings))
    return Run(folder)


def _describe_completion(statistics: FitStatistics, chunk_count: int, timings: RunTimings) -> dict[str, Any]:
    """Return the keys of the record that mark the run complete, and say how much work it took up to this moment.

    Of the ``timings``, ``total`` and ``aggregation`` are wall seconds since the run and its scoring began, and
    ``chunks_cpu`` is the CPU seconds that this run's fits and forecasts took on all workers.
    """
    now = time.time()
    seconds = {
        "total": now - timings.started_at,
        "aggregation": now - timings.aggregation_started_at,
        "chunks_cpu": statistics.cpu_seconds,
    }
    return {
        "fits": statistics.fit_count,
        "chunks_computed": statistics.chunk_count,
        "chunks_reused": chunk_count - statistics.chunk_count,
        "status": "complete",
        "finished": datetime.now(UTC).isoformat(timespec="seconds"),
        "workers": timings.worker_count,
        "timings": {name: round(value, 2) for name, value in seconds.items()},
    }


def _write_tables(
    spec: RunSpec, fleet: Fleet, folder: Folder, result: FleetResult[BacktestScores]
) -> dict[str, Any]:
    """Merge the partitions' scores, write ``tables/``, and return the keys of the record that describe the results.

    The scores are merged into those of the first partition, which change. The table ``skipped`` lists the series that
    were left out, and a fleet has it even if it is empty.
    """
    scores, *other_scores = result.outputs
    for partition_scores in other_scores:
        scores.merge(partition_scores)

    # `input_uses` says which model read which covariate, such as temperature, and whether that was a forecast.
    tree = fleet.hierarchy.tree if fleet.hierarchy else None
    tables, scoring_summary = scores.table_builder.finish(scores.input_uses, tree)
    if scores.weather_table is not None:  # This table says how much the weather improved the forecasts.
        tables["weather"] = scores.weather_table
    events_known = _describe_how_events_are_known(fleet)
    if spec.study.events:  # The tables that say which weather a score rests on say that of the events too.
        tables |= {
            name: table.assign(events=events_known)
            for name, table in tables.items()
            if "observed_inputs" in table
        }
    pretrained_names = spec.lineup.pretrained_names
    if pretrained_names and "ranking" in tables:
        tables["ranking"] = tables["ranking"].assign(
            pretrained=tables["ranking"].model.isin(pretrained_names)
        )
    skipped_rows = [vars(skipped) for skipped in result.skipped]
    if fleet.size > 1 or skipped_rows:
        tables["skipped"] = pd.DataFrame(skipped_rows, columns=["series", "kind", "reason"])

    # An earlier run may have left forecasts of a series that this one had to skip.
    skipped_names = [skipped.series for skipped in result.skipped if skipped.series in fleet.positions]
    folder.map_files(folder.remove, [forecast_file(name) for name in skipped_names])

    for name, table in tables.items():
        content = to_csv(_sort_by_series(name, table, fleet))
        folder.write(f"tables/{name}.csv", content)
        scores.checksums[f"tables/{name}.csv"] = checksum(content)

    study = spec.study
    return {
        "identity": hash_run_identity(spec, fleet),
        "study": study.described(),
        "data_fingerprint": fleet.fingerprint,
        "versions": dict(_package_versions()),
        # All fits behind the results, cached or not. The key "fits" counts only those that this run made.
        "fits_total": result.estimate.fit_count,
        "fits_failed": int(tables["failures"].fits.sum()),
        # For each combination of models, the number of forecasts at which one of its members was missing.
        "short_handed": dict(scores.origins_missing_members),
        # The covariates whose measurements stood in for a forecast, which makes the scores optimistic.
        "observed_inputs": sorted({use.input for use in scores.input_uses if use.kind == "observed"}),
        "input_kinds": dict(sorted((use.input, use.kind) for use in scores.input_uses)),
        # False if --start or --end changed the study's own period.
        "whole_test_period": spec.start in (None, study.test.start) and spec.end in (None, study.test.end),
        "scoring": scoring_summary,
        "cpu_seconds_by_model": {name: round(seconds, 3) for name, seconds in scores.cpu_seconds.items()},
        # The models that the user asked for, without those that only serve a combination.
        "models": spec.lineup.shown,
        # Those of the models that rest on published weights, and so may have seen public test data.
        "pretrained": pretrained_names,
        # Those of the models that gave at least one forecast.
        "forecasting": sorted(scores.models_with_forecasts),
        "series": [
            series | {"unit": fleet.find_unit(series["name"]).name}
            for series in sorted(scores.series_records, key=lambda series: fleet.positions[series["name"]])
        ],
        "skipped": skipped_rows,
        "parents": tree.parents if tree else {},
        # Without a hierarchy, these series were found to be sums of others, and are left out of the table "total".
        "noticed_sums": list(fleet.noticed_sums),
        "events_known": events_known,
        # Sentences on the rows of the events that match no series or no time.
        "event_notes": list(fleet.event_notes),
        "tables": list(tables),
        "files": scores.checksums,
    }


def _describe_how_events_are_known(fleet: Fleet) -> str:
    """Return "undated" if any event lacks its time of issue, and otherwise "as issued", or "none" without events."""
    if not fleet.events:
        return "none"
    return "as issued" if all(event.issued for event in fleet.events) else "undated"


def _sort_by_series(table_name: str, table: pd.DataFrame, fleet: Fleet) -> pd.DataFrame:
    """Put a table's rows in the order of the series in the data, which is not the order of the partitions."""
    # A skipped series may have been unreadable, and then has no position.
    if fleet.size <= 1 or table_name == "skipped" or "series" not in table:
        return table
    table = table.iloc[table.series.map(fleet.positions).argsort(kind="stable")]
    # The table "series" scores each model on each series. Models that read the future on purpose come last in it.
    if table_name == "series":
        table = table.sort_values("lookahead", kind="stable")
    return table


@cache
def _package_versions() -> dict[str, str]:
    """Return the installed version of rollcast and of each of `_PACKAGES`, by name."""
    return {"rollcast": forecasting.__version__} | {name: version(name) for name in _PACKAGES}


@cache
def _hash_source_code() -> str:
    """Hash all Python files of the library, since any edit may change a table or the report without a new version."""
    paths = sorted(Path(forecasting.__file__).parent.rglob("*.py"))
    return checksum(b"".join(path.read_bytes() for path in paths))
