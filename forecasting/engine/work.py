"""A plan on a fleet, as stages of errands. A light group is one errand; a heavy one first spreads its chunks."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

from forecasting.engine.backlog import Backlog, Pick, Size, batches
from forecasting.engine.chunks import CHUNK_SECONDS
from forecasting.engine.fitting import Tally
from forecasting.engine.plan import Plan
from forecasting.engine.visits import Finish, R, Visited, compute_picks, planned, visit
from forecasting.errands.stage import ANY_NUMBER, Errand, Runner, Stage
from forecasting.fleet.groups import Group
from forecasting.fleet.skipped import Skipped, none_left
from forecasting.store.chunks import fits_under_way
from forecasting.store.shelf import Shelf, Store

SMALL_SECONDS = 20.0
_SAMPLE = 4
# A group's own errand does so much of its fitting: little where the flow knows the rest, since it can be spread at
# no cost, and more where finding that out means reading and planning again.
_KNOWN_SECONDS, _UNKNOWN_SECONDS = 2.0, 30.0


@dataclass(frozen=True)
class Work:
    """Making one checks the whole plan on the groups that are held in memory, and gives their `backlogs`."""

    plan: Plan
    groups: Sequence[Group]
    store: Store
    skipped: Sequence[Skipped]
    backlogs: Mapping[int, Backlog]

    @classmethod
    def of(cls, plan: Plan, groups: Sequence[Group], store: Store, skipped: Sequence[Skipped] = ()) -> Self:
        """`skipped` are the series that were left out before."""
        backlogs, unplanned = {}, list(skipped)
        for group in (group for group in groups if group.scratch is None):
            backlogs[group.number], own = _surveyed(plan, group, store)
            unplanned += own
        work = cls(plan, groups, store, skipped, backlogs)
        if len(backlogs) == len(groups) and not work.size.series:
            raise none_left(unplanned)
        return work

    @property
    def size(self) -> Size:
        """Of the groups that are held."""
        return sum((backlog.size for backlog in self.backlogs.values()), Size())

    @cached_property
    def useful_workers(self) -> int:
        """How many it can keep busy; none if one process would be done about as soon as a cluster has started.

        Groups that are not held are judged by a few series of the first and the last.
        """
        size, unknown = self.size, [group for group in self.groups if group.number not in self.backlogs]
        if not unknown:
            return 0 if size.seconds_left < SMALL_SECONDS or size.chunks_left == 1 else size.chunks_left
        some = [group.only(list(group.members)[:_SAMPLE]) for group in (unknown[0], unknown[-1])]
        size = sum((_surveyed(self.plan, group, self.store)[0].size for group in some), Size())
        count = sum(len(group.members) for group in unknown)
        return ANY_NUMBER if size.seconds_left * count >= SMALL_SECONDS * size.series else 0

    def measure(self, runner: Runner) -> Size:
        """Of all groups. Nothing is computed."""
        stage = self._visits([g for g in self.groups if g.number not in self.backlogs], _nothing, -1)
        return sum((backlog.size for backlog in runner.run(stage)), self.size)

    def fit(self, runner: Runner) -> Tally:
        """Spread the chunks that are known to be left, where they are more than a few."""
        if self.size.chunks_left:
            runner.expect(self.useful_workers)
        elif len(self.backlogs) < len(self.groups):
            runner.expect(ANY_NUMBER)
        heavy = {
            number: one for number, one in self.backlogs.items() if one.size.seconds_left > _KNOWN_SECONDS
        }
        return self._spread(heavy, runner)

    def finish(self, finish: Finish[R], runner: Runner, tally: Tally) -> Visited[R]:
        """Compute whatever is left after `fit`, which did `tally`, and `finish` each group."""
        limit = math.inf if self.backlogs else _UNKNOWN_SECONDS
        numbers = [group.number for group in self.groups]
        found = dict(zip(numbers, runner.run(self._visits(self.groups, finish, limit)), strict=True))
        heavy = {number: one for number, one in found.items() if isinstance(one, Backlog)}
        tally += self._spread(heavy, runner)
        again = self._visits([group for group in self.groups if group.number in heavy], finish, math.inf)
        whole = Visited[R](tally=tally, skipped=list(self.skipped))
        for one in (found | dict(zip(heavy, runner.run(again), strict=True))).values():
            assert isinstance(one, Visited)
            whole.size, whole.tally = whole.size + one.size, whole.tally + one.tally
            whole.skipped += one.skipped
            whole.results += one.results
        if len(whole.skipped) - len(self.skipped) == sum(len(group.members) for group in self.groups):
            raise none_left(whole.skipped)
        return whole

    def _visits(
        self, groups: Sequence[Group], finish: Finish[R], limit: float
    ) -> Stage[Visited[R] | Backlog]:
        errands = [
            one.errand("group", partial(visit, self.plan, one, self.store, finish, limit)) for one in groups
        ]
        return Stage(errands, "forecasting each series")

    def _spread(self, backlogs: Mapping[int, Backlog], runner: Runner) -> Tally:
        groups, shared = {group.number: group for group in self.groups}, list(batches(backlogs, runner.size))
        errands = [
            Errand(
                f"{picks[0].job}-{picks[0].key[:8]}",
                partial(
                    compute_picks,
                    self.plan,
                    groups[number].only({p.series for p in picks}),
                    self.store,
                    picks,
                ),
                sum(pick.seconds for pick in picks),
            )
            for number, picks in shared
        ]
        partly = partial(self._partly, [picks for _, picks in shared])
        return sum(runner.run(Stage(errands, "fitting models", partly)), Tally())

    def _partly(self, picks: Sequence[Sequence[Pick]], running: Collection[int]) -> float:
        """From the checkpoints of long fits."""
        long = [pick for place in running for pick in picks[place] if pick.seconds > CHUNK_SECONDS]
        shares = fits_under_way(self.store.folder) if long else {}
        return sum(shares.get(pick.key, 0) * pick.seconds for pick in long)


def _surveyed(plan: Plan, group: Group, store: Store) -> tuple[Backlog, list[Skipped]]:
    parts, skipped = planned(plan, group)
    return Backlog.of(parts, Shelf(store, group.number)), skipped


def _nothing(*_: object) -> None:
    pass
