"""Keep a user's own `flows/` or `tasks.py` from standing in for the packages of those names that we install."""

import os
import sys
from importlib.machinery import PathFinder
from pathlib import Path

PACKAGES = ("forecasting", "tasks", "flows", "deployments")
_ROOT = Path(__file__).resolve().parents[1]


def prefer_installed(*packages: str) -> None:
    """Move each folder that hides one of `packages` to the end of `sys.path`, where models are still found."""
    for entry in list(sys.path):
        found = (PathFinder.find_spec(name, [entry or os.getcwd()]) for name in packages)
        if Path(entry).resolve() == _ROOT:
            break
        if any(spec and spec.origin for spec in found):
            sys.path.remove(entry)
            sys.path.append(entry)
    for name in packages:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and Path(file).resolve().parent != _ROOT / name:
            raise ImportError(
                f"{file} is already imported as {name!r}, which is also the name of one of rollcast's packages. "
                "Rename it, or run the `rollcast` command in a process of its own."
            )
