"""A series with its suspect readings hidden."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from forecasting.series.clock import Clock
from forecasting.series.load_series import LoadSeries


@dataclass(frozen=True)
class Screened:
    """What the screen made of a series.

    Attributes
    ----------
    series : LoadSeries
        Without the suspect readings, of the load and of the inputs.
    steady : LoadSeries
        The same as if no lasting change had happened: in its first unit and at its first level throughout, and
        with gaps while a new level is on trial or the meter is dead.
    suspects : pandas.DataFrame
        ``input`` (empty for the load), ``time``, ``kind`` and ``value`` of each suspect reading.
    changes : pandas.DataFrame
        From each ``time`` on, the load is ``offset + gain * steady``.
    """

    series: LoadSeries
    steady: LoadSeries
    suspects: pd.DataFrame
    changes: pd.DataFrame

    @classmethod
    def of(cls, series: LoadSeries, screen: bool = True) -> Self:
        """Judge each reading from the earlier ones alone. Without `screen`, all are trusted."""
        clock, load = Clock(series.step_minutes, series.timezone), series.values
        kinds, is_settled, gains, offsets = _judged(load, clock, screen, is_load=True)
        suspects, inputs = [_suspects("", load, kinds)], {}
        for name, given in series.inputs.items():
            own = _judged(given.values, clock, screen, is_load=False)[0]
            suspects.append(_suspects(name, given.values, own))
            inputs[name] = replace(given, values=given.values.where(own == ""))
        trusted = replace(series, values=load.where(kinds == ""), inputs=inputs)
        at = np.flatnonzero((np.diff(gains, prepend=1) != 0) | (np.diff(offsets, prepend=0) != 0))
        steady = trusted
        if len(at) or not is_settled[kinds == ""].all():
            steady = replace(trusted, values=(load - offsets).where(is_settled & (gains != 0)) / gains)
        changes = pd.DataFrame({"time": load.index[at], "gain": gains[at], "offset": offsets[at]})
        return cls(trusted, steady, pd.concat(suspects, ignore_index=True), changes)

    def states(self, cutoffs: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
        """The gain and the offset that are known at each of `cutoffs`."""
        known = pd.DatetimeIndex(self.changes.time).searchsorted(cutoffs)
        return np.append(1.0, self.changes.gain)[known], np.append(0.0, self.changes.offset)[known]


def full_kinds(suspects: pd.DataFrame) -> pd.Series:
    """The kind of each suspect reading, such as ``spike``; for an input, such as ``temperature.overflow``."""
    return suspects.kind.where(suspects.input == "", suspects.input + "." + suspects.kind)


def count_kinds(suspects: pd.DataFrame) -> dict[str, int]:
    """How many of `suspects` there are of each of `full_kinds`."""
    return full_kinds(suspects).value_counts(sort=False).to_dict()


def _judged(values: pd.Series, clock: Clock, screen: bool, is_load: bool) -> tuple[np.ndarray, ...]:
    """For each reading: the kind of its fault or "", whether it lies on the series' course, the gain and the offset."""
    if not screen:
        return (
            np.full(len(values), ""),
            np.ones(len(values), bool),
            np.ones(len(values)),
            np.zeros(len(values)),
        )
    from forecasting.series.screen.faults import KINDS, TRUSTED
    from forecasting.series.screen.judge import judge

    readings = np.array(values, dtype=np.float64)
    verdicts, gains, offsets = judge(readings, clock.slots(values.index), clock.per_day, is_load)
    return np.array(KINDS)[verdicts], verdicts == TRUSTED, gains, offsets


def _suspects(name: str, values: pd.Series, kinds: np.ndarray) -> pd.DataFrame:
    at = np.flatnonzero(kinds != "")
    columns = {"input": name, "time": values.index[at], "kind": kinds[at], "value": values.to_numpy()[at]}
    return pd.DataFrame(columns).astype({"input": str, "kind": str})
