"""Cutting a series down to what a model may see at one origin."""

from forecasting.models.contract import Ahead, Checkpoint, History, Model, Needs, Setup, View
from forecasting.series.grid import Grid


def view(grid: Grid, model: Model, setup: Setup, needs: Needs, start: int, origin: int) -> View:
    """All that `model` may see of `grid` when its history runs from the slot `start` to `origin`."""
    seen = grid.cut(start, origin, setup.steps, needs.inputs)
    names = [name for name in seen.inputs if seen.availability[name] != "past"]
    known = {name: seen.inputs[name][len(seen.load) :] for name in names}
    supplied = {name: seen.supplied[name][len(seen.load) :] for name in names}
    if not model.lookahead:
        return _history(seen, setup), Ahead(setup, origin, known, supplied, seen.calendar)
    whole = grid.cut(*reach(grid, model, setup, needs, start, origin), setup.steps, needs.inputs)
    return _history(seen, setup), Ahead(
        setup, origin, known, supplied, whole.calendar, _history(whole, setup)
    )


def reach(grid: Grid, model: Model, setup: Setup, needs: Needs, start: int, origin: int) -> tuple[int, int]:
    """The slots of load that `view` can show: up to the origin, and for a twin beyond it."""
    if not model.lookahead:
        return start, origin
    return (grid.start, grid.stop) if needs.peek is None else (start, origin + setup.steps + needs.peek)


def _history(grid: Grid, setup: Setup) -> History:
    count = len(grid.load)
    inputs, supplied = (
        {name: values[:count] for name, values in own.items()} for own in (grid.inputs, grid.supplied)
    )
    own = inputs, Checkpoint(), supplied, grid.revisions, setup
    return History(grid.clock, grid.start, grid.load, grid.observed, *own)
