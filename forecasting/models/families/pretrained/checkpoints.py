"""Finding the weights of a Chronos network, on this machine or on Hugging Face. Nothing here imports PyTorch.

A *checkpoint* is a folder with a network's configuration and weights, or the name under which Hugging Face has those.
"""

import hashlib
import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

from forecasting.errors import InputError
from forecasting.files import redact

_CONFIG_FILE = "config.json"
_WEIGHT_FILES = "*.safetensors"
_PIPELINE_CLASSES = ("Chronos2Pipeline", "Chronos3Pipeline")
_MAX_REASON_CHARACTERS = 200


class LocalCheckpoint(NamedTuple):
    """The `folder` of a checkpoint, and its `revision`: its commit on Hugging Face, or else a hash of its files."""

    folder: Path
    revision: str


def find_checkpoint(checkpoint: str) -> LocalCheckpoint:
    """Return where `checkpoint` lies, after downloading it if need be. Raises `InputError` with the remedy."""
    if not all(find_spec(package) for package in ("chronos", "torch", "huggingface_hub")):
        raise InputError(
            "it needs PyTorch and chronos-forecasting. Install them: pip install 'rollcast[chronos]'"
        )
    folder = Path(checkpoint).expanduser()
    if not folder.is_dir():
        folder = _fetch(checkpoint)
        _check_files(folder, checkpoint)
        return LocalCheckpoint(folder, folder.name)  # Hugging Face names the folder after the commit.
    _check_files(folder, checkpoint)
    files = [folder / _CONFIG_FILE, *sorted(folder.glob(_WEIGHT_FILES))]
    hashes = "".join(_hash_file(path, path.stat().st_mtime_ns) for path in files)
    return LocalCheckpoint(folder, hashlib.sha256(hashes.encode()).hexdigest())


def _fetch(name: str) -> Path:
    """Return the folder of the checkpoint `name` in Hugging Face's cache.

    A copy that is there is used without asking the hub. So a night needs no network, and no update arrives unasked.
    """
    from huggingface_hub import snapshot_download, try_to_load_from_cache

    try:
        config_path = try_to_load_from_cache(name, _CONFIG_FILE)
        if isinstance(config_path, str) and any(Path(config_path).parent.glob(_WEIGHT_FILES)):
            return Path(config_path).parent
        return Path(snapshot_download(name, allow_patterns=["*.json", _WEIGHT_FILES]))
    except Exception as error:  # The hub's client raises errors of several unrelated classes.
        reason = redact(str(error)).partition("\n")[0][:_MAX_REASON_CHARACTERS]
        raise InputError(
            f"its checkpoint {redact(name)!r} is no folder, and could not be downloaded from Hugging Face ({reason}). "
            "Check the name and the network. Or fetch it elsewhere with `hf download NAME --local-dir FOLDER`, and "
            "set checkpoint to that folder."
        ) from None


def _check_files(folder: Path, checkpoint: str) -> None:
    """Raise `InputError` unless `folder` holds a network that takes covariates and gives quantiles."""
    try:
        pipeline_class = json.loads((folder / _CONFIG_FILE).read_bytes())["chronos_pipeline_class"]
    except (OSError, ValueError, KeyError, TypeError):
        pipeline_class = None
    if pipeline_class not in _PIPELINE_CLASSES or not any(folder.glob(_WEIGHT_FILES)):
        raise InputError(
            f"its checkpoint {checkpoint!r} lacks the {_CONFIG_FILE} or the {_WEIGHT_FILES} of Chronos-2 or Chronos-3. "
            "Name one of those, such as 'amazon/chronos-2'."
        )


@cache
def _hash_file(path: Path, modified_at: int) -> str:
    """Return a hash of a file's content. It is made again once the file has another time of change."""
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
