"""Where results go when the user names no folder."""

import re

from forecasting.store.run import file_name


def default_out(study: str) -> str:
    """The folder of a study's backtest, whatever characters its name holds."""
    is_plain = re.fullmatch(r"[A-Za-z0-9]([\w.-]{0,60}\w)?", study)
    return f"runs/{study if is_plain else file_name(study)}"


def default_nightly_out(study: str) -> str:
    """The folder of a study's live forecasts."""
    return f"{default_out(study)}/nightly"
