"""The last stage of a nightly run on a worker: drafting the rows to publish, and the notes that go with them.

A worker does this for one *partition*, which is a group of series. The drafts of all partitions are then merged into
one published forecast.

The *origin* is the start of the forecast. A series' *plan* holds its data and counts time in *slots*, the numbered
steps of the wall clock. A *suspect* reading is one that anomaly detection hid from the models. A *fallback* is a
forecast that was replaced or flagged, because it was implausible or the series is very new.
"""

from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from forecasting.engine.distribute import SeriesForecasts
from forecasting.engine.finish import Finisher
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.spec import RunSpec
from forecasting.evaluation.near_zero import NearZeroCounts
from forecasting.fleet.skipped import FAILED, SkippedSeries
from forecasting.live.monitoring.scoring import Monitor, MonitorResult, ObservedLoad
from forecasting.live.publishing import notes
from forecasting.report.data_warnings import FALLBACK_DESCRIPTIONS
from forecasting.settings import Duration

NO_FORECAST_REASON = "No model has a forecast"
"""The first sentence of the reason for each series that a draft skips. Any further sentences name the failed fits."""

_MAX_FAILURES_IN_REASON = 3


class NoteKind(Enum):
    """The subject of a note.

    Newer data may remove the cause of the first two. So they make the forecast *provisional*: a later run publishes it
    again if the data has changed.
    """

    NEWEST_READINGS = auto()  # The last readings are suspect, or at a new level that is not confirmed yet.
    MISSING_INPUT = auto()  # A covariate such as the weather lacks values, or the load has lost history.
    EVENT = auto()  # One of the user's events touches the horizon.
    OTHER = auto()


class SeriesNote(NamedTuple):
    """A sentence about the forecast of one series, without its full stop."""

    kind: NoteKind
    text: str
    series: str


@dataclass
class Draft:
    """The forecast of one partition, before it is published.

    Attributes
    ----------
    forecast_tables, peak_tables : list of pyarrow.Table
        The rows for ``forecast.parquet``, and for ``peaks.csv``, which forecasts each day's highest load. A finished
        draft has at most one table in each list.
    input_tables : list of pyarrow.Table
        The rows for ``inputs.parquet``, which has the weather that the forecast was made with. Likewise at most one.
    near_zero : list of str
        The series whose recent load came so near zero that percentage errors mislead.
    notes : list of SeriesNote
        The things that a reader of the forecast should know.
    fallbacks : list of dict
        The ``series``, ``model`` and ``kind`` of each forecast that was replaced or flagged.
    suspect_counts : Counter
        By kind, the number of suspect readings that were hidden from the models.
    skipped : list of SkippedSeries
        The series for which no model has a forecast.
    monitor_result : MonitorResult, optional
        The scores of the partition's earlier forecasts, or None if they were not scored here.
    """

    forecast_tables: list[pa.Table] = field(default_factory=list)
    peak_tables: list[pa.Table] = field(default_factory=list)
    input_tables: list[pa.Table] = field(default_factory=list)
    near_zero: list[str] = field(default_factory=list)
    notes: list[SeriesNote] = field(default_factory=list)
    fallbacks: list[dict[str, str]] = field(default_factory=list)
    suspect_counts: Counter[str] = field(default_factory=Counter)
    skipped: list[SkippedSeries] = field(default_factory=list)
    monitor_result: MonitorResult | None = None


class Drafter(Finisher[Draft]):
    """Drafts the forecast of one partition, and scores its earlier forecasts while its series are in memory.

    As with any `Finisher`, the forecasting engine calls `add` for each series, and then `close`.

    Parameters
    ----------
    spec : RunSpec
        The study (the user's settings) and the origin.
    timezone : str
        The time zone in which the rows are published.
    monitor : Monitor, optional
        It scores the forecasts that were published before, and this one. Without it, nothing is scored or written.
    partition : int
        The partition's number.
    """

    def __init__(self, spec: RunSpec, timezone: str, monitor: Monitor | None, partition: int) -> None:
        self._spec = spec
        self._timezone = timezone
        self._monitor = monitor
        self._partition = partition
        self._draft = Draft()
        self._observed_loads: list[ObservedLoad] = []

    def add(self, forecasts: SeriesForecasts) -> None:
        """Add the forecasts of one series to the draft, or record the series as skipped if it has none."""
        plan = forecasts.plan
        # The final forecasts and intervals by model. The name comes from backtests: nothing is scored here.
        outputs = forecasts.scored
        draft = self._draft
        # `close` scores earlier forecasts against this load: with its suspect readings hidden, and with them filled.
        self._observed_loads.append(ObservedLoad(plan.prepared.screened, plan.prepared.grid))

        origin_slot, _ = plan.target_range  # The first slot to forecast, and the one after the last.
        requested_models = self._spec.lineup.shown  # Without the models that only run as parts of others.
        # A model is ready from the first origin for which the series has the history that the model needs.
        ready_models = [model for model in requested_models if plan.first_origins[model] <= origin_slot]
        failure_notes = list(notes.describe_failed_fits(plan, outputs)) if outputs.failures else []
        if all(np.isnan(outputs.forecasts[model]).all() for model in ready_models):
            reason = ". ".join([NO_FORECAST_REASON, *failure_notes[:_MAX_FAILURES_IN_REASON]]) + "."
            draft.skipped.append(SkippedSeries(plan.name, FAILED, reason))
            return

        # These tables have a backtest's columns. Those for the actual load are dropped, as it is yet to come.
        rows = outputs.to_forecast_table(ready_models, self._spec.optional_columns, self._timezone)
        draft.forecast_tables.append(rows.drop_columns("actual"))
        peaks = outputs.to_peak_table(ready_models, self._timezone)
        if peaks:  # A forecast has daily peaks only if it covers whole days.
            draft.peak_tables.append(
                peaks.select([name for name in peaks.column_names if "actual" not in name])
            )
        draft.input_tables += _tabulate_inputs(plan, outputs.rows.time.tz_convert(self._timezone))
        if _is_near_zero(plan, self._spec.study.nightly.window):
            draft.near_zero.append(plan.name)
        self._add_notes(forecasts, ready_models, failure_notes)

    def close(self) -> Draft:
        """Score the partition's earlier forecasts, and return the finished draft."""
        draft = self._draft
        draft.forecast_tables = _combine_tables(draft.forecast_tables)
        draft.peak_tables = _combine_tables(draft.peak_tables)
        draft.input_tables = _combine_tables(draft.input_tables)
        if self._monitor is None:
            return draft
        # A fault in scoring must not hold up the forecast. Scoring is tried again after publishing, and raises then.
        with suppress(Exception):
            draft.monitor_result = self._monitor.score_partition(
                self._partition, self._observed_loads, draft.forecast_tables
            )
        return draft

    def _add_notes(
        self, forecasts: SeriesForecasts, ready_models: list[str], failure_notes: list[str]
    ) -> None:
        """Record what is unusual about one series' forecasts. `ready_models` are those with enough history."""
        plan = forecasts.plan
        outputs = forecasts.scored
        draft = self._draft
        draft.suspect_counts += notes.count_suspect_readings(plan)
        # `checks` holds diagnostic tables by name. That of the fallbacks may be absent.
        fallbacks = outputs.checks["fallbacks"].to_dict("records") if "fallbacks" in outputs.checks else []
        draft.fallbacks += [
            {"series": plan.name, "model": row["model"], "kind": row["kind"]} for row in fallbacks
        ]

        unready_models = [model for model in self._spec.lineup.shown if model not in ready_models]
        other_texts = [
            *failure_notes,
            *notes.describe_level_shift(plan),  # A lasting change in the size of the load.
            *notes.describe_suggested_event(plan, outputs),
            *notes.describe_unused_inputs(outputs),
            *notes.describe_observed_inputs(plan),
            *notes.describe_unseen_holiday(plan),
            *notes.describe_missing_intervals(outputs, ready_models),
            *(f"{row['model']} {FALLBACK_DESCRIPTIONS[row['kind']]}" for row in fallbacks),
            *(f"{model} has no forecast yet, because it needs more history" for model in unready_models),
        ]
        texts_by_kind = {
            NoteKind.NEWEST_READINGS: list(notes.describe_newest_readings(plan)),
            NoteKind.MISSING_INPUT: list(notes.describe_missing_inputs(plan)),
            NoteKind.EVENT: list(notes.describe_events(outputs)),
            NoteKind.OTHER: other_texts,
        }
        for kind, texts in texts_by_kind.items():
            draft.notes += [SeriesNote(kind, text, plan.name) for text in texts]


def _tabulate_inputs(plan: SeriesPlan, times: pd.DatetimeIndex) -> list[pa.Table]:
    """Return a table for each input that is known ahead, with its values at `times` as the forecast had them."""
    prepared = plan.prepared
    inputs = prepared.readings.inputs
    names = [
        name for name in inputs if inputs[name].availability != "past" and not inputs[name].unweighted_mean_of
    ]
    if not names:
        return []
    rolling_origins = prepared.rolling_origins
    origin_slot, _ = plan.target_range
    cutoff = origin_slot - rolling_origins.gap
    known = prepared.grid.slice(cutoff, cutoff, rolling_origins.gap + rolling_origins.horizon, names)
    positions = rolling_origins.clock.slots(times) - cutoff
    tables = []
    for name in names:
        values = np.where(known.supplied[name], known.inputs[name], np.nan).take(positions, mode="clip")
        labels = {"series": [plan.name] * len(times), "input": [name] * len(times)}
        tables.append(pa.table(labels | {"time": pa.array(times), "value": values}))
    return tables


def _is_near_zero(plan: SeriesPlan, window: Duration) -> bool:
    """Return whether a backtest of the `window` before the cutoff would say that MAPE misleads on this series."""
    grid = plan.prepared.grid
    stop = min(plan.target_range[0], plan.prepared.data_stop) - grid.start
    recent = slice(max(stop - window.minutes // grid.clock.step_minutes, 0), stop)
    counts = NearZeroCounts()
    counts.add(grid.load[recent][grid.observed[recent]])
    return counts.mape_misleads


def _combine_tables(tables: list[pa.Table]) -> list[pa.Table]:
    """Return the rows of `tables` as a single table, which is cheaper to send, or no table if there are none."""
    if not tables:
        return []
    return [pa.concat_tables(tables).combine_chunks()]
