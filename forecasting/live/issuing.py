"""What a worker makes of a group's forecasts for one origin: the rows to publish, and what must be said of them."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa

from forecasting.engine.plan import Plan
from forecasting.engine.visits import Forecasted
from forecasting.fleet.skipped import FAILED, Skipped
from forecasting.live import notes
from forecasting.live.monitor import Monitor, Watched
from forecasting.report.doubts import FALLBACKS

DOUBT, LACK, OTHER = range(3)


@dataclass
class Draft:
    """Of one group.

    Attributes
    ----------
    notes : list of tuple
        The sort, such as `DOUBT`, the text and the series of each.
    missing : dict
        By series, the models that lack some values.
    """

    rows: list[pa.Table] = field(default_factory=list)
    peaks: list[pa.Table] = field(default_factory=list)
    notes: list[tuple[int, str, str]] = field(default_factory=list)
    marked: list[dict[str, str]] = field(default_factory=list)
    suspects: Counter[str] = field(default_factory=Counter)
    missing: dict[str, list[str]] = field(default_factory=dict)
    skipped: list[Skipped] = field(default_factory=list)
    watched: Watched | None = None


def draft_group(plan: Plan, monitor: Monitor, group: int, forecasts: Iterator[Forecasted]) -> Draft:
    """Also scores the group's earlier forecasts, while its series are at hand."""
    draft, seen = Draft(), []
    for part, scored, _ in forecasts:
        name, origin = scored.series, part.targets[0]
        seen.append((part.screened, part.grid))
        models = [model for model in plan.lineup.shown if part.ready[model] <= origin]
        failed = list(notes.failed_fits(part, scored)) if scored.failures else []
        if all(np.isnan(scored.forecasts[model]).all() for model in models):
            draft.skipped.append(
                Skipped(name, FAILED, ". ".join(["No model has a forecast", *failed[:3]]) + ".")
            )
            continue
        draft.rows.append(
            scored.long(models, plan.study.intervals.columns, monitor.zone).drop_columns("actual")
        )
        if peaks := scored.peak_table(models, monitor.zone):
            draft.peaks.append(peaks.drop_columns(["actual", "actual_time"]))
        draft.suspects += notes.count_suspects(part)
        if missing := [model for model in models if np.isnan(scored.forecasts[model]).any()]:
            draft.missing[name] = missing
        fallbacks = scored.checks["fallbacks"].to_dict("records") if "fallbacks" in scored.checks else []
        draft.marked += [{"series": name, "model": row["model"], "kind": row["kind"]} for row in fallbacks]
        others = [
            *failed,
            *notes.lasting_changes(part),
            *notes.unseen_holiday(part),
            *notes.lacking_intervals(scored, models),
            *(f"{r['model']} {FALLBACKS[r['kind']]}" for r in fallbacks),
        ]
        others += [f"{model} needs more history" for model in plan.lineup.shown if model not in models]
        for sort, texts in ((DOUBT, notes.doubts(part)), (LACK, notes.lacking_inputs(part)), (OTHER, others)):
            draft.notes += [(sort, text, name) for text in texts]
    for tables in (draft.rows, draft.peaks):
        tables[:] = [pa.concat_tables(tables).combine_chunks()] if tables else []
    with suppress(Exception):  # The forecast goes out first. Scoring is then tried again, and raises.
        draft.watched = monitor.watch(group, seen, draft.rows)
    return draft
