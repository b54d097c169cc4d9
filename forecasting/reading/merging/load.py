"""Merge the fragments of one load into a regular series, and refuse a reading of them that loses too much.

A *fragment* is the rows of one series in one table. To *place* it is to turn its timestamps into real intervals.
A *register* is a meter's running total, whose differences are the load. Times are in seconds since 1970.
"""

import time
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.fragments import Fragment
from forecasting.reading.merging.interval_label import CoverageByTimeColumns
from forecasting.reading.merging.irregular import resample_irregular
from forecasting.reading.merging.market_clock import MarketClock
from forecasting.reading.merging.placement import IrregularTimesError, PlacedFragment, place_fragments
from forecasting.reading.merging.registers import difference_register, looks_cumulative
from forecasting.reading.merging.regular import RegularSeries, regularise, trim_missing_ends
from forecasting.reading.spec import DataSpec
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.vintages import Vintages
from forecasting.series.zones import HOUR_SECONDS, NO_TIME

_MAX_LOST_SHARE = 1 / 3
"""Reading stops if its repairs would leave out more than this share of the values, and more than a few."""
_FEW_VALUES = 12
_MAX_UTC_OFFSET = 14 * HOUR_SECONDS
_MIN_SHARE_AT_OFFSET = 0.99
"""The intervals count as starting off the clock's steps if this share of them do so by the same time."""


class MergedLoad(NamedTuple):
    """A merged load. Its `versions` and `offset_minutes` are as in `LoadSeries`."""

    placed: list[PlacedFragment]
    regular: RegularSeries
    is_cumulative: bool
    versions: Vintages | None
    offset_minutes: int


def merge_load(
    fragments: list[Fragment],
    spec: DataSpec,
    clock: MarketClock,
    coverage: CoverageByTimeColumns,
    fleet_weeks: Collection[int],
) -> MergedLoad:
    """Place and merge the fragments of one load. If their times are irregular, ``data.step`` resamples them first.

    `coverage` and `fleet_weeks` are the evidence that all series share, as `SeriesBuilder` describes them.
    """
    try:
        load = _merge_regular_load(fragments, spec, clock, coverage, fleet_weeks)
        if not _is_log_of_changes(load, spec):
            return load
    except IrregularTimesError:
        if not spec.step:
            raise
    if spec.issued:
        raise InputError(
            f"{fragments[0].files[0]}: data.issued needs readings at a regular step. Take that key out."
        )
    fragment, is_cumulative = resample_irregular(fragments, spec, clock.zone)
    regular_spec = spec.replace(cumulative=is_cumulative, stamps="start")
    return _merge_regular_load([fragment], regular_spec, clock, coverage, fleet_weeks)


def _is_log_of_changes(load: MergedLoad, spec: DataSpec) -> bool:
    """Tell whether a power has so many gaps that most intervals of ``data.step`` would lack some of their readings."""
    readings_per_interval = spec.step.minutes // load.regular.step_minutes if spec.step else 1
    if readings_per_interval < 2 or load.is_cumulative or load.placed[0].fragment.is_energy:
        return False
    is_known = load.regular.values.notna().to_numpy()
    counts = np.add.reduceat(is_known.astype(int), np.arange(0, len(is_known), readings_per_interval))
    partial_count = np.count_nonzero((counts > 0) & (counts < readings_per_interval))
    return bool(partial_count > max(_FEW_VALUES, np.count_nonzero(counts) / 2))


def _merge_regular_load(
    fragments: list[Fragment],
    spec: DataSpec,
    clock: MarketClock,
    coverage: CoverageByTimeColumns,
    fleet_weeks: Collection[int],
) -> MergedLoad:
    """Do the work of `merge_load` for regular times.

    Unless ``data.cumulative`` says whether the values are a register, that is judged from the merged series, which is
    then merged again from the differences.
    """
    placed = place_fragments(fragments, spec, clock, spec.stamp_timezone, coverage)
    for part in placed:
        part.check_regular()
    rule = spec.clean.duplicates
    first = placed[0].fragment
    regular = regularise(
        placed, clock.zone, rule, fleet_weeks, first.is_energy, has_stated_versions=bool(spec.issued)
    )

    is_cumulative = spec.cumulative
    if is_cumulative is None:
        is_cumulative = looks_cumulative(regular.values.to_numpy(), 60 * regular.step_minutes, first)
    if is_cumulative:
        differenced, register_repairs = difference_register(placed)
        regular = regularise(differenced, clock.zone, rule, fleet_weeks, is_energy=True)
        regular = regular._replace(repairs=[*register_repairs, *regular.repairs])
    if rule != "missing":  # With that rule, the user has asked for values to be left out.
        _require_most_values(placed, regular)

    offset_minutes = 0
    if not spec.step or spec.step.minutes == regular.step_minutes:
        offset_minutes = _find_offset_minutes(placed, regular, clock.zone)
    if offset_minutes:
        regular = regular._replace(repairs=[repair for repair in regular.repairs if repair.kind != "shifted"])
    regular = _drop_future(regular, first, clock)
    versions = _collect_versions(placed, regular, is_cumulative, spec) if spec.issued else None
    return MergedLoad(placed, regular, is_cumulative, versions, offset_minutes)


def _require_most_values(placed: list[PlacedFragment], regular: RegularSeries) -> None:
    """Raise `InputError` if a large share of the values went into no interval, which means that they were misread."""
    lossy_repairs = [
        repair
        for repair in (*regular.repairs, *(repair for part in placed for repair in part.repairs))
        if repair.count and repair.kind in ("partial", "extra_rows", "register_resets", "skipped_hour")
    ]
    if not lossy_repairs:
        return
    starts = np.concatenate([part.starts[~np.isnan(part.fragment.values)] for part in placed])
    edges = zones.to_seconds(regular.values.index)
    intervals = edges.searchsorted(starts, "right") - 1
    is_inside = (intervals >= 0) & (starts < edges[-1] + 60 * regular.step_minutes)
    kept_count = np.count_nonzero(is_inside & regular.values.notna().to_numpy()[intervals])
    extra_count = sum(repair.count for repair in lossy_repairs if repair.kind == "extra_rows")
    lost_count = len(starts) - kept_count + extra_count
    if lost_count <= max(_FEW_VALUES, _MAX_LOST_SHARE * len(starts)):
        return

    causes = [repair for repair in regular.repairs if repair.kind == "step_change"] + lossy_repairs
    error_class = IrregularTimesError if 2 * extra_count > lost_count else InputError
    raise error_class(
        f"{placed[0].fragment.files[0]}: reading it would leave out {lost_count:,} of its {len(starts):,} values. "
        f"{'. '.join(repair.detail for repair in causes[:2])}. Check that the times are written in one way throughout. "
        "If they are irregular, set data.step, and if the values are no running total, data.cumulative = false."
    )


def _find_offset_minutes(placed: list[PlacedFragment], regular: RegularSeries, zone: str) -> int:
    """Return how long after a step of the clock nearly all intervals start, or 0 if they don't agree on that."""
    step = 60 * regular.step_minutes
    if HOUR_SECONDS % step or not any(repair.kind == "shifted" for repair in regular.repairs):
        return 0
    starts = np.concatenate([part.starts[(part.starts != NO_TIME) & (part.steps == step)] for part in placed])
    counts = np.bincount(zones.to_wall(starts, zone) % step // 60)
    return int(counts.argmax()) if counts.max() >= _MIN_SHARE_AT_OFFSET * len(starts) else 0


def _drop_future(regular: RegularSeries, fragment: Fragment, clock: MarketClock) -> RegularSeries:
    """Leave out the intervals that have not begun yet, whose values can only be estimates or placeholders."""
    # Without a known zone, the file's clock may be far ahead of UTC.
    now = time.time() + (_MAX_UTC_OFFSET if clock.is_assumed else 0)
    values = regular.values
    if values.index[-1].timestamp() < now:
        return regular
    is_future = zones.to_seconds(values.index) >= now
    first_time = f"{values.index[is_future][0]:%Y-%m-%d %H:%M}"
    if values[~is_future].isna().all():
        raise InputError(
            f"{fragment.files[0]}: all its values lie in the future, from {first_time} on. Give observed load, or "
            "check how its dates are read."
        )
    detail = f"Values for times that lie in the future were left out, first at {first_time}"
    repairs = [*regular.repairs, Repair("future", int(values[is_future].count()), detail)]
    return RegularSeries(
        trim_missing_ends(values[~is_future], fragment.column), regular.step_minutes, repairs
    )


def _collect_versions(
    placed: list[PlacedFragment], regular: RegularSeries, is_cumulative: bool, spec: DataSpec
) -> Vintages:
    """Return every version of the readings. One without a time of issue counts as known once its interval is over."""
    file_name = placed[0].fragment.files[0]
    step = 60 * regular.step_minutes
    if not any(part.fragment.versions for part in placed):
        raise InputError(f"{file_name} has no column {spec.issued!r} with times in it. Check data.issued.")
    if is_cumulative or any((part.steps != step).any() for part in placed):
        raise InputError(
            f"{file_name}: data.issued needs the load of intervals of one length, and no running total. "
            "Give such rows, or take that key out."
        )
    starts = np.concatenate([part.starts for part in placed])
    issued = np.concatenate([part.find_issue_instants() for part in placed])
    values = np.concatenate([part.fragment.values for part in placed])
    edges = zones.to_seconds(regular.values.index)
    times = edges[edges.searchsorted(starts, "right") - 1]
    is_used = ~np.isnan(values) & (starts >= edges[0]) & (starts < edges[-1] + step)
    rows = (
        Vintages(times, np.where(issued == NO_TIME, times + step, issued), values).take(is_used).sort_rows()
    )
    is_last = np.append((np.diff(rows.times) != 0) | (np.diff(rows.issued) != 0), True)
    return rows.take(is_last)
