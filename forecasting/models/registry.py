"""Model names and what they stand for.

A *definition* is a table of settings whose key ``use`` is another name or a class, as ``module:Class``. The
built-in ones are in each family's ``catalog.toml``, packages add theirs as entry points, and a study has its own.
"""

import importlib
import os
import sys
import tomllib
from collections.abc import Mapping
from functools import cache
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from forecasting.errors import InputError, suggest
from forecasting.models.tags import home_of

Definition = Mapping[str, Any]

ENTRY_POINT_GROUP = "rollcast.models"
_NOT_INHERITED = ("about", "sweep", "average")


def families() -> dict[str, dict[str, Definition]]:
    """The built-in definitions, by family."""
    paths = sorted(Path(__file__).with_name("families").glob("*/catalog.toml"))
    return {path.parent.name: tomllib.loads(path.read_text(encoding="utf-8")) for path in paths}


@cache
def catalog() -> dict[str, Definition]:
    """The definitions that need no study."""
    found = {name: definition for family in families().values() for name, definition in family.items()}
    for point in entry_points(group=ENTRY_POINT_GROUP):
        found.setdefault(point.name, {"use": point.value, "about": point.value})
    return found


def resolve(
    name: str, own: Mapping[str, Definition], path: tuple[str, ...] = ()
) -> tuple[type, dict[str, Any]]:
    """The class behind `name` and its settings, with a study's `own` definitions laid over the catalog's."""
    if name in path:
        raise InputError(f"models use each other in a circle: {' -> '.join((*path, name))}. Break it.")
    definition = dict(own.get(name, {}))
    if definition.get("use", name) == name:
        if name not in catalog():
            hint = "Say what it is with the key 'use'. " if name in own else ""
            raise InputError(
                f"there is no model {name!r}. {hint}{suggest(name, {*catalog(), *own} - {name})}"
            )
        definition = {**catalog()[name], **definition, "use": catalog()[name]["use"]}
    use = definition.pop("use")
    definition.pop("about", None)
    if isinstance(use, type):
        return use, definition
    if ":" in str(use):
        return import_class(use), definition
    kind, inherited = resolve(str(use), own, (*path, name))
    return kind, {key: value for key, value in inherited.items() if key not in _NOT_INHERITED} | definition


def search_working_folder() -> None:
    """Let a user's model module be found in the working folder, after the installed packages."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def import_class(path: str) -> type:
    """The class at ``module:Class``. The working folder is searched too, after the installed packages."""
    module, _, name = home_of(path).partition(":")
    search_working_folder()
    try:
        found = getattr(importlib.import_module(module), name)
    except Exception as error:
        raise InputError(
            f"can't import {path!r} ({type(error).__name__}: {error}). Write it as 'module:Class', for a module "
            "that is installed or lies in the working folder."
        ) from None
    if not isinstance(found, type):
        raise InputError(f"{path!r} is not a class. Name one, as 'module:Class'.")
    return found
