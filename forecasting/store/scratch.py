"""A store for what nobody keeps."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from forecasting.store.folder import Folder


@contextmanager
def scratch_folder() -> Iterator[Folder]:
    """A temporary folder."""
    with tempfile.TemporaryDirectory(prefix="rollcast-") as path:
        yield Folder(path)
