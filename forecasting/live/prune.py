"""Deleting the chunks and fitted models that live runs no longer use. Published forecasts are never deleted."""

import json

import pandas as pd

from forecasting.engine.backlog import fitted_keys
from forecasting.engine.plan import Plan
from forecasting.store.blob import check_version
from forecasting.store.folder import Folder

FORMAT_VERSION = 1
GRACE = pd.Timedelta(days=7)
_USES = "uses.json"


def prune(folder: Folder, plan: Plan, newest: pd.Timestamp) -> None:
    """Note that `plan` used its files when `newest` was the latest origin, and delete those unused for a week.

    The week spares the dear fits of the usual models when someone runs once with others.
    """
    record = folder.read_json(_USES) or {}
    check_version(record, FORMAT_VERSION, f"{folder}/{_USES}")
    today, oldest = f"{newest:%Y-%m-%d}", f"{newest - GRACE:%Y-%m-%d}"
    keys = {key for chunk in plan.chunks() for key in (chunk.key, *fitted_keys(chunk))}
    uses = {}
    for kind in ("chunks", "fitted", "checkpoints"):
        for file in folder.names(kind):
            name = f"{kind}/{file}"
            used = today if file.removesuffix(".npz") in keys else record.get("used", {}).get(name, today)
            if used < oldest:
                folder.remove(name)
            else:
                uses[name] = used
    folder.write(_USES, json.dumps({"format_version": FORMAT_VERSION, "used": uses}).encode())
