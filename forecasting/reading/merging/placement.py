"""Settle the clock of one series from its pieces, one in each file, and put every row in real time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from forecasting.errors import InputError
from forecasting.reading.columns.pieces import Piece
from forecasting.reading.spec import Layout
from forecasting.reading.stamps.instants import faults, interval_starts, shown_clock_change
from forecasting.reading.stamps.steps import TOLERANCE, snap, steps_of
from forecasting.reading.stamps.zone_marks import zone_of_offsets
from forecasting.series import zones
from forecasting.series.load_series import Repair
from forecasting.series.zones import DAY, HOUR, NONE

_ROWS_THAT_TELL_A_STEP = 4
_MOST_BETWEEN_STEPS = 0.25


@dataclass(frozen=True)
class Placed:
    """A piece in real time.

    Attributes
    ----------
    starts, steps, moved : numpy.ndarray
        In seconds: when each row's interval starts (`NONE` if never), its length, and how far off it was.
    """

    piece: Piece
    starts: np.ndarray
    steps: np.ndarray
    moved: np.ndarray
    ending: bool
    repairs: list[Repair]
    notes: list[str]

    def refuse_irregular(self) -> None:
        """Refuse stamps of which many lie between steps. That is usual for weather readings, but not for load."""
        far = self.moved > TOLERANCE * self.steps
        if far.mean() > _MOST_BETWEEN_STEPS:
            raise InputError(
                f"{self.piece.place(int(far.argmax()))}: {far.mean():.0%} of the stamps, "
                "from this one on, lie "
                f"between steps of {self.steps[0] // 60} minutes. Give data with a regular step, "
                "or check data.time."
            )


@dataclass(frozen=True)
class Market:
    """The zone of a series, and how it is known. It is a `guess` when it tells nothing of the country."""

    zone: str
    reason: str
    guess: bool = False
    assumed: bool = False


def settle_market(pieces: Sequence[Piece], given: str | None) -> Market:
    """The market's zone: the user's, else the format's, the file's, or that of the stamps' offsets."""
    if given:
        return Market(given, "as given")
    for piece in pieces:
        known = piece.heading.format
        if known and known.timezone:
            return Market(known.timezone, f"the clock of {known.name} files")
    for piece in pieces:
        if piece.zone:
            typed = not np.isnan(piece.stamps.offset).any()
            return Market(piece.zone, "as the data names it", guess=not typed)
    wall, offset = (np.concatenate([getattr(p.stamps, name) for p in pieces]) for name in ("wall", "offset"))
    marked = ~np.isnan(offset)
    if not marked.any():
        return Market("UTC", "assumed: the stamps name no zone and show no clock change", True, True)
    zone = zone_of_offsets(wall[marked], offset[marked])
    if zone is None:
        raise InputError(
            f"{pieces[0].files[0]}: the stamps' offsets fit no common zone. Give the market's with "
            "--timezone, such as Europe/Lisbon."
        )
    return Market(
        zone, "it fits the stamps' offsets; give --timezone if the market keeps another", guess=True
    )


def place_pieces(
    pieces: Sequence[Piece], layout: Layout, market: Market, stamp_zone: str | None
) -> list[Placed]:
    """Each piece in real time. `stamp_zone` is the user's word on stamps without an offset."""
    sides = [_side(piece, layout) for piece in pieces]
    own = [_steps(piece, side == "end") for piece, side in zip(pieces, sides, strict=True)]
    telling = [s for s in own if s is not None and len(s) >= _ROWS_THAT_TELL_A_STEP]
    usual = telling[-1] if telling else steps_of(np.concatenate([p.stamps.wall for p in pieces]), False)
    placed = []
    for piece, side, steps in zip(pieces, sides, own, strict=True):
        if len(piece.lines) < _ROWS_THAT_TELL_A_STEP and usual is not None and not piece.stamps.period.any():
            steps = np.full(len(piece.lines), usual[-1])
        if steps is None:
            raise _no_step(piece)
        if market.assumed:
            _refuse_clock_changes(piece, steps)
        placed.append(_place(piece, steps, side, stamp_zone or piece.zone or market.zone))
    return placed


def _side(piece: Piece, layout: Layout) -> str | None:
    known = piece.heading.format
    if piece.stamps.period.any():
        return piece.stamps.side
    return layout.stamps or piece.stamps.side or (known.stamps if known else None)


def _steps(piece: Piece, ending: bool) -> np.ndarray | None:
    stamps = piece.stamps
    if stamps.period.any():
        return stamps.period
    return steps_of(stamps.wall - np.nan_to_num(stamps.offset).astype(np.int64), ending)


def _no_step(piece: Piece) -> InputError:
    gaps = np.diff(np.unique(piece.stamps.wall))
    name = piece.files[0]
    if not len(gaps):
        return InputError(
            f"{piece.place(0)} has the only stamp, so there is no step. Give more rows, or check data.time."
        )
    return InputError(
        f"{name}: the stamps are typically {np.timedelta64(int(np.median(gaps)), 's').item()} apart. "
        "Give data "
        "with a regular step of whole minutes that divides a day."
    )


def _refuse_clock_changes(piece: Piece, steps: np.ndarray) -> None:
    if shown := shown_clock_change(piece.stamps, steps):
        row, zone = shown
        raise InputError(
            f"{piece.place(row)}: "
            f"the stamps show a clock change near {zones.show(piece.stamps.wall[row])}, but "
            f"name no zone. Give the market's, such as --timezone {zone}; or --timezone UTC if its clocks "
            "never change."
        )


def _place(piece: Piece, steps: np.ndarray, side: str | None, zone: str) -> Placed:
    ending = side == "end"
    wall, moved = snap(piece.stamps.wall, steps, ending)
    stamps = replace(piece.stamps, wall=wall)
    starts = interval_starts(stamps, steps, ending, zone)
    filled = ~np.isnan(piece.values) & (piece.values != 0)
    notes = []
    if side is None and filled.any():
        if wrong := faults(starts[filled]):
            ends = interval_starts(stamps, steps, True, zone)
            # A change at the wrong hour shows as a fault and a gap, and both vanish when stamps are ends.
            fits_better = faults(ends[filled]) < wrong and _gaps(ends, steps) < _gaps(starts, steps)
            if fits_better and not (ends == NONE).any():
                starts, ending = ends, True
                notes.append(
                    "The stamps are read as interval ends, since only then do the clock changes fit."
                )
        if not ending and steps[0] < DAY and wall.min() % DAY == steps[0] and wall.max() % DAY == 0:
            notes.append(
                "The stamps run from one step after midnight to midnight. "
                'If they mark interval ends, set data.stamps = "end".'
            )
    _refuse_other_clock(piece, starts, filled, zone)
    return Placed(piece, starts, steps, moved, ending, _repairs(piece, starts, steps, moved, zone), notes)


def _gaps(starts: np.ndarray, steps: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(np.unique(starts[starts != NONE])) > steps.max()))


def _refuse_other_clock(piece: Piece, starts: np.ndarray, filled: np.ndarray, zone: str) -> None:
    """Values in the skipped hour mean that the file keeps another clock, unless it also repeats an hour."""
    skipped = np.flatnonzero((starts == NONE) & filled)
    if not len(skipped):
        return
    wall, real = piece.stamps.wall, starts != NONE
    if len(np.unique(starts[real])) > len(np.unique(wall[real])):
        return
    around = wall[skipped[0]] + np.array([-2 * DAY, 2 * DAY])
    standard = (around - zones.to_instants(around, zone)[0]).min()
    fixed = f"UTC{standard // HOUR:+d}" if standard else "UTC"
    raise InputError(
        f"{piece.place(skipped[0])} has a value at {zones.show(wall[skipped[0]])}, "
        f"which the clocks of {zone} "
        "skip, so the file keeps another clock. If that is standard time all year, "
        f"give --timezone {fixed}, or "
        f'keep the zone and set data.stamp_timezone = "{fixed}" (for an input, its timezone).'
    )


def _repairs(
    piece: Piece, starts: np.ndarray, steps: np.ndarray, moved: np.ndarray, zone: str
) -> list[Repair]:
    real = starts[starts != NONE]
    backwards = np.zeros(len(starts), dtype=bool)
    backwards[np.flatnonzero(starts != NONE)[1:]] = np.diff(real) < 0
    far = moved > TOLERANCE * steps
    kinds = (
        (
            "skipped_hour",
            (starts == NONE) & ~np.isnan(piece.values),
            f"in the hour that {zone} skips, left out",
        ),
        ("unsorted", backwards, "out of time order, sorted"),
        ("off_grid", (moved > 0) & ~far, "slightly off the step, moved onto it"),
        ("between_steps", far, "between two steps, used only where their interval has no better row"),
    )
    return [
        Repair(kind, int(rows.sum()), f"{text}, first in {piece.place(int(rows.argmax()))}")
        for kind, rows, text in kinds
        if rows.any()
    ]
