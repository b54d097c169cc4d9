"""The reconcile stage: make the forecasts of a hierarchy add up. It is the only stage that joins partitions.

A partition is a group of series that one task handles. No process can hold the forecasts of all series and origins (the
starts of forecasts), so the stage works on *blocks* of origins, and passes its data through temporary spill files:

1. `set_aside`: the task that has combined a group of series writes their *base* forecasts, which are those before
   reconciling, in one entry for each block. It also writes all that the later stages will need of each series.
2. `reconcile`: a task for each block reads the entries of all groups, and writes one with the result for each.
3. `take_back`: the task that finishes the group reads its series, and the results of all blocks.

An entry's header lists its ``series``. Its ``origins`` are slots, the steps of the wall clock since 1970. Its other
arrays have the shape (series, models, origins, steps), with NaN where a series has no forecast.

The forecasts are reconciled without the effects of events. If a series has any, its entry also has the arrays of their
`Adjustment`, and the results have those of an `AdjustedForecast`.
"""

import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from forecasting.engine.passing_up import pass_events_up
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.point_spill import decode_points, encode_points
from forecasting.engine.points import PointForecasts
from forecasting.errors import RunError
from forecasting.events.adjustment import Adjustment
from forecasting.execution.executor import Executor
from forecasting.execution.tasks import Task, TaskSet
from forecasting.fleet.partitions import Hierarchy
from forecasting.fleet.spill import ByteRange, read_entries, write_entries
from forecasting.store.blob import StoredEntry
from forecasting.store.cache import CacheFolder
from forecasting.store.folder import Folder, temporary_folder

_SPILL_FOLDER = ".rollcast-reconcile"
_BLOCK_VALUES = 2_000_000
"""A block holds about this many forecast values of all series, though at least one origin."""
_SECONDS_PER_BLOCK = 1.0


@dataclass(frozen=True)
class WaitingGroup:
    """The places in the spill files of a group of series that were combined together.

    Attributes
    ----------
    points : dict
        The entry with the point forecasts of each series that is to be published, by its name.
    blocks : dict
        For each block's number, the group's base forecasts. After `with_results`, these are the reconciled ones.
    """

    points: dict[str, ByteRange]
    blocks: dict[int, ByteRange]

    def with_results(self, results: Mapping[ByteRange, ByteRange]) -> Self:
        """Return the group once it is reconciled. `results` is what `Reconciliation.reconcile` returned."""
        return replace(self, blocks={block: results[entry] for block, entry in self.blocks.items()})


@dataclass(frozen=True)
class Reconciliation:
    """The reconcile stage of one run, whose hierarchy has `node_count` series and whose spill files lie in `folder`."""

    folder: Folder
    node_count: int

    def set_aside(self, points: Sequence[PointForecasts]) -> WaitingGroup:
        """Write a group's point forecasts to spill files, and return where they are."""
        published = [series for series in points if series.plan.role.is_published]
        byte_ranges = write_entries(self.folder, map(encode_points, published))
        names = [series.plan.name for series in published]
        nodes = [series for series in points if series.plan.role.depth is not None]
        return WaitingGroup(dict(zip(names, byte_ranges, strict=True)), self._spill_base_forecasts(nodes))

    def reconcile(
        self, hierarchy: Hierarchy, groups: Sequence[WaitingGroup], executor: Executor
    ) -> dict[ByteRange, ByteRange]:
        """Reconcile each block in a task of its own. Return where the result for each entry of base forecasts lies."""
        entries_by_block: dict[int, list[ByteRange]] = {}
        for group in groups:
            for block, byte_range in group.blocks.items():
                entries_by_block.setdefault(block, []).append(byte_range)
        tasks = [
            Task(
                f"reconcile-{number}",
                partial(_reconcile_block, hierarchy, ranges, self.folder),
                _SECONDS_PER_BLOCK,
            )
            for number, ranges in enumerate(entries_by_block.values())
        ]
        results = executor.run(TaskSet(tasks, "making the forecasts add up"))
        return {base: result for block_results in results for base, result in block_results.items()}

    def take_back(self, group: WaitingGroup, plans: Mapping[str, SeriesPlan]) -> list[PointForecasts]:
        """Return the point forecasts of those series of a reconciled `group` that have `plans`."""
        names = [name for name in group.points if name in plans]
        entries = read_entries(self.folder, [group.points[name] for name in names])
        points = {name: decode_points(entry, plans[name]) for name, entry in zip(names, entries, strict=True)}

        for header, arrays in read_entries(self.folder, list(group.blocks.values())):
            origins = arrays.pop("origins")
            for row, name in enumerate(header["series"]):
                if name in points:
                    for series in (points[name], *points[name].unaware):
                        _fill_in_reconciled(
                            series, origins, {key: values[row] for key, values in arrays.items()}
                        )
        return list(points.values())

    def _spill_base_forecasts(self, points: Sequence[PointForecasts]) -> dict[int, ByteRange]:
        """Write the base forecasts of series in the hierarchy, and return the entry of each block by its number."""
        if not points:
            return {}
        rolling_origins = points[0].plan.prepared.rolling_origins  # A hierarchy has one clock.
        values_per_origin = self.node_count * len(points[0].means) * rolling_origins.horizon
        block_slots = rolling_origins.every * max(1, _BLOCK_VALUES // values_per_origin)

        origins = np.unique(np.concatenate([series.plan.origins[series.plan.is_wanted] for series in points]))
        blocks = np.unique(origins // block_slots).tolist()
        entries = (_make_base_entry(points, origins[origins // block_slots == block]) for block in blocks)
        return dict(zip(blocks, write_entries(self.folder, entries), strict=True))


@contextmanager
def open_reconciliation(
    hierarchy: Hierarchy | None, store: CacheFolder | None
) -> Iterator[Reconciliation | None]:
    """Yield the reconcile stage of a run, or None if it has no `hierarchy`, and delete its spill files afterwards.

    They lie beside the cache in `store`, which all workers can reach. A run without one has no workers.
    """
    if hierarchy is None:
        yield None
        return
    with temporary_folder() as local_folder:
        parent_folder = store.folder if store else local_folder
        parent_folder.remove_tree(_SPILL_FOLDER)  # A run that was killed may have left its files.
        try:
            yield Reconciliation(
                parent_folder / _SPILL_FOLDER / uuid.uuid4().hex, len(hierarchy.full_tree.depths)
            )
        finally:
            with suppress(RunError):  # Files that can't be removed now are removed by the next run.
                parent_folder.remove_tree(_SPILL_FOLDER)


def _fill_in_reconciled(
    series: PointForecasts, origins: np.ndarray, results: Mapping[str, np.ndarray]
) -> None:
    """Put a block's `results` into `series`. They are the arrays of an entry, of the shape (models, origins, steps)."""
    own_positions, positions = _match_origins(series, origins)
    for index, (model, expected) in enumerate(series.means.items()):
        if model not in series.reconciled:
            series.reconciled[model] = expected.mean.copy()
        series.reconciled[model][own_positions] = results["before"][index, positions]
        if "after" in results and model not in series.passed_up:
            series.passed_up[model] = Adjustment.none(expected.mean.shape).apply(series.reconciled[model])
        if "after" in results:
            for key, values in series.passed_up[model]._asdict().items():
                values[own_positions] = results[key][index, positions]
        elif model in series.passed_up:
            series.passed_up[model].after[own_positions] = results["before"][index, positions]


def _match_origins(series: PointForecasts, origins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions, in the series' plan and in `origins`, of those origins that the series was asked for."""
    plan = series.plan
    own_positions = np.flatnonzero(plan.is_wanted & np.isin(plan.origins, origins))
    return own_positions, origins.searchsorted(plan.origins[own_positions])


def _make_base_entry(points: Sequence[PointForecasts], origins: np.ndarray) -> StoredEntry:
    """Return the entry with the base forecasts of `points` from `origins`, and the variances of their errors."""
    rolling_origins = points[0].plan.prepared.rolling_origins
    shape = (len(points), len(points[0].means), len(origins), rolling_origins.horizon)
    means = np.full(shape, np.nan)
    variances = np.full(shape, np.nan)
    is_nonnegative = np.zeros(shape, bool)
    adjustment = Adjustment.none(shape) if any(series.plan.role.events for series in points) else None
    for row, series_points in enumerate(points):
        for series in (
            series_points,
            *series_points.unaware,
        ):  # The later ones replace some origins of the first.
            own_positions, positions = _match_origins(series, origins)
            for model, expected in enumerate(series.means.values()):
                means[row, model, positions] = expected.mean[own_positions]
                variances[row, model, positions] = expected.variance[own_positions]
                is_nonnegative[row, model, positions] = series.outcomes.floor[own_positions] == 0
            if adjustment:
                own_adjustment = series.own_adjustment or Adjustment.none(series.plan.targets.shape)
                for values, own_values in zip(adjustment, own_adjustment, strict=True):
                    values[row][:, positions] = own_values[own_positions]
    arrays = {
        "origins": origins,
        "cutoff_days": (origins - rolling_origins.gap) // rolling_origins.clock.per_day,
        "means": means,
        "variances": variances,
        "is_nonnegative": is_nonnegative,
        **(adjustment._asdict() if adjustment else {}),
    }
    return {"series": [series.plan.name for series in points]}, arrays


def _reconcile_block(
    hierarchy: Hierarchy, byte_ranges: Sequence[ByteRange], folder: Folder
) -> dict[ByteRange, ByteRange]:
    """Reconcile the base forecasts in the entries at `byte_ranges`, and return where each one's result lies."""
    from forecasting.network.reconciliation import Reconciler  # It imports SciPy, which is slow.

    tree = hierarchy.full_tree
    rows = {name: row for row, name in enumerate(tree.depths)}
    entries = read_entries(folder, byte_ranges)
    origins, first_places = np.unique(
        np.concatenate([arrays["origins"] for _, arrays in entries]), return_index=True
    )
    cutoff_days = np.concatenate([arrays["cutoff_days"] for _, arrays in entries])[first_places]

    _, model_count, _, step_count = entries[0][1]["means"].shape
    shape = (len(rows), model_count, len(origins), step_count)
    means = np.full(shape, np.nan)
    variances = np.full(shape, np.nan)
    is_nonnegative = np.zeros(shape, bool)
    places = []
    for header, arrays in entries:
        entry_rows = np.array([rows[name] for name in header["series"]])
        places.append(np.ix_(entry_rows, np.arange(model_count), origins.searchsorted(arrays["origins"])))
    for place, (_, arrays) in zip(places, entries, strict=True):
        means[place] = arrays["means"]
        variances[place] = arrays["variances"]
        is_nonnegative[place] = arrays["is_nonnegative"]

    lacks_forecast = np.isnan(means)
    _allow_for_membership(hierarchy, means, variances, cutoff_days)
    reconciler = Reconciler(tree)
    reconciled = np.empty(shape)
    for model in range(model_count):
        base, base_variances, is_bounded = (
            values[:, model].reshape(len(rows), -1)
            for values in (means, np.nan_to_num(variances), is_nonnegative)
        )
        result = reconciler.reconcile(base, reconciler.allow_for_correlation(base_variances), is_bounded)
        reconciled[:, model] = result.reshape(len(rows), len(origins), step_count)
    is_leaf = np.array([name not in tree.children for name in rows])
    reconciled[lacks_forecast & is_leaf[:, None, None, None]] = np.nan

    result_arrays = {"before": reconciled}
    if any("gain" in arrays for _, arrays in entries):
        result_arrays = pass_events_up(tree, reconciled, _join_adjustments(entries, places, shape))._asdict()
    results = (
        (
            header,
            {"origins": arrays["origins"]} | {key: values[place] for key, values in result_arrays.items()},
        )
        for place, (header, arrays) in zip(places, entries, strict=True)
    )
    return dict(zip(byte_ranges, write_entries(folder, results), strict=True))


def _join_adjustments(
    entries: Sequence[StoredEntry], places: Sequence[tuple[np.ndarray, ...]], shape: tuple[int, ...]
) -> Adjustment:
    """Return what each node's own events do, given the `entries` and their `places` in an array of this `shape`."""
    adjustment = Adjustment.none(shape)
    for place, (_, arrays) in zip(places, entries, strict=True):
        if "gain" in arrays:
            for key, values in adjustment._asdict().items():
                values[place] = arrays[key]
    return adjustment


def _allow_for_membership(
    hierarchy: Hierarchy, means: np.ndarray, variances: np.ndarray, cutoff_days: np.ndarray
) -> None:
    """Change `means` in place, so that each parent's covers the same load as its children's.

    Both arrays have the shape (nodes, models, origins, steps). `cutoff_days` has the day on which each origin's data
    ends, counted from 1970.
    """
    tree = hierarchy.full_tree
    rows = {name: row for row, name in enumerate(tree.depths)}
    for name in tree.children:
        # The variance is NaN while the children know better, as when the parent reads zero.
        means[rows[name]][np.isnan(variances[rows[name]])] = np.nan

    for name in tree.leaves:
        is_outside = ~hierarchy.member_days[name].includes(cutoff_days)
        if not is_outside.any():
            continue
        # A leaf that the sums don't count, such as a new one, is added to them. Without a forecast it adds nothing.
        own_means = np.nan_to_num(means[rows[name]][:, is_outside])
        means[rows[name]][:, is_outside] = own_means
        for ancestor in tree.iter_ancestors(name):
            if ancestor in hierarchy.meters:
                break  # Its own readings have that load already.
            means[rows[ancestor]][:, is_outside] += own_means
