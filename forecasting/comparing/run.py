"""Comparing two sides from end to end. A *side* is one model of a backtest or of a nightly folder."""

import os
from collections.abc import Sequence
from typing import NamedTuple

from forecasting.comparing.comparison import Comparison
from forecasting.comparing.differences import list_differences
from forecasting.comparing.errors import PairedErrors
from forecasting.errors import InputError, suggest_briefly
from forecasting.evaluation.significance import diebold_mariano
from forecasting.store.run import Run
from forecasting.store.stored_forecasts import StoredForecasts, open_forecasts
from forecasting.wording import format_count

Location = Run | str | os.PathLike[str]

_MAX_REVISED_SHARE = 0.2
"""If the sides' actual values differ by more than this share of the load, they are of different things."""


class _Side(NamedTuple):
    forecasts: StoredForecasts
    model: str

    def __str__(self) -> str:
        return f"{self.model} in {self.forecasts.folder}"


def compare_results(a: Location, b: Location | None, models: Sequence[str]) -> Comparison:
    """Compare the runs at `a` and `b`, or without `b` two models of `a`. A path may end in ``:MODEL``.

    `models` has one model for both sides, or one for each, or none for the defaults.
    """
    side_a, side_b = _choose_sides(a, b, models)
    series_b = set(side_b.forecasts.series)
    name_pairs = [(name, name) for name in side_a.forecasts.series if name in series_b]
    if len(side_a.forecasts.series) == len(series_b) == 1:  # A single series is often named after its file.
        name_pairs = [(side_a.forecasts.series[0], side_b.forecasts.series[0])]

    errors = PairedErrors()
    for name_a, name_b in name_pairs:
        rows_a = side_a.forecasts.forecasts([side_a.model], name_a)
        rows_b = side_b.forecasts.forecasts([side_b.model], name_b)
        _require_same_quantity(side_a, name_a, side_b, name_b)
        errors.add(name_a, rows_a, rows_b)
    if not errors.near_zero.n_observed:
        raise InputError(
            f"{side_a} and {side_b} share no forecast whose actual load is known. Run both on the same series and "
            "dates. A nightly folder learns the actual load at its next run."
        )

    if errors.revised_share > _MAX_REVISED_SHARE:
        raise InputError(
            f"{side_a} and {side_b} are not of the same load: their actuals differ by {errors.revised_share:.0%}. "
            "Compare runs on the same series, in the same unit."
        )

    differences = _describe_targets(errors)
    if side_a.forecasts is not side_b.forecasts:
        differences = [*list_differences(side_a.forecasts, side_b.forecasts), *differences]
    test = diebold_mariano(errors.find_daily_losses(), errors.horizon_days)
    return Comparison(
        a=str(side_a),
        b=str(side_b),
        tables=errors.tabulate(),
        p_value=float(test.p_value.iloc[0]),
        differences=differences,
        mape_misleads=errors.near_zero.mape_misleads,
    )


def _require_same_quantity(side_a: _Side, name_a: str, side_b: _Side, name_b: str) -> None:
    """Raise `InputError` if a series has other intervals on each side, whose errors can't be compared."""
    if side_a.forecasts is side_b.forecasts:
        return
    step_a = side_a.forecasts.find_step_minutes(name_a)
    step_b = side_b.forecasts.find_step_minutes(name_b)
    if step_a and step_b and step_a != step_b:
        raise InputError(
            f"{name_a!r} has intervals of {step_a} minutes in {side_a.forecasts.folder}, and of {step_b} in "
            f"{side_b.forecasts.folder}. Run both with the same data.step."
        )


def _choose_sides(a: Location, b: Location | None, models: Sequence[str]) -> tuple[_Side, _Side]:
    if len(models) > 2:
        raise InputError(f"a comparison has two sides, but {len(models)} models are named. Name one or two.")
    forecasts_a, model_a = _open(a)
    forecasts_b, model_b = (forecasts_a, None) if b is None else _open(b)
    if forecasts_b.folder.uri == forecasts_a.folder.uri:
        forecasts_b = forecasts_a
    is_one_run = forecasts_b is forecasts_a

    if models:
        model_b = model_b or models[-1]
        if len(models) == 2 or not is_one_run:
            model_a = model_a or models[0]
    for forecasts, model in ((forecasts_a, model_a), (forecasts_b, model_b)):
        if model and model not in forecasts.models:
            raise InputError(
                f"{forecasts.folder} has no model {model!r}. {suggest_briefly(model, forecasts.models)}"
            )
    if is_one_run and not (model_a and model_b):
        others = [name for name in forecasts_a.models if name not in (model_a, model_b)]
        if len(others) < [model_a, model_b].count(None):
            raise InputError(
                f"{forecasts_a.folder} has only the model {forecasts_a.models[0]}. Give a second run."
            )
        model_a = model_a or others.pop(0)
        model_b = model_b or others.pop(0)

    side_a = _Side(forecasts_a, model_a or forecasts_a.models[0])
    side_b = _Side(forecasts_b, model_b or forecasts_b.models[0])
    return side_a, side_b


def _open(location: Location) -> tuple[StoredForecasts, str | None]:
    """Open a run, and return it with the model that follows its path after a colon, if any does."""
    try:
        return open_forecasts(location), None
    except InputError:
        if isinstance(location, Run):
            raise
        path, _, model = os.fspath(location).rpartition(":")
        if not path or "/" in model:
            raise
        return open_forecasts(path), model


def _describe_targets(errors: PairedErrors) -> list[str]:
    """Return sentences on the targets that were left out, or paired or scored in a special way."""
    sentences = [
        f"{side.upper()} has {format_count(count, 'forecast value')} that the other lacks, left out here."
        for side, count in errors.unmatched.items()
        if count
    ]
    if errors.unscored_count:
        sentences.append(
            f"The actual load is unknown at {format_count(errors.unscored_count, 'shared target')}."
        )
    if errors.has_other_origins:
        sentences.append(
            "Their origins differ, so each time has the newest forecast of each, made at other leads."
        )
    if errors.revised_count:
        sentences.append(
            f"The actual load differs at {format_count(errors.revised_count, 'target')}. Both are scored on B's."
        )
    return sentences
