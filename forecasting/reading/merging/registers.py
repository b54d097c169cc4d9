"""Running meter registers: recognising one, and turning its readings into the energy of each interval."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from forecasting.reading.merging.placement import Placed
from forecasting.reading.tables import vocabulary
from forecasting.series.load_series import Repair
from forecasting.series.zones import DAY, HOUR, NONE

_LEAST_RISES = 20
_RISES_TO_A_FALL = 10


def is_register(values: np.ndarray, step: int, name: str) -> bool:
    """Whether values that are `step` seconds apart keep rising for a day or more, and fall only to start again."""
    moves = np.diff(known := values[~np.isnan(values)])
    rises, falls = int((moves > 0).sum()), moves < 0
    if rises < max(_LEAST_RISES, _RISES_TO_A_FALL * int(falls.sum())) or len(values) * step < DAY:
        return False
    slips = int((falls & (known[1:] > known[:-1] / 2)).sum())
    # A straight line is a made-up series, since no meter's load is always the same.
    moves = np.diff(values)
    is_rising = (moves[1:] > 0) & ~np.isnan(moves[:-1])
    is_straight = np.count_nonzero(np.isclose(moves[1:], moves[:-1]) & is_rising) >= 0.8 * is_rising.sum()
    return slips <= 0.01 * rises + (rises > 2 * _LEAST_RISES) and (
        not is_straight or name in vocabulary.REGISTER
    )


def differenced(placed: Sequence[Placed]) -> tuple[list[Placed], list[Repair]]:
    """Each reading is taken to be that at its stamp. An interval needs one at each end, and no reset between them."""
    instants = [
        np.where(one.starts == NONE, NONE, one.starts + one.steps * one.side.ending) for one in placed
    ]
    times, readings = np.concatenate(instants), np.concatenate([one.piece.values for one in placed])
    rows = np.flatnonzero((times != NONE) & ~np.isnan(readings))[::-1]
    times, last = np.unique(times[rows], return_index=True)
    readings = readings[rows[last]]
    # Readings have few decimals, and their differences should have no more.
    energy = np.round(np.diff(readings), 9)
    falls = energy < 0
    # A meter that drops out reads zero or stands still, and then jumps back.
    latest = np.maximum.accumulate(np.where(falls, np.arange(len(falls)), -1))
    is_down = (latest >= 0) & (readings[:-1] == readings[latest + 1])
    resets = falls | (is_down & ((readings[1:] >= readings[latest]) | (readings[1:] == 0)))
    energy[resets] = np.nan
    found = []
    for one, own in zip(placed, instants, strict=True):
        at = times.searchsorted(own) - one.side.ending
        is_inside = (at >= 0) & (at < len(energy)) & (own != NONE) & ~np.isnan(one.piece.values)
        values = np.full(len(own), np.nan)
        lengths, steps = np.diff(times)[at[is_inside]], one.steps[is_inside]
        values[is_inside] = np.where(
            np.abs(lengths - steps) <= HOUR * (steps > HOUR), energy[at[is_inside]], np.nan
        )
        found.append(replace(one, piece=replace(one.piece, values=values)))
    detail = "are those of a running register, and their differences are the load. If not, set data.cumulative = false"
    return found, [
        Repair("register", len(readings), f"readings {detail}"),
        Repair("register_resets", int(resets.sum()), "in which the register fell or came back, set missing"),
    ]
