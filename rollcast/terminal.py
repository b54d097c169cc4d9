"""What goes to stderr while a command runs: messages, and a progress bar where there is a terminal."""

import logging
import sys
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING

from forecasting.messages import messages_to

if TYPE_CHECKING:
    import rich.progress

    from forecasting.execution.progress import Progress


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def messages_on_stderr() -> AbstractContextManager[None]:
    """Print what the library logs."""
    return messages_to(_Stderr())


class Bar:
    """Shows a `Progress` as a bar that goes away at the end, or as a line now and then in a log."""

    def __init__(self) -> None:
        self._bar: rich.progress.Progress | None = None

    def __call__(self, progress: "Progress") -> None:
        if not sys.stderr.isatty():
            progress.log_now_and_then()
        elif not progress.is_over:
            bar = self._bar = self._bar or _start_bar()
            share, text = progress.measure()
            bar.update(bar.task_ids[0], completed=share, description=text, refresh=True)
        elif self._bar:
            self._bar.stop()
            self._bar = None


def _start_bar() -> "rich.progress.Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    bar = Progress(
        BarColumn(30),
        TaskProgressColumn(),
        "{task.description}",
        console=Console(stderr=True),
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
    )
    bar.add_task("", total=1)
    bar.start()
    return bar
