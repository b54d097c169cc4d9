"""The Prefect flows, under the import paths that deployments store, such as ``rollcast.entrypoints.backtest``.

Deployments can't name the package `flows` directly. Prefect puts the working folder first on `sys.path`, where a
user's own ``flows/`` would hide rollcast's.

``backtest`` scores models on the past, ``forecast`` publishes a live forecast, ``retrain`` renews the stored fits,
``scenarios`` simulates the coming years, and ``watch`` looks for forecasts that are missing.
"""

from rollcast._imports import OWN_PACKAGES, prefer_own_packages

prefer_own_packages(*OWN_PACKAGES)

from flows.backtest import backtest  # noqa: E402
from flows.nightly import forecast, retrain  # noqa: E402
from flows.scenarios import scenarios  # noqa: E402
from flows.watch import watch  # noqa: E402

__all__ = ["backtest", "forecast", "retrain", "scenarios", "watch"]
