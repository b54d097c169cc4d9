"""What a worker makes of a group's forecasts: their files, and sums for the run's tables."""

import dataclasses
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.engine.plan import Plan, SeriesPlan
from forecasting.engine.visits import Forecasted
from forecasting.evaluation.forecasts import Scored
from forecasting.evaluation.tables import TableBuilder, Use
from forecasting.files import file_name
from forecasting.models.contract import Model
from forecasting.series.load_series import LoadSeries
from forecasting.series.outlook import weather_of
from forecasting.store.folder import Folder
from forecasting.store.run import PEAKS, checksum, to_parquet

_ROW_GROUP_ROWS = 50_000


@dataclass
class Scores:
    """Of some series.

    Attributes
    ----------
    described : list of dict
        What `run.json` says of each.
    uses : set of Use
        The inputs that each model read.
    forecasting : set of str
        The models that gave any forecast.
    """

    builder: TableBuilder
    described: list[dict[str, Any]] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    uses: set[Use] = field(default_factory=set)
    forecasting: set[str] = field(default_factory=set)
    short_handed: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    weather_worth: pd.DataFrame | None = None

    def merge(self, other: "Scores") -> None:
        """Take in other series."""
        self.builder.merge(other.builder)
        self.described += other.described
        for name in ("files", "uses", "forecasting", "short_handed", "seconds"):
            getattr(self, name).update(getattr(other, name))


def score_group(plan: Plan, folder: Folder, group: int, forecasts: Iterator[Forecasted]) -> Scores:
    """Write and score the series one by one."""
    study, shown = plan.study, plan.lineup.shown
    scores = Scores(
        TableBuilder(plan.lineup.labels, study.models, study.tables, study.published, plan.is_fleet)
    )
    peaks: list[pa.Table] = []
    for part, scored, seconds in forecasts:
        count = max(1, _ROW_GROUP_ROWS // max(1, len(scored.rows.step)))
        content = to_parquet(
            scored.long(shown[at : at + count], study.intervals.columns, part.series.timezone)
            for at in range(0, len(shown), count)
        )
        folder.write(forecast_file(scored.series), content)
        scores.files[forecast_file(scored.series)] = checksum(content)
        scores.builder.add(scored)
        peaks += filter(None, [scored.peak_table(shown, "UTC")])
        scores.described.append(_described(part.series, scored))
        scores.uses |= _uses(plan, part)
        scores.forecasting |= {name for name in shown if not np.isnan(scored.forecasts[name]).all()}
        scores.short_handed.update(scored.short_handed)
        scores.seconds.update(seconds)
    if peaks:
        folder.write(name := f"{PEAKS}{group}.parquet", content := to_parquet([pa.concat_tables(peaks)]))
        scores.files[name] = checksum(content)
    scores.builder.packed()
    return scores


def forecast_file(series: str) -> str:
    """Where a series' forecasts lie in a run's folder."""
    return f"forecasts/{file_name(series)}.parquet"


def _uses(plan: Plan, part: SeriesPlan) -> set[Use]:
    read: dict[str, set[str]] = {}
    for name, entry in plan.lineup.entries.items():
        read[name] = {given for member in entry.members for given in read[member]}
        if isinstance(entry.settings, Model):
            read[name] = set(part.schedules[entry.settings].job.needs.inputs)
    inputs, weather = part.series.inputs, weather_of(part.series)
    return {
        Use(name, given, inputs[given].kind, given in weather)
        for name in read
        for given in read[name]
        if not inputs[given].companion_of
    }


def _described(series: LoadSeries, scored: Scored) -> dict[str, Any]:
    rows = scored.rows
    unobserved, unscored = (int(np.isnan(values).sum()) for values in (rows.reading, rows.actual))
    return {
        "name": series.name,
        "file": forecast_file(series.name),
        "fingerprint": series.fingerprint(),
        "timezone": series.timezone,
        "step_minutes": series.step_minutes,
        "origins": rows.origin.nunique(),
        "first_target": rows.time.min().isoformat(),
        "last_target": rows.time.max().isoformat(),
        "unobserved": unobserved,
        "suspect_targets": unscored - unobserved,
        "repairs": [dataclasses.asdict(repair) for repair in series.repairs],
    }
