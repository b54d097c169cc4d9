"""Put an input's pieces beside a series."""

from dataclasses import replace

from forecasting.errors import InputError
from forecasting.reading.columns.pieces import Piece
from forecasting.reading.merging.placement import Market, place_pieces
from forecasting.reading.merging.regular import regularise
from forecasting.reading.spec import DataSpec
from forecasting.series.load_series import Input, LoadSeries, Repair, summed


def read_input(name: str, pieces: list[Piece], market: Market, spec: DataSpec) -> tuple[Input, list[Repair]]:
    """The input on the market's clock, and its repairs."""
    given = spec.inputs[name]
    zone = given.timezone or (None if given.is_elsewhere else spec.stamp_timezone)
    if market.assumed and given.is_elsewhere and (zone or any(map(_knows_zone, pieces))):
        raise InputError(
            f"Input {name!r} has a time zone but the load has none, so they can't be joined. "
            "Give the load's with --timezone."
        )
    placed = place_pieces(pieces, given if given.is_elsewhere else spec, market, zone)
    values, step, repairs = regularise(placed, market.zone, "auto")
    repairs += [repair for one in placed for repair in one.repairs]
    repairs.append(Repair("gaps", int(values.isna().sum()), "without a value, left missing"))
    named = [replace(repair, kind=f"{name}.{repair.kind}") for repair in summed(repairs)]
    return Input(values.rename(name), given.availability, step), named


def with_input(series: LoadSeries, name: str, found: Input, repairs: list[Repair]) -> LoadSeries:
    """`series` with one more input."""
    first, last = found.values.index[[0, -1]]
    if last < series.values.index[0] or first > series.values.index[-1]:
        raise InputError(
            f"Input {name!r} runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, which the load of "
            f"{series.name!r} does not reach. Give files for the same dates."
        )
    return replace(series, inputs=series.inputs | {name: found}, repairs=(*series.repairs, *repairs))


def _knows_zone(piece: Piece) -> bool:
    return piece.zone is not None or bool((piece.stamps.offset == piece.stamps.offset).any())
