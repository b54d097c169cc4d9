"""What all members of `auto` declare to the engine."""

from forecasting.models.contract import Batching, Traits


def member_traits(batching: Batching) -> Traits:
    """Return the traits of a member that takes its batches as `batching` says."""
    return Traits(level_adjusted=True, allows_late_inputs=True, refit_growth=1.3, batching=batching)
