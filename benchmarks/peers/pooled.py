"""Forecasts many hourly series a day ahead from midnight, with one mlforecast model with LightGBM for all of them.

The JSON request on standard input has ``load`` (a list for each series, with NaN for a missing reading), ``start``
(the midnight of the first reading), ``first_test_hour`` (a position in the load), ``holidays``, ``tree_count`` and
optionally ``inputs`` (a list for each input that is known ahead). The answer on standard output has ``cpu_seconds``,
and ``forecasts`` with each series' test hours.

This set-up had the lowest error on the same quarter a year earlier. Lags within the day with recursion, differences
over an hour, a day or a week, Huber's loss, a shorter history and monthly refits all did worse, and 1,800 trees did no
better than 600.
"""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean

# This much history before an origin is enough for all the lags and rolling means.
_LOOKBACK_HOURS = 1100


def build_frame(load: np.ndarray, times: pd.DatetimeIndex, holidays: list[str]) -> pd.DataFrame:
    """Return one series, which is in units of its mean, with features that are known when each hour's day starts."""
    # A missing reading takes the last one at the same hour of the week, or else the last of any hour, or else the mean.
    y = pd.Series(load)
    y = y.groupby(np.arange(len(y)) % 168).ffill().ffill().fillna(1)
    frame = pd.DataFrame({"ds": times, "y": y})

    # These say how much the load just before midnight had risen since a day and a week earlier.
    day_starts = np.arange(len(y)) // 24 * 24
    recent_levels = {"last": y, "evening": y.rolling(6).mean(), "day": y.rolling(24).mean()}
    for name, level in recent_levels.items():
        for days in (1, 7):
            frame[f"{name}_rise_{days}d"] = level.diff(24 * days).shift(1).to_numpy()[day_starts]

    holiday_dates = pd.to_datetime(holidays)
    for shift_days in (-7, -1, 0, 1):
        shifted_dates = times.normalize() + pd.Timedelta(days=shift_days)
        frame[f"holiday_at_{shift_days}"] = shifted_dates.isin(holiday_dates)
    return frame


def make_model(tree_count: int) -> MLForecast:
    """Return an unfitted model. Its lags are all a day or longer, so it needs no recursion within the day."""
    trees = LGBMRegressor(
        objective="l1",
        n_estimators=tree_count,
        learning_rate=0.05,
        num_leaves=127,
        colsample_bytree=0.5,
        n_jobs=1,
        verbose=-1,
    )
    return MLForecast(
        trees,
        freq="h",
        lags=[24, 25, 48, 72, 144, 167, 168, 169, 336, 504],
        lag_transforms={
            24: [RollingMean(24), SeasonalRollingMean(24, 7)],
            168: [SeasonalRollingMean(168, 4)],
        },
        date_features=["hour", "dayofweek", "dayofyear"],
    )


def backtest(
    load: np.ndarray,
    times: pd.DatetimeIndex,
    holidays: list[str],
    inputs: dict[str, list[float]],
    *,
    first_test_hour: int,
    tree_count: int,
) -> np.ndarray:
    """Fit once on the hours before the test, and return forecasts of shape (series, test hours)."""
    training_means = np.nanmean(np.abs(load[:, :first_test_hour]), axis=1, keepdims=True)
    # Each input comes with its change over a day, since the trees can't subtract.
    input_columns = {name: pd.Series(values) for name, values in inputs.items()}
    input_columns |= {f"{name}_rise": values.diff(24).fillna(0) for name, values in input_columns.items()}
    frames = [
        build_frame(scaled_load, times, holidays).assign(unique_id=number, building=number, **input_columns)
        for number, scaled_load in enumerate(load / training_means)
    ]
    model = make_model(tree_count)
    training_rows = pd.concat([frame.iloc[:first_test_hour] for frame in frames], ignore_index=True)
    model.fit(training_rows, static_features=["building"])

    # All the origins of a series are forecast in one call, each as a series of its own.
    origins = np.arange(first_test_hour, len(times), 24)
    forecasts = []
    for frame in frames:
        history = _cut_windows(frame, origins, -_LOOKBACK_HOURS, 0)
        future = _cut_windows(frame, origins, 0, 24).drop(columns=["y", "building"])
        forecasts.append(model.predict(24, new_df=history, X_df=future).LGBMRegressor)
    return np.array(forecasts) * training_means


def _cut_windows(frame: pd.DataFrame, origins: np.ndarray, start: int, stop: int) -> pd.DataFrame:
    """Return the rows from `start` to `stop` hours after each origin, with the origin as their series' id."""
    offsets = np.arange(start, stop)
    positions = (origins[:, None] + offsets).ravel()
    return frame.iloc[positions].assign(unique_id=origins.repeat(len(offsets)))


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    load = np.array(request["load"])
    times = pd.date_range(request["start"], periods=load.shape[1], freq="h")

    started = time.process_time()
    forecasts = backtest(
        load,
        times,
        request["holidays"],
        request.get("inputs", {}),
        first_test_hour=request["first_test_hour"],
        tree_count=request["tree_count"],
    )
    cpu_seconds = time.process_time() - started
    json.dump({"cpu_seconds": cpu_seconds, "forecasts": forecasts.tolist()}, sys.stdout)


if __name__ == "__main__":
    main()
