"""Running a benchmark's function on the code of a release, to set beside today's in the same run."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from benchmarks.timing import ONE_THREAD

RELEASE = os.environ.get("ROLLCAST_RELEASE", "ab744d6")
TODAY = Path(__file__).parents[1]


@contextmanager
def released() -> Iterator[Path]:
    """A folder with the release's code."""
    archive = subprocess.run(
        ["git", "archive", RELEASE], cwd=TODAY, stdout=subprocess.PIPE, check=True
    ).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        compileall.compile_dir(folder, quiet=1)
        yield Path(folder)


def ask(code: Path, script: str, request: Any, **environment: str) -> Any:
    """What `script` prints last, as JSON, when it runs on `code` with `request` defined. It has one thread."""
    answer = subprocess.run(
        [sys.executable, "-c", f"import json, sys; request = json.load(sys.stdin)\n{script}"],
        cwd=code,
        input=json.dumps(request),
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=os.environ | ONE_THREAD | {"PYTHONPATH": str(code)} | environment,
    )
    return json.loads(answer.stdout.splitlines()[-1])
