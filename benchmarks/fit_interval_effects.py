"""Fit the constants `EFFECTS` of ``forecasting/intervals/error_distribution.py``, and print them beside those shipped.

An effect says how much a feature, such as a holiday or a large recent error, widens or narrows the prediction intervals
below and above a forecast. This script forecasts four data sets a day ahead with `auto`, and then searches for the
effects whose quantiles have the least pinball loss. The search starts from zero, so it owes nothing to the shipped
values. No period here is one that the docs report as a test period.

Run it as ``ROLLCAST_DATA=... python -m benchmarks.fit_interval_effects``. It takes some minutes and changes no file.
"""

import logging
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from forecasting.engine.finish import Discarder
from forecasting.engine.fit import fit_chunks
from forecasting.engine.quantiles import QuantileEstimator
from forecasting.engine.spec import RunSpec
from forecasting.engine.stages import RunContext, combine_each, plan_partition
from forecasting.fleet.source import FleetSource
from forecasting.intervals.error_distribution import EFFECTS, Effect, ErrorDistribution
from forecasting.intervals.forecast_distribution import ForecastDistribution
from forecasting.study.loading import load_study

PROBABILITIES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
"""The loss is the mean over the quantiles at these probabilities."""
BUILDING_COUNT = 8
"""This many of Cambridge's buildings are used, evenly spaced among the columns of their file."""
MAX_ITERATIONS = 25
"""The search stops after this many iterations. Each computes the loss about 31 times, for a numerical gradient."""
_GRADIENT_STEP = 1e-3
"""The loss has tiny kinks, so its finite differences take a larger step than SciPy's default."""
_NON_NEGATIVE_FEATURES = ("magnitude", "holiday", "next_to_holiday", "turn_of_year", "weekend", "weather")
"""A high forecast, a special day or unusual weather may widen the intervals, but never narrow them."""
_NO_EFFECTS = dict.fromkeys(EFFECTS, Effect(0.0, 0.0))

Effects = Mapping[str, Effect]


class DataSet(NamedTuple):
    """The table ``[data]`` of a study, and the first and the last date whose forecasts are scored."""

    data: dict[str, Any]
    start: date
    end: date


class SeriesErrors:
    """The past forecasts of one series, from which quantiles can be made with any effects."""

    def __init__(self, distribution: ForecastDistribution) -> None:
        self._distribution = distribution
        self._errors = distribution.actual - distribution.forecasts
        self._features = distribution.scale_features.compute()
        self._loss_without_effects = self._pinball_loss(_NO_EFFECTS)

    def relative_loss(self, effects: Effects) -> float:
        """Return the pinball loss with `effects` over that with none, so that large and small series count alike."""
        return self._pinball_loss(effects) / self._loss_without_effects

    def _pinball_loss(self, effects: Effects) -> float:
        """Return the mean of ``max(p * miss, (p - 1) * miss)``, where a miss is the actual minus the quantile at p.

        As `auto` learns it, the load is without its level shifts. The quantiles are not yet floored at zero.
        """
        distribution = self._distribution
        error_distribution = ErrorDistribution.estimate(
            self._errors,
            base_scale=distribution.scale_features.base_scale,
            features=self._features,
            covariates=distribution.covariates,
            window_rows=distribution.window_rows,
            first_row=distribution.first_row,
            probabilities=distribution.probabilities,
            effects=effects,
        )
        quantiles = replace(distribution, error_distribution=error_distribution).quantiles(earlier_years=None)
        misses = distribution.actual[distribution.first_row :] - quantiles
        probabilities = distribution.probabilities[:, None, None, None]
        return float(np.nanmean(np.maximum(probabilities * misses, (probabilities - 1) * misses)))


def list_data_sets(root: Path) -> dict[str, DataSet]:
    """Describe the data sets under `root`. Two get their observed temperature, so that weather has an effect to fit."""
    france = {"source": str(root / "france/load.parquet"), "column": "load", "timezone": "Europe/Paris"}
    homes = {
        "source": str(root / "netload/ausgrid_300_homes.parquet"),
        "column": "netload_kW",
        "timezone": "Australia/Sydney",
        "stamp_timezone": "Australia/Sydney",  # The temperature has values in the hours that the clocks skip.
        "inputs": {"temperature": {"column": "air_temperature_in_degrees_c", "availability": "observed"}},
    }
    buildings_file = root / "cambridge/buildings.parquet"
    building_names = pd.read_parquet(buildings_file).columns.drop("time")
    chosen_indices = np.linspace(0, len(building_names) - 1, BUILDING_COUNT).round().astype(int)
    buildings = {
        "source": str(buildings_file),
        "column": building_names[chosen_indices].tolist(),
        "timezone": "Europe/London",
        "stamp_timezone": "UTC",
    }
    gefcom = {
        "source": str(root / "gefcom2014/load_temperature.parquet"),
        "column": "load",
        "holidays": {"country": "US"},
        "inputs": {"temperature": {"column": "w1", "availability": "observed"}},
    }
    return {
        "France": DataSet(france, date(2020, 1, 1), date(2021, 12, 31)),
        "solar homes": DataSet(homes, date(2011, 7, 1), date(2012, 6, 30)),
        "buildings": DataSet(buildings, date(2018, 1, 1), date(2018, 12, 31)),
        "GEFCom2014": DataSet(gefcom, date(2009, 1, 1), date(2010, 12, 31)),
    }


def forecast_each_series(data_set: DataSet) -> Iterator[SeriesErrors]:
    """Run a backtest of `auto` as far as its point forecasts, and yield the errors of each series."""
    study = load_study(
        {"models": ["auto"], "data": data_set.data, "intervals": {"levels": [], "quantiles": PROBABILITIES}}
    )
    spec = RunSpec(study, start=data_set.start, end=data_set.end, strict=True)
    run = RunContext(spec, None, Discarder)
    with FleetSource(study.data).load_locally() as fleet:
        for partition in fleet.partitions:
            planned = plan_partition(run, partition)
            fit_chunks(planned.pending.chunks, planned.plans, planned.cache, planned.skipped)
            for points in combine_each(planned.plans.values(), planned.cache, spec, planned.skipped):
                estimator = QuantileEstimator(points, study.intervals)
                yield SeriesErrors(estimator.estimate_distribution(points.forecasts["auto"]))


def score(effects: Effects, series_by_data_set: Mapping[str, list[SeriesErrors]]) -> dict[str, float]:
    """Return the mean relative loss of each data set's series, and under ``mean`` that of the data sets."""
    losses = {
        name: float(np.mean([series.relative_loss(effects) for series in all_series]))
        for name, all_series in series_by_data_set.items()
    }
    return losses | {"mean": float(np.mean(list(losses.values())))}


def fit_effects(series_by_data_set: Mapping[str, list[SeriesErrors]]) -> Effects:
    """Return the effects with the least mean loss that L-BFGS-B finds, and print how its search ended."""

    def to_effects(parameters: np.ndarray) -> Effects:
        pairs = parameters.reshape(-1, 2)
        return {name: Effect(*pair) for name, pair in zip(EFFECTS, pairs, strict=True)}

    bounds = []
    for name in EFFECTS:
        lowest = 0.0 if name in _NON_NEGATIVE_FEATURES else None
        bounds += [(lowest, None), (lowest, None)]
    result = minimize(
        # The loss is in percent, which suits the size of the optimiser's first step and its tolerances.
        lambda parameters: 100 * score(to_effects(parameters), series_by_data_set)["mean"],
        x0=np.zeros(len(bounds)),
        method="L-BFGS-B",
        bounds=bounds,
        options={"maxiter": MAX_ITERATIONS, "eps": _GRADIENT_STEP, "ftol": 1e-5},
    )
    print(f"The search ended after {result.nit} iterations: {result.message}")
    return to_effects(result.x)


def main() -> None:
    """Print the shipped and the refitted effects, and the loss of each."""
    root = Path(os.environ.get("ROLLCAST_DATA", "")).resolve()
    if not all((root / folder).is_dir() for folder in ("france", "netload", "cambridge", "gefcom2014")):
        print(
            "This needs the folders france, netload, cambridge and gefcom2014 under ROLLCAST_DATA, and is skipped."
        )
        return
    logging.disable(logging.WARNING)

    # As in the engine, errors are NaN wherever a reading or a forecast is missing.
    with np.errstate(all="ignore"):
        series_by_data_set = {
            name: list(forecast_each_series(data_set)) for name, data_set in list_data_sets(root).items()
        }
        candidates = {"shipped": EFFECTS, "refitted": fit_effects(series_by_data_set)}
        losses = {label: score(effects, series_by_data_set) for label, effects in candidates.items()}

    tables = {
        label: pd.DataFrame(list(effects.values()), list(effects)) for label, effects in candidates.items()
    }
    print(f"\nEffects on the logarithm of the scale\n{pd.concat(tables, axis=1).round(2).to_string()}")
    print(f"\nPinball loss, over that with all effects at zero\n{pd.DataFrame(losses).round(4).to_string()}")


if __name__ == "__main__":
    main()
