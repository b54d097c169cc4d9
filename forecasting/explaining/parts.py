"""Taking one series' forecast apart, into parts that add up to it.

    forecast = calendar + holidays + each input + level + events + reconciling

- ``calendar`` is the usual load for that day and hour.
- ``holidays`` and each input's part are what the model's forecast gains as they go from usual to what is expected. They
  are switched one after another, once in each direction, and the two results are averaged. That approximates their
  Shapley values, and shares out whatever they do together.
- ``level`` is all else that the model forecasts, which it takes from the recent load.
- ``events`` and ``reconciling`` are what those two stages changed.

An *input* is a covariate such as temperature, and the *cutoff* is where a forecast's data ends.
"""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from forecasting.engine.distribute import SeriesForecasts
from forecasting.engine.finish import Finisher
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.rows import RowLayout
from forecasting.evaluation.forecasts import ADJUSTMENT_COLUMN, BASE_COLUMN
from forecasting.explaining.usual import estimate_usual
from forecasting.explaining.what_if import WhatIf
from forecasting.report.explanation import HOLIDAYS_PART, InputValues, name_input_part
from forecasting.store.cache import CacheFolder, ChunkCache


@dataclass(frozen=True)
class SeriesParts:
    """The parts of one series' forecast.

    Attributes
    ----------
    rows : pandas.DataFrame
        A row for each time, with the ``forecast``, its parts, and the ``actual`` load.
    inputs : dict of str to InputValues
        The values of each input that the model reads, at those times.
    """

    rows: pd.DataFrame
    inputs: dict[str, InputValues] = field(default_factory=dict)


class PartFinder(Finisher[list[SeriesParts]]):
    """Takes the forecasts of `model` apart, for those series of one `partition` that are among `names`."""

    def __init__(self, model: str, names: Collection[str], store: CacheFolder, partition: int) -> None:
        self._model = model
        self._names = names
        self._cache = ChunkCache(store, partition)
        self._parts: list[SeriesParts] = []

    def add(self, forecasts: SeriesForecasts) -> None:
        """Take the forecast of one series apart, if it is asked for and has any value."""
        if forecasts.plan.name in self._names and not np.isnan(forecasts.scored.forecasts[self._model]).all():
            self._parts.append(
                _find_parts(forecasts, WhatIf(forecasts.plan, self._cache, self._model), self._model)
            )

    def close(self) -> list[SeriesParts]:
        return self._parts


def _find_parts(forecasts: SeriesForecasts, what_if: WhatIf, model: str) -> SeriesParts:
    plan = forecasts.plan
    scored = forecasts.scored
    rolling_origins = plan.prepared.rolling_origins
    steps = rolling_origins.gap + rolling_origins.horizon
    layout = RowLayout(plan)

    def to_rows(values: np.ndarray) -> np.ndarray:
        """Return the value at each row's time, from values that end with the horizon."""
        return layout.select(np.broadcast_to(values[-rolling_origins.horizon :], plan.targets.shape))

    usual = estimate_usual(plan.prepared.adjusted_grid, what_if.cutoff, steps, what_if.inputs)
    level_shift = what_if.outcomes.level_shift.select(slice(what_if.origin_index, what_if.origin_index + 1))
    parts = {"part_calendar": to_rows(level_shift.restore(usual.load)[0])}
    parts |= {name: to_rows(effect) for name, effect in _find_effects(plan, what_if, usual.inputs).items()}

    forecast = scored.forecasts[model]
    columns = scored.network_columns[model]
    later_parts = {}
    if ADJUSTMENT_COLUMN in columns:
        later_parts["part_events"] = columns[ADJUSTMENT_COLUMN]
    if BASE_COLUMN in columns:
        later_parts["part_reconciling"] = forecast - columns[BASE_COLUMN]
    parts["part_level"] = forecast - sum([*parts.values(), *later_parts.values()])

    rows = pd.DataFrame(
        {
            "series": plan.name,
            "model": model,
            "origin": scored.rows.origin,
            "time": scored.rows.time,
            "forecast": forecast,
            **parts,
            **later_parts,
            "actual": scored.rows.actual,
        }
    )
    readings = plan.prepared.readings
    inputs = {
        name: InputValues(
            expected=to_rows(values),
            usual=to_rows(usual.inputs[name]),
            observed=None,
            availability=readings.inputs[name].availability,
        )
        for name, values in what_if.inputs.items()
        if not readings.inputs[name].unweighted_mean_of
    }
    return SeriesParts(rows, inputs)


def _find_effects(
    plan: SeriesPlan, what_if: WhatIf, usual_inputs: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return the part of the holidays and of each input, by its column's name, for each step of the horizon."""
    # An input from several stations has their plain mean as a companion, and the two count as one.
    inputs = plan.prepared.readings.inputs
    part_by_input = {name: name_input_part(inputs[name].unweighted_mean_of or name) for name in usual_inputs}
    part_names = list(dict.fromkeys([HOLIDAYS_PART, *part_by_input.values()]))
    forecasts: dict[frozenset[str], np.ndarray] = {}

    def forecast_with(switched_on: list[str]) -> np.ndarray:
        key = frozenset(switched_on)
        if key not in forecasts:
            replaced = {
                name: values for name, values in usual_inputs.items() if part_by_input[name] not in key
            }
            forecasts[key] = what_if.forecast(replaced, has_holidays=HOLIDAYS_PART in key)
        return forecasts[key]

    effects = {}
    for position, name in enumerate(part_names):
        forwards = forecast_with(part_names[: position + 1]) - forecast_with(part_names[:position])
        backwards = forecast_with(part_names[position:]) - forecast_with(part_names[position + 1 :])
        effects[name] = np.nan_to_num(forwards + backwards) / 2

    # The models see a rare flag as always off, and its effect is added afterwards. Flags that are on share it alike.
    flags = plan.prepared.screened.rare_flags
    if flags:
        flag_effect = np.nan_to_num(what_if.find_flag_effect())
        is_on = {
            name: np.isin(plan.targets[what_if.origin_index], flag.slots) for name, flag in flags.items()
        }
        on_counts = np.maximum(np.sum(list(is_on.values()), axis=0), 1)
        for name in flags:
            part_name = name_input_part(name)
            effects[part_name] = effects.get(part_name, 0) + flag_effect * is_on[name] / on_counts
    return effects
