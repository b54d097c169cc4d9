"""Noticing series that are the sum of others, such as a column ``total`` beside its parts.

Such a series must not be counted again in the total of all series, and it suggests a hierarchy. The search reads only a
small *probe* of each series: its last readings at every seventh step since 1970. All series with one step thus sample
the same instants, and seven shares no factor with the steps of a day. The limits are this project's own heuristics.
"""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from forecasting.series.load_series import LoadSeries
from forecasting.series.zones import to_seconds

_PROBE_STRIDE = 7
_PROBE_SIZE = 96
_MIN_READINGS = 20
"""A series is compared only if it has this many readings other than zero in its probe."""
_TOLERANCE = 0.002
"""A sum may differ from its parts by this share of its mean absolute load, since all of them are rounded."""
_MIN_SHARE_EQUAL = 0.9
"""It must be that close at this share of its readings."""
_MAX_REGRESSED_SERIES = 64
"""Sums of only some of the others are looked for among this many series at most. The probes can't tell more apart."""


class Probe(NamedTuple):
    """A sample of a series' last readings. `stop` numbers the sampled instant after the last of `values`."""

    step_minutes: int
    stop: int
    values: bytes

    @classmethod
    def from_series(cls, series: LoadSeries) -> Self:
        """Take the probe of `series`."""
        (last_second,) = to_seconds(series.values.index[-1:])
        last_sample, steps_after_it = divmod(int(last_second) // (60 * series.step_minutes), _PROBE_STRIDE)
        newest_first = series.values.to_numpy()[::-1][steps_after_it::_PROBE_STRIDE][:_PROBE_SIZE]
        return cls(series.step_minutes, last_sample + 1, newest_first[::-1].astype(np.float32).tobytes())

    def read_until(self, stop: int) -> np.ndarray:
        """Return the readings at the last sampled instants before the one numbered `stop`, and 0 for missing ones."""
        values = np.frombuffer(self.values, np.float32)
        positions = np.arange(-_PROBE_SIZE, 0) + stop - self.stop + len(values)
        is_sampled = (positions >= 0) & (positions < len(values))
        readings = np.zeros(_PROBE_SIZE, np.float32)
        readings[is_sampled] = values[positions[is_sampled]]
        return np.nan_to_num(readings)


def find_sums(probes: Mapping[str, Probe]) -> dict[str, str]:
    """Return, for each series that is a part of another one, the name of that sum.

    Only the series with the commonest step are compared, over the time in which most of them end.
    """
    if len(probes) < 3:
        return {}
    ((step_minutes, stop), _), *_ = Counter(probe[:2] for probe in probes.values()).most_common(1)
    names = [name for name, probe in probes.items() if probe.step_minutes == step_minutes]
    table = np.array([probes[name].read_until(stop) for name in names])

    parents: dict[str, str] = {}
    is_free = np.ones(len(names), bool)  # True for the series that are no part of a sum yet.
    # A sum of sums is usually the larger, so the smaller candidates are tried first.
    for candidate in np.argsort(np.abs(table).mean(1), kind="stable")[-_MAX_REGRESSED_SERIES:]:
        others = np.flatnonzero(is_free & (np.arange(len(names)) != candidate))
        parts = _find_parts(table, candidate, others) if is_free[candidate] else []
        is_free[parts] = False
        parents |= {names[part]: names[candidate] for part in parts}
    return parents


def _find_parts(table: np.ndarray, candidate: int, others: np.ndarray) -> list[int]:
    """Return those of the rows `others` of `table` that add up to the row `candidate`, or none if there are none.

    All of them are tried first, and then those that a least-squares regression gives a coefficient near 1.
    """
    has_reading = table[candidate] != 0
    if has_reading.sum() < _MIN_READINGS:
        return []
    load = table[candidate, has_reading]
    other_loads = table[others][:, has_reading]

    guesses = [np.ones(len(others), bool)]
    if len(others) <= _MAX_REGRESSED_SERIES:
        coefficients, *_ = np.linalg.lstsq(other_loads.T.astype(float), load.astype(float))
        guesses.append(np.round(coefficients) == 1)
    for is_part in guesses:
        parts = other_loads[is_part]
        is_equal = np.abs(parts.sum(0, dtype=float) - load) <= _TOLERANCE * np.abs(load).mean()
        # A copy of one other series is no sum, even beside series that are always zero.
        if parts.any(1).sum() > 1 and is_equal.mean() >= _MIN_SHARE_EQUAL:
            return others[is_part].tolist()
    return []
