"""Runs the screen (anomaly detection) on a series and its inputs, and holds the series without its suspect readings.

A *suspect* reading is one that the screen takes for a fault, such as a spike. An *input* is a covariate such as
temperature. A *level shift* is a lasting change of the load's readings, such as a switched feeder or a new unit.
The *underlying* load is the load without the effects of the user's events, and is what the screen tests.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from forecasting.series.clock import Clock
from forecasting.series.events import PastEffects
from forecasting.series.flags import (
    RareFlag,
    count_flag_values,
    find_rare_flags,
    lower_flags,
    remove_flag_effects,
)
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.context import INPUT_CHANGE, find_input_changes, mark_context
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
        The underlying load and the inputs, with NaN in place of the suspect readings.
    level_adjusted : LoadSeries
        That series as if no level shift had happened: in its original unit and at its original level throughout. It
        also has gaps while a new level is not yet accepted, and while the meter is dead or frozen. It lacks the
        effect of any rare flag (a 0/1 input), and has 0 in that input. If none of this applies, it is the same object
        as `series`.
    faults : dict
        The suspect readings of each input that has any, by its name. Those of the load are under "".
    shift_positions : numpy.ndarray of shape (shifts,)
        The position of the reading at which each level shift was accepted.
    gains, offsets : numpy.ndarray of shape (shifts,)
        From each of those positions on, the load is ``offset + gain * level_adjusted``. A gain of 0 is a meter that is
        dead, or frozen at the offset.
    findings : Findings, optional
        The screen's whole result for the load, unless the screen was off.
    effects : PastEffects, optional
        What the series' events did to each reading, if it has any.
    rare_flags : dict
        The inputs that are rare flags, by name.
    """

    readings: LoadSeries
    series: LoadSeries
    level_adjusted: LoadSeries
    faults: dict[str, SuspectReadings]
    shift_positions: np.ndarray
    gains: np.ndarray
    offsets: np.ndarray
    findings: Findings | None = None
    effects: PastEffects | None = None
    rare_flags: dict[str, RareFlag] = field(default_factory=dict)

    @classmethod
    def from_series(cls, series: LoadSeries, screen: bool = True, screen_inputs: bool = True) -> Self:
        """Screen `series`, classifying each reading from the earlier ones alone. Without `screen`, all are trusted."""
        clock = Clock(series.step_minutes, series.timezone)
        effects = None
        underlying = series
        if series.role.events:
            effects = PastEffects.from_events(series.role.events, clock, clock.index_slots(series.values))
            load = effects.remove(series.values.to_numpy())
            underlying = replace(series, values=pd.Series(load, series.values.index, name=series.values.name))

        rare_flags = find_rare_flags(underlying)
        unflagged = (
            replace(underlying, values=remove_flag_effects(underlying, rare_flags))
            if rare_flags
            else underlying
        )
        screened = cls(
            readings=series,
            series=underlying,
            level_adjusted=unflagged,
            faults={},
            shift_positions=np.zeros(0, int),
            gains=np.zeros(0),
            offsets=np.zeros(0),
            effects=effects,
            rare_flags=rare_flags,
        )
        if screen:
            findings = series.role.findings or _detect_in_load(series, unflagged.values)
            screened = screened._apply_findings(findings, screen_inputs)
        if not rare_flags:
            return screened
        adjusted = screened.level_adjusted
        inputs = lower_flags(adjusted.inputs, rare_flags, clock)
        return replace(screened, level_adjusted=replace(adjusted, inputs=inputs))

    def _apply_findings(self, findings: Findings, screen_inputs: bool) -> Self:
        """Return a copy without the suspect readings and with the level shifts of the load's `findings`."""
        # This imports Numba, which a run without the screen should not wait for.
        from forecasting.series.screen.faults import SHIFTED, TRUSTED

        series = self.series
        clock = Clock(series.step_minutes, series.timezone)
        load, load_suspects = _hide_suspects(series.values, findings)
        suspects_by_name = {_LOAD: load_suspects}
        inputs = dict(series.inputs)
        for name, input_series in series.inputs.items():
            # An input with vintages (several issued versions of each value) was already screened as it was read, in the
            # order of issue.
            if screen_inputs and not input_series.vintages:
                input_findings = _detect_in_input(input_series.values, clock)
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
        if len(shift_positions) or (statuses == SHIFTED).any() or self.rare_flags:
            is_usable = (statuses == TRUSTED) & (gains != 0)
            adjusted_load = (self.level_adjusted.values - offsets).where(is_usable) / gains
            level_adjusted = replace(without_suspects, values=adjusted_load)

        return replace(
            self,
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
    def all_readings(self) -> pd.Series:
        """The load as it was read. For a sum of meters that is the true sum, and not the load that models see."""
        composition = self.readings.composition
        return composition.real if composition else self.readings.values

    @cached_property
    def real_readings(self) -> pd.Series:
        """`all_readings`, with NaN where an event says to ignore them."""
        return self.all_readings.mask(self.effects.is_ignored) if self.effects else self.all_readings

    @property
    def has_events(self) -> bool:
        """True if events may make the real load differ from the underlying one."""
        composition = self.readings.composition
        return self.effects is not None or (composition is not None and composition.effects is not None)

    @cached_property
    def actual(self) -> pd.Series:
        """The load to score forecasts against: the `real_readings`, with NaN for the suspect ones."""
        if _LOAD not in self.faults:
            return self.real_readings
        actual = self.real_readings.copy()
        actual.iloc[self.faults[_LOAD].positions] = np.nan
        return actual

    def levels_at(self, clock: Clock, cutoffs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gain and the offset of the level at which the load is likeliest to go on from each cutoff.

        A cutoff is the slot (step of the wall `clock`) at which the data of a forecast ends (exclusive), and only the
        readings before it count. Both results have the shape of `cutoffs`, and are 1 and 0 before the first shift.
        """
        findings = self.findings
        if findings is None or len(findings.lengths) == 1:
            return np.ones(len(cutoffs)), np.zeros(len(cutoffs))
        reading_counts = self.readings.values.index.searchsorted(clock.instants(cutoffs))
        last_runs = findings.lengths.cumsum().searchsorted(reading_counts)
        return findings.likely_gains[last_runs], findings.likely_offsets[last_runs]


def hide_suspect_input_values(values: pd.Series, clock: Clock) -> pd.Series:
    """Return the `values` of an input with NaN for the suspect ones."""
    without_suspects, _ = _hide_suspects(values, _detect_in_input(values, clock))
    return without_suspects


def _detect_in_load(series: LoadSeries, underlying: pd.Series) -> Findings:
    """Run the screen on the `underlying` load of `series`. That load lacks the effects of any rare flags too."""
    # This imports Numba, which a run without the screen should not wait for.
    from forecasting.series.screen.detection import detect_anomalies

    clock = Clock(series.step_minutes, series.timezone)
    detect = partial(
        detect_anomalies,
        underlying.to_numpy(np.float64, copy=True),
        clock.index_slots(underlying).copy(),  # The compiled detection needs writeable arrays.
        clock.per_day,
        is_load=True,
        metered=series.values.to_numpy(np.float64, copy=True),
    )
    context = mark_context(series)
    detection = detect(context=context)
    # The inputs can only clear a reading, so most series need not look at them.
    if series.inputs and detection.statuses.any():
        context[find_input_changes(series)] = INPUT_CHANGE
        detection = detect(context=context)
    return Findings.from_readings(*detection)


def _detect_in_input(values: pd.Series, clock: Clock) -> Findings:
    """Run the screen on the `values` of an input. As long as they are only 0 and 1, none is suspect."""
    from forecasting.series.screen.detection import detect_anomalies  # This imports Numba too.
    from forecasting.series.screen.faults import TRUSTED

    readings = values.to_numpy(np.float64, copy=True)
    detection = detect_anomalies(readings, clock.index_slots(values).copy(), clock.per_day, is_load=False)
    detection.statuses[: count_flag_values(readings)] = TRUSTED
    return Findings.from_readings(*detection)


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
