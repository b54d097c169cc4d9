"""The hash by which a run tells whether a published forecast was made with the same settings.

A key at its default is left out, so a key that a later release adds changes no hash until a study sets it. The
exceptions are the keys that published hashes hold even at their defaults.
"""

import json
import os
from collections.abc import Sequence
from typing import Any

from forecasting.files import is_path, redact
from forecasting.store.run import checksum
from forecasting.study.schema import Study

_NOT_SHAPING = {
    "format_version",
    "name",
    "about",
    "test",
    "sweeps",
    "tables",
    "published",
    "nightly",
    "fleet",
}
"""The keys of a study that change no live forecast. All others count."""

# This table is closed: a change to it would make every published forecast look outdated. `*` is any input's name.
_LAYOUT = "source files time series_column stamps day_first decimal encoding sheet"
_HASHED_AT_DEFAULT = {
    "": "data fill every at horizon gap window refit models model intervals",
    "data": f"{_LAYOUT} column series timezone stamp_timezone step clean holidays inputs",
    "data.clean": "duplicates zeros spikes",
    "data.holidays": "country region file",
    "data.inputs.*": f"{_LAYOUT} column timezone availability optional",
    "data.weather": "latitude longitude places variables availability url archive",
    "intervals": "levels models window",
}


def setup_hash(study: Study, series: Sequence[str]) -> str:
    """Hash the settings of `study` that shape a forecast, where its data comes from, and the names of its `series`."""
    changed = study.model_dump(mode="json", fallback=repr, exclude_defaults=True, exclude=_NOT_SHAPING)
    settings = _without_defaults(study.described(), changed, "")
    settings["data"]["source"] = list(series)
    sources = [os.path.abspath(name) if is_path(name) else redact(name) for name in study.data.source]
    # Published hashes list these values without their keys.
    values = [settings.pop(key) for key in [*_HASHED_AT_DEFAULT[""].split(), "on"] if key in settings]
    if settings:
        values.append(settings)
    return checksum(json.dumps([sources, *values], sort_keys=True).encode())


def _without_defaults(table: dict[str, Any], changed: dict[str, Any], path: str) -> dict[str, Any]:
    """Return what counts of the study's table at `path`. `changed` holds the keys that are not at their default."""
    always = _HASHED_AT_DEFAULT.get(path, "").split()
    kept = {}
    for key, value in table.items():
        if key not in changed and key not in always:
            continue
        if isinstance(value, dict):
            inner_path = "data.inputs.*" if path == "data.inputs" else f"{path}.{key}".removeprefix(".")
            value = _without_defaults(value, changed.get(key, {}), inner_path)
        kept[key] = value
    return kept
