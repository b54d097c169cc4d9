"""One run at a time in a folder: a file lock on a disk, and a lease on any other store."""

import json
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from forecasting.errors import RunError, TransientError
from forecasting.store.folder import Folder

LEASE_SECONDS = 30.0
_RENEWALS_PER_LEASE = 6

log = logging.getLogger("rollcast")

_held: ContextVar[dict[str, Callable[[], None]] | None] = ContextVar("held", default=None)


@contextmanager
def exclusive(folder: Folder) -> Iterator[Callable[[], None]]:
    """Hold `folder`, after waiting for the run that has it. A store that can't be written is found here.

    Yields a check to call before writing results. It raises `RunError` if another run has taken over.
    It may be nested, so that a caller can go on holding the folder while it reads the results.
    """
    held = _held.get() or {}
    if folder.uri in held:
        yield held[folder.uri]
        return
    lock = _DiskLock(folder) if folder.is_local else _Lease(folder)
    folder.check_writable()
    if not lock.try_acquire():
        log.warning("Waiting for another run in %s to end.", folder)
        while not lock.try_acquire():
            time.sleep(0.25 if folder.is_local else LEASE_SECONDS / 30)
    token = _held.set(held | {folder.uri: lock.confirm})
    try:
        folder.remove_partial_files()
        yield lock.confirm
    finally:
        _held.reset(token)
        lock.release()


class _DiskLock:
    """The operating system frees it when its process ends, however that ends.

    A run that is refused before it writes anything leaves no trace: a lock file that is alone in its folder is
    removed, with the folders that were made for it.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._lock = FileLock(folder.path(".lock"))
        root = Path(folder.root)
        self._new_folders = [path for path in (root, *root.parents) if not os.path.exists(path)]

    def try_acquire(self) -> bool:
        with self._folder.reporting("write", ".lock"), suppress(Timeout):
            self._lock.acquire(blocking=False)
        return self._lock.is_locked

    def confirm(self) -> None:
        pass

    def release(self) -> None:
        with suppress(OSError):
            if os.listdir(self._folder.root) == [".lock"]:
                os.remove(self._lock.lock_file)
                for path in self._new_folders:
                    path.rmdir()
        self._lock.release()


class _Lease:
    """Numbered files under ``lease/``, of which the highest counts.

    Its holder keeps rewriting it. Once it is free, or has not changed for `LEASE_SECONDS` by the waiter's own
    clock, the next number goes to whoever creates it first. No two machines' clocks are compared.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder, self._owner, self._name = folder, uuid.uuid4().hex, ""
        self._seen: tuple[int, dict[str, Any]] | None = None
        self._seen_since = 0.0
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def try_acquire(self) -> bool:
        number, state = current = self._current()
        if current != self._seen:
            self._seen, self._seen_since = current, time.monotonic()
        if number and not state.get("free") and time.monotonic() - self._seen_since < LEASE_SECONDS:
            return False
        self._name = f"lease/{number + 1}"
        self._folder.create(self._name, self._content())
        if self._current()[1].get("owner") != self._owner:
            return False
        self._folder.remove(f"lease/{number}")
        self._renewer.start()
        return True

    def confirm(self) -> None:
        if self._current()[1].get("owner") != self._owner:
            raise TransientError(
                f"another run took over {self._folder} while this one could not reach it. Finished work is "
                "kept: run the command again."
            )

    def release(self) -> None:
        self._released.set()
        self._renewer.join()
        with suppress(RunError):
            self._folder.write(self._name, self._content(free=True))

    def _renew(self) -> None:
        while not self._released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            with suppress(RunError):
                self._folder.write(self._name, self._content())

    def _content(self, free: bool = False) -> bytes:
        state = {"format_version": 1, "owner": self._owner, "renewed": time.time(), "free": free}
        return json.dumps(state).encode()

    def _current(self) -> tuple[int, dict[str, Any]]:
        number = max((int(name) for name in self._folder.names("lease") if name.isdecimal()), default=0)
        return number, self._folder.read_json(f"lease/{number}") or {}
