"""The stable tags of our classes, so that neither stored models nor study files depend on where a class lives."""

import tomllib
from pathlib import Path

_PACKAGE = "forecasting."
_TABLE = tomllib.loads(Path(__file__).with_suffix(".toml").read_text(encoding="utf-8"))
_HOMES = {
    name: _PACKAGE + home
    for tag, (home, *earlier) in _TABLE.items()
    for name in (tag, *(_PACKAGE + path for path in earlier))
}
TAGS = {_HOMES[tag]: tag for tag in _TABLE}
"""By the class's ``module:Class``."""


def home_of(name: str) -> str:
    """Where the class with this tag or earlier path is now. Any other name is its own answer."""
    return _HOMES.get(name, name)
