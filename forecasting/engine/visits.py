"""What a worker does for a group: compute some of its chunks, or take it from its plans to its results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

from forecasting.engine.assemble import assemble
from forecasting.engine.backlog import BATCH_SECONDS, Backlog, Pick, Size
from forecasting.engine.chunks import CHUNK_SECONDS, Chunk
from forecasting.engine.fitting import Tally, fetch
from forecasting.engine.plan import Plan, SeriesPlan
from forecasting.evaluation.forecasts import Scored
from forecasting.fleet.groups import Group
from forecasting.fleet.skipped import Skipped, skipped_for
from forecasting.store.chunks import ChunkResult
from forecasting.store.shelf import Shelf, Store, pack_name

R = TypeVar("R")


class Forecasted(NamedTuple):
    """One series' plan and forecasts, and the CPU seconds behind them by model."""

    part: SeriesPlan
    scored: Scored
    seconds: dict[str, float]


Finish = Callable[[int, Iterator[Forecasted]], R]
"""From a group's number and forecasts to the little that the flow gets of it."""


@dataclass
class Visited(Generic[R]):
    """What became of some groups."""

    size: Size = field(default_factory=Size)
    tally: Tally = field(default_factory=Tally)
    skipped: list[Skipped] = field(default_factory=list)
    results: list[R] = field(default_factory=list)


def planned(plan: Plan, group: Group) -> tuple[list[SeriesPlan], list[Skipped]]:
    """The plans of the group's series, and the account of those that have none."""
    parts, skipped = [], []
    for series in group.series():
        try:
            part = plan.of(series, group.scratch is None)
            for model in part.schedules:
                part.chunks(model)
            parts.append(part)
        except Exception as error:
            if not plan.is_fleet:
                raise
            skipped.append(skipped_for(series.name, error))
    return parts, skipped


def visit(
    plan: Plan, group: Group, store: Store, finish: Finish[R], most_seconds: float
) -> Visited[R] | Backlog:
    """Compute what the group lacks and `finish` it; or, if that would take too long, say what it lacks."""
    (parts, skipped), shelf = planned(plan, group), Shelf(store, group.number)
    backlog = Backlog.of(parts, shelf)
    if backlog.size.seconds_left > most_seconds:
        return backlog
    visited, saved = Visited[R](backlog.size, skipped=skipped), 0.0

    def result_of(chunk: Chunk) -> ChunkResult:
        nonlocal saved
        result, tally = fetch(chunk, shelf)
        visited.tally += tally
        seconds[chunk.job.name] = seconds.get(chunk.job.name, 0) + result.seconds
        if visited.tally.seconds > saved + BATCH_SECONDS:
            shelf.save()
            saved = visited.tally.seconds
        return result

    def forecasts() -> Iterator[Forecasted]:
        for part in parts:
            seconds.clear()
            try:
                yield Forecasted(part, assemble(plan, part, result_of), dict(seconds))
            except Exception as error:
                if not plan.is_fleet:
                    raise
                skipped.append(skipped_for(part.series.name, error))

    seconds: dict[str, float] = {}
    visited.results.append(finish(group.number, forecasts()))
    shelf.close()
    return visited


def compute_picks(plan: Plan, group: Group, store: Store, picks: Sequence[Pick]) -> Tally:
    """Compute and store some chunks, every few seconds a pack. Packs that an earlier try stored are skipped."""
    shelf = Shelf(store, group.number, {name for pick in picks for name in pick.packs})
    series, parts, tally = {one.name: one for one in group.series()}, dict[str, SeriesPlan](), Tally()
    for some in _portions(picks):
        if (name := pack_name(pick.key for pick in some)) in shelf.packs:
            continue
        for pick in some:
            part = parts[pick.series] = parts.get(pick.series) or plan.of(series[pick.series])
            # A model that claims another cost here is cut into other chunks. The group's last visit makes up for that.
            for chunk in part.chunks(list(part.schedules)[pick.model])[pick.place : pick.place + 1]:
                tally += fetch(chunk, shelf)[1]
        shelf.save(name)
    return tally


def _portions(picks: Sequence[Pick]) -> Iterator[Sequence[Pick]]:
    first, seconds = 0, 0.0
    for stop, pick in enumerate(picks, 1):
        seconds += pick.seconds
        if seconds >= CHUNK_SECONDS / 2 or stop == len(picks):
            yield picks[first:stop]
            first, seconds = stop, 0.0
