"""The unit of a series' load, which results show, and which says how its values add up to energy."""

import re
from typing import NamedTuple

_UNIT_IN_TITLE = re.compile(r"(?<![a-z0-9])(?P<prefix>[kmg])?(?P<base>wh|w|va)(?![a-z0-9])", re.IGNORECASE)
_SPELLINGS = {"wh": "Wh", "w": "W", "va": "VA", "k": "k", "m": "M", "g": "G", "": ""}
_HOUR_MINUTES = 60


class Unit(NamedTuple):
    """A unit, whose `name` is empty if nothing tells it.

    If each value is the energy of an interval, `energy_minutes` is the length of that interval. It stays that of the
    data's own step when the values are averaged to a longer one. It is 0 for a load that is a power.
    """

    name: str = ""
    energy_minutes: int = 0

    @property
    def energy_name(self) -> str:
        """The unit of energy that goes with this one, such as MWh for MW."""
        return self.name if self.energy_minutes or not self.name else f"{self.name}h"

    def energy_per_value(self, step_minutes: int) -> float:
        """Return the energy of one interval of `step_minutes` in which the load is 1."""
        return step_minutes / (self.energy_minutes or _HOUR_MINUTES)


def find_unit_name(*titles: str) -> str:
    """Return the unit of power or energy in the first of `titles` that has one, such as MW for ``PJME_mw``, or ""."""
    for title in titles:
        match = _UNIT_IN_TITLE.search(title)
        # A W alone may as well mean "west", unless it stands in brackets.
        if match and (match[0].lower() != "w" or re.search(r"[(\[]W[)\]]", title)):
            return _SPELLINGS[(match["prefix"] or "").lower()] + _SPELLINGS[match["base"].lower()]
    return ""
