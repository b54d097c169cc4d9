"""Measuring how much weather improves a backtest, by running the default model under other weather scenarios.

The scenarios are "none" (no weather for the time ahead), "as known" (the weather that each origin could have had) and
"as observed" (the weather that later occurred, in place of its forecasts). All are scored on the same targets.

A backtest calls this after its own forecasts. An origin is the start of one forecast, and a target is one interval that
it covers. The fleet is all the series of a run, and a partition is a group of them that share a cache. A weather
input's availability is "past" (not known ahead), "ahead" (a forecast) or "observed" (measurements that stand in for a
forecast).
"""

import logging
import math
from dataclasses import replace
from typing import get_args

import numpy as np
import pandas as pd

from forecasting.engine.finish import Collector
from forecasting.engine.pipeline import run_pipeline
from forecasting.engine.spec import RunSpec
from forecasting.errors import InputError
from forecasting.evaluation.forecasts import ScoredForecasts
from forecasting.execution.executor import Executor
from forecasting.fleet.partitions import Fleet, Partition
from forecasting.series.load_series import LoadSeries
from forecasting.series.weather_inputs import WeatherScenario, apply_weather_scenario, select_weather_inputs
from forecasting.store.cache import CacheFolder

_MODEL = "auto"
"""The default model, which uses any weather that it is given and also works without."""
_MAX_SAMPLE_SERIES = 8
"""Each scenario costs a backtest of its own, so at most this many series are run."""

log = logging.getLogger("rollcast")


def run_weather_ablation(
    spec: RunSpec, fleet: Fleet, scored_names: set[str], cache_folder: CacheFolder, executor: Executor
) -> pd.DataFrame | None:
    """Return the run's table ``weather``, which has a row of scores for each scenario that the data allows.

    `spec` is the backtest's study with its dates. `scored_names` are the series that the backtest scored. A few of
    them, from the first partition that has any, stand for all. The result is None if the study turns the table off,
    doesn't run ``auto``, or has too little weather to compare two scenarios. `_score_scenarios` describes the columns.
    """
    study = spec.study
    # Weather comes as an input (a covariate in the study's data), or from a weather service.
    may_have_weather = bool(study.data.inputs or study.data.weather)
    was_asked_for = _MODEL in spec.lineup.shown
    if not (study.tables.weather and was_asked_for and may_have_weather):
        return None
    # A partition's `members` are its series, by name.
    partition = next((part for part in fleet.partitions if scored_names & part.members.keys()), None)
    if partition is None:
        return None
    sample = _sample_series_with_weather(partition, scored_names)
    if not sample:
        return None

    # The smaller study runs `auto` alone, without sweeps (extra runs with other settings). `intervals.models` may name
    # models that it lacks, so that key is reset.
    auto_only = study.replace(models=(_MODEL,), sweeps=False, intervals=study.intervals.replace(models=None))
    forecasts_by_scenario = {}
    for scenario, scenario_series in _build_scenarios(sample).items():
        log.info(
            "Measuring how much weather helps, with one more run of %s (weather: %s). "
            "To skip this, set tables.weather = false.",
            _MODEL,
            scenario,
        )
        # With the same partition number, the scenario that equals the backtest finds its forecasts in the cache.
        series_by_name = {series.name: series for series in scenario_series}
        scenario_fleet = replace(
            fleet, partitions=[Partition(partition.number, series_by_name)], hierarchy=None
        )
        try:
            scenario_spec = replace(spec, study=auto_only)
            result = run_pipeline(scenario_spec, scenario_fleet, cache_folder, executor, Collector)
        except InputError:
            # The scenario can't be run. This happens if the study names a weather input in the settings of one of
            # the models that `auto` combines, and the scenario takes that input away.
            continue
        # `Collector` returns each series' forecasts beside its actual load, in one list for each partition.
        (partition_forecasts,) = result.outputs
        forecasts_by_scenario[scenario] = _tabulate_forecasts(partition_forecasts, spec)

    if len(forecasts_by_scenario) < 2:
        return None
    return _score_scenarios(forecasts_by_scenario)


def _sample_series_with_weather(partition: Partition, scored_names: set[str]) -> list[LoadSeries]:
    """Load a few scored series, evenly spread over `partition`, and return those with weather for the time ahead."""
    names = sorted(scored_names & partition.members.keys())
    stride = math.ceil(len(names) / _MAX_SAMPLE_SERIES)
    sample = partition.select(names[::stride]).load()
    # Taking the weather away gives back the very same object if there is none.
    return [series for series in sample if apply_weather_scenario(series, "none") is not series]


def _build_scenarios(sample: list[LoadSeries]) -> dict[str, list[LoadSeries]]:
    """Return the series as each scenario sees them, for the scenarios that their weather allows."""
    scenarios = {
        scenario: [apply_weather_scenario(series, scenario) for series in sample]
        for scenario in get_args(WeatherScenario)
    }
    # An input without measurements keeps its forecasts, so "as observed" would not be true of it.
    if not _has_only_observed_weather(scenarios["as observed"]):
        del scenarios["as observed"]
    # Without any weather forecasts, "as known" would only repeat "as observed".
    if _has_only_observed_weather(sample):
        del scenarios["as known"]
    return scenarios


def _has_only_observed_weather(sample: list[LoadSeries]) -> bool:
    """Return whether the series have weather for the time ahead, and all of it is observed rather than forecast."""
    availabilities = {
        weather.availability for series in sample for weather in select_weather_inputs(series).values()
    }
    return availabilities - {"past"} == {"observed"}


def _tabulate_forecasts(forecasts: list[ScoredForecasts], spec: RunSpec) -> pd.DataFrame:
    """Return the columns ``actual`` and ``forecast``, indexed by ``series`` and by ``row`` within the series.

    A row is one target of one origin. The study's `tables.headline_lead` is an optional span such as one day. If it is
    set, the main tables score only that much of the start of each horizon, and so only those rows are kept.
    """
    frames = {}
    for scored in forecasts:
        shortened = scored.within_lead(spec.study.tables.headline_lead)
        frames[shortened.series] = pd.DataFrame(
            {"actual": shortened.rows.actual, "forecast": shortened.forecasts[_MODEL]}
        )
    return pd.concat(frames, names=["series", "row"])


def _score_scenarios(forecasts_by_scenario: dict[str, pd.DataFrame]) -> pd.DataFrame | None:
    """Score each scenario on the targets that all of them forecast, or return None if there are none.

    The result has a row for each scenario, and these columns:

    - ``weather`` and ``model``: the names of the scenario and of the model.
    - ``mae`` and ``mape``: the mean absolute error, and the mean absolute percentage error where the load is positive.
    - ``relative_mae``: the median over the series of the scenario's MAE divided by that of the first scenario, which is
      "none" if that could be run. Unlike ``mae``, it is not dominated by the largest series.
    - ``series_count`` and ``scored``: the numbers of series and of targets that were scored.
    """
    # The columns are pairs of a scenario and "actual" or "forecast". `forecasts` has a column for each scenario.
    shared_targets = pd.concat(forecasts_by_scenario, axis=1).dropna()
    forecasts = shared_targets.xs("forecast", axis=1, level=1)
    # A series that is too new to learn from weather has the same forecasts in all scenarios, and tells nothing.
    scenarios_differ = forecasts.max(axis=1) > forecasts.min(axis=1)
    uses_weather = scenarios_differ.groupby("series").transform("any")

    # The first column is the first scenario's actual load, which is the same in all of them.
    actual = shared_targets.iloc[:, 0][uses_weather]
    errors = forecasts[uses_weather].sub(actual, axis=0).abs()
    if not len(errors):
        return None
    is_positive = actual > 0
    mae_by_series = errors.groupby("series").mean()
    relative_mae = mae_by_series.div(mae_by_series.iloc[:, 0], axis=0).replace(np.inf, np.nan)
    columns = {
        "model": _MODEL,
        "mape": 100 * errors[is_positive].div(actual[is_positive], axis=0).mean(),
        "mae": errors.mean(),
        "relative_mae": relative_mae.median(),
        "series_count": len(mae_by_series),
        "scored": len(errors),
    }
    return pd.DataFrame(columns).rename_axis("weather").reset_index()
