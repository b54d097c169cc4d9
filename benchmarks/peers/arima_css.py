"""statsforecast's ARIMA with the method CSS: a fit and a forecast for each sample."""

import json
import sys
import time
import warnings

import numpy as np
from statsforecast.models import ARIMA


def main() -> None:
    """Answer the request on standard input."""
    request = json.load(sys.stdin)
    warnings.simplefilter("ignore")
    ARIMA((1, 0, 0), method="CSS").fit(np.sin(np.arange(50.0))).predict(1)
    options = {
        key: tuple(value) if isinstance(value, list) else value for key, value in request["model"].items()
    }
    answers = []
    for sample in request["samples"]:
        values, began = np.array(sample), time.process_time()
        fitted = ARIMA(**options, include_mean=False, method="CSS").fit(values)
        fitted.predict(request["steps"])
        seconds = time.process_time() - began
        residuals = np.asarray(fitted.model_["residuals"])
        ma = [1, *np.trim_zeros(fitted.model_["model"]["theta"], "b")]
        invertible = bool(np.abs(np.roots(ma)).max() < 1)
        answers.append({"seconds": seconds, "residuals": residuals.tolist(), "invertible": invertible})
    json.dump(answers, sys.stdout)


if __name__ == "__main__":
    main()
