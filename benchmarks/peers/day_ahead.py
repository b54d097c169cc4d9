"""Day-ahead forecasts from midnight by statsforecast's MSTL, or by mlforecast with LightGBM."""

import json
import sys
import time
import warnings

import numpy as np
import pandas as pd
from lightgbm import LGBMRegressor
from mlforecast import MLForecast
from mlforecast.lag_transforms import RollingMean, SeasonalRollingMean
from mlforecast.target_transforms import Differences
from statsforecast.models import MSTL

MSTL_HOURS = 8 * 168
TRAINING_HOURS = 4 * 8760


def mstl(frame: pd.DataFrame, origins: np.ndarray) -> list[np.ndarray]:
    """Daily and weekly seasons with the default ETS trend, fitted at each origin on eight weeks."""
    load = frame.y.to_numpy()
    return [MSTL([24, 168]).forecast(load[origin - MSTL_HOURS : origin], 24)["mean"] for origin in origins]


def lightgbm(frame: pd.DataFrame, origins: np.ndarray) -> list[np.ndarray]:
    """Hourly changes of log load, recursively, from lags, rolling means, calendar and holidays; refitted yearly."""
    frame = frame.assign(y=np.log(frame.y))
    forecasts = []
    for year in np.unique(frame.ds.dt.year.to_numpy()[origins]):
        first = int(frame.ds.searchsorted(pd.Timestamp(f"{year}")))
        model = MLForecast(
            LGBMRegressor(
                n_estimators=600,
                learning_rate=0.05,
                num_leaves=63,
                colsample_bytree=0.7,
                n_jobs=1,
                verbose=-1,
            ),
            freq="h",
            lags=[1, 2, 3, 4, 6, 12, 23, 24, 25, 48, 72, 167, 168, 169, 336],
            lag_transforms={
                1: [RollingMean(6), RollingMean(24), RollingMean(168)],
                24: [SeasonalRollingMean(24, 7)],
            },
            date_features=["hour", "dayofweek", "dayofyear"],
            target_transforms=[Differences([1])],
        )
        model.fit(frame.iloc[max(0, first - TRAINING_HOURS) : first], static_features=[])
        # A year's origins go through together, each as a series of its own.
        these = [origin for origin in origins if frame.ds[origin].year == year]
        past, ahead = (
            pd.concat(
                [frame.iloc[origin + start : origin + stop].assign(unique_id=origin) for origin in these]
            )
            for start, stop in ((-400, 0), (0, 24))
        )
        found = model.predict(24, new_df=past, X_df=ahead.drop(columns="y"))
        forecasts += list(np.exp(found.LGBMRegressor.to_numpy().reshape(-1, 24)))
    return forecasts


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    stamps = pd.date_range(request["start"], periods=len(request["load"]), freq="h")
    frame = pd.DataFrame({"unique_id": 0, "ds": stamps, "y": request["load"]})
    for name, shift in (("holiday", 0), ("after_holiday", 1), ("before_holiday", -1)):
        frame[name] = stamps.normalize().isin(pd.to_datetime(request["holidays"]) + pd.Timedelta(days=shift))
    frame["minor_holiday"] = stamps.normalize().isin(pd.to_datetime(request["minor_holidays"]))
    began = time.process_time()
    forecasts = {"mstl": mstl, "lightgbm": lightgbm}[request["method"]](frame, np.array(request["origins"]))
    json.dump({"seconds": time.process_time() - began, "forecasts": np.array(forecasts).tolist()}, sys.stdout)


if __name__ == "__main__":
    main()
