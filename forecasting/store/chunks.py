"""Chunk results and checkpoints in a run's folder."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from forecasting.models.contract import Checkpoint
from forecasting.store.blob import pack, read_blob
from forecasting.store.cache import ChunkCache
from forecasting.store.folder import Folder

CHECKPOINT_SECONDS = 5.0
_HEADER = ("failures", "details", "fits", "seconds")


@dataclass(frozen=True)
class ChunkResult:
    """What a chunk gave.

    Attributes
    ----------
    forecasts : numpy.ndarray
        By output, origin and step; NaN where a fit failed.
    failures : list of dict
        The ``cutoff`` slot, the ``reason``, how many ``fits`` failed, and whether a forecast was ``lost``.
    details : dict
        Rows for extra tables, each with the ``cutoff`` of its fit.
    quantiles : numpy.ndarray, optional
        The model's own quantiles, if it gives any. The shape is (probabilities, outputs, origins, steps).
    """

    forecasts: np.ndarray
    failures: list[dict[str, Any]]
    details: dict[str, list[dict[str, Any]]]
    fits: int
    seconds: float
    quantiles: np.ndarray | None = None


def chunk_entry(key: str) -> str:
    """Return the name under which a cache holds the chunk with this key."""
    return f"chunks/{key}"


def read_chunk(cache: ChunkCache, key: str) -> ChunkResult | None:
    """The stored result, if there is one."""
    entry = cache.get(chunk_entry(key))
    if entry is None:
        return None
    header, arrays = entry
    fields = {name: header[name] for name in _HEADER}
    return ChunkResult(arrays["forecasts"], quantiles=arrays.get("quantiles"), **fields)


def write_chunk(cache: ChunkCache, key: str, result: ChunkResult) -> None:
    """Put a result into the cache."""
    header = {name: getattr(result, name) for name in _HEADER}
    arrays = {"forecasts": result.forecasts}
    if result.quantiles is not None:
        arrays["quantiles"] = result.quantiles
    cache.put(chunk_entry(key), (header, arrays))


def fits_under_way(folder: Folder) -> dict[str, float]:
    """The share that is done of each long fit with a checkpoint, by its chunk's key."""
    blobs = {name: read_blob(folder, f"checkpoints/{name}") for name in folder.names("checkpoints")}
    return {name.partition("-")[0]: blob[0]["done"] for name, blob in blobs.items() if blob}


class StoredCheckpoint(Checkpoint):
    """The checkpoint of one fit of a chunk."""

    def __init__(self, folder: Folder, key: str, cutoff: int) -> None:
        self._folder, self._name = folder, f"checkpoints/{key}-{cutoff}.npz"
        self._saved_at = time.monotonic()
        self.exists = False

    def load(self) -> dict[str, np.ndarray] | None:
        found = read_blob(self._folder, self._name)
        self.exists = found is not None
        return None if found is None else found[1]

    def save(self, state: Mapping[str, np.ndarray], done: float) -> None:
        if time.monotonic() - self._saved_at >= CHECKPOINT_SECONDS:
            self._folder.write(self._name, pack({"done": done}, state))
            self._saved_at, self.exists = time.monotonic(), True

    def discard(self) -> None:
        """Delete it, once the chunk is stored."""
        if self.exists:
            self._folder.remove(self._name)
