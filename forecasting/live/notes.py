"""What the reader of one series' live forecast should know, in sentences without their full stop."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from forecasting.engine.plan import SeriesPlan
from forecasting.evaluation.forecasts import Scored
from forecasting.report.doubts import counts_in_words, state_in_words
from forecasting.series.screen.screened import count_kinds

_NEWEST = pd.Timedelta(days=1)
_CHANGE_IS_NEWS = pd.Timedelta(days=7)


def known_suspects(part: SeriesPlan) -> pd.DataFrame:
    """The suspect readings that the forecast would otherwise have read."""
    suspects, stop = part.screened.suspects, part.timeline.clock.instants(part.targets[1])[0]
    ahead = [name for name in _inputs_read(part) if part.grid.availability[name] != "past"]
    return suspects[(suspects.time < _cutoff(part)) | (suspects.input.isin(ahead) & (suspects.time < stop))]


def doubts(part: SeriesPlan) -> Iterator[str]:
    """About the last day of readings, and the inputs of the horizon."""
    cutoff, suspects = _cutoff(part), known_suspects(part)
    load, steady = (
        one.values[one.values.index < cutoff] for one in (part.screened.series, part.screened.steady)
    )
    since = load.index[-1] - _NEWEST
    if counts := count_kinds(suspects[suspects.time > since]):
        yield f"Some of the newest readings are suspect, and were hidden from the models: {counts_in_words(counts)}"
    if (
        pd.notna(load.iloc[-1])
        and pd.isna(steady.iloc[-1])
        and part.screened.states(pd.DatetimeIndex([cutoff]))[0]
    ):
        yield "The newest readings run at another level. auto follows it if it lasts for two days"


def lasting_changes(part: SeriesPlan) -> Iterator[str]:
    """About a new state for a week, and about a dead or frozen meter for as long as it stays so."""
    changes, cutoff = part.screened.changes, _cutoff(part)
    for last in changes[changes.time < cutoff].tail(1).itertuples():
        if last.gain == 0 or cutoff - last.time < _CHANGE_IS_NEWS:
            state = state_in_words(last.gain, last.offset)
            yield f"The screen accepted a lasting change on {last.time:%Y-%m-%d}: the load is {state}"


def lacking_inputs(part: SeriesPlan) -> Iterator[str]:
    """About each input that a model reads ahead of time, and that has holes in the horizon."""
    grid, slots = part.grid, np.arange(*part.targets)
    slots = slots[grid.clock.exists(slots)]
    for name in sorted(name for name in _inputs_read(part) if grid.availability[name] != "past"):
        given = grid.clock.slots(part.series.inputs[name].values.dropna().index)
        if count := int((~np.isin(slots, given)).sum()):
            yield (
                f"The input {name!r} has no value for {count} of the {len(slots)} steps ahead, so models saw "
                "its earlier days in their place. Add its forecast to the data"
            )


def failed_fits(part: SeriesPlan, scored: Scored) -> Iterator[str]:
    """About the fits of this origin, and the earlier ones that serve it."""
    line = part.timeline
    fitted = {int(chunks[-1].fit_cutoffs[-1]) + line.gap for chunks in part.chunks.values() if chunks}
    origins = {line.clock.label(slot) for slot in (part.targets[0], *fitted)}
    for failure in scored.failures:
        if failure["origin"] in origins:
            yield f"A fit of {failure['model']} failed: {failure['reason']}".rstrip(".")


def _cutoff(part: SeriesPlan) -> pd.Timestamp:
    return part.timeline.clock.instants(part.targets[0] - part.timeline.gap)[0]


def _inputs_read(part: SeriesPlan) -> set[str]:
    return {
        name for chunks in part.chunks.values() for chunk in chunks[:1] for name in chunk.job.needs.inputs
    }
