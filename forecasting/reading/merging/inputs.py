"""Read the columns that go beside the load, from its own files or from others."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from forecasting.errors import InputError
from forecasting.reading.columns.records import Outline, Records, outlines, read_records
from forecasting.reading.merging.placement import Market, Piece, cut_pieces, place_pieces
from forecasting.reading.merging.regular import regularise
from forecasting.reading.sources.files import beside
from forecasting.reading.spec import DataSpec, InputSpec, Layout
from forecasting.reading.tables.table import NoDataError, find_column
from forecasting.series.load_series import Input, LoadSeries, Repair, summed
from forecasting.wording import quoted


@dataclass
class InputReader:
    """One input's pieces by series (None for all series), and what has been made of them so far."""

    name: str
    given: InputSpec
    layout: Layout
    stamp_zone: str | None
    pieces: dict[str | None, list[Piece]]
    done: dict[tuple[str | None, str], tuple[Input, list[Repair]]]

    def attach(self, series: LoadSeries, label: str | None, market: Market, names: set[str]) -> LoadSeries:
        """`series` with this input. `names` are those of all the load's series."""
        if not self.pieces:
            note = f"The optional input {self.name!r} is not in the files, and is left out."
            return replace(
                series, understood=replace(series.understood, notes=(*series.understood.notes, note))
            )
        key = next((key for key in (label, series.name, None) if key in self.pieces), "")
        if len(self.pieces) == 1 and not names & self.pieces.keys():  # One station serves every series.
            key = next(iter(self.pieces))
        if key not in self.pieces:
            raise InputError(
                f"Input {self.name!r} has rows for {quoted(map(str, self.pieces))}, but none for "
                f"{series.name!r}. Use the same names as in the load's file."
            )
        if (key, market.zone) not in self.done:
            self.done[key, market.zone] = self._read(self.pieces[key], market)
        found, repairs = self.done[key, market.zone]
        first, last = found.values.index[[0, -1]]
        if last < series.values.index[0] or first > series.values.index[-1]:
            raise InputError(
                f"Input {self.name!r} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, which the load of "
                f"{series.name!r} does not reach. Give files for the same dates."
            )
        return replace(series, inputs=series.inputs | {self.name: found}, repairs=(*series.repairs, *repairs))

    def _read(self, pieces: list[Piece], market: Market) -> tuple[Input, list[Repair]]:
        own_files = not isinstance(self.layout, InputSpec)
        if market.assumed and not own_files and (self.stamp_zone or any(map(_knows_zone, pieces))):
            raise InputError(
                f"Input {self.name!r} has a time zone but the load has none, so they can't be joined. "
                "Give the load's with --timezone."
            )
        placed = place_pieces(pieces, self.layout, market, self.stamp_zone)
        values, step, repairs = regularise(placed, market.zone, "auto")
        repairs += [repair for one in placed for repair in one.repairs]
        repairs.append(Repair("gaps", int(values.isna().sum()), "without a value, left missing"))
        named = [replace(repair, kind=f"{self.name}.{repair.kind}") for repair in summed(repairs)]
        return Input(values.rename(self.name), self.given.availability, step), named


def _knows_zone(piece: Piece) -> bool:
    return piece.zone is not None or bool((piece.stamps.offset == piece.stamps.offset).any())


def open_inputs(spec: DataSpec, own: Sequence[Records]) -> list[InputReader]:
    """A reader for each of the study's inputs. Files that several inputs share are read once."""
    shared: dict[str, list[Records]] = {}
    readers = []
    for name, given in spec.inputs.items():
        column = given.column or name
        elsewhere = bool(given.source or given.files)
        try:
            records = _other_records(given, column, spec, shared) if elsewhere else own
            having = _having([r.outline for r in records], column, given.optional)
            pieces: dict[str | None, list[Piece]] = {}
            for one in records:
                if id(one.outline) in having:
                    for label, piece in cut_pieces(
                        one, having[id(one.outline)], given if elsewhere else spec
                    ).items():
                        pieces.setdefault(label, []).append(piece)
        except InputError as error:
            raise InputError(f"Input {name!r}: {error}") from None
        zone = given.timezone or (None if elsewhere else spec.stamp_timezone)
        readers.append(InputReader(name, given, given if elsewhere else spec, zone, pieces, {}))
    return readers


def _having(found: Sequence[Outline], column: str, optional: bool) -> dict[int, str]:
    """The column's name in each table that has it, by the outline's identity."""
    names, problems = {}, []
    for one in found:
        try:
            names[id(one)] = find_column(one.table, column)
        except NoDataError as error:
            problems.append(error)
    if not names and not optional:
        raise problems[0]
    return names


def _other_records(
    given: InputSpec, column: str, spec: DataSpec, shared: dict[str, list[Records]]
) -> list[Records]:
    key = given.model_dump_json(exclude={"column", "availability", "optional"})
    if key not in shared:
        sources = [beside(name, spec.source) for name in given.source]
        if not sources and given.files:  # Beside the load's file, else inside its archive or subfolders.
            near = beside(given.files, spec.source)
            sources = [near] if near != given.files else list(spec.source)
        passed: list[str] = []
        found = outlines(sources, given, passed)
        if not found:
            raise InputError(passed[0] if passed else "it has no source. Set its source.")
        shared[key] = read_records(found, given, given.timezone or spec.timezone)
    return shared[key]
