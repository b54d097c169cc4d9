"""A folder on any fsspec file system, such as a disk or S3, whose files appear whole or not at all.

Results, published forecasts and cached work are all read and written through it. Messages name the folder by the flag
``--out``, with which users choose it, and `redact` removes any credentials from them.
"""

import errno
import glob
import json
import os
import posixpath
import tempfile
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from http import HTTPStatus
from typing import Any, TypeVar

from fsspec.implementations.local import LocalFileSystem
from tenacity import Retrying, retry_if_exception, stop_after_attempt

from forecasting.errors import InputError, TransientError
from forecasting.files import open_location, redact

_ABANDONED_AFTER_SECONDS = 600  # A half-written file that is this old has no writer any more.
_MAX_CONCURRENT_REQUESTS = 8

R = TypeVar("R")

# botocore, the S3 client, repeats a request until its response begins, but not one whose body then breaks off.
_TRUNCATED_RESPONSE_ERRORS = ("ClientPayloadError", "IncompleteReadError", "ResponseStreamingError")
_RETRY_IF_TRUNCATED = Retrying(
    retry=retry_if_exception(lambda error: type(error).__name__ in _TRUNCATED_RESPONSE_ERRORS),
    stop=stop_after_attempt(3),
    reraise=True,
)


class Folder:
    """Reads and writes the files under `uri`, which are named by their paths relative to it.

    A failure is raised as `InputError` if the user must change something, and as `TransientError` if trying again may
    help. A folder pickles as its URI alone, so each worker uses its own credentials.

    Attributes
    ----------
    filesystem : fsspec.AbstractFileSystem
        The file system.
    root : str
        The folder's path on that file system.
    is_local : bool
        Whether the folder is on a disk of this machine.
    uri : str
        The absolute path of a local folder, or the URL of a remote one. ``str(folder)`` gives it without credentials.
    """

    def __init__(self, uri: str | os.PathLike[str]) -> None:
        self.filesystem, self.root = open_location(uri)
        self.is_local = isinstance(self.filesystem, LocalFileSystem)
        self.uri = self.root if self.is_local else os.fspath(uri).rstrip("/")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.uri,)

    def __str__(self) -> str:
        return redact(self.uri)

    def __truediv__(self, name: str) -> "Folder":
        """Return the subfolder `name`, as ``/`` does for a `pathlib.Path`."""
        return Folder(f"{self.uri}/{name}")

    def path(self, name: str) -> str:
        """Return the full path of `name` on the file system."""
        return posixpath.join(self.root, name)

    def locate(self, name: str) -> str:
        """Return the full location of the file `name` without credentials, for a message."""
        return f"{self}/{name}"

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """Return a file's content, or its bytes from `start` to `stop` (exclusive), or None if it doesn't exist."""
        with self.translate_errors("read", name), suppress(FileNotFoundError, NotADirectoryError):
            fetch = partial(self.filesystem.cat_file, self.path(name), start=start, end=stop)
            if self.is_local:
                return fetch()
            # A `Retrying` has state, and several threads may read at a time, so each read takes a copy.
            call_with_retries = _RETRY_IF_TRUNCATED.copy()
            return call_with_retries(fetch)
        return None

    def read_json(self, name: str) -> Any:
        """Return the parsed content of a JSON file, or None if it is missing or damaged."""
        content = self.read(name)
        if not content:
            return None
        try:
            return json.loads(content)
        except (ValueError, RecursionError):
            return None

    def read_change_token(self, name: str) -> str | None:
        """Return a text that changes whenever the file does, without reading the file, or None if it doesn't exist."""
        with self.translate_errors("read", name), suppress(FileNotFoundError, NotADirectoryError):
            return self.filesystem.ukey(self.path(name))
        return None

    def write(self, name: str, content: bytes) -> None:
        """Write a file atomically: a reader sees either the old content or all of the new."""
        path = self.path(name)
        with self.translate_errors("write", name):
            if self.is_local:
                _write_local_file(path, content)
            else:  # An object store shows an upload only once it is complete.
                self.filesystem.pipe_file(path, content)

    def write_if_absent(self, name: str, content: bytes) -> None:
        """Write a file unless it exists. On S3 this is one conditional request, so only one writer wins.

        A writer that loses is not told, and must read the file to find out.
        """
        with self.translate_errors("write", name):
            try:
                self.filesystem.pipe_file(self.path(name), content, mode="create")
            except OSError as error:
                if not _is_write_conflict(error):
                    raise

    def check_writable(self) -> None:
        """Write a small file and delete it, so that a folder that can't be written raises its error early."""
        name = f".probe-{uuid.uuid4().hex}"
        self.write(name, b"rollcast")
        self.remove(name)

    def remove_partial_files(self) -> None:
        """Delete the half-written files that killed processes left behind. Only a local folder can have any."""
        if not self.is_local:
            return
        for name in glob.iglob("**/.*.partial", root_dir=self.root, recursive=True):
            with suppress(OSError):
                age_seconds = time.time() - os.path.getmtime(self.path(name))
                if age_seconds > _ABANDONED_AFTER_SECONDS:
                    os.remove(self.path(name))

    def list_files(self, subfolder: str) -> list[str]:
        """List the files at any depth under `subfolder`, sorted and relative to it.

        Hidden files are left out, and so are those that are still being written.
        """
        subfolder_path = self.path(subfolder)
        with self.translate_errors("list", subfolder):
            self.filesystem.invalidate_cache()  # fsspec's cached listing would miss other processes' files.
            paths = self.filesystem.find(subfolder_path)
        names = (posixpath.relpath(path, subfolder_path) for path in paths)
        return sorted(name for name in names if not posixpath.basename(name).startswith("."))

    def list_folders(self, subfolder: str) -> list[str]:
        """List the names of the folders that lie directly in `subfolder`, sorted."""
        with self.translate_errors("list", subfolder), suppress(FileNotFoundError):
            self.filesystem.invalidate_cache()
            entries = self.filesystem.ls(self.path(subfolder), detail=True)
            paths = [entry["name"] for entry in entries if entry["type"] == "directory"]
            return sorted(posixpath.basename(path.rstrip("/")) for path in paths)
        return []

    def move(self, name: str, new_name: str) -> None:
        """Give a file another name within the folder, if it is there."""
        with self.translate_errors("move", name), suppress(FileNotFoundError):
            if self.is_local:
                os.renames(self.path(name), self.path(new_name))
            else:
                self.filesystem.cp_file(self.path(name), self.path(new_name))
                self.filesystem.rm_file(self.path(name))

    def remove(self, name: str) -> None:
        """Delete a file, if it is there."""
        with self.translate_errors("delete", name), suppress(FileNotFoundError):
            self.filesystem.rm_file(self.path(name))

    def remove_tree(self, subfolder: str) -> None:
        """Delete `subfolder` with all that is in it."""
        with self.translate_errors("delete", subfolder), suppress(FileNotFoundError):
            if self.is_local:
                self.filesystem.rm(self.path(subfolder), recursive=True)
            else:
                self.map_files(lambda name: self.remove(f"{subfolder}/{name}"), self.list_files(subfolder))

    def map_files(self, operation: Callable[[str], R], names: Collection[str]) -> list[R]:
        """Call `operation` with each of `names`, and return the results in order.

        On a remote file system several calls run at a time, since each mostly waits for the network.
        """
        if self.is_local or len(names) < 2:
            return list(map(operation, names))
        with ThreadPoolExecutor(_MAX_CONCURRENT_REQUESTS) as threads:
            return list(threads.map(operation, names))

    @contextmanager
    def translate_errors(self, verb: str, name: str) -> Iterator[None]:
        """Turn whatever the file system raises in the block into one of rollcast's errors, with a remedy.

        The message says what was tried: a `verb`, such as "read", and the `name` of the file. Where a missing file is
        no error, the caller must catch that inside the block. One that reaches here means that the folder or the
        bucket can't be used.
        """
        try:
            yield
        except (NotADirectoryError, FileExistsError):
            raise InputError(f"{self} is a file, or lies under one. Give a folder to --out.") from None
        except (FileNotFoundError, NotImplementedError) as error:
            raise InputError(
                f"can't use {self}: {redact(str(error))}. Give --out a folder that can be made, or a bucket that "
                "exists."
            ) from None
        except Exception as error:  # Remote file systems raise their own clients' errors.
            if _is_permanent(error):
                remedy = "Check its permissions" if self.is_local else "Check your AWS credentials"
                raise InputError(
                    f"can't {verb} {name} in {self}: {redact(str(error))}. {remedy}, or choose another --out."
                ) from None
            raise TransientError(
                f"can't {verb} {name} in {self}: {redact(str(error))}. Finished work is kept: when the store "
                "has room and can be reached, run the command again."
            ) from None


class OverlayFolder(Folder):
    """A folder at `uri` that also shows the files of the folder `base`, but never changes those.

    `locate`, `read` and `list_files` see both folders, and a file at `uri` hides its namesake in `base`. All other
    methods, and so all writing and deleting, act at `uri` alone.
    """

    def __init__(self, uri: str | os.PathLike[str], base: Folder) -> None:
        super().__init__(uri)
        self._base = base

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.uri, self._base)

    def locate(self, name: str) -> str:
        return super().locate(name) if self.read_change_token(name) else self._base.locate(name)

    def read(self, name: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        content = super().read(name, start, stop)
        return self._base.read(name, start, stop) if content is None else content

    def list_files(self, subfolder: str) -> list[str]:
        return sorted({*super().list_files(subfolder), *self._base.list_files(subfolder)})


@contextmanager
def temporary_folder() -> Iterator[Folder]:
    """Yield a temporary local folder, and delete it afterwards."""
    with tempfile.TemporaryDirectory(prefix="rollcast-") as path:
        yield Folder(path)


def _write_local_file(path: str, content: bytes) -> None:
    """Write to a hidden file beside `path`, and then rename that, which is atomic."""
    directory, file_name = posixpath.split(path)
    os.makedirs(directory, exist_ok=True)
    partial_path = f"{directory}/.{file_name}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial_path, "wb") as stream:
            stream.write(content)
        os.replace(partial_path, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(partial_path)


def _is_write_conflict(error: OSError) -> bool:
    """Return whether a conditional write failed because another writer came first.

    S3 answers 412 if the file is there, and 409 if another write of it is under way. s3fs turns only AWS's own 412
    into `FileExistsError`.
    """
    if isinstance(error, FileExistsError):
        return True
    # s3fs raises `OSError` from botocore's error, which holds the HTTP response.
    response = getattr(error.__cause__, "response", None) or {}
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status in (HTTPStatus.CONFLICT, HTTPStatus.PRECONDITION_FAILED)


def _is_permanent(error: Exception) -> bool:
    """Return whether trying again can't help, as with missing rights or credentials.

    A read-only disk and an overlong name count too. botocore's errors are told by name, so that it is not imported.
    """
    return (
        isinstance(error, PermissionError)
        or getattr(error, "errno", None) in (errno.EROFS, errno.ENAMETOOLONG)
        or type(error).__name__ in ("NoCredentialsError", "PartialCredentialsError", "ProfileNotFound")
    )
