"""Where the library's messages go."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def messages_to(handler: logging.Handler) -> Iterator[None]:
    """Give what the library logs to `handler` too, and keep it from the root logger meanwhile."""
    log = logging.getLogger("rollcast")
    level, propagate = log.level, log.propagate
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
        log.propagate = propagate
