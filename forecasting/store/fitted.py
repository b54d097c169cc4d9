"""Storing fitted models in the cache, so that a later nightly run can forecast without fitting again.

Pickle is not used, since reading a pickle can run any code. A fitted model is encoded field by field instead, as a tree
of JSON values that refers to arrays by name. It may hold two kinds of object: `Settings`, which are pydantic models,
and dataclasses that derive from `Storable`. One of rollcast's classes is named by its *tag* from ``models/tags.toml``,
which stays the same if the class moves. A fitted model's *key* is a hash of all that the fit depends on.

A `Model` is a method's settings, and a `Fitted` is what fitting it gives, such as coefficients. The cache holds each
`Fitted` as an *entry*: a JSON header, and arrays by name.
"""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from forecasting.models.contract import Fitted, Model, Storable
from forecasting.models.registry import import_class
from forecasting.models.tags import TAG_BY_PATH, current_class_path
from forecasting.settings import Duration, Settings
from forecasting.store.blob import StoredEntry
from forecasting.store.cache import ChunkCache


class NotStorableError(TypeError):
    """A fitted model holds an object that only pickle could keep, or names a class that is not loaded."""


def write_fitted(cache: ChunkCache, key: str, fitted: Fitted, model: Model, fingerprint: str) -> bool:
    """Put `fitted` into the cache, and return True. Return False if it holds something that can't be stored.

    The settings and version of its `model` are recorded with it, and so is the `fingerprint` (a hash) of its training
    data. They only document the entry: `read_fitted` goes by the `key` alone.
    """
    arrays: dict[str, np.ndarray] = {}
    try:
        state = _encode(fitted, arrays)
    except NotStorableError:
        return False
    header = {
        "model": type(model).__name__,
        "model_version": model.version,
        "data_fingerprint": fingerprint,
        "settings": model.model_dump(mode="json"),
        "state": state,
    }
    cache.put(fitted_entry_name(key), (header, arrays))
    return True


def read_fitted(cache: ChunkCache, key: str) -> Fitted | None:
    """Return the fitted model with this key, or None if it is missing or of a class that is not loaded.

    This raises if a class no longer accepts its stored fields. So a model whose stored fields change needs a new
    ``version``, which gives its fits new keys.
    """
    entry = cache.get(fitted_entry_name(key))
    if entry is None:
        return None
    header, arrays = entry
    try:
        return _decode(header["state"], arrays)
    except NotStorableError:
        return None


def to_entry(value: Any) -> StoredEntry:
    """Encode anything that a `Storable` may hold, for handing to another process."""
    arrays: dict[str, np.ndarray] = {}
    return {"state": _encode(value, arrays)}, arrays


def from_entry(entry: StoredEntry) -> Any:
    """Rebuild what `to_entry` was given."""
    header, arrays = entry
    return _decode(header["state"], arrays)


def fitted_entry_name(key: str) -> str:
    """Return the name under which a cache holds the fitted model with this key."""
    return f"fitted/{key}"


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return `value` as JSON values, and add the arrays in it to `arrays`.

    None, numbers and text stand for themselves. Everything else becomes a dict whose first key says its type. For
    example, ``(2, np.zeros(3))`` becomes ``{"tuple": [2, {"array": "0"}]}``, with the array in ``arrays["0"]``.

    A subclass of tuple, list or mapping is read back as a plain tuple, list or dict. A NamedTuple thus loses its field
    names, so a fitted model should hold a `Storable` instead.
    """
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        array_name = str(len(arrays))  # Arrays are numbered in the order in which they are met.
        arrays[array_name] = np.asarray(value)
        type_key = "array" if isinstance(value, np.ndarray) else "scalar"
        return {type_key: array_name}
    if isinstance(value, Duration):  # It is a subclass of str, such as "30min", so it must come before text.
        return {"duration": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        type_key = "tuple" if isinstance(value, tuple) else "list"
        return {type_key: [_encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):  # It is stored as pairs, since the keys of a JSON object can only be text.
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, Settings):
        return {"settings": _stored_class_name(type(value)), "fields": value.model_dump(mode="json")}
    if isinstance(value, Storable):
        return _encode_dataclass(value, arrays)
    raise NotStorableError(type(value).__name__)


def _encode_dataclass(value: Storable, arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    """Encode the arguments from which the dataclass `value` can be constructed again.

    A field with ``init=False`` is not stored, so the class's ``__post_init__`` must rebuild it.
    """
    fields = dataclasses.fields(value)
    arguments = {field.name: _encode(getattr(value, field.name), arrays) for field in fields if field.init}
    # An attribute that was set on the object alone would be lost, so the object is refused. One that the class
    # declares, such as a cached property, can be computed again.
    declared_names = {field.name for field in fields} | set(dir(type(value)))
    if not vars(value).keys() <= declared_names:
        raise NotStorableError(type(value).__name__)
    return {"storable": _stored_class_name(type(value)), "fields": arguments}


def _decode(encoded: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild the value that `_encode` turned into `encoded` and `arrays`."""
    match encoded:
        case {"array": array_name}:
            return arrays[array_name]
        case {"scalar": array_name}:
            return arrays[array_name][()]  # This takes the value out of an array without dimensions.
        case {"duration": text}:
            return Duration(text)
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"dict": pairs}:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case {"settings": class_name, "fields": fields}:
            settings_class = _find_subclass(Settings, class_name)
            # The fields were dumped in pydantic's JSON mode, so they are validated by its rules for JSON too.
            return settings_class.model_validate_json(json.dumps(fields))
        case {"storable": class_name, "fields": fields}:
            storable_class = _find_subclass(Storable, class_name)
            return storable_class(**{name: _decode(item, arrays) for name, item in fields.items()})
    return encoded  # None, a number or text.


def _stored_class_name(cls: type) -> str:
    """Return the tag of one of rollcast's classes, or the import path of a user's class."""
    path = _import_path(cls)
    return TAG_BY_PATH.get(path, path)


def _import_path(cls: type) -> str:
    return f"{cls.__module__}:{cls.__qualname__}"


def _find_subclass(base: type, stored_name: str) -> Any:
    """Return the subclass of `base` that a stored file names, or raise `NotStorableError`.

    Only rollcast's own tagged classes are imported for this. A user's class must be loaded already, so that a stored
    file can't cause other code to run.
    """
    path = current_class_path(stored_name)  # For a tag, this is where its class lives in this release.
    if path in TAG_BY_PATH:
        import_class(path)
    for subclass in _walk_subclasses(base):
        if _import_path(subclass) == path:
            return subclass
    raise NotStorableError(stored_name)


def _walk_subclasses(base: type) -> Iterator[type]:
    """Yield all loaded subclasses at any depth, each class's children from the newest to the oldest.

    If a class was defined twice, as when a notebook's cell is run again, the later definition is thus found first.
    """
    children: list[type] = base.__subclasses__()
    for child in reversed(children):
        yield child
        yield from _walk_subclasses(child)
