"""Day-ahead forecasts from midnight for many series, by one mlforecast model with LightGBM.

This set-up had the least error on the same quarter a year earlier. Lags within the day with recursion, differences
over an hour, a day or a week, Huber's loss, a shorter history and monthly refits all did worse,
and 1,800 trees did no better than 600.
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

REACH_HOURS = 1100


def prepared(load: np.ndarray, stamps: pd.DatetimeIndex, holidays: list[str]) -> pd.DataFrame:
    """One series in units of its mean, with what is known at midnight of the day before it."""
    y = pd.Series(load).where(load > 0)
    y = y.groupby(np.arange(len(y)) % 168).ffill().ffill().fillna(1)
    frame = pd.DataFrame({"ds": stamps, "y": y})
    midnight = np.arange(len(y)) // 24 * 24
    for name, known in (("last", y), ("evening", y.rolling(6).mean()), ("day", y.rolling(24).mean())):
        for days in (1, 7):
            frame[f"{name}_rise_{days}d"] = known.diff(24 * days).shift(1).to_numpy()[midnight]
    for shift in (-7, -1, 0, 1):
        frame[f"holiday_at_{shift}"] = (stamps.normalize() + pd.Timedelta(days=shift)).isin(
            pd.to_datetime(holidays)
        )
    return frame


def forecast(
    load: np.ndarray, stamps: pd.DatetimeIndex, holidays: list[str], first: int, count: int
) -> np.ndarray:
    """By series, the hours from `first` on. The model is fitted once, on the hours before."""
    scales = load[:, :first].mean(1, keepdims=True)
    frames = [
        prepared(one, stamps, holidays).assign(unique_id=number, building=number)
        for number, one in enumerate(load / scales)
    ]
    trees = {"n_estimators": count, "learning_rate": 0.05, "num_leaves": 127, "colsample_bytree": 0.5}
    model = MLForecast(
        LGBMRegressor(objective="l1", n_jobs=1, verbose=-1, **trees),
        freq="h",
        lags=[24, 25, 48, 72, 144, 167, 168, 169, 336, 504],
        lag_transforms={
            24: [RollingMean(24), SeasonalRollingMean(24, 7)],
            168: [SeasonalRollingMean(168, 4)],
        },
        date_features=["hour", "dayofweek", "dayofyear"],
    )
    frame = pd.concat([one.iloc[:first] for one in frames], ignore_index=True)
    model.fit(frame, static_features=["building"])
    # A series' origins go through together, each as a series of its own.
    origins, found = np.arange(first, len(stamps), 24), []
    for one in frames:
        past, ahead = (
            one.iloc[(origins[:, None] + hours).ravel()].assign(unique_id=origins.repeat(len(hours)))
            for hours in (np.arange(-REACH_HOURS, 0), np.arange(24))
        )
        found.append(model.predict(24, new_df=past, X_df=ahead.drop(columns=["y", "building"])).LGBMRegressor)
    return np.array(found) * scales


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    load = np.array(request["load"])
    stamps = pd.date_range(request["start"], periods=load.shape[1], freq="h")
    began = time.process_time()
    forecasts = forecast(load, stamps, request["holidays"], request["first"], request["trees"])
    json.dump({"seconds": time.process_time() - began, "forecasts": forecasts.tolist()}, sys.stdout)


if __name__ == "__main__":
    main()
