"""Backtest and run electricity load forecasts.

This module exports the public names. Each is imported when it is first used, so that the command line starts at once.

`read`, `backtest`, `forecast`, `scenarios`, `explain`, `compare`, `audit` and `diagnose` do the work of the commands. A
`Study` holds their settings. A `Run` is a finished backtest, and `Scenarios` are the results of `scenarios`.

The other names are for writing a model: a `Model` states its `Needs` for a `Setup`, and is fitted on a `History` of the
load. The `Fitted` model then forecasts the steps in `Ahead`. `check_model` tests it.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rollcast._imports import prefer_own_packages

# The library's package is named `forecasting`, which a user's own module of that name would otherwise hide.
prefer_own_packages("forecasting")

from forecasting import __version__  # noqa: E402

if TYPE_CHECKING:
    from forecasting.checks.conformance import check_model
    from forecasting.errors import FitError, InputError, RunError
    from forecasting.models.contract import Ahead, Fitted, History, Model, Needs, Setup
    from forecasting.store.run import Run
    from forecasting.store.scenarios import Scenarios
    from forecasting.study.schema import Study
    from rollcast.api import audit, backtest, compare, diagnose, explain, forecast, read, scenarios

_NAMES_BY_MODULE = {
    "rollcast.api": ("read", "backtest", "forecast", "scenarios", "explain", "compare", "audit", "diagnose"),
    "forecasting.checks.conformance": ("check_model",),
    "forecasting.study.schema": ("Study",),
    "forecasting.errors": ("InputError", "RunError", "FitError"),
    "forecasting.models.contract": ("Model", "Fitted", "History", "Ahead", "Needs", "Setup"),
    "forecasting.store.run": ("Run",),
    "forecasting.store.scenarios": ("Scenarios",),
}

__all__ = [
    "Ahead",
    "FitError",
    "Fitted",
    "History",
    "InputError",
    "Model",
    "Needs",
    "Run",
    "RunError",
    "Scenarios",
    "Setup",
    "Study",
    "__version__",
    "audit",
    "backtest",
    "check_model",
    "compare",
    "diagnose",
    "explain",
    "forecast",
    "read",
    "scenarios",
]


def __getattr__(name: str) -> Any:
    """Import a public name from its module on first use."""
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(module), name)
    raise AttributeError(f"module 'rollcast' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
