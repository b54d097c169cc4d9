"""Trains the network of the model `auto-similar-days`, and writes its weights into the package.

    python -m benchmarks.train_similar_days

It needs ROLLCAST_DATA and PyTorch, and takes about two minutes. Raise the model's `version` afterwards.

The training data is two in three of Cambridge's buildings up to 2018, seven in eight of London's homes
up to June 2013, sums of both, EIA-930's areas before 2019, New York's zones before 2018, France before 2021, the solar
homes before July 2012, and New South Wales before June 2025. Some homes also get made-up changes of level. The data
holds nothing of Energex, which thus shows how the network does on a fleet that it has never seen.
"""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from forecasting.models.families.auto.day_features import (
    DAY_COUNT,
    FILLED_WEIGHT,
    RecentDays,
    arrange_in_days,
    build_day_features,
)
from forecasting.models.families.auto.similar_days import WEIGHTS_FILE, make_network_inputs
from forecasting.series.calendar import Holidays
from forecasting.series.grid import Grid
from forecasting.series.load_series import LoadSeries
from forecasting.series.screen.screened import ScreenedSeries

_SHARE_BY_STEP_MINUTES = {30: 0.25, 60: 0.65, 1440: 0.1}
_SHARE_BY_HORIZON_DAYS = {1: 0.75, 2: 0.17, 7: 0.08}
_MIDNIGHT_SHARE = 0.6
_NEW_SERIES_SHARE = 0.4
"""This share of the origins gets a history that is cut short."""
_TARGETS_PER_ORIGIN = 10
_MAX_ROW_WEIGHT = 3
_HIDDEN_UNITS = 48
_TRAINING_STEPS = 40_000
_BATCH_ROWS = 1024


class TrainingSet(NamedTuple):
    """Load with a column for each series, its holidays, and the number of origins to draw from it."""

    load: pd.DataFrame
    holidays: Holidays
    origin_count: int


class Rows(NamedTuple):
    """Training rows. `targets` is the load less the usual profile, in scales, and `weights` undoes that scaling."""

    inputs: np.ndarray
    corrections: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


def read_training_sets(data: Path, rng: np.random.Generator) -> list[TrainingSet]:
    """Return the data that this module's docstring lists."""

    def convert(table: pd.DataFrame, zone: str, end: str) -> pd.DataFrame:
        load = table.select_dtypes("number").astype(float)
        return load.set_axis(pd.to_datetime(load.index, utc=True)).tz_convert(zone).loc[:end]

    def read(path: str, zone: str, end: str) -> pd.DataFrame:
        return convert(pd.read_parquet(data / path).set_index("time"), zone, end)

    def average_groups(load: pd.DataFrame, count: int, max_size: int) -> pd.DataFrame:
        groups = [rng.choice(load.columns, rng.integers(3, max_size), replace=False) for _ in range(count)]
        return pd.DataFrame({str(number): load[group].mean(axis=1) for number, group in enumerate(groups)})

    homes = read("london/load.parquet", "Europe/London", "2013-06")
    homes = homes.drop(columns=homes.columns[::8])
    buildings = read("cambridge/buildings.parquet", "Europe/London", "2018")
    buildings = buildings.where(buildings > 0).drop(columns=buildings.columns[::3])
    areas = pd.read_parquet(data / "eia930/load.parquet").pivot(index="time", columns="area", values="load")
    solar_homes = pd.read_parquet(data / "netload/ausgrid_300_homes.parquet").set_index("datetime")
    england = Holidays(country="GB", region="ENG")
    states = Holidays(country="US")
    australia = Holidays(country="AU", region="NSW")
    return [
        TrainingSet(homes, england, 30_000),
        TrainingSet(average_groups(homes, 30, max_size=60), england, 6_000),
        TrainingSet(plant_temporary_levels(homes.iloc[:, ::3], rng), england, 5_000),
        TrainingSet(plant_temporary_levels(average_groups(homes, 30, max_size=60), rng), england, 7_000),
        TrainingSet(buildings, england, 40_000),
        TrainingSet(average_groups(buildings, 8, max_size=12), england, 4_000),
        TrainingSet(convert(areas, "America/Chicago", "2018"), states, 24_000),
        TrainingSet(read("nyiso/load.parquet", "America/New_York", "2017"), states, 12_000),
        TrainingSet(
            read("france/load.parquet", "Europe/Paris", "2020")[["load"]], Holidays(country="FR"), 2_000
        ),
        TrainingSet(convert(solar_homes[["netload_kW"]], "UTC", "2012-06"), australia, 4_000),
        TrainingSet(
            read("nsw_solar/load_weather.parquet", "Australia/Sydney", "2025-05")[["demand_mw"]],
            australia,
            4_000,
        ),
    ]


def plant_temporary_levels(load: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Return `load` with spells of 2 to 25 days at another level, as when a feeder is switched or a home is left."""
    load = load.copy()
    for name in load:
        start = load.index[0]
        while start < load.index[-1]:
            start += pd.Timedelta(days=rng.uniform(10, 60))
            end = start + pd.Timedelta(days=rng.uniform(2, 25))
            base = load[name].quantile(0.1) * rng.random()
            is_in_spell = (load.index >= start) & (load.index < end)
            load.loc[is_in_spell, name] = base + rng.choice([0.05, 0.2, 0.5, 1.5]) * (
                load.loc[is_in_spell, name] - base
            )
            start = end
    return load


def iter_rows(training_set: TrainingSet, rng: np.random.Generator) -> Iterator[Rows]:
    """Yield rows for each series, step and horizon. The load is screened, as it is for the model."""
    load, holidays, origin_count = training_set
    for step_minutes, step_share in _SHARE_BY_STEP_MINUTES.items():
        if pd.Timedelta(minutes=step_minutes) < load.index[1] - load.index[0]:
            continue
        for name, values in (
            load.resample("D" if step_minutes == 1440 else f"{step_minutes}min").mean().items()
        ):
            if values.count() * step_minutes < 60 * 1440:
                continue
            values = values.loc[values.first_valid_index() : values.last_valid_index()]
            series = LoadSeries(str(name), values, step_minutes, str(load.index.tz), holidays=holidays)
            grid = Grid.from_series(ScreenedSeries.from_series(series).level_adjusted, stop=0)
            for horizon_days, horizon_share in _SHARE_BY_HORIZON_DAYS.items():
                count = int(origin_count * step_share * horizon_share / load.shape[1]) + 1
                yield _draw_rows(grid, horizon_days, count, rng)


def _draw_rows(grid: Grid, horizon_days: int, origin_count: int, rng: np.random.Generator) -> Rows:
    """Return a few targets of each of `origin_count` random origins."""
    slots_per_day = grid.clock.per_day
    origins = rng.integers(2 * slots_per_day, len(grid.load) - horizon_days * slots_per_day, origin_count)
    origins -= (grid.start + origins) % slots_per_day * (rng.random(origin_count) < _MIDNIGHT_SHARE)
    short_days = (DAY_COUNT ** rng.random(origin_count)).astype(int)
    history_days = np.where(rng.random(origin_count) < _NEW_SERIES_SHARE, short_days, DAY_COUNT)

    past = origins[:, None] + np.arange(-DAY_COUNT * slots_per_day, 0)
    is_known = past >= np.maximum(origins - history_days * slots_per_day, 0)[:, None]
    past = np.maximum(past, 0)
    arrays = (
        grid.load[past],
        np.where(grid.observed[past], 1, FILLED_WEIGHT),
        grid.is_on_day_off(grid.start + past),
    )
    days = RecentDays(*(arrange_in_days(values * is_known, slots_per_day) for values in arrays))
    targets = origins[:, None] + np.arange(horizon_days * slots_per_day)
    features = build_day_features(days, grid.is_on_day_off(grid.start + targets))

    # Each series counts alike, by its errors as a share of those of repeating yesterday.
    naive_error = np.abs(grid.load[slots_per_day:] - grid.load[:-slots_per_day]).mean()
    weights = np.broadcast_to(features.scale / naive_error, targets.shape)
    is_drawn = rng.random(targets.shape) < _TARGETS_PER_ORIGIN / targets.shape[1]
    is_drawn &= grid.observed[targets] & (weights > 1e-4) & (weights < 20)
    residuals = (grid.load[targets] - features.usual)[is_drawn] / (naive_error * weights[is_drawn])
    arrays = (
        make_network_inputs(features)[is_drawn],
        features.corrections[is_drawn],
        residuals,
        weights[is_drawn],
    )
    return Rows(*(values.astype(np.float32) for values in arrays))


def train(rows: Rows) -> list[torch.nn.Linear]:
    """Return the layers that give the least weighted absolute error."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    inputs, corrections, targets, weights = map(torch.from_numpy, rows)
    weights = weights.clamp(max=_MAX_ROW_WEIGHT)
    first = torch.nn.Linear(inputs.shape[1], _HIDDEN_UNITS)
    second = torch.nn.Linear(_HIDDEN_UNITS, _HIDDEN_UNITS)
    last = torch.nn.Linear(_HIDDEN_UNITS, corrections.shape[1])
    torch.nn.init.zeros_(last.weight)  # The training starts from the usual profile alone.
    torch.nn.init.zeros_(last.bias)
    network = torch.nn.Sequential(first, torch.nn.ReLU(), second, torch.nn.ReLU(), last)

    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, max_lr=4e-3, total_steps=_TRAINING_STEPS)
    for _ in range(_TRAINING_STEPS):
        batch = torch.randint(len(targets), (_BATCH_ROWS,))
        errors = (network(inputs[batch]) * corrections[batch]).sum(1) - targets[batch]
        optimizer.zero_grad()
        (errors.abs() * weights[batch]).mean().backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), max_norm=1)
        optimizer.step()
        schedule.step()
    return [first, second, last]


def main() -> None:
    """Train the network, and replace the package's weights."""
    rng = np.random.default_rng(0)
    training_sets = read_training_sets(Path(os.environ["ROLLCAST_DATA"]), rng)
    parts = [rows for training_set in training_sets for rows in iter_rows(training_set, rng)]
    rows = Rows(*map(np.concatenate, zip(*parts, strict=True)))
    arrays = {}
    for number, layer in enumerate(train(rows)):
        arrays[f"weights_{number}"] = layer.weight.detach().numpy().T.copy()
        arrays[f"biases_{number}"] = layer.bias.detach().numpy()
    np.savez(WEIGHTS_FILE, **arrays)
    print(f"Wrote {WEIGHTS_FILE.name} from {len(rows.targets):,} rows.")


if __name__ == "__main__":
    main()
