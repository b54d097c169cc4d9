"""The last stage of a backtest on a worker: writing the forecasts of each series, and summing up their errors.

A worker does this for one *partition*, which is a group of series. It returns only the sums, so the forecasts
themselves never travel between processes.

An *origin* is the start of one forecast, and a *target* is one interval that it covers. An *input* is a covariate such
as temperature. The *shown* models are those that the user asked for. A *combination* is made from other models, its
members. A *peak* is a day's highest load, which is forecast apart from the single intervals.

For each series the engine hands over its `plan`, which holds the series as it was read (`prepared.readings`), and
`scored`: all models' forecasts beside the actual load, ready to be scored. The *lineup* lists the models and the
combinations.
"""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.engine.distribute import SeriesForecasts
from forecasting.engine.finish import Finisher
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.spec import RunSpec
from forecasting.evaluation.forecasts import ScoredForecasts
from forecasting.evaluation.tables import InputUse, TableBuilder
from forecasting.files import safe_file_name
from forecasting.series.load_series import LoadSeries
from forecasting.series.weather_inputs import select_weather_inputs
from forecasting.store.folder import Folder
from forecasting.store.integrity import checksum
from forecasting.store.parquet import to_parquet
from forecasting.store.run import PEAKS_FOLDER
from forecasting.study.lineup import Lineup

_ROW_GROUP_ROWS = 50_000  # About how many rows go into each row group of a Parquet file.


@dataclass
class BacktestScores:
    """The scores of some series, with all else that a run records of them.

    Attributes
    ----------
    table_builder : TableBuilder
        The sums of their errors, from which it makes the run's tables.
    series_records : list of dict
        The description of each series in `run.json`.
    checksums : dict
        By name, the checksum of each file that was written for them.
    input_uses : set of InputUse
        The inputs that each model read, with whether those were forecasts, measurements or known only for the past.
    models_with_forecasts : set of str
        The models that gave any forecast.
    origins_missing_members : Counter
        For each combination, the number of origins at which one of its member models had no forecast.
    cpu_seconds : Counter
        The CPU time that each model took.
    weather_table : pandas.DataFrame, optional
        The table ``weather``, which says how much weather helps. It covers all series, so it is set only on the
        scores that the others merge into, and `merge` ignores it.
    """

    table_builder: TableBuilder
    series_records: list[dict[str, Any]] = field(default_factory=list)
    checksums: dict[str, str] = field(default_factory=dict)
    input_uses: set[InputUse] = field(default_factory=set)
    models_with_forecasts: set[str] = field(default_factory=set)
    origins_missing_members: Counter[str] = field(default_factory=Counter)
    cpu_seconds: Counter[str] = field(default_factory=Counter)
    weather_table: pd.DataFrame | None = None

    def merge(self, other: "BacktestScores") -> None:
        """Add the scores of other series to these."""
        self.table_builder.merge(other.table_builder)
        self.series_records += other.series_records
        self.checksums.update(other.checksums)
        self.input_uses.update(other.input_uses)
        self.models_with_forecasts.update(other.models_with_forecasts)
        self.origins_missing_members.update(other.origins_missing_members)
        self.cpu_seconds.update(other.cpu_seconds)


class Scorer(Finisher[BacktestScores]):
    """Writes the forecasts of one partition into the run's `folder`, and scores them.

    Parameters
    ----------
    ranks_across_series : bool
        Whether the run has several series. Models are then ranked by scores that weigh the series alike, so that one
        large series can't decide the order.
    partition : int
        The partition's number, which names its file of peaks.
    """

    def __init__(self, spec: RunSpec, folder: Folder, ranks_across_series: bool, partition: int) -> None:
        study = spec.study
        self._spec = spec
        self._folder = folder
        self._partition = partition
        self._peak_tables: list[pa.Table] = []
        # `study.tables` chooses the scores, and `study.published` holds a paper's figures to show beside them.
        table_builder = TableBuilder(
            spec.lineup.labels,
            study.models,
            study.tables,
            study.published,
            ranks_across_series,
            scores_means=study.forecasts_mean,
            alert=study.ratings.alert if study.ratings else 1,
        )
        self._scores = BacktestScores(table_builder)

    def add(self, forecasts: SeriesForecasts) -> None:
        """Write the forecasts of one series, and add their errors to the scores."""
        scored = forecasts.scored
        series = forecasts.plan.prepared.readings
        models = self._spec.lineup.shown
        self._write_file(forecast_file(series.name), self._encode_forecasts(scored, series.timezone))
        # The series of a partition share one file of peaks, but may have different zones. A series may have no peaks.
        peak_table = scored.to_peak_table(models, "UTC")
        if peak_table:
            self._peak_tables.append(peak_table)

        scores = self._scores
        scores.table_builder.add(scored)
        scores.series_records.append(_describe_series(series, scored))
        scores.input_uses |= _find_input_uses(self._spec.lineup, forecasts.plan)
        scores.models_with_forecasts |= {
            name for name in models if not np.isnan(scored.forecasts[name]).all()
        }
        scores.origins_missing_members.update(scored.missing_member_counts)
        scores.cpu_seconds.update(forecasts.cpu_seconds)

    def close(self) -> BacktestScores:
        """Write the peaks of all the partition's series in one file, and return the scores."""
        if self._peak_tables:
            content = to_parquet([pa.concat_tables(self._peak_tables)])
            self._write_file(f"{PEAKS_FOLDER}{self._partition}.parquet", content)
        self._scores.table_builder.compact()  # This makes it smaller for the way back from the worker.
        return self._scores

    def _encode_forecasts(self, scored: ScoredForecasts, timezone: str) -> bytes:
        """Encode a series' forecasts as Parquet, with a few models in each row group so that a reader can skip some."""
        models = self._spec.lineup.shown
        optional_columns = self._spec.optional_columns
        rows_per_model = max(1, len(scored.rows.step))  # One for each origin and target.
        group_size = max(1, _ROW_GROUP_ROWS // rows_per_model)
        model_groups = (models[first : first + group_size] for first in range(0, len(models), group_size))
        return to_parquet(
            scored.to_forecast_table(group, optional_columns, timezone) for group in model_groups
        )

    def _write_file(self, name: str, content: bytes) -> None:
        self._folder.write(name, content)
        self._scores.checksums[name] = checksum(content)


def forecast_file(series_name: str) -> str:
    """Return the path of a series' forecasts in a run's folder."""
    return f"forecasts/{safe_file_name(series_name)}.parquet"


def _find_input_uses(lineup: Lineup, plan: SeriesPlan) -> set[InputUse]:
    """Return the inputs that each model reads of one series. A combination reads those of all its members."""
    # A model's `needs` declare the names of the inputs that it reads.
    inputs_read = {name: set(plan.schedules[model].job.needs.inputs) for name, model in lineup.models.items()}
    for name in lineup.combinations:  # A combination that is a member of another comes before it.
        members = lineup.entries[name].sources
        inputs_read[name] = {input_name for member in members for input_name in inputs_read[member]}

    inputs = plan.prepared.readings.inputs
    weather_inputs = select_weather_inputs(plan.prepared.readings)
    # An input from several weather stations comes with their plain mean as a second input, which has
    # `unweighted_mean_of` set. The user did not declare that one, so it is not listed.
    return {
        InputUse(model_name, input_name, inputs[input_name].availability_label, input_name in weather_inputs)
        for model_name, input_names in inputs_read.items()
        for input_name in input_names
        if not inputs[input_name].unweighted_mean_of
    }


def _describe_series(series: LoadSeries, scored: ScoredForecasts) -> dict[str, Any]:
    """Return the description of one series in `run.json`."""
    rows = scored.rows
    # There is a row for each origin and target. `reading` is NaN where the load is missing. `actual` is also NaN where
    # the anomaly detection hid the reading as suspect. Neither kind of row is scored.
    unobserved_count = int(np.isnan(rows.reading).sum())
    unscored_count = int(np.isnan(rows.actual).sum())
    return {
        "name": series.name,
        "file": forecast_file(series.name),
        "fingerprint": series.fingerprint(),
        "timezone": series.timezone,
        "step_minutes": series.step_minutes,
        "origins": rows.origin.nunique(),
        "first_target": rows.time.min().isoformat(),
        "last_target": rows.time.max().isoformat(),
        "unobserved": unobserved_count,
        "suspect_targets": unscored_count - unobserved_count,
        # What was mended while the data was read, such as duplicate or missing timestamps.
        "repairs": [dataclasses.asdict(repair) for repair in series.repairs],
    }
