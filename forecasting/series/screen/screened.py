"""Runs the screen (anomaly detection) on a series and its inputs, and holds the series without its suspect readings.

A *suspect* reading is one that the screen takes for a fault, such as a spike. An *input* is a covariate such as
temperature. A *level shift* is a lasting change of the load's readings, such as a switched feeder or a new unit.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from forecasting.series.clock import Clock
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.findings import Findings

# Where suspect readings are listed by the name of their input, those of the load itself have this name.
_LOAD = ""


class SuspectReadings(NamedTuple):
    """The suspect readings of the load or of one input: their positions in it, and their kinds, such as ``spike``."""

    positions: np.ndarray
    kinds: np.ndarray


@dataclass(frozen=True)
class ScreenedSeries:
    """A series before and after the screen, with the suspect readings and the level shifts that were found.

    Attributes
    ----------
    readings : LoadSeries
        The series as it was read.
    series : LoadSeries
        The series with NaN in place of the suspect readings, in the load and in the inputs.
    level_adjusted : LoadSeries
        That series as if no level shift had happened: in its original unit and at its original level throughout. It
        also has gaps while a new level is not yet accepted, and while the meter is dead or frozen. If none of this
        applies, it is the same object as `series`.
    faults : dict
        The suspect readings of each input that has any, by its name. Those of the load are under "".
    shift_positions : numpy.ndarray of shape (shifts,)
        The position of the reading at which each level shift was accepted.
    gains, offsets : numpy.ndarray of shape (shifts,)
        From each of those positions on, the load is ``offset + gain * level_adjusted``. A gain of 0 is a meter that is
        dead, or frozen at the offset.
    findings : Findings, optional
        The screen's whole result for the load, unless the screen was off.
    """

    readings: LoadSeries
    series: LoadSeries
    level_adjusted: LoadSeries
    faults: dict[str, SuspectReadings]
    shift_positions: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    findings: Findings | None = None

    @classmethod
    def from_series(cls, series: LoadSeries, screen: bool = True) -> Self:
        """Screen `series`, classifying each reading from the earlier ones alone. Without `screen`, all are trusted."""
        if not screen:
            return cls(
                readings=series,
                series=series,
                level_adjusted=series,
                faults={},
                shift_positions=np.zeros(0, int),
                gains=np.zeros(0),
                offsets=np.zeros(0),
            )
        # This imports Numba, which a run without the screen should not wait for.
        from forecasting.series.screen.faults import SHIFTED, TRUSTED

        clock = Clock(series.step_minutes, series.timezone)
        findings = series.role.findings or _detect(series.values, clock, is_load=True)
        load, load_suspects = _hide_suspects(series.values, findings)
        suspects_by_name = {_LOAD: load_suspects}
        inputs = dict(series.inputs)
        for name, input_series in series.inputs.items():
            # An input with vintages (several issued versions of each value) was already screened as it was read, in the
            # order of issue.
            if not input_series.vintages:
                input_findings = _detect(input_series.values, clock, is_load=False)
                values, suspects_by_name[name] = _hide_suspects(input_series.values, input_findings)
                inputs[name] = replace(input_series, values=values)
        without_suspects = replace(series, values=load, inputs=inputs)

        statuses = findings.expand(findings.statuses)
        gains = findings.expand(findings.gains)
        offsets = findings.expand(findings.offsets)
        # Each reading has a gain and an offset, which start at 1 and 0 and change only at a level shift.
        is_shift = (np.diff(gains, prepend=1) != 0) | (np.diff(offsets, prepend=0) != 0)
        shift_positions = np.flatnonzero(is_shift)
        level_adjusted = without_suspects
        # A TRUSTED reading is real and at the current level. A SHIFTED one is real too, but at a level that is not
        # accepted yet, so no known gain converts it. Every other status is a fault.
        if len(shift_positions) or (statuses == SHIFTED).any():
            is_usable = (statuses == TRUSTED) & (gains != 0)
            adjusted_load = (series.values - offsets).where(is_usable) / gains
            level_adjusted = replace(without_suspects, values=adjusted_load)

        return cls(
            readings=series,
            series=without_suspects,
            level_adjusted=level_adjusted,
            faults={name: suspects for name, suspects in suspects_by_name.items() if len(suspects.positions)},
            shift_positions=shift_positions,
            gains=gains[shift_positions],
            offsets=offsets[shift_positions],
            findings=findings,
        )

    @cached_property
    def suspects(self) -> pd.DataFrame:
        """A table of the suspect readings: ``input`` (empty for the load), ``time``, ``kind`` and ``value``."""
        faults = self.faults
        if not faults:
            # An empty table must have the columns and their types too.
            faults = {_LOAD: SuspectReadings(np.zeros(0, int), np.zeros(0, str))}
        tables = []
        for name, (positions, kinds) in faults.items():
            readings = self.readings.values if name == _LOAD else self.readings.inputs[name].values
            columns = {
                "input": np.full(len(positions), name),
                "time": readings.index[positions],
                "kind": kinds,
                "value": readings.to_numpy()[positions],
            }
            tables.append(pd.DataFrame(columns))
        return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)

    @cached_property
    def level_shifts(self) -> pd.DataFrame:
        """A table of the level shifts: the ``time`` at which each was accepted, its ``gain`` and its ``offset``."""
        times = self.readings.values.index[self.shift_positions]
        return pd.DataFrame({"time": times, "gain": self.gains, "offset": self.offsets})

    @cached_property
    def is_dead(self) -> pd.Series:
        """True at each reading at which the screen takes the meter for dead, because it has read zero for days."""
        is_dead_after_shift = np.append(False, (self.gains == 0) & (self.offsets == 0))
        run_lengths = np.diff([0, *self.shift_positions, len(self.readings.values)])
        return pd.Series(is_dead_after_shift.repeat(run_lengths), self.readings.values.index)

    @property
    def real_readings(self) -> pd.Series:
        """The load as it was read. For a sum of meters that is the true sum, and not the load that models see."""
        composition = self.readings.composition
        return composition.actual if composition else self.readings.values

    @cached_property
    def actual(self) -> pd.Series:
        """The load to score forecasts against: the `real_readings`, with NaN for the suspect ones."""
        if self.readings.composition is None:
            return self.series.values
        return self.real_readings.where(self.series.values.notna())

    def levels_at(self, clock: Clock, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain and the offset of the load's level, as known from the readings before each cutoff.

        A cutoff is the slot (step of the wall `clock`) at which the data of a forecast ends (exclusive). Both results
        have the shape of `cutoffs`, and are 1 and 0 before the first shift.
        """
        n_known_shifts = np.zeros(len(cutoffs), int)
        if len(self.shift_positions):
            shift_times = self.readings.values.index[self.shift_positions]
            n_known_shifts = shift_times.searchsorted(clock.instants(cutoffs))
        # Element ``k`` of these is the level after ``k`` shifts.
        gains = np.append(1.0, self.gains)
        offsets = np.append(0.0, self.offsets)
        return gains[n_known_shifts], offsets[n_known_shifts]


def hide_suspect_input_values(values: pd.Series, clock: Clock) -> pd.Series:
    """Return the `values` of an input with NaN for the suspect ones."""
    without_suspects, _ = _hide_suspects(values, _detect(values, clock, is_load=False))
    return without_suspects


def _detect(values: pd.Series, clock: Clock, is_load: bool) -> Findings:
    """Run the screen on `values`. `is_load` is False for an input, which may be zero or stand still for a day."""
    # This imports Numba, which a run without the screen should not wait for.
    from forecasting.series.screen.detection import detect_anomalies

    # The compiled detection needs writeable arrays, hence both copies.
    readings = values.to_numpy(np.float64, copy=True)
    slots = clock.index_slots(values).copy()  # A slot is a reading's step on the wall clock.
    return Findings.from_readings(*detect_anomalies(readings, slots, clock.per_day, is_load))


def _hide_suspects(values: pd.Series, findings: Findings) -> tuple[pd.Series, SuspectReadings]:
    """Return `values` with NaN for the readings that are suspect by their `findings`, and those readings."""
    from forecasting.series.screen.faults import FAULT_NAMES  # This imports Numba too.

    # `FAULT_NAMES` is indexed by status, and is empty for the statuses that are no fault.
    fault_names = np.array(FAULT_NAMES)
    is_fault = findings.expand(fault_names[findings.statuses] != "")
    positions = np.flatnonzero(is_fault)
    if len(positions):
        values = pd.Series(np.where(is_fault, np.nan, values.to_numpy()), values.index, name=values.name)
    return values, SuspectReadings(positions, fault_names[findings.expand(findings.statuses)[positions]])


def qualified_kinds(suspects: pd.DataFrame) -> pd.Series:
    """Return the kind of each suspect reading, prefixed by its input if any: ``spike``, ``temperature.overflow``.

    `suspects` has the columns of `ScreenedSeries.suspects`.
    """
    return suspects.kind.where(suspects.input == _LOAD, suspects.input + "." + suspects.kind)


def count_kinds(suspects: pd.DataFrame) -> dict[str, int]:
    """Count the suspect readings by input and kind, under keys such as ``spike`` and ``temperature.overflow``."""
    return qualified_kinds(suspects).value_counts(sort=False).to_dict()
