"""What the models that read weather share: the choice of their inputs, and those inputs' real past values.

An *input* is a covariate such as temperature.
"""

import numpy as np

from forecasting.models.contract import History, Setup


def choose_ahead_inputs(setup: Setup, names: tuple[str, ...] | None) -> tuple[str, ...]:
    """Return `names`, or without any, all inputs that are known ahead.

    Raises `InputError` for a name that is not declared, or not known ahead.
    """
    if names is None:
        names = tuple(name for name, availability in setup.inputs.items() if availability != "past")
    return setup.require(*names, ahead=True)


def supplied_values(history: History, name: str) -> np.ndarray:
    """Return the newest values of an input, with NaN where they were only filled in."""
    return np.where(history.supplied.get(name, True), history.inputs[name], np.nan)
