"""The traits that all members of `auto` share.

`auto` is the default model, a weighted combination of several *members*. *Traits* are a model's requests to the engine
that fits and calls it.
"""

from forecasting.models.families.auto.weather import MIN_INPUT_DAYS
from forecasting.models.traits import Batching, Traits

# A new series is refitted whenever its history has grown by this factor, which is a heuristic.
_REFIT_GROWTH = 1.3


def member_traits(batching: Batching) -> Traits:
    """Return the traits of a member whose `batching` says how it makes many forecasts in one call.

    `auto` must cope with any series without tuning, so each member asks for:

    - the load with lasting changes undone, such as a switch from kW to W, so that its whole history stays usable;
    - the load from before its inputs (such as weather) began, so that a late input doesn't shorten that history;
    - a note to the user on each input that it has to leave out;
    - extra refits while a series is new, since its regular refits may be months apart.
    """
    return Traits(
        level_adjusted=True,
        allows_late_inputs=True,
        min_input_days=MIN_INPUT_DAYS,
        refit_growth=_REFIT_GROWTH,
        batching=batching,
    )
