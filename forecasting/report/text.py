"""A run's result as plain text, for the terminal."""

import pandas as pd

from forecasting.evaluation.scored import Label
from forecasting.store.run import Run


def summary_text(run: Run) -> str:
    """The yearly MAPE of each model under its plain name, with the twins apart."""
    yearly = run.tables["yearly_mape"].set_index("year")
    labels = [Label(name) for name in yearly]
    labels = [label for label in labels if label.headline] or labels
    blocks = []
    for title, twins in (("MAPE %", False), ("Look-ahead twins, MAPE %", True)):
        if names := [label.name for label in labels if label.lookahead == twins]:
            blocks.append(f"{title}\n{_show(yearly[names].T)}")
    return "\n\n".join([*blocks, f"{run.record['fits']} fits, {run.record['fits_failed']} failed"])


def _show(table: pd.DataFrame) -> str:
    return table.rename_axis(columns=None).to_string(float_format="{:.3f}".format, na_rep="-")
