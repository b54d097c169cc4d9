"""Parse the command line, run one command, and turn its errors into a message and an exit code."""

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
from rollcast.terminal import messages_on_stderr

COMMANDS = {
    "backtest": "forecast a past period day by day, and score the models",
    "forecast": "publish the next horizon from the newest data",
    "inspect": "show how data files are understood, and what is repaired",
    "init": "write a commented study file for your data",
    "download": "fetch a built-in study's files from the operator",
    "list": "list the built-in studies and models",
    "report": "write a run's page again, with any series plotted",
    "export": "write a run's forecasts as CSV, xlsx or Nixtla's columns",
    "audit": "check that no model sees past its origin",
    "diagnose": "SARIMA identification and residual checks at one origin",
    "serve": "run the schedules and the Prefect UI on this machine",
    "status": "exit 1 while a scheduled forecast is missing",
    "deploy": "register the flows on a Prefect work pool",
}


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """The parser, with the arguments of the chosen command alone, so that no other is imported."""
    parser = argparse.ArgumentParser(
        prog="rollcast", description="Backtest and run electricity load forecasts."
    )
    parser.add_argument("--version", action="version", version=f"rollcast {__version__}")
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        if name == chosen:
            module = importlib.import_module(f"rollcast.commands.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


class _Terminated(KeyboardInterrupt):
    """SIGTERM, which ends a command as tidily as Ctrl-C does."""


@contextmanager
def _sigterm_interrupts() -> Iterator[None]:
    def interrupt(*_: object) -> None:
        raise _Terminated

    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


def main(argv: Sequence[str] | None = None) -> int:
    """Exit 0 on success, 2 for bad input, 1 for a failed run, 130 after Ctrl-C and 143 after SIGTERM."""
    words = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if argv is None:
        atexit.register(
            gc.freeze
        )  # Python would spend up to a second on a last walk through the imported modules.
    # Fits are small and many: processes share the cores, not threads.
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")
    args = build_parser(words[0]).parse_args(words)
    try:
        with _sigterm_interrupts(), messages_on_stderr():
            return args.run(args) or 0
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (InputError, RunError) as error:
        print(f"rollcast: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt as interrupt:
        print(
            "rollcast: interrupted. Finished work is kept; run the command again to go on.", file=sys.stderr
        )
        return 143 if isinstance(interrupt, _Terminated) else 130
