"""The folders that results go to when the user gives no ``--out``.

They are named after the *study*, the user's settings file, whose name may be any text.
"""

import re

from forecasting.files import safe_file_name

_SAFE_NAME = re.compile(
    r"""
    [A-Za-z0-9]     # No dot or hyphen first, which would make a hidden file or a command's flag.
    (
      [\w.-]{0,60}  # Letters, digits, underscores, dots and hyphens, for at most 62 characters in all.
      \w            # No dot or hyphen last.
    )?
    """,
    re.VERBOSE,
)


def safe_study_name(study_name: str) -> str:
    """Return a study's name if it is safe in a path and a command, and otherwise a safe name derived from it.

    That has dashes for the other characters and ends in a hash, so that different studies keep different folders.
    """
    return study_name if _SAFE_NAME.fullmatch(study_name) else safe_file_name(study_name)


def default_backtest_folder(study_name: str) -> str:
    """Return the default folder of a study's backtest."""
    return f"runs/{safe_study_name(study_name)}"


def default_scenarios_folder(study_name: str) -> str:
    """Return the default folder of a study's scenarios."""
    return f"{default_backtest_folder(study_name)}/scenarios"


def default_nightly_folder(study_name: str) -> str:
    """Return the default folder of the forecasts that a study's scheduled (nightly) runs publish."""
    return f"{default_backtest_folder(study_name)}/nightly"
