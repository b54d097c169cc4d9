"""The SARIMA member."""

from forecasting.models.contract import Steady
from forecasting.models.families.rani.sarima.model import Sarima


class AutoSarima(Sarima, Steady):
    """Like the other members, it is not fitted across a lasting change."""
