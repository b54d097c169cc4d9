"""The one way to reach a path or URL, and to speak of it without its credentials."""

import os
import re
from pathlib import Path

import fsspec
from fsspec import AbstractFileSystem

from forecasting.errors import InputError

_USER_INFO = re.compile(r"(?<=://)[^/\s]*@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s'\"]*=[^\s'\"]*")


def redact(text: str) -> str:
    """`text` without the user, password and query string of any URL in it."""
    return _QUERY.sub(r"\1?***", _USER_INFO.sub("***@", text))


def open_location(uri: str | os.PathLike[str]) -> tuple[AbstractFileSystem, str]:
    """The file system that holds `uri`, and the path on it."""
    uri = os.fspath(uri)
    if "://" not in uri:
        return fsspec.filesystem("file"), Path(uri).expanduser().absolute().as_posix()
    try:
        return fsspec.core.url_to_fs(uri)
    except (ValueError, ImportError) as error:
        raise InputError(
            redact(f"{uri}: {error}. Give a local path, or a URL such as s3://bucket/key.")
        ) from None


def cache_folder() -> Path:
    """Where downloads and compiled kernels are kept: `ROLLCAST_CACHE`, else the user's cache folder."""
    if chosen := os.environ.get("ROLLCAST_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rollcast"
