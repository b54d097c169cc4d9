"""statsforecast's ARIMA with the method CSS: a fit and a forecast for each sample.

The time that it spends on its Kalman filter's starting covariance is given apart, since that is no estimation.
"""

import json
import sys
import time
import warnings

import numpy as np
from statsforecast import arima
from statsforecast.models import ARIMA


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    ARIMA((1, 0, 0), method="CSS").fit(np.sin(np.arange(50.0))).predict(1)
    options = {
        key: tuple(value) if isinstance(value, list) else value for key, value in request["model"].items()
    }
    answers, starting, covariance = [], [], arima.getQ0

    def timed(*coefficients: np.ndarray) -> np.ndarray:
        began = time.process_time()
        found = covariance(*coefficients)
        starting.append(time.process_time() - began)
        return found

    arima.getQ0 = timed
    for sample in request["samples"]:
        values, began = np.array(sample), time.process_time()
        fitted = ARIMA(**options, include_mean=False, method="CSS").fit(values)
        fitted.predict(request["steps"])
        seconds = time.process_time() - began
        residuals = np.asarray(fitted.model_["residuals"])
        ma = [1, *np.trim_zeros(fitted.model_["model"]["theta"], "b")]
        invertible = bool(np.abs(np.roots(ma)).max() < 1)
        answers.append({"seconds": seconds, "residuals": residuals.tolist(), "invertible": invertible})
        answers[-1]["starting"] = sum(starting)
        starting.clear()
    json.dump(answers, sys.stdout)


if __name__ == "__main__":
    main()
