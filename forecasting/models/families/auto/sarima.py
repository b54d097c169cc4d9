"""The SARIMA member."""

from forecasting.models.contract import Traits
from forecasting.models.families.auto.traits import member_traits
from forecasting.models.families.rani.sarima.model import Sarima


class AutoSarima(Sarima):
    """Like the other members, it is not fitted across a lasting change."""

    def _traits(self) -> Traits:
        return member_traits(super()._traits().batching)
