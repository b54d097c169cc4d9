"""Fitted models in a run's folder, stored field by field."""

import dataclasses
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from forecasting.models.contract import Fitted, Model, Storable
from forecasting.models.registry import import_class
from forecasting.models.tags import TAGS, home_of
from forecasting.settings import Duration, Settings
from forecasting.store.cache import ChunkCache


class NotStorableError(TypeError):
    """A fitted model holds an object that only pickle could keep, or names a class that is not loaded."""


def write_fitted(cache: ChunkCache, key: str, fitted: Fitted, model: Model, fingerprint: str) -> bool:
    """Store `fitted` with its model's version and its data's fingerprint. False if it can't be stored."""
    arrays: dict[str, np.ndarray] = {}
    try:
        state = _encode(fitted, arrays)
    except NotStorableError:
        return False
    header = {"model": type(model).__name__, "model_version": model.version, "data_fingerprint": fingerprint}
    header |= {"settings": model.model_dump(mode="json"), "state": state}
    cache.put(fitted_entry(key), (header, arrays))
    return True


def read_fitted(cache: ChunkCache, key: str) -> Fitted | None:
    """The stored model, or None if it is missing or of a class that is not loaded."""
    found = cache.get(fitted_entry(key))
    try:
        return None if found is None else _decode(found[0]["state"], found[1])
    except NotStorableError:
        return None


def fitted_entry(key: str) -> str:
    """Return the name under which a cache holds the fitted model with this key."""
    return f"fitted/{key}"


def _encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        name = str(len(arrays))
        arrays[name] = np.asarray(value)
        return {"array" if isinstance(value, np.ndarray) else "scalar": name}
    if isinstance(value, Duration):
        return {"duration": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(item, arrays) for item in value]}
    if isinstance(value, Mapping):
        return {"dict": [[_encode(key, arrays), _encode(item, arrays)] for key, item in value.items()]}
    if isinstance(value, Settings):
        return {"settings": _name(type(value)), "fields": value.model_dump(mode="json")}
    if isinstance(value, Storable):
        fields = {
            f.name: _encode(getattr(value, f.name), arrays) for f in dataclasses.fields(value) if f.init
        }
        if vars(value).keys() <= {f.name for f in dataclasses.fields(value)} | set(dir(type(value))):
            return {"storable": _name(type(value)), "fields": fields}
    raise NotStorableError(type(value).__name__)


def _decode(stored: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match stored:
        case {"array": name}:
            return arrays[name]
        case {"scalar": name}:
            return arrays[name][()]
        case {"duration": text}:
            return Duration(text)
        case {"tuple": items}:
            return tuple(_decode(item, arrays) for item in items)
        case {"list": items}:
            return [_decode(item, arrays) for item in items]
        case {"dict": pairs}:
            return {_decode(key, arrays): _decode(item, arrays) for key, item in pairs}
        case {"settings": name, "fields": fields}:
            return _loaded(Settings, name).model_validate_json(json.dumps(fields))
        case {"storable": name, "fields": fields}:
            return _loaded(Storable, name)(**{key: _decode(item, arrays) for key, item in fields.items()})
    return stored


def _name(kind: type) -> str:
    """The tag of a class of ours, and the path of a user's."""
    return TAGS.get(_path(kind), _path(kind))


def _path(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _loaded(base: type, name: str) -> Any:
    """The subclass with this name. A stored file makes us import nothing but our own tagged classes."""
    path = home_of(name)
    if path in TAGS:
        import_class(path)

    def below(kind: type) -> Iterator[type]:
        children: list[type] = kind.__subclasses__()
        for child in reversed(children):
            yield child
            yield from below(child)

    for kind in below(base):
        if _path(kind) == path:
            return kind
    raise NotStorableError(name)
