"""The ``rollcast`` command line: it parses the arguments, runs one command, and turns errors into exit codes."""

import argparse
import atexit
import gc
import importlib
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from forecasting import __version__
from forecasting.errors import InputError, RunError
from rollcast.terminal import print_logs_to_stderr

COMMANDS = {
    "backtest": "forecast a past period day by day, and score the models",
    "forecast": "forecast from the newest data, and publish the result",
    "scenarios": "simulate the coming years' load under each past year's weather",
    "explain": "show what makes up a forecast, why it was off, and why it moved",
    "compare": "compare two runs or two models, on the targets that they share",
    "inspect": "show how data is read, and what is repaired or looks wrong",
    "init": "write a commented study file for your data",
    "download": "download a built-in study's data from the grid operator",
    "list": "list the built-in studies and models",
    "report": "write a run's HTML report again, with plots of chosen series",
    "export": "write a backtest's or a nightly folder's forecasts to CSV, Excel or a database",
    "audit": "check that no model uses data from the future",
    "diagnose": "fit a SARIMA model to one series, and check how well it fits",
    "serve": "run scheduled forecasts and Prefect's UI on this machine",
    "status": "check that no scheduled forecast is missing; exit 1 if one is",
    "deploy": "register a study's scheduled runs on a Prefect work pool",
}
"""The summary of each command. Its code is in the module of the same name in `rollcast.commands`."""

_EXIT_RUN_FAILED = 1
_EXIT_BAD_INPUT = 2
# By the shells' convention, these are 128 plus the number of the signal.
_EXIT_AFTER_SIGINT = 130
_EXIT_AFTER_SIGTERM = 143


def build_parser(chosen_command: str | None) -> argparse.ArgumentParser:
    """Build a parser that lists every command but has only the chosen one's arguments, so no other is imported."""
    parser = argparse.ArgumentParser(
        prog="rollcast",
        description=(
            "Backtest and run electricity load forecasts. A study is a configuration that names the data, the models "
            "and when to forecast."
        ),
        epilog="`rollcast COMMAND --help` shows a command's options. `rollcast backtest` runs on sample data.",
    )
    parser.add_argument("--version", action="version", version=f"rollcast {__version__}")
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command_parser = subparsers.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen_command:
            module = importlib.import_module(f"rollcast.commands.{name}")
            module.add_arguments(command_parser)
            command_parser.set_defaults(run=module.run)
    return parser


class _Terminated(KeyboardInterrupt):
    """The exception for SIGTERM. As a `KeyboardInterrupt`, it ends a command as tidily as Ctrl-C does."""


@contextmanager
def _raise_on_sigterm() -> Iterator[None]:
    """Make SIGTERM raise `_Terminated` during the block, if this is the main thread, which alone can set handlers."""

    def raise_terminated(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous_handler = signal.signal(signal.SIGTERM, raise_terminated)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous_handler)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command in `argv`, or by default in this process's own arguments, and return its exit code.

    The code is 0 on success, 1 for a failed run or check, 130 after Ctrl-C and 143 after SIGTERM. Bad input gives 2.
    For a bad flag, ``--help`` and ``--version``, argparse raises `SystemExit` instead of returning.
    """
    if argv is None:
        argv = sys.argv[1:]
        # The process ends with the command. Its last garbage collection would spend up to a second on imported modules.
        # Freezing all objects makes the collector skip them.
        atexit.register(gc.freeze)
    arguments = list(argv) or ["--help"]

    # Fits are small and many, so the cores are shared out among processes and not among a library's threads.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")

    # The first argument is the command, or else a flag such as --help, for which no command is imported.
    # Ctrl-C during the command's import gives Python's usual traceback. No work has begun by then.
    args = build_parser(arguments[0]).parse_args(arguments)
    try:
        with _raise_on_sigterm(), print_logs_to_stderr():
            return args.run(args) or 0  # A command returns None for success.
    except BrokenPipeError:
        # Any broken pipe is taken to mean that the reader of stdout, such as `head`, has gone, which needs no message.
        # Stdout is pointed at the null device, since Python's last flush would otherwise fail again.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_RUN_FAILED
    except (InputError, RunError) as error:
        print(f"rollcast: {error}", file=sys.stderr)
        return _EXIT_BAD_INPUT if isinstance(error, InputError) else _EXIT_RUN_FAILED
    except KeyboardInterrupt as interrupt:
        print(
            "rollcast: interrupted. Any finished work is kept; run the command again to go on.",
            file=sys.stderr,
        )
        return _EXIT_AFTER_SIGTERM if isinstance(interrupt, _Terminated) else _EXIT_AFTER_SIGINT
