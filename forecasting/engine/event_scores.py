"""The table ``events``, which says what each event did to a series' forecasts, and whether that helped.

An *event* is a row of the study's table of what is known, such as a shutdown. The table lists those that name the
series or all series, and that touch a target (an interval that is forecast) of the run.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import numpy as np

from forecasting.engine.effects import EventEffect, combine_effects
from forecasting.engine.points import PointForecasts
from forecasting.engine.rows import RowLayout
from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN
from forecasting.series.clock import Clock
from forecasting.series.events import Event, to_wall_time


def score_events(
    points: PointForecasts, columns: Mapping[str, Mapping[str, np.ndarray]], layout: RowLayout
) -> list[dict[str, Any]]:
    """Return a row for each event and model. `columns` has each model's matrices of the forecast table's columns.

    ``adjusted`` counts the forecast values that the event covers and that knew of it. ``mae`` is their mean absolute
    error, and ``mae_without`` the error that they would have had if this event's effect had not been put in.

    An amount or a factor is also taken out of the history once the event has begun, so that even a wrong one would
    seem to help. The errors of such an event are therefore only those of the forecasts from before its start.
    """
    plan = points.plan
    if not plan.role.events:
        return []
    clock = plan.prepared.rolling_origins.clock
    targets = layout.select(plan.targets)
    cutoffs = layout.select(np.broadcast_to(plan.cutoffs[:, None], plan.targets.shape))
    rows = []
    for effect in points.event_effects:
        slots = effect.event.place(clock)
        is_covered = slots.cover(targets) > 0
        if effect.event.series not in ("", plan.name) or not is_covered.any():
            continue
        is_adjusted = is_covered & (cutoffs >= slots.known_from) & (effect.event.effect != "ignore")
        is_comparable = is_adjusted & (effect.event.hides_underlying_load | (cutoffs <= slots.start))
        others = combine_effects((other for other in points.event_effects if other is not effect), plan)
        for model, matrices in columns.items():
            forecast = layout.select(matrices["forecast"])
            underlying = matrices["forecast"] - matrices[ADJUSTMENT_COLUMN]
            errors = np.abs([forecast, layout.select(others.apply(underlying).after)] - layout.rows.actual)
            is_scored = is_comparable & ~np.isnan(errors).any(0)
            mae, mae_without = errors[:, is_scored].mean(1) if is_scored.any() else (np.nan, np.nan)
            scores = {
                "model": model,
                "adjusted": int(is_adjusted.sum()),
                "mae": mae,
                "mae_without": mae_without,
                "helped": bool(mae < mae_without) if is_scored.any() else None,
            }
            rows.append(_describe(effect, points, clock) | scores)
    return rows


def _describe(effect: EventEffect, points: PointForecasts, clock: Clock) -> dict[str, Any]:
    """Return the columns that are the same for all models. The times are on the series' own clock."""
    event = effect.event

    def format_time(time: datetime | None) -> str:
        return f"{to_wall_time(time, clock):%Y-%m-%d %H:%M}" if time else ""

    earlier_count = effect.earlier_count
    if event.effect == "learn" and event.acts_through_children:
        earlier_count = sum(_precedes(other, event, clock) for other in points.plan.role.events)
    return {
        "start": format_time(event.start),
        "end": format_time(event.end),
        "effect": event.effect,
        "value": event.value,
        "issued": format_time(event.issued),
        "note": event.note,
        "row": event.location,
        "known": "as issued" if event.issued else "undated",
        "earlier_events": earlier_count,
    }


def _precedes(other: Event, event: Event, clock: Clock) -> bool:
    """Return whether `other` has the label of `event`, and was over and known when that began."""
    _, stop, known_from = other.place(clock)
    return other.label == event.label and max(stop, known_from) <= event.place(clock).start
