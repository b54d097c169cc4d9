"""Giving each series of a fleet its events, and finding the rows that match none.

An *event* is a row of the study's table of what is known, such as a shutdown. In a hierarchy, a parent's load is that
of its children, so a row for a parent is passed down to them. A *measured* parent has readings of its own, and one more
child, its *rest*, for what it has beyond the others.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import timedelta

from forecasting.errors import suggest_briefly
from forecasting.fleet.partitions import Fleet, SeriesMetadata
from forecasting.network.sums import SumRules
from forecasting.network.tree import Tree
from forecasting.series.clock import Clock
from forecasting.series.events import Event, to_wall_time
from forecasting.wording import format_count, make_printable

_MAX_ROWS_NAMED = 3


def assign_events(
    events: Iterable[Event],
    names: Collection[str],
    tree: Tree,
    rest_names: Mapping[str, str],
    is_in_service: Callable[[str, Event], bool] = lambda name, event: True,
) -> dict[str, tuple[Event, ...]]:
    """Return the events of each series that has any. `rest_names` has the name of each measured parent's rest.

    `names` are the series of the data. A row without a series is for each of them that is no parent.
    `is_in_service` says whether a leaf can take a share of an amount that an event adds to its parent.
    """
    full_tree = Tree({**tree.parents, **{rest: parent for parent, rest in rest_names.items()}})
    assigned = defaultdict(list)

    def has_load(name: str, event: Event) -> bool:
        if name in tree.children:
            return any(has_load(child, event) for child in tree.children[name])
        return name not in tree or is_in_service(name, event)

    def assign(event: Event, name: str) -> None:
        if name not in full_tree.children or event.effect == "ignore":
            assigned[name].append(event)
            return
        children = full_tree.children[name]
        sets_total = event.effect == "set" and abs(event.amount) > 0
        assigned[name].append(event if sets_total else replace(event, acts_through_children=True))
        if sets_total:  # The children's forecasts get their shares once they are reconciled.
            event = replace(event, amount=math.nan)
        elif event.effect == "add":
            if name in rest_names and event.amount:
                children = [rest_names[name]]
            else:
                children = [child for child in children if has_load(child, event)] or children
            event = replace(event, amount=event.amount / len(children))
        for child in children:
            assign(event, child)

    outside_names = [name for name in names if name not in tree]
    for event in events:
        # A number that is added or set is meant for each meter. It would be far too much for a parent's rest.
        has_amount_of_load = event.effect in ("add", "set") and event.amount != 0
        if event.series:
            receivers = [event.series]
        elif event.effect == "ignore":
            receivers = [*outside_names, *full_tree.depths]
        else:
            receivers = [*outside_names, *(tree.leaves if has_amount_of_load else tree.tops)]
        for name in receivers:
            assign(event, name)
    return {name: tuple(series_events) for name, series_events in assigned.items()}


def was_in_service(metadata: SeriesMetadata, event: Event, rules: SumRules) -> bool:
    """Return whether a series had begun and not retired by the earlier of the start and the issue of `event`."""
    clock = rules.clock
    start, _, known_from = event.place(clock)
    slot = min(start, known_from if event.issued else start, rules.stop)
    return clock.slot(metadata.start) <= slot <= clock.slot(metadata.end) + rules.retire_slots


def find_late_events_below(
    events: Mapping[str, Sequence[Event]], tree: Tree, clock: Clock
) -> dict[str, tuple[Event, ...]]:
    """Return for each parent of `tree` the `events` of its leaves that were issued after they had begun."""
    late_events: dict[str, dict[str, Event]] = defaultdict(dict)
    for name in tree.leaves:
        for event in events.get(name, ()):
            if event.place(clock).is_late:
                for ancestor in tree.iter_ancestors(name):
                    late_events[ancestor][event.location] = event
    return {name: tuple(by_location.values()) for name, by_location in late_events.items()}


def describe_unmatched_events(
    events: Sequence[Event], fleet: Fleet, other_names: Collection[str], lead: timedelta
) -> list[str]:
    """Return a sentence on the rows that name no series, and one on those that match no time, if there are any.

    `other_names` are series that are known although the data lacks them. A row matches a time if it touches the data of
    its series, or the `lead` after that.
    """
    known_names = {"", *fleet.names, *other_names}
    sentences = []
    unknown = [event for event in events if event.series not in known_names]
    if unknown:
        hint = suggest_briefly(unknown[0].series, known_names - {""})
        sentences.append(
            f"{_count_rows(unknown)} no effect, because the data has no such series: {_locate(unknown)}. "
            f"The first names {unknown[0].series!r}. {hint}"
        )
    outside = [event for event in events if _misses_data(event, _find_metadata(event, fleet), lead)]
    if outside:
        sentences.append(
            f"{_count_rows(outside)} no effect, because the dates lie outside the data and its forecasts: "
            f"{_locate(outside)}."
        )
    return [make_printable(sentence) for sentence in sentences]


def _find_metadata(event: Event, fleet: Fleet) -> Sequence[SeriesMetadata]:
    """Return the summaries of the series that `event` names."""
    if not event.series:
        return fleet.metadata
    return [fleet.metadata[fleet.positions[event.series]]] if event.series in fleet.positions else []


def _misses_data(event: Event, all_metadata: Sequence[SeriesMetadata], lead: timedelta) -> bool:
    """Return whether there are series, and `event` lies before or more than `lead` after the data of each."""
    for metadata in all_metadata:
        clock = Clock(metadata.step_minutes, metadata.timezone)
        ends_before = event.end is not None and to_wall_time(event.end, clock) <= metadata.start
        if not ends_before and to_wall_time(event.start, clock) < metadata.end + lead:
            return False
    return bool(all_metadata)


def _count_rows(events: Sequence[Event]) -> str:
    return f"{format_count(len(events), 'row')} of the events {'has' if len(events) == 1 else 'have'}"


def _locate(events: Sequence[Event]) -> str:
    named = "; ".join(event.location for event in events[:_MAX_ROWS_NAMED])
    return named + ("; and others" if len(events) > _MAX_ROWS_NAMED else "")
