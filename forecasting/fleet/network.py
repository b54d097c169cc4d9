"""The end of the load stage: giving a fleet (all series of a study) its parents, ratings and events.

A *hierarchy* is a tree of series, in which each parent is the sum of its children. A *leaf* has no children. A *rating*
is a limit on a series' load. `NetworkTables` holds both as the study gives them. A *partition* is a group of series
that are processed together, and tells each of them its `NetworkRole`. A *slot* is a step of the wall clock since 1970.
"""

import logging
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from forecasting.execution.executor import Executor
from forecasting.fleet.events import (
    assign_events,
    describe_unmatched_events,
    find_late_events_below,
    was_in_service,
)
from forecasting.fleet.parents import HeldSeries, ParentBuilder, name_rest
from forecasting.fleet.partitions import Fleet, Hierarchy, Partition
from forecasting.fleet.skipped import EMPTY, FAILED, SkippedSeries
from forecasting.network.files import NetworkTables
from forecasting.network.measured import MeterSummary
from forecasting.network.sums import SumRules
from forecasting.network.tree import Tree
from forecasting.series.clock import Clock
from forecasting.series.fill import FillRule
from forecasting.series.load_series import LoadSeries
from forecasting.series.network_role import NetworkRole
from forecasting.wording import format_count, format_quoted_list, make_printable

_MAX_NAMES_SHOWN = 4
_MIN_STAND_IN_DAYS = 10

log = logging.getLogger("rollcast")


@dataclass(frozen=True)
class NetworkOptions:
    """What the study's other keys, and the kind of run, say about how parents are built.

    Attributes
    ----------
    screen, fill
        Whether suspect readings are hidden, and how missing ones are filled in.
    retire_minutes : int
        A series leaves its parent once it has sent nothing for longer than this.
    lead_minutes : int
        The furthest that a forecast reaches past the end of its data.
    earlier_names : collection of str
        Series that the data need not have, since earlier runs have seen them.
    retired_names : collection of str
        Series that are no part of any parent, whether or not the data has them.
    stand_ins : mapping of str to pandas.Series
        The recent load of leaves that the data has lost. Their parents go on counting them until they retire.
    earlier_meters : mapping
        The summary of each parent's own meter in the run before. If the data has lost one, that stands in for it until
        it retires.
    planning_minutes : int
        An event is reported as matching no time if it starts this long after the last forecast, or later.
    """

    screen: bool
    fill: FillRule
    retire_minutes: int
    lead_minutes: int
    earlier_names: Collection[str] = ()
    retired_names: Collection[str] = ()
    stand_ins: Mapping[str, pd.Series] = field(default_factory=dict)
    earlier_meters: Mapping[str, MeterSummary] = field(default_factory=dict)
    planning_minutes: int = 0


def add_network(fleet: Fleet, tables: NetworkTables, options: NetworkOptions, executor: Executor) -> Fleet:
    """Return `fleet` with the parents of its hierarchy, and with the role of each series.

    Without a hierarchy, any series that is the sum of others is only marked, so that no total counts it twice.
    Raises `InputError` if the hierarchy or the ratings name an unknown series. An event that does gets a note.
    """
    tables.check_names({*fleet.names, *options.earlier_names, *options.retired_names})

    roles: dict[str, NetworkRole] = {}
    if tables.tree.parents:
        fleet, roles = _add_parents(fleet, tables, options, executor)
    else:
        fleet = replace(fleet, noticed_sums=list(dict.fromkeys(fleet.find_sums().values())))
        roles = dict.fromkeys(fleet.noticed_sums, NetworkRole(is_total=False))

    outside_names = [name for name in fleet.positions if name not in roles or roles[name].depth is None]
    outside_events = assign_events(tables.events, outside_names, Tree({}), rest_names={})
    for name in outside_events.keys() & outside_names:
        roles[name] = replace(roles.get(name, NetworkRole()), events=outside_events[name])
    for name in fleet.positions:
        ratings = tables.ratings_of(name)
        if ratings:
            roles[name] = replace(roles.get(name, NetworkRole()), ratings=ratings)
    partitions = [
        replace(partition, roles={name: roles[name] for name in partition.members if name in roles})
        for partition in fleet.partitions
    ]
    lead = timedelta(minutes=options.lead_minutes + options.planning_minutes)
    other_names = {*options.earlier_names, *options.retired_names}
    return replace(
        fleet,
        partitions=partitions,
        network_fingerprint=tables.fingerprint,
        events=tables.events,
        event_notes=describe_unmatched_events(tables.events, fleet, other_names, lead),
    )


def _add_parents(
    fleet: Fleet, tables: NetworkTables, options: NetworkOptions, executor: Executor
) -> tuple[Fleet, dict[str, NetworkRole]]:
    """Return `fleet` with its parents and its `hierarchy`, and the role of each series of that hierarchy."""
    _warn_of_series_outside(fleet, tables)
    clocks = {
        metadata.name: Clock(metadata.step_minutes, metadata.timezone)
        for metadata in fleet.metadata
        if metadata.name in tables.tree and metadata.name not in options.retired_names
    }
    if not clocks:
        return fleet, {}
    ((clock, _),) = Counter(clocks.values()).most_common(1)
    fleet = fleet.exclude(
        [_skip_other_clock(name, clocks[name], clock) for name in clocks if clocks[name] != clock]
    )

    series = _hold_series(fleet)
    usable = {name: series[name] for name in clocks if name in series}
    stop = max(clock.slot(held.metadata.end) for held in usable.values())
    rules = SumRules(clock, stop, options.retire_minutes // clock.step_minutes, options.screen, options.fill)
    lost_meters = {
        name: meter
        for name, meter in options.earlier_meters.items()
        if name not in usable and stop - clock.slot(pd.Timestamp(meter.end)) <= rules.retire_slots
    }
    builder = ParentBuilder(rules, 60 * options.lead_minutes, fleet.partitions[0].spill_folder, lost_meters)
    stand_ins = builder.hold(_make_stand_ins(options.stand_ins, rules, fleet))
    usable |= {held.metadata.name: held for held in stand_ins}

    tree = tables.tree.keep(usable)
    if not tree.parents:
        return fleet, {}
    measured_names = [name for name in tree.children if name in usable or name in lost_meters]
    rest_names = {name: name_rest(name, usable, tree) for name in measured_names}
    events = assign_events(
        tables.events,
        (),
        tree,
        rest_names,
        lambda name, event: was_in_service(usable[name].metadata, event, rules),
    )
    built = builder.build_all(tree, usable, executor, events)
    # A measured parent that could not be read stays lost. The sum of its children would lack its losses.
    lost_names = {skip.series for skip in fleet.skipped if skip.kind != EMPTY}
    new_series = {held.metadata.name: held for held in stand_ins if held.metadata.name in tree}
    unpublished_names = {*new_series, *built.rest_parents}
    new_series |= {name: held for name, held in built.series.items() if name not in lost_names}

    member_days = {name: membership.member_days for name, membership in built.memberships.items()}
    hierarchy = Hierarchy(tree, built.rest_parents, member_days, built.meters)
    late_events = find_late_events_below(events, hierarchy.full_tree, clock)
    offsets = {held.metadata.offset_minutes for name, held in usable.items() if name in tree}
    roles = {
        name: NetworkRole(
            offset_minutes=max(offsets) if len(offsets) == 1 else 0,
            events=events.get(name, ()),
            late_events_below=late_events.get(name, ()),
            depth=depth,
            is_total=depth == 0,
            is_published=name not in unpublished_names,
            hierarchy_stop=stop,
            retired_days=built.memberships[name].retired_days,
            findings=built.memberships[name].findings,
        )
        for name, depth in hierarchy.full_tree.depths.items()
    }
    return _insert_series(fleet, series, new_series, hierarchy, unpublished_names), roles


def _insert_series(
    fleet: Fleet,
    series: Mapping[str, HeldSeries],
    new_series: Mapping[str, HeldSeries],
    hierarchy: Hierarchy,
    unpublished_names: Collection[str],
) -> Fleet:
    """Return a fleet of `series` and `new_series`. A new one takes the place of a series with its name.

    The parents come first, from the top down, so that tables and pages open with them. Series that are not published
    are in the partitions, but get no metadata, so that nothing counts them.
    """
    all_series = {**series, **new_series}
    value_counts = {name: held.metadata.value_count for name, held in all_series.items()}
    spill_folder = fleet.partitions[0].spill_folder
    partitions = [
        Partition(number, {name: all_series[name].content for name in names}, spill_folder)  # type: ignore[arg-type]
        for number, names in fleet.partition_map.assign(value_counts).items()
    ]

    tree = hierarchy.tree
    parents = sorted((name for name in tree.depths if name in tree.children), key=tree.depths.__getitem__)
    metadata = {name: all_series[name].metadata for name in parents if name in all_series}
    metadata |= {held.name: held for held in fleet.metadata if held.name not in metadata}
    published_names = new_series.keys() - set(unpublished_names)
    return replace(
        fleet,
        metadata=list(metadata.values()),
        partitions=partitions,
        skipped=[skip for skip in fleet.skipped if skip.series not in published_names],
        hierarchy=hierarchy,
    )


def _hold_series(fleet: Fleet) -> dict[str, HeldSeries]:
    """Return each series of the fleet's partitions by its name."""
    return {
        name: HeldSeries(content, fleet.metadata[fleet.positions[name]])
        for partition in fleet.partitions
        for name, content in partition.members.items()
    }


def _make_stand_ins(loads: Mapping[str, pd.Series], rules: SumRules, fleet: Fleet) -> list[LoadSeries]:
    """Return a series for each of `loads`, on the hierarchy's clock, and with the holidays of the fleet's first.

    A short load is repeated backwards by whole days, since filling its gap and forecasting it take some history.
    """
    if not loads:
        return []
    clock = rules.clock
    first_partition = fleet.partitions[0]
    (example,) = first_partition.select(list(first_partition.members)[:1]).load()
    stand_ins = []
    for name, load in loads.items():
        times = clock.intervals(load.index[0], load.index[-1])[:-1]
        values = load.reindex(times[clock.slots(times) < rules.stop]).rename(name)
        if values.notna().any():
            values = values.loc[values.first_valid_index() : values.last_valid_index()]
            values = _repeat_backwards(values, clock)
            stand_ins.append(
                LoadSeries(name, values, clock.step_minutes, clock.timezone, holidays=example.holidays)
            )
    return stand_ins


def _repeat_backwards(load: pd.Series, clock: Clock) -> pd.Series:
    """Return `load` over at least `_MIN_STAND_IN_DAYS`. Its first week, or its whole days, are repeated before it."""
    season = min(len(load) // clock.per_day, 7) * clock.per_day or len(load)
    added_count = max(_MIN_STAND_IN_DAYS * clock.per_day - len(load), 0)
    times = pd.date_range(
        end=load.index[-1], periods=added_count + len(load), freq=f"{clock.step_minutes}min"
    )
    earlier = load.ffill().to_numpy()[np.arange(-added_count, 0) % season]
    return pd.Series(np.append(earlier, load), times.as_unit(load.index.unit), name=load.name)


def _skip_other_clock(name: str, own: Clock, common: Clock) -> SkippedSeries:
    """Return the record of a series that can't be added to the others of its hierarchy."""
    if own.step_minutes != common.step_minutes:
        difference = (
            f"a step of {own.step_minutes} minutes, and most of the hierarchy has {common.step_minutes}"
        )
        remedy = "Set data.step to the longer one."
    else:
        difference = f"the time zone {own.timezone}, and most of the hierarchy has {common.timezone}"
        remedy = "Give all of them one time zone, or make a study for each."
    return SkippedSeries(name, FAILED, f"It has {difference}, so it is no part of its parent. {remedy}")


def _warn_of_series_outside(fleet: Fleet, tables: NetworkTables) -> None:
    """Log the series that the data has and the hierarchy does not name."""
    names = [name for name in fleet.positions if name not in tables.tree]
    if names:
        log.warning(
            "hierarchy.parents does not name %s of the data: %s. Such a series is forecast on its own, and is no part "
            "of any parent.",
            format_count(len(names), "series", "series"),
            make_printable(format_quoted_list(names, _MAX_NAMES_SHOWN)),
        )
