"""The one way from files or pandas objects to clean series."""

import logging
import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from forecasting.errors import InputError, suggest
from forecasting.reading import limits
from forecasting.reading.columns import roles
from forecasting.reading.columns.records import Outline, Records, outline, outlines, read_records
from forecasting.reading.merging.clean import prepare
from forecasting.reading.merging.days_off import given_holidays, usual_holidays
from forecasting.reading.merging.inputs import open_inputs
from forecasting.reading.merging.placement import (
    Market,
    Piece,
    Placed,
    cut_pieces,
    place_pieces,
    settle_market,
)
from forecasting.reading.merging.regular import regularise
from forecasting.reading.spec import DataSpec
from forecasting.reading.tables.table import NoDataError, from_frame
from forecasting.reading.tables.vocabulary import squeezed
from forecasting.series import zones
from forecasting.series.calendar import Holidays
from forecasting.series.load_series import LoadSeries, Repair, Understood, summed
from forecasting.wording import printable, quoted

_Groups = dict[tuple[str | None, str], list[Piece]]

_BESIDE_LOAD = re.compile(r"(weather|holiday)[^/]*$", re.IGNORECASE)
_MOST_NOTES = 5
log = logging.getLogger("rollcast")


def read_series(spec: DataSpec, frame: pd.DataFrame | pd.Series | None = None) -> list[LoadSeries]:
    """Read, clean and resample the load. Nothing is filled.

    Parameters
    ----------
    spec : DataSpec
        The sources, and whatever they can't tell.
    frame : pandas.DataFrame or pandas.Series, optional
        Read instead of `spec.source`.

    Raises
    ------
    InputError
        With the file, the place and the remedy.
    """
    return [prepare(series, spec) for series in read_raw(spec, frame)]


def read_raw(spec: DataSpec, frame: pd.DataFrame | pd.Series | None = None) -> list[LoadSeries]:
    """The series and their inputs, each regular on its files' own step, before `prepare`."""
    passed: list[str] = []
    if frame is not None:
        found = [outline(from_frame(frame, "the data frame"), spec)]
    elif spec.source:
        found = outlines(spec.source, spec, passed)
    else:
        raise InputError("No data is given. Use --data, or set data.source in the study file.")
    chosen = _load_tables(found, spec, passed)
    records = read_records([one for one, _ in chosen], spec, spec.stamp_timezone or spec.timezone)
    grouped = _grouped(records, [names for _, names in chosen], spec)
    inputs, holidays = open_inputs(spec, records), given_holidays(spec)
    left_out = [Repair("files_passed_over", len(passed), "; ".join(map(_briefly, passed[:8])))]
    wanted = _wanted(grouped, spec.series)
    all_names = {label or pieces[0].column for (label, _), pieces in grouped.items()}
    empty = {name for name, _, pieces in wanted if all(np.isnan(piece.values).all() for piece in pieces)}
    if len(empty) < len(wanted) and not spec.series and set(spec.column) <= {"*"}:
        wanted = [one for one in wanted if one[0] not in empty]
        left_out.append(
            Repair("empty_series", len(empty), f"without a value, left out: {quoted(sorted(empty))}")
        )
    result, total = [], 0
    for name, label, pieces in wanted:
        market = settle_market(pieces, spec.timezone or spec.stamp_timezone)
        series = _series(name, label, pieces, market, spec, holidays, left_out)
        total += len(series.values)
        if total > limits.TOTAL_INTERVALS:
            raise InputError(
                f"The series have more than the limit of {limits.TOTAL_INTERVALS:,} intervals together. "
                "Choose some with --column or data.series."
            )
        for reader in inputs:
            series = reader.attach(series, label, market, all_names)
        result.append(series)
    return result


def _grouped(records: Sequence[Records], chosen: Sequence[Sequence[str]], spec: DataSpec) -> _Groups:
    """The pieces of each series. Columns of different files are one series if their names are alike."""
    grouped: _Groups = {}
    for one, names in zip(records, chosen, strict=True):
        alike = Counter(map(squeezed, names))
        for column in names:
            key = squeezed(column) if alike[squeezed(column)] == 1 else column
            for label, piece in cut_pieces(one, column, spec).items():
                # The one load column of a long file is the same quantity, whatever each file calls it.
                lone = label is not None and len(names) == 1
                grouped.setdefault((label, "" if lone else key), []).append(piece)
    return grouped


def _briefly(reason: str) -> str:
    return re.split(r"\. [A-Z]|: '| among '", reason)[0]


def _load_tables(
    found: Sequence[Outline], spec: DataSpec, passed: list[str]
) -> list[tuple[Outline, Sequence[str]]]:
    """The tables that hold the load, each with its columns. Of those not named one by one, the surest."""
    inputs = {squeezed(given.column or name) for name, given in spec.inputs.items() if not given.source}
    choices, problems = [], []
    for one in found:
        numeric = [n for n in one.numeric if squeezed(n) not in inputs and n != spec.series_column]
        try:
            choices.append((one, roles.choose_load(one.table, numeric, spec.column, one.usual_column)))
        except NoDataError as error:
            if not one.table.optional:
                raise
            problems.append((not one.usual_column, str(error)))
    passed[:0] = [text for _, text in sorted(problems, key=lambda problem: problem[0])]
    if not choices:
        more = f" No other of the {len(passed)} files holds load either." if len(passed) > 1 else ""
        raise InputError(passed[0] + more)

    def merit(one: Outline, choice: roles.Choice) -> tuple[int, bool]:
        return choice.certainty, choice.certainty > 1 or not _BESIDE_LOAD.search(one.table.name)

    best = max(merit(*pair) for pair in choices)
    chosen = []
    for one, choice in choices:
        if one.table.optional and merit(one, choice) < best:
            passed.append(f"{one.table.name} is unlike the load's files")
        elif choice.doubt:
            raise InputError(choice.doubt)
        else:
            chosen.append((one, choice.columns))
    return chosen


def _wanted(grouped: _Groups, wanted: Sequence[str]) -> list[tuple[str, str | None, list[Piece]]]:
    """The name, the label in a long file and the pieces of each series to read."""
    named = []
    for (label, key), pieces in grouped.items():
        column = pieces[0].column
        named.append((column if label is None else f"{label} {column}" if key else label, label, pieces))
    known = {part for name, label, _ in named for part in (name, label) if part}
    for name in wanted:
        if name not in known:
            raise InputError(
                printable(f"data.series: there is no series {name!r}. {suggest(name, known)}"[:1000])
            )
    return [one for one in named if not wanted or one[0] in wanted or one[1] in wanted]


def _series(
    name: str,
    label: str | None,
    pieces: list[Piece],
    market: Market,
    spec: DataSpec,
    holidays: Holidays | None,
    repairs: list[Repair],
) -> LoadSeries:
    try:
        placed = place_pieces(pieces, spec, market, spec.stamp_timezone)
        for one in placed:
            one.refuse_irregular()
        values, step, merged = regularise(placed, market.zone, spec.clean.duplicates)
    except InputError as error:
        raise InputError(f"Series {name!r}: {error}" if label else str(error)) from None
    known = pieces[0].records.outline.format
    return LoadSeries(
        name,
        values.rename(name),
        step,
        market.zone,
        holidays=holidays or usual_holidays(known, label, None if market.guess else market.zone),
        repairs=summed([*repairs, *(r for p in placed for r in (*p.piece.repairs, *p.repairs)), *merged]),
        understood=_understood(placed, market, spec),
    )


def _understood(placed: Sequence[Placed], market: Market, spec: DataSpec) -> Understood:
    piece = placed[0].piece
    found = piece.records.outline
    times = []
    for one in placed:
        zone = spec.stamp_timezone or one.piece.zone
        parts = (
            quoted(one.piece.records.outline.time.names),
            one.piece.stamps.order,
            "interval ending" if one.ending else "interval starting",
            f"written in {zones.describe(zone)}" if zone and zone != market.zone else None,
        )
        times.append(", ".join(filter(None, parts)))
    notes = [note for one in placed for note in (*one.piece.records.table.notes, *one.notes)]
    return Understood(
        files=tuple(one.piece.records.table.name for one in placed),
        format=found.format.name if found.format else None,
        column=piece.column,
        time="; ".join(dict.fromkeys(times)),
        clock=market.reason,
        other_columns=tuple(n for n in found.numeric if n not in (piece.column, piece.records.label)),
        notes=tuple(dict.fromkeys(notes)),
    )


def read_aloud(spec: DataSpec, frame: pd.DataFrame | pd.Series | None = None) -> list[LoadSeries]:
    """`read_series`, and log once what reading had to assume."""
    found = read_series(spec, frame)
    notes: dict[str, list[str]] = {}
    for series in found:
        clock = series.understood.clock
        zone = [f"The time zone is {series.timezone} ({clock}). Give --timezone if that is wrong."]
        for note in (*zone * clock.startswith("assumed"), *series.understood.notes):
            notes.setdefault(note, []).append(series.name)
    for note, names in list(notes.items())[:_MOST_NOTES]:
        whose = f"{names[0]!r}" + f" and {len(names) - 1:,} more series" * (len(names) > 1)
        log.warning("%s", printable(note if len(names) == len(found) else f"{whose}: {note}"))
    if len(notes) > _MOST_NOTES:
        log.warning("`rollcast inspect` shows %d more such notes.", len(notes) - _MOST_NOTES)
    return found
