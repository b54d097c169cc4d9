"""Aggregation: from stored chunks to a run's forecasts, tables and record, one series at a time."""

import dataclasses
import json
import time
from collections import Counter
from datetime import UTC, datetime
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd

import forecasting
from forecasting.engine.assemble import assemble
from forecasting.engine.backlog import Work
from forecasting.engine.chunks import Chunk
from forecasting.engine.fitting import Tally, fetch
from forecasting.engine.plan import Plan, SeriesPlan
from forecasting.evaluation.forecasts import Scored
from forecasting.evaluation.tables import TableBuilder
from forecasting.files import file_name
from forecasting.models.contract import Model
from forecasting.report.backtest_page import write_report
from forecasting.report.findings import Findings
from forecasting.report.notes import notes_text
from forecasting.series.load_series import LoadSeries
from forecasting.store.chunks import ChunkResult
from forecasting.store.folder import Folder
from forecasting.store.run import NOTES, REPORT, Run, checksum, read_record, to_parquet, write_record
from forecasting.store.spreadsheet import to_csv

_PACKAGES = ("numpy", "pandas", "numba", "scipy", "scikit-learn", "lightgbm", "holidays", "prefect", "dask")


def write_results(work: Work, folder: Folder, tally: Tally, began: float, workers: int = 1) -> Run:
    """Write the run of `work`, whose chunks were computed as `tally` says, from the time `began` on.

    `run.json` says "writing" until all else is in place, so no partial result looks whole.
    """
    plan, aggregation_began = work.plan, time.time()
    earlier = read_record(folder) or {}
    identity = _identity(plan)
    is_same = earlier.get("status") == "complete" and earlier.get("identity") == identity
    reused = is_same and Run(folder).is_intact()
    if reused:
        record = earlier
    else:
        writer = _Writer(plan, folder, earlier)
        record = {"identity": identity, **writer.write()}
        tally += writer.tally

    def finished() -> dict[str, Any]:
        seconds = {
            "total": time.time() - began,
            "aggregation": time.time() - aggregation_began,
            "chunks_cpu": tally.seconds,
        }
        return record | {
            "fits": tally.fits,
            "fits_total": work.fits,
            "chunks_computed": tally.chunks,
            "chunks_reused": work.chunks - tally.chunks,
            "status": "complete",
            "finished": datetime.now(UTC).isoformat(timespec="seconds"),
            "workers": workers,
            "timings": {name: round(value, 2) for name, value in seconds.items()},
        }

    run = Run.being_written(folder, finished())
    if not reused or folder.read(NOTES) is None:
        folder.write(NOTES, notes_text(Findings(run)).encode())
    if not reused or folder.read(REPORT) is None:
        write_report(run)
    write_record(folder, finished())
    return Run(folder)


class _Writer:
    def __init__(self, plan: Plan, folder: Folder, earlier: dict[str, Any]) -> None:
        self.tally = Tally()
        self._plan, self._folder = plan, folder
        self._earlier_files = earlier.get("files", {})
        self._files: dict[str, str] = {}
        self._cpu_by_model: Counter[str] = Counter()

    def write(self) -> dict[str, Any]:
        plan, study = self._plan, self._plan.study
        planned = {_forecast_file(series.name): "" for series in plan.series}
        write_record(self._folder, {"status": "writing", "files": self._earlier_files | planned})
        for name in (REPORT, NOTES, *self._earlier_files):
            if ".." not in name:
                self._folder.remove(name)
        builder = TableBuilder(plan.lineup.labels, study.models, study.tables, study.published)
        described, short_handed = [], Counter[str]()
        stand_ins: dict[str, set[str]] = {}
        for part in plan:
            scored = assemble(plan, part, self._fetch)
            rows = (scored.long(name, plan.study.intervals.columns) for name in plan.lineup.shown)
            self._put(_forecast_file(scored.series), to_parquet(rows))
            builder.add(scored)
            described.append(_describe_series(part.series, scored))
            short_handed.update(scored.short_handed)
            for name, inputs in _stand_ins(plan, part).items():
                stand_ins.setdefault(name, set()).update(inputs)
        tables, scoring = builder.finish(stand_ins)
        for name, table in tables.items():
            self._put(f"tables/{name}.csv", to_csv(table))
        return {
            "study": plan.study.described(),
            "data_fingerprint": checksum("".join(about["fingerprint"] for about in described).encode()),
            "versions": {"rollcast": forecasting.__version__} | {name: version(name) for name in _PACKAGES},
            "fits_failed": int(tables["failures"].fits.sum()),
            "short_handed": dict(short_handed),
            "observed_inputs": sorted(set().union(*stand_ins.values())),
            "whole_test_period": plan.start in (None, study.test.start)
            and plan.end in (None, study.test.end),
            "scoring": scoring,
            "cpu_seconds_by_model": {name: round(value, 3) for name, value in self._cpu_by_model.items()},
            "models": plan.lineup.shown,
            "series": described,
            "tables": list(tables),
            "files": self._files,
        }

    def _fetch(self, chunk: Chunk) -> ChunkResult:
        result, tally = fetch(chunk, self._folder)
        self.tally += tally
        self._cpu_by_model[chunk.job.name] += result.seconds  # type: ignore[assignment]
        return result

    def _put(self, name: str, content: bytes) -> None:
        self._folder.write(name, content)
        self._files[name] = checksum(content)


def _stand_ins(plan: Plan, part: SeriesPlan) -> dict[str, set[str]]:
    """By model, the inputs that it reads whose observed values stand in for a forecast."""
    found: dict[str, set[str]] = {}
    for name, entry in plan.lineup.entries.items():
        read = {given for member in entry.members for given in found[member]}
        if isinstance(entry.settings, Model):
            read = {given for chunk in part.chunks[entry.settings][:1] for given in chunk.job.needs.inputs}
        found[name] = {given for given in read if part.grid.availability[given] == "observed"}
    return found


def _forecast_file(series: str) -> str:
    return f"forecasts/{file_name(series)}.parquet"


def _describe_series(series: LoadSeries, scored: Scored) -> dict[str, Any]:
    times: pd.Series = scored.rows.time
    return {
        "name": series.name,
        "file": _forecast_file(series.name),
        "fingerprint": series.fingerprint(),
        "timezone": series.timezone,
        "step_minutes": series.step_minutes,
        "origins": scored.rows.origin.nunique(),
        "first_target": times.min().isoformat(),
        "last_target": times.max().isoformat(),
        "unobserved": int(scored.rows.reading.isna().sum()),
        "suspect_targets": int(scored.rows.reading.count() - scored.rows.actual.count()),
        "repairs": [dataclasses.asdict(repair) for repair in series.repairs],
    }


def _identity(plan: Plan) -> str:
    """Equal for two runs only if they would write the same results."""
    series = [(s.name, s.timezone, s.fingerprint(), repr(s.repairs)) for s in plan.series]
    keys = [chunk.key for chunk in plan.chunks()]
    parts = [_code_hash(), plan.study.described(), str(plan.start), str(plan.end), series, keys]
    return checksum(json.dumps(parts).encode())


@cache
def _code_hash() -> str:
    files = sorted(Path(forecasting.__file__).parent.rglob("*.py"))
    return checksum(b"".join(path.read_bytes() for path in files))
