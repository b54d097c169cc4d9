"""From an origin's stored chunks to a published forecast, with all that its reader should know."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime

import numpy as np
import pandas as pd

import forecasting
from forecasting.engine.assemble import assemble
from forecasting.engine.backlog import Work
from forecasting.engine.fitting import Tally, fetch
from forecasting.engine.plan import SeriesPlan
from forecasting.errors import RunError
from forecasting.live.origins import label
from forecasting.live.request import Night, describe_ages
from forecasting.store.issued import Issue

_NOTES = 10


def publish(night: Night, origin: pd.Timestamp, work: Work, tally: Tally) -> Issue:
    """Assemble the forecast of `origin` as a backtest would, and add it to the archive."""
    plan, calendar = work.plan, night.calendar
    frames = []
    inputs: dict[str, list[str]] = defaultdict(list)
    failures: dict[str, list[str]] = defaultdict(list)
    for part in plan:
        scored = assemble(plan, part, lambda chunk: fetch(chunk, night.work_folder)[0])
        rows = pd.concat([scored.long(name, plan.study.intervals.columns) for name in plan.lineup.shown])
        frames.append(calendar.in_zone(rows))
        slot = part.targets[0]
        for note in _lacking_inputs(part):
            inputs[note].append(scored.series)
        for failure in scored.failures:
            if failure["origin"] in _fit_origins(part, slot):
                failures[f"A fit of {failure['model']} failed: {failure['reason']}"].append(scored.series)
    forecast = pd.concat(frames, ignore_index=True).drop(columns="actual")
    notes = [_for_series(text, names, len(frames)) for text, names in (inputs | failures).items()]
    if forecast.forecast.isna().all():
        raise RunError(
            " ".join([f"no model has a forecast for {label(origin)}, so nothing was published.", *notes[:3]])
        )
    if len(notes) > _NOTES:
        notes[_NOTES:] = [f"There are {len(notes) - _NOTES} more such notes."]
    if ages := calendar.ages(origin):
        ends = describe_ages(calendar, origin, ages)
        notes.insert(0, f"The data was filled by the rule {plan.study.fill!r}: {ends}.")
    missing = list(forecast.model[forecast.forecast.isna()].unique())
    issue = Issue(
        origin=calendar.instant(origin).isoformat(),
        issued_at=datetime.now(UTC).isoformat(timespec="seconds"),
        study=plan.study.name,
        models=plan.lineup.shown,
        setup=night.setup,
        data_fingerprint=night.fingerprint,
        rollcast=forecasting.__version__,
        fits=tally.fits,
        provisional=bool(missing or inputs or calendar.stale(origin) or (ages and night.follows_data)),
        missing=missing,
        notes=notes,
    )
    return night.archive.add(origin, issue, forecast)


def _lacking_inputs(part: SeriesPlan) -> Iterator[str]:
    """A sentence for each input that a model reads ahead of time, and that has holes in the horizon."""
    grid, slots = part.grid, np.arange(*part.targets)
    slots = slots[grid.clock.exists(slots)]
    read = {
        name for chunks in part.chunks.values() for chunk in chunks[:1] for name in chunk.job.needs.inputs
    }
    for name in sorted(name for name in read if grid.availability[name] != "past"):
        if count := int((~grid.supplied[name][slots - grid.start]).sum()):
            yield (
                f"The input {name!r} has no value for {count} of the {len(slots)} steps ahead, so models saw "
                "its earlier days in their place. Add its forecast to the data"
            )


def _fit_origins(part: SeriesPlan, origin: int) -> set[str]:
    """This origin, and those at which the fits that serve it were made."""
    line = part.timeline
    fitted = {int(chunks[-1].fit_cutoffs[-1]) + line.gap for chunks in part.chunks.values() if chunks}
    return {line.clock.label(slot) for slot in (origin, *fitted)}


def _for_series(text: str, names: list[str], count: int) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - 3} more" if len(names) > 3 else ""
    return text.rstrip(".") + ("." if count == 1 else f" (series {', '.join(map(repr, names[:3]))}{more}).")
