"""The hash by which a nightly run tells whether a published forecast was made with the same settings.

The settings are the keys of the *study*, a TOML file. If their hash differs, the run makes the forecast again.

The hash is stored with every published forecast, so it must stay the same from release to release. A study key at its
default is therefore left out: a key that a later release adds changes no hash until a study sets it. Earlier releases
hashed a fixed list of keys whatever their values. Those keys, their order and the layout of the hashed JSON are kept
here only so that the hashes in users' folders still match.
"""

import json
import os
from collections.abc import Sequence
from typing import Any

from forecasting.files import is_path, redact
from forecasting.store.integrity import checksum
from forecasting.study.schema import Study

_IGNORED_KEYS = {
    "format_version",
    "name",
    "about",
    "test",
    "sweeps",
    "tables",
    "published",
    "nightly",
    "fleet",
    "scenarios",
}
"""The top-level keys of a study that change no nightly forecast. All others count."""

# These keys say how to read a table. The load's table and each input's have them.
_FILE_LAYOUT_KEYS = "source files time series_column stamps day_first decimal encoding sheet"
_KEYS_HASHED_AT_DEFAULT = {
    "": "data fill every at horizon gap window refit models model intervals",
    "data": f"{_FILE_LAYOUT_KEYS} column series timezone stamp_timezone step clean holidays inputs",
    "data.clean": "duplicates zeros spikes",
    "data.holidays": "country region file",
    "data.inputs.*": f"{_FILE_LAYOUT_KEYS} column timezone availability optional",
    "data.weather": "latitude longitude places variables availability url archive",
    "intervals": "levels models window",
}
"""This maps the dotted path of a study's table to its keys that count even at their defaults, separated by spaces.

The path "" is the top level. ``*`` stands for the name of any input, which is a covariate such as temperature.

Never change this: every published forecast would look outdated.
"""

_KEYS_HASHED_BY_POSITION = [*_KEYS_HASHED_AT_DEFAULT[""].split(), "on"]
"""The top-level keys whose values published hashes list in this order, without their names.

The last, ``on`` (the days that have a forecast), is listed only if the study sets it.
"""


def hash_setup(study: Study, series_names: Sequence[str] = ()) -> str:
    """Hash the settings of `study` that shape a forecast, and where its data comes from.

    Earlier releases also hashed the `series_names`, so give those only to compare with a hash of theirs.

    The JSON that is hashed is ``[sources, data, fill, every, ..., intervals, on, {other keys}]``. The first item lists
    the files and URLs of the data, and the next are the values of `_KEYS_HASHED_BY_POSITION`. The last two are there
    only if the study sets them.
    """
    # `repr` stands in for any value that JSON can't hold.
    non_default = study.model_dump(mode="json", fallback=repr, exclude_defaults=True, exclude=_IGNORED_KEYS)
    non_default.get("data", {}).pop("unit", None)  # It is only a label.
    all_settings = study.described()  # Nested dicts of JSON values, defaults included.
    settings = _select_hashed_keys(all_settings, non_default, path="")
    # The layout has the series' names under data.source, and the sources themselves first in the hashed list. Neither
    # the working folder from which a path is given nor a URL's password may change the hash.
    settings["data"]["source"] = list(series_names)
    sources = [os.path.abspath(source) if is_path(source) else redact(source) for source in study.data.source]

    hashed = [sources, *(settings[key] for key in _KEYS_HASHED_BY_POSITION if key in settings)]
    other_settings = {key: value for key, value in settings.items() if key not in _KEYS_HASHED_BY_POSITION}
    if other_settings:
        hashed.append(other_settings)
    return checksum(json.dumps(hashed, sort_keys=True).encode())


def _select_hashed_keys(table: dict[str, Any], non_default: dict[str, Any], path: str) -> dict[str, Any]:
    """Return the study's `table` at the dotted `path` with only the keys that count, at every depth.

    `non_default` is the same table with only the keys that are not at their defaults.
    """
    always_hashed = _KEYS_HASHED_AT_DEFAULT.get(path, "").split()
    selected = {}
    for key, value in table.items():
        if key not in non_default and key not in always_hashed:
            continue
        if isinstance(value, dict):
            # The keys under data.inputs are the user's own names, so they all share one path.
            inner_path = "data.inputs.*" if path == "data.inputs" else f"{path}.{key}".removeprefix(".")
            value = _select_hashed_keys(value, non_default.get(key, {}), inner_path)
        selected[key] = value
    return selected
