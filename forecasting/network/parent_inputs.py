"""The inputs of a parent: the mean of its children's, weighted by their load.

An *input* is a covariate such as temperature. Its *vintages*, if it has any, are all issued versions of its values.
An input that all children share is passed on as it is.

A child's weight for a time is its mean absolute load in the last calendar month that every forecast of that time knows
whole. So no weight looks ahead, and none changes as data arrives. Until there is such a month, the children that
started with the parent count alike.
"""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from forecasting.network.sums import Timeline
from forecasting.series.load_series import InputSeries, LoadSeries
from forecasting.series.screen.screened import hide_suspect_input_values
from forecasting.series.vintages import ALWAYS_KNOWN, Vintages
from forecasting.series.zones import to_index, to_seconds

_MAX_HELD_INPUTS = 32
"""More different versions of one input than this are averaged at once, to bound the memory."""
_ISSUE_SECONDS = 900
"""Vintages that were issued within one quarter of an hour count as one. Each place is fetched at its own second."""


class _WeightedInput(NamedTuple):
    """One version of an input, with the summed `weights` of the children that have it, for each month."""

    input: InputSeries
    weights: np.ndarray


class InputMean:
    """The running mean of the inputs of one parent's children. Call `add` for each child, and then `build`.

    `lead_seconds` is the furthest that a forecast reaches past the end of its data.
    """

    def __init__(self, timeline: Timeline, lead_seconds: int) -> None:
        self._timeline = timeline
        self._lead_seconds = lead_seconds
        # For each input's name, its different versions by their hashes.
        self._versions: dict[str, dict[bytes, _WeightedInput]] = {}

    def add(self, child: LoadSeries) -> None:
        """Add the inputs of a child."""
        if not child.inputs:
            return
        weights = self._weigh(child)
        for name, input_series in child.inputs.items():
            versions = self._versions.setdefault(name, {})
            key = _hash_input(input_series)
            earlier_weights = versions[key].weights if key in versions else 0
            versions[key] = _WeightedInput(input_series, weights + earlier_weights)
            if len(versions) > _MAX_HELD_INPUTS:
                self._versions[name] = {b"": self._average(list(versions.values()))}

    def build(self) -> dict[str, InputSeries]:
        """Return the parent's inputs by name."""
        return {
            name: self._average(list(versions.values())).input for name, versions in self._versions.items()
        }

    @cached_property
    def _months(self) -> np.ndarray:
        """The month of each interval of the timeline, counted from the first."""
        return self._count_months(to_seconds(self._timeline.times))

    def _count_months(self, seconds: np.ndarray) -> np.ndarray:
        """Return the month in UTC of each time in `seconds` since 1970, counted from the timeline's first."""
        first_second = to_seconds(self._timeline.times[:1])
        months = np.append(first_second, seconds).astype("datetime64[s]").astype("datetime64[M]").astype(int)
        return months[1:] - months[0]

    def _weigh(self, child: LoadSeries) -> np.ndarray:
        """Return a child's weights. Element k comes from month k - 1, and element 0 serves until a month is known."""
        load = self._timeline.place(child.values)
        has_reading = ~np.isnan(load)
        sums = np.bincount(self._months, np.abs(np.nan_to_num(load)))
        counts = np.bincount(self._months, has_reading)
        started_with_parent = self._timeline.days[has_reading.argmax()] == 0
        return np.append(float(started_with_parent), sums / np.maximum(counts, 1))

    def _average(self, versions: Sequence[_WeightedInput]) -> _WeightedInput:
        """Return the weighted mean of the `versions` of an input. Where all weights are zero, they count alike."""
        if len(versions) == 1:
            return versions[0]
        tables = [self._list_rows(version.input) for version in versions]
        rows = pd.concat(tables)
        issue_periods = -(-rows.issued // _ISSUE_SECONDS)
        rows = rows.groupby(["time", issue_periods.rename("period")]).issued.max().reset_index("time")
        rows = rows.sort_values("issued", kind="stable", ignore_index=True)
        months = self._count_months(rows.time.to_numpy() - self._lead_seconds)

        # Both arrays have a line for the weighted mean, and one for the plain mean.
        sums = np.zeros((2, len(rows)))
        total_weights = np.zeros((2, len(rows)))
        for version, table in zip(versions, tables, strict=True):
            # Each row gets this version's newest value for its time, as of its time of issue.
            values = pd.merge_asof(rows, table, on="issued", by="time").value.to_numpy()
            weights = np.stack([version.weights.take(months, mode="clip"), np.ones(len(rows))])
            weights *= ~np.isnan(values)
            sums += weights * np.nan_to_num(values)
            total_weights += weights
        line = (total_weights[0] == 0).astype(int)
        means = np.choose(line, sums) / np.choose(line, total_weights)

        vintages = Vintages(rows.time.to_numpy(), rows.issued.to_numpy(), means).sort_rows()
        inputs = [version.input for version in versions]
        mean_input = replace(
            inputs[0],
            values=self._take_newest_values(vintages),
            vintages=vintages if any(input_series.vintages for input_series in inputs) else None,
            weights={},
            fetch_times=tuple(sorted({time for input_series in inputs for time in input_series.fetch_times})),
        )
        return _WeightedInput(mean_input, np.sum([version.weights for version in versions], axis=0))

    def _list_rows(self, input_series: InputSeries) -> pd.DataFrame:
        """Return an input's trusted values as rows of ``time``, ``issued`` and ``value``, in the order of issue."""
        vintages = input_series.vintages
        if vintages:
            columns = {"time": vintages.times, "issued": vintages.issued, "value": vintages.values}
            return pd.DataFrame(columns).dropna().sort_values("issued", kind="stable")
        rules = self._timeline.rules
        values = input_series.values
        if rules.screen:  # In a mean, an error code would no longer be recognised.
            values = hide_suspect_input_values(values, rules.clock)
        rows = pd.DataFrame(
            {"time": to_seconds(values.index), "issued": ALWAYS_KNOWN, "value": values.to_numpy()}
        )
        return rows.dropna()

    def _take_newest_values(self, vintages: Vintages) -> pd.Series:
        """Return the newest value for each time, with NaN for the intervals that have none."""
        clock = self._timeline.rules.clock
        newest = vintages.keep_newest()
        values = pd.Series(newest.values, to_index(newest.times, clock.timezone))
        return values.reindex(clock.intervals(values.index[0], values.index[-1])[:-1])


def _hash_input(input_series: InputSeries) -> bytes:
    """Return a hash that two children's versions of an input share only if they are equal."""
    arrays = [to_seconds(input_series.values.index[:1]), input_series.values.to_numpy()]
    if input_series.vintages:
        arrays += [input_series.vintages.issued, input_series.vintages.values]
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.digest()
