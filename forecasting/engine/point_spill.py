"""Keeping a series' point forecasts in a temporary spill file, while the reconcile stage waits for all other series.

An *entry* of such a file is a JSON header and a dict of arrays. It holds what the combine stage has worked out, but not
the series' plan or its actual load, which are quicker to make again. Spill files last no longer than their run, so this
is not a stored format.
"""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from forecasting.engine.outcomes import Outcomes
from forecasting.engine.plan import SeriesPlan
from forecasting.engine.points import FitRecords, ModelQuantiles, PointForecast, PointForecasts
from forecasting.intervals.expected_value import ExpectedValue
from forecasting.store.blob import StoredEntry


def encode_points(points: PointForecasts) -> StoredEntry:
    """Return the entry of one series. The arrays of each unaware plan are named by its position and a slash first."""
    header, arrays = _encode_own_points(points)
    header["unaware"] = []
    for position, unaware in enumerate(points.unaware):
        unaware_header, unaware_arrays = _encode_own_points(unaware)
        header["unaware"].append(unaware_header)
        arrays |= {f"{position}/{key}": array for key, array in unaware_arrays.items()}
    return header, arrays


def decode_points(entry: StoredEntry, plan: SeriesPlan) -> PointForecasts:
    """Rebuild what `encode_points` was given, for a series with this `plan`."""
    header, arrays = entry
    unaware = []
    for position, unaware_plan in enumerate(plan.unaware_plans):
        prefix = f"{position}/"
        own_arrays = {
            key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)
        }
        unaware.append(_decode_own_points((header["unaware"][position], own_arrays), unaware_plan))
    return replace(_decode_own_points(entry, plan), unaware=tuple(unaware))


def _encode_own_points(points: PointForecasts) -> StoredEntry:
    """Return the entry of one plan. Each model's arrays are named by its position, a space and what they hold."""
    header: dict[str, Any] = {"models": {}, "records": vars(points.records)}
    arrays: dict[str, np.ndarray] = {}
    for position, (name, forecast) in enumerate(points.forecasts.items()):
        header["models"][name] = {
            "level_adjusted": forecast.level_adjusted,
            "fallbacks": list(forecast.fallbacks),
            "probabilities": forecast.quantiles and forecast.quantiles.probabilities,
        }
        model_arrays = {
            "values": forecast.values,
            "members": forecast.members,
            "unflagged": forecast.unflagged,
            "stand_in": forecast.stand_in,
            "quantiles": forecast.quantiles and forecast.quantiles.values,
            "missing_members": points.missing_members.get(name),
            **points.means[name]._asdict(),
            **forecast.fallbacks,
        }
        arrays |= {f"{position} {key}": array for key, array in model_arrays.items() if array is not None}
    # A combination that is only a member of another has no forecast here, but may have lacked a member itself.
    header["inner_combinations"] = [name for name in points.missing_members if name not in points.forecasts]
    for position, name in enumerate(header["inner_combinations"]):
        arrays[f"inner {position}"] = points.missing_members[name]
    return header, arrays


def _decode_own_points(entry: StoredEntry, plan: SeriesPlan) -> PointForecasts:
    header, arrays = entry
    forecasts = {}
    means = {}
    missing_members = {
        name: arrays[f"inner {position}"] for position, name in enumerate(header["inner_combinations"])
    }
    for position, (name, fields) in enumerate(header["models"].items()):
        quantiles = None
        if fields["probabilities"]:
            quantiles = ModelQuantiles(tuple(fields["probabilities"]), arrays[f"{position} quantiles"])
        forecasts[name] = PointForecast(
            values=arrays[f"{position} values"],
            fallbacks={kind: arrays[f"{position} {kind}"] for kind in fields["fallbacks"]},
            level_adjusted=fields["level_adjusted"],
            members=arrays.get(f"{position} members"),
            quantiles=quantiles,
            unflagged=arrays.get(f"{position} unflagged"),
            stand_in=arrays.get(f"{position} stand_in"),
        )
        means[name] = ExpectedValue(arrays[f"{position} mean"], arrays[f"{position} variance"])
        if f"{position} missing_members" in arrays:
            missing_members[name] = arrays[f"{position} missing_members"]

    records = header["records"]
    return PointForecasts(
        plan=plan,
        forecasts=forecasts,
        outcomes=Outcomes.from_plan(plan),
        missing_members=missing_members,
        records=FitRecords(records["failures"], records["details"], Counter(records["cpu_seconds"])),
        means=means,
    )
