"""The Prefect server's process: ``python server_main.py PORT TEMPLATES``, or ``PORT`` alone for a lasting one.

It prints its port, and ends when its standard input does. So it outlives no parent, however that dies.
"""

import asyncio
import contextlib
import gc
import os
import random
import shutil
import signal
import socket
import sqlite3
import sys
import tempfile
import threading
import time
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from starlette.types import ASGIApp, Message, Receive, Scope, Send

_GRACE_SECONDS = 5
_BUSY, _BUSY_SECONDS, _PAUSE_SECONDS = 503, 10, 0.2


def main(port: int, templates: Path | None) -> None:
    listener = socket.create_server(("127.0.0.1", port), backlog=1024)
    print(listener.getsockname()[1], flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    home = Path(tempfile.mkdtemp(prefix="rollcast-prefect-")) if templates else None
    threading.Thread(target=_end_with_parent, args=(home,), daemon=True).start()
    template = templates / f"prefect-{version('prefect')}.db" if templates else None
    if home and template:
        _start_from(template, home)

    gc.disable()  # Importing the server makes millions of objects that all stay.
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(ephemeral=bool(home), webserver_only=bool(home), final=True)
    gc.freeze()
    gc.enable()

    class Server(uvicorn.Server):
        async def startup(self, sockets: list[socket.socket] | None = None) -> None:
            await super().startup(sockets)
            if self.started and home and template and not template.exists():
                _keep(home / "prefect.db", template)

    Server(uvicorn.Config(patient(app), log_level="error", lifespan="on", timeout_keep_alive=60)).run(
        [listener]
    )


def patient(app: "ASGIApp", seconds: float = _BUSY_SECONDS) -> "ASGIApp":
    """`app`, which is sent a request again for up to `seconds` while it answers that its database is busy.

    SQLite refuses a transaction at once if it has read and then meets another writer, and Prefect's clients give up
    after six tries. Registering a deployment reads for so long that all six may meet a runner's poll. Taking the lock
    as each transaction begins would instead deadlock any that opens a second one. Probes GET, and are not kept waiting.
    """

    async def answer(scope: "Scope", receive: "Receive", send: "Send") -> None:
        if scope["type"] != "http" or scope["method"] == "GET":
            return await app(scope, receive, send)
        deadline = time.monotonic() + seconds
        heard: list[Message] = []
        unread: list[Message] = []
        is_busy = False

        async def again() -> "Message":
            if unread:
                return unread.pop(0)
            heard.append(await receive())
            return heard[-1]

        async def unless_busy(message: "Message") -> None:
            nonlocal is_busy
            is_busy |= message.get("status") == _BUSY and time.monotonic() < deadline
            if not is_busy:
                await send(message)

        while True:
            unread, is_busy = list(heard), False
            try:
                await app(dict(scope), again, unless_busy)
            except Exception:  # Starlette raises the cause once it has answered.
                if not is_busy:
                    raise
            if not is_busy:
                return None
            await asyncio.sleep(random.uniform(0, _PAUSE_SECONDS))

    return answer


def _start_from(template: Path, home: Path) -> None:
    """Use a copy of an empty database, where there is one: migrating from nothing takes seconds."""
    os.environ["PREFECT_HOME"] = str(home)
    os.chdir(home)  # Away from the user's prefect.toml and .env, which may name their own database.
    with contextlib.suppress(OSError, sqlite3.Error):
        with contextlib.closing(sqlite3.connect(f"{template.as_uri()}?immutable=1", uri=True)) as database:
            database.execute("select count(*) from alembic_version")
        shutil.copyfile(template, home / "prefect.db")
        os.environ["PREFECT_SERVER_DATABASE_MIGRATE_ON_START"] = "false"


def _keep(database: Path, template: Path) -> None:
    partial = template.with_suffix(f".{os.getpid()}.partial")
    with contextlib.suppress(OSError, sqlite3.Error):
        template.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(database)) as source:
            source.execute("vacuum into ?", (str(partial),))
        partial.replace(template)


def _end_with_parent(home: Path | None) -> None:
    os.read(sys.stdin.fileno(), 1)
    if home:
        shutil.rmtree(home, ignore_errors=True)
    else:
        signal.raise_signal(signal.SIGTERM)
        threading.Event().wait(_GRACE_SECONDS)
    os._exit(0)


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]) if sys.argv[2:] else None)
